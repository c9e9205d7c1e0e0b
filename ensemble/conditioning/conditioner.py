"""Turning unconditional realizations into conditional ones, by kriging (Journel and Huijbregts 1978).

With observations d, and an operator H that gives a field's values at the observed places, a realization z becomes
z + C Hᵀ (H C Hᵀ)⁻¹ (d − H z). In words: krige the realization's misfit at the observations, and add that to it.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ensemble.conditioning.intervals.chain import IntervalChain
from ensemble.conditioning.intervals.tuning import interval_chain
from ensemble.conditioning.iterative import IterativeKriging, observations_preconditioner
from ensemble.conditioning.least_squares import LeastSquares, add_terms
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.padding import Padding
from ensemble.conditioning.readings import (
    ObservationOperator,
    SequentialOperator,
    check_tolerance,
    observation_operator,
)
from ensemble.core.costs import (
    AFFORDABLE_PER_PLACE,
    BLAS_COST,
    COVARIANCE_COST,
    FEW_OBSERVATIONS,
    MOST_DENSE_OBSERVATIONS,
    MOST_STORED_PAIRS,
    PRODUCT_COST,
    SPARSE_COST,
)
from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.factors import whitening_of
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.dense import cross_covariance
from ensemble.operators.products import CovarianceProduct, covariance_product, has_fast_product
from ensemble.operators.vecchia import VecchiaPreconditioner
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Problem, Sampler

MOST_OBSERVATIONS = 100_000
# This share of the variance is added for each interval, so that its value has room even under a singular matrix.
_INTERVAL_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class GaussianObservations(Saveable):
    """Observations of the Gaussian field."""

    stored_as = "Data"

    places: tuple[Array, ...]
    values: Array  # less the prior mean
    errors: Array  # standard deviations
    rows: AnyArray  # where they are in their file
    mean_is_known: bool
    # The terms of an unknown mean, with a row for each observation. None for a constant one.
    basis: Array | None = None
    # If some are intervals: a row of lower and a row of upper bounds, less the prior mean. `values` lie within them.
    bounds: Array | None = None

    @property
    def terms(self) -> Array:
        """A row for each coefficient that is estimated. There is none if the mean is known."""
        if self.basis is None:
            return np.ones((int(not self.mean_is_known), len(self.values)))
        return np.ascontiguousarray(self.basis.T)

    def trend(self, coefficients: Array) -> Array:
        """The estimated mean at the observations, for each row of coefficients."""
        return add_terms(np.zeros((len(coefficients), len(self.values))), coefficients, self.terms)

    def part(self, chosen: AnyArray) -> "GaussianObservations":
        places = tuple(axis[chosen] for axis in self.places)
        values, errors, rows = self.values[chosen], self.errors[chosen], self.rows[chosen]
        basis = None if self.basis is None else self.basis[chosen]
        bounds = None if self.bounds is None else self.bounds[:, chosen]
        return replace(self, places=places, values=values, errors=errors, rows=rows, basis=basis, bounds=bounds)

    def on_nodes(self, grid: Domain) -> "GaussianObservations":
        """Places that are nodes but for rounding get the nodes' very positions, so that they share their nugget."""
        nodes = grid.nodes_at(self.places)
        exact = zip(grid.positions(np.maximum(nodes, 0)), self.places, strict=True)
        return replace(self, places=tuple(np.where(nodes >= 0, at, place) for at, place in exact))

    def misfits(
        self, fields: Array, operator: ObservationOperator | SequentialOperator, noise: PhiloxNoise, wanted: Array
    ) -> Array:
        """What the fields' readings lack of the `wanted` values, which `Conditioner.wanted` gives."""
        values = np.empty((len(fields), 2 * len(self.values)))
        noise.fill(values)
        return wanted - operator(fields, values) - self.errors * values[:, len(self.values) :]


