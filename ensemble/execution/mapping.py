"""A model's outputs for all realizations, in memory, with NaN where it fails."""

from contextlib import closing

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.execution.driver import parts_of
from ensemble.execution.job import EnsembleJob
from ensemble.execution.recording import with_recorded_failures
from ensemble.models.failures import Failures, check_share
from ensemble.models.outputs import Layout
from ensemble.numerics.arrays import Array

_TOO_MANY_FAILURES = "Remove the cause, or raise max_failures."
_TOO_LARGE = "Use run(...).outputs(), which keeps them on disk"


def call_on_all(job: EnsembleJob, count: int) -> tuple[Array, Layout, Failures]:
    """A row of outputs for each realization. The job's policy must record failures."""
    rows = np.empty((0, 0))
    layout = None
    failures = Failures()
    with closing(with_recorded_failures(parts_of(job, 0, count), job, count, None)) as parts:
        for part in parts:
            if part.failure:
                raise part.failure
            if part.layout is None:  # it was cancelled before its first call
                continue
            if layout is None:
                layout = part.layout
                require_memory(8 * count * layout.size, "the model's outputs", _TOO_LARGE)
                rows = np.full((count, layout.size), np.nan)
            layout = layout.joined(part.layout)
            rows[part.start : part.stop] = np.vstack(part.outputs)
            failures += part.failures
            check_share(failures, count, job.policy.max_failures, way_out=_TOO_MANY_FAILURES)
    assert layout
    layout.warn_of_changing_labels()
    return rows, layout, failures
