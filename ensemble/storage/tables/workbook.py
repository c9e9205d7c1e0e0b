"""Excel's xlsx workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from ensemble.base.errors import InputError, shown
from ensemble.base.wording import byte_size
from ensemble.storage.tables.cells import Cells, Row
from ensemble.storage.tables.frames import as_cell
from ensemble.storage.tables.header import ROWS_SEARCHED, Request, folded, label, likeliest_header
from ensemble.storage.tables.margins import without_margins

LARGEST_UNPACKED = 128_000_000


def read_workbook(data: bytes, name: str, request: Request, sheet: str | None) -> Cells:
    import openpyxl

    try:
        _check_size(data, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions, which play no part here
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                page = _named(book.worksheets, sheet, name) if sheet else _likeliest(book.worksheets, request, name)
                name = f"{name}, sheet {shown(page.title)}" if len(book.worksheets) > 1 else name
                rows = list(_rows(page))
    except (InputError, MemoryError):
        raise
    except Exception:  # damage surfaces as almost any kind
        raise InputError(
            f"{name} is a damaged workbook, or another kind of zip file such as .ods. Save the table as xlsx or CSV."
        ) from None
    if not rows:
        raise InputError(f"{name} is empty. It needs a header, and a row for each observation.")
    _, index = likeliest_header(rows, request)
    return without_margins(Cells(name, list(map(label, rows[index].cells)), rows[index + 1 :], "xlsx"))


def _check_size(data: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
            raise InputError(
                f"{name} unpacks to more than {byte_size(LARGEST_UNPACKED)}, the limit for a workbook. "
                "Save the rows and columns that are needed as CSV."
            )


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record them wrongly, which would cut rows off
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        if (row := Row(number, list(map(as_cell, values)))).filled:
            yield row


def _titles(pages: list[Any]) -> str:
    return ", ".join(shown(page.title) for page in pages)


def _named(pages: list[Any], sheet: str, name: str) -> Any:
    for page in pages:
        if folded(page.title) == folded(sheet):
            return page
    raise InputError(f"{name} has no sheet {shown(sheet)}. Choose from: {_titles(pages)}.")


def _likeliest(pages: list[Any], request: Request, name: str) -> Any:
    """The sheet that has most of the columns. Hidden sheets count only if no other has them."""
    scores = []
    for page in pages:
        rows = list(islice(_rows(page), ROWS_SEARCHED))
        score, index = likeliest_header(rows, request) if rows else ((0, -1), 0)
        complete = bool(rows) and request.is_met_by(rows[index].cells)
        scores.append((complete, page.sheet_state == "visible", score[0], 0 if complete else score[1]))
    best = [page for page, score in zip(pages, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores)[0]:
        raise InputError(f"{name} has these columns on several sheets: {_titles(best)}. Name one of them as the sheet.")
    return best[0]
