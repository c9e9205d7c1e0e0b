"""A trend, tied to a field's grid and to its observations."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import for_each_axis
from ensemble.core.wording import counted
from ensemble.domains.domain import Domain
from ensemble.domains.timeline import Timeline
from ensemble.fields.observations import Measurements
from ensemble.numerics.arrays import Array
from ensemble.transforms.given_mean import as_mean
from ensemble.transforms.mean import Mean
from ensemble.transforms.trend import Trend

# A field that spans more degrees than this nearly meets itself, and a polynomial in longitude would jump there.
_MOST_LONGITUDES = 270
# Shares of a covariate's spread: by which two kinds of quantity typically differ, and by which rounding does.
_WIDE_GAP = 0.3
_ROUNDING = 1e-6


class FieldTrend:
    """`basis` holds the terms at the observations, and `on` gives them at nodes."""

    def __init__(
        self,
        trend: Trend,
        grid: Domain,
        observations: Measurements,
        thinned: Domain | None = None,
        timeline: Timeline | None = None,
    ) -> None:
        self.trend = trend
        self.grid = grid
        self.observations = observations
        self._thinned = thinned
        given = trend.covariates.items()
        self.covariates = {name: _covariate(name, value, grid, thinned, timeline) for name, value in given}
        self.interpolated = {name: self._at_observations(name) for name in self.covariates}
        columns = {}
        for name, interpolated in self.interpolated.items():
            measured = observations.covariates.get(name, interpolated)
            columns[name] = np.where(np.isnan(measured), interpolated, measured)
        on_map = observations.coordinates if grid.has_own_frame else grid.to_coordinates(observations.places)
        coordinates = dict(zip(grid.names, on_map, strict=True))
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

    def _at_observations(self, name: str) -> Array:
        """Values in time need not reach the rows that bring their own, so those rows keep theirs."""
        wells = self.observations
        covariate = self.covariates[name]
        if not (covariate.varies_in_time and name in wells.covariates):
            return covariate.at(wells.places, wells.steps)
        assert wells.steps is not None
        values = wells.covariates[name].copy()
        is_taken = np.isnan(values) | covariate.reaches(wells.steps)
        if is_taken.any():
            values[is_taken] = covariate.at([axis[is_taken] for axis in wells.places], wells.steps[is_taken])
        return values

    def with_covariates(self, changed: dict[str, Any], grid: Domain) -> "FieldTrend":
        """With other values for some covariates, on the same nodes."""
        kept = {name: item.function or item.values for name, item in self.covariates.items()}
        trend = Trend(degree=self.trend.degree, covariates=kept | changed)
        return FieldTrend(trend, grid, self.observations, self._thinned)

    def on(self, grid: Domain) -> tuple[Array, ...]:
        return self.terms.on(grid, self.covariates)

    def warnings(self) -> Iterator[str]:
        """About covariates whose values at the observations are in doubt."""
        wells = self.observations
        grid = self.grid
        is_node = grid.nodes_at(wells.places) >= 0
        sides = zip(wells.places, grid.bounds(), strict=True)
        is_outside = np.any([axis != np.clip(axis, *ends) for axis, ends in sides], axis=0) & ~is_node
        for name, covariate in self.covariates.items():
            on_grid = self.interpolated[name]
            measured = wells.covariates.get(name, np.full(len(is_node), np.nan))
            is_known = ~is_outside | covariate.is_known_outside
            guessed = int((np.isnan(measured) & ~is_known).sum())
            if guessed:
                yield (
                    f"{wells.name}: the covariate {shown(name)} is taken from the nearest node for "
                    f"{counted(guessed, 'observation')} outside the grid. Give it in a column called {shown(name)}."
                )
            gaps = np.nan_to_num(np.abs(measured - on_grid))
            spread = np.nanstd(np.append(measured, on_grid))
            missed = int((is_node & (gaps > _ROUNDING * spread)).sum())
            if (is_known & bool(grid.coordinate_axes)).any() and np.median(gaps[is_known]) > _WIDE_GAP * spread:
                row = int(np.argmax(gaps * is_known))
                yield (
                    f"{wells.name}: the column {shown(name)} differs widely from the covariate on the grid, as in row "
                    f"{wells.rows[row]}: {measured[row]:g} against {on_grid[row]:g}. Check that both are the same "
                    "quantity, in the same units."
                )
            elif missed:
                yield (
                    f"{wells.name}: the column {shown(name)} differs from the covariate on the grid for "
                    f"{counted(missed, 'observation')} at nodes. Those nodes differ from the observed values by the "
                    "trend's share of that. Leave the column out to meet them exactly."
                )

    def record(self) -> dict[str, Any]:
        # The terms, and not the interpolated values, as those may come to reach rows that have their own.
        used = self.basis[:, len(self.terms.powers) :].T
        pairs = zip(self.covariates.items(), used, strict=True)
        return {"terms": self.terms.names, "covariates": {name: item.record_with(at) for (name, item), at in pairs}}


def _spans(grid: Domain) -> list[float]:
    if grid.is_spherical:
        return [float(np.ptp(axis)) for axis in grid.to_coordinates(grid.positions())]
    return [high - low for low, high in grid.bounds()]


def _covariate(name: str, value: object, grid: Domain, thinned: Domain | None, timeline: Timeline | None) -> Mean:
    key = f"mean.covariates.{name}"
    if value is None:
        raise InputError(f"has no values on the grid. Give them, as in covariates = {{ {name} = 'file.npy' }}.", key)
    return as_mean(value, grid, thinned, timeline, key)
