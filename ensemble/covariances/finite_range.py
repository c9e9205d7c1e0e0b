"""Models that are zero beyond a range, as the spherical one is."""

import numpy as np

from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import Array


class Cubic(Radial):
    """The cubic covariance, for smooth fields that are uncorrelated beyond a finite range.

    C = variance · (1 − 7r² + 35r³/4 − 7r⁵/2 + 3r⁷/4) up to r = 1, and 0 beyond, where r is the distance after rotating
    by `angle` and dividing by `length`. It is valid in up to three dimensions.

    Parameters
    ----------
    length, practical_range, variance, angle, separable
        As for `Spherical`: the length is the range.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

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
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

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
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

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
