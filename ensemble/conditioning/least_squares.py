"""The coefficients of an unknown mean, by generalised least squares (universal kriging; Matheron 1969).

The mean is F β, with a column of F for each term. From a realization's misfit r at the observations, whose covariance
matrix is K, the estimate is β = (Fᵀ K⁻¹ F)⁻¹ Fᵀ K⁻¹ r. The misfit is random, so β differs between realizations by
just its uncertainty. An unknown constant mean is the case of one column of ones.

Everything here works element by element, so that a realization does not depend on its batch or on the machine.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """It acts either on whitened misfits W r, with W F as `probes`, or on plain ones, with K⁻¹ F."""

    probes: Array  # a row for each term
    information: Array  # Fᵀ K⁻¹ F, the inverse of the coefficients' covariance matrix

    @classmethod
    def of(cls, probes: Array, terms: Array) -> "LeastSquares":
        """`terms` has a row for each term, whitened if the misfits are."""
        return cls(probes, _products(terms, probes).T)

    def coefficients(self, misfits: Array) -> Array:
        """One row for each row of misfits."""
        return self.solved(_products(misfits, self.probes))

    def solved(self, sums: Array) -> Array:
        """Each row times the inverse of `information`, in place. That is positive definite, so it needs no pivoting."""
        matrix = self.information.copy()
        for k in range(len(matrix)):
            sums[:, k] /= matrix[k, k]
            matrix[k] /= matrix[k, k]
            others = np.arange(len(matrix)) != k
            sums[:, others] -= sums[:, k, None] * matrix[others, k]
            matrix[others] -= matrix[others, k, None] * matrix[k]
        return sums

    def factor(self) -> Array:
        """A matrix R such that Rᵀ R is the coefficients' covariance matrix."""
        return np.linalg.inv(np.linalg.cholesky((self.information + self.information.T) / 2))


def _products(rows: Array, probes: Array) -> Array:
    sums = np.empty((len(rows), len(probes)))
    for k, probe in enumerate(probes):
        sums[:, k] = (rows * probe).sum(axis=1)
    return sums


def add_terms(values: Array, coefficients: Array, terms: Iterable[Array]) -> Array:
    """Add to each row of `values`, in place, the terms times that row's coefficients."""
    for column, term in zip(coefficients.T, terms, strict=True):
        values += column.reshape(-1, *[1] * (values.ndim - 1)) * term
    return values
