"""The work of a task of subset simulation: move some chains, with a call of the model for each move."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from ensemble.core.errors import RunError
from ensemble.estimators.failures import Failures
from ensemble.estimators.subset.levels import path_to
from ensemble.estimators.subset.pooling import Round
from ensemble.execution.job import Cancelled, ListedCallsJob, Part
from ensemble.execution.simulators.turns import working_time
from ensemble.execution.subset.fields import ChainFields, moved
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
        began, part, rows = working_time(), Part(start, start), []
        caller, level, failed = self.ensemble.caller(), self.levels[-1], []
        calls = [self._calls(chain) for chain in self.chains[start:stop].tolist()]
        fresh = self._fresh(calls)
        try:
            with caller.until(cancelled):
                for own in calls:
                    field = self._fields.at_end_of(path_to(self.levels, own[0])[:-1])
                    for call in takewhile(lambda _: not cancelled(), own):
                        proposal = moved(field, next(fresh), level.step)
                        outcome = caller(self._fields.finished(proposal), call, self.ensemble.level)
                        if outcome.row is None:
                            failed.append((call, outcome.level, outcome.reason))
                        rows.append((call, score := np.nan if outcome.row is None else self.sign * outcome.row[0]))
                        field = proposal if score < level.bound else field
                    if not rows or rows[-1][0] != own[-1]:
                        break
                    part.stop += 1
        except RunError as error:
            part.failure = error
        part.outputs, part.failures = [np.array(rows)] if rows else [], Failures.of(failed)
        part.is_whole, part.seconds = part.stop == stop, working_time() - began + caller.seconds_saved
        return part

    def _calls(self, chain: int) -> range:
        level = self.levels[-1]
        first = level.first + chain * level.moves
        return range(first + int(level.done[chain]), first + level.moves)

    def _fresh(self, calls: list[range]) -> Iterator[AnyArray]:
        """Adjacent calls get their fields in one batch."""
        first = calls[0].start
        for own, following in zip(calls, [*calls[1:], None], strict=True):
            if following is None or following.start != own.stop:
                yield from self._fields.fresh(first, own.stop)
                first = following.start if following else 0
