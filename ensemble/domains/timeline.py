"""The times of a field, as steps of one even lattice.

Step k lies at `phase` + k × `step`, counted from 1970 or from zero. Its noise depends on k alone, so a value depends on
the date and on the step's length, and not on where the axis starts or stops.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any, Self

import numpy as np

from ensemble.core.dates import (
    Kind,
    as_datetime,
    as_datetimes,
    is_duration,
    is_now,
    is_written_duration,
    microseconds,
    since_epoch,
    written_date,
    written_duration,
    zone_name,
)
from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import checked, number, positive
from ensemble.core.wording import brief, counted
from ensemble.core.written_dates import in_zone, time_zone
from ensemble.numerics.arrays import AnyArray

MOST_STEPS = 10_000_000
TIME_STEP = "time_step"  # the attribute that tells a field's coordinate of time from any other
_KEYS = ("start", "step", "stop", "values")
_TYPES = {"dates": "datetime64[us]", "durations": "timedelta64[us]"}
_DAY = 86_400_000_000
_SHORTEST_MONTH = 28 * _DAY - _DAY // 24  # with the change to summer time
# Times that need a lattice this much finer than their smallest gap lie on it only by chance.
_FINEST_LATTICE = 100
# A number lies on the lattice if it misses it by at most this share of a step, beside its own rounding.
_SLACK = 1e-6
# A step that is this simple a fraction, such as 1/24, is taken as exactly that.
_LARGEST_DENOMINATOR = 10_000
# Beyond this, numbers no longer tell their steps apart.
_LARGEST_INDEX = 2**45


@dataclass(frozen=True, eq=False)
class Timeline:
    """Dates and durations are held as microseconds, and dates in UTC."""

    kind: Kind
    step: float
    phase: float
    indices: AnyArray  # of its times on the lattice, rising
    times: AnyArray  # as they were given
    zone: str | None = None  # in which the dates were given
    units: str | None = None  # of numbers that came with any

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def is_even(self) -> bool:
        """Whether it has every step from its first to its last."""
        return int(self.indices[-1] - self.indices[0]) == len(self) - 1

    def part(self, chosen: Any) -> Self:
        """Some of its times, by a slice or by their positions."""
        return replace(self, indices=self.indices[chosen], times=self.times[chosen])

    def times_at(self, indices: AnyArray) -> AnyArray:
        """The times of any steps of the lattice."""
        times = self.phase + indices * self.step
        if self.kind != "numbers":
            return np.asarray(times)
        # Rounding gives 0.3 for three steps of 0.1, which is what users select by.
        return np.asarray(np.round(times, 12 - math.floor(math.log10(self.step))))

    def steps_at(self, times: AnyArray) -> AnyArray:
        """Where any times lie on the lattice. Those between its steps get fractions."""
        if self.kind != "numbers":
            indices, rests = np.divmod(times - int(self.phase), int(self.step))
            return np.asarray(indices + rests / self.step)
        steps = (times.astype(float) - self.phase) / self.step
        is_whole = np.abs(steps - np.round(steps)) <= 2 * (_SLACK + _rounding(times) / self.step)
        return np.asarray(np.where(is_whole, np.round(steps), steps))

    def labels_at(self, steps: AnyArray) -> AnyArray:
        """The inverse of `steps_at`, as NumPy's dates, durations or numbers."""
        if self.kind == "numbers":
            return self.times_at(steps)
        indices = np.floor(steps).astype(np.int64)
        rests = np.round((steps - indices) * self.step).astype(np.int64)
        return np.asarray(self.labels(self.times_at(indices) + rests))

    def written_step(self, step: float) -> str:
        time = self.labels_at(np.array([step]))
        return self.written(time[0] if self.kind == "numbers" else time.astype(np.int64)[0])

    def labels(self, times: AnyArray | None = None) -> AnyArray:
        """Its own or other times, as NumPy's dates, durations or numbers."""
        times = self.times if times is None else times
        return times if self.kind == "numbers" else times.astype(_TYPES[self.kind])

    def coordinate(self) -> LabelledArray:
        attributes = {"long_name": "time", "axis": "T", TIME_STEP: self.written_length(self.step)}
        if self.kind == "dates":
            attributes["standard_name"] = "time"
        if self.zone:
            attributes["time_zone"] = self.zone
        if self.units:
            attributes["units"] = self.units
        return LabelledArray(("time",), self.labels(), attributes)

    def time_of(self, value: object) -> float:
        """One time that the user gives, such as a date to run until. A date without a zone is in that of the axis."""
        return _time_of(value, self.kind, self.zone)

    def until(self, value: object) -> Self:
        """From its first time up to this one: cut short, or continued by every step."""
        last = _index_below(self.time_of(value), self.step, self.phase, self.kind)
        if last < self.indices[0]:
            start = self.written(self.times[0])
            raise InputError(f"is {shown(value)}, which is before the start at {start}. Give a later time.")
        _check_count(len(self) + last - int(self.indices[-1]))
        kept = self.part(self.indices <= last)
        added = np.arange(self.indices[-1] + 1, last + 1)
        times = np.concatenate([kept.times, self.times_at(added)]) if len(added) else kept.times
        return replace(self, indices=np.concatenate([kept.indices, added]), times=times)

    def steps_in(self, timescale: float | str) -> float:
        """A covariance's timescale, in steps."""
        if timescale == 0:
            return 0.0
        if isinstance(timescale, str) == (self.kind == "numbers"):
            way_out = "Give a number too" if self.kind == "numbers" else 'Give it a unit, as in "6h" or "3d"'
            raise InputError(f"is {shown(timescale)}, but the times are {self.kind}. {way_out}.", "timescale")
        return (microseconds(timescale) if isinstance(timescale, str) else timescale) / self.step

    def written(self, time: float) -> str:
        if self.kind == "dates":
            return written_date(int(time)) + (" UTC" if self.zone else "")
        return self.written_length(time)

    def written_length(self, length: float) -> str:
        return f"{length:.12g}" if self.kind == "numbers" else written_duration(int(length))

    def lattice(self) -> dict[str, Any]:
        """What decides the values, for run.json."""
        if self.kind == "numbers":
            return {"kind": self.kind, "step": self.step, "phase": self.phase}
        return {"kind": self.kind, "step": self.written_length(self.step), "phase": self.written_length(self.phase)}

    def __str__(self) -> str:
        span = f"from {self.written(self.times[0])} to {self.written(self.times[-1])}"
        if len(self) == 1:
            span = f"at {self.written(self.times[0])}"
        return f"{counted(len(self), 'time')} {span}, in steps of {self.written_length(self.step)}"


