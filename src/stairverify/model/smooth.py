"""The smooth functions of one variable: one entry serves every reader and every method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from stairverify.model.arrays import Array

Line = tuple[float, float]  # a slope and an intercept
_ZERO, _RISING = (0.0, 0.0), (1.0, 0.0)

# From this distance to zero on, a function is within `TAIL_ERROR` of its asymptotes.
TAIL, TAIL_ERROR = 40.0, 1e-14


@dataclass(frozen=True, eq=False)
class Smooth:
    """A function, what its enclosure rests on, and its names in the formats."""

    name: str
    values: Callable[[Array], Array]
    # On each side its asymptote, or else the argument at which its enclosure ends.
    left: Line | float
    right: Line | float
    # How far runtimes are off, in unit roundoffs: absolutely, and as a share of the value.
    error: tuple[float, float]
    onnx: str | None = None
    tflite: str | None = None
    keras: tuple[str, ...] = ()
    rises: bool = False  # whether it never falls
    kinks: tuple[float, ...] = ()
    # A bound on the second derivative's magnitude up to this argument, but for the kinks.
    curvature: Callable[[Array], Array | float] = lambda t: 2.0

    def __call__(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.values(t)

    def __reduce__(self) -> tuple[Callable[[str], "Smooth"], tuple[str]]:
        return _named, (self.name,)


def _named(name: str) -> Smooth:
    return SMOOTH[name]


def _softplus(t: Array) -> Array:
    return np.logaddexp(t, 0)


def _gelu_tanh(t: Array) -> Array:
    return t * special.expit(math.sqrt(8 / math.pi) * t * (1 + 0.044715 * t * t))


SMOOTH = {
    function.name: function
    for function in (
        Smooth(
            "sigmoid",
            special.expit,
            _ZERO,
            (0, 1),
            (8, 0),
            "Sigmoid",
            "LOGISTIC",
            ("sigmoid",),
            rises=True,
        ),
        Smooth("tanh", np.tanh, (0, -1), (0, 1), (16, 0), "Tanh", "TANH", ("tanh",), rises=True),
        Smooth("erf", special.erf, (0, -1), (0, 1), (16, 0), "Erf", rises=True),
        Smooth(
            "softplus",
            _softplus,
            _ZERO,
            _RISING,
            (32, 16),
            "Softplus",
            keras=("softplus",),
            rises=True,
        ),
        Smooth(
            "elu",
            lambda t: np.maximum(t, 0) + np.expm1(np.minimum(t, 0)),
            (0, -1),
            _RISING,
            (16, 0),
            tflite="ELU",
            keras=("elu",),
            rises=True,
        ),
        Smooth("gelu", lambda t: t * special.ndtr(t), _ZERO, _RISING, (128, 32), keras=("gelu",)),
        Smooth("gelu-tanh", _gelu_tanh, _ZERO, _RISING, (128, 32)),
        Smooth(
            "silu",
            lambda t: t * special.expit(t),
            _ZERO,
            _RISING,
            (128, 32),
            keras=("silu", "swish"),
        ),
        Smooth(
            "mish",
            lambda t: t * np.tanh(_softplus(t)),
            _ZERO,
            _RISING,
            (128, 32),
            "Mish",
            keras=("mish",),
        ),
        Smooth(
            "hard-swish",
            lambda t: t * np.clip(t / 6 + 0.5, 0, 1),
            _ZERO,
            _RISING,
            (64, 32),
            "HardSwish",
            "HARD_SWISH",
            ("hard_silu", "hard_swish"),
            kinks=(-3, 3),
        ),
        Smooth(
            "exp",
            np.exp,
            _ZERO,
            40,
            (1, 128),
            "Exp",
            "EXP",
            ("exponential",),
            rises=True,
            curvature=np.exp,
        ),
        Smooth("square", np.square, -(2.0**24), 2.0**24, (1e-20, 32), tflite="SQUARE"),
    )
}
