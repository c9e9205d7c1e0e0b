"""The state of a run, from which the next launch resumes."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from ensemble.core.saving import Saveable
from ensemble.models.caller import REALIZATIONS
from ensemble.models.stored_outputs import Outputs
from ensemble.reductions.reducer import Basis, States
from ensemble.reductions.reduction import Results
from ensemble.storage.released.checkpoints import ESTIMATOR_FIELDS, upgrade_checkpoint


@dataclass(frozen=True, eq=False)
class Checkpoint(Saveable):
    """Saved as records/checkpoint.npz. A count of n always means the realizations 0 to n - 1, without a gap."""

    retired_fields = tuple(ESTIMATOR_FIELDS)

    statistics_key: str = ""  # identifies the levels and options that `bases` and `states` belong to
    bases: tuple[Basis, ...] = ()  # for each level, the centre that its sums are taken about
    states: tuple[States, ...] = ()  # for each level, those sums
    reduced: int = 0  # the realizations in the sums
    finished: int = 0  # more than `reduced` only while the statistics are computed again, with other options
    stored: tuple[int, ...] = ()  # for each level, the realizations in its store
    outputs: Outputs | None = None  # of the model, for the run's own realizations
    estimators: dict[str, Any] = field(default_factory=dict)  # the `State` of each that has begun, by its name
    passes: dict[str, Results] = field(default_factory=dict)  # the finished statistics of runs/passes.py

    @classmethod
    def upgrade_fields(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return upgrade_checkpoint(stored)

    def with_estimator(self, name: str, state: Any) -> Self:
        """With a new state for an estimator, or with none."""
        states = self.estimators | {name: state}
        if state is None:
            del states[name]
        return replace(self, estimators=states)

    @property
    def all_outputs(self) -> list[Outputs]:
        stores = [self.outputs] if self.outputs else []
        for state in self.estimators.values():
            stores.extend(state.stores().values())
        return stores

    def holds_call(self, series: str, number: int, has_failed: bool) -> bool:
        """Whether it holds the outcome of this call of the model."""
        if series == REALIZATIONS:
            return self.outputs is not None and self.outputs.holds_call(number, has_failed)
        return any(state.holds_call(series, number, has_failed) for state in self.estimators.values())
