"""Stepwise matrix decomposition: one small factor for each axis of a separable covariance.

The matrix of such a covariance is the Kronecker product of one matrix for each axis, and so is its Cholesky factor.
Multiplying by that factor is multiplying an array of noise by each small factor along its axis. The result is exact to
rounding, which kriging a smooth field needs.

See Li et al. (2019), "Stepwise covariance matrix decomposition for efficient simulation of multivariate large-scale
three-dimensional random fields".
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.costs import NOISE_COST, PRODUCT_COST
from ensemble.core.errors import UnsuitableError
from ensemble.numerics.arrays import CACHED_VALUES, Array, spans
from ensemble.numerics.noise import Noise
from ensemble.numerics.products import axes_cost, multiply_axes
from ensemble.operators.dense import CHOLESKY_NODES, cholesky_factor, factor_error, product_error
from ensemble.operators.separable import separated
from ensemble.sampling.sampler import Method, Problem, Sampler


@dataclass(frozen=True, eq=False, repr=False)
class StepwiseSampler(Sampler):
    """Multiplies an array of white noise by one matrix along each of its axes."""

    factors: tuple[Array, ...]  # (nodes, rank) for each array axis

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(factor.shape[1] for factor in self.factors)

    @property
    def noise_size(self) -> int:
        return math.prod(self.ranks)

    @property
    def cost(self) -> float:
        return NOISE_COST * self.noise_size + axes_cost(self.factors) + 0.6 * self.size

    @property
    def batch(self) -> int:
        return 16 if len(self.shape) == 1 else 1

    @property
    def scratch_bytes(self) -> int:
        return 16 * self.size * self.ranks[0] // self.shape[0]

    @property
    def choices(self) -> dict[str, Any]:
        return {"rank": list(self.ranks[::-1])}

    def fill(self, out: Array, noise: Noise) -> None:
        for first, last in spans(0, len(out), max(self.batch, CACHED_VALUES // self.size)):
            values = np.empty((last - first, self.noise_size))
            noise.skip(first).fill(values)
            multiply_axes(self.factors, self.core(values), out[first:last])

    def adjoint(self, values: Array) -> Array:
        core = multiply_axes([factor.T for factor in self.factors], values.reshape(-1, *self.shape))
        return core.reshape(len(values), -1)

    def core(self, noise: Array) -> Array:
        """Arrange each row of noise as the array that the factors multiply."""
        return noise.reshape(len(noise), *self.ranks)


class Stepwise(Method):
    """Sample a separable covariance by one Cholesky decomposition for each axis: ``method="stepwise"``.

    If C = Cz ⊗ Cy ⊗ Cx, a realization is f = (Lz ⊗ Ly ⊗ Lx) w, where each L Lᵀ is the covariance matrix along one axis
    and w is white noise (Li et al. 2019). Each factor stops at its numerical rank, so smooth models are fast. The
    Gaussian model is separable unless it is rotated. Axes may be unevenly spaced, with up to 20,000 nodes each. It has
    no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> layers = en.Grid(x=np.arange(50), z=[0, 1, 3, 7])
    >>> field = en.RandomField(en.Gaussian(length=(20, 2)), layers, method=en.methods.Stepwise())
    >>> field.sampler.noise_size < layers.size, field.sampler.covariance_error < 1e-12
    (True, True)
    """

    name = "stepwise"

    def least_cost(self, problem: Problem) -> float:
        longest = max(line.size for _, line in separated(problem.covariance, problem.grid))
        if longest > CHOLESKY_NODES:
            raise UnsuitableError(f"takes at most {CHOLESKY_NODES:,} nodes on an axis, and one has {longest:,}")
        return 0.9 * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        factors: list[Array] = []
        errors = []
        for covariance, line in separated(problem.covariance, problem.grid):
            # This factor is applied to fewer values if the axes before it have a low rank.
            lines = problem.grid.size * math.prod(factor.shape[1] / len(factor) for factor in factors)
            factor = cholesky_factor(covariance, line, problem.budget / (PRODUCT_COST * max(lines, 1)))
            errors.append(factor_error(covariance, line, factor))
            factors.append(np.ascontiguousarray(factor.T))
        return StepwiseSampler(self.name, problem.grid.shape, product_error(errors), tuple(factors))
