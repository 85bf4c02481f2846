"""What must hold of two models: they choose the same class, or their outputs stay close."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from itertools import permutations
from typing import Any

import numpy as np

from stairverify.deadline import Deadline, now
from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.matching import output_units
from stairverify.formats.pairs import ModelPair
from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.model.deployment import bounds_hold
from stairverify.model.region import Region
from stairverify.model.rounding import rounded_up
from stairverify.model.violation import Ties, Violation, misclassifications
from stairverify.proof.ledger import TINY, Ledger
from stairverify.proof.root import BoundsOverflowError
from stairverify.questions.asking import witness_test
from stairverify.questions.goals import Goal, KeepsClass, Requirement
from stairverify.search.deeppoly import TIGHTEST, deeppoly
from stairverify.verifiers import check, fitted
from stairverify.verifiers.methods import Method
from stairverify.verifiers.results import Verdict

_FOR_THE_DIFFERENCE, _FIRST_LOOK = 0.1, 0.1  # shares of the time
_HALVINGS = 60
NO_TIME = "the time ran out before both models were proved together"


@dataclass(frozen=True, eq=False)
class Comparison(Verdict):
    """A verdict on two models, and how far the chosen outputs can be apart over the region."""

    difference: float = math.inf  # proved
    attained: float = 0.0  # by both runtimes, at the unchanged input or at the counterexample


@dataclass(frozen=True)
class Agreement(Requirement):
    """What is asked of a pair around every input."""

    only: tuple[int, ...] = ()  # the outputs whose difference counts; `tolerance` is about those

    @classmethod
    def of(
        cls,
        pair: ModelPair,
        tolerance: Sequence[Fraction] | None,
        only: Sequence[int] | None,
        ties: Ties,
    ) -> "Agreement":
        misclassifications(0, 1, ties)
        chosen = tuple(range(pair.size) if only is None else only)
        if not chosen or not all(0 <= output < pair.size for output in chosen):
            raise InputError(
                f"only must name some of the outputs 0 to {pair.size - 1}, not {list(chosen)}"
            )
        if tolerance is None:
            if only is not None:
                raise InputError("only picks the outputs that a tolerance is about: give one")
            return cls(pair.classes, None, ties, chosen)
        if not pair.has_values:
            raise InputError(
                "a model ends in several sigmoids, of which only the order is verified: "
                "name the tensor before them with --model-output or --second-output"
            )
        if len(tolerance) not in (1, len(chosen)):
            raise InputError(
                f"the tolerance has {len(tolerance)} values, for {len(chosen)} outputs"
            )
        return cls(None, tuple(tolerance) * (len(chosen) // len(tolerance)), ties, chosen)

    def goal(self, outputs: Array, label: int | None) -> Goal:
        if self.tolerance is not None:
            return StayClose(self)
        return SameClass(self, int(np.split(outputs, 2)[0].argmax()))


@dataclass(frozen=True)
class _Goal:
    agreement: Agreement

    def decide(self, model: ImportedModel, box: Region, method: Method, **options: Any) -> Verdict:
        assert isinstance(model, ModelPair)
        start, deadline = now(), Deadline.after(options.pop("time_limit"))
        box, only = fitted(model.network, box)[1], self.agreement.only
        del options["confirm"]  # each kind has a judge of its own
        verdict, difference = self._verdict(model, box, method, deadline, options)
        if difference == math.inf:
            difference = _difference(model, box, only, deadline)
        difference = min(difference, 1.0) if model.are_probabilities else difference
        found = [x for x in (box.nominal, verdict.counterexample) if x is not None]
        gaps = (np.subtract(*np.split(model.replay(x), 2))[list(only)] for x in found)
        attained = max(float(np.abs(gap).max()) for gap in gaps) if model.has_values else 0.0
        verdict.statistics.seconds, deployment = now() - start, model.network.deployment
        parts = {field.name: getattr(verdict, field.name) for field in fields(Verdict)}
        parts |= {"arithmetic": model.covered_arithmetic, "runtime": deployment and deployment.name}
        return Comparison(**parts, difference=difference, attained=attained)

    def _verdict(
        self, pair: ModelPair, region: Region, method: Method, deadline: Deadline, options: Record
    ) -> tuple[Verdict, float]:
        """With the bound on the difference that it gives, if any."""
        raise NotImplementedError


@dataclass(frozen=True)
class StayClose(_Goal):
    def culprit(self, outputs: Array) -> int | None:
        if not np.isfinite(outputs).all():
            return None
        first, second = np.split(outputs, 2)
        limits = zip(self.agreement.only, self.agreement.tolerance or (), strict=True)
        excess, output = max(
            (abs(Fraction(first[k]) - Fraction(second[k])) - t, k) for k, t in limits
        )
        return output if excess > 0 else None

    def fields(self, culprit: int | None) -> Record:
        return {"label": None, "predicted": None, "rival": None, "output": culprit}

    def _verdict(
        self, pair: ModelPair, region: Region, method: Method, deadline: Deadline, options: Record
    ) -> tuple[Verdict, float]:
        (gain, error), limits = map(Fraction, pair.passage), list(self.agreement.tolerance or ())
        outputs = _bearing_on(pair, self.agreement.only)
        limits = limits if outputs == self.agreement.only else [min(limits)] * len(outputs)
        violations = _beyond(pair, outputs, [(limit - error) / gain for limit in limits])
        verdict = check(
            pair.network,
            region,
            violations,
            time_limit=deadline.remaining,
            **witness_test(pair, lambda x: self.culprit(pair.replay(x)) is not None),
            twins=pair.twins,
            **options,
        )
        if verdict.upper == math.inf:
            return verdict, math.inf
        # A margin counts from the least value beyond its limit, which may be a step away.
        offsets = Ledger(pair.network, region.hull, violations).offsets
        step = max(
            Fraction(v.offsets[0]) - Fraction(at) for v, at in zip(violations, offsets, strict=True)
        )
        excess = Fraction(verdict.upper) + step + Fraction(TINY)
        return verdict, rounded_up(
            max(limits) + gain * (min(excess, Fraction(0)) if verdict.upper < 0 else excess)
        )


@dataclass(frozen=True)
class SameClass(_Goal):
    label: int  # the first model's, for the unchanged input

    def culprit(self, outputs: Array) -> int | None:
        """A class that is on top in one model alone: the second's, if there is one."""
        first, second = (self._on_top(scores) for scores in np.split(outputs, 2))
        alone = [*np.setdiff1d(second, first), *np.setdiff1d(first, second)]
        return int(alone[0]) if alone and np.isfinite(outputs).all() else None

    def fields(self, culprit: int | None) -> Record:
        return {"label": self.label, "predicted": self.label, "rival": culprit}

    def _on_top(self, scores: Array) -> Array:
        return np.flatnonzero(scores == scores.max())[
            : 1 if self.agreement.ties == "first" else None
        ]

    def _verdict(
        self, pair: ModelPair, region: Region, method: Method, deadline: Deadline, options: Record
    ) -> tuple[Verdict, float]:
        return self._classes(
            pair, region, method, deadline.share(1 - _FOR_THE_DIFFERENCE), options
        ), math.inf

    def _classes(
        self, pair: ModelPair, region: Region, method: Method, deadline: Deadline, options: Record
    ) -> Verdict:
        """Mostly both keep the label, or they leave it at different places."""

        def differ(x: Array) -> bool:
            return self.culprit(pair.scores(x)) is not None

        def together(violations: Sequence[Violation]) -> Verdict:
            given = options | witness_test(pair, differ)
            return check(pair.network, region, violations, time_limit=deadline.remaining, **given)

        if pair.is_one_model:
            return together([Violation(np.zeros((1, pair.network.output_size)), [0], [True])])
        alone = self._alone(pair, region, method, deadline, options | {"certificates": None})
        if alone.status == "robust" and options["certificates"] is not None:
            proof = together([v for at in (0, 1) for v in self._rivals(pair, at, self.label)])
            return proof if proof.status == "robust" else replace(alone, uncertified=NO_TIME)
        if alone.counterexample is None:
            return alone
        x = self._parting(pair, region, alone.counterexample)
        return (
            replace(alone, counterexample=x)
            if differ(x)
            else together(self._partings(pair, region, deadline))
        )

    def _alone(
        self, pair: ModelPair, region: Region, method: Method, deadline: Deadline, options: Record
    ) -> Verdict:
        """The worse of the two verdicts on keeping the label. Neither gets all of the time."""
        keeps, verdicts = (
            KeepsClass(self.label, self.label, self.agreement.ties),
            dict[int, Verdict](),
        )
        for at, share in (1, _FIRST_LOOK), (0, 0.5), (1, 1), (0, 1):
            if at not in verdicts or (verdicts[at].reason == "timeout" and not deadline.passed):
                model, limit = (
                    replace(pair.models[at], network=pair.networks[at]),
                    share * deadline.remaining,
                )
                verdicts[at] = verdict = keeps.decide(
                    model, region, method, time_limit=limit, **options
                )
                if verdict.status == "unsafe":
                    return replace(verdict, upper=math.inf)
        worse = max(verdicts.values(), key=lambda each: (each.status != "robust", each.upper))
        return replace(worse, lower=max(each.lower for each in verdicts.values()))

    def _parting(self, pair: ModelPair, region: Region, outside: Array) -> Array:
        """Bisect towards where the label is lost. Two models seldom lose it at the same place."""
        inside, random = region.nominal, np.random.default_rng(0)
        for x in outside, inside:
            if self.culprit(pair.scores(x)) is not None:
                return x
        for _ in range(_HALVINGS):
            # On a grid, values that are one step apart must not all round the same way.
            share = random.uniform(0.4, 0.6, inside.size if region.hull.grid else 1)
            x = region.hull.clip(inside + share * (outside - inside))
            if x not in region:
                continue
            if self.culprit(scores := pair.scores(x)) is not None:
                return x
            keeps = self._on_top(np.split(scores, 2)[0]).tolist() == [self.label]
            inside, outside = (x, outside) if keeps else (inside, x)
        return outside

    def _rivals(self, pair: ModelPair, at: int, label: int) -> list[Violation]:
        """For each other class in turn, the joint outputs where it may beat `label` in a model."""
        network = pair.models[at].network
        rivals = misclassifications(label, pair.size, self.agreement.ties, network.threshold)
        places, lead = np.eye(pair.network.output_size)[pair.joint.outputs[at]], network.resolution
        return [
            Violation(
                v.coefficients @ places,
                np.nextafter(v.offsets + lead, np.inf) if lead else v.offsets,
                v.strict & (not lead),
            )
            for v in rivals
        ]

    def _partings(self, pair: ModelPair, region: Region, deadline: Deadline) -> list[Violation]:
        """A class is on top in one model, and beaten in the other.

        That takes the cube of the classes in rows, so those that lose everywhere are set apart.
        """
        others = np.delete(np.arange(pair.classes), self.label)
        leaving = [violation for at in (0, 1) for violation in self._rivals(pair, at, self.label)]
        ledger = Ledger(pair.network, region.hull, leaving)
        with suppress(BoundsOverflowError):
            deeppoly(ledger, TIGHTEST, deadline.share(0.5))
        is_out = (ledger.bounds < 0).reshape(2, -1).all(axis=0)
        found = [
            violation for violation, out in zip(leaving, np.tile(is_out, 2), strict=True) if out
        ]
        classes = sorted([self.label, *others[~is_out]])
        beats = {
            (at, rival, label): violation
            for at in (0, 1)
            for label in classes
            for rival, violation in zip(
                np.delete(np.arange(pair.classes), label),
                self._rivals(pair, at, label),
                strict=True,
            )
        }
        for at in (0, 1) if self.agreement.ties == "unsafe" else (0,):
            for top, rival in permutations(classes, 2):
                parts = [beats[at, top, other] for other in classes if other != top]
                beaten = beats[1 - at, rival, top]
                if self.agreement.ties == "unsafe" and not pair.models[1 - at].network.resolution:
                    beaten = Violation(beaten.coefficients, beaten.offsets, [True])
                rows = (
                    [getattr(part, f.name) for part in (*parts, beaten)] for f in fields(Violation)
                )
                found.append(Violation(*map(np.concatenate, rows)))
        return found