def as_timeline(value: object) -> Timeline:
    """From a sequence of times, or from a table with `step` and either `start` and `stop`, or `values`."""
    if isinstance(value, Timeline):
        return value
    if not isinstance(value, Mapping):
        return _from_times(value, None)
    for key in value.keys() - set(_KEYS):
        meant = {"end": "stop", "until": "stop", "freq": "step"}.get(key, str(key))
        raise InputError(f"is not a known key. {suggest(meant, _KEYS)}", str(key))
    if "values" in value:
        for key in value.keys() & {"start", "stop"}:
            raise InputError("is given together with values. Keep one of the two.", key)
        return _from_times(value["values"], value.get("step"))
    for key in ("start", "step"):
        if key not in value:
            raise InputError('is missing. Give start, step and stop, as in start = 2026-01-01 and step = "6h".', key)
    if is_now(value["start"]):
        raise InputError(
            f"is {shown(value['start'])}, which would move the steps at each launch. Give a date.", "start"
        )
    first = _from_times([value["start"]], value["step"])
    return first if value.get("stop") is None else checked("stop", first.until, value["stop"])


def _from_times(given: Any, step: object) -> Timeline:
    kind, times, zone = read_times(given)
    _check_count(len(times))
    timeline = Timeline(kind, 1, 0, np.arange(len(times)), times, zone, _units(given, kind))
    backwards = np.flatnonzero(times[1:] <= times[:-1])
    if len(backwards):
        earlier, later = map(timeline.written, times[backwards[0] : backwards[0] + 2])
        raise InputError(f"has {later} after {earlier}. Give each time once, in rising order.")
    step = _frequency(given) if step is None else step
    length = _common_step(timeline) if step is None else checked("step", lambda value: _step_of(value, kind), step)
    if kind == "numbers":
        return _on_lattice_of_numbers(timeline, length)
    indices, phases = np.divmod(times, int(length))
    timeline = replace(timeline, step=int(length), phase=int(phases[0]), indices=indices)
    _check_on_lattice(timeline, phases != phases[0])
    if step is None and zone:
        _warn_of_clock_change(timeline)
    return timeline


