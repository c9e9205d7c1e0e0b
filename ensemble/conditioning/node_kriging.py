"""Kriging a place from some of the nodes: a box around it, or all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ensemble.core.costs import (
    BLAS_COST,
    COVARIANCE_COST,
    FEW_NODES,
    MOST_BOX_ENTRIES,
    MOST_SOLVED_NODES,
    MOST_WEIGHTS,
    SLOW_WEIGHTS,
)
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.operators.dense import cross_covariance, dense_solve
from ensemble.operators.lattice import Lattice
from ensemble.operators.uneven_solves import distinct_nodes, isotropic, node_spacings
from ensemble.sampling.fourier.torus_solves import exact_torus, torus_solver
from ensemble.sampling.sampler import Problem

# Nodes along each axis of a box, in 1, 2 and 3 dimensions.
BOXES = ((2, 16, 128, 1024), (2, 8, 16, 32, 44, 56, 72), (2, 6, 10, 14, 18))
# The most nodes of a box that is tried before all nodes: where those are few, affordable, or very slow.
_CELL_NODES = 8
_BOX_NODES = 1024
_WIDE_BOX_NODES = 3200

# The flat indices of some nodes, and their weights.
Row = tuple[AnyArray, Array]
# It gives a row for each place, or raises `UnsuitableError`.
Way = Callable[[list[Array]], list[Row]]


@dataclass(frozen=True)
class NodeKriging:
    covariance: Covariance
    grid: Domain
    variance: float
    tolerance: float
    # An error that is accepted sooner than a slow set-up. Zero where the tolerance must be met at any cost.
    acceptable: float = 0.0
    # The nodes are taken to be off by this share of the variance, which keeps the weights of a smooth model small.
    node_error: float = 0.0

    @classmethod
    def of(cls, problem: Problem, grid: Domain) -> "NodeKriging":
        acceptable = problem.limit if problem.prefers_speed else 0.0
        return cls(problem.covariance, grid, problem.variance, problem.tolerance, acceptable)

    def avoids_all_nodes(self, places: int) -> bool:
        """Whether kriging from all nodes is so slow that it is only the last resort."""
        return bool(self.acceptable) and places * self.grid.size > SLOW_WEIGHTS and self.grid.size > 2 * FEW_NODES

    def is_good_enough(self, way: Way, places: int, error: float) -> bool:
        """Whether to stop with that error, and not go on to this way."""
        return way == self._over_all_nodes and self.avoids_all_nodes(places) and error <= self.acceptable

    def boxes(self, most_nodes: float = np.inf) -> list[Way]:
        """From the smallest on."""
        grid = self.grid
        if grid.is_spherical and grid.coordinate_axes:
            return [partial(self._nearest_nodes, width**2) for width in BOXES[1] if width**2 <= most_nodes]
        if not grid.axes:
            return []
        return [partial(self._boxes, grid, width) for width in BOXES[grid.ndim - 1] if width**grid.ndim <= most_nodes]

    def can_use_all_nodes(self, places: int) -> bool:
        return places * self.grid.size <= MOST_WEIGHTS and self.grid.size <= (
            MOST_SOLVED_NODES if self.is_lattice else 10 * FEW_NODES
        )

    def ways(self, places: int) -> list[Way]:
        """From the cheapest on. Wide boxes are slow to solve, so they are left out where all nodes can follow."""
        if self.grid.size <= FEW_NODES:
            most: float = _CELL_NODES
        elif self.avoids_all_nodes(places):
            most = _WIDE_BOX_NODES
        elif self.can_use_all_nodes(places):
            most = _BOX_NODES
        else:
            most = np.inf
        return [*self.boxes(most), self._over_all_nodes]

    @property
    def is_lattice(self) -> bool:
        return bool(self.grid.steps and self.covariance.is_stationary)

    def _boxes(self, grid: Domain, width: int, places: list[Array]) -> list[Row]:
        shape = [min(width, size) for size in grid.shape]
        corners = [
            np.clip(cells + 1 - count // 2, 0, size - count)
            for cells, count, size in zip(_cells(grid, places), shape, grid.shape, strict=True)
        ]
        offsets = np.ravel_multi_index(tuple(np.indices(shape)), grid.shape).ravel()
        stencils = np.ravel_multi_index(corners, grid.shape)[:, None] + offsets
        # Boxes that differ only by a shift along even axes have the same matrix.
        shifts = [bool(self.covariance.is_stationary and grid.axes[name].step) for name in grid.dims]
        firsts = np.ravel_multi_index(tuple(np.array(corners) * ~np.array(shifts)[:, None]), grid.shape)
        firsts, kinds = np.unique(firsts, return_inverse=True)
        return self._rows(places, stencils, firsts[:, None] + offsets, kinds)

    def from_stencil(self, offsets: AnyArray, places: list[Array]) -> list[Row]:
        """On an even grid: from the nodes at these offsets from each place's cell, or from the nearest such cell."""
        shape = self.grid.shape
        cells = np.clip(np.transpose(_cells(self.grid, places)), -offsets.min(axis=0), shape - offsets.max(axis=0) - 1)
        stencils = np.sort(np.ravel_multi_index(tuple(np.moveaxis(cells[:, None] + offsets, -1, 0)), shape), axis=1)
        return self._rows(places, stencils, stencils[:1], np.zeros(len(stencils), int))

    def _nearest_nodes(self, count: int, places: list[Array]) -> list[Row]:
        """In place of a box on the sphere, where cells narrow towards the poles and go on across the seam."""
        tree, nodes = self._distinct_nodes
        nearest = tree.query(np.column_stack(places), k=np.arange(min(count, len(nodes))) + 1)[1]
        stencils = np.sort(nodes[nearest], axis=1)
        return self._rows(places, stencils, stencils, np.arange(len(stencils)))

    def graded(self, places: int, budget: float) -> Way:
        """For uneven grids: stencils of all near nodes and ever fewer far ones, as large as `budget` pays for."""
        sizes = np.arange(100, 2001, 50)
        costs = places * sizes**2 * (COVARIANCE_COST + BLAS_COST * sizes / 3)
        return partial(self._graded_nodes, int(sizes[costs <= budget].max(initial=sizes[0])))

    def _graded_nodes(self, count: int, places: list[Array]) -> list[Row]:
        """A node's distance counts for less if it is on a coarser subgrid (Schäfer, Katzfuss and Owhadi 2021).

        A box cannot do this: the weights of a place inside a thick layer spread over very many cells.
        """
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        nodes = distinct_nodes(self.grid.with_mask(None))
        positions = isotropic(self.covariance, self.grid.positions(nodes))
        wanted = isotropic(self.covariance, places)
        spacings = np.minimum(node_spacings(self.covariance, self.grid).min(axis=0)[nodes], 8)
        scores = []
        candidates = []
        for spacing in np.unique(spacings):
            subgrid = np.flatnonzero(spacings == spacing)
            tree = KDTree(positions[subgrid], balanced_tree=False)
            distances, nearest = tree.query(wanted, np.arange(min(count, len(subgrid))) + 1)
            scores.append(distances / 2 ** (0.6 * spacing))
            candidates.append(nodes[subgrid[nearest]])
        best = np.argsort(np.hstack(scores), axis=1, kind="stable")[:, :count]
        stencils = np.sort(np.take_along_axis(np.hstack(candidates), best, 1), axis=1)
        rows = []
        with counting("observations kriged", len(wanted)) as advance:
            for index, stencil in enumerate(stencils):
                cross = cross_covariance(self.covariance, self.grid, [axis[[index]] for axis in places], stencil)
                rows.append((stencil, self._solve(stencil, cross)[0]))
                advance(1)
        return rows

    @cached_property
    def _distinct_nodes(self) -> tuple[Any, AnyArray]:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        positions, nodes = np.unique(np.column_stack(self.grid.positions()), axis=0, return_index=True)
        return KDTree(positions, balanced_tree=False), nodes

    def _rows(self, places: list[Array], stencils: AnyArray, patterns: AnyArray, kinds: AnyArray) -> list[Row]:
        """Each place's stencil has the covariance matrix of the nodes `patterns[kind]`."""
        if len(patterns) > 1 and patterns.size * patterns.shape[1] > MOST_BOX_ENTRIES:
            raise UnsuitableError("need too many solves")
        weights = np.empty(stencils.shape)
        for rows in slabs(weights.shape):
            around = self.grid.positions(stencils[rows])
            weights[rows] = self.covariance.between([axis[rows, None] for axis in places], around)
        for kind, nodes in enumerate(patterns):
            weights[kinds == kind] = self._solve(nodes, weights[kinds == kind])
        return list(zip(stencils, weights, strict=True))

    def _over_all_nodes(self, places: list[Array]) -> list[Row]:
        covariance = self.covariance
        grid = self.grid
        if not self.can_use_all_nodes(len(places[0])):
            raise UnsuitableError("need too many weights")
        nodes = np.arange(grid.size)
        weights = cross_covariance(covariance, grid, places)
        if self.is_lattice and grid.size > 2 * FEW_NODES:
            lattice = Lattice.of(covariance, grid)
            solver = torus_solver(exact_torus(lattice, grid.shape, self.tolerance), lattice)
            with counting("observations kriged from all nodes", len(weights)) as advance:
                for rows in slabs(weights.shape, 2**20):
                    weights[rows] = solver(weights[rows])
                    advance(rows.stop - rows.start)
        else:
            require_memory(32 * grid.size**2, "observations between the nodes")
            weights = self._solve(nodes, weights)
        return [(nodes, row) for row in weights]

    def _solve(self, nodes: AnyArray, right: Array) -> Array:
        matrix = self.covariance.matrix_at(self.covariance.places(self.grid, nodes))
        matrix[np.diag_indices(len(matrix))] += self.node_error * self.variance
        return dense_solve(matrix, right, self.variance)


def _cells(grid: Domain, places: list[Array]) -> list[AnyArray]:
    """Along each array axis, the first node of the cell that each place is in or nearest to."""
    cells = []
    for name, place in zip(grid.dims, places[::-1], strict=True):
        nodes = grid.axes[name].positions
        rising = np.argsort(nodes)
        cells.append(np.floor(np.interp(place, nodes[rising], rising)).astype(int))
    return cells
