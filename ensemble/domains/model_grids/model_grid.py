"""A simulator's own grid as a domain."""

import re
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import AXIS_NAMES, checked, one_of
from ensemble.core.wording import by, counted
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.domains.mask import as_masks, existing_count, unbroadcast
from ensemble.domains.model_grids.columns import Columns
from ensemble.domains.model_grids.corner_points import CornerPoints, Rectangles
from ensemble.domains.model_grids.division import between, divided, factors_of, repeated
from ensemble.domains.model_grids.polygons import Polygons
from ensemble.domains.model_grids.strata import Located, level_depths, locate, true_depths
from ensemble.domains.points import Points, checksum
from ensemble.io.reading.model_grids import read_model_grid
from ensemble.io.reading.tables import Table
from ensemble.numerics.arrays import EPSILON, AnyArray, Array

_KINDS: dict[str, Any] = {"dis": Rectangles.of, "disv": Polygons, "corner-point": CornerPoints}
_TITLES = {"dis": "MODFLOW DIS", "disv": "MODFLOW DISV", "corner-point": "Corner-point"}
_VERTICALS = {"layers": "along its layers", "even": "along layers of equal thickness", "true": "by true distance"}
# Words in a column's name that say which way it counts.
_WORDS = {"depth": re.compile(r"depth|tvd", re.IGNORECASE), "elevation": re.compile(r"elev|altitude", re.IGNORECASE)}
# A well is at a cell's centre if it is within this share of the grid's extent, or within the rounding of the corners.
_AT_A_CENTRE = 1e-10


class _Centres(Points):
    """Scattered points in the shape of a model grid."""

    def __init__(self, positions: Sequence[Array], cells: Columns, units: str | None) -> None:
        super().__init__(*(np.broadcast_to(axis, cells.shape).ravel() for axis in positions), units=units)
        self.dims = cells.dims
        self.shape = cells.shape

    def broadcast_positions(self) -> list[Array]:
        return [axis.reshape(self.shape) for axis in self.positions()]


