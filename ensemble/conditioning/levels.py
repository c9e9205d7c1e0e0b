"""Conditioning the finer levels on observations.

Level 0 honours the observations already, so a level is first refined as if there were none. It then misses those that
lie between the coarser nodes. That misfit is kriged and added, with the covariance that is left once the coarser nodes
are known. So these nodes keep their values. On a large uneven grid, each place is read from a stencil of some hundred
nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.readings import ObservationOperator
from ensemble.conditioning.system import KrigingSystem
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.operators.products import CovarianceProduct
from ensemble.refinement.refiner import Refiner
from ensemble.refinement.subdivision import coarse_nodes
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Sampler

# An error is seldom aligned with smaller weights, so up to this sum of their squares it counts as it is.
_MODEST_WEIGHTS = 10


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
    magnified_error: float = 0.0  # what their weights make of this level's own error, where that is more

    @property
    def error(self) -> float:
        if not (self.before and self.operator):
            return 0.0
        return max(self.before.error, self.operator.error, self.magnified_error)

    @property
    def has_heavy_weights(self) -> bool:
        """Whether some place is read with weights that may magnify an error."""
        operators = [operator for operator in (self.before, self.operator) if operator]
        return any(operator.squared_weights().max() > _MODEST_WEIGHTS for operator in operators)

    def missing_sources(self, fine: Array, noise: PhiloxNoise, wanted: Array, trend: Array | float) -> Array:
        """Weights on this level's nodes, whose covariances make the fields meet the `wanted` values.

        It is the usual update, with H less the kriging from the level before in place of H.
        """
        assert self.operator
        count = wanted.shape[1]
        site_noise = np.empty((len(fine), 2 * count))
        noise.fill(site_noise)
        misfits = wanted - self.operator(fine, site_noise) - self._system.data.errors * site_noise[:, count:] - trend
        return self.sources_for(misfits, fine.shape[1:])

    def sources_for(self, misfits: Array, shape: tuple[int, ...]) -> Array:
        assert self.before
        assert self.operator
        weights = self._system.solve(misfits)[0]
        sources = self.operator.transposed(weights).reshape(len(misfits), *shape)
        at_old_nodes = sources[coarse_nodes(len(shape))]
        at_old_nodes -= self.before.transposed(weights).reshape(at_old_nodes.shape)
        return sources

    @cached_property
    def _system(self) -> KrigingSystem:
        """Level 0 has estimated the mean already."""
        assert self.data
        assert self.whitening is not None
        return KrigingSystem(replace(self.data, mean_is_known=True, basis=None), self.whitening)


def refines_first(sampler: Sampler, refiner: Refiner) -> bool:
    """Whether level 0 is refined before it is conditioned.

    The refiner of a whole grid may draw the coarse modes again, and these know nothing of the observations.
    """
    is_whole = tuple(last - first + 1 for first, last in refiner.region) == sampler.shape
    return is_whole and not isinstance(sampler, PaddedSampler)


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
        coarse_sources = sources
        sources = np.zeros_like(fine)
        sources[old] = coarse_sources
        if sources.any():
            fine += step.product(sources.reshape(len(fine), -1).copy()).reshape(fine.shape)
        if step.data:
            missing = step.missing_sources(fine, noise.stream(level, Use.OBSERVATIONS), *wanted_at(step.data))
            sources += missing
            fine += step.product(missing.reshape(len(fine), -1)).reshape(fine.shape)
        fine[old] = coarse
