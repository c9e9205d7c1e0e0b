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
from ensemble.io.reading.tables.time_columns import TimeRequest

# The header is looked for among so many rows, since a title or notes may stand above it.
ROWS_SEARCHED = 500
_MOST_COLUMNS_LISTED = 30

# The usual names of coordinates, as (axis, pattern), the surest first. Units may follow, as in "X, m" or "east_km".
_AFFIX = r"[ _.-]?(?:loc|location|coord|coords|coordinate|pos|position|utm|point)?[ _.-]?"
_UNITS = r"(?: ?[,(\[].*|[ _./](?:in )?(?:[ck]?m|ft|feet|met(?:er|re)s|deg|degrees|dd))?"
# Longer names say what has the place, or spell out the units: "station_longitude_deg", "Xlocation in meter".
_OWNER = r"(?:(?:station|stn|site|sample|sampling|well|borehole|hole|collar|cell|node|grid|map|gps|local)[ _.-]*)?"
_LONG_UNITS = (
    r"(?: ?[,(\[].*|[ _./-]*(?:in[ _])?(?:[ck]?m|ft|feet|foot|(?:kilo)?met(?:er|re)s?|(?:decimal[ _])?deg(?:ree)?s?|dd)"
    r"(?:[ _](?:e|n|east|north))?|[ _.-]*(?:wgs ?84|nad ?83))?"
)


def _short_name(names: str) -> re.Pattern[str]:
    return re.compile(f"{_AFFIX}(?:{names}){_AFFIX}{_UNITS}")


def _long_name(names: str, unmistakable: str = "") -> re.Pattern[str]:
    """Anything may come before an `unmistakable` name. Before x it may not, as velocity_x is no coordinate."""
    others = f"|.*(?:{unmistakable})" if unmistakable else ""
    return re.compile(f"(?:{_OWNER}{_AFFIX}(?:{names}){others}){_AFFIX}{_LONG_UNITS}")


_DEGREES = {"lon": _long_name("lon|long|lng", "longitude"), "lat": _long_name("lat", "latitude")}
_ELEVATIONS = (_short_name("elev|elevation"), _long_name("elev|elevation"))
_LONG_DEPTH = _long_name("depth|tvd|tvdss")
_COORDINATES = [
    ("x", _short_name("x")),
    ("y", _short_name("y")),
    ("z", _short_name("z")),
    ("x", _short_name("east|easting|utm.?e")),
    ("y", _short_name("north|northing|utm.?n")),
    ("z", _short_name("depth|tvd|tvdss")),
    ("x", _short_name("lon|long|longitude")),
    ("y", _short_name("lat|latitude")),
    ("z", _ELEVATIONS[0]),
    ("x", _long_name("x")),
    ("y", _long_name("y")),
    ("z", _long_name("z")),
    ("x", _long_name("east|utm.?e", "easting")),
    ("y", _long_name("north|utm.?n", "northing")),
    ("z", _LONG_DEPTH),
    ("x", _DEGREES["lon"]),
    ("y", _DEGREES["lat"]),
    ("z", _ELEVATIONS[1]),
]
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|median|min(imum)?|max(imum)?|count")
_STATION = re.compile(r"(?:station|stn|site|well)(?:[ _.-]?(?:id|name|no|code))?|id|name")
_RULE = re.compile(r"[-=+:|_ ]*[-=_]{3}[-=+:|_ ]*")


class NoColumnError(InputError):
    """A wanted column is not in the table."""


def axis_of(name: str) -> str | None:
    """The axis that a column's name suggests, if any."""
    return next((axis for axis, pattern in _COORDINATES if pattern.fullmatch(folded(name))), None)


def is_in_degrees(name: str) -> bool:
    """Whether a column is named like a longitude or a latitude."""
    return any(pattern.fullmatch(folded(name)) for pattern in _DEGREES.values())


