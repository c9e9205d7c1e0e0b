"""A 3-d field as a box in parallel projection, seen from above its corner of least x and y."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ensemble.numerics.arrays import AnyArray, Array, along
from ensemble.plotting.figures.axes import GREY, INK, detail, literal, span
from ensemble.plotting.figures.raster import Limits, Picture, fan, picture_shape
from ensemble.plotting.figures.spatial import SpatialData

# Where a unit step along x, y and z goes on the page.
_VIEW = np.array([[0.80, 0.30], [-0.62, 0.38], [0.0, 0.86]])
# The same, with a third column for the distance from the viewer.
_WITH_DEPTH = np.column_stack([_VIEW, -np.cross(*_VIEW.T)])
# Aquifers are far wider than deep, so each side is stretched to at least this share of the longest.
_SHORTEST = 0.35
_CORNERS = list(itertools.product((0, 1), repeat=3))
# How much a face that looks along x, y or z is darkened, where only that shows the shape.
_SHADES = np.array([0.25, 0.12, 0.0])


def draw_volume(ax: Axes, field: SpatialData, colours: dict[str, Any], dots: dict[str, Any] | None) -> None:
    """Draw a grid or a mesh with its nearest corner cut away, or scattered points, in a wire frame.

    `colours` holds the `cmap` and the `norm`. `dots` holds the style of scattered points, unless they are too many.
    """
    ends = _ends(field, detail(ax))
    lengths = ends[:, 1] - ends[:, 0]
    sides = np.maximum(lengths / lengths.max(), _SHORTEST)
    view = _VIEW * sides[:, None]  # from the unit cube to the page
    x, y = (np.array(_CORNERS) @ view).T
    limits: Limits = (x.min(), x.max()), (y.min(), y.max())
    shape = picture_shape(np.ptp(y) / np.ptp(x), detail(ax))

    def raster(corners: Array, nodes: AnyArray) -> Picture:
        corners = (corners - ends[:, 0]) / lengths * sides
        squares = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) ** 2
        shade = squares @ _SHADES / np.maximum(squares.sum(axis=1), 1e-300)
        return Picture.of_triangles(corners @ _WITH_DEPTH, nodes, limits, shape, shade)

    if not field.scattered and np.isfinite(field.values).all():
        _draw_faces(ax, field, view, colours)
    else:
        _draw_far_edges(ax, view)
        if field.mesh:
            field.mesh.raster(shape, raster).draw(ax, field.values, colours)
        elif not field.scattered:
            raster(*exposed_faces(field, detail(ax))).draw(ax, field.values, colours)
        else:
            places = np.column_stack([axis.values for axis in field.coordinates])
            places = (places - ends[:, 0]) / lengths * sides @ _WITH_DEPTH
            if dots:
                order = np.argsort(-places[:, 2], kind="stable")
                ax.scatter(places[order, 0], places[order, 1], c=field.values[order], **colours, **dots)
            else:
                Picture.of_points(places, limits, picture_shape(np.ptp(y) / np.ptp(x))).draw(ax, field.values, colours)
    _label_edges(ax, field, view)
    ax.set(xlim=(x.min() - 0.3, x.max() + 0.22), ylim=(y.min() - 0.17, y.max() + 0.02), aspect=1)
    ax.set_axis_off()


def _ends(field: SpatialData, detail: int) -> Array:
    """A row for each axis, with the least and the greatest position of the box."""
    if field.mesh:
        return field.mesh.ends
    if field.scattered:
        return np.array([span(axis.values) for axis in field.coordinates])
    return np.array([axis.cells(detail // 3)[1][[0, -1]] for axis in field.coordinates])


def _draw_far_edges(ax: Axes, view: AnyArray) -> None:
    """Those of the floor and the two far walls."""
    for edge in itertools.combinations(_CORNERS, 2):
        if np.abs(np.subtract(*edge)).sum() == 1 and (0, 0, 1) not in edge:
            _draw_path(ax, view, edge, GREY, zorder=-1)


def _cells(field: SpatialData, detail: int) -> tuple[list[AnyArray], list[Array], AnyArray]:
    """Along x, y and z: the node that each cell shows, the cells' edges, and the edge at which the corner is cut."""
    cells, edges = zip(*(coordinate.cells(detail // 3) for coordinate in field.coordinates), strict=True)
    cut = []
    for positions, side in zip(edges, (-1, -1, 1), strict=True):
        # The inner edge nearest the middle. Of two, the cut takes the one that removes less.
        middle = (positions[0] + positions[-1]) / 2 + 1e-6 * np.ptp(positions) * side
        cut.append(1 + np.abs(positions[1:-1] - middle).argmin())
    return list(cells), list(edges), np.array(cut)


def exposed_faces(field: SpatialData, detail: int) -> tuple[Array, AnyArray]:
    """For a grid with masked nodes, the faces that look at the viewer: as triangles' corners, and each one's node."""
    cells, edges, cut = _cells(field, detail)
    nodes = np.ravel_multi_index(np.ix_(*cells[::-1]), field.values.shape).T  # indexed [x, y, z]
    exists = np.isfinite(field.values.ravel()[nodes])
    if exists[: cut[0], : cut[1], cut[2] :].sum() < exists.sum():
        exists[: cut[0], : cut[1], cut[2] :] = False
    squares = []
    owners = []
    for normal, padding in enumerate([(1, 0), (1, 0), (0, 1)]):
        padded = np.pad(exists, [padding if axis == normal else (0, 0) for axis in range(3)])
        is_covered = padded[along(normal, slice(1, None) if normal == 2 else slice(-1))]
        indices = np.argwhere(exists & ~is_covered)
        corners = indices[:, None] + np.insert([[0, 0], [1, 0], [1, 1], [0, 1]], normal, int(normal == 2), axis=1)
        squares.append(np.stack([edges[axis][corners[..., axis]] for axis in range(3)], axis=-1))
        owners.append(nodes[*indices.T])
    return fan(np.concatenate(squares)), np.tile(np.concatenate(owners), 2)[:, None]


def faces(field: SpatialData, detail: int) -> Iterator[tuple[AnyArray, AnyArray]]:
    """For each visible face of a grid, the corners of its cells in the unit cube, and the cells' values."""
    cells, positions, middle = _cells(field, detail)
    sizes = np.array([len(nodes) for nodes in cells])
    fractions = [(places - places[0]) / np.ptp(places) for places in positions]
    # The whole box and the corner that is cut away, each by its first and last cell edges along x, y and z.
    box = (np.zeros(3, int), sizes)
    cut = (np.array([0, 0, middle[2]]), np.append(middle[:2], sizes[2]))
    # The three faces of the box that look at the viewer, then the two walls and the floor of the cut.
    outer = [(box, 0, 0), (box, 1, 0), (box, 2, sizes[2])]
    for (low, high), normal, position in [*outer, (cut, 0, middle[0]), (cut, 1, middle[1]), (cut, 2, cut[0][2])]:
        layer = position - 1 if normal == 2 else position  # the cells under a floor, or behind a wall
        shown = [nodes[first:last] for nodes, first, last in zip(cells, low, high, strict=True)]
        edges = [np.arange(first, last + 1) for first, last in zip(low, high, strict=True)]
        shown[normal] = cells[normal][layer : layer + 1]
        edges[normal] = np.array([position])
        z, y, x = np.meshgrid(*(fractions[axis][edges[axis]] for axis in (2, 1, 0)), indexing="ij")
        corners = np.stack([x, y, z], axis=-1)
        yield corners.squeeze(2 - normal), field.values[np.ix_(*shown[::-1])].squeeze(2 - normal)


def _draw_faces(ax: Axes, field: SpatialData, view: AnyArray, style: dict[str, Any]) -> None:
    for corners, values in faces(field, detail(ax)):
        page = corners @ view
        ax.pcolormesh(page[..., 0], page[..., 1], values, rasterized=True, **style)
    a, b, c = corners[-1, -1]  # the last face is the floor of the cut, and this is its inner corner
    _draw_path(ax, view, [(0, 0, c), (0, 0, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1), (0, 1, 0), (0, 0, 0)])
    _draw_path(ax, view, [(1, 0, 1), (a, 0, 1), (a, b, 1), (0, b, 1), (0, 1, 1)])
    _draw_path(ax, view, [(a, 0, 1), (a, 0, c), (0, 0, c), (0, b, c), (0, b, 1)])
    _draw_path(ax, view, [(a, 0, c), (a, b, c), (a, b, 1), (a, b, c), (0, b, c)])


def _draw_path(
    ax: Axes, view: AnyArray, corners: Sequence[Sequence[float]], colour: str = INK, zorder: int = 2
) -> None:
    ax.plot(*(np.array(corners) @ view).T, color=colour, linewidth=0.7, zorder=zorder)


def _label_edges(ax: Axes, field: SpatialData, view: AnyArray) -> None:
    """Write each axis' name and two ends along the edges at the front and on the left."""
    starts = (np.zeros(2), np.zeros(2), view[1])
    shifts = ((0.03, -0.07), (-0.03, -0.07), (-0.03, 0.0))
    for axis, (coordinate, start, shift) in enumerate(zip(field.coordinates, starts, shifts, strict=True)):
        ends = field.mesh.ends[axis] if field.mesh else (coordinate.values.min(), coordinate.values.max())
        first, last = map(coordinate.format, ends)
        inset = 0.04 if axis == 2 else 0.0  # clear of the last label of y
        for fraction, text, distance in ((inset, first, 1), (0.5, coordinate.label, 1.5), (0.96, last, 1)):
            x, y = start + fraction * view[axis] + distance * np.array(shift)
            ax.text(x, y, literal(text), ha="right" if axis else "left", va="center", fontsize="small")
