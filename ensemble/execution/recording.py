"""The driver's part in `on_failure = "record"`: turning the outcomes of calls into rows."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ensemble.execution.job import EnsembleJob, Part
from ensemble.models.failures import Failures, check_hope
from ensemble.models.journal import Outcome
from ensemble.models.outputs import Layout
from ensemble.numerics.arrays import Array


def as_rows(outcomes: list[Outcome], layout: Layout, width: int) -> tuple[Array, Failures]:
    """A row for each outcome, which is NaN if the call has failed or its outputs do not have the `layout`."""
    rows = np.full((len(outcomes), width), np.nan)
    failed = []
    for row, outcome in zip(rows, outcomes, strict=True):
        if outcome.layout is None:
            failed.append((outcome.number, outcome.level, outcome.reason))
        elif not layout.matches(outcome.layout):
            failed.append((outcome.number, outcome.level, f"the model returns {layout.difference(outcome.layout)}"))
        else:
            row[:] = outcome.row
    return rows, Failures.of(failed)


def shared_layout(outcomes: list[Outcome], layout: Layout) -> Layout:
    """With only the labels that hold for all outcomes that get a row."""
    for outcome in outcomes:
        if outcome.layout and layout.matches(outcome.layout):
            layout = layout.joined(outcome.layout)
    return layout


def with_recorded_failures(
    parts: Generator[Part, None, None], job: EnsembleJob, stop: int, layout: Layout | None
) -> Generator[Part, None, None]:
    """The same parts, with their outcomes as `outputs` and `failures`. `layout` is that of the earlier calls.

    Until one call has succeeded, the shapes of the outputs are unknown, and the parts are held back.
    """
    held: Part | None = None
    with closing(parts):
        for part in parts:
            if held:
                part = job.merge(held, part)
            if not (part.outcomes and job.model):
                yield part
                continue
            layout = layout or next((outcome.layout for outcome in part.outcomes if outcome.layout), None)
            if layout:
                rows, failures = as_rows(part.outcomes, layout, len(job.model.grids) * layout.size)
                layout = shared_layout(part.outcomes, layout)
                held = None
                yield replace(part, outputs=[rows], layout=layout, failures=failures, outcomes=[])
            elif part.failure:
                raise part.failure
            else:
                failures = Failures.of((outcome.number, outcome.level, outcome.reason) for outcome in part.outcomes)
                check_hope(failures, job.policy.max_failures, is_last=part.stop == stop)
                held = part
