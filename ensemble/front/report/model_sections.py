"""The sections on the user's model."""

from collections.abc import Iterator

from ensemble.base.wording import counted
from ensemble.front.figures.curves import values_of
from ensemble.front.figures.fields import field_panels, variable_of
from ensemble.front.figures.outputs import histogram, multilevel, running_mean
from ensemble.front.figures.panel import Panel
from ensemble.front.figures.stored import StoredRun
from ensemble.front.report.markup import figures, paragraph, table
from ensemble.front.summary import figure, summary_of

_MOST_DRAWN = 6
_COLUMNS = {
    "mean": "mean",
    "variance": "variance",
    "difference_mean": "mean of change",
    "difference_variance": "variance of change",
    "kurtosis": "kurtosis",
    "consistency": "consistency",
    "cost": "nominal cost",
    "seconds": "seconds each",
}


def model(run: StoredRun) -> Iterator[str]:
    if not run.workflow["model"] or not (results := run.table("model")):
        return
    names = [key.removesuffix("_variance") for key in results.variables if key.endswith("_variance")]
    names = [name for name in names if f"{name}_mean" in results.variables]
    numbers = [name for name in names if not results.variables[f"{name}_mean"][0]]
    arrays = [name for name in names if 0 < len(results.variables[f"{name}_mean"][0]) <= 3]
    count, level = results.attributes["realizations"], len(run.record["levels"]) - 1
    where = f" at level {level}" if level or run.workflow["multilevel"] else ""
    more = f" The first {_MOST_DRAWN} of each kind are drawn." * (max(len(numbers), len(arrays)) > _MOST_DRAWN)
    yield paragraph(f"What {run.workflow['model']['function']} gave for {counted(count, 'realization')}{where}.{more}")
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
        panels += [histogram(name, values_of(outputs, name), count)] if outputs else []
        panels.append(running_mean(results, name))
    for name in arrays[:_MOST_DRAWN]:
        for key in ("mean", "variance"):
            panels += field_panels([(f"{key.capitalize()} of {name}", variable_of(results, f"{name}_{key}"))], key)
    yield figures(panels)


def multilevel_estimate(run: StoredRun) -> Iterator[str]:
    if not run.workflow["multilevel"] or not (results := run.table("multilevel")):
        return
    estimate = summary_of({"multilevel": results})["multilevel"]
    alpha, beta, gamma = (figure(estimate[rate], 2) for rate in ("alpha", "beta", "gamma"))
    yield paragraph(
        f"With each level, the change in the output falls at the rate α = {alpha} and its variance at β = {beta}, "
        f"while the time grows at γ = {gamma}, all as powers of two. "
        "Consistency above 1, or kurtosis above 100, is a warning."
    )
    rows = (
        [str(level), f"{samples:,.0f}", *(figure(estimate["table"][key][level], 4) for key in _COLUMNS)]
        for level, samples in enumerate(estimate["table"]["samples"])
    )
    yield table(rows, ["level", "samples", *_COLUMNS.values()])
    yield figures([multilevel(results, of) for of in ("mean", "variance", "samples")])
