"""Figures of values in space: profiles in one dimension, maps in two and volumes in three."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.axes import (
    INK,
    ORANGE,
    STEPS,
    ColourScale,
    Panel,
    detail,
    error_band,
    graph,
    label_axes,
    line,
    literal,
    model_line,
    palette,
    panel,
    span,
    tidy,
)
from ensemble.plotting.figures.raster import Picture, picture_shape
from ensemble.plotting.figures.spatial import SpatialData, axis_label
from ensemble.plotting.figures.volume import draw_volume, exposed_faces, faces
from ensemble.reductions.reduction import Results

# More points than this are drawn as one picture.
_MOST_DOTS = 20_000
# The colour of masked nodes. White would be taken for the middle of a blue and orange scale.
_MASKED = "#c9ccd1"
# A map is drawn to scale if its height over its width lies between these. Otherwise it would be a thin strip.
_FLATTEST = 0.25
_TALLEST = 2.5
# A variance below this share of the median is what rounding leaves of zero.
_ROUNDING = 1e-8

Titled = Sequence[tuple[str, SpatialData]]


def field_panels(
    fields: Titled, label: str, centre: float | None = None, observations: SpatialData | None = None
) -> list[Panel]:
    """One panel for each title and field, with one colour scale, which is white at `centre` if that is given."""
    wells = [_nearby(observations, field) for _, field in fields]

    @cache
    def scale(detail: int) -> ColourScale:
        if len(fields[0][1].legend) > 1:
            codes, names = zip(*fields[0][1].legend, strict=True)
            return ColourScale(label, codes[0], codes[-1], categories=codes, names=names)
        shown = [values for _, field in fields if field.ndim > 1 for values in _visible_values(field, detail)]
        observed = [nearby.values for nearby in wells if nearby and nearby.ndim > 1]
        return ColourScale.of(shown + observed, label, centre)

    return [
        _coloured(title, field, scale, near) if field.ndim > 1 else profiles(title, [("", field)], label, near)
        for (title, field), near in zip(fields, wells, strict=True)
    ]


def _visible_values(field: SpatialData, detail: int) -> list[AnyArray]:
    """The values that a map or volume shows. The colour scale spans only these, for the sake of contrast."""
    if field.scattered:
        return [field.values]
    if field.ndim == 3 and not np.isfinite(field.values).all():
        return [field.values.ravel()[exposed_faces(field, detail)[1]]]
    if field.ndim == 3:
        return [values for _, values in faces(field, detail)]
    return [field.values[np.ix_(*(coordinate.cells(detail)[0] for coordinate in field.coordinates[::-1]))]]


@panel
def profiles(ax: Axes, title: str, fields: Titled, label: str, observations: SpatialData | None = None) -> None:
    """One or several 1-d fields, as lines."""
    first = fields[0][1]
    graph(ax, _title_of(first, title), first.coordinates[0].label, label)
    for index, (name, field) in enumerate(fields):
        x, y = sorted_profile(field)
        line(ax, x, y, name, palette(index), 1.1, dots=len(x) <= (100 if field.scattered else 25))
    if first.legend:
        ax.set_yticks([code for code, _ in first.legend], [literal(name) for _, name in first.legend])
    wells = _nearby(observations, first)
    if wells:
        ax.scatter(wells.coordinates[0].values, wells.values, color="white", **_observation_style(wells))


def _title_of(field: SpatialData, title: str) -> str:
    return f"{title}, real part" if field.is_real_part else title


def sorted_profile(field: SpatialData) -> tuple[AnyArray, AnyArray]:
    """The positions and values of a 1-d field, from left to right."""
    order = np.argsort(field.coordinates[0].values, kind="stable")
    return field.coordinates[0].values[order], field.values[order]


@panel
def observed_values(ax: Axes, observations: SpatialData, title: str = "Observed values", label: str = "value") -> None:
    if observations.ndim > 1:
        field_panels([(title, observations)], label)[0](ax)
    else:  # dots alone, because a line would suggest values between them
        (x,) = observations.coordinates
        graph(ax, title, x.label, label)
        ax.scatter(x.values, observations.values, color="white", edgecolors=INK)


@panel
def with_window(ax: Axes, whole_map: Panel, window: SpatialData) -> None:
    """A map with the outline of the part that is refined."""
    whole_map(ax)
    if window.mesh:  # it is rotated
        ends = np.concatenate([window.mesh.outline, np.full((len(window.mesh.outline), 1, 2), np.nan)], axis=1)
        line(ax, ends[..., 0].ravel(), ends[..., 1].ravel(), "window", ORANGE)
        return
    x, y = (np.array(span(coordinate.values)) for coordinate in window.coordinates)
    line(ax, x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], "window", ORANGE)


def white_value(results: Results, name: str) -> float | None:
    """The model's "mean" or "variance", if it is one number that a map of that statistic can show as white."""
    target = results.variables.get(f"{name}_target")
    field = SpatialData.variable(results, name)
    if not target or target.dims or field.ndim == 1:
        return None
    # A colour bar that is symmetric about the model's variance must not reach below zero.
    if name == "variance" and span(field.values)[1] > 2 * target.values:
        return None
    return float(target.values)


