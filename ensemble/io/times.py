"""The coordinate `time` of an xarray object: how files and figures write its times, and how a user picks some."""

import re
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.dates import SECOND, microseconds, written_duration
from ensemble.core.errors import InputError, shown
from ensemble.domains.template_times import utc_dates
from ensemble.io.reading.cf import kept_apart
from ensemble.numerics.arrays import AnyArray

# The units in which times are counted, longest first: CF's name, NumPy's, and the microseconds.
_UNITS = (
    ("days", "D", 86_400 * SECOND),
    ("hours", "h", 3600 * SECOND),
    ("minutes", "m", 60 * SECOND),
    ("seconds", "s", SECOND),
    ("microseconds", "us", 1),
)
# With the year first. pandas would guess at any other order.
_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([ T]\d\d(:\d\d(:\d\d(\.\d+)?)?)? ?(Z|[+-]\d\d:?\d\d)?)?)?)?")
# A number picks a time that it misses by at most this share of the shortest gap, as float32 labels do.
_SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Times:
    """`values` are numbers, or else durations or dates in microseconds. Dates are in UTC."""

    values: AnyArray
    zone: Any = None
    given_units: str | None = None  # of numbers

    @classmethod
    def of(cls, data: Any) -> Self | None:
        """None without such a dimension, and for statistics that have only kept their times apart."""
        if "time" not in data.dims or "time" in kept_apart(data):
            return None
        return cls.of_coordinate(data["time"])

    @classmethod
    def of_coordinate(cls, time: Any) -> Self:
        """Labels that are no times are replaced by their positions."""
        zone = getattr(time.dtype, "tz", None)
        values = np.atleast_1d(time.values) if zone is None else utc_dates(time)
        if values.dtype.kind in "mM":
            return cls(values.astype(f"{values.dtype.kind}8[us]"), zone or time.attrs.get("time_zone"))
        if values.dtype.kind in "iuf":
            return cls(values, given_units=time.attrs.get("units"))
        return cls(np.arange(len(values)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _kind(self) -> str:
        return str(self.values.dtype.kind)

    @cached_property
    def _unit(self) -> tuple[str, str, int]:
        """The longest that counts all of them."""
        counts = self.values.astype(np.int64)
        return next(unit for unit in _UNITS if not (counts % unit[2]).any())

    @cached_property
    def numbers(self) -> AnyArray:
        """For formats without dates. See `units`."""
        if self._kind not in "mM":
            return self.values
        elapsed = self.values - self._origin if self._kind == "M" else self.values
        return np.asarray(elapsed.astype(np.int64) // self._unit[2])

    def numbers_at(self, moments: AnyArray) -> AnyArray:
        """Other times, which are numbers or else microseconds, on the scale of `numbers`."""
        if self._kind not in "mM":
            return moments
        return np.asarray(self.numbers[0] + (moments - self.values[0].astype(np.int64)) / self._unit[2])

    @property
    def _origin(self) -> Any:
        return self.values[0].astype("M8[D]")

    @property
    def units(self) -> str | None:
        """Those of `numbers`, as CF writes them."""
        if self._kind == "M":
            return f"{self._unit[0]} since {self._origin} 00:00:00" + (" UTC" if self.zone else "")
        return self._unit[0] if self._kind == "m" else self.given_units

    def axis_label(self, name: str) -> str:
        """For an axis of `numbers`."""
        return f"{name} ({self.units.replace(' 00:00:00', '')})" if self.units else name

    def text(self, position: int) -> str:
        """For people. A date is in its own time zone."""
        value = self.values[position]
        if self._kind == "m":
            length = int(value.astype(np.int64))
            return written_duration(length) if length else "0"
        if self._kind != "M":
            return _number_text(value)
        if self.zone:
            precision = {"s": "seconds", "us": "microseconds"}.get(self._unit[1], "minutes")
            return str(self._index[position].isoformat(" ", precision))
        return self._iso(value).replace("T", " ")

    def title(self, position: int) -> str:
        if self._kind == "M":
            return self.text(position)
        return f"time {self.text(position)} {self.given_units or ''}".rstrip()

    def stamp(self, position: int) -> str:
        """For a file's name. Dates are in UTC, so that no hour comes twice."""
        if self._kind == "M":
            return re.sub("[-:]", "", self._iso(self.values[position])) + ("Z" if self.zone else "")
        unit = {"D": "d", "m": "min"}.get(self._unit[1], self._unit[1]) if self._kind == "m" else ""
        return f"t{_number_text(self.numbers[position]).zfill(self._digits)}{unit}"

    @cached_property
    def _digits(self) -> int:
        """Whole numbers are padded, so that their files are listed in order."""
        return len(_number_text(self.numbers.max())) if (self.numbers % 1 == 0).all() else 0

    def _iso(self, value: Any) -> str:
        unit: Any = "m" if self._unit[1] == "h" else self._unit[1]
        return str(np.datetime_as_string(value, unit))

    def __str__(self) -> str:
        return f"from {self.text(0)} to {self.text(-1)}" if len(self) > 1 else f"at {self.text(0)}"

    # Picking.

    @cached_property
    def _index(self) -> Any:
        import pandas as pd

        index = pd.DatetimeIndex(self.values)
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def positions(self, wanted: object) -> AnyArray:
        """Of one time, or of a range such as "2026-01-01..2026-01-05". As in xarray, a day stands for all its times."""
        first, dots, last = wanted.partition("..") if isinstance(wanted, str) else (wanted, "", "")
        start, stop = (0, len(self)) if dots and not str(first).strip() else self._span(first)
        if dots:
            stop = self._span(last)[1] if last.strip() else len(self)
        if stop <= start:
            near = self.text(min(start, len(self) - 1))
            raise InputError(f"has {shown(wanted)}, which is not among the times, {self}. Give one such as {near}.")
        return np.arange(start, stop)

    def _span(self, wanted: object) -> tuple[int, int]:
        """The position of the first time that is not before it, and of the first that is after it."""
        if isinstance(wanted, str):
            wanted = wanted.strip()
            if wanted in ("first", "last"):
                return (0, 1) if wanted == "first" else (len(self) - 1, len(self))
        elif getattr(wanted, "dims", None) == ():  # one label of an xarray coordinate
            labelled: Any = wanted
            wanted = labelled.values[()]
        try:
            return self._span_of_date(wanted) if self._kind == "M" else self._span_of_number(wanted)
        except (TypeError, ValueError, KeyError, OverflowError):
            way_out = f'Give one such as {self.text(0)}, or "first" or "last"'
            raise InputError(f"has {shown(wanted)}, but the times are {self}. {way_out}.") from None

    def _span_of_date(self, wanted: object) -> tuple[int, int]:
        import pandas as pd

        if isinstance(wanted, np.datetime64):  # NumPy holds a date with a zone in UTC
            moment = wanted
        elif isinstance(wanted, date) or (isinstance(wanted, str) and _DATE.fullmatch(wanted)):
            stamp = pd.Timestamp(wanted)
            if stamp.tzinfo is None:
                start, stop = self._index.slice_locs(str(wanted), str(wanted))
                return int(start), int(stop)
            moment = stamp.tz_convert(None).to_datetime64()
        else:
            raise ValueError(wanted)
        return int(np.searchsorted(self.values, moment)), int(np.searchsorted(self.values, moment, "right"))

    def _span_of_number(self, wanted: Any) -> tuple[int, int]:
        if self._kind == "m":
            values = self.values.astype(np.int64)
            number: float = 0 if str(wanted) == "0" else microseconds(wanted)
            slack = 0.0
        else:
            values = self.values
            number = float(wanted)
            slack = _SLACK * float(np.diff(values).min()) if len(self) > 1 else 1e-6 * abs(number)
        return int(np.searchsorted(values, number - slack)), int(np.searchsorted(values, number + slack, "right"))


def _number_text(value: Any) -> str:
    return f"{value:.7g}" if value.dtype == np.float32 else f"{value:.15g}"


def in_utc(data: Any) -> Any:
    """With dates that a file can hold. Their zone stays in the attribute `time_zone`."""
    time = data.coords.get("time")
    if time is None or getattr(time.dtype, "tz", None) is None:
        return data
    values = utc_dates(time).reshape(time.shape)
    return data.assign_coords(time=(time.dims, values, {"time_zone": str(time.dtype.tz), **time.attrs}))
