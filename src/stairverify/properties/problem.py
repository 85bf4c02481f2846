"""A property and its models, read and turned into questions about one network."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.imported import ImportedModel
from stairverify.formats.reading import about
from stairverify.formats.vnnlib.reader import Specification, read_vnnlib
from stairverify.model.joining import Twins
from stairverify.model.network import Arithmetic, Network
from stairverify.properties.casts import CastCase, input_kinds
from stairverify.properties.joint import Joint
from stairverify.properties.models import Reading, Source, notes, require_fit, sources
from stairverify.properties.probabilities import for_conditions
from stairverify.properties.tasks import BoxTask, Task, cases_taken

_MOST_CENTRES = 100  # for the import check


@dataclass(frozen=True)
class Problem:
    spec: Specification
    models: Mapping[str, ImportedModel]  # each by the first network that it stands for
    network: Network
    tasks: Sequence[Task]  # for the cases that hold an input which the models take
    twins: Mapping[int, Twins] = field(default_factory=dict)

    @property
    def arithmetic(self) -> Arithmetic:
        """A model that was built from arrays has no runtime but real arithmetic."""
        is_run = any(model.covered_arithmetic == "runtime" for model in self.models.values())
        return "runtime" if is_run else "real"

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{name}: {note}" if len(self.models) > 1 else note
            for name, model in self.models.items()
            for note in notes(model)
        )


def read_problem(
    first: Any, path: PathLike, reading: Reading, others: Mapping[str, Any] | None = None
) -> Problem:
    """`first` is the model of the first network, and `others` has the rest by name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a VNN-LIB file, not {type(path).__name__}")
    if not isinstance(others, Mapping | None):
        raise InputError(f"networks must map names to models, not be a {type(others).__name__}")
    spec = read_vnnlib(path)
    with about(path):
        given = sources(spec, first, others or {})
    models = [source.read(spec, reading) for source in given]
    with about(path):
        for source, model in zip(given, models, strict=True):
            require_fit(source.networks[0], model, len(spec.networks) == 1)
    declared, taken = spec.networks[0].of_role("X"), models[0].inputs
    has_one_type = len({t.element for t in declared}) <= 1 == len({t.dtype for t in taken})
    is_direct = has_one_type and (np.diff(given[0].order(models[0])) == 1).all()
    if len(spec.networks) == 1 and is_direct and all(case.is_plain for case in spec.cases):
        return _on_boxes(spec, path, given[0], models[0])
    return _joined(spec, path, given, models)


def _on_boxes(spec: Specification, path: PathLike, source: Source, model: ImportedModel) -> Problem:
    with about(path):
        cases = cases_taken(spec, model.network)
    centres = [box.centre for _, box in cases[:: 1 + len(cases) // _MOST_CENTRES]]
    model = source.checked(model, np.array(centres))
    with about(path):
        model = model.for_conditions(each for case in spec.cases for each in case.violations)
    tasks = [BoxTask(model, case, box) for case, box in cases]
    return Problem(spec, {spec.networks[0].name: model}, model.network, tasks)


def _joined(
    spec: Specification, path: PathLike, given: Sequence[Source], models: Sequence[ImportedModel]
) -> Problem:
    def for_each_network(distinct: Sequence[ImportedModel]) -> list[ImportedModel]:
        by_name = {n.name: m for s, m in zip(given, distinct, strict=True) for n in s.networks}
        return [by_name[network.name] for network in spec.networks]

    own = {n.name: s.order(m) for s, m in zip(given, models, strict=True) for n in s.networks}
    orders = [network.inputs.start + own[network.name] for network in spec.networks]

    def regions(distinct: Sequence[ImportedModel]) -> list[CastCase]:
        kinds = input_kinds(spec, for_each_network(distinct), orders)
        with about(path):
            if not (taken := [r for case in spec.cases if (r := CastCase.of(case, kinds))]):
                raise InputError("an input has an integer type, but it allows none of its values")
        return taken

    # Checking a model settles its arithmetic, so the casts are worked out again after it.
    taken = regions(models)
    centres = np.array([r.ends.mean(axis=0) for r in taken[:: 1 + len(taken) // _MOST_CENTRES]])
    centres = np.where([bool(kind.whole) for kind in taken[0].kinds], np.rint(centres), centres)
    models = [source.checked(model, centres) for source, model in zip(given, models, strict=True)]
    taken = regions(models)
    with about(path):
        asked = [each for case in spec.cases for each in case.conjunctions]
        models = [for_conditions(m, s.networks, asked) for s, m in zip(given, models, strict=True)]
        joint = Joint(spec, for_each_network(models), orders, taken)
    named = {source.networks[0].name: model for source, model in zip(given, models, strict=True)}
    return Problem(spec, named, joint.network, joint.tasks, joint.twins)
