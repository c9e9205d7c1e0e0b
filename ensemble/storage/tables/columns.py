"""Reading columns of cells as numbers, with the decimal mark that the table shows."""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from ensemble.base.arrays import Array
from ensemble.base.errors import InputError, shown
from ensemble.storage.tables.cells import Cells, Row
from ensemble.storage.tables.numerals import COMMA, POINT, is_blank, proven_marks, readings


class ColumnReader:
    """Reads the columns at `places`, with NaN for blank cells."""

    def __init__(self, cells: Cells, places: Collection[int]) -> None:
        self._cells = cells
        self._places = places

    def read(self, place: int) -> Array:
        values = np.full(len(self._cells.rows), np.nan)
        marks: dict[bool, str] = {}
        for index, (row, options) in enumerate(zip(self._cells.rows, self._readings([place]), strict=True)):
            cell = row.cell(place)
            if not options or cell != cell:
                if not is_blank(cell):
                    raise self._not_a_number(row, place)
            elif len(set(options.values())) == 1:
                values[index] = next(iter(options.values()))
            else:
                has_comma = COMMA in str(cell)
                if has_comma not in marks:
                    marks[has_comma] = self._decimal_mark(row, place)
                values[index] = options[marks[has_comma]]
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise self._not_a_number(self._cells.rows[index], place)
        return values

    def _readings(self, places: Collection[int]) -> Iterator[dict[str, float]]:
        return (readings(row.cell(place)) for row in self._cells.rows for place in places)

    @cached_property
    def _marks_of_wanted_columns(self) -> set[str]:
        return proven_marks(self._readings(self._places))

    @cached_property
    def _marks_of_all_columns(self) -> set[str]:
        return proven_marks(self._readings(range(len(self._cells.header))))

    def _decimal_mark(self, row: Row, place: int) -> str:
        """For a cell such as 1,234 or 1.234, the nearest cells that can be read in one way only decide."""
        cell = str(row.cell(place))
        written = COMMA if COMMA in cell else POINT
        usual = COMMA if self._cells.separator == ";" else POINT
        marks = proven_marks(self._readings([place])) or self._marks_of_wanted_columns
        if not marks:
            marks = {usual} if written == usual else self._marks_of_all_columns
        if len(marks) != 1:
            options = readings(cell)
            small, large = sorted(options.values(), key=abs)
            plain = f"{small:.4f}".replace(POINT, written)
            raise InputError(
                f"{self._where(row, place)}: {shown(cell)} may mean {small:g} or {large:g}, and the other numbers do "
                f"not settle it. Use one decimal mark and no thousands separators: write it as {plain} or {large:g}."
            )
        (mark,) = marks
        if mark != written:
            self._cells.notes.append(
                f"{self._where(row, place)}: read {shown(cell)} as {readings(cell)[mark]:g}, and others alike, "
                f"since the table's decimal mark is '{mark}'."
            )
        return mark

    def _where(self, row: Row, place: int) -> str:
        return f"{self._cells.name}, row {row.number}, column {shown(self._cells.header[place])}"

    def _not_a_number(self, row: Row, place: int) -> InputError:
        cell = row.cell(place)
        if str(cell)[:1] in "<>≤≥":
            problem = "is a limit, not a number. Give the value to use, such as half a detection limit"
        else:
            problem = f"is not a {'finite ' if readings(cell) else ''}number. Give a plain number"
        return InputError(f"{self._where(row, place)}: {shown(cell)} {problem}, or leave it empty to skip the row.")
