"""The first screen: what was run, by which method, with what error, and whether it has converged."""

import math
from collections.abc import Iterator
from typing import Any

from ensemble.core.wording import counted
from ensemble.plotting.figures import curves
from ensemble.plotting.figures.axes import Panel, tidy
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.report.markup import card, cards, figures
from ensemble.plotting.report.preview import Preview
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.runs.summary import agreement, error_notes, figure, method_line, summary_of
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
    found = summary_of({f"level{level}": results for level, results in enumerate(run.levels)})["levels"]
    return [record | summary for record, summary in zip(run.record["levels"], found, strict=False)]


def answers(run: StoredRun) -> Iterator[str]:
    yield cards([_size(run), _method(run), _error(run), _verdict(run)])
    if run.preview:
        yield cards([_tiles(run, run.preview)])
    if warnings := run.record.get("warnings"):
        yield cards([card("Warning", "Check the input", warning, "notice") for warning in warnings])
    if unsuited := [item.attributes for item in validations(run) if item.attributes["verdict"] == "does not suit"]:
        yield card("Cross-validation", "The model does not suit the data", unsuited[0]["statement"], "notice")


def validations(run: StoredRun) -> list[Results]:
    """The cross-validations that the run has: by observation, and by well."""
    return [found for name in ("cross_validation", "cross_validation_by_well") if (found := run.table(name))]


def _tiles(run: StoredRun, preview: Preview) -> str:
    level, shape = run.record["levels"][0], [len(side) for side in preview.box[::-1]]
    part = "" if shape == level["nodes"] else f" the middle {nodes(shape)} nodes"
    thinned = f" one node in {nodes(list(preview.strides[::-1]))}" if max(preview.strides) > 1 else ""
    shown = f" The maps show{thinned}{' of' * bool(part and thinned)}{part}." if part or thinned else ""
    lag = counted(min(level["max_lag"], max(level["nodes"]) - 1), "step")
    text = f"The covariance counts all pairs of nodes, across the seams too, up to a lag of {lag}.{shown}"
    return card("Tiles", f"{nodes(level['tile'])} nodes", text)


def _site(domain: dict[str, Any], sizes: list[int]) -> str:
    if "mesh" in domain:
        return f"the {counted(sizes[0], domain['mesh']['at'].removesuffix('s'))} of a mesh"
    if "points" in domain:
        return counted(sizes[0], "scattered point")
    masked = f" ({math.prod(sizes) - domain['mask']['nodes']:,} of them masked)" if "mask" in domain else ""
    return f"{nodes(sizes)} nodes{masked}"


def _size(run: StoredRun) -> str:
    levels, requested, progress = run.record["levels"], run.workflow["realizations"], run.progress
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
    error, tolerance = max(level["covariance_error"] for level in run.record["levels"]), run.workflow["tolerance"]
    if notes := error_notes(run.record["levels"]):
        return card("Covariance error", tidy(f"{error:.2g}"), notes[0])
    tolerance = tolerance or DEFAULT_TOLERANCE
    is_exact = error <= tolerance
    judgement = f"{'Within' if is_exact else 'An approximation, beyond'} the tolerance of {tidy(f'{tolerance:g}')}"
    is_measured = any(level.get("covariance_error_kind") == "measured" for level in run.record["levels"])
    meaning = "measured on a sample of the nodes" if is_measured else "the largest between any two nodes"
    text = f"{judgement}. It is {meaning}, over the variance."
    return card("Covariance error", tidy(f"{error:.2g}"), text, "good" if is_exact else "notice")


def _verdict(run: StoredRun) -> str:
    if not (levels := level_summaries(run)):
        return card("Convergence", "No statistics yet", "They are written at the run's first checkpoint.")
    level = min(
        levels, key=lambda item: (item["verdict"] != "disagrees", item["verdict"] == "agrees", item["p_value"] or 0)
    )
    topic = f"Convergence, worst of {len(levels)} levels" if levels[1:] else "Convergence"
    variables = level.get("variables", {"": level}).values()
    own = max(variables, key=lambda item: (item["variance_stderr"] or 0) / (item["variance"] or math.inf))
    if not (own["variance"] and own["variance_stderr"] is not None):
        return card(topic, "No spread to judge by", "There is one realization, or all are the same.")
    if level["verdict"] is None:
        share = float(f"{100 * own['variance_stderr'] / own['variance']:.2g}")
        answer, tone = f"Variance known to {share:g} %", ""
    else:
        answer, tone = _VERDICTS.get(level["verdict"]) or (str(level["verdict"]).capitalize(), "")
    sample = min(filter(None, (results.attributes.get("verdict_nodes") for results in run.levels)), default=0)
    note = [f"The verdict is on a sample of {counted(sample, 'node')}."] if sample else []
    return card(topic, answer, " ".join([*agreement(level), *note]), tone)


def estimates(run: StoredRun) -> Iterator[str]:
    """What a run with a model was made for."""
    if run.workflow["multilevel"] and (results := run.table("multilevel")):
        estimate = summary_of({"multilevel": results})["multilevel"]
        name = run.workflow["multilevel"].get("output") or "the model's output"
        answer = f"{figure(estimate['estimate'], 5)} ± {figure(estimate['standard_error'], 2)}"
        text = f"The mean of {name} and its standard error, with a bias of about {figure(estimate['bias'], 2)}."
        tone = "good" if estimate["converged"] else "notice"
        yield card("Multilevel estimate", answer, f"{text} {estimate['statement']}", tone)
    elif run.workflow["model"] and (results := run.table("model")):
        numbers = summary_of({"model": results})["model"]
        if 0 < len(numbers) <= _MOST_OUTPUTS and run.reduced > 1:
            means = (f"{key} {figure(item['mean'], 5)} ± {figure(item['stderr'], 2)}" for key, item in numbers.items())
            yield card("The model's outputs", ", ".join(means), "Means over realizations, with their standard errors.")


def glance(run: StoredRun) -> Iterator[str]:
    panels: list[Panel] = []
    if first := run.realizations(0)[:1]:
        named = [("Realization 0", first[0])]
        panels += field_panels(named, "field", observations=run.observations)
    if run.levels and curves.directions(run.levels[0]):
        panels.append(curves.by_direction(run.levels[0]))
    if run.reduced > 1 and "convergence_error" in run.levels[0].variables:  # which needs a target
        panels.append(curves.convergence(run.levels))
    yield figures(panels)
