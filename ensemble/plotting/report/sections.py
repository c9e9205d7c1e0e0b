"""The sections of the report after its first screen. Each yields pieces of HTML, or nothing if it does not apply."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ensemble.core.rounding import figure
from ensemble.core.wording import counted
from ensemble.estimators.registry import ESTIMATORS
from ensemble.plotting.figures import curves, fields
from ensemble.plotting.figures.axes import Panel
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.figures.in_time import Readings
from ensemble.plotting.figures.spatial import SpatialData, axis_label, with_units
from ensemble.plotting.figures.validation import validation_panels
from ensemble.plotting.report import design, estimates, facies, failures, in_time, opening, sample_covariance
from ensemble.plotting.report.markup import figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.reductions.units import own_name
from ensemble.reductions.variable_names import PROBABILITY
from ensemble.runs.summary import summary_of

# Of outputs, thresholds or quantiles, at most this many are drawn.
_MOST_DRAWN = 6
# These statistics have figures of their own, which include their companions, such as mean_target.
_DRAWN_ELSEWHERE = {"mean", "variance", "covariance", "convergence", "variogram", "spectrum", "covariance_matrix"}
_COMPANIONS = ("_target", "_stderr", "_error", "_expected", "_biased")
_SETTINGS = (
    *("grid", "variables", "covariance", "mean", "transform", "observations", "method", "tolerance", "seed", "design"),
    *("parts", "time", "dtype", "levels", "window", "statistics", "stop", "model", *ESTIMATORS),
)


def realizations(run: StoredRun) -> Iterator[str]:
    stored = run.realizations(0)
    if not stored:
        if run.reduced:
            absence = "This copy of the run has no fields." if run.workflow["fields"] else "The run keeps no fields."
            yield paragraph(run.damage or absence)
        return
    titled = [(f"Realization {number}", field) for number, field in enumerate(stored)]
    first = stored[0]
    if first.ndim == 1:
        lines = [(title.lower() if stored[1:] else "", field) for title, field in titled]
        title = f"The first {len(lines)} realizations" if stored[1:] else "Realization 0"
        yield figures([fields.profiles(title, lines, run.quantity, run.observations)])
        return
    is_volume = first.ndim == 3 and not first.scattered
    is_masked = "mask" in run.workflow["grid"]
    if is_volume or (first.mesh and first.mesh.dimension == 3):
        shading = " Faces that look sideways are shaded." if is_masked or first.mesh else ""
        yield paragraph(f"The nearest corner of each box is cut away to show the inside.{shading}")
    if is_masked and not first.mesh:
        in_boxes = "left out of the boxes, and " if is_volume else ""
        yield paragraph(f"Masked nodes are {in_boxes}grey on the maps.")
    width, height, *depth = (np.ptp(coordinate.values) for coordinate in first.coordinates)
    count = 4 if len(stored) == 4 and not depth and height < 0.62 * width else 3  # wide maps come in rows of two
    yield figures(field_panels(titled[:count], run.quantity, observations=run.observations))
    if first.layer_map and first.layer_count > 1:
        layers = sorted({0, first.layer_count // 2, first.layer_count - 1})
        maps = [(f"Realization 0 in layer {layer}", first.layer_map(layer)) for layer in layers]
        maps = [(title, layer.with_legend(run.attributes)) for title, layer in maps]
        yield paragraph("Layers are numbered from 0, at the top. Inactive cells are left out.")
        yield figures(field_panels([(title, layer) for title, layer in maps if layer.mesh], run.quantity))
    if is_volume:
        slices = [first.middle_slice(axis) for axis in (2, 1, 0)]
        yield figures(field_panels([(f"Realization 0 at {where}", part) for part, where in slices], run.quantity))


def observations(run: StoredRun) -> Iterator[str]:
    if run.readings and run.readings.times is not None and run.levels:
        yield from _observations_in_time(run, run.readings)
    elif run.observations and run.levels:
        is_overlaid = fields.can_overlay(run.observations, SpatialData.variable(run.levels[0], "mean"))
        where = "here and on the other figures" if is_overlaid else "only here"
        count = counted(len(run.observations.values), "observation")
        yield paragraph(f"Every realization is conditioned on {count}, shown {where}.")
        yield figures([fields.observed_values(run.observations)])
        yield from _conditioning(run.record.get("conditioning", {}))


def _observations_in_time(run: StoredRun, readings: Readings) -> Iterator[str]:
    axes = readings.places.coordinates
    _, firsts, counts = np.unique([axis.values for axis in axes], axis=1, return_index=True, return_counts=True)
    yield paragraph(
        f"Every realization is conditioned on {counted(counts.sum(), 'observation')} at {counted(len(counts), 'place')}"
        ". The realizations and the mean show those of the last time."
    )
    stations = replace(readings.places.subset(firsts), values=counts.astype(float))
    yield figures([fields.observed_values(stations, "Observations at each place", "observations")])
    yield from _conditioning(run.record.get("conditioning", {}))


def _conditioning(summary: dict[str, Any]) -> Iterator[str]:
    if "intervals" in summary:
        yield paragraph(
            f"Limits, bounds, ties or categories make {counted(summary['intervals'], 'interval')} of the Gaussian "
            f"field. Each realization draws its own values within them, in {summary['steps']} steps of a Markov chain. "
            "The figures show a limit at its number, and two bounds at their middle."
        )
    if "weighted_mean" in summary:
        yield paragraph(
            f"The observations' mean is {figure(summary['plain_mean'], 4)}, and with their declustering weights "
            f"{figure(summary['weighted_mean'], 4)}."
        )
    if "trend" in summary:
        yield paragraph("The trend, before any transform. Each realization draws its own coefficients.")
        rows = [[row["term"], figure(row["estimate"], 6), figure(row["standard_error"], 2)] for row in summary["trend"]]
        yield table(rows, ["term", "coefficient", "standard error"])


def cross_validation(run: StoredRun) -> Iterator[str]:
    panels = []
    for results in opening.validations(run):
        text = results.attributes["statement"]
        if results.attributes["neighbourhood"] != "all":
            count = len(values_of(results, "observed"))
            text += f" These predictions are for a sample of the {count:,} observations, from their nearest neighbours."
        yield paragraph(text)
        columns = {name: array.values for name, array in (results.variables | results.coordinates).items()}
        panels += validation_panels(columns, results.attributes["leave_out"])
    if panels:
        yield figures(panels)


def moments(run: StoredRun) -> Iterator[str]:
    if run.reduced < 2 or facies.has_facies(run):  # the mean of codes says nothing
        return
    results = run.levels[0]
    names = ("mean", "variance")
    of_level = " of level 0" if len(run.levels) > 1 else ""
    text = f"Computed at each node{of_level} from {counted(run.reduced, 'realization')}."
    if any(fields.white_value(results, name) is not None for name in names):
        text += " On a blue and orange map, white is the model's value, blue is below it and orange is above."
    errors = fields.mean_errors(results).values.ravel()
    errors = errors[~np.isnan(errors)]
    error = np.sqrt(np.mean(errors[:: len(errors) // 10_000 + 1] ** 2))
    yield paragraph(f"{text} The standard error of the mean at a node is about {figure(error, 2)}.")
    yield figures([panel for name in names for panel in fields.moment_panels(results, name, run.observations)])


def covariance(run: StoredRun) -> Iterator[str]:
    directions = curves.directions(run.levels[0]) if run.levels else []
    if not directions:
        return
    yield from _covariance_curves(run, directions)
    if run.reduced > 1 and curves.has_correlation(run.levels[0]):
        yield paragraph(
            "The correlation divides each bin's covariance by the standard deviations at its own pairs. Where the "
            "variance differs from place to place, read a nugget from the correlation: the closest pairs may all lie "
            "where the variance is low, as at the poles of a globe."
        )
        yield figures([curves.by_direction(run.levels[0], "correlation")])


def _covariance_curves(run: StoredRun, directions: list[str]) -> Iterator[str]:
    about = own_name(run.levels[0].variables["covariance"])
    text = f"The {about}, averaged over all pairs of nodes at each distance."
    if curves.is_binned(run.levels[0]):
        pairs, angle = (run.levels[0].attributes[key] for key in ("sampled_pairs", "angle_tolerance"))
        text = (
            f"The {about}, in bins of distance, from a sample of {counted(pairs, 'pair')} of nodes. A direction takes "
            f"the pairs within {angle:g}° of it, after dividing by the model's lengths. In all directions, distances "
            "are stretched to those along the longest length. The model's curve is the mean over the same pairs."
        )
    text += " Distances far beyond the correlation range are not shown."
    panels = [curves.by_level(run.levels, direction) for direction in directions]
    if "covariance_target" not in run.levels[0].variables:
        yield paragraph(text)
        yield figures(panels)
        return
    errors = [curves.by_level(run.levels, direction, residuals=True) for direction in directions]
    if all(results.attributes.get("verdict") in ("agrees", "too few realizations") for results in run.levels):
        text += " Errors at nearby distances are correlated, so a whole stretch may leave the band by chance."
    yield paragraph(text)
    yield from map(figures, [panels, errors] if len(panels) > 1 else [panels + errors])


def refinement(run: StoredRun) -> Iterator[str]:
    if len(run.levels) < 2:
        return
    window = " Only a window of the grid is refined." if run.workflow["window"] else ""
    yield paragraph(f"Each level halves the grid spacing, and keeps the values of the level before.{window}")
    sizes = [opening.nodes(level["nodes"]) for level in run.record["levels"]]
    firsts = [(level, run.realizations(level)[:1]) for level in range(len(run.levels))]
    titled = [(f"Level {level}, {sizes[level]} nodes", first[0]) for level, first in firsts if first]
    panels = field_panels(titled, with_units("realization 0", run.attributes), observations=run.observations)
    if window and len(titled) > 1 and titled[0][1].ndim == titled[-1][1].ndim == 2:
        panels[0] = fields.with_window(panels[0], titled[-1][1])
    yield figures(panels)
    differences = run.table("levels")
    if differences:
        yield figures([curves.level_convergence(differences)])
    columns = {
        "covariance_error": "covariance error",
        "variance": "variance",
        "variance_stderr": "its standard error",
        "convergence_error": "RMS error",
        "convergence_expected": "expected RMS error",
        "p_value": "p-value",
    }
    rows = (
        [str(level), sizes[level], *(figure(summary[key]) for key in columns), summary["verdict"] or "-"]
        for level, summary in enumerate(opening.level_summaries(run))
    )
    yield table(rows, ["level", "nodes", *columns.values(), "verdict"])


def modes(run: StoredRun) -> Iterator[str]:
    results = run.table("modes") if run.record["sampler"]["method"] == "karhunen-loeve" else None
    if not results:
        return
    exact = curves.BrownianModes.of(run.workflow["covariance"], results)
    terms = len(values_of(results, "term"))
    share = results.attributes.get("retained_variance")
    if share is not None:
        yield paragraph(f"The expansion keeps {100 * share:.5g} % of the variance in {counted(terms, 'term')}.")
    yield figures([curves.eigenvalues(results, exact)])
    yield figures(curves.mode_panels(results, range(1, len(values_of(results, "eigenfunction")) + 1), exact))


def further_statistics(run: StoredRun) -> Iterator[str]:
    """The statistics that were asked for under [statistics], including the user's own."""
    if not run.levels:
        return
    results = run.levels[0]
    numbers = []
    panels = []
    if "variogram" in results.variables and curves.directions(results):
        panels.append(curves.by_direction(results, "variogram"))
    if "spectrum" in results.variables:
        panels.append(curves.spectrum(results))
    panels += _matrices(results)
    for name, (dims, values, attributes) in results.variables.items():
        if facies.has_facies(run) and name.startswith(PROBABILITY):
            continue
        if _is_drawn_elsewhere(results, name) or sample_covariance.draws(run, dims):
            continue
        if not dims:
            value = figure(float(values) if np.isfinite(values) else None, 6)
            numbers.append([name, value, attributes.get("long_name", "")])
        elif name in ("exceedance", "quantiles"):
            panels += _by_threshold(results, name, run.quantity)
        elif len(dims) <= 3:
            title = "Covariance at all lags" if name == "covariance_map" else name.replace("_", " ").capitalize()
            label = {"covariance_map": "covariance", "kurtosis": "excess kurtosis"}.get(name, name)
            centre = 0.0 if name in ("skewness", "kurtosis") else None
            panels += field_panels(
                [(title, SpatialData.variable(results, name))], with_units(label, attributes), centre
            )
    yield figures(panels)
    if numbers:
        yield table(numbers)


