"""What a launch leaves for the next one."""

from dataclasses import dataclass

from ensemble.core.saving import Saveable
from ensemble.execution.estimator import Estimate
from ensemble.execution.model_outputs import Outputs
from ensemble.reductions.reducer import Basis, States


@dataclass(frozen=True, eq=False)
class Checkpoint(Saveable):
    """Every count is of the realizations from the first on, without a gap."""

    statistics_key: str = ""  # the levels and options that the bases and states are for
    bases: tuple[Basis, ...] = ()  # for each level, as are the states and the stored counts
    states: tuple[States, ...] = ()
    reduced: int = 0  # in the states
    finished: int = 0  # the most that were ever reduced: more, while changed statistics are made anew
    stored: tuple[int, ...] = ()
    outputs: Outputs | None = None
    estimate: Estimate | None = None

    def __post_init__(self) -> None:
        # The first release kept histograms for quantiles. Without its key, a launch computes the statistics again.
        if any(basis.quantiles for basis in self.bases):
            object.__setattr__(self, "statistics_key", "")

    @property
    def all_outputs(self) -> list[Outputs]:
        return [*filter(None, [self.outputs]), *(self.estimate.outputs if self.estimate else ())]
