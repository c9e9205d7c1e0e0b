"""How a task calls the model."""

import itertools
import logging
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.domains.domain import Domain
from ensemble.fields.labels import Labels
from ensemble.models.call import CancelledCall
from ensemble.models.journal import Journal, Outcome
from ensemble.models.kept_folders import FAILURES, MOST_KEPT, keep_in_run
from ensemble.models.outputs import Layout, Model, ModelError, model_error
from ensemble.models.simulators.cancelling import cancelled_when
from ensemble.models.simulators.host import PackedModel, call_in_host
from ensemble.models.simulators.simulator import Simulator
from ensemble.models.simulators.turns import working_time
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.storage.folder import Folder

log = logging.getLogger("ensemble")

# The name of the series of calls on a run's own realizations.
REALIZATIONS = "realization"
# A reason is kept in the checkpoint for each failure, so a long one is cut.
_LONGEST_REASON = 500
# By the token of a policy, a count of the folders that this process has left among its temporary files.
_LEFT: dict[str, Iterator[int]] = {}


@dataclass(frozen=True)
class CallPolicy:
    """What holds for all calls of one launch."""

    max_failures: float | None = None  # the share of failures that is recorded. None if the first one stops the run
    model_key: str = ""  # identifies the model. Slow calls are saved in the run if it is given
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def records(self) -> bool:
        return self.max_failures is not None


@dataclass(frozen=True)
class ModelCall:
    """The user's model, and which realizations to call it on."""

    function: Callable[..., Any]
    # The levels to call it on, with their nodes. Its outputs on all of them are joined in one row.
    grids: dict[int, Domain]
    first: int = 0  # earlier realizations have their outputs already
    series: str = REALIZATIONS  # names the files of these calls, before their numbers
    packed: PackedModel | None = None  # if it is to run in a process of its own

    @property
    def runs_elsewhere(self) -> bool:
        """Whether another process does the work of a call. An estimator keeps the user's model as `function`."""
        return bool(self.packed) or isinstance(getattr(self.function, "function", self.function), Simulator)


class Caller:
    """The calls of one task. A failure raises `ModelError`, unless the policy records it."""

    def __init__(self, call: ModelCall, policy: CallPolicy, labels: Labels, run: Folder | None) -> None:
        self.call = call
        self.policy = policy
        self.run = run
        self.seconds_saved = 0.0  # what the calls took that were found in the journal
        self._labels = labels
        self._layout: Layout | None = None
        key = f"{policy.model_key} {getattr(call.function, 'output', '')}"  # an estimator takes one of the outputs
        self._journal = Journal(run, call.series, key) if run and policy.model_key else None

    @cached_property
    def _models(self) -> dict[int, Model]:
        function = self.call.function
        return {level: Model(function, grid, level, self._labels) for level, grid in self.call.grids.items()}

    @cached_property
    def _kept_before(self) -> set[str]:
        return set(self.run.names(FAILURES)) if self.run else set()

    @contextmanager
    def until(self, cancelled: Callable[[], bool]) -> Iterator[None]:
        """The context for calls. It is left at once if one is cancelled."""
        with cancelled_when(cancelled), suppress(CancelledCall):
            yield

    def __call__(self, values: AnyArray, number: int, level: int) -> Outcome:
        outcome = self._journal.find(values, number, level) if self._journal else None
        if outcome and (outcome.row is not None or self.policy.records):
            self.seconds_saved += outcome.seconds
        else:
            outcome = self._make_call(values, number, level)
            if self._journal:
                self._journal.save(values, outcome)
        if outcome.layout is self._layout:
            return outcome
        if outcome.layout and self._layout and self._layout.matches(outcome.layout):
            outcome.layout = self._layout.joined(
                outcome.layout
            )  # mostly the same object, so that a task's result holds it once
        elif outcome.layout and self._layout and not self.policy.records:
            raise self._layout.changed_to(outcome.layout, number)
        self._layout = outcome.layout or self._layout
        return outcome

    def on_each_level(self, values: Sequence[AnyArray], number: int) -> Outcome:
        """The outputs for one realization on all levels of the call, in one row, or else its first failure."""
        rows = []
        for level in self.call.grids:
            outcome = self(values[level], number, level)
            if outcome.row is None or len(self.call.grids) == 1:
                return outcome
            rows.append(outcome.row)
        return replace(outcome, row=np.concatenate(rows))

    def _make_call(self, values: AnyArray, number: int, level: int) -> Outcome:
        if self.call.packed:
            result, seconds = call_in_host(self.call.packed, self.policy.token, values, number, level)
        else:
            began = working_time()
            result = self._call_here(values, number, level)
            seconds = working_time() - began
        if isinstance(result, ModelError):
            where = self._keep_folder(result, number)
            if not self.policy.records:
                raise model_error(self.call.function, number, level, result.reason, where) from result.__cause__
            return Outcome(number, level, reason=result.reason[:_LONGEST_REASON], seconds=seconds)
        if isinstance(result, RunError | InputError):
            raise result
        name = f"{self.call.series}-{number}"
        if self.run and name in self._kept_before:
            self.run.remove(f"{FAILURES}/{name}")
        return Outcome(number, level, *result, seconds=seconds)

    def _call_here(self, values: AnyArray, number: int, level: int) -> tuple[Array, Layout] | RunError:
        model = self._models[level]
        if self.policy.records:  # the driver compares the shapes, so that the task's first call does not set them
            model.layout = None
        try:
            row = model(values, number)
        except ModelError as error:
            return error
        assert model.layout
        return row, model.layout

    def _keep_folder(self, error: ModelError, number: int) -> object:
        """Keep the folder of a failed simulator, if it is among the first, and return where it is."""
        if error.folder and self.run:
            return keep_in_run(self.run, error.folder, self.call.series, number)
        if error.folder and self.policy.records:
            if next(_LEFT.setdefault(self.policy.token, itertools.count())) < MOST_KEPT:
                log.warning("%s", error)
            else:
                shutil.rmtree(error.folder, ignore_errors=True)
        return error.folder
