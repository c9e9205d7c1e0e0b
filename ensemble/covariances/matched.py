"""The covariance that a Gaussian field needs so that its transformed values have a given correlation.

A transform weakens correlations by a known rising function. Applying the inverse of that function to the wanted
correlation gives the Gaussian one (the Nataf model; Liu and Der Kiureghian 1986).
"""

from collections.abc import Callable, Sequence

import numpy as np

from ensemble.core.errors import InputError
from ensemble.covariances.covariance import Covariance, Nugget
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array

_NODES_CHECKED = 400
# Negative eigenvalues may hold this share of the variance. The sampler then states what they add to its error.
_MOST_NEGATIVE = 1e-2


class Matched(Covariance):
    """`variance` times the Gaussian correlation for which the values have the correlation `wanted` / `variance`."""

    wanted: Covariance
    variance: float
    gaussian_correlation: Callable[[Array], Array]
    lowest: float  # the lowest correlation that the values can have

    def at(self, lags: Sequence[Array]) -> Array:
        correlation = self.wanted.at(lags) / self.variance
        least = correlation.min(initial=0)
        if least < self.lowest:
            raise InputError(
                f"falls to a correlation of {least:.3g}, but values with this distribution cannot go below "
                f"{self.lowest:.3g}. Use a model with a weaker hole effect.",
                "covariance",
            )
        return np.asarray(self.variance * self.gaussian_correlation(correlation))

    @property
    def is_mirror_symmetric(self) -> bool:
        return self.wanted.is_mirror_symmetric

    @property
    def is_elliptical(self) -> bool:
        return self.wanted.is_elliptical

    @property
    def has_sharp_spectrum(self) -> bool:
        return self.wanted.has_sharp_spectrum

    def reach(self, level: float, ndim: int) -> Array | None:
        slope = float(self.gaussian_correlation(np.array(1e-6))) / 1e-6  # it is steepest at zero
        return self.wanted.reach(level / slope, ndim)

    def __str__(self) -> str:
        return f"Gaussian covariance that gives values with the {self.wanted}"


def matched(wanted: Covariance, grid: Domain, inverse: Callable[[Array], Array], lowest: float) -> Covariance:
    """The Gaussian covariance, with the variance of `wanted`. A nugget stays a term of its own."""
    if not (wanted.is_stationary and wanted.has_sill and wanted.is_known_between_nodes):
        raise InputError(
            'is "values", which needs a stationary covariance with a sill. Leave it out.', "transform.correlation_of"
        )
    smooth, nugget = wanted.split_nugget()
    if smooth is None:
        return wanted
    variance = wanted.largest_variance(grid)
    gaussian: Covariance = Matched(wanted=smooth, variance=variance, gaussian_correlation=inverse, lowest=lowest)
    if nugget:
        gaussian += Nugget(variance=max(variance - gaussian.largest_variance(grid), 0.0))
    share = negative_share(gaussian, grid)
    if share > _MOST_NEGATIVE:
        raise InputError(
            f"cannot be the correlation of values with this distribution: the Gaussian field would need a matrix "
            f"that is no covariance, with {share:.0%} of its variance negative. Use a rougher model such as the "
            "exponential, add a nugget, or leave out transform.correlation_of.",
            "covariance",
        )
    return gaussian


def negative_share(covariance: Covariance, grid: Domain) -> float:
    """How much of the variance its negative eigenvalues hold, on nodes all over the grid or on those in a corner."""
    corner = [np.arange(min(size, round(_NODES_CHECKED ** (1 / len(grid.shape))))) for size in grid.shape]
    neighbours = np.ravel_multi_index(np.meshgrid(*corner, indexing="ij"), grid.shape).ravel()
    shares = []
    for nodes in (grid.some_nodes(_NODES_CHECKED), neighbours):
        eigenvalues = np.linalg.eigvalsh(covariance.matrix_at(covariance.places(grid, nodes)))
        shares.append(float(-eigenvalues[eigenvalues < 0].sum() / eigenvalues.sum()))
    return max(shares)
