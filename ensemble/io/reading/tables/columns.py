"""From cells to columns of numbers: the decimal mark, missing values, and the rows that are complete."""

import json
import math
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse, islice

import numpy as np
from numpy.typing import NDArray

from ensemble.core.dates import Kind
from ensemble.core.errors import InputError, shown
from ensemble.core.wording import listed
from ensemble.io.reading.tables.cells import COMMA, POINT, Cell, Cells, Row, folded, is_blank, label, readings, row_list
from ensemble.io.reading.tables.header import ColumnRequest, axis_of
from ensemble.io.reading.tables.time_columns import is_named_as_time
from ensemble.io.reading.tables.times import Times, read_times
from ensemble.numerics.arrays import AnyArray, Array

USUAL_CODES = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999)
_HUGE = 9.99e19  # GSLIB trims at ±1e21 and Geo-EAS writes 1e31, often after rounding to single precision
_LIMIT = re.compile(r"'?(?:(?P<below>[<≤\uff1c])|[>≥\uff1e])=?\s*(?P<number>.+)")
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)")
# So many rows of the other columns are enough to show their decimal marks.
_VOTING_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers for each role, or NaN in its gaps, and what is needed to point at one of them in a message."""

    name: str
    values: dict[str, Array]
    rows: NDArray[np.int64]  # from 1, as an editor or a spreadsheet numbers them
    headers: dict[str, str]
    notes: tuple[str, ...]
    unused: dict[str, str]  # by axis, a column that was not read, although it varies and is named like a coordinate
    sides: AnyArray  # for each row, -1 for a limit such as <0.4, 1 for one such as >50, and otherwise 0
    # Only if a time was asked for: numbers, or whole microseconds, which for dates count from 1970 in UTC.
    times: AnyArray | None = None
    time_kind: Kind | None = None
    time_zone: str | None = None  # of the dates, if they or the request name one
    unused_time: str | None = None  # a column that was not read, although it varies and is named like a time

    def part(self, kept: AnyArray) -> "Table":
        """Some of its rows."""
        values = {role: column[kept] for role, column in self.values.items()}
        times = None if self.times is None else self.times[kept]
        return replace(self, values=values, rows=self.rows[kept], sides=self.sides[kept], times=times)


def numeric_table(cells: Cells, request: ColumnRequest, missing: Sequence[float | str]) -> Table:
    places = request.places(cells.name, cells.header)
    if places and not cells.rows:
        raise InputError(f"{cells.name} has a header, but no rows below it. Add them.")
    headers = {role: cells.header[place] for role, place in places.items()}
    guessed = [role for role in headers if request.may_guess and folded(headers[role]) != folded(request.columns[role])]
    if guessed:
        cells.notes.insert(0, f"{cells.name}: took {listed(f'{shown(headers[role])} as {role}' for role in guessed)}.")
    numbers = np.array([row.number for row in cells.rows], dtype=np.int64)
    if cells.plain:
        numbers = np.append(numbers, cells.plain.numbers)
    order = np.argsort(numbers, kind="stable")
    numbers = numbers[order]
    complete = np.ones(len(numbers), bool)
    values = {}
    time_places = request.time_places(cells.name, cells.header)
    missing_words = {folded(code) for code in missing if isinstance(code, str)}
    _empty_words(cells, missing_words, {*places.values(), *time_places.values()})
    missing_numbers = [code for code in missing if not isinstance(code, str)]
    limits = _without_signs(cells, places[request.limits]) if request.limits in places else {}
    for role, place in places.items():
        header = shown(headers[role])
        codes = request.codes if role == request.limits else None
        column = _column(cells, place, role, codes, takes_missing=request.limits is not None)
        column = np.append(column, cells.plain.columns[place] if cells.plain else [])[order]
        column[np.isin(column, missing_numbers)] = np.nan
        _treat_usual_codes(column, numbers, header, cells)
        blank = np.isnan(column)
        if not blank.all() or role in request.gaps - request.optional:
            if role not in request.gaps:
                cells.note_skipped(numbers[blank & complete].tolist(), f"with no value in {header}")
                complete &= ~blank
            values[role] = column
        elif role in request.optional:
            cells.notes.append(f"{cells.name}: left out column {shown(headers.pop(role))}, which has no values.")
        else:
            formulas = " If it holds formulas, save the workbook from a spreadsheet." if cells.format == "xlsx" else ""
            raise InputError(f"{cells.name}: column {header} has no values. Fill it, or name another.{formulas}")
    times = _times(cells, time_places, request, numbers, order, missing) if time_places else None
    if times:
        headers["time"] = " ".join(cells.header[place] for place in time_places.values())
        cells.note_skipped(numbers[~times.is_given & complete].tolist(), f"with no time in {shown(headers['time'])}")
        complete &= times.is_given
    if values and not complete.any():
        names = ", ".join(map(shown, headers.values()))
        raise InputError(f"{cells.name} has no row with a value in each of {names}. Fill them, or name other columns.")
    unused = _unused_coordinates(cells, set(places.values()))
    kept = {role: column[complete] for role, column in values.items()}
    sides = np.zeros(len(numbers), int)
    sides[np.searchsorted(numbers, list(limits))] = list(limits.values())
    table = Table(cells.name, kept, numbers[complete], headers, tuple(cells.notes), unused, sides[complete])
    if times:
        return replace(table, times=times.values[complete], time_kind=times.kind, time_zone=times.zone)
    return replace(table, unused_time=_unused_time(cells, set(places.values())))


def _times(
    cells: Cells,
    places: Mapping[str, int],
    request: ColumnRequest,
    numbers: AnyArray,
    order: AnyArray,
    missing: Sequence[float | str],
) -> Times:
    """`order` sorts the general rows and the plain ones after them, whose `numbers` are then these."""
    assert request.time is not None
    codes = {*missing, *(label(code) for code in missing)}
    columns = {}
    for part, place in places.items():
        column = [row.cell(place) for row in cells.rows] + (cells.plain.texts[place] if cells.plain else [])
        columns[part] = ["" if column[index] in codes else column[index] for index in order.tolist()]

    def as_numbers() -> Array:
        rows = [Row(number, [cell]) for number, cell in zip(numbers.tolist(), columns["time"], strict=True)]
        if cells.plain:
            alone = replace(cells, header=[cells.header[places["time"]]], rows=rows, plain=None)
            return _column(alone, 0, "time", None, takes_missing=True)
        return _column(cells, places["time"], "time", None, takes_missing=True)[order]

    return read_times(cells, columns, numbers, request.time, as_numbers)


def _unused_coordinates(cells: Cells, read_places: set[int]) -> dict[str, str]:
    """By axis, the first column that is not read, although it varies and is named like a coordinate."""
    unused = {}
    for place, name in reversed(list(enumerate(cells.header))):
        axis = axis_of(name)
        if axis and place not in read_places:
            distinct = filterfalse(is_blank, {row.cell(place) for row in cells.rows})
            if len(list(islice(distinct, 2))) > 1:
                unused[axis] = name
    return unused


def _unused_time(cells: Cells, read_places: set[int]) -> str | None:
    for place, name in enumerate(cells.header):
        # Of a long file, these rows are both ends and a sample between them.
        is_time = is_named_as_time(name) and place not in read_places
        if is_time and len(set(filterfalse(is_blank, {row.cell(place) for row in cells.rows}))) > 1:
            return name
    return cells.unused_time


def _empty_words(cells: Cells, words: set[str], places: set[int]) -> None:
    """Empty the cells in those columns that hold one of the words, in place."""
    if not words:
        return
    for index, row in enumerate(cells.rows):
        emptied = ["" if place in places and folded(cell) in words else cell for place, cell in enumerate(row.cells)]
        cells.rows[index] = Row(row.number, emptied)


def _without_signs(cells: Cells, place: int) -> dict[int, int]:
    """Turn limits such as <0.4 into plain numbers, in place. Returns the side of each, by its row's number."""
    sides = {}
    for index, row in enumerate(cells.rows):
        cell = row.cell(place)
        limit = _LIMIT.fullmatch(cell) if isinstance(cell, str) else None
        if limit and readings(limit["number"]):
            cells.rows[index] = Row(row.number, [*row.cells[:place], limit["number"], *row.cells[place + 1 :]])
            sides[row.number] = -1 if limit["below"] else 1
    return sides


