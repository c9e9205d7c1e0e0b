"""The cells of a model grid in each format that has a place for them. Values keep the simulator's order."""

from typing import Any, TextIO

import numpy as np

from ensemble.core.errors import InputError
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.io.exports.numbers import write_numbers
from ensemble.numerics.arrays import AnyArray, Array

_HEXAHEDRON = 12
_POLYHEDRON = 42


def write_discretization(file: TextIO, grid: ModelGrid, is_active: AnyArray) -> None:
    """MODFLOW 6's package DIS or DISV."""
    cells = grid.cells.arguments()
    sizes = dict(zip(("NLAY", "NROW", "NCOL") if "delr" in cells else ("NLAY", "NCPL"), grid.shape, strict=True))
    if "vertices" in cells:
        sizes["NVERT"] = len(cells["vertices"])
    write_placement(file, cells["origin"], cells["rotation"])
    file.writelines(["BEGIN DIMENSIONS\n", *(f"  {key} {size}\n" for key, size in sizes.items()), "END DIMENSIONS\n\n"])
    arrays = {key.upper(): cells[key] for key in ("delr", "delc") if key in cells}
    elevations = np.nan_to_num(0.0 - cells["depths"])
    file.write("BEGIN GRIDDATA\n")
    for name, values in (arrays | {"TOP": elevations[0], "BOTM": elevations[1:], "IDOMAIN": is_active}).items():
        file.write(f"  {name}\n    INTERNAL FACTOR 1\n")
        write_numbers(file, values, 10)
    file.write("END GRIDDATA\n")
    if "vertices" not in cells:
        return
    file.write("\nBEGIN VERTICES\n")
    file.writelines(f"  {number} {x!r} {y!r}\n" for number, (x, y) in enumerate(cells["vertices"].tolist(), start=1))
    file.write("END VERTICES\n\nBEGIN CELL2D\n")
    for number, ((x, y), ring) in enumerate(zip(cells["centres"].tolist(), cells["rings"] + 1, strict=True), start=1):
        vertices = dict.fromkeys(ring.tolist())
        print(" ", number, repr(x), repr(y), len(vertices), *vertices, file=file)
    file.write("END CELL2D\n")


def write_placement(file: TextIO, origin: Any, rotation: float) -> None:
    turn = f"  ANGROT {rotation:.15g}\n" if rotation else ""
    file.write(f"BEGIN OPTIONS\n  XORIGIN {origin[0]:.15g}\n  YORIGIN {origin[1]:.15g}\n{turn}END OPTIONS\n\n")


def write_corner_points(file: TextIO, grid: ModelGrid, is_active: AnyArray) -> None:
    """In map coordinates, so it needs no MAPAXES."""
    cells: Any = grid.cells
    layers, rows, columns = grid.shape
    file.write(f"SPECGRID\n{columns} {rows} {layers} 1 F /\n\nCOORD\n")
    write_numbers(file, cells.pillars, 3)
    file.write("/\n\nZCORN\n")
    for layer in range(layers):
        write_numbers(file, np.nan_to_num(cells.depths[layer : layer + 2]).transpose(0, 1, 3, 2, 4), 5)
    file.write("/\n\nACTNUM\n")
    write_numbers(file, is_active, 40)
    file.write("/\n")


def vtk_cells(grid: ModelGrid) -> tuple[Array, dict[str, AnyArray]]:
    """The points and the arrays of cells of a .vtu file. Each cell has corners of its own, as a fault needs."""
    corners = grid.cells.corners(*np.divmod(np.arange(grid.size), grid.size // grid.shape[0]))
    corners = np.nan_to_num(corners * np.array([1, 1, grid.downwards]))[:, :: int(grid.downwards)]
    # VTK wants the lower ring first, and counter-clockwise.
    ring = (corners[:, 0, :, :2] - corners[:, 0, :1, :2]) @ np.array([1, 1j])
    is_clockwise = (ring.conj() * np.roll(ring, -1, axis=1)).imag.sum(axis=1) < 0
    is_new = (np.diff(corners[..., :2], axis=2, prepend=np.inf) != 0).any(axis=(1, 3))
    if len(grid.dims) == 3:
        is_new[:] = True
    corners[is_clockwise] = corners[is_clockwise, :, ::-1]
    is_new[is_clockwise] = is_new[is_clockwise, ::-1]
    counts = is_new.sum(axis=1)
    points = corners[np.broadcast_to(is_new[:, None], corners.shape[:3])]
    offsets = np.cumsum(2 * counts)
    are_boxes = bool((counts == 4).all())
    types = np.full(grid.size, _HEXAHEDRON if are_boxes else _POLYHEDRON, np.uint8)
    arrays = {"connectivity": np.arange(len(points)), "offsets": offsets, "types": types}
    return points, arrays if are_boxes else arrays | _faces(counts, offsets - 2 * counts)


def _faces(counts: AnyArray, firsts: AnyArray) -> dict[str, AnyArray]:
    """Of prisms with so many sides. Each has the number of its faces, and then each face's size and points."""
    lengths = 3 + 7 * counts
    ends = np.cumsum(lengths)
    stream = np.empty(ends[-1], np.int64)
    for count in map(int, np.unique(counts)):
        ring = np.arange(count)
        sides = np.column_stack([ring, np.roll(ring, -1), np.roll(ring, -1) + count, ring + count])
        entries = np.concatenate([[count + 2], *([len(face), *face] for face in (ring[::-1], ring + count, *sides))])
        is_point = np.concatenate([[0], *([0] + [1] * len(face) for face in (ring, ring, *sides))])
        chosen = counts == count
        stream[(ends - lengths)[chosen, None] + np.arange(len(entries))] = entries + is_point * firsts[chosen, None]
    return {"faces": stream, "faceoffsets": ends}


def on_plan(data: Any, grid: ModelGrid | None) -> Any:
    """As on a plain or rotated grid, whose z is the number of the layer."""
    plan = grid.cells.plan if grid else None
    if plan is None:
        raise InputError("GeoTIFF has rows of pixels, but this grid has no regular plan. Export it as .vtu or .nc.")
    placed = plan.frame.attributes() if plan.frame else {}
    data = data.drop_vars(["x", "y", "z"]).rename(layer="z", row="y", column="x")
    return data.assign_coords(
        x=("x", (plan.x[1:] + plan.x[:-1]) / 2, placed),
        y=("y", (plan.y[1:] + plan.y[:-1]) / 2, placed),
        z=("z", data["z"].values + 1, {"positive": "down", "long_name": "layer"}),
    )
