"""The field at observed places, drawn together with the nodes around them.

A place between nodes is its kriging from the nodes, plus a residual that is independent of them. It is exact when
the kriging uses every node. Nearby nodes screen the rest, so a stencil is widened until the covariance between the
place and all nodes is right to within the tolerance.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ensemble.base.arrays import EPSILON, AnyArray, Array, slabs
from ensemble.base.machine import require_memory
from ensemble.base.products import multiply
from ensemble.base.saving import Saveable
from ensemble.model.covariance import Covariance
from ensemble.model.domain import Domain
from ensemble.model.grid import Grid
from ensemble.samplers.conditioning.spreading import Spreading, cross_covariance
from ensemble.samplers.lattice import Lattice
from ensemble.samplers.refinement.planning import exact_torus
from ensemble.samplers.sampler import UnsuitableError
from ensemble.samplers.solvers import solver_for

# Nodes along each axis of a stencil, in 1, 2 and 3 dimensions.
_WIDTHS = ((2, 16, 128, 1024), (2, 8, 16, 32, 56), (2, 6, 10, 15))
# Weights that rows over all nodes may have in total.
_MOST_WEIGHTS = 2**25
# Up to this many pairs of a place and a node, every place is checked; beyond it, those by the edges and some others.
_ALL_CHECKED = 2**26


@dataclass(frozen=True, eq=False)
class Readout(Saveable):
    entries: tuple[Array, AnyArray, AnyArray]  # the weights, in compressed rows
    nodes: int
    between: AnyArray  # which places are not nodes
    residual: Array  # a factor of those places' residual covariance, with one row for each noise value
    error: float  # of the covariance between places and nodes, over the variance

    @cached_property
    def weights(self) -> Any:
        return sparse.csr_array(self.entries, shape=(len(self.entries[2]) - 1, self.nodes))

    def __call__(self, fields: Array, noise: Array) -> Array:
        values = np.array([self.weights @ field for field in fields.reshape(len(fields), -1)])
        values[:, self.between] += multiply(noise[:, : len(self.residual)], self.residual)
        return values

    def transposed(self, amounts: Array) -> Array:
        return np.array([self.weights.T @ row for row in amounts])


def nodes_at(grid: Domain, places: list[Array]) -> AnyArray:
    """The flat index of the node that each place is, but for rounding; -1 for the others."""
    nodes = np.array([grid.nearest(place) for place in zip(*places, strict=True)])
    slack = (8 * EPSILON * max(abs(low), abs(high)) + 1e-12 * (high - low) for low, high in grid.bounds())
    apart = [np.abs(place - at) > most for place, at, most in zip(places, grid.positions(nodes), slack, strict=True)]
    return np.where(np.any(apart, axis=0), -1, nodes)


def readout_of(
    covariance: Covariance, grid: Domain, places: list[Array], spread: Callable[[], Spreading], tolerance: float
) -> Readout:
    """`places` that are nodes must have exactly their positions."""
    nodes, variance = nodes_at(grid, places), covariance.largest_variance(grid)
    rows = {place: (nodes[place : place + 1], np.ones(1)) for place in np.flatnonzero(nodes >= 0)}
    between = waiting = np.flatnonzero(nodes < 0)
    errors = np.zeros(len(nodes))
    ways = [
        lambda chosen, w=w: _stencils(covariance, grid, chosen, w, variance)
        for w in _WIDTHS[grid.ndim - 1] * isinstance(grid, Grid)
    ]  # type: ignore[misc]
    for way in [*ways, lambda chosen: _over_all_nodes(covariance, grid, chosen, variance, tolerance)]:
        if not waiting.size:
            break
        try:
            found = way([axis[waiting] for axis in places])
        except UnsuitableError:
            break
        new = (
            _errors(covariance, grid, [axis[waiting] for axis in places], found, spread(), tolerance * variance)
            / variance
        )
        for place, row, error in zip(waiting, found, new, strict=True):
            if place not in rows or error < errors[place]:
                rows[place], errors[place] = row, error
        # Kriging magnifies these errors a few times, so where it is cheap they get well below the tolerance.
        waiting = waiting[errors[waiting] > tolerance * (0.01 if len(between) * grid.size <= _MOST_WEIGHTS else 1)]
    if (errors > tolerance).any() or len(rows) < len(nodes):
        raise UnsuitableError(
            f"between nodes cannot be tied to so large a grid within the tolerance of {tolerance:g}",
            f"give a tolerance of {2 * errors.max():.0e}, or use fewer nodes" if errors.any() else "use fewer nodes",
        )
    ordered = [rows[place] for place in range(len(nodes))]
    indices, weights = (np.concatenate(column) for column in zip(*ordered, strict=True))
    entries = (
        weights,
        indices.astype(np.int32 if grid.size < 2**31 else np.int64),
        np.cumsum([0, *(len(row[0]) for row in ordered)]),
    )
    residual = _residual_factor(covariance, grid, [axis[between] for axis in places], [ordered[i] for i in between])
    return Readout(entries, grid.size, between, residual, float(errors.max()))


# The flat indices of some nodes, and their weights.
_Row = tuple[AnyArray, Array]


def _solve(matrix: Array, right: Array, variance: float) -> Array:
    """For each row. The floor keeps smooth models' weights bounded; what it costs shows in the measured error."""
    for share in (1e-13, 1e-11, 1e-9):
        with suppress(linalg.LinAlgError):
            return np.asarray(
                linalg.cho_solve(linalg.cho_factor(matrix + share * variance * np.eye(len(matrix))), right.T).T
            )
    raise UnsuitableError("meet a singular covariance matrix")


