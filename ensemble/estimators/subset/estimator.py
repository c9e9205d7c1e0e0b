"""Subset simulation under the contract: carry a search for failures from level to level."""

import logging
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.estimators.context import Context
from ensemble.estimators.contract import Estimator
from ensemble.estimators.subset.fields import ChainFields, with_failing_fields
from ensemble.estimators.subset.job import ChainJob
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.pooling import Tail
from ensemble.estimators.subset.results import table
from ensemble.estimators.subset.search import CHAIN_CALLS, Search
from ensemble.execution.job import EnsembleJob
from ensemble.models.failures import check_hope, check_share
from ensemble.models.one_number import OneNumber, check_choice
from ensemble.models.outputs import Layout, Model
from ensemble.reductions.reduction import Results
from ensemble.storage.differences import SAME_OUTPUT, another_problem, differences

log = logging.getLogger("ensemble")

_OWN_FIELDS = "The search for failures has stopped. It numbers its own fields, from 0."
_WAY_OUT = "Finished work is kept. Raise max_failures, or remove the cause and give another output folder."
# How many copies of a field are in memory: while a chain moves, and while a failing field is stored.
_COPIES_IN_A_CHAIN = 8
_COPIES_OF_A_KEPT_FIELD = 4


class SubsetSimulation(Estimator[ProbabilityOptions, Search]):
    options_class = ProbabilityOptions

    @property
    def max_calls(self) -> int:
        return self.options.max_calls

    def check(self, context: Context) -> None:
        """Refuse a field whose law the chains would change: a mixture of two fields keeps only a Gaussian law."""
        generator = context.job_at(context.level).generator
        if not generator.sampler.is_gaussian:
            raise InputError(
                'needs a Gaussian field, and the method random-phase gives none. Use method = "auto".', "probability"
            )
        if generator.gaussian_fields.has_intervals:
            raise InputError(
                "needs a Gaussian field, but some observations are intervals: limits, categories, or ties under a "
                "normal score. Give each a value with an error, or count the failures among ordinary realizations.",
                "probability",
            )
        field_bytes = 8 * math.prod(generator.shape(context.level))
        hidden_bytes = 8 * generator.jointly_gaussian().gaussian_fields.hidden_size(context.level)
        chain_bytes = _COPIES_IN_A_CHAIN * max(field_bytes, hidden_bytes)
        require_memory(chain_bytes, "the whole fields that the model takes", "Use a smaller grid", "probability")
        kept_bytes = _COPIES_OF_A_KEPT_FIELD * field_bytes * self.options.keep
        require_memory(kept_bytes, "the failing fields", "Keep fewer", "probability.keep")

    def check_outputs(self, layout: Layout) -> None:
        check_choice(layout, self.options.output, "probability")

    def begin(self, context: Context) -> Search:
        return Search(grid_level=context.level)

    def resume(self, state: Search, context: Context, model_has_changed: bool) -> Search | None:
        if state.grid_level != context.level:
            log.warning("The probability is estimated anew, on level %d.", context.level)
            return None
        recorded = ProbabilityOptions(**state.options).event
        changes = list(differences(recorded, self.options.event, "probability"))
        if not changes and model_has_changed and not self._gives_the_same_tail(state, context):
            changes = ["the model gives another output for a field of the search for failures"]
        if changes:
            assert context.folder
            raise another_problem(context.folder, changes)
        return state

    def _gives_the_same_tail(self, search: Search, context: Context) -> bool:
        """Try the model on the field that came nearest to failure, where ordinary realizations hardly ever get."""
        worst = search.worst()
        if worst is None:
            return True
        path, score = worst
        job = context.job_at(context.level)
        fields = ChainFields(job)
        model = Model(self._one_number(context), context.grid(job.level), job.level, fields.job.labels)
        last_call, _ = path[-1]
        output = model(fields.finished(fields.at_end_of(path)), last_call)[0]
        return bool(abs(self.options.sign * output - score) <= SAME_OUTPUT * max(abs(score), abs(self.options.limit)))

    def _one_number(self, context: Context) -> OneNumber:
        return OneNumber(context.model, self.options.output, "probability")

    def steps(self, state: Search, context: Context) -> Iterator[Search]:
        grids = {context.level: context.grid(context.level)}
        job = ChainFields(context.job_at(context.level)).job.calling(self._one_number(context), grids, CHAIN_CALLS)
        search = state.advanced(self.options)
        while not search.is_complete:
            for later in self._sample_level(search, job, context):
                search = later
                yield search
            if not search.current[-1].is_complete or context.interrupt.is_due:
                return
            search = search.advanced(self.options)
        yield search

    def _sample_level(self, search: Search, job: EnsembleJob, context: Context) -> Iterator[Search]:
        """Yield the search after each task, until the chains of its last level have ended or it is interrupted."""
        level = search.current[-1]
        share = job.policy.max_failures
        check_share(search.failures, level.stop, share, "call", _WAY_OUT)
        if search.rounds and level.seeds is None:
            tail = Tail.of(search.rounds, self.options.limit)
            if tail.total:
                log.info("The probability is %.2g +/- %.2g so far", tail.estimate, tail.standard_error)
        chains = np.flatnonzero(level.done < level.moves)
        chain_job = ChainJob(job, self.options.sign, search.current, chains)
        label = f"chains beyond {self.options.sign * level.bound:.4g}" if level.seeds else "independent fields"
        with closing(context.parts(chain_job, 0, len(chains), f"{label}, after {search.calls:,} calls")) as parts:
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

    def is_complete(self, state: Search) -> bool:
        return state.meets(self.options)

    def results(self, state: Search, context: Context) -> Results | None:
        if not state.usable_rounds:
            return None
        results = table(state, self.options)
        if not self.is_complete(state):
            return results
        level = state.grid_level
        return with_failing_fields(results, state, self.options, context.job_at(level), context.grid(level))


ESTIMATOR = SubsetSimulation
