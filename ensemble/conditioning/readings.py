"""The field at observed places, drawn together with the nodes around them.

A place between nodes is its kriging from the nodes, plus a residual that is independent of them. It is exact when
the kriging uses every node. Nearby nodes screen the rest, so a stencil is widened until the covariance between the
place and all nodes is right to within the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ensemble.conditioning.node_kriging import NodeKriging, Row, Way
from ensemble.core.costs import DENSE_SHARE, FEW_NODES, FEW_PAIRS, MOST_WEIGHTS, PRODUCT_COST
from ensemble.core.errors import ToleranceError, UnsuitableError
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.factors import factor_of
from ensemble.numerics.products import multiply
from ensemble.operators.dense import cross_covariance
from ensemble.operators.fft import Convolution
from ensemble.operators.products import CovarianceProduct
from ensemble.sampling.scattered.sequential import SequentialKriging

# On a large grid, errors are measured at so many places inside it, and at so many by its edges.
_OTHERS_CHECKED = 4
_EDGES_CHECKED = 16


@dataclass(frozen=True, eq=False)
class ObservationOperator(Saveable):
    stored_as = "Readout"

    weights: Array | tuple[Array, AnyArray, AnyArray]  # one row for each place: dense, or compressed
    nodes: int
    between: AnyArray  # which places are not nodes
    residual: Array  # a factor of those places' residual covariance, with one row for each noise value
    error: float  # of the covariance between places and nodes, over the variance
    inverse: Convolution | None = None  # if the weights are covariances, this comes before them

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one way there and one back."""
        return 2 * (len(self.weights[0]) if isinstance(self.weights, tuple) else PRODUCT_COST * self.weights.size)

    @cached_property
    def _sparse(self) -> Any:
        return sparse.csr_array(self.weights, shape=(len(self.weights[2]) - 1, self.nodes))

    def __call__(self, fields: Array, noise: Array) -> Array:
        flat = fields.reshape(len(fields), -1)
        values = self.times_weights(self.inverse(flat) if self.inverse else flat)
        values[:, self.between] += multiply(noise[:, : len(self.residual)], self.residual)
        return values

    def squared_weights(self) -> Array:
        """Their sum for each place, or zero where the weights on the nodes are not at hand."""
        if isinstance(self.weights, tuple):
            weights, _, starts = self.weights
            squares = np.add.reduceat(weights**2, starts[:-1])
        else:
            squares = np.einsum("ij,ij->i", self.weights, self.weights)
        return np.zeros_like(squares) if self.inverse else squares

    def times_weights(self, rows: Array) -> Array:
        if isinstance(self.weights, tuple):
            return np.array([self._sparse @ row for row in rows])
        return multiply(self.weights, rows.T).T.copy()

    def times_covariance(self, amounts: Array, product: CovarianceProduct) -> Array:
        """Weights on the places, times the covariance matrix of the values that are drawn there."""
        return self(product(self.transposed(amounts)), multiply(amounts[:, self.between], self.residual.T))

    def transposed(self, amounts: Array) -> Array:
        if not isinstance(self.weights, tuple):
            return multiply(amounts, self.weights)
        if len(amounts) == 1:
            return np.asarray(self._sparse.T @ amounts[0])[None]
        return np.array([self._sparse.T @ row for row in amounts])

    def adjoint(self, amounts: Array) -> tuple[Array, Array]:
        """The transpose of a call: from weights on the places to weights on the nodes and on the noise."""
        sources = self.transposed(amounts)
        return self.inverse(sources) if self.inverse else sources, multiply(amounts[:, self.between], self.residual.T)


