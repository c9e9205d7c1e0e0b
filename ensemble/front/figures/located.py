"""Values with their places, on a grid or scattered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import span
from ensemble.front.figures.ticks import tidy
from ensemble.model.domain import AXIS_NAMES
from ensemble.reductions.reduction import Variable

_BEGINNINGS = (("x", "lon", "east"), ("y", "lat", "north"), ("z", "depth", "height", "elev"))


def with_units(name: str, attributes: Mapping[str, Any]) -> str:
    return f"{name} ({attributes['units']})" if attributes.get("units") else name


@dataclass(frozen=True, eq=False)
class Side:
    """The coordinates along one axis of space."""

    name: str
    label: str
    places: AnyArray

    def written(self, place: float) -> str:
        """To about a thousandth of the extent, however far from the origin that lies."""
        decimals = 2 - int(np.floor(np.log10(np.ptp(self.places) or 1)))
        return tidy(f"{round(place, decimals) + 0.0:,.12g}")

    def cells(self, most: int) -> tuple[AnyArray, tuple[float, float]]:
        """For equal cells in rising order, the index of each one's nearest node, and the ends of the row."""
        order = np.argsort(self.places, kind="stable")
        places = self.places[order]
        if len(steps := np.diff(places)) == 0:
            return order, span(places)
        ends = float(places[0] - steps[0] / 2), float(places[-1] + steps[-1] / 2)
        if len(places) <= most and np.ptp(steps) < 0.01 * steps.mean():
            return order, ends
        centres = ends[0] + (np.arange(most) + 0.5) * (ends[1] - ends[0]) / most
        return order[np.searchsorted(places[:-1] + steps / 2, centres)], ends


@dataclass(frozen=True, eq=False)
class Located:
    """`sides` are in the order x, y, z, and a grid's values in the reverse. Axes without extent are left out."""

    values: AnyArray
    sides: tuple[Side, ...]
    scattered: bool = False
    is_real_part: bool = False

    @classmethod
    def of(cls, dims: tuple[str, ...], given: Any, coordinates: Mapping[str, Variable]) -> Self:
        values = np.asarray(given)
        is_complex, values = values.dtype.kind == "c", values.real if values.dtype.kind in "fc" else values * 1.0
        columns = [name for name in AXIS_NAMES if name in coordinates and coordinates[name][0] == dims != (name,)]
        if len(dims) == 1 and columns:
            sides = [_side(name, len(values), coordinates) for name in columns]
            return cls(values, tuple([side for side in sides if np.ptp(side.places)] or sides[:1]), True, is_complex)
        kept = [axis for axis, size in enumerate(values.shape) if size > 1] or [values.ndim - 1]
        values = values.reshape([values.shape[axis] for axis in kept])
        ranks = [_rank(dims[axis], coordinates) for axis in kept]
        order = sorted(range(len(kept)), key=lambda axis: 0 if None in ranks else -(ranks[axis] or 0))
        sides = [_side(dims[kept[axis]], values.shape[axis], coordinates) for axis in reversed(order)]
        return cls(values.transpose(order), tuple(sides), False, is_complex)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(side.name for side in self.sides)

    def through_middle(self, axis: int) -> tuple[Self, str]:
        """The slice of a volume across one of its sides, and where it lies."""
        side = self.sides[axis]
        index = int(np.abs(side.places - (side.places.min() + side.places.max()) / 2).argmin())
        values = np.moveaxis(self.values, -1 - axis, 0)[index]
        return replace(self, values=values, sides=self.sides[:axis] + self.sides[axis + 1 :]), side.written(
            side.places[index]
        )


def _rank(dim: str, coordinates: Mapping[str, Variable]) -> int | None:
    """Which axis of space a dimension is, if its CF attribute or its name tells."""
    hint = str(coordinates[dim][2].get("axis", dim) if dim in coordinates else dim).lower()
    return next((rank for rank, beginnings in enumerate(_BEGINNINGS) if hint.startswith(beginnings)), None)


def _side(name: str, size: int, coordinates: Mapping[str, Variable]) -> Side:
    # The covariance at all lags counts steps, and has the distances beside them.
    key = name.replace("lag_", "distance_")
    dims, given, attributes = coordinates.get(key) or coordinates.get(name) or ((), None, {})
    places = np.asarray(given)
    if places.dtype.kind not in "iuf" or places.shape != (size,) or not np.isfinite(places).all():
        return Side(name, f"{name} (index)", np.arange(size) * 1.0)
    if key != name and key in coordinates:
        axis = name.removeprefix("lag_")
        return Side(name, with_units(f"lag along {axis}", coordinates.get(axis, (dims, None, {}))[2]), places * 1.0)
    return Side(name, with_units(name, attributes), np.asarray(places, float))
