"""The power variogram, as a covariance that has exactly that variogram across one site.

r^α is a mixture of Gaussian variograms of all widths (Schoenberg 1938), whose widest make its variance infinite.
Across a bounded site, Gauss's quadrature replaces the wide ones by a few of finite variance, to within rounding. What
results is an ordinary stationary covariance, a sill less the variogram, which every method can sample and condition.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Self

import numpy as np
from pydantic import model_validator

from ensemble.core.errors import InputError
from ensemble.core.parameters import AXIS_NAMES, Positive
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.radial import Gaussian, Lengths, Radial
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array, open_mesh

# The Gaussians exp(-t r²) with t below the first number, for r in diameters, are replaced by the second number.
_WIDE = 30.0
_REPLACED_BY = 15
# A bound on what that changes within the diameter, as a share of the variance.
SPLIT_ERROR = 1e-12


class Power(Radial):
    """The power variogram, for fields with no sill, such as hydraulic heads and topography.

    γ = variance · r^α, where r is the distance after rotating by `angle` and dividing by `length`. It is valid in any
    dimension, and gives fractional Brownian fields with the Hurst exponent α/2.

    Such a field has differences but no level. Observations fix the level, by ordinary kriging. Without them, each
    realization has a random level whose variance means nothing: subtract its mean, or its value at one node.

    Parameters
    ----------
    alpha : float
        The exponent α, from 0.05 to 1.99. 1 gives the linear variogram.
    variance : float, default 1
        The variogram at the distance `length`.
    length : float or sequence of float, default 1
        One value, or one for each axis.
    angle : float or sequence of float, default 0
        As for `Exponential`.
    diameter : float, optional
        The r beyond which the variogram slowly levels off. A field sets it to span its nodes and observations.
    practical_range, separable
        These mean nothing without a sill, and are refused.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> linear = en.Power(alpha=1, variance=0.5)
    >>> print(linear.semivariance([0, 2, 40]))
    [ 0.  1. 20.]
    >>> field = en.RandomField(linear, en.Grid(x=np.arange(50)), observations={"x": [10], "value": [7.0]})
    >>> round(en.Ensemble(field, 1, seed=1)[0].sel(x=10).item(), 6)
    7.0
    """

    model = "power"
    declared_traits = frozenset({"positive-definite", "monotone"})
    length: Lengths | None = 1.0
    alpha: Positive
    diameter: Positive | None = None

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        if self.practical_range is not None or self.length is None:
            raise InputError("does not exist for a variogram without a sill. Give a length.", "practical_range")
        if self.separable:
            raise InputError("is not possible for a variogram without a sill. Leave it out.", "separable")
        if not 0.05 <= self.alpha <= 1.99:
            raise InputError(
                f"is {self.alpha:g}. Give a number from 0.05 to 1.99: at 0 it is a nugget, and at 2 a plane.", "alpha"
            )
        return self

    @property
    def has_sill(self) -> bool:
        return False

    def across(self, grid: Domain, places: Sequence[Array] = ()) -> Covariance:
        if self.diameter is not None:
            return self
        ends = [np.append(bounds, places[axis] if places else []) for axis, bounds in enumerate(grid.bounds())]
        lags = open_mesh([np.ptp(axis) * np.array([-1.0, 1.0]) for axis in ends])
        diagonals = self.scaled(grid.frame.lags_on_map(lags) if grid.frame else lags)
        return self.model_copy(update={"diameter": math.sqrt(np.max(sum(part * part for part in diagonals))) or 1.0})

    def semivariance_at(self, lags: Sequence[Array]) -> Array:
        if self.diameter is not None:
            return super().semivariance_at(lags)
        return np.asarray(self.variance * sum(part * part for part in self.scaled(lags)) ** (self.alpha / 2))

    def correlation(self, r: Array) -> Array:
        """The sill less r^α. Unlike a true correlation, it is not 1 at r = 0."""
        if self.diameter is None:
            raise InputError(
                "is a power variogram, which has no covariance until it is given to a field. Use semivariance(lags).",
                "covariance",
            )
        shares = np.asarray(r / self.diameter)
        values = np.asarray(_mixture(self.alpha, np.zeros(1))[0] - shares**self.alpha)
        values[shares > 1] = _mixture(self.alpha, shares[shares > 1])
        return np.asarray(self.diameter**self.alpha * values)

    def distance_at(self, correlation: float) -> float:
        unit = self.model_copy(update={"diameter": 1.0})
        diameter = self.diameter or 1.0
        return diameter * Radial.distance_at(unit, correlation / diameter**self.alpha)

    def split(self, ndim: int) -> tuple[Radial, list[Gaussian]]:
        """The same model as a sum: a rough part that dies out within the diameter, and the wide Gaussians."""
        assert self.diameter is not None
        lengths = self.diameter * self.lengths(AXIS_NAMES[:ndim])
        scale = self.variance * self.diameter**self.alpha
        wide = [
            Gaussian(length=lengths / math.sqrt(rate), angle=self.angle, variance=scale * variance)
            for rate, variance in _wide_gaussians(self.alpha)
        ]
        return _RoughPart(length=lengths, angle=self.angle, variance=scale, alpha=self.alpha), wide

    def __str__(self) -> str:
        return self.model_copy(update={"diameter": None})._sentence("Power variogram", always=("variance",))

    @property
    def can_split(self) -> bool:
        return True


class _RoughPart(Radial):
    declared_traits = frozenset({"positive-definite", "monotone"})
    alpha: float

    def correlation(self, r: Array) -> Array:
        return _narrow_gaussians(self.alpha, r)


def _narrow_gaussians(alpha: float, r: Array) -> Array:
    """Their whole covariance at r diameters, in closed form."""
    from scipy import special

    half = alpha / 2
    x = _WIDE * r * r
    return np.asarray(np.exp(-x) / (_WIDE**half * math.gamma(1 - half)) - r**alpha * special.gammaincc(1 - half, x))


def _mixture(alpha: float, r: Array) -> Array:
    """The covariance at r diameters."""
    values = _narrow_gaussians(alpha, r)
    for rate, variance in _wide_gaussians(alpha):
        values += variance * np.exp(-rate * r * r)
    return np.asarray(values)


@cache
def _wide_gaussians(alpha: float) -> list[tuple[float, float]]:
    """The rate t and the variance of each, from r^α = (α/2) / Γ(1 − α/2) ∫ (1 − exp(−t r²)) t^(−1 − α/2) dt."""
    from scipy import special

    half = alpha / 2
    nodes, weights = special.roots_jacobi(_REPLACED_BY, 0, -half)
    rates = _WIDE * (nodes + 1) / 2
    variances = half / math.gamma(1 - half) * (_WIDE / 2) ** (1 - half) * weights / rates
    return list(zip(rates.tolist(), variances.tolist(), strict=True))
