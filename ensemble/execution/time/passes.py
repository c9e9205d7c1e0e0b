"""Carrying out a pass through time, and with one such pass the statistics of an ensemble in memory."""

import math
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob, job_of
from ensemble.execution.time.job import Rectangle, SeriesJob
from ensemble.fields import generator as generators
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import States
from ensemble.reductions.reduction import Results
from ensemble.reductions.time.series import PieceStates, StretchState
from ensemble.reductions.time.statistics import LevelSums, SeriesStatistics

# A piece of one realization has about so many values and at most so many steps. A block of them has so many values.
_PIECE_VALUES = 2**16
_LONGEST_PIECE = 2**12
_BLOCK_VALUES = 2**18
# A stretch's statistics at the nodes have the first of these sizes. Each stretch makes again the steps that pair with
# its first ones, so it may grow to the second size, to be so many times as long as they are.
_STRETCH_BYTES = (2**25, 2**27)
_MARGINS_IN_A_STRETCH = 8
# Nothing interrupts a cell.
_LONGEST_CELL_SECONDS = 2.0
# The driver holds the rows so far, those of a stretch, their sum and the bytes of a checkpoint.
ROW_COPIES = 4

# From a stretch's times and the states of the pieces that begin in it, to the whole states of all that it touches.
ClosePieces = Callable[[range, dict[int, PieceStates]], Mapping[int, PieceStates]]


@dataclass(frozen=True, eq=False)
class SeriesPass(Saveable):
    """It has done so many `cells`. `sums` are of the stretches that it has closed, and `stretch` is the open one."""

    key: str  # of the statistics
    aim: Rectangle
    sums: tuple[LevelSums, ...]
    cells: int = 0
    stretch: States = ()

    @property
    def is_done(self) -> bool:
        return self.cells == self.aim.cells


@dataclass(frozen=True, eq=False)
class CheckpointInTime(Checkpoint):
    """Its `reduced` realizations are in the sums at the first `steps` times, and its `finished` ones have theirs."""

    steps: int = 0
    finished_steps: int = 0  # fewer than `steps` only while the statistics are computed again
    modelled_steps: int = 0  # those of the series that gave the outputs and the estimators' states
    has_stale_outputs: bool = False  # whether the stores may still hold those of another series
    sums: tuple[LevelSums, ...] = ()
    begun: SeriesPass | None = None
    numbers: AnyArray | None = None  # the times as they were given, if they are numbers


def power_of_two(most: float) -> int:
    return 1 << max(0, int(most).bit_length() - 1)


def step_values(generator: generators.Generator, level: int) -> int:
    return generator.variable_count * math.prod(generator.gaussian_fields.shape(level))


def natural_piece(generator: generators.Generator, level: int) -> int:
    return power_of_two(min(_LONGEST_PIECE, _PIECE_VALUES / step_values(generator, level)))


def natural_block(generator: generators.Generator, level: int, piece_length: int) -> int:
    least = 2 if generator.sampler.batch == 2 else 1  # such a sampler makes realizations in pairs
    by_size = _BLOCK_VALUES / (piece_length * step_values(generator, level))
    return max(least, power_of_two(min(by_size, generator.most_together(level))))


def job_for(ensemble: EnsembleJob, statistics: SeriesStatistics, members: range, times: range, block: int) -> SeriesJob:
    """With stretches that suit the memory and the cost of a step."""
    reducer = statistics.reducer
    piece = reducer.piece_length
    aim = Rectangle(members.start, members.stop, times.start, times.stop, block, piece, piece)
    usual, largest = (size / reducer.piece_bytes for size in _STRETCH_BYTES)
    margin = reducer.pooled[0].lags.most / piece
    affordable = _LONGEST_CELL_SECONDS / SeriesJob(ensemble, reducer, aim).seconds_each
    pieces = min(max(usual, _MARGINS_IN_A_STRETCH * margin), largest, max(affordable, margin))
    return job_of_pass(ensemble, statistics, replace(aim, stretch_length=piece * max(1, int(pieces))))


