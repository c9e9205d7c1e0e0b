"""The state of a run, from which the next launch resumes."""

from dataclasses import dataclass

from ensemble.core.saving import Saveable
from ensemble.estimators.subset.search import Search
from ensemble.execution.calls.caller import CHAIN_CALLS, REALIZATIONS
from ensemble.execution.estimator import Estimate, sample_series
from ensemble.execution.model_outputs import Outputs
from ensemble.reductions.reducer import Basis, States


@dataclass(frozen=True, eq=False)
class Checkpoint(Saveable):
    """Saved as records/checkpoint.npz. A count of n always means the realizations 0 to n - 1, without a gap."""

    statistics_key: str = ""  # identifies the levels and options that `bases` and `states` belong to
    bases: tuple[Basis, ...] = ()  # for each level, the centre that its sums are taken about
    states: tuple[States, ...] = ()  # for each level, those sums
    reduced: int = 0  # the realizations in the sums
    finished: int = 0  # more than `reduced` only while the statistics are computed again, with other options
    stored: tuple[int, ...] = ()  # for each level, the realizations in its store
    outputs: Outputs | None = None
    estimate: Estimate | None = None
    search: Search | None = None  # for the probability of failure

    def __post_init__(self) -> None:
        # The first release kept histograms for quantiles. Without its key, a launch computes the statistics again.
        if any(basis.quantiles for basis in self.bases):
            object.__setattr__(self, "statistics_key", "")

    @property
    def outputs_by_series(self) -> dict[str, Outputs]:
        """By the names that the files of their calls have."""
        levels = self.estimate.outputs if self.estimate else ()
        found = {sample_series(level): outputs for level, outputs in enumerate(levels)}
        return ({REALIZATIONS: self.outputs} if self.outputs else {}) | found

    @property
    def all_outputs(self) -> list[Outputs]:
        return list(self.outputs_by_series.values())

    def counts(self, series: str, number: int, has_failed: bool) -> bool:
        """Whether it holds the outcome of this call. It does not if the call has since been repeated with success."""
        if series == CHAIN_CALLS:
            return bool(self.search and self.search.has_made(number))
        if (outputs := self.outputs_by_series.get(series)) is None or number >= outputs.count:
            return False
        return has_failed or not outputs.failures.between(number, number + 1)
