"""The state of a run, from which the next launch resumes."""

from dataclasses import dataclass

from ensemble.core.saving import Saveable
from ensemble.estimators.subset.search import Search
from ensemble.execution.estimator import Estimate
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
    def all_outputs(self) -> list[Outputs]:
        return [*filter(None, [self.outputs]), *(self.estimate.outputs if self.estimate else ())]
