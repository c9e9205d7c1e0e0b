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
from ensemble.plotting.figures.raster import Raster, picture_shape
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.plotting.figures.volume import draw_volume, exposed_faces, faces
from ensemble.reductions.reduction import Results

# More points than this are drawn as one picture.
_MOST_DOTS = 20_000
# The colour of masked nodes. White would be taken for the middle of a blue and orange scale.
_MASKED = "#c9ccd1"
# A map is drawn to scale if its height over its width lies between these. Otherwise it would be a thin strip.
_FLATTEST, _TALLEST = 0.25, 2.5

Titled = Sequence[tuple[str, SpatialData]]


def field_panels(
    fields: Titled, label: str, centre: float | None = None, observations: SpatialData | None = None
) -> list[Panel]:
    """One panel for each title and field, with one colour scale, which is white at `centre` if that is given."""
    wells = [_nearby(observations, field) for _, field in fields]

    @cache
    def scale(detail: int) -> ColourScale:
        shown = [values for _, field in fields if field.ndim > 1 for values in _visible_values(field, detail)]
        return ColourScale.of(shown + [item.values for item in wells if item and item.ndim > 1], label, centre)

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
    return [field.values[np.ix_(*(item.cells(detail)[0] for item in field.coordinates[::-1]))]]


@panel
def profiles(ax: Axes, title: str, fields: Titled, label: str, observations: SpatialData | None = None) -> None:
    """One or several 1-d fields, as lines."""
    first = fields[0][1]
    graph(ax, title + ", real part" * first.is_real_part, first.coordinates[0].label, label)
    for index, (name, field) in enumerate(fields):
        x, y = sorted_profile(field)
        line(ax, x, y, name, palette(index), 1.1, dots=len(x) <= (100 if field.scattered else 25))
    if wells := _nearby(observations, first):
        ax.scatter(wells.coordinates[0].values, wells.values, color="white", **_observation_style(wells))


def sorted_profile(field: SpatialData) -> tuple[AnyArray, AnyArray]:
    """The positions and values of a 1-d field, from left to right."""
    order = np.argsort(field.coordinates[0].values, kind="stable")
    return field.coordinates[0].values[order], field.values[order]


@panel
def observed_values(ax: Axes, observations: SpatialData) -> None:
    if observations.ndim > 1:
        field_panels([("Observed values", observations)], "value")[0](ax)
    else:  # dots alone, because a line would suggest values between them
        (x,) = observations.coordinates
        graph(ax, "Observed values", x.label, "value")
        ax.scatter(x.values, observations.values, color="white", edgecolors=INK)


@panel
def with_window(ax: Axes, whole_map: Panel, window: SpatialData) -> None:
    """A map with the outline of the part that is refined."""
    whole_map(ax)
    x, y = (np.array(span(item.values)) for item in window.coordinates)
    line(ax, x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], "window", ORANGE)


def white_value(results: Results, name: str) -> float | None:
    """The model's "mean" or "variance", if it is one number that a map of that statistic can show as white."""
    target, field = results.variables.get(f"{name}_target"), SpatialData.variable(results, name)
    if not target or target[0] or field.ndim == 1:
        return None
    # A colour bar that is symmetric about the model's variance must not reach below zero.
    return None if name == "variance" and span(field.values)[1] > 2 * target[1] else float(target[1])


def moment_panels(results: Results, name: str, observations: SpatialData | None = None) -> list[Panel]:
    """The ensemble's "mean" or "variance". The model's is a dashed line, the colour white, or a second map."""
    fields = [(f"Ensemble {name}", SpatialData.variable(results, name))]
    if observations and name == "variance":  # their values are no variances, so only their places are marked
        observations = replace(observations, values=np.full(len(observations.values), np.nan))
    if fields[0][1].ndim == 1:
        return [_moment_profile(results, name, observations if name == "mean" else None)]
    if (target := results.variables.get(f"{name}_target")) and target[0]:
        model = SpatialData.variable(results, f"{name}_target")
        # One that is known only at a sample of the nodes would look like a mask.
        if not (np.isnan(model.values) & np.isfinite(fields[0][1].values)).any():
            fields.append((f"Model {name}", model))
    if name == "variance":
        fields = [(title, replace(field, values=_without_rounding(field.values))) for title, field in fields]
    return field_panels(fields, name, white_value(results, name), observations)


def _without_rounding(variances: AnyArray) -> AnyArray:
    """An exact observation leaves a variance such as 1e-30, down to which a logarithmic colour scale would reach.

    Where the others are skewed enough for such a scale, it gets the least of them. Otherwise it is zero.
    """
    if not (known := variances[np.isfinite(variances)]).size or (median := np.median(known)) <= 0:
        return variances
    is_rounding = variances < 1e-8 * median
    return np.where(is_rounding, known[known >= 1e-8 * median].min() * (known.max() > 10 * median), variances)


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
    profiles(f"Ensemble {name}", [("ensemble", field)], name, observations)(ax)
    if target := results.variables.get(f"{name}_target"):
        values = sorted_profile(SpatialData.variable(results, f"{name}_target"))[1] if target[0] else target[1]
        model_line(ax, x, np.broadcast_to(values, x.shape))


