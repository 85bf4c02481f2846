"""A product of two functions of one quantized tensor, such as x * sigmoid(x), as one table."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import arithmetic, elementwise, functions
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tflite.stored import StoredOperator, StoredTensor
from stairverify.formats.tflite.tables import Table, every_level, look_up, tabulated
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced

Values = Mapping[int, Tensor]  # by the tensor's index
_ENTRY_BY_ENTRY = (*elementwise.OPERATORS, *functions.OPERATORS, "ADD", "SUB", "MUL", "DIV")
_TWO_VARIABLES = (
    "it is a product of two variables, as in squeeze-and-excitation or attention, which is not "
    "supported: train the model without that block"
)


def multiply(
    call: Call,
    operators: Sequence[StoredOperator],
    tensors: Mapping[int, StoredTensor],
    values: Values,
    evaluate: Callable[[Sequence[StoredOperator], Values], Values],
) -> Tensor:
    """The last of the operators, which is a MUL of two traced tensors of levels."""
    origin, between = _common_origin(operators, tensors, values)
    source = tensors[origin]
    read = {index for operator in between for index in operator.inputs}
    constants = {i: values[i].ravel()[:1] for i in read if not isinstance(values[i], Traced)}

    def factors(stored: Tensor) -> Tensor:
        found = evaluate(between, {**constants, origin: stored})
        pair = call.with_values(*(found[index] for index in operators[-1].inputs))
        return ops.concatenate([ops.reshape(pair.counts(at), [1, -1]) for at in (0, 1)], axis=0)

    reference, least, most = tabulated(factors, every_level(source.levels) + source.zero_point)
    corners = [a * b for a in (least[0], most[0]) for b in (least[1], most[1])]
    products = np.array([reference.prod(axis=0), np.min(corners, 0), np.max(corners, 0)])
    rounded = tabulated(partial(arithmetic.rounded_products, call), products)
    table = Table(rounded.reference[0], rounded.least.min(axis=0), rounded.most.max(axis=0))
    counts = ops.subtract(ops.cast(values[origin], np.int32), np.array(source.zero_point))
    limits = np.iinfo(call.output.dtype)
    return look_up(counts, source.levels, [table], (limits.min, limits.max))


def _common_origin(
    operators: Sequence[StoredOperator], tensors: Mapping[int, StoredTensor], values: Values
) -> tuple[int, list[StoredOperator]]:
    """The nearest tensor of levels that decides both factors, and the operators from there on."""
    *earlier, last = operators
    waiting, shape = set(last.inputs), values[last.inputs[0]].shape
    between: list[StoredOperator] = []
    while True:
        if any(values[index].shape != shape for index in waiting):
            raise InputError(_TWO_VARIABLES)
        if len(waiting) == 1 and tensors[min(waiting)].is_quantized:
            return min(waiting), between[::-1]
        while earlier and waiting.isdisjoint(earlier[-1].outputs):
            earlier.pop()
        if not earlier or earlier[-1].kind not in _ENTRY_BY_ENTRY:
            raise InputError(_TWO_VARIABLES)
        between.append(operator := earlier.pop())
        varying = {index for index in operator.inputs if isinstance(values[index], Traced)}
        if any(np.ptp(values[index].astype(float)) for index in set(operator.inputs) - varying):
            raise InputError(
                "a product is supported only of two functions of one tensor that are the same "
                "for all its entries: train the model with one constant for all channels"
            )
        waiting = waiting - set(operator.outputs) | varying
