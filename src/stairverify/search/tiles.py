"""Groups of neurons whose receptive fields nearly coincide, found without knowing any geometry."""

from collections.abc import Iterator, Sequence

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.matrices import least_read
from stairverify.proof.problem import Stage


class Tiling:
    """A neuron's place is the middle between the first and the last input that it depends on."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._ends = np.outer([1.0, -1.0], np.arange(inputs))  # of each variable, the last negated

    def tiles(
        self, stages: Sequence[Stage], target: Stage, rows: Array, size: int
    ) -> Iterator[Array]:
        """These rows of the target, which follows the stages, at most `size` at a time."""
        for stage in stages:
            if stage.first_output == self._ends.shape[1]:
                self._ends = np.hstack([self._ends, self._ends_of(stage)])
        place = np.subtract(*self._ends_of(target)[:, rows].clip(max=self._inputs))
        order = np.argsort(place, kind="stable")
        gaps, runs = np.diff(place[order]), [(0, rows.size)]
        while runs:
            start, stop = runs.pop()
            if stop - start <= size:
                yield np.sort(rows[order[start:stop]])
                continue
            # The widest gap is where a line of the image ends. Among equals, cut near the middle.
            margin = (stop - start) // 4
            cuts = np.arange(start + max(margin, 1), stop - margin)
            widest = cuts[gaps[cuts - 1] == gaps[cuts - 1].max()]
            cut = int(widest[np.abs(2 * widest - start - stop).argmin()])
            runs += [(cut, stop), (start, cut)]

    def _ends_of(self, stage: Stage) -> Array:
        return np.array([least_read(stage.weights.matrix, end[stage.reads]) for end in self._ends])
