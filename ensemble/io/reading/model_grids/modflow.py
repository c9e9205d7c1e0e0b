"""MODFLOW's DIS and DISV, through flopy."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.inputs import brief_cause, optional_library
from ensemble.io.reading.model_grids.contents import GridContents

_UNITS = {"meters": "m", "feet": "ft", "centimeters": "cm"}
_SAVE_AGAIN = "Run MODFLOW 6 to write it again."
# A .grb starts with four lines of this length, and then has a longer line about each of its arrays.
_HEADER_LINE = 50
_BYTES = {"INTEGER": 4, "SINGLE": 4, "DOUBLE": 8, "CHARACTER": 1}


def read_grb(path: Path, start: bytes) -> GridContents:
    _check_length(path, start)
    flopy = optional_library("flopy", f"Reading the MODFLOW grid {path}")
    try:
        with warnings.catch_warnings(action="ignore"):
            file = flopy.mf6.utils.MfGrdFile(str(path))
            grid = None if file.grid_type == "DISU" else file.modelgrid
    except Exception as error:  # a damaged file can raise almost any error
        raise InputError(f"{path} cannot be read{brief_cause(error)}. {_SAVE_AGAIN}") from None
    if grid is None:
        raise InputError(f"{path} holds no DIS or DISV grid, but {file.grid_type}. Give its cell centres as Points.")
    return from_flopy(grid, str(path))


def _check_length(path: Path, start: bytes) -> None:
    """flopy takes what is left of an array that is cut short."""
    try:
        if not start.startswith(b"GRID "):
            raise ValueError
        count, length = (int(start[line * _HEADER_LINE : (line + 1) * _HEADER_LINE].split()[1]) for line in (2, 3))
        end = 4 * _HEADER_LINE + count * length
        for first in range(4 * _HEADER_LINE, end, length):
            name, kind, _, rank, *sizes = start[first : first + length].decode().split()
            end += _BYTES[kind] * math.prod(map(int, sizes[: int(rank)]))
            if end > path.stat().st_size:
                raise InputError(f"{path} is cut short in its array {name}. {_SAVE_AGAIN}")
    except InputError:
        raise
    except (ValueError, IndexError, KeyError):
        raise InputError(f"{path} lacks the header of a binary grid file, or that is damaged. {_SAVE_AGAIN}") from None


def from_flopy(grid: Any, name: str) -> GridContents:
    if grid.grid_type not in ("structured", "vertex"):
        raise InputError(f"{name} is {grid.grid_type}, which is not built. Give its cell centres as Points.")
    if grid.top is None or grid.botm is None:
        raise InputError(f"{name} has no top or no botm. Give it both, or use Grid for a map.")
    if np.any(getattr(grid, "laycbd", None)):
        raise InputError(f"{name} has confining beds between its layers (LAYCBD). Make each a layer of its own.")
    try:
        arrays = _rectangles(grid) if grid.grid_type == "structured" else _polygons(grid)
        plan = (len(arrays["delc"]), len(arrays["delr"])) if "delr" in arrays else (len(arrays["rings"]),)
        faces = np.vstack([np.reshape(grid.top, (1, *plan)), np.reshape(grid.botm, (-1, *plan))]).astype(float)
        shape = faces[1:].shape
        # Cells with a negative IDOMAIN are passed through, and have no properties either.
        active = np.ones(shape, bool) if grid.idomain is None else np.reshape(grid.idomain, shape) > 0
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"{name} has arrays that do not fit each other{brief_cause(error)}. Check them.") from None
    arrays |= {"depths": 0.0 - faces, "active": active}
    arrays |= {"origin": (float(grid.xoffset), float(grid.yoffset)), "rotation": float(grid.angrot)}
    return GridContents(name, "dis" if "delr" in arrays else "disv", arrays, _UNITS.get(grid.units), grid.crs)


def _rectangles(grid: Any) -> dict[str, Any]:
    arrays = {"delr": np.array(grid.delr, float), "delc": np.array(grid.delc, float)}
    for (key, widths), dim in zip(arrays.items(), ("column", "row"), strict=True):
        is_valid = np.isfinite(widths) & (widths > 0)
        if not is_valid.all():
            first = int(np.argmin(is_valid))
            raise InputError(f"has the {key.upper()} {widths[first]:g} in {dim} {first + 1}. Give a width above zero.")
    return arrays


def _polygons(grid: Any) -> dict[str, Any]:
    """flopy's public `verts` are on the map already, which loses digits, and lack the vertices' own numbers."""
    rows = {int(vertex[0]): row for row, vertex in enumerate(grid._vertices)}
    cells = sorted(([item for item in cell if item is not None] for cell in grid.cell2d), key=lambda cell: cell[0])
    rings = []
    for number, cell in enumerate(cells, start=1):
        ring = [rows.get(int(vertex), -1) for vertex in cell[4:]]
        ring = ring[:-1] if ring[0] == ring[-1] else ring
        if min(ring) < 0 or len(set(ring)) < 3:
            raise InputError(f"lacks vertices of cell {number}. Give each cell three or more of those that are listed.")
        rings.append(ring)
    most = max(map(len, rings))
    return {
        "vertices": np.array([[vertex[1], vertex[2]] for vertex in grid._vertices], float),
        "rings": np.array([ring + ring[-1:] * (most - len(ring)) for ring in rings]),
        "centres": np.array([cell[1:3] for cell in cells], float),
    }
