"""Reading ONNX and QONNX models."""
