#!/usr/bin/env bash
# Sets up .venv/ if need be, then runs `brinkflow ARGS`. Without ARGS, the lake demo.
set -euo pipefail
here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
"$here/setup.sh"
(($#)) || set -- demo lake
exec "$here/.venv/bin/brinkflow" "$@"
