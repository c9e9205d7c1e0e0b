"""The report's section on a quasi-random design."""

from collections.abc import Iterator

from ensemble.core.rounding import figure
from ensemble.core.wording import counted
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.report import estimates
from ensemble.plotting.report.markup import paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.scramblings import widening
from ensemble.runs.summary import summary_of


def section(run: StoredRun) -> Iterator[str]:
    design = run.workflow.get("design")
    if not design:
        return
    scramblings = design["scramblings"]
    text = (
        "The realizations follow a Sobol' design, which spreads them evenly over the field's broad patterns. Each has "
        "the law that it would have without the design, but they are not independent. So the standard errors come "
        f"from the spread between {scramblings} independent scramblings of the design. They are widened by a factor "
        f"of {widening(scramblings):.2f} (Student's t), so that two of them still give a 95 % interval."
    )
    yield paragraph(" ".join([text, *estimates.design_notes(run)]))
    if run.progress.get("stopped_early"):
        yield paragraph(
            "The run stopped early, which tends to happen where the scramblings agree by chance. So quote the standard "
            f"error that was asked for, {run.workflow['stop']['standard_error']:g}, and not the smaller one shown here."
        )
    if run.reduced < 2 * scramblings:
        return
    doublings = (run.reduced // scramblings).bit_length() - 1
    even_count = scramblings * 2**doublings
    if run.reduced != even_count:
        yield paragraph(f"The design is most even at counts such as {even_count:,} and {2 * even_count:,}.")
    yield from _worth_of_calls(run)


def _worth_of_calls(run: StoredRun) -> Iterator[str]:
    results = run.table("model") if run.workflow["model"] else None
    if not results:
        return
    rows = []
    for name, output in summary_of({"model": results})["model"].items():
        error = output["stderr"]
        if error:
            worth = float(values_of(results, f"{name}_variance")) / error**2
            rounded = float(f"{worth:.2g}")
            rows.append([name, figure(error, 2), f"{rounded:,.0f}"])
    if rows:
        calls = counted(results.attributes["realizations"], "call")
        yield paragraph(f"What the {calls} of the model are worth. The last column is rough, within a factor of 3.")
        yield table(rows, ["output", "standard error", "independent calls for that error"])