def _warn_of_clock_change(timeline: Timeline) -> None:
    """Local days are 24 hours apart until the clocks change, so a nightly job would meet another step unawares."""
    gaps = np.diff(timeline.times)
    if len(gaps) and timeline.step <= _DAY / 24 < gaps.min() < _SHORTEST_MONTH and np.ptp(gaps) <= 2 * timeline.step:
        step = timeline.written_length(timeline.step)
        logging.getLogger("ensemble").warning(
            f"The times are uneven, as where the clocks of {timeline.zone} change, so their step is {step}. An even "
            f'part of them would have other values. Give each part as {{"values": times, "step": "{step}"}}.'
        )


def read_times(given: Any) -> tuple[Kind, AnyArray, str | None]:
    """The kind, the times and the time zone."""
    if isinstance(given, range):
        _check_count(len(given))
    if hasattr(given, "start_time"):  # pandas' periods
        given = given.start_time
    zone = getattr(getattr(given, "dtype", None), "tz", None)
    if zone is not None:
        import pandas as pd

        index = pd.DatetimeIndex(given.to_index() if hasattr(given, "to_index") else given)
        return "dates", _counted(index.tz_convert(None).to_numpy(), "dates"), zone_name(index[0])
    values = np.asarray(given if np.ndim(given) else [given])
    if values.ndim != 1 or not len(values):
        raise InputError(f"is {shown(given)}. Give a list of dates or of numbers, or start, step and stop.")
    if values.dtype.kind in "mM":
        kind: Kind = "dates" if values.dtype.kind == "M" else "durations"
        return kind, _counted(values, kind), None
    if values.dtype.kind in "iuf":
        if not np.isfinite(values).all():
            raise InputError("has a time that is not finite. Leave it out.")
        return "numbers", values if values.dtype.kind == "f" else values.astype(np.int64), None
    return _read_each(values.tolist())


def _read_each(values: list[Any]) -> tuple[Kind, AnyArray, str | None]:
    first = values[0]
    if hasattr(first, "calendar"):
        raise InputError(f"is in the calendar {shown(first.calendar)}, which is not built. Give its days as numbers.")
    is_written_date = isinstance(first, str) and not is_written_duration(first)
    if is_duration(first) and not is_written_date:
        return "durations", np.array([microseconds(value) for value in values]), None
    dates = as_datetimes(values)
    if len({moment.tzinfo is None for moment in dates}) > 1:
        raise InputError("has dates with a time zone and dates without. Give all of them one, or none.")
    return "dates", np.array([since_epoch(moment) for moment in dates]), zone_name(dates[0])


def _counted(values: AnyArray, kind: Kind) -> AnyArray:
    if np.isnat(values).any():
        raise InputError("has a missing time (NaT). Leave it out.")
    converted = values.astype(_TYPES[kind])
    if (converted != values).any():
        raise InputError("has parts of a microsecond. Round the times, or give numbers.")
    return converted.astype(np.int64)


def _units(given: Any, kind: Kind) -> str | None:
    units = getattr(given, "attrs", {}).get("units")
    return str(units) if units and kind == "numbers" else None


def _frequency(given: Any) -> str | None:
    """That of a pandas index, which tells the step of a single date."""
    frequency = getattr(given, "freq", None)
    if frequency is None or len(given) > 1:
        return None
    try:
        return f"{frequency.nanos // 1000}us"
    except ValueError:  # months and the like have no one length
        return None


def _time_of(value: object, kind: Kind, zone: str | None) -> float:
    if kind == "durations":
        return microseconds(value)
    if kind == "numbers":
        if isinstance(value, date | np.datetime64):
            raise InputError(f"is {shown(value)}, but the times are numbers. Give a number.")
        return number(value)
    moment = as_datetime(value)
    if zone and moment.tzinfo is None:
        try:
            moment = in_zone(moment, time_zone(zone))
        except InputError as error:
            raise InputError(f"is {shown(value)}, which {error.problem}") from None
    return since_epoch(moment)


def _step_of(value: object, kind: Kind) -> float:
    if kind == "numbers":
        return positive(value)
    length = microseconds(value)
    if not length:
        raise InputError(f"is {shown(value)}. Give a step above zero.")
    return length


def _check_count(count: int) -> None:
    if count > MOST_STEPS:
        raise InputError(f"gives {count:,} times, past the limit of {MOST_STEPS:,}. Give a longer step, or fewer.")


