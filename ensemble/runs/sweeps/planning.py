"""The memory, disk and time of a sweep, for `ensemble plan`."""

from typing import Any

from ensemble.runs.planning import plan_of
from ensemble.runs.sweeps.launch import SweepRequest, counts_asked_for, record_for, with_count
from ensemble.runs.sweeps.outcomes import CASE_ERRORS, none_succeeded, setback_of
from ensemble.storage.sweep_directory import SweepDirectory


def sweep_plan(directory: SweepDirectory, request: SweepRequest) -> dict[str, Any]:
    counts = counts_asked_for(directory, request, record_for(directory, request))
    cases = []
    plans = []
    errors = []
    for case in request.cases:
        entry: dict[str, Any] = {"values": case.json_labels, "state": "planned", "reason": None, "plan": None}
        try:
            of_case = with_count(request.request_of(case), case, counts, request)
            entry["plan"] = plan_of(directory.case(case.name), of_case, request.cluster_slots)
            plans.append(entry["plan"])
        except CASE_ERRORS as error:
            entry |= setback_of(error)._asdict()
            errors.append((case, error.with_traceback(None)))
        cases.append(entry)
    if not plans:
        raise none_succeeded(errors)
    return {
        "path": directory.folder.location,
        "cases": cases,
        "has_model": any(plan["has_model"] for plan in plans),
        "task_bytes": max(plan["task_bytes"] for plan in plans),
        "disk_bytes": sum(plan["disk_bytes"] for plan in plans),
        "seconds": sum(plan["seconds"] for plan in plans),
    }
