"""Evaluating an ONNX graph, on a traced input or on numbers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.graphs import evaluation_order
from stairverify.formats.onnx.advice import refusal
from stairverify.formats.onnx.integers import note_peaks
from stairverify.formats.onnx.piecewise import by_cases
from stairverify.formats.onnx.registry import QONNX_DOMAINS, STANDARD_DOMAINS, TABLES, Operator
from stairverify.formats.onnx.tensors import attribute_value, tensor_value
from stairverify.formats.reading import about, refusing
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.endings import Probabilities, require_no_probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.formats.tracing.watching import watch
from stairverify.model.arrays import Array

# Of their other inputs, these read only the shape or the type.
_VALUES_READ = {"Shape": 0, "Size": 0, "EyeLike": 0, "CastLike": 1}


@dataclass(frozen=True)
class Step:
    node: onnx.NodeProto
    description: str
    operator: Operator
    keywords: dict[str, Any]


class Graph:
    """The part of a graph that one tensor needs. Calling it runs the model on its inputs."""

    def __init__(
        self, proto: onnx.ModelProto, input_names: Sequence[str], output_name: str, folder: str
    ) -> None:
        self.input_names, self.output_name, graph = input_names, output_name, proto.graph
        stored = {tensor.name: tensor for tensor in graph.initializer}
        makers = {name: at for at, node in enumerate(graph.node) for name in node.output if name}
        defined = [*input_names, *(tensor.name for tensor in graph.initializer)]
        defined += [name for node in graph.node for name in node.output if name]
        if len(set(defined)) < len(defined):
            raise InputError("two of its tensors have the same name")

        def reads(name: str) -> list[str]:
            if name in makers:
                return [read for read in graph.node[makers[name]].input if read]
            if name not in input_names and name not in stored:
                raise InputError(f"the tensor {name!r} is used but never defined")
            return []

        names = evaluation_order(self.output_name, reads)
        positions = dict.fromkeys(makers[name] for name in names if name in makers)
        opsets = (entry.version for entry in proto.opset_import if entry.domain in STANDARD_DOMAINS)
        opset = next(opsets, 1)
        self.steps = [_step(graph.node[at], at, opset, folder) for at in positions]
        self.initializers = [stored[name] for name in names if name in stored]
        self._needed = set(names)
        self._makers = {name: step for step in self.steps for name in step.node.output if name}
        self.shapes: dict[str, tuple[int, ...]] = {}  # once a traced input has passed
        self.types: dict[str, np.dtype] = {}  # likewise, but for probabilities
        self._constants = {}
        for tensor in self.initializers:
            with _blaming(f"tensor {tensor.name!r}"):
                self._constants[tensor.name] = tensor_value(tensor, folder)
        self.varying = set(input_names)  # the tensors that depend on the inputs' values
        for node in (step.node for step in self.steps):
            if not self.varying.isdisjoint(node.input[: _VALUES_READ.get(node.op_type)]):
                self.varying.update(self._needed.intersection(node.output))

    @property
    def is_qonnx(self) -> bool:
        return any(step.node.domain in QONNX_DOMAINS for step in self.steps)

    def __call__(self, *inputs: Tensor) -> Tensor:
        return self.tensors(*inputs)[self.output_name]

    def tensors(self, *inputs: Tensor) -> dict[str, Tensor]:
        values = self._constants | dict(zip(self.input_names, inputs, strict=True))
        is_traced = isinstance(inputs[0], Traced)
        peaks: dict[str, int] = {}
        for step in self.steps:
            node = step.node
            if all(name in self._constants for name in node.output if name in self._needed):
                continue
            with _blaming(step.description):
                whole = by_cases(node, self._node_of, values)
                results = [whole] if whole else _apply(step, list(map(values.get, node.input)))
                if self._needed.intersection(node.output[len(results) :]):
                    raise InputError("only its first output is supported")
                named = {n: value for n, value in zip(node.output, results, strict=False) if n}
                values |= named
                note_peaks(node, values, peaks)
            for name, value in named.items():
                watch(name, value)
            # What a traced input leaves constant is the same for every input.
            if is_traced:
                self._constants |= {n: v for n, v in named.items() if isinstance(v, np.ndarray)}
        if is_traced:
            self.shapes = {name: value.shape for name, value in values.items()}
            typed = (item for item in values.items() if not isinstance(item[1], Probabilities))
            self.types = {name: ops.type_of(value) for name, value in typed}
        return values

    def maker(self, name: str) -> Step | None:
        return self._makers.get(name)

    def _node_of(self, name: str) -> onnx.NodeProto | None:
        return step.node if (step := self.maker(name)) else None

    def constant(self, name: str) -> Array | None:
        """A tensor that is stored, or that tracing has found to be constant."""
        if (step := self.maker(name)) and step.node.op_type == "Constant":
            with _blaming(step.description):
                return _apply(step, [])[0]
        return self._constants.get(name)


@contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    with about(culprit), refusing("it cannot be evaluated"):
        yield


def _step(node: onnx.NodeProto, position: int, opset: int, folder: str) -> Step:
    kind = node.op_type if node.domain in STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
    description = f"node {node.name!r} ({kind})" if node.name else f"node {position} ({kind})"
    with _blaming(description):
        operator = TABLES.get(node.domain, {}).get(node.op_type)
        if operator is None:
            raise InputError(refusal(node.op_type))
        context = {"opset": opset, "node": description, "outputs": sum(map(bool, node.output))}
        keywords: dict[str, Any] = {k: v for k, v in context.items() if k in operator.keywords}
        for attribute in node.attribute:
            if attribute.name == "consumed_inputs":  # a memory hint of the first opsets
                continue
            # QLinearSoftmax carries the opset that it was made from.
            if attribute.name not in operator.keywords or attribute.name in ("node", "outputs"):
                raise InputError(
                    f"its attribute {attribute.name!r} is not supported: export for an older opset"
                )
            keywords[attribute.name] = attribute_value(attribute, folder)
    return Step(node, description, operator, keywords)


def _apply(step: Step, inputs: list[Tensor]) -> list[Tensor]:
    operator = step.operator
    if not operator.probabilities:
        require_no_probabilities(inputs)
    for value in inputs:
        if isinstance(value, Traced):
            _check_operand(step, ops.type_of(value))
    result = operator.body(*inputs, **step.keywords)
    results = result if isinstance(result, list) else [result]
    return [x if isinstance(x, Traced | Probabilities) else np.asarray(x) for x in results]


def _check_operand(step: Step, dtype: np.dtype) -> None:
    if step.operator.constants_only:
        raise InputError(refusal(step.node.op_type))
    if not (step.operator.integers or dtype.name in ("float32", "float64", *step.operator.types)):
        remedy = "cast to float32" if dtype.kind in "fb" else "dequantize or cast to float32"
        raise InputError(f"it is not supported on {dtype.name} values: {remedy} first")
