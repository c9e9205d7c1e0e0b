"""The sections of the report after its first screen. Each yields pieces of HTML, or nothing if it does not apply."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ensemble.core.wording import counted
from ensemble.plotting.figures import curves, fields
from ensemble.plotting.figures.axes import Panel
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.plotting.figures.validation import validation_panels
from ensemble.plotting.report import design, failures, opening, probability
from ensemble.plotting.report.markup import figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.runs.summary import figure, summary_of

# Of outputs, thresholds or quantiles, at most this many are drawn.
_MOST_DRAWN = 6
# These statistics have figures of their own, which include their companions, such as mean_target.
_DRAWN_ELSEWHERE = {"mean", "variance", "covariance", "convergence", "variogram", "spectrum", "covariance_matrix"}
_COMPANIONS = ("_target", "_stderr", "_error", "_expected", "_biased")


def realizations(run: StoredRun) -> Iterator[str]:
    if not (found := run.realizations(0)):
        if run.reduced:
            absence = "This copy of the run has no fields." if run.workflow["fields"] else "The run keeps no fields."
            yield paragraph(run.damage or absence)
        return
    titled, first = [(f"Realization {number}", field) for number, field in enumerate(found)], found[0]
    if first.ndim == 1:
        lines = [(title.lower() if found[1:] else "", field) for title, field in titled]
        title = f"The first {len(lines)} realizations" if found[1:] else "Realization 0"
        yield figures([fields.profiles(title, lines, run.label, run.observations)])
        return
    is_volume, is_masked = first.ndim == 3 and not first.scattered, "mask" in run.workflow["grid"]
    if is_volume or (first.mesh and first.mesh.dimension == 3):
        shading = " Faces that look sideways are shaded." * bool(is_masked or first.mesh)
        yield paragraph(f"The nearest corner of each box is cut away to show the inside.{shading}")
    if is_masked:
        yield paragraph(f"Masked nodes are {'left out of the boxes, and ' * is_volume}grey on the maps.")
    width, height, *depth = (np.ptp(item.values) for item in first.coordinates)
    count = 4 if len(found) == 4 and not depth and height < 0.62 * width else 3  # wide maps come in rows of two
    yield figures(field_panels(titled[:count], run.label, observations=run.observations))
    if is_volume:
        slices = [first.middle_slice(axis) for axis in (2, 1, 0)]
        yield figures(field_panels([(f"Realization 0 at {where}", part) for part, where in slices], run.label))


def observations(run: StoredRun) -> Iterator[str]:
    if run.observations and run.levels:
        is_overlaid = fields.can_overlay(run.observations, SpatialData.variable(run.levels[0], "mean"))
        where = "here and on the other figures" if is_overlaid else "only here"
        count = counted(len(run.observations.values), "observation")
        yield paragraph(f"Every realization is conditioned on {count}, shown {where}.")
        yield figures([fields.observed_values(run.observations)])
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
        about, count = results.attributes, len(values_of(results, "observed"))
        sample = f" These predictions are for a sample of the {count:,} observations, from their nearest neighbours."
        yield paragraph(about["statement"] + sample * (about["neighbourhood"] != "all"))
        columns = {name: values for name, (_, values, _) in (results.variables | results.coordinates).items()}
        panels += validation_panels(columns, about["leave_out"])
    if panels:
        yield figures(panels)


def moments(run: StoredRun) -> Iterator[str]:
    if run.reduced < 2:
        return
    results, names = run.levels[0], ("mean", "variance")
    text = f"Computed at each node{' of level 0' * (len(run.levels) > 1)} from {counted(run.reduced, 'realization')}."
    if any(fields.white_value(results, name) is not None for name in names):
        text += " On a blue and orange map, white is the model's value, blue is below it and orange is above."
    errors = fields.mean_errors(results).values.ravel()
    errors = errors[~np.isnan(errors)]
    error = np.sqrt(np.mean(errors[:: len(errors) // 10_000 + 1] ** 2))
    yield paragraph(f"{text} The standard error of the mean at a node is about {figure(error, 2)}.")
    yield figures([panel for name in names for panel in fields.moment_panels(results, name, run.observations)])


def covariance(run: StoredRun) -> Iterator[str]:
    if not run.levels or not (directions := curves.directions(run.levels[0])):
        return
    about = run.levels[0].variables["covariance"][2]["long_name"]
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
        yield from (paragraph(text), figures(panels))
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
    panels = field_panels(titled, "realization 0", observations=run.observations)
    if window and len(titled) > 1 and titled[0][1].ndim == titled[-1][1].ndim == 2:
        panels[0] = fields.with_window(panels[0], titled[-1][1])
    yield figures(panels)
    if differences := run.table("levels"):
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
        [str(level), sizes[level], *(figure(item[key]) for key in columns), item["verdict"] or "-"]
        for level, item in enumerate(opening.level_summaries(run))
    )
    yield table(rows, ["level", "nodes", *columns.values(), "verdict"])


def modes(run: StoredRun) -> Iterator[str]:
    if run.record["sampler"]["method"] != "karhunen-loeve" or not (results := run.table("modes")):
        return
    exact, terms = curves.BrownianModes.of(run.workflow["covariance"], results), len(values_of(results, "term"))
    if (share := results.attributes.get("retained_variance")) is not None:
        yield paragraph(f"The expansion keeps {100 * share:.5g} % of the variance in {counted(terms, 'term')}.")
    yield figures([curves.eigenvalues(results, exact)])
    yield figures(curves.mode_panels(results, range(1, len(values_of(results, "eigenfunction")) + 1), exact))


def further_statistics(run: StoredRun) -> Iterator[str]:
    """The statistics that were asked for under [statistics], including the user's own."""
    if not run.levels:
        return
    results, numbers = run.levels[0], []
    has_variogram = "variogram" in results.variables and curves.directions(results)
    panels = [curves.by_direction(results, "variogram")] if has_variogram else []
    panels += [curves.spectrum(results)] if "spectrum" in results.variables else []
    panels += _matrices(results)
    for name, (dims, values, attributes) in results.variables.items():
        stem = name.rpartition("_")[0] if name.endswith(_COMPANIONS) else name
        if stem in _DRAWN_ELSEWHERE or name == "covariance_map_target":
            continue
        if not dims:
            value = figure(float(values) if np.isfinite(values) else None, 6)
            numbers.append([name, value, attributes.get("long_name", "")])
        elif name in ("exceedance", "quantiles"):
            panels += _by_threshold(results, name)
        elif len(dims) <= 3:
            title = "Covariance at all lags" if name == "covariance_map" else name.replace("_", " ").capitalize()
            label = {"covariance_map": "covariance", "kurtosis": "excess kurtosis"}.get(name, name)
            centre = 0.0 if name in ("skewness", "kurtosis") else None
            panels += field_panels([(title, SpatialData.variable(results, name))], label, centre)
    yield from (figures(panels), table(numbers) if numbers else "")


