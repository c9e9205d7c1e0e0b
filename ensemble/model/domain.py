"""What every set of nodes has in common."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray, Array

AXIS_NAMES = ("x", "y", "z")

# A coordinate as xarray takes it: dimensions, values and attributes.
Coordinate = tuple[tuple[str, ...], AnyArray, dict[str, str]]


class Domain(ABC):
    """The nodes that a field lives on."""

    names: tuple[str, ...]  # the axes that exist, in the order x, y, z
    dims: tuple[str, ...]  # the dimensions of one realization, slowest first
    shape: tuple[int, ...]
    units: str | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """Dimensions of space."""
        return len(self.names)

    @abstractmethod
    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        """One flat array for each of `names`: of all nodes in storage order, or of those with these flat indices."""

    @abstractmethod
    def coordinates(self) -> dict[str, Coordinate]:
        """Labels for the data, with CF attributes."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The domain as in a workflow file."""

    def some_nodes(self, count: int) -> AnyArray:
        """Flat indices of at most `count` nodes, spread over the domain and the same in every release."""
        if self.size <= count:
            return np.arange(self.size)
        return np.unique((np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * self.size).astype(np.int64))

    def _attributes(self, name: str) -> dict[str, str]:
        return {"long_name": name} | ({"units": self.units} if self.units else {})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self.settings() == other.settings()

    def __hash__(self) -> int:
        return hash((self.names, self.shape))
