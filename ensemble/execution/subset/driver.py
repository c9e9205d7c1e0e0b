"""Carrying a search for failures from level to level."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.search import Search
from ensemble.execution.driver import parts_of
from ensemble.execution.estimator import OneNumber
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob, ModelCall
from ensemble.execution.subset.job import ChainJob

_SLOW_CALL_SECONDS = 0.1


def searches(
    search: Search,
    options: ProbabilityOptions,
    model: Callable[..., Any],
    job: EnsembleJob,
    grid: Domain,
    workers: int | None = None,
    interrupt: Interrupt | None = None,
) -> Iterator[Search]:
    """Continue `search`, and yield it after each task, until it is complete or interrupted."""
    job = replace(job, model=ModelCall(OneNumber(model, options.output, "probability"), {job.level: grid}))
    seconds_each = _SLOW_CALL_SECONDS
    while not (search := search.advanced(options)).is_complete:
        level = search.current[-1]
        chains, moves = (
            np.flatnonzero(level.done < level.moves),
            level.moves if seconds_each < _SLOW_CALL_SECONDS else 1,
        )
        work = ChainJob(job, options.sign, search.current, chains, moves)
        label, done = f"chains on level {len(search.current) - 1} of round {len(search.rounds)}", 0
        with closing(parts_of(work, 0, len(chains), workers, interrupt, label=label)) as parts:
            for part in parts:
                if part.outputs:
                    calls, scores = np.vstack(part.outputs).T
                    seconds_each = part.seconds / len(calls)
                    yield (search := search.with_scores(calls.astype(int), scores))
                if part.failure:
                    raise part.failure
                done = part.stop
        if done < len(chains) or (interrupt and interrupt.is_due):
            return
    yield search
