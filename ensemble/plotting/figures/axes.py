"""What all figures share: labels, lines, bands and colour scales on matplotlib's axes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from ensemble.numerics.arrays import AnyArray

# A figure that has its data and is waiting for axes to draw on.
Panel = Callable[[Axes], None]
_Arguments = ParamSpec("_Arguments")

# The label of the report's matplotlib figures. They are small, so they are drawn with less detail.
IN_REPORT = "ensemble report"
INK = "#1c2430"
GREY = "#7b8491"
# Okabe and Ito's palette without its yellow. The colours stay distinct under the common kinds of colour blindness.
_PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
BLUE, ORANGE = _PALETTE[:2]
_BLUE_WHITE_ORANGE = ("#1a4a87", "#5590c6", "#b5d1e8", "#f7f7f7", "#f6cda4", "#dc813c", "#933b06")
# An odd number, so that the middle of a diverging scale is white. More would make the report's pictures larger.
_SHADES = 127
# The eye cannot tell more colours than this apart.
_MOST_CATEGORIES = 12
# A sample of about this many values is enough to choose the kind of a colour scale.
_SAMPLE_SIZE = 4096
# Ticks are this far apart, times a power of ten.
STEPS = (1, 2, 5, 10)


def panel(draw: Callable[Concatenate[Axes, _Arguments], None]) -> Callable[_Arguments, Panel]:
    """Decorate `draw(ax, ...)` so that it is called without `ax`, and returns a `Panel`."""

    @wraps(draw)
    def with_data(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Panel:
        return lambda ax: draw(ax, *arguments, **options)

    return with_data


def palette(index: int) -> str:
    return _PALETTE[index % len(_PALETTE)]


def literal(text: str) -> str:
    """Escape dollar signs, between which matplotlib would read a formula."""
    return text.replace("$", r"\$")


def tidy(number: str) -> str:
    """Write a formatted number with a true minus sign and a short exponent: 1e-06 becomes 1e−6."""
    digits, _, exponent = number.partition("e")
    return (f"{digits}e{int(exponent)}" if exponent else digits).replace("-", "−")


def span(values: AnyArray) -> tuple[float, float]:
    """The least and greatest finite value. If they are equal up to rounding, an interval around them."""
    finite = values[np.isfinite(values)]
    low = float(finite.min()) if finite.size else 0.0
    high = float(finite.max()) if finite.size else 0.0
    if high - low > 1e-12 * max(abs(low), abs(high)):
        return low, high
    return low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)


class LogTicks(ticker.LogLocator):
    """Round numbers on a logarithmic axis. Matplotlib's own ticks are too few, or collide, over a decade or two."""

    def __init__(self, integer: bool = False) -> None:
        super().__init__()
        self.integer = integer
        self.most = 7  # ticks. The report lowers it until their labels fit

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        decades = abs(math.log10(vmax / vmin)) if min(vmin, vmax) > 0 else math.inf
        if decades < 0.75:
            return ticker.MaxNLocator(min(5, self.most), steps=STEPS, integer=self.integer).tick_values(vmin, vmax)
        subs: tuple[int, ...] = (1,)
        if 3 * decades <= self.most:
            subs = (1, 2, 5)
        elif 2 * decades <= self.most:
            subs = (1, 3)
        self.set_params(subs=subs, numticks=max(self.most, 2) if len(subs) == 1 else 9)
        return super().tick_values(vmin, vmax)


def _log_ticks(axis: Any, integer: bool = False) -> None:
    axis.set_major_locator(LogTicks(integer))
    axis.set_major_formatter(lambda value, _: tidy(f"{value:,g}"))
    axis.set_minor_locator(ticker.NullLocator())


def label_axes(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(literal(title))
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))


def graph(ax: Axes, title: str, x: str, y: str, log: str = "", integer: str = "") -> None:
    """Prepare axes for curves. `log` and `integer` list the axes, as "x" or "xy", that have such a scale."""
    label_axes(ax, title, x, y)
    for name, axis, set_scale in (("x", ax.xaxis, ax.set_xscale), ("y", ax.yaxis, ax.set_yscale)):
        if name in log:
            set_scale("log")
            _log_ticks(axis, name in integer)
        elif name in integer:
            axis.set_major_locator(ticker.MaxNLocator("auto", steps=STEPS, integer=True, min_n_ticks=1))
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)


def detail(ax: Axes) -> int:
    """The most cells that a map has along a side. Larger grids are subsampled."""
    return 320 if ax.figure.get_label() == IN_REPORT else 1200


