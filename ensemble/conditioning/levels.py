"""Conditioning the finer levels.

A level is refined as if there were no observations. What it then misses at places between the coarser nodes is kriged
with the covariance given those nodes, which leaves them unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ensemble.conditioning.conditioner import Conditioner, GaussianObservations
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.readings import ObservationOperator, check_tolerance, observation_operator
from ensemble.core.costs import WINDOW_PAIRS
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.factors import whitening_of
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.products import CovarianceProduct, covariance_product
from ensemble.refinement.refiner import Refiner, slices
from ensemble.refinement.stage import coarse_nodes
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Problem, Sampler


@dataclass(frozen=True, eq=False)
class FinerLevel(Saveable):
    stored_fields = {"operator": "readout", "product": "spreading"}

    product: CovarianceProduct
    # Those observations that lie between the nodes of the level before; None if none does.
    data: GaussianObservations | None = None
    before: ObservationOperator | None = None
    operator: ObservationOperator | None = None
    whitening: Array | None = None

    @property
    def error(self) -> float:
        return max(self.before.error, self.operator.error) if self.before and self.operator else 0.0


def finer_level(problem: Problem, data: GaussianObservations, coarse: Domain) -> FinerLevel:
    """`coarse` is the level before, over the region that is refined."""
    covariance, fine = problem.covariance, coarse.refined()
    product, heeded = covariance_product(covariance, fine), coarse.nodes_at(data.places) < 0
    if len(heeded) * fine.size > WINDOW_PAIRS and not covariance.markov_factors(fine.ndim):
        heeded &= _are_near(data, problem, coarse)
    if not heeded.any():
        return FinerLevel(product)
    loose = data.part(heeded).on_nodes(fine)
    before, operator = (
        observation_operator(NodeKriging.of(problem, grid), list(loose.places), spread)
        for grid, spread in ((coarse, cache(partial(covariance_product, covariance, coarse))), (fine, lambda: product))
    )
    check_tolerance(max(before, operator, key=lambda item: item.error), problem.limit)
    # Residual variance below the error of its own computation says nothing.
    floor = max(before.error, operator.error, 1e-13) * problem.variance
    matrix = before.residual.T @ before.residual + np.diag(loose.errors**2 + floor)
    return FinerLevel(product, loose, before, operator, whitening_of(matrix, problem.variance))


def _are_near(data: GaussianObservations, problem: Problem, region: Domain) -> AnyArray:
    """Within a cell of the region, or beyond an edge that it shares with the grid. Its margin hides the rest."""
    near = np.ones(len(data.values), bool)
    for axis, whole, (low, high), size in zip(
        data.places, problem.grid.bounds(), region.bounds(), region.shape[::-1], strict=True
    ):
        near &= np.abs(np.clip(axis, *whole) - (low + high) / 2) <= (high - low) * (0.5 + 1 / max(1, size - 1))
    return near


def sample_levels(
    sampler: Sampler,
    conditioner: Conditioner,
    refiner: Refiner,
    steps: Sequence[FinerLevel],
    fields: Array,
    noise: PhiloxNoise,
) -> tuple[list[Array], Array]:
    """Write level 0 to `fields`. Returns the finer levels over the region, and the unknown means that all lack."""
    region = fields[(slice(None), *slices(refiner.region))]
    if region.shape == fields.shape and not isinstance(sampler, PaddedSampler):
        # The refiner may draw the coarse modes again, and these know nothing of the observations.
        sampler.sample(fields, noise)
        finer = refiner.refine(fields, noise, len(steps))[1:]
        weights, means = conditioner.condition(fields, noise)
        sources = conditioner.operator.transposed(weights).reshape(fields.shape)
    else:
        means = conditioner.sample(sampler, fields, noise)
        finer, sources = refiner.refine(fields, noise, len(steps))[1:], np.zeros(region.shape)
    # Each level still lacks the covariances of the weights `sources` at the nodes of those before it.
    old = coarse_nodes(fields.ndim - 1)
    for level, (step, coarse, fine) in enumerate(zip(steps, [region, *finer], finer, strict=False), start=1):
        coarse_sources, sources = sources, np.zeros_like(fine)
        sources[old] = coarse_sources
        if sources.any():
            fine += step.product(sources.reshape(len(fine), -1).copy()).reshape(fine.shape)
        if step.data and step.before and step.operator and step.whitening is not None:
            misfits = step.data.misfits(fine, step.operator, noise.stream(level, Use.OBSERVATIONS)) - means[:, None]
            weights = multiply(multiply(step.whitening, misfits.T).T, step.whitening)
            new = step.operator.transposed(weights).reshape(fine.shape)
            new[old] -= step.before.transposed(weights).reshape(coarse.shape)
            sources += new
            fine += step.product(new.reshape(len(fine), -1)).reshape(fine.shape)
        fine[old] = coarse
    return finer, means
