"""Observations between the nodes of a large even grid, drawn as scattered places.

The field is sampled without its nugget on a lattice that reaches past the grid, so that every observation has the same
stencil of nodes around it. Where one axis is too coarse for any stencil, as across thin layers, that lattice is also
finer than the grid along that axis.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.padding import Padding
from ensemble.conditioning.readings import ObservationOperator, SequentialOperator, observation_operator
from ensemble.core.costs import (
    AFFORDABLE_PER_PLACE,
    AFFORDABLE_SET_UP,
    MOST_DENSE_OBSERVATIONS,
    PADDED_NODES,
    PADDING_GROWTH,
    affordable_realization,
)
from ensemble.core.progress import counting
from ensemble.domains.axis import Axis
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.operators.lattice import Lattice
from ensemble.operators.products import covariance_product
from ensemble.sampling.sampler import Problem
from ensemble.sampling.scattered.neighbours import earlier_neighbours
from ensemble.sampling.scattered.sequential import sequential_kriging, with_measured_error
from ensemble.sampling.scattered.stencil import Stencil, design_stencil

# Earlier observations that each is kriged from. Along a borehole, more change the error by little.
_NEIGHBOURS = 32
# A stencil's error above this is worth a lattice that is twice as fine, and twice the time for each realization.
_COARSE_ERROR = 4e-4
# Offsets that a stencil may be chosen from. More make its design slow, and the padding wide.
_MOST_OFFSETS = (4000, 2**14, 2**15)


def sequential_padding(problem: Problem, places: list[Array], grid: Grid, field_nodes: tuple[AnyArray, ...]) -> Padding:
    """The wider lattice, with the operator for the observed `places`.

    `grid` is an even one that holds the problem's nodes, which have the indices `field_nodes` along each array axis.
    """
    covariance, nugget = problem.covariance.split_nugget()
    assert covariance
    nodes = grid.nodes_at(places)
    distinct, place_of = np.unique(np.column_stack(places)[nodes < 0], axis=0, return_inverse=True)
    lattice, steps = _in_steps(problem, distinct, grid)
    neighbours = earlier_neighbours([_view(lattice, steps, len(nodes))], _NEIGHBOURS, math.inf)
    most_nodes = neighbours.most_nodes(max(AFFORDABLE_SET_UP, AFFORDABLE_PER_PLACE * len(steps)))
    with counting("choosing the nodes that observations are kriged from"):
        splits, stencil = _best_stencil(lattice, steps, most_nodes, problem)
    first, last = _bounds(lattice, splits, stencil.offsets, steps)
    wide = replace(_split(lattice, splits), nodes=tuple(map(int, last - first + 1)))
    starts = [axis.start for axis in grid.axes.values()]
    sides = zip(grid.names, starts, wide.steps, first[::-1], wide.nodes[::-1], strict=True)
    axes: dict[str, Any] = {name: Axis(size, start + float(at) * step, step) for name, start, step, at, size in sides}
    wide_grid = Grid(**axes)
    steps = steps * splits - first
    product = covariance_product(covariance, wide_grid)
    kriging = sequential_kriging(wide, stencil, steps, neighbours, problem.is_draft)
    # Along an infinite length, places share their residuals however far apart they are. Only a dense factor holds that.
    is_zonal = any(term.as_radial and term.as_radial.is_zonal for term in covariance.terms)
    is_dense = is_zonal and len(steps) and len(nodes) <= MOST_DENSE_OBSERVATIONS and not problem.is_draft
    if len(steps) and not (problem.is_draft or is_dense):
        kriging = with_measured_error(kriging, wide, steps, product, with_nodes=True)
    kriging = replace(kriging, error=kriging.error * wide.variance / problem.variance if len(steps) else 0.0)

    picks = tuple(np.arange(size) * split - at for size, split, at in zip(grid.shape, splits, first, strict=True))
    indices = zip(picks, np.unravel_index(np.maximum(nodes, 0), grid.shape), strict=True)
    sites = np.asarray(np.ravel_multi_index([along[index] for along, index in indices], wide.nodes))
    sites[nodes < 0] = wide.size + place_of.ravel()
    # The lattice need not be far more exact than the readings are.
    tolerance = min(max(0.1 * problem.tolerance, 0.3 * stencil.error), 0.1 * problem.limit)
    budget = math.inf if problem.is_binding else affordable_realization(wide.size)
    on_wide = replace(problem, covariance=covariance, grid=wide_grid, given=None, tolerance=tolerance, budget=budget)
    skipped = 0.0
    if problem.is_draft:
        skipped = neighbours.set_up_cost(len(stencil.offsets)) + kriging.measuring_cost(wide)
    operator: ObservationOperator | SequentialOperator = SequentialOperator(kriging, sites)
    if is_dense:
        on_lattice = NodeKriging(covariance, wide_grid, problem.variance, problem.tolerance)
        way = partial(on_lattice.from_stencil, stencil.offsets)
        operator = observation_operator(on_lattice, places, lambda: product, [way])
    corner = tuple(map(int, -first))
    is_whole = max(splits) == 1 and grid.size == problem.grid.size
    picks = () if is_whole else tuple(along[index] for along, index in zip(picks, field_nodes, strict=True))
    return Padding(on_wide, problem.grid.shape, corner, nugget, operator, product, None, picks, None, skipped)


def share_left_outside(problem: Problem, places: list[Array], grid: Grid) -> float:
    """The share of the places that lie beyond the widest lattice that the even `grid` may grow to."""
    lattice, steps = _in_steps(problem, np.column_stack(places), grid)
    corners = np.array([[0] * grid.ndim, [1] * grid.ndim])
    first, last = _bounds(lattice, np.ones(grid.ndim, int), corners, steps)
    return float(((steps < first) | (steps > last)).any(axis=1).mean())


def _in_steps(problem: Problem, places: Array, grid: Grid) -> tuple[Lattice, Array]:
    """The grid's lattice without the nugget, and the places in steps from its first node, in the arrays' order."""
    covariance = problem.covariance.split_nugget()[0]
    assert covariance
    assert grid.steps
    starts = [axis.start for axis in grid.axes.values()]
    lattice = Lattice(covariance, grid.steps, tuple(range(grid.ndim))[::-1], grid.shape)
    return lattice, ((places - starts) / grid.steps)[:, ::-1]


def _view(lattice: Lattice, steps: Array, observations: int) -> Array:
    """Coordinates in which near places share their residuals. Along an infinite length, all are near."""
    term, *others = lattice.covariance.terms
    radial = term.as_radial
    if others or observations <= MOST_DENSE_OBSERVATIONS or not (radial and radial.is_zonal):
        return lattice.isotropic(steps)
    return np.column_stack(np.broadcast_arrays(*radial.scaled(lattice.lags(list(steps.T)))))


def _split(lattice: Lattice, splits: AnyArray) -> Lattice:
    return replace(lattice, steps=tuple(map(float, np.divide(lattice.steps, splits[::-1]))))


def _most_nodes(lattice: Lattice) -> int:
    return max(PADDING_GROWTH * lattice.size, PADDED_NODES)


def _best_stencil(lattice: Lattice, steps: Array, most_nodes: int, problem: Problem) -> tuple[AnyArray, Stencil]:
    """Into how many parts each axis's step is split, and the stencil on that finer lattice."""
    splits = np.ones(len(lattice.nodes), int)
    best = None
    while True:
        finer = _split(lattice, splits)
        stencil = design_stencil(finer, _margins(finer), most_nodes if len(steps) else 1, 0.3 * problem.tolerance)
        first, last = _bounds(lattice, splits, stencil.offsets, steps)
        if best and stencil.error > 0.7 * best[1].error:
            return best
        best = splits.copy(), stencil
        is_affordable = 1.6 * np.prod(last - first + 1.0) <= _most_nodes(lattice)
        if stencil.error <= min(_COARSE_ERROR, 0.3 * problem.limit) or not (is_affordable and len(steps)):
            return best
        splits[np.argmin(finer.reach(0.05))] *= 2


