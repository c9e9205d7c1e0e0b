"""GSLIB's text format: x runs fastest, then y, z, the time and the realization. Any time is the last column.

Numbers have full precision, and -999 stands for no value. The title defines an even grid by nx, xmn, xsiz and so on,
and ends with the columns' units.
"""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from ensemble.core.parameters import AXIS_NAMES
from ensemble.core.wording import counted
from ensemble.io.exports.content import Columns, Frame, NodeLayout, Options
from ensemble.numerics.arrays import AnyArray, spans

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".gslib", ".dat", ".out", ".geoeas", ".eas", ".gsl")
OPTIONS = ()

_MISSING = -999
_ROWS_AT_ONCE = 2**14


def write_fields(fields: "xr.DataArray | xr.Dataset", path: Path, options: Options) -> list[Path]:
    nodes = NodeLayout.of(fields)
    numbers = fields["realization"].values
    content = f"{counted(len(numbers), 'realization')} ({_ranges(numbers)})"
    return [_write(nodes, content, nodes.realizations(fields), path)]


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    nodes = NodeLayout.of(statistics)
    return [_write(nodes, "statistics", nodes.statistics(statistics), path)]


def _is_even(nodes: NodeLayout) -> bool:
    """The format knows only even grids along the axes of the map. Other nodes carry their coordinates in each row."""
    return bool(nodes.steps) and not nodes.frame


def _table(nodes: NodeLayout, frame: Frame) -> Columns:
    rows = len(next(iter(frame.columns.values())))
    columns = frame.columns
    if frame.realization is not None and not _is_even(nodes):
        columns = {"realization": np.full(rows, frame.realization)} | columns
    if nodes.times:
        columns = columns | {"time": np.broadcast_to(nodes.times.numbers[frame.step], rows)}
    return columns


def _about_times(nodes: NodeLayout) -> str:
    if not nodes.times:
        return ""
    units = " ".join((nodes.times.units or "").split())
    return f"; {counted(len(nodes.times), 'time')} {nodes.times}" + (f"; time in {units}" if units else "")


def _ranges(numbers: AnyArray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _definition(nodes: NodeLayout) -> str:
    """The grid definition for the title line, with the names that GSLIB's parameter files use."""
    if nodes.is_scattered:
        return counted(len(next(iter(nodes.coordinates.values()))), "point")
    if nodes.steps is None or nodes.frame:
        kind = " rotated" if nodes.frame else " uneven"
        return " ".join(f"n{name}={len(axis)}" for name, axis in zip(AXIS_NAMES, nodes.axes, strict=True)) + kind
    return " ".join(
        f"n{name}={len(axis)} {name}mn={axis[0]:.15g} {name}siz={step:.15g}"
        for name, axis, step in zip(AXIS_NAMES, nodes.axes, nodes.steps, strict=True)
    )


def _write(nodes: NodeLayout, content: str, frames: Iterable[Frame], path: Path) -> Path:
    on_map = {} if _is_even(nodes) else nodes.positions()
    positions = {nodes.name_in_data(axis): places for axis, places in on_map.items()}
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for index, frame in enumerate(frames):
            columns = positions | _table(nodes, frame)
            if index == 0:
                described = [name for name in frame.columns if nodes.units_of(name)]
                units = "".join(f"; {name} in {nodes.units_of(name)}" for name in described)
                title = f"{_definition(nodes)}; missing={_MISSING}; {content}{_about_times(nodes)}{units}"
                print(title, len(columns), *columns, sep="\n", file=file)
            _write_rows(list(columns.values()), file)
    return path


def _write_rows(columns: list[AnyArray], file: TextIO) -> None:
    # Both formats have enough digits to be read back exactly.
    row = " ".join("%.9g" if column.dtype == np.float32 else "%r" for column in columns) + "\n"
    for start, stop in spans(0, len(columns[0]), _ROWS_AT_ONCE):
        parts = [column[start:stop] for column in columns]
        numbers = [np.where(np.isfinite(part), part, _MISSING).tolist() for part in parts]
        file.write(row * (stop - start) % tuple(chain.from_iterable(zip(*numbers, strict=True))))
