"""The sections on the fields and their statistics."""

from collections.abc import Iterator

import numpy as np

from ensemble.base.wording import counted
from ensemble.front.figures import curves
from ensemble.front.figures.curves import values_of
from ensemble.front.figures.fields import (
    can_overlay,
    field_panels,
    moment_panels,
    observation_panel,
    outline,
    slice_panels,
    together,
    variable_of,
)
from ensemble.front.figures.modes import BrownianModes, eigenvalues, mode_panels
from ensemble.front.figures.panel import Panel
from ensemble.front.figures.stored import StoredRun
from ensemble.front.report.markup import are_flat, figures, paragraph, table
from ensemble.front.report.opening import level_summaries, nodes
from ensemble.front.summary import figure
from ensemble.reductions.reduction import Results

_MOST_IN_A_SERIES = 6
# These have figures of their own, as have those with such an ending after them.
_DRAWN_ELSEWHERE = {"mean", "variance", "covariance", "convergence", "variogram", "spectrum", "covariance_matrix"}
_ENDINGS = ("_target", "_stderr", "_error", "_expected", "_biased")


def realizations(run: StoredRun) -> Iterator[str]:
    if not (fields := run.realizations(0)):
        if run.reduced:
            absence = "This copy of the run has no fields." if run.workflow["fields"] else "The run keeps no fields."
            yield paragraph(run.damage or absence)
        return
    named, first = [(f"Realization {number}", field) for number, field in enumerate(fields)], fields[0]
    if len(first.sides) == 1:
        lines = [(name.lower(), field) for name, field in named]
        title = f"The first {len(lines)} realizations" if lines[1:] else named[0][0]
        yield figures([together(title, lines, "field", run.observations)])
        return
    if is_volume := len(first.sides) == 3 and not first.scattered:
        yield paragraph("The nearest corner is cut away, up to the three slices through the middle.")
    panels = field_panels(named, "field", observations=run.observations)
    yield figures(panels if are_flat(panels) and len(panels) == 4 else panels[:3])
    if is_volume:
        yield figures(slice_panels(*named[0], "field"))


def observations(run: StoredRun) -> Iterator[str]:
    if run.observations and run.levels:
        is_overlaid = can_overlay(run.observations, variable_of(run.levels[0], "mean"))
        where = "here and on the other figures" if is_overlaid else "here alone"
        count = counted(len(run.observations.values), "observation")
        yield paragraph(f"Every realization is conditioned on {count}, shown {where}.")
        yield figures([observation_panel(run.observations)])


