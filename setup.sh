#!/usr/bin/env bash
# Makes .venv/ from conda-forge's packages in install/linux-64.lock. It needs no root and no conda.
#     ./setup.sh          to run Brinkflow
#     ./setup.sh test     also ruff and mypy, and the system's ParaView and Chromium, for some tests
# Once all is in place, this returns at once. docs/deployment.md lists its settings.
set -euo pipefail
cd -P "$(dirname "${BASH_SOURCE[0]}")"
exec >&2

# Installs the system's packages, or else tells who needs them:  install_system WHO PACKAGE...
install_system() {
  local installed package missing=() sudo=() packages=("${@:2}")
  command -v dpkg-query >/dev/null || return 0
  installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "${packages[@]}" 2>/dev/null || true)
  for package in "${packages[@]}"; do
    grep -qx "installed $package" <<<"$installed" || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || sudo=(sudo -n)
  if "${sudo[@]}" true 2>/dev/null; then
    echo "Installing ${missing[*]}"
    "${sudo[@]}" apt-get update -qq || true
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
      apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null && return
  fi
  echo "$1 need:"
  echo "    sudo apt-get update && sudo apt-get install --no-install-recommends ${missing[*]}"
}

check_machine() {
  local glibc
  glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "glibc 0")
  if [[ $(uname -sm) != "Linux x86_64" ]] || ! printf '%s\n' "glibc 2.28" "$glibc" | sort -VC; then
    echo "The lock is for Linux on x86-64, with glibc 2.28 or later. Elsewhere, use conda and" \
      "environment.yml; see docs/deployment.md."
    return 1
  fi
}

# A Python with pip. Each candidate is run, since a name on PATH may be a shim for nothing.
find_python() {
  local candidate
  for candidate in "${PYTHON:-}" python3 python python3.{14,13,12,11,10} /usr/bin/python3; do
    "$candidate" -c 'import sys; assert sys.version_info >= (3, 10)' 2>/dev/null || continue
    if "$candidate" -m pip --version &>/dev/null; then
      echo "$candidate" && return
    elif "$candidate" -m venv --clear .setup/python &>/dev/null; then
      echo .setup/python/bin/python && return
    fi
  done
  echo "The set-up needs Python 3.10 or later, with pip or venv. On Debian or Ubuntu: sudo apt-get" \
    "install python3-venv. Or set PYTHON to one." >&2
  return 1
}

pip_install() {
  PYTHONPATH='' PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0 PIP_ROOT_USER_ACTION=ignore \
    "$1" -m pip install --quiet --disable-pip-version-check "${@:2}"
}

# The work is done in .setup/, so an earlier .venv/ serves until the new one has arrived.
install_packages() {
  local python
  check_machine
  rm -rf .setup/{rattler,new,old}
  python=$(find_python)
  echo "Making .venv/ with DOLFINx from conda-forge. It downloads 0.9 GB, and takes a few minutes."
  pip_install "$python" --only-binary :all: --target .setup/rattler -r install/requirements.txt
  PYTHONPATH=.setup/rattler "$python" install/fetch.py \
    "${RATTLER_CACHE_DIR:-$PWD/.setup}/pkgs" "$PWD/.setup/new" "$PWD/.venv"
  [[ ! -e .venv && ! -L .venv ]] || mv .venv .setup/old
  mv .setup/new .venv
  .venv/bin/python -IB install/adapt.py
  # For quicker starts. A few files of the packages are templates, which do not compile.
  .venv/bin/python -I -m compileall -qq -j 4 .venv/lib/python3.12 &>/dev/null || (($? == 1))
}

install_brinkflow() {
  rm -rf .venv/lib/python3.12/site-packages/*brinkflow* # pip cannot remove half an install
  pip_install .venv/bin/python --no-deps --no-index --no-build-isolation --editable .
  .venv/bin/python -I -m compileall -q app core casefile meshes forms solver results staggered
}

# Their verdicts change with their versions, which constraints.txt therefore pins.
install_checkers() {
  pip_install .venv/bin/python --constraint constraints.txt mypy ruff
}

# Takes a step unless it is done, for this folder and these files. A step that was cut short has no
# stamp, and is taken again.
once() {
  local stamp file=.venv/stamp-$1
  stamp=$({ pwd && cat "${@:2}"; } | cksum)
  [[ -x .venv/bin/python && -f $file && $(<"$file") == "$stamp" ]] && return
  rm -f "$file"
  "$1"
  echo "$stamp" >"$file"
}

# Several calls may start at once. NFS locks only what is open for writing, and some mounts nothing.
if command -v flock >/dev/null && { exec 9>>.setup.lock; } 2>/dev/null; then
  flock 9 2>/dev/null || true
fi
once install_packages install/linux-64.lock install/adapt.py
once install_brinkflow pyproject.toml app/version.py
[[ ! -d .setup ]] || rm -rf .setup || true
if [[ ${1:-} == test ]]; then
  once install_checkers constraints.txt
  install_system "The tests that open results in ParaView" paraview python3-paraview xvfb xauth
  # Ubuntu's is a snap, which dpkg does not list under this name.
  command -v chromium chromium-browser >/dev/null ||
    install_system "The tests that open reports in a browser" chromium
fi
