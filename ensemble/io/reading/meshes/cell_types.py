"""Types of cells, under meshio's names. A number after the shape counts the nodes of a higher order: "triangle6"."""

import re
from typing import NamedTuple

from ensemble.core.errors import InputError, shown
from ensemble.numerics.arrays import AnyArray

# A type of cell, and a row of node indices for each cell of that type.
CellBlock = tuple[str, AnyArray]


class Shape(NamedTuple):
    name: str
    dimension: int
    corners: int | None  # they come first among a cell's nodes. A polygon has any number of them


_SHAPES = (
    Shape("vertex", 0, 1),
    Shape("line", 1, 2),
    Shape("triangle", 2, 3),
    Shape("quad", 2, 4),
    Shape("polygon", 2, None),
    Shape("tetra", 3, 4),
    Shape("pyramid", 3, 5),
    Shape("wedge", 3, 6),
    Shape("hexahedron", 3, 8),
)
_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def shape_of(cell_type: str) -> Shape:
    name = re.sub(r"^vtk_lagrange_|\d+$", "", str(cell_type).lower())
    for shape in _SHAPES:
        if shape.name == _VTK_NAMES.get(name, name):
            return shape
    known = ", ".join(shape.name for shape in _SHAPES)
    raise InputError(f"include the type {shown(cell_type)}, which is not supported. Use one of: {known}.", "cells")
