"""Columns of numbers from CSV, TSV, xlsx and GSLIB files, and from tables in memory."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ensemble.base.parameters import checked, number, several, text
from ensemble.storage.tables.files import read_file
from ensemble.storage.tables.frames import read_frame
from ensemble.storage.tables.header import Request
from ensemble.storage.tables.table import Table, numeric_table

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Table", "read_columns"]


def read_columns(
    source: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, ArrayLike]",
    columns: Mapping[str, str],
    optional: Collection[str] = (),
    sheet: str | None = None,
    missing: Sequence[float] = (),
    spare: str | None = None,
) -> Table:
    """Read the column that `columns` names for each role, whatever its letter case and stray spaces.

    Roles in `optional` may be absent. `sheet` names a sheet of a workbook, and `missing` lists numbers that stand
    for no value. Rows that lack a value are left out, and counted in the table's notes, which callers should show.
    The role `spare` takes the only column that is left over, if none has its name.
    """
    names = {role: checked(role, text, name) for role, name in columns.items()}
    request = Request(names, frozenset(optional), spare)
    no_codes = isinstance(missing, list | tuple) and not missing
    codes = () if no_codes else checked("missing", several(number), missing)
    if isinstance(source, str | os.PathLike):
        cells = read_file(source, request, None if sheet is None else checked("sheet", text, sheet))
    else:
        cells = read_frame(source, request)
    return numeric_table(cells, request, codes)
