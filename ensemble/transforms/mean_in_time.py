"""Means and covariates that vary in time. They are evaluated for a few steps at a time, and never held whole."""

import hashlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.parameters import AXIS_NAMES, checked
from ensemble.core.user_code import failure, function_name, user_function
from ensemble.core.wording import counted
from ensemble.domains.alignment import is_labelled
from ensemble.domains.dated_values import DatedValues
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_nodes, is_array_file, masked, node_values
from ensemble.domains.timeline import Timeline
from ensemble.numerics.arrays import AnyArray, Array, slabs, spread_indices
from ensemble.numerics.boxes import Box
from ensemble.transforms.mean import Mean

_NAMES_OF_TIME = ("time", "t", "date")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
# Values are read, and functions are called, for about this many nodes and steps at a time.
_VALUES_AT_A_TIME = 2**20
# A function is checked, and recorded, at so many nodes and so many steps.
_CHECKED = 4
_RECORDED = 32


class MeanInTime(Mean, ABC):
    """As a `Mean`, it is that of the first time, which serves for checks. `key` names it in messages."""

    varies_in_time = True

    def __init__(self, first: object, grid: Domain, thinned: Domain | None, timeline: Timeline, key: str) -> None:
        self.timeline = timeline
        self.key = key
        super().__init__(first, grid, thinned)

    @abstractmethod
    def during(self, steps: AnyArray, grid: Domain, box: Box | None = None) -> Array:
        """A row for each step, which broadcasts to the grid: the field's own, a finer one, or the nodes of `box`."""

    @abstractmethod
    def _at_steps(self, places: Sequence[Array], steps: Array) -> Array: ...

    @abstractmethod
    def record_of(self, values: Iterator[Array]) -> dict[str, Any]:
        """By which a run tells whether these values, which come in pieces, are still the same."""

    @abstractmethod
    def record_during(self, steps: AnyArray) -> dict[str, Any]:
        """The same for all that it gives at these steps."""

    def at(self, places: Sequence[Array], steps: Array | None = None) -> Array:
        assert steps is not None, "A mean that varies in time has no value without a time."
        return self._at_steps(places, steps)

    def record(self) -> Any:
        """It has no values, as a run may go on to further times."""
        return {"varies_in": "time"}

    def record_with(self, at_observations: Array) -> Any:
        """Those values act on every step, so they must never change."""
        return self.record() | {"at_observations": self.record_of(iter([at_observations]))}

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(error.problem, self.key) from error.__cause__


