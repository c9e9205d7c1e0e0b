"""Observations: reading and checking them, and converting them to values of the Gaussian field."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

from ensemble.conditioning.declustering import cell_weights
from ensemble.conditioning.observations import MOST_OBSERVATIONS, GaussianObservations
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.dates import Kind
from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import AXIS_NAMES, Parameters, Text, not_negative, number, several, text
from ensemble.core.user_code import input_file
from ensemble.core.wording import counted
from ensemble.core.written_dates import as_date_format, time_zone
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.frame import MAP_NAMES
from ensemble.domains.timeline import Timeline
from ensemble.fields.intervals import (
    MOST_INTERVALS_AMONG_MANY,
    are_affordable,
    bounds_in,
    first_guess,
    in_words,
)
from ensemble.fields.repeats import have_no_common_value, set_apart
from ensemble.io.reading.tables import Table, TimeRequest, read_columns
from ensemble.io.reading.tables.cells import row_list
from ensemble.io.reading.tables.missing import missing_codes
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.transforms.histogram import Sample, stand_ins
from ensemble.transforms.mean import Mean
from ensemble.transforms.measurement_errors import gaussian_errors, released_errors
from ensemble.transforms.point_maps import FunctionMap, Interpolation, PointMap, Steps

log = logging.getLogger("ensemble")

# An observation that is correlated less than this with the nearest part of the grid has no effect worth having.
_LEAST_CORRELATION = 1e-3


def _table(value: object) -> Any:
    if isinstance(value, str | os.PathLike):
        return input_file(os.fspath(value)).absolute()
    if not (isinstance(value, Mapping) or hasattr(value, "columns")):
        raise InputError(f"is {shown(value)}. Give the name of a file, or a DataFrame.")
    return value


def _codes(value: object) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError(f"is {shown(value)}. Give a number for each word, as in {{ shale = 0, sandstone = 1 }}.")
    return {text(word): number(code) for word, code in value.items()}


def _time_zone(value: object) -> str:
    time_zone(text(value))
    return text(value)


class Observations(Parameters):
    """Measured values that every realization must honour.

    Parameters
    ----------
    file : file name, DataFrame or dict of columns
        The table. A file may be CSV, TSV, xlsx or GSLIB.
    value : str, optional
        The column of values, in physical units. The start of its name is enough, if no other starts so. By default it
        is the column "value", or the only one beside the coordinates and "error". A cell may hold a limit, such as
        "<0.4" or ">50".
    x, y, z : str, optional
        The columns of the grid's axes. By default they are those called x, y and z, or else those with names such as
        "Easting", "Xlocation" and "Depth, m".
    lon, lat : str, optional
        The same, for a field on the sphere. By default they are the columns whose names start so.
    error : float or str, optional
        The standard deviation of the measurement error, in the values' units: a number, or a column's name. By
        default it is the column "error" if there is one, and otherwise 0.
    missing : list of float or str, optional
        Numbers and words that stand for no value, such as -99 or "MISS".
    sheet : str, optional
        The sheet of a workbook.
    lower, upper : str, optional
        The columns of bounds, for rows whose value is known only to lie between them. An empty cell leaves that side
        open. Each realization draws its own value within them.
    weights : str, optional
        A column of declustering weights, or "cell" to compute them by cell declustering. They weight the distribution
        of normal scores, or else give the field's mean if it has none.
    codes : dict, optional
        The number of each word in the column of values, such as ``{"shale": 0, "sandstone": 1}`` for categories.
    time : str or list of str, optional
        For a field in time, the column of each row's time, or several: a date and a time of day, or the year, month,
        day and so on. By default they are found by such names, or the time is a DataFrame's index of dates.
    date_format : str, optional
        "dmy", "mdy" or "ymd", for dates such as 01/02/2026 that could be read in several ways. Or a pattern for
        `datetime.strptime`, such as "%Y%j".
    time_zone : str, optional
        The zone of dates that name none, such as "Europe/Paris" or "+01:00". By default it is that of the field's time.

    Examples
    --------
    >>> import ensemble as en
    >>> wells = en.Observations({"x": [1.0, 3.0], "head": [12.5, 11.0]}, value="head")
    >>> field = en.RandomField(en.Exponential(length=2.0), en.Grid(x=range(5)), observations=wells)
    >>> float(en.Ensemble(field, 1)[0].sel(x=3).round(6))
    11.0
    """

    # Whether rows without a value are expected, as they are in a table of several variables.
    has_gaps: ClassVar[bool] = False

    file: Annotated[Any, PlainValidator(_table)]
    value: Text = "value"
    x: Text = "x"
    y: Text = "y"
    z: Text = "z"
    lon: Text = "lon"
    lat: Text = "lat"
    error: Annotated[float | str, PlainValidator(lambda v: v if isinstance(v, str) else not_negative(v))] | None = None
    missing: Annotated[tuple[float | str, ...], PlainValidator(missing_codes)] | None = None
    sheet: Text | None = None
    lower: Text | None = None
    upper: Text | None = None
    weights: Text | None = None
    codes: Annotated[dict[str, float], PlainValidator(_codes)] | None = None
    time: Annotated[tuple[str, ...], PlainValidator(several(text))] | None = None
    date_format: Annotated[str, PlainValidator(as_date_format)] | None = None
    time_zone: Annotated[str, PlainValidator(_time_zone)] | None = None

    def __init__(self, file: Any = None, **values: Any) -> None:
        super().__init__(**values, **({} if file is None else {"file": file}))

    def time_request(self, kind: Kind | None = None, zone: str | None = None, is_required: bool = True) -> TimeRequest:
        """How to read the times, for an axis of time of this kind and zone."""
        return TimeRequest(
            columns=self.time or (),
            kind=kind,
            zone=self.time_zone or zone,
            format=self.date_format,
            is_required=is_required,
            is_zone_stated=self.time_zone is not None,
        )

    def __str__(self) -> str:
        return f"Observations of '{self.value}' in {self.file.name if isinstance(self.file, Path) else 'a table'}"


def as_observations(value: object) -> Observations:
    if isinstance(value, Observations):
        return value
    if isinstance(value, Mapping) and ("file" in value or any(isinstance(item, str) for item in value.values())):
        return Observations(**value)
    return Observations(value)


def _read(
    spec: Observations,
    axes: Sequence[str],
    covariates: Mapping[str, str],
    time: TimeRequest | None = None,
    optional_axes: Sequence[str] = (),
) -> Table:
    """The rows that have a value or a bound. `covariates` gives the column of each such role."""
    given = {key for key in spec.model_fields_set if getattr(spec, key) is not None}
    columns = {role: getattr(spec, role) for role in (*axes, "value")} | dict(covariates)
    if not isinstance(spec.error, float):
        columns["error"] = spec.error or "error"
    if spec.weights and spec.weights.lower() != "cell":
        columns["weights"] = spec.weights
    optional = [*covariates, "error"] if spec.error is None else [*covariates]
    optional += [axis for axis in optional_axes if axis not in given]
    spare = None if "value" in given else "value"  # the role that the only column left over may take
    read = partial(
        read_columns,
        spec.file,
        sheet=spec.sheet,
        missing=spec.missing or (),
        limits="value",
        codes=spec.codes or {},
        time=time,
    )
    bounds = {role: getattr(spec, role) for role in ("lower", "upper") if role in given}
    if bounds:
        may_lack = [*optional, spare] if spare else optional
        return _filled(read(columns | bounds, may_lack, gaps=[*covariates, *bounds, "value"]))

    def by_usual_names() -> Table | None:
        """Columns called lower and upper may hold anything, such as depths. They count only if values are lacking."""
        both = {"lower": "lower", "upper": "upper"}
        with suppress(InputError):
            table = read(columns | both, [*optional, *both, "value"], gaps=[*covariates, *both, "value"])
            if table.values.keys() & both and np.isnan(table.values.get("value", np.nan)).any():
                return _filled(table)
        return None

    try:
        plain = read(columns, optional, spare=spare, gaps=covariates)
    except InputError:
        with_bounds = by_usual_names() if spare else None
        if with_bounds:
            return with_bounds
        raise
    has_skipped_values = plain.notes and "value" in plain.headers["value"].lower()
    if spare and has_skipped_values:
        return by_usual_names() or plain
    return plain


def _filled(table: Table) -> Table:
    """Without the rows that have neither a value nor a bound."""
    kept = ~np.isnan([table.values[role] for role in ("value", "lower", "upper") if role in table.values]).all(axis=0)
    if not kept.any():
        raise InputError("has no row with both a place and a value or bound. Fill them.", table.name)
    notes = table.notes
    if not kept.all():
        notes = (*notes, f"{table.name}: skipped {row_list(table.rows[~kept].tolist())}, with no value and no bound.")
    return replace(table.part(np.asarray(kept)), notes=notes)


def _check_not_negative(table: Table, role: str, noun: str) -> None:
    is_negative = table.values.get(role, np.zeros(1)) < 0
    if is_negative.any():
        row = int(np.argmax(is_negative))
        raise InputError(
            f"has {table.values[role][row]:g} in row {table.rows[row]}, column '{table.headers[role]}'. "
            f"Give {noun} of zero or more.",
            table.name,
        )


def _read_on(spec: Observations, grid: Domain, covariates: Mapping[str, str], time: TimeRequest | None) -> Table:
    """A table from a rotated grid has its x and y beside the easting and northing, which are the ones to take."""
    optional_axes = ["z"] if grid.has_layers and grid.shape[0] == 1 else []
    if grid.frame and not spec.model_fields_set & MAP_NAMES.keys():
        with suppress(InputError):
            return _read(spec.model_copy(update=MAP_NAMES), grid.names, covariates, time, optional_axes)
    return _read(spec, grid.names, covariates, time, optional_axes)


def _read_for(spec: Observations, grid: Domain, covariates: Mapping[str, str], timeline: Timeline | None) -> Table:
    """A field without time ignores a column of times, as earlier releases did, but says so."""
    if timeline:
        return _read_on(spec, grid, covariates, spec.time_request(timeline.kind, timeline.zone))
    if spec.time:
        raise InputError("is given, but the field has no time. Give it one, or leave this out.", "observations.time")
    table = _read_on(spec, grid, covariates, None)
    if table.unused_time is None:
        return table
    note = (
        f"{table.name}: the column {shown(table.unused_time)} is ignored, since the field has no time, so all rows "
        "count as observed at once. If the values change in time, give the field a time, or keep the rows of one date."
    )
    return replace(table, notes=(*table.notes, note))


class Measurements:
    """The observations, read and checked. `values` has a stand-in for each interval, which figures show.

    In a field in time, `steps` are their times on its lattice, with fractions for those between its steps.
    """

    def __init__(
        self,
        given: object,
        grid: Domain,
        covariates: Sequence[str] = (),
        has_nugget: bool = False,
        timeline: Timeline | None = None,
    ) -> None:
        with within("observations"):
            spec = as_observations(given)
        roles = {f"covariate {number}": name for number, name in enumerate(covariates, start=1)}
        table = _read_for(spec, grid, roles, timeline)
        self.timeline = timeline
        self.steps = timeline.steps_at(table.times) if timeline and table.times is not None else None
        self.header = next(table.headers[role] for role in ("value", "lower", "upper") if role in table.headers)
        column = spec.file.get(self.header) if hasattr(spec.file, "get") else None
        # Those of a DataArray among the columns. pandas copies a whole table's to each of its columns.
        self.attributes = dict(getattr(column, "attrs", {})) if hasattr(column, "dims") else {}
        gaps = (f"with no value in {shown(self.header)}", "with no value and no bound")
        for note in table.notes:
            if not (spec.has_gaps and any(gap in note for gap in gaps)):
                log.warning("%s", note)
        self.name = table.name
        self.names = grid.names
        self.rows = table.rows
        if len(table.rows) > MOST_OBSERVATIONS:
            raise InputError(
                f"has {len(table.rows):,} observations, past the limit of {MOST_OBSERVATIONS:,}. Thin or average them.",
                self.name,
            )
        self.bounds = bounds_in(table)
        named = {axis: getattr(spec, axis) for axis in spec.model_fields_set.intersection(AXIS_NAMES) - set(grid.names)}
        values = table.values | {"value": self.values}
        headers = table.headers | {"value": self.header}
        self.table = replace(table, values=values, headers=headers, unused=table.unused | named)
        self.coordinates = grid.well_coordinates(table, "z" in spec.model_fields_set)
        try:
            self.places = grid.to_positions(self.coordinates)
        except InputError as error:
            raise InputError(f"column '{table.headers[error.key]}' {error.problem}", self.name) from None
        self.covariates = {name: table.values[role] for role, name in roles.items() if role in table.values}
        common = spec.error if isinstance(spec.error, float) else 0.0
        self.errors = table.values.get("error", np.full(len(self.rows), common))
        self.weights = table.values.get("weights")
        _check_not_negative(table, "error", "errors")
        _check_not_negative(table, "weights", "weights")
        # Under a nugget, different values at one place are separate samples.
        self.is_separate = have_no_common_value(self._places_and_times, self.bounds, self.errors == 0) & has_nugget
        self._drop_repeats()
        if spec.weights and self.weights is None:
            self.weights = cell_weights(np.column_stack(self.places))
        if self.weights is not None and not self.weights.any():
            raise InputError(f"has only zeros in column {shown(spec.weights)}. Give weights above zero.", self.name)
        set_apart([self], grid)

    @property
    def values(self) -> Array:
        return stand_ins(*self.bounds)

    @property
    def is_exact(self) -> AnyArray:
        return np.asarray(self.bounds[0] == self.bounds[1])

    @property
    def sample(self) -> Sample:
        return Sample(self.bounds[0], self.bounds[1], self.weights)

    @property
    def _places_and_times(self) -> list[Array]:
        return [*self.places] if self.steps is None else [*self.places, self.steps]

    def _drop_repeats(self) -> None:
        """Of several readings without error at one place, keep what they have in common, or refuse them."""
        first_at: dict[tuple[float, ...], int] = {}
        kept = np.ones(len(self.rows), bool)
        lower, upper = self.bounds
        axes = self._places_and_times
        for index in map(int, np.flatnonzero((self.errors == 0) & ~self.is_separate)):
            first = first_at.setdefault(tuple(float(axis[index]) for axis in axes), index)
            kept[index] = first == index
            common_lower = max(lower[first], lower[index])
            common_upper = min(upper[first], upper[index])
            if common_lower > common_upper:
                raise self._contradiction(first, index)
            lower[first] = common_lower
            upper[first] = common_upper
        if not kept.all():
            log.warning("%s: skipped %s that repeated an earlier one.", self.name, counted(int((~kept).sum()), "row"))
        self._keep(kept)

    def with_bounds(self, bounds: Array, kept: AnyArray) -> "Measurements":
        """Some of the rows, as observations of something else at the same places."""
        other = copy(self)
        other.bounds = bounds
        other._keep(kept)
        return other

    def _keep(self, kept: AnyArray) -> None:
        self.places = [axis[kept] for axis in self.places]
        self.coordinates = [axis[kept] for axis in self.coordinates]
        self.bounds = self.bounds[:, kept]
        self.errors = self.errors[kept]
        self.rows = self.rows[kept]
        self.covariates = {name: column[kept] for name, column in self.covariates.items()}
        self.weights = None if self.weights is None else self.weights[kept]
        self.is_separate = self.is_separate[kept]
        self.steps = None if self.steps is None else self.steps[kept]

    def _contradiction(self, first: int, second: int) -> InputError:
        place = str([float(axis[second]) for axis in self.coordinates])
        if self.timeline and self.steps is not None:
            place += f" and {self.timeline.written_step(self.steps[second])}"
        ignored = [name for axis, name in self.table.unused.items() if axis not in self.names]
        cause = ""
        if ignored:
            cause = f" The grid has no axis for the column {shown(ignored[0])}; add one if they differ there."
        return InputError(
            f"has {in_words(*self.bounds[:, first])} in row {self.rows[first]} and "
            f"{in_words(*self.bounds[:, second])} in row {self.rows[second]} of column '{self.header}', both "
            f"exact and both at {place}. Keep one, give a measurement error, or add a nugget, under which "
            f"they are separate samples.{cause}",
            self.name,
        )

    def distance_fault(self, covariance: Covariance, grid: Domain) -> InputError | None:
        """What to say if no observation is close enough to the grid to affect it."""
        inside = [np.clip(axis, *bounds) for axis, bounds in zip(self.places, grid.bounds(), strict=True)]
        outside = np.any([axis != near for axis, near in zip(self.places, inside, strict=True)], axis=0)
        closest = np.abs(covariance.between(self.places, inside)).max()
        if outside.all() and closest < _LEAST_CORRELATION * covariance.largest_variance(grid):
            bounds = [(axis.min(), axis.max()) for axis in grid.node_coordinates()]
            ranges = zip(grid.names, self.coordinates, bounds, strict=True)
            spans = "; ".join(
                f"{name} from {axis.min():.8g} to {axis.max():.8g}, the grid from {low:.8g} to {high:.8g}"
                for name, axis, (low, high) in ranges
            )
            return InputError(
                f"has no observation anywhere near the grid: {spans}. Check the columns and their units.", self.name
            )
        return None

    def gaussian_bounds(self, transform: PointMap | None, deviation: float, least_tie: float) -> Array:
        """The bounds with the transform undone, for a Gaussian field with that standard deviation.

        Under normal scores, a tie that spans less probability than `least_tie` gets one score, the mean of its own.
        """
        from scipy.special import ndtr

        bounds = transform.preimage(self.bounds, deviation) if transform else self.bounds
        is_impossible = np.isnan(bounds).any(axis=0)
        if is_impossible.any():
            row = int(np.argmax(is_impossible))
            hints = {
                Interpolation: "normal scores give nothing outside the range of their values, minimum and maximum",
                FunctionMap: "unless its inverse function is wrong",
                Steps: "it must be the value of one category, or of categories next to each other",
            }
            hint = next((words for kind, words in hints.items() if isinstance(transform, kind)), None)
            raise InputError(
                f"has {in_words(*self.bounds[:, row])} in row {self.rows[row]}, column '{self.header}', which the "
                f"transform never gives ({hint or 'a logarithm needs values above zero'}). "
                "Correct that row, or remove it.",
                self.name,
            )
        if isinstance(transform, Interpolation):
            lower, upper = ndtr(np.clip(bounds, *transform.scores[[0, -1]]) / deviation)
            return np.where(self.is_exact & (upper - lower < least_tie), transform.inverse(self.values), bounds)
        return bounds

    def gaussian(
        self, bounds: Array, errors: Array, deviation: float, mean: Mean, mean_is_known: bool
    ) -> GaussianObservations:
        """The observations of the Gaussian field, from their Gaussian bounds and errors, less the mean."""
        count = len(self.rows)
        bounds = bounds - mean.at(self.places, self.steps)
        data = GaussianObservations(tuple(self.places), bounds[0], errors, self.rows, mean_is_known)
        intervals = int((bounds[0] < bounds[1]).sum())
        if not intervals:
            return data
        if not are_affordable(bounds):
            raise InputError(
                f"has {counted(intervals, 'interval')} (limits, bounds or categories) among {count:,} observations, "
                f"past the limit. Thin them to {MOST_DENSE_OBSERVATIONS:,} observations, or to "
                f"{MOST_INTERVALS_AMONG_MANY:,} intervals.",
                self.name,
            )
        return replace(data, values=first_guess(bounds, deviation, mean_is_known), bounds=bounds)

    def gaussian_errors(self, transform: PointMap | None, bounds: Array, deviation: float, as_released: bool) -> Array:
        """The measurement errors before the transform, from the `gaussian_bounds`."""
        if not (transform and self.errors.any()):
            return self.errors
        if isinstance(transform, Steps):
            raise InputError("has a measurement error, which a category cannot have. Give error = 0.", self.name)
        convert = released_errors if as_released else gaussian_errors
        return convert(transform, stand_ins(*bounds), self.errors, deviation)

    def as_csv(self) -> bytes:
        columns = dict(zip(self.names, self.coordinates, strict=True)) | {"value": self.values, "error": self.errors}
        if not self.is_exact.all():
            columns |= {"lower": self.bounds[0], "upper": self.bounds[1]}
        if self.weights is not None:
            columns["weight"] = self.weights
        columns |= {f"covariate {number}": column for number, column in enumerate(self.covariates.values(), start=1)}
        rows = np.column_stack(list(columns.values())).tolist()
        lines = [",".join(columns), *(",".join(map(repr, row)) for row in rows)]
        if self.timeline and self.steps is not None:
            distinct, of_rows = np.unique(self.steps, return_inverse=True)
            written = [self.timeline.written_step(step) for step in distinct]
            times = ["time", *(written[number] for number in of_rows)]
            lines = [f"{line},{time}" for line, time in zip(lines, times, strict=True)]
        return "\n".join([*lines, ""]).encode()

    def record(self) -> dict[str, Any]:
        return {"count": len(self.rows), "sha256": hashlib.sha256(self.as_csv()).hexdigest()}
