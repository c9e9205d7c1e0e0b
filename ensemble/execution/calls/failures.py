"""The driver's part in `on_failure = "record"`: turning outcomes into rows, and stopping when too many have failed."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ensemble.core.errors import RunError
from ensemble.core.wording import counted
from ensemble.estimators.failures import Failures
from ensemble.estimators.outputs import Layout
from ensemble.execution.calls.journal import Outcome
from ensemble.execution.job import EnsembleJob, Part

# If this many calls fail before any succeeds, the fault is hardly in the fields.
_HOPELESS = 20
_RETRY = "Remove the cause and run again with --retry-failed (retry_failed=True), or raise max_failures."


def check_share(
    failures: Failures, total: int, share: float | None, unit: str = "realization", way_out: str = _RETRY
) -> None:
    """Raise `RunError` if more than this `share` of the `total` has failed."""
    if share is not None and len(failures) > (allowed := math.floor(share * total + 1e-9)):
        raise RunError(
            f"The model has failed on more than {allowed:,} of {counted(total, unit)}, the share that max_failures = "
            f"{share:g} allows. {failures.first(unit)} Finished work is kept. {way_out}"
        )


def check_hope(failures: Failures, share: float | None, unit: str = "realization", is_last: bool = False) -> None:
    """Raise `RunError` if these, which are all calls so far, are too many or the last."""
    if is_last or (len(failures) >= _HOPELESS and share != 1):
        first = failures.first(unit)
        raise RunError(f"The model has failed on every call so far. {first} Remove the cause, and run again.")


def as_rows(outcomes: list[Outcome], layout: Layout, width: int) -> tuple[np.ndarray, Failures]:
    """A row for each outcome, which is NaN if the call has failed or its outputs do not have the `layout`."""
    rows, failed = np.full((len(outcomes), width), np.nan), []
    for row, outcome in zip(rows, outcomes, strict=True):
        if outcome.layout is None:
            failed.append((outcome.number, outcome.level, outcome.reason))
        elif not layout.matches(outcome.layout):
            failed.append((outcome.number, outcome.level, f"the model returns {layout.difference(outcome.layout)}"))
        else:
            row[:] = outcome.row
    return rows, Failures.of(failed)


def recorded(
    parts: Generator[Part, None, None], job: EnsembleJob, stop: int, layout: Layout | None
) -> Generator[Part, None, None]:
    """The same parts, with their outcomes as `outputs` and `failures`. `layout` is that of the earlier calls.

    Until one call has succeeded, the shapes of the outputs are unknown, and the parts are held back.
    """
    held: Part | None = None
    with closing(parts):
        for part in parts:
            part = job.merge(held, part) if held else part
            if not (part.outcomes and job.model):
                yield part
            elif layout := layout or next((item.layout for item in part.outcomes if item.layout), None):
                rows, failures = as_rows(part.outcomes, layout, len(job.model.grids) * layout.size)
                held = None
                yield replace(part, outputs=[rows], layout=layout, failures=failures, outcomes=[])
            elif part.failure:
                raise part.failure
            else:
                failures = Failures.of((item.number, item.level, item.reason) for item in part.outcomes)
                check_hope(failures, job.policy.max_failures, is_last=part.stop == stop)
                held = part