def _by_threshold(results: Results, name: str) -> list[Panel]:
    thresholds = values_of(results, results.variables[name][0][0])
    rows = np.unique(np.linspace(0, len(thresholds) - 1, _MOST_DRAWN).round().astype(int))
    title, label = ("Probability above", "probability") if name == "exceedance" else ("Quantile", "field")
    titled = [(f"{title} {thresholds[row]:.6g}", SpatialData.variable(results, name, row)) for row in rows]
    is_profile = titled[0][1].ndim == 1
    return [fields.profiles(name.capitalize(), titled, label)] if is_profile else field_panels(titled, label)


def _matrices(results: Results) -> list[Panel]:
    titles = {"covariance_matrix": "Covariance matrix", "covariance_matrix_target": "Covariance matrix of the model"}
    # Rows and columns are numbered 0, 1, 2, ..., because the indices of the chosen nodes may come in any order.
    numbered = Results(results.variables, {}, {})
    found = [(title, SpatialData.variable(numbered, key)) for key, title in titles.items() if key in results.variables]
    return field_panels(found, "covariance")


def model_outputs(run: StoredRun) -> Iterator[str]:
    if not run.workflow["model"] or not (results := run.table("model")):
        return
    names = [key.removesuffix("_variance") for key in results.variables if key.endswith("_variance")]
    ndim = {name: len(results.variables[f"{name}_mean"][0]) for name in names if f"{name}_mean" in results.variables}
    numbers, arrays = [name for name in ndim if not ndim[name]], [name for name in ndim if 0 < ndim[name] <= 3]
    count, level = results.attributes["realizations"], len(run.record["levels"]) - 1
    good = counted(count - results.attributes.get("failed", 0), "realization")
    text = f"What {run.workflow['model']['function']} returned for {good}"
    text += f" at level {level}." if level or run.workflow["multilevel"] else "."
    if max(len(numbers), len(arrays)) > _MOST_DRAWN:
        text += f" Only the first {_MOST_DRAWN} numbers and the first {_MOST_DRAWN} arrays are drawn."
    yield paragraph(text)
    if numbers:
        summary = summary_of({"model": results})["model"]
        variances = {name: float(values_of(results, f"{name}_variance")) if count > 1 else None for name in numbers}
        rows = (
            [name, figure(summary[name]["mean"], 6), figure(summary[name]["stderr"], 2), figure(variances[name], 4)]
            for name in numbers
        )
        yield table(rows, ["output", "mean", "standard error", "variance"])
    panels: list[Panel] = []
    outputs = run.outputs(numbers[:_MOST_DRAWN])
    for name in numbers[:_MOST_DRAWN]:
        panels += [curves.histogram(name, values_of(outputs, name), count)] if outputs else []
        panels.append(curves.running_mean(results, name))
    for name in arrays[:_MOST_DRAWN]:
        for key in ("mean", "variance"):
            field = SpatialData.variable(results, f"{name}_{key}")
            panels += field_panels([(f"{key.capitalize()} of {name}", field)], key)
    yield figures(panels)


