"""The statistics of a run that take further passes, once all its realizations are there: maps, EOFs and norms.

The checkpoint keeps each that is finished, under a key that names what it was computed for.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Destination, job_of
from ensemble.execution.passes import GeneratedRows, StoredRows, run_pass
from ensemble.execution.sample_covariance import pieces_of_level
from ensemble.reductions.options import BY_FURTHER_PASSES
from ensemble.reductions.reduction import Results
from ensemble.reductions.sample_covariance.passes import Rows
from ensemble.reductions.sample_covariance.stored import add_to
from ensemble.runs.preparation import Launch
from ensemble.storage.run_directory import digest


def _key(launch: Launch, level: int, kind: str, count: int) -> str:
    record = launch.study.statistics.record()
    options = [record.get(name) for name in (kind, "taper", "area_weights")]
    units = [launch.definition.labels.units(number) for number in range(launch.generator.variable_count)]
    return f"level{level} {kind} {digest([count, options, units])}"


def current(launch: Launch, state: Checkpoint) -> dict[str, Results]:
    """Those of the checkpoint that are still asked for, and cover all its realizations."""
    levels = range(launch.definition.levels + 1)
    keys = (_key(launch, level, kind, state.reduced) for level in levels for kind in BY_FURTHER_PASSES)
    return {key: state.passes[key] for key in keys if key in state.passes}


def add_current(results: dict[str, Results], launch: Launch, state: Checkpoint) -> None:
    for key, piece in current(launch, state).items():
        add_to(results[key.split()[0]], piece)


def remaining(
    launch: Launch, state: Checkpoint, destination: Destination, interrupt: Interrupt
) -> Iterator[tuple[str, Results]]:
    """Compute those that the checkpoint lacks. It raises `InterruptedPassError` at a time limit or a signal.

    A launch that has made no realization finishes one whatever its time limit, or short launches would never end.
    """
    generator = launch.generator
    has_progressed = state.reduced > launch.state.reduced
    limit = interrupt if has_progressed else _SignalsOnly(interrupt)
    for level in range(launch.definition.levels + 1):
        job = replace(job_of(launch.definition, generator, level), destination=destination)
        rows: Rows = GeneratedRows(job, state.reduced, range(generator.variable_count))
        if launch.fields:
            series = launch.fields[level]
            rows = StoredRows(launch.folder, series, state.reduced, list(series.arrays), spare=rows)
        run = partial(run_pass, workers=launch.request.workers, interrupt=limit)
        for kind, compute in pieces_of_level(launch.definition, generator, launch.study.statistics, level, rows, run):
            key = _key(launch, level, kind, state.reduced)
            if key not in state.passes:
                yield key, compute()
                limit.deadline = interrupt.deadline


class _SignalsOnly(Interrupt):
    """Another's signal, without its deadline."""

    def __init__(self, other: Interrupt) -> None:
        self.deadline = float("inf")
        self._other = other

    @property
    def signal(self) -> int | None:  # type: ignore[override]
        return self._other.signal
