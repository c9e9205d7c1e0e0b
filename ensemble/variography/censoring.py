"""Stand-ins for values that are known only to lie beyond a detection limit.

Each takes the expected value beyond its limit, under a normal distribution around the mean or trend. That leaves out
the spread beyond the limit: for normal values, 3 % of the variance if the lowest 15 % are limits, and 18 % if half are.
"""

import numpy as np
from scipy import special

from ensemble.numerics.arrays import AnyArray, Array

_MOST_ITERATIONS = 500


def _beyond(limits: Array, sides: AnyArray) -> tuple[Array, Array]:
    """The mean and the variance of a standard normal value below each limit (side -1) or above it (side 1)."""
    means = sides * np.sqrt(2 / np.pi) / special.erfcx(sides * limits / np.sqrt(2))
    return means, np.maximum(1 + means * (limits - means), 0)


def expected_scores(scores: Array, sides: AnyArray) -> Array:
    """Normal scores, with each limit replaced by the mean of those beyond it."""
    completed = scores.copy()
    is_limit = sides != 0
    completed[is_limit] = _beyond(scores[is_limit], sides[is_limit])[0]
    return completed


def expected_values(values: Array, sides: AnyArray, basis: Array) -> Array:
    """The same for Gaussian values whose trend and variance are unknown, by the EM algorithm (Aitkin 1981)."""
    completed = values.copy()
    is_limit = sides != 0
    hidden_variance = 0.0
    solver = np.linalg.pinv(basis)
    for _ in range(_MOST_ITERATIONS if is_limit.any() else 0):
        trend = basis @ (solver @ completed)
        deviation = np.sqrt((np.sum((completed - trend) ** 2) + hidden_variance) / len(completed))
        means, variances = _beyond((values - trend)[is_limit] / deviation, sides[is_limit])
        before = completed[is_limit]
        hidden_variance = deviation**2 * variances.sum()
        completed[is_limit] = trend[is_limit] + deviation * means
        if np.abs(completed[is_limit] - before).max() < 1e-9 * deviation:
            break
    return completed
