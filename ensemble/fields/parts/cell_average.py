"""The average of a field over each cell, from its values at points within."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, RunError, shown, within
from ensemble.core.parameters import checked, one_of, several, whole
from ensemble.core.wording import by, listed
from ensemble.domains.domain import Domain
from ensemble.domains.subcells import subcells
from ensemble.fields.by_variable import for_each
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.maps import VariableMap
from ensemble.fields.nodes import Nodes
from ensemble.fields.observations import Measurements
from ensemble.fields.parts.definition import Composite, attributes_of, check_part, measurements_of, trial_of
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.refinement.subdivision import Extent

_MEANS = ("arithmetic", "geometric", "harmonic")
_MOST_POINTS = 1000
_COMMONEST = "commonest"


@dataclass(frozen=True, eq=False)
class Averaging(VariableMap):
    means: tuple[str, ...]  # for each variable
    facies_counts: tuple[int, ...]  # for each variable, or 0. A cell takes the facies that fills most of it.
    factors: tuple[int, ...]  # on a grid
    starts: AnyArray | None  # on a mesh: the first point of each cell
    weights: Array | None

    def apply(self, fields: AnyArray, nodes: Nodes, mask: AnyArray | None) -> AnyArray:
        for variable, mean in enumerate(self.means):
            if mean in ("geometric", "harmonic") and (fields[:, variable] < 0).any():
                raise RunError(
                    f"A {mean} mean needs values of 0 or more, but the field has {np.nanmin(fields[:, variable]):g}. "
                    'Give it a transform such as "lognormal", or use mean = "arithmetic".'
                )
        return self.tried(fields, mask)

    def tried(self, fields: AnyArray, mask: AnyArray | None) -> AnyArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.stack([self._of_variable(fields[:, number], number) for number in range(len(self.means))], axis=1)

    def _of_variable(self, values: Array, number: int) -> Array:
        match self.means[number]:
            case "arithmetic":
                return self._arithmetic(values)
            case "geometric":
                return np.exp(self._arithmetic(np.log(values)))
            case "harmonic":
                return 1 / self._arithmetic(1 / values)
        shares = np.array([self._arithmetic(1.0 * (values == code)) for code in range(self.facies_counts[number])])
        return self._commonest(shares, values)

    def _commonest(self, shares: Array, values: Array) -> Array:
        """Of facies that fill as much, that of the first such point wins. The lowest code would gain too many cells."""
        is_commonest = shares >= shares.max(axis=0) - 1e-9
        size = values[0].size
        ranks = np.arange(size, dtype=float).reshape(values.shape[1:])
        firsts = [self._reduced(np.minimum, np.where(values == code, ranks, size)) for code in range(len(shares))]
        return np.asarray(np.where(is_commonest, firsts, size).argmin(axis=0), float)

    def _arithmetic(self, values: Array) -> Array:
        if self.weights is None:
            return self._reduced(np.add, values) / math.prod(self.factors)
        return self._reduced(np.add, values * self.weights)

    def _reduced(self, join: np.ufunc, values: Array) -> Array:
        """Over each cell's points. The order is fixed, so that a realization's bits do not depend on its block."""
        if self.starts is not None:
            return np.asarray(join.reduceat(values, self.starts, axis=1))
        for axis, factor in enumerate(self.factors, start=1):
            before = (slice(None),) * axis
            total = values[(*before, slice(0, None, factor))].copy()
            for point in range(1, factor):
                join(total, values[(*before, slice(point, None, factor))], out=total)
            values = total
        return values


class CellAverageDefinition(Composite):
    """Its one part is the given field, on the points within the cells."""

    kind = "cell_average"

    def __init__(
        self,
        field: Any,
        points: Any = 4,
        mean: Any = "arithmetic",
        name: Any = None,
        units: Any = None,
        attrs: Any = None,
    ) -> None:
        if not isinstance(field, FieldDefinition):
            raise InputError(f"is {shown(field)}. Give a RandomField, or a field of fields.", "field")
        check_part(field, "field")
        grid = field.grid
        self.points = checked("points", lambda value: _counts(value, grid), points)
        names = field.labels.variables
        if isinstance(mean, Mapping) and not names:
            raise InputError(f"is {shown(mean)}, but the field has one variable. Give one of {listed(_MEANS)}.", "mean")
        means = [
            checked("mean", one_of(_MEANS), "arithmetic" if each is None else each)
            for each in for_each(mean, names or ("",), "mean")
        ]
        self.means = tuple(_COMMONEST if number in field.legends else each for number, each in enumerate(means))
        with within("field"):
            self.cells = subcells(grid, self.points)
        super().__init__({"points": field.on(self.cells.points, self.cells.owners)}, grid)
        self.legends = field.legends
        self._label(names, attributes_of(field.labels), name or field.labels.name, units, attrs)
        self._check_signs()

    def _check_signs(self) -> None:
        if {"geometric", "harmonic"}.intersection(self.means):
            values = trial_of(self.parts["points"], 0)[0]
            for mean, of_variable in zip(self.means, values, strict=True):
                if mean in ("geometric", "harmonic") and (of_variable < 0).any():
                    raise InputError(
                        f'is "{mean}", but the field can be negative. Give it a transform such as "lognormal", or use '
                        '"arithmetic".',
                        "mean",
                    )

    def combination(self, grids: Sequence[Domain], window: Extent) -> Averaging:
        cells = self.cells
        starts = None if cells.factors else np.flatnonzero(np.diff(cells.owners, prepend=-1))
        counts = tuple(len(self.legends.get(number, ())) for number in range(len(self.means)))
        return Averaging(self.means, counts, cells.factors, starts, cells.weights)

    def with_levels(self, generator: Any, levels: int, window: Extent) -> Any:
        raise InputError(
            "cannot be added to cell averages, as refining their cells is not built. Give the finer grid itself.",
            "levels",
        )

    def on(self, grid: Domain, owners: AnyArray) -> Self:
        raise InputError("holds cell averages already. Average once, and give that more points.", "field")

    def measurements(self) -> list[list[Measurements]]:
        return measurements_of(self.parts["points"])

    def settings(self) -> dict[str, Any]:
        return {"points": list(self.points), "mean": list(self.means)}

    @property
    def model(self) -> str:
        return self.parts["points"].labels.model

    def summary(self) -> str:
        means = listed(list(dict.fromkeys(mean for mean in self.means if mean != _COMMONEST)) or ["the commonest of"])
        points = by(self.cells.factors[::-1]) if self.cells.factors else f"{max(self.points)} a side of"
        return f"{means} cell averages, over {points} points, of {self.parts['points'].description()}"


def _counts(value: object, grid: Domain) -> tuple[int, ...]:
    counts = several(whole(1, _MOST_POINTS))(value)
    if len(counts) <= 2 and grid.has_layers and grid.shape[0] == 1:  # a map, whose model may have no third length
        return counts[0], counts[-1], 1
    if len(counts) == 1:
        return counts * len(grid.names)
    if len(counts) != len(grid.names) or not (grid.coordinate_axes or grid.has_layers):
        each = f", or one for each of {', '.join(grid.names)}" if grid.coordinate_axes or grid.has_layers else ""
        raise InputError(f"has {len(counts)} values. Give one number{each}.")
    return counts
