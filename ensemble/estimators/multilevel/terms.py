"""The adaptive multilevel Monte Carlo estimator of Giles (2015), "Multilevel Monte Carlo methods", Acta Numerica 24.

With P_l the model's output on level l, E[P_L] = E[P_0] + Σ E[P_l - P_(l-1)]. Each term is estimated from its own
realizations, so most samples are taken on the cheap coarse levels. Half of the allowed mean square error goes to the
sampling variance and half to the bias of the finest level, which is extrapolated from the last terms.

Under a quasi-random design the error falls at a rate that is not known beforehand. So the counts are doubled where that
gains the most, as in Giles and Waterhouse (2009), "Multilevel quasi-Monte Carlo path simulation".
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.estimators.multilevel.options import MultilevelOptions
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.levels import rate
from ensemble.reductions.moments import Moments
from ensemble.reductions.scramblings import moments_of

# After this many samples that are all equal, their variance is taken to be truly zero.
_ENOUGH_EQUAL = 20_000
# A rate of decay that is fitted to few noisy levels is taken to be at least this, as in Giles's own code.
_SLOWEST_DECAY = 0.5
# A level that is short of its best count by less than this factor does not hold up the test of the bias.
_NEARLY_ENOUGH = 1.01
# Growing by steps keeps an early overestimate of a variance from costing much.
_MOST_GROWTH = 8
# With fewer samples, a new level's variance would be a mere guess.
_FEWEST_SAMPLES = 8
# Under a design: by how much a doubling is expected to lower a variance.
_GAIN_OF_DOUBLING = 2**1.5
# Under a design: that gain is a guess, so a count grows at most this much before it is measured again.
_MOST_GROWTH_OF_NETS = 4


@dataclass(frozen=True, eq=False)
class Term(Saveable):
    """One term of the sum: the moments of a level's samples."""

    moments: Moments  # of the difference, the fine value and the coarse value
    third: float  # sums of powers of the difference's deviations from its mean
    fourth: float

    @classmethod
    def of(cls, fine: Array, coarse: Array, weights: Array | None = None, first: int = 0, scramblings: int = 0) -> Self:
        """`weights` is a column with 0 for each failed sample, and 1 for the others."""
        moments = moments_of(np.column_stack([fine - coarse, fine, coarse]), first, scramblings, weights)
        deviations = fine - coarse - moments.mean[0]
        if weights is not None:
            moments = replace(moments, weight=int(weights.sum()))
            deviations = deviations[weights[:, 0] > 0]
        return cls(moments, float((deviations**3).sum()), float((deviations**4).sum()))

    def __add__(self, other: Self) -> Self:
        moments = self.moments + other.moments
        third = 0.0
        fourth = 0.0
        for part in (self, other):
            step = part.moments.mean[0] - moments.mean[0]
            count = part.moments.weight
            second = part.moments.squares[0]
            third += part.third + 3 * step * second + count * step**3
            fourth += part.fourth + 4 * step * part.third + 6 * step**2 * second + count * step**4
        return type(self)(moments, third, fourth)


def _with_decay_floor(values: Array) -> tuple[Array, float]:
    """The values by level, and the rate at which they decay.

    A value may be small by chance. So each is raised to at least half of what the level before and the rate predict.
    """
    fitted = rate(values[1:])
    power = max(_SLOWEST_DECAY, fitted) if math.isfinite(fitted) else _SLOWEST_DECAY
    values = values.copy()
    for level in range(2, len(values)):
        values[level] = max(values[level], values[level - 1] / 2 ** (power + 1))
    return values, power


def _variances(terms: list[Term]) -> Array:
    """The variance of each term.

    Samples that are all equal may have missed a rare event, so they are treated as if one of them had differed. The
    size of that difference is taken from level 0, or is 1, as for an indicator, if level 0 has no spread either.
    """
    spread = terms[0].moments.squares[0]
    squared_jump = terms[0].fourth / spread if spread > 0 else 1.0
    counts = np.array([term.moments.weight for term in terms], float)
    variances = np.array([term.moments.variance[0] for term in terms])
    return np.asarray(np.where((variances > 0) | (counts >= _ENOUGH_EQUAL), variances, squared_jump / counts))


