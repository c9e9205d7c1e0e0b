"""All the reductions of a field in time, as a task applies them to the steps of some realizations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.domains.space_time import SpaceTime
from ensemble.domains.timeline import Timeline
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reducer import States
from ensemble.reductions.time.law import Sums
from ensemble.reductions.time.nodes import NodeReducer
from ensemble.reductions.time.pooled import PooledReducer

# Those of a `NodeReducer`, by level and variable.
PieceStates = tuple[tuple[States, ...], ...]


@dataclass(frozen=True, eq=False)
class StretchState(Saveable):
    """Of consecutive realizations, over a stretch of time."""

    rows: tuple[Sums, ...]  # for each level, with a row for each realization
    pieces: tuple[PieceStates, ...]  # for each piece that begins within the stretch


@dataclass(frozen=True, eq=False)
class SeriesReducer:
    """A piece has `piece_length` times, counted from the first. A run's timeline goes on to the end of its last."""

    timeline: Timeline
    piece_length: int
    at_nodes: tuple[NodeReducer, ...]  # for each level
    pooled: tuple[PooledReducer, ...]
    task_state_bytes: int = 0

    @property
    def keeps_values(self) -> bool:
        return self.at_nodes[0].keeps_values

    @property
    def piece_bytes(self) -> int:
        levels = zip(self.at_nodes, self.pooled, strict=True)
        return sum(
            len(pooled.in_space.parts) * at_nodes.state_bytes(self.piece_length * pooled.grid.size)
            for at_nodes, pooled in levels
        )

    def positions(self, piece: int) -> slice:
        return slice(piece * self.piece_length, min((piece + 1) * self.piece_length, len(self.timeline)))

    def domain(self, level: int, positions: slice) -> Domain:
        return SpaceTime(self.pooled[level].grid, self.timeline.part(positions))

    def pieces_from(self, start: int, stop: int) -> range:
        """Those that begin at these positions."""
        return range(-(-start // self.piece_length), -(-stop // self.piece_length))

    def merge_piece(self, earlier: PieceStates, later: PieceStates) -> PieceStates:
        levels = zip(self.at_nodes, earlier, later, strict=True)
        return tuple(tuple(map(reducer.merge, first, second)) for reducer, first, second in levels)

    def merge(self, earlier: States, later: States) -> States:
        """Each holds one `StretchState`."""
        (first,), (second,) = earlier, later
        pieces = tuple(map(self.merge_piece, first.pieces, second.pieces))
        return (StretchState(stacked(first.rows, second.rows), pieces),)


def stacked(earlier: Sequence[Sums], later: Sequence[Sums]) -> tuple[Sums, ...]:
    """The rows of two ranges of realizations. The first may be empty."""
    if not earlier:
        return tuple(later)
    levels = zip(earlier, later, strict=True)
    return tuple({name: np.concatenate([first[name], second[name]]) for name in first} for first, second in levels)


def added(earlier: Sums, later: Sums) -> Sums:
    """The sums of two ranges of steps."""
    return earlier | {name: earlier[name] + sums if name in earlier else sums for name, sums in later.items()}


def cut_in_time(centre: AnyArray, times: slice, grid: Domain) -> Any:
    """Some times of an array that broadcasts to (time, nodes...)."""
    return centre[times] if centre.ndim > len(grid.shape) and len(centre) > 1 else centre
