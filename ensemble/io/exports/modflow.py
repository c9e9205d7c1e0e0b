"""Arrays for MODFLOW 6's OPEN/CLOSE. Layer 1 is on top, row 1 in the north, and column 1 in the west.

Each realization, at each step, is a file of all layers, with 1e30 for no value. NAME-grid.dis has the DIS package and
IDOMAIN.
"""

from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from ensemble.io.exports.blocks import Blocks, Layers, write_arrays, write_numbers
from ensemble.io.exports.content import Options, is_single
from ensemble.numerics.arrays import AnyArray

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = ()  # its arrays have no suffix of their own
OPTIONS = ("z", "top")

_NO_VALUE = 1e30  # as MODFLOW writes for inactive cells


def write_fields(fields: "xr.DataArray", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(fields, options, "MODFLOW")
    return write_arrays(blocks, blocks.realizations(fields), path, is_single(fields), _write_array, _write_dis, ".dis")


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(statistics, options, "MODFLOW")
    return write_arrays(blocks, blocks.statistics(statistics), path, False, _write_array, _write_dis, ".dis")


def _write_array(file: TextIO, array: Layers) -> None:
    """Numbers alone, since MODFLOW allows no comments here. Each line is a row of the model."""
    layers = array.values
    write_numbers(file, np.where(np.isfinite(layers), layers, _NO_VALUE)[:, ::-1], layers.shape[2])


def _write_dis(file: TextIO, blocks: Blocks, is_active: AnyArray) -> None:
    """The input of the structured discretization package."""
    x, y, z = blocks.edges()
    layers, rows, columns = blocks.shape
    file.write(f"# Layers count from the top ({blocks.vertical}), and rows from the north.\n")
    file.write(f"BEGIN OPTIONS\n  XORIGIN {x[0]:.15g}\n  YORIGIN {y[0]:.15g}\nEND OPTIONS\n\n")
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
