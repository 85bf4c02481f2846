# Read by the three scripts, whose first argument is the version of their interface.
set -euo pipefail
if [ "${1:-}" != v1 ]; then
    echo "$0: the first argument must be v1, not '${1:-}'" >&2
    exit 1
fi
HERE=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
ROOT=$(realpath "$HERE/../..")
VENV=${VENV:-$ROOT/.venv-vnncomp}
export PATH=$VENV/bin:$PATH
