"""Text whose cells are parted by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ensemble.base.errors import InputError
from ensemble.base.wording import counted
from ensemble.storage.tables.aligned import aligned_rows
from ensemble.storage.tables.cells import Cells, Row
from ensemble.storage.tables.header import ROWS_SEARCHED, Request, label, likeliest_header, trimmed
from ensemble.storage.tables.margins import is_comment, without_margins
from ensemble.storage.tables.numerals import is_number

_SEPARATORS = ",;\t| "
_DECLARATION = re.compile(r'"?sep=([^"])"?[,;\s]*', re.IGNORECASE)
_ROWS_SAMPLED = 20


def read_delimited(lines: list[str], name: str, request: Request) -> Cells:
    separator, start = _separator_and_header_line(lines, name, request)
    header, *rows = _split(lines, start, separator, name)
    if separator == " ":
        header, *rows = _spaced(lines, header, rows, request)
    cells = Cells(name, list(map(label, header.cells)), rows, "text", separator)
    request.places(cells)  # a wrong name explains more than the ragged rows that follow from a wrong header
    _check_quotes(cells)
    cells = without_margins(cells)
    if _has_row_names(cells):
        cells.header.insert(0, "")
        cells.notes.append(f"{name}: each row has one more cell than the header, so its first is taken as a row name.")
    _check_widths(cells)
    return cells


def _split(lines: Sequence[str], start: int, separator: str, name: str) -> Iterator[Row]:
    """The rows that are not blank, from the line with index `start`."""
    rest: Iterator[str] = islice(lines, start, None)
    if separator == " ":
        rest = (line.replace("\t", " ").strip() for line in rest)
    reader = csv.reader((line + "\n" for line in rest), delimiter=separator, skipinitialspace=True)
    number = start + 1
    try:
        for written in reader:
            if any(cells := [trimmed(cell) for cell in written]):
                yield Row(number, cells)
            number = start + reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, row {number}: a cell does not end. Look there for a quote left open.") from None


def _separator_and_header_line(lines: Sequence[str], name: str, request: Request) -> tuple[str, int]:
    declared = _DECLARATION.fullmatch(lines[0])
    first = 1 if declared else 0
    candidates = []
    for separator in declared[1] if declared else _SEPARATORS:
        rows: list[Row] = []
        with suppress(InputError):  # the full reading reports it, if this is the right separator
            rows.extend(islice(_split(lines, first, separator, name), ROWS_SEARCHED))
        if rows:
            (names, _, width), index = likeliest_header(rows, request)
            numbers = sum(is_number(cell) for row in rows[index + 1 :][:_ROWS_SAMPLED] for cell in row.cells)
            is_table = width > 1 and numbers > 0
            # Spaces also part the words of titles and names, so they are the last resort.
            score = (is_table and separator != " " and names > 0, is_table, names, separator != " ", width, numbers)
            candidates.append((score, separator, rows[index].number - 1))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1:]
    if any(line.strip(_SEPARATORS + '"') for line in lines[first:]):
        raise InputError(f"{name} has no rows that can be read as a table. Save it as CSV or xlsx.")
    raise InputError(f"{name} is empty. It needs a header, and a row for each observation.")


def _spaced(lines: Sequence[str], header: Row, rows: list[Row], request: Request) -> list[Row]:
    """Splitting at spaces fails where names hold spaces or cells are blank. Then the alignment may still tell."""
    if header.cells[0] == "#":  # as NumPy writes it
        header = Row(header.number, header.cells[1:])
    regular = all(len(row.cells) == len(header.cells) for row in rows if not is_comment(row))
    if regular and request.is_met_by(header.cells):
        return [header, *rows]
    return aligned_rows(lines, header, rows) or [header, *rows]


def _check_quotes(cells: Cells) -> None:
    """A stray quote swallows the rows after it into one cell."""
    for row in cells.rows:
        for cell in row.cells:
            if isinstance(cell, str) and "\n" in cell:
                for parts in (line.split(cells.separator) for line in cell.split("\n")[1:]):
                    if len(parts) >= len(cells.header) and any(is_number(part.strip()) for part in parts):
                        raise InputError(
                            f"{cells.name}, row {row.number}: a quote is left open, and takes in the rows below. "
                            "Close it or delete it."
                        )


def _has_row_names(cells: Cells) -> bool:
    """R's write.table starts each row with a name, for which its header has no cell."""
    if not cells.rows or any(len(row.cells) != len(cells.header) + 1 for row in cells.rows):
        return False
    if all(row.cells[-1] == "" for row in cells.rows):
        return False
    names = [str(row.cells[0]) for row in cells.rows]
    if not all(name.isdecimal() and len(name) < 10 for name in names):
        return False
    numbers = list(map(int, names))
    # Rows that were filtered out leave gaps. Among commas, a decimal comma is the likelier cause of an extra cell.
    largest = len(numbers) * (1 if cells.separator == "," else 10)
    return numbers == sorted(set(numbers)) and numbers[-1] <= largest


def _check_widths(cells: Cells) -> None:
    width = len(cells.header)
    for row in cells.rows:
        too_long = any(row.cells[width:])
        if too_long or (cells.separator == " " and len(row.cells) < width):
            way_out = {
                ",": "Put quotes around text and numbers that hold a comma, or save the file with semicolons",
                " ": "Write NA for a missing value, and put quotes around text that holds a space",
            }.get(cells.separator, "Name every column, and put quotes around text that holds the separator")
            raise InputError(
                f"{cells.name}, row {row.number} has {counted(len(row.cells), 'cell')}, but the header has {width}, "
                f"so its columns are in doubt. {way_out}."
            )
