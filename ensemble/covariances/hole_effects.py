"""Models whose correlation swings below zero, for fields that repeat."""

import numpy as np

from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import Array


class HoleEffect(Radial):
    """The hole effect (cardinal sine), for fields that repeat with a wavelength of 2π lengths.

    C = variance · sin(r) / r, where r is the distance after rotating by `angle` and dividing by `length`. It is valid
    in up to three dimensions. Multiply it by another model to damp the waves.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Exponential`. The practical range is where the correlation first falls to exp(−3).
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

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
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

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
