"""The correlation of two transformed Gaussian values, as a function of that of the Gaussian ones.

It is Σ aₖ bₖ ρᵏ, where a and b are the transforms' Hermite coefficients (Chilès and Delfiner 2012, chapter 6).
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from ensemble.covariances.matched_variables import PairCorrelation
from ensemble.numerics.arrays import Array

_TERMS = 600
# The quadrature goes out to so many standard deviations, which is enough for the square of a very skewed lognormal.
_WIDEST = 14.0
_QUADRATURE_NODES = 28_001
_TABLE_SIZE = 4001
# A very skewed pair's correlation is flat near its lowest, where rounding may disorder it.
_LEAST_RISE = 1e-13


def pair_correlations(transforms: Sequence[Callable[[Array], Array] | None]) -> dict[tuple[int, int], PairCorrelation]:
    """For each pair i ≤ j of these functions of a standard normal value. None stands for the value itself."""
    scores = np.linspace(-_WIDEST, _WIDEST, _QUADRATURE_NODES)
    weights = np.exp(-scores * scores / 2)
    weights /= weights.sum()
    values = np.array([transform(scores) if transform else scores for transform in transforms])
    values -= (values @ weights)[:, None]
    values /= np.sqrt(values**2 @ weights)[:, None]
    coefficients = _hermite_coefficients(values * weights, scores)
    gaussian = np.sin(np.linspace(-np.pi / 2, np.pi / 2, _TABLE_SIZE))
    pairs = {}
    for i, j in combinations_with_replacement(range(len(transforms)), 2):
        series = coefficients[i] * coefficients[j]
        # Two last terms, an even and an odd one, stand for all further ones. They make the two ends right.
        lack_at_top = (values[i] * values[j]) @ weights - series.sum()
        lack_at_bottom = (values[i] * values[j, ::-1]) @ weights - series[::2].sum() + series[1::2].sum()
        series = np.append(series, [(lack_at_top + lack_at_bottom) / 2, (lack_at_top - lack_at_bottom) / 2])
        correlations = np.polynomial.polynomial.polyval(gaussian, series)
        is_rising = np.append(True, np.diff(np.maximum.accumulate(correlations)) > _LEAST_RISE)
        pairs[i, j] = PairCorrelation(gaussian[is_rising], correlations[is_rising])
    return pairs


def _hermite_coefficients(weighted: Array, scores: Array) -> Array:
    """Of each row of values, which come times the quadrature's weights."""
    coefficients = np.zeros((len(weighted), _TERMS))
    before = np.ones_like(scores)
    polynomial = scores
    for degree in range(1, _TERMS):
        coefficients[:, degree] = weighted @ polynomial
        following = (scores * polynomial - math.sqrt(degree) * before) / math.sqrt(degree + 1)
        before = polynomial
        polynomial = following
    return coefficients
