"""Opening a file, and telling its format from its content."""

import os
from pathlib import Path

from ensemble.base.errors import InputError, shown
from ensemble.base.wording import byte_size
from ensemble.storage.tables.cells import Cells
from ensemble.storage.tables.decoding import decoded_lines
from ensemble.storage.tables.delimited import read_delimited
from ensemble.storage.tables.gslib import read_gslib
from ensemble.storage.tables.header import Request
from ensemble.storage.tables.workbook import read_workbook

LARGEST_FILE = 32_000_000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as xlsx without a password, or as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF-": "a PDF document. Give the table as CSV or xlsx",
    b"\x89HDF": "an HDF5 or NetCDF file. Open it in Python and pass a DataFrame, or save the table as CSV",
    b"CDF\x01": "a NetCDF file. Open it in Python and pass a DataFrame, or save the table as CSV",
    b"PAR1\x15": "a Parquet file. Open it in Python and pass a DataFrame, or save the table as CSV",
    b"<?xml": "XML. Save the table as CSV or xlsx",
    b"<!DOCTYPE": "a web page. Save the table as CSV or xlsx",
    b"<html": "a web page. Save the table as CSV or xlsx",
}


def read_file(source: str | os.PathLike[str], request: Request, sheet: str | None) -> Cells:
    path = Path(os.path.expanduser(source))
    data = _content(path)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, path.name, request, sheet)
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path.name} is {what}.")
    if sheet is not None:
        raise InputError(f"is {shown(sheet)}, but {path.name} is not an xlsx workbook. Leave it out.", "sheet")
    lines = decoded_lines(data, path.name, request.columns.values())
    return read_gslib(lines, path.name, request) or read_delimited(lines, path.name, request)


def _content(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the file in it that holds the table.")
        if path.stat().st_size <= LARGEST_FILE:
            with path.open("rb") as file:
                data = file.read(LARGEST_FILE + 1)  # a pipe does not know its size
            if len(data) <= LARGEST_FILE:
                return data
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and its folder, {path.absolute().parent}.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check its name and its permissions.") from None
    raise InputError(
        f"{path.name} is larger than {byte_size(LARGEST_FILE)}, the limit for a table. "
        "Keep only the rows and columns that are needed."
    )
