"""Standard errors under a quasi-random design, whose realizations are not independent but whose scramblings are.

Realization i belongs to scrambling i mod R. The error of a mean comes from the spread between the scramblings' means.
"""

from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
from scipy import special

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.moments import Moments, ratio


def add_by_scrambling(sums: AnyArray, values: AnyArray, first: int) -> AnyArray:
    """Add the rows of `values`, which start at realization `first`, each to its scrambling's row of `sums`."""
    for row in range(min(len(values), len(sums))):
        sums[(first + row) % len(sums)] += values[row :: len(sums)].sum(axis=0)
    return sums


def counts_by_scrambling(first: int, count: int, scramblings: int, ndim: int) -> Array:
    """With `ndim` axes, so that they broadcast against the sums."""
    return add_by_scrambling(np.zeros(scramblings), np.ones(count), first).reshape(-1, *[1] * (ndim - 1))


def errors_of_mean(sums: AnyArray, counts: Array) -> AnyArray:
    """A row for each scrambling. The sum of their squares, or products, estimates the (co)variance of the whole mean.

    The weights are those of Hartley, Rao and Kiefer (1969), "Variance estimation with one unit per stratum". They leave
    no bias where the scramblings differ in length. With fewer than two scramblings the result is NaN.
    """
    total = counts.sum(axis=0)
    present = np.count_nonzero(counts > 0, axis=0)
    shares = ratio(counts, total, 0.0)
    weights = ratio(shares**2, 1 - 2 * shares, 0.0)
    # Those weights do not exist where one scrambling has half of the values.
    plain = shares**2 * ratio(present, present - 1)
    weights = np.where(shares.max(axis=0) < 0.5, weights / (1 + weights.sum(axis=0)), plain)
    return np.asarray(np.sqrt(weights) * (ratio(sums, counts, 0.0) - ratio(sums.sum(axis=0), total, 0.0)))


def widening(scramblings: Any) -> Array:
    """Student's t over the normal quantile, at 97.5 %. An error times this keeps ±1.96 errors a 95 % interval."""
    counts = np.arange(np.max(scramblings) + 1)
    return np.asarray(special.stdtrit(np.maximum(counts - 1, 1), 0.975)[scramblings] / special.ndtri(0.975))


def stopping_margin(scramblings: int) -> float:
    """From a standard error to its upper 95 % confidence limit, which `[stop]` tests. It is 1 without a design.

    A run would otherwise stop just where its few scramblings happen to agree.
    """
    if not scramblings:
        return 1.0
    return float(np.sqrt((scramblings - 1) / special.chdtri(scramblings - 1, 0.95)) / widening(scramblings))


def standard_error_of(sums: AnyArray, counts: Array) -> Array:
    present = np.count_nonzero(counts > 0, axis=0)
    return np.asarray(widening(present) * np.linalg.norm(errors_of_mean(sums, counts), axis=0))


@dataclass(frozen=True, eq=False)
class ScrambledMoments(Moments):
    counts: Array  # or the sums of the weights, with a row for each scrambling
    sums: AnyArray

    def __add__(self, other: Self) -> Self:
        whole = Moments(self.weight, self.mean, self.squares) + Moments(other.weight, other.mean, other.squares)
        return type(self)(whole.weight, whole.mean, whole.squares, self.counts + other.counts, self.sums + other.sums)

    def __radd__(self, other: Moments) -> NoReturn:
        raise TypeError("Moments that know nothing of the scramblings cannot be merged with those that do.")

    @property
    def errors(self) -> AnyArray:
        return errors_of_mean(self.sums, self.counts)

    @property
    def variance_of_mean(self) -> Array:
        return np.asarray((np.abs(self.errors) ** 2).sum(axis=0))

    @property
    def variance(self) -> Array:
        """Deviations from their own mean lack that mean's variance. Bessel's factor would put back too much."""
        return ratio(self.squares, self.weight) + self.variance_of_mean

    @property
    def standard_error(self) -> Array:
        return standard_error_of(self.sums, self.counts)

    @property
    def verdict_error(self) -> Array:
        """A few scramblings agree by chance far more often than the verdict may raise a false alarm.

        So their error counts, but never as less than that of independent realizations.
        """
        return np.asarray(np.sqrt(np.maximum(self.variance_of_mean, ratio(self.variance, self.weight))))


def design_attributes(moments: Moments) -> dict[str, Any]:
    """What results say of where their standard errors come from."""
    return {"design": "sobol", "scramblings": len(moments.sums)} if isinstance(moments, ScrambledMoments) else {}


def moments_of(values: AnyArray, first: int, scramblings: int, weights: Array | None = None) -> Moments:
    """Of the realizations from `first` on. Without scramblings they are independent."""
    whole = Moments.of(values, weights)
    if not scramblings:
        return whole
    if weights is None:
        counts = counts_by_scrambling(first, len(values), scramblings, values.ndim)
    else:
        counts = add_by_scrambling(np.zeros((scramblings, *weights.shape[1:])), weights, first)
        values = np.where(weights > 0, values, 0) * weights
    sums = add_by_scrambling(np.zeros((scramblings, *values.shape[1:]), values.dtype), values, first)
    return ScrambledMoments(whole.weight, whole.mean, whole.squares, counts, sums)
