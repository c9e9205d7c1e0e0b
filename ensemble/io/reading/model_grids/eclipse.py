"""Corner-point grids in Eclipse's formats, through xtgeo."""

import logging
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.inputs import brief_cause, optional_library
from ensemble.io.reading.model_grids.contents import GridContents
from ensemble.io.reading.model_grids.grdecl import Deck

_UNITS = {"METRES": "m", "FEET": "ft", "CM": "cm"}
# Where xtgeo keeps the depth of each of a cell's corners, by (row, column): among the four around that pillar.
_AROUND_A_PILLAR = {(0, 0): 3, (0, 1): 2, (1, 0): 1, (1, 1): 0}
_KEYWORD_RECORD = 16  # bytes: a name, a count and a type


def read_grdecl(path: Path) -> GridContents:
    deck = Deck(path)
    xtgeo = optional_library("xtgeo", f"Reading the corner-point grid {path}")
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "grid.grdecl")
        deck.write(plain)
        try:
            grid = _read(xtgeo, plain, "grdecl", path)
        except InputError:
            deck.check_numbers()
            raise
    return from_xtgeo(grid, str(path), deck.has_units)


def read_egrid(path: Path, start: bytes) -> GridContents:
    is_binary = start[4:12] == b"FILEHEAD"
    if is_binary:
        _check_records(path)
    elif b"FILEHEAD" not in start[:100]:
        raise InputError(f"{path} does not start with FILEHEAD, as an EGRID file does. Save it again.")
    xtgeo = optional_library("xtgeo", f"Reading the corner-point grid {path}")
    return from_xtgeo(_read(xtgeo, path, "egrid" if is_binary else "fegrid", path), str(path), b"GRIDUNIT" in start)


def _check_records(path: Path) -> None:
    """Each record has its length before and after it."""
    keyword = b"FILEHEAD"
    is_whole = False
    with path.open("rb") as file:
        while not is_whole:
            position = file.tell()
            before = file.read(4)
            length = struct.unpack(">I", before.ljust(4, b"\0"))[0]
            record = file.read(min(length, _KEYWORD_RECORD))
            file.seek(position + 4 + length)
            if len(before) < 4 or file.read(4) != before:
                name = keyword.decode(errors="replace").strip()
                raise InputError(f"{path} is damaged or cut short in {name}, at byte {position:,}. Save it again.")
            if length == _KEYWORD_RECORD and record[12:] in (b"INTE", b"REAL", b"DOUB", b"CHAR", b"LOGI", b"MESS"):
                keyword = record[:8]
            is_whole = keyword == b"ENDGRID "


def _read(xtgeo: Any, source: Path, format: str, path: Path) -> Any:
    """`source` is the file at `path`, or a copy of it."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            grid = xtgeo.grid_from_file(source, fformat=format)
    except Exception as error:  # a damaged file can raise almost any error
        raise InputError(f"{path} cannot be read{brief_cause(error)}. Save it again.") from None
    for warning in caught or ():
        if warning.category is UserWarning:  # such as of gaps between the layers, which it closes
            logging.getLogger("ensemble").warning("%s: %s", path.name, warning.message)
    return grid


def from_xtgeo(grid: Any, name: str, has_units: bool = False) -> GridContents:
    """Its arrays are the arguments of xtgeo's Grid. The public `get_xyz_corners` takes twelve times their memory."""
    units = _UNITS.get(grid.units.name) if has_units and grid.units else None
    grid = grid.copy()
    grid._set_xtgformat2()
    columns, rows, layers = grid.dimensions
    depths = np.empty((layers + 1, rows, columns, 2, 2), np.float32)
    for (down, across), place in _AROUND_A_PILLAR.items():
        depths[..., down, across] = grid._zcornsv[across : across + columns, down : down + rows, :, place].T
    pillars = np.ascontiguousarray(grid._coordsv.swapaxes(0, 1), float).reshape(rows + 1, columns + 1, 2, 3)
    arrays = {"depths": depths, "active": np.ascontiguousarray(grid._actnumsv.T > 0), "pillars": pillars}
    return GridContents(name, "corner-point", arrays, units)
