"""The steps from noise to a finished realization, on any window of the grid."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.conditioning.in_windows import WindowConditioner
from ensemble.conditioning.least_squares import add_terms
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.mask import unbroadcast
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.boxes import Box, box_of, compact_shape, cut_out, even_length, shape_of, slices_of
from ensemble.numerics.noise import NoNoise, PhiloxNoise
from ensemble.operators.surface import Surface
from ensemble.sampling.tiled.design import half_lengths
from ensemble.sampling.tiled.method import TiledSampler
from ensemble.transforms.mean import Mean
from ensemble.transforms.trend import Terms

# The nodes of a default tile, in one, two and three dimensions. Tiles in space lose more to their halo.
_TILE_NODES = (2**22, 2**22, 2**23)
# The kriging weights of recent realizations are kept up to this many values, as every tile needs the same ones.
_KEPT_WEIGHTS = 2**23


def default_tile(shape: tuple[int, ...]) -> tuple[int, ...]:
    """About 32 or 64 MB of a realization, in tiles that fill the grid evenly."""
    largest = compact_shape(shape, _TILE_NODES[max(1, sum(size > 1 for size in shape)) - 1])
    return tuple(map(even_length, shape, largest))


def thinning(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Slices that take about 65,000 nodes, evenly from all over the grid."""
    return tuple(slice(None, None, -(-size // n)) for size, n in zip(shape, compact_shape(shape, 2**16), strict=True))


@dataclass(frozen=True, eq=False)
class Site:
    """What a window needs and a run cannot save: the user's code and arrays. Nothing here is as large as the grid."""

    covariance: Covariance
    grid: Domain  # without its mask
    mask: AnyArray | None  # it broadcasts to the grid
    mean: Array | Mean  # an array that broadcasts to the grid, or a function
    trend: Terms | None
    covariates: dict[str, Array | Mean]

    @classmethod
    def of(
        cls, covariance: Covariance, grid: Domain, mean: Mean, trend: Terms | None, covariates: dict[str, Mean]
    ) -> "Site":
        mask = None if grid.mask is None else unbroadcast(grid.mask)
        others = {name: _light(item) for name, item in covariates.items()}
        return cls(covariance, grid.with_mask(None), mask, _light(mean), trend, others)

    def mask_in(self, box: Box) -> AnyArray | None:
        return None if self.mask is None else np.broadcast_to(cut_out(self.mask, box), shape_of(box))

    def grid_in(self, box: Box) -> Domain:
        return self.grid.part(slices_of(box)).with_mask(self.mask_in(box))

    def mean_in(self, box: Box) -> Array:
        return self._values_in(self.mean, box)

    def terms_in(self, box: Box) -> tuple[Array, ...]:
        """Those of an unknown mean."""
        if self.trend is None:
            return (np.ones(()),)
        part = self.grid_in(box)
        return self.trend.on(
            part, {name: Mean(self._values_in(item, box), part) for name, item in self.covariates.items()}
        )

    def _values_in(self, source: Array | Mean, box: Box) -> Array:
        if not isinstance(source, Mean):
            return cut_out(source, box)
        values = np.empty(shape_of(box))
        for part in _slabs_of(box):
            values[slices_of(part, box)] = source.on(self.grid_in(part))
        return values


def _light(mean: Mean) -> Array | Mean:
    """An array comes without the grid that it was checked against. A function has only a sample of that."""
    return mean if mean.function else mean.values


def _slabs_of(box: Box) -> list[Box]:
    """Functions get whole arrays of coordinates, so they are given a part of a box at a time."""
    return [(box[0][rows], *box[1:]) for rows in slabs(shape_of(box), 2**20)]


class _KeptWeights:
    """Shared by the threads of a process, and left behind when the generator is sent to another."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.rows: OrderedDict[PhiloxNoise, Array] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return _KeptWeights, ()


@dataclass(frozen=True, eq=False)
class TiledGenerator(Generator):
    """Its mean and its mask are those of `site`. A run saves it without that, and gets it back from the workflow."""

    sampler: TiledSampler
    conditioner: WindowConditioner | None = None
    site: Site | None = None

    def without_code(self) -> "Generator":
        return replace(super().without_code(), site=None)  # type: ignore[call-arg]

    @property
    def own_site(self) -> Site:
        assert self.site
        return self.site

    def at_nodes(self, nodes: AnyArray, noise: PhiloxNoise) -> list[float]:
        """The Gaussian field at a few nodes, from their flat indices."""
        places = np.column_stack(np.unravel_index(nodes, self.sampler.shape)).tolist()
        return [self.gaussian_in(tuple(range(at, at + 1) for at in place), noise, 1).item() for place in places]

    def terms(self, level: int) -> tuple[Array, ...]:
        return self.own_site.terms_in(box_of(self.sampler.shape)) if super().terms(level) else ()

    def gaussian(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        return [self.gaussian_in(box_of(self.sampler.shape), noise, count)]

    def untransformed(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        return [self.untransformed_in(box_of(self.sampler.shape), noise, count)]

    def transformed(self, levels: list[AnyArray]) -> list[AnyArray]:
        return [self.transformed_in(box_of(self.sampler.shape), levels[0])]

    def realize_in(self, box: Box, noise: PhiloxNoise, count: int) -> Array:
        """The finished realizations from `noise.first` on, at the nodes of the box."""
        if (mask := self.own_site.mask_in(box)) is not None and not mask.any():
            return np.full((count, *shape_of(box)), np.nan)
        return self.transformed_in(box, self.untransformed_in(box, noise, count))

    def transformed_in(self, box: Box, fields: Array) -> Array:
        if (mask := self.own_site.mask_in(box)) is not None:
            return self._transformed_inside(fields, mask)
        return self.transform(fields) if self.transform else fields

    def untransformed_in(self, box: Box, noise: PhiloxNoise, count: int) -> Array:
        fields = self.gaussian_in(box, noise, count)
        if (mean := self.own_site.mean_in(box)).any():
            fields += mean
        return fields

    def gaussian_in(self, box: Box, noise: PhiloxNoise, count: int) -> Array:
        """Before the prior mean is added."""
        fields = self.sampler.window(box, noise, count)
        self.condition(box, fields, noise)
        return fields

    def kriging_mean_in(self, box: Box) -> Array:
        """The mean of the Gaussian field, with the prior mean."""
        if self.conditioner is None:
            return self.own_site.mean_in(box)
        self.condition(box, fields := np.zeros((1, *shape_of(box))), NoNoise(0))
        return np.asarray(fields[0] + self.own_site.mean_in(box))

    def condition(self, box: Box, fields: Array, noise: PhiloxNoise) -> None:
        """Add the kriged misfit to unconditional fields, in place."""
        if (conditioner := self.conditioner) is None:
            return
        assert conditioner.places is not None
        rows = np.array([self._weights(noise.skip(row)) for row in range(len(fields))])
        wanted, weights, coefficients = np.hsplit(rows, [len(conditioner.places), 2 * len(conditioner.places)])
        for surface in self._surfaces:
            surface.add_to(fields, box, weights)
        places = conditioner.places - [side.start for side in box]
        is_here = (conditioner.nodes >= 0) & ((places >= 0) & (places < shape_of(box))).all(axis=1)
        by_node = np.moveaxis(fields, 0, -1)
        np.add.at(by_node, tuple(places[is_here].astype(int).T), self.sampler.nugget * weights.T[is_here])
        # Kriging meets exact observations only to within the errors of the others.
        is_exact = is_here & (conditioner.data.errors == 0)
        by_node[*places[is_exact].astype(int).T] = (wanted - conditioner.data.trend(coefficients)).T[is_exact]
        for part in _slabs_of(box) if coefficients.size else ():
            add_terms(fields[:, *slices_of(part, box)], coefficients, self.own_site.terms_in(part))

    @cached_property
    def _surfaces(self) -> list[Surface]:
        site, smooth = self.own_site, self.own_site.covariance.split_nugget()[0]
        assert site.grid.steps
        assert self.conditioner
        assert self.conditioner.places is not None
        steps, places = site.grid.steps[::-1], self.conditioner.places
        return [Surface(term, steps, half_lengths(term, steps), places) for term in (smooth.terms if smooth else ())]

    @cached_property
    def _kept(self) -> _KeptWeights:
        return _KeptWeights()

    def _weights(self, noise: PhiloxNoise) -> Array:
        """One realization's values and weights at the observations, followed by the coefficients of an unknown mean."""
        assert self.conditioner
        kept, key = self._kept, noise
        with kept.lock:
            if key not in kept.rows:
                kept.rows[key] = row = np.hstack(self.conditioner.weights(self.sampler, noise, 1))[0]
                if len(kept.rows) * (len(row) + 64) > _KEPT_WEIGHTS:
                    kept.rows.popitem(last=False)
            return kept.rows[key]
