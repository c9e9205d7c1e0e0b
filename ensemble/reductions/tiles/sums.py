"""What a run by tiles saves of its statistics: the state of each tile, and the sums that tiles hand to the driver."""

from dataclasses import dataclass

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.reductions.reducer import States


@dataclass(frozen=True, eq=False)
class LagSums(Saveable):
    """What one tile, or several, give for some consecutive realizations. Sums that are not needed have no columns."""

    # A row for each realization. Each variable has a column for the sum of its values, and then its products by lag.
    # The products of each pair of variables follow.
    field: Array
    prior: Array  # the same of the Gaussian fields before any observations and transforms, for the verdict
    squares: Array  # of each variable by lag, for the variogram
    pairs: Array  # the number of pairs of nodes at each lag
    # Where a mean is unknown: a row of products and a row of squares of the ensemble mean less the centre, with the
    # lags of each variable and then those of each pair.
    offset: Array
    largest_variance: Array | float = 0.0  # at any node, of each variable

    def __add__(self, other: "LagSums") -> "LagSums":
        return LagSums(
            self.field + other.field,
            self.prior + other.prior,
            self.squares + other.squares,
            self.pairs + other.pairs,
            self.offset + other.offset,
            np.maximum(self.largest_variance, other.largest_variance),
        )


@dataclass
class TileState(Saveable):
    """A tile after `count` realizations. Its rows of `LagSums` are those from realization `first` on."""

    key: str  # of the statistics
    count: int = 0
    first: int = 0
    nodes: States = ()  # those of the statistics at the nodes, one variable after the other
    deviations: Array | None = None  # each variable's sum on the tile and its margin, if a mean is unknown
    rows: tuple[tuple[Array, Array, Array], ...] = ()  # for each batch, its `field`, `prior` and `squares`
