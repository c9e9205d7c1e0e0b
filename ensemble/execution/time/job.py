"""The work of a task for a field in time: take some blocks of realizations through one stretch of time.

A pass takes a range of realizations through a range of times. Its times are cut into stretches, whose statistics at
the nodes fit in memory. A cell is one block in one stretch, and cells are to the driver what realizations are
elsewhere. A task writes only files that never change, so it may run twice, or late.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ensemble.core.costs import HANDLING_COST, QUANTILE_COST
from ensemble.core.saving import Saveable
from ensemble.execution.job import Cancelled, EnsembleJob, Job, Part
from ensemble.fields.generator import Generator
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.time.law import Centres, Sums
from ensemble.reductions.time.pooled import Recent
from ensemble.reductions.time.series import PieceStates, SeriesReducer, StretchState, added, cut_in_time, stacked
from ensemble.refinement.refiner import slices
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.time import recent_name, write_piece

# Small fields are made and reduced for several pieces at once, up to about this many values.
_VALUES_AT_A_TIME = 2**18
# A run keeps the last steps of so many realizations, for the time lags of its next launch. Others make them again.
_MOST_KEPT = 1024
# The fields of a batch, their deviations, and what the transforms and the products need.
_COPIES = 6


@dataclass(frozen=True)
class Rectangle(Saveable):
    """The realizations from `first` up to `last`, at the positions on the timeline from `start` up to `stop`."""

    first: int
    last: int
    start: int
    stop: int
    block: int  # realizations that are made together
    stretch_length: int  # a whole number of pieces
    piece_length: int

    @property
    def blocks(self) -> range:
        return range(self.first // self.block, -(-self.last // self.block))

    @property
    def _stretch_starts(self) -> range:
        return range(self.start - self.start % self.piece_length, self.stop, self.stretch_length)

    @property
    def cells(self) -> int:
        return len(self.blocks) * len(self._stretch_starts)

    def times_of(self, cell: int) -> range:
        start = self._stretch_starts[cell // len(self.blocks)]
        return range(max(start, self.start), min(start + self.stretch_length, self.stop))

    def members_of(self, cell: int) -> range:
        first = self.blocks[cell % len(self.blocks)] * self.block
        return range(max(first, self.first), min(first + self.block, self.last))

    def end_of_stretch(self, cell: int) -> int:
        return (cell // len(self.blocks) + 1) * len(self.blocks)


@dataclass(frozen=True, eq=False)
class _Steps:
    """Some realizations at the times from position `start` on. Each list has the levels."""

    start: int
    generator: Generator
    stored: list[AnyArray]  # in the precision that was asked for
    values: list[AnyArray]  # the same in double precision
    gaussian: list[AnyArray | None]
    centres: list[Centres]

    @property
    def stop(self) -> int:
        return int(self.start + self.values[0].shape[2])


@dataclass(frozen=True)
class SeriesJob(Job):
    ensemble: EnsembleJob  # it makes the fields, and has their destination
    reducer: SeriesReducer
    aim: Rectangle
    stored_steps: int = 0  # the times at which the destination holds its `stored` realizations
    key: str = ""  # of a run's statistics

    block = 1
    unit = "blocks"

    @property
    def reducers(self) -> tuple[SeriesReducer]:  # type: ignore[override]
        return (self.reducer,)

    @property
    def _step_values(self) -> int:
        """Of one realization at one time, on all levels."""
        return self.ensemble.generator.variable_count * sum(level.grid.size for level in self.reducer.pooled)

    @property
    def seconds_a_step(self) -> float:
        """Nominal, for one realization."""
        handling = HANDLING_COST + QUANTILE_COST if self.keeps_values else HANDLING_COST
        cost = self.ensemble.generator.gaussian_fields.cost(self.ensemble.level)
        return 1e-9 * (cost + handling * self._step_values)

    @property
    def seconds_each(self) -> float:
        aim = self.aim
        return self.seconds_a_step * aim.block * max(aim.piece_length, min(aim.stretch_length, aim.stop - aim.start))

    @property
    def task_bytes(self) -> int:
        generator = self.ensemble.generator
        level = self.ensemble.level
        assert generator.time
        lags = self.reducer.pooled[0].lags
        recent = 4 * generator.variable_count * (level + 1) * min(lags.most, self.aim.stop) * len(lags.nodes)
        values = _COPIES * self._batch_length * self._step_values + generator.time.kept_values(level) + recent
        scratch = generator.sampler.scratch_bytes << (level * len(generator.gaussian_fields.shape(0)))
        return generator.sampler.dtype.itemsize * self.aim.block * values + scratch + self.reducer.task_state_bytes

    @property
    def _batch_length(self) -> int:
        piece = self.aim.piece_length
        return piece * max(1, _VALUES_AT_A_TIME // (self.aim.block * piece * self._step_values))

    def for_shipping(self) -> Callable[[], Job]:
        return partial(_arrived, self.ensemble.for_shipping(), self.reducer, self.aim, self.stored_steps, self.key)

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        """The cells lie in one stretch."""
        began = time.perf_counter()
        if self.ensemble.destination:
            self.ensemble.destination.confirm()
        rows: tuple[Sums, ...] = ()
        pieces: dict[int, PieceStates] = {}
        cell = start
        while cell < stop and not cancelled():
            rows = stacked(rows, self._add_cell(self.aim.members_of(cell), self.aim.times_of(cell), pieces))
            cell += 1
        states = ((StretchState(rows, tuple(pieces.values())),),) if rows else ()
        return Part(start, cell, states, is_whole=cell == stop, seconds=time.perf_counter() - began)

    def _add_cell(self, members: range, times: range, pieces: dict[int, PieceStates]) -> list[Sums]:
        """Add to the states of the pieces, and return the rows.

        A piece that begins here is made to its end, and in a run so is a block. So no chunk is ever written in parts.
        """
        reducer = self.reducer
        is_whole_block = bool(self.ensemble.destination) and members.start % self.aim.block == 0
        made = range(members.start, members.start + self.aim.block) if is_whole_block else members
        new = reducer.pieces_from(times.start, times.stop)
        border = reducer.positions(new[0]).start if new else times.stop
        end = reducer.positions(new[-1]).stop if new else times.stop
        recent = self._recent(made, times.start)
        rows: list[Sums] = [{} for _ in reducer.pooled]
        for start, stop in ((times.start, border), (border, end)):
            for steps in self._walk(made, start, stop):
                for piece in reducer.pieces_from(steps.start, steps.stop):
                    pieces[piece] = self._add_piece(pieces.get(piece), steps, piece, members)
                    if is_whole_block:
                        self._write_piece(steps, piece, members.start)
                self._pool(rows, recent, steps, min(steps.stop, times.stop))
        if is_whole_block and times.stop == self.aim.stop:
            self._keep_recent(recent, made, times.stop)
        return [{name: sums[: len(members)] for name, sums in of_level.items()} for of_level in rows]

    def _walk(self, members: range, start: int, stop: int) -> Iterator[_Steps]:
        if start == stop:
            return
        ensemble = self.ensemble
        generator = ensemble.generator.during(self.reducer.timeline.indices[start:stop])
        noise = ensemble.noise.skip(members.start)
        has_transform = any(generator.point_maps or ())
        for of_batch, gaussian in generator.walk(noise, len(members), ensemble.level, self._batch_length):
            stored = replace(ensemble, generator=of_batch).as_stored(gaussian)
            values = [np.asarray(fields, np.result_type(fields, float)) for fields in stored]
            centres = [pooled.centres.during(of_batch, level) for level, pooled in enumerate(self.reducer.pooled)]
            before = [fields if has_transform else None for fields in gaussian]
            steps = _Steps(start, of_batch, stored, values, before, centres)
            yield steps
            start = steps.stop

    def _within(self, steps: _Steps, piece: int) -> slice:
        positions = self.reducer.positions(piece)
        return slice(positions.start - steps.start, positions.stop - steps.start)

    def _add_piece(self, states: PieceStates | None, steps: _Steps, piece: int, members: range) -> PieceStates:
        times = self._within(steps, piece)
        by_level = []
        for level, reducer in enumerate(self.reducer.at_nodes):
            domain = self.reducer.domain(level, self.reducer.positions(piece))
            of_level = []
            for number, centre in enumerate(steps.centres[level].of_values):
                before = states[level][number] if states else None
                values = steps.values[level][: len(members), number, times]
                centre = cut_in_time(centre, times, domain.space)
                of_level.append(reducer.add(before, values, members.start, centre, domain))
            by_level.append(tuple(of_level))
        return tuple(by_level)

    def _write_piece(self, steps: _Steps, piece: int, first: int) -> None:
        destination = self.ensemble.destination
        assert destination
        is_new = self.reducer.positions(piece).start >= self.stored_steps
        for level, (series, stored) in enumerate(zip(destination.series, destination.stored, strict=True)):
            if is_new or first >= stored:
                fields = steps.stored[level][:, :, self._within(steps, piece)]
                write_piece(destination.folder, series, first, piece, self.ensemble.labels.named(fields))

    def _deviations(self, steps: _Steps, level: int, count: int | None = None) -> dict[str, AnyArray]:
        deviations = self.reducer.pooled[level].deviations(
            steps.values[level], steps.gaussian[level], steps.centres[level]
        )
        return {name: fields[:, :count] for name, fields in deviations.items()}

    def _pool(self, rows: list[Sums], recent: list[Recent], steps: _Steps, stop: int) -> None:
        """Add the times before `stop`. Later ones only fill their piece."""
        count = stop - steps.start
        indices = self.reducer.timeline.indices[:stop]
        for level, reducer in enumerate(self.reducer.pooled):
            deviations = self._deviations(steps, level, count)
            recent[level] = reducer.followed(recent[level], deviations)
            sums = reducer.in_space_sums(deviations) | reducer.in_time_sums(recent[level], indices, count)
            if level:
                coarser = steps.values[level - 1][:, :, :count]
                refinement = steps.generator.gaussian_fields.refinement
                assert refinement
                window: Any = (..., *slices(refinement.window)) if level == 1 else ...
                sums |= reducer.difference_sums(steps.values[level][:, :, :count], coarser[window])
            rows[level] = added(rows[level], sums)

    def _recent(self, members: range, start: int) -> list[Recent]:
        """The steps before `start` that pair with later ones: as the run has kept them, or else made again."""
        destination = self.ensemble.destination
        if destination and start:
            kept = RunDirectory(destination.folder).load(recent_name(start, members.start))
            if kept and kept[0] == self._recent_key(members, start):
                return list(kept[1])
        recent: list[Recent] = [{} for _ in self.reducer.pooled]
        earliest = self.reducer.pooled[0].lags.margin(self.reducer.timeline.indices, start)
        for steps in self._walk(members, earliest, start):
            for level, reducer in enumerate(self.reducer.pooled):
                recent[level] = reducer.followed(recent[level], self._deviations(steps, level))
        return recent

    def _keep_recent(self, recent: list[Recent], members: range, stop: int) -> None:
        destination = self.ensemble.destination
        if destination and members.start < _MOST_KEPT:
            levels = zip(self.reducer.pooled, recent, strict=True)
            latest = [{name: reducer.latest(values) for name, values in window.items()} for reducer, window in levels]
            content = self._recent_key(members, stop), latest
            RunDirectory(destination.folder).save(recent_name(stop, members.start), content, durable=False)

    def _recent_key(self, members: range, stop: int) -> str:
        return f"{self.key} {len(members)} {self.reducer.timeline.indices[stop - 1]}"


def _arrived(ensemble: Callable[[], EnsembleJob], *settings: Any) -> SeriesJob:
    return SeriesJob(ensemble(), *settings)
