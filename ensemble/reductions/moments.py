"""Weighted means and sums of squared deviations that merge without loss of accuracy.

The update is that of Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array


def ratio(top: Any, bottom: Any, otherwise: float = np.nan) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere."""
    top, bottom = np.broadcast_arrays(top, bottom)
    out = np.full(top.shape, otherwise, np.result_type(top, float))
    np.divide(top, bottom, out=out, where=bottom > 0)
    return out


@dataclass(frozen=True, eq=False)
class Moments(Saveable):
    weight: Any  # the count or the sum of the weights: one number, or one for each element
    mean: AnyArray
    squares: Array  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, values: AnyArray, weights: Array | None = None) -> Self:
        """Over the first axis. Values of weight zero may be NaN."""
        if weights is None:
            mean = values.mean(axis=0)
            return cls(len(values), mean, (np.abs(values - mean) ** 2).sum(axis=0))
        values = np.where(weights > 0, values, 0)
        weight = weights.sum(axis=0)
        mean = ratio((weights * values).sum(axis=0), weight, 0.0)
        return cls(weight, mean, (weights * np.abs(values - mean) ** 2).sum(axis=0))

    def __add__(self, other: Self) -> Self:
        weight = self.weight + other.weight
        step = other.mean - self.mean
        share = ratio(other.weight, weight, 0.0)
        squares = (step * step.conj()).real * (self.weight * share)
        squares += self.squares
        squares += other.squares
        step *= share
        step += self.mean
        return type(self)(weight, step, squares)

    @property
    def variance(self) -> Array:
        return ratio(self.squares, self.weight - 1)

    @property
    def standard_error(self) -> Array:
        return np.sqrt(ratio(self.variance, self.weight))

    @property
    def verdict_error(self) -> Array:
        """The standard error in which the verdict measures a difference."""
        return self.standard_error
