"""The interface that all ways to refine share. Level 0 is the field's own grid, and each level halves the spacing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import PhiloxNoise

# A part of the grid: the first and the last node of level 0 along each array axis.
Extent = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Subdivision(Saveable, ABC):
    """Makes one or more levels from the one before them, by one of the ways that `planning` lists."""

    stored_as = "Stage"

    name: str
    errors: tuple[float, ...]  # the covariance error of each level that it makes

    @abstractmethod
    def refine(self, coarse: Array, noise: PhiloxNoise, level: int, count: int) -> list[Array]:
        """Make the next `count` levels from `coarse`, a batch of fields of `level` with their mean taken off."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nominal nanoseconds for all its levels of one realization."""

    @abstractmethod
    def misfit(self, coarse: Array) -> tuple[Array, int]:
        """How well given fields fit the model, so that data which the model cannot have made can be refused.

        Returns each field's squared Mahalanobis distance zᵀ C⁻¹ z, and the value expected if the model is right.
        """

    def extended(self, longer: Self) -> Self:
        """Its own levels as they are, and the further ones of a subdivision that was planned in the same way."""
        return self


def coarse_nodes(ndim: int) -> tuple[slice, ...]:
    """The slices that pick the nodes of the level before from a batch of fields."""
    return (slice(None), *[slice(None, None, 2)] * ndim)


def slices(box: Extent, level: int = 0) -> tuple[slice, ...]:
    """The slices that cut a box out of a field of that level."""
    return tuple(slice(first << level, (last << level) + 1) for first, last in box)


def whole_box(grid: Domain) -> Extent:
    return tuple((0, nodes - 1) for nodes in grid.shape)
