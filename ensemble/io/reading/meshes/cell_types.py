"""Types of cells, under meshio's names. A number after the shape counts the nodes of a higher order: "triangle6"."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.numerics.arrays import AnyArray

# A type of cell, and a row of node indices for each cell of that type.
CellBlock = tuple[str, AnyArray]


class CellShape(NamedTuple):
    name: str
    dimension: int
    corners: int | None  # they come first among a cell's nodes. A polygon has any number of them


_SHAPES = (
    CellShape("vertex", 0, 1),
    CellShape("line", 1, 2),
    CellShape("triangle", 2, 3),
    CellShape("quad", 2, 4),
    CellShape("polygon", 2, None),
    CellShape("tetra", 3, 4),
    CellShape("pyramid", 3, 5),
    CellShape("wedge", 3, 6),
    CellShape("hexahedron", 3, 8),
)
_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_VTK_HIGHER_ORDERS = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "PYRAMID")
# By VTK's numbers.
VTK_TYPES = {
    **{1: "vertex", 3: "line", 5: "triangle", 7: "polygon", 9: "quad"},
    **{10: "tetra", 12: "hexahedron", 13: "wedge", 14: "pyramid"},
    **{21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20", 26: "wedge15", 27: "pyramid13"},
    **{28: "quad9", 29: "hexahedron27", 30: "quad6", 31: "wedge12", 32: "wedge18", 33: "hexahedron24"},
    **{34: "triangle7", 35: "line4", 37: "pyramid19"},
    **{number: f"VTK_LAGRANGE_{name}" for number, name in enumerate(_VTK_HIGHER_ORDERS, start=68)},
    **{number: f"VTK_BEZIER_{name}" for number, name in enumerate(_VTK_HIGHER_ORDERS, start=75)},
}


def shape_of(cell_type: str) -> CellShape:
    name = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", str(cell_type).lower())
    for shape in _SHAPES:
        if shape.name == _VTK_NAMES.get(name, name):
            return shape
    known = ", ".join(shape.name for shape in _SHAPES)
    raise InputError(f"include the type {shown(cell_type)}, which is not supported. Use one of: {known}.", "cells")


def blocks_of(nodes: AnyArray, ends: AnyArray, types: AnyArray) -> list[tuple[int, AnyArray]]:
    """Cut one list of all cells' nodes into runs of one type and one size. `ends` has each cell's end in that list."""
    if not len(ends):
        return []
    sizes = np.diff(ends, prepend=0)
    changes = 1 + np.flatnonzero((types[1:] != types[:-1]) | (sizes[1:] != sizes[:-1]))
    return [
        (int(types[first]), nodes[ends[first] - sizes[first] : ends[stop - 1]].reshape(stop - first, sizes[first]))
        for first, stop in pairwise([0, *changes.tolist(), len(ends)])
    ]
