"""Reading the table of a fit, and checking that it can have a variogram."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ensemble.conditioning.declustering import cell_weights
from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import AXIS_NAMES, checked, text
from ensemble.core.wording import counted, listed
from ensemble.domains.points import Points
from ensemble.domains.sphere import SPHERE_NAMES, cartesian, check_degrees, given_coordinates
from ensemble.fields.plausibility import input_warnings
from ensemble.io.reading.tables import Table, TimeRequest, read_columns
from ensemble.io.reading.tables.cells import folded
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.transforms.definitions import NormalScore
from ensemble.transforms.histogram import Sample
from ensemble.transforms.trend import Terms, Trend
from ensemble.variography.censoring import expected_scores, expected_values
from ensemble.variography.survey import Survey
from ensemble.variography.variogram import check_count

_LARGEST_VALUE = 1e29  # its square must still be a valid variance
_MOST_OUTLIERS_SHOWN = 10

_log = logging.getLogger("ensemble")


@dataclass(frozen=True, eq=False)
class VariableRows:
    """The rows of a table that have one of its variables."""

    table: Table
    transform: str | None
    survey: Survey
    terms: Terms | None  # those of its trend
    weights: Array | None


@dataclass(frozen=True, eq=False)
class FitTable:
    """A table, and how to read it. `named` has the user's column, or None, for x, y, z, lon and lat."""

    table: Any
    named: Mapping[str, str | None]
    sheet: str | None
    missing: Sequence[float | str]
    trend: Trend | None
    weights: str | None  # "cell", or a column
    time: TimeRequest | None = None
    is_time_ignored: bool = False  # at the user's word

    def variables(self, transforms: Mapping[str, str | None]) -> list[VariableRows]:
        """One for each column of values. A warning that holds for several of them is given once."""
        warnings: list[str] = []
        has_gaps = len(transforms) > 1
        try:
            variables = [self._variable(name, transform, warnings, has_gaps) for name, transform in transforms.items()]
        finally:
            for warning in dict.fromkeys(warnings):
                _log.warning(warning)
        if len({variable.table.headers["value"] for variable in variables}) < len(variables):
            raise InputError(f"is {shown(list(transforms))}, which names one column twice. Keep one.", "value")
        return variables

    def _variable(self, value: str, transform: str | None, warnings: list[str], has_gaps: bool) -> VariableRows:
        table = self._read(value, warnings)
        if has_gaps:  # a row that lacks one of several variables is not skipped, as it serves the others
            warnings[:] = [note for note in warnings if f"with no value in {shown(table.headers['value'])}" not in note]
        coordinates = {name: table.values[name] for name in (*AXIS_NAMES, *SPHERE_NAMES) if name in table.values}
        positions = places = np.column_stack(list(coordinates.values()))
        if "lon" in coordinates:
            check_degrees(*coordinates.values())
            positions = np.column_stack(cartesian(*coordinates.values()))
        warnings += _repeated_places(table, positions)
        weights = cell_weights(positions) if self.weights == "cell" else table.values.get("weights")
        if weights is not None and (weights.min() < 0 or not weights.any()):
            _refuse_first(table, "weights", weights <= 0, "is not a weight. Give zero or more, and not only zeros")
        basis = np.ones((len(positions), 1))
        terms = None
        if self.trend:
            columns = {name: table.values[role] for role, name in self._covariates.items()}
            with within("trend"):
                terms = self.trend.terms(coordinates, columns)
            basis = terms.at(coordinates, columns)
        values = _transformed(table, transform, weights, basis)
        zeros = np.zeros(len(basis))
        is_limit = table.sides != 0
        if transform == "normal-score" and weights is None and not self.trend:
            warnings += _clustered_scores(table, positions, values)
        if is_limit.any():
            warnings.append(
                f"{table.name}: {shown(table.headers['value'])} has {counted(int(is_limit.sum()), 'limit')}. The fit "
                "takes the expected value beyond each, which understates the variance"
                f"{' a little' if is_limit.mean() < 0.25 else ', and the more so as they are many'}."
            )
        survey = Survey(
            tuple(coordinates), places, positions, values, table.rows, zeros.astype(int), basis, zeros, is_limit
        )
        survey = replace(survey, known_means=(transform == "normal-score" and not self.trend,))
        if table.time_kind:
            survey = replace(survey, times=table.times, time_kind=table.time_kind)
        if self.trend and survey.residuals().std() <= 1e-10 * np.abs(values).max():
            raise InputError(f"explains {shown(table.headers['value'])} exactly, so no variogram is left.", "trend")
        return VariableRows(table, transform, survey, terms, weights)

    @property
    def _covariates(self) -> dict[str, str]:
        return {f"covariate {name}": name for name in (self.trend.covariates if self.trend else ())}

    def _read(self, value: str, warnings: list[str]) -> Table:
        coordinates = given_coordinates(*(self.named[axis] or None for axis in (*AXIS_NAMES, *SPHERE_NAMES)))
        columns = {"value": value} | {axis: checked(axis, text, name) for axis, name in coordinates.items()}
        columns |= self._covariates | ({"weights": self.weights} if self.weights and self.weights != "cell" else {})
        taken: dict[str, str] = {}
        for role, name in columns.items():
            other = taken.setdefault(name.strip(), role)
            if other != role:
                raise InputError(f"is {shown(name)}, which is also the column of {other}. Name another.", role)
        # In a table of x, y and z, the values are often what is called z.
        defaults = [axis for axis in AXIS_NAMES if self.named[axis] is None and axis not in map(folded, taken)]
        if "lon" in coordinates:
            defaults = []
        columns |= {axis: axis for axis in defaults}
        read = partial(read_columns, self.table, sheet=self.sheet, missing=self.missing, limits="value", time=self.time)
        table = read(columns, defaults)
        # A column for z stops the reader from guessing x and y. But East and North beside it are no accident.
        if {"x", "y"} <= (set(defaults) & table.unused.keys()) - table.values.keys():
            horizontal = {axis: table.unused[axis] for axis in "xy"}
            table = read(columns | horizontal, defaults)
            warnings.append(f"{table.name}: took {shown(horizontal['x'])} as x and {shown(horizontal['y'])} as y.")
        if not table.values.keys() & {*AXIS_NAMES, "lon"}:
            raise InputError(f"{table.name} has no coordinates to fit with. Name the columns that hold x, y or z.")
        unused = {axis: name for axis, name in table.unused.items() if self.named[axis] != ""}
        globe = Points(lon=[0.0], lat=[0.0]) if "lon" in coordinates else None
        warnings += [*table.notes, *input_warnings(replace(table, unused=unused), globe)]
        check_count(len(table.rows), table.name)
        if table.unused_time and not self.is_time_ignored:
            warnings.append(
                f"{table.name}: the times in {shown(table.unused_time)} are ignored, so pairs of different times count "
                "as if they were of one. To fit a timescale too, give time=True (--time auto). If time does not "
                'matter, give time=False (--time "").'
            )
        if table.times is not None and not np.ptp(table.times):
            raise InputError(
                f"{table.name} has one time in every row of {shown(table.headers['time'])}, so it tells no timescale. "
                "Fit it without time."
            )
        for role, column in table.values.items():
            is_huge = np.abs(column) > _LARGEST_VALUE
            _refuse_first(table, role, is_huge, "is too large. Use other units, or empty the cell")
        return table


