"""A network together with what is known of the model that it came from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.dropping import clipped_logits, dropping, note, resolution
from stairverify.formats.import_check import permitted_outputs, samples
from stairverify.formats.rankings import is_about_logits, on_logits
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.builder import InputRange
from stairverify.formats.tracing.endings import Ending, Kind, Probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.sigmoids import computing, with_final_sigmoid_dropped
from stairverify.formats.tracing.softmax import values_of
from stairverify.formats.tracing.traced import Traced
from stairverify.formats.tracing.watching import Probe, probes, watching
from stairverify.model.arrays import Array
from stairverify.model.deployment import Deployment, RuntimeName
from stairverify.model.inputs import Input, Quantization, joint_shape, joint_type, spans, split
from stairverify.model.network import Arithmetic, Network
from stairverify.model.violation import Violation
from stairverify.proof.intervals import Ranges

Forward = Callable[[Array], Array]  # takes one tensor of the model's input shape
Evaluate = Callable[..., Tensor]  # takes each of the model's inputs, traced or plain

_NO_PROBABILITY = (
    "more operators follow its last sigmoid, so its output does not change class at a probability "
    "of one half: to verify classes, name the sigmoid with --model-output"
)


@dataclass(frozen=True)
class ImportedModel:
    """`network` takes the source's input tensors flattened in C order, one after another."""

    network: Network
    format: str
    input_shape: tuple[int, ...]  # with the batch axis, if the source has one; flat for several
    runtime: str | None  # what `forward` runs; None if that is `network` itself
    forward: Forward
    input_range: InputRange  # `network` may be wrong outside it
    ending: Ending | None = None  # what the model does to the outputs of `network`
    read_whole: Callable[[], Network] | None = None  # with layers that compute the ending
    notes: tuple[str, ...] = ()
    # Starting the source's own runtime can take seconds, so it waits until `checked` is called.
    in_own_runtime: Callable[["ImportedModel"], "ImportedModel"] | None = None
    arithmetic: Arithmetic = "runtime"  # as asked for; `checked` applies it to `network`
    # For each layer, a tensor that shows its outputs; and the runtime's values of those.
    probes: Mapping[int, Probe] = field(default_factory=dict)
    inspect: Callable[[Array], Mapping[str, Array]] | None = None
    # Notes on how other settings of the runtime treat these flat inputs.
    advise: Callable[["ImportedModel", Array], list[str]] | None = None
    batch: int = 1  # the length of a fixed batch axis that was read as one input
    input_quantization: Quantization | None = None  # of an integer input, if the file tells it
    output_quantization: Quantization | None = None  # of an integer output, likewise
    deployed_on: RuntimeName | None = None  # as asked for; `checked` has `deploy` move it there
    deploy: Callable[["ImportedModel"], "ImportedModel"] | None = None
    uncovered: tuple[str, ...] = ()  # how that runtime leaves the allowance
    # In that runtime: the network up to a tensor of 1 and -1 on which alone the outputs depend.
    read_head: Callable[[], Network | None] | None = None

    @property
    def covered_arithmetic(self) -> Arithmetic:
        """A model whose sums are all exact needs no allowance to be covered in its runtime."""
        is_run = self.runtime or self.network.deployment
        return self.arithmetic if is_run else self.network.arithmetic

    @property
    def inputs(self) -> tuple[Input, ...]:
        dtype = np.dtype(self.network.input_type)
        return self.network.inputs or (Input("", self.input_shape, dtype, self.input_quantization),)

    @property
    def dropped(self) -> Kind | None:
        return self.ending.kind if self.ending else None

    @property
    def classes(self) -> int:
        return max(self.network.output_size, 2)

    def replay(self, x: Array) -> Array:
        """The source's outputs for one flat input, computed in its own precision."""
        return np.asarray(self.forward(x.reshape(self.input_shape)), dtype=np.float64).ravel()

    def scores(self, x: Array) -> Array:
        """The source's score for each class. A single output competes with its threshold."""
        outputs = self.replay(x)
        if outputs.size > 1:
            return outputs
        return np.append(self.ending.threshold if self.ending else self.network.threshold, outputs)

    def on_logits(self, violations: Sequence[Violation]) -> Sequence[Violation]:
        """For violations about the source's outputs, ones about the network's that cover them."""
        if self.ending is None:
            return violations
        return on_logits(self.ending, self.network.resolution, violations)

    def for_conditions(self, violations: Iterable[Violation]) -> "ImportedModel":
        """A checked model, with its ending computed if these need more than its logits' order."""
        ending = self.ending
        is_enough = ending is None or all(is_about_logits(ending, each) for each in violations)
        return self if is_enough else self.with_ending_computed()

    def with_ending_computed(self) -> "ImportedModel":
        """A checked model whose network gives the source's own outputs."""
        ending, dropped = self.ending, self.network
        if ending is None or self.read_whole is None:
            return self
        if self.arithmetic == "real" and ending.kind != "sigmoid" and ending.reach:
            raise InputError(
                f"in real arithmetic, a condition on a quantized {ending.kind} may only compare "
                "two outputs, as in (<= Y_0 Y_1): leave out --arithmetic real"
            )
        whole = self.read_whole()
        network = dropped.changed(
            layers=(whole.in_real_arithmetic if self.arithmetic == "real" else whole).layers,
            resolution=0.0,
            threshold=ending.threshold * (ending.size == 1),
            runtime=dropped.runtime and self.replay,
            batched=None,
            deployment=dropped.deployment and replace(dropped.deployment, gives_outputs=True),
        )
        notes = tuple(each for each in self.notes if not each.startswith(dropping(ending)))
        return replace(self, network=network, ending=None, notes=notes, probes={})

    def noting(self, note: str) -> "ImportedModel":
        return replace(self, notes=(*self.notes, note))

    def checked(self, inputs: Array | None = None) -> "ImportedModel":
        """The model with the best runtime at hand, after comparing the two on sample inputs.

        `inputs` are the user's own, one flat input in each row.
        """
        model = self.in_own_runtime(self) if self.in_own_runtime else self
        if model.runtime is not None:
            tried = samples(model.network, model.input_range, inputs)
            for x in tried:
                model._compare(x)
            if model.advise:
                every = tried if inputs is None else np.vstack([tried, inputs])
                model = replace(model, notes=(*model.notes, *model.advise(model, every)))
        if model.deployed_on and model.deploy:
            model = model.deploy(model)
        network, ending = model.network, model.ending
        if self.arithmetic == "real":
            network = network.in_real_arithmetic
            if ending:
                ending = ending.in_real_arithmetic()
                network = network.changed(resolution=resolution(ending, network))
        elif model.runtime is not None:
            facts = not model.uncovered, ending is None
            deployment = model.deployed_on and Deployment(model.deployed_on, *facts)
            network = network.changed(runtime=model._ranked_outputs, deployment=deployment)
        for gap in model.uncovered[:1]:
            model = model.noting(f"a proof must run every input in this runtime, because {gap}")
        changes: dict[str, Any] = {"arithmetic": self.arithmetic, "in_own_runtime": None}
        return replace(model, network=network, ending=ending, **changes)

    def excess(self, x: Array, outputs: Array, tensors: Mapping[str, Array] | None = None) -> float:
        """How far these outputs at x lie outside what rounding can explain."""
        allowed = permitted_outputs(self.network, x, self.probes, tensors or {})
        if outputs.shape != allowed.low.shape:
            raise InputError(f"{outputs.size} outputs in place of {allowed.low.size}")
        if self.ending:
            allowed = Ranges(*self.ending.bounds(allowed.low, allowed.high))
        with np.errstate(invalid="ignore"):
            beyond = np.fmax(allowed.low - outputs, outputs - allowed.high)
            # NaN is explained only where the bounds have overflowed too.
            lost = np.isnan(outputs) & np.isfinite(allowed.low + allowed.high)
        return np.inf if lost.any() else float(np.nan_to_num(beyond, posinf=np.inf).max())

    def _compare(self, x: Array) -> None:
        tensors = self.inspect(x.reshape(self.input_shape)) if self.inspect else {}
        try:
            if (excess := self.excess(x, self.replay(x), tensors)) > 0:
                raise InputError(f"its outputs, by {excess:.3g}")
        except InputError as where:
            raise InputError(
                f"as imported, its values differ from those of {self.runtime} by more than "
                f"rounding explains ({where}), so verdicts would not be about this model"
            ) from None

    def _ranked_outputs(self, x: Array) -> Array:
        """The source's outputs. A single probability is moved to change class at zero."""
        single = self.ending is not None and self.ending.size == 1
        return np.diff(self.scores(x)) if single else self.replay(x)


