"""Stand-ins for values that are known only to lie beyond a detection limit."""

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
    found, chosen = scores.copy(), sides != 0
    found[chosen] = _beyond(scores[chosen], sides[chosen])[0]
    return found


def expected_values(values: Array, sides: AnyArray, basis: Array) -> Array:
    """The same for Gaussian values whose trend and variance are unknown, by the EM algorithm (Aitkin 1981)."""
    found, chosen, hidden, solver = values.copy(), sides != 0, 0.0, np.linalg.pinv(basis)
    for _ in range(_MOST_ITERATIONS if chosen.any() else 0):
        trend = basis @ (solver @ found)
        deviation = np.sqrt((np.sum((found - trend) ** 2) + hidden) / len(found))
        means, variances = _beyond((values - trend)[chosen] / deviation, sides[chosen])
        before, hidden = found[chosen], deviation**2 * variances.sum()
        found[chosen] = trend[chosen] + deviation * means
        if np.abs(found[chosen] - before).max() < 1e-9 * deviation:
            break
    return found
