"""Scattered points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, number
from ensemble.core.wording import counted
from ensemble.domains.domain import Coordinate, Domain
from ensemble.domains.sphere import given_coordinates
from ensemble.numerics.arrays import EPSILON, AnyArray, Array


class Points(Domain):
    """Scattered nodes, from one list of coordinates for each axis. Fields have the dimension `point`."""

    section = "points"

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
        **unknown: object,
    ) -> None:
        self._label(units, crs, unknown)
        given = given_coordinates(x, y, z, lon, lat)
        self.columns = {name: checked(name, _column, value) for name, value in given.items()}
        if not self.columns:
            raise InputError("is missing. Give the points' coordinates, such as x = [0.0, 0.4, 1.0].", "x")
        if len(lengths := {len(column) for column in self.columns.values()}) > 1:
            counts = ", ".join(f"{len(column)} in {name}" for name, column in self.columns.items())
            raise InputError(f"differ in number: {counts}. Give one for each point on every axis.", "coordinates")
        self.names = tuple(self.columns)
        self.dims = ("point",)
        self.shape = (lengths.pop(),)
        if self.is_spherical:
            self._check_sphere(*self.columns.values())

    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        return self.to_positions(self.node_coordinates(nodes))

    def node_coordinates(self, nodes: AnyArray | None = None) -> list[Array]:
        return [column if nodes is None else column[nodes] for column in self.columns.values()]

    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        distinct, firsts = np.unique(np.column_stack(self.positions()), axis=0, return_index=True)
        wanted = np.column_stack(places)
        nearest = KDTree(distinct, balanced_tree=False).query(wanted)[1]
        found = distinct[nearest]
        slack = 8 * EPSILON * np.abs(distinct).max(axis=0) + 1e-12 * np.ptp(distinct, axis=0)
        apart = np.abs(wanted - found)
        # Either may have been kept in single precision.
        with np.errstate(over="ignore"):
            is_single = (wanted.astype(np.float32) == found) | (found.astype(np.float32) == wanted)
        is_node = (apart <= slack) | (is_single & (apart <= 1e-5 * np.ptp(distinct, axis=0)))
        return np.where(is_node.all(axis=1), firsts[nearest], -1)

    def coordinates(self) -> dict[str, Coordinate]:
        return {
            name: (self.dims, column, self._attributes(name)) for name, column in self.columns.items()
        } | self._crs_coordinate()

    def settings(self) -> dict[str, Any]:
        columns: dict[str, Any] = {name: column.tolist() for name, column in self.columns.items()}
        return {"points": columns | self._labels()}

    def __repr__(self) -> str:
        return f"{counted(self.size, 'scattered point')} in {', '.join(self.names)}"


def _column(value: object) -> Array:
    given = np.asarray([number(item) for item in value] if isinstance(value, list | tuple) else value)
    if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "iuf":
        raise InputError(f"is {shown(value)}. Give a flat list of numbers, one for each point.")
    number(np.abs(given).max())
    column = given.astype(np.float64)
    column.flags.writeable = False
    return column