def _is_drawn_elsewhere(results: Results, name: str) -> bool:
    if name == "correlation":
        return curves.has_correlation(results)
    stem = name.rpartition("_")[0] if name.endswith(_COMPANIONS) else name
    return stem in _DRAWN_ELSEWHERE or name == "covariance_map_target" or stem == "covariance_in_time"


def _by_threshold(results: Results, name: str, quantity: str) -> list[Panel]:
    thresholds = values_of(results, results.variables[name].dims[0])
    rows = np.unique(np.linspace(0, len(thresholds) - 1, _MOST_DRAWN).round().astype(int))
    title, label = ("Probability above", "probability") if name == "exceedance" else ("Quantile", quantity)
    titled = [(f"{title} {thresholds[row]:.6g}", SpatialData.variable(results, name, row)) for row in rows]
    is_profile = titled[0][1].ndim == 1
    return [fields.profiles(name.capitalize(), titled, label)] if is_profile else field_panels(titled, label)


def _matrices(results: Results) -> list[Panel]:
    titles = {"covariance_matrix": "Covariance matrix", "covariance_matrix_target": "Covariance matrix of the model"}
    # Rows and columns are numbered 0, 1, 2, ..., because the indices of the chosen nodes may come in any order.
    numbered = Results(results.variables, {}, {})
    titled = [(title, SpatialData.variable(numbered, key)) for key, title in titles.items() if key in results.variables]
    return field_panels(titled, axis_label("covariance", results, "covariance_matrix"))


