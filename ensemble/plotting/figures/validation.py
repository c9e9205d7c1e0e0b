"""Figures of a cross-validation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.plotting.figures.axes import BLUE, ORANGE, Panel, graph, line, model_line, panel, span

_MOST_DOTS = 1000
_OUTSIDE = 1.645  # standard deviations, beyond which a value is outside its 90 % interval


def validation_panels(columns: Mapping[str, AnyArray], leave_out: str) -> list[Panel]:
    """For each variable, its predictions and the coverage of its intervals. `columns` are those of the Dataset."""
    observed, predicted, standardized = (columns[name] for name in ("observed", "predicted", "standardized_error"))
    names = columns.get("variable", np.full(len(observed), ""))
    panels = []
    for name in dict.fromkeys(names.tolist()):
        rows = names == name
        title = f"{name}, without each {leave_out}" if name else f"Without each {leave_out}"
        panels.append(predictions(observed[rows], predicted[rows], standardized[rows], f"{title}: predictions"))
        panels.append(coverage(standardized[rows], f"{title}: coverage"))
    return panels


@panel
def predictions(ax: Axes, observed: Array, predicted: Array, standardized: Array, title: str) -> None:
    graph(ax, title, "predicted, on the Gaussian scale", "observed")
    shown = np.flatnonzero(~np.isnan(predicted))
    shown = shown[:: 1 + len(shown) // _MOST_DOTS]
    is_outside = np.abs(standardized[shown]) > _OUTSIDE
    for chosen, colour, label in ((~is_outside, BLUE, "within its 90 % interval"), (is_outside, ORANGE, "outside")):
        dots = shown[chosen]
        ax.plot(predicted[dots], observed[dots], "o", color=colour, markersize=3, alpha=0.7, mew=0, label=label)
    ends = np.array(span(np.append(observed[shown], predicted[shown])))
    model_line(ax, ends, ends, "no error")


@panel
def coverage(ax: Axes, standardized: Array, title: str) -> None:
    """The accuracy plot (Deutsch 1997). A curve below the diagonal means intervals that are too narrow."""
    graph(ax, title, "probability of the interval", "share covered")
    levels = np.linspace(0, 1, 51)
    sizes = np.sort(np.abs(standardized[~np.isnan(standardized)]))
    line(ax, levels, np.searchsorted(sizes, special.ndtri((1 + levels) / 2)) / max(len(sizes), 1), "observed")
    model_line(ax, levels[[0, -1]], levels[[0, -1]])
