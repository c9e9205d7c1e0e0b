"""Three dimensions on a page: a box seen from above its corner of least x and y."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import GREY, INK, span
from ensemble.front.figures.located import Located
from ensemble.front.figures.panel import Dots, Image, Line, Note, Panel, Point, Ruler

# Where a unit along x, y and z goes on the page.
_VIEW = np.array([[0.80, 0.30], [-0.62, 0.38], [0.0, 0.86]])
# A side is drawn at least this long beside the longest, as aquifers are far wider than deep.
_SHORTEST = 0.35


def volume_panel(title: str, field: Located, detail: int, dot_size: float) -> Panel:
    """A grid has its nearest corner cut away, which shows the three slices through its middle."""
    cells = [] if field.scattered else [side.cells(detail) for side in field.sides]
    ends = np.array([ends for _, ends in cells] or [span(side.places) for side in field.sides])
    lengths = ends[:, 1] - ends[:, 0]
    view = _VIEW * np.maximum(lengths / lengths.max(), _SHORTEST)[:, None]
    corners = np.array(list(itertools.product((0, 1), repeat=3))) @ view
    (left, bottom), (right, top) = (
        np.subtract(corners.min(axis=0), (0.3, 0.17)),
        np.add(corners.max(axis=0), (0.22, 0.02)),
    )
    panel = Panel(title, Ruler(limits=(left, right)), Ruler(limits=(bottom, top)), framed=False)
    panel.aspect = float((top - bottom) / (right - left))
    if field.scattered:
        fractions = (np.column_stack([side.places for side in field.sides]) - ends[:, 0]) / lengths
        x, y = (fractions @ view).T
        panel.marks += [*_edges(view), Dots(x, y, field.values, "", dot_size, len(x) < 300)]
    else:
        panel.marks += _faces(field.values, [index for index, _ in cells], view)
    panel.marks += _labels(field, view)
    return panel


def _point(place: AnyArray) -> Point:
    return float(place[0]), float(place[1])


def _faces(values: AnyArray, cells: list[AnyArray], view: AnyArray) -> Iterator[Image | Line]:
    sizes = np.array([len(index) for index in cells])
    middle = sizes // 2
    whole, cut = (np.zeros(3, int), sizes), (np.array([0, 0, sizes[2] - middle[2]]), np.append(middle[:2], sizes[2]))
    # The faces of the box that look at the viewer, then the walls and the floor of the cut.
    faces = [(whole, axis, layer, layer + (axis == 2)) for axis, layer in enumerate((0, 0, sizes[2] - 1))]
    faces += [(cut, axis, at - (axis == 2), at) for axis, at in enumerate((middle[0], middle[1], cut[0][2]))]
    for (low, high), axis, layer, at in faces:
        index = [nodes[a:b] for nodes, a, b in zip(cells, low, high, strict=True)]
        index[axis] = cells[axis][layer : layer + 1]
        across, up = (view[other] * (high - low)[other] / sizes[other] for other in range(3) if other != axis)
        origin = np.where(np.arange(3) == axis, at, low) / sizes @ view
        yield Image(values[np.ix_(*index[::-1])].squeeze(2 - axis), _point(origin), _point(across), _point(up))
    x, y, z = middle[0] / sizes[0], middle[1] / sizes[1], cut[0][2] / sizes[2]
    yield _path(view, [(0, 0, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1), (0, 1, 0), (0, 0, 0)], INK)
    yield _path(view, [(0, 0, z), (x, 0, z), (x, 0, 1), (x, y, 1), (0, y, 1), (0, y, z), (0, 0, z)], INK)
    inner = [[(x, y, z), end] for end in ((x, 0, z), (0, y, z), (x, y, 1))]
    for edge in ([(0, 0, 0), (0, 0, z)], [(1, 0, 1), (x, 0, 1)], [(0, 1, 1), (0, y, 1)], *inner):
        yield _path(view, edge, INK)


def _path(view: AnyArray, corners: Sequence[Sequence[float]], colour: str) -> Line:
    x, y = (np.array(corners) @ view).T
    return Line(x, y, colour, width=0.8)


def _edges(view: AnyArray) -> Iterator[Line]:
    """Of the floor and the two far walls."""
    for first, second in itertools.combinations(itertools.product((0, 1), repeat=3), 2):
        if np.abs(np.subtract(first, second)).sum() == 1 and (0, 0, 1) not in (first, second):
            yield _path(view, [first, second], GREY)


def _labels(field: Located, view: AnyArray) -> Iterator[Note]:
    """Each side's name and its two ends, along the edges at the front and the left."""
    starts, shifts = (np.zeros(2), np.zeros(2), view[1]), ((0.03, -0.07), (-0.03, -0.07), (-0.03, 0.0))
    for axis, (side, start, shift) in enumerate(zip(field.sides, starts, shifts, strict=True)):
        first, last = side.written(side.places.min()), side.written(side.places.max())
        for fraction, text in ((0.04 * (axis == 2), first), (0.5, side.label), (0.96, last)):
            away = 1.5 if fraction == 0.5 else 1.0
            yield Note(_point(start + fraction * view[axis] + away * np.array(shift)), text, 1 if axis == 0 else -1)
