"""The crossing test's problems on rotated grids and model grids. The dense answer knows only map coordinates."""

from dataclasses import dataclass, replace

import numpy as np
from map_kriging import turned

from crossing.chance import Chance, Ingredients, call
from crossing.problems import draw_problem, well_posed, with_values
from crossing.sites import Site

PLACED = Ingredients()
DISCRETIZATION = '__import__("flopy").discretization'


@dataclass(frozen=True)
class PlacedSite(Site):
    """It has no `axes`, since those would have to be the map's."""

    own_dims: tuple = ()
    own_shape: tuple = ()
    inside: object = None  # draws a place in the layers
    level: object = None  # the z of places once the layers are level

    @property
    def dims(self):
        return self.own_dims

    @property
    def shape(self):
        return self.own_shape

    @property
    def labels(self):
        return self.names if self.inside else ("easting", "northing", "z")[: len(self.names)]

    def in_space(self, places):
        return np.column_stack([places[:, :2], self.level(places)]) if self.level else places


def draw_placed_problem(seed):
    problem = draw_problem(seed, PLACED)
    chance = Chance(seed, "placed", problem.ingredients)
    variables = [_in_the_layers(chance, variable, problem.site) for variable in problem.variables]
    method = problem.method if problem.method in ("cholesky", "eigen") else "auto"
    problem = replace(problem, variables=variables, method=method, options=None, levels=0)
    return with_values(chance, well_posed(problem))


def _in_the_layers(chance, variable, site):
    if not (variable.readings and site.inside):
        return variable
    places = [at if (at == site.nodes).all(axis=1).any() else site.inside(chance) for at in variable.readings.places]
    return replace(variable, readings=replace(variable.readings, places=np.array(places), bounds=None))


def _placement(chance):
    return chance.pick([(0.0, 0.0), (300.0, -20.0), (5e4, 4e5)]), chance.pick([90.0, chance.number(-180, 180)] * 2)


def _widths(chance, count):
    return np.array([chance.size(5, 20) for _ in range(count)] if chance.happens(0.3) else [10.0] * count)


@PLACED.add(weight=2)
def rotated_grid(chance):
    names = tuple(chance.pick(["xy", "xy", "xyz"]))
    axes = [np.cumsum(_widths(chance, chance.whole(2, 8 if len(names) == 2 else 4))) for _ in names]
    axes = [axis[::-1] if chance.happens(0.2) else axis for axis in axes]
    origin, rotation = _placement(chance)
    x, y, *z = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
    nodes = np.column_stack([turned(x, y, origin, rotation), *map(np.ravel, z)])
    code = call("en.Grid", **dict(zip(names, axes, strict=True)), origin=list(origin), rotation=rotation)
    return PlacedSite(code, names, nodes, own_dims=names[::-1], own_shape=x.shape)


@PLACED.add(weight=3)
def model_grid(chance):
    """DIS, or the same cells as DISV. Each column has its own top and its own thicknesses."""
    shape = (chance.whole(2, 3), chance.whole(2, 4), chance.whole(2, 5))
    layers, rows, columns = shape
    delr = _widths(chance, columns)
    delc = _widths(chance, rows)
    x = np.cumsum([0, *delr])
    y = np.cumsum([0, *delc[::-1]])[::-1]
    faces = 50 - np.cumsum(chance.generator.uniform(1, 6, (layers + 1, rows, columns)).round(1), axis=0)
    active = np.ones(shape, int)
    active[0, 0, 0] = chance.pick([0, 1])
    origin, rotation = _placement(chance)
    middles = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    plan = turned(*middles, origin, rotation)
    nodes = np.column_stack([np.tile(plan, (layers, 1)), ((faces[1:] + faces[:-1]) / 2).ravel()])
    thickness = -np.diff(faces, axis=0).mean(axis=(1, 2), where=active > 0)
    level_faces = faces[0].mean(where=active[0] > 0) - np.cumsum([0, *thickness])

    def inside(chance):
        row = chance.whole(0, rows - 1)
        column = chance.whole(0, columns - 1)
        across, up, down = chance.generator.uniform(0.05, 0.95, 3)
        (place,) = turned(x[column] + across * delr[column], y[row + 1] + up * delc[row], origin, rotation)
        return [*place, np.interp(down, [0, 1], faces[[0, -1], row, column])]

    def level(places):
        u, v = turned(*(places[:, :2] - origin).T, (0, 0), -rotation).T
        of_places = faces[:, np.searchsorted(-y[1:-1], -v), np.searchsorted(x[1:-1], u)].T
        return [-np.interp(-z, -own, -level_faces) for z, own in zip(places[:, 2], of_places, strict=True)]

    dims = ("layer", "row", "column")
    kind = "StructuredGrid"
    cells = {"delr": f"np.array({delr.tolist()})", "delc": f"np.array({delc.tolist()})"}
    if chance.happens(0.4):
        corners = np.arange(x.size * y.size).reshape(y.size, x.size)[:-1, :-1].reshape(-1, 1)
        rings = (corners + np.array([0, 1, x.size + 1, x.size])).tolist()
        vertices = np.reshape(np.meshgrid(x, y), (2, -1)).T.tolist()
        centres = np.reshape(middles, (2, -1)).T.tolist()
        cells = {
            "vertices": repr([[number, *vertex] for number, vertex in enumerate(vertices)]),
            "cell2d": repr([[number, *centres[number], 4, *ring] for number, ring in enumerate(rings)]),
        }
        dims = ("layer", "cell")
        kind = "VertexGrid"
        shape = (layers, rows * columns)
    arrays = {"top": faces[0].reshape(shape[1:]), "botm": faces[1:].reshape(shape), "idomain": active.reshape(shape)}
    cells |= {name: f"np.array({values.tolist()})" for name, values in arrays.items()}
    source = call(f"{DISCRETIZATION}.{kind}", **cells, xoff=origin[0], yoff=origin[1], angrot=rotation)
    vertical = chance.pick(["layers", "layers", "true"])
    code = call("en.ModelGrid", source, repr(vertical))
    mask = active.reshape(shape) > 0
    return PlacedSite(
        code, tuple("xyz"), nodes, (), mask, 1.0, dims, shape, inside, level if vertical == "layers" else None
    )
