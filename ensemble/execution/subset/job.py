"""The work of a task of subset simulation: move some chains, with a call of the model for each move."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.estimators.outputs import Model, ModelError
from ensemble.estimators.subset.levels import path_to
from ensemble.estimators.subset.pooling import Round
from ensemble.execution.job import Cancelled, EnsembleJob, Job, Part
from ensemble.execution.subset.fields import ChainFields, moved
from ensemble.numerics.arrays import AnyArray


@dataclass(frozen=True)
class ChainJob(Job):
    """Moves each of the `chains` of a round's last level up to `moves` times. A task's range counts in `chains`.

    The rows of a part's outputs have a call's number and its score.
    """

    ensemble: EnsembleJob  # with the model, which returns one number
    sign: float
    levels: Round
    chains: AnyArray
    moves: int

    reducers, block, unit = (), 1, "chains"

    @property
    def seconds_each(self) -> None:
        return None

    @property
    def task_bytes(self) -> int:
        return 2 * self.ensemble.task_bytes

    def for_shipping(self) -> "ChainJob":
        return replace(self, ensemble=self.ensemble.for_shipping())

    def arrive(self) -> "ChainJob":
        return replace(self, ensemble=self.ensemble.arrive())

    @cached_property
    def _fields(self) -> ChainFields:
        return ChainFields(self.ensemble)

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        began, part, rows = time.perf_counter(), Part(start, start), []
        job, level = self.ensemble, self.levels[-1]
        assert job.model
        model = Model(job.model.function, job.model.grids[job.level], job.level, None, job.generator.variables)
        calls = [self._calls(chain) for chain in self.chains[start:stop].tolist()]
        fresh = self._fresh(calls)
        try:
            for own in calls:
                field = self._fields.at_end_of(path_to(self.levels, own[0])[:-1])
                for call in own:
                    if cancelled():
                        raise InterruptedError
                    proposal = moved(field, next(fresh), level.step)
                    rows.append((call, score := self.sign * model(self._fields.finished(proposal), call)[0]))
                    field = proposal if score < level.bound else field
                part.stop += 1
        except InterruptedError:
            pass
        except ModelError as error:
            part.failure = error
        part.outputs = [np.array(rows)] if rows else []
        part.is_whole, part.seconds = part.stop == stop, time.perf_counter() - began
        return part

    def _calls(self, chain: int) -> range:
        level = self.levels[-1]
        first = level.first + chain * level.moves
        return range(first, first + level.moves)[level.done[chain] :][: self.moves]

    def _fresh(self, calls: list[range]) -> Iterator[AnyArray]:
        """Adjacent calls get their fields in one batch."""
        first = calls[0].start
        for own, following in zip(calls, [*calls[1:], None], strict=True):
            if following is None or following.start != own.stop:
                yield from self._fields.fresh(first, own.stop)
                first = following.start if following else 0
