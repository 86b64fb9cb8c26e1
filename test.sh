#!/usr/bin/env bash
# Sets up .venv/ if need be, then runs the tests. ARGS go to pytest.
set -euo pipefail
cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")"
./setup.sh test
exec .venv/bin/pytest "$@"
