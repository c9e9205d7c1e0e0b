"""The targets of fields whose kriging variance cannot be had: with very many observations, or with intervals."""

from functools import cached_property

import numpy as np

from ensemble.generator import Generator
from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import NoNoise
from ensemble.reductions.derived_targets import KrigingTarget
from ensemble.reductions.targets import CovarianceTarget, Target


class KrigingMeanTarget(Target):
    """The kriging mean alone. The variance would take one iterative solve for each node."""

    def __init__(self, prior: CovarianceTarget, generator: Generator, level: int) -> None:
        self.prior, self.generator, self.level, self.error = prior, generator, level, prior.error
        self.cost = generator.cost(level)

    @property
    def scale(self) -> float:
        return self.prior.scale

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.generator.untransformed(NoNoise(0), 1, self.level)[self.level][0])


class IntervalTarget(Target):
    """Nothing is known but the domain and the sampler's error."""

    why_unknown = (
        "There is no verdict: some observations are intervals (limits, bounds, categories or tied values), so the "
        "field's mean and covariance have no closed form to compare with."
    )

    def __init__(self, prior: CovarianceTarget) -> None:
        self.error, self.scaling, self.mask = prior.error, prior.scaling, prior.mask


def kriging_target(prior: CovarianceTarget, generator: Generator, level: int, budget: float) -> Target:
    if generator.conditioner and generator.conditioner.iterative:
        return KrigingMeanTarget(prior, generator, level)
    return KrigingTarget(prior, generator, level, budget)