def _stencils(covariance: Covariance, grid: Any, places: list[Array], width: int, variance: float) -> list[_Row]:
    shape, corners = [min(width, size) for size in grid.shape], []
    for name, place, count in zip(grid.dims, places[::-1], shape, strict=True):
        rising = np.argsort(nodes := grid.axes[name].positions)
        corners.append(
            np.clip(
                np.floor(np.interp(place, nodes[rising], rising)).astype(int) + 1 - count // 2, 0, len(nodes) - count
            )
        )
    offsets = np.ravel_multi_index(np.indices(shape), grid.shape).ravel()
    stencils = np.ravel_multi_index(corners, grid.shape)[:, None] + offsets
    right = covariance.between([axis[:, None] for axis in places], grid.positions(stencils))

    def matrix(stencil: AnyArray) -> Array:
        at = covariance.places(grid, stencil)
        return covariance.between([axis[:, None] for axis in at], at)

    if covariance.is_stationary and grid.steps:
        return list(zip(stencils, _solve(matrix(offsets), right, variance), strict=True))
    if len(stencils) * len(offsets) ** 2 > 2**27:
        return list(zip(stencils, np.zeros_like(right), strict=True))
    return [(nodes, _solve(matrix(nodes), row[None], variance)[0]) for nodes, row in zip(stencils, right, strict=True)]


def _over_all_nodes(
    covariance: Covariance, grid: Domain, places: list[Array], variance: float, tolerance: float
) -> list[_Row]:
    if len(places[0]) * grid.size > _MOST_WEIGHTS:
        raise UnsuitableError("need too many weights")
    right = cross_covariance(covariance, grid, places)
    if isinstance(grid, Grid) and grid.steps and covariance.is_stationary and grid.size > 4000:
        lattice = Lattice.of(covariance, grid)
        weights = solver_for(exact_torus(lattice, grid.shape, tolerance), lattice)(right)
    else:
        require_memory(32 * grid.size**2, "observations between the nodes")
        weights = _solve(covariance.matrix(grid), right, variance)
    return [(np.arange(grid.size), row) for row in weights]


def _errors(
    covariance: Covariance, grid: Domain, places: list[Array], rows: list[_Row], spread: Spreading, allowed: float
) -> Array:
    def measure(chosen: AnyArray) -> Array:
        errors = np.empty(len(chosen))
        for part in slabs((len(chosen), grid.size)):
            weights = np.zeros((part.stop - part.start, grid.size))
            for line, place in zip(weights, chosen[part], strict=True):
                line[rows[place][0]] = rows[place][1]
            wanted = cross_covariance(covariance, grid, [axis[chosen[part]] for axis in places])
            errors[part] = np.abs(spread(weights) - wanted).max(axis=1)
        return errors

    if len(rows) * grid.size <= _ALL_CHECKED:
        return measure(np.arange(len(rows)))
    # Stencils that do not touch an edge are all alike but for the place within the cell.
    ends = np.array([np.unravel_index(nodes[[0, -1]], grid.shape) for nodes, _ in rows])
    by_edge = (((ends[..., 0] == 0) | (ends[..., 1] + 1 == grid.shape)) & np.greater(grid.shape, 1)).any(axis=1)
    inner, errors = np.flatnonzero(~by_edge), np.full(len(rows), math.inf)
    errors[inner] = typical = 1.5 * measure(inner[:: 1 + len(inner) // 8]).max(initial=0.0)
    if typical <= allowed or len(rows[0][0]) > 3000:
        errors[by_edge] = measure(np.flatnonzero(by_edge))
    return errors


def _residual_factor(covariance: Covariance, grid: Domain, places: list[Array], rows: list[_Row]) -> Array:
    """A residual is as good as independent of the field well beyond its own stencil, so those pairs are left at zero."""
    if not rows:
        return np.zeros((0, 0))
    matrix, known = np.zeros((2, len(rows), len(rows)))
    whole = cross_covariance(covariance, grid, places) if len(rows) * grid.size <= _MOST_WEIGHTS else None
    for i, (nodes, weights) in enumerate(rows):
        if whole is None:
            spans = (np.append(at, axis[i]) for at, axis in zip(grid.positions(nodes), places, strict=True))
            near = np.all(
                [np.abs(axis - axis[i]) <= 2 * np.ptp(span) for axis, span in zip(places, spans, strict=True)], axis=0
            )
            kriged = cross_covariance(covariance, grid, [axis[near] for axis in places], nodes) @ weights
        else:
            near, kriged = np.ones(len(rows), bool), (whole if len(nodes) == grid.size else whole[:, nodes]) @ weights
        matrix[i, near] = (
            covariance.between([axis[near] for axis in places], [axis[i : i + 1] for axis in places]) - kriged
        )
        known[i, near] = 1
    values, vectors = linalg.eigh((matrix + matrix.T) / np.maximum(known + known.T, 1), driver="evd")
    return np.ascontiguousarray((vectors * np.sqrt(np.maximum(values, 0))).T[values > 0])
