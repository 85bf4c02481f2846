"""Whether an output never falls when one feature rises: one model twice, tied to itself."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.imported import ImportedModel
from stairverify.model.arrays import Array, finite_number, whole_number
from stairverify.model.box import Box
from stairverify.model.joining import Joint, Member, joined
from stairverify.model.layer import Layer
from stairverify.model.network import Network
from stairverify.model.rounding import EPSILON
from stairverify.model.violation import Violation
from stairverify.questions.asking import as_model, witness_test
from stairverify.search.twins import find_twins
from stairverify.verifiers import check, fitted
from stairverify.verifiers.results import Verdict

# Only a proof by signs reaches zero, since our own sums are rounded.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Trend:
    """An output rises with a feature, or stays."""

    feature: int
    output: int | None = None  # needed if there are several
    falling: bool = False
    tolerance: float = TOLERANCE  # how far it may go the other way

    def row(self, model: ImportedModel) -> Array:
        """The linear function of the network's outputs that must not fall."""
        whole_number(self.feature, "feature", 0, model.network.input_size - 1)
        size, ending = model.network.output_size, model.ending
        if finite_number(self.tolerance, "tolerance") < 0:
            raise InputError(f"tolerance must not be negative, but is {self.tolerance}")
        if self.output is None and size > 1:
            raise InputError(f"the model has {size} outputs: name one, from 0 (--only)")
        row = np.eye(size)[whole_number(self.output or 0, "output", 0, size - 1)]
        if ending and ending.kind != "sigmoid" and size == 2:
            row = 2 * row - 1  # of two classes, a probability rises with its logit's lead
        elif ending and (ending.kind != "sigmoid" or ending.logit_range[0] > -np.inf):
            raise InputError(
                f"the model ends in a {ending.kind} of {size} outputs, of which only the order is "
                "verified: name the tensor before it, or export the model without it"
            )
        return -row if self.falling else row


def monotone(
    net: Network,
    box: Box,
    feature: int,
    output: int | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    falling: bool = False,
    tolerance: float = TOLERANCE,
    threads: int = 1,
    progress: bool | None = None,
    certificates: PathLike | None = None,
) -> Verdict:
    """Whether raising one feature within the box never lowers an output by more than `tolerance`.

    With `falling`, whether it never raises it. A counterexample has two rows: an input, and the
    same with more of the feature. A runtime's rounding exceeds the default tolerance, so load the
    network with `arithmetic="real"`. The other options are those of `verify`.
    """
    if not isinstance(box, Box):
        raise InputError(f"expected a Box, not {type(box).__name__}")
    model, trend = as_model(fitted(net, box)[0], False), Trend(feature, output, falling, tolerance)
    options = {"solver": solver, "time_limit": time_limit, "threads": threads, "progress": progress}
    return follows(model, box, trend, **options, certificates=certificates)


def follows(model: ImportedModel, box: Box, trend: Trend, **options: Any) -> Verdict:
    """The joint input is x and then d, and the second copy gets x with d added to the feature."""
    network, row, at = model.network, trend.row(model), trend.feature
    box = fitted(network, box)[1].hull
    joint = _twice(network, at)
    (lower, upper), step = network.as_cast(box.cover), np.zeros(box.size)
    if box.grid is not None and network.input_type != np.float16:
        step = np.where(box.grid.grain > 0, box.grid.step, 0.0)  # on other grids, points blur
    high, reach = upper[at], (upper[at] - lower[at]) * (1 + EPSILON * (step[at] == 0))
    both = Box(np.append(lower, 0), np.append(upper, reach), np.append(step, step[at]))
    rows = np.zeros((2, joint.network.output_size))
    rows[0, joint.outputs[0]], rows[0, joint.outputs[1]] = row, -row
    rows[1, joint.inputs[[at, -1]]] = -1

    def two_inputs(point: Array) -> Array:
        return box.clip(
            np.array([point[:-1], point[:-1] + point[-1] * (np.arange(box.size) == at)])
        )

    def goes_against(point: Array) -> bool:
        """A dropped ending keeps the sign of a change, but not its size."""
        x = two_inputs(point)
        before, after = (model.replay(each) for each in x)
        is_far = model.ending is None or np.subtract(*network(x)) @ row > trend.tolerance
        return bool(is_far and (before - after) @ row > trend.tolerance * (model.ending is None))

    verdict = check(
        joint.network,
        both,
        [Violation(rows, [-trend.tolerance, high], [True, False])],
        twins=find_twins(joint, box.size),
        **witness_test(model, goes_against),
        **options,
    )
    found = verdict.counterexample
    return verdict if found is None else replace(verdict, counterexample=two_inputs(found))


@lru_cache(maxsize=1)
def _twice(network: Network, feature: int) -> Joint:
    size = network.input_size
    kept = sparse.eye_array(size, size + 1, format="csr")
    raised = kept + sparse.csr_array(([1.0], ([feature], [size])), kept.shape)
    members = [Member(network, Layer(weights, np.zeros(size))) for weights in (kept, raised)]
    return joined(members, with_inputs=True)
