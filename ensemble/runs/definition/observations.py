"""Observations: reading and checking them, and converting them to values of the Gaussian field."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.conditioning.conditioner import MOST_OBSERVATIONS, GaussianObservations
from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import AXIS_NAMES, Parameters, Text, not_negative, number, several
from ensemble.core.user_code import input_file
from ensemble.core.wording import counted
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.io.reading.tables import read_columns
from ensemble.numerics.arrays import Array
from ensemble.transforms.mean import Mean
from ensemble.transforms.point_maps import FunctionMap, Interpolation, PointMap

log = logging.getLogger("ensemble")


def _table(value: object) -> Any:
    if isinstance(value, str | os.PathLike):
        return input_file(os.fspath(value)).absolute()
    if not (isinstance(value, Mapping) or hasattr(value, "columns")):
        raise InputError(f"is {shown(value)}. Give the name of a file, or a DataFrame.")
    return value


class Observations(Parameters):
    """Measured values that every realization must honour.

    Parameters
    ----------
    file : file name, DataFrame or dict of columns
        The table. A file may be CSV, TSV, xlsx or GSLIB.
    value : str, optional
        The column of values, in physical units. The start of its name is enough, if no other starts so. By default it
        is the column "value", or the only one beside the coordinates and "error".
    x, y, z : str, optional
        The columns of the grid's axes. By default they are those called x, y and z, or else those with names such as
        "Easting", "Xlocation" and "Depth, m".
    lon, lat : str, optional
        The same, for a field on the sphere. By default they are the columns whose names start so.
    error : float or str, optional
        The standard deviation of the measurement error, in the values' units: a number, or a column's name. By
        default it is the column "error" if there is one, and otherwise 0.
    missing : list of float, optional
        Numbers that stand for no value, such as -99.
    sheet : str, optional
        The sheet of a workbook.

    Examples
    --------
    >>> import ensemble as en
    >>> wells = en.Observations({"x": [1.0, 3.0], "head": [12.5, 11.0]}, value="head")
    >>> field = en.RandomField(en.Exponential(length=2.0), en.Grid(x=range(5)), observations=wells)
    >>> float(en.Ensemble(field, 1)[0].sel(x=3).round(6))
    11.0
    """

    file: Annotated[Any, PlainValidator(_table)]
    value: Text = "value"
    x: Text = "x"
    y: Text = "y"
    z: Text = "z"
    lon: Text = "lon"
    lat: Text = "lat"
    error: Annotated[float | str, PlainValidator(lambda v: v if isinstance(v, str) else not_negative(v))] | None = None
    missing: Annotated[tuple[float, ...], PlainValidator(several(number))] | None = None
    sheet: Text | None = None

    def __init__(self, file: Any = None, **values: Any) -> None:
        super().__init__(**values, **({} if file is None else {"file": file}))

    def __str__(self) -> str:
        return f"Observations of '{self.value}' in {self.file.name if isinstance(self.file, Path) else 'a table'}"


def as_observations(value: object) -> Observations:
    if isinstance(value, Observations):
        return value
    if isinstance(value, Mapping) and ("file" in value or any(isinstance(item, str) for item in value.values())):
        return Observations(**value)
    return Observations(value)


class Measurements:
    """The observations, read and checked."""

    def __init__(self, given: object, grid: Domain, covariates: Sequence[str] = ()) -> None:
        with within("observations"):
            spec = as_observations(given)
        columns = {role: getattr(spec, role) for role in (*grid.names, "value")}
        if not isinstance(spec.error, float):
            columns["error"] = spec.error or "error"
        optional, spare = ["error"] * (spec.error is None), None if "value" in spec.model_fields_set else "value"
        roles = {name: f"covariate {number}" for number, name in enumerate(covariates, start=1)}
        columns |= {role: name for name, role in roles.items()}
        optional += roles.values()
        table = read_columns(spec.file, columns, optional, spec.sheet, spec.missing or (), spare)
        for note in table.notes:
            log.warning("%s", note)
        named = {axis: getattr(spec, axis) for axis in spec.model_fields_set.intersection(AXIS_NAMES) - set(grid.names)}
        self.table = replace(table, unused=table.unused | named)
        self.name, self.header, self.names = table.name, table.headers["value"], grid.names
        if len(table.rows) > MOST_OBSERVATIONS:
            raise InputError(
                f"has {len(table.rows):,} observations, past the limit of {MOST_OBSERVATIONS:,}. Thin or average them.",
                self.name,
            )
        self.coordinates = [table.values[name] for name in grid.names]
        try:
            self.places = grid.to_positions(self.coordinates)
        except InputError as error:
            raise InputError(f"column '{table.headers[error.key]}' {error.problem}", self.name) from None
        self.values, self.rows = table.values["value"], table.rows
        self.covariates = {name: table.values[role] for name, role in roles.items() if role in table.values}
        common = spec.error if isinstance(spec.error, float) else 0.0
        self.errors = table.values.get("error", np.full(len(self.rows), common))
        if (self.errors < 0).any():
            row = int(np.argmax(self.errors < 0))
            raise InputError(
                f"has {self.errors[row]:g} in row {self.rows[row]}, column '{table.headers['error']}'. "
                "Give errors of zero or more.",
                self.name,
            )
        self._drop_repeats()

    def _drop_repeats(self) -> None:
        """Keep the first of several equal exact values at one place, and refuse those that differ."""
        first_at: dict[tuple[float, ...], int] = {}
        kept = np.ones(len(self.rows), bool)
        for index in map(int, np.flatnonzero(self.errors == 0)):
            first = first_at.setdefault(tuple(float(axis[index]) for axis in self.places), index)
            kept[index] = first == index
            if self.values[first] != self.values[index]:
                place = [float(axis[index]) for axis in self.coordinates]
                ignored = [name for axis, name in self.table.unused.items() if axis not in self.names]
                cause = (
                    f" The grid has no axis for the column {shown(ignored[0])}; add one if they differ there."
                    if ignored
                    else ""
                )
                raise InputError(
                    f"has {self.values[first]:g} in row {self.rows[first]} and {self.values[index]:g} in row "
                    f"{self.rows[index]} of column '{self.header}', both exact and both at {place}. "
                    f"Keep one, or give a measurement error.{cause}",
                    self.name,
                )
        if not kept.all():
            log.warning("%s: skipped %s that repeated an earlier one.", self.name, counted(int((~kept).sum()), "row"))
        self.places, self.coordinates = ([axis[kept] for axis in axes] for axes in (self.places, self.coordinates))
        self.values, self.errors, self.rows = self.values[kept], self.errors[kept], self.rows[kept]
        self.covariates = {name: column[kept] for name, column in self.covariates.items()}

    def check_near(self, covariance: Covariance, grid: Domain) -> None:
        """Refuse observations of which none is close enough to the grid to affect it."""
        inside = [np.clip(axis, *bounds) for axis, bounds in zip(self.places, grid.bounds(), strict=True)]
        outside = np.any([axis != near for axis, near in zip(self.places, inside, strict=True)], axis=0)
        closest = np.abs(covariance.between(self.places, inside)).max()
        if outside.all() and closest < 1e-3 * covariance.largest_variance(grid):
            bounds = [(axis.min(), axis.max()) for axis in grid.node_coordinates()]
            ranges = zip(grid.names, self.coordinates, bounds, strict=True)
            spans = "; ".join(
                f"{name} from {axis.min():.8g} to {axis.max():.8g}, the grid from {low:.8g} to {high:.8g}"
                for name, axis, (low, high) in ranges
            )
            raise InputError(
                f"has no observation anywhere near the grid: {spans}. Check the columns and their units.", self.name
            )

    def gaussian(self, transform: PointMap | None, mean: Mean, mean_is_known: bool) -> GaussianObservations:
        """The observations of the Gaussian field: with the transform undone, and the mean subtracted."""
        values, errors = self.values, self.errors
        if transform:
            values = transform.inverse(self.values)
            if np.isnan(values).any():
                row = int(np.argmax(np.isnan(values)))
                hints = {
                    Interpolation: "normal scores give nothing outside the range of their values",
                    FunctionMap: "unless its inverse function is wrong",
                }
                raise InputError(
                    f"has {self.values[row]:g} in row {self.rows[row]}, column '{self.header}', which the "
                    f"transform never gives ({hints.get(type(transform), 'a logarithm needs values above zero')}). "
                    "Correct that row, or remove it.",
                    self.name,
                )
            errors = self._gaussian_errors(transform, values) if errors.any() else errors
        return GaussianObservations(tuple(self.places), values - mean.at(self.places), errors, self.rows, mean_is_known)

    def _gaussian_errors(self, transform: PointMap, gaussian: Array) -> Array:
        """Measurement errors before the transform, to first order: each divided by the slope at its value."""
        # The slope of a table of normal scores jumps from value to value, so it is averaged over a wide step.
        step = 0.25 * transform.scores.std() if isinstance(transform, Interpolation) else 1e-4
        slopes = np.abs(transform(gaussian + step) - transform(gaussian - step)) / (2 * step)
        return np.asarray(self.errors / np.maximum(slopes, 1e-3 * np.median(slopes) + 1e-300))

    def as_csv(self) -> bytes:
        rows = np.column_stack([*self.coordinates, self.values, self.errors, *self.covariates.values()]).tolist()
        header = [*self.names, "value", "error", *(f"covariate {k + 1}" for k in range(len(self.covariates)))]
        return "\n".join([",".join(header), *(",".join(map(repr, row)) for row in rows), ""]).encode()

    def record(self) -> dict[str, Any]:
        return {"count": len(self.rows), "sha256": hashlib.sha256(self.as_csv()).hexdigest()}