def _envelope(ax: Axes, x: AnyArray, low: AnyArray, high: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Shorten a long curve to the extremes of its stretches. Taking every n-th value would hide its roughness."""
    most = 400 if ax.figure.get_label() == IN_REPORT else 50_000
    if len(x) <= 2 * most:
        return x, low, high
    starts = np.linspace(0, len(x) - 1, most).astype(int)
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _new_label(ax: Axes, label: str) -> str:
    """The label, unless the legend has it already."""
    return "" if literal(label) in ax.get_legend_handles_labels()[1] else literal(label)


def line(
    ax: Axes,
    x: AnyArray,
    y: AnyArray,
    label: str = "",
    colour: str = BLUE,
    width: float = 1.6,
    dots: bool = False,
    style: str = "-",
) -> None:
    """Draw a curve. On a logarithmic axis it has gaps where it is not positive."""
    starts, low, high = _envelope(ax, x, y, y)
    if len(starts) < len(x):
        x = np.repeat(starts, 2)
        y = np.column_stack([low, high]).ravel()
    if ax.get_yscale() == "log":
        y = np.where(y > 0, y, np.nan)
    marker = "o" if dots else ""
    ax.plot(x, y, color=colour, lw=width, ls=style, marker=marker, markersize=3.5, label=_new_label(ax, label))


def model_line(ax: Axes, x: AnyArray, y: AnyArray, label: str = "model", colour: str = INK) -> None:
    """Draw what theory expects, as a dashed curve."""
    line(ax, x, y, label, colour, width=1.1, dots=len(x) == 1, style="--")


def error_band(ax: Axes, x: AnyArray, y: AnyArray, stderr: AnyArray, colour: str = BLUE, alpha: float = 0.2) -> None:
    """Shade two standard errors on either side of a curve."""
    if np.isfinite(stderr).any():
        x, low, high = _envelope(ax, x, y - 2 * stderr, y + 2 * stderr)
        ax.fill_between(x, low, high, color=colour, alpha=alpha, lw=0, label=_new_label(ax, "± 2 standard errors"))


def legend_entries(ax: Axes) -> list[tuple[Any, str]]:
    """The labelled artists and their labels, with the error band last."""
    return sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda entry: entry[1].startswith("±"))


@dataclass(frozen=True)
class ColourScale:
    """How values become colours. Maps that are to be compared share one."""

    label: str
    low: float
    high: float
    log: bool = False
    diverging: bool = False
    categories: tuple[float, ...] = ()
    names: tuple[str, ...] = ()  # of the categories, if they are facies

    @classmethod
    def of(cls, arrays: Sequence[AnyArray], label: str, centre: float | None = None) -> Self:
        """Choose a scale: diverging if there is a `centre`, else in categories, logarithmic or linear, as suits."""
        values = np.concatenate([np.ravel(array) for array in arrays], dtype=float)
        values = values[np.isfinite(values)]
        low, high = span(values)
        if centre is not None:
            half_width = max(high - centre, centre - low)
            return cls(label, centre - half_width, centre + half_width, diverging=True)
        sample = values[:: len(values) // _SAMPLE_SIZE + 1]
        if 1 < len(np.unique(sample)) <= min(_MOST_CATEGORIES, len(sample) / 8):
            categories = np.unique(values)
            if len(categories) <= _MOST_CATEGORIES:
                return cls(label, low, high, categories=tuple(categories.tolist()))
        median = float(np.median(sample)) if sample.size else 0.0
        # Skewed positive values get a logarithmic scale, if that moves their median towards the middle of the bar.
        is_skewed = low > 0 and high > 10 * low and median < low + (high - low) / 4
        return cls(label, low, high, is_skewed and math.log(median / low) < 0.8 * math.log(high / low))

    def add_bar(self, ax: Axes) -> dict[str, Any]:
        """Draw the colour bar beside `ax`, and return the `cmap` and `norm` to draw the values with."""
        cmap = colormaps["viridis"].resampled(len(self.categories) or _SHADES)
        norm = (colors.LogNorm if self.log else colors.Normalize)(self.low, self.high)
        if self.diverging:
            cmap = colors.LinearSegmentedColormap.from_list("diverging", _BLUE_WHITE_ORANGE, _SHADES)
        values = self.categories
        if values:
            middles = np.add(values[1:], values[:-1]) / 2
            edges = np.array([2 * values[0] - middles[0], *middles, 2 * values[-1] - middles[-1]])
            norm = colors.BoundaryNorm(edges, len(values))
        # An inset is as tall as the map, whatever the map's aspect ratio.
        bar = ax.figure.colorbar(ScalarMappable(norm, cmap), ax.inset_axes((1.03, 0, 0.035, 1)))
        bar.set_label(literal(self.label))
        if values:
            labels = list(map(literal, self.names)) or [tidy(f"{value:.4g}") for value in values]
            bar.set_ticks(((edges[1:] + edges[:-1]) / 2).tolist(), labels=labels)
        elif self.log:
            _log_ticks(bar.ax.yaxis)
        bar.minorticks_off()
        return {"cmap": cmap, "norm": norm}
