"""Figures of values in space: lines, maps and volumes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import INK, ColourScale, series_colour, span
from ensemble.front.figures.located import Located
from ensemble.front.figures.panel import Band, Dots, Image, Line, Panel, Ruler
from ensemble.front.figures.volume import volume_panel
from ensemble.reductions.reduction import Results

# Cells along a side of a map: about the pixels that it has in a report.
DETAIL = 320
_MOST_DOTS = 20_000
# Beyond these a map is stretched, as it would be a sliver.
_FLATTEST, _TALLEST = 0.25, 2.5


def field_panels(
    fields: Sequence[tuple[str, Located]],
    label: str,
    centre: float | None = None,
    observations: Located | None = None,
    detail: int = DETAIL,
) -> list[Panel]:
    """One panel for each title and field, on one scale of colours."""
    panels = [_panel(title, field, label, detail) for title, field in fields]
    for panel, (_, field) in zip(panels, fields, strict=True):
        if observations:
            _observe(panel, field, observations, with_values=True)
    if coloured := [values for panel in panels for values in panel.coloured]:
        scale = ColourScale.of(coloured, label, centre)
        for panel in panels:
            panel.scale = scale if panel.coloured else None
    return panels


def together(
    title: str, fields: Sequence[tuple[str, Located]], label: str, observations: Located | None = None
) -> Panel:
    """Several fields along one axis, as lines in one panel."""
    panel = _panel(title, fields[0][1], label, DETAIL)
    panel.marks = [
        replace(_line(field), colour=series_colour(place), label=name if len(fields) > 1 else "", width=1.2)
        for place, (name, field) in enumerate(fields)
    ]
    if observations:
        _observe(panel, fields[0][1], observations, with_values=True)
    return panel


def observation_panel(observations: Located) -> Panel:
    (panel,) = field_panels([("Observed values", observations)], "value")
    if len(observations.sides) == 1:  # a line would claim to know what lies between them
        panel.marks = [Dots(observations.sides[0].places, observations.values)]
    return panel


def outline(field: Located, label: str) -> Line:
    """Of a map."""
    x, y = (np.array(span(side.places)) for side in field.sides)
    return Line(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], series_colour(1), label)


def can_overlay(observations: Located, field: Located) -> bool:
    """In a volume, or beside a section through one, they would seem to be where they are not."""
    return observations.names == field.names and len(field.sides) < 3


def variable_of(results: Results, name: str, row: int | None = None) -> Located:
    dims, values, _ = results.variables[name]
    return Located.of(*((dims, values) if row is None else (dims[1:], values[row])), results.coordinates)


def moment_panels(
    results: Results, name: str, observations: Located | None = None, detail: int = DETAIL
) -> list[Panel]:
    """The mean or the variance. The model's is a line, the white of the colours, or a second map."""
    field, known = variable_of(results, name), results.variables.get(f"{name}_target")
    fields, is_mean = [(f"Ensemble {name}", field)], name == "mean"
    centre = float(known[1]) if known and not known[0] else None
    if known and known[0]:
        fields.append((f"Model {name}", variable_of(results, f"{name}_target")))
    if len(field.sides) > 1:
        if centre is not None and not is_mean and span(field.values)[1] > 2 * centre:
            centre = None  # the bar would reach below zero
        panels = field_panels(fields, name, centre, observations if is_mean else None, detail)
    else:
        panels = field_panels(fields[:1], name, None, observations if is_mean else None)
        line = replace(_line(field), label="ensemble")
        panels[0].marks[0] = line
        if is_mean:
            error = 2 * np.sqrt(_line(variable_of(results, "variance")).y / results.attributes.get("realizations", 1))
            panels[0].marks.insert(0, Band(line.x, line.y - error, line.y + error, line.colour, "± 2 standard errors"))
        if known:
            target = _line(fields[1][1]).y if known[0] else np.broadcast_to(known[1], line.x.shape)
            panels[0].marks.append(model_line(line.x, target))
    if observations and not is_mean:
        for panel in panels:
            _observe(panel, field, observations, with_values=False)
    return panels