def bias_of(terms: list[Term]) -> float:
    """The sum of the terms beyond the finest level, if they go on decaying at the same rate.

    A mean that is near zero by chance would suggest a steep decay. So none counts for less than half its error.
    """
    sizes = [np.fmax(abs(term.moments.mean[0]), term.moments.standard_error[0] / 2) for term in terms]
    means, alpha = _with_decay_floor(np.array(sizes))
    finest_two = means[1:][-2:][::-1]
    at_finest_level = finest_two / 2 ** (alpha * np.arange(len(finest_two)))
    return float(at_finest_level.max() / (2**alpha - 1))


def _needs_level(terms: list[Term], options: MultilevelOptions) -> bool:
    return bias_of(terms) > options.rmse / math.sqrt(2) and len(terms) <= options.max_level


def _best_counts(variances: Array, costs: Array, rmse: float) -> list[int]:
    """The counts that give a sampling variance of rmse² / 2 at the least cost: in proportion to √(V / C)."""
    costs = costs[: len(variances)]
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / (rmse**2 / 2)
    return [math.ceil(count) for count in best]


def next_counts(terms: list[Term], options: MultilevelOptions, costs: Array) -> list[int]:
    """How many samples each level should have next. When that is what they have, the estimate is complete."""
    counts = [int(term.moments.weight) for term in terms]
    missing_levels = options.starting_level + 1 - len(terms)
    if missing_levels > 0:
        return counts + [options.initial_samples] * missing_levels
    variances, beta = _with_decay_floor(_variances(terms))
    pairs = list(zip(_best_counts(variances, costs, options.rmse), counts, strict=True))
    if any(best > _NEARLY_ENOUGH * count for best, count in pairs):
        return [max(count, min(best, _MOST_GROWTH * count)) for best, count in pairs]
    if _needs_level(terms, options):
        with_new_level = np.append(variances, variances[-1] / 2**beta)
        expected = _best_counts(with_new_level, costs, options.rmse)[-1]
        return [*counts, max(options.initial_samples // 4, min(expected, options.initial_samples), _FEWEST_SAMPLES)]
    return [max(best, count) for best, count in pairs]


def next_nets(
    terms: list[Term], drawn: list[int], options: MultilevelOptions, costs: Array, scramblings: int
) -> list[int]:
    """`next_counts` under a design. These counts, like those `drawn` so far, include the samples that failed."""

    def whole_nets(count: int) -> int:
        """The next count at which each scrambling has a power of two of points, and at least two."""
        points = math.ceil(count / scramblings)
        return scramblings << max(1, (points - 1).bit_length())

    missing_levels = options.starting_level + 1 - len(terms)
    if missing_levels > 0:
        return drawn + [whole_nets(options.initial_samples)] * missing_levels
    variances = _variances_of_means(terms, scramblings)
    wanted = list(drawn)
    while variances.sum() > options.rmse**2 / 2:
        level = int(np.argmax(variances / (costs[: len(terms)] * wanted)))
        if wanted[level] >= _MOST_GROWTH_OF_NETS * drawn[level]:
            break
        wanted[level] = whole_nets(wanted[level] + 1)
        variances[level] /= _GAIN_OF_DOUBLING
    if wanted == drawn and _needs_level(terms, options):
        return [*drawn, whole_nets(options.initial_samples // 4)]
    return wanted


def _variances_of_means(terms: list[Term], scramblings: int) -> Array:
    """The scramblings may agree by chance. So their gain over independent samples is believed only up to the number of
    points in each, which is what a smooth output allows. Samples that are all equal show no gain.
    """
    counts = np.array([term.moments.weight for term in terms])
    errors = np.array([term.moments.standard_error[0] for term in terms])
    has_spread = [term.moments.squares[0] > 0 for term in terms]
    gains = np.where(has_spread, np.maximum(counts / scramblings, 1), 1)
    variances, _ = _with_decay_floor(_variances(terms))
    return np.asarray(np.fmax(errors**2, variances / counts / gains))
