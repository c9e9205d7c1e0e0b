"""Further models of one distance: smoother or rougher ones, those of finite range, and hole effects."""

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


class Cubic(Radial):
    """The cubic covariance, for smooth fields that are uncorrelated beyond a finite range.

    C = variance · (1 − 7r² + 35r³/4 − 7r⁵/2 + 3r⁷/4) up to r = 1, and 0 beyond, where r is the distance after rotating
    by `angle` and dividing by `length`. It is valid in up to three dimensions.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Spherical`: the length is the range.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Cubic(length=100)([0, 50, 100]).round(3))
    [1.   0.24 0.  ]
    """

    model = "cubic"
    declared_traits = frozenset({"positive-definite", "monotone", "finite-range"})

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return (1 - r) ** 4 * (1 + r * (4 + r * (3 + 0.75 * r)))

    def range_in_lengths(self) -> float:
        return 1.0


class Wendland(Radial):
    """Wendland's covariance, for smooth fields that are uncorrelated beyond a finite range.

    C = variance · (1 − r)⁴ (1 + 4r) up to r = 1, and 0 beyond, where r is the distance after rotating by `angle` and
    dividing by `length` (Wendland 1995, the function ψ₃,₁). It is valid in up to three dimensions.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Spherical`: the length is the range.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Wendland(length=100)([0, 50, 100]))
    [1.     0.1875 0.    ]
    """

    model = "wendland"
    declared_traits = frozenset({"positive-definite", "monotone", "finite-range"})

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return (1 - r) ** 4 * (1 + 4 * r)

    def range_in_lengths(self) -> float:
        return 1.0


class Circular(Radial):
    """The circular covariance: the overlap of two discs, for rough fields in the plane with a finite range.

    C = variance · (2/π) (arccos r − r √(1 − r²)) up to r = 1, and 0 beyond, where r is the distance after rotating by
    `angle` and dividing by `length`. It is valid in one and two dimensions.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Spherical`: the length is the range.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Circular(length=100)([0, 50, 100]).round(3))
    [1.    0.391 0.   ]
    """

    model = "circular"
    declared_traits = frozenset({"positive-definite", "monotone", "finite-range"})
    in_three_dimensions = "spherical"

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return (np.arccos(r) - r * np.sqrt(1 - r * r)) / (np.pi / 2)

    def range_in_lengths(self) -> float:
        return 1.0


class HoleEffect(Radial):
    """The hole effect (cardinal sine), for fields that repeat with a wavelength of 2π lengths.

    C = variance · sin(r) / r, where r is the distance after rotating by `angle` and dividing by `length`. It is valid
    in up to three dimensions. Multiply it by another model to damp the waves.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Exponential`. The practical range is where the correlation first falls to exp(−3).

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.HoleEffect(length=10)([0, 20, 45]).round(3))
    [ 1.     0.455 -0.217]
    """

    model = "hole-effect"
    declared_traits = frozenset({"positive-definite", "waves-in-space"})

    def correlation(self, r: Array) -> Array:
        return np.sinc(r / np.pi)


class Bessel(Radial):
    """The Bessel hole effect, for fields in the plane that repeat with a wavelength of 2π lengths.

    C = variance · J₀(r), where r is the distance after rotating by `angle` and dividing by `length`, and J₀ is the
    Bessel function of the first kind. It is valid in one and two dimensions.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Exponential`. The practical range is where the correlation first falls to exp(−3).

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Bessel(length=10)([0, 20, 38]).round(3))
    [ 1.     0.224 -0.403]
    """

    model = "bessel"
    declared_traits = frozenset({"positive-definite", "waves-in-a-plane"})
    in_three_dimensions = "hole-effect"

    def correlation(self, r: Array) -> Array:
        from scipy import special

        return np.asarray(special.j0(r))
