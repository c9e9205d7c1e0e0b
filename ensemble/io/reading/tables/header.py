"""Finding the header among the first rows, the wanted columns in it, and the rows below that are not data."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import zip_longest

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import AXIS_NAMES
from ensemble.core.wording import listed
from ensemble.io.reading.tables.cells import Cell, Cells, Row, folded, is_blank, is_number, label

ROWS_SEARCHED = 500

# The usual names of coordinates, as (axis, pattern), the surest first. Units may follow, as in "X, m" or "east_km".
_AFFIX = r"[ _.-]?(?:loc|location|coord|coords|coordinate|pos|position|utm|point)?[ _.-]?"
_UNITS = r"(?: ?[,(\[].*|[ _./](?:in )?(?:[ck]?m|ft|feet|met(?:er|re)s|deg|degrees|dd))?"
_COORDINATES = [
    (axis, re.compile(f"{_AFFIX}(?:{names}){_AFFIX}{_UNITS}"))
    for tier in (
        "x y z",
        "east|easting|utm.?e north|northing|utm.?n depth|tvd|tvdss",
        "lon|long|longitude lat|latitude elev|elevation",
    )
    for axis, names in zip(AXIS_NAMES, tier.split(), strict=True)
]
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|median|min(imum)?|max(imum)?|count")
_RULE = re.compile(r"[-=+:|_ ]*[-=_]{3}[-=+:|_ ]*")


class NoColumnError(InputError):
    """A wanted column is not in the table."""


def axis_of(name: str) -> str | None:
    """The axis that a column's name suggests, if any."""
    return next((axis for axis, pattern in _COORDINATES if pattern.fullmatch(folded(name))), None)


def is_in_degrees(name: str) -> bool:
    """Whether a column is named like a longitude or a latitude."""
    return bool(re.fullmatch(f"{_AFFIX}(?:lon|long|longitude|lat|latitude){_AFFIX}{_UNITS}", folded(name)))


@dataclass(frozen=True)
class Request:
    """The column name that is wanted for each role. `read_columns` explains the options."""

    columns: Mapping[str, str]
    optional: frozenset[str]
    spare: str | None = None
    may_guess: bool = False
    gaps: frozenset[str] = frozenset()
    limits: str | None = None
    codes: Mapping[str, float] | None = None

    def matches(self, header: Sequence[Cell]) -> dict[str, list[int]]:
        """The positions of the columns that fit each role, for the roles that have any."""
        names, found = list(map(folded, header)), {}
        for role, name in self.columns.items():
            alike = [place for place, written in enumerate(names) if written == folded(name)]
            found[role] = [place for place in alike if header[place] == label(name)] or alike
        if self.may_guess:
            # Optional axes are guessed together or not at all: a table with x, y and a depth stays two-dimensional.
            has_axis = any(found[axis] or axis not in self.optional for axis in AXIS_NAMES if axis in found)
            for role in sorted(found, key=self.optional.__contains__):
                if not found[role] and (role not in self.optional or (role in AXIS_NAMES and not has_axis)):
                    taken = {place for places in found.values() for place in places}
                    found[role] = self._guesses(role, ["" if at in taken else name for at, name in enumerate(names)])
        return {role: places for role, places in found.items() if places}

    def _guesses(self, role: str, names: Sequence[str]) -> list[int]:
        wanted = folded(self.columns[role])
        if role in AXIS_NAMES and wanted in AXIS_NAMES:  # by its start alone, z would find "zinc"
            patterns = [pattern for axis, pattern in _COORDINATES if axis == wanted]
            if role == "z" and role in self.optional:  # an elevation is often that of the ground, not of the sample
                patterns.pop()
        else:
            endings = [r"[\W_].*"] if role == self.spare else [r"[\W_].*", ".+"]
            start = re.escape(wanted).replace("_", r"[\W_]+")  # a variable's name has these in place of spaces
            patterns = [re.compile(start + ending) for ending in ("", *endings)]
        fitting = ([place for place, name in enumerate(names) if pattern.fullmatch(name)] for pattern in patterns)
        return next(filter(None, fitting), [])

    def is_met_by(self, header: Sequence[Cell]) -> bool:
        return self.matches(header).keys() >= self.columns.keys() - self.optional - {self.spare}

    def places(self, table: str, header: Sequence[str]) -> dict[str, int]:
        """The position of each role's column, without the optional ones that are absent."""
        found = self.matches(header)
        if self.spare and self.spare not in found:
            taken = {"", "error", *AXIS_NAMES, *(folded(header[places[0]]) for places in found.values())}
            if len(others := [place for place, name in enumerate(header) if folded(name) not in taken]) == 1:
                found[self.spare] = others
        for role, name in self.columns.items():
            if role not in found and role not in self.optional:
                raise NoColumnError(f"{table} has no column {shown(name)}. {_choices(header, name)}")
            if len(places := found.get(role, [])) > 1:
                first, second, *_ = fitting = [header[place] for place in places]
                raise InputError(
                    f"{table}: columns {places[0] + 1} and {places[1] + 1} are both called {shown(first)}. "
                    "Rename or delete one of them."
                    if folded(first) == folded(second)
                    else f"{table}: {shown(name)} could be {listed(map(shown, fitting))}. Give the full name of one."
                )
        if self.optional.intersection(AXIS_NAMES) and not found.keys() & AXIS_NAMES:
            raise NoColumnError(f"{table} has no column called x, y or z. Name the coordinates. {_choices(header)}")
        return {role: found[role][0] for role in self.columns if role in found}


