"""A model, the inputs to ask about, and what is asked of them."""

from dataclasses import dataclass
from functools import cached_property

from stairverify.formats.data.datasets import Dataset
from stairverify.formats.imported import ImportedModel
from stairverify.model.network import Arithmetic
from stairverify.questions.asking import Sample
from stairverify.questions.goals import Requirement
from stairverify.questions.space import InputSpace
from stairverify.runs.source import ModelSource


@dataclass(frozen=True)
class Workload:
    source: ModelSource
    model: ImportedModel
    data: Dataset
    feature_names: tuple[str, ...]  # one for each value of an input, or none
    space: InputSpace
    requirement: Requirement
    rows: list[int]  # those of the data that are selected
    facts: dict[str, str]  # how all this was understood, for people to check
    notes: list[str]

    def sample(self, row: int) -> Sample:
        label = None if self.data.labels is None else int(self.data.labels[row])
        return Sample(row, self.data.inputs[row], label)

    def name(self, row: int) -> str:
        """What tells an input from the others, beside its number. It may be empty."""
        file = self.data.files[row] if self._has_several_files else ""
        return ": ".join(filter(None, (file, self.data.identifiers[row])))

    def class_name(self, label: int | None) -> str | None:
        return self.data.classes[label] if self.data.classes and label is not None else None

    @property
    def is_pair(self) -> bool:
        return len(self.source.paths) > 1

    @property
    def arithmetic(self) -> Arithmetic:
        return self.model.covered_arithmetic

    @cached_property
    def model_fingerprint(self) -> str:
        return self.source.fingerprint(self.model)

    @cached_property
    def _has_several_files(self) -> bool:
        return len(set(self.data.files)) > 1
