"""The noise of some realizations at some steps. Each factor's streams change with that factor's timescale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.bisection import Bisection, Walk, seed_at
from ensemble.numerics.noise import PhiloxNoise
from ensemble.numerics.philox_walk import PhiloxWalk
from ensemble.sampling.joint import factor_of

# Writes noise into an array that has a row for each realization.
Fill = Callable[[PhiloxNoise, Array], None]


class NoiseInTime:
    """Of `count` realizations from `plain.first` on. A factor without a bisection keeps its plain noise.

    The streams whose `sizes` are given are made whole, and kept from call to call if the walk `goes_on`. Any other is
    made as it is read, which suits a sampler that reads only a window of its noise.
    """

    def __init__(
        self,
        plain: PhiloxNoise,
        count: int,
        bisections: Sequence[Bisection | None],
        sizes: Mapping[int, int],
        goes_on: bool = True,
    ) -> None:
        self._plain = plain
        self._bisections = bisections
        self.count = count
        self._whole_streams = {purpose: self._whole(purpose, size, goes_on) for purpose, size in sizes.items() if size}

    def at(self, steps: Sequence[int]) -> "NoiseAtSteps":
        """It serves until the next call."""
        indices = np.array(steps, np.int64)
        streams = {purpose: at(indices) for purpose, at in self._whole_streams.items()}
        return NoiseAtSteps(self._plain.seed, source=self, steps=steps, streams=streams)

    def _whole(self, purpose: int, size: int, goes_on: bool) -> Callable[[AnyArray], Array]:
        """A function from steps to one stream, with the axes (step, realization, value)."""
        bisection = self._bisections[factor_of(purpose)]
        # The kernel draws Philox's values itself, so it cannot serve noise that has been put in their place.
        if bisection and type(self._plain).fill is PhiloxNoise.fill:
            return PhiloxWalk(bisection, self._plain.stream(0, purpose), self.count, size, goes_on).at
        at = self.sequence(purpose, range(self.count), (size,), lambda noise, out: noise.fill(out))
        if bisection is None:
            return lambda steps: np.broadcast_to(at(0), (len(steps), self.count, size))
        return lambda steps: np.stack([at(step) for step in steps.tolist()])

    def sequence(self, purpose: int, members: range, shape: tuple[int, ...], fill: Fill) -> Callable[[int], Array]:
        """A function from a step to a part of one stream at that step."""
        noise = self._plain.skip(members.start).stream(0, purpose)
        draw = partial(_drawn, (len(members), *shape), fill)
        bisection = self._bisections[factor_of(purpose)]
        if bisection is None:
            constant = draw(noise)
            return lambda step: constant
        return Walk(bisection, lambda step: draw(replace(noise, seed=seed_at(noise.seed, step)))).at


def _drawn(shape: tuple[int, ...], fill: Fill, noise: PhiloxNoise) -> Array:
    values = np.empty(shape)
    fill(noise, values)
    return values


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseAtSteps(PhiloxNoise):
    """Its rows are the realizations at the first step, then those at the second, and so on."""

    are_rows_independent: ClassVar[bool] = False
    __eq__ = object.__eq__  # so that nothing that is kept for other noise serves this
    __hash__ = object.__hash__

    source: NoiseInTime
    steps: Sequence[int]
    streams: dict[int, Array] = field(default_factory=dict)  # for each purpose, by step and realization

    def fill(self, out: Array, position: int = 0) -> None:
        if self.purpose not in self.streams:
            self._make(out, lambda noise, values: noise.fill(values, position))
            return
        stream = self.streams[self.purpose]
        columns = slice(position, position + out.shape[1])
        if stream.flags.c_contiguous:
            out[:] = stream.reshape(-1, stream.shape[2])[self.first : self.first + len(out), columns]
        else:  # one that is constant in time
            out[:] = stream[0, np.arange(self.first, self.first + len(out)) % self.source.count, columns]

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        self._make(out, lambda noise, values: noise.fill_lines(values, positions))

    def _make(self, out: Array, fill: Fill) -> None:
        sequences: dict[range, Callable[[int], Array]] = {}
        for step, members, rows in self._stretches(len(out)):
            if members not in sequences:
                sequences[members] = self.source.sequence(self.purpose, members, out.shape[1:], fill)
            out[rows] = sequences[members](self.steps[step])

    def _stretches(self, length: int) -> list[tuple[int, range, slice]]:
        """Its first rows, cut by step: the position of the step, the realizations, and those rows."""
        count = self.source.count
        stretches = []
        done = 0
        while done < length:
            step, member = divmod(self.first + done, count)
            taken = min(count - member, length - done)
            stretches.append((step, range(member, member + taken), slice(done, done + taken)))
            done += taken
        return stretches