def multilevel_estimate(run: StoredRun) -> Iterator[str]:
    if not run.workflow["multilevel"] or not (results := run.table("multilevel")):
        return
    estimate = summary_of({"multilevel": results})["multilevel"]
    alpha, beta, gamma = (figure(estimate[rate], 2) for rate in ("alpha", "beta", "gamma"))
    yield paragraph(
        f"With each finer level, the mean change in the output falls at the rate α = {alpha}, its variance falls at "
        f"β = {beta}, and the time for a sample grows at γ = {gamma}. A rate of 1 is a factor of 2 for each level. "
        "Treat the estimate with care if a consistency is above 1 (two levels disagree on the same mean) "
        "or a kurtosis is above 100 (a few samples dominate the variance)."
    )
    columns = {
        "mean": "mean",
        "variance": "variance",
        "difference_mean": "mean of change",
        "difference_variance": "variance of change",
        "kurtosis": "kurtosis",
        "consistency": "consistency",
        "cost": "nominal cost",
        "seconds": "seconds each",
    }
    rows = (
        [str(level), f"{samples:,.0f}", *(figure(estimate["table"][key][level], 4) for key in columns)]
        for level, samples in enumerate(estimate["table"]["samples"])
    )
    yield table(rows, ["level", "samples", *columns.values()])
    yield figures([curves.multilevel(results, of) for of in ("mean", "variance", "samples")])


def settings(run: StoredRun) -> Iterator[str]:
    keys = [
        "grid",
        "variables",
        "covariance",
        "mean",
        "transform",
        "observations",
        "method",
        "tolerance",
        "seed",
        "design",
        "dtype",
    ]
    keys += ["levels", "window", "statistics", "stop", "model", "multilevel", "probability"]
    rows = [[key, _setting(run.workflow[key])] for key in keys if run.workflow.get(key) is not None]
    versions = ", ".join(f"{name} {version}" for name, version in run.record["latest_versions"].items())
    yield paragraph("Long values are shortened here. run.json has them in full.")
    yield table([*rows, ["created", run.record["created"]], ["versions", versions]])


def _setting(value: Any, is_nested: bool = False) -> str:
    """Write a value much as a workflow file would, but shorten long lists and texts."""
    if isinstance(value, dict):
        given = {key: item for key, item in value.items() if item is not False and item not in (None, [])}
        text = ", ".join(f"{key} = {_setting(item, True)}" for key, item in given.items())
        return f"{{ {text} }}" if is_nested else text
    if isinstance(value, list):
        return f"{len(value):,} values" if len(value) > 8 else f"[{', '.join(_setting(item, True) for item in value)}]"
    text = f"{value:.8g}" if isinstance(value, float) else "true" if value is True else str(value)
    return text if len(text) <= 80 else text[:79] + "…"


SECTIONS: tuple[tuple[str, Callable[[StoredRun], Iterator[str]]], ...] = (
    ("", opening.answers),
    ("", probability.answer),
    ("", opening.estimates),
    ("", failures.notice),
    ("", opening.glance),
    ("Realizations", realizations),
    ("Observations", observations),
    ("Does the model suit the data?", cross_validation),
    ("Mean and variance", moments),
    ("Covariance", covariance),
    ("Refinement", refinement),
    ("Karhunen-Loève expansion", modes),
    ("Further statistics", further_statistics),
    ("Quasi-random design", design.section),
    ("The model's outputs", model_outputs),
    ("Multilevel Monte Carlo", multilevel_estimate),
    ("Probability of failure", probability.section),
    ("Failed calls", failures.section),
    ("Settings", settings),
)
