"""All that a run knows of an estimator: an `Estimator`, which is what was asked, and a `State`, which is how far it is.

A run saves the state with each checkpoint. The estimator takes every decision from its options and that state alone, so
the results are the same for any workers and restarts.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, TypeVar

from ensemble.core.parameters import Parameters
from ensemble.core.saving import Saveable
from ensemble.estimators.context import Context
from ensemble.execution.job import EnsembleJob
from ensemble.execution.retry import remake_rows
from ensemble.models.failures import Failures
from ensemble.models.journal import Outcome
from ensemble.models.outputs import Layout
from ensemble.models.stored_outputs import Outputs
from ensemble.numerics.arrays import Array
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder


class State(Saveable):
    """A frozen dataclass in the checkpoint. It stays there even if a later launch does not ask for its estimator.

    Calls of the model are numbered within a series, whose name no other estimator may use. The run writes, verifies,
    repairs and retries each series that has a store. A state with stores defines `job` and `with_outcomes`, and one
    with other calls defines `all_failures` and `holds_call`.
    """

    def stores(self) -> dict[str, Outputs]:
        """The outputs that the run is to store, by the names of their series."""
        return {}

    def job(self, series: str, context: Context) -> EnsembleJob:
        """The job that makes the calls of a stored series."""
        raise NotImplementedError

    def with_outcomes(self, series: str, outcomes: list[Outcome], folder: Folder) -> "State":
        """The state after the failed calls of a stored series have been made again, with these outcomes."""
        raise NotImplementedError

    def remake_rows(self, series: str, context: Context, first: int, stop: int) -> Array:
        """Compute some rows of a damaged store again."""
        outputs = self.stores()[series]
        return remake_rows(self.job(series, context), outputs.failures, first, stop, outputs.layout.size)

    def all_failures(self) -> list[Failures]:
        return [outputs.failures for outputs in self.stores().values()]

    def holds_call(self, series: str, number: int, has_failed: bool) -> bool:
        """Whether the outcome of this call is in the state, so that the run can delete its file of that call."""
        outputs = self.stores().get(series)
        return outputs is not None and outputs.holds_call(number, has_failed)


Options = TypeVar("Options", bound=Parameters)
ItsState = TypeVar("ItsState", bound=State)


class Estimator(ABC, Generic[Options, ItsState]):
    """An estimator with its options. A run carries it out after its own realizations."""

    options_class: ClassVar[type[Parameters]]  # the keys of its table
    refines: ClassVar[bool] = False  # whether it makes finer levels than the ensemble has

    def __init__(self, options: Options) -> None:
        self.options = options

    def record(self) -> dict[str, Any]:
        """The options as run.json holds them. A complete run is taken up again if they change."""
        return self.options.settings()

    @property
    def max_calls(self) -> int | None:
        """The most calls of the model, for `ensemble plan`, if that is known."""
        return None

    def check(self, context: Context) -> None:
        """Raise `InputError` if it cannot serve this field. Nothing has been written yet."""

    def check_outputs(self, layout: Layout) -> None:
        """Raise `InputError` if it cannot use what the model returns for the run's first realizations."""

    @abstractmethod
    def begin(self, context: Context) -> ItsState:
        """The state before any call of the model."""

    def resume(self, state: ItsState, context: Context, model_has_changed: bool) -> ItsState | None:
        """The saved state if it serves these options, or None to begin anew. To refuse, raise `another_problem`.

        A model that has changed has still given the stored outputs for the run's own realizations.
        """
        return state

    @abstractmethod
    def steps(self, state: ItsState, context: Context) -> Iterator[ItsState]:
        """Go on from `state`, and yield a new state after each task. Return when it is complete or interrupted."""

    @abstractmethod
    def is_complete(self, state: ItsState) -> bool:
        """Whether nothing is left to do under these options, which may differ from those of earlier launches."""

    @abstractmethod
    def results(self, state: ItsState, context: Context) -> Results | None:
        """The content of statistics/NAME.zarr, or None if there is none yet. It is asked for at each checkpoint."""

    def estimate(self, context: Context) -> Results:
        """Do all of it in memory, without a run."""
        self.check(context)
        state = self.begin(context)
        for later in self.steps(state, context):
            state = later
        results = self.results(state, context)
        assert results
        return results
