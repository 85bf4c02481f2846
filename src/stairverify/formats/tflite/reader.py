"""Importing a TFLite model."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from stairverify.errors import InputError
from stairverify.formats import outputs
from stairverify.formats.imported import ImportedModel, Quantization, trace_model
from stairverify.formats.reading import refusing
from stairverify.formats.tflite.deployed import as_deployed
from stairverify.formats.tflite.graph import Graph
from stairverify.formats.tflite.litert import in_litert
from stairverify.formats.tflite.stored import LEVELS, StoredModel, StoredTensor
from stairverify.formats.tracing.builder import InputRange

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
        shape = _input_shape(stored)
        result, notes = _chosen_output(stored, output)
        if b"accfp16" in stored.metadata("reduced_precision_support"):
            raise InputError("it lets runtimes compute in float16: convert it to add up in float32")
        whole = Graph(stored, stored.inputs[0], result, is_reference)
    if len(shape) > 1 and shape[0] > 1 and not whole_batch:
        with suppress(InputError):  # then the first axis is no batch
            row = Graph(stored, whole.source, result, is_reference, batch=shape[0])
            note = f"it is fixed to a batch of {shape[0]:,}, and is read as a model of one input"
            return _traced(stored, row, (1, *shape[1:]), input_range, (*notes, note))
    return _traced(stored, whole, shape, input_range, notes)


def _traced(
    stored: StoredModel,
    graph: Graph,
    shape: tuple[int, ...],
    input_range: InputRange,
    notes: tuple[str, ...],
) -> ImportedModel:
    dtype, zero_points = graph.tensors[graph.source].dtype, graph.tensors[graph.result].zero_points
    if dtype.name not in ("float32", *LEVELS):
        raise InputError(f"its input has type {dtype}, and must be float32, int8, uint8 or int16")
    zero_point = float(zero_points[0]) if zero_points.size else 0.0
    model = trace_model(graph, "TFLite", shape, dtype, input_range, zero_point)
    start = partial(in_litert, stored, graph)
    notes = (*notes, *model.notes, *graph.notes.values())
    levels: dict[str, Any] = {"input_quantization": _quantization(graph.tensors[graph.source])}
    if model.ending is None:  # else the network gives real logits
        levels["output_quantization"] = _quantization(graph.tensors[graph.result])
    model = replace(model, notes=notes, batch=graph.batch, **levels)
    return replace(model, in_own_runtime=start, deploy=partial(as_deployed, stored, graph))


def _quantization(tensor: StoredTensor) -> Quantization | None:
    return Quantization(tensor.scale, tensor.zero_point) if tensor.scales.size == 1 else None


def _input_shape(stored: StoredModel) -> tuple[int, ...]:
    if len(stored.inputs) != 1:
        names = ", ".join(repr(stored.name(index)) for index in stored.inputs[:5])
        raise InputError(
            f"it has {len(stored.inputs)} inputs ({names}): export it with one input that it "
            "splits up itself"
        )
    (source,) = stored.inputs
    if min([*stored.shape(source), *stored.signature(source)[1:]], default=1) < 1:
        raise InputError(
            f"its input {stored.name(source)!r} needs a fixed shape, but for the first axis: "
            "give the model's Input one before converting it"
        )
    return stored.shape(source)


def _chosen_output(stored: StoredModel, wanted: str | None) -> tuple[int, tuple[str, ...]]:
    """An output by its signature's name, or any computed tensor by its own."""
    makers = {index: operator for operator in stored.operators for index in operator.outputs}
    aliases = {index: name for name, index in stored.output_aliases().items()}
    named = {aliases.get(index) or stored.name(index): index for index in stored.outputs}
    if len(named) < len(set(stored.outputs)):
        named = {f"{stored.name(index)}#{index}": index for index in stored.outputs}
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
