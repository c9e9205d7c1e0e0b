"""The `scattered` method: any places, at any count, under any stationary covariance that a torus holds.

1. An exact field is sampled on an even lattice around the places, with a few nodes for each place. It carries all long
   distances.
2. The places are visited from coarse to fine (see `neighbours`). Each is kriged from the lattice nodes around it (see
   `stencil`) and from the nearest earlier places, and gets fresh noise with the kriging variance (see `sequential`).
3. A nugget is added last. Places that coincide count as one.

The whole of B Bᵀ is too large to compute, so set-up computes 6 to 96 of its rows, and states 1.5 times the largest
error in them. If that is above 1e-4, or 2e-3 in 3-d, it starts again with more neighbours. Where places crowd by orders
of magnitude, `auto` keeps each scale apart in the order. The named method does not, so as to keep its seeds' values,
and its error there may be twenty times as large.

Two kinds of model do worse than others. The spherical one has a kink at its range, which no stencil reaches. Under a
separable exponential, what the lattice leaves out is correlated along whole rows of cells. In 3-d that error is above
1e-2, so the job is refused unless a tolerance allows it.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.costs import (
    AFFORDABLE_PER_PLACE,
    AFFORDABLE_SET_UP,
    FOURIER_COST,
    NOISE_COST,
    affordable_realization,
)
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import Noise
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import search
from ensemble.sampling.fourier.modes import FourierSampler
from ensemble.sampling.fourier.torus_solves import TorusCovariance
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import LOOSEST_TOLERANCE, SCRATCH_VALUES, Method, Problem, Sampler
from ensemble.sampling.scattered.neighbours import Neighbours, earlier_neighbours
from ensemble.sampling.scattered.sequential import SequentialKriging, sequential_kriging, with_measured_error
from ensemble.sampling.scattered.stencil import Stencil, cell_variance, design_stencil

# Each tuple of three has the values for one, two and three dimensions.
# Above these errors, another and slower set-up is worth its time.
_ACCEPTABLE_ERRORS = (1e-4, 1e-4, 2e-3)
# For each such set-up: the most earlier places that one is kriged from, and within how many cells.
_EFFORTS = ((48, (8.0, 4.5, 2.7)), (128, (16.0, 6.0, 3.5)), (320, (32.0, 9.0, 5.0)))
# A stencil's weights are read in every realization. It may have this many nodes for the sake of a smaller error.
_USUAL_STENCIL = 128
# It may have more while all the places together have fewer weights than this, which take 32 MB.
_FEW_WEIGHTS = 2**22
# It has fewer where they would have more than this, which take 512 MB.
_MANY_WEIGHTS = 2**26
# Lattice nodes for each place. With fewer, places share cells and need many neighbours; more slow each realization.
_NODES_PER_PLACE = (4, 4, 3)
# Where places crowd together, as in a graded mesh, or the stencil's error is large, the lattice may grow by this factor
# and up to this many nodes.
_MOST_GROWTH = 32
_MOST_GROWN_NODES = 2**21
# Places crowd if each shares its cell with more than this many others, on average.
_CROWDED = 4
# How many cells a stencil may reach beyond its own.
_MARGINS = (32, 10, 5)
# The lattice's own error, and a stencil's where that is affordable, are held to this share of what is aimed at.
_ERROR_SHARE = 0.2
# A set-up that may be accepted is not followed by one that would take more than this many budgets.
_MOST_BUDGETS = 20
# A lattice that leaves less than this share of the variance between its nodes is finer than the field needs.
_NEGLIGIBLE_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class ScatteredSampler(Sampler):
    """For places that all differ. A pure nugget has no lattice and no kriging."""

    lattice: FourierSampler | None
    kriging: SequentialKriging | None
    nugget: float
    draft_cost: float = 0.0

    @property
    def skipped_cost(self) -> float:
        return self.draft_cost

    @property
    def error_kind(self) -> str:
        return "measured" if self.kriging else "bound"

    @property
    def noise_size(self) -> int:
        for_nugget = self.size if self.nugget else 0
        if not self.lattice:
            return for_nugget
        return self.lattice.noise_size + self.size + for_nugget

    @property
    def cost(self) -> float:
        correlated = self.lattice.cost + self.kriging.cost if self.lattice and self.kriging else 0
        return 2 * NOISE_COST * self.size + correlated

    @property
    def scratch_bytes(self) -> int:
        return 24 * self.size + (self.lattice.scratch_bytes + 8 * self.lattice.size if self.lattice else 0)

    @property
    def choices(self) -> dict[str, Any]:
        if not (self.lattice and self.kriging):
            return {}
        nodes = len(self.kriging.offsets)
        places = round(len(self.kriging.earlier[0]) / self.size)
        return {"lattice": list(self.lattice.shape[::-1]), "stencil_nodes": nodes, "neighbours": places}

    def fill(self, out: Array, noise: Noise) -> None:
        out[:] = 0.0
        if self.nugget:
            noise.fill(out, self.noise_size - self.size)
            out *= math.sqrt(self.nugget)
        if self.lattice and self.kriging:
            for rows in slabs((len(out), self.lattice.size), SCRATCH_VALUES):
                row_noise = noise.skip(rows.start)
                count = rows.stop - rows.start
                fields = np.empty((count, *self.lattice.shape))
                self.lattice.fill(fields, row_noise)
                values = np.empty((count, self.size))
                row_noise.fill(values, self.lattice.noise_size)
                out[rows] += self.kriging(fields, values)

    def adjoint(self, values: Array) -> Array:
        parts = []
        if self.lattice and self.kriging:
            sources, on_noise = self.kriging.adjoint(values)
            parts += [self.lattice.adjoint(sources), on_noise]
        if self.nugget:
            parts.append(math.sqrt(self.nugget) * values)
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class ScatteredProduct(Saveable):
    """The product with the covariance matrix that a `ScatteredSampler` really has."""

    kriging: SequentialKriging | None
    on_lattice: TorusCovariance | None
    nugget: float

    def __call__(self, weights: Array) -> Array:
        if not (self.kriging and self.on_lattice):
            return self.nugget * weights
        return self.kriging.times_covariance(weights, self.on_lattice)[1] + self.nugget * weights


class Scattered(Method):
    """Sample a stationary covariance at any places, such as the cells of a large mesh: ``method="scattered"``.

    An exact field is sampled on an even lattice around the places. Each place is then kriged from the lattice nodes
    around it and from the nearest earlier places, and gets the kriging variance as fresh noise. Time and memory grow
    linearly with the places. The covariance error is measured on a sample of them; it is typically 1e-5 in two
    dimensions and 5e-4 in three. It has no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> x, y = np.random.default_rng(0).uniform(0, 100, (2, 300))
    >>> field = en.RandomField(en.Exponential(length=10.0), en.Points(x=x, y=y), method="scattered")
    >>> field.sampler.covariance_error < 1e-4
    True
    """

    name = "scattered"
    passed_over = "is less exact, and taken only where no other method serves"
    is_last_resort = True
    can_pad = True

    def least_cost(self, problem: Problem) -> float:
        if not (problem.covariance.is_stationary and problem.covariance.is_known_between_nodes):
            raise UnsuitableError("needs a stationary covariance")
        return 100.0 * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        places, picks = distinct_places(problem.covariance.places(problem.grid))
        return PaddedSampler.picking(scattered_sampler(problem, places)[0], problem.grid.shape, (picks,))


def distinct_places(places: Sequence[Array]) -> tuple[Array, AnyArray]:
    """One row for each place that differs from the others, and which row each of the given ones is."""
    order = np.lexsort(places)
    rows = np.column_stack(places)[order]
    is_new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    picks = np.empty(len(order), np.int64)
    picks[order] = np.cumsum(is_new) - 1
    return rows[is_new], picks


def scattered_sampler(problem: Problem, places: Array) -> tuple[ScatteredSampler, ScatteredProduct]:
    """`places` has one row for each place, with its x, y and z. No two may be the same."""
    require_memory(1200 * len(places), "the scattered places", "Use fewer places")
    covariance, nugget = problem.covariance.split_nugget()
    if covariance is None:
        sampler = ScatteredSampler(Scattered.name, (len(places),), 0.0, None, None, nugget)
        return sampler, ScatteredProduct(None, None, nugget)
    places = places - places.min(axis=0)
    spaced = _lattice_for(covariance, places)
    steps = (places / spaced.steps)[:, spaced.axes]
    ndim = len(spaced.axes)
    best = None
    budget = max(AFFORDABLE_SET_UP / 2, AFFORDABLE_PER_PLACE * len(places))
    acceptable = min(_ACCEPTABLE_ERRORS[ndim - 1], problem.limit)
    is_crowded = _crowding(steps) > _CROWDED
    keeps_scales = is_crowded and problem.chooses_freely
    # Where places crowd into the lattice's cells, the first effort is known to fall short.
    first_effort = 1 if is_crowded else 0
    for effort in range(first_effort, len(_EFFORTS)):
        with counting("finding each place's neighbours"):
            neighbours = _neighbours_for(spaced, steps, effort, keeps_scales)
        is_too_slow = neighbours.set_up_cost(_USUAL_STENCIL) > _MOST_BUDGETS * budget
        if best and is_too_slow and best[0].covariance_error <= problem.limit:
            break
        stencil_aim = acceptable / (4 * 2**effort)
        stencil = _stencil_for(spaced, neighbours.most_nodes(budget), len(places), problem, stencil_aim)
        first = stencil.offsets.min(axis=0)
        nodes = np.floor(steps.max(axis=0)) + stencil.offsets.max(axis=0) - first + 1
        lattice = replace(spaced, nodes=tuple(map(int, nodes)))
        with counting("embedding the lattice"):
            torus = _lattice_sampler(lattice, _ERROR_SHARE * min(max(stencil.error, problem.tolerance), problem.limit))
            on_lattice = TorusCovariance.of(torus, lattice)
        kriging = sequential_kriging(lattice, stencil, steps - first, neighbours, problem.is_draft)
        if not problem.is_draft:
            kriging = with_measured_error(kriging, lattice, steps - first, on_lattice, with_nodes=False)
        error = max(kriging.error, torus.covariance_error) * lattice.variance / problem.variance
        if best is None or error < best[0].covariance_error:
            skipped = 0.0
            if problem.is_draft:
                skipped = neighbours.set_up_cost(len(stencil.offsets)) + kriging.measuring_cost(lattice)
            sampler = ScatteredSampler(Scattered.name, (len(places),), error, torus, kriging, nugget, skipped)
            best = sampler, ScatteredProduct(kriging, on_lattice, nugget)
        # More neighbours cannot mend a stencil's error, such as the one at a spherical model's range.
        if problem.is_draft or error <= acceptable or (effort and kriging.error < 4 * stencil.error):
            break
    assert best
    return best


def _neighbours_for(lattice: Lattice, steps: Array, effort: int, keeps_scales: bool) -> Neighbours:
    """Those of one of the `_EFFORTS`. `steps` has a row for each place, in steps of the lattice."""
    most, radii = _EFFORTS[effort]
    ndim = len(lattice.axes)
    cell = np.linalg.norm(lattice.isotropic(np.eye(ndim)), axis=1).max()
    radius = radii[ndim - 1] * cell
    views = [lattice.isotropic(steps)]
    if not lattice.covariance.is_elliptical and ndim > 1:
        # Under a product of 1-d models, places in the same row or column of cells stay correlated far apart.
        views += [views[0] * np.where(unit, 2, min(1.0, radius / 4)) for unit in np.eye(views[0].shape[1])]
    neighbours = earlier_neighbours(views, most, radius, keeps_scales)
    if neighbours.set_up_cost(_USUAL_STENCIL) > AFFORDABLE_SET_UP / 4:
        return neighbours.tapered(cell)
    return neighbours


def _stencil_for(lattice: Lattice, affordable: int, places: int, problem: Problem, acceptable: float) -> Stencil:
    """The most exact stencil that is affordable, or a larger one if that is not acceptable."""
    margins = [_MARGINS[len(lattice.axes) - 1]] * len(lattice.axes)
    most_nodes = min(affordable, max(_USUAL_STENCIL, _FEW_WEIGHTS // places), _MANY_WEIGHTS // places)
    stencil = design_stencil(lattice, margins, most_nodes, _ERROR_SHARE * problem.tolerance)
    if stencil.error <= acceptable:
        return stencil
    larger = design_stencil(lattice, margins, max(most_nodes, 2.5 * _USUAL_STENCIL), acceptable)
    return larger if larger.error < 0.7 * stencil.error else stencil


def _lattice_for(covariance: Covariance, places: Array) -> Lattice:
    """The spacing for places that start at the origin. It lacks the axes on which they are flat."""
    spans = places.max(axis=0)
    axes = tuple(int(axis) for axis in np.flatnonzero(spans)[::-1]) or (0,)
    lengths = _correlation_lengths(covariance, float(spans.max()) or 1.0, len(spans))
    padding = _MARGINS[len(axes) - 1]

    def with_nodes(count: float) -> Lattice:
        """Cells are cubes when each axis is measured in its correlation length."""
        cells = np.geomspace(1e-9, 1e9, 4000)
        sizes = np.prod((spans / lengths)[list(axes), None] / cells + padding, axis=0)
        steps = lengths * cells[np.argmax(sizes <= max(count, (2 * padding) ** len(axes)))]
        return Lattice(covariance, tuple(map(float, steps)), axes, (2,) * len(axes))

    count = _NODES_PER_PLACE[len(axes) - 1] * len(places)

    # Under a product of rough 1-d models, what the lattice leaves out is correlated along whole rows of cells.
    has_rows = len(axes) > 1 and any(term.factors(len(spans)) for term in covariance.terms)

    def is_too_coarse(lattice: Lattice) -> bool:
        if _crowding(places / lattice.steps) > 1 or (has_rows and cell_variance(lattice) > _ACCEPTABLE_ERRORS[-1]):
            return True
        acceptable = _ACCEPTABLE_ERRORS[len(axes) - 1] / (4 if len(axes) < 3 else 8)
        return design_stencil(lattice, [padding] * len(axes), 1.4 * _USUAL_STENCIL, acceptable).error > acceptable

    most = min(count * min(_MOST_GROWTH, len(places) / 100), _MOST_GROWN_NODES)
    while 2 * count <= most and is_too_coarse(with_nodes(count)):
        count *= 2
    # A smooth field is all but fixed by a coarser lattice.
    while count > 100 and cell_variance(with_nodes(count / 2)) < _NEGLIGIBLE_VARIANCE:
        count //= 2
    return with_nodes(count)


def _correlation_lengths(covariance: Covariance, extent: float, ndim: int) -> Array:
    """Along each axis, the lag at which the variogram first reaches one small value, the same for all."""
    lags = extent * np.geomspace(1e-9, 1e3, 1200)
    variance = covariance.at([np.zeros(1)] * ndim)[0]
    variograms = np.array([variance - covariance.at(list(np.outer(unit, lags))) for unit in np.eye(ndim)])
    level = min(0.2 * variance, variograms[:, lags <= extent].max())
    is_reached = variograms >= level
    return np.asarray(lags[np.where(is_reached.any(axis=1), is_reached.argmax(axis=1), -1)])


def _crowding(steps: Array) -> float:
    """How many other places share a place's cell, on average."""
    cells = steps.astype(np.int64)
    counts = np.bincount(np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)).astype(float)
    return float(counts @ counts / len(steps) - 1)


def _lattice_sampler(lattice: Lattice, tolerance: float) -> FourierSampler:
    """With that error where it is affordable, and otherwise a larger one."""
    most_points = affordable_realization(lattice.size) / FOURIER_COST
    while tolerance < 0.1 * LOOSEST_TOLERANCE:
        with suppress(UnsuitableError):
            return Circulant().sampler(search(lattice, tolerance, most_points), lattice.nodes)
        tolerance *= 4
    return Circulant().sampler(search(lattice, tolerance), lattice.nodes)