@dataclass(frozen=True, eq=False)
class Conditioner(Saveable):
    """Everything that the update needs. A run saves it."""

    stored_fields = {"operator": "readout", "product": "spreading"}

    data: GaussianObservations
    operator: ObservationOperator | SequentialOperator  # H
    whitening: Array  # W, where Wᵀ W is the inverse of the observations' covariance matrix; empty if `iterative`
    cross: Array | None  # the covariances between observations and nodes, where keeping them is the cheaper way
    product: CovarianceProduct | None  # C; not needed with `cross`, or where the operator holds those covariances
    nodes: AnyArray  # the flat index of each observation's node, or -1
    twins: AnyArray  # for each observation the first at its place, whose nugget it shares
    iterative: IterativeKriging | None = None
    # Whether H and C act on the wider domain of a `PaddedSampler`. If not, they act on the field's own nodes.
    is_on_wider_domain: bool = True
    intervals: IntervalChain | None = None

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one realization."""
        each = self.operator.cost + (
            25.0 * self.operator.nodes if self.cross is None else PRODUCT_COST * self.cross.size
        )
        if self.iterative:
            each = (1 + self.iterative.iterations) * (each + 2 * SPARSE_COST * self.iterative.preconditioner.nodes.size)
        return each + (self.intervals.cost if self.intervals else 0.0)

    def wanted(self, noise: PhiloxNoise, count: int) -> Array:
        """The values that each of `count` realizations must meet. Those of intervals are drawn."""
        values = np.tile(self.data.values, (count, 1))
        if self.intervals:
            values[:, self.intervals.chosen] += self.intervals.draw(noise.stream(0, Use.INTERVALS), count)
        return values

    @cached_property
    def least_squares(self) -> LeastSquares:
        terms = self.data.terms
        if self.iterative:
            return LeastSquares.of(terms if self.iterative.for_terms is None else self.iterative.for_terms, terms)
        white = np.array([(self.whitening * term).sum(axis=1) for term in terms])
        return LeastSquares.of(white, white)

    def solve(self, misfits: Array) -> tuple[Array, Array]:
        """For each row of misfits: the observations' weights, and the coefficients of an unknown mean."""
        estimator = self.least_squares
        if self.iterative:
            weights = np.vstack([self.iterative.solve(self.times_matrix, row[None])[0] for row in misfits])
            coefficients = estimator.coefficients(misfits)
            return add_terms(weights, -coefficients, estimator.probes), coefficients
        white = multiply(self.whitening, misfits.T).T.copy()
        coefficients = estimator.coefficients(white)
        return multiply(add_terms(white, -coefficients, estimator.probes), self.whitening), coefficients

    def times_matrix(self, weights: Array) -> Array:
        """The product with the covariance matrix that the drawn values at the observed places really have."""
        assert self.product
        assert self.iterative
        at_places = np.array([np.bincount(self.twins, row, len(row)) for row in weights])[:, self.twins]
        noise = self.iterative.nugget * at_places + self.data.errors**2 * weights
        return np.asarray(self.operator.times_covariance(weights, self.product) + noise)

    def sample(self, sampler: Sampler, fields: Array, noise: PhiloxNoise, wanted: Array) -> Array:
        """Write conditional fields, without an unknown mean. Returns that mean's coefficients for each."""
        if not (isinstance(sampler, PaddedSampler) and self.is_on_wider_domain):
            sampler.sample(fields, noise)
            return self.condition(fields, noise, wanted)[1]
        coefficients = np.empty((len(fields), len(self.data.terms)))
        for rows in sampler.batches(len(fields)):
            own = noise.skip(rows.start)
            wide = sampler.draw(fields[rows], own)
            coefficients[rows] = self.condition(fields[rows], own, wanted[rows], sampler, wide)[1]
        return coefficients

    def condition(
        self,
        fields: Array,
        noise: PhiloxNoise,
        wanted: Array,
        padded: PaddedSampler | None = None,
        wide: Array | None = None,
    ) -> tuple[Array, Array]:
        """Add the kriged misfit to the fields, in place. Returns what `solve` does.

        Where the fields are part of `wide` ones that have no nugget, the readings come from those, and get their
        nugget here: that of their node if they lie on one, and otherwise their own.
        """
        own, on_nodes = noise.stream(0, Use.OBSERVATIONS), np.flatnonzero(self.nodes >= 0)
        flat, nodes = fields.reshape(len(fields), -1), self.nodes[on_nodes]
        misfits = self.data.misfits(fields if wide is None else wide, self.operator, own, wanted)
        if padded and padded.nugget and wide is not None:
            own.fill(nuggets := np.empty_like(misfits), 2 * len(self.nodes))
            nuggets = math.sqrt(padded.nugget) * nuggets[:, self.twins]
            at: tuple[Any, ...] = (slice(None), *np.unravel_index(nodes, padded.shape))
            nuggets[:, on_nodes] = fields[at] - padded.crop(wide)[at]
            misfits -= nuggets
        weights, coefficients = self.solve(misfits)
        for rows in slabs(fields.shape, 2**20):
            kriged = self._kriged(weights[rows])
            fields[rows] += padded.crop(kriged) if padded else kriged.reshape(-1, *fields.shape[1:])
        if padded:
            np.add.at(flat.T, nodes, padded.nugget * weights.T[on_nodes])
        self._pin(fields, wanted - self.data.trend(coefficients))
        return weights, coefficients

    def _pin(self, fields: Array, values: Array) -> None:
        """Kriging meets exact observations at nodes only to within the errors of the others."""
        exact = (self.nodes >= 0) & (self.data.errors == 0)
        fields.reshape(len(fields), -1)[:, self.nodes[exact]] = values[:, exact]

    def _kriged(self, weights: Array) -> Array:
        if self.cross is not None:
            return multiply(weights, self.cross)
        sources = self.operator.transposed(weights)
        return self.product(sources) if self.product else sources