@dataclass(frozen=True)
class ColumnRequest:
    """The column name that is wanted for each role. `read_columns` explains the options."""

    columns: Mapping[str, str]
    optional: frozenset[str]
    spare: str | None = None
    may_guess: bool = False
    gaps: frozenset[str] = frozenset()
    limits: str | None = None
    codes: Mapping[str, float] | None = None
    time: TimeRequest | None = None

    def time_places(self, table: str, header: Sequence[str]) -> dict[str, int]:
        """The columns of the time. A usual name counts only where no other role is asked for by that name."""
        if self.time is None:
            return {}
        taken = (
            ()
            if self.time.columns
            else {folded(self.columns[role]) for role in self.columns if "covariate" not in role}
        )
        return self.time.places(table, ["" if folded(name) in taken else name for name in header])

    def matches(self, header: Sequence[Cell]) -> dict[str, list[int]]:
        """The positions of the columns that fit each role, for the roles that have any.

        Letter case and stray spaces make no difference. A column with the wanted name always comes before a guess.
        """
        names = list(map(folded, header))
        fitting = {}
        for role, name in self.columns.items():
            alike = [place for place, written in enumerate(names) if written == folded(name)]
            fitting[role] = [place for place in alike if header[place] == label(name)] or alike
        if self.may_guess:
            self._add_guesses(fitting, names)
        return {role: places for role, places in fitting.items() if places}

    def _add_guesses(self, fitting: dict[str, list[int]], names: Sequence[str]) -> None:
        """Give columns that are still free to the roles that have none, the required roles first."""
        # Optional axes are guessed together or not at all: a table with x, y and a depth stays two-dimensional.
        has_axis = any(fitting[axis] or axis not in self.optional for axis in AXIS_NAMES if axis in fitting)
        for role in sorted(fitting, key=lambda role: role in self.optional):
            may_guess = role not in self.optional or (role in AXIS_NAMES and not has_axis)
            if may_guess and not fitting[role]:
                taken = {place for places in fitting.values() for place in places}
                free_names = ["" if place in taken else name for place, name in enumerate(names)]
                fitting[role] = self._guesses(role, free_names)

    def _guesses(self, role: str, names: Sequence[str]) -> list[int]:
        """An axis is found by its usual names. Any other role takes the columns whose names start with its own."""
        wanted = folded(self.columns[role])
        if role in AXIS_NAMES and wanted in AXIS_NAMES:  # by its start alone, z would find "zinc"
            patterns = [pattern for axis, pattern in _COORDINATES if axis == wanted]
            if role in self.optional:  # an elevation is often the ground's, and "well depth" that of the bottom
                patterns = [pattern for pattern in patterns if pattern not in (*_ELEVATIONS, _LONG_DEPTH)]
        else:
            endings = [r"[\W_].*"] if role == self.spare else [r"[\W_].*", ".+"]
            start = re.escape(wanted).replace("_", r"[\W_]+")  # a variable's name has these in place of spaces
            patterns = [re.compile(start + ending) for ending in ("", *endings)]
            if role == wanted and role in _DEGREES:
                patterns.append(_DEGREES[role])
        fitting = ([place for place, name in enumerate(names) if pattern.fullmatch(name)] for pattern in patterns)
        return next(filter(None, fitting), [])

    def is_met_by(self, header: Sequence[Cell]) -> bool:
        return self.matches(header).keys() >= self.columns.keys() - self.optional - {self.spare}

    def places(self, table: str, header: Sequence[str]) -> dict[str, int]:
        """The position of each role's column, without the optional ones that are absent."""
        fitting = self.matches(header)
        if self.spare and self.spare not in fitting:
            taken = {"", "error", *AXIS_NAMES, *(folded(header[places[0]]) for places in fitting.values())}
            taken.update(folded(header[place]) for place in self.time_places(table, header).values())
            if self.time:
                taken.update(name for name in map(folded, header) if _STATION.fullmatch(name))
            others = [place for place, name in enumerate(header) if folded(name) not in taken]
            if len(others) == 1:
                fitting[self.spare] = others
        for role, name in self.columns.items():
            if role not in fitting and role not in self.optional:
                raise NoColumnError(f"{table} has no column {shown(name)}. {_choices(header, name)}")
            if len(fitting.get(role, [])) > 1:
                raise InputError(f"{table}: {_ambiguity(name, header, fitting[role])}")
        if self.optional.intersection(AXIS_NAMES) and not fitting.keys() & AXIS_NAMES:
            raise NoColumnError(f"{table} has no column called x, y or z. Name the coordinates. {_choices(header)}")
        return {role: fitting[role][0] for role in self.columns if role in fitting}


def _ambiguity(wanted: str, header: Sequence[str], places: Sequence[int]) -> str:
    names = [header[place] for place in places]
    if folded(names[0]) != folded(names[1]):
        return f"{shown(wanted)} could be {listed(map(shown, names))}. Give the full name of one."
    return (
        f"columns {places[0] + 1} and {places[1] + 1} are both called {shown(names[0])}. Rename or delete one of them."
    )


def _choices(header: Sequence[str], wanted: str = "") -> str:
    known = {folded(name): shown(name) for name in header if name}
    if all(map(is_number, known)):
        return "It starts with numbers, not with a header. Add a first row that names the columns."
    hint = "".join(f"Did you mean {known[name]}? " for name in get_close_matches(folded(wanted), known, 1, 0.5))
    more = " and more" if len(known) > _MOST_COLUMNS_LISTED else ""
    return f"{hint}Its columns are: {', '.join(list(known.values())[:_MOST_COLUMNS_LISTED])}{more}."


def likeliest_header(rows: Sequence[Row], request: ColumnRequest) -> tuple[tuple[int, int, int], int]:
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
    best = max(scores)
    names, below, width = best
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
