"""`python vnncomp_pynever.py MODEL SPEC SECONDS`: pyNeVer's verdict, as it installs no command."""

import sys

from pynever.strategies.conversion.converters.onnx import ONNXConverter
from pynever.strategies.conversion.representation import load_network_path
from pynever.strategies.verification.algorithms import SSBPVerification
from pynever.strategies.verification.parameters import SSBPVerificationParameters
from pynever.strategies.verification.properties import VnnLibProperty

model, spec, seconds = sys.argv[1:]
network = ONNXConverter().to_neural_network(load_network_path(model))
verifier = SSBPVerification(SSBPVerificationParameters(timeout=int(seconds)))
safe, witness = verifier.verify(network, VnnLibProperty(spec))
print("unsat" if safe else "unknown" if witness is None else "sat")
