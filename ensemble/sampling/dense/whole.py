"""Sampling by decomposition of the whole covariance matrix.

Any factor F with Fᵀ F = C turns white noise into a field with the covariance C, so this serves every model on every
site, as long as the matrix fits in memory. Smooth models have singular matrices. The factor then stops at the numerical
rank: adding to the diagonal instead would put a nugget into the field.

See Davis (1987), and algorithm 1 of Pichot (2016), "Algorithms for stationary Gaussian random field generation", INRIA
report RT-0484.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ensemble.core.costs import NOISE_COST, PRODUCT_COST
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import EPSILON, Array
from ensemble.numerics.noise import Noise
from ensemble.numerics.products import multiply
from ensemble.operators.dense import CHOLESKY_NODES, cholesky_factor, factor_error
from ensemble.sampling.sampler import Method, Problem, Sampler

# The cost of a factor with this many elements is doubled, to allow for the time to compute, store and load it.
_LARGE_FACTOR = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class DenseSampler(Sampler):
    """Multiplies white noise by a factor of the covariance matrix."""

    factor: Array  # F with Fᵀ F = C. It has one row for each noise value

    @property
    def noise_size(self) -> int:
        return len(self.factor)

    @property
    def cost(self) -> float:
        product = PRODUCT_COST * self.factor.size * (1 + self.factor.size / _LARGE_FACTOR)
        return NOISE_COST * self.noise_size + 0.5 * self.size + product

    @property
    def batch(self) -> int:
        return 16

    @property
    def choices(self) -> dict[str, Any]:
        return {"rank": self.noise_size}

    def fill(self, out: Array, noise: Noise) -> None:
        values = np.empty((len(out), self.noise_size))
        noise.fill(values)
        multiply(values, self.factor, out.reshape(len(out), -1))

    def adjoint(self, values: Array) -> Array:
        return multiply(self.factor, values.reshape(len(values), -1).T).T


class _Dense(Method):
    node_limit: ClassVar[int]

    def least_cost(self, problem: Problem) -> float:
        if problem.grid.size > self.node_limit:
            raise UnsuitableError(f"takes at most {self.node_limit:,} nodes, and there are {problem.grid.size:,}")
        # Slightly above the bound of `Stepwise`, so that `auto` tries that first: at equal rank it is cheaper.
        return 1.0 * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        factor = self.factor(problem)
        error = factor_error(problem.covariance, problem.grid, factor)
        return DenseSampler(self.name, problem.grid.shape, error, factor)

    def factor(self, problem: Problem) -> Array:
        raise NotImplementedError


class Cholesky(_Dense):
    """Sample by Cholesky (LU) decomposition of the covariance matrix: ``method="cholesky"``.

    A realization is f = L w, where L Lᵀ = C and w is white noise (Davis 1987). It works for any covariance on up to
    20,000 nodes or points, and has no options. If C is singular, as it is for smooth models, the decomposition pivots
    and stops at the numerical rank. Nothing is added to the diagonal.

    Examples
    --------
    >>> import ensemble as en
    >>> wells = en.Points(x=[0, 30, 45], y=[0, 10, 80])
    >>> field = en.RandomField(en.Spherical(length=60), wells, method=en.methods.Cholesky())
    >>> field.sampler.choices, field.sampler.covariance_error < 1e-12
    ({'rank': 3}, True)
    """

    name = "cholesky"
    node_limit = CHOLESKY_NODES

    def factor(self, problem: Problem) -> Array:
        # The size at which the product in `DenseSampler.cost`, a quadratic in it, reaches the budget.
        most_elements = _LARGE_FACTOR * (math.sqrt(0.25 + problem.budget / PRODUCT_COST / _LARGE_FACTOR) - 0.5)
        return cholesky_factor(problem.covariance, problem.grid, most_elements / problem.grid.size)


class Eigen(_Dense):
    """Sample by eigendecomposition of the covariance matrix: ``method="eigen"``.

    A realization is f = V Λ^½ w, where C = V Λ Vᵀ and w is white noise (Pichot 2016, algorithm 1). It works for any
    covariance on up to 10,000 nodes or points, and has no options. Its set-up is slower than that of `Cholesky`, but
    the noise values are in order of the variance that they explain.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=np.arange(4)), method=en.methods.Eigen())
    >>> print((field.sampler.apply(np.eye(4)) ** 2).sum(axis=1).round(2))  # the eigenvalues
    [2.41 0.89 0.42 0.28]
    """

    name = "eigen"
    passed_over = "is no cheaper than cholesky"
    node_limit = 10_000

    def factor(self, problem: Problem) -> Array:
        require_memory(32 * problem.grid.size**2, "a dense eigendecomposition")
        matrix = problem.covariance.matrix(problem.grid)
        floor = 16 * EPSILON * matrix.diagonal().max()
        values, vectors = linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
        # Rounding moves eigenvalues both ways, so any that is smaller than the most negative one is noise.
        kept = np.flatnonzero(values > max(floor, -values[0]))[::-1]
        return np.ascontiguousarray(vectors.T[kept] * np.sqrt(values[kept, None]))
