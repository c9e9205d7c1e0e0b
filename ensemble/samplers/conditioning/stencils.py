"""Kriging a place from some of the nodes: a box around it, or all of them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ensemble.base.arrays import AnyArray, Array, slabs
from ensemble.base.machine import require_memory
from ensemble.base.progress import counting
from ensemble.model.covariance import Covariance
from ensemble.model.domain import Domain
from ensemble.model.grid import Grid
from ensemble.samplers.conditioning.spreading import cross_covariance
from ensemble.samplers.lattice import Lattice
from ensemble.samplers.refinement.planning import exact_torus
from ensemble.samplers.sampler import Problem, UnsuitableError
from ensemble.samplers.solvers import solver_for

# Weights that rows over all nodes may have in total.
MOST_WEIGHTS = 2**25
# Up to this many nodes, a dense solve over all of them is quick.
FEW_NODES = 2000

# Nodes along each axis of a box, in 1, 2 and 3 dimensions.
BOXES = ((2, 16, 128, 1024), (2, 8, 16, 32, 44, 56, 72), (2, 6, 10, 14, 18))
# Covariances that may be evaluated for stencils that each need a solve of their own.
_MOST_ENTRIES = 2**28
# Beyond this many nodes, the preconditioner of a solve over all of them takes gigabytes.
_MOST_SOLVED = 300_000
# With this many weights, those solves take several seconds.
SLOW_WEIGHTS = 2**21

# The flat indices of some nodes, and their weights.
Row = tuple[AnyArray, Array]
# It gives a row for each place, or raises `UnsuitableError`.
Way = Callable[[list[Array]], list[Row]]


@dataclass(frozen=True)
class Stencils:
    covariance: Covariance
    grid: Domain
    variance: float
    tolerance: float
    # An error that is accepted sooner than a slow set-up. Zero where the tolerance must be met at any cost.
    acceptable: float = 0.0

    @classmethod
    def of(cls, problem: Problem, grid: Domain) -> "Stencils":
        return cls(problem.covariance, grid, problem.variance, problem.tolerance, problem.limit * problem.prefers_speed)

    def avoids_all_nodes(self, places: int) -> bool:
        """Whether kriging from all nodes is so slow that it is only the last resort."""
        return bool(self.acceptable) and places * self.grid.size > SLOW_WEIGHTS and self.grid.size > 2 * FEW_NODES

    def is_good_enough(self, way: Way, places: int, error: float) -> bool:
        """Whether to stop with that error, and not go on to this way."""
        return way == self._over_all_nodes and self.avoids_all_nodes(places) and error <= self.acceptable

    def boxes(self, most_nodes: float = np.inf) -> list[Way]:
        """From the smallest on."""
        if not isinstance(grid := self.grid, Grid):
            return []
        return [partial(self._boxes, grid, width) for width in BOXES[grid.ndim - 1] if width**grid.ndim <= most_nodes]

    def can_use_all_nodes(self, places: int) -> bool:
        return places * self.grid.size <= MOST_WEIGHTS and self.grid.size <= (
            _MOST_SOLVED if self.is_lattice else 10 * FEW_NODES
        )

    def ways(self, places: int) -> list[Way]:
        """From the cheapest on. Wide boxes are slow to solve, so they are left out where all nodes can follow."""
        widest = 3200 if self.avoids_all_nodes(places) else 1024 if self.can_use_all_nodes(places) else np.inf
        most = 8 if self.grid.size <= FEW_NODES else widest
        return [*self.boxes(most), self._over_all_nodes]

    @property
    def is_lattice(self) -> bool:
        return bool(isinstance(self.grid, Grid) and self.grid.steps and self.covariance.is_stationary)

    def _boxes(self, grid: Grid, width: int, places: list[Array]) -> list[Row]:
        shape = [min(width, size) for size in grid.shape]
        corners = [
            np.clip(cells + 1 - count // 2, 0, size - count)
            for cells, count, size in zip(_cells(grid, places), shape, grid.shape, strict=True)
        ]
        offsets = np.ravel_multi_index(tuple(np.indices(shape)), grid.shape).ravel()
        stencils = np.ravel_multi_index(corners, grid.shape)[:, None] + offsets
        if not self.is_lattice:
            return self._one_by_one(list(stencils), places)
        right = np.empty(stencils.shape)
        for rows in slabs(right.shape):
            right[rows] = self.covariance.between([axis[rows, None] for axis in places], grid.positions(stencils[rows]))
        return list(zip(stencils, self._solve(offsets, right), strict=True))

    def _one_by_one(self, stencils: list[AnyArray], places: list[Array]) -> list[Row]:
        if sum(len(nodes) ** 2 for nodes in stencils) > _MOST_ENTRIES:
            raise UnsuitableError("need too many solves")
        rights = (
            cross_covariance(self.covariance, self.grid, [axis[i : i + 1] for axis in places], nodes)
            for i, nodes in enumerate(stencils)
        )
        return [(nodes, self._solve(nodes, right)[0]) for nodes, right in zip(stencils, rights, strict=True)]

    def _over_all_nodes(self, places: list[Array]) -> list[Row]:
        covariance, grid = self.covariance, self.grid
        if not self.can_use_all_nodes(len(places[0])):
            raise UnsuitableError("need too many weights")
        nodes, weights = np.arange(grid.size), cross_covariance(covariance, grid, places)
        if self.is_lattice and grid.size > 2 * FEW_NODES:
            lattice = Lattice.of(covariance, grid)
            solver = solver_for(exact_torus(lattice, grid.shape, self.tolerance), lattice)
            with counting("observations kriged from all nodes", len(weights)) as advance:
                for rows in slabs(weights.shape, 2**20):
                    weights[rows] = solver(weights[rows])
                    advance(rows.stop - rows.start)
        else:
            require_memory(32 * grid.size**2, "observations between the nodes")
            weights = self._solve(nodes, weights)
        return [(nodes, row) for row in weights]

    def _solve(self, nodes: AnyArray, right: Array) -> Array:
        """For each row. The floor keeps smooth models' weights bounded; what it costs shows in the measured error."""
        at, matrix = self.covariance.places(self.grid, nodes), np.empty((len(nodes), len(nodes)))
        for rows in slabs(matrix.shape, 2**16):
            matrix[rows] = self.covariance.between([axis[rows, None] for axis in at], at)
        for share in (1e-13, 1e-11, 1e-9):
            matrix.flat[:: len(nodes) + 1] += share * self.variance
            with suppress(linalg.LinAlgError):
                return np.asarray(linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), right.T).T)
        raise UnsuitableError("meet a singular covariance matrix")


def _cells(grid: Grid, places: list[Array]) -> list[AnyArray]:
    """Along each array axis, the first node of the cell that each place is in or nearest to."""
    cells = []
    for name, place in zip(grid.dims, places[::-1], strict=True):
        rising = np.argsort(nodes := grid.axes[name].positions)
        cells.append(np.floor(np.interp(place, nodes[rising], rising)).astype(int))
    return cells
