"""ensemble plan"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ensemble.cli.commands.run import request_of
from ensemble.cli.commands.shared import (
    Cluster,
    Json,
    Output,
    Realizations,
    Until,
    Workers,
    WorkflowFile,
    has_sweep,
    show,
)
from ensemble.core.errors import about
from ensemble.core.wording import by, byte_size, counted, duration
from ensemble.runs.summary import error_notes, method_line, tile_lines, time_lines


def plan(
    file: WorkflowFile,
    output: Output = None,
    realizations: Realizations = None,
    until: Until = None,
    workers: Workers = None,
    cluster: Cluster = None,
    json: Json = False,
) -> None:
    """Show the method, its error, and the memory, disk and time that a run needs. Write nothing."""
    from ensemble.runs.planning import plan_of

    script = None
    slots = None
    if cluster:
        from ensemble.execution.clusters import description

        script, slots = description(cluster, workers)
    with about(file):
        if has_sweep(file):
            from ensemble.cli.commands.sweeps import plan_sweep, sweep_request_of

            asked = sweep_request_of(file, output, realizations, workers, as_launched=partial(replace, until=until))
            plan_sweep(*asked, slots, script).end(json)
        result = plan_of(*request_of(file, output, realizations, workers, until=until), slots) | {"job_script": script}
    show(result, _lines(result), json)


def _lines(plan: dict[str, Any]) -> Iterator[str]:
    done = f", of which {plan['finished']:,} are finished" if plan["finished"] else ""
    yield f"Field: {plan['description']}"
    yield f"Run: {counted(plan['realizations'], 'realization')} in {plan['path']}{done}"
    yield from time_lines(plan.get("times"))
    design = plan.get("design")
    if design:
        yield f"Design: Sobol', in {design['scramblings']} scramblings. Its own time is not counted below."
    yield f"Method: {method_line(plan['sampler'])}"
    yield from (f"  {name:<15} {outcome}" for name, outcome in plan["candidates"].items())
    for place, level in enumerate(plan["levels"]):
        label = f"Level {place}" if plan["levels"][1:] else "Grid"
        nodes = f"{by(level['nodes'])} nodes" + (f" (refinement: {level['refinement']})" if place else "")
        yield f"{label}: {nodes}, covariance error {level['covariance_error']:.1e}, blocks of {level['block_size']:,}"
    yield from tile_lines(plan["levels"][0])
    yield from error_notes(plan["levels"])
    if plan["is_error_estimated"]:
        yield "That error is an estimate, from a few places. The run measures it."
    yield f"Memory: {byte_size(plan['task_bytes'])} for each task"
    yield f"Disk: {byte_size(plan['disk_bytes'])}"
    without = ", without the model" if plan["has_model"] else ""
    without += ", once the workers have started" if plan["job_script"] else ""
    yield f"Time: about {duration(plan['seconds'])} with {counted(plan['workers'], 'task')} at once{without}"
    if max(plan["set_up_seconds"], plan["target_seconds"]) >= 1:
        yield (
            f"  of which {duration(plan['set_up_seconds'])} to set up, "
            f"and {duration(plan['target_seconds'])} for the model's statistics to compare with"
        )
    for name, calls in plan["estimator_calls"].items():
        yield f"{name.capitalize()}: up to {calls:,} further calls of the model, which that time leaves out"
    if plan["job_script"]:
        yield f"\n{plan['job_script']}"
