#!/bin/bash
# run_instance.sh v1 CATEGORY ONNX VNNLIB RESULT_FILE TIMEOUT
source "$(dirname "$(realpath "$0")")/environment.sh"
exec python3 "$HERE/run_instance.py" "${@:3}"
