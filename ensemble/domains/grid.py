"""Rectilinear grids."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from os import PathLike
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import checked, text
from ensemble.core.wording import by
from ensemble.domains.axis import Axis
from ensemble.domains.domain import Domain
from ensemble.domains.frame import MAP_NAMES, Frame
from ensemble.domains.like_xarray import grid_arguments
from ensemble.domains.mask import as_masks, existing_count, mask_record, refined_mask
from ensemble.domains.sphere import ROUND_TRIP, cartesian, given_coordinates, longitude_axis
from ensemble.io.reading.rasters import read_raster
from ensemble.io.reading.row_labels import row_labels
from ensemble.numerics.arrays import AnyArray, Array, open_mesh

# A larger plan is made by tiles, and its eastings and northings would outweigh them. Its x and y say where it lies.
_MOST_LABELLED = 2**24
# An origin that is this many times further from zero than the grid is wide has been meant as the place of x = y = 0.
_FAR_ORIGIN = 10


class Grid(Domain):
    """A rectilinear grid of one to three axes, or a grid of longitudes and latitudes.

    Fields have the dimensions (z, y, x), or (lat, lon). `Grid.like` takes a grid from a raster file.

    Parameters
    ----------
    x, y, z : array_like or dict, optional
        The coordinates along each axis that exists. They may rise or fall, and be unevenly spaced. An even axis may
        also be a dict with `start` (0 by default) and two of `step`, `stop` and `size`.
    lon, lat : array_like or dict, optional
        Degrees on the globe, in place of x, y and z. The covariance's lengths are then in km.
    units : str, optional
        A label for the coordinates, such as "m".
    crs : optional
        The coordinate reference system, such as "EPSG:28992". It labels the coordinates, and converts nothing.
    mask : array_like of bool, DataArray, or a .npy or raster file, optional
        True where the field exists. Elsewhere it is NaN, and counts in no statistic. It broadcasts to the grid, so the
        mask of a map serves all layers. A DataArray is aligned by its coordinates.
    origin : pair of float, optional
        The easting and northing at which x = y = 0. Wells, angles, rasters and functions stay in map coordinates, and
        fields gain the coordinates `easting` and `northing`.
    rotation : float, optional
        The degrees by which the grid is turned counter-clockwise about `origin`.

    Examples
    --------
    >>> import ensemble as en
    >>> grid = en.Grid(x={"step": 10.0, "size": 4}, y=[0.0, 5.0], z=[-1.0, -3.0, -7.0], units="m")
    >>> grid
    Grid of 4 x 2 x 3 nodes in x, y, z with spacing 10, 5, uneven m
    >>> grid.shape
    (3, 2, 4)
    """

    section = "grid"
    shown_in_help = ("like", "refined")
    shown_attributes = ("x", "y", "z", "lon", "lat", "mask", "origin", "rotation")

    def __init__(
        self,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        *,
        lon: Any = None,
        lat: Any = None,
        units: str | None = None,
        crs: Any = None,
        mask: Any = None,
        origin: Any = None,
        rotation: float | None = None,
        **unknown: object,
    ) -> None:
        self._label(units, crs, unknown, ("mask", "like", "origin", "rotation"))
        coordinates = given_coordinates(x, y, z, lon, lat)
        if not coordinates:
            raise InputError("is missing. A grid needs an axis, such as x = { step = 0.1, size = 100 }.", "x")
        self.names = tuple(coordinates)
        self.dims = self.names[::-1]
        self._set_axes(
            checked(name, longitude_axis if name == "lon" else Axis.parse, value) for name, value in coordinates.items()
        )
        if self.is_spherical:
            self._check_sphere(*self._along_axes(np.array([0, self.size - 1])))
        self.frame = Frame.parse(origin, rotation)
        if self.frame:
            self._check_frame(self.frame)
        if len(coordinates) == 1:
            self.row_labels = row_labels(*coordinates.values())
        self.mask = None
        if mask is not None:
            self.mask, released = checked("mask", lambda value: as_masks(value, self), mask)
            if released is not None:
                self.released_labels = {"mask": released}

    def _check_frame(self, frame: Frame) -> None:
        if self.names[:2] != ("x", "y"):
            raise InputError(
                f"places x and y on a map, but the axes are {', '.join(self.names)}. Give x and y, or leave it out.",
                "rotation" if frame.rotation else "origin",
            )
        low, high = np.transpose(self.bounds()[:2])
        width = (high - low).max()
        is_far = np.abs(frame.origin).max() > _FAR_ORIGIN * width > 0
        if is_far and np.abs((low + high) / 2 - frame.origin).max() <= width:
            logging.getLogger("ensemble").warning(
                "The grid's x and y look like map coordinates, but they count from its origin, so it lies twice as far "
                "out. Subtract the origin from them."
            )

    @property
    def origin(self) -> tuple[float, float]:
        return self.frame.origin if self.frame else (0.0, 0.0)

    @property
    def rotation(self) -> float:
        return self.frame.rotation if self.frame else 0.0

    def own_frame(self) -> "Grid":
        if not self.frame:
            return self
        grid = copy(self)
        grid.frame = None
        return grid

    def to_positions(self, coordinates: Sequence[Array]) -> list[Array]:
        if not self.frame:
            return super().to_positions(coordinates)
        positions = self.frame.from_map(coordinates)
        moved = self.frame.rounding(float(np.abs(self.bounds()[:2]).max()))
        for number, name in enumerate(MAP_NAMES):  # a well at a node's easting and northing is exactly at that node
            nodes = self.axes[name].nodes_at(positions[number], moved)
            positions[number] = np.where(nodes < 0, positions[number], self.axes[name].positions[nodes])
        return positions

    def to_coordinates(self, positions: Sequence[Array]) -> list[Array]:
        return self.frame.to_map(positions) if self.frame else super().to_coordinates(positions)

    def broadcast_coordinates(self) -> list[Array]:
        along = super().broadcast_coordinates()
        return self.frame.to_map(along) if self.frame else along

    def _set_axes(self, axes: Iterable[Axis]) -> None:
        self.coordinate_axes = dict(zip(self.names, axes, strict=True))
        self.axes = {} if self.is_spherical else self.coordinate_axes
        self.shape = tuple(self.coordinate_axes[name].size for name in self.dims)

    @classmethod
    def like(cls, data: Any, *, variable: str | None = None, spherical: bool | None = None, **changes: Any) -> Self:
        """The grid of a raster file or of an xarray object.

        It has a node at the centre of each cell, the CRS, and a mask that leaves out the cells with no data. Longitudes
        and latitudes give a grid on the globe. Other dimensions, such as members and times, are left out.

        Parameters
        ----------
        data : str, Path, DataArray or Dataset
            A local GeoTIFF, Esri ASCII grid or NetCDF file; the first two need the library rasterio. Or an xarray
            object. Axes are told by CF's attributes, or by names such as x, easting and longitude.
        variable : str, optional
            The variable of a NetCDF file or a Dataset to follow. By default, a node exists where any variable has data.
        spherical : bool, optional
            Whether an xarray object's degrees give a grid on the globe. By default they do, unless its axes are
            called x and y or have CF's attribute `axis`. Those stay on a plane, with a warning.
        **changes
            Arguments of `Grid` to add or to replace, such as `z` for layers under a map, or `mask=None`. An xarray
            object whose axes are called x and y, or have `axis`, gets its mask only with ``mask="gaps"``.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import xarray as xr
        >>> import ensemble as en
        >>> ground = xr.DataArray([[4.0, 5.0, 7.0]] * 2, {"y": [10.0, 0.0], "x": [0.0, 10.0, 20.0]})
        >>> en.Grid.like(ground, z=[-1.0, -3.0]).shape
        (2, 2, 3)
        """
        if isinstance(data, str | PathLike):
            if spherical is not None:
                raise InputError(
                    "is only for an xarray object. Leave it out, or open the file with xarray.", "spherical"
                )
            return cls._like_file(data, variable, changes)
        arguments, released = grid_arguments(data, variable, spherical, changes)
        grid = cls(**arguments)
        grid.released_labels = {**released, **grid.released_labels}
        return grid

    @classmethod
    def _like_file(cls, path: Any, variable: str | None, changes: dict[str, Any]) -> Self:
        raster = read_raster(path, variable)
        try:
            grid = cls(**raster.arguments | changes)
        except InputError as error:
            if error.key.partition(".")[0] in changes:
                raise
            raise InputError(f"{raster.path}: {error}") from None
        if raster.released:
            with suppress(InputError):  # then no run has been made of it
                former = cls(**raster.released.arguments | changes)
                grid.released_labels = {"mask": former.mask, "crs": former.crs, **grid.released_labels}
        return grid

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        if "like" not in table:
            return cls(**table)
        return cls.like(checked("like", text, table["like"]), **{key: table[key] for key in table if key != "like"})

    @property
    def x(self) -> Array:
        return self._along("x")

    @property
    def y(self) -> Array:
        return self._along("y")

    @property
    def z(self) -> Array:
        return self._along("z")

    @property
    def lon(self) -> Array:
        return self._along("lon")

    @property
    def lat(self) -> Array:
        return self._along("lat")

    def _along(self, name: str) -> Array:
        axis = self.coordinate_axes.get(name)
        if axis is None:
            raise AttributeError(f"The grid has no {name} axis, only {', '.join(self.names)}.")
        return axis.coordinates if axis.labels is None else axis.labels

    def broadcast_positions(self) -> list[Array]:
        return super().to_positions(open_mesh([self.coordinate_axes[name].positions for name in self.dims])[::-1])

    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        along = self._along_axes(nodes)
        return cartesian(*along) if self.is_spherical else along

    def node_coordinates(self, nodes: AnyArray | None = None) -> list[Array]:
        if not self.is_spherical:
            return self.to_coordinates(self.positions(nodes))
        rows, columns = np.unravel_index(np.arange(self.size) if nodes is None else nodes, self.shape)
        return [self.lon[columns], self.lat[rows]]

    def _along_axes(self, nodes: AnyArray | None) -> list[Array]:
        indices = np.unravel_index(np.arange(self.size) if nodes is None else nodes, self.shape)[::-1]
        return [
            axis.coordinates[index] if axis.step is None else axis.start + axis.step * index
            for axis, index in zip(self.coordinate_axes.values(), indices, strict=True)
        ]

    def nearest(self, place: Sequence[float]) -> int:
        if self.is_spherical:
            squares = sum((axis - target) ** 2 for axis, target in zip(self.broadcast_positions(), place, strict=True))
            return int(np.argmin(squares))
        index = [
            np.abs(axis.positions - target).argmin() for axis, target in zip(self.axes.values(), place, strict=True)
        ]
        return int(np.ravel_multi_index(index[::-1], self.shape))

    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        sides = zip(self.coordinate_axes.values(), self.along_axes(places), strict=True)
        moved = ROUND_TRIP if self.is_spherical else 0.0
        indices = np.array([axis.nodes_at(place, moved) for axis, place in sides])
        if self.is_spherical:  # at a pole, every longitude is the same place
            indices[0, (places[0] == 0) & (places[1] == 0)] = 0
        return np.where(indices.min(axis=0) < 0, -1, np.ravel_multi_index(tuple(indices[::-1]), self.shape, "clip"))

    def as_written(self) -> "Grid":
        is_rounded = any(axis.is_rounded for axis in self.axes.values())
        axes = (axis.as_written() for axis in self.axes.values())
        return self._with(axes).with_mask(self.mask) if is_rounded else self

    def _with(self, axes: Iterable[Axis]) -> "Grid":
        grid = copy(self)
        grid.mask = None
        grid.row_labels = None
        grid.released_labels = {}
        grid._set_axes(axes)
        return grid

    def with_axes(self, axes: Iterable[Axis]) -> "Grid":
        """Other nodes in the same frame, without a mask."""
        return self._with(axes)

    def at_origin(self) -> "Grid":
        if self.is_spherical:
            return self
        return self._with(Axis(axis.size, 0.0, axis.step) if axis.step else axis for axis in self.axes.values())

    def refined(self, levels: int = 1) -> "Grid":
        """Return the grid with a new node half way between each two neighbours.

        Parameters
        ----------
        levels : int, default 1
            How often to halve the spacing.

        Examples
        --------
        >>> import ensemble as en
        >>> en.Grid(x=[0.0, 4.0, 6.0]).refined().x
        array([0., 2., 4., 5., 6.])
        """
        if not levels:
            return self
        mask = None if self.mask is None else refined_mask(self.mask)
        return self._with(map(Axis.refined, self.coordinate_axes.values())).with_mask(mask).refined(levels - 1)

    def part(self, nodes: Sequence[slice]) -> "Grid":
        """From one slice for each array dimension."""
        grid = self._with(map(Axis.part, self.coordinate_axes.values(), nodes[::-1]))
        return grid.with_mask(None if self.mask is None else self.mask[tuple(nodes)])

    def bounds(self) -> list[tuple[float, float]]:
        if self.is_spherical:
            return [(float(axis.min()), float(axis.max())) for axis in self.broadcast_positions()]
        return [(float(ends.min()), float(ends.max())) for ends in self.positions(np.array([0, self.size - 1]))]

    def coordinates(self) -> dict[str, LabelledArray]:
        axes = {
            name: LabelledArray((name,), self._along(name), {"axis": name.upper()} | self._attributes(name))
            for name in self.dims
        }
        return axes | (self._turned_coordinates(self.frame) if self.frame else {}) | self._crs_coordinate()

    def _turned_coordinates(self, frame: Frame) -> dict[str, LabelledArray]:
        """The CRS describes the easting and the northing. The axes x and y have the frame as attributes."""
        labels = {}
        for name in MAP_NAMES:
            units = {key: value for key, value in self._attributes(name).items() if key == "units"}
            attributes = {"axis": name.upper(), "long_name": f"{name} along the grid"} | units | frame.attributes()
            labels[name] = LabelledArray((name,), self._along(name), attributes)
        if self.axes["x"].size * self.axes["y"].size <= _MOST_LABELLED:
            on_map = frame.to_map([self.x, self.y[:, None]])
            for (axis, name), values in zip(MAP_NAMES.items(), on_map, strict=True):
                attributes = {key: value for key, value in self._attributes(axis).items() if key != "axis"}
                labels[name] = LabelledArray(("y", "x"), values, attributes | {"long_name": name})
        return labels

    def settings(self) -> dict[str, Any]:
        axes: dict[str, Any] = {name: axis.settings() for name, axis in self.coordinate_axes.items()}
        axes |= self.frame.settings() if self.frame else {}
        return axes | self._labels() | ({} if self.mask is None else {"mask": mask_record(self.mask)})

    def __repr__(self) -> str:
        steps = (axis.step for axis in self.coordinate_axes.values())
        spacing = ", ".join("uneven" if step is None else f"{step:.4g}" for step in steps)
        label = "degrees" if self.is_spherical else self.units
        units = f" {label}" if label else ""
        masked = "" if self.mask is None else f", {self.size - existing_count(self):,} of them masked"
        masked += f", {self.frame}" if self.frame else ""
        return f"Grid of {by(self.shape[::-1])} nodes in {', '.join(self.names)} with spacing {spacing}{units}{masked}"
