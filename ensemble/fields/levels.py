"""The finer levels of the Gaussian fields. Each structure is refined on its own, and the factors are mixed last."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ensemble.conditioning.conditioner import FactorUpdate
from ensemble.conditioning.levels import FinerLevel, condition_finer, refines_first
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.refinement.refiner import Refiner
from ensemble.refinement.subdivision import Extent, coarse_nodes, slices
from ensemble.sampling.joint import WhiteNoise
from ensemble.sampling.sampler import Sampler

# The errors of these ways to refine are measured at some nodes, and are no bound.
_MEASURED_WAYS = {"traced aliases", "kriging"}


class StructureLevels(Saveable, ABC):
    """The finer levels of one structure."""

    @abstractmethod
    def make(
        self, sampler: Sampler, coarse: Array, noise: PhiloxNoise, count: int, update: FactorUpdate | None
    ) -> list[Array]:
        """Levels 1 to `count` of a factor, within the window. An update also conditions `coarse`, in place."""

    @property
    def refiner(self) -> Refiner | None:
        return None

    @property
    def steps(self) -> tuple[FinerLevel, ...]:
        return ()


@dataclass(frozen=True, eq=False)
class RefinedLevels(StructureLevels):
    plan: Refiner
    conditioning: tuple[FinerLevel, ...]  # one for each level, if there are observations

    @property
    def refiner(self) -> Refiner:
        return self.plan

    @property
    def steps(self) -> tuple[FinerLevel, ...]:
        return self.conditioning

    def make(
        self, sampler: Sampler, coarse: Array, noise: PhiloxNoise, count: int, update: FactorUpdate | None
    ) -> list[Array]:
        if update is None:
            finer = self.plan.refine(coarse, noise, count)[1:]
        else:
            finer = self._conditional(sampler, coarse, noise, count, update)
        return [self.plan.crop(fields, level) for level, fields in enumerate(finer, start=1)]

    def _conditional(
        self, sampler: Sampler, coarse: Array, noise: PhiloxNoise, count: int, update: FactorUpdate
    ) -> list[Array]:
        region = coarse[:, *slices(self.plan.region)]
        if refines_first(sampler, self.plan):
            finer = self.plan.refine(coarse, noise, count)[1:]
            update.apply(sampler, coarse)
            sources = update.coupling.sources(update.weights).reshape(coarse.shape)
        else:
            update.apply(sampler, coarse)
            finer = self.plan.refine(coarse, noise, count)[1:]
            sources = np.zeros(region.shape)
        condition_finer(self.conditioning[:count], [region, *finer], sources, noise, update.wanted_at)
        return finer


@dataclass(frozen=True, eq=False)
class NuggetLevels(StructureLevels):
    """New nodes get new noise, or the value of the site that lies on them."""

    window: Extent
    samplers: tuple[WhiteNoise, ...]  # one for each level
    site_nodes: tuple[AnyArray, ...]  # for each level, the node of each site or -1

    def make(
        self, sampler: Sampler, coarse: Array, noise: PhiloxNoise, count: int, update: FactorUpdate | None
    ) -> list[Array]:
        at_sites = np.zeros((len(coarse), 0))
        if update:
            update.apply(sampler, coarse)
            at_sites = update.conditional_values()
        levels = [coarse[:, *slices(self.window)]]
        for level in range(1, count + 1):
            white_noise = self.samplers[level - 1]
            fine = np.empty((len(coarse), *white_noise.shape))
            white_noise.fill(fine, noise.stream(level, Use.FIELD))
            fine[coarse_nodes(fine.ndim - 1)] = levels[-1]
            white_noise.put(fine, self.site_nodes[level - 1] if update else np.zeros(0, int), at_sites)
            levels.append(fine)
        return levels[1:]


@dataclass(frozen=True, eq=False)
class Refinement(Saveable):
    """The finer levels of all structures."""

    levels: int
    window: Extent
    structures: tuple[StructureLevels, ...]
    # For each level, the node of each observation or -1. It is empty where the factor is the variable itself.
    observed_nodes: tuple[AnyArray, ...] = ()
    # Some levels, each with the error of its conditional fields that trials have measured.
    measured_errors: tuple[tuple[int, float], ...] = ()

    @property
    def _refiners(self) -> list[Refiner]:
        return [structure.refiner for structure in self.structures if structure.refiner]

    def shape(self, level: int) -> tuple[int, ...]:
        return tuple((last - first) * 2**level + 1 for first, last in self.window)

    def error(self, level: int) -> float:
        """The covariance error of the unconditional fields on that level."""
        return max((refiner.errors[level - 1] for refiner in self._refiners), default=0.0)

    def steps(self, level: int) -> list[FinerLevel]:
        """The updates of all structures up to that level."""
        return [step for structure in self.structures for step in structure.steps[:level]]

    def conditioning_error(self, level: int) -> float:
        return max([self.magnified_error(level), *(step.error for step in self.steps(level))])

    def magnified_error(self, level: int) -> float:
        measured = dict(self.measured_errors).get(level, 0.0)
        return max([measured, *(step.magnified_error for step in self.steps(level))])

    def is_measured(self, level: int) -> bool:
        return any(_MEASURED_WAYS.intersection(refiner.names[:level]) for refiner in self._refiners)

    def way(self, level: int) -> str:
        """How that level is made, in words."""
        return " + ".join(dict.fromkeys(refiner.names[level - 1] for refiner in self._refiners)) or "nugget"

    @property
    def outside_error(self) -> float | None:
        """The covariance error between the window's new nodes and coarse nodes far from it, if that is known."""
        errors = [refiner.outside_error for refiner in self._refiners]
        known = [error for error in errors if error is not None]
        return max(known, default=0.0) if known == errors else None

    def cost(self, structure: int, level: int) -> float:
        """Nominal nanoseconds for one factor of that structure, without observations."""
        refiner = self.structures[structure].refiner
        return refiner.cost(level) if refiner else 0.0
