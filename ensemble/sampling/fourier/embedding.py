"""Ways to extend a covariance beyond the grid so that it becomes periodic, as circulant embedding needs.

The grid lies in one corner of a larger periodic grid, the torus. Only the lags that occur within the grid must have the
model's covariance. At longer lags we are free to choose, and we choose so that the covariance's Fourier transform, the
power of each mode, is not negative. There are four kinds of extension:

- wrapped: the covariance dies out within the padding, so its periodic copies (images) are simply added;
- mirrored: it is reflected at half the torus, as in the classic method (Dietrich and Newsam 1997);
- blended: it fades smoothly into its image, which avoids the mirror's kink (compare Bachmayr et al. 2020);
- cut-off: beyond the grid's diameter it is replaced by a polynomial that falls to zero (Gneiting et al. 2006).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ensemble.core.saving import Saveable
from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import EPSILON, Array, open_mesh, slabs, tabulate
from ensemble.numerics.torus import look_up, power_of
from ensemble.operators.lattice import Lattice

# A term whose correlation from corner to corner of the grid is below this has died out, and needs no cut-off.
_NEGLIGIBLE = 1e-12
# The slope at the cut is a central difference with this relative step, which balances truncation and rounding.
_SLOPE_STEP = 1e-5


@dataclass(frozen=True)
class Embedding(Saveable):
    """One periodic extension of a covariance, on a torus with `sizes` steps along each axis.

    At a lag h, it is a weighted sum of the covariance at h and at h - size, along each axis. Up to the lag `flat` the
    first has all the weight. Then it hands over to the second, more smoothly for a higher `order`. An infinite `flat`
    means that both count fully (wrapped).

    If `stretch` is not zero, it is a cut-off embedding. The polynomial then has the degree `order`, and reaches zero
    within `stretch` times the grid's diameter.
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
        """The variance of each Fourier mode, which may come out negative.

        `points` is the number of points along each axis at which the torus is sampled. By default, one for each step.
        """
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
                kept = np.flatnonzero(weight)
                if kept.size:
                    span = slice(kept[0], kept[-1] + 1)
                    pair.append((span, lag[span], weight[span]))
            images.append(pair)
        table = np.zeros([place.size for place in mesh])
        for image in itertools.product(*images):
            spans, lags, weights = zip(*image, strict=True)
            table[spans] += function(open_mesh(lags)) * math.prod(w for w in open_mesh(weights) if w.min() < 1)
        return table

    def _weight(self, lag: Array, size: int, flat: float) -> Array:
        """The weight of an image at these lags: 1 up to `flat`, then falling along a smooth S-curve to 0."""
        if math.isinf(flat):
            return (lag < size).astype(np.float64)
        if size <= 2 * flat:
            return np.asarray((1 + np.sign(size / 2 - lag)) / 2)
        return np.asarray(
            special.betainc(self.order, self.order, np.clip((size - flat - lag) / (size - 2 * flat), 0, 1))
        )

    def _cut_off(self, lattice: Lattice) -> tuple[Callable[[Sequence[Array]], Array], float]:
        """The cut-off covariance, and a constant to add to it. Within the grid, their sum equals the model.

        The polynomial meets the model with the same slope. Taking out a constant lets it reach zero sooner.
        """
        tails = {}
        for place, term in enumerate(lattice.covariance.terms):
            radial = term.as_radial
            if radial is None:
                continue
            diameter = _scaled_diameter(radial, lattice)
            if diameter is None:
                continue
            inner, edge, outer = radial.correlation(diameter * np.array([1 - _SLOPE_STEP, 1, 1 + _SLOPE_STEP]))
            slope = max((inner - outer) / (2 * _SLOPE_STEP * diameter), 1e-300)
            width = min(diameter * (self.stretch - 1), self.order * edge / slope)
            height = slope * width / self.order
            tails[place] = (radial, diameter, width, height, edge - height)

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


def _scaled_diameter(term: Radial, lattice: Lattice) -> float | None:
    """The grid's longest diagonal, in the term's correlation lengths. None if the term dies out within that."""
    corners = open_mesh([np.array([-1.0, 1.0]) * (nodes - 1) for nodes in lattice.nodes])
    diameter = math.sqrt(np.max(sum(part * part for part in term.scaled(lattice.lags(corners)))))
    return diameter if diameter and term.correlation(np.asarray(diameter)) > _NEGLIGIBLE else None


def cut_off_reach(lattice: Lattice, stretch: float) -> Array | None:
    """The lag along each axis, in steps, at which the cut-off covariance is zero. None if it cannot be cut off."""
    reaches = []
    for term in lattice.covariance.terms:
        radial = term.as_radial
        without_nugget, _ = term.split_nugget()
        if radial is not None and radial.is_elliptical:
            diameter = _scaled_diameter(radial, lattice)
            radius = radial.distance_at(_NEGLIGIBLE) if diameter is None else stretch * diameter
            reaches.append(lattice.in_steps(radius * radial.extent(len(lattice.steps))))
        elif without_nugget is not None:
            return None
    return np.max(reaches, axis=0) if reaches else None


def errors_of(table: Array, sizes: Sequence[int], folded: bool, lattice: Lattice) -> tuple[float, float]:
    """As `lag_errors`, for the covariance that a torus really gives, in `table`."""
    return lag_errors(partial(look_up, table, sizes), math.prod(sizes), folded, lattice)


def lag_errors(
    sampled: Callable[[Sequence[Array]], Array], modes: int, folded: bool, lattice: Lattice
) -> tuple[float, float]:
    """Compare a covariance by lag in steps, which is a sum over that many modes, with the model.

    Returns the largest difference at any lag of the grid, over the variance, and the relative error of the variogram at
    a lag of one step.
    """
    counts = [np.arange(0 if folded or not axis else 1 - nodes, nodes) for axis, nodes in enumerate(lattice.nodes)]
    meshes = (open_mesh([counts[0][slab], *counts[1:]]) for slab in slabs([len(count) for count in counts]))
    error = max(np.abs(sampled(mesh) - lattice.at([count * 1.0 for count in mesh])).max() for mesh in meshes)
    rounding = 4 * EPSILON * (2 + math.log2(modes))
    one_step = list(np.diag(np.greater(lattice.nodes, 1)).astype(int))
    wanted = lattice.variance - lattice.at([count * 1.0 for count in one_step])
    sampled_variogram = sampled([0 * count for count in one_step]) - sampled(one_step)
    excess = np.abs(sampled_variogram - wanted) - 8 * rounding * lattice.variance
    variogram_error = (excess / np.maximum(wanted, rounding * lattice.variance)).max()
    return float(error / lattice.variance + rounding), max(0.0, float(variogram_error))
