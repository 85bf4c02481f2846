"""From a data set's stored values to a network's inputs."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import stairverify as sv
from stairverify.model.arrays import Array

_NEARLY_WHOLE = 1e-3  # an ε of one level is typed with a few digits


@dataclass(frozen=True)
class Feed:
    """The defaults are the paper's. Whatever a network takes, ε is on the data scaled to [-1, 1].

    `stored_range` goes to `input_range`, and the network gets `(that - mean) / std`.
    """

    dataset: str = "mnist"  # its name, or the digest of a user's file
    shape: Any = (28, 28)
    classes: int = 10
    stored_range: Any = (0, 255)
    input_range: Any = (-1, 1)
    mean: Any = 0  # one number, or one for each place on the last axis
    std: Any = 1
    channels_first: bool = False
    whole: bool = False  # whether the network takes only whole numbers

    @property
    def stated(self) -> dict[str, Any]:
        """The fields that are not the paper's, as JSON gives them back."""
        own, usual = (json.loads(json.dumps(asdict(feed))) for feed in (self, Feed()))
        return {name: value for name, value in own.items() if value != usual[name]}

    def inputs(self, stored: Array) -> Array:
        """For one flat image, or for one in each row."""
        (least, most), (low, high) = self.stored_range, self.input_range
        x = (stored.astype(np.float64) - least) / ((most - least) / (high - low)) + low
        x = (x.clip(low, high).reshape(-1, *self.shape) - self.mean) / self.std
        x = (np.moveaxis(x, -1, 1) if self.channels_first else x).reshape(stored.shape)
        return np.rint(x) if self.whole else x

    @property
    def ends(self) -> tuple[Array, Array]:
        low, high = (self.inputs(np.full(np.prod(self.shape), end)) for end in self.stored_range)
        return low, high

    def box(self, x: Array, epsilon: float) -> sv.Box:
        low, high = self.ends
        radius = epsilon * (high - low) / 2
        if self.whole:
            return sv.Box.around(x, np.floor(radius + _NEARLY_WHOLE), (low, high), step=1)
        return sv.Box.around(x, radius, (low, high))

    def unit_scale(self, x: Array) -> Array:
        """A network's input on the scale of ε."""
        low, high = self.ends
        return (2 * x - (low + high)) / (high - low)

    def shaped(self, x: Array) -> Array:
        """A network's flat input in the data's shape."""
        if self.channels_first:
            return np.moveaxis(x.reshape(self.shape[-1], *self.shape[:-1]), 0, -1)
        return x.reshape(self.shape)
