"""Columns of numbers from CSV, TSV, xlsx and GSLIB files, and from tables in memory.

A table is read in three steps:

1. `files` tells the format from the content, not the name, and reads it into `Cells`. Text goes through `text_files`.
2. `header` finds the header, which may have a title above it, and the wanted columns in it.
3. `columns` turns those columns into numbers, and leaves out the rows that are not complete.
   If a time is asked for, `time_columns` finds its columns and `times` reads them.

Whatever is guessed or skipped on the way leaves a note for the user. Units are never converted.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ensemble.core.parameters import checked, text
from ensemble.io.reading.tables.columns import Table, numeric_table
from ensemble.io.reading.tables.files import reader_of
from ensemble.io.reading.tables.header import ColumnRequest, NoColumnError
from ensemble.io.reading.tables.missing import missing_codes
from ensemble.io.reading.tables.time_columns import TimeRequest

__all__ = ["Table", "TimeRequest", "read_columns"]


def read_columns(
    source: object,
    columns: Mapping[str, str],
    optional: Collection[str] = (),
    sheet: str | None = None,
    missing: Sequence[float | str] = (),
    spare: str | None = None,
    gaps: Collection[str] = (),
    limits: str | None = None,
    codes: Mapping[str, float] | None = None,
    time: TimeRequest | None = None,
) -> Table:
    """Read the column that `columns` names for each role, such as "x" or "value", from a file, DataFrame or dict.

    Roles in `optional` may be absent, and the role `spare` may take the only column that is left over. `sheet` names
    a sheet of a workbook, and `missing` lists numbers and words that stand for no value. Callers should show the
    table's notes.

    A row with an empty cell is skipped, unless the role is in `gaps`, where it gives NaN. The role `limits` may have
    cells such as <0.4, and the words to which `codes` gives numbers. With `time`, the table has each row's time.
    """
    names = {role: checked(role, text, name) for role, name in columns.items()}
    request = ColumnRequest(
        names, frozenset(optional), spare, gaps=frozenset(gaps), limits=limits, codes=codes, time=time
    )
    absent = () if isinstance(missing, list | tuple) and not missing else checked("missing", missing_codes, missing)
    read = reader_of(source, None if sheet is None else checked("sheet", text, sheet))
    try:
        return numeric_table(read(request), request, absent)
    except NoColumnError:  # guessing comes second, so it never changes a table that has the exact names
        request = replace(request, may_guess=True)
    return numeric_table(read(request), request, absent)
