"""Small model grids whose geometry is known in closed form."""

import numpy as np
from map_kriging import turned

ORIGIN = (5e5, 4e6)
ROTATION = 20.0
SHAPE = (3, 4, 5)
THICKNESS = np.array([2.0, 6.0, 4.0])
# Each column's layers are this many times as thick. Its mean is 1, also over the active cells.
SWELL = 1 + 0.2 * (np.arange(5) - 2) * np.ones((4, 1))
TOP = 100 + 7.0 * np.arange(5) - 3.0 * np.arange(4)[:, None]
BOTTOMS = TOP - np.cumsum(THICKNESS)[:, None, None] * SWELL
IDOMAIN = np.ones(SHAPE, int)
IDOMAIN[0, 0, 2] = 0
IDOMAIN[1, 3, 2] = -1
DELR = np.full(5, 30.0)
DELC = np.full(4, 20.0)
PLACEMENT = {"xoff": ORIGIN[0], "yoff": ORIGIN[1], "angrot": ROTATION}


def dis(**changes):
    from flopy.discretization import StructuredGrid

    arguments = {"delc": DELC, "delr": DELR, "top": TOP, "botm": BOTTOMS, "idomain": IDOMAIN, **PLACEMENT}
    return StructuredGrid(**arguments | changes)


def disv():
    """The same cells, but the first is a triangle, and its neighbour has the rest of it."""
    from flopy.discretization import VertexGrid

    vertices = [[6 * row + column, 30.0 * column, 80 - 20.0 * row] for row in range(5) for column in range(6)]
    cells = []
    for row, column in np.ndindex(4, 5):
        first = 6 * row + column
        cells.append([5 * row + column, 15.0 + 30 * column, 70.0 - 20 * row, 4, first, first + 1, first + 7, first + 6])
    cells[0] = [0, 10.0, 73.0, 3, 0, 1, 6]
    cells[1] = [1, 45.0, 70.0, 5, 1, 2, 8, 7, 6]
    arrays = {"top": TOP.ravel(), "botm": BOTTOMS.reshape(3, 20), "idomain": IDOMAIN.reshape(3, 20)}
    return VertexGrid(vertices, cells, **arrays, **PLACEMENT)


def depth_of(u, v, level, is_downthrown):
    """At a share `level` of the way down the strata, from 0 to 12. The fault is at u = 90."""
    return 2000 + 0.125 * u - 0.0625 * v + level + 16 * is_downthrown


def place_of(u, v, depth, slant=0.0):
    return turned(u + slant * (depth - 2000), v + 0 * depth, ORIGIN, ROTATION)


def grdecl(path, slant=0.0, pinched=False):
    """A dipping grid with a fault, whose J runs against y. MAPAXES puts it on the map."""
    u, v = np.meshgrid(30.0 * np.arange(6), 80 - 20.0 * np.arange(5))
    coord = np.stack([u, v, 2000 + 0 * u, u + 64 * slant, v, 2064 + 0 * u], axis=-1)
    layer, side, row, down, column, across = np.indices((3, 2, 4, 2, 5, 2))
    level = np.append(0, np.cumsum(THICKNESS))[layer + side]
    if pinched:
        level = np.where((layer + side == 2) & (column + across <= 1), 2.0, level)
    zcorn = depth_of(30.0 * (column + across), 80 - 20.0 * (row + down), level, column >= 3)
    axes = turned([0, 0, 100], [100, 0, 0], ORIGIN, ROTATION)
    keywords = {"MAPAXES": axes, "COORD": coord, "ZCORN": zcorn, "ACTNUM": IDOMAIN.clip(0)}
    lines = ["-- A test", "SPECGRID", "5 4 3 1 F /"]
    for keyword, values in keywords.items():
        lines += [keyword, *(" ".join(map(repr, row)) for row in values.reshape(-1, 6).tolist()), "/"]
    path.write_text("\n".join([*lines, ""]))
    return path