def of_group(title: str, results: Results) -> str:
    """With the level or the time that the statistics are of, if they were kept apart."""
    return f"{title}\n{results.attributes['group']}" if "group" in results.attributes else title


def moment_panels(results: Results, name: str, observations: SpatialData | None = None) -> list[Panel]:
    """The ensemble's "mean" or "variance". The model's is a dashed line, the colour white, or a second map."""
    sample = SpatialData.variable(results, name)
    fields = [(of_group(f"Ensemble {name}", results), sample)]
    if observations and name == "variance":  # their values are no variances, so only their places are marked
        observations = replace(observations, values=np.full(len(observations.values), np.nan))
    if sample.ndim == 1:
        return [_moment_profile(results, name, observations if name == "mean" else None)]
    target = results.variables.get(f"{name}_target")
    if target and target.dims:
        model = SpatialData.variable(results, f"{name}_target")
        # One that is known only at a sample of the nodes would look like a mask.
        if not (np.isnan(model.values) & np.isfinite(sample.values)).any():
            fields.append((f"Model {name}", model))
    if name == "variance":
        fields = [(title, replace(field, values=_without_rounding(field.values))) for title, field in fields]
    return field_panels(fields, axis_label(name, results, name), white_value(results, name), observations)


def _without_rounding(variances: AnyArray) -> AnyArray:
    """An exact observation leaves a variance such as 1e-30, down to which a logarithmic colour scale would reach.

    Where the others are skewed enough for such a scale, it gets the least of them. Otherwise it is zero.
    """
    known = variances[np.isfinite(variances)]
    median = np.median(known) if known.size else 0.0
    if median <= 0:
        return variances
    is_skewed = known.max() > 10 * median
    floor = known[known >= _ROUNDING * median].min() if is_skewed else 0.0
    return np.where(variances < _ROUNDING * median, floor, variances)


def mean_errors(results: Results) -> SpatialData:
    """The standard error of the mean at each node. It follows from the variance only for independent realizations."""
    if "mean_stderr" in results.variables:
        return SpatialData.variable(results, "mean_stderr")
    variance = SpatialData.variable(results, "variance")
    return replace(variance, values=np.sqrt(variance.values / results.attributes.get("realizations", 1)))


@panel
def _moment_profile(ax: Axes, results: Results, name: str, observations: SpatialData | None) -> None:
    field = SpatialData.variable(results, name)
    x, y = sorted_profile(field)
    if name == "mean":
        error_band(ax, x, y, sorted_profile(mean_errors(results))[1])
    profiles(
        of_group(f"Ensemble {name}", results), [("ensemble", field)], axis_label(name, results, name), observations
    )(ax)
    target = results.variables.get(f"{name}_target")
    if target:
        values = sorted_profile(SpatialData.variable(results, f"{name}_target"))[1] if target.dims else target.values
        model_line(ax, x, np.broadcast_to(values, x.shape))


def can_overlay(observations: SpatialData, field: SpatialData) -> bool:
    """Whether observations may be drawn on the field. On a volume or a slice they would seem to be misplaced."""
    return field.ndim < 3 and (observations.names == field.names or field.is_only_layer)


def _nearby(observations: SpatialData | None, field: SpatialData) -> SpatialData | None:
    """The observations to draw on a field: those inside it, or outside by up to a fifth of its size."""
    if not observations or not can_overlay(observations, field):
        return None
    observations = replace(observations, coordinates=observations.coordinates[: field.ndim])
    if field.is_geographic:
        lon, lat = observations.coordinates
        observations = replace(observations, coordinates=(lon.near(field.coordinates[0]), lat))
    near = np.ones(len(observations.values), bool)
    for nodes, wells in zip(field.coordinates, observations.coordinates, strict=True):
        low, high = _widened(span(nodes.values), 0.2)
        near &= (low <= wells.values) & (wells.values <= high)
    return observations.subset(near) if near.any() else None


def _widened(ends: tuple[float, float], share: float) -> tuple[float, float]:
    low, high = ends
    margin = share * (high - low)
    return low - margin, high + margin


def _dot_style(count: int) -> dict[str, Any]:
    """More points get smaller dots. Many are drawn as a picture, since each would add to the size of an SVG file."""
    size = np.clip(130 / np.sqrt(count), 2, 8)
    outline = 0.8 if count < 300 else 0.0
    style = {"s": size**2, "edgecolors": INK, "linewidths": outline, "rasterized": count > 500, "zorder": 3}
    # The smallest dots look the same as plain squares, which are drawn several times faster.
    return style | ({"marker": "s", "antialiased": False, "edgecolors": "none"} if count > 5000 else {})


