"""Stepwise matrix decomposition: one factor for each axis of a separable covariance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.base.arrays import Array, spans
from ensemble.base.products import PRODUCT_COST, axes_cost, multiply_axes
from ensemble.model.covariance import Covariance
from ensemble.model.grid import Grid
from ensemble.samplers.factoring import CHOLESKY_NODES, cholesky_factor, factor_error, product_error
from ensemble.samplers.noise import Noise
from ensemble.samplers.sampler import CACHED_VALUES, NOISE_COST, Method, Problem, Sampler, UnsuitableError


def separated(problem: Problem) -> list[tuple[Covariance, Grid]]:
    """The covariance and the nodes along each array axis, slowest first."""
    if not isinstance(problem.grid, Grid):
        raise UnsuitableError("needs a grid")
    factors = problem.covariance.factors(problem.grid.ndim)
    if factors is None:
        raise UnsuitableError("needs a separable covariance that is not rotated and not a sum")
    return [(factor, Grid(x=axis)) for factor, axis in zip(factors, problem.grid.axes.values(), strict=True)][::-1]


@dataclass(frozen=True, eq=False, repr=False)
class StepwiseSampler(Sampler):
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

    def core(self, noise: Array) -> Array:
        return noise.reshape(len(noise), *self.ranks)


class Stepwise(Method):
    """A Cholesky factor along each axis, cut to numerical rank. Axes may be uneven and have up to 20,000 nodes."""

    name = "stepwise"

    def least_cost(self, problem: Problem) -> float:
        if (longest := max(line.size for _, line in separated(problem))) > CHOLESKY_NODES:
            raise UnsuitableError(f"takes at most {CHOLESKY_NODES:,} nodes on an axis, and one has {longest:,}")
        return 0.9 * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        factors: list[Array] = []
        errors = []
        for covariance, line in separated(problem):
            # Axes of low rank before this one make it cheaper.
            lines = problem.grid.size * math.prod(factor.shape[1] / len(factor) for factor in factors)
            factor = cholesky_factor(covariance, line, problem.budget / (PRODUCT_COST * max(lines, 1)))
            errors.append(factor_error(covariance, line, factor))
            factors.append(np.ascontiguousarray(factor.T))
        return StepwiseSampler(self.name, problem.grid.shape, product_error(errors), tuple(factors))
