"""Evaluating a TFLite graph, on a traced input or on numbers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.graphs import evaluation_order
from stairverify.formats.reading import about, refusing
from stairverify.formats.tflite import (
    arithmetic,
    elementwise,
    endings,
    functions,
    layers,
    logic,
    products,
    resizing,
    shapes,
)
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tflite.caveats import caveats
from stairverify.formats.tflite.products import Values
from stairverify.formats.tflite.stored import StoredModel, StoredOperator, StoredTensor
from stairverify.formats.tracing.endings import Probabilities, require_no_probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.sigmoids import computing
from stairverify.formats.tracing.traced import Traced
from stairverify.formats.tracing.watching import watch

OPERATORS = {
    kind: operator
    for module in (layers, arithmetic, elementwise, functions, endings, shapes, resizing, logic)
    for kind, operator in module.OPERATORS.items()
}
_TAKE_PROBABILITIES = ("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "SHAPE", "QUANTIZE", "DEQUANTIZE")


class Graph:
    """The part of a model that one tensor needs. Calling it runs that part on one input.

    With a `batch` above 1, that input is one row of the model's own.
    """

    def __init__(self, model: StoredModel, result: int, is_reference: bool, batch: int = 1) -> None:
        self.sources, self.result, self.batch = model.inputs, result, batch
        self.is_reference = is_reference
        makers = {index: at for at, op in enumerate(model.operators) for index in op.outputs}
        writes = len(self.sources) + sum(len(op.outputs) for op in model.operators)
        if len({*self.sources, *makers}) < writes:
            raise InputError("one of its tensors is written twice")

        def reads(index: int) -> list[int]:
            inputs = model.operators[makers[index]].inputs if index in makers else []
            return [read for read in inputs if read != -1]

        needed = evaluation_order(result, reads)
        self.operators = {makers[i]: model.operators[makers[i]] for i in needed if i in makers}
        for position, operator in self.operators.items():
            if operator.kind not in OPERATORS:
                raise InputError(f"{_described(position, operator)}: {_advice(model, operator)}")
        self._in_order = list(self.operators.values())
        written = [index for operator in self.operators.values() for index in operator.outputs]
        self.tensors: dict[int, StoredTensor] = {}
        self.notes: dict[str, str] = {}  # by runtime, once a traced input has passed
        self._constants: dict[int, Tensor] = {}
        for index in dict.fromkeys([*self.sources, *needed, *written]):
            with _blaming(f"tensor {model.name(index)!r}"):
                tensor = self.tensors[index] = model.tensor(index)
                if (tensor.data is None) != (index in self.sources or index in makers):
                    raise InputError("it must be either stored or computed")
                if tensor.data is not None:
                    self._constants[index] = tensor.data

    @property
    def computed(self) -> list[int]:
        """The tensors that depend on the input, once a traced one has shown which those are."""
        return [index for index in self.tensors if index not in self._constants]

    def label(self, index: int) -> str:
        """Unlike a tensor's name, it is unique."""
        return f"tensor {index}: {self.tensors[index].name[:60]}"

    def __call__(self, *inputs: Tensor) -> Tensor:
        values = self._constants | dict(zip(self.sources, inputs, strict=True))
        is_traced = isinstance(inputs[0], Traced)
        for position, operator in self.operators.items():
            if operator.outputs[0] in self._constants:
                continue
            with _blaming(described := _described(position, operator)):
                call = self._call(operator, values)
                results = self._apply(operator, call, values)
                if is_traced:
                    for runtime, why in caveats(operator.kind, call, list(results.values())):
                        culprit = f"verdicts do not cover {runtime}, where {described}"
                        self.notes.setdefault(runtime, f"{culprit} {why}")
            values |= results
            for index, value in results.items():
                watch(self.label(index), value)
            # What a traced input leaves constant is the same for every input.
            if is_traced and not any(map(_varies, results.values())):
                self._constants |= results
        return values[self.result]

    def _call(self, operator: StoredOperator, values: dict[int, Tensor]) -> Call:
        given = {at: index for at, index in enumerate(operator.inputs) if index != -1}
        return Call(
            {at: values[index] for at, index in given.items()},
            {at: self.tensors[index] for at, index in given.items()},
            [self.tensors[index] for index in operator.outputs],
            operator.options,
            self.batch,
            self.is_reference,
        )

    def _apply(
        self, operator: StoredOperator, call: Call, values: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        if operator.kind not in _TAKE_PROBABILITIES:
            require_no_probabilities(call.values.values())
        is_wide = (
            _varies(x) and call.tensors[at].dtype == np.int32 for at, x in call.values.items()
        )
        if operator.kind != "CAST" and any(is_wide):
            raise InputError("it is not supported on an int32 input: cast that to float32 first")
        result = self._result(self._in_order, operator, call, values)
        results = result if isinstance(result, list) else [result]
        for value, tensor in zip(results, call.results, strict=True):
            is_row = (self.batch, *value.shape[1:]) == tensor.shape and value.shape[:1] == (1,)
            if self.batch > 1 and _varies(value) and not is_row:
                raise InputError("it mixes the inputs of a batch")
        typed = (_typed(*pair) for pair in zip(results, call.results, strict=True))
        return dict(zip(operator.outputs, typed, strict=True))

    def _result(
        self,
        operators: Sequence[StoredOperator],
        operator: StoredOperator,
        call: Call,
        values: Values,
    ) -> Tensor:
        if (
            operator.kind == "MUL"
            and all(map(_varies, call.values.values()))
            and call.is_quantized(0, 1)
        ):
            so_far = operators[: operators.index(operator) + 1]
            return products.multiply(call, so_far, self.tensors, values, self._evaluate)
        return OPERATORS[operator.kind](call)

    def _evaluate(self, operators: Sequence[StoredOperator], given: Values) -> Values:
        """Some operators with one result each, on other values than the model's."""
        values = dict(given)
        for operator in operators:
            (index,), call = operator.outputs, self._call(operator, values)
            with computing():
                values[index] = _typed(self._result(operators, operator, call, values), call.output)
        return values


def _varies(value: Tensor) -> bool:
    return isinstance(value, Traced | Probabilities)


def _typed(value: Tensor, tensor: StoredTensor) -> Tensor:
    if not _varies(value):
        return np.asarray(value).astype(tensor.dtype, copy=False)
    if not (tensor.dtype.name in ("float32", "bool") or tensor.is_quantized):
        raise InputError(f"{tensor.dtype.name} is supported only for constants")
    return value


@contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    with about(culprit), refusing("it is malformed"):
        yield


def _described(position: int, operator: StoredOperator) -> str:
    return f"operator {position} ({operator.kind})"


def _advice(model: StoredModel, operator: StoredOperator) -> str:
    if operator.kind.startswith("custom 'Lce"):
        return "it belongs to Larq Compute Engine: give the Keras model that was converted"
    if operator.kind.startswith("custom 'Flex"):
        return "it is not supported: convert the model without SELECT_TF_OPS"
    if not operator.inputs or set(operator.outputs).isdisjoint(model.outputs):
        return "it is not supported: export the model without it"
    return (
        "it is not supported: export the model without it, or name the tensor before it, "
        f"{model.name(operator.inputs[0])!r}, with --model-output"
    )
