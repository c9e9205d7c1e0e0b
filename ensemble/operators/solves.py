"""Solving kriging systems whose data are all the nodes of an even grid, as refining a given field needs.

Small grids take a Cholesky factor. Larger ones take conjugate gradients, and fall back on the factor if those converge
too slowly. A grid that is too large for that tries them again, with a larger nugget and a better preconditioner.

A tiny nugget, the `floor`, is added to the diagonal, because the matrices of smooth models are nearly singular.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.costs import ALWAYS_DENSE_SOLVE, LARGEST_DENSE_SOLVE, PRODUCT_COST
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.numerics.factors import inverse_cholesky
from ensemble.numerics.products import multiply
from ensemble.operators.lattice import Lattice
from ensemble.operators.products import CovarianceProduct
from ensemble.operators.vecchia import lattice_preconditioner

_MOST_ITERATIONS = 1000


class _Settings(NamedTuple):
    """For conjugate gradients."""

    floor: float  # over the variance
    residual: float  # the relative one at which to stop
    neighbours: tuple[int, int, int]  # in the preconditioner (see `vecchia`), in 1, 2 and 3-d
    most_iterations: int  # on the trial; if it needs more, the next way is taken


_EXACT = _Settings(1e-10, 1e-9, (12, 48, 80), 150)
_FOR_SMOOTH_MODELS = _Settings(1e-8, 5e-8, (48, 160, 160), _MOST_ITERATIONS)


@dataclass(frozen=True, eq=False)
class Solver(Saveable, ABC):
    """Solves with the covariance matrix of a grid. `solver_for` chooses the subclass."""

    floor: float
    residual: float  # the norm of the residual that is accepted, relative to that of the right-hand side

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """Solve C x = v for each row v. A row's result is the same to the last bit whatever the other rows are."""

    @abstractmethod
    def distances(self, values: Array) -> Array:
        """The squared Mahalanobis distance vᵀ C⁻¹ v of each row v, which is large if v does not fit the model."""

    @property
    @abstractmethod
    def cost(self) -> float: ...


@dataclass(frozen=True, eq=False)
class DenseSolver(Solver):
    """Multiplies by the inverse of the Cholesky factor and by its transpose."""

    whitening: Array  # the inverse of the Cholesky factor

    def _whitened(self, values: Array) -> Array:
        return multiply(self.whitening, values.T).T

    def __call__(self, values: Array) -> Array:
        return multiply(self._whitened(values), self.whitening)

    def distances(self, values: Array) -> Array:
        return np.asarray((self._whitened(values) ** 2).sum(axis=1))

    @property
    def cost(self) -> float:
        return 8 * PRODUCT_COST * self.whitening.size


@dataclass(frozen=True, eq=False)
class IterativeSolver(Solver):
    """Preconditioned conjugate gradients (Hestenes and Stiefel 1952), with products by FFT."""

    covariance: Any  # the product with the matrix
    preconditioner: Any  # its `inverse_times` multiplies by an approximate inverse
    iterations: int = 0  # the number that a typical realization needs
    iteration_cost: float = 0.0  # in nominal nanoseconds; if zero, it follows from the product's `convolution`

    def __call__(self, values: Array) -> Array:
        solution, iterations = self.iterate(values, 4 * _MOST_ITERATIONS)
        if iterations is None:
            raise UnsuitableError("finds that conjugate gradients do not converge", "add a small nugget")
        return solution

    def distances(self, values: Array) -> Array:
        # A field that does not fit the model may take far more iterations, so they are cut short. The estimate rises
        # towards the true distance, so that can never make a good field look bad.
        return np.asarray((self.iterate(values, self.iterations + 20)[0] * values).sum(axis=1))

    @property
    def cost(self) -> float:
        if self.iteration_cost:
            return self.iterations * self.iteration_cost
        each = 8 * math.prod(self.covariance.convolution.sizes) + 2 * self.preconditioner.nodes.size
        return float(self.iterations * each)

    def iterate(self, values: Array, most: int) -> tuple[Array, int | None]:
        """The solutions, and the number of iterations taken, or None if `most` were not enough."""
        solution = np.zeros_like(values)
        rows = np.arange(len(values))
        residual = values.copy()
        goal = self.residual**2 * _dot(values, values)
        direction = np.zeros_like(values)
        size = np.ones((len(values), 1))
        for iteration in range(most):
            going = (_dot(residual, residual) > goal)[:, 0]
            if not going.any():
                return solution, iteration
            if not going.all():
                rows = rows[going]
                residual = residual[going]
                goal = goal[going]
                direction = direction[going]
                size = size[going]
            guess = self.preconditioner.inverse_times(residual)
            last_size = size
            size = _dot(residual, guess)
            direction = guess + size / last_size * direction
            image = self.covariance(direction) + self.floor * direction
            step = size / _dot(direction, image)
            solution[rows] += step * direction
            residual -= step * image
        return solution, None


def _dot(first: Array, second: Array) -> Array:
    return np.asarray((first * second).sum(axis=1, keepdims=True))


def solver_for(covariance: CovarianceProduct, lattice: Lattice, trial: Array) -> Solver:
    """Choose a solver. `trial` is a typical realization, on which conjugate gradients must converge to be chosen."""
    if lattice.size > ALWAYS_DENSE_SOLVE:
        has_dense_fallback = lattice.size <= LARGEST_DENSE_SOLVE
        for settings in [_EXACT] if has_dense_fallback else [_EXACT, _FOR_SMOOTH_MODELS]:
            floor = settings.floor * lattice.variance
            preconditioner = lattice_preconditioner(lattice, floor, settings.neighbours[len(lattice.nodes) - 1])
            solver = IterativeSolver(floor, settings.residual, covariance, preconditioner)
            _, iterations = solver.iterate(trial, settings.most_iterations)
            if iterations is not None:
                return replace(solver, iterations=iterations)
    if lattice.size > LARGEST_DENSE_SOLVE:
        raise UnsuitableError(
            f"finds the covariance too smooth to solve with on more than {LARGEST_DENSE_SOLVE:,} nodes",
            "add a small nugget, or use fewer nodes",
        )
    floor = _EXACT.floor * lattice.variance
    require_memory(24 * lattice.size**2, "a dense solve")
    return DenseSolver(floor, 0.0, np.ascontiguousarray(inverse_cholesky(covariance(np.eye(lattice.size)), floor)))
