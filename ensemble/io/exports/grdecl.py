"""GRDECL, the grid keywords of Eclipse and OPM Flow. I runs east and fastest, J north, and K down from the top.

Each realization, at each step, is a file of one keyword, with 0 for no value. NAME-grid.grdecl has the corner-point
grid and ACTNUM. A model grid keeps its own order.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.wording import listed
from ensemble.io.exports.blocks import Blocks, Layers, write_arrays
from ensemble.io.exports.content import Options, is_single
from ensemble.io.exports.model_grids import write_corner_points
from ensemble.io.exports.numbers import write_numbers
from ensemble.numerics.arrays import AnyArray, slabs

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".grdecl",)
OPTIONS = ("z", "top", "keyword")

_KEYWORD = re.compile(r"[A-Z][A-Z0-9_+-]{0,7}")
_LONGEST_LINE = 132  # Eclipse reads no further
_PER_LINE = 5
# Likely names of files that mean something else in a deck.
_RESERVED = ("FIELD", "GRID", "METRIC", "END", "INCLUDE", "ACTNUM", "COORD", "ZCORN", "SPECGRID")


def write_fields(fields: "xr.DataArray", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(fields, options, "GRDECL")
    return _write(blocks, blocks.realizations(fields), path, is_single(fields), options)


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(statistics, options, "GRDECL")
    return _write(blocks, blocks.statistics(statistics), path, False, options)


def _write(blocks: Blocks, arrays: Iterator[Layers], path: Path, is_single: bool, options: Options) -> list[Path]:
    keyword = _keyword(options.keyword, path)
    if "cell" in blocks.nodes.dims:
        raise InputError("GRDECL has rows and columns, which DISV lacks. Export this grid for MODFLOW, or as .vtu.")
    order = f"I east, J north, K down ({blocks.vertical})"
    if blocks.model_shape or blocks.nodes.frame:
        order = (
            "in the model grid's order" if blocks.model_shape else f"I along x, J along y, K down ({blocks.vertical})"
        )

    def write_array(file: TextIO, array: Layers) -> None:
        label = array.name
        layers = array.values
        size = " x ".join(map(str, blocks.shape[::-1]))
        file.write(f"-- {label}: {size} cells; {order}; 0 for no value\n")
        units = blocks.nodes.units_of(label).encode("ascii", "backslashreplace").decode()
        if blocks.nodes.times:
            file.write(f"-- time: {blocks.nodes.times.text(array.step)}\n")
        if units:
            file.write(f"-- units: {units}"[:_LONGEST_LINE] + "\n")
        file.write(f"{keyword}\n")
        write_numbers(file, np.where(np.isfinite(layers), layers, 0), _PER_LINE)
        file.write("/\n")

    return write_arrays(blocks, arrays, path, is_single, write_array, _write_grid, ".grdecl")


def keyword_like(name: str) -> str | None:
    """A variable's name as a keyword, if it can be one."""
    return name.upper() if _KEYWORD.fullmatch(name.upper()) and name.upper() not in _RESERVED else None


def check_keywords_differ(names: Sequence[str], path: Path) -> None:
    """Refuse variables that would have one keyword in one file, where the last would replace the others."""
    names_of: dict[str, list[str]] = {}
    for name in names:
        names_of.setdefault(_keyword(keyword_like(name), path.with_stem(f"{path.stem}-{name}")), []).append(name)
    for keyword, sharing in names_of.items():
        if len(sharing) > 1:
            raise InputError(
                f"The variables {listed(sharing)} would share the keyword {keyword}, since a variable's name is its "
                "keyword only if it has up to 8 characters. Give each variable a file that is named after its "
                f'keyword, as in {{ {sharing[0]} = "PERMX.grdecl", {sharing[1]} = "NTG.grdecl" }}.'
            )


def _keyword(chosen: str | None, path: Path) -> str:
    """By default the file's name, as in PERMX.grdecl."""
    keyword = (path.stem if chosen is None else chosen).upper()
    if _KEYWORD.fullmatch(keyword) and keyword not in _RESERVED:
        return keyword
    if chosen is None:
        return "PROPERTY"
    raise InputError(f"is {shown(chosen)}. Give a property's name of up to 8 characters, such as PERMX.", "--keyword")


def _write_grid(file: TextIO, blocks: Blocks, is_active: AnyArray) -> None:
    """A corner-point grid with upright pillars and level layers."""
    if blocks.options.model_grid:
        write_corner_points(file, blocks.options.model_grid, is_active)
        return
    x, y, elevations = blocks.edges()
    frame = blocks.nodes.frame
    depths = (0.0 - elevations).tolist()
    layers, rows, columns = blocks.shape
    file.write(f"-- Depths are positive downwards ({blocks.vertical}).\n")
    file.write(f"SPECGRID\n{columns} {rows} {layers} 1 F /\n\nCOORD\n")
    for part in slabs((len(y), len(x)), 2**21):
        east, north = frame.to_map([x, y[part, None]]) if frame else np.meshgrid(x, y[part])
        write_numbers(file, np.stack(np.broadcast_arrays(east, north, depths[0], east, north, depths[-1]), axis=-1), 3)
    file.write("/\n\nZCORN\n")
    corners = 4 * rows * columns
    file.writelines(f"{corners}*{top!r} {corners}*{bottom!r}\n" for top, bottom in pairwise(depths))
    file.write("/\n\nACTNUM\n")
    write_numbers(file, is_active, 40)
    file.write("/\n")
