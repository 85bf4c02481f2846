"""What a user says about input files. Each field is named after its flag."""

from dataclasses import dataclass
from typing import Literal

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
    stored_labels: bool = True  # whether labels that come with the inputs are wanted

    def column_words(self) -> list[str]:
        words = [*self.columns, *self.skip_columns, self.id_column, self.label_column]
        return [word for word in words if word and word not in ("first", "last")]


DEFAULTS = ReadOptions()
