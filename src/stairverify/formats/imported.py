"""A network together with what is known of the model that it came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing.builder import InputRange
from stairverify.formats.tracing.operations import Softmax, Tensor, softmax
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array
from stairverify.model.network import Network

_SAMPLES = 12
_OUTPUT_TOLERANCE = 1e-4  # of the largest output
_FLOAT32_SUM_ERROR = 2e-6  # of the sum of magnitudes


@dataclass(frozen=True)
class ImportedModel:
    """`network` takes the source's input tensor flattened in C order."""

    network: Network
    format: str
    input_shape: tuple[int, ...]  # with the batch axis, if the source has one
    runtime: str | None  # what `forward` runs; None if that is `network` itself
    forward: Callable[[Array], Array]  # takes one tensor of `input_shape`
    input_range: InputRange  # `network` may be wrong outside it
    dropped: Literal["softmax", "log-softmax"] | None = None
    notes: tuple[str, ...] = ()
    # Starting the source's own runtime can take seconds, so it waits until `checked` is called.
    in_own_runtime: Callable[["ImportedModel"], "ImportedModel"] | None = None

    def replay(self, x: Array) -> Array:
        """The source's outputs for one flat input, computed in its own precision."""
        return np.asarray(self.forward(x.reshape(self.input_shape)), dtype=np.float64).ravel()

    def noting(self, note: str) -> "ImportedModel":
        return replace(self, notes=(*self.notes, note))

    def checked(self) -> "ImportedModel":
        """The model with the best runtime at hand, after comparing the two on sample inputs."""
        model = self.in_own_runtime(self) if self.in_own_runtime else self
        if model.runtime is None:
            return model
        differences = []
        for x in _samples(model):
            ours, theirs = _with_dropped_softmax(model, x), model.replay(x)
            if ours.shape != theirs.shape:
                raise InputError(f"{model.runtime} gives {theirs.size} outputs, not {ours.size}")
            difference = np.abs(ours - theirs).max()
            if difference <= _tolerance(model.network, x):
                continue
            if not _is_near_a_jump(model.network, x):
                raise InputError(
                    f"as imported, its outputs differ from those of {model.runtime} by "
                    f"{difference:.3g}, so verdicts would not be about this model"
                )
            differences.append(difference)
        if len(differences) > _SAMPLES // 4:
            return model.noting(
                f"on {len(differences)} of {_SAMPLES} sample inputs {model.runtime} differs from "
                f"real arithmetic, by up to {max(differences):.3g}; each has a value within "
                "rounding error of a threshold. Proofs hold for real arithmetic only"
            )
        return model


def trace_model(
    evaluate: Callable[[Tensor], Tensor],
    format: str,
    input_shape: tuple[int, ...],
    dtype: np.dtype,
    input_range: InputRange,
) -> ImportedModel:
    """Import a model, given as a function that takes traced tensors and plain arrays alike."""

    def forward(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return evaluate(x.astype(dtype))

    with np.errstate(all="ignore"):
        output = evaluate(Traced.input(input_shape, input_range))
        logits = output.logits if isinstance(output, Softmax) else output
        if not isinstance(logits, Traced):
            raise InputError("its output does not depend on its input")
        network = logits.network()
    runtime = f"NumPy in {dtype.name}"
    model = ImportedModel(network, format, input_shape, runtime, forward, input_range)
    if isinstance(output, Softmax):
        model = replace(model, dropped="log-softmax" if output.logarithm else "softmax")
        return model.noting(f"the final {model.dropped} is dropped: the outputs are its logits")
    return model


def _samples(model: ImportedModel) -> Array:
    """Inputs of the usual scales, as nothing says which one the model expects."""
    size = model.network.input_size
    ranges = [(0, 1), (-1, 1), (-4, 4), (0, 255)]
    low, high = np.resize(np.array(ranges, dtype=float), (_SAMPLES, 2)).T[..., None]
    if np.isfinite(model.input_range).all():
        low, high = np.array(model.input_range)
    drawn = np.random.default_rng(0).uniform(low, high, (_SAMPLES, size))
    return np.clip(drawn.astype(np.float32).astype(np.float64), *model.input_range)


def _with_dropped_softmax(model: ImportedModel, x: Array) -> Array:
    logits = model.network(x)
    if model.dropped is None:
        return logits
    return np.asarray(softmax(logits, [0], logarithm=model.dropped == "log-softmax"))


def _rounding_errors(network: Network, x: Array) -> tuple[list[Array], list[Array]]:
    """Each layer's pre-activations, and how far summing them in float32 may move them."""
    sums, outputs = network.trace(x)
    magnitudes = [np.abs(values) for values in (x, *outputs)]
    errors = []
    for layer, sources in zip(network.layers, network.sources, strict=True):
        read = np.concatenate([magnitudes[source] for source in sources])
        errors.append(_FLOAT32_SUM_ERROR * (abs(layer.weights) @ read + np.abs(layer.bias)))
    return sums, errors


def _tolerance(network: Network, x: Array) -> float:
    sums, errors = _rounding_errors(network, x)
    last = network.layers[-1].table
    # Large terms may cancel to a small output, which then is mostly rounding error.
    cancellation = 10 * errors[-1].max() * np.abs(last.slope).max()
    return _OUTPUT_TOLERANCE * max(np.abs(last(sums[-1])).max(), 0.1) + cancellation


def _is_near_a_jump(network: Network, x: Array) -> bool:
    for layer, t, error in zip(network.layers, *_rounding_errors(network, x), strict=True):
        reach = error + _FLOAT32_SUM_ERROR * np.abs(t) + 1e-12
        below, above = layer.table.locate(t - reach), layer.table.locate(t + reach)
        gap = np.abs(layer.table.value(above, t) - layer.table.value(below, t))
        if (gap > 4 * reach * np.abs(layer.table.slope).max()).any():
            return True
    return False
