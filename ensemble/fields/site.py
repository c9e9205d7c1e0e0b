"""What varies from node to node beside the noise: each variable's prior mean and trend, and the mask."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ensemble.conditioning.least_squares import add_terms
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.boxes import Box, box_of, cut_out, shape_of, slices_of
from ensemble.transforms.mean import Mean
from ensemble.transforms.trend import Terms

# Functions get whole arrays of coordinates, so they are given this many nodes at a time.
_NODES_AT_A_TIME = 2**20

# For each variable, the terms of its unknown mean. A known mean has none, and an unknown constant has a single 1.
TermsByVariable = tuple[tuple[Array, ...], ...]


class Site(ABC):
    """Its arrays broadcast to the shape of the nodes."""

    # Whether it holds the user's functions or large arrays, which a run cannot save.
    needs_code: ClassVar[bool] = False
    # If it does, it must be asked for nodes with steps.
    varies_in_time: ClassVar[bool] = False

    @property
    def in_space(self) -> "Site":
        """Itself at the field's first time."""
        return self

    @abstractmethod
    def means(self, nodes: Nodes) -> tuple[Array, ...]:
        """The prior mean of each variable."""

    @abstractmethod
    def terms(self, nodes: Nodes) -> TermsByVariable: ...

    @abstractmethod
    def mask(self, nodes: Nodes) -> AnyArray | None:
        """True where the field exists."""

    def with_level(self, grid: Domain, arrays: "LevelArrays") -> "Site":
        """With one more level, which has this grid. A site for windows has no levels."""
        raise NotImplementedError

    def add_means(self, fields: AnyArray, nodes: Nodes) -> None:
        for variable, mean in enumerate(self.means(nodes)):
            if mean.any():
                fields[:, variable] += mean

    def add_trend(self, fields: Array, coefficients: Array, nodes: Nodes) -> None:
        """Add the estimated mean. Each realization has a row of coefficients, in the order of `terms`."""
        first = 0
        for variable, terms in enumerate(self.terms(nodes)):
            add_terms(fields[:, variable], coefficients[:, first : first + len(terms)], terms)
            first += len(terms)


@dataclass(frozen=True, eq=False)
class LevelArrays(Saveable):
    means: tuple[Array, ...]
    terms: TermsByVariable
    mask: AnyArray | None


@dataclass(frozen=True, eq=False)
class TabulatedSite(Site, Saveable):
    """For fields that are made whole. A run saves it, and so needs no input file to repair itself."""

    levels: tuple[LevelArrays, ...]

    def with_level(self, grid: Domain, arrays: LevelArrays) -> Site:
        return TabulatedSite((*self.levels, arrays))

    def means(self, nodes: Nodes) -> tuple[Array, ...]:
        return self.levels[nodes.level].means

    def terms(self, nodes: Nodes) -> TermsByVariable:
        return self.levels[nodes.level].terms

    def mask(self, nodes: Nodes) -> AnyArray | None:
        return self.levels[nodes.level].mask


@dataclass(frozen=True, eq=False)
class WindowedMean:
    """That of one variable. Each source is an array that broadcasts to the grid, or a function."""

    prior: Array | Mean
    is_known: bool
    trend: Terms | None
    covariates: dict[str, Array | Mean]

    @property
    def constant(self) -> Array | None:
        """The prior mean, if it is the same at all nodes."""
        if isinstance(self.prior, Mean) or self.prior.size > 1:
            return None
        return np.reshape(self.prior, ())


@dataclass(frozen=True, eq=False)
class WindowedSite(Site):
    """For fields that are made by windows. Nothing here is as large as the grid, unless the user's arrays are."""

    needs_code = True

    grid: Domain  # without its mask
    whole_mask: AnyArray | None  # it broadcasts to the grid
    variables: tuple[WindowedMean, ...]

    def _box(self, nodes: Nodes) -> Box:
        return nodes.box or box_of(self.grid.shape)

    def mask(self, nodes: Nodes) -> AnyArray | None:
        if self.whole_mask is None:
            return None
        box = self._box(nodes)
        return np.broadcast_to(cut_out(self.whole_mask, box), shape_of(box))

    def grid_in(self, box: Box) -> Domain:
        return self.grid.part(slices_of(box)).with_mask(self.mask(Nodes(0, box)))

    def means(self, nodes: Nodes) -> tuple[Array, ...]:
        return tuple(self._values_in(variable.prior, self._box(nodes)) for variable in self.variables)

    def terms(self, nodes: Nodes) -> TermsByVariable:
        return tuple(self._terms_in(variable, self._box(nodes)) for variable in self.variables)

    def add_trend(self, fields: Array, coefficients: Array, nodes: Nodes) -> None:
        if not coefficients.size:
            return
        box = self._box(nodes)
        for slab in _slabs_of(box):
            in_slab: Any = (..., *slices_of(slab, box))
            super().add_trend(fields[in_slab], coefficients, Nodes(0, slab))

    def _terms_in(self, variable: WindowedMean, box: Box) -> tuple[Array, ...]:
        if variable.trend is None:
            return () if variable.is_known else (np.ones(()),)
        part = self.grid_in(box)
        covariates = {name: Mean(self._values_in(source, box), part) for name, source in variable.covariates.items()}
        return variable.trend.on(part, covariates)

    def _values_in(self, source: Array | Mean, box: Box) -> Array:
        if not isinstance(source, Mean):
            return cut_out(source, box)
        values = np.empty(shape_of(box))
        for slab in _slabs_of(box):
            values[slices_of(slab, box)] = source.on(self.grid_in(slab))
        return values


def source_of(mean: Mean) -> Array | Mean:
    """An array comes without the grid that it was checked against. A function has only a sample of that."""
    return mean if mean.function else mean.values


def _slabs_of(box: Box) -> Iterator[Box]:
    for rows in slabs(shape_of(box), _NODES_AT_A_TIME):
        yield (box[0][rows], *box[1:])
