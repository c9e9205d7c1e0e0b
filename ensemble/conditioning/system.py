"""The kriging system: from misfits at the observations to their weights, and to the coefficients of an unknown mean.

It knows the observations' covariance matrix K, and nothing of the nodes. Up to `MOST_DENSE_OBSERVATIONS` it keeps a
factor of K. Beyond that it takes conjugate gradients, for which the caller gives the product with K.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.conditioning.intervals.chain import IntervalChain
from ensemble.conditioning.intervals.tuning import interval_chain
from ensemble.conditioning.iterative import IterativeKriging, observations_preconditioner
from ensemble.conditioning.least_squares import LeastSquares, add_terms
from ensemble.conditioning.observations import GaussianObservations
from ensemble.core.costs import AFFORDABLE_PER_PLACE, BLAS_COST, COVARIANCE_COST, MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.numerics.factors import whitening_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.numerics.products import multiply
from ensemble.operators.vecchia import VecchiaPreconditioner
from ensemble.sampling.sampler import Problem

# This share of the variance is added for each interval, so that its value has room even under a singular matrix.
_INTERVAL_FLOOR = 1e-8
# The same for every observation of an iterative solve.
_ITERATIVE_FLOOR = 1e-9
# An iterative solve leaves at most this share of a misfit, unless the tolerance is looser.
_LARGEST_RESIDUAL = 1e-5
# Observations count as met if they are missed by less than this share of their size.
_LARGEST_MISS = 1e-5
# Weights beyond this, in units of the standard deviation, mean that the field would swing wildly between observations.
_LARGEST_WEIGHT = 1e9

# From rows of weights on the observations to their products with K.
TimesMatrix = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class KrigingSystem(Saveable):
    data: GaussianObservations
    whitening: Array  # W, where Wᵀ W is the inverse of K; empty if `iterative`
    iterative: IterativeKriging | None = None
    intervals: IntervalChain | None = None

    @classmethod
    def unsolved(cls, data: GaussianObservations) -> "KrigingSystem":
        return cls(data, np.zeros((0, 0)))

    def wanted(self, noise: PhiloxNoise, count: int) -> Array:
        """The values that each of `count` realizations must meet. Those of intervals are drawn from the noise."""
        values = np.tile(self.data.values, (count, 1))
        if self.intervals:
            values[:, self.intervals.chosen] += self.intervals.draw(noise, count)
        return values

    @cached_property
    def least_squares(self) -> LeastSquares:
        terms = self.data.terms
        if self.iterative:
            return LeastSquares.of(terms if self.iterative.for_terms is None else self.iterative.for_terms, terms)
        white = np.array([(self.whitening * term).sum(axis=1) for term in terms])
        return LeastSquares.of(white, white)

    def solve(self, misfits: Array, times_matrix: TimesMatrix | None = None) -> tuple[Array, Array]:
        """For each row of misfits: the observations' weights, and the coefficients of an unknown mean."""
        estimator = self.least_squares
        if self.iterative:
            assert times_matrix
            weights = np.vstack([self.iterative.solve(times_matrix, row[None])[0] for row in misfits])
            coefficients = estimator.coefficients(misfits)
            return add_terms(weights, -coefficients, estimator.probes), coefficients
        white = multiply(self.whitening, misfits.T).T.copy()
        coefficients = estimator.coefficients(white)
        return multiply(add_terms(white, -coefficients, estimator.probes), self.whitening), coefficients

    def solve_transposed(self, on_weights: Array, on_coefficients: Array, times_matrix: TimesMatrix | None) -> Array:
        """The transpose of `solve`, whose part that gives the weights is symmetric.

        For a reading's covariances with the observations, and its terms of an unknown mean, it gives kriging weights.
        """
        on_misfits = self.solve(on_weights, times_matrix)[0]
        if not on_coefficients.size:
            return on_misfits
        estimator = self.least_squares
        probes = estimator.probes if self.iterative else multiply(estimator.probes, self.whitening)
        return on_misfits + multiply(estimator.solved(on_coefficients.copy()), probes)


def solving_cost(observations: int) -> float:
    """Nominal nanoseconds to set up the kriging system."""
    if observations > MOST_DENSE_OBSERVATIONS:
        return 2 * AFFORDABLE_PER_PLACE * observations
    return observations**2 * (2 * COVARIANCE_COST + BLAS_COST * observations / 3)


def is_dense(observations: int) -> bool:
    return observations <= MOST_DENSE_OBSERVATIONS


def check_memory(observations: int) -> None:
    if is_dense(observations):
        require_memory(40 * observations**2, "kriging", "Use fewer observations", "observations")


