#!/bin/bash
# prepare_instance.sh v1 CATEGORY ONNX VNNLIB
# It may not look at the instance. It compiles the search's loops, unless they are in the cache.
source "$(dirname "$(realpath "$0")")/environment.sh"
python3 -c 'import stairverify.verifiers.branch_and_bound, stairverify.proof.integer_pass'
