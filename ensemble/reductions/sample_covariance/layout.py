"""How a flat realization is labelled, and which of its values lies nearest to a place."""

import logging
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import checked, number
from ensemble.domains.domain import Domain
from ensemble.domains.sphere import cartesian
from ensemble.io.reading.cf import is_latitude, is_longitude
from ensemble.numerics.arrays import AnyArray, Array

log = logging.getLogger("ensemble")

# A place is outside if it lies further from all coordinates than this share of their range, and than their widest gap.
_OUTSIDE = 0.05


@dataclass(frozen=True, eq=False)
class Layout:
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[Any, LabelledArray]
    attributes: Mapping[str, Any] = field(default_factory=dict)  # of every array on the nodes
    variables: tuple[str, ...] = ()  # a single one has no name
    units: tuple[str | None, ...] = (None,)

    @classmethod
    def of(cls, grid: Domain, variables: tuple[str, ...], units: tuple[str | None, ...]) -> Self:
        return cls(grid.dims, grid.shape, grid.coordinates(), grid.field_attributes(), variables, units)

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @property
    def variable_count(self) -> int:
        return max(1, len(self.variables))

    def coordinate(self, name: Hashable) -> Any:
        """As a DataArray without coordinates of its own."""
        import xarray as xr

        dims, values, attributes = self.coordinates[name]
        return xr.DataArray(values, dims=dims, name=name, attrs=attributes)

    @property
    def place_names(self) -> list[Any]:
        """The coordinates that vary from node to node, and the dimensions that have none."""
        return list(dict.fromkeys([*(name for name, along in self.coordinates.items() if along.dims), *self.dims]))

    def _along(self, name: Hashable) -> LabelledArray:
        if name in self.coordinates:
            return self.coordinates[name]
        return LabelledArray((name,), np.arange(self.shape[self.dims.index(name)]), {})  # type: ignore[arg-type]

    def place_of(self, node: int) -> dict[Any, LabelledArray]:
        """Each coordinate at this node."""
        index = dict(zip(self.dims, np.unravel_index(node, self.shape), strict=True))
        place = {}
        for name in self.place_names:
            dims, values, attributes = self._along(name)
            kept: dict[str, Any] = {
                key: attributes[key] for key in ("units", "calendar", "time_zone") if key in attributes
            }
            where: Any = (*(index[dim] for dim in dims), ...)
            place[name] = LabelledArray((), np.asarray(values)[where], kept)
        return place

    def nearest(self, place: Mapping[Any, Any]) -> tuple[int, list[Any]]:
        """The flat index of the nearest node, and the names of the coordinates whose range the place is outside."""
        together: dict[tuple[Any, ...], list[Any]] = {}
        for name in place:
            if name not in self.place_names:
                raise InputError(f"is not a coordinate. {suggest(str(name), map(str, self.place_names))}", str(name))
            # The x and y of MODFLOW's cells are the same in all layers, and are searched together with their z.
            is_in_layers = name in ("x", "y") and "z" in place and "layer" in self.dims and "z" in self.coordinates
            together.setdefault(self._along("z" if is_in_layers else name).dims, []).append(name)
        index = {dim: 0 for dim, size in zip(self.dims, self.shape, strict=True) if size == 1}
        given: set[Any] = set()
        outside: list[Any] = []
        for dims, names in together.items():
            if given & set(dims):
                raise InputError(f"runs along {dims[0]}, as another coordinate that is given. Keep one.", str(names[0]))
            given |= set(dims)
            squares = self._squared_distances({name: place[name] for name in names}, outside)
            index |= zip(dims, map(int, np.unravel_index(np.nanargmin(squares), squares.shape)), strict=True)
        for dim in self.dims:
            if dim not in index:
                along = [str(name) for name in self.place_names if dim in self._along(name).dims]
                raise InputError(f"lacks a value along {dim}. Give {' or '.join(along)} too.", "the place")
        return int(np.ravel_multi_index([index[dim] for dim in self.dims], self.shape)), outside

    def _squared_distances(self, place: Mapping[Any, Any], outside: list[Any]) -> Array:
        """From the place to each node, in coordinates that all have the same dimensions."""
        kinds = {}
        squares = {}
        for name, wanted in place.items():
            labels = np.asarray(self._along(name).values)
            if name in self.coordinates and labels.dtype.kind in "iuf":
                coordinate = self.coordinate(name)
                kinds[name] = "lon" if is_longitude(coordinate) else "lat" if is_latitude(coordinate) else ""
            differences = _differences(labels, wanted, str(name), self._along(name).attributes.get("time_zone"))
            if kinds.get(name) == "lon":
                differences = (differences + 180) % 360 - 180
            squares[name] = differences**2
            gaps = np.diff(np.unique(differences[np.isfinite(differences)]))
            is_between = kinds.get(name) != "lon" and np.nanmin(differences) <= 0 <= np.nanmax(differences)
            step = np.median(gaps) if gaps.size else 0.0
            if not is_between and np.nanmin(np.abs(differences)) > max(step, _OUTSIDE * gaps.sum()):
                outside.append(name)
        angles = {kind: name for name, kind in kinds.items() if kind}
        if len(angles) == len(place) == 2:
            nodes = cartesian(*(np.asarray(self._along(angles[kind]).values, float) for kind in ("lon", "lat")))
            there = cartesian(*(np.asarray(float(place[angles[kind]])) for kind in ("lon", "lat")))
            return np.asarray(sum((axis - end) ** 2 for axis, end in zip(nodes, there, strict=True)))
        return np.asarray(sum(squares.values()))

    def areas(self) -> Array:
        """Of the cells, up to a factor: each one's width along x and y, times the cosine of its latitude."""
        from ensemble.domains.widths import axes_in_plan, cell_widths

        axes = axes_in_plan({dim: self.coordinate(dim) for dim in self.dims if dim in self.coordinates})
        if not axes:
            raise InputError(
                'is "area", but no dimension has coordinates such as x, y, lon or lat, from which cells would follow. '
                "Give the areas as a DataArray."
            )
        areas = np.ones(self.shape)
        for dim in axes:
            areas *= cell_widths(self.coordinate(dim)).reshape([-1 if other == dim else 1 for other in self.dims])
        return np.where(areas > 1e-12 * areas.max(), areas, 0.0).ravel()  # the cosine of 90° is not quite zero


