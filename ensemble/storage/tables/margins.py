"""Rows that are not observations: comments, units, repeated headers, totals and footnotes."""

import re
from collections.abc import Callable
from dataclasses import replace

from ensemble.storage.tables.cells import Cells, Row
from ensemble.storage.tables.header import folded
from ensemble.storage.tables.numerals import is_blank, is_number

_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|median|min(imum)?|max(imum)?|count")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_RULE = re.compile(r"[-=+:|_ ]*[-=_]{3}[-=+:|_ ]*")


def is_comment(row: Row) -> bool:
    first = row.cell(0)
    return isinstance(first, str) and first[:1] == "#" and not is_blank(first) and not _SPREADSHEET_ERROR.match(first)


def without_margins(cells: Cells) -> Cells:
    """Leave them out, with a note for each kind."""
    cells = replace(cells, notes=list(cells.notes))

    def skip(test: Callable[[Row], bool], reason: str) -> None:
        numbers = [row.number for row in cells.rows if test(row)]
        skipped = set(numbers)
        cells.rows = [row for row in cells.rows if row.number not in skipped]
        cells.note_skipped(numbers, reason)

    if not all(map(is_comment, cells.rows)):  # otherwise they are names, such as #12
        skip(is_comment, "starting with #")
    names = [folded(name) for name in cells.header if name]
    skip(lambda row: _repeats(row, names), "repeating the header")
    if len(names) > 1 and cells.rows:
        first = cells.rows[0]
        skip(lambda row: row is first and _is_subheading(row), "of units or other text below the header")
        end = len(cells.rows)
        while end > 1 and _is_footer(cells.rows[end - 1]):
            end -= 1
        # A label that the rows above have too is a category, not a summary.
        if end < len(cells.rows) and not any(map(_is_summary, cells.rows[:end])):
            last = cells.rows[end - 1].number
            skip(lambda row: row.number > last, "of totals or notes below the table")
    return cells


def _repeats(row: Row, names: list[str]) -> bool:
    filled = row.filled
    return len(filled) == len(names) and all(folded(cell) == name for cell, name in zip(filled, names, strict=True))


def _is_subheading(row: Row) -> bool:
    is_rule = all(_RULE.fullmatch(str(cell)) for cell in row.filled)
    return is_rule or not (any(map(is_number, row.cells)) or all(map(is_blank, row.cells)))


def _is_summary(row: Row) -> bool:
    return bool(_SUMMARY.fullmatch(folded(row.filled[0]).rstrip(": ")))


def _is_footer(row: Row) -> bool:
    is_footnote = row.filled == [row.cells[0]] and not is_number(row.cells[0]) and not is_blank(row.cells[0])
    return is_footnote or _is_summary(row)
