"""What the report says of a run in time: a few steps, the course at one node, and the correlation in time."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ensemble.core.wording import counted
from ensemble.io.times import Times
from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures import fields, in_time
from ensemble.plotting.figures.axes import Panel
from ensemble.plotting.figures.spatial import Coordinate
from ensemble.plotting.report.markup import card, figures, paragraph
from ensemble.plotting.report.stored import StoredRun
from ensemble.plotting.report.stored_series import StoreInTime

# The course at a node takes whole chunks, of which the report reads at most so many, with so many bytes.
_MOST_CHUNKS = 64
_MOST_BYTES = 2**27
_MOST_STEPS = 400
_MOST_COURSES = 3


def times_card(run: StoredRun) -> Iterator[str]:
    if run.times:
        span = str(run.times)
        text = f"F{span[1:]}. The maps show the last time, unless they name another." if len(run.times) > 1 else span
        yield card("Time", counted(len(run.times), "time"), text)


def section(run: StoredRun) -> Iterator[str]:
    if not run.times or len(run.times) == 1:
        return
    results = run.levels[0]
    panels: list[Panel] = []
    store = run.fields_in_time(0) if run.realizations(0) else None
    if store:
        yield paragraph("Realization 0, at some of its last times.")
        yield figures(_steps(run, store, in_time.telling_stride(results)))
        panels.append(_courses(run, store))
    if in_time.has_correlation(results):
        nodes = results.attributes.get("time_lag_nodes")
        where = f"a sample of {counted(nodes, 'node')}" if nodes else "all nodes"
        yield paragraph(
            f"The correlation in time is the covariance between two times at one node, averaged over {where} and all "
            "pairs of times, and divided by the variance."
        )
        panels.append(in_time.correlation(results))
    yield figures(panels)


def _steps(run: StoredRun, store: StoreInTime, stride: int) -> list[Panel]:
    times = run.times
    assert times
    positions = [len(times) - 1 - back for back in reversed(in_time.shown_steps(len(times), stride))]
    titled = [(times.title(position), run.fields_at(store, position, 1)[0]) for position in positions]
    if titled[0][1].ndim == 1:
        return [fields.profiles("Realization 0", titled, run.quantity)]
    return fields.field_panels(titled, run.quantity)


def _courses(run: StoredRun, store: StoreInTime) -> Panel:
    """Of the first few realizations, next to the busiest station, or else at the middle one of the nodes that exist."""
    times = run.times
    assert times
    layout, _ = store.arrays[run.stored_name]
    chunks = min(_MOST_CHUNKS, max(1, _MOST_BYTES // (math.prod(layout.chunk) * np.dtype(layout.dtype).itemsize)))
    count = min(_MOST_COURSES, len(run.realizations(0)), chunks)
    length = min(_MOST_STEPS, max(2, chunks // math.ceil(count / layout.chunk[0]) * layout.chunk[1]))
    steps = range(max(0, len(times) - length), len(times))
    shown = replace(times, values=times.values[steps.start :])
    last = store.read(run.stored_name, realization=range(1), time=steps[-1:])[0, 0]
    station = _busiest_station(run, store, shown, last)
    node, observed = station or (_middle_node(last), None)
    at_node = {dim: range(index, index + 1) for dim, index in zip(layout.dims[2:], node, strict=True)}
    values = store.read(run.stored_name, realization=range(count), time=steps, **at_node).reshape(count, -1)
    place = [
        f"{name} = {along[node[layout.dims.index(dims[0]) - 2]]:.7g}"
        for name, (dims, along, _) in store.results.coordinates.items()
        if len(dims) == 1 and dims[0] in at_node and name in run.realizations(0)[0].names
    ]
    title = f"At {', '.join(place) or 'one node'}{', by a station' if station else ''}"
    return in_time.courses(title, shown.numbers, values.real, shown.axis_label("time"), run.quantity, observed)


def _busiest_station(
    run: StoredRun, store: StoreInTime, shown: Times, field: AnyArray
) -> tuple[tuple[int, ...], AnyArray] | None:
    """Of the stations among the nodes, that with most readings in the times shown: its nearest node, and those."""
    readings = run.readings
    if not readings or readings.times is None:
        return None
    dims = store.arrays[run.stored_name][0].dims[2:]
    times = shown.numbers_at(readings.times)
    is_shown = (shown.numbers[0] <= times) & (times <= shown.numbers[-1])
    axes = []
    for axis in readings.places.coordinates:
        along = store.results.coordinates.get(axis.name)
        if along is None or len(along.dims) != 1 or along.dims[0] not in dims:
            return None
        nodes = Coordinate(axis.name, axis.label, np.asarray(along.values))
        stations = axis.near(nodes).values
        is_shown &= (nodes.values.min() <= stations) & (stations <= nodes.values.max())
        axes.append((nodes.values.reshape([-1 if dim in along.dims else 1 for dim in dims]), stations))
    if not is_shown.any() or not np.isfinite(field).any():
        return None
    numbers = np.unique([stations for _, stations in axes], axis=1, return_inverse=True)[1].ravel()
    rows = np.flatnonzero(is_shown & (numbers == np.bincount(numbers[is_shown]).argmax()))
    squares = sum((nodes - stations[rows[0]]) ** 2 for nodes, stations in axes)
    node = np.unravel_index(np.where(np.isfinite(field), squares, np.inf).argmin(), field.shape)
    return tuple(map(int, node)), np.array([times[rows], readings.places.values[rows]])


def _middle_node(field: AnyArray) -> tuple[int, ...]:
    middle = tuple(size // 2 for size in field.shape)
    existing = np.flatnonzero(np.isfinite(field))
    if np.isfinite(field[middle]) or not existing.size:
        return middle
    return tuple(map(int, np.unravel_index(existing[len(existing) // 2], field.shape)))
