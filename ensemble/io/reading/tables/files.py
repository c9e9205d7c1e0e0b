"""Opening a table: a file, whose format is told from its content, an xlsx workbook, a DataFrame or a dict."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from itertools import chain, islice, repeat
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.wording import byte_size
from ensemble.io.reading.inputs import opening
from ensemble.io.reading.row_labels import shared_row_labels
from ensemble.io.reading.tables.cells import Cell, Cells, Row, folded, label, trimmed
from ensemble.io.reading.tables.header import ROWS_SEARCHED, ColumnRequest, axis_of, drop_other_rows, likeliest_header
from ensemble.io.reading.tables.text_files import read_text
from ensemble.io.reading.tables.time_columns import PARTS, is_named_as_time, part_named

# In bytes. A text file of this size holds about four million places at full precision.
LARGEST_FILE = 256_000_000
# A workbook is read cell by cell, and a small one may unpack to any size.
LARGEST_UNPACKED = 128_000_000

_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as xlsx without a password, or as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF-": "a PDF document. Give the table as CSV or xlsx",
    (b"\x89HDF", b"CDF\x01"): "an HDF5 or NetCDF file. Open it in Python and pass a DataFrame, or save it as CSV",
    b"PAR1\x15": "a Parquet file. Open it in Python and pass a DataFrame, or save it as CSV",
    (b"<?xml", b"<!DOCTYPE", b"<html"): "XML or a web page. Save the table as CSV or xlsx",
}


def reader_of(source: object, sheet: str | None) -> Callable[[ColumnRequest], Cells]:
    """A function that finds the requested table in `source`. A file is read only once, since it may be a pipe."""
    if not isinstance(source, str | os.PathLike):
        return partial(_read_frame, source)
    path = Path(os.path.expanduser(source))
    with opening(path, "table"), path.open("rb") as file:
        _check_size(f"{path.name} is", os.fstat(file.fileno()).st_size, LARGEST_FILE)
        data = file.read(LARGEST_FILE + 1)
    _check_size(f"{path.name} is", len(data), LARGEST_FILE)  # a pipe has no size beforehand
    if data.startswith(b"PK\x03\x04"):
        return partial(_read_workbook, data, path.name, sheet)
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path.name} is {what}.")
    if sheet is not None:
        raise InputError(f"is {shown(sheet)}, but {path.name} is not an xlsx workbook. Leave it out.", "sheet")
    return partial(read_text, data, path.name)


def _check_size(subject: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{subject} larger than {byte_size(limit)}, the limit. Keep only the rows and columns needed.")


def _as_cell(value: object) -> Cell:
    """Dates and truth values become text, so that they are not taken for numbers."""
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        return float(value)
    return "" if value is None or value is np.ma.masked else trimmed(str(value))


def _read_workbook(data: bytes, name: str, sheet: str | None, request: ColumnRequest) -> Cells:
    """Formulas count by the values that were saved with them."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(f"{name}, unpacked, is", sum(part.file_size for part in archive.infolist()), LARGEST_UNPACKED)
        with (
            warnings.catch_warnings(action="ignore"),  # openpyxl warns of styles and extensions that it does not know
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book,
        ):
            page = _chosen_sheet(book.worksheets, sheet, request, name)
            name = f"{name}, sheet {shown(page.title)}" if len(book.worksheets) > 1 else name
            rows = list(_sheet_rows(page))
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged file can raise almost any error
        raise InputError(
            f"{name} is a damaged workbook, or another kind of zip file such as .ods. Save the table as xlsx or CSV."
        ) from None
    if not rows:
        raise InputError(f"{name} is empty. It needs a header, and rows of numbers below it.")
    _, index = likeliest_header(rows, request)
    return drop_other_rows(Cells(name, list(map(label, rows[index].cells)), rows[index + 1 :], "xlsx"))


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record them wrongly, which would cut rows off
    rows = (Row(number, list(map(_as_cell, row))) for number, row in enumerate(page.values, start=1))
    return (row for row in rows if row.filled)


