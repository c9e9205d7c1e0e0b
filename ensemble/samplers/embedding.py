"""Ways to continue a covariance beyond the grid, so that it is periodic and stays positive semi-definite."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ensemble.base.arrays import Array, open_mesh, tabulate
from ensemble.base.saving import Saveable
from ensemble.model.covariance import Nugget
from ensemble.model.radial import Radial
from ensemble.samplers.lattice import Lattice
from ensemble.samplers.torus import power_of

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
