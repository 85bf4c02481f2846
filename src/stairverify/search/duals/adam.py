"""The steps of the duals with quadratic cuts: Adam, with a gain for each λ and d as in Rprop.

A split calls for long moves of a few duals, and for short ones of the rest. So the rates are small,
and a gain grows while its gradient keeps its sign.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.shapes import F32, OUT, Single
from stairverify.search.duals.hulls import ONE
from stairverify.search.hints import QuadraticDuals

_RATES = 0.136, 0.4, 0.34, 0.67  # for λ, log d, log ρ and s
_NEW_IN_MEAN, _NEW_IN_SQUARE, _LOOK_AHEAD = np.float32(0.12), 0.22, np.float32(0.14)
_GROWTH, _SHRINKAGE, _MOST_GAIN = np.float32(1.185), np.float32(0.8), 0.53  # the last for each step
# A weight that has dwindled could not come back.
_LEAST_D, _LEAST_SHARE, _LEAST_ROOT = np.float32(0.009), np.float32(1e-20), np.float32(1e-18)


class Moments(NamedTuple):
    """The gradient's running mean and mean square: for λ, log d, log ρ and s in a row."""

    means: Annotated[F32, "nodes, parameters"]
    squares: Annotated[F32, "nodes, parameters"]


@kernel(inline=True)
def _factor(move: Single) -> np.float32:
    """About `exp(-move)`."""
    factor = ONE + abs(move) * (ONE + abs(move) * np.float32(0.5))
    return factor if move < 0 else ONE / factor


@kernel()
def take_step(
    gradient: Annotated[F32, "parameters", OUT],
    node: int,
    step: int,
    age: float,
    size: float,
    moments: Annotated[Moments, OUT],
    state: Annotated[QuadraticDuals, OUT],
) -> None:
    """`step` counts from this visit of the node, and `age` from its root."""
    means, squares, gains = moments.means[node], moments.squares[node], state.gains[node]
    most, new = np.float32(1 + _MOST_GAIN * age), np.float32(max(_NEW_IN_SQUARE, 1 / step))
    for i in range(gains.size):
        change = _GROWTH if means[i] * gradient[i] > 0 else _SHRINKAGE
        gains[i] = min(max(gains[i] * change, ONE), most)
    for i in range(gradient.size):
        means[i] += _NEW_IN_MEAN * (gradient[i] - means[i])
        squares[i] += new * (gradient[i] * gradient[i] - squares[i])
        gradient[i] = (means[i] + _LOOK_AHEAD * gradient[i]) / (np.sqrt(squares[i]) + _LEAST_ROOT)
    for i in range(gains.size):
        gradient[i] *= gains[i]

    duals, d, scales = state.duals[node], state.d[node], state.scales[node]
    shares, s = state.shares[node], state.centres[node]
    rate, moves = np.float32(size * _RATES[0]), gradient[: d.size]
    for j in range(d.size):
        duals[j] -= rate * scales[j] * moves[j]
    rate, moves = np.float32(size * _RATES[1]), gradient[d.size : 2 * d.size]
    for j in range(d.size):  # it stays zero in a stage without a cut
        d[j] = max(d[j] * _factor(rate * moves[j]), _LEAST_D * scales[j]) if d[j] > 0 else d[j]
    rate, moves = np.float32(size * _RATES[2]), gradient[2 * d.size : -s.size]
    for i in range(s.size):
        shares[i] = max(shares[i] * _factor(rate * moves[i]), _LEAST_SHARE)
    rate, moves = np.float32(size * _RATES[3]), gradient[-s.size :]
    for i in range(s.size):
        s[i] -= rate * moves[i]
