"""A sweep's status and plan as text for the command line."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ensemble.core.rounding import figure
from ensemble.core.wording import by, byte_size, counted, duration, listed
from ensemble.runs.sweeps.cases import described, label_text
from ensemble.runs.sweeps.outcomes import Setback

_STATES = ("complete", "running", "unfinished", "waiting", "refused", "failed")
_MOST_OUTPUTS = 3


def tally(cases: Sequence[dict[str, Any]]) -> str:
    counts = Counter(case["state"] for case in cases)
    if counts["complete"] == len(cases):
        return "complete"
    return listed(f"{counts[state]:,} {state}" for state in _STATES if counts[state])


def headline(status: dict[str, Any]) -> str:
    resume = "; run again to resume" if status["state"] == "unfinished" else ""
    cases = status["cases"]
    return f"{status['path']}: a sweep of {counted(len(cases), 'case')}, {tally(cases)}{resume}."


def sentences(status: dict[str, Any]) -> Iterator[str]:
    """The lines that `ensemble status` prints."""
    yield headline(status)
    holder = status["holder"]
    if holder:
        yield f"Process {holder['pid']} on {holder['host']} has been writing to it since {holder['started']}."
    yield from _aligned(table_of(status["cases"]))
    yield from setback_lines(status["cases"])


def table_of(cases: Sequence[dict[str, Any]]) -> list[list[str]]:
    """A row of headings, and one for each case. The numbers are those of the finest level."""
    return _table(cases, [_cells(case) for case in cases])


def _table(cases: Sequence[dict[str, Any]], rows: list[dict[str, str]]) -> list[list[str]]:
    headings = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row if row[key]))
    body = [
        [*map(label_text, case["values"].values()), *(row.get(heading, "") for heading in headings)]
        for case, row in zip(cases, rows, strict=True)
    ]
    return [[*cases[0]["values"], *headings], *body]


def _cells(case: dict[str, Any]) -> dict[str, str]:
    cells = {"state": case["state"]}
    run = case["run"]
    if run:
        level = run["levels"][-1]
        is_whole = run["finished"] == run["requested"] or run["stopped_early"]
        cells |= {
            "finished": f"{run['finished']:,}" + ("" if is_whole else f" of {run['requested']:,}"),
            "sampler": run["sampler"]["method"],
            "nodes": by(level["nodes"]),
            "covariance error": f"{run['covariance_error']:.1e}",
            "verdict": verdict_of(run),
        }
        for name, output in list(run.get("model", {}).items())[:_MOST_OUTPUTS]:
            cells[f"mean of {name}"] = f"{figure(output['mean'], 5)} +/- {figure(output['stderr'], 2)}"
    return cells


def verdict_of(run: dict[str, Any]) -> str:
    """That of the finest level, unless another disagrees."""
    verdicts = [level.get("verdict") or "" for level in run["levels"]]
    return "disagrees" if "disagrees" in verdicts else verdicts[-1]


def setback_lines(cases: Sequence[dict[str, Any]]) -> Iterator[str]:
    for case in cases:
        if case["reason"]:
            yield Setback(case["state"], case["reason"]).sentence(described(case["values"]))


def plan_lines(plan: dict[str, Any]) -> Iterator[str]:
    cases = plan["cases"]
    yield f"Sweep: {counted(len(cases), 'case')} in {plan['path']}"
    yield from _aligned(_table(cases, [_planned_cells(case["plan"]) for case in cases]))
    yield from setback_lines(cases)
    yield f"Memory: up to {byte_size(plan['task_bytes'])} for each task"
    yield f"Disk: {byte_size(plan['disk_bytes'])}"
    without = ", without the model" if plan["has_model"] else ""
    yield f"Time: about {duration(plan['seconds'])} if the cases take turns{without}. Small ones run side by side."
    if plan["job_script"]:
        yield f"\n{plan['job_script']}"


def _planned_cells(plan: dict[str, Any] | None) -> dict[str, str]:
    if plan is None:
        return {"sampler": "refused"}
    return {
        "sampler": plan["method"],
        "nodes": by(plan["levels"][-1]["nodes"]),
        "covariance error": f"{plan['covariance_error']:.1e}",
        "finished": f"{plan['finished']:,} of {plan['realizations']:,}",
        "disk": byte_size(plan["disk_bytes"]),
        "time": duration(plan["seconds"]),
    }


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