class FunctionInTime(MeanInTime):
    """The function gets flat arrays, so that pandas can take its dates. Those are in UTC."""

    def __init__(
        self, function: Callable[..., Any], grid: Domain, thinned: Domain | None, timeline: Timeline, key: str
    ) -> None:
        self._function = function
        self._names = grid.names
        self.timeline = timeline
        self.key = key
        self._arguments = self._arguments_of(function)
        self._checked_nodes = thinned or grid
        first = self.during(timeline.indices[:1], self._checked_nodes)[0]
        self._check_each_alone()
        at_first = partial(self._at_one_step, float(timeline.indices[0]))
        super().__init__(at_first if thinned not in (None, grid) else first, grid, thinned, timeline, key)

    @property
    def is_known_outside(self) -> bool:
        return True

    def _arguments_of(self, function: Callable[..., Any]) -> dict[str, str]:
        """What each of its arguments stands for. Those with other names than the axes' are the axes, in order."""
        time = time_argument(function)
        parameters = inspect.signature(function).parameters.values()
        takes = [
            parameter.name
            for parameter in parameters
            if parameter.default is parameter.empty and parameter.name != time and parameter.kind not in _VARIADIC
        ]
        absent = [name for name in takes if name not in self._names]
        if absent and (len(takes) != len(self._names) or set(takes) & {*AXIS_NAMES, *self._names}):
            names = ", ".join(self._names)
            raise InputError(f"takes {absent[0]}, but there are only {names} and time. Use those.", self.key)
        assert time
        return dict(zip(takes, self._names if absent else takes, strict=True)) | {time: "time"}

    def _called(self, coordinates: Sequence[Array], steps: AnyArray) -> Array:
        """All arrays broadcast against each other. The result is as long only along those that the function takes."""
        given = dict(zip(self._names, coordinates, strict=True)) | {"time": self.timeline.labels_at(steps)}
        taken = np.broadcast_arrays(*(given[meaning] for meaning in self._arguments.values()))
        arguments = {name: np.array(axis).ravel() for name, axis in zip(self._arguments, taken, strict=True)}
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self._function(**arguments)).astype(float, casting="same_kind")
            return np.broadcast_to(result, (taken[0].size,)).reshape(taken[0].shape)
        except Exception as error:
            times = {"dates": "NumPy dates", "durations": "NumPy durations"}.get(self.timeline.kind, "numbers")
            raise InputError(
                f"'{function_name(self._function)}' fails with {failure(error)}. It must take arrays, in which the "
                f"times are {times}, and return a number for each element.",
                self.key,
            ) from error

    def _finite(self, values: Array, steps: AnyArray, mask: AnyArray | None = None) -> Array:
        """Masked nodes without a value get zero."""
        is_finite = np.isfinite(values)
        if is_finite.all():
            return values
        is_wrong = masked(~is_finite, mask, False)
        if is_wrong.any():
            time = self.timeline.written_step(np.broadcast_to(steps, is_wrong.shape)[is_wrong][0])
            name = function_name(self._function)
            raise InputError(f"'{name}' returns values that are not finite at {time}. Correct it.", self.key)
        return np.where(is_finite, values, 0.0)

    def _at_one_step(self, step: float, *coordinates: Array) -> Array:
        return self._called(coordinates, np.full((1,) * coordinates[0].ndim, step))

    def during(self, steps: AnyArray, grid: Domain, box: Box | None = None) -> Array:
        coordinates = grid.broadcast_coordinates()
        steps = steps.reshape(-1, *[1] * len(grid.shape))
        parts = (steps[rows] for rows in slabs((len(steps), grid.size), _VALUES_AT_A_TIME))
        return np.concatenate([self._finite(self._called(coordinates, part), part, grid.mask) for part in parts])

    def _at_steps(self, places: Sequence[Array], steps: Array) -> Array:
        return self._finite(self._called(self._checked_nodes.to_coordinates(places), steps), steps)

    def _at_some_nodes(self, count: int, steps: AnyArray) -> Array:
        grid = self._checked_nodes
        values = self._called(grid.node_coordinates(existing_nodes(grid, count)), steps[:, None])
        return self._finite(values, steps[:, None])

    def _check_each_alone(self) -> None:
        """Refuse a function whose value at one place and time depends on which others it is given."""
        steps = self.timeline.indices[spread_indices(len(self.timeline), _CHECKED)]
        grid = self._checked_nodes
        nodes = existing_nodes(grid, _CHECKED)
        together = np.broadcast_to(self._at_some_nodes(_CHECKED, steps), (len(steps), len(nodes)))
        for row, column in np.ndindex(together.shape):
            alone = self._called(grid.node_coordinates(nodes[[column] * 2]), steps[[row] * 2])
            if not abs(alone[0] - together[row, column]) <= 1e-9 * np.abs(together).max():
                raise InputError(
                    f"'{function_name(self._function)}' gives a value that depends on the other times or places, as "
                    "time - time[0] does. It is called for a few steps at a time, so it must work element by element. "
                    "Put a fixed time or number in place of time[0] or the like.",
                    self.key,
                )

    def record_of(self, values: Iterator[Array]) -> dict[str, Any]:
        """A function's last digits may differ between machines, so it gets averages instead of a checksum."""
        rows = np.concatenate([piece.reshape(len(piece), -1).mean(axis=1) for piece in values])
        return {"values": [*rows[spread_indices(len(rows), _RECORDED)].tolist(), float(np.abs(rows).mean())]}

    def record_during(self, steps: AnyArray) -> dict[str, Any]:
        # Unequal weights, so that the average over the nodes also tells where the values are.
        pieces = (self._at_some_nodes(_RECORDED, steps[rows]) for rows in slabs((len(steps), _RECORDED)))
        return self.record_of(piece * np.linspace(1, 2, piece.shape[1]) for piece in pieces)


