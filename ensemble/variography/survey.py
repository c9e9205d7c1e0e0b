"""Observations on the Gaussian scale, as fits and cross-validation take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg

from ensemble.covariances.covariance import Covariance
from ensemble.domains.points import Points
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.operators.lattice import fading_terms

# One term of a linear model of coregionalization: a model, and the matrix by which it is multiplied for each pair of
# variables. One variable has a matrix of one element.
Term = tuple[Covariance, Array]


@dataclass(frozen=True, eq=False)
class Survey:
    """Each array has a row for each observed value. Several variables follow one another."""

    names: tuple[str, ...]  # of the coordinates
    coordinates: Array
    positions: Array  # the same, except on the globe
    values: Array
    rows: AnyArray  # where they are in their table
    variable: AnyArray  # which variable each is, counted from 0
    basis: Array  # a column for each unknown coefficient of the mean
    errors: Array  # standard deviations of measurement
    is_stand_in: AnyArray  # for a value that is known only to lie beyond a limit, or within bounds
    # In a fit, each row is a sample with its own nugget. A field has given its separate samples their own positions.
    has_nugget_by_row: bool = True
    known_means: tuple[bool, ...] = ()  # for each variable, whether its mean is 0, as that of normal scores is

    def part(self, chosen: AnyArray) -> Self:
        arrays: dict[str, Any] = {
            key: array[chosen] for key, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return replace(self, **arrays)

    @property
    def variables(self) -> int:
        return int(self.variable.max()) + 1

    @property
    def extents(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest coordinate on each axis."""
        axes = zip(self.names, self.coordinates.T, strict=True)
        return {name: (float(axis.min()), float(axis.max())) for name, axis in axes}

    def residuals(self) -> Array:
        """The values less their mean or trend, as ordinary least squares estimates it."""
        return np.asarray(self.values - self.basis @ np.linalg.lstsq(self.basis, self.values)[0])

    def with_means_for(self, terms: Sequence[Term]) -> Self:
        """Without the unknown constant of each variable whose mean is known. A model without a sill knows none."""
        if not (any(self.known_means) and all(model.has_sill for model, _ in terms)):
            return self
        return replace(self, basis=self.basis[:, np.logical_not(self.known_means)], known_means=())

    def wells(self) -> AnyArray | None:
        """A number for each well: the observations that differ in z alone. None unless there are such wells."""
        if "z" not in self.names or len(self.names) == 1:
            return None
        wells = np.unique(self.coordinates[:, :-1], axis=0, return_inverse=True)[1].ravel()
        return wells if 0 < wells.max() + 1 < len(np.unique(self.coordinates, axis=0)) and wells.any() else None

    def term_matrix(self, model: Covariance) -> Array:
        """One model among all rows."""
        if self.has_nugget_by_row:
            continuous, nugget = model.split_nugget()
            if continuous is None:
                return np.asarray(nugget * (self.rows[:, None] == self.rows))
        bound = model if model.has_sill else model.across(Points(*self.positions.T))
        return bound.matrix_at(list(self.positions.T))

    def matrix(self, terms: Sequence[Term]) -> Array:
        """The covariance matrix of the observations, with their errors."""
        matrix = np.diag(self.errors**2)
        for model, sills in terms:
            part = self.term_matrix(model)
            part *= sills[np.ix_(self.variable, self.variable)] if sills.size > 1 else sills
            matrix += part
        return matrix

    def isotropic(self, terms: Sequence[Term]) -> Array:
        """The positions, stretched so that the nearest observations are about the most correlated ones."""
        ndim = self.positions.shape[1]
        radial = [term for model, _ in terms for term in fading_terms(model)]
        if not radial:
            return self.positions
        return np.asarray(self.positions @ min(radial, key=lambda term: np.prod(term.extent(ndim))).scaling(ndim).T)


def joined(surveys: Sequence[Survey]) -> Survey:
    """One survey of several variables, each of which keeps the coefficients of its own mean."""

    def stacked(name: str) -> AnyArray:
        return np.concatenate([getattr(survey, name) for survey in surveys])

    variable = np.repeat(np.arange(len(surveys)), [len(survey.values) for survey in surveys])
    coordinates, positions, values, rows = map(stacked, ("coordinates", "positions", "values", "rows"))
    basis = linalg.block_diag(*(survey.basis for survey in surveys))
    return Survey(
        surveys[0].names,
        coordinates,
        positions,
        values,
        rows,
        variable,
        basis,
        stacked("errors"),
        stacked("is_stand_in"),
        known_means=tuple(is_known for survey in surveys for is_known in survey.known_means),
    )
