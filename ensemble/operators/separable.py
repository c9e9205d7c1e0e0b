"""Products with a covariance that is itself a product of one factor along each axis of a grid (a Kronecker product)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import UnsuitableError
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import EPSILON, Array
from ensemble.numerics.products import multiply_axes, multiply_axis
from ensemble.numerics.recursions import recurse, recurse_transposed


def separated(covariance: Covariance, grid: Domain) -> list[tuple[Covariance, Domain]]:
    """Split a separable covariance into a 1-d covariance and a 1-d grid for each array axis, in the order z, y, x."""
    if not grid.axes:
        raise UnsuitableError("needs a grid")
    factors = covariance.factors(grid.ndim)
    if factors is None:
        raise UnsuitableError("needs a separable covariance that is not rotated and not a sum")
    return [(factor, Grid(x=axis)) for factor, axis in zip(factors[::-1], [*grid.axes.values()][::-1], strict=True)]


def markov_recursions(factors: Sequence[Any], grid: Domain) -> tuple[tuple[Array, ...], float]:
    """For each array axis, the rows (a, b) of the filter f[i] = a f[i-1] + b w[i] that gives an exponential factor.

    The last row serves all later nodes. The second result bounds the rounding, over the variance.
    """
    recursions = []
    error = 0.0
    for factor, axis in zip(factors, grid.axes.values(), strict=True):
        gaps = np.abs(np.diff(axis.coordinates) if axis.step is None else np.array([axis.step]))
        decay = gaps / factor.lengths(("x",))[0]
        rows = np.column_stack([np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))])
        recursions.append(np.vstack([[0.0, 1.0], rows]) * [1.0, math.sqrt(factor.variance)])
        # Each step adds a little rounding, and the recursion forgets it after one length.
        error += 4 * EPSILON * (1 + min(axis.size, 1 / max(decay.min(), EPSILON)))
    return tuple(recursions[::-1]), error


@dataclass(frozen=True, eq=False)
class MarkovProduct(Saveable):
    """Multiplies by a separable exponential covariance, in linear time. It overwrites its argument.

    Along each axis C = L Lᵀ, where L is the first-order autoregressive filter. So it applies Lᵀ and then L.
    """

    stored_as = "ByRecursion"

    shape: tuple[int, ...]
    recursions: tuple[Array, ...]

    def __call__(self, weights: Array) -> Array:
        for axis, recursion in enumerate(self.recursions):
            lines = weights.reshape(-1, self.shape[axis], math.prod(self.shape[axis + 1 :]))
            recurse_transposed(lines, recursion)
            recurse(lines, recursion, 0, self.shape[axis])
        return weights


@dataclass(frozen=True, eq=False)
class SeparableProduct(Saveable):
    """Multiplies by a separable covariance, as Fᵀ F with one Cholesky factor F for each axis."""

    stored_as = "ByFactors"

    factors: tuple[Array, ...]  # (rank, nodes) for each array axis

    def __call__(self, weights: Array) -> Array:
        core = weights.reshape(-1, *(factor.shape[1] for factor in self.factors))
        for axis, factor in enumerate(self.factors, start=1):
            core = multiply_axis(factor, core, axis)
        return multiply_axes([factor.T for factor in self.factors], core).reshape(weights.shape)
