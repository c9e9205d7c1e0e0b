"""The calls of the model that have failed: a notice on the first screen, and their reasons."""

from collections import Counter
from collections.abc import Iterator

from ensemble.core.wording import counted
from ensemble.execution.calls.folders import FAILURES
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.report.markup import card, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.runs.summary import call_name

_MOST_REASONS = 10


def notice(run: StoredRun) -> Iterator[str]:
    if run.workflow["model"] and (results := run.table("failures")):
        parts = Counter(values_of(results, "part").tolist())
        own = run.table("model")
        text = own.attributes.get("statement") if own else None
        if text:  # it counts only the run's own realizations
            others = (
                f"{count:,} more failed in the {part} estimate." for part, count in parts.items() if part != "model"
            )
            text = " ".join([text, *others])
        else:
            text = "They are left out, which biases the estimate if failures depend on the field."
        yield card(
            "Failed calls", f"{counted(results.attributes['failed'], 'call')} of the model failed", text, "notice"
        )


def section(run: StoredRun) -> Iterator[str]:
    if not (run.workflow["model"] and (results := run.table("failures"))):
        return
    by_reason: dict[str, list[str]] = {}
    columns = (values_of(results, key).tolist() for key in ("reason", "part", "realization", "level"))
    for reason, *call in zip(*columns, strict=True):
        by_reason.setdefault(reason, []).append(call_name(*call))
    commonest = sorted(by_reason.items(), key=lambda item: -len(item[1]))[:_MOST_REASONS]
    text = "The outputs of these calls are NaN, and no mean includes them. Failures often strike the extreme fields, "
    text += "so compare those with the rest before you trust a mean or a tail."
    if len(by_reason) > _MOST_REASONS:
        text += f" These are the commonest of {len(by_reason):,} reasons; run.failures() has them all."
    yield paragraph(text)
    yield table([calls[0] + f" and {len(calls) - 1:,} more" * (len(calls) > 1), reason] for reason, calls in commonest)
    if kept := run.folder.names(FAILURES):
        yield paragraph(f"The run keeps these folders, with their logs, under {FAILURES}/: {', '.join(kept)}.")