def _common_step(timeline: Timeline) -> float:
    """The longest step of which every gap is a multiple."""
    times = timeline.times
    if len(times) == 1:
        raise InputError(
            "has one time, which does not tell the length of a step. Give both, as in "
            '{"start": "2026-01-01", "step": "6h"}.'
        )
    by_calendar = _step_of_calendar(timeline) if timeline.kind == "dates" else None
    if by_calendar:
        return by_calendar
    gaps = np.diff(times.astype(float) if times.dtype.kind == "f" else times)
    step = _step_of_numbers(times, gaps) if times.dtype.kind == "f" else int(np.gcd.reduce(gaps))
    if step is None or step * _FINEST_LATTICE < gaps.min():
        raise InputError(
            f"lies on no even lattice: its gaps are {', '.join(map(timeline.written_length, np.unique(gaps)[:4]))} "
            'and so on. Round the times to a common step, and give that step too, as in {"values": times, "step": ...}.'
        )
    return step


def _step_of_calendar(timeline: Timeline) -> int | None:
    """That of months, quarters or years. It is the same for any of them, though the gaps among a few may be equal."""
    gaps = np.diff(timeline.times)
    if gaps.min() < _SHORTEST_MONTH:
        return None
    zone = time_zone(timeline.zone or "UTC")
    moments = [moment.replace(tzinfo=UTC).astimezone(zone) for moment in timeline.labels().tolist()]
    is_same_day = len({moment.day for moment in moments}) == 1
    is_last_day = all((moment + timedelta(days=1)).day == 1 for moment in moments)
    if len({moment.time() for moment in moments}) > 1 or not (is_same_day or is_last_day):
        return None
    winter = datetime(moments[0].year, 1, 15)
    summer = winter.replace(month=7)
    clock_change = since_epoch(winter.replace(tzinfo=zone)) - since_epoch(summer.replace(tzinfo=zone))
    return math.gcd(_DAY, clock_change, *gaps.tolist())


def _step_of_numbers(times: AnyArray, gaps: AnyArray) -> float | None:
    """The simplest number that fits, so that the rounding of the times does not change the step."""
    rounding = _rounding(times)
    span = float(times[-1]) - float(times[0])
    distinct = np.unique(gaps)
    for parts in range(1, _FINEST_LATTICE + 1):
        trial = distinct[0] / parts
        multiples = distinct / trial
        allowed = _SLACK + rounding / trial * (1 + multiples / parts)
        if (np.abs(multiples - np.round(multiples)) <= np.minimum(allowed, 0.01)).all():
            count = float(np.round(gaps / trial).sum())
            return _simplest(span / count, rounding / count)
    return None


def _rounding(times: AnyArray) -> float:
    return 4 * float(np.spacing(np.abs(times).max())) if times.dtype.kind == "f" else 0.0


def _simplest(value: float, allowed: float) -> float:
    """The shortest decimal or small fraction that lies so close to the value."""
    allowed = max(allowed, 1e-12 * value)
    decimals = [float(f"{value:.{digits}e}") for digits in range(16)]
    fraction = float(Fraction(value).limit_denominator(_LARGEST_DENOMINATOR))
    candidates = [*decimals[:4], fraction, *decimals[4:], value]
    return next(candidate for candidate in candidates if abs(candidate - value) <= allowed)


def _on_lattice_of_numbers(timeline: Timeline, step: float) -> Timeline:
    times = timeline.times.astype(float)
    if np.abs(times).max() > _LARGEST_INDEX * step:
        raise InputError(f"has times that are too large for their step of {brief(step)}. Count them from nearer by.")
    slack = _SLACK * step + _rounding(timeline.times)
    phase = float(times[0] - step * math.floor((times[0] + slack) / step))
    phase = 0.0 if phase <= slack else _simplest(phase, slack)
    indices = np.round((times - phase) / step).astype(np.int64)
    timeline = replace(timeline, step=float(step), phase=phase, indices=indices)
    _check_on_lattice(timeline, np.abs(times - phase - indices * step) > 2 * slack)
    return timeline


def _check_on_lattice(timeline: Timeline, is_off: AnyArray) -> None:
    is_off = is_off | np.append(False, np.diff(timeline.indices) == 0)
    if is_off.any():
        raise InputError(
            f"has {timeline.written(timeline.times[np.argmax(is_off)])}, which is not a whole number of steps of "
            f"{timeline.written_length(timeline.step)} after {timeline.written(timeline.times[0])}. Round the times, "
            "or give a shorter step."
        )


def _index_below(time: float, step: float, phase: float, kind: Kind) -> int:
    """Of the last step at or before this time."""
    if kind == "numbers":
        return math.floor((time - phase) / step + _SLACK)
    return (int(time) - int(phase)) // int(step)
