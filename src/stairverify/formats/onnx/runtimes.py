"""Running an ONNX model in onnxruntime, or a QONNX model in qonnx."""

import copy
import importlib.util
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Literal

import numpy as np
import onnx
import onnx.parser

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.onnx.graph import Graph
from stairverify.formats.onnx.minifloats import CARRIER
from stairverify.formats.onnx.rewrites import MAY_SATURATE, REWRITTEN, may_saturate, rewrite_note
from stairverify.formats.reading import summary
from stairverify.model.arrays import Array
from stairverify.model.inputs import Input, split

# Gives the model's outputs, in order, for its input tensors.
Run = Callable[[Sequence[Array]], Sequence[Array]]
# "plain" runs each node as written. The others fuse, "default" with kernels that may saturate.
Session = Literal["plain", "precise", "default"]

_DEFAULT = "a default onnxruntime session"
_FLOAT = onnx.TensorProto.FLOAT
_MOST_COMPARED, _MOST_COMPARED_IN_FLOATS, _MOST_ENCLOSED = 10_000, 16, 8  # inputs


def in_own_runtime(
    proto: onnx.ModelProto, graph: Graph, inputs: Sequence[Input], model: ImportedModel
) -> ImportedModel:
    name, start = "onnxruntime", _start_onnxruntime
    zeros = split(np.zeros(model.input_shape), inputs)
    if graph.is_qonnx:
        name, start = "qonnx", partial(_start_qonnx, graph, zeros)
    if not graph.is_qonnx and (note := rewrite_note(graph)):
        model = model.noting(note)
    if importlib.util.find_spec(name) is None:
        return model

    def vetted(shown: Sequence[str]) -> onnx.ModelProto:
        return _with_unsigned_weights(_vetted_part(proto, graph, inputs, shown), graph)

    shown = [probe.name for probe in model.probes.values() if probe.name != graph.output_name]
    try:
        run = start(vetted([]))
        run(zeros)
    except Exception as error:  # runtimes drop old opsets, and have exceptions of their own
        return model.noting(f"{name} cannot run it ({summary(error)}), so NumPy replays it")

    model = replace(model, runtime=name, forward=partial(_first_output, run, inputs), inspect=None)
    if graph.is_qonnx:
        return model
    try:
        show = start(vetted(shown))
        show(zeros)
        model = replace(
            model, inspect=lambda x: dict(zip(shown, show(split(x, inputs))[1:], strict=True))
        )
    except Exception:  # it cannot hand out every type; then the outputs alone are compared
        pass
    deployed = _vetted_part(proto, graph, inputs, [])
    return replace(model, advise=partial(_advise_on_fused_kernels, deployed, graph, inputs))


def in_default_session(
    proto: onnx.ModelProto, graph: Graph, inputs: Sequence[Input], model: ImportedModel
) -> ImportedModel:
    """As it is deployed. For a model that has passed the import check."""
    if importlib.util.find_spec("onnxruntime") is None:
        raise InputError("the runtime onnxruntime needs stairverify[onnxruntime]: install it")
    try:
        run = _start_onnxruntime(_vetted_part(proto, graph, inputs, []), "default")
        run(split(np.zeros(model.input_shape), inputs))
    except Exception as error:  # it has no exceptions of its own
        raise InputError(f"{_DEFAULT} cannot run it ({summary(error)})") from None
    gaps = tuple(note for note in model.notes if _DEFAULT in note or "NumPy replays" in note)
    notes = tuple(note for note in model.notes if note not in gaps)
    forward = partial(_first_output, run, inputs)
    return replace(model, runtime=_DEFAULT, forward=forward, notes=notes, uncovered=gaps)


def _first_output(run: Run, inputs: Sequence[Input], x: Array) -> Array:
    return run(split(x, inputs))[0]


def _advise_on_fused_kernels(
    proto: onnx.ModelProto,
    graph: Graph,
    inputs: Sequence[Input],
    model: ImportedModel,
    tried: Array,
) -> list[str]:
    """A default session fuses nodes, above all into integer kernels, which may do worse."""
    kinds = (step.node.op_type for step in graph.steps)
    quantized = any(kind.startswith(("Q", "Dequantize", *MAY_SATURATE)) for kind in kinds)
    tried = tried[: _MOST_COMPARED if quantized else _MOST_COMPARED_IN_FLOATS]
    try:
        default = _start_onnxruntime(proto, "default")
        precise, remedy = _without_saturation(proto, graph) if quantized else (default, "")
        saturated, changed = 0, 0
        fused: list[tuple[Array, Array]] = []
        for x in tried:
            tensors = split(x, inputs)
            theirs, right = (run(tensors)[0].ravel() for run in (default, precise))
            if _differ(theirs, right):
                saturated += 1
                changed += theirs.argmax() != right.argmax()
            if len(fused) < _MOST_ENCLOSED and _differ(model.replay(x), right):
                fused.append((x, right.astype(np.float64)))
        saturates = saturated or (may_saturate(graph) and _processor_saturates())
    except Exception as error:  # the optimizer has faults of its own
        return [f"{_DEFAULT} cannot run it ({summary(error)})"]
    notes = []
    if saturates:
        notes.append(
            f"on this processor, {_DEFAULT}'s fused int8 kernels saturate, which "
            f"no proof covers: on {len(tried):,} inputs tried, that changed "
            f"the outputs of {saturated:,} and the class of {changed:,}. {remedy}"
        )
    is_noted = any(note.startswith(REWRITTEN) for note in model.notes)
    if not is_noted and any(model.excess(x, outputs) > 0 for x, outputs in fused):
        notes.append(REWRITTEN)
    return notes