def trace_model(
    evaluate: Evaluate,
    format: str,
    inputs: Sequence[Input],
    input_range: InputRange,
    zero_point: float = 0.0,
) -> ImportedModel:
    """Import a model, given as a function that takes traced tensors and plain arrays alike.

    `zero_point` is what a single quantized output is where its logit is zero.
    """
    shape, dtype = joint_shape(inputs), joint_type(inputs)

    def trace() -> tuple[Tensor, dict[str, Any]]:
        with watching() as seen:
            x = Traced.input(shape, input_range, dtype)
            return evaluate(*map(partial(_part, x), inputs, spans(inputs))), seen

    def read_whole() -> Network:
        with np.errstate(all="ignore"), computing():
            output = trace()[0]
            return (values_of(output) if isinstance(output, Probabilities) else output).network()[0]

    with np.errstate(all="ignore"):
        (output, seen), last_sigmoid = with_final_sigmoid_dropped(trace)
        logits = clipped_logits(output) if isinstance(output, Probabilities) else output
        if not isinstance(logits, Traced):
            raise InputError("its output does not depend on its input")
        network, numbers = logits.network()
    model = ImportedModel(
        network.changed(input_type=dtype, inputs=inputs),
        format,
        shape,
        f"NumPy in {dtype.name}",
        partial(_on_numbers, evaluate, inputs),
        input_range,
        probes=probes(seen, numbers),
        inspect=partial(_tensors, evaluate, inputs),
        input_quantization=None if inputs[1:] else inputs[0].quantization,
    )
    if not isinstance(output, Probabilities):
        if last_sigmoid == network.output_size == 1:
            model = model.noting(_NO_PROBABILITY)
        threshold = zero_point if network.output_size == 1 else 0.0
        return replace(model, network=model.network.changed(threshold=threshold))
    network = model.network.changed(resolution=resolution(output.ending, network))
    notes = (note(output.ending, network),)
    return replace(model, network=network, ending=output.ending, read_whole=read_whole, notes=notes)


def _part(x: Traced, tensor: Input, span: slice) -> Tensor:
    part = x.rearranged(lambda values: values.ravel()[span].reshape(tensor.shape))
    return part if tensor.dtype == ops.type_of(x) else ops.cast(part, tensor.dtype)


def _on_numbers(evaluate: Evaluate, inputs: Sequence[Input], x: Array) -> Array:
    with np.errstate(all="ignore"):
        return evaluate(*split(x, inputs))


def _tensors(evaluate: Evaluate, inputs: Sequence[Input], x: Array) -> dict[str, Array]:
    with watching() as seen:
        _on_numbers(evaluate, inputs, x)
    return seen