def job_of_pass(ensemble: EnsembleJob, statistics: SeriesStatistics, aim: Rectangle) -> SeriesJob:
    reducer = statistics.reducer
    pieces = math.ceil(min(aim.stretch_length, aim.stop - aim.start) / aim.piece_length)
    return SeriesJob(ensemble, replace(reducer, task_state_bytes=pieces * reducer.piece_bytes), aim)


def advance(
    job: SeriesJob,
    statistics: SeriesStatistics,
    begun: SeriesPass,
    close: ClosePieces,
    workers: int | None = None,
    interrupt: Interrupt | None = None,
) -> Generator[SeriesPass, None, None]:
    """Yield the pass after each task. It ends early at an interrupt."""
    aim = begun.aim
    label = f"blocks of realizations {aim.first:,} to {aim.last - 1:,}"
    with closing(parts_of(job, begun.cells, aim.cells, workers, interrupt, aim.end_of_stretch, label)) as parts:
        for part in parts:
            if not part.states:
                continue
            stretch = job.reducer.merge(begun.stretch, part.states[0]) if begun.stretch else part.states[0]
            begun = replace(begun, cells=part.stop, stretch=stretch)
            if part.stop == aim.end_of_stretch(part.start):
                state: StretchState = stretch[0]
                times = aim.times_of(part.start)
                new = dict(zip(job.reducer.pieces_from(times.start, times.stop), state.pieces, strict=True))
                sums = statistics.after(begun.sums, state.rows, close(times, new), times, aim.first == 0)
                begun = replace(begun, sums=sums, stretch=())
            yield begun


def statistics_in_time(
    definition: EnsembleDefinition, generator: generators.Generator, options: StatisticsOptions, count: int
) -> dict[str, Results]:
    """As `EnsembleStatistics.results`. Beyond the results, it holds nothing that grows with the steps."""
    timeline = definition.field.timeline
    assert timeline
    piece_length = min(len(timeline), natural_piece(generator, definition.levels))
    least = 16 * len(timeline) * step_values(generator, definition.levels)
    way_out = "Use run(), which keeps them on disk"
    require_memory(2 * least, "the statistics at each time and node", way_out)
    statistics = SeriesStatistics(definition, generator, options, count, timeline, piece_length)
    require_memory(ROW_COPIES * count * statistics.row_bytes, "each realization's sums", "Give a smaller max_lag")
    at_nodes = [Results() for _ in statistics.levels]

    def close(times: range, pieces: dict[int, PieceStates]) -> dict[int, PieceStates]:
        for piece, states in pieces.items():
            for whole, results in zip(at_nodes, statistics.at_nodes(piece, states, count), strict=True):
                _insert(whole, results, statistics.reducer.positions(piece), len(timeline), way_out)
        return pieces

    block = min(count, natural_block(generator, definition.levels, piece_length))
    job = job_for(job_of(definition, generator), statistics, range(count), range(len(timeline)), block)
    begun = SeriesPass("", job.aim, tuple(LevelSums.empty() for _ in statistics.levels))
    for later in advance(job, statistics, begun, close):
        begun = later
    by_store = statistics.results(begun.sums, len(timeline))
    for level, whole in enumerate(at_nodes):
        results = by_store[f"level{level}"]
        results.variables = whole.variables | results.variables
        results.coordinates |= whole.coordinates
    return by_store


def _insert(whole: Results, piece: Results, positions: slice, length: int, way_out: str) -> None:
    if not whole.variables:
        piece_bytes = sum(array.values.nbytes for array in piece.variables.values())
        # The caller gets a copy.
        require_memory(2 * piece_bytes * length / positions.stop, "the statistics at each time and node", way_out)
        whole.coordinates = piece.coordinates
        for name, array in piece.variables.items():
            shape = list(array.values.shape)
            shape[array.dims.index("time")] = length
            whole.variables[name] = array._replace(values=np.empty(shape, array.values.dtype))
    for name, (dims, values, _) in piece.variables.items():
        whole.variables[name].values[(*[slice(None)] * dims.index("time"), positions)] = values