@cache
def _processor_saturates() -> bool:
    proto = onnx.parser.parse_model(
        """<ir_version: 8, opset_import: ["" : 13]>
        probe (uint8[1, 2] x) => (int32[1, 1] y) <int8[2, 1] w = {127, 127}> {
            y = MatMulInteger(x, w)
        }"""
    )
    return _start_onnxruntime(proto)([np.full((1, 2), 255, np.uint8)])[0].item() != 2 * 255 * 127


def _differ(outputs: Array, others: Array) -> bool:
    rounding = 1e-5 * np.abs(others.astype(np.float64)).max()
    return not np.allclose(outputs, others, rtol=0, atol=rounding, equal_nan=True)


def _without_saturation(proto: onnx.ModelProto, graph: Graph) -> tuple[Run, str]:
    """What a default session would give if it did not saturate, and how a user gets that."""
    try:
        entry = "Deploy with the session entry session.x64quantprecision=1"
        return _start_onnxruntime(proto, "precise"), f"{entry}, or quantize with reduce_range=True"
    except Exception:  # it fails on int8 activations in the QOperator form, and on shared weights
        unsigned = _with_unsigned_weights(copy.deepcopy(proto), graph)
        return _start_onnxruntime(unsigned, "default"), "Quantize with reduce_range=True"


def _with_unsigned_weights(proto: onnx.ModelProto, graph: Graph) -> onnx.ModelProto:
    """The same sums, from kernels that do not saturate as those for uint8 times int8 may."""
    shifted = {}
    for node in proto.graph.node:
        if node.op_type not in MAY_SATURATE:
            continue
        at, zero_at = MAY_SATURATE[node.op_type]
        if [graph.types[node.input[each]].name for each in (0, at)] != ["uint8", "int8"]:
            continue
        node.input.extend([""] * (zero_at + 1 - len(node.input)))
        weights, zero = (graph.constant(node.input[each]) for each in (at, zero_at))
        if weights is not None:
            for each, values in ((at, weights), (zero_at, np.int8(0) if zero is None else zero)):
                node.input[each] += "/unsigned"
                shifted[node.input[each]] = np.asarray(values.astype(np.int16) + 128, np.uint8)
    proto.graph.initializer.extend(onnx.numpy_helper.from_array(v, n) for n, v in shifted.items())
    return proto


def _vetted_part(
    proto: onnx.ModelProto, graph: Graph, inputs: Sequence[Input], shown: Sequence[str]
) -> onnx.ModelProto:
    """The model without whatever we did not read, so that a runtime meets no external data."""
    sources = [
        onnx.helper.make_tensor_value_info(
            name, onnx.helper.np_dtype_to_tensor_dtype(each.dtype), each.shape
        )
        for name, each in zip(graph.input_names, inputs, strict=True)
    ]
    nodes, results = [step.node for step in graph.steps], []
    for name in (graph.output_name, *shown):
        if graph.types.get(name, np.bool_) == CARRIER:  # of float8, a runtime hands out the bits
            nodes.append(onnx.helper.make_node("Cast", [name], [f"{name}/wide"], to=_FLOAT))
            name = f"{name}/wide"
        results.append(onnx.ValueInfoProto(name=name))
    return onnx.helper.make_model(
        onnx.helper.make_graph(nodes, "model", sources, results, graph.initializers),
        opset_imports=proto.opset_import,
        ir_version=max(proto.ir_version, 4),  # from 4 on, weights need not be listed as inputs
    )


def _start_onnxruntime(proto: onnx.ModelProto, kind: Session = "plain") -> Run:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    if kind == "plain":
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    if kind == "precise":
        options.add_session_config_entry("session.x64quantprecision", "1")
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(
        proto.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
    )
    names = [value.name for value in proto.graph.input]
    return lambda tensors: session.run(None, dict(zip(names, tensors, strict=True)))


def _start_qonnx(graph: Graph, example: Sequence[Array], proto: onnx.ModelProto) -> Run:
    from qonnx.core.modelwrapper import ModelWrapper
    from qonnx.core.onnx_exec import execute_onnx
    from qonnx.util.cleanup import cleanup_model

    # It cannot infer every shape and type by itself.
    with np.errstate(all="ignore"):
        tensors = graph.tensors(*example)
    for name in (name for node in proto.graph.node for name in node.output if name in tensors):
        element = onnx.helper.np_dtype_to_tensor_dtype(tensors[name].dtype)
        info = proto.graph.output[0] if name == graph.output_name else proto.graph.value_info.add()
        info.CopyFrom(onnx.helper.make_tensor_value_info(name, element, tensors[name].shape))
    with warnings.catch_warnings(action="ignore"):
        wrapper = cleanup_model(ModelWrapper(proto))
    names, result = [value.name for value in wrapper.graph.input], wrapper.graph.output[0].name

    def run(given: Sequence[Array]) -> list[Array]:
        with warnings.catch_warnings(action="ignore"):
            return [execute_onnx(wrapper, dict(zip(names, given, strict=True)))[result]]

    return run