def _choices(header: Sequence[str], wanted: str = "") -> str:
    known = {folded(name): shown(name) for name in header if name}
    if all(map(is_number, known)):
        return "It starts with numbers, not with a header. Add a first row that names the columns."
    hint = "".join(f"Did you mean {known[name]}? " for name in get_close_matches(folded(wanted), known, 1, 0.5))
    return f"{hint}Its columns are: {', '.join(list(known.values())[:30])}{' and more' if len(known) > 30 else ''}."


def likeliest_header(rows: Sequence[Row], request: Request) -> tuple[tuple[int, int, int], int]:
    """The score and index of the header: the row that names most of the wanted columns.

    If none does, it is the widest row of text above a row with numbers, so that an error can list the columns. The
    score counts the names found, the numbers in the next row, and the row's own cells.
    """
    rows = rows[:ROWS_SEARCHED]
    numbers = [sum(map(is_number, row.cells)) for row in rows] + [0]
    scores = [
        (len(request.matches(row.cells)), 0 if numbers[index] else numbers[index + 1], len(row.filled))
        for index, row in enumerate(rows)
    ]
    names, below, width = best = max(scores)
    if names:  # the first of them, where the header is repeated
        return best, next(index for index, score in enumerate(scores) if (score[0], score[2]) == (names, width))
    return best, scores.index(best) if below else 0


def is_comment(row: Row) -> bool:
    """Whether it starts with #, and not as a spreadsheet's #N/A or #DIV/0! does."""
    first = str(row.cell(0))
    return first[:1] == "#" and not is_blank(first) and not re.match("#[A-Z/0]+[!?]", first)


def drop_other_rows(cells: Cells) -> Cells:
    """Leave out comments, repeated headers, a row of units, totals and footnotes, with a note for each kind."""

    def skip(test: Callable[[Row], bool], reason: str) -> None:
        numbers = {row.number for row in cells.rows if test(row)}
        cells.rows = [row for row in cells.rows if row.number not in numbers]
        cells.note_skipped(sorted(numbers), reason)

    if not all(map(is_comment, cells.rows)):  # otherwise they are names, such as #12
        skip(is_comment, "starting with #")
    names = [folded(name) for name in cells.header if name]
    skip(lambda row: all(a == b for a, b in zip_longest(map(folded, row.filled), names)), "repeating the header")
    if len(names) > 1 and cells.rows:
        first = cells.rows[0]
        has_data = any(map(is_number, first.cells)) or all(map(is_blank, first.cells))
        if not has_data or all(_RULE.fullmatch(str(cell)) for cell in first.filled):
            skip(lambda row: row is first, "of units or other text below the header")
        end = len(cells.rows)
        while end > 1 and (_is_summary(cells.rows[end - 1]) or _is_footnote(cells.rows[end - 1])):
            end -= 1
        # If rows higher up are labelled "mean" or the like too, the label is a category and the rows are data.
        if end < len(cells.rows) and not any(map(_is_summary, cells.rows[:end])):
            skip(lambda row: row.number > cells.rows[end - 1].number, "of totals or notes below the table")
    return cells


def _is_summary(row: Row) -> bool:
    return bool(_SUMMARY.fullmatch(folded(row.filled[0]).rstrip(": ")))


def _is_footnote(row: Row) -> bool:
    return row.filled == [row.cells[0]] and not is_number(row.cells[0]) and not is_blank(row.cells[0])
