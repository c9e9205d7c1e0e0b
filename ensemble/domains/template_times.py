"""Finding a template's times among those of a field. A forecast's are the times for which it is valid."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ensemble.core.dates import microseconds
from ensemble.core.errors import InputError, shown
from ensemble.core.wording import listed
from ensemble.domains.timeline import Timeline
from ensemble.io.reading.cf import is_time
from ensemble.numerics.arrays import AnyArray

_LEAD = re.compile(r"steps?|lead.*|forecast_(period|hour|lead.*)|prediction_timedelta|fcst_hour|fhr")
_VALID = re.compile(r"valid_?times?")
_START = re.compile(r".*ref(erence)?_?time.*|init.*|(start|base|issue|run)_?(time|date)")
# A number is one of the field's times if it misses it by at most this share of a step, as float32 labels do.
_SLACK = 1e-3


def has_times(template: Any) -> bool:
    return any(is_time(template[name]) or _is_lead(template[name]) for name in {*template.coords, *template.dims})


def positions_in_time(template: Any, timeline: Timeline, free: list[Hashable]) -> tuple[tuple[Hashable, ...], AnyArray]:
    """Those of its `free` dimensions along which its times run, and their positions among the field's times."""
    labels = [template[name] for name in dict.fromkeys([*template.coords, *free])]
    labels = [item for item in labels if set(item.dims) <= set(free) and (is_time(item) or _is_lead(item))]
    for item in labels:
        if item.name not in template.coords and len(labels) == 1 and item.size == len(timeline):
            return item.dims, np.arange(len(timeline))  # without labels there is only their order
    labelled = [item for item in labels if item.name in template.coords]
    times = {"dates": _valid_dates, "durations": _durations, "numbers": _numbers}[timeline.kind](labelled, timeline)
    if timeline.kind != "durations":  # lead times hold for each date on which a forecast starts
        _check_all_are_used(labels, times)
    return times.dims, _positions(times.values, timeline)


def _is_named(item: Any, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(str(name).lower()) for name in (item.name, item.attrs.get("standard_name")))


def _is_lead(item: Any) -> bool:
    return _is_named(item, _LEAD) or (item.dtype.kind == "m" and item.dims == (item.name,))


def _valid_dates(labels: list[Any], timeline: Timeline) -> Any:
    dates = [item for item in labels if item.dtype.kind == "M"]
    leads = [item for item in labels if _is_lead(item) and item.dtype.kind != "M"]
    along_leads = {dim for item in leads for dim in item.dims}
    marked = [item for item in dates if _is_named(item, _VALID)]
    marked = marked or [item for item in dates if item.attrs.get("standard_name") == "time"]
    valid = [item for item in marked if along_leads <= set(item.dims)]
    if valid:
        return _counted(_only(valid, labels, timeline))
    # Beside the date of a forecast's start, any other is that for which it is valid.
    others = [item for item in dates if not _is_named(item, _START)]
    date = _only(others or dates, labels, timeline)
    is_valid = others and along_leads <= set(date.dims) and (len(others) < len(dates) or along_leads)
    if is_valid or not leads:
        return _counted(date)
    return _counted(date) + _counted(_only(leads, labels, timeline))


def _durations(labels: list[Any], timeline: Timeline) -> Any:
    leads = [item for item in labels if item.dtype.kind == "m" or (_is_lead(item) and item.dtype.kind != "M")]
    return _counted(_only(leads, labels, timeline))


def _numbers(labels: list[Any], timeline: Timeline) -> Any:
    item = _only([item for item in labels if item.dtype.kind in "iuf"], labels, timeline)
    units = item.attrs.get("units")
    if units and timeline.units and units != timeline.units:
        raise InputError(f"has {item.name} in {shown(units)}, but the field's times are in {shown(timeline.units)}.")
    return item.variable.to_base_variable()


def _only(fitting: list[Any], labels: list[Any], timeline: Timeline) -> Any:
    """The one that fits, or the one of them that is a dimension."""
    best = [item for item in fitting if item.dims == (item.name,)] or [item for item in fitting if item.ndim] or fitting
    if len(best) == 1:
        return best[0]
    if best:
        names = listed([str(item.name) for item in best])
        raise InputError(f"has times in {names}. Give it one coordinate valid_time, or select all but one of them.")
    present = f", but only {listed([str(item.name) for item in labels])}" if labels else ""
    raise InputError(
        f"has no coordinate of {timeline.kind}, as the field's times are{present}. Assign one, or give the field the "
        "template's own times."
    )


def _counted(item: Any) -> Any:
    """Dates in UTC, or lead times, as an xarray Variable of microseconds."""
    import pandas as pd
    import xarray as xr

    values = np.ravel(item.values) if getattr(item.dtype, "tz", None) is None else utc_dates(item)
    if pd.isna(values).any():
        raise InputError(f"has a missing time in {item.name}. Drop it.")
    if values.dtype.kind in "mM":
        counts = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
    else:  # xarray leaves a file's lead times as numbers, unless it is asked to decode them
        try:
            counts = np.rint(values.astype(float) * microseconds(f"1 {item.attrs.get('units')}")).astype(np.int64)
        except ValueError:
            way_out = 'Give it the attribute units, such as "hours", or assign a coordinate valid_time'
            raise InputError(f"has lead times in {item.name} whose unit is not known. {way_out}.") from None
    return xr.Variable(item.dims, counts.reshape(item.shape))


def utc_dates(item: Any) -> AnyArray:
    """Those of a coordinate whose dates have a zone, as a flat array."""
    import pandas as pd

    dates = item.to_index() if item.ndim else pd.to_datetime([item.values[()]], utc=True)
    return np.asarray(dates.tz_convert(None))


def _check_all_are_used(labels: list[Any], times: Any) -> None:
    """The fields would be repeated along any other dimension of time."""
    for item in labels:
        if item.dims == (item.name,) and item.size > 1 and item.name not in times.dims:
            raise InputError(
                f"has times along {item.name} too, and it is not clear how they add to the others. Assign a coordinate "
                "valid_time that runs along it, or select one of them."
            )


def _positions(wanted: AnyArray, timeline: Timeline) -> AnyArray:
    slack = _SLACK * timeline.step if timeline.kind == "numbers" else 0
    positions = np.minimum(np.searchsorted(timeline.times, wanted - slack), len(timeline) - 1)
    is_lacking = ~(np.abs(timeline.times[positions] - wanted) <= slack)
    if is_lacking.any():
        raise InputError(
            f"has the time {timeline.written(wanted[is_lacking].flat[0])}, but the field has {timeline}. Give the "
            "field all of the template's times. A date keeps its values if the step stays the same."
        )
    return np.asarray(positions)
