"""Carrying a search for failures from level to level."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.domains.domain import Domain
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.pooling import Tail
from ensemble.estimators.subset.search import Search
from ensemble.execution.calls.caller import CHAIN_CALLS
from ensemble.execution.calls.failures import check_hope, check_share
from ensemble.execution.driver import parts_of
from ensemble.execution.estimator import OneNumber
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob
from ensemble.execution.subset.job import ChainJob

log = logging.getLogger("ensemble")

_OWN_FIELDS = "The search for failures has stopped. It numbers its own fields, from 0."
_WAY_OUT = "Raise max_failures, or remove the cause and give another output folder."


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
    job = job.calling(OneNumber(model, options.output, "probability"), {job.level: grid}, CHAIN_CALLS)
    while not (search := search.advanced(options)).is_complete:
        level, share = search.current[-1], job.policy.max_failures
        check_share(search.failures, level.stop, share, "call", _WAY_OUT)
        if search.rounds and level.seeds is None and (tail := Tail.of(search.rounds, options.limit)).total:
            log.info("The probability is %.2g +/- %.2g so far", tail.estimate, tail.standard_error)
        chains, done = np.flatnonzero(level.done < level.moves), 0
        work = ChainJob(job, options.sign, search.current, chains)
        label = f"chains beyond {options.sign * level.bound:.4g}" if level.seeds else "independent fields"
        label += f", after {search.calls:,} calls"
        with closing(parts_of(work, 0, len(chains), workers, interrupt, label=label)) as parts:
            for part in parts:
                if part.outputs:
                    calls, scores = np.vstack(part.outputs).T
                    search = replace(search, failures=search.failures + part.failures)
                    search = search.with_scores(calls.astype(int), scores)
                    if len(search.failures) == search.calls:  # not saved, so that the next launch begins anew
                        check_hope(search.failures, share, "call", is_last=part.stop == len(chains))
                    else:
                        yield search
                        check_share(search.failures, level.stop, share, "call", _WAY_OUT)
                if isinstance(part.failure, InputError):
                    raise part.failure
                if part.failure:
                    raise type(part.failure)(f"{_OWN_FIELDS} {part.failure}") from part.failure.__cause__
                done = part.stop
        if done < len(chains) or (interrupt and interrupt.is_due):
            return
    yield search
