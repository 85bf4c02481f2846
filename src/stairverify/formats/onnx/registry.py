"""The supported operators.

An operator is a function: its positional parameters are the node's inputs, and its keyword-only
ones are the attributes, spelt as in ONNX. A node with any other attribute is refused. `opset`,
`node` (its description) and `outputs` (their number) are passed to those that ask for them.
"""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeVar

Body = TypeVar("Body", bound=Callable[..., Any])


@dataclass(frozen=True)
class Operator:
    body: Callable[..., Any]
    keywords: frozenset[str]
    # Arithmetic on integers wraps, and in float16 it overflows, so only some may get such values.
    integers: bool
    probabilities: bool  # whether it may follow a final softmax or sigmoid
    constants_only: bool
    types: Collection[str]  # those besides float32 and float64 that it computes with


STANDARD: dict[str, Operator] = {}
MICROSOFT: dict[str, Operator] = {}
MACHINE_LEARNING: dict[str, Operator] = {}
QONNX: dict[str, Operator] = {}
CHANNELS_LAST: dict[str, Operator] = {}

STANDARD_DOMAINS = ("", "ai.onnx")
QONNX_DOMAINS = {
    **dict.fromkeys(("qonnx", "qonnx.custom_op.general", "onnx.brevitas"), QONNX),
    **dict.fromkeys(("finn", "finn.custom_op.general"), QONNX),
    "qonnx.custom_op.channels_last": CHANNELS_LAST,
}
TABLES = {
    **dict.fromkeys(STANDARD_DOMAINS, STANDARD),
    **QONNX_DOMAINS,
    "com.microsoft": MICROSOFT,
    "ai.onnx.ml": MACHINE_LEARNING,
}


def operator(
    *names: str,
    integers: bool = False,
    probabilities: bool = False,
    constants_only: bool = False,
    types: Collection[str] = (),
    table: dict[str, Operator] = STANDARD,
    like: Operator | None = None,
) -> Callable[[Body], Body]:
    """`like` is an operator whose attributes the body takes as well."""

    def register(body: Body) -> Body:
        parameters = inspect.signature(body).parameters.values()
        keywords = frozenset(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)
        keywords |= like.keywords if like else frozenset()
        entry = Operator(body, keywords, integers, probabilities, constants_only, types)
        table.update(dict.fromkeys(names, entry))
        return body

    return register
