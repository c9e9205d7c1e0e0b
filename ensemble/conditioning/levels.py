"""Conditioning the finer levels on observations.

Level 0 honours the observations already, so a level is first refined as if there were none. It then misses those that
lie between the coarser nodes. That misfit is kriged and added, with the covariance that is left once the coarser nodes
are known. So these nodes keep their values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ensemble.conditioning.conditioner import Conditioner, GaussianObservations
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.readings import ObservationOperator, check_tolerance, observation_operator
from ensemble.core.costs import AFFORDABLE_SET_UP, FEW_NODES, MOST_DENSE_OBSERVATIONS, WINDOW_PAIRS
from ensemble.core.errors import InputError
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.factors import whitening_of
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.products import CovarianceProduct, covariance_product
from ensemble.refinement.planning import needs_kriging
from ensemble.refinement.refiner import Refiner, axis_ends, slices
from ensemble.refinement.stage import coarse_nodes
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Problem, Sampler

# Nominal nanoseconds that the stencil of one observation is worth.
_EACH = 1e7


@dataclass(frozen=True, eq=False)
class FinerLevel(Saveable):
    """What one level needs for that update. A run saves it."""

    stored_fields = {"operator": "readout", "product": "spreading"}

    product: CovarianceProduct  # with the covariance matrix of this level
    # Those observations that lie between the nodes of the level before; None if none does.
    data: GaussianObservations | None = None
    before: ObservationOperator | None = None  # gives the values at their places from the level before
    operator: ObservationOperator | None = None  # the same from this level
    whitening: Array | None = None  # W, where Wᵀ W is the inverse of their covariance matrix, given the level before

    @property
    def error(self) -> float:
        return max(self.before.error, self.operator.error) if self.before and self.operator else 0.0


def finer_level(problem: Problem, data: GaussianObservations, coarse: Domain) -> FinerLevel:
    """`coarse` is the level before, over the region that is refined."""
    covariance, coarse = problem.covariance, coarse.with_mask(None)
    fine = coarse.refined()
    product, heeded = covariance_product(covariance, fine), coarse.nodes_at(data.places) < 0
    if len(heeded) * fine.size > WINDOW_PAIRS and not (fine.axes and covariance.markov_factors(fine.ndim)):
        heeded &= _are_near(data, problem, coarse)
    if not heeded.any():
        return FinerLevel(product)
    if (count := int(heeded.sum())) > MOST_DENSE_OBSERVATIONS:
        raise InputError(
            f"cannot be made with {count:,} observations between the nodes; refinement takes at most "
            f"{MOST_DENSE_OBSERVATIONS:,}. Refine a window, or make the field on the finer grid from the start.",
            "levels",
        )
    loose = data.part(heeded).on_nodes(fine)
    before = _operator_on(problem, coarse, fine, loose, cache(partial(covariance_product, covariance, coarse)))
    operator = _operator_on(problem, fine, fine, loose, lambda: product)
    check_tolerance(max(before, operator, key=lambda item: item.error), problem.limit)
    # Residual variance below the error of its own computation says nothing.
    floor = max(before.error, operator.error, 1e-13) * problem.variance
    matrix = before.residual.T @ before.residual + np.diag(loose.errors**2 + floor)
    return FinerLevel(product, loose, before, operator, whitening_of(matrix, problem.variance))


def _operator_on(
    problem: Problem, grid: Domain, fine: Domain, data: GaussianObservations, product: Callable[[], CovarianceProduct]
) -> ObservationOperator:
    """The values at the observed places from the nodes of `grid`, which is the level `fine` or the one before it."""
    kriging, places = NodeKriging.of(problem, grid), list(data.places)
    if grid.size <= FEW_NODES or not needs_kriging(problem.covariance, fine):
        return observation_operator(kriging, places, product)
    kriging = replace(kriging, acceptable=problem.limit)  # so that the error is measured on a sample of the places
    for effort in (2, 16):
        way = kriging.graded(len(data.values), min(effort * AFFORDABLE_SET_UP, effort * _EACH * len(data.values)))
        if (operator := observation_operator(kriging, places, product, [way])).error <= problem.limit:
            break
    return operator


def _are_near(data: GaussianObservations, problem: Problem, region: Domain) -> AnyArray:
    """Within a cell of the region, or beyond an edge that it shares with the grid. Its margin hides the rest."""
    near = np.ones(len(data.values), bool)
    for name, axis in zip(region.names, problem.grid.along_axes(data.places), strict=True):
        whole, (low, high) = axis_ends(problem.grid, name), axis_ends(region, name)
        size = region.coordinate_axes[name].size
        near &= np.abs(np.clip(axis, whole[0], whole[1]) - (low + high) / 2) <= (high - low) * (
            0.5 + 1 / max(1, size - 1)
        )
    return near


def refines_first(sampler: Sampler, refiner: Refiner) -> bool:
    """Whether level 0 is refined before it is conditioned.

    The refiner of a whole grid may draw the coarse modes again, and these know nothing of the observations.
    """
    is_whole = tuple(last - first + 1 for first, last in refiner.region) == sampler.shape
    return is_whole and not isinstance(sampler, PaddedSampler)


def sample_levels(
    sampler: Sampler,
    conditioner: Conditioner,
    refiner: Refiner,
    steps: Sequence[FinerLevel],
    fields: Array,
    noise: PhiloxNoise,
) -> tuple[list[Array], Array]:
    """Write level 0 to `fields`. Returns the finer levels over the region, and the coefficients of an unknown mean."""
    region, wanted = fields[(slice(None), *slices(refiner.region))], conditioner.wanted(noise, len(fields))
    if refines_first(sampler, refiner):
        sampler.sample(fields, noise)
        finer = refiner.refine(fields, noise, len(steps))[1:]
        weights, coefficients = conditioner.condition(fields, noise, wanted)
        sources = conditioner.operator.transposed(weights).reshape(fields.shape)
    else:
        coefficients = conditioner.sample(sampler, fields, noise, wanted)
        finer, sources = refiner.refine(fields, noise, len(steps))[1:], np.zeros(region.shape)

    def wanted_at(data: GaussianObservations) -> tuple[Array, Array]:
        return wanted[:, np.isin(conditioner.data.rows, data.rows)], data.trend(coefficients)

    condition_finer(steps, [region, *finer], sources, noise, wanted_at)
    return finer, coefficients


def condition_finer(
    steps: Sequence[FinerLevel],
    levels: Sequence[Array],
    sources: Array,
    noise: PhiloxNoise,
    wanted_at: Callable[[GaussianObservations], tuple[Array, Array | float]],
) -> None:
    """Condition the levels beyond 0, in place. They still lack the covariances of the weights `sources` at level 0.

    For some of the observations, `wanted_at` gives the values that each realization must meet, and its trend there.
    """
    old = coarse_nodes(sources.ndim - 1)
    for level, (step, coarse, fine) in enumerate(zip(steps, levels, levels[1:], strict=False), start=1):
        coarse_sources, sources = sources, np.zeros_like(fine)
        sources[old] = coarse_sources
        if sources.any():
            fine += step.product(sources.reshape(len(fine), -1).copy()).reshape(fine.shape)
        if step.data and step.before and step.operator and step.whitening is not None:
            own, trend = wanted_at(step.data)
            misfits = step.data.misfits(fine, step.operator, noise.stream(level, Use.OBSERVATIONS), own)
            misfits -= trend
            weights = multiply(multiply(step.whitening, misfits.T).T, step.whitening)
            new = step.operator.transposed(weights).reshape(fine.shape)
            new[old] -= step.before.transposed(weights).reshape(coarse.shape)
            sources += new
            fine += step.product(new.reshape(len(fine), -1)).reshape(fine.shape)
        fine[old] = coarse
