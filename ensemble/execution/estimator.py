"""Running the multilevel estimator of estimators/multilevel.py. Each level draws its own, independent realizations."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, suggest
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.estimators.calls import OutputChoiceError
from ensemble.estimators.failures import Failures, warning
from ensemble.estimators.multilevel import MultilevelOptions, Term, next_counts, next_nets, table
from ensemble.estimators.outputs import Layout
from ensemble.execution.calls.failures import check_share, recorded
from ensemble.execution.calls.journal import Outcome
from ensemble.execution.calls.retry import mended
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob
from ensemble.execution.model_outputs import Outputs
from ensemble.numerics.noise import MAX_REALIZATIONS, PURPOSES_OF_AN_ENSEMBLE
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder

_PAIR = Layout({"fine": (), "coarse": ()}, {"fine": (), "coarse": ()})
_ONE_NUMBER = Layout({"output": ()}, {"output": ()})


@dataclass(frozen=True, eq=False)
class Estimate(Saveable):
    """The state of a multilevel estimate. Each tuple has an entry for each level.

    `aims` are the numbers of samples that it is working towards. They are saved too, so that an interrupted run takes
    the same decisions as one that was never interrupted.
    """

    terms: tuple[Term, ...] = ()
    outputs: tuple[Outputs, ...] = ()
    seconds: tuple[float, ...] = ()
    aims: tuple[int, ...] = ()
    nodes: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    is_complete: bool = False

    def results(self, options: MultilevelOptions) -> Results:
        costs, failed = options.costs(list(self.nodes)), sum(len(own.failures) for own in self.outputs)
        results = table(list(self.terms), options, costs, list(self.seconds), self.is_complete)
        results.attributes["failed"] = failed
        if failed:
            results.attributes["statement"] += f" {warning(failed, sum(own.count for own in self.outputs), 'sample')}"
        return results


@dataclass(frozen=True)
class OneNumber:
    """Wraps the user's model, and returns only the number that is to be estimated."""

    function: Callable[..., Any]
    output: str | None
    section: str  # of the workflow file, for messages

    def __post_init__(self) -> None:
        vars(self)["__qualname__"] = getattr(self.function, "__qualname__", "model")

    def __call__(self, realization: Any) -> Any:
        returned = self.function(realization)
        if hasattr(returned, "keys"):
            numbers = [str(name) for name in returned if np.size(returned[name]) == 1]
            returned = returned[chosen_output(numbers, self.output, self.section)]
        if np.size(returned) != 1:
            problem = f"needs one number from the model, which returns {np.size(returned)}. Return a dict with one."
            raise OutputChoiceError(problem, self.section)
        return np.reshape(np.asarray(returned), ())


def chosen_output(numbers: list[str], output: str | None, section: str) -> str:
    """Which of the model's outputs that are single `numbers` an estimator takes."""
    if not numbers:
        raise OutputChoiceError("needs one number from the model, which returns none. Return a dict with one.", section)
    if output not in numbers and (output or len(numbers) != 1):
        given = f"is {output!r}, but" if output else "is missing, and"
        problem = f"{given} must name one of the model's numbers. {suggest(output or '', numbers)}"
        raise OutputChoiceError(problem, f"{section}.output")
    return output or numbers[0]


def check_choice(layout: Layout, output: str | None, section: str) -> None:
    """Refuse a wrong name at the run's first outputs, and not when all of its own realizations have been paid for."""
    if layout.size > 1:  # a lone number may have come without a dict, and then needs no name
        try:
            chosen_output([name for name, shape in layout.shapes.items() if math.prod(shape) == 1], output, section)
        except OutputChoiceError as error:
            raise InputError(error.problem, error.key) from None


def level_job(
    job: EnsembleJob, model: Callable[..., Any], output: str | None, grid_at: Callable[[int], Domain]
) -> EnsembleJob:
    """A job that calls the model on the same field at the job's level and the one before, with noise of its own."""
    grids = {at: grid_at(at) for at in (job.level, job.level - 1) if at >= 0}
    job = job.calling(OneNumber(model, output, "multilevel"), grids, sample_series(job.level))
    return replace(job, noise=replace(job.noise, purpose=(job.level + 1) * PURPOSES_OF_AN_ENSEMBLE))


def sample_series(level: int) -> str:
    return f"multilevel{level}-sample"


