"""Ways to continue a covariance beyond the grid, so that it is periodic and stays positive semi-definite."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Nugget
from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import EPSILON, Array, open_mesh, slabs, tabulate
from ensemble.numerics.torus import look_up, power_of
from ensemble.operators.lattice import Lattice

# A term whose correlation across the grid is below this needs no cut-off.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Embedding(Saveable):
    """A torus of `sizes` steps, on which the covariance's two nearest images along each axis are summed.

    Along an axis with a finite `flat`, an image counts fully up to that lag, then fades so that the two weights sum
    to one; `order` is the smoothness of the fading. With `stretch`, each term is instead cut off radially: beyond
    the grid's diameter it continues as a polynomial of that order, which ends within `stretch` diameters.
    """

    sizes: tuple[int, ...]
    flat: tuple[float, ...]
    order: int = 1
    stretch: float = 0.0

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    @property
    def kind(self) -> str:
        if self.stretch:
            return "cut-off"
        if all(map(math.isinf, self.flat)):
            return "wrapped"
        fades = any(size > 2 * flat + 2 for size, flat in zip(self.sizes, self.flat, strict=True))
        return "blended" if fades else "mirrored"

    def power(self, lattice: Lattice, points: Sequence[int] | None = None) -> Array:
        """The power of each mode, negative ones included, with the torus sampled at `points` along each axis."""
        points = points or self.sizes
        folded = lattice.is_folded
        places = [
            np.arange(count // 2 + 1 if folded else count) * size / count
            for count, size in zip(points, self.sizes, strict=True)
        ]
        function, constant = self._cut_off(lattice) if self.stretch else (lattice.at, 0.0)
        table = tabulate(lambda mesh: self._sum_of_images(function, mesh), places)
        table += constant
        return power_of(table, points, folded)

    def _sum_of_images(self, function: Callable[[Sequence[Array]], Array], mesh: list[Array]) -> Array:
        images = []
        for place, size, flat in zip(mesh, self.sizes, self.flat, strict=True):
            pair = []
            for lag in (place.ravel(), place.ravel() - size):
                weight = self._weight(np.abs(lag), size, flat)
                if (kept := np.flatnonzero(weight)).size:
                    span = slice(kept[0], kept[-1] + 1)
                    pair.append((span, lag[span], weight[span]))
            images.append(pair)
        table = np.zeros([place.size for place in mesh])
        for image in itertools.product(*images):
            spans, lags, weights = zip(*image, strict=True)
            table[spans] += function(open_mesh(lags)) * math.prod(w for w in open_mesh(weights) if w.min() < 1)
        return table

    def _weight(self, lag: Array, size: int, flat: float) -> Array:
        if math.isinf(flat):
            return (lag < size).astype(np.float64)
        if size <= 2 * flat:
            return np.asarray((1 + np.sign(size / 2 - lag)) / 2)
        return np.asarray(
            special.betainc(self.order, self.order, np.clip((size - flat - lag) / (size - 2 * flat), 0, 1))
        )

    def _cut_off(self, lattice: Lattice) -> tuple[Callable[[Sequence[Array]], Array], float]:
        """A covariance of bounded support, and the constant that it lacks on the grid."""
        tails = {}
        for place, term in enumerate(lattice.covariance.terms):
            if isinstance(term, Radial) and (diameter := diameter_of(term, lattice)) is not None:
                inner, edge, outer = term.correlation(diameter * np.array([1 - 1e-5, 1, 1 + 1e-5]))
                slope = max((inner - outer) / (2e-5 * diameter), 1e-300)
                width = min(diameter * (self.stretch - 1), self.order * edge / slope)
                height = slope * width / self.order
                tails[place] = (term, diameter, width, height, edge - height)

        def bounded(counts: Sequence[Array]) -> Array:
            lags = lattice.lags(counts)
            values = sum(term.at(lags) for place, term in enumerate(lattice.covariance.terms) if place not in tails)
            for term, diameter, width, height, constant in tails.values():
                r = np.sqrt(sum(part * part for part in term.scaled(lags)))
                value = height * np.clip(1 - (r - diameter) / width, 0, 1) ** self.order
                value[r <= diameter] = term.correlation(r[r <= diameter]) - constant
                values = values + term.variance * value
            return np.asarray(values)

        return bounded, sum(term.variance * constant for term, *_, constant in tails.values())


def diameter_of(term: Radial, lattice: Lattice) -> float | None:
    """The grid's diameter in the term's lengths, or None if the term has died out by then."""
    corners = open_mesh([np.array([-1.0, 1.0]) * (nodes - 1) for nodes in lattice.nodes])
    diameter = math.sqrt(np.max(sum(part * part for part in term.scaled(lattice.lags(corners)))))
    return diameter if diameter and term.correlation(np.asarray(diameter)) > NEGLIGIBLE else None


def cut_off_reach(lattice: Lattice, stretch: float) -> Array | None:
    """Steps along each axis at which the cut-off covariance ends. None if it has no cut-off."""
    reaches = []
    for term in lattice.covariance.terms:
        if isinstance(term, Radial) and not term.separable:
            diameter = diameter_of(term, lattice)
            radius = term.distance_at(NEGLIGIBLE) if diameter is None else stretch * diameter
            reaches.append(lattice.in_steps(radius * term.extent(len(lattice.steps))))
        elif not isinstance(term, Nugget):
            return None
    return np.max(reaches, axis=0) if reaches else None


def errors_of(table: Array, sizes: Sequence[int], folded: bool, lattice: Lattice) -> tuple[float, float]:
    """A table's covariance error on the lattice, and the relative error of its variogram at one step."""
    counts = [np.arange(0 if folded or not axis else 1 - nodes, nodes) for axis, nodes in enumerate(lattice.nodes)]
    sampled = partial(look_up, table, sizes)
    meshes = (open_mesh([counts[0][slab], *counts[1:]]) for slab in slabs([len(count) for count in counts]))
    error = max(np.abs(sampled(mesh) - lattice.at([count * 1.0 for count in mesh])).max() for mesh in meshes)
    rounding = 4 * EPSILON * (2 + math.log2(math.prod(sizes)))
    one_step = list(np.diag(np.greater(lattice.nodes, 1)).astype(int))
    wanted = lattice.variance - lattice.at([count * 1.0 for count in one_step])
    excess = np.abs(table.flat[0] - sampled(one_step) - wanted) - 8 * rounding * lattice.variance
    roughness = (excess / np.maximum(wanted, rounding * lattice.variance)).max()
    return float(error / lattice.variance + rounding), max(0.0, float(roughness))