_Conditioner = TypeVar("_Conditioner", bound=Conditioner)


def solving_cost(observations: int) -> float:
    """Nominal nanoseconds to set up the kriging system."""
    if observations > MOST_DENSE_OBSERVATIONS:
        return 2 * AFFORDABLE_PER_PLACE * observations
    return observations**2 * (2 * COVARIANCE_COST + BLAS_COST * observations / 3)


def conditioner_of(problem: Problem, data: GaussianObservations, padding: Padding | None) -> Conditioner:
    """Observations at nodes must have the nodes' very positions, as `GaussianObservations.on_nodes` gives them."""
    places, count = list(data.places), len(data.values)
    is_dense = count <= MOST_DENSE_OBSERVATIONS
    check_memory(count)
    operator, cross, product = (
        (padding.operator, padding.cross, padding.product) if padding else _on_nodes(problem, data)
    )
    check_tolerance(operator, problem.limit)
    _, firsts, groups = np.unique(np.column_stack(places), axis=0, return_index=True, return_inverse=True)
    nodes, twins, whitening = problem.grid.nodes_at(places), firsts[groups.ravel()], np.eye(count * is_dense)
    product = product if cross is None or not is_dense else None
    conditioner = Conditioner(data, operator, whitening, cross, product, nodes, twins, None, padding is not None)
    return with_system(conditioner, problem, padding.nugget if padding else 0.0)


def check_memory(observations: int) -> None:
    if observations <= MOST_DENSE_OBSERVATIONS:
        require_memory(40 * observations**2, "kriging", "Use fewer observations", "observations")


def with_system(conditioner: Conditioner, problem: Problem, nugget: float = 0.0) -> Conditioner:
    """With its kriging system set up. `nugget` is the variance that its product lacks."""
    data = conditioner.data
    places, count = list(data.places), len(data.values)
    with counting("solving the kriging system"):
        if count > MOST_DENSE_OBSERVATIONS:
            return _with_iterative_solve(conditioner, problem, nugget)
        if not problem.is_draft:
            return solved(conditioner, problem.covariance.matrix_at(places), problem.variance)
    return conditioner


def solved(conditioner: _Conditioner, matrix: Array, variance: float) -> _Conditioner:
    """With its dense system factored, and the chain for its intervals. It overwrites the observed places' matrix."""
    data = conditioner.data
    matrix.flat[:: len(matrix) + 1] += data.errors**2
    if data.bounds is not None:
        matrix.flat[:: len(matrix) + 1] += _INTERVAL_FLOOR * variance * (data.bounds[0] < data.bounds[1])
    conditioner = replace(conditioner, whitening=whitening_of(matrix, variance))
    if data.bounds is not None:
        require_memory(56 * len(matrix) ** 2, "intervals", "Use fewer observations", "observations")
        conditioner = _with_intervals(conditioner, data.bounds)
    _check_honoured(conditioner, matrix, variance)
    return conditioner


