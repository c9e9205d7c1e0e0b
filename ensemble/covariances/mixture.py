"""Covariances as mixtures of Gaussian ones, which can be cut at any width into a short-range and a smooth part.

The Matérn correlation is the mean of exp(−ν r² / 2g) over g from a gamma distribution with the shape ν (Matérn 1960;
Schoenberg 1938). Each Gaussian is a covariance, and so is any share of them. The narrow ones die out within a few of
their widths, and the wide ones have no short waves.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import Array

# With this many Gaussians to an octave of widths, the trapezoidal rule is exact to rounding for ν up to 1.
_IN_AN_OCTAVE = 5
_NEGLIGIBLE_WEIGHT = 1e-18
# exp(−x) counts as zero beyond this.
_FADED = 100.0
# Up to this many arguments, all terms are evaluated at once.
_FEW_ARGUMENTS = 512


def is_mixture(term: Covariance) -> bool:
    """Whether `GaussianMixture.of` knows this term."""
    return term.mixture_smoothness is not None


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """The correlation Σ weight · exp(−(r / width)²), where r is a term's scaled distance (see `Radial.scaling`)."""

    widths: Array  # rising
    weights: Array

    @classmethod
    def of(cls, term: Covariance, narrowest: float) -> Self:
        """The part of a term's correlation that has at least this width. What is left is the short-range part.

        Widths are `narrowest` times powers of a root of two, so the mixtures from w and from 2w share their Gaussians.
        """
        nu = term.mixture_smoothness
        assert nu is not None
        if nu == math.inf:
            return cls(np.ones(1), np.ones(1)).between(narrowest, math.inf)
        count = math.ceil(_IN_AN_OCTAVE * math.sqrt(0.8 + nu / 4))
        widest = math.sqrt(2 * (nu + 45 + 10 * math.sqrt(nu)) / nu)
        widths = narrowest * 2 ** (np.arange(max(0, math.ceil(count * math.log2(widest / narrowest)))) / count)
        g = nu * widths**2 / 2
        weights = 2 * math.log(2) / count * np.exp(nu * np.log(g) - g - math.lgamma(nu))
        return cls(widths[weights > _NEGLIGIBLE_WEIGHT], weights[weights > _NEGLIGIBLE_WEIGHT])

    def between(self, narrowest: float, widest: float) -> Self:
        """The Gaussians from the first width up to, and without, the second."""
        kept = (self.widths >= narrowest * (1 - 1e-9)) & (self.widths < widest * (1 - 1e-9))
        return type(self)(self.widths[kept], self.weights[kept])

    @property
    def variance(self) -> float:
        return float(self.weights.sum())

    def correlation(self, squared_distance: Array) -> Array:
        return _sum_of_exponentials(self.weights, self.widths**-2, squared_distance)

    def spectrum(self, squared_wavenumber: Array, ndim: int) -> Array:
        """The spectral density S, with correlation(h) = ∫ S(k) exp(i k·h) dk over `ndim` dimensions."""
        heights = self.weights * (self.widths / (2 * math.sqrt(math.pi))) ** ndim
        return _sum_of_exponentials(heights, self.widths**2 / 4, squared_wavenumber)


def _sum_of_exponentials(heights: Array, rates: Array, x: Array) -> Array:
    """Σ height · exp(−rate · x). With many x, each leaves the sum once the terms to come are nothing to it."""
    if np.size(x) <= _FEW_ARGUMENTS:
        return np.asarray((heights * np.exp(-np.minimum(np.multiply.outer(x, rates), _FADED))).sum(axis=-1))
    total = np.zeros(x.size)
    live = np.arange(x.size)
    left = x.ravel()
    for term in np.argsort(rates):
        kept = left < _FADED / rates[term]
        live = live[kept]
        left = left[kept]
        total[live] += heights[term] * np.exp(-rates[term] * left)
    return total.reshape(x.shape)
