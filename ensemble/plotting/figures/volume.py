"""A 3-d field as a box in parallel projection, seen from above its corner of least x and y."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.axes import GREY, INK, detail, literal, span
from ensemble.plotting.figures.spatial import SpatialData

# Where a unit step along x, y and z goes on the page.
_VIEW = np.array([[0.80, 0.30], [-0.62, 0.38], [0.0, 0.86]])
# Aquifers are far wider than deep, so each side is stretched to at least this share of the longest.
_SHORTEST = 0.35
_CORNERS = list(itertools.product((0, 1), repeat=3))


def draw_volume(ax: Axes, field: SpatialData, style: dict[str, Any]) -> None:
    """Draw a grid with its nearest corner cut away, or scattered points in a wire frame.

    `style` holds the arguments of `pcolormesh` or of `scatter`.
    """
    cells = [] if field.scattered else [item.cells(detail(ax) // 3) for item in field.coordinates]
    ends = np.array([ends for _, ends in cells] or [span(item.values) for item in field.coordinates])
    lengths = ends[:, 1] - ends[:, 0]
    view = _VIEW * np.maximum(lengths / lengths.max(), _SHORTEST)[:, None]  # from the unit cube to the page
    if field.scattered:
        for edge in itertools.combinations(_CORNERS, 2):  # those of the floor and the two far walls
            if np.abs(np.subtract(*edge)).sum() == 1 and (0, 0, 1) not in edge:
                _draw_path(ax, view, edge, GREY)
        fractions = (np.column_stack([item.values for item in field.coordinates]) - ends[:, 0]) / lengths
        x, y = (fractions @ view).T
        ax.scatter(x, y, c=field.values, **style)
    else:
        _draw_faces(ax, field, view, style)
    _label_edges(ax, field, view)
    x, y = (np.array(_CORNERS) @ view).T
    ax.set(xlim=(x.min() - 0.3, x.max() + 0.22), ylim=(y.min() - 0.17, y.max() + 0.02), aspect=1)
    ax.set_axis_off()


def faces(field: SpatialData, detail: int) -> Iterator[tuple[AnyArray, AnyArray]]:
    """For each visible face of a grid, the corners of its cells in the unit cube, and the cells' values."""
    cells = [item.cells(detail // 3)[0] for item in field.coordinates]
    sizes = np.array([len(nodes) for nodes in cells])
    middle = sizes // 2
    # The whole box and the corner that is cut away, each by its first and last cell edges along x, y and z.
    box, cut = (np.zeros(3, int), sizes), (np.array([0, 0, sizes[2] - middle[2]]), np.append(middle[:2], sizes[2]))
    # The three faces of the box that look at the viewer, then the two walls and the floor of the cut.
    outer = [(box, 0, 0), (box, 1, 0), (box, 2, sizes[2])]
    for (low, high), normal, position in [*outer, (cut, 0, middle[0]), (cut, 1, middle[1]), (cut, 2, cut[0][2])]:
        layer = position - (normal == 2)  # the cells behind a wall, or under a floor
        shown = [nodes[first:last] for nodes, first, last in zip(cells, low, high, strict=True)]
        edges = [np.arange(first, last + 1) for first, last in zip(low, high, strict=True)]
        shown[normal], edges[normal] = cells[normal][layer : layer + 1], np.array([position])
        z, y, x = np.meshgrid(*edges[::-1], indexing="ij")
        corners = np.stack([x, y, z], axis=-1) / sizes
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


def _draw_path(ax: Axes, view: AnyArray, corners: Sequence[Sequence[float]], colour: str = INK) -> None:
    ax.plot(*(np.array(corners) @ view).T, color=colour, linewidth=0.7)


def _label_edges(ax: Axes, field: SpatialData, view: AnyArray) -> None:
    """Write each axis' name and two ends along the edges at the front and on the left."""
    starts, shifts = (np.zeros(2), np.zeros(2), view[1]), ((0.03, -0.07), (-0.03, -0.07), (-0.03, 0.0))
    for axis, (item, start, shift) in enumerate(zip(field.coordinates, starts, shifts, strict=True)):
        first, last = item.format(item.values.min()), item.format(item.values.max())
        for fraction, text, distance in ((0.04 * (axis == 2), first, 1), (0.5, item.label, 1.5), (0.96, last, 1)):
            x, y = start + fraction * view[axis] + distance * np.array(shift)
            ax.text(x, y, literal(text), ha="right" if axis else "left", va="center", fontsize="small")
