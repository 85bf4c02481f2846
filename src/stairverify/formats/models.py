"""Reading a model in any supported format, which is told from the content and not the name."""

import os
from dataclasses import replace
from typing import Any

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.nnet import is_nnet, read_nnet
from stairverify.formats.reading import ZIP_MAGIC, about, open_zip, read_bytes, refusing
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.deployment import RUNTIMES, RuntimeName
from stairverify.model.network import Arithmetic, Network, require_arithmetic

_HDF5_MAGIC = b"\x89HDF"
_PICKLE_MAGIC = b"\x80"
_TFLITE_MAGIC = b"TFL3"
_FORMATS = "ONNX, TFLite, Keras (.keras, .h5), .nnet or stairverify's own format"
_CONVERT = "export a PyTorch model to ONNX, and convert a TensorFlow SavedModel to ONNX or TFLite"
_NOT_UNDERSTOOD = "it is not understood; if its own runtime runs it, convert it to ONNX or TFLite"


def read_model(
    source: Any,
    input_range: InputRange = UNBOUNDED,
    arithmetic: Arithmetic = "runtime",
    *,
    output: str | None = None,
    whole_batch: bool = False,
    runtime: RuntimeName | None = None,
) -> ImportedModel:
    """Import a file or a Keras model. Call `checked` on the result before trusting it."""
    require_arithmetic(arithmetic)
    if not isinstance(output, str | None):
        raise InputError(f"output must be the name of a tensor, not {output!r}")
    if runtime not in (None, *RUNTIMES):
        raise InputError(f"unknown runtime {runtime!r}: choose one of {', '.join(RUNTIMES)}")
    if runtime and arithmetic == "real":
        raise InputError(f"a verdict is about {runtime} or about real arithmetic: name only one")
    model = _read(source, input_range, output, whole_batch, runtime == "litert-reference")
    if runtime and model.format != (wanted := "ONNX" if runtime == "onnxruntime" else "TFLite"):
        raise InputError(f"{runtime} runs {wanted} files, but the model's format is {model.format}")
    return replace(model, arithmetic=arithmetic, deployed_on=runtime)


def _read(
    source: Any, input_range: InputRange, output: str | None, whole_batch: bool, is_reference: bool
) -> ImportedModel:
    if not isinstance(source, str | os.PathLike):
        if not (hasattr(source, "to_json") and hasattr(source, "layers")):
            raise InputError(f"expected a path or a Keras model, not {type(source).__name__}")
        from stairverify.formats.keras.reader import read_keras_object

        with refusing("the Keras model cannot be read"):
            return read_keras_object(source, input_range, output)
    with about(source), refusing(_NOT_UNDERSTOOD):
        model = _read_foreign(os.fspath(source), input_range, output, whole_batch, is_reference)
        if model is None and output is not None:
            raise InputError("a saved network has no named outputs to choose from")
    if model is None:
        network = Network.read(source)
        shape = (network.input_size,)
        return ImportedModel(network, "stairverify", shape, None, network, input_range)
    return model


def _read_foreign(
    path: str, input_range: InputRange, output: str | None, whole_batch: bool, is_reference: bool
) -> ImportedModel | None:
    if os.path.isfile(os.path.join(path, "saved_model.pb")):
        raise InputError("it is a TensorFlow SavedModel: convert it to TFLite, or with tf2onnx")
    content = read_bytes(path)
    members = open_zip(content).namelist() if content.startswith(ZIP_MAGIC) else None
    if members is not None and "header.npy" in members:
        return None
    if content.startswith(_HDF5_MAGIC) or "config.json" in (members or ()):
        from stairverify.formats.keras.reader import read_keras_file

        return read_keras_file(content, input_range, output)
    if content[4:8] == _TFLITE_MAGIC:
        from stairverify.formats.tflite.reader import read_tflite

        return read_tflite(content, input_range, output, whole_batch, is_reference)
    if is_nnet(content):
        if output is not None:
            raise InputError("a .nnet file has no named outputs to choose from")
        return read_nnet(content, input_range)
    if members is not None or content.startswith(_PICKLE_MAGIC):
        raise InputError(f"it is not a model in {_FORMATS}; {_CONVERT}")
    from stairverify.formats.onnx.reader import parse_onnx, read_onnx

    with refusing(f"it is truncated, or is not a model in {_FORMATS}; {_CONVERT}"):
        proto = parse_onnx(content)
    return read_onnx(proto, os.path.dirname(path), input_range, output, whole_batch)
