"""Conditioning a field of which only windows are ever made.

The update is the usual one. The misfits come from small windows around the observations, which the sampler makes
alone, and its lattice is widened to hold those beyond the grid. The kriged misfit is summed on the window that is asked
for. Places are counted in steps from the first node, along the array axes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ensemble.conditioning.conditioner import Conditioner, GaussianObservations, solved
from ensemble.conditioning.readings import ObservationOperator, check_tolerance
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.covariances.covariance import Covariance
from ensemble.domains.axis import Axis
from ensemble.numerics.arrays import AnyArray, Array, open_mesh
from ensemble.numerics.boxes import Box, shape_of, size_of
from ensemble.numerics.factors import factor_of, whitening_of
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.sampling.choice import Choice, check_sampler, refusal
from ensemble.sampling.sampler import Problem
from ensemble.sampling.tiled.design import half_lengths
from ensemble.sampling.tiled.method import Tiled, TiledSampler

# A place between nodes is kriged from a box with about this many nodes. They are tried in turn.
_STENCIL_NODES = ((2, 8, 32, 128), (64, 196, 576, 1600), (216, 1000, 2744))
_MOST_WEIGHTS = 2**23
_PLACES_CHECKED = 6
# A window that is read for several observations at once has at most this many nodes.
_LARGEST_WINDOW = 2**21


@dataclass(frozen=True, eq=False)
class WindowConditioner(Conditioner):
    """Its operator reads the nodes of `windows`, one after the other, from a field without its nugget."""

    windows: AnyArray | None = None  # the first node and the end of each, on each axis
    places: Array | None = None  # in steps. They are whole numbers for the observations at nodes.

    @property
    def cost(self) -> float:
        return self.operator.cost + (self.intervals.cost if self.intervals else 0.0)

    def weights(self, sampler: TiledSampler, noise: PhiloxNoise, count: int) -> tuple[Array, Array, Array]:
        """For each realization: the observations' values and weights, and the coefficients of an unknown mean."""
        assert self.windows is not None
        assert self.places is not None
        boxes = (tuple(range(*ends) for ends in window) for window in self.windows)
        nodes = np.hstack([sampler.without_nugget(box, noise, count).reshape(count, -1) for box in boxes])
        wanted = self.wanted(noise, count)
        misfits = self.data.misfits(nodes, self.operator, noise.stream(0, Use.OBSERVATIONS), wanted)
        for index in np.flatnonzero(self.nodes >= 0) if sampler.nugget else ():
            node = tuple(range(int(at), int(at) + 1) for at in self.places[index])
            misfits[:, index] -= sampler.nuggets(node, noise, count).reshape(-1)
        return wanted, *self.solve(misfits)


def windowed_set_up(problem: Problem, data: GaussianObservations) -> tuple[Choice, WindowConditioner]:
    if (count := len(data.values)) > MOST_DENSE_OBSERVATIONS:
        raise InputError(
            f"number {count:,}, but the method tiled takes up to {MOST_DENSE_OBSERVATIONS:,}. Thin or average them, "
            "or use a smaller grid with another method.",
            "observations",
        )
    require_memory(48 * count**2, "kriging", "Use fewer observations", "observations")
    grid, method = problem.grid, Tiled()
    try:
        method.least_cost(problem)
        axes = [grid.axes[name] for name in grid.dims]
        places = np.column_stack([_in_steps(axis, at) for axis, at in zip(axes, data.places[::-1], strict=True)])
        stencils = _Stencils(problem, places)
        lows, highs = stencils.corners.min(axis=0), stencils.ends.max(axis=0)
        margins = zip(np.maximum(-lows, 0).tolist(), np.maximum(highs - grid.shape, 0).tolist(), strict=True)
        check_sampler(method, problem, sampler := method.prepare(problem, tuple(margins)))
    except UnsuitableError as error:
        raise refusal(method, error, problem) from None
    windows = _windows(sampler, stencils.corners, stencils.ends, np.arange(count))
    check_tolerance(operator := stencils.operator(windows), problem.limit)
    matrix = problem.covariance.matrix_at(list((places * stencils.steps).T[::-1]))
    # Any node of the lattice has a nugget, also beyond the grid. Only the sign of `nodes` is used.
    nodes, boxes = np.where(stencils.is_between, -1, 0), np.array([window for window, _ in windows])
    positions = tuple(axis.start + at * axis.step for axis, at in zip(axes, places.T, strict=True))[::-1]
    conditioner = WindowConditioner(
        replace(data, places=positions),
        operator,
        np.zeros((0, count)),
        None,
        None,
        nodes,
        np.arange(count),
        windows=boxes,
        places=places,
    )
    return Choice(method, sampler, {}), solved(conditioner, matrix, problem.variance)