def _margins(lattice: Lattice) -> list[int]:
    """How far a stencil may reach along each axis: farther where the correlation spans more nodes."""
    shares = np.sqrt(np.maximum(lattice.reach(0.05), 1))
    farthest = lattice.reach(1e-9) + 4
    scale = (_MOST_OFFSETS[len(shares) - 1] / np.prod(2 * shares)) ** (1 / len(shares))
    return [int(margin) for margin in np.clip(scale * shares, 4, farthest)]


def _bounds(lattice: Lattice, splits: AnyArray, offsets: AnyArray, steps: Array) -> tuple[AnyArray, AnyArray]:
    """The first and last node of a finer lattice that holds the grid and the stencils.

    Places far outside the grid are left outside the lattice too, if they are not correlated with it or if it would grow
    too large. They are kriged from the nearest stencil, and what that costs is part of the measured error.
    """
    ends = np.subtract(lattice.nodes, 1)
    beyond = lattice.reach(1e-9)
    is_near = np.asarray(((steps >= -beyond) & (steps <= ends + beyond)).all(axis=1))
    for share in (8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.1, 0.0):
        covered = np.clip(steps, -share * ends * is_near[:, None] - 1, (1 + share * is_near[:, None]) * ends + 1)
        cells = np.floor(covered * splits).astype(int)
        first = (cells + offsets.min(axis=0)).min(axis=0, initial=0)
        last = np.maximum((cells + offsets.max(axis=0)).max(axis=0, initial=0), ends * splits)
        if np.prod(last - first + 1.0) <= _most_nodes(lattice):
            break
    return first, last
