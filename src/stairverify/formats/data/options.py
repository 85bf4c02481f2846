"""What a user says about input files, and what is noted in return."""

import math
from dataclasses import dataclass, field
from typing import Literal

from stairverify.model.inputs import Input, described

Shape = tuple[int, ...]
Decimal = Literal["point", "comma"] | None


@dataclass(frozen=True)
class ReadOptions:
    columns: tuple[str, ...] = ()
    skip_columns: tuple[str, ...] = ()
    id_column: str | None = None
    label_column: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    decimal: Decimal = None
    upright: bool = False
    classes: tuple[str, ...] = ()
    raw_type: str | None = None
    # These come from the command and its model.
    class_count: int | None = None
    input_type: str = "float32"
    inputs: tuple[Input, ...] = ()  # if it has several
    stored_labels: bool = True  # whether labels that come with the inputs are wanted


@dataclass(frozen=True)
class DataFile(ReadOptions):
    """One file while it is read."""

    path: str = ""
    shape: Shape = ()  # of the model's input, without axes of length one
    has_inputs: bool = False  # rather than labels or other numbers
    notes: list[str] = field(default_factory=list)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.has_inputs else 0

    @property
    def how_to_name(self) -> str:
        return f"; name .npz arrays or columns for {described(self.inputs)}" * bool(self.inputs)
