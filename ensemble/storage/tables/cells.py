"""What every format is brought to before its numbers are read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ensemble.base.wording import counted

# A number where the format has numbers, else text without spaces around it.
Cell = str | float

_ROWS_LISTED = 8


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: Sequence[Cell]

    def cell(self, place: int) -> Cell:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]


@dataclass
class Cells:
    """The header of a table, and the rows below it."""

    name: str
    header: list[str]
    rows: list[Row]
    format: str  # "text", "gslib", "xlsx" or "memory"
    separator: str = ""
    notes: list[str] = field(default_factory=list)

    def note_skipped(self, numbers: Sequence[int], reason: str) -> None:
        if numbers:
            self.notes.append(f"{self.name}: skipped {counted(len(numbers), 'row')} {reason} ({listed(numbers)}).")


def listed(numbers: Sequence[int]) -> str:
    """Row numbers for a message."""
    first = ", ".join(map(str, numbers[:_ROWS_LISTED]))
    more = f" and {len(numbers) - _ROWS_LISTED:,} more" if len(numbers) > _ROWS_LISTED else ""
    return f"{'row' if len(numbers) == 1 else 'rows'} {first}{more}"
