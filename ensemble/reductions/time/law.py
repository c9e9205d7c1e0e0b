"""What the statistics of a field in time are taken about, and compared with."""

from dataclasses import dataclass

import numpy as np

from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.time.terms import timescales_in_steps
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.ensemble_statistics import EnsembleStatistics
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.targets.target import CovarianceTarget, Target
from ensemble.reductions.time.lags import TimeLags
from ensemble.transforms.point_maps import Exponentiation

# Arrays by name that are summed over steps.
Sums = dict[str, AnyArray]


@dataclass(frozen=True, eq=False)
class Centres:
    """For each variable. They travel with the tasks. These are the same at all steps."""

    of_values: tuple[AnyArray, ...]
    are_means: tuple[bool, ...]  # whether each is the true mean, or only close to it
    # The means before the transforms, where the verdict tests the Gaussian field.
    of_gaussian: tuple[Array | None, ...]

    def during(self, generator: Generator, level: int) -> "Centres":
        """At the generator's steps, as arrays that broadcast to (time, nodes...)."""
        return self


def timescales_of(field: FieldDefinition) -> list[float]:
    """Of each structure, in steps. That of one which is constant in time is infinite."""
    assert field.timeline
    return list(timescales_in_steps(field.given_structures, field.timeline))


class SteadyLaw:
    """That of one level of a field whose law is the same at all times. `in_space` are the statistics of one time.

    A law that varies overrides `centres`, `at_nodes` and `expected`, and makes `in_space` and `in_time` from the sums
    of what it has expected. So a run that goes on in time computes targets only for its new steps.
    """

    is_steady = True

    def __init__(self, field: FieldDefinition, in_space: EnsembleStatistics, level: int, lags: TimeLags) -> None:
        self.field = field
        self.level = level
        self.lags = lags
        self.grid = in_space.definition.grid(level)
        self._in_space = in_space
        reducer = in_space.reducers[level]
        tested = [part.gaussian_mean for part in reducer.parts]
        self.centres = Centres(
            tuple(part.basis.centre for part in reducer.parts),
            tuple(part.basis.is_mean for part in reducer.parts),
            tuple(reducer.gaussian_means or tested),
        )

    def at_nodes(self, variable: int, steps: AnyArray) -> Target:
        """The mean and the variance with the axes (time, nodes...), where they vary in time."""
        return Target()

    def expected(self, steps: AnyArray, first: int) -> Sums:
        """What the steps from position `first` on add to the targets by lag. Those before only pair with them."""
        return {}

    def in_space(self, expected: Sums, step_count: int, count: int) -> LevelTarget:
        """The targets by spatial lag, averaged over the steps. A mean or a variance here holds at all of them."""
        return self._in_space.targets(count)[self.level]

    def in_time(self, variable: int, expected: Sums, pairs: Array) -> tuple[Array | None, Array | None]:
        """The covariance at each time lag, of the values and of the Gaussian field. None where it is not known."""
        target = self._in_space.targets()[self.level].parts[variable]
        gaussian = target.gaussian or target
        if gaussian.mean is None or gaussian.variance is None:
            return None, None
        by_node = self.prior_in_time(variable)
        of_gaussian = by_node.mean(axis=1)
        if target is gaussian:
            return of_gaussian, of_gaussian
        assert self._in_space.generator.point_maps
        transform = self._in_space.generator.point_maps[variable]
        assert transform
        if isinstance(transform, Exponentiation) and target.mean is not None:
            means = np.broadcast_to(target.mean, self.grid.shape).flat[self.lags.nodes]
            return (means**2 * np.expm1(transform.slope**2 * by_node)).mean(axis=1), of_gaussian
        if gaussian.mean.size > 1 or gaussian.variance.size > 1:
            return None, of_gaussian
        return transform.covariance(gaussian.mean.item(), gaussian.variance.item(), of_gaussian), of_gaussian

    def prior_in_time(self, variable: int) -> Array:
        """The model's covariance of each of the lags' nodes with itself, with the axes (time lag, node)."""
        field = self.field
        nodes = self.lags.nodes
        terms = [(field.problem.covariance, 1.0)]
        if field.structures:
            joint = field.structures.stacked.joint
            terms = list(zip(joint.structures, [matrix[variable][variable] for matrix in joint.matrices], strict=True))
        lags = np.arange(self.lags.most + 1)
        total = np.zeros((len(lags), len(nodes)))
        for (structure, share), timescale in zip(terms, timescales_of(field), strict=True):
            decay = np.exp(-lags / timescale) if timescale else lags == 0
            total += share * decay[:, None] * CovarianceTarget(structure, self.grid, None).at_pairs(nodes, nodes)
        return total
