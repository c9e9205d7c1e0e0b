"""What an estimator is given to work with: fields, the model, and workers."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob, Job, Part, job_of
from ensemble.execution.recording import with_recorded_failures
from ensemble.fields import generator as generators
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.models.caller import CallPolicy
from ensemble.models.failures import check_share
from ensemble.models.stored_outputs import Outputs
from ensemble.numerics.arrays import Array
from ensemble.storage.folder import Folder


class OutOfTimeError(Exception):
    """Ends an estimator's steps at a time limit or a signal, whatever loops it is in. Its last state is kept."""


@dataclass(frozen=True)
class Context:
    definition: EnsembleDefinition
    model: Callable[..., Any]
    # Gives a job that makes the fields up to a level, and neither stores nor reduces them. It has no model yet.
    job_at: Callable[[int], EnsembleJob]
    folder: Folder | None = None  # of the run, if there is one
    workers: int | None = None
    interrupt: Interrupt = field(default_factory=Interrupt)

    @property
    def level(self) -> int:
        """The ensemble's finest level of refinement."""
        return self.definition.levels

    def grid(self, level: int) -> Domain:
        return self.definition.grid(level)

    def parts(self, job: Job, start: int, stop: int, label: str) -> Generator[Part, None, None]:
        """Do a job on the threads or the cluster. Its parts come in order, and end early at an interrupt."""
        return parts_of(job, start, stop, self.workers, self.interrupt, label=label)

    def collect(
        self, job: EnsembleJob, outputs: Outputs | None, stop: int, path: str, label: str
    ) -> Iterator[tuple[Outputs, Array]]:
        """Call the job's model until there are `stop` outputs. After each task, yield them and the task's rows.

        `outputs` are those so far, and `path` is their store: NAME/levelN.zarr.
        """
        share = job.policy.max_failures
        if outputs:
            check_share(outputs.failures, stop, share, "sample")
        parts = self.parts(job, outputs.count if outputs else 0, stop, label)
        with closing(with_recorded_failures(parts, job, stop, outputs.layout if outputs else None)) as parts:
            for part in parts:
                if part.outputs and part.layout:
                    outputs = outputs or Outputs.begin(part.layout, path, job.generator.scramblings)
                    rows = np.vstack(part.outputs)
                    outputs = outputs.added(rows, part.layout, self.folder, part.failures)
                    yield outputs, rows
                    check_share(outputs.failures, stop, share, "sample")
                if part.failure:
                    raise part.failure


def jobs_in_memory(
    definition: EnsembleDefinition, generator: generators.Generator, max_failures: float | None = None
) -> Callable[[int], EnsembleJob]:
    """A `job_at` whose jobs write nothing. It refines the generator as far as it is asked to."""
    policy = CallPolicy(max_failures)

    def job_at(level: int) -> EnsembleJob:
        nonlocal generator
        if level > generator.levels:
            generator = definition.generator(generator, level)
        return replace(job_of(definition, generator, level), policy=policy)

    return job_at
