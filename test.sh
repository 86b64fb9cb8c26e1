#!/usr/bin/env bash
# Sets up .venv/ if need be, then runs the tests, some files side by side. ARGS go to pytest.
set -euo pipefail
cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")"
./setup.sh test
exec .venv/bin/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder "$@"
