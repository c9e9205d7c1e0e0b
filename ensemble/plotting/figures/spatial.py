"""Values together with their coordinates, on a grid, on a mesh or at scattered points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import AXIS_NAMES
from ensemble.domains.cells import centred_edges, midway_edges
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.domains.sphere import SPHERE_NAMES
from ensemble.fields.labels import UNNAMED
from ensemble.io.times import Times
from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.axes import span, tidy
from ensemble.plotting.figures.meshes import MeshShape
from ensemble.plotting.figures.placed_cells import Placed, placed_cells
from ensemble.reductions.reduction import Results

# How the names of dimensions begin, for the first, second and third axis of space.
_PREFIXES = (("x", "lon", "east"), ("y", "lat", "north"), ("z", "depth", "height", "elev"))
_LONGITUDES = ("lon", "longitude")
_LATITUDES = ("lat", "latitude")
# Among the coordinates, the key of the mesh.
_MESH = "ensemble mesh"

# What values are drawn on, where their coordinates give only the centres.
Cells = MeshShape | ModelGrid


def cells_of(domain: object) -> Cells | None:
    if isinstance(domain, Mesh):
        return MeshShape(domain)
    return domain if isinstance(domain, ModelGrid) else None


def with_units(name: str, attributes: Mapping[str, Any]) -> str:
    return f"{name} ({attributes['units']})" if attributes.get("units") else name


def axis_label(name: str, results: Results, key: str) -> str:
    """With the units of one of the results."""
    return with_units(name, results.variables[key].attributes) if key in results.variables else name


def quantity_label(name: str, attributes: Mapping[str, Any]) -> str:
    """For realizations: their long name, unless it is the one that every store has, with their units."""
    long_name = str(attributes.get("long_name", UNNAMED))
    return with_units(name if long_name == UNNAMED else long_name, attributes)


def with_mesh(coordinates: Mapping[str, LabelledArray], mesh: Cells | None) -> dict[str, LabelledArray]:
    """Add the mesh as a scalar coordinate, so that every variable on its points is drawn on its cells."""
    return {**coordinates, _MESH: LabelledArray((), mesh, {})} if mesh else dict(coordinates)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The positions of the nodes along one axis of space."""

    name: str
    label: str
    values: AnyArray
    # Whether these are longitudes that jump at the seam. `values` go on instead, as 190° for -170°.
    is_unwrapped: bool = False

    @classmethod
    def of(cls, name: str, label: str, values: AnyArray, is_axis: bool = False) -> Self:
        """`is_axis` says that the values are a grid's, and so in order."""
        if name.lower() not in _LONGITUDES or np.abs(values).max() > 720:
            return cls(name, label, values)
        if is_axis:
            steps = np.diff(values)
            has_jump = (np.abs(steps) > 180).any() and steps.min() < 0 < steps.max()
            return cls(name, label, np.unwrap(values, period=360), True) if has_jump else cls(name, label, values)
        # A region starts after the widest gap between its longitudes. Points all round the globe stay as they are.
        around = np.sort(values % 360)
        gaps = np.diff(around, prepend=around[-1] - 360)
        if np.ptp(values) <= 360 - gaps.max() + 30:
            return cls(name, label, values)
        return cls(name, label, np.where(values % 360 < around[gaps.argmax()], 360, 0) + values % 360, True)

    def near(self, other: "Coordinate") -> Self:
        """Longitudes in the range that the other's have. Anything else stays as it is."""
        if self.name.lower() not in _LONGITUDES:
            return self
        turns = np.rint((self.values - np.mean(span(other.values))) / 360)
        return replace(self, values=self.values - 360 * turns)

    def format(self, position: float) -> str:
        """Write a position to about a thousandth of the axis' length, however far from the origin it lies."""
        decimals = 2 - int(np.floor(np.log10(np.ptp(self.values) or 1)))
        return tidy(f"{round(position, decimals) + 0.0:,.12g}")

    def cells(self, most: int) -> tuple[AnyArray, AnyArray]:
        """At most that many cells in rising order: the node that each shows, and their edges."""
        order = np.argsort(self.values, kind="stable")
        nodes = self.values[order]
        if not np.ptp(nodes):
            return order[:1], np.array(span(nodes))
        edges = centred_edges(nodes)
        edges = midway_edges(nodes) if edges is None else edges
        if len(nodes) <= most:
            return order, edges
        # Neighbours are joined by their number and not by their width, which keeps the fine part of an uneven axis.
        bounds = np.linspace(0, len(nodes), most + 1)
        return order[((bounds[1:] + bounds[:-1]) / 2).astype(int)], np.interp(bounds, np.arange(len(edges)), edges)


