"""Brightness and contrast: changes in which all values move together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stairverify.errors import InputError
from stairverify.model.arrays import Array, ragged_range
from stairverify.model.box import Box

_FINEST = 2.0**-26  # of a real amount's range: below what single precision tells apart
_TIE_DIGITS = 9  # of a step, so that a tie is one in spite of rounding
_ROUNDING = 2.0**-50  # of real values, whichever way a user works them out
_MOST_AMOUNTS = 2**24


@dataclass(frozen=True, eq=False)
class Move:
    """`direction` times one of the rising `amounts`, or with a `finest` width, any between them."""

    direction: Array
    amounts: Array
    finest: float | None = None

    @classmethod
    def up_to(cls, most: float, direction: Array, step: Array, rounded: bool) -> "Move":
        """On a grid it takes whole steps, or if it is `rounded`, each amount that gives another."""
        moving = direction != 0
        if not (most and moving.any()):
            return cls(direction, np.zeros(1))
        if not step[moving].all():
            if step[moving].any():
                raise InputError("brightness and contrast need a step for all values, or for none")
            return cls(direction, np.array([-most, most]), _FINEST * most)
        paces = np.unique(np.abs(direction[moving] / step[moving]).round(12))  # steps per amount
        if most * paces.sum() > _MOST_AMOUNTS:
            raise InputError("the step is too fine for brightness or contrast: use real values")
        if not rounded:
            if not np.allclose(paces, paces[0]):
                raise InputError("brightness needs the same step for all values")
            steps = math.floor(most * paces[0] * (1 + 2e-7))
            return cls(direction, np.arange(-steps, steps + 1) / paces[0])
        counts = np.floor(most * paces + 0.5).astype(int)
        ties = (ragged_range(0 * counts, counts) + 0.5) / paces.repeat(counts)
        ties = np.unique([0, most, *ties.clip(0, most)])
        ties = ties[np.diff(ties, append=np.inf) > 1e-12]
        amounts = np.sort(np.append(ties, ties[1:] / 2 + ties[:-1] / 2))
        return cls(direction, np.append(-amounts[:0:-1], amounts))

    @property
    def spread(self) -> float:
        """Over all values together; 0 if it cannot be split."""
        width = self.amounts[-1] - self.amounts[0]
        return float(width * np.abs(self.direction).sum() * (width > (self.finest or 0)))

    def halves(self) -> list["Move"]:
        ends = self.amounts
        halves = ([ends[0], ends.mean()], [ends.mean(), ends[-1]]) if self.finest else None
        return [replace(self, amounts=np.array(h)) for h in halves or np.array_split(ends, 2)]


@dataclass(frozen=True, eq=False)
class Lighting:
    """The pictures `x + contrast + brightness`, rounded to the grid of `around`, and clipped."""

    around: Box  # any box that was drawn around x
    moves: tuple[Move, Move]

    @property
    def count(self) -> float:
        return math.prod(math.inf if move.finest else move.amounts.size for move in self.moves)

    @property
    def spread(self) -> float:
        return sum(move.spread for move in self.moves)

    def pictures(self, amounts: Array) -> Array:
        """For (pictures, 2) amounts."""
        x, grid = self.around.nominal, self.around.grid
        changes = amounts @ np.array([move.direction for move in self.moves])
        if grid is None or any(move.finest for move in self.moves):
            return (x + changes).clip(*self.around.clip_range)
        step = np.where(grid.step > 0, grid.step, 1)  # a value without one does not move
        # A tie goes to the even multiple of the step, or to the even count from the clip's end.
        first = np.where(np.isfinite(low := self.around.clip_range[0]), low, 0)
        is_multiple = np.abs(x / step - np.rint(x / step)) < 1e-6
        level = np.rint((x - np.where(is_multiple, 0, first)) / step)
        steps = np.rint(level + (changes / step).round(_TIE_DIGITS)) - level
        room = (self.around.clip_range - x + [[-1], [1]] * grid.blur) / step
        steps = steps.clip(np.ceil(room[0]), np.floor(room[1]))  # a clip may end between points
        return grid.snapped(x + steps * grid.step, self.around.clip_range)

    def each(self, most: int) -> Iterator[Array]:
        """All of finitely many pictures, up to so many at a time."""
        first, second = (move.amounts for move in self.moves)
        for start in range(0, first.size * second.size, most):
            row, column = np.divmod(np.arange(start, start + most), second.size)
            kept = row < first.size
            yield self.pictures(np.column_stack([first[row[kept]], second[column[kept]]]))

    def ends(self) -> Array:
        """(2, inputs). Each value is monotone in each amount."""
        first, second = (move.amounts[[0, -1]] for move in self.moves)
        corners = self.pictures(np.array([(a, b) for a in first for b in second]))
        is_real = sum(np.abs(move.direction) * bool(move.finest) for move in self.moves) > 0
        error = _ROUNDING * np.abs([*corners, self.around.nominal]).max() * is_real
        return np.array([corners.min(axis=0) - error, corners.max(axis=0) + error])

    def towards(self, gradient: Array) -> Array:
        amounts = [move.amounts[-int(gradient @ move.direction > 0)] for move in self.moves]
        return self.pictures(np.array([amounts]))[0]

    def parts(self) -> Sequence["Lighting"]:
        first, second = self.moves
        if first.spread >= second.spread:
            return [replace(self, moves=(half, second)) for half in first.halves() if first.spread]
        return [replace(self, moves=(first, half)) for half in second.halves()]
