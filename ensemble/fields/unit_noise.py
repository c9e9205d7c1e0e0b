"""Noise that takes a linear construction apart: each realization shows what one noise value does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ensemble.numerics.arrays import Array, spans
from ensemble.numerics.noise import NoNoise, PhiloxNoise

# From noise and a count to that many realizations.
Construction = Callable[[PhiloxNoise, int], object]

_TRIALS_AT_A_TIME = 256


@dataclass(frozen=True)
class UnitNoise(NoNoise):
    """Row i is zero, but for a 1 at position i of one stream. It notes in `sizes` how much of each stream is read."""

    are_rows_independent: ClassVar[bool] = False

    chosen: int = -1
    sizes: dict[int, int] = field(default_factory=dict)

    def fill(self, out: Array, position: int = 0) -> None:
        self.sizes[self.purpose] = max(self.sizes.get(self.purpose, 0), position + out.shape[1])
        out[:] = np.eye(len(out), out.shape[1], self.first - position) if self.purpose == self.chosen else 0.0


def streams_read_by(make: Construction) -> dict[int, int]:
    """The purpose and the size of each."""
    noise = UnitNoise(0)
    make(noise, 1)
    return dict(sorted(noise.sizes.items()))


def unit_batches(make: Callable[[PhiloxNoise, int], Array], streams: dict[int, int]) -> Iterator[Array]:
    """The realization for each value of these streams alone."""
    for purpose, size in streams.items():
        for first, last in spans(0, size, _TRIALS_AT_A_TIME):
            yield make(UnitNoise(0, first, chosen=purpose), last - first)
