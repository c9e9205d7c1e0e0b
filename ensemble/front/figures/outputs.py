"""Figures of what the user's model returned, and of its multilevel estimate."""

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import series_colour, span
from ensemble.front.figures.curves import values_of
from ensemble.front.figures.fields import model_line
from ensemble.front.figures.panel import Band, Line, Panel, Ruler
from ensemble.reductions.reduction import Results


def histogram(name: str, given: AnyArray, total: int) -> Panel:
    """Of the first values of `total`."""
    values = given[np.isfinite(given)].astype(float)
    low, high = span(values)
    bins = int(np.clip(2 * np.cbrt(len(values)) + 4, 5, 60))
    if high - low < 60 and (values == np.rint(values)).all() and np.ptp(values):  # counts get a bar each
        low, high, bins = low - 0.5, high + 0.5, round(high - low) + 1
    counts, edges = np.histogram(values, bins, (low, high))
    top = 1.06 * max(1, counts.max())
    x, heights = np.repeat(edges, 2)[1:-1], np.repeat(counts, 2) * 1.0
    title = f"Histogram of {name}" + (f", first {len(given):,}" if len(given) < total else "")
    panel = Panel(title, Ruler(name), Ruler("realizations", whole=True, limits=(0, top)))
    panel.marks.append(Band(x, 0 * heights, heights, series_colour(0), opacity=0.75))
    if len(values):
        panel.marks.append(model_line(np.full(2, values.mean()), np.array([0, top]), f"mean {values.mean():.4g}"))
    return panel


def running_mean(statistics: Results, name: str) -> Panel:
    mean, error = (values_of(statistics, f"{name}_running_{key}") for key in ("mean", "stderr"))
    samples = values_of(statistics, "samples")
    # The wide bands of the first few would flatten the rest.
    shown = samples >= (10 if samples[-1] >= 50 else 1)
    samples, mean, error = samples[shown], mean[shown], 2 * error[shown]
    panel = Panel(f"Running mean of {name}", Ruler("realizations", log=True, whole=True), Ruler(name))
    panel.marks += [
        Band(samples, mean - error, mean + error, series_colour(0), "± 2 standard errors"),
        Line(samples, mean, series_colour(0), "mean", marked=True),
    ]
    return panel


def multilevel(estimate: Results, of: str) -> Panel:
    """Giles' plots, `of` the mean, the variance or the samples on each level."""
    level = values_of(estimate, "level")
    label = "|mean|" if of == "mean" else of
    panel = Panel(f"{of.capitalize()} on each level", Ruler("level", whole=True), Ruler(label, log=True))
    own = np.abs(values_of(estimate, of))
    panel.marks.append(Line(level, own, series_colour(0), "output" * (of != "samples"), marked=True))
    if of != "samples" and len(level) > 1:
        differences = np.abs(values_of(estimate, f"difference_{of}"))[1:]
        panel.marks.append(Line(level[1:], differences, series_colour(1), "change from the level before", marked=True))
    return panel
