"""From the cells of a row's time to a number, a duration or a date."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from ensemble.core.dates import SECOND, Kind, microseconds, since_epoch, written_date, zone_name
from ensemble.core.errors import InputError, shown
from ensemble.core.wording import listed
from ensemble.core.written_dates import DateError, order_in, read_dates, time_zone
from ensemble.io.reading.tables.cells import Cell, Cells, folded, is_blank, is_number, label, readings
from ensemble.io.reading.tables.time_columns import TimeRequest, part_named
from ensemble.numerics.arrays import AnyArray, Array

_DAY = 86_400 * SECOND
# Spreadsheets count days from here. Counts outside 1927 to 2119 are more likely something else.
_SPREADSHEET_START = datetime(1899, 12, 30)
_SERIAL_NUMBERS = (10_000, 80_000)
# Counts of seconds since 1970 that fall between 1973 and 2128.
_UNIX_SECONDS = (1e8, 5e9)
_COMPACT = re.compile(r"(?:1[6-9]|2[01])\d\d(?:0\d|1[0-2])[0-3]\d(?:\d\d){0,3}")
_ELAPSED = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_UNIT = re.compile(r"(?:^|[\W_])(s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?|yr|years?)\W*$")


class Times(NamedTuple):
    kind: Kind
    values: AnyArray  # numbers, or else whole microseconds: those of dates since 1970 in UTC
    is_given: AnyArray
    zone: str | None = None


def read_times(
    cells: Cells,
    columns: Mapping[str, Sequence[Cell]],
    rows: AnyArray,
    request: TimeRequest,
    numbers: Callable[[], Array],
) -> Times:
    """`columns` has the cells of each part of the time, and `numbers` reads the first of them as plain numbers."""
    places = request.places(cells.name, cells.header)
    # Stations share their dates, so each is read once.
    positions: dict[tuple[Cell, ...], int] = {}
    inverse = np.array([positions.setdefault(key, len(positions)) for key in zip(*columns.values(), strict=True)])
    is_given = np.array([not any(map(_is_missing, key)) for key in positions])
    first_rows = np.unique(inverse, return_index=True)[1][is_given]
    keys = [key for key, given in zip(positions, is_given, strict=True) if given]
    reader = _Reader(cells, {part: cells.header[place] for part, place in places.items()}, rows[first_rows], request)
    if not keys:
        raise InputError(f"{cells.name} has no time in {reader.columns}. Fill it, or name another with time.")
    kind, distinct = reader.read(
        dict(zip(columns, zip(*keys, strict=True), strict=True)), lambda: numbers()[first_rows]
    )
    values = np.zeros(len(positions), distinct.dtype)
    values[is_given] = distinct
    return Times(kind, values[inverse], is_given[inverse], reader.zone_name)


def _is_missing(cell: Cell) -> bool:
    return is_blank(cell) or cell == "NaT"


def _text(cell: Cell) -> str:
    """Without the marks that stop a spreadsheet from reformatting a cell."""
    return label(cell).removeprefix("=").strip("\"'")


class _Reader:
    """Reads the distinct times of a table. `rows` has the first row of each."""

    def __init__(self, cells: Cells, headers: dict[str, str], rows: AnyArray, request: TimeRequest) -> None:
        self.cells = cells
        self.headers = headers
        self.rows = rows
        self.request = request
        self.columns = ("column " if len(headers) == 1 else "columns ") + listed(map(shown, headers.values()))
        self.title = " ".join(map(folded, headers.values()))
        self.zone_name = request.zone
        stated = re.search(r"(?<![a-z])(?:utc|gmt)(?:[+-]\d\d?(?::?\d\d)?)?(?![a-z])", self.title)
        if stated and not request.is_zone_stated:
            self.zone_name = zone_name(datetime(2000, 1, 1, tzinfo=time_zone(stated[0])))
        self.zone: tzinfo | None = time_zone(self.zone_name) if self.zone_name else None

    def read(self, parts: dict[str, Sequence[Cell]], numbers: Callable[[], Array]) -> tuple[Kind, AnyArray]:
        if len(parts) > 1:
            return self._checked("dates", parts["time" if "time" in parts else next(iter(parts))][0]), self._joined(
                parts
            )
        column = parts["time"]
        texts = list(map(_text, column))
        if self.request.format and "%" in self.request.format:
            return self._checked("dates", column[0]), self._dates(texts)
        # A few of them tell the kind, so that a slip is blamed on its own row.
        sample = texts[:: max(1, len(texts) // 50)]
        if self.request.kind == "numbers" or 2 * sum(map(is_number, sample)) > len(sample):
            if not is_number(column[0]) and self.request.kind == "numbers":
                raise self._fault(0, texts[0], "is not a number, as the field's times are. Give both one kind.")
            return self._from_numbers(texts, numbers)
        if 2 * sum(_duration(text) is not None for text in sample) > len(sample):
            lengths = list(map(_duration, texts))
            if None in lengths:
                index = lengths.index(None)
                raise self._fault(index, texts[index], 'is not a length of time, as the others are. Write it as "6h".')
            return self._checked("durations", column[0]), np.array(lengths, np.int64)
        dates = self._dates(texts)
        return self._checked("dates", column[0]), dates

    def _checked(self, kind: Kind, cell: Cell) -> Kind:
        if self.request.kind not in (None, kind):
            raise self._fault(
                0, cell, f"is a {kind[:-1]}, but the field's times are {self.request.kind}. Give both one kind."
            )
        return kind

    def _fault(self, index: int, cell: Cell, problem: str) -> InputError:
        return InputError(f"{self.cells.name}, row {self.rows[index]}, {self.columns}: {shown(_text(cell))} {problem}")

    def _dates(self, texts: Sequence[str]) -> AnyArray:
        format = self.request.format or order_in(self.title)
        try:
            dates = read_dates(texts, format, self.zone, lambda index: f"row {self.rows[index]}")
        except DateError as error:
            raise self._fault(error.index, texts[error.index], error.problem) from None
        if not self.zone_name and dates[0].tzinfo:
            names = set(map(zone_name, dates[:: max(1, len(dates) // 1000)]))
            self.zone_name = names.pop() if len(names) == 1 else "UTC"
        return np.array([since_epoch(date) for date in dates], np.int64)

    def _from_numbers(self, texts: Sequence[str], read_numbers: Callable[[], Array]) -> tuple[Kind, AnyArray]:
        wanted = self.request.kind
        is_compact = 2 * sum(bool(_COMPACT.fullmatch(text)) for text in texts) > len(texts)
        is_dated = wanted == "dates" or part_named(self.title) in ("date", "datetime") or bool(self.request.format)
        has_order = bool(self.request.format or order_in(self.title)) and all(map(str.isdigit, texts))
        if wanted in (None, "dates") and is_compact:
            return "dates", self._dates(texts)
        if wanted in (None, "dates") and has_order and max(map(len, texts)) in (6, 8):
            width = max(map(len, texts))  # a spreadsheet drops the leading zero of 01022026
            return "dates", self._dates([text.zfill(width) for text in texts])
        numbers = read_numbers()
        if wanted == "numbers":
            return "numbers", numbers
        unit = _UNIT.search(self.title)
        if wanted == "durations":
            if not unit:
                raise self._fault(0, texts[0], "has no unit, but the field's times are durations. Write it as in 6h.")
            return "durations", np.round(numbers * microseconds(f"1{unit[1]}")).astype(np.int64)
        counted = self._counted_dates(numbers) if is_dated else None
        if counted is not None:
            return "dates", counted
        if wanted == "dates":
            raise self._fault(
                0,
                texts[0],
                'is a number, but the field\'s times are dates. Write dates, or give their date_format, as in "%Y%j".',
            )
        return "numbers", numbers

    def _counted_dates(self, numbers: Array) -> AnyArray | None:
        """From a count since some date: that of the header, of spreadsheets, or of Unix."""
        since = re.search(r"(second|minute|hour|day)s since ([^)\]]+)", self.title)
        if since and np.abs(numbers).max() * microseconds(f"1{since[1]}") < 10_000 * 365 * _DAY:
            start = self._dates([since[2].upper()])[0]
            return np.asarray(start + np.round(numbers * microseconds(f"1{since[1]}")).astype(np.int64))
        if _SERIAL_NUMBERS[0] <= numbers.min() and numbers.max() <= _SERIAL_NUMBERS[1]:
            dates = self._dates([_from_serial(number) for number in numbers])
            self._note_count(numbers[0], dates[0], "a spreadsheet's days since 1900")
            return dates
        for per_second, unit in ((1, "seconds"), (1000, "milliseconds")):
            if _UNIX_SECONDS[0] <= numbers.min() / per_second and numbers.max() / per_second <= _UNIX_SECONDS[1]:
                dates = np.round(numbers * (SECOND // per_second)).astype(np.int64)
                self._note_count(numbers[0], dates[0], f"{unit} since 1970 in UTC")
                return dates
        return None

    def _note_count(self, number: float, date: int, meaning: str) -> None:
        self.cells.notes.append(
            f"{self.cells.name}: read {self.columns} as {meaning}, so {number:.15g} is {written_date(int(date))}."
        )

    def _joined(self, parts: dict[str, Sequence[Cell]]) -> AnyArray:
        texts = {part: list(map(_text, column)) for part, column in parts.items()}
        if "time" in texts and re.search(r"\d[-/.]\w+[-/.]\d+[ T]\d", texts["time"][0]):
            is_placeholder = texts["time"][0].startswith(("1899-12-3", "1900-01-01"))  # a spreadsheet's day zero
            if not is_placeholder:
                return self._dates(texts["time"])
            texts["time"] = [text[11:] for text in texts["time"]]
        if self.request.format and "%" in self.request.format and "date" in texts:
            if "%H" in self.request.format or "%I" in self.request.format:
                return self._dates([" ".join(row) for row in zip(*texts.values(), strict=True)])
            texts["date"] = self._days_by_pattern(texts["date"])
            self.request = TimeRequest(kind=self.request.kind)
        days = self._days(texts)
        clocks = _clocks(texts)
        if "time" in texts and clocks[-1] != texts["time"][-1]:
            self.cells.notes.append(
                f"{self.cells.name}: read {shown(self.headers['time'])} as the time of day, so "
                f"{texts['time'][-1]} is {clocks[-1]}."
            )
        return self._dates([f"{day} {clock}".strip() for day, clock in zip(days, clocks, strict=True)])

    def _days_by_pattern(self, texts: Sequence[str]) -> list[str]:
        try:
            return [date.date().isoformat() for date in read_dates(texts, self.request.format)]
        except DateError as error:
            raise self._fault(error.index, texts[error.index], error.problem) from None

    def _days(self, texts: dict[str, list[str]]) -> list[str]:
        if "date" in texts:
            days = [re.sub(r"[ T]00:00:00(\.0+)?$", "", text) for text in texts["date"]]
            if all(re.fullmatch(r"[1-7]\d{4}", day) for day in days):
                days = [_from_serial(float(day))[:10] for day in days]
                first = since_epoch(datetime.fromisoformat(days[0]))
                self._note_count(float(texts["date"][0]), first, "a spreadsheet's days since 1900")
            return days
        years = [_whole(year) for year in texts["year"]]
        years = [str(datetime.strptime(y.zfill(2), "%y").year) if re.fullmatch(r"\d\d?", y) else y for y in years]
        if "day of year" in texts:
            pairs = [f"{year} {_whole(day)}" for year, day in zip(years, texts["day of year"], strict=True)]
            self.request = TimeRequest(format="%Y %j")
            days = self._days_by_pattern(pairs)
            self.request = TimeRequest()
            # strptime carries day 366 of a common year into the next.
            return [day if day[:4] == year else f"{year}-12-32" for day, year in zip(days, years, strict=True)]
        days = texts.get("day", ["1"] * len(years))
        return ["-".join(map(_whole, row)) for row in zip(years, texts["month"], days, strict=True)]


def _whole(text: str) -> str:
    return re.sub(r"[.,]0*$", "", text)


def _from_serial(number: float) -> str:
    """To the second, since a fraction of a day is seldom written exactly."""
    return (_SPREADSHEET_START + timedelta(seconds=round(number * 86_400))).isoformat()


def _clocks(texts: dict[str, list[str]]) -> list[str]:
    """The time of day in each row, written as a clock shows it."""
    count = len(next(iter(texts.values())))
    if "minute" in texts:
        rows = zip(texts["hour"], texts["minute"], texts.get("second", ["0"] * count), strict=True)
        return [":".join(_whole(part).zfill(2) for part in row) for row in rows]
    clocks = texts.get("time") or texts.get("hour") or [""] * count
    if not all(map(is_number, clocks)):
        return clocks
    wholes = list(map(_whole, clocks))
    if all(map(str.isdigit, wholes)):
        longest = max(map(len, wholes))
        width = 2 if longest <= 2 else 4 if longest <= 4 else 6  # 6, 0600 or 060000
        padded = [text.zfill(width).ljust(6, "0") for text in wholes]
        return [f"{text[:2]}:{text[2:4]}:{text[4:]}" for text in padded]
    numbers = [min(readings(clock).values()) for clock in clocks]
    if "hour" in texts or max(numbers) < 1:  # a spreadsheet holds a time as a fraction of a day
        seconds = [round(number * (3600 if "hour" in texts else 86_400)) for number in numbers]
        return [f"{second // 3600}:{second // 60 % 60:02}:{second % 60:02}" for second in seconds]
    return clocks  # 6.30 may be half past six or 6:18, and is refused


def _duration(text: str) -> int | None:
    """Of "6h", or of "1 days 06:00:00" as pandas writes it."""
    elapsed = _ELAPSED.fullmatch(text)
    if elapsed:
        days, hours, minutes, seconds = (float(part or 0) for part in elapsed.groups())
        length = round((((days * 24 + hours) * 60 + minutes) * 60 + seconds) * SECOND)
        return length if length < 2**62 else None
    try:
        return microseconds(text)
    except InputError:
        return None
