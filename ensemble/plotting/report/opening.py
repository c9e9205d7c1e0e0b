"""The first screen: what was run, by which method, with what error, and whether it has converged."""

import math
from collections.abc import Iterator
from typing import Any

from ensemble.core.rounding import figure
from ensemble.core.wording import counted
from ensemble.plotting.figures import curves
from ensemble.plotting.figures.axes import Panel, tidy
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.report import estimates
from ensemble.plotting.report.markup import card, cards, figures
from ensemble.plotting.report.preview import Preview
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.runs.summary import agreement, error_notes, method_line, summary_of
from ensemble.sampling.sampler import DEFAULT_TOLERANCE

_MOST_OUTPUTS = 3
_VERDICTS = {
    "agrees": ("The sampler matches the model", "good"),
    "disagrees": ("The sampler does not match the model", "notice"),
    "too few realizations": ("Too early to tell", ""),
}


def nodes(sizes: list[int]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)


def level_summaries(run: StoredRun) -> list[dict[str, Any]]:
    """From the very statistics that are drawn, which a live run's status may be ahead of."""
    summaries = summary_of({f"level{level}": results for level, results in enumerate(run.levels)})["levels"]
    return [record | summary for record, summary in zip(run.record["levels"], summaries, strict=False)]


def answers(run: StoredRun) -> Iterator[str]:
    yield cards([_size(run), _method(run), _error(run), _verdict(run)])
    if run.preview:
        yield cards([_tiles(run, run.preview)])
    warnings = run.record.get("warnings")
    if warnings:
        yield cards([card("Warning", "Check the input", warning, "notice") for warning in warnings])
    unsuited = [results.attributes for results in validations(run) if results.attributes["verdict"] == "does not suit"]
    if unsuited:
        yield card("Cross-validation", "The model does not suit the data", unsuited[0]["statement"], "notice")


def validations(run: StoredRun) -> list[Results]:
    """The cross-validations that the run has: by observation, and by well or station."""
    tables = [run.table(f"cross_validation{group}") for group in ("", "_by_well", "_by_station")]
    return [results for results in tables if results]


def _tiles(run: StoredRun, preview: Preview) -> str:
    level = run.record["levels"][0]
    shape = [len(side) for side in preview.box[::-1]]
    limits = []
    if max(preview.strides) > 1:
        limits.append(f"one node in {nodes(list(preview.strides[::-1]))}")
    if shape != level["nodes"]:
        limits.append(f"the middle {nodes(shape)} nodes")
    shown = f" The maps show {' of '.join(limits)}." if limits else ""
    lag = counted(min(level["max_lag"], max(level["nodes"]) - 1), "step")
    text = f"The covariance counts all pairs of nodes, across the seams too, up to a lag of {lag}.{shown}"
    return card("Tiles", f"{nodes(level['tile'])} nodes", text)


def _site(domain: dict[str, Any], sizes: list[int]) -> str:
    if "mesh" in domain:
        return f"the {counted(sizes[0], domain['mesh']['at'].removesuffix('s'))} of a mesh"
    if "model_grid" in domain:
        inactive = math.prod(sizes) - domain["model_grid"]["active"]
        return f"the {nodes(sizes)} cells of a model grid" + (f" ({inactive:,} of them inactive)" if inactive else "")
    if "points" in domain:
        return counted(sizes[0], "scattered point")
    masked = f" ({math.prod(sizes) - domain['mask']['nodes']:,} of them masked)" if "mask" in domain else ""
    return f"{nodes(sizes)} nodes{masked}"


def _size(run: StoredRun) -> str:
    levels = run.record["levels"]
    requested = run.workflow["realizations"]
    progress = run.progress
    count = run.reduced or progress.get("finished", 0)
    text = f"On {_site(run.workflow['grid'], levels[0]['nodes'])}"
    if levels[1:]:
        text += f", refined to {nodes(levels[-1]['nodes'])}{' in a window' if run.workflow['window'] else ''}"
    text += f", with seed\N{NO-BREAK SPACE}{run.workflow['seed']}."
    is_complete = progress.get("complete") and progress["requested"] == requested if progress else count >= requested
    if not is_complete:
        return card("Unfinished", f"{count:,} of {counted(requested, 'realization')}", text, "notice")
    early = " It stopped on reaching its standard error." if progress.get("stopped_early") else ""
    return card("Ensemble", counted(count, "realization"), text + early)


