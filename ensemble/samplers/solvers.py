"""Solving with the covariance matrix of an even grid, plus a small `floor` on its diagonal."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import linalg

from ensemble.base.arrays import Array
from ensemble.base.machine import require_memory
from ensemble.base.products import PRODUCT_COST, multiply
from ensemble.base.saving import Saveable
from ensemble.samplers.convolution import Convolution
from ensemble.samplers.embedding_search import fast_size
from ensemble.samplers.fourier import FourierSampler
from ensemble.samplers.lattice import Lattice
from ensemble.samplers.sampler import UnsuitableError
from ensemble.samplers.torus import look_up, table_of
from ensemble.samplers.trend import Trend
from ensemble.samplers.vecchia import Whitening, whitening_of

_ALWAYS_DENSE, _MOST_DENSE = 1200, 8500
_MOST_ITERATIONS = 1000

# The floor as a share of the variance, the relative residual, and the preconditioner's neighbours in 1, 2 and 3-d.
_EXACT = (1e-10, 1e-9, (12, 48, 80))
_FOR_SMOOTH_MODELS = (1e-8, 5e-8, (48, 160, 160))


@dataclass(frozen=True, eq=False)
class TorusCovariance(Saveable):
    """Multiplies by the covariance that a torus samples. A long correlation's torus is far larger than this needs."""

    convolution: Convolution
    trend: Trend | None

    @classmethod
    def of(cls, torus: FourierSampler, lattice: Lattice) -> Self:
        table = table_of(replace(torus, trend=None).power(), torus.sizes, lattice.is_folded)
        sizes = tuple(min(size, fast_size(2 * nodes)) for nodes, size in zip(lattice.nodes, torus.sizes, strict=True))
        return cls(Convolution.on_torus(partial(look_up, table, torus.sizes), lattice.nodes, sizes), torus.trend)

    def __call__(self, values: Array) -> Array:
        out, nodes = self.convolution(values), self.convolution.nodes
        if self.trend:
            out += self.trend.values(self.trend.adjoint(values.reshape(-1, *nodes)), nodes).reshape(out.shape)
        return out


@dataclass(frozen=True, eq=False)
class Solver(Saveable, ABC):
    floor: float
    residual: float  # what may be left of the right-hand side, relative to it

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """One solution for each row, whose bits do not depend on the other rows."""

    @abstractmethod
    def distances(self, values: Array) -> Array:
        """The squared Mahalanobis distance of each row."""

    @property
    @abstractmethod
    def cost(self) -> float: ...


@dataclass(frozen=True, eq=False)
class DenseSolver(Solver):
    whitening: Array  # the inverse of the Cholesky factor

    def _white(self, values: Array) -> Array:
        return multiply(self.whitening, values.T).T

    def __call__(self, values: Array) -> Array:
        return multiply(self._white(values), self.whitening)

    def distances(self, values: Array) -> Array:
        return np.asarray((self._white(values) ** 2).sum(axis=1))

    @property
    def cost(self) -> float:
        return 8 * PRODUCT_COST * self.whitening.size


@dataclass(frozen=True, eq=False)
class IterativeSolver(Solver):
    """Conjugate gradients, with products by FFT."""

    covariance: TorusCovariance
    preconditioner: Whitening
    iterations: int = 0  # what a typical field takes

    def __call__(self, values: Array) -> Array:
        solution, iterations = self.iterate(values, 4 * _MOST_ITERATIONS)
        if iterations is None:
            raise UnsuitableError("finds that conjugate gradients do not converge", "add a small nugget")
        return solution

    def distances(self, values: Array) -> Array:
        # Each iteration raises this towards the distance, so stopping early does no harm.
        return np.asarray((self.iterate(values, self.iterations + 20)[0] * values).sum(axis=1))

    @property
    def cost(self) -> float:
        return self.iterations * (8 * math.prod(self.covariance.convolution.sizes) + 2 * self.preconditioner.nodes.size)

    def iterate(self, values: Array, most: int) -> tuple[Array, int | None]:
        solution, rows, residual = np.zeros_like(values), np.arange(len(values)), values.copy()
        goal = self.residual**2 * _dot(values, values)
        direction, size = np.zeros_like(values), np.ones((len(values), 1))
        for iteration in range(most):
            going = (_dot(residual, residual) > goal)[:, 0]
            if not going.any():
                return solution, iteration
            if not going.all():
                rows = rows[going]
                residual, goal, direction, size = (item[going] for item in (residual, goal, direction, size))
            guess = self.preconditioner.inverse_times(residual)
            last_size, size = size, _dot(residual, guess)
            direction = guess + size / last_size * direction
            image = self.covariance(direction) + self.floor * direction
            step = size / _dot(direction, image)
            solution[rows] += step * direction
            residual -= step * image
        return solution, None


def _dot(first: Array, second: Array) -> Array:
    return np.asarray((first * second).sum(axis=1, keepdims=True))


def solver_for(torus: FourierSampler, lattice: Lattice) -> Solver:
    """For the covariance that `torus` really samples."""
    covariance = TorusCovariance.of(torus, lattice)
    if torus.size > _ALWAYS_DENSE:
        field = torus.apply(np.random.default_rng(0).standard_normal((1, torus.noise_size))).reshape(1, -1)
        for share, residual, neighbours in (_EXACT, _FOR_SMOOTH_MODELS)[: 1 + (torus.size > _MOST_DENSE)]:
            floor = share * lattice.variance
            whitening = whitening_of(lattice, floor, neighbours[len(lattice.nodes) - 1])
            solver = IterativeSolver(floor, residual, covariance, whitening)
            if (iterations := solver.iterate(field, 150 if share == _EXACT[0] else _MOST_ITERATIONS)[1]) is not None:
                return replace(solver, iterations=iterations)
    if torus.size > _MOST_DENSE:
        raise UnsuitableError(
            f"finds the covariance too smooth to solve with on more than {_MOST_DENSE:,} nodes",
            "add a small nugget, or use fewer nodes",
        )
    floor = _EXACT[0] * lattice.variance
    require_memory(24 * torus.size**2, "a dense solve")
    matrix = covariance(np.eye(torus.size))
    matrix.flat[:: torus.size + 1] += floor
    factor = linalg.cholesky(matrix, lower=True, overwrite_a=True)
    return DenseSolver(floor, 0.0, np.ascontiguousarray(linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]))
