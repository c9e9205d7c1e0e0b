"""Multilevel Monte Carlo under the contract: sample each level up to its aim, then set new aims."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import zip_longest

from ensemble.core.errors import InputError
from ensemble.estimators.context import Context
from ensemble.estimators.contract import Estimator
from ensemble.estimators.multilevel.options import MultilevelOptions
from ensemble.estimators.multilevel.results import table
from ensemble.estimators.multilevel.state import ONE_NUMBER, Estimate
from ensemble.estimators.multilevel.terms import next_counts, next_nets
from ensemble.execution.recording import with_recorded_failures
from ensemble.models.failures import bias_warning, check_share
from ensemble.models.one_number import check_choice
from ensemble.models.outputs import Layout
from ensemble.numerics.noise import MAX_REALIZATIONS
from ensemble.reductions.reduction import Results

_MOST_NODES = 1 << 62  # so that a count fits in 64 bits


class Multilevel(Estimator[MultilevelOptions, Estimate]):
    options_class = MultilevelOptions
    refines = True

    def check(self, context: Context) -> None:
        self.options.check(context.definition.window_shape)

    def check_outputs(self, layout: Layout) -> None:
        check_choice(layout, self.options.output, "multilevel")

    def begin(self, context: Context) -> Estimate:
        return Estimate()

    def resume(self, state: Estimate, context: Context, model_has_changed: bool) -> Estimate:
        recorded = state.options.get("output")
        if recorded != self.options.output:
            problem = f"is {self.options.output!r}, but {recorded!r} in the run. Give another output folder."
            raise InputError(problem, "multilevel.output")
        return state

    def steps(self, state: Estimate, context: Context) -> Iterator[Estimate]:
        if state.options != self.record():
            level_count = max(self.options.max_level + 1, len(state.terms))
            nodes = tuple(_node_count(context, level) for level in range(level_count))
            state = replace(state, aims=(), nodes=nodes, options=self.record(), is_complete=False)
        while not state.is_complete:
            for level, aim in enumerate(state.aims):
                if state.count(level) >= aim:
                    continue
                for later in _sample_level(state, level, context):
                    state = later
                    yield state
                if state.count(level) < aim or context.interrupt.is_due:
                    return
            aims = self._next_aims(state, context.definition.scramblings)
            state = replace(state, aims=aims, is_complete=aims == state.counts)
            self._check_within_reach(state)
        yield state

    def _next_aims(self, state: Estimate, scramblings: int) -> tuple[int, ...]:
        terms = list(state.terms)
        costs = self.options.costs(list(state.nodes))
        if scramblings:
            return tuple(next_nets(terms, list(state.counts), self.options, costs, scramblings))
        wanted = next_counts(terms, self.options, costs)
        failed = [len(failures) for failures in state.all_failures()]  # further samples take their place
        return tuple(count + more for count, more in zip_longest(wanted, failed, fillvalue=0))

    def _check_within_reach(self, state: Estimate) -> None:
        if not state.terms:
            return
        coarsest = state.terms[0].moments
        needed = 2 * coarsest.weight * (float(coarsest.standard_error[0]) / self.options.rmse) ** 2
        if needed > MAX_REALIZATIONS:
            problem = f"is {self.options.rmse:g}, which needs about {needed:.0e} samples. Give a larger one."
            raise InputError(problem, "multilevel.rmse")

    def is_complete(self, state: Estimate) -> bool:
        return state.is_complete and state.options == self.record()

    def results(self, state: Estimate, context: Context) -> Results | None:
        if not state.terms:
            return None
        costs = self.options.costs(list(state.nodes))
        results = table(list(state.terms), self.options, costs, list(state.seconds), state.is_complete)
        failed = sum(len(failures) for failures in state.all_failures())
        results.attributes["failed"] = failed
        if failed:
            results.attributes["statement"] += f" {bias_warning(failed, sum(state.counts), 'sample')}"
        return results


def _sample_level(state: Estimate, level: int, context: Context) -> Iterator[Estimate]:
    """Yield the state after each task, until the level has reached its aim or the launch is interrupted."""
    job = state.level_job(level, context)
    done = state.count(level)
    aim = state.aims[level]
    if done:
        check_share(state.outputs[level].failures, aim, job.policy.max_failures, "sample")
    parts = context.parts(job, done, aim, f"samples on level {level}")
    with closing(with_recorded_failures(parts, job, aim, ONE_NUMBER if done else None)) as parts:
        for part in parts:
            if part.outputs:
                state = state.with_part(level, part, context.folder, context.definition.scramblings)
                yield state
                check_share(state.outputs[level].failures, aim, job.policy.max_failures, "sample")
            if part.failure:
                raise part.failure


def _node_count(context: Context, level: int) -> int:
    """The size of a level, without building its grid, which may be far too large."""
    if level == 0:
        return context.grid(0).size
    grid = context.grid(1)
    shape = [((size - 1) << (level - 1)) + 1 for size in grid.space.shape]
    times = grid.size // grid.space.size
    return min(_MOST_NODES, times * math.prod(shape))


ESTIMATOR = Multilevel