def _chosen_sheet(pages: list[Any], sheet: str | None, request: ColumnRequest, name: str) -> Any:
    """The named sheet, or else the one with most of the columns. A hidden one is taken only if no other has them."""
    titles = {page: shown(page.title) for page in pages}
    if sheet:
        named = [page for page in pages if folded(page.title) == folded(sheet)]
        if named:
            return named[0]
        raise InputError(f"{name} has no sheet {shown(sheet)}. Choose from: {', '.join(titles.values())}.")
    scores = {}
    for page in pages:
        rows = list(islice(_sheet_rows(page), ROWS_SEARCHED))
        (names, numbers, _), index = likeliest_header(rows, request) if rows else ((0, -1, 0), 0)
        complete = bool(rows) and request.is_met_by(rows[index].cells)
        scores[page] = (complete, page.sheet_state == "visible", names, 0 if complete else numbers)
    best = [page for page in pages if scores[page] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        several = ", ".join(titles[page] for page in best)
        raise InputError(f"{name} has these columns on several sheets: {several}. Name one of them as the sheet.")
    return best[0]


def _read_frame(source: Any, request: ColumnRequest) -> Cells:
    import pandas as pd

    if not isinstance(source, pd.DataFrame | Mapping):
        raise InputError(f"{shown(source)} is not a table. Give a file's name, a DataFrame, or a dict of columns.")
    name = "the table"
    columns: list[tuple[Any, Any]] = list(source.items())
    if isinstance(source, pd.DataFrame):
        name = "the DataFrame"
        levels = [level for level in source.index.names if level not in (None, *source.columns)]
        columns += [(level, source.index.get_level_values(level)) for level in levels]  # type: ignore[arg-type]
        is_dated = isinstance(source.index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        has_time = any(is_named_as_time(str(key)) and part_named(str(key)) not in PARTS for key in source.columns)
        if request.time and is_dated and not has_time and source.index.name not in request.time.columns:
            columns = [*source.items(), ("time" if request.time.columns else "timestamp", source.index)]
    if not columns:
        raise InputError(f"{name} is empty. It needs named columns of numbers.")
    header = [label(str(key)) for key, _ in columns]
    places = request.places(name, header).values()
    wanted = {place: _column_cells(columns[place][1], header[place], name) for place in places}
    for place in request.time_places(name, header).values():
        wanted[place] = _time_cells(columns[place][1], header[place], name)
    if len(set(map(len, wanted.values()))) > 1:
        counts = ", ".join(f"{len(cells)} in {shown(header[place])}" for place, cells in wanted.items())
        raise InputError(f"{name} has columns of different lengths: {counts}. Give one value for each row in each.")
    if isinstance(source, Mapping):
        shared_row_labels({header[place]: columns[place][1] for place in wanted})
    # Other columns may hold anything. Only those that look like coordinates are kept, so that they can be pointed out.
    others = {
        place: map(_as_cell, column)
        for place, (_, column) in enumerate(columns)
        if axis_of(header[place]) and np.iterable(column)
    }
    padded = [wanted.get(place, chain(others.get(place, ()), repeat(""))) for place in range(len(header))]
    rows = [Row(number, cells) for number, cells in enumerate(zip(*padded, strict=False), start=1)]
    unused_time = None if request.time else _varying_time(source, columns, places)
    return Cells(name, header, rows, "memory", unused_time=unused_time)


def _varying_time(source: Any, columns: list[tuple[Any, Any]], read_places: Collection[int]) -> str | None:
    import pandas as pd

    named = [(str(key), column) for place, (key, column) in enumerate(columns) if place not in read_places]
    named = [(name, column) for name, column in named if is_named_as_time(name)]
    if isinstance(getattr(source, "index", None), pd.DatetimeIndex):
        named.append(("the index", source.index))
    for name, column in named:
        with suppress(TypeError, ValueError):  # a column that is not read may hold anything
            if pd.Series(column).nunique() > 1:
                return name
    return None


def _time_cells(column: Any, header: str, name: str) -> list[Cell]:
    """Dates and durations become text. Each distinct one is written once."""
    import pandas as pd

    is_typed = getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M")
    if not is_typed or np.ndim(column) != 1:
        return _column_cells(column, header, name)
    positions, distinct = pd.Index(column.to_index() if hasattr(column, "to_index") else column).factorize()
    zone = getattr(distinct, "tz", None)
    zone = getattr(zone, "key", None) or getattr(zone, "zone", None)
    texts = [*(f"{text}[{zone}]" if zone else text for text in distinct.astype(str)), ""]  # a missing one is at -1
    return [texts[position] for position in positions]


def _column_cells(column: Any, header: str, name: str) -> list[Cell]:
    array = np.array(column, dtype=object) if isinstance(column, list | tuple) else np.asanyarray(column)
    if array.ndim != 1:
        raise InputError(f"{name}: column {shown(header)} is {shown(column)}. Give a flat list, one value to a row.")
    if array.dtype in (np.float16, np.float32):  # take the printed digits, so that 0.3 lies on the node at 0.3
        array = array.astype(str).astype(float)
    is_numeric = array.dtype.kind in "iuf" and not np.ma.isMaskedArray(array)
    return list(array.astype(float).tolist() if is_numeric else map(_as_cell, array))
