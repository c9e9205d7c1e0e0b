"""White noise that changes in time with the correlation exp(−|Δt| / timescale), of which any step can be made alone.

Anchors lie 2ᴷ steps apart, which is so far that they are drawn independently. Given two steps, that midway between
them, s steps from each, is ρ / (1 + ρ²) times their sum plus √((1 − ρ²) / (1 + ρ²)) times fresh noise, where ρ is the
correlation over s steps. So a step alone takes at most K + 2 draws, and a walk through time takes one for each step.
Either way a step comes from the same operations, and has the same bits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.numerics.jit import kernel

_WORD = 2**64 - 1


@dataclass(frozen=True)
class Bisection(Saveable):
    """A run saves the weights, since the last bit of an exponential may differ between machines."""

    timescale: float  # in steps; zero for noise that is new at each step
    # For a step that 2ᵏ divides, and no higher power: the weight of its neighbours 2ᵏ steps away, and of fresh noise.
    of_neighbours: tuple[float, ...]
    of_fresh: tuple[float, ...]

    @classmethod
    def of(cls, timescale: float, error: float) -> Self:
        """With so many halvings that no correlation is off by more than `error`."""
        reach = timescale * math.log(2 / error)
        halvings = math.ceil(math.log2(reach)) if reach > 1 else 0
        lags = [2**halving / timescale for halving in range(halvings)]
        # ρ / (1 + ρ²) and (1 − ρ²) / (1 + ρ²), in forms that keep their digits as ρ nears 1.
        of_neighbours = tuple(0.5 / math.cosh(lag) for lag in lags)
        of_fresh = tuple(math.sqrt(math.tanh(lag)) for lag in lags)
        return cls(timescale, of_neighbours, of_fresh)

    @property
    def halvings(self) -> int:
        return len(self.of_fresh)

    @property
    def error(self) -> float:
        """A bound on the error of any correlation, which comes from the anchors' independence."""
        return 2 * math.exp(-(2**self.halvings) / self.timescale) if self.timescale else 0.0


class Walk:
    """One sequence of arrays. It keeps the last step and those that it came from, so that nearby steps are cheap.

    `draw(step)` returns that step's fresh noise, as a new contiguous array.
    """

    def __init__(self, bisection: Bisection, draw: Callable[[int], Array]) -> None:
        self._bisection = bisection
        self._draw = draw
        self._known: dict[int, Array] = {}

    def at(self, step: int) -> Array:
        """The caller must not change it."""
        if step not in self._known:
            wanted = self._path_to(step)
            self._known = {other: values for other, values in self._known.items() if other in wanted}
        return self._made(step)

    def _path_to(self, step: int) -> set[int]:
        """The ends of the intervals that hold the step, on every scale."""
        starts = [(step >> halving << halving, 1 << halving) for halving in range(self._bisection.halvings + 1)]
        return {end for start, length in starts for end in (start, start + length)}

    def _made(self, step: int) -> Array:
        if step in self._known:
            return self._known[step]
        bisection = self._bisection
        gap = step & -step  # the highest power of two that divides it, and zero for step 0
        halving = gap.bit_length() - 1
        values = self._draw(step)
        if 0 <= halving < bisection.halvings:
            before = self._made(step - gap).reshape(-1)
            after = self._made(step + gap).reshape(-1)
            _bridge(values.reshape(-1), before, after, bisection.of_neighbours[halving], bisection.of_fresh[halving])
        self._known[step] = values
        return values


@kernel
def _bridge(fresh: Array, before: Array, after: Array, of_neighbours: float, of_fresh: float) -> None:
    for i in range(len(fresh)):
        fresh[i] = of_neighbours * (before[i] + after[i]) + of_fresh * fresh[i]


def seed_at(seed: int, step: int) -> int:
    """The key of one step's fresh noise. Philox's counter has no word left for the step."""
    return scrambled(scrambled(seed) + step)


def scrambled(word: int) -> int:
    """A bijection of 64-bit words: the output function of SplitMix64."""
    word = (word + 0x9E3779B97F4A7C15) & _WORD
    word = ((word ^ (word >> 30)) * 0xBF58476D1CE4E5B9) & _WORD
    word = ((word ^ (word >> 27)) * 0x94D049BB133111EB) & _WORD
    return word ^ (word >> 31)