def _method(run: StoredRun) -> str:
    sampler = run.record["sampler"]
    choices = method_line(sampler).removeprefix(sampler["method"]).strip()[1:-1].replace(" x ", " × ")
    how = "Chosen automatically" if sampler["automatic"] else "Asked for by name"
    return card("Method", sampler["method"], f"{how}: {choices}." if choices else f"{how}.")


def _error(run: StoredRun) -> str:
    error = max(level["covariance_error"] for level in run.record["levels"])
    notes = error_notes(run.record["levels"])
    if notes:
        return card("Covariance error", tidy(f"{error:.2g}"), notes[0])
    tolerance = run.workflow["tolerance"] or DEFAULT_TOLERANCE
    is_exact = error <= tolerance
    judgement = f"{'Within' if is_exact else 'An approximation, beyond'} the tolerance of {tidy(f'{tolerance:g}')}"
    is_measured = any(level.get("covariance_error_kind") == "measured" for level in run.record["levels"])
    meaning = "measured on a sample of the nodes" if is_measured else "the largest between any two nodes"
    text = f"{judgement}. It is {meaning}, over the variance."
    return card("Covariance error", tidy(f"{error:.2g}"), text, "good" if is_exact else "notice")


def _worst_first(level: dict[str, Any]) -> tuple[bool, bool, float]:
    """A key that sorts levels that disagree first and those that agree last, each by their p-values."""
    return level["verdict"] != "disagrees", level["verdict"] == "agrees", level["p_value"] or 0


def _relative_error(variable: dict[str, Any]) -> float:
    return float((variable["variance_stderr"] or 0) / (variable["variance"] or math.inf))


def _verdict(run: StoredRun) -> str:
    levels = level_summaries(run)
    if not levels:
        return card("Convergence", "No statistics yet", "They are written at the run's first checkpoint.")
    level = min(levels, key=_worst_first)
    topic = f"Convergence, worst of {len(levels)} levels" if levels[1:] else "Convergence"
    variables = level.get("variables", {"": level}).values()
    least_known = max(variables, key=_relative_error)
    if not (least_known["variance"] and least_known["variance_stderr"] is not None):
        return card(topic, "No spread to judge by", "There is one realization, or all are the same.")
    if level["verdict"] is None:
        share = float(f"{100 * least_known['variance_stderr'] / least_known['variance']:.2g}")
        answer = f"Variance known to {share:g} %"
        tone = ""
    else:
        answer, tone = _VERDICTS.get(level["verdict"]) or (str(level["verdict"]).capitalize(), "")
    sample = min(filter(None, (results.attributes.get("verdict_nodes") for results in run.levels)), default=0)
    note = [f"The verdict is on a sample of {counted(sample, 'node')}."] if sample else []
    sentences = agreement(level, has_observations=bool(run.workflow["observations"]))
    return card(topic, answer, " ".join([*sentences, *note]), tone)


def model_means(run: StoredRun) -> Iterator[str]:
    """What a run with a model was made for, unless an estimator says it better."""
    if any(report.gives_the_mean for report in estimates.reports(run)):
        return
    results = run.table("model") if run.workflow["model"] else None
    if results:
        numbers = summary_of({"model": results})["model"]
        if 0 < len(numbers) <= _MOST_OUTPUTS and run.reduced > 1:
            means = (
                f"{key} {figure(output['mean'], 5)} ± {figure(output['stderr'], 2)}" for key, output in numbers.items()
            )
            yield card("The model's outputs", ", ".join(means), "Means over realizations, with their standard errors.")


def glance(run: StoredRun) -> Iterator[str]:
    panels: list[Panel] = []
    first = run.realizations(0)[:1]
    if first:
        named = [("Realization 0", first[0])]
        panels += field_panels(named, run.quantity, observations=run.observations)
    if run.levels and curves.directions(run.levels[0]):
        panels.append(curves.by_direction(run.levels[0]))
    if run.reduced > 1 and "convergence_error" in run.levels[0].variables:  # which needs a target
        panels.append(curves.convergence(run.levels))
    yield figures(panels)
