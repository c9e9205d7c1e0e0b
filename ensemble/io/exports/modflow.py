"""Arrays for MODFLOW 6's OPEN/CLOSE. Layer 1 is on top, row 1 in the north, and column 1 in the west.

Each realization, at each step, is a file of all layers, with 1e30 for no value. NAME-grid.dis has the DIS package and
IDOMAIN. A model grid keeps its own order, and has DIS or DISV.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.exports.blocks import Blocks, Layers, write_arrays
from ensemble.io.exports.content import Options, is_single
from ensemble.io.exports.model_grids import write_discretization, write_placement
from ensemble.io.exports.numbers import write_numbers
from ensemble.numerics.arrays import AnyArray

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = ()  # its arrays have no suffix of their own
OPTIONS = ("z", "top")

_NO_VALUE = 1e30  # as MODFLOW writes for inactive cells
_PER_LINE = 10  # for DISV, which has no rows


def write_fields(fields: "xr.DataArray", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(fields, options, "MODFLOW")
    return _write(blocks, blocks.realizations(fields), path, is_single(fields))


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(statistics, options, "MODFLOW")
    return _write(blocks, blocks.statistics(statistics), path, False)


def _write(blocks: Blocks, arrays: Iterator[Layers], path: Path, is_single: bool) -> list[Path]:
    grid = blocks.options.model_grid
    if grid and grid.cells.kind == "corner-point":
        raise InputError("MODFLOW has no corner-point cells. Export this grid as .grdecl, .vtu or .nc.")
    suffix = ".disv" if "cell" in blocks.nodes.dims else ".dis"
    return write_arrays(blocks, arrays, path, is_single, partial(_write_array, blocks), _write_dis, suffix)


def _write_array(blocks: Blocks, file: TextIO, array: Layers) -> None:
    """Numbers alone, since MODFLOW allows no comments here. Each line is a row of the model."""
    layers = np.where(np.isfinite(array.values), array.values, _NO_VALUE)
    per_line = _PER_LINE if "cell" in blocks.nodes.dims else layers.shape[2]
    write_numbers(file, layers if blocks.model_shape else layers[:, ::-1], per_line)


def _write_dis(file: TextIO, blocks: Blocks, is_active: AnyArray) -> None:
    """The input of the structured discretization package."""
    if blocks.options.model_grid:
        write_discretization(file, blocks.options.model_grid, is_active)
        return
    x, y, z = blocks.edges()
    frame = blocks.nodes.frame
    layers, rows, columns = blocks.shape
    file.write(f"# Layers count from the top ({blocks.vertical}), and rows from the north.\n")
    write_placement(file, frame.to_map([x[0], y[0]]) if frame else (x[0], y[0]), frame.rotation if frame else 0.0)
    file.write(f"BEGIN DIMENSIONS\n  NLAY {layers}\n  NROW {rows}\n  NCOL {columns}\nEND DIMENSIONS\n\n")
    file.write("BEGIN GRIDDATA\n")
    for name, widths in (("DELR", np.diff(x)), ("DELC", np.diff(y)[::-1])):
        file.write(f"  {name}\n    INTERNAL FACTOR 1.0\n")
        write_numbers(file, widths, 5)
    file.write(f"  TOP\n    CONSTANT {z[0]:.15g}\n  BOTM LAYERED\n")
    file.writelines(f"    CONSTANT {bottom:.15g}\n" for bottom in z[1:])
    file.write("  IDOMAIN\n    INTERNAL FACTOR 1\n")
    write_numbers(file, is_active[:, ::-1], columns)
    file.write("END GRIDDATA\n")