def _column(cells: Cells, place: int, role: str, codes: Mapping[str, float] | None, takes_missing: bool) -> Array:
    """The numbers of one column, with NaN for blank cells. `codes` is None unless the column may hold words.

    `takes_missing` says whether the user can declare missing codes, as for observations.
    """
    words = {folded(word): code for word, code in (codes or {}).items()}
    values = np.full(len(cells.rows), np.nan)
    marks: dict[str, str] = {}  # the decimal mark, by the mark that an ambiguous cell is written with
    for index, row in enumerate(cells.rows):
        cell = row.cell(place)
        if isinstance(cell, float) and math.isfinite(cell):
            values[index] = cell
            continue
        if words and folded(cell) in words:
            values[index] = words[folded(cell)]
            continue
        options = readings(cell)
        is_open = role in ("lower", "upper") and _INFINITE.fullmatch(folded(cell))
        if cell != cell or is_open or (not options and is_blank(cell)):
            continue
        distinct = set(options.values())
        if len(distinct) > 1:
            written = COMMA if COMMA in str(cell) else POINT
            if written not in marks:
                marks[written] = _decimal_mark(cells, row, place, written, role)
            distinct = {options[marks[written]]}
        value = distinct.pop() if distinct else math.nan
        if not math.isfinite(value):
            problem = _why_no_number(cell, role, takes_words=codes is not None)
            message = f"{_where(cells, row, place)}: {shown(cell)} {problem}, or leave it empty to skip the row."
            raise InputError(message + _declaring(cell) if takes_missing else message)
        values[index] = value
    return values