class ValuesInTime(MeanInTime):
    """It must have every step of the field. For an observation, it is interpolated linearly in time as in space."""

    def __init__(self, dated: DatedValues, grid: Domain, thinned: Domain | None, timeline: Timeline, key: str) -> None:
        self._dated = dated
        self.grid = grid
        self.timeline = timeline
        self.key = key
        with self._named():
            positions = dated.positions_of(timeline.indices)
        first = self._read(positions[:1], grid.mask)[0]
        if not dated.is_lazy:
            for rows in slabs((len(positions), first.size), _VALUES_AT_A_TIME):
                self._read(positions[rows], grid.mask)
        self._row_size = int(first.size)
        super().__init__(first, grid, thinned, timeline, key)

    def _read(self, positions: AnyArray, mask: AnyArray | None, box: Box | None = None) -> Array:
        """Masked nodes may be NaN."""
        values = self._dated.read(positions, box)
        values = values.reshape(values.shape + (1,) * (1 + len(self.grid.shape) - values.ndim))
        is_missing = ~np.isfinite(values)
        if not is_missing.any():
            return values
        for position, row in zip(positions, is_missing, strict=True):
            missing = int(np.count_nonzero(masked(row, mask, False)))
            if missing:
                time = self.timeline.written_step(self._dated.steps[position])
                where = f" at {counted(missing, 'node')}" if row.size > 1 else ""
                raise InputError(
                    f"has no finite value{where} for {time}. Fill it in. It may be NaN only where the grid has a mask "
                    "that is False.",
                    self.key,
                )
        return values

    def during(self, steps: AnyArray, grid: Domain, box: Box | None = None) -> Array:
        with self._named():
            positions = self._dated.positions_of(steps)
        values = self._read(positions, grid.mask if box else self.grid.mask, box)
        if box or grid is self.grid or self._row_size == 1:
            return np.where(np.isfinite(values), values, 0.0)
        return np.stack([np.broadcast_to(Mean(row, self.grid).on(grid), grid.shape) for row in values])

    @property
    def is_known_outside(self) -> bool:
        return self._row_size == 1

    def reaches(self, steps: Array) -> AnyArray:
        return np.asarray((steps >= self._dated.steps[0]) & (steps <= self._dated.steps[-1]))

    def _at_steps(self, places: Sequence[Array], steps: Array) -> Array:
        known = self._dated.steps
        is_outside = ~self.reaches(steps)
        if is_outside.any():
            time = self.timeline.written_step(steps[np.argmax(is_outside)])
            raise InputError(
                f"has no values for the observation at {time}: {self._dated.span}. Give a DataArray or NetCDF file "
                "that reaches that time, or leave out such observations.",
                self.key,
            )
        before = np.searchsorted(known, steps, side="right") - 1
        values = self._at_positions(places, before)
        between = np.flatnonzero(known[before] < steps)
        before = before[between]
        shares = (steps[between] - known[before]) / (known[before + 1] - known[before])
        if len(between):
            later = self._at_positions([axis[between] for axis in places], before + 1)
            values[between] += shares * (later - values[between])
        return values

    def _at_positions(self, places: Sequence[Array], positions: AnyArray) -> Array:
        """Each place at its own time among those of the data."""
        values = np.empty(len(positions))
        order = np.argsort(positions, kind="stable")
        distinct, starts = np.unique(positions[order], return_index=True)
        groups = np.split(order, starts[1:])
        for rows in slabs((len(distinct), self._row_size), _VALUES_AT_A_TIME):
            for row, group in zip(self._read(distinct[rows], self.grid.mask), groups[rows], strict=True):
                values[group] = row.item() if row.size == 1 else Mean(row, self.grid).at([x[group] for x in places])
        return values

    def record_of(self, values: Iterator[Array]) -> dict[str, Any]:
        digest = hashlib.sha256()
        for piece in values:
            digest.update(np.ascontiguousarray(piece).data)
        return {"sha256": digest.hexdigest()}

    def record_during(self, steps: AnyArray) -> dict[str, Any]:
        parts = slabs((len(steps), self._row_size), _VALUES_AT_A_TIME)
        return self.record_of(self.during(steps[rows], self.grid) for rows in parts)


def time_argument(function: Callable[..., Any]) -> str | None:
    """The name under which it takes the time, if it does."""
    with suppress(ValueError, TypeError):
        parameters = inspect.signature(function).parameters
        required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
        return next((name for name in _NAMES_OF_TIME if name in required), "time" if "time" in parameters else None)
    return None


def mean_in_time(value: Any, grid: Domain, thinned: Domain | None, timeline: Timeline, key: str) -> Mean:
    """For a field in time. It is a plain `Mean` if the value does not vary in time."""
    if is_labelled(value):
        dated = checked(key, lambda given: DatedValues.of_labelled(given, grid, timeline), value)
        return ValuesInTime(dated, grid, thinned, timeline, key) if dated else Mean(value, grid, thinned)
    if is_array_file(value):
        value = checked(key, lambda given: node_values(given, grid), value)[0]
    elif callable(value) or (isinstance(value, str) and ":" in value):
        function = checked(key, user_function, value)
        if time_argument(function):
            return FunctionInTime(function, grid, thinned, timeline, key)
        return Mean(value, grid, thinned)
    array = _with_time_first(value, grid, timeline)
    if array is None:
        return Mean(value, grid, thinned)
    if len(array) == 1 < len(timeline):
        return Mean(array[0], grid, thinned)
    dated = checked(key, lambda _: DatedValues.of_array(array, grid, timeline), array)
    return ValuesInTime(dated, grid, thinned, timeline, key)


def _with_time_first(value: Any, grid: Domain, timeline: Timeline) -> AnyArray | None:
    """A plain array that has one axis more than the grid, or else just a value for each time."""
    try:
        array: AnyArray = np.asanyarray(value)
    except ValueError:  # rows of unequal length
        return None
    if array.shape != (len(timeline),) or len(timeline) == 1:
        return array if array.ndim == len(grid.shape) + 1 else None
    if len(timeline) != grid.shape[-1]:
        return array.reshape(-1, *[1] * len(grid.shape))
    if len(grid.shape) > 1:
        ones = ", 1" * len(grid.shape)
        raise InputError(
            f"has {len(array):,} values, which may be along time or along {grid.dims[-1]}. Reshape it to (-1{ones}) "
            f"for time, or to (1, -1) for {grid.dims[-1]}.",
            "mean",
        )
    return None
