"""How far a smooth function lies from the pieces that a network gives for it."""

import numpy as np
from scipy import special

from stairverify_audit.files import Array, require
from stairverify_audit.graphs import Function

# Where a function has no asymptote, its last piece is this level, which overflows any allowance.
# Elsewhere it is within 1e-14 of the asymptote from `TAIL` on, and the piece is that line.
OPEN, ZERO, RISING, TAIL = (0, 1e140), (0, 0), (1, 0), 40
_TANH_GELU = np.sqrt(8 / np.pi) * np.array([0.044715, 0, 1, 0])
# The second derivative is at most 2 in magnitude, but for exp and the kinks at whole numbers.
FUNCTIONS = {
    "sigmoid": (special.expit, ZERO, (0, 1)),
    "tanh": (np.tanh, (0, -1), (0, 1)),
    "erf": (special.erf, (0, -1), (0, 1)),
    "softplus": (lambda t: np.logaddexp(t, 0), ZERO, RISING),
    "elu": (lambda t: np.where(t > 0, t, np.expm1(t)), (0, -1), RISING),
    "gelu": (lambda t: t * special.ndtr(t), ZERO, RISING),
    "gelu-tanh": (lambda t: t * special.expit(np.polyval(_TANH_GELU, t)), ZERO, RISING),
    "silu": (lambda t: t * special.expit(t), ZERO, RISING),
    "mish": (lambda t: t * np.tanh(np.logaddexp(t, 0)), ZERO, RISING),
    "hard-swish": (lambda t: t * np.clip(t + 3, 0, 6) / 6, ZERO, RISING),
    "exp": (np.exp, ZERO, OPEN),
    "square": (np.square, OPEN, OPEN),
}


def width(name: str, pieces: Function) -> tuple[float, float]:
    """The a and r of `|f(t) - g(t)| <= a + r |g(t)|`, for the function f and its pieces g."""
    require(name in FUNCTIONS, "it has a smooth function that this checker does not know")
    (function, *lines), points, ends = FUNCTIONS[name], pieces.left[1:], []
    require(0 < points.size <= 2**14, f"its pieces for {name} are too few or too many")
    for line, sign, at in zip(lines, (-1, 1), (0, -1), strict=True):
        fits = (pieces.slope[at], pieces.intercept[at]) == line
        require(fits, f"its pieces do not end as {name} does")
        ends.append(points[at] if line == OPEN else sign * max(TAIL, sign * points[at]))
    even, relative = np.arange(-TAIL, TAIL + 1, 2.0**-11), 0.995 * 2.0**-14 * (OPEN in lines)
    within = np.linspace(points[:-1], points[1:], 33).ravel()
    t = np.unique(np.concatenate([even, within, points, ends]).clip(*ends))
    piece, cells = np.searchsorted(points, t[:-1], side="right"), np.array([t[:-1], t[1:]])
    products = pieces.slope[piece] * cells
    values, exact = products + pieces.intercept[piece], function(cells)
    # On a cell of length h, a function is within h² max|f''| / 8 of its chord.
    sag = (exact[1] if name == "exp" else 2) * np.diff(t) ** 2 / 8
    gaps = np.abs(exact - values) + 1e-14 * (1 + np.abs(products) + np.abs(exact) + np.abs(values))
    absolute = (gaps.max(axis=0) + sag - relative * values.min(axis=0).clip(0)).max()
    require(absolute < 1e100, f"its pieces do not follow {name}")
    return max(absolute, 1e-14), relative


def widened(allowance: Array, weighted: Array, widest: float, share: float) -> Array:
    """For values that are each off by a width, `weighted` for the sums, and by a share."""
    own, absolute, cancelled, constants = allowance[:4]
    relative = own * (1 + share) + share
    kept = np.divide(own * (1 + share), relative, out=np.ones(own.size), where=relative > 0)
    absolute = absolute + (1 + own) * weighted + own * cancelled * widest
    wider = relative, absolute, cancelled * kept + 1e-100 * (share > 0), constants * kept
    return np.where((weighted > 0) | (cancelled > 0), [*wider, 0 * own, 0 * own], allowance)
