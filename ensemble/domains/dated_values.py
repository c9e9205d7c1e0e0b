"""Values at a domain's nodes for each of some times. They are found by their times, and read only when needed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.domains.alignment import aligned, as_data_array, as_slice
from ensemble.domains.domain import Domain
from ensemble.domains.mask import unbroadcast
from ensemble.domains.timeline import Timeline, read_times
from ensemble.io.reading.cf import ValidValues, is_time
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.boxes import Box, cut_out

_BY_POSITION = "or give its .values, with a row for each time of the field"


@dataclass(frozen=True, eq=False)
class DatedValues:
    timeline: Timeline  # that of the field. Only its lattice counts
    steps: Array  # where the times lie on that lattice, rising
    rows: AnyArray  # of the source, for each of them
    source: Any  # a NumPy array or an xarray Variable, with the time first
    # For each further axis of a Variable, its index at each node. These arrays broadcast to the domain's shape.
    picks: tuple[AnyArray, ...] | None = None
    valid: ValidValues | None = None

    @classmethod
    def of_array(cls, values: AnyArray, domain: Domain, timeline: Timeline) -> Self:
        """With a row for each of the timeline's times."""
        shape = (len(timeline), *domain.shape)
        fits = all(size in (1, wanted) for size, wanted in zip(values.shape, shape, strict=True))
        if not fits or values.dtype.kind not in "biuf":
            raise InputError(
                f"is an array of the shape {values.shape}. Give numbers in the shape {shape}, for (time, "
                f"{', '.join(domain.dims)}), or a DataArray or NetCDF file, which is aligned by its times."
            )
        source = np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values
        source = source.copy() if source.flags.writeable else source
        return cls(timeline, timeline.indices.astype(float), np.arange(len(timeline)), source)

    @classmethod
    def of_labelled(cls, value: Any, domain: Domain, timeline: Timeline) -> Self | None:
        """None if it has no dimension of time."""
        array = as_data_array(value)
        labels = _time_labels(array, domain, timeline)
        if labels is None:
            return None
        if array.dtype.kind not in "biuf" or not array.size:
            raise InputError(f"has {array.size:,} values of the type {array.dtype}. Give real numbers.")
        (dim,) = labels.dims
        steps = _steps_of(labels, timeline)
        rows = np.argsort(steps, kind="stable")
        repeated = np.flatnonzero(np.diff(steps[rows]) == 0)
        if len(repeated):
            time = timeline.written_step(steps[rows[repeated[0]]])
            raise InputError(f"has {time} twice. Keep one value for each time, as with .drop_duplicates.")
        array = array.transpose(dim, ...)
        one_time = array.isel({dim: 0}, drop=True)
        numbered = one_time.copy(data=np.arange(one_time.size).reshape(one_time.shape))
        at_nodes = _checked_against(aligned(numbered, domain), domain)
        picks = tuple(map(_compact, np.unravel_index(at_nodes, one_time.shape))) if one_time.ndim else ()
        dated = cls(timeline, steps[rows], rows, array.variable, picks, ValidValues.of(array))
        return dated if dated.is_lazy else replace(dated, source=array.variable.copy())

    @property
    def is_lazy(self) -> bool:
        return not getattr(self.source, "_in_memory", True)

    def positions_of(self, steps: AnyArray) -> AnyArray:
        """Of these steps among its own. It refuses those that it lacks."""
        positions = np.searchsorted(self.steps, steps).clip(max=len(self.steps) - 1)
        is_missing = self.steps[positions] != steps
        if is_missing.any():
            step = steps[np.argmax(is_missing)]
            is_within = self.steps[0] < step < self.steps[-1]
            way_out = "Interpolate it to the field's times with .interp" if is_within else "Extend it to that time"
            if len(self.steps) == 1:
                way_out += ", or drop its time with .squeeze if it holds at all times"
            raise InputError(f"has no values for {self.timeline.written_step(step)}: {self.span}. {way_out}.")
        return positions

    @property
    def span(self) -> str:
        first, last = map(self.timeline.written_step, self.steps[[0, -1]])
        return f"its times run from {first} to {last}"

    def read(self, positions: AnyArray, box: Box | None = None) -> Array:
        """At some of its times, for all nodes or for a box. Each row broadcasts to those nodes."""
        rows = self.rows[positions]
        if self.picks is None:
            in_box = self.source if box is None else cut_out(self.source, (range(len(self.source)), *box))
            return np.asarray(in_box[rows], float)
        picks = [pick if box is None else cut_out(pick, box) for pick in self.picks]
        distinct, order = np.unique(rows, return_inverse=True)
        hull = [slice(int(pick.min()), int(pick.max()) + 1) for pick in picks]
        # This may run inside a task, which must not wait for others.
        block = np.asarray(self.source[as_slice(distinct), *hull].compute(scheduler="synchronous"))
        inside: Any = (slice(None), *(pick - side.start for pick, side in zip(picks, hull, strict=True)))
        values = block[inside][order]
        return np.asarray(self.valid.blank_others(values) if self.valid else values, float)