def estimates(
    estimate: Estimate,
    options: MultilevelOptions,
    model: Callable[..., Any],
    job_at: Callable[[int], EnsembleJob],
    grid_at: Callable[[int], Domain],
    workers: int | None = None,
    interrupt: Interrupt | None = None,
    folder: Folder | None = None,
) -> Iterator[Estimate]:
    """Continue `estimate`, and yield it after each task, until it is complete or interrupted."""
    nodes = tuple(_node_count(grid_at, level) for level in range(max(options.max_level + 1, len(estimate.terms))))
    scramblings = job_at(0).generator.scramblings
    if estimate.options != options.settings():
        estimate = replace(estimate, aims=(), nodes=nodes, options=options.settings(), is_complete=False)
    while not estimate.is_complete:
        for level, aim in enumerate(estimate.aims):
            done = estimate.outputs[level].count if level < len(estimate.outputs) else 0
            if done < aim:
                job = level_job(job_at(level), model, options.output, grid_at)
                parts = parts_of(job, done, aim, workers, interrupt, label=f"samples on level {level}")
                with closing(recorded(parts, job, aim, _ONE_NUMBER if done else None)) as parts:
                    _check_failures(estimate, level, job)
                    for part in parts:
                        if part.outputs:
                            rows = np.vstack(part.outputs)
                            estimate = _added(estimate, level, rows, part.seconds, folder, part.failures, scramblings)
                            yield estimate
                            _check_failures(estimate, level, job)
                        if part.failure:
                            raise part.failure
                        done = part.stop
                if done < aim or (interrupt and interrupt.is_due):
                    return
        aims = _next_aims(estimate, options, scramblings)
        estimate = replace(estimate, aims=aims, is_complete=aims == tuple(item.count for item in estimate.outputs))
        first = estimate.terms[0].moments if estimate.terms else None
        needed = 2 * first.weight * (float(first.standard_error[0]) / options.rmse) ** 2 if first else 0.0
        if needed > MAX_REALIZATIONS:
            problem = f"is {options.rmse:g}, which needs about {needed:.0e} samples. Give a larger one."
            raise InputError(problem, "multilevel.rmse")
    yield estimate


def _next_aims(estimate: Estimate, options: MultilevelOptions, scramblings: int) -> tuple[int, ...]:
    terms, costs = list(estimate.terms), options.costs(list(estimate.nodes))
    if scramblings:
        return tuple(next_nets(terms, [own.count for own in estimate.outputs], options, costs, scramblings))
    failed = (len(own.failures) for own in estimate.outputs)  # further samples take their place
    return tuple(map(sum, zip_longest(next_counts(terms, options, costs), failed, fillvalue=0)))


def _check_failures(estimate: Estimate, level: int, job: EnsembleJob) -> None:
    if level < len(estimate.outputs):
        check_share(estimate.outputs[level].failures, estimate.aims[level], job.policy.max_failures, "sample")


def with_retried(estimate: Estimate, level: int, outcomes: list[Outcome], folder: Folder) -> Estimate:
    """The estimate with new outcomes in place of a level's failures. Its term is summed again from the store."""
    before, terms, outputs = estimate.outputs[level], [], estimate.outputs[level].emptied()
    for rows, failures in mended(before, outcomes, folder, _ONE_NUMBER, 2 if level else 1):
        terms.append(_term(rows, outputs, failures))
        outputs = outputs.added(rows, _PAIR, folder, failures)
    return replace(
        estimate,
        terms=(*estimate.terms[:level], sum(terms[1:], terms[0]), *estimate.terms[level + 1 :]),
        outputs=(*estimate.outputs[:level], outputs, *estimate.outputs[level + 1 :]),
        is_complete=False,
    )


def _term(rows: np.ndarray, earlier: Outputs, failures: Failures) -> Term:
    return Term.of(
        rows[:, 0], rows[:, 1], failures.weights(earlier.count, len(rows)), earlier.count, earlier.scramblings
    )


def _node_count(grid_at: Callable[[int], Domain], level: int) -> int:
    """The size of a level, without building its grid, which may be far too large."""
    if level == 0:
        return grid_at(0).size
    return min(1 << 62, math.prod(((size - 1) << (level - 1)) + 1 for size in grid_at(1).shape))


def _added(
    estimate: Estimate,
    level: int,
    rows: np.ndarray,
    seconds: float,
    folder: Folder | None,
    failures: Failures,
    scramblings: int,
) -> Estimate:
    """The estimate with more samples on a level. Each row has a fine output and, except on level 0, a coarse one."""
    rows = rows if level else np.column_stack([rows, np.zeros(len(rows))])
    terms, outputs, times = [*estimate.terms], [*estimate.outputs], [*estimate.seconds]
    if level == len(terms):
        outputs.append(Outputs.begin(_PAIR, f"multilevel/level{level}.zarr", scramblings))
        terms.append(_term(rows, outputs[level], failures))
        times.append(0.0)
    else:
        terms[level] += _term(rows, outputs[level], failures)
    outputs[level], times[level] = outputs[level].added(rows, _PAIR, folder, failures), times[level] + seconds
    return replace(estimate, terms=tuple(terms), outputs=tuple(outputs), seconds=tuple(times))