def _observation_style(wells: SpatialData) -> dict[str, Any]:
    size = np.clip(36 / np.sqrt(len(wells.values)) + 1.9, 2.4, 6)
    return _dot_style(min(len(wells.values), 5000)) | {"s": size**2, "linewidths": 0.8, "label": "observations"}


@panel
def _coloured(
    ax: Axes, title: str, field: SpatialData, scale: Callable[[int], ColourScale], wells: SpatialData | None
) -> None:
    """A map or a volume, with its colour bar."""
    title = _title_of(field, title)
    colours = scale(detail(ax)).add_bar(ax)
    dots = _dot_style(len(field.values)) if field.scattered and len(field.values) <= _MOST_DOTS else None
    if field.ndim == 3:
        ax.set_title(literal(title))
        draw_volume(ax, field, colours, dots)
        return
    x, y = field.coordinates
    label_axes(ax, title, x.label, y.label)
    limits = _limits(ax, field)
    if field.mesh:
        field.mesh.draw_map(ax, field.values, colours, (limits[0], limits[1]), _map_shape(field, limits))
    elif dots:
        ax.scatter(x.values, y.values, c=field.values, **colours, **dots)
    elif field.scattered:
        places = np.column_stack([x.values, y.values])
        size = picture_shape(_map_shape(field, limits))
        Picture.of_points(places, (limits[0], limits[1]), size).draw(ax, field.values, colours)
    else:
        _draw_cells(ax, field, colours)
    if wells:
        fill = {"c": wells.values, **colours} if np.isfinite(wells.values).any() else {"color": "white"}
        ax.scatter(wells.coordinates[0].values, wells.coordinates[1].values, **fill, **_observation_style(wells))
        limits = [_including(ends, places.values) for ends, places in zip(limits, wells.coordinates, strict=True)]
    ax.set(xlim=limits[0], ylim=limits[1], aspect=_map_shape(field, limits) * np.ptp(limits[0]) / np.ptp(limits[1]))
    _set_map_ticks(ax, field, limits)
    if y.name == "layer":  # a section of a model grid, whose layers count from the top
        ax.invert_yaxis()


def _including(ends: tuple[float, float], positions: AnyArray) -> tuple[float, float]:
    """The ends of an axis, moved out to show any of the positions that lie beyond them."""
    low, high = ends
    margin = 0.015 * (high - low)  # room for the dot
    if positions.min() < low:
        low = positions.min() - margin
    if positions.max() > high:
        high = positions.max() + margin
    return low, high


def _set_map_ticks(ax: Axes, field: SpatialData, limits: list[tuple[float, float]]) -> None:
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 7))  # map coordinates are written out in full
    for side, ends in zip((ax.xaxis, ax.yaxis), limits, strict=True):
        if field.is_geographic and np.ptp(ends) > 120:
            side.set_major_locator(ticker.MultipleLocator(60 if side is ax.yaxis else 90))
        else:
            side.set_major_locator(ticker.MaxNLocator(5, steps=STEPS))
    if field.coordinates[0].is_unwrapped:
        ax.xaxis.set_major_formatter(lambda lon, _: tidy(f"{round(180 - (180 - lon) % 360, 9) + 0.0:.9g}"))


def _limits(ax: Axes, field: SpatialData) -> list[tuple[float, float]]:
    """The ends of a map along each of its axes."""
    if field.mesh:
        return [_widened(tuple(ends), 0.01) for ends in field.mesh.ends]
    if field.scattered:
        limits = [_widened(span(coordinate.values), 0.04) for coordinate in field.coordinates]
    else:
        limits = [tuple(coordinate.cells(detail(ax))[1][[0, -1]]) for coordinate in field.coordinates]
    if field.is_geographic:
        limits[1] = max(limits[1][0], -90), min(limits[1][1], 90)
    return limits


def _map_shape(field: SpatialData, limits: list[tuple[float, float]]) -> float:
    """The height over the width, as drawn. Longitudes and latitudes are to scale at the middle latitude."""
    shape = float(np.ptp(limits[1]) / np.ptp(limits[0]))
    if field.is_geographic:
        shape /= float(np.cos(np.radians(np.mean(limits[1]))))
    if _FLATTEST <= shape <= _TALLEST:
        return shape
    return 0.5 if shape < 1 else 1.5


def _draw_cells(ax: Axes, field: SpatialData, colours: dict[str, Any]) -> None:
    """The cells of a grid at their true sizes."""
    (values,) = _visible_values(field, detail(ax))
    x, y = (coordinate.cells(detail(ax))[1] for coordinate in field.coordinates)
    if np.isnan(values).any():
        ax.set_facecolor(_MASKED)
    if all(np.ptp(widths) < 0.01 * widths.mean() for widths in (np.diff(x), np.diff(y))):
        ax.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **colours)
    else:
        ax.pcolormesh(x, y, values, rasterized=True, **colours)