class ModelGrid(Domain):
    """The cells of a flow simulator: MODFLOW's DIS or DISV, or a corner-point grid with faults and pinch-outs.

    Fields have the dimensions (layer, row, column) or (layer, cell) in the simulator's order, numbered from 0, and the
    coordinates x, y and z of the cells' centres. Inactive cells are NaN. Wells, angles, rasters and functions are in
    map coordinates, and each well is placed in the layer at its true z.

    Parameters
    ----------
    source : str, Path, or a grid of flopy or xtgeo
        Such as ``gwf.modelgrid``. A file is MODFLOW 6's .grb, which needs the library flopy, or a GRDECL or EGRID
        file, which needs xtgeo.
    vertical : {"layers", "even", "true"}
        Along "layers", cells of one layer have no vertical distance, across dips and faults too, and each layer counts
        with its mean thickness. With "even", all count as equally thick, which is the fastest. With "true", distances
        are those between the centres.
    z : {"elevation", "depth"}, optional
        What z means, in the wells and in the results. Each is the other's negative. By default it is as in the
        simulator: an elevation for MODFLOW, and a depth for a corner-point grid.
    units, crs : optional
        Labels for the coordinates, as for a `Grid`. By default they are those of a flopy grid.
    mask : array_like of bool, DataArray, or a .npy or raster file, optional
        False at further cells to leave out.

    Attributes
    ----------
    mask : array of bool, or None if all cells are active
    vertical, z_is : str

    Examples
    --------
    >>> import flopy, numpy as np, ensemble as en
    >>> bottoms = np.array([[[8.0, 7.0, 6.0]], [[2.0, 1.0, 0.0]]])
    >>> dis = flopy.discretization.StructuredGrid(np.ones(1), np.ones(3), np.full((1, 3), 10.0), bottoms)
    >>> grid = en.ModelGrid(dis)
    >>> grid
    MODFLOW DIS grid of 3 x 1 x 2 cells, correlated along its layers, with z as elevation
    >>> well = {"x": [2.5], "y": [0.5], "z": [3.0], "value": [1.5]}
    >>> field = en.RandomField(en.Exponential(length=(5, 5, 2)), grid, observations=well)
    >>> float(en.Ensemble(field, 1)[0].sel(layer=1, row=0, column=2))
    1.5
    """

    section = "model_grid"
    shown_attributes = ("mask", "vertical", "z_is")
    names = AXIS_NAMES
    has_layers = True

    def __init__(
        self,
        source: Any,
        vertical: str = "layers",
        *,
        z: str | None = None,
        units: str | None = None,
        crs: Any = None,
        mask: Any = None,
    ) -> None:
        self.vertical = checked("vertical", one_of(_VERTICALS), vertical)
        z_is = None if z is None else checked("z", one_of(_WORDS), z)
        if isinstance(source, Columns):
            self.cells = source
        else:
            read = read_model_grid(source)
            self.cells = _KINDS[read.kind](**read.arrays)
            units = units or read.units
            crs = crs or read.crs
            try:
                self.cells.check()
            except InputError as error:
                raise InputError(f"{read.name} {error}") from None
        self._label(units, crs, {})
        self.z_is = z_is or ("depth" if self.cells.kind == "corner-point" else "elevation")
        self._place(level_depths(self.cells, self.vertical == "even"))
        exists = self.cells.active
        if mask is not None:
            exists = exists & checked("mask", lambda value: as_masks(value, self)[0], mask)
            if not exists.any():
                raise InputError("is False at every active cell. It must be True where the field exists.", "mask")
        self.mask = None if exists.all() else np.broadcast_to(exists, self.shape)

    def _place(self, levels: Array) -> None:
        """Set up its own frame, in which the layers' faces and centres have these depths."""
        self.dims = self.cells.dims
        self.shape = self.cells.shape
        self.frame = self.cells.plan.frame if self.cells.plan else None
        self._levels = levels
        self._nodes = self._in_own_frame()
        self.axes = self._nodes.axes
        self.coordinate_axes = self.axes

    def divided(self, counts: Sequence[int]) -> Self:
        """With each cell cut into so many parts along x, y and z. It has the same frame."""
        grid = copy(self)
        for name in ("_centres", "_checksum"):
            vars(grid).pop(name, None)
        grid.cells = divided(self.cells, counts)
        grid.mask = None if self.mask is None else repeated(self.mask, factors_of(self.cells, counts))
        grid._place(between(self._levels, counts[2]))
        return grid

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        known = ("file", "vertical", "z", "units", "crs", "mask")
        for key in (key for key in table if key not in known):
            raise InputError(f"is not a known key. {suggest('file' if key == 'path' else key, known)}", key)
        if "file" not in table:
            raise InputError('is missing. Name the grid, as in file = "model.dis.grb".', "file")
        return cls(table["file"], **{key: value for key, value in table.items() if key != "file"})

    def arguments(self) -> dict[str, Any]:
        """Plain values from which `restored` makes it again, without its file or the library that read that."""
        options = {"vertical": self.vertical, "z": self.z_is, "mask": self.mask} | self._labels()
        return {"kind": self.cells.kind, "cells": self.cells.arguments(), "options": options}

    @classmethod
    def restored(cls, arguments: Mapping[str, Any]) -> Self:
        return cls(_KINDS[arguments["kind"]](**arguments["cells"]), **arguments["options"])

    @property
    def downwards(self) -> float:
        """A depth times this is z."""
        return 1.0 if self.z_is == "depth" else -1.0

    @cached_property
    def _centres(self) -> list[Array]:
        faces = self.cells.face_depths()
        # An inactive cell may have no depths, and then takes those of its layer.
        level = self._levels[1::2].reshape(-1, *[1] * (faces.ndim - 1))
        depths = np.where(np.isfinite(_middles(faces)), _middles(faces), level)
        centres = [*self.cells.plan_centres(), self.downwards * depths + 0.0]
        for axis in centres:
            axis.flags.writeable = False
        return centres

    def __getstate__(self) -> dict[str, Any]:
        """A worker computes the centres in less time than it takes to send them."""
        return {name: value for name, value in vars(self).items() if name != "_centres"}

    def _in_own_frame(self) -> Domain:
        """A grid wherever the centres form one, since that has the fastest samplers."""
        x, y, z = self._centres
        active = self.cells.active
        level = self.downwards * self._levels[1::2]
        by_layer = level.reshape(-1, *[1] * (z.ndim - 1))
        z = np.broadcast_to(by_layer if self.vertical != "true" else z, self.shape)
        rounding = (4 * self.cells.precision + _AT_A_CENTRE) * np.abs(level).max()
        plan = self.cells.plan
        if plan and np.abs(z - by_layer)[active].max() <= rounding:
            return Grid(_middles(plan.x), _middles(plan.y), level, units=self.units)
        # Inactive cells often have made-up corners, which would widen the box that the samplers cover.
        places = [
            np.broadcast_to(axis, self.shape) for axis in (self.frame.from_map([x, y, z]) if self.frame else (x, y, z))
        ]
        return _Centres([axis.clip(axis[active].min(), axis[active].max()) for axis in places], self.cells, self.units)

    def own_frame(self) -> Domain:
        return self._nodes.with_mask(self.mask)

    @property
    def dim_axes(self) -> tuple[str, ...]:
        return self._nodes.dims

    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        return self._nodes.positions(nodes)

    def broadcast_positions(self) -> list[Array]:
        return self._nodes.broadcast_positions()

    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        return self._nodes.nodes_at(places)

    def nearest(self, place: Sequence[float]) -> int:
        return self._nodes.nearest(place)

    def bounds(self) -> list[tuple[float, float]]:
        return self._nodes.bounds()

    def at_origin(self) -> Domain:
        return self._nodes.at_origin()

    def part(self, nodes: Sequence[slice]) -> Domain:
        """In its own frame."""
        return self.own_frame().part(nodes)

    def broadcast_coordinates(self) -> list[Array]:
        return [unbroadcast(np.broadcast_to(axis, self.shape)) for axis in self._centres]

    def node_coordinates(self, nodes: AnyArray | None = None) -> list[Array]:
        index = np.unravel_index(np.arange(self.size) if nodes is None else nodes, self.shape)
        return [np.broadcast_to(axis, self.shape)[index] for axis in self._centres]

    def _located(self, x: Array, y: Array, z: Array) -> Located:
        return locate(self.cells, x, y, self.downwards * z)

    def to_positions(self, coordinates: Sequence[Array]) -> list[Array]:
        shape = np.broadcast(*coordinates).shape
        x, y, z = (np.broadcast_to(axis, shape).astype(float).ravel() for axis in coordinates)
        located = self._located(x, y, z)
        positions = self.frame.from_map([x, y, z]) if self.frame else [x, y, z]
        if self.vertical != "true":
            halves = 2 * (located.layers + located.shares)
            positions[2] = self.downwards * np.interp(halves, np.arange(len(self._levels)), self._levels)
        nodes = located.layers * (self.size // self.shape[0]) + located.columns
        centres = self.node_coordinates(nodes)
        misfit = self.cells.plan.misfit if self.cells.plan else 0.0
        in_plan = 2 * misfit + _AT_A_CENTRE * np.ptp(self.bounds()[:2], axis=1).max() + 16 * EPSILON * np.hypot(x, y)
        is_centre = np.hypot(x - centres[0], y - centres[1]) <= in_plan
        is_centre &= np.abs(z - centres[2]) <= self.cells.precision * np.abs(located.faces).max(axis=1)
        pairs = zip(self.positions(nodes), positions, strict=True)
        return [np.where(is_centre, of_node, of_place).reshape(shape) for of_node, of_place in pairs]

    def to_coordinates(self, positions: Sequence[Array]) -> list[Array]:
        shape = np.broadcast(*positions).shape
        places = [np.broadcast_to(axis, shape).ravel() for axis in positions]
        x, y, z = self.frame.to_map(places) if self.frame else places
        if self.vertical != "true":
            counts = np.interp(self.downwards * z, self._levels, np.arange(len(self._levels)) / 2)
            layers = np.minimum(counts.astype(int), self.shape[0] - 1)
            z = self.downwards * true_depths(self.cells, x, y, layers, counts - layers)
        return [axis.reshape(shape) for axis in (x, y, z)]

    def well_coordinates(self, table: Table, is_z_named: bool) -> list[Array]:
        """In a grid of one layer, wells without a z are in the middle of it, and may lie beyond its edge."""
        x = table.values["x"]
        y = table.values["y"]
        if "z" not in table.values:
            return [x, y, self.downwards * true_depths(self.cells, x, y, np.zeros(len(x), int), np.full(len(x), 0.5))]
        z = table.values["z"]
        header = table.headers["z"]
        other = "elevation" if self.z_is == "depth" else "depth"
        if not is_z_named and _WORDS[other].search(header) and not _WORDS[self.z_is].search(header):
            raise InputError(
                f"has the column '{header}', but the grid's z is {self.z_is}. If it is {other} from the grid's own "
                f'zero, give the grid z = "{other}". Otherwise convert it, and name the result as z.',
                table.name,
            )
        located = self._located(x, y, z)
        if located.is_inside.all():
            return [x, y, z]
        raise InputError(self._outside(table, located, other), table.name)

    def _outside(self, table: Table, located: Located, other: str) -> str:
        x, y, z = (table.values[name] for name in self.names)
        first = int(np.argmin(located.is_inside))
        further = int(np.count_nonzero(~located.is_inside)) - 1
        where = f"x = {x[first]:.10g}, y = {y[first]:.10g}, z = {z[first]:.10g}"
        if located.is_in_plan[first]:
            top, bottom = self.downwards * located.faces[first, [0, -1]] + 0.0
            cause = f"There the layers run from {self.z_is} {top:.8g} down to {bottom:.8g}."
        else:
            east, north = self._centres[:2]
            cause = (
                f"No cell lies under it: their centres have x from {east.min():.8g} to {east.max():.8g}, and y from "
                f"{north.min():.8g} to {north.max():.8g}."
            )
        is_mirrored = self._located(x, y, -z).is_inside.mean() > max(0.5, located.is_inside.mean())
        way_out = f'They would fit as {other}s, so give the grid z = "{other}".' if is_mirrored else ""
        also = f", and in {counted(further, 'further row')}" if further else ""
        return (
            f"has a well outside the layers in row {table.rows[first]}, at {where}{also}. {cause} "
            f"{way_out or 'Correct such rows, or remove them.'}"
        )

    def coordinates(self) -> dict[str, LabelledArray]:
        labels = {
            dim: LabelledArray((dim,), np.arange(size), {"long_name": f"{dim}, from 0"})
            for dim, size in zip(self.dims, self.shape, strict=True)
        }
        for name, values in zip(self.names, self._centres, strict=True):
            attributes = {key: value for key, value in self._attributes(name).items() if key != "axis"}
            labels[name] = LabelledArray(self.dims[-values.ndim :], values, attributes)
        units = {key: value for key, value in labels["z"].attributes.items() if key == "units"}
        direction = {"long_name": self.z_is, "positive": "down" if self.z_is == "depth" else "up"}
        labels["z"] = labels["z"]._replace(attributes=direction | units)
        return labels | self._crs_coordinate()

    @cached_property
    def _checksum(self) -> str:
        return checksum(np.nan_to_num(np.asarray(array, float)) for array in self.cells.arguments().values())

    def settings(self) -> dict[str, Any]:
        table: dict[str, Any] = {
            "kind": self.cells.kind,
            "shape": list(self.shape),
            "vertical": self.vertical,
            "z": self.z_is,
        }
        table |= {"active": existing_count(self), "sha256": self._checksum}
        if self.mask is not None and not np.array_equal(self.mask, self.cells.active):
            table["mask_sha256"] = checksum([self.mask])
        return {"model_grid": table | self._labels()}

    def __repr__(self) -> str:
        inactive = "" if self.mask is None else f" ({self.size - existing_count(self):,} inactive)"
        correlated = _VERTICALS[self.vertical]
        size = f"{by(self.shape[::-1])} cells{inactive}"
        return f"{_TITLES[self.cells.kind]} grid of {size}, correlated {correlated}, with z as {self.z_is}"


def _middles(faces: Array) -> Array:
    return np.asarray((faces[1:] + faces[:-1]) / 2)
