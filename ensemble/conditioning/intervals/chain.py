"""Drawing the Gaussian values of intervals, for each realization, from their truncated multivariate normal.

With those values in hand, the update is that of exact observations (Freulon and de Fouquet 1993). Each realization
runs its own short Markov chain on its own noise, from one of a pool of states that set-up has drawn. Strong
correlations stall a Gibbs sampler, but not these moves. A draw costs the square of the number of intervals.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.conditioning.intervals.moves import SWEEP_NOISE, bounce, sweep
from ensemble.core.costs import BOUNCE_COST, PRODUCT_COST
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import NoNoise, PhiloxNoise
from ensemble.numerics.products import multiply


@dataclass(frozen=True, eq=False)
class IntervalChain(Saveable):
    """A state y holds the offsets from a central point, and has the density exp(−gᵀy − yᵀQy / 2) within the bounds.

    The wide intervals come first, and move together along a bouncing path. The narrow ones would bounce too often, and
    are redrawn one at a time, which mixes well just because they are narrow.
    """

    chosen: AnyArray  # which of the observations these are
    lower: Array
    upper: Array
    slopes: Array  # g
    coupling: Array  # the rows of Q that belong to the narrow intervals, in its columns of the wide ones
    precision: Array  # the same rows, in the columns of the narrow ones
    covariance: Array  # of the wide intervals' values, given all others and without bounds
    factor: Array  # F, where Fᵀ F is that matrix
    starts: Array  # the pool, with a state in each row
    most_bounces: int
    steps: int = 1
    bounces: float = 0.0  # in a typical step

    @property
    def step_cost(self) -> float:
        """Nominal nanoseconds."""
        return BOUNCE_COST * (1 + self.bounces) * len(self.covariance) + 2 * PRODUCT_COST * len(self.chosen) ** 2

    @property
    def cost(self) -> float:
        return self.steps * self.step_cost

    def draw(self, noise: PhiloxNoise, count: int) -> Array:
        """A state for each of `count` realizations. With no noise it is the pool's mean, which is near the true one."""
        if isinstance(noise, NoNoise):
            return np.tile(self.starts.mean(axis=0), (count, 1))
        lots = np.empty((count, len(self.starts)))
        noise.fill(lots)
        states = self.starts[lots.argmax(axis=1)]
        for number in range(self.steps):
            self.step(states, noise, number)
        return np.asarray(np.clip(states, self.lower, self.upper))

    def step(self, states: Array, noise: PhiloxNoise, number: int) -> int:
        """Move each row in place. Returns the most bounces that one of them took."""
        wide = slice(len(self.covariance))
        narrow = slice(len(self.covariance), None)
        size = len(self.covariance) + SWEEP_NOISE * len(self.precision)
        normal = np.empty((len(states), size))
        noise.fill(normal, len(self.starts) + number * size)
        bounces = 0
        if self.covariance.size:
            pulls = self.slopes[None, wide]
            if self.precision.size:
                pulls = pulls + multiply(states[:, narrow], self.coupling)
            means = np.broadcast_to(-multiply(pulls, self.covariance), states[:, wide].shape)
            for state, mean, velocity in zip(states, means, multiply(normal[:, wide], self.factor), strict=True):
                position = state[wide] - mean
                lower = self.lower[wide] - mean
                upper = self.upper[wide] - mean
                bounces = max(bounces, bounce(position, velocity, lower, upper, self.covariance, self.most_bounces))
                state[wide] = position + mean
        if self.precision.size:
            slopes = self.slopes[narrow] + multiply(states[:, narrow], self.precision)
            if self.covariance.size:
                slopes += multiply(self.coupling, states[:, wide].T).T
            for state, slope, values in zip(states, slopes, normal[:, narrow], strict=True):
                by_interval = values.reshape(-1, SWEEP_NOISE)
                sweep(state[narrow], slope, self.lower[narrow], self.upper[narrow], self.precision, by_interval)
        return bounces
