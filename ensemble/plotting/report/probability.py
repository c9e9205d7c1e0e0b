"""The report's card and section on the probability of failure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.core.wording import counted
from ensemble.plotting.figures import rare_events
from ensemble.plotting.figures.axes import tidy
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.plotting.report.markup import card, figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.runs.summary import chance, figure, summary_of

_MOST_DRAWN = 6


def _found(run: StoredRun) -> tuple[Results, dict[str, Any]] | None:
    results = run.table("probability") if run.workflow.get("probability") else None
    return (results, summary_of({"probability": results})["probability"]) if results else None


def answer(run: StoredRun) -> Iterator[str]:
    if not (found := _found(run)):
        return
    summary = found[1]
    estimate, error, lower, upper = (chance(summary, key) for key in ("estimate", "standard_error", "lower", "upper"))
    headline, text = f"Below {tidy(upper)}", f"That {summary['event']}."
    if summary["estimate"]:
        headline = f"{tidy(estimate)} ± {tidy(error)}"
        text = f"That {summary['event']}, with its standard error. The 95 % interval is {tidy(lower)} to {tidy(upper)}"
        index = summary["reliability_index"]
        text += "." if index is None else f", and the reliability index {tidy(figure(index))}."
    tone = "good" if summary["converged"] and not summary["failed_calls"] else "notice"
    yield card("Probability of failure", headline, f"{text} {summary['statement']}", tone)


def section(run: StoredRun) -> Iterator[str]:
    if not (found := _found(run)):
        return
    results, summary = found
    rounds = len(values_of(results, "round"))
    text = (
        f"Subset simulation called the model {counted(int(summary['calls']), 'time')}, in {counted(rounds, 'round')}."
    )
    if summary["relative_error"]:
        plain = float(f"{(1 - summary['estimate']) / summary['estimate'] / summary['relative_error'] ** 2:.2g}")
        text += f" Independent fields would take {plain:,.0f} calls for this error." * (plain > 2 * summary["calls"])
        text += f" The failures descend from about {counted(round(summary['families']), 'independent field')}."
    yield paragraph(f"{text} A way to fail that gives the output no warning may be missed, and is not in the error.")
    yield figures([rare_events.tail(results), *[rare_events.rounds(results)] * bool(summary["estimate"])])
    yield from _levels(results)
    yield from _failing_fields(run, results)


def _levels(results: Results) -> Iterator[str]:
    columns = [values_of(results, key)[1:] for key in ("level_threshold", "level_probability", "step", "acceptance")]
    if len(columns[0]):
        yield paragraph(
            "The levels of the largest round. Each has Markov chains among the fields that have passed its threshold. "
            "They explore best if they accept a quarter to a half of their moves."
        )
        rows = (
            [str(level), tidy(f"{passed:.5g}"), tidy(f"{probability:.2g}"), f"{step:.2f}", f"{100 * share:.0f} %"]
            for level, (passed, probability, step, share) in enumerate(zip(*columns, strict=True), start=1)
        )
        yield table(rows, ["level", "threshold", "probability", "step", "accepted"])


def _failing_fields(run: StoredRun, results: Results) -> Iterator[str]:
    if (outputs := values_of(results, "failure_output")) is None:
        return
    yield paragraph("Typical failing fields. No two descend from the same independent field.")
    names, output = run.workflow.get("variables") or ["field"], results.coordinates["threshold"][2]["long_name"]
    for name in names:
        rows = np.arange(len(outputs))[: _MOST_DRAWN if len(names) == 1 else _MOST_DRAWN // 2]
        subject = f"{name} in failure" if names[1:] else "Failure"
        titles = [f"{subject} {row}, with {output} {tidy(f'{outputs[row]:,.5g}')}" for row in rows]
        titled = [(title, SpatialData.variable(results, f"failing_{name}", row)) for row, title in enumerate(titles)]
        yield figures(field_panels(titled, name, observations=run.observations if len(names) == 1 else None))
