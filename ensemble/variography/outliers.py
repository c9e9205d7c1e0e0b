"""The few wild values, such as slips of the decimal point, that swamp a variogram: finding them, and resisting them.

The robust variogram (Cressie and Hawkins 1980, Mathematical Geology 12) averages the square roots of the differences,
where the classical one averages their squares.

It lessens the harm, but correcting the rows is better: three tenfold values among 400 raise the classical variogram
over 20 times, and the robust one about twice.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.variography.survey import Survey
from ensemble.variography.variogram import Bins, EmpiricalVariogram

Binned = TypeVar("Binned", Bins, EmpiricalVariogram)

# Each value is compared with the median of this many neighbours.
_NEIGHBOURS = 8
# Fewer values than this show no typical difference.
_FEWEST_VALUES = 20
# An outlier differs from its neighbours by this many typical such differences, and by so many spreads of all values.
_LOCAL_DEVIATIONS = 8.0
_GLOBAL_DEVIATIONS = 2.0
_LARGEST_SHARE = 0.05  # more than that are the tail of a skewed distribution
_LEAST_EFFECT = 1 / 3  # the part of the variance at short distances that the outliers must make


def spread(values: Array) -> float:
    """The standard deviation of Gaussian values, estimated from their median absolute deviation."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def find_outliers(survey: Survey) -> AnyArray:
    """A mask. Each variable is judged by itself."""
    is_outlier = np.zeros(len(survey.values), bool)
    residuals = survey.residuals()
    for variable in range(survey.variables):
        chosen = survey.variable == variable
        if chosen.sum() >= _FEWEST_VALUES:
            is_outlier[chosen] = _stand_out(survey.positions[chosen], residuals[chosen])
    return is_outlier


def _stand_out(positions: Array, values: Array) -> AnyArray:
    from scipy.spatial import KDTree

    nearest = KDTree(positions).query(positions, _NEIGHBOURS + 1)[1]
    is_itself = nearest == np.arange(len(values))[:, None]
    differences = values - np.nanmedian(np.where(is_itself, np.nan, values[nearest]), axis=1)
    least = max(_LOCAL_DEVIATIONS * spread(differences), _GLOBAL_DEVIATIONS * spread(values))
    is_wild = np.abs(differences) > least
    is_few = is_wild.mean() <= _LARGEST_SHARE
    has_effect = np.sum(differences[is_wild] ** 2) > _LEAST_EFFECT * np.sum(differences**2)
    # Where most values equal their neighbours, as at a detection limit, there is no typical difference.
    if spread(differences) > 0 and is_few and has_effect:
        return np.asarray(is_wild)
    return np.zeros(len(values), bool)


def robust_estimate(binned: Binned) -> Binned:
    """The estimate, from bins that hold half the mean root of the differences. It is unbiased for Gaussian values."""
    bias = 0.457 + 0.494 / np.maximum(binned.pairs, 1)
    return replace(binned, semivariance=(2 * binned.semivariance) ** 4 / bias / 2)


def cross_estimate(of_sums: Binned, of_differences: Binned, unit: float) -> Binned:
    """The cross variogram of two variables, from the variograms of their sum and of their difference."""
    return replace(of_sums, semivariance=unit * (of_sums.semivariance - of_differences.semivariance) / 4)