def model_outputs(run: StoredRun) -> Iterator[str]:
    results = run.table("model") if run.workflow["model"] else None
    if not results:
        return
    names = [key.removesuffix("_variance") for key in results.variables if key.endswith("_variance")]
    ndim = {name: len(results.variables[f"{name}_mean"].dims) for name in names if f"{name}_mean" in results.variables}
    numbers = [name for name in ndim if ndim[name] == 0]
    arrays = [name for name in ndim if 0 < ndim[name] <= 3]
    count = results.attributes["realizations"]
    level = len(run.record["levels"]) - 1
    good = counted(count - results.attributes.get("failed", 0), "realization")
    text = f"What {run.workflow['model']['function']} returned for {good}"
    text += f" at level {level}." if run.record["source"]["levels"] else "."
    if max(len(numbers), len(arrays)) > _MOST_DRAWN:
        text += f" Only the first {_MOST_DRAWN} numbers and the first {_MOST_DRAWN} arrays are drawn."
    yield paragraph(text)
    if numbers:
        yield _output_table(results, numbers)
    yield figures(_output_panels(run, results, numbers[:_MOST_DRAWN], arrays[:_MOST_DRAWN]))


def _output_table(results: Results, numbers: list[str]) -> str:
    summary = summary_of({"model": results})["model"]
    has_variance = results.attributes["realizations"] > 1
    rows = []
    for name in numbers:
        variance = float(values_of(results, f"{name}_variance")) if has_variance else None
        title = axis_label(name, results, f"{name}_mean")
        rows.append([title, figure(summary[name]["mean"], 6), figure(summary[name]["stderr"], 2), figure(variance, 4)])
    return table(rows, ["output", "mean", "standard error", "variance"])


