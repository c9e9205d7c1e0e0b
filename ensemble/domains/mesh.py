"""Finite-element meshes."""

import logging
from collections.abc import Mapping
from copy import copy
from itertools import groupby
from os import PathLike
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.parameters import AXIS_NAMES, checked, one_of
from ensemble.core.wording import counted
from ensemble.domains.points import Points, checksum
from ensemble.io.reading.meshes import read_mesh
from ensemble.io.reading.meshes.cell_types import CellBlock, shape_of
from ensemble.numerics.arrays import AnyArray, Array

log = logging.getLogger("ensemble")

_PLACES = ("cells", "nodes")
# A coordinate counts as zero up to this fraction of the mesh's extent, which allows for a CAD program's rounding.
_FLAT = 1e-9
# The relative error of a centroid, with room for a polygon of many corners.
_ROUNDING = 1e-14


class Mesh(Points):
    """The cell centres or the nodes of a finite-element mesh: `Points` that remember their cells.

    Fields have the dimension `point`, in the order of the cells or of the nodes. A run keeps its mesh, so that its
    report draws the cells and `ensemble export` writes a .vtu file. Use `Mesh.read` for a mesh that is in a file.

    Parameters
    ----------
    vertices : array of shape (nodes, 1 to 3)
        The x, y and z of each node. A flat mesh with z = 0 has the axes x and y, and one with y = 0 has x and z.
    cells : dict, or list of pairs
        For each type of cell, an array with a row of node indices for each cell, counted from 0. The types have
        meshio's names, such as "triangle", "quad8" or "tetra10". The rows of "polygon" may differ in length. Only
        those of the highest dimension are cells: the lines around a surface and the faces of a volume are left out.
    at : {"cells", "nodes"}
        Where the field has its values. A cell's value is that at the mean of its corners, or at the centroid of a
        "polygon", and not an average over the cell. Every node has a value, also one that no cell uses, so the
        numbering stays that of `vertices`.
    units, crs : optional
        Labels for the coordinates, as for a `Grid`.

    Attributes
    ----------
    vertices : array with a row for each node, and a column for each axis that the mesh has
    cells : tuple of (type, node indices)
    at : str

    Examples
    --------
    >>> import ensemble as en
    >>> corners = [[0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0]]
    >>> mesh = en.Mesh(corners, {"line": [[0, 1]], "triangle": [[0, 1, 2], [0, 2, 3]]})
    >>> mesh
    Mesh of 2 cells and 4 nodes in x, y, with values at the cells
    >>> field = en.Ensemble(en.RandomField(en.Exponential(length=5.0), mesh), 10, seed=1)[0]
    >>> field.x.values
    array([2., 1.])
    """

    section = "mesh"
    shown_attributes = ("vertices", "cells", "at")

    def __init__(
        self, vertices: Any, cells: Any, at: str = "cells", *, units: str | None = None, crs: Any = None
    ) -> None:
        self.at = checked("at", one_of(_PLACES), at)
        nodes = checked("vertices", _vertices, vertices)
        self.cells = _highest_cells(cells, len(nodes))
        axes = _axes_spanned(nodes, self.cells)
        self.vertices: Array = nodes[:, axes]
        self.vertices.flags.writeable = False
        places = self.vertices if self.at == "nodes" else self._centres()
        self._has_centroids = self.at == "cells" and self._has_polygons and bool((places != self._corner_means()).any())
        columns: dict[str, Any] = {AXIS_NAMES[axis]: column for axis, column in zip(axes, places.T, strict=True)}
        super().__init__(**columns, units=units, crs=crs)

    @classmethod
    def read(  # type: ignore[override]
        cls, path: str | PathLike[str], at: str = "cells", *, units: str | None = None, crs: Any = None
    ) -> Self:
        """Read a mesh from Gmsh (.msh), VTK (.vtu, .vtk), Abaqus (.inp), XDMF or another of meshio's formats.

        All formats but Abaqus need the library meshio.

        Parameters
        ----------
        path : str or Path
            A local file.
        at : {"cells", "nodes"}
            Where the field has its values. They are in the file's order of cells, or of nodes.
        units, crs : optional
            Labels for the coordinates.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import ensemble as en
        >>> lines = ["*Node", "1, 0, 0", "2, 2, 0", "3, 2, 1", "4, 0, 1", "*Element, type=CPE4", "1, 1, 2, 3, 4"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "block.inp")
        ...     _ = path.write_text("\\n".join(lines))
        ...     en.Mesh.read(path, at="nodes")
        Mesh of 1 cell and 4 nodes in x, y, with values at the nodes
        """
        checked("at", one_of(_PLACES), at)
        file, vertices, cells = read_mesh(path)
        try:
            mesh = cls(vertices, cells, at, units=units, crs=crs)
        except InputError as error:
            if error.key not in ("vertices", "cells"):
                raise
            raise InputError(f"{file}: its {error}") from None
        mesh._warn_of_missing_cells(file.name)
        return mesh

    def _warn_of_missing_cells(self, name: str) -> None:
        """A file may lack cells and still be valid: Gmsh saves only those in physical groups, if there are any."""
        dimension = shape_of(self.cells[0][0]).dimension
        unused = np.count_nonzero(~_is_used(len(self.vertices), self.cells))
        if dimension < self.ndim:
            present = "lines" if dimension == 1 else "surfaces"
            lacking = "surfaces" if dimension == 1 else "volumes"
            log.warning(
                "%s has no %s, so its %s are taken as the cells, in %d-d space.", name, lacking, present, self.ndim
            )
        elif unused > 5 + len(self.vertices) // 100:
            log.warning(
                "%s has %s that no cell uses. Check that no cells are missing.", name, counted(int(unused), "node")
            )

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        known = ("file", "at", "units", "crs")
        for key in (key for key in table if key not in known):
            raise InputError(f"is not a known key. {suggest('file' if key == 'path' else key, known)}", key)
        if "file" not in table:
            raise InputError('is missing. Name the mesh, as in file = "slope.msh".', "file")
        return cls.read(table["file"], **{key: value for key, value in table.items() if key != "file"})

    @property
    def _has_polygons(self) -> bool:
        return any(shape_of(name).corners is None for name, _ in self.cells)

    def _corner_means(self) -> Array:
        corners = (nodes[:, : shape_of(name).corners].T for name, nodes in self.cells)
        return np.concatenate([sum(self.vertices[corner] for corner in block) / len(block) for block in corners])

    def _centres(self) -> Array:
        centres = self._corner_means()
        first = 0
        for name, nodes in self.cells:
            block = centres[first : first + len(nodes)]
            if shape_of(name).corners is None:  # hanging nodes would pull the mean to their side
                block += _centroid_shifts(self.vertices[nodes] - block[:, None], block)
            first += len(nodes)
        return centres

    def as_released(self) -> Self:
        """Earlier releases put a polygon's value at the mean of its corners."""
        if not self._has_centroids:
            return self
        mesh = copy(self)
        mesh._has_centroids = False
        means = np.ascontiguousarray(self._corner_means().T)
        means.flags.writeable = False
        mesh.columns = dict(zip(self.names, means, strict=True))
        return mesh

    def arguments(self) -> dict[str, Any]:
        """The arguments that make this mesh again. The vertices have x, y and z, with zeros for an axis it lacks."""
        vertices = np.zeros((len(self.vertices), 3))
        vertices[:, [AXIS_NAMES.index(name) for name in self.names]] = self.vertices
        return {"vertices": vertices, "cells": self.cells, "at": self.at} | self._labels()

    def settings(self) -> dict[str, Any]:
        counts = {"cells": sum(len(nodes) for _, nodes in self.cells), "nodes": len(self.vertices)}
        content = checksum([self.vertices, *(nodes for _, nodes in self.cells)])
        table = {"at": self.at, "axes": list(self.names), **counts, "sha256": content}
        if self._has_centroids:
            table["polygons"] = "centroids"
        return {"mesh": table | self._labels()}

    def __repr__(self) -> str:
        cells = sum(len(nodes) for _, nodes in self.cells)
        nodes = len(self.vertices)
        size = f"{counted(cells, 'cell')} and {counted(nodes, 'node')}"
        return f"Mesh of {size} in {', '.join(self.names)}, with values at the {self.at}"


