"""Scattered points."""

import hashlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import AXIS_NAMES, checked, number, text
from ensemble.core.user_code import input_file
from ensemble.core.wording import counted
from ensemble.domains.domain import Domain
from ensemble.domains.sphere import SPHERE_NAMES, given_coordinates
from ensemble.io.reading.row_labels import shared_row_labels
from ensemble.numerics.arrays import EPSILON, AnyArray, Array

log = logging.getLogger("ensemble")

# run.json lists the coordinates of up to this many points. Of more, it has their count and a checksum.
_MOST_LISTED = 1000


class Points(Domain):
    """Scattered places, such as boreholes or integration points, from one list of coordinates for each axis.

    Fields have the dimension `point`, in the order given. Places may coincide, and then have the same value.
    `Points.read` takes them from a table, and `Mesh` from a finite-element mesh.

    Parameters
    ----------
    x, y, z : array_like, optional
        One coordinate for each point. Give the axes that exist: a vertical section has x and z.
    lon, lat : array_like, optional
        Degrees on the globe, in place of x, y and z. The covariance's lengths are then in km.
    units : str, optional
        A label for the coordinates, such as "m".
    crs : optional
        The coordinate reference system, such as "EPSG:28992". It labels the coordinates, and converts nothing.

    Examples
    --------
    >>> import ensemble as en
    >>> boreholes = en.Points(x=[0.0, 40.0, 65.0], y=[10.0, 0.0, 30.0], units="m")
    >>> boreholes
    3 scattered points in x, y
    >>> en.Ensemble(en.RandomField(en.Exponential(length=50.0), boreholes), 10, seed=1)[0].dims
    ('point',)
    """

    section = "points"
    shown_in_help: ClassVar[tuple[str, ...]] = ("read",)
    shown_attributes: ClassVar[tuple[str, ...]] = ("columns",)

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
        coordinates = given_coordinates(x, y, z, lon, lat)
        self.columns = {name: checked(name, _column, value) for name, value in coordinates.items()}
        if not self.columns:
            raise InputError("is missing. Give the points' coordinates, such as x = [0.0, 0.4, 1.0].", "x")
        lengths = {len(column) for column in self.columns.values()}
        if len(lengths) > 1:
            counts = ", ".join(f"{len(column)} in {name}" for name, column in self.columns.items())
            raise InputError(f"differ in number: {counts}. Give one for each point on every axis.", "coordinates")
        self.row_labels = shared_row_labels(coordinates)
        self.names = tuple(self.columns)
        self.dims = ("point",)
        self.shape = (lengths.pop(),)
        if self.is_spherical:
            self._check_sphere(*self.columns.values())

    @classmethod
    def read(
        cls,
        path: Any,
        *,
        x: str | None = None,
        y: str | None = None,
        z: str | None = None,
        lon: str | None = None,
        lat: str | None = None,
        sheet: str | None = None,
        units: str | None = None,
        crs: Any = None,
    ) -> Self:
        """Read places from a table with a header, one to a row.

        A row that lacks a coordinate is skipped, with a warning.

        Parameters
        ----------
        path : str, Path, DataFrame or dict of columns
            A CSV or other text file, an xlsx workbook or a GSLIB file.
        x, y, z : str, optional
            The columns that hold the coordinates. By default these are the ones called x, y and z, or else those with
            usual names such as Easting and Northing. If you name `x` or `y`, only the named columns are read.
        lon, lat : str, optional
            The columns that hold degrees on the globe. By default, a table with a longitude and a latitude and
            no x or y is read in this way. Name them as `x` and `y` to have them on a plane.
        sheet : str, optional
            The sheet of a workbook.
        units, crs : optional
            Labels for the coordinates.

        Returns
        -------
        Points

        Examples
        --------
        >>> import ensemble as en
        >>> table = {"name": ["B1", "B2"], "chainage": [0.0, 40.0], "level": [-3.0, -4.5]}
        >>> en.Points.read(table, x="chainage", z="level")
        2 scattered points in x, z
        """
        from ensemble.io.reading.places import read_places

        source = input_file(Path(path)) if isinstance(path, str | PathLike) else path
        table = read_places(source, given_coordinates(x, y, z, lon, lat), sheet)
        for note in table.notes:
            log.warning(note)
        columns: dict[str, Any] = table.values
        try:
            points = cls(**columns, units=units, crs=crs)
        except InputError as error:
            if error.key not in columns:
                raise
            raise InputError(f"{table.name}: {error}") from None
        if hasattr(path, "iloc"):
            points.row_labels = path.index[np.asarray(table.rows) - 1]
        return points

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        if "file" not in table:
            return cls(**table)
        known = ("file", *AXIS_NAMES, *SPHERE_NAMES, "sheet", "units", "crs")
        for key in (key for key in table if key not in known):
            raise InputError(f"is not a known key. {suggest(key, known)}", key)
        return cls.read(checked("file", text, table["file"]), **{key: table[key] for key in table if key != "file"})

    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        return self.to_positions(self.node_coordinates(nodes))

    def node_coordinates(self, nodes: AnyArray | None = None) -> list[Array]:
        return [column if nodes is None else column[nodes] for column in self.columns.values()]

    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        distinct, firsts = np.unique(np.column_stack(self.positions()), axis=0, return_index=True)
        wanted = np.column_stack(places)
        nearest = KDTree(distinct, balanced_tree=False).query(wanted)[1]
        closest = distinct[nearest]
        slack = 8 * EPSILON * np.abs(distinct).max(axis=0) + 1e-12 * np.ptp(distinct, axis=0)
        apart = np.abs(wanted - closest)
        # Either may have been kept in single precision.
        with np.errstate(over="ignore"):
            is_single = (wanted.astype(np.float32) == closest) | (closest.astype(np.float32) == wanted)
        is_node = (apart <= slack) | (is_single & (apart <= 1e-5 * np.ptp(distinct, axis=0)))
        return np.where(is_node.all(axis=1), firsts[nearest], -1)

    def coordinates(self) -> dict[str, LabelledArray]:
        return {
            name: LabelledArray(self.dims, column, self._attributes(name)) for name, column in self.columns.items()
        } | self._crs_coordinate()

    def settings(self) -> dict[str, Any]:
        if self.size <= _MOST_LISTED:
            return self._listed()
        summary = {"axes": list(self.names), "count": self.size, "sha256": checksum(self.columns.values())}
        return {"points": summary | self._labels()}

    def settings_like(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        """Release 0.1 listed the coordinates of any number of points."""
        is_listed = "points" in recorded and "sha256" not in recorded["points"]
        return self._listed() if is_listed else self.settings()

    def _listed(self) -> dict[str, Any]:
        columns: dict[str, Any] = {name: column.tolist() for name, column in self.columns.items()}
        return {"points": columns | self._labels()}

    def __repr__(self) -> str:
        return f"{counted(self.size, 'scattered point')} in {', '.join(self.names)}"


def checksum(arrays: Iterable[AnyArray]) -> str:
    """The SHA-256 of the arrays' values. It is the same on every machine, and for 0.0 and -0.0."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array + 0.0, "<f8").data)
    return digest.hexdigest()


def _column(value: object) -> Array:
    written = np.asarray([number(item) for item in value] if isinstance(value, list | tuple) else value)
    if written.ndim != 1 or written.size == 0 or written.dtype.kind not in "iuf":
        raise InputError(f"is {shown(value)}. Give a flat list of numbers, one for each point.")
    number(np.abs(written).max())
    column = written.astype(np.float64)
    column.flags.writeable = False
    return column
