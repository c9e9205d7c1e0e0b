"""Refining a field of the `multiscale` method: its torus by aliases, and its waves by summing them at more nodes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.aliases import AliasSubdivision
from ensemble.refinement.subdivision import Subdivision, coarse_nodes
from ensemble.sampling.multiscale.waves import SmoothWaves


@dataclass(frozen=True, eq=False)
class TwoScaleSubdivision(Subdivision):
    """It draws the coarse level's noise again, so it serves only the sampler's own realizations."""

    stored_as = "TwoScaleStage"

    aliases: AliasSubdivision | None
    waves: tuple[SmoothWaves, ...]  # for each level, or none
    position: int  # where the waves' noise starts

    @property
    def cost(self) -> float:
        return (self.aliases.cost if self.aliases else 0.0) + sum(waves.cost for waves in self.waves)

    def misfit(self, coarse: Array) -> tuple[Array, int]:
        raise NotImplementedError("Only fields from elsewhere are checked, and this subdivision never refines those.")

    def extended(self, longer: Self) -> Self:
        aliases = self.aliases and longer.aliases and self.aliases.extended(longer.aliases)
        return replace(self, errors=longer.errors, aliases=aliases, waves=self.waves + longer.waves[len(self.errors) :])

    def refine(self, coarse: Array, noise: PhiloxNoise, level: int, count: int) -> list[Array]:
        if self.aliases:
            levels = self.aliases.refine(coarse, noise, level, count)
        else:
            shapes = ([(nodes - 1 << step) + 1 for nodes in coarse.shape[1:]] for step in range(1, count + 1))
            levels = [np.zeros((len(coarse), *shape)) for shape in shapes]
        for waves, before, fields in zip(self.waves, [coarse, *levels], levels, strict=False):
            smooth = np.empty_like(fields)
            waves.fill(smooth, noise, self.position)
            fields += smooth
            fields[coarse_nodes(coarse.ndim - 1)] = before  # the same but for rounding
        return levels