def can_overlay(observations: SpatialData, field: SpatialData) -> bool:
    """Whether observations may be drawn on the field. On a volume or a slice they would seem to be misplaced."""
    return observations.names == field.names and field.ndim < 3


def _nearby(observations: SpatialData | None, field: SpatialData) -> SpatialData | None:
    """The observations to draw on a field: those inside it, or outside by up to a fifth of its size."""
    if not observations or not can_overlay(observations, field):
        return None
    if field.is_geographic:
        lon, lat = observations.coordinates
        observations = replace(observations, coordinates=(lon.near(field.coordinates[0]), lat))
    near = np.ones(len(observations.values), bool)
    for nodes, wells in zip(field.coordinates, observations.coordinates, strict=True):
        low, high = _widened(span(nodes.values), 0.2)
        near &= (low <= wells.values) & (wells.values <= high)
    return observations.subset(near) if near.any() else None


def _widened(ends: tuple[float, float], share: float) -> tuple[float, float]:
    return ends[0] - share * (ends[1] - ends[0]), ends[1] + share * (ends[1] - ends[0])


def _dot_style(count: int) -> dict[str, Any]:
    """More points get smaller dots. Many are drawn as a picture, since each would add to the size of an SVG file."""
    size = np.clip(130 / np.sqrt(count), 2, 8)
    style = {"s": size**2, "edgecolors": INK, "linewidths": 0.8 * (count < 300), "rasterized": count > 500, "zorder": 3}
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
    title += ", real part" * field.is_real_part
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
        places, size = np.column_stack([x.values, y.values]), picture_shape(_map_shape(field, limits))
        Raster.of_points(places, (limits[0], limits[1]), size).draw(ax, field.values, colours)
    else:
        _draw_cells(ax, field, colours)
    if wells:
        fill = {"c": wells.values, **colours} if np.isfinite(wells.values).any() else {"color": "white"}
        ax.scatter(wells.coordinates[0].values, wells.coordinates[1].values, **fill, **_observation_style(wells))
        for axis, (item, (low, high)) in enumerate(zip(wells.coordinates, limits, strict=True)):
            first, last, margin = item.values.min(), item.values.max(), 0.015 * (high - low)
            limits[axis] = first - margin if first < low else low, last + margin if last > high else high
    ax.set(xlim=limits[0], ylim=limits[1], aspect=_map_shape(field, limits) * np.ptp(limits[0]) / np.ptp(limits[1]))
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 7))  # map coordinates are written out in full
    for side, ends in zip((ax.xaxis, ax.yaxis), limits, strict=True):
        is_wide = field.is_geographic and np.ptp(ends) > 120
        side.set_major_locator(
            ticker.MultipleLocator(60 if side is ax.yaxis else 90) if is_wide else ticker.MaxNLocator(5, steps=STEPS)
        )
    if x.is_unwrapped:
        ax.xaxis.set_major_formatter(lambda lon, _: tidy(f"{round(180 - (180 - lon) % 360, 9) + 0.0:.9g}"))


def _limits(ax: Axes, field: SpatialData) -> list[tuple[float, float]]:
    """The ends of a map along each of its axes."""
    if field.mesh:
        return [_widened(tuple(ends), 0.01) for ends in field.mesh.ends]
    if field.scattered:
        limits = [_widened(span(item.values), 0.04) for item in field.coordinates]
    else:
        limits = [tuple(item.cells(detail(ax))[1][[0, -1]]) for item in field.coordinates]
    if field.is_geographic:
        limits[1] = max(limits[1][0], -90), min(limits[1][1], 90)
    return limits


def _map_shape(field: SpatialData, limits: list[tuple[float, float]]) -> float:
    """The height over the width, as drawn. Longitudes and latitudes are to scale at the middle latitude."""
    shape = float(np.ptp(limits[1]) / np.ptp(limits[0]))
    if field.is_geographic:
        shape /= float(np.cos(np.radians(np.mean(limits[1]))))
    return shape if _FLATTEST <= shape <= _TALLEST else 0.5 if shape < 1 else 1.5


def _draw_cells(ax: Axes, field: SpatialData, colours: dict[str, Any]) -> None:
    """The cells of a grid at their true sizes."""
    (values,), (x, y) = _visible_values(field, detail(ax)), (item.cells(detail(ax))[1] for item in field.coordinates)
    if np.isnan(values).any():
        ax.set_facecolor(_MASKED)
    if all(np.ptp(widths) < 0.01 * widths.mean() for widths in (np.diff(x), np.diff(y))):
        ax.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **colours)
    else:
        ax.pcolormesh(x, y, values, rasterized=True, **colours)
