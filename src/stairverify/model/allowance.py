"""How far a runtime's pre-activations may lie from the real ones. See docs/guarantee.md."""

from dataclasses import dataclass, fields

import numpy as np

from stairverify.errors import InputError
from stairverify.model.arrays import Array

# Single precision ends near 2**-126 and 2**128. The difference is left for scales within a layer.
_UNDERFLOW, _OVERFLOW = 2.0**-100, 2.0**100
_SEES_UNKNOWN = 1e-100  # so much of an enclosure's unknown level overflows, whatever its weight


@dataclass(frozen=True, eq=False)
class Allowance:
    """For each neuron of a layer that computes `t = W v + b`: an error of at most

        relative * size + absolute,   size = |W| |v| + cancelled * max|v| + constants.

    `size` adds up the magnitudes of the source's own terms, of which some cancel in `W` and `b`.
    There is no error if `size < min(exact_weights * g, exact_constants)` for a power of two g that
    divides all of v, because then every partial result fits the runtime's digits.
    """

    relative: Array
    absolute: Array
    cancelled: Array
    constants: Array
    exact_weights: Array
    exact_constants: Array

    def __post_init__(self) -> None:
        parts = self.table
        if parts.ndim != 2 or not (parts >= 0).all() or not np.isfinite(parts[:4]).all():
            raise InputError("an allowance must be finite and not negative")

    @property
    def table(self) -> Array:
        """The fields as rows."""
        return np.array([getattr(self, field.name) for field in fields(self)], dtype=np.float64)

    def __getitem__(self, neurons: Array) -> "Allowance":
        return Allowance(*(getattr(self, field.name)[neurons] for field in fields(self)))

    def widened(self, weighted: Array, widest: float, share: float) -> "Allowance":
        """For a layer whose values v are each off by a width, and by this share of their size.

        `weighted` is `|W|` times the widths. A share comes with values that may be unknown.
        """
        own, is_read = self.relative, (weighted > 0) | (self.cancelled > 0)
        relative = own * (1 + share) + share
        kept = np.divide(own * (1 + share), relative, out=np.ones(own.size), where=relative > 0)
        absolute = self.absolute + (1 + own) * weighted + own * self.cancelled * widest
        cancelled = self.cancelled * kept + _SEES_UNKNOWN * (share > 0)
        wider = relative, absolute, cancelled, self.constants * kept, 0 * own, 0 * own
        return Allowance(*np.where(is_read, wider, self.table))

    def error(self, products: Array, peak: float, grain: Array | float) -> Array:
        """The error, given bounds on `|W| |v|` and `max|v|`, and g (zero if there is none)."""
        size = products + self.cancelled * peak + self.constants
        usable = np.where(np.less(grain, _UNDERFLOW), 0, np.minimum(grain, _OVERFLOW))
        exact = size < np.minimum(self.exact_weights * usable, self.exact_constants)
        rounded = (self.relative > 0) & (size > 0)
        error = np.where(exact, 0, self.relative * size + self.absolute + _UNDERFLOW * rounded)
        return np.where(rounded & ~(size < _OVERFLOW), np.inf, error)
