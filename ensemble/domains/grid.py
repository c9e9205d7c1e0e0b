"""Rectilinear grids."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import AXIS_NAMES, checked
from ensemble.core.wording import by
from ensemble.domains.axis import Axis
from ensemble.domains.domain import Coordinate, Domain
from ensemble.domains.mask import as_mask, mask_record, refined_mask
from ensemble.numerics.arrays import AnyArray, Array, open_mesh


class Grid(Domain):
    """A grid of one to three axes.

    Each axis is an array of coordinates, rising or falling, or a table such as `{"step": 0.1, "size": 100}` with
    `start`, `step`, `stop` and `size`. `units` and `crs` label the coordinates. Fields have the dimensions (z, y, x).
    `mask` is True where the field exists, as an array or DataArray that broadcasts to the grid; elsewhere it is NaN.
    """

    section = "grid"

    def __init__(
        self,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        *,
        units: str | None = None,
        crs: Any = None,
        mask: Any = None,
        **unknown: object,
    ) -> None:
        self._label(units, crs, unknown)
        given = zip(AXIS_NAMES, (x, y, z), strict=True)
        self.axes = {name: checked(name, Axis.parse, value) for name, value in given if value is not None}
        if not self.axes:
            raise InputError("is missing. A grid needs an axis, such as x = { step = 0.1, size = 100 }.", "x")
        self.names = tuple(self.axes)
        self.dims = self.names[::-1]
        self.shape = tuple(self.axes[name].size for name in self.dims)
        self.mask = None if mask is None else checked("mask", lambda value: as_mask(value, self), mask)

    @classmethod
    def like(cls, data: Any) -> Self:
        """The grid of an xarray object, whose axes are called x, y and z or carry CF's `axis` attribute."""
        found = {}
        for name, coordinate in getattr(data, "coords", {}).items():
            axis = str(name if str(name).lower() in AXIS_NAMES else coordinate.attrs.get("axis")).lower()
            if axis in AXIS_NAMES and coordinate.dims == (name,):
                found[axis] = coordinate
        if not found:
            has = f"has the coordinates {shown(list(data.coords))}" if hasattr(data, "coords") else "is not from xarray"
            raise InputError(f"needs coordinates called x, y or z, but the data {has}. Rename them.", "Grid.like")
        units = {coordinate.attrs.get("units") or None for coordinate in found.values()}
        crs = next((item.attrs["crs_wkt"] for item in data.coords.values() if "crs_wkt" in item.attrs), None)
        axes = {axis: item.values for axis, item in found.items()}
        return cls(**axes, units=units.pop() if len(units) == 1 else None, crs=crs)

    @property
    def x(self) -> Array:
        return self._along("x")

    @property
    def y(self) -> Array:
        return self._along("y")

    @property
    def z(self) -> Array:
        return self._along("z")

    def _along(self, name: str) -> Array:
        if name not in self.axes:
            raise AttributeError(f"The grid has no {name} axis, only {', '.join(self.names)}.")
        return self.axes[name].coordinates

    def broadcast_positions(self) -> list[Array]:
        return open_mesh([self.axes[name].positions for name in self.dims])[::-1]

    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        indices = np.unravel_index(np.arange(self.size) if nodes is None else nodes, self.shape)[::-1]
        return [
            axis.coordinates[index] if axis.step is None else axis.start + axis.step * index
            for axis, index in zip(self.axes.values(), indices, strict=True)
        ]

    def nearest(self, place: Sequence[float]) -> int:
        index = [np.abs(axis.positions - at).argmin() for axis, at in zip(self.axes.values(), place, strict=True)]
        return int(np.ravel_multi_index(index[::-1], self.shape))

    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        indices = np.array([axis.nodes_at(place) for axis, place in zip(self.axes.values(), places, strict=True)])
        return np.where(indices.min(axis=0) < 0, -1, np.ravel_multi_index(tuple(indices[::-1]), self.shape, "clip"))

    def as_written(self) -> "Grid":
        is_rounded = any(axis.is_rounded for axis in self.axes.values())
        axes = (axis.as_written() for axis in self.axes.values())
        return self._with(axes).with_mask(self.mask) if is_rounded else self

    def _with(self, axes: Iterable[Axis]) -> "Grid":
        grid = copy(self)
        grid.mask = None
        grid.axes = dict(zip(self.names, axes, strict=True))
        grid.shape = tuple(grid.axes[name].size for name in self.dims)
        return grid

    def at_origin(self) -> "Grid":
        return self._with(Axis(axis.size, 0.0, axis.step) if axis.step else axis for axis in self.axes.values())

    def refined(self, levels: int = 1) -> "Grid":
        """The grid with its spacing halved that many times."""
        if not levels:
            return self
        mask = None if self.mask is None else refined_mask(self.mask)
        return self._with(axis.refined() for axis in self.axes.values()).with_mask(mask).refined(levels - 1)

    def part(self, nodes: Sequence[slice]) -> "Grid":
        """From one slice for each array dimension."""
        grid = self._with(axis.part(span) for axis, span in zip(self.axes.values(), nodes[::-1], strict=True))
        return grid.with_mask(None if self.mask is None else self.mask[tuple(nodes)])

    def bounds(self) -> list[tuple[float, float]]:
        return [(float(ends.min()), float(ends.max())) for ends in self.positions(np.array([0, self.size - 1]))]

    def coordinates(self) -> dict[str, Coordinate]:
        return {
            name: ((name,), self.axes[name].coordinates, self._attributes(name) | {"axis": name.upper()})
            for name in self.dims
        } | self._crs_coordinate()

    def settings(self) -> dict[str, Any]:
        axes: dict[str, Any] = {name: axis.settings() for name, axis in self.axes.items()}
        return axes | self._labels() | ({} if self.mask is None else {"mask": mask_record(self.mask)})

    def __repr__(self) -> str:
        spacing = ", ".join("uneven" if axis.step is None else f"{axis.step:.4g}" for axis in self.axes.values())
        units = f" {self.units}" if self.units else ""
        masked = "" if self.mask is None else f", {self.size - np.count_nonzero(self.mask):,} of them masked"
        return f"Grid of {by(self.shape[::-1])} nodes in {', '.join(self.names)} with spacing {spacing}{units}{masked}"