def _with_intervals(conditioner: _Conditioner, bounds: Array) -> _Conditioner:
    """The kriging weights are the gradient of minus the values' log density. Their own gradient is the precision."""
    data, chosen = conditioner.data, np.flatnonzero(bounds[0] < bounds[1])
    if conditioner.iterative:
        precision = np.empty((len(chosen), len(chosen)))
        with counting("intervals kriged", len(chosen)) as advance:
            for row, index in zip(precision, chosen.tolist(), strict=True):
                row[:] = conditioner.solve(np.eye(1, len(data.values), index))[0][0, chosen]
                advance(1)
        precision = (precision + precision.T) / 2
    else:
        white = conditioner.whitening[:, chosen]
        if len(data.terms):
            basis = np.linalg.qr(conditioner.least_squares.probes.T)[0]
            white -= basis @ (basis.T @ white)
        precision = white.T @ white
    slopes = conditioner.solve(data.values[None])[0][0, chosen]
    chain, values = interval_chain(precision, slopes, data.terms, data.values, bounds)
    return replace(conditioner, data=replace(data, values=values), intervals=chain)


def _on_nodes(
    problem: Problem, data: GaussianObservations
) -> tuple[ObservationOperator, Array | None, CovarianceProduct | None]:
    """H for the field's own nodes, with either the stored covariances C Hᵀ or the product with C."""
    covariance, grid, places, count = problem.covariance, problem.grid, list(data.places), len(data.values)
    product = cache(partial(covariance_product, covariance, grid))
    operator, pairs = observation_operator(NodeKriging.of(problem, grid), places, product), count * grid.size
    is_few = count <= FEW_OBSERVATIONS and pairs <= MOST_STORED_PAIRS
    if count > MOST_DENSE_OBSERVATIONS or (not is_few and has_fast_product(covariance, grid)):
        return operator, None, product()
    require_memory(16 * pairs, "kriging", "Use fewer nodes or observations")
    return operator, cross_covariance(covariance, grid, places), None


def _with_iterative_solve(conditioner: Conditioner, problem: Problem, nugget: float) -> Conditioner:
    data, floor = conditioner.data, 1e-9 * problem.variance
    residual = float(np.clip(conditioner.operator.error / 10, problem.tolerance, max(problem.tolerance, 1e-5)))
    if problem.is_draft:  # one iteration of a draft would end with the misfit as it is
        rows = np.arange(len(data.values), dtype=np.int32)
        unsolved = IterativeKriging(VecchiaPreconditioner(rows[:, None], np.ones((1, 1)), 0 * rows), nugget, floor, 2.0)
        return replace(conditioner, iterative=unsolved)
    preconditioner = observations_preconditioner(problem.covariance, list(data.places), data.errors, floor)
    conditioner = replace(
        conditioner, iterative=(iterative := IterativeKriging(preconditioner, nugget, floor, residual))
    )
    trials = data.values[None] if data.mean_is_known else data.terms
    solutions, iterations = iterative.solve(conditioner.times_matrix, trials)
    for_terms = None if data.mean_is_known else solutions
    conditioner = replace(conditioner, iterative=replace(iterative, iterations=iterations, for_terms=for_terms))
    return conditioner if data.bounds is None else _with_intervals(conditioner, data.bounds)


def _check_honoured(conditioner: Conditioner, matrix: Array, variance: float) -> None:
    data = conditioner.data
    weights, coefficients = conditioner.solve(data.values[None])
    missed = np.abs(weights[0] @ matrix + data.trend(coefficients)[0] - data.values)
    # Huge weights of opposite sign mean that the field would swing wildly between the observations.
    if (
        missed.max() > 1e-5 * max(np.sqrt(variance), np.abs(data.values).max())
        or np.abs(weights).max() * np.sqrt(variance) > 1e9
    ):
        worst = int(np.argmax(missed if missed.max() > 1e-5 * np.sqrt(variance) else np.abs(weights[0])))
        raise InputError(
            f"cannot all be met exactly under this covariance, least of all row {data.rows[worst]}: nearby values "
            "differ by more than it allows. Give a measurement error, or add a nugget.",
            "observations",
        )
