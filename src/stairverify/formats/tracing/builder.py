"""The network under construction, and neurons that wait to become one of its layers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stairverify.formats.limits import MAX_NEURONS, MAX_WEIGHTS, within_limit
from stairverify.formats.tracing.chains import Stage, fold, is_affordable
from stairverify.formats.tracing.curves import IDENTITY, Curve, is_short
from stairverify.model import activation
from stairverify.model.arrays import Array, Matrix
from stairverify.model.layer import Activations, Layer
from stairverify.model.network import Network

InputRange = tuple[float, float]
UNBOUNDED: InputRange = (-math.inf, math.inf)


class Builder:
    """Layers so far. A matrix has a column for each input and for each of their neurons."""

    def __init__(self, inputs: int, input_range: InputRange) -> None:
        self._layers: list[Layer] = []
        self._offsets = [0, inputs]
        self._ranges = np.tile(np.array(input_range, dtype=np.float64), (inputs, 1))
        self._weights = 0

    def widened(self, matrix: Matrix) -> Matrix:
        """`matrix` with columns for the neurons that were added since it was made."""
        parts = (matrix.data, matrix.indices, matrix.indptr)
        return sparse.csr_array(parts, shape=(matrix.shape[0], self._offsets[-1]))

    def newest(self) -> Matrix:
        """The matrix that picks the outputs of the latest layer, or else the inputs."""
        start, end = self._offsets[-2:]
        return sparse.eye_array(end - start, end, k=start, format="csr")

    def add_layer(self, matrix: Matrix, stages: Sequence[Stage], *, last: bool = False) -> float:
        """Append the stages of `matrix @ columns`. Returns the factor that the outputs lack."""
        matrix, bias = self.widened(matrix), np.zeros(matrix.shape[0])
        exact = is_short(matrix.data)
        if not (exact and _keeps_sums_exact(stages, last)):
            matrix, bias = sparse.diags_array(stages[0].scale) @ matrix, stages[0].shift
            stages = [stages[0].without_affine(), *stages[1:]]
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        curves, kind, images = fold(stages, *self._bounds(matrix, bias))
        unit, gain = 1.0, 1.0
        if not last and not any(curve.slopes.any() for curve in curves):
            # Solvers dislike the counts of a 16-bit quantizer. Powers of two rescale them exactly.
            unit = 1.0 if exact else _moderating_unit([curve.points for curve in curves])
            gain = _moderating_unit([curve.intercepts for curve in curves])
            curves = [
                replace(curve, points=curve.points / unit, intercepts=curve.intercepts / gain)
                for curve in curves
            ]
        self._append(matrix / unit, bias / unit, _activations(curves, kind), images[kind] / gain)
        return gain

    def network(self) -> Network:
        """Without the layers that cancelled out, as x does in `x + (round(x) - x)`."""
        whole = Network(self._layers)
        needed = {0, len(self._layers)}
        for number in range(len(self._layers), 0, -1):
            if number in needed:
                needed.update(whole.sources[number - 1])
        renumbered = {old: new for new, old in enumerate(sorted(needed))}
        layers: list[Layer] = []
        for number in sorted(needed)[1:]:
            sources = [renumbered[source] for source in whole.sources[number - 1]]
            inputs = None if sources == [len(layers)] else tuple(sources)
            layers.append(replace(self._layers[number - 1], inputs=inputs))
        return Network(layers)

    def _bounds(self, matrix: Matrix, bias: Array) -> tuple[Array, Array]:
        rising, falling = matrix.maximum(0), matrix.minimum(0)
        low, high = (rising @ self._ranges + falling @ self._ranges[:, ::-1]).T + bias
        # Overflow leaves NaN or an infinity of the wrong sign, and then nothing is known.
        return np.where(low < np.inf, low, -np.inf), np.where(high > -np.inf, high, np.inf)

    def _append(self, matrix: Matrix, bias: Array, functions: Activations, ranges: Array) -> None:
        self._weights += matrix.nnz
        within_limit(self._weights, MAX_WEIGHTS, "weights")
        within_limit(self._offsets[-1] + bias.size, MAX_NEURONS, "neurons")
        offsets = np.array(self._offsets)
        used = np.flatnonzero(np.bincount(matrix.indices, minlength=1))
        sources = np.unique(np.searchsorted(offsets, used, side="right") - 1).tolist() or [0]
        weights = matrix[:, np.concatenate([np.arange(*offsets[at : at + 2]) for at in sources])]
        if 3 * weights.nnz > math.prod(weights.shape):
            weights = weights.toarray()
        self._layers.append(Layer(weights, bias, functions, sources))
        self._offsets.append(self._offsets[-1] + bias.size)
        self._ranges = np.concatenate([self._ranges, ranges])


@dataclass(eq=False)
class Neurons:
    """The values `gain * stages(matrix @ columns)`, which become a layer only when they must."""

    builder: Builder
    matrix: Matrix
    stages: Sequence[Stage] = ()
    gain: float = 1.0

    def make_linear(self) -> None:
        if self.stages:
            self.make_layer()

    def make_layer(self) -> None:
        size = self.matrix.shape[0]
        plain = Stage([IDENTITY], np.zeros(size, dtype=np.intp), np.ones(size), np.zeros(size))
        self.gain *= self.builder.add_layer(self.matrix, self.stages or [plain])
        self.matrix, self.stages = self.builder.newest(), ()


def _keeps_sums_exact(stages: Sequence[Stage], last: bool) -> bool:
    """Whether the first scale and shift belong in the activations rather than in the weights.

    Sums of quantized values tie with thresholds and with each other, and must not be rounded.
    """
    first = stages[0]
    if any(function.jumps for stage in stages for function in stage.functions):
        needed = not (is_short(first.scale) and is_short(first.shift))
    else:
        needed = last and not is_short(first.scale)
    return needed and is_affordable(stages)


def _moderating_unit(arrays: Sequence[Array]) -> float:
    peak = max(np.abs(values).max(initial=4.0) for values in arrays)
    return 2.0 ** math.ceil(math.log2(peak / 4))


def _activations(curves: Sequence[Curve], kind: Array) -> Activations:
    shared: dict[activation.PiecewiseLinear, activation.PiecewiseLinear | None]
    shared = {activation.IDENTITY: None}
    functions = [shared.setdefault(f, f) for f in (curve.activation() for curve in curves)]
    return functions[0] if len(set(functions)) == 1 else [functions[at] for at in kind]
