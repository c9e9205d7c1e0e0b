"""A model grid's cells cut into smaller ones, over which to average."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.domains.model_grids.columns import Columns
from ensemble.domains.model_grids.corner_points import CornerPoints, Rectangles
from ensemble.domains.model_grids.polygons import Polygons
from ensemble.numerics.arrays import AnyArray, Array


def factors_of(cells: Columns, counts: Sequence[int]) -> tuple[int, ...]:
    """The parts of a cell along each dimension, for these counts along x, y and z."""
    if isinstance(cells, Polygons):
        return counts[2], cells.rings.shape[1] * _cuts(counts) ** 2
    return tuple(counts[::-1])


def divided(cells: Any, counts: Sequence[int]) -> Columns:
    """The parts of a cell are next to each other along each dimension."""
    factors = factors_of(cells, counts)
    active = repeated(cells.active, factors)
    if cells.kind == "corner-point":
        return _of_corner_points(cells, factors, active)
    depths = repeated(between(cells.face_depths(), factors[0]), (1, *factors[1:]))
    if cells.kind == "disv":
        return _of_polygons(cells, _cuts(counts), depths, active)
    delr = np.repeat(cells.delr / counts[0], counts[0])
    delc = np.repeat(cells.delc / counts[1], counts[1])
    return Rectangles.of(depths, active, delr, delc, cells.origin, cells.rotation)


def shares_of(parts: Columns, factors: tuple[int, ...]) -> Array:
    """Each part's share of its cell's volume. In a cell without volume, it is that of the area."""
    ring = parts.outlines()[:, :4] @ np.array([1, 1j])
    areas = np.abs(((ring[:, 2] - ring[:, 0]).conj() * (ring[:, 3] - ring[:, 1])).imag).reshape(parts.shape[1:])
    thickness = np.nan_to_num(np.diff(parts.face_depths(), axis=0)).clip(0)
    by_cell = [size for whole, factor in zip(parts.shape, factors, strict=True) for size in (whole // factor, factor)]
    within = tuple(range(1, len(by_cell), 2))
    weights = np.ones(by_cell)
    for measure in (np.broadcast_to(areas, parts.shape).reshape(by_cell), (areas * thickness).reshape(by_cell)):
        weights = np.where(measure.sum(within, keepdims=True) > 0, measure, weights)
    return np.asarray(weights / weights.sum(within, keepdims=True)).reshape(parts.shape)


def repeated(values: AnyArray, factors: Sequence[int]) -> AnyArray:
    for axis, factor in enumerate(factors):
        values = np.repeat(values, factor, axis)
    return values


def between(lines: AnyArray, count: int, axis: int = 0) -> Array:
    """With each gap along that axis cut into equal parts."""
    lines = np.moveaxis(lines, axis, -1).astype(float)
    cuts = lines[..., :-1, None] + np.diff(lines)[..., None] * (np.arange(count) / count)
    return np.moveaxis(np.concatenate([cuts.reshape(*lines.shape[:-1], -1), lines[..., -1:]], axis=-1), -1, axis)


def _of_corner_points(cells: CornerPoints, factors: tuple[int, ...], active: AnyArray) -> Columns:
    layers, rows, columns = factors
    lattice = between(between(between(cells.depths, layers), rows, 3), columns, 4)
    corners = np.lib.stride_tricks.sliding_window_view(lattice, (2, 2), axis=(3, 4))
    depths = corners.transpose(0, 1, 3, 2, 4, 5, 6).reshape(-1, *active.shape[1:], 2, 2)
    parts = CornerPoints(depths, active, between(between(cells.level_pillars(), rows), columns, 1))
    plan = cells.plan
    # A plan that was fitted anew could have another frame, in which the wells would be elsewhere.
    vars(parts)["plan"] = plan and plan._replace(x=between(plan.x, columns), y=between(plan.y, rows))
    return parts


def _cuts(counts: Sequence[int]) -> int:
    """A triangle of a polygon's fan reaches half way across it."""
    return math.ceil(max(counts[:2]) / 2)


def _of_polygons(cells: Polygons, cuts: int, depths: Array, active: AnyArray) -> Columns:
    """A fan of triangles around the centre, each cut across and along into quadrilaterals."""
    starts = cells.vertices[cells.rings]
    edges = between(np.stack([starts, np.roll(starts, -1, axis=1)], axis=2), cuts, 2)
    middles = np.broadcast_to(cells.centres[:, None, None], edges.shape)
    lattice = between(np.stack([middles, edges], axis=2), cuts, 2)
    numbers = np.arange(lattice.size // 2).reshape(lattice.shape[:-1])
    ring = [numbers[..., :-1, :-1], numbers[..., 1:, :-1], numbers[..., 1:, 1:], numbers[..., :-1, 1:]]
    rings = np.stack(ring, axis=-1).reshape(-1, 4)
    vertices = lattice.reshape(-1, 2)
    # The centroid of a band of a triangle is further out than the mean of its corners.
    inner = np.arange(cuts)
    outer = inner + 1
    reach = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2) / cuts
    outwards = (edges[:, :, 1:] + edges[:, :, :-1]) / 2 - middles[:, :, 1:]
    centres = middles[:, :, None, 1:] + reach[:, None, None] * outwards[:, :, None]
    return Polygons(depths, active, vertices, rings, centres.reshape(-1, 2), cells.origin, cells.rotation)
