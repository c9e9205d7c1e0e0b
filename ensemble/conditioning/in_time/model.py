"""The observations and their covariance, with the time as one more coordinate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.conditioning.observations import JointObservations
from ensemble.covariances.coregionalization import Stacked
from ensemble.numerics.arrays import AnyArray, Array

# In the search for neighbours, a shorter timescale counts as this many steps.
_SHORTEST_TIMESCALE = 0.1


def correlation_in_time(lags: AnyArray, timescale: float) -> Array:
    """An infinite timescale is constant in time, and one of zero is new at each time."""
    if timescale == 0:
        return np.asarray(lags == 0, float)
    return np.asarray(np.exp(-np.abs(lags) / timescale))


@dataclass(frozen=True, eq=False)
class ObservationsInTime(JointObservations):
    """The last two arrays of `places` hold each one's time and its variable."""

    @classmethod
    def at(cls, data: JointObservations, steps: Array) -> Self:
        places = (*data.positions, steps, data.places[-1])
        return cls(places, data.values, data.errors, data.rows, data.mean_is_known, data.basis, data.bounds)

    @property
    def positions(self) -> tuple[Array, ...]:
        return self.places[:-2]

    @property
    def steps(self) -> Array:
        return self.places[-2]


class StackedInTime(Stacked):
    """Its last two coordinates are the time and the number of the variable."""

    timescales: tuple[float, ...]  # of each structure, in steps

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        pairs = first[-1].astype(int), second[-1].astype(int)
        scales = np.outer(self.deviations, self.deviations)
        lags = first[-2] - second[-2]
        total = np.zeros(())
        for model, matrix, timescale in zip(self.joint.structures, self.joint.matrices, self.timescales, strict=True):
            in_space = (matrix / scales)[pairs] * model.between(first[:-2], second[:-2])
            total = total + in_space * correlation_in_time(lags, timescale)
        return total

    def scaled(self, places: Sequence[Array]) -> list[Array]:
        """The time is in units of the timescale of the largest structure that changes."""
        steps = places[-2]
        timescale = float(np.ptp(steps)) + 1
        one = [axis[:1] for axis in places[:-2]]
        largest = 0.0
        for model, matrix, scale in zip(self.joint.structures, self.joint.matrices, self.timescales, strict=True):
            share = float((np.diagonal(matrix) / self.deviations**2).sum() * model.between(one, one)[0])
            if share > largest and scale < math.inf and not model.is_nugget:
                largest = share
                timescale = max(scale, _SHORTEST_TIMESCALE)
        return [*super().scaled([*places[:-2], places[-1]]), (steps - steps.min()) / timescale]
