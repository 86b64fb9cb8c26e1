#!/usr/bin/env bash
# Makes .venv/ with pinned dependencies, and installs the system libraries that are missing.
#     ./setup.sh          to run Brinkflow
#     ./setup.sh test     also the test tools, ParaView and strace
# Set PYTHON to choose the interpreter. Once all is in place, this returns at once.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"
exec >&2

extras=binary
packages=(
  gcc libc6-dev # the form compiler
  libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1
  libxinerama1 libx11-6 libgomp1       # gmsh
  libegl1 libegl-mesa0 libgl1-mesa-dri # pictures without a display
)
if [[ ${1:-} == test ]]; then
  extras=binary,test
  packages+=(paraview python3-paraview xvfb xauth strace)
fi

install_system_packages() {
  if ! command -v dpkg-query >/dev/null; then
    [[ -d .venv ]] || echo "Brinkflow needs your system's equivalents of: ${packages[*]}"
    return
  fi
  local installed package missing=() sudo=()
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
  echo "Some system packages are missing. To install them, run:"
  echo "    sudo apt-get update && sudo apt-get install --no-install-recommends ${missing[*]}"
}

# Each candidate is run, since a name on PATH may be a shim for nothing.
find_python() {
  local candidate pyenv=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
  for candidate in "${PYTHON:-}" python3.12 python3.13 python3.14 python3 python \
    "$pyenv"/versions/3.1[2-9]*/bin/python3; do
    "$candidate" - 2>/dev/null <<'PYTHON' && return
import ensurepip, os, sys, sysconfig
assert sys.version_info >= (3, 12)
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
print(os.path.realpath(sys.executable))
PYTHON
  done
  echo "Brinkflow needs Python 3.12 or later, with venv and its headers. On Ubuntu 24.04 or" \
    "Debian 13: sudo apt-get install python3-venv python3-dev. Or set PYTHON to one." >&2
  return 1
}

# Several calls may start at once. NFS locks only what is open for writing, and some mounts nothing.
if command -v flock >/dev/null && { exec 9>>.setup.lock; } 2>/dev/null; then
  flock 9 2>/dev/null || true
fi
install_system_packages

stamp=$({ pwd -P && cat pyproject.toml constraints.txt; } | cksum)
is_current() { [[ -f .venv/stamp-$1 && $(<".venv/stamp-$1") == "$stamp" ]]; }
if [[ -x .venv/bin/python ]] && { is_current "$extras" || is_current binary,test; }; then
  exit 0
fi
glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "glibc 0")
if [[ $(uname -sm) != "Linux x86_64" ]] || ! printf '%s\n' "glibc 2.34" "$glibc" | sort -VC; then
  echo "The DOLFINx wheel is for Linux on x86-64, with glibc 2.34 or later. See" \
    "docs/deployment.md for other ways."
  exit 1
fi
if ! [[ -x .venv/bin/python ]] || ! is_current binary; then
  python=$(find_python)
  echo "Making .venv/ with $python"
  "$python" -m venv --clear .venv
fi
echo "Installing Brinkflow and its dependencies; this takes a minute or two."
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[$extras]"
.venv/bin/python -m compileall -q app casefile meshes forms solver results # for quicker starts
echo "$stamp" >".venv/stamp-$extras"