@dataclass(frozen=True, eq=False)
class SequentialOperator(Saveable):
    """Readings at nodes of a lattice, and at places between them that are drawn by sequential kriging."""

    kriging: SequentialKriging
    sites: AnyArray  # for each reading a node, or the lattice's size plus one of the kriging's places

    @property
    def nodes(self) -> int:
        return self.kriging.lattice_size

    @property
    def error(self) -> float:
        return self.kriging.error

    @property
    def cost(self) -> float:
        return 2 * self.kriging.cost

    def __call__(self, fields: Array, noise: Array) -> Array:
        return self._picked(fields.reshape(len(fields), -1), self.kriging(fields, noise))

    def transposed(self, amounts: Array) -> Array:
        at_nodes, at_places = self._sorted(amounts)
        return at_nodes + self.kriging.transposed(at_places)

    def adjoint(self, amounts: Array) -> tuple[Array, Array]:
        at_nodes, at_places = self._sorted(amounts)
        sources, on_noise = self.kriging.adjoint(at_places)
        return at_nodes + sources, on_noise

    def times_covariance(self, amounts: Array, product: CovarianceProduct) -> Array:
        """Weights on the places, times the covariance matrix of the values that are drawn there."""
        at_nodes, at_places = self._sorted(amounts)
        return self._picked(*self.kriging.times_covariance(at_places, lambda sources: product(sources + at_nodes)))

    def _sorted(self, amounts: Array) -> tuple[Array, Array]:
        """The transpose of `_picked`: the sum of the amounts at each node, and at each place."""
        count = self.nodes + len(self.kriging.order)
        sums = np.array([np.bincount(self.sites, row, count) for row in amounts], float)
        return sums[:, : self.nodes], sums[:, self.nodes :]

    def _picked(self, at_nodes: Array, at_places: Array) -> Array:
        is_node = self.sites < self.nodes
        values = np.empty((len(at_nodes), len(self.sites)))
        values[:, is_node] = at_nodes[:, self.sites[is_node]]
        values[:, ~is_node] = at_places[:, self.sites[~is_node] - self.nodes]
        return values


def observation_operator(
    kriging: NodeKriging,
    places: list[Array],
    multiply_by_covariance: Callable[[], CovarianceProduct],
    ways: list[Way] | None = None,
) -> ObservationOperator:
    """The first way that meets the tolerance for each place, else the best. Places on nodes must be so exactly."""
    grid = kriging.grid
    nodes = grid.nodes_at(places)
    rows: dict[int, Row] = {int(place): (nodes[place : place + 1], np.ones(1)) for place in np.flatnonzero(nodes >= 0)}
    between = waiting = np.flatnonzero(nodes < 0)
    errors = np.where(nodes < 0, np.inf, 0.0)
    # Kriging magnifies these errors, so where it is cheap they get well below the tolerance.
    if grid.size <= FEW_NODES:
        share = 1e-6
    elif len(between) * grid.size <= FEW_PAIRS:
        share = 0.01
    else:
        share = 0.5
    for way in ways or kriging.ways(len(between)):
        if not waiting.size or kriging.is_good_enough(way, len(waiting), errors.max()):
            break
        chosen = [axis[waiting] for axis in places]
        worst = errors.max()
        try:
            tried = way(chosen)
        except UnsuitableError:
            continue
        new_errors = _errors(kriging, chosen, tried, multiply_by_covariance())
        for place, row, error in zip(waiting, tried, new_errors, strict=True):
            if error < errors[place]:
                rows[int(place)] = row
                errors[place] = error
        waiting = waiting[errors[waiting] > share * kriging.tolerance]
        if ways and errors.max() > 0.8 * worst and len(tried[0][0]) > 1000:
            break  # wider boxes no longer help
    if len(rows) < len(nodes):
        raise ToleranceError("that are not at nodes cannot be tied to so many nodes. Use fewer nodes.", "observations")
    ordered = [rows[place] for place in range(len(nodes))]
    loose = [axis[between] for axis in places]
    residual = _residual_factor(kriging.covariance, grid, loose, [ordered[i] for i in between])
    return ObservationOperator(_gathered(ordered, grid.size), grid.size, between, residual, float(errors.max()))


def _gathered(rows: list[Row], nodes: int) -> Array | tuple[Array, AnyArray, AnyArray]:
    counts = [len(indices) for indices, _ in rows]
    if sum(counts) > DENSE_SHARE * len(rows) * nodes:
        dense = np.zeros((len(rows), nodes))
        for line, (indices, weights) in zip(dense, rows, strict=True):
            line[indices] = weights
        return dense
    index_type = np.int32 if nodes < 2**31 else np.int64
    return (
        np.concatenate([weights for _, weights in rows]),
        np.concatenate([indices for indices, _ in rows], dtype=index_type, casting="same_kind"),
        np.cumsum([0, *counts], dtype=index_type),
    )


def check_tolerance(operator: ObservationOperator | SequentialOperator, tolerance: float) -> None:
    if operator.error > tolerance:
        raise ToleranceError(
            f"between or beyond the nodes have a covariance error of {operator.error:.1e}, above the "
            f"tolerance of {tolerance:g}. Give a tolerance of {3 * operator.error:.0e}, or use fewer nodes. "
            'If many lie far outside the grid, use method = "scattered", or leave them out.',
            "observations",
        )


