"""Conditioning the finer levels.

A level is refined as if there were no observations. What it then misses at places between the coarser nodes is kriged
with the covariance given those nodes, which leaves them unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ensemble.base.arrays import AnyArray, Array
from ensemble.base.products import multiply
from ensemble.base.saving import Saveable
from ensemble.model.grid import Grid
from ensemble.samplers.cascade import exponential_factors
from ensemble.samplers.conditioning.conditioner import Conditioner, Data
from ensemble.samplers.conditioning.padding import PaddedSampler
from ensemble.samplers.conditioning.readout import Readout, check_tolerance, readout_of
from ensemble.samplers.conditioning.roots import whitening_of
from ensemble.samplers.conditioning.spreading import Spreading, spreading_of
from ensemble.samplers.conditioning.stencils import Stencils
from ensemble.samplers.noise import PhiloxNoise, Use
from ensemble.samplers.refinement.refiner import Refiner, slices
from ensemble.samplers.refinement.stage import coarse_nodes
from ensemble.samplers.sampler import Problem, Sampler

# Up to this many pairs of an observation and a node, a window heeds even the observations far outside it.
_FEW_PAIRS = 2**20


@dataclass(frozen=True, eq=False)
class FinerLevel(Saveable):
    spreading: Spreading
    # Those observations that lie between the nodes of the level before; None if none does.
    data: Data | None = None
    before: Readout | None = None
    readout: Readout | None = None
    whitening: Array | None = None

    @property
    def error(self) -> float:
        return max(self.before.error, self.readout.error) if self.before and self.readout else 0.0


def finer_level(problem: Problem, data: Data, coarse: Grid) -> FinerLevel:
    """`coarse` is the level before, over the region that is refined."""
    covariance, fine = problem.covariance, coarse.refined()
    spreading, heeded = spreading_of(covariance, fine), coarse.nodes_at(data.places) < 0
    if len(heeded) * fine.size > _FEW_PAIRS and not exponential_factors(covariance, fine.ndim):
        heeded &= _are_near(data, problem, coarse)
    if not heeded.any():
        return FinerLevel(spreading)
    loose = data.part(heeded).on_nodes(fine)
    before, readout = (
        readout_of(Stencils.of(problem, grid), list(loose.places), spread)
        for grid, spread in ((coarse, cache(partial(spreading_of, covariance, coarse))), (fine, lambda: spreading))
    )
    check_tolerance(max(before, readout, key=lambda item: item.error), problem.limit)
    # Residual variance below the error of its own computation says nothing.
    floor = max(before.error, readout.error, 1e-13) * problem.variance
    matrix = before.residual.T @ before.residual + np.diag(loose.errors**2 + floor)
    return FinerLevel(spreading, loose, before, readout, whitening_of(matrix, problem.variance))


def _are_near(data: Data, problem: Problem, region: Grid) -> AnyArray:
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
        sources = conditioner.readout.transposed(weights).reshape(fields.shape)
    else:
        means = conditioner.sample(sampler, fields, noise)
        finer, sources = refiner.refine(fields, noise, len(steps))[1:], np.zeros(region.shape)
    # Each level still lacks the covariances of the weights `sources` at the nodes of those before it.
    old = coarse_nodes(fields.ndim - 1)
    for level, (step, coarse, fine) in enumerate(zip(steps, [region, *finer], finer, strict=False), start=1):
        coarse_sources, sources = sources, np.zeros_like(fine)
        sources[old] = coarse_sources
        if sources.any():
            fine += step.spreading(sources.reshape(len(fine), -1).copy()).reshape(fine.shape)
        if step.data and step.before and step.readout and step.whitening is not None:
            misfits = step.data.misfits(fine, step.readout, noise.stream(level, Use.OBSERVATIONS)) - means[:, None]
            weights = multiply(multiply(step.whitening, misfits.T).T, step.whitening)
            new = step.readout.transposed(weights).reshape(fine.shape)
            new[old] -= step.before.transposed(weights).reshape(coarse.shape)
            sources += new
            fine += step.spreading(new.reshape(len(fine), -1)).reshape(fine.shape)
        fine[old] = coarse
    return finer, means
