"""The complete rows of the wanted columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.base.arrays import Array
from ensemble.base.errors import InputError, shown
from ensemble.storage.tables.cells import Cells, listed
from ensemble.storage.tables.columns import ColumnReader
from ensemble.storage.tables.header import Request

_USUAL_CODES = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999)
_HUGE = 9.99e19  # GSLIB trims at ±1e21 and Geo-EAS writes 1e31, often after rounding to single precision


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers for each role, and what is needed to point at one of them in a message."""

    name: str
    values: dict[str, Array]
    rows: NDArray[np.int64]  # from 1, as an editor or a spreadsheet numbers them
    headers: dict[str, str]
    notes: tuple[str, ...]


def numeric_table(cells: Cells, request: Request, missing: Sequence[float]) -> Table:
    places = request.places(cells)
    if places and not cells.rows:
        raise InputError(f"{cells.name} has a header, but no rows below it. Add a row for each observation.")
    numbers = np.array([row.number for row in cells.rows], dtype=np.int64)
    reader = ColumnReader(cells, places.values())
    complete = np.ones(len(numbers), bool)
    values = {}
    for role, place in places.items():
        header = shown(cells.header[place])
        column = reader.read(place)
        column[np.isin(column, missing)] = np.nan
        _treat_usual_codes(column, numbers, header, cells)
        blank = np.isnan(column)
        if not blank.all():
            cells.note_skipped(numbers[blank & complete].tolist(), f"with no value in {header}")
            complete &= ~blank
            values[role] = column
        elif role in request.optional:
            cells.notes.append(f"{cells.name}: left out column {header}, which has no values.")
        else:
            formulas = " If it holds formulas, save the workbook from a spreadsheet." if cells.format == "xlsx" else ""
            raise InputError(f"{cells.name}: column {header} has no values. Fill it, or name another.{formulas}")
    headers = {role: cells.header[places[role]] for role in values}
    if values and not complete.any():
        names = ", ".join(map(shown, headers.values()))
        raise InputError(f"{cells.name} has no row with a value in each of {names}. Fill them, or name other columns.")
    kept = {role: column[complete] for role, column in values.items()}
    return Table(cells.name, kept, numbers[complete], headers, tuple(cells.notes))


def _treat_usual_codes(column: Array, numbers: NDArray[np.int64], header: str, cells: Cells) -> None:
    """Blank the codes of a GSLIB file. Other formats have no such convention, so there they earn a note."""
    usual = np.isin(column, _USUAL_CODES)
    # Among depths of -900 to -1100, -999 may well be one more depth.
    apart = usual & (column < 2 * np.nanmin(column[~usual & (column > -_HUGE)], initial=0.0))
    if cells.format == "gslib":
        column[apart | (np.abs(column) >= _HUGE)] = np.nan
    doubtful = usual & ~apart & (column <= -999) if cells.format == "gslib" else apart & (column <= -999)
    for code in np.unique(column[doubtful]):
        cells.notes.append(
            f"{cells.name}: read {code:g} in {header} as a number ({listed(numbers[column == code].tolist())}). "
            "If it stands for no value, empty those cells or give it as a missing code."
        )
