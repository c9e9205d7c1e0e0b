"""Draw panels with matplotlib, as SVG to put into the page.

Margins are estimated from the lengths of the tick labels, because matplotlib's layout engines draw everything twice.
Titles and legends are HTML, so that they wrap and never cover the data.

matplotlib's settings are global, so a plot that another thread draws at the same moment may get the report's style.
"""

import io
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ensemble.plotting.figures.axes import GREY, IN_REPORT, INK, STEPS, LogTicks, Panel, legend_entries

_STYLE = {
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "ensemble",  # the same run gives the same file
    "image.interpolation": "none",  # a map is stored with one pixel for each cell
    "font.size": 11,
    "lines.dashed_pattern": (4.5, 3),
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.xmargin": 0.025,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    **dict.fromkeys(["xtick.color", "ytick.color"], GREY),
    **dict.fromkeys(["text.color", "xtick.labelcolor", "ytick.labelcolor"], "#47515f"),
}
# Lengths are in points, which are about the page's pixels. This is the width of a digit.
_DIGIT = 7
# The mean width of a letter in an axis' label.
_LETTER = 5.6
# The resolution of volumes and of dense scatter plots, which are stored as pictures.
_DPI = 130
_SETTINGS_LOCK = threading.Lock()


@contextmanager
def report_style() -> Iterator[None]:
    """Use the report's settings of matplotlib, then restore the user's. They are global, hence the lock."""
    defaults: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with _SETTINGS_LOCK, matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        # Neither matters here: the browser has its own fonts, and an error of exactly zero is no fault.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|Data has no positive")
        yield


def drawn(panel: Panel) -> Axes:
    """Draw a panel on a figure that pyplot does not know of. Its size is chosen later."""
    figure = Figure(dpi=_DPI)
    figure.set_label(IN_REPORT)
    FigureCanvasSVG(figure)
    ax = figure.add_axes((0, 0, 1, 1))
    panel(ax)
    return ax


def map_shape(ax: Axes) -> float | None:
    """The height over the width of a map or volume. None for a graph, which may have any shape."""
    aspect = ax.get_aspect()
    return None if aspect == "auto" else float(aspect * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim()))


def figure_html(ax: Axes, width: int) -> str:
    """A `<figure>` with the caption, the drawing and the legend."""
    title = escape(_unescaped(ax.get_title()))
    ax.set_title("")
    frame_width = _lay_out(ax, width)
    canvas: Any = ax.figure.canvas
    file = io.StringIO()
    canvas.print_svg(file, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    view_box, content = re.findall(r'<svg [^>]*(viewBox="[^"]*")[^>]*>(.*)', file.getvalue(), re.DOTALL)[0]
    content = re.sub(r'<g id="[^"]*"', "<g", content)  # they would repeat from one figure to the next
    # Cells are shown as sharp blocks, unless they are smaller than pixels, when that would drop whole rows.
    is_fine = not ax.images or ax.images[0].get_size()[1] > 0.7 * frame_width
    classes = "plot fine" if is_fine else "plot"
    svg = f'<svg class="{classes}" {view_box} role="img" aria-label="{title}">{content}'
    keys = "".join(f"<li>{_swatch(artist)}{escape(_unescaped(label))}</li>" for artist, label in legend_entries(ax))
    legend = f'<ul class="legend">{keys}</ul>' if keys else ""
    return f"<figure><figcaption>{title}</figcaption>{svg}{legend}</figure>"


def _unescaped(text: str) -> str:
    return text.replace(r"\$", "$")


def _lay_out(ax: Axes, width: int) -> float:
    """Size the figure and place the axes in it. Return the width of their frame."""
    shape = map_shape(ax)
    bars = ax.child_axes
    tallest = min(280, 0.78 * width) if shape else min(230, 0.57 * width)
    room = min(tallest, 0.66 * width * (shape or 1))
    left = 26 + _fit_ticks(ax.yaxis, room) if ax.axison else 2
    right = 44 + _fit_ticks(bars[0].yaxis, room) if bars else 16
    height = min(tallest, (width - left - right) * shape) if shape else tallest
    frame_width = height / shape if shape else width - left - right
    _fit_ticks(ax.xaxis, frame_width)
    # A factor such as 1e−12 is written above its axis.
    above = 18 if any(axes.yaxis.get_major_formatter().get_offset() for axes in (ax, *bars)) else 8
    below = 38 if ax.axison else 8
    total = above + height + below
    ax.figure.set_size_inches(width / 72, total / 72)  # type: ignore[union-attr]
    ax.set_position((left / width, below / total, frame_width / width, height / total))
    for bar in bars:
        bar.set_axes_locator(None)  # type: ignore[arg-type]
        bar.set_position(((left + frame_width + 8) / width, below / total, 10 / width, height / total))
    for text in ax.texts:
        text.set_fontsize("medium")
    for label, space in ((ax.xaxis.label, frame_width + 32), (ax.yaxis.label, total)):
        words = _unescaped(label.get_text())
        if len(words) > space / _LETTER:
            label.set(text=words[: int(space / _LETTER) - 1] + "…", parse_math=False)
    return float(frame_width)


def _fit_ticks(axis: Any, length: float) -> float:
    """Thin the ticks until their labels fit along an axis of that length. Return the width of the widest label."""
    locator = axis.get_major_locator()
    low, high = axis.get_view_interval()
    for bins in range(8, 0, -1):
        if isinstance(locator, ticker.MaxNLocator):
            locator.set_params(nbins=min(bins, 6), steps=STEPS)
        elif isinstance(locator, LogTicks):
            locator.most = bins
        ticks = locator()
        labels = axis.get_major_formatter().format_ticks(ticks)
        labels = [label for tick, label in zip(ticks, labels, strict=True) if low <= tick <= high]
        widest = _DIGIT * max(map(len, labels), default=0)
        if len(labels) * (widest + 12 if axis.axis_name == "x" else 26) < length:
            break
    return widest


def _swatch(artist: Any) -> str:
    """The symbol of a line, of dots or of a band in the legend."""
    if isinstance(artist, Line2D):
        dashes = ' stroke-dasharray="5 3.3"' if artist.is_dashed() else ""
        shape = f'<path d="M0 5h22" stroke="{artist.get_color()}" stroke-width="{artist.get_linewidth()}"{dashes}/>'
    elif isinstance(artist, PathCollection):
        shape = f'<circle cx="11" cy="5" r="3.5" fill="#fff" stroke="{INK}"/>'
    else:
        shape = f'<path d="M0 0h22v10H0z" fill="{colors.to_hex(artist.get_facecolor()[0])}" opacity=".25"/>'
    return f'<svg width="22" height="10" aria-hidden="true">{shape}</svg>'