def _bearing_on(pair: ModelPair, outputs: tuple[int, ...]) -> tuple[int, ...]:
    """The networks' outputs on which these depend."""
    return tuple(range(pair.size)) if pair.are_probabilities else outputs


def _beyond(pair: ModelPair, outputs: Sequence[int], limits: Sequence[Fraction]) -> list[Violation]:
    """For each output and each sign, that the networks differ by more than its limit."""
    (a, a_zero), (b, b_zero) = map(output_units, pair.models)
    shift, found = Fraction(b) * b_zero - Fraction(a) * a_zero, []
    for output, limit in zip(outputs, limits, strict=True):
        row = np.zeros(pair.network.output_size)
        np.add.at(row, [places[output] for places in pair.joint.outputs], [a, -b])
        found += [Violation([s * row], [rounded_up(s * shift - limit)], [True]) for s in (1, -1)]
    return found


def _difference(
    pair: ModelPair, region: Region, only: tuple[int, ...], deadline: Deadline
) -> float:
    """By DeepPoly with twin cuts, over the region's hull."""
    if not (pair.has_values and bounds_hold(pair.network.deployment)):
        return math.inf
    outputs = _bearing_on(pair, only)
    rows = [
        Violation(v.coefficients, v.offsets)
        for v in _beyond(pair, outputs, [Fraction(0)] * len(outputs))
    ]
    ledger, (gain, error) = Ledger(pair.network, region.hull, rows), pair.passage
    with suppress(BoundsOverflowError):
        deeppoly(ledger, replace(TIGHTEST, twins=pair.twins), deadline)
    return float(gain * ledger.bounds.max() + error) + 0.0
