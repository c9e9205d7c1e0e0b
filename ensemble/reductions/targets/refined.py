"""The target of a refined level."""

import numpy as np

from ensemble.core.costs import AFFORDABLE_SET_UP, FEW_NODES
from ensemble.domains.domain import Domain
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import Array, slabs
from ensemble.numerics.noise import NoNoise
from ensemble.operators.dense import cholesky_factor
from ensemble.reductions.lags.lines import Lags, Lines, directions, mean_products
from ensemble.reductions.targets.target import NEGLIGIBLE_ERROR, CovarianceTarget

# The rows of a factor are refined in batches of about this many values.
_REFINED_AT_A_TIME = 2**19


class RefinedTarget(CovarianceTarget):
    """That of a finer level of an approximate method. `coarse` is the target of level 0.

    Refinement keeps the approximation's nodes, and adds all the detail that the model has between them. So the level
    has neither the approximation's covariance nor the model's.
    """

    def __init__(self, coarse: CovarianceTarget, generator: Generator, level: int, grid: Domain) -> None:
        super().__init__(coarse.covariance, grid, generator.site.means(Nodes(level))[0], generator.error(level))
        self._coarse = coarse
        self._generator = generator
        self._level = level
        self._excesses: dict[Lags, Array | None] = {}

    def sampled_by_lag(self, lags: Lags) -> Array | None:
        if self._coarse.error <= NEGLIGIBLE_ERROR or not isinstance(lags, Lines):
            return None
        if lags not in self._excesses:
            self._excesses[lags] = self._kriged_excess(lags) if self._can_krige else self._interpolated_excess(lags)
        model = self.by_lag(lags)
        excess = self._excesses[lags]
        return None if model is None or excess is None else model + excess

    @property
    def _can_krige(self) -> bool:
        """A sum of Fourier modes is refined from its noise, and not by kriging. Its error is smooth in any case."""
        sampler = self._generator.sampler
        cost = (sampler.size + sampler.noise_size) * self._generator.cost(self._level)
        is_small = max(sampler.size, sampler.noise_size) <= FEW_NODES
        return is_small and cost <= AFFORDABLE_SET_UP and not sampler.refinable_torus

    def _kriged_excess(self, lines: Lines) -> Array:
        """The new nodes are K z plus a residual that suits the model, so the error is K (B Bᵀ − C) Kᵀ."""
        sampler = self._generator.sampler
        sampled = sampler.apply(np.eye(sampler.noise_size))
        wanted = cholesky_factor(self.covariance, self._coarse.grid.with_mask(None)).reshape(-1, *sampler.shape)
        return self._kriged_products(lines, sampled) - self._kriged_products(lines, wanted)

    def _kriged_products(self, lines: Lines, fields: Array) -> Array:
        refinement = self._generator.gaussian_fields.refinement
        assert refinement
        refiner = refinement.structures[0].refiner
        assert refiner
        sums = np.zeros(lines.lags)
        for rows in slabs((len(fields), self.grid.size), _REFINED_AT_A_TIME):
            kriged = refiner.refine(fields[rows], NoNoise(0), self._level)[-1]
            sums += mean_products(lines, refiner.crop(kriged, self._level), self.grid)
        return sums

    def _interpolated_excess(self, lines: Lines) -> Array | None:
        """That of level 0, between its lags. This is close where the error spans several nodes, as on a large grid."""
        step = 2**self._level
        candidates = directions(self._coarse.grid, lines.lags // step + 2)
        coarse = next(candidate for candidate in candidates if candidate.name == lines.name)
        sampled = self._coarse.sampled_by_lag(coarse)
        wanted = self._coarse.by_lag(coarse)
        if sampled is None or wanted is None:
            return None
        return np.asarray(np.interp(np.arange(lines.lags) / step, np.arange(coarse.lags), sampled - wanted))
