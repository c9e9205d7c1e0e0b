"""Weighted means and sums of squared deviations that merge without loss of accuracy.

The update is that of Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array

# With a single sample of any weight, rounding must not leave a tiny positive count of degrees of freedom.
_ROUNDING = 1e-12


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
    def effective_count(self) -> Any:
        """The number of equally weighted samples that would give as exact a mean."""
        return self.weight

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


def weighted_error(whole: Moments, spread: Moments) -> Array:
    """The standard error of a weighted mean, √(Σw² (x − mean)² / ((Σw)² − Σw²)). `spread` has the weights squared.

    It holds also where the weights depend on the values, as likelihoods do.
    """
    squares = spread.squares + spread.weight * np.abs(spread.mean - whole.mean) ** 2
    return np.sqrt(ratio(squares, whole.weight**2 - spread.weight * (1 + _ROUNDING)))


@dataclass(frozen=True, eq=False)
class WeightedMoments(Moments):
    """Of realizations whose weights are no counts. Equal weights of any size give the results of `Moments`."""

    spread: Moments  # with the weights squared
    count: Any  # of the values, whatever their weights

    @classmethod
    def of_rows(cls, values: AnyArray, weights: Array, present: AnyArray | None = None) -> Self:
        column = weights.reshape(-1, *[1] * (values.ndim - 1))
        each = column if present is None else column * present
        whole = Moments.of(values, each)
        spread = Moments.of(values, each**2)
        if present is not None:
            return cls(whole.weight, whole.mean, whole.squares, spread, present.sum(axis=0))
        spread = Moments(spread.weight.item(), spread.mean, spread.squares)
        return cls(whole.weight.item(), whole.mean, whole.squares, spread, len(values))

    def __add__(self, other: Self) -> Self:
        whole = Moments(self.weight, self.mean, self.squares) + Moments(other.weight, other.mean, other.squares)
        return type(self)(whole.weight, whole.mean, whole.squares, self.spread + other.spread, self.count + other.count)

    @property
    def effective_count(self) -> Any:
        return ratio(self.weight**2, self.spread.weight, 0.0)

    @property
    def variance(self) -> Array:
        return ratio(self.squares * self.weight, self.weight**2 - self.spread.weight * (1 + _ROUNDING))

    @property
    def standard_error(self) -> Array:
        return weighted_error(self, self.spread)
