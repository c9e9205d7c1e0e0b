"""The cells of a mesh as polygons: those of a surface, or the outer faces of a volume with one corner cut away."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from ensemble.domains.mesh import Mesh
from ensemble.io.reading.meshes.cell_types import shape_of
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.plotting.figures.axes import INK, detail
from ensemble.plotting.figures.raster import Limits, Picture, fan, picture_shape

# The corners of each face, in VTK's numbering.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
# The edges of more cells than this would hide their colours.
_MOST_OUTLINED = 1500

# A row of vertex indices for each polygon, and the index of the cell that each belongs to.
Polygons = tuple[AnyArray, AnyArray]


class MeshShape:
    """A mesh as it is drawn. It keeps what it works out, because several figures show the same mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        first_cell_type, _ = mesh.cells[0]
        self.dimension = shape_of(first_cell_type).dimension
        used = np.concatenate([nodes.ravel() for _, nodes in mesh.cells])
        ends = [(float(column[used].min()), float(column[used].max())) for column in mesh.vertices.T]
        axes = [axis for axis, (low, high) in enumerate(ends) if high > low]
        self.names = [mesh.names[axis] for axis in axes]
        self.vertices = mesh.vertices[:, axes]
        self.ends = np.array(ends)[axes]
        self._rasters: dict[tuple[int, int], Picture] = {}

    def _cells(self) -> Iterator[tuple[str, AnyArray, AnyArray]]:
        """For each block: its shape, its cells' corners and its cells' indices."""
        first = 0
        for name, nodes in self.mesh.cells:
            yield shape_of(name).name, nodes[:, : shape_of(name).corners], first + np.arange(len(nodes))
            first += len(nodes)

    @cached_property
    def polygons(self) -> list[Polygons]:
        if self.dimension == 2:
            return [(corners, cells) for _, corners, cells in self._cells()]
        faces = []
        middle = self.ends.mean(axis=1)
        for shape, corners, cells in self._cells():
            x, y, z = (self.vertices[:, axis][corners].mean(axis=1) - middle[axis] for axis in range(3))
            kept = (x >= 0) | (y >= 0) | (z <= 0)
            faces += [(corners[kept][:, face], cells[kept]) for face in _FACES[shape]]
        return self._unshared(faces)

    def _unshared(self, sides: list[Polygons]) -> list[Polygons]:
        """The faces or edges that only one cell has."""
        # The sum of random numbers names a set of vertices in any order, and sorts far faster than rows do.
        numbers = np.random.default_rng(0).integers(0, 2**60, len(self.vertices))
        keys = np.concatenate([numbers[corners].sum(axis=1) for corners, _ in sides])
        order = np.argsort(keys)
        is_new = np.diff(keys[order], prepend=-1, append=-1) != 0
        is_single = np.empty(len(keys), bool)
        is_single[order] = is_new[:-1] & is_new[1:]
        kept = np.split(is_single, np.cumsum([len(cells) for _, cells in sides[:-1]], dtype=int))
        return [(corners[rows], cells[rows]) for (corners, cells), rows in zip(sides, kept, strict=True)]

    @cached_property
    def outline(self) -> Array:
        """The two ends of each edge on the boundary of a surface."""
        edges = [
            (corners[:, [corner - 1, corner]], cells)
            for corners, cells in self.polygons
            for corner in range(corners.shape[1])
        ]
        return np.asarray(self.vertices[np.concatenate([ends for ends, _ in self._unshared(edges)])])

    def raster(self, shape: tuple[int, int], convert: Callable[[Array, AnyArray], Picture]) -> Picture:
        """The picture of that shape. `convert` makes it from the triangles' corners and the nodes that colour them."""
        if shape not in self._rasters:
            triangles = np.concatenate([fan(corners) for corners, _ in self.polygons])
            cells = np.concatenate([np.tile(cells, corners.shape[1] - 2) for corners, cells in self.polygons])
            nodes = triangles if self.mesh.at == "nodes" else cells[:, None]
            self._rasters[shape] = convert(self.vertices[triangles], nodes)
        return self._rasters[shape]

    def draw_map(self, ax: Axes, values: AnyArray, colours: dict[str, Any], limits: Limits, shape: float) -> None:
        """Draw a flat mesh within `limits`, on a map whose height over its width is `shape`."""
        count = sum(len(cells) for _, cells in self.polygons)
        has_polygons = self.mesh.at == "cells" and count <= detail(ax) ** 2 // 16
        if has_polygons or count <= _MOST_OUTLINED:
            polygons = [polygon for corners, _ in self.polygons for polygon in self.vertices[corners]]
        if has_polygons:
            ax.add_collection(
                PolyCollection(polygons, array=values, lw=0, antialiased=False, rasterized=True, **colours)
            )
        else:
            size = picture_shape(shape, detail(ax))
            self.raster(size, partial(Picture.of_triangles, limits=limits, shape=size)).draw(ax, values, colours)
        if count <= _MOST_OUTLINED:
            ax.add_collection(PolyCollection(polygons, fc="none", ec=INK, lw=0.2, alpha=0.3, rasterized=True))
        is_long = len(self.outline) > 200
        ax.add_collection(LineCollection(list(self.outline), colors=INK, linewidths=0.6, rasterized=is_long))