@dataclass(frozen=True, eq=False)
class SpatialData:
    """A field to draw. `coordinates` are in the order x, y, z, and a grid's `values` are indexed [z, y, x].

    Axes without extent are left out, so a grid that is one node thick is drawn as a map.
    """

    values: AnyArray
    coordinates: tuple[Coordinate, ...]
    scattered: bool = False
    is_real_part: bool = False
    mesh: MeshShape | None = None  # of which the scattered points are the cells or the nodes
    is_only_layer: bool = False  # of a model grid, so that wells at any depth belong on its map
    layer_map: Callable[[int], "SpatialData"] | None = None  # of a volume of placed cells
    layer_count: int = 0
    legend: tuple[tuple[float, str], ...] = ()  # the code and the name of each facies

    @classmethod
    def of(cls, dims: tuple[str, ...], array: Any, coordinates: Mapping[str, LabelledArray]) -> Self:
        """From the dimensions, values and coordinates of a labelled array."""
        values = np.asarray(array)
        is_complex = values.dtype.kind == "c"
        values = values.real if values.dtype.kind in "fc" else values.astype(float)
        cells = coordinates[_MESH].values if _MESH in coordinates else None
        placed = placed_cells(dims, values, coordinates, cells if isinstance(cells, ModelGrid) else None)
        if placed:
            return replace(cls._on_cells(placed, dims, values, coordinates), is_real_part=is_complex)
        if "cell" in dims and {"x", "y", "z"} <= coordinates.keys() and values.size > 1:
            return replace(cls._at_centres(dims, values, coordinates), is_real_part=is_complex)
        # Scattered points have one dimension, along which their coordinates lie under other names.
        along = [name for name, coordinate in coordinates.items() if coordinate.dims == dims and dims != (name,)]
        columns = [name for name in AXIS_NAMES if name in along] or [name for name in SPHERE_NAMES if name in along]
        if len(dims) == 1 and columns:
            axes = [_coordinate(name, len(values), coordinates) for name in columns]
            mesh = cells if isinstance(cells, MeshShape) else None
            if mesh and mesh.dimension > 1 and mesh.mesh.size == len(values):
                return cls(values, tuple(axis for axis in axes if axis.name in mesh.names), True, is_complex, mesh)
            extended = [axis for axis in axes if np.ptp(axis.values)]
            return cls(values, tuple(extended or axes[:1]), True, is_complex)
        kept = [axis for axis, size in enumerate(values.shape) if size > 1] or [values.ndim - 1]
        values = values.reshape([values.shape[axis] for axis in kept])
        ranks = [_axis_of_space(dims[axis], coordinates) for axis in kept]
        order = list(range(len(kept)))
        if None not in ranks:
            order.sort(key=lambda axis: -(ranks[axis] or 0))
        axes = [_coordinate(dims[kept[axis]], values.shape[axis], coordinates) for axis in reversed(order)]
        return cls(values.transpose(order), tuple(axes), False, is_complex)

    @classmethod
    def _on_cells(
        cls, placed: Placed, dims: tuple[str, ...], values: AnyArray, coordinates: Mapping[str, LabelledArray]
    ) -> Self:
        mesh = placed.mesh
        is_turned = "x" in dims
        is_flipped = "z" in coordinates and coordinates["z"].attributes.get("positive") == "down"
        titles = {"x": "easting", "y": "northing"} if is_turned else {}
        titles |= {"z": "elevation"} if is_flipped or not is_turned else {}
        axes = tuple(
            Coordinate(name, with_units(titles.get(name, name), coordinates[name].attributes), mesh.mesh.columns[name])
            for name in mesh.names
        )
        on_cells = cls(values.ravel()[placed.picks], axes, True, False, mesh)
        if "layer" not in dims:
            return on_cells
        axis = dims.index("layer")

        def layer_map(layer: int) -> "SpatialData":
            labels = {name: _at_layer(along, layer) for name, along in coordinates.items()}
            return cls.of(dims[:axis] + dims[axis + 1 :], values.take(layer, axis), labels)

        count = values.shape[axis]
        return replace(on_cells, is_only_layer=count == 1, layer_map=layer_map, layer_count=count)

    @classmethod
    def _at_centres(cls, dims: tuple[str, ...], values: AnyArray, coordinates: Mapping[str, LabelledArray]) -> Self:
        """Polygons whose grid is not at hand are drawn as dots."""
        import xarray as xr

        sizes = dict(zip(dims, values.shape, strict=True))
        exists = np.isfinite(values) | ~np.isfinite(values).any()
        axes = []
        for name in AXIS_NAMES[: 3 if sizes.get("layer", 1) > 1 else 2]:
            along = coordinates[name]
            labels: Any = xr.Variable(along.dims, along.values)
            centres = labels.set_dims(sizes).values
            axes.append(Coordinate(name, with_units(name, along.attributes), centres[exists]))
        return cls(values[exists], tuple(axes), True)

    @classmethod
    def variable(cls, results: Results, name: str, row: int | None = None) -> Self:
        """From one variable of some statistics, or from one `row` along its first dimension."""
        array = results.variables[name]
        if row is None:
            return cls.of(array.dims, array.values, results.coordinates)
        return cls.of(array.dims[1:], array.values[row], results.coordinates)

    def with_legend(self, attributes: Mapping[Any, Any]) -> Self:
        """From CF's flags, unless the values are others. Those attributes outlast arithmetic, such as a mean."""
        codes = np.ravel(attributes.get("flag_values", ()))
        names = str(attributes.get("flag_meanings", "")).split()
        if not names or len(names) != len(codes) or codes.dtype.kind not in "iuf":
            return self
        if not (np.isin(self.values, codes) | np.isnan(self.values)).all():
            return self
        return replace(self, legend=tuple(sorted(zip(codes.astype(float).tolist(), names, strict=True))))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(coordinate.name for coordinate in self.coordinates)

    @property
    def ndim(self) -> int:
        return len(self.coordinates)

    @property
    def is_geographic(self) -> bool:
        """Whether this is a map of longitude and latitude."""
        if self.ndim != 2 or self.names[0].lower() not in _LONGITUDES or self.names[1].lower() not in _LATITUDES:
            return False
        return bool(np.abs(self.coordinates[1].values).max() < 90.001) and "(index)" not in self.coordinates[1].label

    def subset(self, points: AnyArray) -> Self:
        """Select some of the scattered points."""
        coordinates = tuple(replace(axis, values=axis.values[points]) for axis in self.coordinates)
        return replace(self, values=self.values[points], coordinates=coordinates)

    def middle_slice(self, axis: int) -> tuple[Self, str]:
        """The slice through the middle of a volume across one axis, and its position as text, such as "z = 5"."""
        across = self.coordinates[axis]
        index = int(np.abs(across.values - (across.values.min() + across.values.max()) / 2).argmin())
        values = np.moveaxis(self.values, -1 - axis, 0)[index]
        others = self.coordinates[:axis] + self.coordinates[axis + 1 :]
        position = f"{across.name} = {across.format(across.values[index])}"
        return replace(self, values=values, coordinates=others), position


