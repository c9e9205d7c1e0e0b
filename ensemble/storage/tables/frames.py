"""Tables that are already in memory."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ensemble.base.errors import InputError, shown
from ensemble.storage.tables.cells import Cell, Cells, Row
from ensemble.storage.tables.header import Request, label, trimmed


def as_cell(value: object) -> Cell:
    """Dates and truth values become text, so that they are not taken for numbers."""
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        return float(value)
    return "" if value is None or value is np.ma.masked else trimmed(str(value))


def read_frame(source: Any, request: Request) -> Cells:
    import pandas as pd

    columns: list[tuple[Any, Any]]
    if isinstance(source, pd.DataFrame):
        name, columns = "the DataFrame", list(source.items())
        levels = [level for level in source.index.names if level is not None and level not in source.columns]
        columns += [(level, source.index.get_level_values(level)) for level in levels]  # type: ignore[arg-type]
    elif isinstance(source, Mapping):
        name, columns = "the table", list(source.items())
    else:
        raise InputError(f"{shown(source)} is not a table. Give a file's name, a DataFrame, or a dict of columns.")
    if not columns:
        raise InputError(f"{name} is empty. It needs named columns, with a row for each observation.")
    header = [label(str(key)) for key, _ in columns]
    places = sorted(set(request.places(Cells(name, header, [], "memory")).values()))
    wanted = [_cells(columns[place][1], header[place], name) for place in places]
    if len(set(map(len, wanted))) > 1:
        counts = ", ".join(
            f"{len(cells)} in {shown(header[place])}" for place, cells in zip(places, wanted, strict=True)
        )
        raise InputError(f"{name} has columns of different lengths: {counts}. Give one value for each row in each.")
    rows = [Row(number, cells) for number, cells in enumerate(zip(*wanted, strict=True), start=1)]
    return Cells(name, [header[place] for place in places], rows, "memory")


def _cells(column: Any, header: str, name: str) -> list[Cell]:
    array = np.array(column, dtype=object) if isinstance(column, list | tuple) else np.asanyarray(column)
    if array.ndim != 1:
        raise InputError(
            f"{name}: column {shown(header)} is {shown(column)}. Give a flat list, one value for each row."
        )
    if array.dtype in (np.float16, np.float32):  # as they print, so that 0.3 lies on the node at 0.3
        array = array.astype(str).astype(float)
    return list(map(as_cell, array))