def _time_labels(array: Any, domain: Domain, timeline: Timeline) -> Any:
    """The coordinate that gives the times, such as `time`, or `valid_time` along a forecast's `step`."""
    dims = [dim for dim in array.dims if dim not in domain.dims]
    candidates = [array[dim] for dim in dims if is_time(array[dim])]
    beside = [item for name, item in array.coords.items() if item.ndim == 1 and name not in array.dims]
    # Dates beside a dimension of stations are those of single readings, and no axis.
    candidates += [item for item in beside if item.dims[0] in dims and is_time(item) and _is_axis(item, array)]
    if len({item.dims for item in candidates}) > 1:
        candidates = [item for item in candidates if item.size > 1] or candidates
    if len({item.dims for item in candidates}) > 1:
        names = ", ".join(dict.fromkeys(shown(item.dims[0]) for item in candidates))
        raise InputError(f"has times along {names}. Select one value along all but one of them with .isel.")
    if not candidates:
        return None
    labelled = [item for item in candidates if item.name in array.coords]
    if not labelled:
        name = shown(candidates[0].name)
        raise InputError(f"has the dimension {name} without coordinates. Give it its times, {_BY_POSITION}.")
    fitting = [item for item in labelled if read_times(item)[0] == timeline.kind]
    if not fitting:
        raise InputError(
            f"has {read_times(labelled[0])[0]} along {shown(labelled[0].name)}, but the field's times are "
            f"{timeline.kind}. Give it those with .assign_coords, {_BY_POSITION}."
        )
    return fitting[0]


def _is_axis(labels: Any, array: Any) -> bool:
    return is_time(array[labels.dims[0]]) or labels.dims[0] == "step" or array.ndim > 1


def _steps_of(labels: Any, timeline: Timeline) -> Array:
    kind, times, zone = read_times(labels)
    is_from_file = "units" in labels.encoding or "time_zone" in labels.attrs  # CF's dates are in UTC
    if kind == "dates" and timeline.zone not in (None, "UTC") and not (zone or is_from_file):
        raise InputError(
            f"has dates without a time zone, but the field's are in {timeline.zone}. Give them theirs, as with "
            "pandas' .tz_localize."
        )
    return timeline.steps_at(times)


def _checked_against(numbers: AnyArray, domain: Domain) -> AnyArray:
    """With an axis for each of the domain's."""
    if numbers.dtype.kind == "f":
        raise InputError("is a map that does not cover all nodes. Extend it, as with .reindex.")
    try:
        return unbroadcast(np.broadcast_to(numbers, domain.shape))
    except ValueError:
        raise InputError(
            f"has the shape {numbers.shape} at each time, but the nodes have {domain.shape}. Give each node a value."
        ) from None


def _compact(indices: AnyArray) -> AnyArray:
    """An index along one axis of a grid is the same along the others."""
    for axis in range(indices.ndim):
        first = indices.take([0], axis)
        indices = first if (indices == first).all() else indices
    return indices
