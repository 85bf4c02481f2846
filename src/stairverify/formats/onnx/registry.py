"""The supported operators.

An operator is a function: its positional parameters are the node's inputs, and its keyword-only
ones are the attributes, spelt as in ONNX. A node with any other attribute is refused. `opset`,
`node` (its description) and `outputs` (their number) are passed to those that ask for them.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

Body = TypeVar("Body", bound=Callable[..., Any])

# Arithmetic on integer types wraps and truncates, so only some operators may see such values.
Integers = Literal["refused", "kept", "made", "read"]


@dataclass(frozen=True)
class Operator:
    body: Callable[..., Any]
    keywords: frozenset[str]
    integers: Integers
    constants_only: bool


STANDARD: dict[str, Operator] = {}
QONNX: dict[str, Operator] = {}


def operator(
    *names: str,
    integers: Integers = "refused",
    constants_only: bool = False,
    table: dict[str, Operator] = STANDARD,
) -> Callable[[Body], Body]:
    def register(body: Body) -> Body:
        parameters = inspect.signature(body).parameters.values()
        keywords = frozenset(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)
        table.update(dict.fromkeys(names, Operator(body, keywords, integers, constants_only)))
        return body

    return register