def outlier_warning(variable: VariableRows, is_outlier: AnyArray, is_robust: bool) -> str:
    table = variable.table
    wildest = np.flatnonzero(is_outlier)[np.argsort(-np.abs(variable.survey.residuals()[is_outlier]))]
    examples = [
        f"{table.values['value'][index]:g} in row {table.rows[index]}" for index in wildest[:_MOST_OUTLIERS_SHOWN]
    ]
    if len(wildest) > len(examples):
        examples.append(f"{len(wildest) - len(examples):,} more")
    effect = (
        "The robust variogram gives such values little weight, but a field that is conditioned on them honours them. "
        "Correct or remove any that are mistakes."
        if is_robust
        else "Such values swamp the variogram. Correct any that are mistakes, or fit a robust variogram with --robust "
        "(robust=True in Python)."
    )
    skew = "" if variable.transform else " If the values are skewed by nature, use a transform."
    return (
        f"{table.name}: {shown(table.headers['value'])} has {counted(len(wildest), 'outlier')}, far from the "
        f"neighbouring values: {listed(examples)}. {effect}{skew}"
    )


def _refuse_first(table: Table, role: str, bad: Any, problem: str) -> None:
    places = np.flatnonzero(bad)
    if len(places):
        more = f" The same holds for {counted(len(places) - 1, 'more row')}." if len(places) > 1 else ""
        raise InputError(
            f"{table.name}, row {table.rows[places[0]]}, column {shown(table.headers[role])}: "
            f"{table.values[role][places[0]]:g} {problem}.{more}"
        )