def moments(run: StoredRun) -> Iterator[str]:
    if run.reduced < 2:
        return
    results = run.levels[0]
    panels = [panel for name in ("mean", "variance") for panel in moment_panels(results, name, run.observations)]
    text = f"Over {counted(run.reduced, 'realization')} at each node{' of level 0' * (len(run.levels) > 1)}."
    if any(panel.scale and panel.scale.diverging for panel in panels):
        text += " Between blue and orange, white is the model's value."
    variance = values_of(results, "variance").ravel()
    error = np.sqrt(variance[:: len(variance) // 10_000 + 1].mean() / run.reduced)
    yield paragraph(f"{text} The standard error of the mean at a node is about {error:.2g}.")
    yield figures(panels)


def covariance(run: StoredRun) -> Iterator[str]:
    if not run.levels or not (directions := curves.directions(run.levels[0])):
        return
    about = run.levels[0].variables["covariance"][2]["long_name"]
    text = f"The {about}, averaged over all pairs of nodes at each lag. Lags far beyond its reach are left off."
    panels = [curves.by_level(run.levels, direction) for direction in directions]
    if "covariance_target" not in run.levels[0].variables:
        yield from (paragraph(text), figures(panels))
        return
    errors = [curves.by_level(run.levels, direction, residuals=True) for direction in directions]
    if all(results.attributes.get("verdict") in ("agrees", "too few realizations") for results in run.levels):
        text += " Errors at nearby lags move together, so a whole stretch may leave the band by chance."
    yield paragraph(text)
    yield from map(figures, [panels, errors] if len(panels) > 1 else [panels + errors])


def levels(run: StoredRun) -> Iterator[str]:
    if len(run.levels) < 2:
        return
    window = " Only a window is refined." if run.workflow["window"] else ""
    yield paragraph(f"Each level halves the spacing, and keeps the values of the level before.{window}")
    sizes = [nodes(level["nodes"]) for level in run.record["levels"]]
    firsts = [(level, run.realizations(level)[:1]) for level in range(len(run.levels))]
    named = [(f"Level {level}, {sizes[level]} nodes", first[0]) for level, first in firsts if first]
    panels = field_panels(named, "realization 0", observations=run.observations)
    if run.workflow["window"] and len(named) > 1 and len(named[0][1].sides) == len(named[-1][1].sides) == 2:
        panels[0].marks.append(outline(named[-1][1], "window"))
    yield figures(panels)
    if differences := run.table("levels"):
        yield figures([curves.level_convergence(differences)])
    columns = {
        "covariance_error": "covariance error",
        "variance": "variance",
        "variance_stderr": "its standard error",
        "convergence_error": "RMS error",
        "convergence_expected": "expected",
        "p_value": "p",
    }
    rows = (
        [str(level), sizes[level], *(figure(item[key]) for key in columns), item["verdict"] or "-"]
        for level, item in enumerate(level_summaries(run))
    )
    yield table(rows, ["level", "nodes", *columns.values(), "verdict"])


def modes(run: StoredRun) -> Iterator[str]:
    if run.record["sampler"]["method"] != "karhunen-loeve" or not (results := run.table("modes")):
        return
    exact, terms = BrownianModes.of(run.workflow["covariance"], results), len(values_of(results, "term"))
    if (share := results.attributes.get("retained_variance")) is not None:
        yield paragraph(f"The expansion keeps {100 * share:.5g} % of the variance in {counted(terms, 'term')}.")
    yield figures([eigenvalues(results, exact)])
    yield figures(mode_panels(results, range(1, len(values_of(results, "eigenfunction")) + 1), exact))


def further_statistics(run: StoredRun) -> Iterator[str]:
    """Those that were asked for under [statistics], a user's own included."""
    if not run.levels:
        return
    results, numbers = run.levels[0], []
    panels = [curves.by_direction(results, "variogram")] if _has_variogram(results) else []
    panels += [curves.spectrum(results)] if "spectrum" in results.variables else []
    panels += _matrix(results) if "covariance_matrix" in results.variables else []
    for name, (dims, values, attributes) in results.variables.items():
        stem = name.rpartition("_")[0] if name.endswith(_ENDINGS) else name
        if stem in _DRAWN_ELSEWHERE or name == "covariance_map_target":
            continue
        if not dims:
            numbers.append(
                [name, figure(float(values) if np.isfinite(values) else None, 6), attributes.get("long_name", "")]
            )
        elif name in ("exceedance", "quantiles"):
            panels += _by_threshold(results, name)
        elif len(dims) <= 3:
            title = "Covariance at all lags" if name == "covariance_map" else name.replace("_", " ").capitalize()
            label = {"covariance_map": "covariance", "kurtosis": "excess kurtosis"}.get(name, name)
            centre = 0.0 if name in ("skewness", "kurtosis") else None
            panels += field_panels([(title, variable_of(results, name))], label, centre)
    yield from filter(None, [figures(panels), numbers and table(numbers)])


def _has_variogram(results: Results) -> bool:
    return "variogram" in results.variables and bool(curves.directions(results))


def _by_threshold(results: Results, name: str) -> list[Panel]:
    marks = values_of(results, results.variables[name][0][0])
    rows = np.unique(np.linspace(0, len(marks) - 1, _MOST_IN_A_SERIES).round().astype(int))
    title, label = ("Probability above", "probability") if name == "exceedance" else ("Quantile", "field")
    named = [(f"{title} {marks[row]:.6g}", variable_of(results, name, row)) for row in rows]
    return [together(name.capitalize(), named, label)] if len(named[0][1].sides) == 1 else field_panels(named, label)


def _matrix(results: Results) -> list[Panel]:
    names = {"covariance_matrix": "Covariance matrix", "covariance_matrix_target": "Covariance matrix of the model"}
    # The chosen nodes are counted off: their flat indices may come in any order.
    counted_off = Results(results.variables, {}, {})
    named = [(title, variable_of(counted_off, name)) for name, title in names.items() if name in results.variables]
    return field_panels(named, "covariance")
