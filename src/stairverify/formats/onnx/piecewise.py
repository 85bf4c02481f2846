"""A function of one tensor that is spelt out by cases, as in `Where(x > 0, x, 0.1 * x)`.

Node by node, that is a product of two variables. As a whole it is one activation, provided that
every condition is about x itself, so that all nodes agree on which case holds.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import onnx

from stairverify.formats.onnx.logic import COMPARISONS, CONNECTIVES
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import IDENTITY, Curve, curve, leaky, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.roundoff import unit_roundoff
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array

_MOST_NODES, _MOST_FUNCTIONS = 32, 4096


class _Value(NamedTuple):
    function: Curve
    rounded: bool = False  # once; otherwise a runtime has it exactly


class _NoSuchFunctionError(Exception):
    pass


def by_cases(
    node: onnx.NodeProto,
    maker: Callable[[str], onnx.NodeProto | None],
    values: Mapping[str, Tensor],
) -> Traced | None:
    """The result of a Where or Mul, if it has that form. `values` are in the order made."""
    varying = [isinstance(values.get(name), Traced) for name in node.input]
    if node.op_type not in ("Where", "Mul") or sum(varying) < 2 or not varying[0]:
        return None
    try:
        root, nodes = _back_to_one_tensor(node, maker, values)
        return _activation(root, nodes, values)
    except _NoSuchFunctionError:
        return None


def _back_to_one_tensor(
    last: onnx.NodeProto,
    maker: Callable[[str], onnx.NodeProto | None],
    values: Mapping[str, Tensor],
) -> tuple[str, list[onnx.NodeProto]]:
    """The latest tensor through which alone the node depends on the input, and the nodes since."""
    nodes, waiting = [last], set[str]()
    earlier = reversed(list(values))
    while True:
        waiting |= {name for name in nodes[0].input if isinstance(values.get(name), Traced)}
        latest = next(name for name in earlier if name in waiting)
        waiting.remove(latest)
        if not waiting:
            return latest, nodes
        node = maker(latest)
        if node is None or node.op_type not in _RULES or len(nodes) == _MOST_NODES:
            raise _NoSuchFunctionError
        nodes.insert(0, node)


def _activation(root: str, nodes: Sequence[onnx.NodeProto], values: Mapping[str, Tensor]) -> Traced:
    x, read = values[root], dict.fromkeys(name for node in nodes for name in node.input)
    _require(all(isinstance(values.get(name), Traced | np.ndarray) for name in read))
    dtype, types = ops.type_of(x), {ops.type_of(values[name]).name for name in read}
    _require(not any(node.attribute for node in nodes if node.op_type != "Cast"))  # old broadcasts
    _require(dtype in (np.float32, np.float64) and types <= {dtype.name, "bool"})
    for cast in (node for node in nodes if node.op_type == "Cast"):
        before, after = (ops.type_of(values[name]) for name in (*cast.input, *cast.output))
        _require(before.kind == "b" or after == before)

    # Entries with the same constants share a function.
    names = [name for name in read if not isinstance(values[name], Traced)]
    shape = ops.checked_shape(np.broadcast_shapes(*(values[name].shape for name in names)), x)
    columns = [np.broadcast_to(values[name], shape).ravel() for name in names] or [np.zeros(1)]
    cases, kind = np.unique(np.array(columns, np.float64).T, axis=0, return_inverse=True)
    _require(len(cases) <= _MOST_FUNCTIONS and np.isfinite(cases).all())
    results = []
    for constants in cases:
        known = {name: _flat(value) for name, value in zip(names, constants, strict=False)}
        known[root] = _Value(IDENTITY)
        for node in nodes:
            known[node.output[0]] = _RULES[node.op_type](*(known[name] for name in node.input))
        results.append(known[nodes[-1].output[0]])
    y = ops.activate_by_kind(x, [each.function for each in results], kind.reshape(shape))
    return ops.allow(y, relative=2 * unit_roundoff(dtype) * any(each.rounded for each in results))


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise _NoSuchFunctionError


def _flat(value: float) -> _Value:
    return _Value(steps([], [], [value]))


def _on_common_pieces(*values: _Value) -> tuple[Callable[..., Curve], list[Array]]:
    """How to make a curve on those pieces, and each value's slopes and intercepts there."""
    functions = [value.function for value in values]
    starts, first = np.unique(np.concatenate([f.starts for f in functions]), return_index=True)
    points = np.concatenate([f.points for f in functions])[first]
    late = np.concatenate([f.late for f in functions])[first]
    pieces = (np.searchsorted(f.starts, np.append(-np.inf, starts), "right") for f in functions)
    lines = [
        np.array([f.slopes, f.intercepts])[:, at] for f, at in zip(functions, pieces, strict=True)
    ]
    return partial(curve, points, late), lines


def _rounded_if(rounds: bool | np.bool_, function: Curve, a: _Value, b: _Value) -> _Value:
    _require(not (rounds and (a.rounded or b.rounded)))
    return _Value(function, bool(rounds) or a.rounded or b.rounded)


def _sum(sign: int, a: _Value, b: _Value) -> _Value:
    make, (one, other) = _on_common_pieces(a, b)
    return _rounded_if((one.any(axis=0) & other.any(axis=0)).any(), make(*one + sign * other), a, b)


def _product(a: _Value, b: _Value) -> _Value:
    make, (one, other) = _on_common_pieces(a, b)
    _require(not (one[0] * other[0]).any())
    product = make(one[0] * other[1] + one[1] * other[0], one[1] * other[1])
    signs = [(slope == 0) & np.isin(level, (-1, 0, 1)) for slope, level in (one, other)]
    return _rounded_if(not (signs[0] | signs[1]).all(), product, a, b)


def _where(condition: _Value, chosen: _Value, other: _Value) -> _Value:
    make, (truth, yes, no) = _on_common_pieces(condition, chosen, other)
    return _Value(make(*np.where(truth[1], yes, no)), chosen.rounded or other.rounded)


def _of(outer: Curve, x: _Value) -> _Value:
    _require(not x.rounded)
    return _Value(outer.after(x.function))


def _test(sign: int, truth: Curve, a: _Value, b: _Value) -> _Value:
    _require(not (a.rounded or b.rounded))
    return _Value(truth.after(_sum(sign, a, b).function))


_RULES: dict[str, Callable[..., _Value]] = {
    **{name: partial(_test, -1, truth) for name, (_, truth) in COMPARISONS.items()},
    **{name: partial(_test, 1, truth) for name, (_, truth) in CONNECTIVES.items()},
    **dict.fromkeys(("Cast", "Identity"), lambda x: x),
    "Add": partial(_sum, 1),
    "Sub": partial(_sum, -1),
    "Mul": _product,
    "Neg": partial(_product, _flat(-1)),
    "Where": _where,
    "Not": partial(_of, steps([0.5], False, [1, 0])),
    "Abs": partial(_of, leaky(-1)),
    "Relu": partial(_of, leaky(0)),
    "Sign": partial(_of, steps([0, 0], [False, True], [-1, 0, 1])),
}
