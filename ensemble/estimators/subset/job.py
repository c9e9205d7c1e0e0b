"""The work of a task of subset simulation: move some chains, with a call of the model for each move."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.core.errors import RunError
from ensemble.estimators.subset.fields import ChainFields, moved
from ensemble.estimators.subset.levels import path_to
from ensemble.estimators.subset.pooling import Round
from ensemble.execution.job import Cancelled, ListedCallsJob, Part
from ensemble.models.caller import Caller
from ensemble.models.failures import Failures
from ensemble.models.journal import Outcome
from ensemble.models.simulators.turns import working_time
from ensemble.numerics.arrays import AnyArray


@dataclass(frozen=True)
class ChainJob(ListedCallsJob):
    """Takes these `chains` of a round's last level to their ends. A task's range counts in `chains`.

    The model returns one number. The rows of a part's outputs have a call's number and its score. In a run, the caller
    saves each slow call at once, so a chain that a kill has cut short is retraced without the model.
    """

    sign: float
    levels: Round
    chains: AnyArray

    unit = "chains"

    @property
    def task_bytes(self) -> int:
        return 2 * self.ensemble.task_bytes

    @cached_property
    def _fields(self) -> ChainFields:
        return ChainFields(self.ensemble)

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        began = working_time()
        part = Part(start, start)
        caller = self.ensemble.caller()
        calls_of_chains = [self._calls(chain) for chain in self.chains[start:stop].tolist()]
        fresh = self._fresh(calls_of_chains)
        rows = []
        failed = []
        try:
            with caller.until(cancelled):
                for calls in calls_of_chains:
                    for outcome, score in self._move_chain(calls, fresh, caller, cancelled):
                        rows.append((outcome.number, score))
                        if outcome.row is None:
                            failed.append((outcome.number, outcome.level, outcome.reason))
                    if not rows or rows[-1][0] != calls[-1]:  # it was cancelled before the chain's end
                        break
                    part.stop += 1
        except RunError as error:
            part.failure = error
        part.outputs = [np.array(rows)] if rows else []
        part.failures = Failures.of(failed)
        part.is_whole = part.stop == stop
        part.seconds = working_time() - began + caller.seconds_saved
        return part

    def _move_chain(
        self, calls: range, fresh: Iterator[AnyArray], caller: Caller, cancelled: Cancelled
    ) -> Iterator[tuple[Outcome, float]]:
        """Make one chain's calls, and yield the outcome and the score of each."""
        level = self.levels[-1]
        field = self._fields.at_end_of(path_to(self.levels, calls[0])[:-1])
        for call in calls:
            if cancelled():
                return
            proposal = moved(field, next(fresh), level.step)
            outcome = caller(self._fields.finished(proposal), call, self.ensemble.level)
            score = np.nan if outcome.row is None else self.sign * outcome.row[0]
            yield outcome, score
            if score < level.bound:
                field = proposal

    def _calls(self, chain: int) -> range:
        level = self.levels[-1]
        first = level.first + chain * level.moves
        return range(first + int(level.done[chain]), first + level.moves)

    def _fresh(self, calls_of_chains: list[range]) -> Iterator[AnyArray]:
        """Adjacent calls get their fields in one batch."""
        batches: list[range] = []
        for calls in calls_of_chains:
            if batches and batches[-1].stop == calls.start:
                batches[-1] = range(batches[-1].start, calls.stop)
            else:
                batches.append(calls)
        for batch in batches:
            yield from self._fields.fresh(batch.start, batch.stop)
