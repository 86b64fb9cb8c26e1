#!/usr/bin/env bash
# Sets up .venv/ if need be, then runs the tests, some files side by side. ARGS go to pytest.
set -euo pipefail
cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")"
./setup.sh test
# Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile edited modules again.
.venv/bin/python -I -m compileall -q app core casefile meshes forms solver results staggered
exec .venv/bin/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder "$@"
