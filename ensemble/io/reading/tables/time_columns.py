"""Finding the columns that give a row's time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ensemble.core.dates import Kind
from ensemble.core.errors import InputError, shown
from ensemble.core.wording import listed
from ensemble.io.reading.tables.cells import folded

PARTS = ("year", "month", "day", "hour", "minute", "second")

_OWNER = r"(?:(?:obs|observation|observed|sample|sampling|measurement|reading|valid|local|utc|mess)[ _.-]*)?"
# Units, a zone or a format may follow, as in "time_utc" or "Date (dd/mm/yyyy)".
_REMARK = r"(?: ?[,(\[].*|[ _./-]+(?:in )?(?:utc|gmt|local|s|sec|seconds|min|minutes|h|hr|hours|d|days|yr|years))?"
_NAMES = {
    "datetime": r"date[ _./&-]*(?:and )?time|time[ _-]?stamp|zeitstempel|(?:second|minute|hour|day)s since .*",
    "date": "date|datum|fecha",
    "time": "time|time of day|zeit|uhrzeit|heure|hora|hhmm",
    "year": "year|yr|yyyy|yy|jahr|année|año",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dy|dd|tag|jour|día",
    "day of year": "doy|day[ _]of[ _]year|yday",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mi|mn",
    "second": "second|sec|ss",
    "t": "t",
}
_PATTERNS = {part: re.compile(f"{_OWNER}(?:{names}){_REMARK}") for part, names in _NAMES.items()}


@dataclass(frozen=True)
class TimeRequest:
    """How to read the time of each row."""

    columns: tuple[str, ...] = ()  # by default they are found by their usual names
    kind: Kind | None = None  # that the times must have. By default it is that which they seem to have
    zone: str | None = None  # of dates that name none. By default they are taken as they are, as if in UTC
    format: str | None = None  # as `written_dates.as_date_format` gives it
    is_required: bool = True  # otherwise a table without a time has `times` None
    is_zone_stated: bool = False  # for this table, so that it overrules a header such as "time (UTC)"

    def places(self, table: str, header: Sequence[str]) -> dict[str, int]:
        """The position of each part of the time: "time" alone, "date" and "time", or the year, the month and so on."""
        places = self._named(table, header) if self.columns else self._usual(table, header)
        if not places and self.is_required:
            raise InputError(
                f"{table} has no column of times, such as 'time' or 'date'. Name it with time (--time for a fit). "
                f"Its columns are: {_names(header)}."
            )
        return places

    def _named(self, table: str, header: Sequence[str]) -> dict[str, int]:
        places = []
        for name in self.columns:
            fitting = [place for place, written in enumerate(header) if written == name]
            fitting = fitting or [place for place, written in enumerate(header) if folded(written) == folded(name)]
            if not fitting:
                raise InputError(f"{table} has no column {shown(name)} of times. Its columns are: {_names(header)}.")
            places.append(_only(table, header, fitting))
        parts = [part_named(header[place]) for place in places]
        if len(places) == 1:
            return {"time": places[0]}
        if len(set(parts)) == len(parts) and _in_parts(dict(zip(parts, places, strict=True))).keys() == set(parts):
            return dict(zip(parts, places, strict=True))
        return dict(zip(("date", "time") if len(places) == 2 else PARTS, places, strict=False))

    def _usual(self, table: str, header: Sequence[str]) -> dict[str, int]:
        fitting: dict[str, list[int]] = {}
        for place, name in enumerate(header):
            # As in YY MM DD hh mm. Beside a column of months, mm is rain.
            is_minute = folded(name) == "mm" and place - 1 in fitting.get("hour", ())
            is_rain = folded(name) == "mm" and "month" in map(folded, header)
            fitting.setdefault("minute" if is_minute else "" if is_rain else part_named(name), []).append(place)
        alone = ["datetime", "time", "date"]
        if self.kind in ("numbers", "durations"):
            # A capital T is a temperature or a transmissivity.
            fitting["t"] = [place for place in fitting.get("t", []) if header[place].startswith("t")]
            alone = ["time", "t", *alone]
            counts = [part for part in PARTS[:4] if part in fitting]
            alone += counts if len(counts) == 1 else []
        elif "datetime" not in fitting:
            parts = _in_parts({part: places[0] for part, places in fitting.items()})
            if parts:
                return {part: _only(table, header, fitting[part]) for part in parts}
        if self.kind is None and len(fitting.keys() & {*PARTS[:4]}) == 1:
            alone += PARTS[:4]
        first = next((part for part in alone if fitting.get(part)), None)
        return {"time": _only(table, header, fitting[first])} if first else {}


def part_named(name: str) -> str:
    """The part of a time that a column's name suggests, or ""."""
    return next((part for part, pattern in _PATTERNS.items() if pattern.fullmatch(folded(name))), "")


def is_named_as_time(name: str) -> bool:
    """Whether a column surely has to do with time, unlike one called "min" or "T"."""
    return part_named(name) in ("datetime", "date", "time", "year") or folded(name) in ("month", "day")


def _in_parts(places: dict[str, int]) -> dict[str, int]:
    """Those of the parts that make a date together. None if they do not, or if one column is enough."""
    days = (("date",), ("year", "month", "day"), ("year", "day of year"), ("year", "month"))
    day = next((parts for parts in days if places.keys() >= set(parts)), ())
    clocks = (("time",), ("hour", "minute", "second"), ("hour", "minute"), ("hour",))
    clock = next((parts for parts in clocks if places.keys() >= set(parts)), ())
    if day == ("year", "month"):
        clock = ()
    return {part: places[part] for part in (*day, *clock)} if day and len(day + clock) > 1 else {}


def _only(table: str, header: Sequence[str], places: Sequence[int]) -> int:
    if len(places) > 1:
        names = listed(shown(header[place]) for place in places)
        raise InputError(f"{table} has times in {names}. Name one with time (--time for a fit), or rename the others.")
    return places[0]


def _names(header: Sequence[str]) -> str:
    return ", ".join(shown(name) for name in header[:30] if name)