def _output_panels(run: StoredRun, results: Results, numbers: list[str], arrays: list[str]) -> list[Panel]:
    """A histogram and the running mean of each number, and the mean and the variance of each array."""
    count = results.attributes["realizations"]
    panels: list[Panel] = []
    outputs = run.outputs(numbers)
    for name in numbers:
        if outputs:
            label = axis_label(name, outputs, name)
            panels.append(curves.histogram(name, values_of(outputs, name), count, label))
        panels.append(curves.running_mean(results, name))
    for name in arrays:
        for key in ("mean", "variance"):
            field = SpatialData.variable(results, f"{name}_{key}")
            panels += field_panels(
                [(f"{key.capitalize()} of {name}", field)], axis_label(key, results, f"{name}_{key}")
            )
    return panels


def settings(run: StoredRun) -> Iterator[str]:
    rows = [[key, _setting(run.workflow[key])] for key in _SETTINGS if run.workflow.get(key) is not None]
    for number, name in enumerate(run.labels.names):
        if run.labels.name or run.labels.of(number):
            rows.append([f"labels of {name}", _setting(run.labels.of(number)) or "its name alone"])
    versions = ", ".join(f"{name} {version}" for name, version in run.record["latest_versions"].items())
    yield paragraph("Long values are shortened here. run.json has them in full.")
    yield table([*rows, ["created", run.record["created"]], ["versions", versions]])


def _setting(value: Any, is_nested: bool = False) -> str:
    """Write a value much as a workflow file would, but shorten long lists and texts."""
    if isinstance(value, dict):
        in_use = {key: entry for key, entry in value.items() if entry is not False and entry not in (None, [])}
        text = ", ".join(f"{key} = {_setting(entry, True)}" for key, entry in in_use.items())
        return f"{{ {text} }}" if is_nested else text
    if isinstance(value, list):
        return (
            f"{len(value):,} values" if len(value) > 8 else f"[{', '.join(_setting(entry, True) for entry in value)}]"
        )
    if value is True:
        return "true"
    text = f"{value:.8g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 80 else text[:79] + "…"


SECTIONS: tuple[tuple[str, Callable[[StoredRun], Iterator[str]]], ...] = (
    ("", opening.answers),
    ("", in_time.times_card),
    ("", estimates.cards),
    ("", opening.model_means),
    ("", failures.notice),
    ("", opening.glance),
    ("Realizations", realizations),
    ("In time", in_time.section),
    ("Observations", observations),
    ("Does the model suit the data?", cross_validation),
    ("Probability of each facies", facies.section),
    ("Mean and variance", moments),
    ("Covariance", covariance),
    ("Refinement", refinement),
    ("Karhunen-Loève expansion", modes),
    (sample_covariance.TITLE, sample_covariance.section),
    ("Further statistics", further_statistics),
    ("Quasi-random design", design.section),
    ("The model's outputs", model_outputs),
)


def closing_sections(run: StoredRun) -> list[tuple[str, Callable[[], Iterator[str]]]]:
    """Those that follow `SECTIONS`. They are about the whole run."""
    return [
        *estimates.sections(run),
        ("Failed calls", partial(failures.section, run)),
        ("Settings", partial(settings, run)),
    ]
