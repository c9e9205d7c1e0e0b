"""The calls of the model that have failed: a notice on the first screen, and their reasons."""

from collections import Counter
from collections.abc import Iterator

from ensemble.core.wording import counted
from ensemble.models.kept_folders import FAILURES
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.report.markup import card, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.runs.summary import call_name

_MOST_REASONS = 10


def notice(run: StoredRun) -> Iterator[str]:
    results = run.table("failures") if run.workflow["model"] else None
    if not results:
        return
    outputs = run.table("model")
    text = outputs.attributes.get("statement") if outputs else None
    if text:  # it counts only the run's own realizations
        for part, count in Counter(values_of(results, "part").tolist()).items():
            if part != "model":
                text += f" {count:,} more failed in the {part} estimate."
    else:
        text = "They are left out, which biases the estimate if failures depend on the field."
    calls = counted(results.attributes["failed"], "call")
    yield card("Failed calls", f"{calls} of the model failed", text, "notice")


def section(run: StoredRun) -> Iterator[str]:
    results = run.table("failures") if run.workflow["model"] else None
    if not results:
        return
    by_reason: dict[str, list[str]] = {}
    columns = (values_of(results, key).tolist() for key in ("reason", "part", "realization", "level"))
    for reason, *call in zip(*columns, strict=True):
        by_reason.setdefault(reason, []).append(call_name(*call))
    commonest = sorted(by_reason.items(), key=lambda entry: -len(entry[1]))[:_MOST_REASONS]
    text = "The outputs of these calls are NaN, and no mean includes them. Failures often strike the extreme fields, "
    text += "so compare those with the rest before you trust a mean or a tail."
    if len(by_reason) > _MOST_REASONS:
        text += f" These are the commonest of {len(by_reason):,} reasons; run.failures() has them all."
    yield paragraph(text)
    yield table([_first_and_count(calls), reason] for reason, calls in commonest)
    kept = run.folder.names(FAILURES)
    if kept:
        yield paragraph(f"The run keeps these folders, with their logs, under {FAILURES}/: {', '.join(kept)}.")


def _first_and_count(calls: list[str]) -> str:
    return f"{calls[0]} and {len(calls) - 1:,} more" if len(calls) > 1 else calls[0]
