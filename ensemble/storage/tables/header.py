"""Finding the header among the first rows, and the wanted columns in the header."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from ensemble.base.errors import InputError, shown
from ensemble.model.domain import AXIS_NAMES
from ensemble.storage.tables.cells import Cell, Cells, Row
from ensemble.storage.tables.numerals import is_number

ROWS_SEARCHED = 500
_COLUMNS_LISTED = 30
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))


def trimmed(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_INVISIBLE).strip()


def label(cell: Cell) -> str:
    """A cell as a column name, on one line."""
    return " ".join(trimmed(cell).split()) if isinstance(cell, str) else f"{cell:.15g}"


def folded(cell: Cell) -> str:
    """The form in which names are compared. NumPy writes a # in front of its header."""
    return unicodedata.normalize("NFKC", label(cell)).casefold().lstrip("# ").strip("'\"")


@dataclass(frozen=True)
class Request:
    """The column name that is wanted for each role."""

    columns: Mapping[str, str]
    optional: frozenset[str]
    spare: str | None = None  # a role that takes the only column left over, if none has its name

    def roles_in(self, cells: Sequence[Cell]) -> set[str]:
        names = set(map(folded, cells))
        return {role for role, name in self.columns.items() if folded(name) in names}

    def is_met_by(self, cells: Sequence[Cell]) -> bool:
        return self.roles_in(cells) >= self.columns.keys() - self.optional - {self.spare}

    def places(self, cells: Cells) -> dict[str, int]:
        """The position of each role's column, without the optional ones that are absent."""
        places = {}
        for role, name in self.columns.items():
            alike = [place for place, written in enumerate(cells.header) if folded(written) == folded(name)]
            found = [place for place in alike if cells.header[place] == label(name)] or alike
            if not found and role == self.spare:
                taken = {"", *AXIS_NAMES, "error", *map(folded, self.columns.values())}
                others = [place for place, written in enumerate(cells.header) if folded(written) not in taken]
                found = others if len(others) == 1 else []
            if len(found) > 1:
                raise InputError(
                    f"{cells.name}: columns {found[0] + 1} and {found[1] + 1} are both called {shown(name)}. "
                    "Rename or delete one of them."
                )
            if found:
                places[role] = found[0]
            elif role not in self.optional:
                raise InputError(f"{cells.name} has no column {shown(name)}. {_choices(name, cells.header)}")
        return places


def _choices(name: str, header: Sequence[str]) -> str:
    known = {folded(written): written for written in header if written}
    if all(map(is_number, known)):
        return "It starts with numbers, not with a header. Add a first row that names the columns."
    with_units = [key for key in known if key.startswith(folded(name))]
    nearest = with_units or get_close_matches(folded(name), known, n=1, cutoff=0.5)
    hint = f"Did you mean {shown(known[nearest[0]])}? " if nearest else ""
    names = ", ".join(map(shown, list(known.values())[:_COLUMNS_LISTED]))
    return f"{hint}Its columns are: {names}{' and more' if len(known) > _COLUMNS_LISTED else ''}."


def likeliest_header(rows: Sequence[Row], request: Request) -> tuple[tuple[int, ...], int]:
    """A score, and the index of the row that has it. None of `rows` is blank.

    The row that names most of the wanted columns wins. Failing that it is the widest row of text above a row with
    numbers, so that an error can list the columns that do exist.
    """
    rows = rows[:ROWS_SEARCHED]
    numbers = [sum(map(is_number, row.cells)) for row in rows] + [0]

    def score(index: int) -> tuple[int, ...]:
        row = rows[index]
        heads_numbers = numbers[index + 1] > numbers[index] == 0
        return len(request.roles_in(row.cells)), numbers[index + 1] if heads_numbers else 0, len(row.filled)

    scores = [score(index) for index in range(len(rows))]
    best = max(scores)
    # With neither names nor numbers to go by, width alone would pick a row of data.
    index = scores.index(best) if any(best[:2]) else 0
    if best[0]:
        index = next(first for first, other in enumerate(scores) if other[::2] == best[::2])
    return best, index
