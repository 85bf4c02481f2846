"""A set of inputs that a question can be about. A box is the simplest."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from stairverify.model.arrays import Array

if TYPE_CHECKING:
    from stairverify.model.box import Box


class Region(ABC):
    @property
    @abstractmethod
    def hull(self) -> "Box":
        """The least box that holds it."""

    @property
    @abstractmethod
    def nominal(self) -> Array:
        """One of its inputs: the unchanged one, if it was drawn around one."""

    @property
    @abstractmethod
    def count(self) -> float:
        """About the number of `points`; infinite if it has real values, or more than a float."""

    @abstractmethod
    def points(self, most: int) -> Iterator[Array]:
        """All inputs of a finite region, up to so many rows at a time. Neighbours differ little."""

    @abstractmethod
    def parts(self) -> Sequence["Region"]:
        """Smaller regions that make it up; none if it cannot be split."""

    @abstractmethod
    def box_towards(self, gradient: Array) -> "Box":
        """A box inside it that reaches far in this direction."""

    @abstractmethod
    def whole_numbers(self, least: Array | float, most: Array | float) -> "Region":
        """The part with whole numbers from `least` to `most`, wherever those are finite."""

    @abstractmethod
    def is_near(self, x: Array, slack: Array | float) -> bool:
        """Whether one of its inputs is within `slack` of x, in every value."""

    def __contains__(self, x: Array) -> bool:
        return self.is_near(x, 0)

    @property
    def size(self) -> int:
        return self.nominal.size