def _vertices(value: object) -> Array:
    try:
        nodes = np.array(value, np.float64)
    except (TypeError, ValueError):
        nodes = np.empty(1)
    if not nodes.size:
        raise InputError("are missing. A mesh needs nodes and cells.")
    if nodes.ndim != 2 or nodes.shape[1] > 3:
        raise InputError(f"are {shown(value)}. Give a row of one to three coordinates for each node.")
    is_finite = (np.abs(nodes) <= 1e60).all(axis=1)
    if not is_finite.all():
        raise InputError(f"include {nodes[np.argmin(is_finite)].tolist()}. Give finite coordinates for every node.")
    return nodes


def _highest_cells(cells: Any, node_count: int) -> tuple[CellBlock, ...]:
    """The cells of the highest dimension in their order, with neighbouring blocks of one type joined."""
    try:
        by_type = [(str(name), nodes) for name, nodes in (cells.items() if isinstance(cells, Mapping) else cells)]
        dimension = max((shape_of(name).dimension for name, nodes in by_type if len(nodes)), default=0)
        highest = [(name, nodes) for name, nodes in by_type if shape_of(name).dimension == dimension]
        blocks = [(name, rows) for name, nodes in highest for rows in _even_rows(name, nodes)]
    except InputError:
        raise
    except (TypeError, ValueError):
        example = '{"triangle": [[0, 1, 2]]}'
        raise InputError(f"are {shown(cells)}. Give node indices for each type, as in {example}.", "cells") from None
    if not dimension:
        raise InputError("are missing. Give lines, surfaces or volumes, or use Points for places alone.", "cells")
    blocks = [(name, nodes) for name, nodes in blocks if nodes.size]
    for name, nodes in blocks:
        least = shape_of(name).corners or 3
        if nodes.ndim != 2 or nodes.dtype.kind not in "iu" or nodes.shape[1] < least:
            raise InputError(f"of type '{name}' need a row of at least {least} node indices each.", "cells")
        if nodes.min() < 0 or nodes.max() >= node_count:
            raise InputError(f"use a node that is not among the {node_count:,} given. Check the numbering.", "cells")
    joined = []
    for (name, _), group in groupby(blocks, lambda block: (block[0], block[1].shape[1])):
        joined.append((name, np.concatenate([nodes.astype(np.int64) for _, nodes in group])))
        joined[-1][1].flags.writeable = False
    return tuple(joined)