def _differences(labels: AnyArray, wanted: Any, name: str, zone: str | None) -> Array:
    """Labels that are neither numbers nor times must match. A date is in the labels' `zone`, unless it is NumPy's."""
    if np.ndim(wanted):
        raise InputError(f"is {shown(wanted)}. Give one value, and call again for each further place.", name)
    wanted = getattr(wanted, "values", wanted)
    if labels.dtype.kind in "iuf":
        return np.asarray(labels.astype(float) - checked(name, number, wanted))
    if labels.dtype.kind in "Mm":
        import pandas as pd

        try:
            if np.asarray(wanted).dtype.kind in "biuf":
                raise TypeError
            kind: Any = pd.Timestamp if labels.dtype.kind == "M" else pd.Timedelta
            moment = kind(str(wanted) if isinstance(wanted, str) else np.asarray(wanted)[()])
            if zone and moment.tzinfo is None and np.asarray(wanted).dtype.kind != "M":
                moment = moment.tz_localize(zone)
        except (TypeError, ValueError):
            raise InputError(f"is {shown(wanted)}. Give a time, such as {str(labels.flat[0])!r}.", name) from None
        return np.asarray((labels - moment.to_numpy()) / np.timedelta64(1, "s"))
    is_same = labels == wanted
    if not np.any(is_same):
        raise InputError(f"is {shown(wanted)}, which no node has. Give one such as {shown(labels.flat[0])}.", name)
    return np.where(is_same, 0.0, np.nan)
