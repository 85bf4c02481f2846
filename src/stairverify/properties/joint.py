"""Several networks, or conditions that relate inputs, as one network and its violations."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.limits import MAX_PROPERTY_VALUES, within_limit
from stairverify.formats.vnnlib.logic import Condition, Conjunction
from stairverify.formats.vnnlib.numbers import shortest
from stairverify.formats.vnnlib.outputs import covering, is_met, placed
from stairverify.formats.vnnlib.reader import Specification
from stairverify.formats.vnnlib.variables import Variable
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.deployment import Deployment
from stairverify.model.joining import Member, Twins, joined
from stairverify.model.layer import Layer
from stairverify.model.network import Network
from stairverify.model.violation import Violation
from stairverify.properties.candidates import Candidates
from stairverify.properties.casts import CastCase
from stairverify.properties.layout import Layout, lay_out
from stairverify.properties.probabilities import is_about, on_logits
from stairverify.properties.tasks import Witness, reach
from stairverify.properties.ties import Ties, find_ties
from stairverify.search.twins import find_twins

_MOST_BOUND_ROWS = 128  # of one case. More would slow its search by more than they narrow it
_NEARLY = 2.0**-48  # of a row's size


class Joint:
    """Its network's outputs hold the models' logits, and the inputs that conditions are about."""

    def __init__(
        self,
        spec: Specification,
        models: Sequence[ImportedModel],
        orders: Sequence[Array],
        regions: Sequence[CastCase],
    ) -> None:
        """`orders` has the place of each model's values among all of the property's inputs."""
        self.spec, self.models, self._orders = spec, models, orders
        ties = [find_ties(region) for region in regions]
        layout = lay_out(regions, ties)
        self.feed = layout.feed
        self.tasks = [
            JointTask(self, region, own, layout.boxes[at], _rows(region, layout, at))
            for at, (region, own) in enumerate(zip(regions, ties, strict=True))
        ]
        conjunctions = (c for t in self.tasks for c in (t.rows, *t.region.case.conjunctions))
        terms = (term for each in conjunctions for condition in each for term in condition.terms)
        self._shown = sorted({at for (role, at), _ in terms if role == "X"})
        members = [
            Member(model.network, _feeding(self.feed[order]))
            for model, order in zip(models, orders, strict=True)
        ]
        if self._shown:
            members.append(Member(Network([_layer(self.feed[self._shown])])))
        joint = joined(members)
        places = np.concatenate(joint.outputs).tolist()
        variables = [("Y", at) for at in range(spec.outputs)] + [("X", at) for at in self._shown]
        self.places: dict[Variable, int] = dict(zip(variables, places, strict=True))
        self.network = self._deployed(joint.network)
        shared = int(np.searchsorted(layout.variables, spec.networks[0].inputs.stop))
        self.twins: Mapping[int, Twins] = find_twins(joint, shared) if len(models) > 1 else {}

    def replay(self, x: Array) -> Array:
        """Each model's outputs for its part of the property's inputs, in its own runtime."""
        pairs = zip(self.models, self._orders, strict=True)
        return np.concatenate([model.replay(x[order]) for model, order in pairs])

    def _deployed(self, network: Network) -> Network:
        found = [model.network.deployment for model in self.models]
        if not (named := [each for each in found if each]):
            return network
        if len(names := {each.name for each in named}) > 1:
            raise InputError(f"its models were loaded for {' and '.join(sorted(names))}: name one")
        deployment = Deployment(named[0].name, all(each.is_covered for each in named))
        is_run = all(found) and all(each.gives_outputs for each in named)
        is_run &= all(model.network.runtime for model in self.models)
        return network.changed(deployment=deployment, runtime=self._run if is_run else None)

    @cached_property
    def _hull(self) -> Array:
        ends = np.array([task.region.ends for task in self.tasks])
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])

    def _run(self, point: Array) -> Array:
        """The network's outputs by the runtimes. Outside the inputs' bounds, any will do."""
        x, outputs = self.feed @ point, np.zeros(self.network.output_size)
        values = np.append(self.replay(x.clip(*self._hull)), x[self._shown])
        outputs[list(self.places.values())] = values
        return outputs


@dataclass(frozen=True, eq=False)
class JointTask:
    joint: Joint
    region: CastCase
    ties: Ties
    box: Box
    rows: Conjunction  # what the box lacks of the conditions on the cast inputs

    def violations(self) -> Sequence[Violation]:
        return self._violations

    def judge(self, x: Array) -> bool:
        return self._find(x) is not None

    def witness(self, x: Array) -> Witness:
        found = self._find(x)
        assert found
        inputs, outputs = ([shortest(float(value)) for value in each] for each in found)
        for short in Witness(inputs, outputs), Witness(found.inputs, outputs):
            is_inside = self._candidates.admits(short.inputs)
            if is_inside and is_met(self.region.case.conjunctions, short.outputs, short.inputs):
                return short
        return found

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self.region, self.ties)

    def _find(self, point: Array) -> Witness | None:
        for x in self._candidates.near(self.joint.feed @ point):
            y = self.joint.replay(np.array(x, dtype=np.float64))
            if np.isfinite(y).all() and self._candidates.violates(x, ys := list(map(Fraction, y))):
                return Witness(x, ys)
        return None

    @cached_property
    def _violations(self) -> list[Violation]:
        joint, width = self.joint, self.joint.network.output_size
        sizes = cache(partial(reach, joint.network, self.box))

        @cache
        def magnitudes() -> dict[Variable, float]:
            outputs = {each: sizes()[at] for each, at in joint.places.items() if each[0] == "Y"}
            return outputs | self.region.magnitudes

        def rows(conditions: Sequence[Condition]) -> list[list[Violation]]:
            moved = tuple(placed(each, joint.places) for each in conditions)
            return [[covering(moved, width, sizes)]] if moved else []

        always, found, values = rows(self.rows), [], 0
        for conjunction in self.region.case.conjunctions:
            left = [self.region.covering(each, magnitudes) for each in conjunction]
            choices = list(self._on_logits(left))
            choices += rows(left) + always
            for parts in itertools.product(*choices or [[covering((), width, sizes)]]):
                found.append(_stacked(parts))
                values += found[-1].coefficients.size
                within_limit(values, MAX_PROPERTY_VALUES, "bounds and coefficients")
        return found

    def _on_logits(self, left: list[Condition]) -> Iterator[list[Violation]]:
        """Take out the conditions on each dropped ending, and give their alternatives."""
        joint = self.joint
        for model, network in zip(joint.models, joint.spec.networks, strict=True):
            if model.ending and (taken := [each for each in left if is_about(network, each)]):
                left[:] = [each for each in left if each not in taken]
                outputs = range(network.outputs.start, network.outputs.stop)
                spread = np.zeros((len(outputs), joint.network.output_size))
                spread[range(len(outputs)), [joint.places["Y", at] for at in outputs]] = 1
                yield [
                    Violation(each.coefficients @ spread, each.offsets, each.strict)
                    for each in on_logits(model, network, taken)
                ]


def _rows(region: CastCase, layout: Layout, case: int) -> Conjunction:
    """Leaving one out is sound. A witness is held to them all."""
    box, feed = layout.boxes[case], layout.feed

    def is_implied(condition: Condition) -> bool:
        weights = np.array([float(weight) for _, weight in condition.terms])
        row = weights @ feed[[at for (_, at), _ in condition.terms]]
        terms = np.minimum(row * box.lower, row * box.upper)
        excess = terms.sum() - float(condition.bound)
        return excess > 0 if condition.strict else excess >= -_NEARLY * np.abs(terms).sum()

    relations = [r for r in region.case.relations if r not in layout.replaced[case]]
    rows = [each for each in map(region.covering, relations) if not is_implied(each)]
    centre = feed @ (box.lower / 2 + box.upper / 2)
    radius = abs(feed) @ (box.upper / 2 - box.lower / 2)
    # A bound that only the casts' errors can pass is not worth a row.
    margin = _NEARLY * (np.abs(centre) + radius) + 4 * (abs(feed) @ region.errors[layout.variables])
    margin += 4 * region.errors
    beyond = np.array([region.ends[0] - centre, centre - region.ends[1]]) + radius
    places = np.argwhere(beyond > margin).tolist()
    for side, at in places if len(places) <= _MOST_BOUND_ROWS else ():
        sign = Fraction(1 - 2 * side)
        rows.append(Condition(((("X", at), sign),), sign * Fraction(region.ends[side, at]), False))
    return tuple(rows)


def _stacked(parts: Sequence[Violation]) -> Violation:
    names = "coefficients", "offsets", "strict"
    return Violation(*(np.concatenate([getattr(each, name) for each in parts]) for name in names))


def _layer(weights: sparse.csr_array) -> Layer:
    return Layer(weights, np.zeros(weights.shape[0]))


def _feeding(weights: sparse.csr_array) -> Layer | None:
    size, width = weights.shape
    is_identity = size == width and not (weights != sparse.eye_array(size)).nnz
    return None if is_identity else _layer(weights)
