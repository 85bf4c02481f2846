"""Importing a TFLite model."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from stairverify.errors import InputError
from stairverify.formats import outputs
from stairverify.formats.imported import ImportedModel, trace_model
from stairverify.formats.reading import refusing
from stairverify.formats.tflite.deployed import as_deployed
from stairverify.formats.tflite.graph import Graph
from stairverify.formats.tflite.litert import in_litert
from stairverify.formats.tflite.stored import LEVELS, StoredModel, StoredTensor
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.inputs import Input, Quantization

_INPUT_TYPES = ("float32", *LEVELS, "int32")
_AFTER_A_SOFTMAX = ("QUANTIZE", "DEQUANTIZE", "RESHAPE")


def read_tflite(
    content: bytes,
    input_range: InputRange,
    output: str | None = None,
    whole_batch: bool = False,
    is_reference: bool = False,
) -> ImportedModel:
    """With `is_reference`, the allowance covers LiteRT's reference kernels alone."""
    with refusing("the TFLite file is truncated or damaged"):
        stored = StoredModel(content)
        named = _fixed_inputs(stored)
        result, notes = _chosen_output(stored, output)
        if b"accfp16" in stored.metadata("reduced_precision_support"):
            raise InputError("it lets runtimes compute in float16: convert it to add up in float32")
        whole = Graph(stored, result, is_reference)
    inputs = [_input(name, whole.tensors[index]) for name, index in named.items()]
    shape = max((each.shape for each in inputs), key=len)
    is_batch = len(shape) > 1 and all(each.shape[:1] == shape[:1] for each in inputs)
    if is_batch and shape[0] > 1 and not whole_batch:
        with suppress(InputError):  # then the first axis is no batch
            row = Graph(stored, result, is_reference, batch=shape[0])
            note = f"it is fixed to a batch of {shape[0]:,}, and is read as a model of one input"
            rows = [each._replace(shape=(1, *each.shape[1:])) for each in inputs]
            return _traced(stored, row, rows, input_range, (*notes, note))
    return _traced(stored, whole, inputs, input_range, notes)


def _traced(
    stored: StoredModel,
    graph: Graph,
    inputs: list[Input],
    input_range: InputRange,
    notes: tuple[str, ...],
) -> ImportedModel:
    zero_points = graph.tensors[graph.result].zero_points
    zero_point = float(zero_points[0]) if zero_points.size else 0.0
    model = trace_model(graph, "TFLite", inputs, input_range, zero_point)
    if model.ending is None:  # else the network gives real logits
        model = replace(model, output_quantization=_quantization(graph.tensors[graph.result]))
    model = replace(model, notes=(*notes, *model.notes, *graph.notes.values()), batch=graph.batch)
    start, deploy = (partial(f, stored, graph) for f in (in_litert, as_deployed))
    return replace(model, in_own_runtime=start, deploy=deploy)


def _input(name: str, tensor: StoredTensor) -> Input:
    if tensor.dtype.name not in _INPUT_TYPES:
        raise InputError(
            f"its input {name!r} has type {tensor.dtype}, and must be {' or '.join(_INPUT_TYPES)}"
        )
    return Input(name, tensor.shape, tensor.dtype, _quantization(tensor))


def _quantization(tensor: StoredTensor) -> Quantization | None:
    return Quantization(tensor.scale, tensor.zero_point) if tensor.scales.size == 1 else None


def _fixed_inputs(stored: StoredModel) -> dict[str, int]:
    if not (named := stored.named("Inputs")):
        raise InputError("it has no input")
    for name, index in named.items():
        if min([*stored.shape(index), *stored.signature(index)[1:]], default=1) < 1:
            raise InputError(
                f"its input {name!r} needs a fixed shape, but for the first axis: "
                "give the model's Input one before converting it"
            )
    return named


def _chosen_output(stored: StoredModel, wanted: str | None) -> tuple[int, tuple[str, ...]]:
    """An output by its signature's name, or any computed tensor by its own."""
    makers = {index: operator for operator in stored.operators for index in operator.outputs}
    named = stored.named("Outputs")
    if wanted is not None and wanted not in named:
        for index in makers:
            if stored.name(index) == wanted:
                return index, ()

    def maker(index: int) -> str:
        for _ in _AFTER_A_SOFTMAX:
            if index in makers and makers[index].kind in _AFTER_A_SOFTMAX:
                index = makers[index].inputs[0]
        return makers[index].kind if index in makers else ""

    name, notes = outputs.choose(
        list(named),
        wanted,
        probabilities=[name for name, index in named.items() if maker(index) == "SOFTMAX"],
        labels=[name for name, index in named.items() if maker(index) == "ARG_MAX"],
    )
    return named[name], notes