def kriging_system(
    data: GaussianObservations, problem: Problem, times_matrix: TimesMatrix, coupling_error: float
) -> KrigingSystem:
    """An iterative solve need not be much more exact than the couplings are. That of a draft solves nothing."""
    with counting("solving the kriging system"):
        if not is_dense(len(data)):
            return _iterative_system(data, problem, times_matrix, coupling_error)
        if problem.is_draft:
            return KrigingSystem(data, np.eye(len(data)))
        return dense_system(data, problem.covariance.matrix_at(list(data.places)), problem.variance)


def dense_system(data: GaussianObservations, matrix: Array, variance: float) -> KrigingSystem:
    """From the covariance matrix of the observed places, which it overwrites."""
    diagonal = slice(None, None, len(matrix) + 1)
    matrix.flat[diagonal] += data.errors**2
    if data.bounds is not None:
        is_interval = data.bounds[0] < data.bounds[1]
        matrix.flat[diagonal] += np.where(is_interval, _INTERVAL_FLOOR * variance, 0.0)
    system = KrigingSystem(data, whitening_of(matrix, variance))
    if data.bounds is not None:
        require_memory(56 * len(matrix) ** 2, "intervals", "Use fewer observations", "observations")
        system = _with_intervals(system, data.bounds, None)
    _check_honoured(system, matrix, variance)
    return system


def _iterative_system(
    data: GaussianObservations, problem: Problem, times_matrix: TimesMatrix, coupling_error: float
) -> KrigingSystem:
    floor = _ITERATIVE_FLOOR * problem.variance
    system = KrigingSystem.unsolved(data)
    if problem.is_draft:  # with a residual above 1, the first iteration ends with the misfit as it is
        rows = np.arange(len(data), dtype=np.int32)
        identity = VecchiaPreconditioner(rows[:, None], np.ones((1, 1)), np.zeros_like(rows))
        return replace(system, iterative=IterativeKriging(identity, floor, residual=2.0))
    residual = float(np.clip(coupling_error / 10, problem.tolerance, max(problem.tolerance, _LARGEST_RESIDUAL)))
    preconditioner = observations_preconditioner(problem.covariance, list(data.places), data.errors, floor)
    iterative = IterativeKriging(preconditioner, floor, residual)
    trials = data.values[None] if data.mean_is_known else data.terms
    solutions, iterations = iterative.solve(times_matrix, trials)
    for_terms = None if data.mean_is_known else solutions
    system = replace(system, iterative=replace(iterative, iterations=iterations, for_terms=for_terms))
    return system if data.bounds is None else _with_intervals(system, data.bounds, times_matrix)


def _with_intervals(system: KrigingSystem, bounds: Array, times_matrix: TimesMatrix | None) -> KrigingSystem:
    """The kriging weights are the gradient of minus the values' log density. Their own gradient is the precision."""
    data = system.data
    chosen = np.flatnonzero(bounds[0] < bounds[1])
    if system.iterative:
        precision = np.empty((len(chosen), len(chosen)))
        with counting("intervals kriged", len(chosen)) as advance:
            for row, index in zip(precision, chosen.tolist(), strict=True):
                row[:] = system.solve(np.eye(1, len(data), index), times_matrix)[0][0, chosen]
                advance(1)
        precision = (precision + precision.T) / 2
    else:
        white = system.whitening[:, chosen]
        if len(data.terms):
            basis = np.linalg.qr(system.least_squares.probes.T)[0]
            white -= basis @ (basis.T @ white)
        precision = white.T @ white
    slopes = system.solve(data.values[None], times_matrix)[0][0, chosen]
    chain, values = interval_chain(precision, slopes, data.terms, data.values, bounds)
    return replace(system, data=replace(data, values=values), intervals=chain)


def _check_honoured(system: KrigingSystem, matrix: Array, variance: float) -> None:
    data = system.data
    deviation = np.sqrt(variance)
    weights, coefficients = system.solve(data.values[None])
    missed = np.abs(weights[0] @ matrix + data.trend(coefficients)[0] - data.values)
    is_missed = missed.max() > _LARGEST_MISS * max(deviation, np.abs(data.values).max())
    if is_missed or np.abs(weights).max() * deviation > _LARGEST_WEIGHT:
        worst = int(np.argmax(missed if missed.max() > _LARGEST_MISS * deviation else np.abs(weights[0])))
        raise InputError(
            f"cannot all be met exactly under this covariance, least of all row {data.rows[worst]}: nearby values "
            "differ by more than it allows. Give a measurement error, or add a nugget.",
            "observations",
        )
