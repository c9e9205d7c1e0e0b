"""What only the checkpoints of the first release hold."""

from dataclasses import dataclass

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class QuantileHistograms(Saveable):
    """The bins from which it estimated quantiles. A checkpoint that has them computes its statistics again."""

    stored_as = "Quantiles"

    probabilities: tuple[float, ...]
    location: Array
    spread: Array
    logarithmic: bool
