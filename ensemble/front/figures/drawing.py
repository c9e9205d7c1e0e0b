"""A panel on matplotlib's axes."""

from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from ensemble.base.errors import InputError, shown
from ensemble.front.figures.colours import INK, ColourScale, span
from ensemble.front.figures.panel import Band, Dots, Image, Line, Mark, Panel, thinned
from ensemble.front.figures.ticks import ticks, tidy

_STRETCHES = 50_000
_POINTS_IN_A_PIXEL = 0.85


class _RoundNumbers(ticker.LogLocator):
    """Matplotlib's own labels run into each other on a log axis of about one decade."""

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        return [value for value, _ in ticks(*span(np.array([vmin, vmax]), log=True), 7, log=True)]


def draw(panel: Panel, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"is {shown(ax)}. Give one set of matplotlib's axes, and any options by name.", "ax")
    shading = _shading(panel.scale) if panel.scale else {}
    keys = panel.legend
    for mark in panel.marks:
        label = next((_literal(key.label) for key in keys if key is mark), "")
        _mark(ax, thinned(mark, _STRETCHES), shading, label)
    # A legend would hide a part of a map.
    ax.set_title(_literal(", with ".join([panel.title, *(key.label for key in keys if panel.scale)])))
    for name, ruler, axis in (("x", panel.x, ax.xaxis), ("y", panel.y, ax.yaxis)):
        ax.set(**{f"{name}label": _literal(ruler.label)})
        if ruler.log:
            ax.set(**{f"{name}scale": "log"})
            axis.set_major_locator(_RoundNumbers())
            axis.set_major_formatter(lambda value, _: tidy(f"{value:,g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
        elif ruler.whole:
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
        elif panel.scale:  # map coordinates are read whole
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
            ax.ticklabel_format(axis="x" if name == "x" else "y", useOffset=False, scilimits=(-5, 7))
        if ruler.limits:
            ax.set(**{f"{name}lim": ruler.limits})
    if panel.aspect and panel.x.limits and panel.y.limits:
        ax.set_aspect(panel.aspect * float(np.ptp(panel.x.limits) / np.ptp(panel.y.limits)))
    if not panel.framed:
        ax.set_axis_off()
    if panel.scale:
        _bar(ax, panel.scale, shading)
    else:
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
    if keys and not panel.scale:
        ax.legend(fontsize="small")
    return ax


def _literal(text: str) -> str:
    """Between two dollar signs, matplotlib would read a formula."""
    return text.replace("$", r"\$")


def _shading(scale: ColourScale) -> dict[str, Any]:
    norm: colors.Normalize = (colors.LogNorm if scale.log else colors.Normalize)(scale.low, scale.high)
    if scale.categories:
        norm = colors.BoundaryNorm(scale.boundaries, len(scale.categories))
    return {"cmap": colors.ListedColormap(scale.colours / 255), "norm": norm}


def _bar(ax: Axes, scale: ColourScale, shading: dict[str, Any]) -> None:
    # An inset is as tall as the map, whatever its aspect.
    bar = ax.figure.colorbar(ScalarMappable(**shading), ax.inset_axes((1.03, 0, 0.035, 1)), label=_literal(scale.label))
    if scale.categories:
        middles = (scale.boundaries[1:] + scale.boundaries[:-1]) / 2
        bar.set_ticks(middles.tolist(), labels=[f"{value:.4g}" for value in scale.categories])
    elif scale.log:
        values, labels = zip(*ticks(scale.low, scale.high, 7, log=True), strict=True)
        bar.set_ticks(values, labels=labels)
    bar.minorticks_off()


def _mark(ax: Axes, mark: Mark, shading: dict[str, Any], label: str) -> None:
    if isinstance(mark, Line):
        ax.plot(
            mark.x,
            mark.y,
            color=mark.colour,
            linewidth=_POINTS_IN_A_PIXEL * mark.width,
            linestyle="--" if mark.dashed else "-",
            marker="o" if mark.marked else "",
            markersize=3.5,
            label=label,
        )
    elif isinstance(mark, Band):
        ax.fill_between(mark.x, mark.low, mark.high, color=mark.colour, alpha=mark.opacity, linewidth=0, label=label)
    elif isinstance(mark, Dots):
        fill = {"color": "white"} if mark.values is None or not shading else {"c": mark.values, **shading}
        edge = 0.8 * mark.outlined
        ax.scatter(mark.x, mark.y, mark.size**2, edgecolors=INK, linewidths=edge, label=label, zorder=3, **fill)
    elif isinstance(mark, Image):
        _image(ax, mark, shading)
    else:
        align = ("right", "center", "left")[mark.side + 1]
        ax.text(*mark.at, _literal(mark.text), ha=align, va="center", fontsize="small")


def _image(ax: Axes, image: Image, shading: dict[str, Any]) -> None:
    (x, y), (rows, columns) = image.origin, image.values.shape
    if image.is_upright:
        ax.imshow(image.values, origin="lower", extent=(x, x + image.across[0], y, y + image.up[1]), **shading)
        return
    across, up = np.meshgrid(np.linspace(0, 1, columns + 1), np.linspace(0, 1, rows + 1))
    corners = (image.origin[axis] + across * image.across[axis] + up * image.up[axis] for axis in (0, 1))
    ax.pcolormesh(*corners, image.values, rasterized=True, **shading)
