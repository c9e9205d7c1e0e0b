"""The times of a run: how run.json records them, and which times a launch is to reach."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.dates import microseconds
from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked
from ensemble.domains.timeline import Timeline
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.time.inputs import inputs_record
from ensemble.numerics.arrays import AnyArray
from ensemble.storage.differences import another_problem, differences
from ensemble.storage.folder import Folder


def times_record(timeline: Timeline) -> dict[str, Any]:
    """`steps` has the first and the last index on the lattice of each stretch without a gap."""
    indices = timeline.indices
    ends = np.flatnonzero(np.diff(indices) > 1)
    steps = np.column_stack([indices[np.append(0, ends + 1)], indices[np.append(ends, -1)]])
    return {
        "count": len(timeline),
        "first": timeline.written(timeline.times[0]),
        "last": timeline.written(timeline.times[-1]),
        "zone": timeline.zone,
        "units": timeline.units,
        "type": timeline.times.dtype.name,
        "steps": steps.tolist(),
    }


def recorded_timeline(workflow: Mapping[str, Any]) -> Timeline | None:
    """The times that the latest launch has asked for."""
    times = workflow.get("times")
    if not times:
        return None
    lattice = workflow["time"]
    step = lattice["step"]
    phase = lattice["phase"]
    if lattice["kind"] != "numbers":
        step = microseconds(step)
        phase = microseconds(phase)
    indices = np.concatenate([np.arange(first, last + 1) for first, last in times["steps"]])
    timeline = Timeline(lattice["kind"], step, phase, indices, indices, times["zone"], times["units"])
    return replace(timeline, times=_like(timeline.times_at(indices), np.dtype(times["type"])))


def _like(times: AnyArray, dtype: np.dtype[Any]) -> AnyArray:
    """Whole numbers stay whole as long as they can."""
    return times.astype(dtype) if dtype.kind == "f" or not (times % 1).any() else times


def continued(timeline: Timeline, count: int) -> Timeline:
    """Its first `count` times, or all of them and then every step."""
    added = timeline.indices[-1] + 1 + np.arange(count - len(timeline))
    times = np.concatenate([timeline.times, _like(timeline.times_at(added), timeline.times.dtype)])
    return replace(timeline, indices=np.concatenate([timeline.indices, added]), times=times).part(slice(count))


def joined_with_run(asked: Timeline, recorded: Timeline, labels: AnyArray | None, folder: Folder) -> Timeline:
    """The longer of the two, which must begin with the shorter. `labels` are the run's numbers as they were given."""
    shared = min(len(asked), len(recorded))
    differing = np.flatnonzero(asked.indices[:shared] != recorded.indices[:shared])
    if len(differing):
        given, held = (timeline.written(timeline.times[differing[0]]) for timeline in (asked, recorded))
        change = f"time starts at {given}, but at {held} in the run"
        if differing[0]:
            change = f"time has {given} where the run has {held}"
        raise another_problem(folder, [change], "To go on in time, keep the run's own times, and give until.")
    if len(asked) >= len(recorded):
        return asked
    later = recorded.times if labels is None or len(labels) != len(recorded) else labels
    return replace(asked, indices=recorded.indices, times=np.concatenate([asked.times, later[shared:]]))


def count_until(timeline: Timeline, until: object, has_run: bool) -> int:
    """How many times it has up to `until`, if it goes on by every step. That is none for a time before its start."""
    if timeline.kind == "numbers" and isinstance(until, str):
        with suppress(ValueError):
            until = float(until)
    if checked("until", timeline.time_of, until) < timeline.times[0]:
        with suppress(InputError):  # it may be just a rounding error before
            return len(timeline.until(until))
        if has_run:
            return 0
        start = timeline.written(timeline.times[0])
        raise InputError(f"is {shown(until)}, before the start at {start}. Give a later time.", "until")
    return len(checked("until", timeline.until, until))


def checked_inputs(field: FieldDefinition, recorded: list[dict[str, Any]], folder: Folder) -> list[dict[str, Any]]:
    """The records of the means and covariates that vary in time, with one entry for each launch that added times.

    Refuse those that have changed at any of the run's times.
    """
    timeline = field.timeline
    assert timeline
    if not any(variable.inputs_in_time for variable in field.variables):
        return []
    kept = [entry for entry in recorded if entry["stop"] <= len(timeline)]
    for entry in kept:
        steps = timeline.indices[entry["start"] : entry["stop"]]
        changes = list(differences(entry["inputs"], inputs_record(field, steps)))
        if changes:
            raise another_problem(folder, changes)
    start = kept[-1]["stop"] if kept else 0
    if start == len(timeline):
        return kept
    return [*kept, {"start": start, "stop": len(timeline), "inputs": inputs_record(field, timeline.indices[start:])}]
