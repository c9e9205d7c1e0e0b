"""Domains, and the nodes that their finer levels must have."""

from dataclasses import dataclass, replace

import numpy as np

from crossing.chance import Ingredients, call

SITES = Ingredients()
EARTH_RADIUS = 6371.0
# The most nodes along an axis, by the number of axes. Some ways of sampling begin only at a few thousand nodes.
SMALL = {1: 24, 2: 8, 3: 4}
LARGE = {1: 3000, 2: 70, 3: 16}


@dataclass(frozen=True)
class Site:
    code: str
    names: tuple
    nodes: np.ndarray  # a row for each, in the order of a flattened realization
    axes: tuple = ()  # of a grid, in the order of `names`
    mask: np.ndarray | None = None
    unit: float = 1.0

    @property
    def is_globe(self):
        return self.names == ("lon", "lat")

    @property
    def labels(self):
        """What a field calls the coordinates in `nodes`."""
        return self.names

    @property
    def dims(self):
        return self.names[::-1] if self.axes else ("point",)

    @property
    def shape(self):
        return tuple(len(axis) for axis in self.axes[::-1]) or (len(self.nodes),)

    @property
    def exists(self):
        return np.ones(len(self.nodes), bool) if self.mask is None else self.mask.ravel()

    @property
    def even_axes(self):
        return [len(axis) < 3 or np.allclose(np.diff(axis), axis[1] - axis[0], 1e-6, 0) for axis in self.axes]

    @property
    def is_even(self):
        return bool(self.axes) and not self.is_globe and all(self.even_axes)

    @property
    def low(self):
        return self.nodes.min(axis=0)

    @property
    def extent(self):
        """Along each axis. One with a single node counts as one unit long."""
        spans = np.ptp(self.nodes, axis=0)
        return np.where(spans > 0, spans, self.unit)

    def in_space(self, places):
        """The positions between which distances are straight lines."""
        if not self.is_globe:
            return places
        lon, lat = np.radians(places.T)
        return EARTH_RADIUS * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def part(self, box):
        """`box` has a slice for each axis."""
        axes = tuple(axis[span] for axis, span in zip(self.axes, box, strict=True))
        mask = None if self.mask is None else self.mask[box[::-1]]
        return replace(self, axes=axes, nodes=_nodes_of(axes), mask=mask)

    def halved(self):
        axes = tuple(np.interp(np.arange(2 * len(axis) - 1) / 2, np.arange(len(axis)), axis) for axis in self.axes)
        mask = self.mask
        if mask is not None:
            for axis, size in enumerate(mask.shape):
                fine = np.arange(2 * size - 1)
                mask = mask.take(fine // 2, axis) & mask.take((fine + 1) // 2, axis)
        return replace(self, axes=axes, nodes=_nodes_of(axes), mask=mask)


def _nodes_of(axes):
    return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])


def _grid(chance, names, axes, unit=1.0):
    axes = tuple(axis[::-1] if chance.happens(0.2) else axis for axis in axes)
    shape = tuple(len(axis) for axis in axes[::-1])
    mask = None
    code = None
    if chance.happens(0.25):
        seed = chance.whole(0, 999)
        code = f"np.random.default_rng({seed}).random({shape[-chance.whole(1, len(shape)) :]}) < 0.8"
        mask = np.broadcast_to(eval(code), shape)
        if mask.sum() < 2:
            return None
    code = call("en.Grid", **dict(zip(names, axes, strict=True)), mask=code)
    return Site(code, names, _nodes_of(axes), axes, mask, unit)


def _names(chance):
    return tuple(chance.pick(["x", "x", "z", "xy", "xy", "xy", "xz", "xyz", "xyz"]))


def _origin(chance):
    """In units. Map coordinates are far larger than their differences."""
    return chance.pick([0.0, 0.0, -3.0, 500_000.0])


