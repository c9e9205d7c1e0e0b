"""The exact law of a field in time, from unit vectors in place of its noise."""

from dataclasses import dataclass, field

import numpy as np

from ensemble.numerics.noise import PhiloxNoise


@dataclass(frozen=True, eq=False)
class UnitsAtEveryStep(PhiloxNoise):
    """Row 0 is zero. Each later row has a 1 at one value of one stream and step, once `starts` says where those are."""

    are_rows_independent = False
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    sizes: dict = field(default_factory=dict)
    starts: dict = field(default_factory=dict)

    def fill(self, out, position=0):
        key = (self.seed, self.purpose)
        self.sizes[key] = max(self.sizes.get(key, 0), position + out.shape[1])
        out[:] = np.eye(*out.shape, self.first - self.starts[key] - position) if self.starts else 0.0


def _counted(members):
    counting = UnitsAtEveryStep(0)
    members._generator.untransformed(counting, 1, members.level)
    return counting


def noise_size(members):
    return sum(_counted(members).sizes.values())


def exact_law(members, chosen=slice(None)):
    """The mean and the covariance matrix before any transform, in the order (variable, time, nodes...)."""
    generator = members._generator
    level = members.level
    counting = _counted(members)
    ends = 1 + np.cumsum([0, *counting.sizes.values()])
    noise = UnitsAtEveryStep(0, starts=dict(zip(counting.sizes, ends.tolist(), strict=False)))
    rows = generator.untransformed(noise, int(ends[-1]), level)[level].reshape(ends[-1], -1)[:, chosen]
    factor = rows[1:] - rows[0]
    return rows[0], factor.T @ factor


def decay(times, timescale):
    """The correlation matrix of these times."""
    lags = np.abs(np.subtract.outer(times, times))
    if timescale is None:
        return np.ones(lags.shape)
    return np.exp(-lags / timescale) if timescale else 1.0 * (lags == 0)
