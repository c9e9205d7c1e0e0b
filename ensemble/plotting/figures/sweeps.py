"""Graphs that compare the cases of a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.axes import error_band, graph, line, model_line, palette, panel

_DISTINCT_COLOURS = 6
_MOST_DOTS = 25
# The ends of the scale are too dark and too pale for a line.
_SCALE_ENDS = (0.05, 0.92)
# Dashed curves that differ by less than this share of their height would overlap on the page.
_SAME_CURVE = 0.02


class Curve(NamedTuple):
    label: str
    colour: str
    x: AnyArray
    y: AnyArray
    stderr: AnyArray | None = None
    expected: AnyArray | None = None


def colour_of(position: int, count: int) -> str:
    if count <= _DISTINCT_COLOURS:
        return palette(position)
    return colors.to_hex(colormaps["turbo"](np.linspace(*_SCALE_ENDS, count)[position]))


@panel
def comparison(
    ax: Axes, title: str, x: str, y: str, curves: Sequence[Curve], log: str = "", expected: str = "model"
) -> None:
    """What is expected of each curve is dashed: in black if it is the same for all, and else in the curve's colour."""
    is_counted = all(np.all(curve.x == np.round(curve.x)) for curve in curves)
    graph(ax, title, x, y, log=log, integer="x" if is_counted else "")
    for curve in curves:
        if curve.stderr is not None:
            error_band(ax, curve.x, curve.y, curve.stderr, curve.colour, alpha=0.12)
        line(ax, curve.x, curve.y, curve.label, curve.colour, dots=len(curve.x) <= _MOST_DOTS)
    known = [
        curve._replace(y=curve.expected)
        for curve in curves
        if curve.expected is not None and np.isfinite(curve.expected).any()
    ]
    if not known:
        return
    longest = max(known, key=lambda curve: curve.x[-1])
    if all(_lies_on(curve, longest) for curve in known):
        model_line(ax, longest.x, longest.y, expected)
        return
    for curve in known:
        model_line(ax, curve.x, curve.y, "", curve.colour)
    model_line(ax, longest.x[:0], longest.y[:0], expected)


def _lies_on(curve: Curve, other: Curve) -> bool:
    gaps = np.abs(np.interp(curve.x, other.x, other.y) - curve.y)
    return bool(np.nanmax(gaps, initial=0) <= _SAME_CURVE * np.nanmax(np.abs(curve.y)))