def _flat_grid(chance, draw_steps, most=SMALL):
    """`draw_steps(count, is_last_axis)` gives the steps along an axis."""
    names = _names(chance)
    unit = chance.unit()
    origin = _origin(chance)
    largest = most[len(names)]
    sizes = [chance.whole(max(2, largest // 3), largest) for _ in names]
    if len(names) > 1 and chance.happens(0.08):
        sizes[chance.whole(0, len(names) - 1)] = 1
    steps = [draw_steps(size - 1, name == names[-1]) for name, size in zip(names, sizes, strict=True)]
    return _grid(chance, names, [unit * (origin + np.cumsum([0, *along])) for along in steps], unit)


def _even_steps(chance, count):
    return [chance.pick([1.0, 1.0, 0.1, 2.5])] * count


def _uneven_steps(chance, count):
    return [chance.size(0.3, 3) for _ in range(count)]


@SITES.add(weight=8)
def even_grid(chance):
    return _flat_grid(chance, lambda count, _: _even_steps(chance, count))


@SITES.add(weight=1.5)
def uneven_grid(chance):
    return _flat_grid(chance, lambda count, _: _uneven_steps(chance, count))


@SITES.add(weight=2)
def layers(chance, most=SMALL):
    return _flat_grid(chance, lambda count, is_last: (_uneven_steps if is_last else _even_steps)(chance, count), most)


@SITES.add(weight=1.5)
def telescoped_grid(chance):
    return _flat_grid(chance, lambda count, _: [chance.pick([1.0, 2.0, 4.0]) for _ in range(count)])


@SITES.add(weight=0.6)
def large_grid(chance):
    return _flat_grid(chance, lambda count, _: _even_steps(chance, count), LARGE)


@SITES.add(weight=0.2)
def large_layers(chance):
    return layers(chance, LARGE)


@SITES.add(weight=2)
def points(chance):
    names = _names(chance)
    unit = chance.unit()
    places = chance.generator.uniform(0, 10, (chance.whole(2, 40), len(names))).round(2)
    if chance.happens(0.3):
        places = np.vstack([places, places[:1]])
    places = unit * (_origin(chance) + places)
    return Site(call("en.Points", **dict(zip(names, places.T, strict=True))), names, places, unit=unit)


@SITES.add(weight=1)
def mesh(chance):
    """Triangles and quadrilaterals on a bent lattice."""
    columns = chance.whole(3, 6)
    rows = chance.whole(2, 5)
    unit = chance.unit()
    vertices = _nodes_of([np.arange(1.0, columns + 1), np.arange(1.0, rows + 1)])
    vertices = unit * (_origin(chance) + vertices + chance.generator.uniform(-0.2, 0.2, vertices.shape).round(2))
    corners = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    quads = corners + np.array([0, 1, columns + 1, columns])
    cells = {"triangle": np.vstack([quads[:1, [0, 1, 2]], quads[:1, [0, 2, 3]]]), "quad": quads[1:]}
    at = chance.pick(["cells", "nodes"])
    nodes = vertices if at == "nodes" else np.vstack([vertices[block].mean(axis=1) for block in cells.values()])
    return Site(call("en.Mesh", vertices, cells, at=f'"{at}"'), ("x", "y"), nodes, unit=unit)


@SITES.add(weight=1)
def whole_globe(chance):
    count = chance.pick([4, 6, 9])
    lon = chance.pick([0.0, -180.0]) + 360 / count * np.arange(count + chance.pick([0, 1]))
    edge = chance.pick([90.0, 75.0])
    return _grid(chance, ("lon", "lat"), [lon, np.linspace(-edge, edge, chance.whole(3, 6))])


@SITES.add(weight=1)
def region_of_the_globe(chance):
    draw_steps = chance.pick([_even_steps, _even_steps, _uneven_steps])
    lon = chance.pick([-4.0, 100.0, 177.0]) + np.cumsum([0, *draw_steps(chance, chance.whole(2, 7))])
    lat = chance.pick([-70.0, -2.0, 45.0]) + np.cumsum([0, *draw_steps(chance, chance.whole(2, 6))])
    return _grid(chance, ("lon", "lat"), [lon, lat])


@SITES.add(weight=0.6)
def points_on_the_globe(chance):
    places = chance.generator.uniform([-180, -90], [180, 90], (chance.whole(3, 30), 2)).round(1)
    return Site(call("en.Points", lon=places[:, 0], lat=places[:, 1]), ("lon", "lat"), places)
