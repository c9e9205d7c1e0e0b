"""A mean on other nodes than those for which it was given."""

from collections.abc import Sequence

from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.transforms.mean import Mean


class MovedMean(Mean):
    """It has the `values` of the new nodes, and asks the original for any other place."""

    def __init__(self, original: Mean, grid: Domain) -> None:
        self.original = original
        self.grid = grid
        self.function = None
        self.values = original.on(grid)

    def on(self, grid: Domain) -> Array:
        return self.values if grid is self.grid else self.original.on(grid)

    def at(self, places: Sequence[Array], steps: Array | None = None) -> Array:
        return self.original.at(places, steps)

    def record(self) -> object:
        return self.original.record()