def model_line(x: AnyArray, y: AnyArray, label: str = "model", colour: str = INK) -> Line:
    return Line(x, y, colour, label, width=1.2, dashed=True, marked=len(x) == 1)


def slice_panels(title: str, field: Located, label: str) -> list[Panel]:
    """Through the middle of a volume, across z, y and x."""
    slices = [(field.names[axis], *field.through_middle(axis)) for axis in (2, 1, 0)]
    return field_panels([(f"{title} at {name} = {at}", part) for name, part, at in slices], label)


def _line(field: Located) -> Line:
    places, values = field.sides[0].places, field.values
    if (places[1:] < places[:-1]).any():
        order = np.argsort(places, kind="stable")
        places, values = places[order], values[order]
    return Line(places, values, series_colour(0), width=1.4, marked=len(places) <= (100 if field.scattered else 25))


def _dot_size(count: int) -> float:
    return float(np.clip(130 / np.sqrt(count), 2, 8))


def _panel(title: str, field: Located, label: str, detail: int) -> Panel:
    title += ", real part" * field.is_real_part
    if len(field.sides) == 1:
        return Panel(title, Ruler(field.sides[0].label), Ruler(label), [_line(field)])
    if field.scattered and (count := len(field.values)) > _MOST_DOTS:
        kept = np.linspace(0, count - 1, _MOST_DOTS).astype(int)
        sides = tuple(replace(side, places=side.places[kept]) for side in field.sides)
        field, title = replace(field, values=field.values[kept], sides=sides), f"{title} ({_MOST_DOTS:,} of the points)"
    if len(field.sides) == 3:
        return volume_panel(title, field, detail // 3, _dot_size(len(field.values)))
    x, y = field.sides
    if field.scattered:
        across, up = (_widened(span(side.places), 0.04) for side in field.sides)
        mark: Dots | Image = Dots(x.places, y.places, field.values, "", _dot_size(len(x.places)), len(x.places) < 300)
    else:
        (columns, across), (rows, up) = x.cells(detail), y.cells(detail)
        values = field.values[np.ix_(rows, columns)]
        mark = Image(values, (across[0], up[0]), (across[1] - across[0], 0), (0, up[1] - up[0]))
    panel = Panel(title, Ruler(x.label), Ruler(y.label), [mark])
    _frame(panel, across, up)
    return panel


def _widened(ends: tuple[float, float], share: float) -> tuple[float, float]:
    return ends[0] - share * (ends[1] - ends[0]), ends[1] + share * (ends[1] - ends[0])


def _frame(panel: Panel, across: tuple[float, float], up: tuple[float, float]) -> None:
    panel.x, panel.y = replace(panel.x, limits=across), replace(panel.y, limits=up)
    aspect = (up[1] - up[0]) / (across[1] - across[0])
    panel.aspect = aspect if _FLATTEST <= aspect <= _TALLEST else 0.5 if aspect < 1 else 1.5


def _observe(panel: Panel, field: Located, observations: Located, with_values: bool) -> None:
    """The frame grows to take in those just outside the grid."""
    if not can_overlay(observations, field):
        return
    near = np.ones(len(observations.values), bool)
    for own, theirs in zip(field.sides, observations.sides, strict=True):
        low, high = _widened(span(own.places), 0.2)
        near &= (low <= theirs.places) & (theirs.places <= high)
    places, values = [side.places[near] for side in observations.sides], observations.values[near]
    if not near.any():
        return
    size = min(5.5, 0.55 * _dot_size(4 * len(values)) + 1)
    if panel.x.limits and panel.y.limits:
        panel.marks.append(Dots(places[0], places[1], values if with_values else None, "observations", size))
        across, up = (
            span(np.array([*limits, *np.add(span(axis), 0.015 * np.ptp(limits) * np.array([-1, 1]))]))
            if axis.min() < limits[0] or axis.max() > limits[1]
            else limits
            for limits, axis in zip((panel.x.limits, panel.y.limits), places, strict=True)
        )
        _frame(panel, across, up)
    elif with_values:
        panel.marks.append(Dots(places[0], values, None, "observations", size))
