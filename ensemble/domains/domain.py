"""What every set of nodes has in common."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np

from ensemble.core.errors import InputError, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.listing import ShortListing
from ensemble.core.parameters import AXIS_NAMES, checked, text
from ensemble.domains.axis import Axis
from ensemble.domains.crs import as_wkt, axis_attributes, warn_of_other_units
from ensemble.domains.frame import Frame
from ensemble.domains.sphere import CF_ATTRIBUTES, SPHERE_NAMES, cartesian, check_degrees, degrees
from ensemble.domains.timeline import Timeline
from ensemble.io.reading.tables import Table
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, spread_indices

DOMAINS: dict[str, type["Domain"]] = {}

# What users may call an axis of time.
_TIMES = ("t", "time", "times", "date", "dates")


class Domain(ShortListing):
    """The nodes that a field lives on.

    Other code asks a domain what it has, such as `axes` or `steps`, and never what class it is. A subclass that sets
    `section` can be given under that name in a workflow file.

    *Coordinates* are what the user gives and sees, one for each of `names`. *Positions* are what covariances take, one
    for each of `ndim`. They are the same, except on the sphere: there the coordinates are lon and lat in degrees, and
    the positions are x, y and z in km. And on a domain with a frame of its own, the coordinates are those of the map,
    while `axes` and positions follow the grid and its layers. A covariance takes those once it is `in_frame`.
    """

    section: ClassVar[str]
    shown_in_help: ClassVar[tuple[str, ...]] = ("ndim", "size")
    shown_attributes: ClassVar[tuple[str, ...]] = ("shape", "dims", "names", "units", "crs")
    # One for each of `names` if the positions form a rectilinear grid. Any other domain has none.
    axes: Mapping[str, Axis] = {}
    # One for each of `names` if the coordinates do so. Unlike `axes`, a grid on the sphere has these.
    coordinate_axes: Mapping[str, Axis] = {}
    names: tuple[str, ...]  # of the coordinates: some of x, y, z in that order, or lon and lat
    dims: tuple[str, ...]  # the dimensions of one realization, slowest first
    shape: tuple[int, ...]
    units: str | None
    crs: str | None
    # True at the nodes where the field exists, in the shape of a realization. None means all of them.
    mask: AnyArray | None = None
    # The pandas Index of the columns from which a domain of one dimension was made, if they had one.
    row_labels: Any = None
    # The names of axes, such as a time, whose steps cannot be added to those of the others.
    axes_apart: tuple[str, ...] = ()
    # The mask and the CRS that earlier releases took from the same input, if they took others.
    released_labels: Mapping[str, Any] = {}
    # The times, if its first dimension is time. All geometry then belongs to its `space`.
    timeline: Timeline | None = None
    # Where the x and y of its positions lie on the map, if they are not the map's own.
    frame: Frame | None = None
    # Whether its nodes are a simulator's cells, in layers.
    has_layers = False

    def __init_subclass__(cls) -> None:
        if "section" in vars(cls):
            DOMAINS[cls.section] = cls

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Domain":
        """From its section of a workflow file."""
        return cls(**table)

    @property
    def space(self) -> "Domain":
        """The nodes at one time."""
        return self

    @property
    def steps(self) -> tuple[float, ...] | None:
        """The signed step along each of `names`, or None unless the nodes form an even lattice."""
        steps = tuple(axis.step for axis in self.axes.values() if axis.step is not None)
        return steps if len(steps) == self.ndim else None

    def broadcast_positions(self) -> list[Array]:
        """The positions of all nodes, as arrays that broadcast against a realization."""
        return self.positions()

    def broadcast_coordinates(self) -> list[Array]:
        """The same of their coordinates."""
        if not self.coordinate_axes:
            return [axis.reshape(self.shape) for axis in self.node_coordinates()]
        axes = (self.coordinate_axes[name] for name in self.dim_axes)
        return open_mesh([axis.coordinates if axis.labels is None else axis.labels for axis in axes])[::-1]

    @property
    def dim_axes(self) -> tuple[str, ...]:
        """The key in `coordinate_axes` of each of `dims`."""
        return self.dims

    @property
    def has_own_frame(self) -> bool:
        return self.frame is not None or self.has_layers

    def own_frame(self) -> "Domain":
        """The nodes as samplers see them: in the same shape, with their positions as coordinates."""
        return self

    def well_coordinates(self, table: Table, is_z_named: bool) -> list[Array]:
        """Those of a table's rows, one array for each of `names`. A domain may refuse some."""
        return [table.values[name] for name in self.names]

    def refined(self, levels: int = 1) -> "Domain":
        """With its spacing halved that many times. Only a domain with `axes` can be refined."""
        raise NotImplementedError

    def part(self, nodes: Sequence[slice]) -> "Domain":
        """From one slice for each array dimension. Only a domain with `axes` has such parts."""
        raise NotImplementedError

    def with_mask(self, mask: AnyArray | None) -> Self:
        """The same nodes with another mask, which must have their shape, or with none."""
        if mask is self.mask:
            return self
        domain = copy(self)
        domain.mask = mask
        return domain

    @property
    def size(self) -> int:
        """The number of nodes, including any that a mask leaves out."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The dimensions of the space in which distances are measured."""
        return 3 if self.is_spherical else len(self.names)

    @property
    def is_spherical(self) -> bool:
        return self.names == SPHERE_NAMES

    @property
    def length_units(self) -> str | None:
        """The units of distances and of a covariance's lengths."""
        return "km" if self.is_spherical else self.units

    def to_positions(self, coordinates: Sequence[Array]) -> list[Array]:
        """The positions of any places, such as observations, from one array for each of `names`."""
        if not self.is_spherical:
            return list(coordinates)
        check_degrees(*coordinates)
        return cartesian(*coordinates)

    def to_coordinates(self, positions: Sequence[Array]) -> list[Array]:
        """The inverse of `to_positions`. Longitudes come out in the range that the domain's own have."""
        if not self.is_spherical:
            return list(positions)
        return degrees(positions, near=self.coordinates()["lon"][1])

    def along_axes(self, positions: Sequence[Array]) -> list[Array]:
        """Like `to_coordinates`, but as `coordinate_axes` count: 190° where the labels have jumped to -170°."""
        return degrees(positions, near=self.coordinate_axes["lon"].positions) if self.is_spherical else list(positions)

    def node_coordinates(self, nodes: AnyArray | None = None) -> list[Array]:
        """Like `positions`, with one array for each of `names`."""
        return self.positions(nodes)

    @abstractmethod
    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        """One flat array for each of `ndim`: of all nodes in storage order, or of those with these flat indices."""

    def nearest(self, place: Sequence[float]) -> int:
        """The flat index of the node nearest to a position."""
        squares = sum((axis - coordinate) ** 2 for axis, coordinate in zip(self.positions(), place, strict=True))
        return int(np.argmin(squares))

    @abstractmethod
    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        """The flat index of the node at each of these positions, allowing for rounding; -1 where there is none."""

    def as_released(self) -> Self:
        """With its nodes where release 0.1 placed them. It is the domain itself wherever they are the same."""
        return self

    def as_written(self) -> "Domain":
        """With the nodes exactly at their coordinates, also where those were rounded from an even lattice."""
        return self

    def at_origin(self) -> "Domain":
        """The same nodes, moved if that makes their differences more exact."""
        return self

    def bounds(self) -> list[tuple[float, float]]:
        """The least and greatest position along each of `ndim`."""
        return [(float(axis.min()), float(axis.max())) for axis in self.positions()]

    @abstractmethod
    def coordinates(self) -> dict[str, LabelledArray]:
        """Labels for the data, with CF attributes."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The domain as in a workflow file."""

    def settings_like(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        """`settings` in the form that a run has recorded, which an earlier release may have chosen."""
        return self.settings()

    def some_nodes(self, count: int) -> AnyArray:
        """Flat indices of at most `count` nodes, spread over the domain and the same in every release."""
        return spread_indices(self.size, count)

    def field_attributes(self) -> dict[str, str]:
        """What a field's coordinates leave unsaid, so that its domain can be told from the data."""
        attributes = {"grid_mapping": "crs"} if self.crs else {}
        attributes |= {"distances": "chord in km"} if self.is_spherical else {}
        return attributes | ({} if self.mask is None else {"masked_nodes": "NaN"})

    def _label(self, units: object, crs: object, unknown: dict[str, object], further_keys: Sequence[str] = ()) -> None:
        for key in unknown:
            known = [*AXIS_NAMES, *SPHERE_NAMES, "units", "crs", *further_keys]
            if key.lower() in _TIMES:
                raise InputError(
                    "is not an axis of space. Give the times to the field, as in RandomField(covariance, grid, "
                    "time=...) or in the table [time], and give the covariance a timescale.",
                    key,
                )
            meant = "like" if key in ("file", "path") and "like" in known else key
            raise InputError(f"is not a known key. {suggest(meant, known)}", key)
        self.units = None if units is None else checked("units", text, units)
        self.crs = None if crs is None else checked("crs", as_wkt, crs)
        if self.units and self.crs:
            warn_of_other_units(self.crs, self.units)

    def _check_sphere(self, lon: Array, lat: Array) -> None:
        check_degrees(lon, lat)
        if self.units and not self.units.lower().startswith(("deg", "°")):
            raise InputError(
                f"is '{self.units}', but lon and lat are always in degrees, and lengths in km. Leave it out.", "units"
            )
        if self.crs and axis_attributes(self.crs, "x").get("units") != CF_ATTRIBUTES["lon"]["units"]:
            raise InputError(
                'is not in degrees of longitude and latitude. Give one that is, such as "EPSG:4326", or use x and y.',
                "crs",
            )

    def _labels(self) -> dict[str, str]:
        return {key: value for key, value in (("units", self.units), ("crs", self.crs)) if value}

    def _attributes(self, name: str) -> dict[str, Any]:
        if name in CF_ATTRIBUTES:
            return {key: value for key, value in CF_ATTRIBUTES[name].items() if key != "axis" or self.coordinate_axes}
        attributes = {"long_name": name} | ({"units": self.units} if self.units else {})
        return attributes | (axis_attributes(self.crs, name, self.units) if self.crs else {})

    def _crs_coordinate(self) -> dict[str, LabelledArray]:
        if not self.crs:
            return {}
        return {"crs": LabelledArray((), np.array(0, np.int32), {"crs_wkt": self.crs, "spatial_ref": self.crs})}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self.settings() == other.settings()

    def __hash__(self) -> int:
        return hash((self.names, self.shape))
