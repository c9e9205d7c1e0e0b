"""The report's section on a quasi-random design."""

from collections.abc import Iterator

from ensemble.core.wording import counted
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.report.markup import paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.scramblings import widening
from ensemble.runs.summary import figure, summary_of


def section(run: StoredRun) -> Iterator[str]:
    if not (design := run.workflow.get("design")):
        return
    scramblings = design["scramblings"]
    yield paragraph(
        "The realizations follow a Sobol' design, which spreads them evenly over the field's broad patterns. Each has "
        "the law that it would have without the design, but they are not independent. So the standard errors come "
        f"from the spread between {scramblings} independent scramblings of the design. They are widened by a factor "
        f"of {widening(scramblings):.2f} (Student's t), so that two of them still give a 95 % interval."
        + " The probability of failure is estimated from independent fields."
        * bool(run.workflow.get("probability"))
    )
    if run.progress.get("stopped_early"):
        yield paragraph(
            "The run stopped early, which tends to happen where the scramblings agree by chance. So quote the standard "
            f"error that was asked for, {run.workflow['stop']['standard_error']:g}, and not the smaller one shown here."
        )
    if run.reduced < 2 * scramblings:
        return
    if run.reduced != (whole := scramblings << (run.reduced // scramblings).bit_length() - 1):
        yield paragraph(f"The design is most even at counts such as {whole:,} and {2 * whole:,}.")
    if run.workflow["model"] and (results := run.table("model")):
        rows = []
        for name, output in summary_of({"model": results})["model"].items():
            if error := output["stderr"]:
                worth = float(values_of(results, f"{name}_variance")) / error**2
                rows.append([name, figure(error, 2), f"{float(f'{worth:.2g}'):,.0f}"])
        if rows:
            calls = counted(results.attributes["realizations"], "call")
            yield paragraph(f"What the {calls} of the model are worth. The last column is rough, within a factor of 3.")
            yield table(rows, ["output", "standard error", "independent calls for that error"])
