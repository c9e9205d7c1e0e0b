"""Conditioning a field of which only windows are ever made.

The update is the usual one. The misfits come from small windows around the observations, which the sampler makes
alone, and its lattice is widened to hold those beyond the grid. The kriged misfit is summed on the window that is asked
for. Places are counted in steps from the first node, along the array axes.

A window needs the misfits at all observations, however far away they are. So each process reads the field around all
of them for each realization. It keeps the solutions of recent realizations for their other windows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import AtSites, Coupling
from ensemble.conditioning.magnification import with_magnified_error
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.readings import ObservationOperator, check_tolerance
from ensemble.conditioning.readout import DirectReadout
from ensemble.conditioning.system import dense_system
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.covariances.covariance import Covariance
from ensemble.domains.axis import Axis
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import AnyArray, Array, open_mesh
from ensemble.numerics.boxes import Box, box_of, shape_of, size_of
from ensemble.numerics.factors import factor_of, whitening_of
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.surface import Surface
from ensemble.sampling.choice import Choice, check_sampler, refusal
from ensemble.sampling.sampler import Problem, Sampler
from ensemble.sampling.tiled.design import half_lengths
from ensemble.sampling.tiled.method import Tiled, TiledSampler
from ensemble.sampling.tiled.pyramid import NoisePatch

# A place between nodes is kriged from a box with about this many nodes. They are tried in turn.
_STENCIL_NODES = ((2, 8, 32, 128), (64, 196, 576, 1600), (216, 1000, 2744))
_MOST_WEIGHTS = 2**23
_PLACES_CHECKED = 6
# In steps. Beside a shorter correlation length, it would matter that places within 1e-9 steps of a node are on it.
_SHORTEST_LENGTH = 1e-3
# How many steps are tried for an axis of one node, each that share of the one before: down to 1e-30.
_SHORTER_STEPS = 11
# A window that is read for several observations at once has at most this many nodes.
_LARGEST_WINDOW = 2**21


@dataclass(frozen=True, eq=False)
class WindowCoupling(Coupling):
    """Its operator reads the nodes of `windows`, one after the other, from a field without its nugget."""

    operator: ObservationOperator
    windows: AnyArray  # the first node and the end of each, on each axis
    places: Array  # in steps. They are whole numbers for the sites at nodes, also beyond the grid.
    steps: tuple[float, ...] | None = None  # along the array axes, if they are not the grid's
    problem: Problem | None = None

    @property
    def error(self) -> float:
        return self.operator.error

    @property
    def cost(self) -> float:
        return self.operator.cost

    @property
    def model(self) -> Problem | None:
        return self.problem

    def with_model(self, problem: Problem | None) -> Self:
        return replace(self, problem=problem)

    @property
    def _is_node(self) -> AnyArray:
        return np.asarray((self.places % 1 == 0).all(axis=1))

    @property
    def _boxes(self) -> list[Box]:
        return [tuple(range(*ends) for ends in window) for window in self.windows]

    @property
    def _steps(self) -> tuple[float, ...]:
        assert self.problem
        assert self.problem.grid.steps
        return self.steps or self.problem.grid.steps[::-1]

    def draw(self, sampler: Sampler, fields: Array, noise: PhiloxNoise) -> AtSites:
        sampler.sample(fields, noise)
        return self.read(sampler, noise, len(fields))

    def read(self, sampler: Sampler, noise: PhiloxNoise, count: int) -> AtSites:
        assert isinstance(sampler, TiledSampler)
        smooth = np.hstack([sampler.without_nugget(box, noise, count).reshape(count, -1) for box in self._boxes])
        residuals = np.empty((count, len(self.places)))
        noise.stream(0, Use.OBSERVATIONS).fill(residuals)
        at_sites = AtSites.without_nugget(self.operator(smooth, residuals))
        if sampler.nugget:
            for site in np.flatnonzero(self._is_node):
                at_sites.nugget[:, site] = sampler.nuggets(_box_at(self.places[site]), noise, count).reshape(-1)
        return at_sites

    def spread(self, sampler: Sampler, fields: Array, weights: Array) -> None:
        self.spread_in(box_of(sampler.shape), sampler, fields, weights)

    def spread_in(self, box: Box, sampler: Sampler, fields: Array, weights: Array) -> None:
        assert isinstance(sampler, TiledSampler)
        for surface in self._surfaces:
            surface.add_to(fields, box, weights)
        places = self.places - [side.start for side in box]
        is_here = self._is_node & ((places >= 0) & (places < shape_of(box))).all(axis=1)
        np.add.at(np.moveaxis(fields, 0, -1), tuple(places[is_here].astype(int).T), sampler.nugget * weights.T[is_here])

    @cached_property
    def _surfaces(self) -> list[Surface]:
        assert self.problem
        smooth = self.problem.covariance.split_nugget()[0]
        terms = smooth.terms if smooth else ()
        return [Surface(term, self._steps, half_lengths(term, self._steps), self.places) for term in terms]

    def site_matrix(self) -> Array:
        assert self.problem
        return self.problem.covariance.matrix_at(self.positions(self.places))

    def positions(self, places: Array) -> list[Array]:
        """Along x, y and z, from the first node."""
        return list((places * self._steps).T[::-1])

    def times_covariance(self, weights: Array) -> AtSites:
        return AtSites.without_nugget(multiply(weights, self.site_matrix()))

    def spread_transposed(self, sampler: Sampler, on_nodes: Array) -> Array:
        assert isinstance(sampler, TiledSampler)
        on_sites = np.zeros((len(on_nodes), len(self.places)))
        for surface in self._surfaces:
            on_sites += surface.transposed(on_nodes.reshape(-1, *sampler.shape), box_of(sampler.shape))
        nodes = flat_nodes(self.places, sampler.shape)
        on_sites[:, nodes >= 0] += sampler.nugget * on_nodes[:, nodes[nodes >= 0]]
        return on_sites

    def draw_transposed(self, sampler: Sampler, on_nodes: Array, on_sites: Array) -> tuple[Array, Array]:
        on_noise = sampler.adjoint(on_nodes)
        for patch in self._read_transposed(sampler, on_sites):
            patch.add_to(on_noise)
        return on_noise, self._on_residuals(on_sites)

    def _read_transposed(self, sampler: Sampler, on_sites: Array) -> Iterator[NoisePatch]:
        assert isinstance(sampler, TiledSampler)
        ends = np.cumsum([size_of(box) for box in self._boxes])
        on_windows = np.split(self.operator.transposed(on_sites), ends[:-1], axis=1)
        for box, weights in zip(self._boxes, on_windows, strict=True):
            yield from sampler.without_nugget_transposed(box, weights.reshape(-1, *shape_of(box)))
        if sampler.nugget:
            for site in np.flatnonzero(self._is_node):
                node = _box_at(self.places[site])
                yield from sampler.nuggets_transposed(node, on_sites[:, site].reshape(-1, *shape_of(node)))

    def _on_residuals(self, on_sites: Array) -> Array:
        on_residuals = multiply(on_sites[:, self.operator.between], self.operator.residual.T)
        return np.pad(on_residuals, ((0, 0), (0, len(self.places) - on_residuals.shape[1])))

    def drawn_covariance(self, sampler: Sampler, nodes: AnyArray, shares: Array, on_sites: Array) -> Array:
        """Among sums as they are drawn. Each has a share of one node, and a row of weights on the sites.

        It needs only the noise around those nodes and the sites, however large the grid is.
        """
        assert isinstance(sampler, TiledSampler)
        patches = [(slice(None), patch) for patch in self._read_transposed(sampler, on_sites)]
        for row, place in enumerate(np.column_stack(np.unravel_index(nodes, sampler.shape))):
            share = np.full((1,) * (1 + len(place)), shares[row])
            patches += [(slice(row, row + 1), patch) for patch in sampler.window_transposed(_box_at(place), share)]
        positions = [patch.positions() for _, patch in patches]
        # Each patch is in order already, which makes this many times as fast as `np.unique`.
        in_order = np.sort(np.concatenate(positions), kind="stable")
        distinct = in_order[np.append(True, np.diff(in_order) > 0)]
        on_noise = np.zeros((len(nodes), len(distinct)))
        for (rows, patch), of_patch in zip(patches, positions, strict=True):
            on_noise[rows, np.searchsorted(distinct, of_patch)] += patch.weights.reshape(len(patch.weights), -1)
        on_residuals = self._on_residuals(on_sites)
        return np.asarray(on_noise @ on_noise.T + on_residuals @ on_residuals.T)

    def window_shapes(self) -> list[tuple[int, ...]]:
        """Of the windows that a realization reads."""
        return [shape_of(box) for box in self._boxes]


def _box_at(node: AnyArray) -> Box:
    return tuple(range(int(index), int(index) + 1) for index in node)


def flat_nodes(places: Array, shape: tuple[int, ...]) -> AnyArray:
    """The flat index of the node at each place, or -1 for one between the nodes or beyond the grid."""
    is_node = ((places % 1 == 0) & (places >= 0) & (places < shape)).all(axis=1)
    nodes = np.full(len(places), -1)
    nodes[is_node] = np.ravel_multi_index(tuple(places[is_node].astype(int).T), shape)
    return nodes


def check_window_count(observations: int) -> None:
    if observations > MOST_DENSE_OBSERVATIONS:
        raise InputError(
            f"number {observations:,}, but the method tiled takes up to {MOST_DENSE_OBSERVATIONS:,}. Thin or average "
            "them, or use a smaller grid with another method.",
            "observations",
        )
    require_memory(48 * observations**2, "kriging", "Use fewer observations", "observations")


def windowed_set_up(problem: Problem, data: GaussianObservations) -> tuple[Choice, Conditioner]:
    """Of one variable."""
    check_window_count(len(data))
    choice, coupling = window_coupling(problem, data.places)
    assert coupling.steps
    starts = [problem.grid.axes[name].start for name in problem.grid.dims]
    positions = tuple((starts + coupling.places * coupling.steps).T[::-1].copy())
    system = dense_system(data.moved_to(positions), coupling.site_matrix(), problem.variance)
    nodes = flat_nodes(coupling.places, problem.grid.shape)
    conditioner = Conditioner(system, DirectReadout(), (coupling,), (0,), nodes)
    models = [problem.covariance]
    return choice, with_magnified_error(conditioner, choice.sampler, models, problem.grid, positions, problem.variance)


def window_coupling(problem: Problem, sites: Sequence[Array]) -> tuple[Choice, WindowCoupling]:
    method = Tiled()
    try:
        method.least_cost(problem)
        problem = _with_fitting_steps(problem)
        grid = problem.grid
        axes = [grid.axes[name] for name in grid.dims]
        places = np.column_stack([_in_steps(axis, along) for axis, along in zip(axes, sites[::-1], strict=True)])
        stencils = _Stencils(problem, places)
        before = np.maximum(-stencils.corners.min(axis=0), 0)
        after = np.maximum(stencils.ends.max(axis=0) - grid.shape, 0)
        sampler = method.prepare(problem, tuple(zip(before.tolist(), after.tolist(), strict=True)))
        check_sampler(method, problem, sampler)
    except UnsuitableError as error:
        raise refusal(method, error, problem) from None
    windows = _windows(sampler, stencils.corners, stencils.ends, np.arange(len(places)))
    operator = stencils.operator(windows)
    check_tolerance(operator, problem.limit)
    boxes = np.array([window for window, _ in windows])
    return Choice(method, sampler, {}), WindowCoupling(operator, boxes, places, tuple(stencils.steps.tolist()), problem)


def _with_fitting_steps(problem: Problem) -> Problem:
    """An axis of one node has a step of 1 in any units. Observations beside it need one that suits the covariance."""
    grid = problem.grid
    smooth = problem.covariance.split_nugget()[0]
    assert grid.steps
    if smooth is None or min(grid.shape) > 1:
        return problem
    axes: dict[str, Any] = dict(grid.axes)
    steps = _SHORTEST_LENGTH ** np.arange(_SHORTER_STEPS)
    lags = np.append(0, _SHORTEST_LENGTH * steps)
    for name, axis in grid.axes.items():
        if axis.size == 1:
            line = smooth.at([lags if other == name else np.zeros(1) for other in grid.names])
            axes[name] = replace(axis, step=float(steps[np.argmax(line[1:] >= line[0] / 2)]))
    return replace(problem, grid=Grid(**axes))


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
        self.problem = problem
        self.places = places
        self.steps = np.array(problem.grid.steps[::-1])
        self.smooth = problem.covariance.split_nugget()[0]
        self.is_between = (places % 1 != 0).any(axis=1)
        self.between = places[self.is_between]
        self.error = 0.0
        self.shape = (1,) * len(self.steps)
        self.weights = np.zeros((len(self.between), 1))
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
        lengths = np.minimum(half_lengths(smooth, self.steps.tolist()), 1e9)
        self.error = math.inf
        for tried, nodes in enumerate(_STENCIL_NODES[len(lengths) - 1]):
            if tried and (self.error <= self.problem.tolerance or nodes * len(self.between) > _MOST_WEIGHTS):
                return
            halves = np.ones(len(lengths), int)
            while np.prod(2 * halves) < nodes:
                halves[np.argmin(halves / lengths)] += 1
            shape = tuple((2 * halves).tolist())
            offsets = np.indices(shape).reshape(len(shape), -1)
            in_box = self.between - self._corners(self.between, shape)
            whitening = whitening_of(smooth.matrix_at(list(offsets * self.steps[:, None])[::-1]), self.problem.variance)
            cross = self._at(smooth, list(offsets[:, None, :] - in_box.T[:, :, None]))
            weights = cross @ whitening.T @ whitening
            error = self._largest_error(smooth, shape, in_box, weights)
            if error < self.error:
                self.shape = shape
                self.weights = weights
                self.error = error

    def _largest_error(self, smooth: Covariance, shape: tuple[int, ...], in_box: Array, weights: Array) -> float:
        """Of the covariance between a place and the nodes around its box, for places from loose to close to a node."""
        largest = 0.0
        sizes = np.array(shape)
        margins = np.minimum(2 * sizes.max(), 2 * sizes + 16)
        table = self._at(smooth, open_mesh([np.arange(1 - n - m, n + m) for n, m in zip(sizes, margins, strict=True)]))
        torus = [fft.next_fast_len(size, real=True) for size in table.shape]
        modes = fft.rfftn(table, torus)
        valid = tuple(map(slice, sizes - 1, table.shape))
        for place in np.argsort(weights.max(axis=1))[:: 1 + len(weights) // _PLACES_CHECKED]:
            axes = zip(sizes, margins, in_box[place], strict=True)
            lags = open_mesh([np.arange(-margin, size + margin) - offset for size, margin, offset in axes])
            kriged = fft.irfftn(modes * fft.rfftn(weights[place].reshape(shape), torus), torus)[valid]
            largest = max(largest, float(np.abs(kriged - self._at(smooth, lags)).max()))
        return 2 * largest / self.problem.variance

    def _residual_factor(self) -> Array:
        """What kriging leaves at a place is correlated only with what it leaves at places near its box."""
        places = self.between
        if not len(places):
            return np.zeros((0, 0))
        offsets = np.indices(self.shape).reshape(len(self.shape), -1)
        matrix = np.zeros((len(places), len(places)))
        for index, (place, corner) in enumerate(zip(places, self._corners(places, self.shape), strict=True)):
            near = np.flatnonzero((np.abs(places - place) <= self.shape).all(axis=1))
            matrix[index, near] = self._at(self.problem.covariance, list((places[near] - place).T))
            if self.smooth:
                lags = (corner - places[near]).T[:, :, None] + offsets[:, None, :]
                matrix[index, near] -= self._at(self.smooth, list(lags)) @ self.weights[index]
        return factor_of((matrix + matrix.T) / 2)

    def operator(self, windows: list[tuple[AnyArray, AnyArray]]) -> ObservationOperator:
        columns = {}
        start = 0
        for window, members in windows:
            shape = tuple(window[:, 1] - window[:, 0])
            for index in members.tolist():
                sides = map(np.arange, self.corners[index] - window[:, 0], self.ends[index] - window[:, 0])
                columns[index] = start + np.ravel_multi_index(tuple(open_mesh(list(sides))), shape).reshape(-1)
            start += math.prod(shape)
        indices = [columns[index] for index in range(len(self.places))]
        stencils = iter(self.weights)
        weights = np.concatenate([next(stencils) if is_between else np.ones(1) for is_between in self.is_between])
        rows = weights, np.concatenate(indices), np.cumsum([0, *map(len, indices)])
        return ObservationOperator(
            rows, int(start), np.flatnonzero(self.is_between), self._residual_factor(), self.error
        )


def _windows(
    sampler: TiledSampler, corners: AnyArray, ends: AnyArray, members: AnyArray
) -> list[tuple[AnyArray, AnyArray]]:
    """Windows that hold these boxes at the least cost, with the members of each. Close boxes share a window."""

    def as_box(window: AnyArray) -> Box:
        return tuple(range(*side) for side in window.tolist())

    def cost(windows: list[tuple[AnyArray, AnyArray]]) -> float:
        return sum(sampler.window_cost(shape_of(as_box(window))) for window, _ in windows)

    one = [(np.column_stack([corners[members].min(axis=0), ends[members].max(axis=0)]), members)]
    along = corners[members, np.argmax(np.ptp(corners[members], axis=0))]
    is_small = size_of(as_box(one[0][0])) <= _LARGEST_WINDOW
    if not np.ptp(along) or (is_small and cost(one) <= 2 * sampler.window_cost([1] * corners.shape[1])):
        return one
    is_low = 2 * along <= along.min() + along.max()
    apart = _windows(sampler, corners, ends, members[is_low]) + _windows(sampler, corners, ends, members[~is_low])
    return min(one, apart, key=cost) if is_small else apart
