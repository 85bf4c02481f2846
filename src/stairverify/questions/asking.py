"""Asking about one input, with every counterexample replayed in the model's runtime."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.imported import ImportedModel
from stairverify.formats.pairs import ModelPair
from stairverify.formats.tracing.builder import UNBOUNDED
from stairverify.model.arrays import Array
from stairverify.model.network import Network
from stairverify.model.region import Region
from stairverify.properties.patterns import by_patterns
from stairverify.questions.goals import Goal, Requirement
from stairverify.questions.space import InputSpace
from stairverify.search.deeppoly import Bounds
from stairverify.verifiers import fitted
from stairverify.verifiers.methods import Method
from stairverify.verifiers.results import Statistics, Verdict


@dataclass(frozen=True)
class Sample:
    index: int
    stored: Array  # flat
    label: int | None  # None for the model's own prediction


@dataclass(frozen=True)
class VerifierOptions:
    method: Method
    solver: str | None
    timeout: float | None  # for each question
    threads: int = 1
    progress: bool | None = None
    bounds: Bounds = "tightest"
    certificates: PathLike | None = None  # the folder

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that `verify`, `check` and `maximize` share."""
        shared = {name: getattr(self, name) for name in ("solver", "threads", "progress", "bounds")}
        return shared | {"time_limit": self.timeout}


@dataclass(frozen=True)
class InputVerifier:
    model: ImportedModel
    space: InputSpace
    requirement: Requirement
    options: VerifierOptions

    def outputs(self, sample: Sample) -> Array:
        """The runtime's, for the unchanged input."""
        x = self.space.model_input(sample.stored)
        if self.requirement.classes is None:
            return finite_outputs(self.model, x, f"input {sample.index}")
        return self.requirement.outputs(self.model, x)

    def goal(self, sample: Sample) -> Goal:
        return self.requirement.goal(self.outputs(sample), sample.label)

    def culprit(self, goal: Goal, x: Array) -> int | None:
        return goal.culprit(self.requirement.outputs(self.model, x))

    def changed(self, **options: Any) -> "InputVerifier":
        return replace(self, options=replace(self.options, **options))

    def ask(self, sample: Sample, goal: Goal, epsilon: float) -> Verdict:
        x = self.space.model_input(sample.stored)
        # A box that is clipped has another centre, and rounding may break the goal at `x` alone.
        is_pair = isinstance(self.model, ModelPair)  # which bounds its difference in any case
        if not is_pair and self.culprit(goal, x) is not None:
            return Verdict("unsafe", x, math.inf, 0.0, Statistics())
        region = self.space.region(sample.stored, epsilon, keeps_nominal=is_pair)
        return decide(self.model, self.requirement, goal, region, self.options)


def verify_tolerance(
    net: Network,
    box: Region,
    tolerance: ArrayLike,
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    threads: int = 1,
    progress: bool | None = None,
    bounds: Bounds = "tightest",
    certificates: PathLike | None = None,
) -> Verdict:
    """Whether every output stays within `tolerance` of its value at the unchanged input.

    That is the input which the region was drawn around, or else its centre. `tolerance` is one
    number, or one for each output. The options are those of `verify`, whose `auto` decides.
    """
    model, x = model_and_input(net, box)
    requirement = Requirement.within(tolerance, model.network.output_size)
    options = VerifierOptions("auto", solver, time_limit, threads, progress, bounds, certificates)
    return decide(
        model, requirement, requirement.goal(finite_outputs(model, x), None), box, options
    )


def as_model(net: Network, regression: bool) -> ImportedModel:
    """The network with its runtime, as a reader gives them."""
    # `load` makes a method of the imported model the runtime. Only that model knows its ending.
    model = getattr(net.runtime, "__self__", None)
    if not isinstance(model, ImportedModel):
        return ImportedModel(net, "network", (net.input_size,), None, net.runtime or net, UNBOUNDED)
    if regression and model.dropped:
        raise InputError(
            f"the model ends in a {model.dropped}, of which only the order is verified: "
            "name the tensor before it with load(output=...), or export the model without it"
        )
    return replace(model, network=net)


def model_and_input(net: Network, box: Region) -> tuple[ImportedModel, Array]:
    """For a question about the outputs' values: the model, and the region's unchanged input."""
    net, taken = fitted(net, box)
    return as_model(net, regression=True), taken.nominal


def finite_outputs(model: ImportedModel, x: Array, name: str = "the unchanged input") -> Array:
    if not np.isfinite(outputs := model.replay(x)).all():
        raise InputError(f"the model's outputs for {name} are not finite")
    return outputs


def witness_test(model: ImportedModel, violates: Callable[[Array], bool]) -> dict[str, Any]:
    """For `check`. In real arithmetic the network must violate too: a runtime can only refuse."""
    return {"judge" if model.covered_arithmetic == "runtime" else "confirm": violates}


def decide(
    model: ImportedModel,
    requirement: Requirement,
    goal: Goal,
    region: Region,
    options: VerifierOptions,
) -> Verdict:
    def is_broken(x: Array) -> bool:
        return goal.culprit(requirement.outputs(model, x)) is not None

    def is_safe(x: Array) -> bool:
        return bool(np.isfinite(model.replay(x)).all()) and not is_broken(x)

    deadline, folder = Deadline.after(options.timeout), options.certificates
    verdict = goal.decide(
        model, region, options.method, **options.keywords, certificates=folder, confirm=is_broken
    )
    return by_patterns(verdict, model, region, (is_safe, is_broken), deadline, folder is not None)
