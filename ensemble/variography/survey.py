"""Observations on the Gaussian scale, as fits and cross-validation take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg

from ensemble.core.dates import Kind, microseconds
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.timescales import Timescale
from ensemble.domains.points import Points
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.operators.lattice import fading_terms

# One term of a linear model of coregionalization: a model, and the matrix by which it is multiplied for each pair of
# variables. One variable has a matrix of one element.
Term = tuple[Covariance, Array]

# The step between a station's readings counts as much as the distance to its neighbour of this rank.
_NEIGHBOUR = 3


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
    times: AnyArray | None = None  # as `Table.times`. With them, the terms' timescales count
    time_kind: Kind = "numbers"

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

    def stations(self) -> AnyArray:
        """A number for each place."""
        return np.unique(self.positions, axis=0, return_inverse=True)[1].ravel()

    def revisits(self) -> Array:
        """The times that pass between one reading of a station and its next."""
        assert self.times is not None
        stations = self.stations()
        order = np.lexsort((self.times, stations))
        gaps = np.diff(self.times[order])[np.diff(stations[order]) == 0]
        return np.asarray(gaps[gaps > 0], float)

    def in_space_and_time(self, positions: Array) -> Array:
        """With time as one more axis, on a scale that puts both other stations and other times among the nearest."""
        from scipy.spatial import KDTree

        if self.times is None or not np.ptp(self.times):
            return positions
        revisits = self.revisits()
        places = np.unique(positions, axis=0)
        speed = (np.ptp(places, axis=0).max() or 1.0) / np.ptp(self.times)
        if len(revisits) >= len(places) > _NEIGHBOUR:
            speed = np.median(KDTree(places).query(places, [_NEIGHBOUR + 1])[0]) / np.median(revisits)
        elif len(revisits) >= len(places):
            speed *= np.ptp(self.times) / np.median(revisits)
        return np.column_stack([positions, (self.times - self.times.min()) * speed])

    def term_matrix(self, model: Covariance) -> Array:
        """One model among all rows."""
        if self.times is None:
            return self._in_space(model, self.has_nugget_by_row)
        times, index = np.unique(self.times, return_inverse=True)
        lags = np.abs(times[:, None] - times)
        matrix = np.zeros((len(index), len(index)))
        for term in model.terms:
            timescale = term.timescale_of_term
            # A nugget that persists belongs to the place, not to the row.
            part = self._in_space(term, self.has_nugget_by_row and timescale == 0)
            matrix += part if timescale is None else part * in_time(lags, timescale)[np.ix_(index, index)]
        return matrix

    def _in_space(self, model: Covariance, has_nugget_by_row: bool) -> Array:
        if has_nugget_by_row:
            continuous, nugget = model.split_nugget()
            if continuous is None:
                return np.asarray(nugget * (self.rows[:, None] == self.rows))
        bound = model if model.has_sill else model.across(Points(*self.positions.T))
        if self.times is None:
            return bound.matrix_at(list(self.positions.T))
        places, index = np.unique(self.positions, axis=0, return_inverse=True)
        return bound.matrix_at(list(places.T))[np.ix_(index.ravel(), index.ravel())]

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
            return self.in_space_and_time(self.positions)
        shortest = min(radial, key=lambda term: np.prod(term.extent(ndim)))
        return self.in_space_and_time(self.positions @ shortest.scaling(ndim).T)


def in_time(lags: AnyArray, timescale: Timescale) -> Array:
    """The correlation at these lags, which are not negative, and in microseconds if the timescale has a unit."""
    if timescale is None:
        return np.ones(np.shape(lags))
    if timescale == 0:
        return np.asarray(lags == 0, float)
    return np.asarray(np.exp(-lags / (microseconds(timescale) if isinstance(timescale, str) else timescale)))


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
        times=None if surveys[0].times is None else stacked("times"),
        time_kind=surveys[0].time_kind,
    )
