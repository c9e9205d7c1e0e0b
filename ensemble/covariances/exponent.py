"""Models with an exponent, which sets how rough the field is or how slowly its correlation falls."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from ensemble.core.errors import InputError
from ensemble.core.parameters import Positive
from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import Array


class Stable(Radial):
    """The stable (powered exponential) covariance, whose parameter `alpha` sets how rough the field is.

    C = variance · exp(−r^α), where r is the distance after rotating by `angle` and dividing by `length`. It is valid in
    any dimension.

    Parameters
    ----------
    alpha : float
        The exponent α, above 0 and at most 2. 1 gives the exponential model, and 2 the Gaussian.
    length, practical_range, variance, angle, separable
        As for `Exponential`. The practical range is 3^(1/α) lengths.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Stable(alpha=1.5, length=10)([0, 10, 20]).round(3))
    [1.    0.368 0.059]
    """

    model = "stable"
    declared_traits = frozenset({"positive-definite", "monotone"})
    alpha: Positive

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        if not 0.05 <= self.alpha <= 2:
            cause = "above 2 it is not a covariance" if self.alpha > 2 else "below 0.05 it is all but a nugget"
            raise InputError(f"is {self.alpha:g}, but {cause}. Give a number from 0.05 to 2.", "alpha")
        return self

    def correlation(self, r: Array) -> Array:
        return np.exp(-(r**self.alpha))

    def range_in_lengths(self) -> float:
        return math.pow(3, 1 / self.alpha)

    @property
    def is_product(self) -> bool:
        return self.separable or (self.alpha == 2 and bool(self.declared_traits))


class RationalQuadratic(Radial):
    """The rational quadratic (Cauchy) covariance, for smooth fields whose correlation falls slowly, as a power.

    C = variance · (1 + r² / (2α))^(−α), where r is the distance after rotating by `angle` and dividing by `length`
    (Rasmussen and Williams 2006, eq. 4.19). It is valid in any dimension.

    Parameters
    ----------
    alpha : float
        The exponent α, at least 0.1. Small values give long tails, and large ones approach exp(−r²/2).
    length, practical_range, variance, angle, separable
        As for `Exponential`. The practical range is where the correlation has fallen to exp(−3).
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.RationalQuadratic(alpha=1, length=10)([0, 10, 20]).round(3))
    [1.    0.667 0.333]
    """

    model = "rational-quadratic"
    declared_traits = frozenset({"positive-definite", "monotone"})
    alpha: Positive

    @model_validator(mode="after")
    def _falls(self) -> Self:
        if self.alpha < 0.1:
            raise InputError(f"is {self.alpha:g}, with which the correlation hardly falls. Give 0.1 or more.", "alpha")
        return self

    def correlation(self, r: Array) -> Array:
        return np.exp(-self.alpha * np.log1p(r * r / (2 * self.alpha)))
