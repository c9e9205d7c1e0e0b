"""The functions that transforms apply to each Gaussian value, and their effect on the mean and the covariance.

The statistics compare an ensemble with these theoretical moments.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.core.saving import Saveable
from ensemble.core.user_code import failure, function_name
from ensemble.numerics.arrays import Array, slabs

# The step of a difference, in standard deviations of the Gaussian field. It balances curvature against rounding.
_FINE_STEP = 1e-4
# The slope of a table of normal scores jumps from value to value, so it is averaged over this many to either side.
_WIDE_STEP = 0.25
# A function counts as flat where the first-order error is this many times its true reach. Mere curvature gives less.
_FLAT_RATIO = 2.0
# So many deviations above its mean, a logarithm must stay below the second number: single precision ends at 88.
_EXTREME_SCORE = 6
_LARGEST_EXPONENT = 80


class PointMap(Saveable):
    """A transform whose coefficients have been worked out for one field, in a form that a run can save."""

    def __call__(self, gaussian: Array) -> Array:
        raise NotImplementedError

    def check(self, mean: float, deviation: float) -> None:
        """Raise `InputError` unless it can transform Gaussian values with this mean and standard deviation."""

    def inverse(self, values: Array) -> Array:
        """The Gaussian values that give these values. NaN where there is none."""
        raise InputError("cannot be undone, so it cannot take observations. Use one that has an inverse.", "transform")

    def gaussian_errors(self, gaussian: Array, errors: Array, deviation: float) -> Array:
        """The measurement errors at these Gaussian values, each divided by the slope there. They may be infinite."""
        raise NotImplementedError

    def preimage(self, bounds: Array, deviation: float = 1.0) -> Array:
        """The bounds of the Gaussian values that give values within these. NaN where there are none.

        Both have a row of lower and a row of upper bounds. This default holds for any function that rises or falls.
        """
        is_finite = np.isfinite(bounds)
        gaussian = np.full(bounds.shape, np.nan)
        gaussian[is_finite] = self.inverse(bounds[is_finite])
        is_exact = bounds[0] == bounds[1]
        if is_exact.all():
            return gaussian
        known = gaussian[np.isfinite(gaussian)]
        inside, beside = self((np.median(known) if known.size else 0.0) + np.array([0.0, _FINE_STEP * deviation]))
        # A bound beyond all that the function gives, such as 0 for exp(f), leaves that side open.
        is_open = np.isnan(gaussian) & ~is_exact & np.array([bounds[0] < inside, bounds[1] > inside])
        if beside >= inside:
            return np.where(is_open, [[-np.inf], [np.inf]], gaussian)
        return np.where(is_open, [[np.inf], [-np.inf]], gaussian)[::-1]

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

    def gaussian_errors(self, gaussian: Array, errors: Array, deviation: float) -> Array:
        return _over_slopes(errors, self.slope * self(gaussian))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        highest = np.max(self.offset + self.slope * (mean + _EXTREME_SCORE * np.sqrt(variance)))
        if highest > _LARGEST_EXPONENT:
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
        first = np.searchsorted(self.values, distinct)
        last = np.searchsorted(self.values, distinct, "right") - 1
        tied = np.bincount(places, self.scores) / (last - first + 1)
        next_up = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
        between = np.interp(values, self.values, self.scores, np.nan, np.nan)
        return np.where(distinct[next_up] == values, tied[next_up], between)

    def gaussian_errors(self, gaussian: Array, errors: Array, deviation: float) -> Array:
        """A wide tie is flat inside. An error blurs its two ends, so the slope is taken beyond them."""
        step = _WIDE_STEP * min(self.scores.std(), deviation)
        values = self(gaussian)
        first = self.scores[np.searchsorted(self.values, values).clip(max=len(self.values) - 1)]
        last = self.scores[np.searchsorted(self.values, values, "right") - 1]
        lower, upper = np.where(last - first > step, [first, last], gaussian)
        return _over_slopes(errors, (self(upper + step) - self(lower - step)) / (2 * step))

    def preimage(self, bounds: Array, deviation: float = 1.0) -> Array:
        """A tied value comes from all its scores, and from all beyond them if it is the lowest or the highest."""
        lower, upper = bounds
        values = self.values
        last = len(values) - 1
        first = np.searchsorted(values, lower)
        end = np.searchsorted(values, upper, "right")
        gaussian = np.interp(bounds, values, self.scores)
        gaussian[0] = np.where(values[first.clip(0, last)] == lower, self.scores[first.clip(0, last)], gaussian[0])
        gaussian[1] = np.where(values[end - 1] == upper, self.scores[end - 1], gaussian[1])
        is_range = (lower < upper) | (end - first > 1)
        gaussian[0, is_range & (first == 0)] = -np.inf
        gaussian[1, is_range & (end > last)] = np.inf
        return np.where((lower > values[-1]) | (upper < values[0]), np.nan, gaussian)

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
        values = values - values @ weights
        squares = [0.0]
        before = np.ones_like(z)
        polynomial = z
        for k in range(1, 600):
            squares.append(float(values * polynomial @ weights) ** 2)
            following = (z * polynomial - math.sqrt(k) * before) / math.sqrt(k + 1)
            before = polynomial
            polynomial = following
        squares.append(float(values**2 @ weights) - sum(squares))
        return np.asarray(np.polynomial.polynomial.polyval(covariances / variance, squares))


def _over_slopes(errors: Array, slopes: Array) -> Array:
    """Infinite where the slope is zero or NaN, unless there is no error."""
    with np.errstate(over="ignore"):
        return np.asarray(np.divide(errors, slopes, out=np.where(errors > 0, np.inf, 0.0), where=slopes > 0))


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

    def preimage(self, bounds: Array, deviation: float = 1.0) -> Array:
        """NaN also where the categories that fit are not next to each other, as they are then no interval."""
        slack = 1e-6 * np.abs(self.values)
        edges = np.array([-np.inf, *self.thresholds, np.inf])
        fits = (bounds[0, :, None] <= self.values + slack) & (self.values - slack <= bounds[1, :, None])
        first = fits.argmax(axis=1)
        end = len(self.values) - fits[:, ::-1].argmax(axis=1)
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
            sine = np.sin(node * ends)
            cosine = np.cos(node * ends)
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
        gaussian = mean + deviation * np.array([0.0, -0.9, 0.4, 1.3])
        name = function_name(self.function)
        together = self.unchecked(gaussian)
        alone = [self.unchecked(np.full(2, value))[0] for value in gaussian]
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
            first = int(np.argmin(np.isfinite(values)))
            raise RunError(
                f"The transform gives {values.flat[first]} for {gaussian.flat[first]:g}. It must give finite values."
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

    def gaussian_errors(self, gaussian: Array, errors: Array, deviation: float) -> Array:
        """Where the function is flat, as f³ is at 0, the error reaches no further than to the value ± its error."""
        values = self.unchecked(gaussian)
        step = _FINE_STEP * deviation
        rises = np.array([self.unchecked(gaussian + step) - values, values - self.unchecked(gaussian - step)])
        # At the edge of the function's domain, one side gives the slope.
        rises = np.where(np.isfinite(rises), rises, rises[::-1])
        first_order = _over_slopes(errors, np.abs(rises.mean(axis=0)) / step)
        with suppress(InputError):  # an inverse may refuse what the function never gives
            ends = np.array([self.inverse(values - errors), self.inverse(values + errors)])
            reach = np.abs(ends - gaussian).max(axis=0)
            return np.where(first_order > _FLAT_RATIO * reach, reach, first_order)
        return first_order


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
