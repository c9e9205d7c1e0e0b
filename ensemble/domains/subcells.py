"""Points within the cells of a grid or a mesh, with weights that average over each cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.domains.axis import Axis
from ensemble.domains.cells import centred_edges, midway_edges
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.division import factors_of, repeated, shares_of
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.domains.points import Points
from ensemble.io.reading.meshes.cell_types import shape_of
from ensemble.numerics.arrays import AnyArray, Array, open_mesh

# What each point takes before any field is made on it: its place, its weight, its cell and its rank.
_BYTES_OF_A_POINT = 64
# Each shape as a line, a square or a cube of which some corners coincide. The first axis changes fastest.
_AS_A_BOX = {
    "line": (0, 1),
    "triangle": (0, 1, 2, 2),
    "quad": (0, 1, 3, 2),
    "tetra": (0, 1, 2, 2, 3, 3, 3, 3),
    "pyramid": (0, 1, 3, 2, 4, 4, 4, 4),
    "wedge": (0, 1, 2, 2, 3, 4, 5, 5),
    "hexahedron": (0, 1, 3, 2, 4, 5, 7, 6),
}


@dataclass(frozen=True)
class Subcells:
    points: Domain
    owners: AnyArray  # the flat index of each point's cell
    factors: tuple[int, ...]  # on a grid, the points of a cell along each array axis. A mesh's follow each other.
    weights: Array | None  # they broadcast to the points, and sum to 1 in each cell. None if all are equal.


def subcells(domain: Domain, counts: Sequence[int]) -> Subcells:
    """`counts` are the points along each of the domain's `names`."""
    if isinstance(domain, Mesh):
        if domain.at != "cells":
            raise InputError('lies on the nodes of a mesh, which have no cells. Give the mesh at="cells".')
        return _of_mesh(domain, max(counts))
    if isinstance(domain, Grid):
        return _of_grid(domain, counts)
    if isinstance(domain, ModelGrid):
        return _of_model_grid(domain, counts)
    if isinstance(domain, Points):
        raise InputError("lies on scattered points, which have no cells. Use a Grid or a Mesh.")
    raise InputError(f"lies on a {type(domain).__name__}, for which averages are not built. Use a Grid or a Mesh.")


def _require_memory(count: int) -> None:
    require_memory(_BYTES_OF_A_POINT * count, f"{count:,} points in the cells", "Use fewer points")


