"""A grid as the blocks of a flow simulator: each node is a cell, and the layers count from the top."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np

from ensemble.core.errors import InputError
from ensemble.domains.cells import centred_edges, edges_from, midway_edges
from ensemble.io.exports.content import NodeLayout, Options, joined, padded
from ensemble.numerics.arrays import AnyArray, Array

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("ensemble")


class Layers(NamedTuple):
    """One array to write. `name` is that of a statistic, or the number of a realization."""

    name: str
    step: int
    values: AnyArray
    label: str  # for the name of its own file


@dataclass(frozen=True, eq=False)
class Blocks:
    nodes: NodeLayout
    z_is_depth: bool
    options: Options
    # The layers, rows and columns of a model grid, whose values keep their order. DISV has one row.
    model_shape: tuple[int, ...] = ()

    @classmethod
    def of(cls, data: "xr.DataArray | xr.Dataset", options: Options, format: str) -> "Blocks":
        nodes = NodeLayout.of(data)
        if nodes.has_layers:
            _check_no_choices(data, options)
            layers, *rows, columns = (data.sizes[dim] for dim in nodes.dims)
            return cls(nodes, True, options, (layers, *(rows or [1]), columns))
        if nodes.is_scattered:
            site = "a mesh" if options.mesh else "scattered points"
            raise InputError(f"{format} needs a grid, but this run is on {site}. Export it as .vtu, .nc or .gslib.")
        stated = None
        if "z" in data.dims:
            stated = {"up": "elevation", "down": "depth"}.get(data["z"].attrs.get("positive", ""))
        if not (options.z or stated) and ("z" in data.dims or options.top):
            log.warning(
                "Took z as elevation, so the layer with the greatest z is on top. Give --z elevation to confirm that, "
                "or --z depth."
            )
        return cls(nodes, (options.z or stated) == "depth", options)

    @property
    def top(self) -> float | None:
        return self.options.top

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of layers, rows and columns."""
        return self.model_shape or tuple(len(axis) for axis in self.nodes.axes[::-1])

    @property
    def vertical(self) -> str:
        """How the layers were ordered, for a comment in the file."""
        if "z" not in self.nodes.dims:
            return "one layer"
        return "z is depth" if self.z_is_depth else "z is elevation"

    def layers(self, values: AnyArray) -> AnyArray:
        """A column of `NodeLayout` as an array of (layer from the top, y rising, x rising)."""
        return values.reshape(self.shape)[:: 1 if self.z_is_depth else -1]

    def realizations(self, fields: "xr.DataArray") -> Iterator[Layers]:
        """Each realization at each step. A complex one gives two. The steps of a single one do not name it."""
        largest = fields["realization"].values.max()
        is_numbered = fields.sizes["realization"] > 1 or self.nodes.step_count == 1
        for realization, step, columns in self.nodes.realizations(fields):
            number = padded(realization or 0, largest)
            for name, values in columns.items():
                part = name.rpartition("_")[2] if len(columns) > 1 else ""
                label = joined(number if is_numbered else "", self.nodes.stamp(step, self.options), part)
                yield Layers(joined(number, part), step, self.layers(values), label)

    def statistics(self, statistics: "xr.Dataset") -> Iterator[Layers]:
        """Each statistic on the grid, at each step. The mean is first, as its gaps are the mask."""
        for _, step, columns in self.nodes.statistics(statistics):
            for name, values in sorted(columns.items(), key=lambda entry: entry[0] != "mean"):
                yield Layers(name, step, self.layers(values), joined(name, self.nodes.stamp(step, self.options)))

    def edges(self) -> tuple[Array, Array, Array]:
        """The faces of the cells: rising x, rising y, and elevations from the top down."""
        x, y, z = self.nodes.axes
        for name, axis in zip("xyz", (x, y, z), strict=True):
            has_thickness = name == "z" and self.top is not None and "z" in self.nodes.dims
            if len(axis) == 1 and not has_thickness:
                log.warning("The grid has no spacing along %s, so the grid file makes its cells 1 long there.", name)
        depths = z if self.z_is_depth else -z[::-1]
        return _edges(x, "x"), _edges(y, "y"), -self._depths(depths) + 0.0  # adding zero turns -0 into 0

    def _depths(self, centres: Array) -> Array:
        """Of the layers' faces. With a `top`, the centres fix them all."""
        top = self.top
        if top is not None and not self.z_is_depth:
            top = -top
        if "z" not in self.nodes.dims:
            return (top or 0.0) + np.arange(2.0)
        if top is None:
            return _edges(centres, "z")
        depths = edges_from(top, centres)
        if not (np.diff(depths) > 0).all():
            raise InputError(
                f"is {self.top:g}, but no layers that start there have the grid's z at their centres. "
                "Check it and --z, or leave it out.",
                "--top",
            )
        return depths


def _check_no_choices(data: "xr.DataArray | xr.Dataset", options: Options) -> None:
    if options.top is not None or options.z not in (None, data["z"].attrs.get("long_name")):
        key = "--z" if options.top is None else "--top"
        raise InputError("has no effect on a model grid, which knows its own layers. Leave it out.", key)


def _edges(centres: Array, name: str) -> Array:
    """The faces of cells around rising nodes.

    On an uneven axis they follow from a stretch of equal cells, as a telescoped grid has. Without one they lie half way
    between the nodes.
    """
    if len(centres) == 1:
        return np.asarray(centres + np.array([-0.5, 0.5]))
    edges = centred_edges(centres)
    if edges is not None:
        return edges
    way_out = " If they are the centres of layers, give the top of the first with --top." if name == "z" else ""
    log.warning(
        "The nodes are uneven along %s, so the grid file puts the faces half way between them.%s", name, way_out
    )
    return midway_edges(centres)


def labelled(path: Path, label: str, suffix: str | None = None) -> Path:
    """The name of one of several files, such as k-0003.txt for k.txt."""
    label = re.sub(r"[^\w.+-]", "_", label)
    return path.with_name(f"{path.stem}-{label}{path.suffix if suffix is None else suffix}")


def write_arrays(
    blocks: Blocks,
    arrays: Iterator[Layers],
    path: Path,
    is_single: bool,
    write_array: Callable[[TextIO, Layers], None],
    write_grid: Callable[[TextIO, Blocks, AnyArray], None],
    grid_suffix: str,
) -> list[Path]:
    """Write a text file for each array, and one for the grid, in which the first array's gaps are inactive cells."""
    files: list[Path] = []
    grid = labelled(path, "grid", grid_suffix)
    has_own = blocks.options.has_own_grid or blocks.options.model_grid is None
    has_grid_file = not blocks.nodes.is_spherical and not (blocks.model_shape and has_own)
    for layers in arrays:
        if not files and blocks.nodes.is_spherical:
            log.warning(
                "There is no grid file, as it needs lengths and not degrees. The arrays' columns are longitudes."
            )
        elif not files and has_grid_file:
            with grid.open("w", encoding="ascii", newline="\n") as file:
                write_grid(file, blocks, ~np.isnan(layers.values))
        files.append(path if is_single else labelled(path, layers.label))
        with files[-1].open("w", encoding="ascii", errors="replace", newline="\n") as file:
            write_array(file, layers)
    return [*files, grid] if has_grid_file else files