def _why_no_number(cell: Cell, role: str, takes_words: bool) -> str:
    if role == "value" and re.fullmatch(r"n\.?d\.?|b\.?d\.?l\.?|[<>≤≥]\D*", folded(cell)):
        return "does not say what the limit is. Give it, as in <0.4"
    if str(cell)[:1] in "<>≤≥":
        return "is a limit, not a number. Give the value to use, such as half a detection limit"
    if readings(cell):
        return "is not a finite number. Give a plain number"
    problem = "is not a number. Give a plain number"
    if takes_words and str(cell)[:1].isalpha():
        problem += f", or for a category its number, as in codes = {{ {shown(cell)} = 1 }}"
    return problem


def _declaring(cell: Cell) -> str:
    """How to declare a word as missing. Nothing for a cell with digits, which is more likely a slip."""
    if not isinstance(cell, str) or not cell.isprintable() or any(map(str.isdigit, cell)):
        return ""
    return (
        f" If it stands for no value, give it as a missing code: missing = [{json.dumps(cell, ensure_ascii=False)}], "
        f"or --missing={shlex.quote(cell)} for a fit."
    )


def _where(cells: Cells, row: Row, place: int) -> str:
    return f"{cells.name}, row {row.number}, column {shown(cells.header[place])}"


def proven_marks(column: Iterable[Cell]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only, such as 1.5. None for a column of text."""
    options = [readings(cell) for cell in column if not is_blank(cell)]
    is_numeric = 2 * sum(map(bool, options)) > len(options)
    return {mark for option in options if len(option) == 1 and is_numeric for mark in option}


def _decimal_mark(cells: Cells, row: Row, place: int, written: str, role: str) -> str:
    """Decide whether a cell such as 1.234 has three decimals or a thousands separator.

    The first of these rules that applies decides:

    1. Other cells of its column, such as 0.5, show the decimal mark.
    2. The mark is that of most other columns. In a tie it is the comma in a file with semicolons, else the point.
    3. If no cell shows it, 1.250 is 1.25 in a file without semicolons, and 1,250 is 1.25 in one with them. Anything
       else is an error.

    A note says when a mark is read as a thousands separator, and when what is read as decimals may be thousands.
    """
    cell = row.cell(place)
    options = readings(cell)
    whole_column = [other.cell(place) for other in cells.rows]
    marks = proven_marks(whole_column)
    is_doubtful = False
    if not marks:
        columns = [[other.cell(index) for other in cells.rows[:_VOTING_ROWS]] for index in range(len(cells.header))]
        votes = Counter(mark for column in columns for mark in proven_marks(column))
        marks = {mark for mark in (POINT, COMMA) if votes[mark] == max(votes[POINT], votes[COMMA])}
        usual = COMMA if cells.separator == ";" else POINT
        if len(marks) > 1 and (votes or written == usual):
            marks = {usual}
        is_doubtful = len(votes) > 1 or (cells.separator == ";" and written == POINT)
        is_doubtful = is_doubtful or _looks_grouped(whole_column, written, role, columns)
    if len(marks) > 1:
        small, large = sorted(options.values(), key=abs)
        raise InputError(
            f"{_where(cells, row, place)}: {shown(cell)} may mean {small:g} or {large:g}, and the other numbers do not "
            f"settle it. Use one decimal mark and no thousands separators: write it as {cell}0 or {large:g}."
        )
    mark = marks.pop()
    if mark != written or is_doubtful:
        cells.notes.append(
            f"{_where(cells, row, place)}: read {shown(cell)} as {options[mark]:g}, and others alike, with '{mark}' "
            "as the decimal mark. If that is wrong, save the table with one decimal mark and no thousands separators."
        )
    return mark


def _looks_grouped(cells: Sequence[Cell], mark: str, role: str, columns: Sequence[Sequence[Cell]]) -> bool:
    """Whether a column whose marks all have three digits after them is likely to hold thousands."""
    sizes = np.abs([readings(cell)[mark] for cell in cells if mark in str(cell) and readings(cell)])
    wholes = [int(str(cell)) for cell in cells if str(cell).isdecimal()]
    if len(wholes) > 2:  # as in 640, 257, 1.022
        return bool(np.median(sizes) < np.median(wholes) and max(wholes) < 1000)
    # Map coordinates lie far from zero. Three decimals throughout are natural only if each column has a fixed number.
    decimals = ({len(str(cell).partition(mark)[2]) for cell in column if readings(cell)} for column in columns)
    return role in ("x", "y") and len(sizes) >= 10 and sizes.min() > np.ptp(sizes) and max(map(len, decimals)) > 1


def _treat_usual_codes(column: Array, numbers: NDArray[np.int64], header: str, cells: Cells) -> None:
    """In a GSLIB file, blank codes such as -999 that lie far below the other values, and anything beyond ±1e20.

    Other formats have no such convention, so they only get a note.
    """
    usual = np.isin(column, USUAL_CODES)
    # Among depths of -900 to -1100, -999 may well be one more depth.
    apart = usual & (column < 2 * np.nanmin(column[~usual & (column > -_HUGE)], initial=0.0))
    if cells.format == "gslib":
        column[apart | (np.abs(column) >= _HUGE)] = np.nan
    for code in np.unique(column[(usual if cells.format == "gslib" else apart) & (column <= -999)]):
        cells.notes.append(
            f"{cells.name}: read {code:g} in {header} as a number ({row_list(numbers[column == code].tolist())}). "
            "If it stands for no value, empty those cells or give it as a missing code."
        )
