"""GSLIB and Geo-EAS: a title, the number of variables, a line to name each, and then the values."""

import re
from collections.abc import Iterator, Sequence

from ensemble.base.errors import InputError
from ensemble.base.wording import counted
from ensemble.storage.tables.cells import Cells, Row
from ensemble.storage.tables.header import Request, folded, label
from ensemble.storage.tables.numerals import is_blank, is_number

# Some programs put the grid's size, or a remark, after the count.
_COUNT = re.compile(r"\s*([1-9][0-9]{0,3})(\s.*)?")


def read_gslib(lines: Sequence[str], name: str, request: Request) -> Cells | None:
    """None if the lines have another format."""
    filled = [(number, line) for number, line in enumerate(lines, start=1) if line.strip()]
    for place in (1, 0):  # the title may be blank
        if place < len(filled) and (count := _COUNT.fullmatch(filled[place][1])):
            width = int(count[1])
            names = [label(line) for _, line in filled[place + 1 :][:width]]
            body = filled[place + 1 + width :]
            if len(names) == width and all(map(_is_name, names)) and (not body or _is_record(body[0][1])):
                header = [_short(full, request) for full in names]
                # A CSV file can start in this way too, if a line of its title is a number.
                if request.is_met_by(header) or not request.is_met_by(re.split(r"[,;|\s]", names[-1])):
                    return Cells(name, header, list(_records(body, width, name)), "gslib")
    return None


def _values(line: str) -> list[str]:
    """Fortran parts values with spaces or commas. Where spaces do it, a comma within a value is a decimal comma."""
    words = [word.strip(",") for word in line.split() if word != ","]
    return [part.strip() for part in line.strip().rstrip(",").split(",")] if len(words) == 1 else words


def _is_name(line: str) -> bool:
    return bool(line) and not is_number(line.replace(",", " ").strip().partition(" ")[0])


def _is_record(line: str) -> bool:
    return any(is_number(value) or is_blank(value) for value in _values(line))


def _short(name: str, request: Request) -> str:
    """Geo-EAS allows units or a description after the name, so its first word may be what was asked for."""
    wanted = set(map(folded, request.columns.values()))
    first = name.split()[0].rstrip(",:")
    return first if folded(name) not in wanted and folded(first) in wanted else name


def _records(body: Sequence[tuple[int, str]], width: int, name: str) -> Iterator[Row]:
    """A long record may run over several lines, if every record is broken in the same places."""
    layout: list[int] = []
    for _, line in body:
        if sum(layout) < width:
            layout.append(len(_values(line)))
    if sum(layout) != width:
        layout = [width]
    for start in range(0, len(body), len(layout)):
        parts = [_values(line) for _, line in body[start : start + len(layout)]]
        values = [value for part in parts for value in part]
        if list(map(len, parts)) != layout:
            raise InputError(
                f"{name}, row {body[start][0]} has {counted(len(values), 'value')}, but the header names {width}. "
                "Give one for each variable, with -999 where it is missing."
            )
        yield Row(body[start][0], values)