def _even_rows(name: str, nodes: Any) -> list[AnyArray]:
    """The cells as arrays. Polygons take another one wherever their number of corners changes."""
    if shape_of(name).corners or (isinstance(nodes, np.ndarray) and nodes.dtype != object):
        return [np.asarray(nodes)]
    return [np.array(list(rows)) for _, rows in groupby(nodes, len)]


def _centroid_shifts(corners: Array, means: Array) -> Array:
    """From the mean of each polygon's corners to its centroid. `corners` has them as (polygon, corner, axis), less it.

    It is zero for a polygon without area, and where it is only rounding, so that regular polygons keep their values.
    """
    spatial = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])
    normals = np.cross(spatial, np.roll(spatial, -1, axis=1))
    # Signed, for polygons that are not convex, and each times the whole area.
    weights = (normals * normals.sum(axis=1, keepdims=True)).sum(axis=2)
    total = weights.sum(axis=1)
    radius = np.abs(corners).max(axis=(1, 2))
    has_area = total > (_FLAT * radius**2) ** 2
    moments = (weights[..., None] * (corners + np.roll(corners, -1, axis=1))).sum(axis=1) / 3
    shifts = moments / np.where(has_area, total, np.inf)[:, None]
    rounding = _ROUNDING * (radius + np.abs(means).max(axis=1))
    return np.where((np.abs(shifts).max(axis=1) > rounding)[:, None], shifts, 0.0)


def _is_used(node_count: int, cells: tuple[CellBlock, ...]) -> AnyArray:
    is_used = np.zeros(node_count, bool)
    for _, nodes in cells:
        is_used[nodes] = True
    return is_used


def _axes_spanned(vertices: Array, cells: tuple[CellBlock, ...]) -> list[int]:
    """The columns of `vertices`, without those that are zero at every node that a cell uses."""
    used = vertices[_is_used(len(vertices), cells)]
    extent = np.ptp(used, axis=0).max()
    if not extent:
        raise InputError("all lie at one place. Check their coordinates.", "vertices")
    return [axis for axis, largest in enumerate(np.abs(used).max(axis=0)) if largest > _FLAT * extent]
