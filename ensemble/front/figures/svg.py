"""A panel as an HTML figure with inline SVG."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from typing import Any, Self

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import INK, ColourScale, span
from ensemble.front.figures.panel import Band, Dots, Image, Line, Mark, Note, Panel, Ruler, thinned
from ensemble.front.figures.png import png_url
from ensemble.front.figures.ticks import Ticks, ticks, tidy

# In pixels: about a digit's width, the margins above and below a frame, and the width of a colour bar.
_DIGIT, _ABOVE, _BELOW, _BAR = 6.7, 8, 38, 10
_STRETCHES = 400


@dataclass(frozen=True)
class _Projection:
    """From values to fractions of an axis."""

    low: float
    high: float
    log: bool

    @classmethod
    def of(cls, ruler: Ruler, arrays: list[AnyArray], margin: float) -> Self:
        if ruler.limits:
            return cls(*ruler.limits, ruler.log)
        low, high = span(np.concatenate([np.zeros(0), *arrays]), ruler.log)
        if ruler.log:
            return cls(low * (low / high) ** margin, high * (high / low) ** margin, True)
        return cls(low - margin * (high - low), high + margin * (high - low), False)

    def __call__(self, values: Any) -> Any:
        if not self.log:
            return (np.asarray(values, float) - self.low) / (self.high - self.low)
        return np.log(np.where(np.greater(values, 0), values, np.nan) / self.low) / np.log(self.high / self.low)


@dataclass(frozen=True)
class _Frame:
    x: _Projection
    y: _Projection
    width: float
    height: float

    def __call__(self, x: Any, y: Any) -> tuple[Any, Any]:
        return self.x(x) * self.width, (1 - self.y(y)) * self.height


def figure_html(panel: Panel, width: int) -> str:
    panel = replace(panel, marks=[thinned(mark, _STRETCHES) for mark in panel.marks])
    keys = "".join(f"<li>{_swatch(mark)}{escape(mark.label)}</li>" for mark in panel.legend)
    legend = f'<ul class="legend">{keys}</ul>' if keys else ""
    return f"<figure><figcaption>{escape(panel.title)}</figcaption>{_svg(panel, width)}{legend}</figure>"


def _svg(panel: Panel, width: int) -> str:
    drawn = [mark for mark in panel.marks if isinstance(mark, Line | Band | Dots)]
    heights = [side for mark in drawn for side in ((mark.low, mark.high) if isinstance(mark, Band) else (mark.y,))]
    x, y = _Projection.of(panel.x, [mark.x for mark in drawn], 0.025), _Projection.of(panel.y, heights, 0.05)
    tallest = min(280.0, 0.78 * width) if panel.aspect else min(230.0, 0.57 * width)
    count = max(3, round(min(tallest, 0.66 * width * (panel.aspect or 1)) / 32))
    y_ticks = ticks(y.low, y.high, count, y.log, panel.y.whole) if panel.framed else []
    bar_ticks = _bar_ticks(panel.scale, count if panel.framed else 6) if panel.scale else []
    left = 26 + _longest(y_ticks) if panel.framed else 2
    right = _BAR + 32 + _longest(bar_ticks) if panel.scale else 16
    inner = width - left - right
    height = min(tallest, inner * panel.aspect) if panel.aspect else tallest
    frame = _Frame(x, y, height / panel.aspect if panel.aspect else inner, height)
    parts = list(_axes(panel, frame, y_ticks, left)) if panel.framed else []
    # A nested svg clips its content without the need for an id.
    marks = "".join(_mark(mark, frame, panel.scale) for mark in panel.marks if not isinstance(mark, Note))
    parts.append(f'<svg width="{frame.width:.1f}" height="{frame.height:.1f}">{marks}</svg>')
    parts += (_mark(mark, frame, None) for mark in panel.marks if isinstance(mark, Note))
    if panel.framed:
        parts.append(f'<path class="frame" d="M0 0h{frame.width:.1f}v{frame.height:.1f}H0z"/>')
    if panel.scale:
        parts += _bar(panel.scale, bar_ticks, frame.width + 8, frame.height)
    total = frame.height + _ABOVE + (_BELOW if panel.framed else _ABOVE)
    return (
        f'<svg class="plot" viewBox="{-left:.0f} {-_ABOVE} {width} {total:.0f}" role="img" '
        f'aria-label="{escape(panel.title)}">{"".join(parts)}</svg>'
    )


def _longest(marks: Ticks) -> float:
    return _DIGIT * max((len(label) for _, label in marks), default=0)


def _text(x: float, y: float, text: str, side: int = 0) -> str:
    anchor = ("end", "middle", "start")[side + 1]
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _label(x: float, y: float, text: str, room: float, turn: int = 0) -> str:
    most = int(room / 5.6)
    shown = text if len(text) <= most else text[: most - 1] + "…"
    return f'<g class="label" transform="translate({x:.1f} {y:.1f})rotate({turn})">{_text(0, 0, shown)}</g>'


def _axes(panel: Panel, frame: _Frame, y_ticks: Ticks, left: float) -> Iterator[str]:
    x, width, height = frame.x, frame.width, frame.height
    for most in range(7, 1, -1):
        x_ticks = ticks(x.low, x.high, most, x.log, panel.x.whole)
        if len(x_ticks) * (_longest(x_ticks) + 14) < width:
            break
    across = [(float(x(value)) * width, label) for value, label in x_ticks]
    down = [((1 - float(frame.y(value))) * height, label) for value, label in y_ticks]
    if not panel.scale:
        lines = [*(f"M{at:.1f} 0V{height:.1f}" for at, _ in across), *(f"M0 {at:.1f}H{width:.1f}" for at, _ in down)]
        yield f'<path class="grid" d="{"".join(lines)}"/>'
    strokes = [*(f"M{at:.1f} {height:.1f}v4" for at, _ in across), *(f"M0 {at:.1f}h-4" for at, _ in down)]
    yield f'<path class="frame" d="{"".join(strokes)}"/>'
    yield from (_text(at, height + 13, label) for at, label in across)
    yield from (_text(-6, at, label, -1) for at, label in down)
    yield _label(width / 2, height + 29, panel.x.label, width + 32)
    yield _label(9 - left, height / 2, panel.y.label, height + 2 * _ABOVE, -90)


def _bar_ticks(scale: ColourScale, most: int) -> Ticks:
    """At fractions of the bar."""
    if count := len(scale.categories):
        return [((place + 0.5) / count, tidy(f"{value:.4g}")) for place, value in enumerate(scale.categories)]
    along = _Projection(scale.low, scale.high, scale.log)
    return [(float(along(value)), label) for value, label in ticks(scale.low, scale.high, most + 1, scale.log)]


def _bar(scale: ColourScale, marks: Ticks, x: float, height: float) -> Iterator[str]:
    url = png_url(np.arange(len(scale.colours))[::-1, None], scale.colours)
    yield f'<image x="{x:.1f}" width="{_BAR}" height="{height:.1f}" preserveAspectRatio="none" href="{url}"/>'
    strokes = "".join(f"M{x + _BAR:.1f} {(1 - at) * height:.1f}h3" for at, _ in marks)
    yield f'<path class="frame" d="M{x:.1f} 0h{_BAR}v{height:.1f}h-{_BAR}z{strokes}"/>'
    yield from (_text(x + _BAR + 5, (1 - at) * height, label, 1) for at, label in marks)
    yield _label(x + _BAR + 15 + _longest(marks), height / 2, scale.label, height + 2 * _ABOVE, -90)


def _unbroken(*columns: AnyArray) -> list[AnyArray]:
    """The stretches of rows in which every column has a value."""
    rows = np.column_stack(columns)
    known = np.flatnonzero(np.isfinite(rows).all(axis=1))
    return [rows[stretch] for stretch in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(stretch)]


def _pairs(rows: AnyArray, form: str = "%.1f %.1f ") -> str:
    return form * len(rows) % tuple(rows.ravel().tolist())


def _spots(x: AnyArray, y: AnyArray, colour: str, size: float) -> str:
    """Strokes of no length with round ends, which take a fifth of the bytes of circles."""
    path = "".join(_pairs(rows, "M%.1f %.1fh0") for rows in _unbroken(x, y))
    return f'<path d="{path}" stroke="{colour}" stroke-width="{size:.1f}" stroke-linecap="round"/>'


def _stroke(line: Line) -> str:
    dashes = ' stroke-dasharray="5 3.5"' if line.dashed else ""
    return f'fill="none" stroke="{line.colour}" stroke-width="{line.width}" stroke-linejoin="round"{dashes}'


def _mark(mark: Mark, frame: _Frame, scale: ColourScale | None) -> str:
    if isinstance(mark, Note):
        return _text(*frame(*mark.at), mark.text, mark.side)
    if isinstance(mark, Line):
        x, y = frame(mark.x, mark.y)
        path = "".join(f"M{_pairs(rows)}" for rows in _unbroken(x, y))
        return f'<path d="{path}" {_stroke(mark)}/>' + (_spots(x, y, mark.colour, 5) if mark.marked else "")
    if isinstance(mark, Band):
        sides = _unbroken(*frame(mark.x, np.maximum(mark.low, frame.y.low)), frame(mark.x, mark.high)[1])
        path = "".join(f"M{_pairs(rows[:, :2])}{_pairs(rows[::-1, ::2])}z" for rows in sides)
        return f'<path d="{path}" fill="{mark.colour}" fill-opacity="{mark.opacity}"/>'
    return _dots(mark, frame, scale) if isinstance(mark, Dots) else _image(mark, frame, scale)


def _dots(dots: Dots, frame: _Frame, scale: ColourScale | None) -> str:
    x, y = frame(dots.x, dots.y)
    outline = _spots(x, y, INK, dots.size + 1.8) if dots.outlined else ""
    if dots.values is None or scale is None:
        return outline + _spots(x, y, "#fff", dots.size)
    shades, colours = scale.shades(dots.values), scale.colours
    return outline + "".join(
        _spots(x[shades == shade], y[shades == shade], f"#{colours[shade].tobytes().hex()}", dots.size)
        for shade in np.unique(shades[shades < len(colours)])
    )


def _image(image: Image, frame: _Frame, scale: ColourScale | None) -> str:
    assert scale
    rows, columns = image.values.shape
    origin = np.array(frame(*image.origin))
    across, up = (np.array(frame(*np.add(image.origin, side))) - origin for side in (image.across, image.up))
    matrix = " ".join(f"{value:.6g}" for value in (*across / columns, *up / rows, *origin))
    # Blocks are right for cells that can be seen, but would drop whole rows of those that cannot.
    fine = ' class="fine"' if columns > 0.7 * np.hypot(*across) else ""
    url = png_url(scale.shades(image.values), scale.colours)
    return f'<image{fine} width="{columns}" height="{rows}" transform="matrix({matrix})" href="{url}"/>'


def _swatch(mark: Line | Band | Dots) -> str:
    if isinstance(mark, Line):
        shape = f'<path d="M0 5h22" {_stroke(mark)}/>'
    elif isinstance(mark, Band):
        shape = f'<path d="M0 0h22v10H0z" fill="{mark.colour}" opacity=".25"/>'
    else:
        shape = f'<circle cx="11" cy="5" r="3.5" fill="#fff" stroke="{INK}"/>'
    return f'<svg width="22" height="10" aria-hidden="true">{shape}</svg>'
