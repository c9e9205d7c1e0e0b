"""A ready-made state, for an estimator that needs only the model's outputs on fields of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ensemble.estimators.context import Context, OutOfTimeError
from ensemble.estimators.contract import State
from ensemble.execution.job import EnsembleJob
from ensemble.execution.retry import with_outcomes
from ensemble.models.journal import Outcome
from ensemble.models.one_number import OneNumber
from ensemble.models.stored_outputs import Outputs
from ensemble.numerics.arrays import Array
from ensemble.storage.folder import Folder


@dataclass(frozen=True, eq=False)
class Samples(State):
    """One number from the model for each of the fields 0, 1, 2, ... They are stored in NAME/levelN.zarr."""

    name: str  # of the estimator
    stream: int  # of the noise. numerics/noise.py lists those that are taken
    level: int
    output: str | None  # the number's key, if the model returns several
    outputs: Outputs | None = None
    numbers: Array = field(default_factory=lambda: np.empty(0))  # NaN where the call has failed

    @property
    def calls(self) -> int:
        return self.outputs.count if self.outputs else 0

    @property
    def failed_calls(self) -> int:
        return len(self.outputs.failures) if self.outputs else 0

    @property
    def _series(self) -> str:
        return f"{self.name}-sample"

    @property
    def values(self) -> Array:
        """The numbers of the calls that have succeeded."""
        return self.numbers[~np.isnan(self.numbers)]

    def extend(self, count: int, context: Context) -> Iterator[Self]:
        """Yield the state after each task, until `count` calls have succeeded. An interrupt ends the caller too."""
        samples = self
        job = self.job(self._series, context)
        path = f"{self.name}/level{self.level}.zarr"
        while samples.calls - samples.failed_calls < count:
            stop = count + samples.failed_calls  # further fields take the place of those that failed
            for outputs, rows in context.collect(job, samples.outputs, stop, path, f"{self.name} samples"):
                samples = replace(samples, outputs=outputs, numbers=np.append(samples.numbers, rows))
                yield samples
            if samples.calls < stop or context.interrupt.is_due:
                raise OutOfTimeError

    def stores(self) -> dict[str, Outputs]:
        return {self._series: self.outputs} if self.outputs else {}

    def job(self, series: str, context: Context) -> EnsembleJob:
        model = OneNumber(context.model, self.output, self.name)
        job = context.job_at(self.level).on_stream(self.stream)
        return job.calling(model, {self.level: context.grid(self.level)}, series)

    def with_outcomes(self, series: str, outcomes: list[Outcome], folder: Folder) -> Self:
        numbers = self.numbers.copy()
        for outcome in outcomes:
            if outcome.row is not None:
                numbers[outcome.number] = outcome.row[0]
        return replace(self, outputs=with_outcomes(self.stores()[series], outcomes, folder), numbers=numbers)
