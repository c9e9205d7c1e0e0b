"""The rows of cells that every format is read into, and the number that a cell holds."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ensemble.core.wording import counted
from ensemble.numerics.arrays import AnyArray, Array

Cell = str | float  # a float only where the format has numbers, as xlsx does

POINT = "."
COMMA = ","

_MOST_ROWS_LISTED = 8

_NO_VALUE = {"", *r"na n/a n.a. #n/a #na <na> #nv nan -nan null none nil missing \n - -- --- . .. ... ? *".split()}  # noqa: SIM905
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))
_DASHES_AND_QUOTES = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
# Unicode normalisation would turn 10² into 102.
_RAISED_OR_FRACTION = re.compile("[\u00b2\u00b3\u00b9\u00bc-\u00be\u2070-\u209f\u2150-\u218f\u2460-\u24ff]")
_INTEGER = re.compile(r"[+-]?[0-9]+")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: Sequence[Cell]

    def cell(self, place: int) -> Cell:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]


class PlainRows(NamedTuple):
    """The rows of a long table that were read straight into numbers."""

    numbers: AnyArray
    columns: dict[int, Array]  # by their place in the header
    texts: dict[int, list[str]]  # the columns of the time, which stay text


@dataclass
class Cells:
    """The header of a table, the rows below it, and notes for the user on how they were read."""

    name: str
    header: list[str]
    rows: list[Row]
    format: str  # "text", "aligned", "gslib", "xlsx" or "memory"
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    plain: PlainRows | None = None  # in addition to `rows`
    unused_time: str | None = None  # as in `Table`, for a column that is not among the cells

    def note_skipped(self, numbers: Sequence[int], reason: str) -> None:
        if numbers:
            self.notes.append(f"{self.name}: skipped {counted(len(numbers), 'row')} {reason} ({row_list(numbers)}).")


def row_list(numbers: Sequence[int]) -> str:
    unlisted = len(numbers) - _MOST_ROWS_LISTED
    more = f" and {unlisted:,} more" if unlisted > 0 else ""
    noun = "row" if len(numbers) == 1 else "rows"
    return f"{noun} {', '.join(map(str, numbers[:_MOST_ROWS_LISTED]))}{more}"


def trimmed(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_INVISIBLE).strip()


def label(cell: Cell) -> str:
    """A cell as a column name, on one line."""
    return " ".join(trimmed(cell).split()) if isinstance(cell, str) else f"{cell:.15g}"


def folded(cell: Cell) -> str:
    """A name in the form in which names are compared: lower case, without quotes or NumPy's leading #."""
    return unicodedata.normalize("NFKC", label(cell)).casefold().lstrip("# ").strip("'\"")


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{thousands}|{lakhs})(?:[{mark}]\d*)?)", re.ASCII)


_NUMBERS = {POINT: _number_pattern(POINT, COMMA), COMMA: _number_pattern(COMMA, POINT)}
_TO_PYTHON = {POINT: str.maketrans("d", "e", ", '"), COMMA: str.maketrans("d,", "e.", ". '")}


def _plain(text: str) -> str:
    if not text.isascii() and not _RAISED_OR_FRACTION.search(text):
        text = unicodedata.normalize("NFKC", text).translate(_DASHES_AND_QUOTES)
    # People write ="1.5" or '1.5 to stop a spreadsheet from reformatting a cell.
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return text.strip("'").lower()


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value for each decimal mark that it can be read with: 1,234 has two values, and text has none."""
    if not isinstance(cell, str) or _INTEGER.fullmatch(cell):
        return dict.fromkeys(_NUMBERS, float(cell))
    text = _plain(cell)
    return {mark: float(text.translate(_TO_PYTHON[mark])) for mark in _NUMBERS if _NUMBERS[mark].fullmatch(text)}


def is_number(cell: Cell) -> bool:
    return bool(readings(cell))


def is_blank(cell: Cell) -> bool:
    return _plain(cell) in _NO_VALUE if isinstance(cell, str) else math.isnan(cell)