def _of_grid(grid: Grid, counts: Sequence[int]) -> Subcells:
    """The midpoints of equal parts, so that an even grid stays even and keeps its fast samplers."""
    if grid.size == 1:
        raise InputError("lies on one node, whose cell has no size. Give the grid a second node along each axis.")
    axes = grid.coordinate_axes
    counts = [count if axis.size > 1 else 1 for axis, count in zip(axes.values(), counts, strict=True)]
    _require_memory(grid.size * math.prod(counts))
    factors = tuple(counts[::-1])
    points = grid.with_axes(_divided(name, axes[name], count) for name, count in zip(axes, counts, strict=True))
    cells = open_mesh([np.arange(size) // factor for size, factor in zip(points.shape, factors, strict=True)])
    owners = np.ravel_multi_index(np.broadcast_arrays(*cells), grid.shape)
    if grid.mask is not None:
        points = points.with_mask(np.broadcast_to(grid.mask, grid.shape).ravel()[owners])
    weights = None
    if grid.is_spherical:
        areas = np.cos(np.radians(points.lat)).reshape(-1, factors[0])
        weights = (areas / areas.sum(axis=1, keepdims=True)).reshape(-1, 1) / factors[1]
    return Subcells(points, owners.ravel(), factors, weights)


def _of_model_grid(grid: ModelGrid, counts: Sequence[int]) -> Subcells:
    """The centres of smaller cells, weighted by their volumes."""
    factors = factors_of(grid.cells, counts)
    _require_memory(4 * grid.size * math.prod(factors))  # each has corners too
    points = grid.divided(counts)
    owners = repeated(np.arange(grid.size).reshape(grid.shape), factors)
    return Subcells(points, owners.ravel(), factors, shares_of(points.cells, factors))


def _divided(name: str, axis: Axis, count: int) -> Axis:
    if count == 1:
        return axis
    edges = _edges(axis)
    if name == "lat":
        edges = np.clip(edges, -90.0, 90.0)
    if axis.step is not None and np.array_equal(edges, _edges(axis)):
        step = axis.step / count
        return Axis(axis.size * count, axis.start - step * (count - 1) / 2, step)
    shares = (np.arange(count) + 0.5) / count
    return Axis.parse((edges[:-1, None] + np.diff(edges)[:, None] * shares).ravel())


def _edges(axis: Axis) -> Array:
    """The faces that exports to simulators have."""
    sign = np.sign(axis.positions[-1] - axis.positions[0])
    rising = sign * axis.positions
    edges = centred_edges(rising)
    return np.asarray(sign * (midway_edges(rising) if edges is None else edges))


def _of_mesh(mesh: Mesh, count: int) -> Subcells:
    """Gauss-Legendre points, weighted by the Jacobian. A cell of a higher order counts with straight edges."""
    centres = np.column_stack(mesh.node_coordinates())
    if count == 1:
        return Subcells(mesh, np.arange(mesh.size), (), np.ones(mesh.size))
    dimension = shape_of(mesh.cells[0][0]).dimension
    boxes = sum(len(nodes) if shape_of(name).corners else nodes.size for name, nodes in mesh.cells)
    _require_memory(boxes * count**dimension)
    places = []
    volumes = []
    sizes = []
    first = 0
    for name, nodes in mesh.cells:
        corners = _boxes(shape_of(name).name, mesh.vertices[nodes], centres[first : first + len(nodes)])
        in_boxes, of_points = _quadrature(corners, dimension, count)
        places.append(in_boxes.reshape(-1, centres.shape[1]))
        of_cells = of_points.reshape(len(nodes), -1)
        totals = of_cells.sum(axis=1, keepdims=True)
        volumes.append(
            np.where(totals > 0, of_cells / np.where(totals > 0, totals, 1.0), 1 / of_cells.shape[1]).ravel()
        )
        sizes.append(np.full(len(nodes), of_cells.shape[1]))
        first += len(nodes)
    columns: dict[str, Any] = dict(zip(mesh.names, np.concatenate(places).T, strict=True))
    points = Points(**columns, units=mesh.units, crs=mesh.crs)
    return Subcells(points, np.repeat(np.arange(mesh.size), np.concatenate(sizes)), (), np.concatenate(volumes))


def _boxes(shape: str, corners: Array, centres: Array) -> Array:
    """With the axes (box, corner, coordinate). A polygon is a fan of triangles around its centre."""
    if shape != "polygon":
        return corners[:, _AS_A_BOX[shape]]
    middle = np.broadcast_to(centres[:, None], corners.shape)
    return np.stack([corners, np.roll(corners, -1, axis=1), middle, middle], axis=2).reshape(-1, 4, corners.shape[2])


def _quadrature(corners: Array, dimension: int, count: int) -> tuple[Array, Array]:
    """The points (box, point, coordinate), and the volume that each stands for."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    values = np.column_stack([1 - nodes, 1 + nodes]) / 2
    slopes = np.tile([-0.5, 0.5], (count, 1))

    def mapped(along: int | None) -> Array:
        """The points, or their derivatives along one axis of the box."""
        matrix = np.ones((1, 1))
        for axis in range(dimension):
            matrix = np.kron(slopes if axis == along else values, matrix)
        return np.asarray(np.einsum("pc,bcx->bpx", matrix, corners - corners[:, :1]))

    tangents = np.stack([mapped(axis) for axis in range(dimension)], axis=2)
    jacobians = np.sqrt(np.maximum(np.linalg.det(tangents @ tangents.swapaxes(2, 3)), 0.0))
    of_box = math.prod(open_mesh([weights] * dimension)) * np.ones(())
    return corners[:, :1] + mapped(None), jacobians * of_box.ravel()
