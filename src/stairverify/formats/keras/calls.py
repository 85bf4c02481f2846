"""What a layer is evaluated with."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras.stored import Config, StoredModel
from stairverify.model.arrays import Array

NEAR_A_TIE = 1e-6

_TRUSTED_MODULE = re.compile(
    r"builtins|(keras|tf_keras|tensorflow\.python\.keras|larq|qkeras|tensorflow_model_optimization)(\.\w+)*"
)


@dataclass
class Call:
    """One layer's configuration and weights."""

    config: Config
    model: StoredModel
    dtype: np.dtype
    notes: list[str]
    weights: list[Array] = field(default_factory=list)
    keywords: Config = field(default_factory=dict)  # that it is called with

    def take(self, wanted: bool = True) -> Any:
        """The next of the layer's weights, or None if it is not wanted."""
        if not wanted:
            return None
        if not self.weights:
            raise InputError("some of its weights are missing")
        values = self.weights.pop(0)
        if not np.isfinite(values).all():
            raise InputError("its weights hold NaN or infinity")
        return values.astype(self.dtype)

    def number(self, value: Any) -> Any:
        """A number or array from the configuration, rounded as the runtime rounds it."""
        if isinstance(value, dict):  # how Keras serializes an array
            value = value["config"]["value"]
        values = np.asarray(value, dtype=self.dtype)
        if not np.isfinite(values).all():
            raise InputError(f"it has {value!r} where a finite number belongs")
        return values if values.ndim else float(values)

    def note_ties(self, near: Array, package: str) -> None:
        note = (
            "some weights lie so near a threshold of their quantizer that TensorFlow may round "
            f"them the other way: install {package} to have it quantize them"
        )
        if near.any() and note not in self.notes:
            self.notes.append(note)


def class_name(serialized: Config) -> str:
    """The class of a serialized object, qualified unless it is Keras's, Larq's or QKeras's."""
    module, name = serialized.get("module"), str(serialized["class_name"]).removeprefix("qkeras>")
    if module and not _TRUSTED_MODULE.fullmatch(module):
        return f"{module}.{name}"
    registered = str(serialized.get("registered_name")).removeprefix("qkeras>")
    return registered if ">" in registered else name
