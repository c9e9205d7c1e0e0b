"""The cells of a rotated grid or of a model grid, as a mesh in map coordinates."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.domains.cells import centred_edges, midway_edges
from ensemble.domains.frame import Frame
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.plotting.figures.meshes import MeshShape

# Beyond so many cells, neighbours are joined. More would be smaller than the figure's dots.
_MOST_ON_A_MAP = 250_000
_MOST_IN_A_VOLUME = 40_000
# Corners are the same if they agree to this share of the grid's extent.
_SAME_CORNER = 1e-6


class Placed(NamedTuple):
    """A mesh, and the flat index of the value that each of its cells shows."""

    mesh: MeshShape
    picks: AnyArray


def placed_cells(
    dims: tuple[str, ...], values: AnyArray, coordinates: Mapping[str, LabelledArray], grid: ModelGrid | None
) -> Placed | None:
    """None unless the values are a map or a volume of such cells. Those that are NaN are left out."""
    frame = Frame.from_attributes(coordinates["x"].attributes) if "x" in coordinates else None
    extended = {dim for dim, size in zip(dims, values.shape, strict=True) if size > 1}
    is_turned = frame is not None and {"x", "y"} <= extended <= {"x", "y", "z"}
    is_of_model = {"x", "y", "z"} <= coordinates.keys() and extended <= {"layer", "row", "column", "cell"}
    has_plan = {"row", "column"} <= extended or bool(grid and "cell" in extended)
    if not (is_turned or (is_of_model and has_plan)) or not np.isfinite(values).any():
        return None
    order: list[str] = [dim for dim in ("z", "layer", "y", "row", "cell", "x", "column") if dim in extended]
    flat = np.arange(values.size).reshape([size for size in values.shape if size > 1])
    flat = flat.transpose([[dim for dim in dims if dim in extended].index(dim) for dim in order])
    is_volume = order[0] in ("z", "layer")
    blocks = _blocks(order, flat.shape, _MOST_IN_A_VOLUME if is_volume else _MOST_ON_A_MAP)
    picks = flat[np.ix_(*((bounds[1:] + bounds[:-1]) // 2 for bounds in blocks))].ravel()
    if frame and is_turned:
        corners = _of_lattice(_turned_lattice(order, coordinates, frame, blocks))
    elif grid:
        corners = _of_model(grid, order, coordinates, blocks)
    else:
        corners = _of_lattice(_between_centres(order, coordinates, blocks))
    if is_volume and coordinates["z"].attributes.get("positive") == "down":
        corners[..., 2] *= -1
    is_shown = np.isfinite(values.ravel()[picks])
    if not is_shown.any():
        return None
    corners = corners[is_shown] if is_volume else corners[is_shown, :1, :, :2]
    mesh, cells = _mesh_of(corners.tobytes(), corners.shape)
    return Placed(mesh, picks[is_shown][cells])


def _blocks(dims: list[str], shape: tuple[int, ...], most: int) -> list[AnyArray]:
    """Along each dimension, the first index of each cell that is drawn, and the end. Polygons cannot be joined."""
    counts = list(shape)
    joinable = [axis for axis, dim in enumerate(dims) if dim != "cell"]
    while joinable and math.prod(counts) > most and max(counts[axis] for axis in joinable) > 8:
        longest = max(joinable, key=counts.__getitem__)
        counts[longest] = counts[longest] * 7 // 8
    return [np.linspace(0, size, count + 1).round().astype(int) for size, count in zip(shape, counts, strict=True)]


def _turned_lattice(
    dims: list[str], coordinates: Mapping[str, LabelledArray], frame: Frame, blocks: list[AnyArray]
) -> list[Array]:
    lines = []
    for dim, bounds in zip(dims, blocks, strict=True):
        nodes = np.asarray(coordinates[dim].values, float)
        sign = np.sign(nodes[1] - nodes[0])
        edges = centred_edges(sign * nodes)
        lines.append(sign * (midway_edges(sign * nodes) if edges is None else edges)[bounds])
    return frame.to_map(np.meshgrid(*lines, indexing="ij")[::-1])


def _between_centres(dims: list[str], coordinates: Mapping[str, LabelledArray], blocks: list[AnyArray]) -> list[Array]:
    """Without the grid itself, corners lie half way between the centres, and so faults are drawn as steep slopes."""
    import xarray as xr

    sizes = {dim: int(bounds[-1]) for dim, bounds in zip(dims, blocks, strict=True)}
    lattice = []
    for name in "xyz"[: len(dims)]:
        labels: Any = xr.Variable(coordinates[name].dims, coordinates[name].values)
        centres = labels.squeeze().set_dims(sizes).values
        for axis, bounds in enumerate(blocks):
            widths = [(int(other == axis),) * 2 for other in range(len(dims))]
            padded = np.pad(centres, widths, "reflect", reflect_type="odd")
            centres = (padded.take(bounds, axis) + padded.take(bounds + 1, axis)) / 2
        lattice.append(centres)
    return lattice


def _of_lattice(lattice: list[Array]) -> Array:
    """The corners as (cell, top or bottom, corner, axis)."""
    points = np.stack(lattice, axis=-1)
    sides = [points[:-1], points[1:]] if len(lattice) == 3 else [points[None]]
    rings = [np.stack([side[:, :-1, :-1], side[:, :-1, 1:], side[:, 1:, 1:], side[:, 1:, :-1]], -2) for side in sides]
    return np.stack(rings, axis=-3).reshape(-1, len(sides), 4, len(lattice))


def _of_model(
    grid: ModelGrid, dims: list[str], coordinates: Mapping[str, LabelledArray], blocks: list[AnyArray]
) -> Array:
    """Each corner of a block is that of the block's cell there."""
    bounds = dict(zip(dims, blocks, strict=True))
    ends = []
    for dim in grid.dims:
        labels = np.atleast_1d(coordinates[dim].values if dim in coordinates else 0)
        firsts = labels[bounds[dim][:-1]] if dim in bounds else labels
        lasts = labels[bounds[dim][1:] - 1] if dim in bounds else labels
        ends.append((np.minimum(firsts, lasts), np.maximum(firsts, lasts)))

    def corners_at(*sides: int) -> Array:
        layers, *plan = np.meshgrid(*(both[side] for both, side in zip(ends, sides, strict=True)), indexing="ij")
        return grid.cells.corners(layers.ravel(), np.ravel_multi_index(plan, grid.shape[1:]).ravel())

    if len(grid.dims) == 2:
        corners = np.stack([corners_at(side, 0)[:, side] for side in (0, 1)], axis=1)
    else:
        ring = ((0, 0), (0, 1), (1, 1), (1, 0))
        rings = [[corners_at(side, *at)[:, side, number] for number, at in enumerate(ring)] for side in (0, 1)]
        corners = np.array(rings).transpose(2, 0, 1, 3)
    return np.asarray(np.nan_to_num(corners * np.array([1, 1, grid.downwards])))


