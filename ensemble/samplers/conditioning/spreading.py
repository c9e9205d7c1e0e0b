"""Products of a grid's covariance matrix with weights at its nodes, each by the cheapest way that is exact."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ensemble.base.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.base.jit import kernel
from ensemble.base.machine import require_memory
from ensemble.base.products import multiply, multiply_axes, multiply_axis
from ensemble.base.saving import Saveable
from ensemble.model.covariance import Covariance
from ensemble.model.domain import Domain
from ensemble.model.grid import Grid
from ensemble.samplers.cascade import cascade, exponential_factors, recurse
from ensemble.samplers.conditioning.by_transform import ByTransform
from ensemble.samplers.convolution import Convolution
from ensemble.samplers.factoring import CHOLESKY_NODES, cholesky_factor
from ensemble.samplers.lattice import Lattice
from ensemble.samplers.sampler import CACHED_VALUES, Problem, UnsuitableError
from ensemble.samplers.stepwise import separated

# Above this rank along an axis, an FFT is cheaper.
_LOW_RANK = 128


@dataclass(frozen=True, eq=False)
class ByRecursion(Saveable):
    """The transposed AR(1) cascade, then the cascade. It overwrites its argument."""

    shape: tuple[int, ...]
    recursions: tuple[Array, ...]

    def __call__(self, weights: Array) -> Array:
        for axis, recursion in enumerate(self.recursions):
            lines = weights.reshape(-1, self.shape[axis], math.prod(self.shape[axis + 1 :]))
            _backwards(lines, recursion)
            recurse(lines, recursion, 0, self.shape[axis])
        return weights


@kernel
def _backwards(values: Array, recursion: Array) -> None:
    outer, nodes, inner = values.shape
    last, carried = len(recursion) - 1, np.empty(max(inner, 8))
    # Along the last axis, eight rows go side by side, as each step must wait for the one before.
    for first in range(0, outer, 8 if inner == 1 else 1):
        carried[:] = 0.0
        for i in range(nodes - 1, -1, -1):
            a, b = recursion[min(i, last), 0], recursion[min(i, last), 1]
            if inner == 1:
                for k in range(min(8, outer - first)):
                    total = carried[k] + values[first + k, i, 0]
                    values[first + k, i, 0], carried[k] = b * total, a * total
            else:
                row = values[first, i]
                for k in range(inner):
                    total = carried[k] + row[k]
                    row[k], carried[k] = b * total, a * total


@dataclass(frozen=True, eq=False)
class ByFactors(Saveable):
    factors: tuple[Array, ...]  # (rank, nodes) for each array axis

    def __call__(self, weights: Array) -> Array:
        core = weights.reshape(-1, *(factor.shape[1] for factor in self.factors))
        for axis, factor in enumerate(self.factors, start=1):
            core = multiply_axis(factor, core, axis)
        return multiply_axes([factor.T for factor in self.factors], core).reshape(weights.shape)


@dataclass(frozen=True, eq=False)
class ByMatrix(Saveable):
    matrix: Array

    def __call__(self, weights: Array) -> Array:
        return multiply(weights, self.matrix)


Spreading = ByRecursion | ByFactors | ByTransform | Convolution | ByMatrix


def spreading_of(covariance: Covariance, grid: Domain) -> Spreading:
    """It takes and returns rows of one value for each node, and may overwrite those that it takes."""
    if isinstance(grid, Grid) and (factors := exponential_factors(covariance, grid.ndim)):
        return ByRecursion(grid.shape, cascade(factors, grid).recursions)
    lattice = None
    with suppress(UnsuitableError):
        lattice = Lattice.of(covariance, grid)
    with suppress(UnsuitableError):
        if max(grid.shape) <= CHOLESKY_NODES:
            lines = separated(Problem(covariance, grid, 0.0))
            return ByFactors(tuple(cholesky_factor(*line, _LOW_RANK if lattice else math.inf) for line in lines))
    if lattice:
        require_memory(48 * 2 ** len(lattice.nodes) * grid.size, "kriging")
        whole = Convolution.of(lattice)
        return ByTransform.of(whole) if len(lattice.nodes) > 1 and grid.size > CACHED_VALUES else whole
    return ByMatrix(covariance.matrix(grid))


def cross_covariance(covariance: Covariance, grid: Domain, places: list[Array], nodes: AnyArray | None = None) -> Array:
    """One row for each place, with its covariances to the nodes."""
    if nodes is None and isinstance(grid, Grid):
        at = open_mesh([grid.axes[name].positions for name in grid.dims])[::-1]
    else:
        at = grid.positions(nodes)
    cross = np.empty((len(places[0]), *np.broadcast_shapes(*(axis.shape for axis in at))))
    for rows in slabs(cross.shape, 2**16):
        cross[rows] = covariance.between([axis[rows].reshape(-1, *[1] * (cross.ndim - 1)) for axis in places], at)
    return cross.reshape(len(cross), -1)
