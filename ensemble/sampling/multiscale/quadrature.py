"""Choosing the wavenumbers of the smooth part, which are the nodes of a quadrature of its spectrum.

An even spacing of 2π / P is a torus with the period P, which must exceed the grid by the covariance's whole reach. But
only long waves reach far. So the spacing is made fine near zero alone, by the midpoint rule in the variable

    t(k) = (span + padding) k / 2π + grading · asinh(k / knee).

The rule converges exponentially, as the map is analytic (Trefethen and Weideman 2014), and its nodes grow only with the
logarithm of the correlation length. Lengths are in steps.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.sampling.multiscale.split import highest_wavenumber

# The gradings and the knees that are tried, in all pairs. Knees are in units of one over the typical width.
_GRADINGS = (1.0, 1.5, 2.0, 2.7, 3.5, 5.0)
_KNEES = (0.5, 1.0, 2.0, 4.0)


@dataclass(frozen=True)
class Quadrature:
    """The rule along one axis, for lags up to `span`."""

    span: float
    padding: float
    grading: float
    knee: float

    @classmethod
    def fitted(cls, span: float, variances: Array, widths: Array, tail: float, allowed: float) -> Self:
        """The rule with the fewest nodes for these Gaussians. It drops a variance of `tail`, and errs by `allowed`."""
        highest = highest_wavenumber(variances, widths, tail)
        # Most of the error is at the longest lags, where the grid comes nearest to its periodic image.
        lags = np.union1d(np.linspace(0, span, 64), np.maximum(span - np.arange(32) / highest, 0))
        wanted = np.exp(-np.minimum((lags[:, None] / widths) ** 2, 100)) @ variances

        def serves(rule: Self) -> bool:
            k, weights = rule.nodes(highest)
            shapes = np.exp(-np.minimum(np.outer(k, widths / 2) ** 2, 100))
            power = weights * (shapes @ (variances * widths)) / math.sqrt(math.pi)
            return bool(np.abs(np.cos(np.outer(lags, k)) @ power - wanted).max() <= allowed + tail)

        typical = _typical_width(variances, widths, allowed)
        # This one is safe, as it resolves every Gaussian, the widest too.
        best = cls(span, 6 * widths.min(), 8.0, 1 / widths.max())
        count = best.count(highest)
        for grading, knee in [(0.0, 1.0), *itertools.product(_GRADINGS, _KNEES)]:
            bare = cls(span, 0.0, grading, knee / typical)
            step = 1
            while step:  # fewer nodes, by growing steps while that works and by shrinking ones after
                rule = replace(bare, padding=2 * math.pi * (count - step - bare._t(highest)) / highest)
                if count - step >= 1 and rule.padding > 0 and serves(rule):
                    best = rule
                    count -= step
                    step *= 2
                else:
                    step //= 2
        return best

    def denser(self, stretch: float, factor: float) -> Self:
        """Each spacing is kept out to `stretch` times its wavenumber, and the room past the span grows by `factor`."""
        return type(self)(self.span, factor * self.padding, factor * stretch * self.grading, stretch * self.knee)

    def count(self, highest: float) -> int:
        return max(1, math.ceil(self._t(highest) - 1e-6))

    def nodes(self, highest: float) -> tuple[Array, Array]:
        """The positive wavenumbers, and their weights."""
        t = np.arange(self.count(highest)) + 0.5
        rate = (self.span + self.padding) / (2 * math.pi)
        # Newton's method in u = asinh(k / knee), where t is convex, from above.
        u = np.arcsinh(t / (rate * self.knee))
        for _ in range(50):
            residual = rate * self.knee * np.sinh(u) + self.grading * u - t
            slope = rate * self.knee * np.cosh(u) + self.grading
            change = residual / slope
            u -= change
            if np.abs(change / u).max() < 1e-10:
                break
        k = self.knee * np.sinh(u)
        return k, 1 / (rate + self.grading / np.hypot(k, self.knee))

    def _t(self, k: float) -> float:
        return (self.span + self.padding) * k / (2 * math.pi) + self.grading * math.asinh(k / self.knee)


def _typical_width(variances: Array, widths: Array, allowed: float) -> float:
    """About the longest correlation length: a sixth of the widest Gaussian that matters, or the narrowest one."""
    return float(max(widths.min(), widths[variances >= min(allowed, variances.max())].max() / 6))


def estimated_count(span: float, variances: Array, widths: Array, highest: float, allowed: float, skew: float) -> int:
    """About the nodes that a fitted rule has, once it is made `skew` times as dense for a rotated model."""
    digits = max(1.0, math.log10(variances.sum() / allowed))
    graded = 0.22 * digits * math.asinh(highest * _typical_width(variances, widths, allowed))
    return math.ceil(span * highest / (2 * math.pi) + skew * (graded + 0.2 * digits) * (1.0 if skew < 1.001 else 1.2))
