"""A trend, tied to a field's grid and to its observations."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import for_each_axis
from ensemble.core.wording import counted
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.runs.definition.observations import Measurements
from ensemble.transforms.mean import Mean
from ensemble.transforms.trend import Trend

# A field that spans more degrees than this nearly meets itself, and a polynomial in longitude would jump there.
_MOST_LONGITUDES = 270


class FieldTrend:
    """`basis` holds the terms at the observations, and `on` gives them at nodes."""

    def __init__(self, trend: Trend, grid: Domain, observations: Measurements, thinned: Domain | None = None) -> None:
        self.trend, self.grid, self.observations = trend, grid, observations
        self.covariates = {name: _covariate(name, value, grid, thinned) for name, value in trend.covariates.items()}
        self.interpolated = {name: item.at(observations.places) for name, item in self.covariates.items()}
        columns = {
            name: np.where(np.isnan(given := observations.covariates.get(name, values)), values, given)
            for name, values in self.interpolated.items()
        }
        coordinates = dict(zip(grid.names, grid.to_coordinates(observations.places), strict=True))
        spans = dict(zip(grid.names, _spans(grid), strict=True))
        with within("mean"):
            degrees = dict(zip(grid.names, for_each_axis(trend.degree, grid.names, "degree"), strict=True))
            if degrees.get("lon") and spans["lon"] > _MOST_LONGITUDES:
                raise InputError(
                    "includes the longitude, so the trend would jump where the field meets itself. Give [0, 1] for a "
                    "trend in latitude alone, or periodic functions as covariates.",
                    "degree",
                )
            self.terms = trend.terms(coordinates, columns, [name for name, span in spans.items() if span])
        self.basis = self.terms.at(coordinates, columns)

    def on(self, grid: Domain) -> tuple[Array, ...]:
        return self.terms.on(grid, self.covariates)

    def warnings(self) -> Iterator[str]:
        """About covariates whose values at the observations are in doubt."""
        wells, grid = self.observations, self.grid
        is_node = grid.nodes_at(wells.places) >= 0
        sides = zip(wells.places, grid.bounds(), strict=True)
        is_outside = np.any([axis != np.clip(axis, *ends) for axis, ends in sides], axis=0) & ~is_node
        for name, covariate in self.covariates.items():
            ours, given = self.interpolated[name], wells.covariates.get(name, np.full(len(is_node), np.nan))
            is_known = ~is_outside | bool(covariate.function)
            if guessed := int((np.isnan(given) & ~is_known).sum()):
                yield (
                    f"{wells.name}: the covariate {shown(name)} is taken from the nearest node for "
                    f"{counted(guessed, 'observation')} outside the grid. Give it in a column called {shown(name)}."
                )
            gaps, spread = np.nan_to_num(np.abs(given - ours)), np.nanstd(np.append(given, ours))
            if (is_known & bool(grid.coordinate_axes)).any() and np.median(gaps[is_known]) > 0.3 * spread:
                row = int(np.argmax(gaps * is_known))
                yield (
                    f"{wells.name}: the column {shown(name)} differs widely from the covariate on the grid, as in row "
                    f"{wells.rows[row]}: {given[row]:g} against {ours[row]:g}. Check that both are the same quantity, "
                    "in the same units."
                )
            elif missed := int((is_node & (gaps > 1e-6 * spread)).sum()):
                yield (
                    f"{wells.name}: the column {shown(name)} differs from the covariate on the grid for "
                    f"{counted(missed, 'observation')} at nodes. Those nodes differ from the observed values by the "
                    "trend's share of that. Leave the column out to meet them exactly."
                )

    def record(self) -> dict[str, Any]:
        return {
            "terms": self.terms.names,
            "covariates": {name: item.record() for name, item in self.covariates.items()},
        }


def _spans(grid: Domain) -> list[float]:
    if grid.is_spherical:
        return [float(np.ptp(axis)) for axis in grid.to_coordinates(grid.positions())]
    return [high - low for low, high in grid.bounds()]


def _covariate(name: str, value: object, grid: Domain, thinned: Domain | None) -> Mean:
    key = f"mean.covariates.{name}"
    if value is None:
        raise InputError(f"has no values on the grid. Give them, as in covariates = {{ {name} = 'file.npy' }}.", key)
    try:
        return Mean(value, grid, thinned)
    except InputError as error:
        raise InputError(error.problem, key) from None