def _in_steps(axis: Axis, positions: Array) -> Array:
    """A place that is a node but for rounding gets a whole number."""
    assert axis.step
    places = (positions - axis.start) / axis.step
    nearest = np.rint(places)
    is_node = np.abs(places - nearest) <= 1e-9 + 4e-16 * np.abs(positions / axis.step)
    if axis.given is not None:
        is_node |= axis.nodes_at(positions) >= 0
    return np.where(is_node, nearest, places)


class _Stencils:
    """For each place, the box of nodes that it is kriged from. Nearby nodes screen the rest."""

    def __init__(self, problem: Problem, places: Array) -> None:
        assert problem.grid.steps
        self.problem, self.places, self.steps = problem, places, np.array(problem.grid.steps[::-1])
        self.smooth, self.is_between = problem.covariance.split_nugget()[0], (places % 1 != 0).any(axis=1)
        self.between, self.error = places[self.is_between], 0.0
        self.shape, self.weights = (1,) * len(self.steps), np.zeros((len(self.between), 1))
        if self.smooth and len(self.between):
            self._fit(self.smooth)
        self.corners = np.where(self.is_between[:, None], self._corners(places, self.shape), places).astype(int)
        self.ends = self.corners + np.where(self.is_between[:, None], self.shape, 1)

    @staticmethod
    def _corners(places: Array, shape: Sequence[int]) -> Array:
        return np.asarray(np.floor(places) - (np.array(shape) - 1) // 2)

    def _at(self, covariance: Covariance, lags: Sequence[Array]) -> Array:
        return covariance.at([lag * step for lag, step in zip(lags, self.steps, strict=True)][::-1])

    def _fit(self, smooth: Covariance) -> None:
        """The box is longer along the axes of long correlation, and grows until its error is within the tolerance."""
        lengths, self.error = np.minimum(half_lengths(smooth, self.steps.tolist()), 1e9), math.inf
        for tried, nodes in enumerate(_STENCIL_NODES[len(lengths) - 1]):
            if tried and (self.error <= self.problem.tolerance or nodes * len(self.between) > _MOST_WEIGHTS):
                return
            halves = np.ones(len(lengths), int)
            while np.prod(2 * halves) < nodes:
                halves[np.argmin(halves / lengths)] += 1
            shape = tuple((2 * halves).tolist())
            offsets, own = np.indices(shape).reshape(len(shape), -1), self.between - self._corners(self.between, shape)
            whitening = whitening_of(smooth.matrix_at(list(offsets * self.steps[:, None])[::-1]), self.problem.variance)
            cross = self._at(smooth, list(offsets[:, None, :] - own.T[:, :, None]))
            weights = cross @ whitening.T @ whitening
            if (error := self._largest_error(smooth, shape, own, weights)) < self.error:
                self.shape, self.weights, self.error = shape, weights, error

    def _largest_error(self, smooth: Covariance, shape: tuple[int, ...], own: Array, weights: Array) -> float:
        """Of the covariance between a place and the nodes around its box, for places from loose to close to a node."""
        largest, sizes = 0.0, np.array(shape)
        margins = np.minimum(2 * sizes.max(), 2 * sizes + 16)
        table = self._at(smooth, open_mesh([np.arange(1 - n - m, n + m) for n, m in zip(sizes, margins, strict=True)]))
        torus = [fft.next_fast_len(size, real=True) for size in table.shape]
        modes, valid = fft.rfftn(table, torus), tuple(map(slice, sizes - 1, table.shape))
        for place in np.argsort(weights.max(axis=1))[:: 1 + len(weights) // _PLACES_CHECKED]:
            lags = open_mesh([np.arange(-m, n + m) - at for n, m, at in zip(sizes, margins, own[place], strict=True)])
            kriged = fft.irfftn(modes * fft.rfftn(weights[place].reshape(shape), torus), torus)[valid]
            largest = max(largest, float(np.abs(kriged - self._at(smooth, lags)).max()))
        return 2 * largest / self.problem.variance

    def _residual_factor(self) -> Array:
        """What kriging leaves at a place is correlated only with what it leaves at places near its box."""
        if not len(places := self.between):
            return np.zeros((0, 0))
        offsets, matrix = np.indices(self.shape).reshape(len(self.shape), -1), np.zeros((len(places), len(places)))
        for index, (place, corner) in enumerate(zip(places, self._corners(places, self.shape), strict=True)):
            near = np.flatnonzero((np.abs(places - place) <= self.shape).all(axis=1))
            matrix[index, near] = self._at(self.problem.covariance, list((places[near] - place).T))
            if self.smooth:
                lags = (corner - places[near]).T[:, :, None] + offsets[:, None, :]
                matrix[index, near] -= self._at(self.smooth, list(lags)) @ self.weights[index]
        return factor_of((matrix + matrix.T) / 2)

    def operator(self, windows: list[tuple[AnyArray, AnyArray]]) -> ObservationOperator:
        columns, start = {}, 0
        for window, members in windows:
            shape = tuple(window[:, 1] - window[:, 0])
            for index in members.tolist():
                sides = map(np.arange, self.corners[index] - window[:, 0], self.ends[index] - window[:, 0])
                columns[index] = start + np.ravel_multi_index(tuple(open_mesh(list(sides))), shape).reshape(-1)
            start += math.prod(shape)
        own, indices = iter(self.weights), [columns[index] for index in range(len(self.places))]
        weights = np.concatenate([next(own) if is_between else np.ones(1) for is_between in self.is_between])
        rows = weights, np.concatenate(indices), np.cumsum([0, *map(len, indices)])
        return ObservationOperator(
            rows, int(start), np.flatnonzero(self.is_between), self._residual_factor(), self.error
        )


def _windows(
    sampler: TiledSampler, corners: AnyArray, ends: AnyArray, members: AnyArray
) -> list[tuple[AnyArray, AnyArray]]:
    """Windows that hold these boxes at the least cost, with the members of each. Close boxes share a window."""

    def box_of(window: AnyArray) -> Box:
        return tuple(range(*side) for side in window.tolist())

    def cost(windows: list[tuple[AnyArray, AnyArray]]) -> float:
        return sum(sampler.window_cost(shape_of(box_of(window))) for window, _ in windows)

    one = [(np.column_stack([corners[members].min(axis=0), ends[members].max(axis=0)]), members)]
    along = corners[members, np.argmax(np.ptp(corners[members], axis=0))]
    is_small = size_of(box_of(one[0][0])) <= _LARGEST_WINDOW
    if not np.ptp(along) or (is_small and cost(one) <= 2 * sampler.window_cost([1] * corners.shape[1])):
        return one
    is_low = 2 * along <= along.min() + along.max()
    apart = _windows(sampler, corners, ends, members[is_low]) + _windows(sampler, corners, ends, members[~is_low])
    return min(one, apart, key=cost) if is_small else apart
