"""The functions that transforms apply to each Gaussian value, and their effect on the mean and the covariance.

The statistics compare an ensemble with these theoretical moments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.core.saving import Saveable
from ensemble.core.user_code import failure, function_name
from ensemble.numerics.arrays import Array, slabs


class PointMap(Saveable):
    """A transform whose coefficients have been worked out for one field, in a form that a run can save."""

    def __call__(self, gaussian: Array) -> Array:
        raise NotImplementedError

    def check(self, mean: float, deviation: float) -> None:
        """Raise `InputError` unless it can transform Gaussian values with this mean and standard deviation."""

    def inverse(self, values: Array) -> Array:
        """The Gaussian values that give these values. NaN where there is none."""
        raise InputError("cannot be undone, so it cannot take observations. Use one that has an inverse.", "transform")

    def preimage(self, bounds: Array) -> Array:
        """The bounds of the Gaussian values that give values within these. NaN where there are none.

        Both have a row of lower and a row of upper bounds. This default holds for any function that rises or falls.
        """
        found, is_finite = np.full(bounds.shape, np.nan), np.isfinite(bounds)
        found[is_finite] = self.inverse(bounds[is_finite])
        if (is_exact := bounds[0] == bounds[1]).all():
            return found
        known = found[np.isfinite(found)]
        inside, beside = self((np.median(known) if known.size else 0.0) + np.array([0.0, 1e-6]))
        # A bound beyond all that the function gives, such as 0 for exp(f), leaves that side open.
        is_open = np.isnan(found) & ~is_exact & np.array([bounds[0] < inside, bounds[1] > inside])
        return (
            np.where(is_open, [[-np.inf], [np.inf]], found)
            if beside >= inside
            else np.where(is_open, [[np.inf], [-np.inf]], found)[::-1]
        )

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array] | None:
        """The mean and the variance after the transform, from those before it. None if they are not known."""
        return None

    def covariance(self, mean: float, variance: float, covariances: Array) -> Array | None:
        """A stationary field's covariances after the transform, from those before it. None if they are not known."""
        return None

    def inverse_correlation(self) -> tuple[Callable[[Array], Array], float]:
        """The function from the values' correlation to that of a standard Gaussian field, and its lowest argument."""
        from scipy.interpolate import PchipInterpolator

        gaussian = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 8001))
        covariances = self.covariance(0.0, 1.0, gaussian)
        assert covariances is not None
        correlations = covariances / covariances[-1]
        # A very skewed distribution's correlation is flat near its lowest, where rounding may disorder it.
        rising = np.append(True, np.diff(np.maximum.accumulate(correlations)) > 1e-13)
        return PchipInterpolator(correlations[rising], gaussian[rising]), float(correlations[0])


