#!/bin/bash
# install_tool.sh v1
# PYTHON names an interpreter of version 3.11 or later, if python3 is none.
source "$(dirname "$(realpath "$0")")/environment.sh"
"${PYTHON:-python3}" -m venv "$VENV"
"$VENV/bin/python" -m pip install --quiet "${ROOT}[onnxruntime]"
"$HERE/prepare_instance.sh" v1
