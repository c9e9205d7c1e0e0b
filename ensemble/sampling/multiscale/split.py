"""A covariance on an even grid, cut into a short-range and a smooth part (see `covariances.mixture`)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ensemble.core.parameters import AXIS_NAMES
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.mixture import GaussianMixture, is_mixture
from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import Array, open_mesh, tabulate
from ensemble.operators.lattice import Lattice

# The short-range part is below rounding at this many times the width at which it was cut.
_REACH_IN_WIDTHS = 6.0


class ShortRange(Radial):
    """What is left of a term without its Gaussians from the width `narrowest` up. Its correlation starts below 1."""

    declared_traits = frozenset({"positive-definite", "monotone"})
    whole: Radial
    narrowest: float

    def correlation(self, r: Array) -> Array:
        values = np.zeros(r.shape)
        near = r < _REACH_IN_WIDTHS * self.narrowest
        smooth = GaussianMixture.of(self.whole, self.narrowest)
        values[near] = self.whole.correlation(r[near]) - smooth.correlation(r[near] ** 2)
        return values

    def distance_at(self, correlation: float) -> float:
        r = np.linspace(0, _REACH_IN_WIDTHS * self.narrowest, 241)
        return float(r[np.argmax(self.correlation(r) <= correlation)])


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """The wide Gaussians of one term. At a lag of h steps, the term's scaled distance is r² = hᵀ `form` h."""

    variance: float
    mixture: GaussianMixture
    form: Array

    @cached_property
    def dual(self) -> Array:
        return np.asarray(np.linalg.inv(self.form), float)

    @property
    def extents(self) -> Array:
        """Half the width of the ellipsoid r ≤ 1 along each axis."""
        return np.sqrt(np.diag(self.dual))

    @property
    def lengths(self) -> Array:
        """Where each axis leaves that ellipsoid. Unless the term is rotated, these are its extents."""
        return np.asarray(np.diag(self.form) ** -0.5)

    def at(self, steps: Sequence[Array]) -> Array:
        return self.variance * self.mixture.correlation(_quadratic(self.form, steps))

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        density = self.mixture.spectrum(_quadratic(self.dual, wavenumbers), len(wavenumbers))
        return self.variance * math.sqrt(np.linalg.det(self.dual)) * density


def _quadratic(matrix: Array, vector: Sequence[Array]) -> Array:
    return np.asarray(sum(matrix[i, j] * vector[i] * vector[j] for i, j in zip(*np.nonzero(matrix), strict=True)))


@dataclass(frozen=True, eq=False)
class Split:
    """Each term that is a mixture of Gaussians is cut at the width whose longest extent is `scale` steps.

    Other terms go to the short-range part whole, and without a scale so do all.
    """

    short: Lattice | None
    smooth: tuple[SmoothTerm, ...]

    @classmethod
    def of(cls, lattice: Lattice, scale: float | None) -> Self:
        short: list[Covariance] = []
        smooth = []
        for covariance in lattice.covariance.terms:
            term = covariance.as_radial
            form = None if scale is None else form_of(covariance, lattice)
            if scale is None or term is None or form is None:
                short.append(covariance)
                continue
            narrowest = scale / math.sqrt(np.diag(np.linalg.inv(form)).max())
            mixture = GaussianMixture.of(term, narrowest)
            if not mixture.widths.size:
                short.append(term)
                continue
            smooth.append(SmoothTerm(term.variance, mixture, form))
            if mixture.variance < 1 - 1e-14:
                lengths = tuple(term.lengths(AXIS_NAMES[: len(lattice.steps)]).tolist())
                shared = {"length": lengths, "variance": term.variance, "angle": term.angle}
                short.append(ShortRange(whole=term, narrowest=narrowest, **shared))
        short_part = replace(lattice, covariance=sum(short[1:], short[0])) if short else None
        return cls(short_part, tuple(smooth))

    def gaussians(self, axis: int, of_extents: bool = False) -> tuple[Array, Array]:
        """The smooth part along one axis: the variance and the width in steps of each of its Gaussians."""
        variances = [term.variance * term.mixture.weights for term in self.smooth]
        widths = [(term.extents if of_extents else term.lengths)[axis] * term.mixture.widths for term in self.smooth]
        return np.concatenate(variances), np.concatenate(widths)

    def smooth_at(self, lags: Sequence[Array]) -> Array:
        """The smooth part's covariance, at every combination of these lags in steps."""
        return tabulate(lambda mesh: np.asarray(sum(term.at(mesh) for term in self.smooth)), lags)

    def power(self, wavenumbers: Sequence[Array], weights: Sequence[Array], is_folded: bool) -> Array:
        """The smooth part's spectrum times the weights of a quadrature, as `waves` lays it out."""
        if not is_folded:
            wavenumbers = [np.concatenate([k, -k]) for k in wavenumbers]
            weights = [np.tile(along, 2) for along in weights]
        power = tabulate(lambda mesh: np.asarray(sum(term.spectrum(mesh) for term in self.smooth)), wavenumbers)
        for along in open_mesh(weights):
            power *= (2 if is_folded else 1) * along
        return power


def form_of(term: Covariance, lattice: Lattice) -> Array | None:
    """The matrix that gives a term's squared scaled distance from a lag in steps. None if the term cannot be cut."""
    radial = term.as_radial
    if radial is None or not is_mixture(radial):
        return None
    scaling = (radial.scaling(len(lattice.steps)) * lattice.steps)[:, list(lattice.axes)]
    form = scaling.T @ scaling
    if radial.is_mirror_symmetric:
        form = np.diag(np.diag(form))
    # Beyond this range, powers of the form would overflow or vanish.
    is_in_range = np.diag(form).min() > 1e-40 and np.diag(form).max() < 1e40
    return form if is_in_range and np.linalg.det(form) > 0 else None


def highest_wavenumber(variances: Array, widths: Array, level: float) -> float:
    """Waves shorter than this have a variance of at most `level` in all, for Gaussians along one axis."""
    k = np.linspace(0.5, 13, 126) / widths.min()
    is_enough = special.erfc(np.outer(k, widths / 2)) @ variances <= level
    return float(k[np.argmax(is_enough) if is_enough.any() else -1])
