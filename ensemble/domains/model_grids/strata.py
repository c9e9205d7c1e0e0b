"""Places within the layers, and the stratigraphic depth that undoes their dips, folds and faults.

In that depth every layer is level and has its mean thickness. A place keeps its share of the way through its layer.
"""

from typing import NamedTuple

import numpy as np

from ensemble.domains.model_grids.columns import ON_A_FACE, Columns
from ensemble.domains.model_grids.corner_points import evened
from ensemble.numerics.arrays import AnyArray, Array

# A layer that is pinched out everywhere gets this share of the mean thickness, so that its cells are distinct nodes.
_THINNEST = 1e-3
# Layers count as equally thick if their faces are within this share of a layer of being so.
_ROUNDING = 1e-3
# Along slanted pillars, a place's column depends on its depth, and its depth on its column. So many rounds settle both.
_ROUNDS = 20


class Located(NamedTuple):
    """For each place. One that is outside has the nearest layer of its column, or of the nearest column."""

    layers: AnyArray
    columns: AnyArray
    shares: Array  # of the way down through the layer
    is_in_plan: AnyArray
    is_inside: AnyArray
    faces: Array  # a row of depths


def level_depths(cells: Columns, is_even: bool) -> Array:
    """The stratigraphic depths of the faces and of the centres between them, in turn. Even layers are equally thick."""
    faces = _level_faces(cells)
    if is_even:
        faces = np.linspace(faces[0], faces[-1], len(faces))
    return np.asarray(np.interp(np.arange(2 * len(faces) - 1) / 2, np.arange(len(faces)), faces))


def _level_faces(cells: Columns) -> Array:
    """The stratigraphic depths of the faces. They start at the mean depth of the top."""
    faces = cells.face_depths().reshape(cells.shape[0] + 1, -1)
    active = cells.active.reshape(len(faces) - 1, -1)
    # A layer without active cells, such as an aquitard, still keeps the others apart.
    counted = np.where(active.any(axis=1, keepdims=True), active, active.any(axis=0))
    thickness = np.nan_to_num(np.diff(faces, axis=0).clip(0).mean(axis=1, where=counted))
    thickness = np.maximum(thickness, _THINNEST * thickness.mean() or 1.0)
    top = np.nan_to_num(faces[0].mean(where=counted[0]))
    return evened(top + np.append(0.0, np.cumsum(thickness)), _ROUNDING * thickness.min())


def locate(cells: Columns, x: Array, y: Array, depth: Array) -> Located:
    """On a face, a place is in the active cell, or else in the first."""
    places, columns = cells.near(x, y)
    is_in_plan, faces = cells.faces_at(columns, x[places], y[places], depth[places])
    places = places[is_in_plan]
    columns = columns[is_in_plan]
    faces = faces[is_in_plan]
    beside = np.setdiff1d(np.arange(len(x)), places)
    if beside.size:
        nearest = cells.nearest_columns(x[beside], y[beside])
        faces = np.vstack([faces, cells.faces_at(nearest, x[beside], y[beside], depth[beside])[1]])
        places = np.append(places, beside)
        columns = np.append(columns, nearest)
    below_top = depth[places, None] - faces[:, :-1]
    thickness = np.diff(faces, axis=1)
    slack = ON_A_FACE * thickness + cells.precision * np.abs(depth[places, None])
    apart = np.where(thickness > 0, (np.maximum(-below_top, below_top - thickness) - slack).clip(0), np.inf)
    is_active = cells.active.reshape(cells.shape[0], -1)[:, columns].T
    ranks = np.where((apart == 0) & is_active, -1.0, apart)
    layers = ranks.argmin(axis=1)
    order = np.lexsort((columns, ranks.min(axis=1), places))
    best = order[np.unique(places[order], return_index=True)[1]]
    chosen = (best, layers[best])
    shares = np.nan_to_num(below_top[chosen] / np.where(thickness[chosen] > 0, thickness[chosen], np.inf))
    is_in_plan = ~np.isin(np.arange(len(x)), beside)
    is_inside = is_in_plan & (apart[chosen] == 0)
    return Located(layers[best], columns[best], shares.clip(0, 1), is_in_plan, is_inside, faces[best])


def true_depths(cells: Columns, x: Array, y: Array, layers: AnyArray, shares: Array) -> Array:
    """The inverse of `locate`."""

    def settled(places: AnyArray, columns: AnyArray) -> tuple[AnyArray, Array]:
        layer = layers[places]
        depth = cells.face_depths().reshape(cells.shape[0] + 1, -1)[layer, columns]
        rows = np.arange(len(places))
        for _ in range(1 if cells.is_upright else _ROUNDS):
            is_inside, faces = cells.faces_at(columns, x[places], y[places], depth)
            depth = faces[rows, layer] + shares[places] * (faces[rows, layer + 1] - faces[rows, layer])
        return is_inside, depth

    places, columns = cells.near(x, y)
    is_inside, depth = settled(places, columns)
    is_active = cells.active.reshape(cells.shape[0], -1)[layers[places], columns]
    order = np.lexsort((columns, ~is_active, places))
    order = order[is_inside[order]]
    inside, firsts = np.unique(places[order], return_index=True)
    depths = np.empty(len(x))
    depths[inside] = depth[order[firsts]]
    beside = np.setdiff1d(np.arange(len(x)), inside)
    if beside.size:
        depths[beside] = settled(beside, cells.nearest_columns(x[beside], y[beside]))[1]
    return depths