def _errors(
    kriging: NodeKriging, places: list[Array], rows: list[Row], multiply_by_covariance: CovarianceProduct
) -> Array:
    """For each place, the largest error of its covariance with any node, over the variance."""
    grid = kriging.grid

    def measure(chosen: AnyArray) -> Array:
        errors = np.empty(len(chosen))
        for part in slabs((len(chosen), grid.size)):
            weights = np.zeros((part.stop - part.start, grid.size))
            for line, place in zip(weights, chosen[part], strict=True):
                line[rows[place][0]] = rows[place][1]
            wanted = cross_covariance(kriging.covariance, grid, [axis[chosen[part]] for axis in places])
            errors[part] = np.abs(multiply_by_covariance(weights) - wanted).max(axis=1)
        return errors / kriging.variance

    def sampled_error(chosen: AnyArray) -> float:
        """For all of those places, from the nearest to an edge and some others. The factor allows for the rest."""
        nearest_first = chosen[np.argsort(_distances_to_edge(grid, [axis[chosen] for axis in places]))]
        spread_out = nearest_first[_EDGES_CHECKED // 2 :: 1 + 2 * len(chosen) // _EDGES_CHECKED]
        return 2 * float(measure(np.append(nearest_first[: _EDGES_CHECKED // 2], spread_out)).max())

    if len(rows) * grid.size <= FEW_PAIRS or not (kriging.is_lattice or kriging.acceptable):
        return measure(np.arange(len(rows)))
    if not kriging.is_lattice:
        return np.full(len(rows), sampled_error(np.arange(len(rows))))
    # Boxes that do not touch an edge differ only by the place within the cell, and are worst far from its nodes.
    ends = np.array([np.unravel_index(nodes[[0, -1]], grid.shape) for nodes, _ in rows])
    by_edge = (((ends[..., 0] == 0) | (ends[..., 1] + 1 == grid.shape)) & np.greater(grid.shape, 1)).any(axis=1)
    inner = np.flatnonzero(~by_edge)
    outer = np.flatnonzero(by_edge)
    errors = np.empty(len(rows))
    loosest = inner[np.argsort([rows[place][1].max() for place in inner])]
    errors[inner] = 1.25 * measure(loosest[:: 1 + len(inner) // _OTHERS_CHECKED]).max(initial=0.0)
    if kriging.acceptable and len(outer) > _EDGES_CHECKED:
        errors[by_edge] = sampled_error(outer)
    else:
        errors[by_edge] = measure(outer)
    return errors


def _distances_to_edge(grid: Domain, places: list[Array]) -> Array:
    """As a share of the grid's extent, and negative outside it."""
    sides = zip(places, grid.bounds(), strict=True)
    return np.asarray(np.min([np.minimum(at - a, b - at) / (b - a) for at, (a, b) in sides if b > a], axis=0))


def _residual_factor(covariance: Covariance, grid: Domain, places: list[Array], rows: list[Row]) -> Array:
    """A residual's covariance with the field beyond its own stencil is within the error, so it is left at zero.

    That does not hold among places outside the grid, nor, under a separable model, along a stencil's rows and columns.
    """
    if not rows:
        return np.zeros((0, 0))
    matrix, known = np.zeros((2, len(rows), len(rows)))
    is_cheap = len(rows) * grid.size <= FEW_PAIRS or any(len(nodes) == grid.size for nodes, _ in rows)
    whole = cross_covariance(covariance, grid, places) if is_cheap and len(rows) * grid.size <= MOST_WEIGHTS else None
    outside = np.any([axis != np.clip(axis, *ends) for axis, ends in zip(places, grid.bounds(), strict=True)], axis=0)
    for i, (nodes, weights) in enumerate(rows):
        if whole is None:
            spans = (np.append(at, axis[i]) for at, axis in zip(grid.positions(nodes), places, strict=True))
            beside = [np.abs(axis - axis[i]) <= np.ptp(span) for axis, span in zip(places, spans, strict=True)]
            near = (np.all(beside, axis=0) if covariance.is_elliptical else np.any(beside, axis=0)) | (
                outside & outside[i]
            )
            kriged = cross_covariance(covariance, grid, [axis[near] for axis in places], nodes) @ weights
        else:
            near = np.ones(len(rows), bool)
            kriged = (whole if len(nodes) == grid.size else whole[:, nodes]) @ weights
        place = [axis[i : i + 1] for axis in places]
        matrix[i, near] = covariance.between([axis[near] for axis in places], place) - kriged
        known[i, near] = 1
    return factor_of((matrix + matrix.T) / np.maximum(known + known.T, 1))
