"""Moving white noise onto scrambled Sobol' points.

With orthonormal rows Q and standard normal values ξ, the noise w becomes w + Qᵀ (ξ − Q w). That is the kriging update
for readings Q of white noise. The result is white noise again, whatever Q is. So each realization keeps exactly the law
that its sampler gives it, no sampler needs to know of the design, and Q decides only how much the design gains.

The rows of Q, the directions, are the noise that decides the field's broad patterns. Set-up averages the Gaussian field
with the lowest cosines of its bounding box as weights. It takes those weights back to the noise by the transposes of
the sampler and of the kriging update, and makes the results orthonormal. A level has up to 64 directions. A finer level
with more than a few hundred nodes has none, and adds independent detail.

ξ is a scrambled Sobol' point (see `sobol`) turned into normal values. The values within interval observations are
still drawn independently, and `circulant-pair` uses only one field of each pair.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import NoNoise, PhiloxNoise
from ensemble.numerics.products import multiply
from ensemble.sampling.designs.normal_quantiles import normal_quantiles
from ensemble.sampling.designs.sobol import hashed, scrambled_points
from ensemble.sampling.sampler import SCRATCH_VALUES


@dataclass(frozen=True, eq=False)
class StreamDirections(Saveable):
    """The columns of Q that belong to one stream of noise, without those that are zero."""

    purpose: int  # of the stream, counted from that of the ensemble
    positions: AnyArray  # in the stream, rising
    weights: Array  # a row for each direction, and a column for each position

    def readings(self, noise: PhiloxNoise, count: int) -> Array:
        """This stream's share of Q w, for each realization."""
        readings = np.empty((count, len(self.weights)))
        first = int(self.positions[0])
        stop = int(self.positions[-1]) + 1
        for rows in slabs((count, stop - first), SCRATCH_VALUES):
            values = np.empty((len(readings[rows]), stop - first))
            noise.skip(rows.start).stream(0, self.purpose).fill(values, first)
            readings[rows] = multiply(self.weights, values[:, self.positions - first].T).T
        return readings

    def add_to(self, out: Array, position: int, shifts: Array) -> None:
        """Add Qᵀ times the shifts to rows of noise that begin at `position`."""
        within = slice(*self.positions.searchsorted([position, position + out.shape[1]]))
        columns = self.positions[within] - position
        if len(columns):
            out[:, columns] += multiply(shifts, self.weights[:, within])


@dataclass(frozen=True, eq=False)
class LevelDirections(Saveable):
    """Directions in the noise that one level adds. No two levels share a stream, so refining changes no coarser one."""

    streams: tuple[StreamDirections, ...]
    direction_numbers: AnyArray  # of the Sobol' sequence, with a column for each direction

    @property
    def count(self) -> int:
        return int(self.direction_numbers.shape[1])


@dataclass(frozen=True, eq=False)
class Design(Saveable):
    """Realization i takes point i // `scramblings` of scrambling i % `scramblings`. A run saves it."""

    scramblings: int
    levels: tuple[LevelDirections, ...] = ()

    def normals(self, noise: PhiloxNoise, count: int, level: int) -> Array:
        """The values ξ of one level's directions, for the realizations from `noise.first` on."""
        points, scramblings = np.divmod(noise.first + np.arange(count), self.scramblings)
        keys = hashed(noise.seed, noise.purpose, level, scramblings)
        return normal_quantiles(scrambled_points(points, keys, self.levels[level].direction_numbers))

    def applied(self, noise: PhiloxNoise, count: int, level: int) -> PhiloxNoise:
        """The noise of `count` realizations, up to that level."""
        if isinstance(noise, NoNoise):
            return noise
        moves: dict[int, tuple[StreamDirections, Array]] = {}
        for index, directions in enumerate(self.levels[: level + 1]):
            if not directions.streams:
                continue
            readings = sum(stream.readings(noise, count) for stream in directions.streams)
            shifts = self.normals(noise, count, index) - readings
            for stream in directions.streams:
                moves[noise.purpose + stream.purpose] = (stream, shifts)
        return _MovedNoise(noise.seed, noise.first, noise.purpose, noise, moves)


@dataclass(frozen=True)
class _MovedNoise(PhiloxNoise):
    """`moves` has, for each purpose, the directions and ξ − Q w for the realizations from `plain.first` on."""

    are_rows_independent: ClassVar[bool] = False

    plain: PhiloxNoise = field(default=PhiloxNoise(0))
    moves: dict[int, tuple[StreamDirections, Array]] = field(default_factory=dict)

    def fill(self, out: Array, position: int = 0) -> None:
        skipped = self.first - self.plain.first
        self.plain.skip(skipped).stream(0, self.purpose - self.plain.purpose).fill(out, position)
        if self.purpose in self.moves:
            directions, shifts = self.moves[self.purpose]
            directions.add_to(out, position, shifts[skipped : skipped + len(out)])

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        raise NotImplementedError("Only the method tiled reads its noise by lines, and it takes no design.")