@dataclass(frozen=True)
class Exponentiation(PointMap):
    """exp(offset + slope f), for lognormal fields."""

    offset: float
    slope: float

    def __call__(self, gaussian: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(gaussian if (self.offset, self.slope) == (0, 1) else self.offset + self.slope * gaussian)

    def inverse(self, values: Array) -> Array:
        return np.asarray((np.log(np.where(values > 0, values, np.nan)) - self.offset) / self.slope)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        if (highest := np.max(self.offset + self.slope * (mean + 6 * np.sqrt(variance)))) > 80:
            raise InputError(
                f"would give values up to exp({highest:.0f}). The mean and the covariance describe the logarithm; "
                'for physical ones give { name = "lognormal", mean = …, std = … }.',
                "transform",
            )
        physical = np.exp(self.offset + self.slope * mean + self.slope**2 * variance / 2)
        return physical, physical**2 * np.expm1(self.slope**2 * variance)

    def covariance(self, mean: float, variance: float, covariances: Array) -> Array:
        return np.asarray(
            self.moments(np.asarray(mean), np.asarray(variance))[0] ** 2 * np.expm1(self.slope**2 * covariances)
        )

    def inverse_correlation(self) -> tuple[Callable[[Array], Array], float]:
        return self._log_correlation, -math.exp(-(self.slope**2))

    def _log_correlation(self, correlation: Array) -> Array:
        return np.asarray(np.log1p(correlation * math.expm1(self.slope**2)) / self.slope**2)


@dataclass(frozen=True, eq=False)
class Interpolation(PointMap):
    """Linear interpolation from normal scores to data values. Tied values go back to the mean of their scores."""

    scores: Array
    values: Array

    def __call__(self, gaussian: Array) -> Array:
        return np.interp(gaussian, self.scores, self.values)

    def inverse(self, values: Array) -> Array:
        distinct, places = np.unique(self.values, return_inverse=True)
        first, last = np.searchsorted(self.values, distinct), np.searchsorted(self.values, distinct, "right") - 1
        tied = np.bincount(places, self.scores) / (last - first + 1)
        at = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
        return np.where(distinct[at] == values, tied[at], np.interp(values, self.values, self.scores, np.nan, np.nan))

    def preimage(self, bounds: Array) -> Array:
        """A tied value comes from all its scores, and from all beyond them if it is the lowest or the highest."""
        (lower, upper), values = bounds, self.values
        first, end = np.searchsorted(values, lower), np.searchsorted(values, upper, "right")
        found, last = np.interp(bounds, values, self.scores), len(values) - 1
        found[0] = np.where(values[first.clip(0, last)] == lower, self.scores[first.clip(0, last)], found[0])
        found[1] = np.where(values[end - 1] == upper, self.scores[end - 1], found[1])
        is_range = (lower < upper) | (end - first > 1)
        found[0, is_range & (first == 0)], found[1, is_range & (end > last)] = -np.inf, np.inf
        return np.where((lower > values[-1]) | (upper < values[0]), np.nan, found)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        mean, variance = np.broadcast_arrays(mean, variance)
        z, weights = _normal_rule(max(201, min(20001, 2**26 // mean.size)))
        moments = np.empty((2, mean.size))
        for nodes in slabs((mean.size, len(z))):
            values = self(mean.ravel()[nodes, None] + np.sqrt(variance.ravel()[nodes, None]) * z)
            moments[0, nodes] = values @ weights
            moments[1, nodes] = (values - moments[0, nodes, None]) ** 2 @ weights
        return moments[0].reshape(mean.shape), moments[1].reshape(mean.shape)

    def covariance(self, mean: float, variance: float, covariances: Array) -> Array:
        """Σ c_k² ρ^k, where c are the transform's Hermite coefficients (Chilès and Delfiner 2012, chapter 6).

        The variance that the first 600 terms leave out is given to one last term, so that the total is right.
        """
        z, weights = _normal_rule(20001)
        values = self(mean + math.sqrt(variance) * z)
        values, squares = values - values @ weights, [0.0]
        before, polynomial = np.ones_like(z), z
        for k in range(1, 600):
            squares.append(float(values * polynomial @ weights) ** 2)
            before, polynomial = polynomial, (z * polynomial - math.sqrt(k) * before) / math.sqrt(k + 1)
        squares.append(float(values**2 @ weights) - sum(squares))
        return np.asarray(np.polynomial.polynomial.polyval(covariances / variance, squares))


def _normal_rule(points: int) -> tuple[Array, Array]:
    """Quadrature nodes and weights for an expectation over a standard normal variable."""
    z = np.linspace(-10, 10, points)
    return z, np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()


@dataclass(frozen=True, eq=False)
class Steps(PointMap):
    """A step function, for categories."""

    thresholds: Array
    values: Array

    def __call__(self, gaussian: Array) -> Array:
        return self.values[np.searchsorted(self.thresholds, gaussian)]

    def preimage(self, bounds: Array) -> Array:
        """NaN also where the categories that fit are not next to each other, as they are then no interval."""
        slack, edges = 1e-6 * np.abs(self.values), np.array([-np.inf, *self.thresholds, np.inf])
        fits = (bounds[0, :, None] <= self.values + slack) & (self.values - slack <= bounds[1, :, None])
        first, end = fits.argmax(axis=1), len(self.values) - fits[:, ::-1].argmax(axis=1)
        return np.where(fits.sum(axis=1) == end - first, edges[np.array([first, end])], np.nan)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        from scipy import special

        edges = [-np.inf, *self.thresholds, np.inf]
        shares = np.diff(
            [special.ndtr((edge - mean) / np.sqrt(np.maximum(variance, 1e-300))) for edge in edges], axis=0
        )
        expected = np.tensordot(self.values, shares, 1)
        return expected, np.maximum(np.tensordot(self.values**2, shares, 1) - expected**2, 0)

    def covariance(self, mean: float, variance: float, covariances: Array) -> Array:
        """The field is a sum of indicators, one for each threshold, so this sums the covariances of all their pairs.

        Each is the integral, over the correlation from 0 to ρ, of the bivariate normal density at the two thresholds
        (Plackett 1954).
        """
        nodes, weights = np.polynomial.legendre.leggauss(96)
        ends = np.arcsin(np.clip(covariances / variance, -1, 1))
        steps = list(zip((self.thresholds - mean) / math.sqrt(variance), np.diff(self.values), strict=True))
        total = np.zeros_like(ends)
        for node, weight in zip((nodes + 1) / 2, weights, strict=True):
            sine, cosine = np.sin(node * ends), np.cos(node * ends)
            for a, first in steps:
                for b, second in steps:
                    total += weight * first * second * np.exp(-((a - b * sine) ** 2) / (2 * cosine**2) - b * b / 2)
        return np.asarray(total * ends / (4 * math.pi))


@dataclass(frozen=True)
class FunctionMap(PointMap):
    """A user's function. A run never stores code, so the function must be given again whenever the run resumes."""

    function: Callable[..., Any] | None
    inverse_function: Callable[..., Any] | None

    def unchecked(self, gaussian: Array) -> Array:
        assert self.function
        return _applied(self.function, gaussian)

    def check(self, mean: float, deviation: float) -> None:
        assert self.function
        gaussian, name = mean + deviation * np.array([0.0, -0.9, 0.4, 1.3]), function_name(self.function)
        together, alone = self.unchecked(gaussian), [self.unchecked(np.full(2, value))[0] for value in gaussian]
        if not np.allclose(together, alone, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"'{name}' gives a value that depends on the others, as with f - f.mean(). It must work element by "
                "element; a function of the whole field belongs in the model.",
                "transform",
            )
        if not np.isfinite(together[0]):
            raise InputError(f"'{name}' gives {together[0]} for the mean, {mean:g}. It must be finite.", "transform")

    def __call__(self, gaussian: Array) -> Array:
        values = self.unchecked(gaussian)
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            raise RunError(
                f"The transform gives {values.flat[at]} for {gaussian.flat[at]:g}. It must give finite values."
            )
        return values

    def inverse(self, values: Array) -> Array:
        if self.inverse_function is None:
            raise InputError(
                "is missing. Observations pass back through the transform, so give it.", "transform.inverse"
            )
        gaussian = _applied(self.inverse_function, values)
        return np.where(
            np.isclose(self.unchecked(gaussian), values, rtol=1e-6, atol=0) & np.isfinite(gaussian), gaussian, np.nan
        )


def _applied(function: Callable[..., Any], values: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(values.copy())).astype(float, order="C", casting="same_kind")
        if result.shape != values.shape:
            raise ValueError(f"it returns the shape {result.shape} for {values.shape}")
    except Exception as error:
        raise InputError(
            f"'{function_name(function)}' fails with {failure(error)}. It must map an array to one of the same shape.",
            "transform",
        ) from error
    return result
