"""The report's card and section on the probability of failure."""

from collections.abc import Iterator

import numpy as np

from ensemble.core.rounding import figure
from ensemble.core.wording import counted
from ensemble.estimators.subset.summary import chance
from ensemble.plotting.figures import rare_events
from ensemble.plotting.figures.axes import tidy
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.figures.spatial import SpatialData, quantity_label
from ensemble.plotting.report.estimates import EstimatorReport
from ensemble.plotting.report.markup import card, figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results

_MOST_DRAWN = 6


class SubsetReport(EstimatorReport):
    title = "Probability of failure"
    design_note = "The probability of failure is estimated from independent fields."

    def card(self) -> str:
        summary = self.numbers
        estimate, error, lower, upper = (
            chance(summary, key) for key in ("estimate", "standard_error", "lower", "upper")
        )
        headline = f"Below {tidy(upper)}"
        text = f"That {summary['event']}."
        if summary["estimate"]:
            headline = f"{tidy(estimate)} ± {tidy(error)}"
            text = f"That {summary['event']}, with its standard error."
            text += f" The 95 % interval is {tidy(lower)} to {tidy(upper)}"
            index = summary["reliability_index"]
            text += "." if index is None else f", and the reliability index {tidy(figure(index))}."
        tone = "good" if summary["converged"] and not summary["failed_calls"] else "notice"
        return card(self.title, headline, f"{text} {summary['statement']}", tone)

    def section(self) -> Iterator[str]:
        results = self.results
        summary = self.numbers
        rounds = len(values_of(results, "round"))
        calls = counted(int(summary["calls"]), "time")
        text = f"Subset simulation called the model {calls}, in {counted(rounds, 'round')}."
        if summary["relative_error"]:
            plain = float(f"{(1 - summary['estimate']) / summary['estimate'] / summary['relative_error'] ** 2:.2g}")
            if plain > 2 * summary["calls"]:
                text += f" Independent fields would take {plain:,.0f} calls for this error."
            text += f" The failures descend from about {counted(round(summary['families']), 'independent field')}."
        text += " A way to fail that gives the output no warning may be missed, and is not in the error."
        yield paragraph(text)
        panels = [rare_events.tail(results)]
        if summary["estimate"]:
            panels.append(rare_events.rounds(results))
        yield figures(panels)
        yield from _levels(results)
        yield from _failing_fields(self.run, results)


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
    outputs = values_of(results, "failure_output")
    if outputs is None:
        return
    yield paragraph("Typical failing fields. No two descend from the same independent field.")
    names = run.workflow.get("variables") or ["field"]
    output = results.coordinates["threshold"].attributes["long_name"]
    for name in names:
        rows = np.arange(len(outputs))[: _MOST_DRAWN if len(names) == 1 else _MOST_DRAWN // 2]
        subject = f"{name} in failure" if names[1:] else "Failure"
        titles = [f"{subject} {row}, with {output} {tidy(f'{outputs[row]:,.5g}')}" for row in rows]
        titled = [(title, SpatialData.variable(results, f"failing_{name}", row)) for row, title in enumerate(titles)]
        label = quantity_label(name, results.variables[f"failing_{name}"].attributes)
        yield figures(field_panels(titled, label, observations=run.observations if len(names) == 1 else None))


REPORT = SubsetReport