def _at_layer(along: LabelledArray, layer: int) -> LabelledArray:
    if "layer" not in along.dims:
        return along
    dims = tuple(dim for dim in along.dims if dim != "layer")
    return LabelledArray(dims, np.take(along.values, layer, along.dims.index("layer")), along.attributes)


def _axis_of_space(dim: str, coordinates: Mapping[str, LabelledArray]) -> int | None:
    """0, 1 or 2 for x, y or z, if the dimension's CF attribute `axis` or its name tells."""
    hint = str(coordinates[dim].attributes.get("axis", dim) if dim in coordinates else dim).lower()
    return next((axis for axis, prefixes in enumerate(_PREFIXES) if hint.startswith(prefixes)), None)


def _coordinate(name: str, size: int, coordinates: Mapping[str, LabelledArray]) -> Coordinate:
    # A covariance map has the dimension lag_x in grid steps, and the coordinate distance_x in units of length.
    key = name.replace("lag_", "distance_")
    labels = coordinates.get(key) or coordinates.get(name) or LabelledArray((), None, {})
    values = np.asarray(labels.values)
    if values.dtype.kind in "mM" and values.shape == (size,) and not np.isnat(values).any():
        times = Times(values.astype(f"{values.dtype.kind}8[us]"), labels.attributes.get("time_zone"))
        return Coordinate(name, times.axis_label(name), times.numbers * 1.0)
    if values.dtype.kind not in "iuf" or values.shape != (size,) or not np.isfinite(values).all():
        return Coordinate(name, f"{name} (index)", np.arange(size) * 1.0)
    label = with_units(name, labels.attributes)
    if key != name and key in coordinates:
        axis = name.removeprefix("lag_")
        label = with_units(f"lag along {axis}", coordinates[axis].attributes if axis in coordinates else {})
    return Coordinate.of(name, label, np.asarray(values, float), labels.dims == (name,))