def _repeated_places(table: Table, positions: Array) -> list[str]:
    _, first, place = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    if len(first) < 3:
        raise InputError(
            f"{table.name} has observations at {counted(len(first), 'place')}, too few for a variogram. "
            "A useful one needs 30 or more."
        )
    what = "coordinates"
    if table.times is not None:
        what = "coordinates and time"
        readings = np.column_stack([place.ravel(), table.times])
        _, first, place = np.unique(readings, axis=0, return_index=True, return_inverse=True)
    earlier = first[place.ravel()]
    repeats = np.flatnonzero(earlier != np.arange(len(positions)))
    if not len(repeats):
        return []
    return [
        f"{table.name}: the {what} of an earlier row are repeated in {counted(len(repeats), 'row')}, as in "
        f"rows {table.rows[earlier[repeats[0]]]} and {table.rows[repeats[0]]}. They count as separate samples, "
        "whose pairs the variogram leaves out."
    ]


def _transformed(table: Table, transform: str | None, weights: Array | None, basis: Array) -> Array:
    """The values on the Gaussian scale, with stand-ins for limits."""
    values = table.values["value"]
    sides = table.sides
    if sides.any() and len(np.unique(values[sides == 0])) < 2:
        raise InputError(f"{table.name}: column {shown(table.headers['value'])} has almost only limits. Name another.")
    if np.ptp(values) == 0:
        raise InputError(
            f"{table.name}: column {shown(table.headers['value'])} is {values[0]:g} in every row, "
            "so it has no variogram. Name another."
        )
    if transform == "lognormal":
        problem = "has no logarithm. Give a value above zero, empty the cell, or use the normal-score transform"
        _refuse_first(table, "value", values <= 0, problem)
        return expected_values(np.log(values), sides, basis)
    if transform == "normal-score":
        bounds = np.where([sides < 0, sides > 0], [[-np.inf], [np.inf]], values)
        to_values = NormalScore().point_map(1.0, Sample(bounds[0], bounds[1], weights))
        lower, upper = to_values.preimage(bounds)
        limits = np.nan_to_num(np.where(sides < 0, upper, lower), posinf=8.0, neginf=-8.0)
        return expected_scores(np.where(sides == 0, to_values.inverse(values), limits), sides)
    return expected_values(values, sides, basis)


def _clustered_scores(table: Table, positions: Array, scores: Array) -> list[str]:
    """Normal scores weigh all samples alike, so clusters bias their distribution, and no mean corrects that."""
    weights = cell_weights(positions)
    values = table.values["value"]
    if abs(weights @ scores) <= max(0.2, 3 * np.linalg.norm(weights - 1 / len(weights))):
        return []
    return [
        f"{table.name}: the samples are clustered. Far from them, a "
        f"field of normal scores will average {values.mean():.3g}, where their declustered mean is "
        f'{weights @ values:.3g}. Give weights = "cell", both to the fit and to the observations of the field.'
    ]