@lru_cache(maxsize=4)
def _mesh_of(content: bytes, shape: tuple[int, ...]) -> tuple[MeshShape, AnyArray]:
    """The mesh, and which of the given cells each of its own is. Several figures show the same cells."""
    places = np.frombuffer(content).reshape(-1, shape[-1])
    rounded = np.rint((places - places.min(axis=0)) / (_SAME_CORNER * np.ptp(places, axis=0) + 1e-300))
    keys = rounded.astype(np.int64) @ (2 ** (21 * np.arange(shape[-1])))
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    nodes = numbers.reshape(shape[:3])
    cells = np.arange(len(nodes))
    blocks: dict[str, Any]
    if shape[1] == 1:
        blocks = {"quad" if shape[2] == 4 else "polygon": nodes[:, 0]}
    elif shape[2] == 4:
        blocks = {"hexahedron": nodes.reshape(-1, 8)}
    else:  # a prism is a fan of wedges
        wedges = np.stack([nodes[:, :, [0, n - 1, n]].reshape(-1, 6) for n in range(2, shape[2])], axis=1)
        has_area = wedges[..., 1] != wedges[..., 2]
        blocks = {"wedge": wedges[has_area]}
        cells = np.nonzero(has_area)[0]
    return MeshShape(Mesh(places[firsts], blocks)), cells
