"""The maps, EOFs and norms of an external ensemble, from the sample covariance of each group that is kept apart."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_dims import Roles
from ensemble.api.external_results import joined_groups, with_names
from ensemble.api.external_weights import Weights
from ensemble.api.sample_covariance import analysis_of
from ensemble.api.sample_covariance_sources import sample_covariance
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.sample_covariance import stored


@dataclass(frozen=True)
class Patterns:
    data: xr.DataArray | xr.Dataset
    roles: Roles
    covariance: Any
    spherical: bool
    weights: Weights
    options: StatisticsOptions
    place_names: Sequence[Hashable]

    def check(self) -> None:
        """Refuse what could not be computed, before any value is read."""
        self._pieces(dict.fromkeys(self.roles.apart, 0))

    def _pieces(self, where: dict[Hashable, int]) -> list[Any]:
        given = (self.weights.of_realizations, self.weights.of_nodes)
        factors: list[Any] = [
            xr.DataArray(each.isel(where, missing_dims="ignore")) for each in given if each is not None
        ]
        if self.options.area_weights:
            factors.append("area")
        covariance = sample_covariance(
            self.data.isel(where, drop=True),
            list(self.roles.pooled),
            self.covariance,
            taper=self.options.taper,
            weights=factors or None,
            spherical=self.spherical,
        )
        return [compute for _, compute in stored.pieces(self.options, analysis_of(covariance), self.place_names, 0)]

    def _of_group(self, index: tuple[int, ...]) -> Results:
        results = Results()
        for compute in self._pieces(dict(zip(self.roles.apart, index, strict=True))):
            stored.add_to(results, compute())
        return results

    def add_to(self, results: Results, array: xr.DataArray, have_values: Sequence[bool]) -> None:
        """`have_values` tells of each group whether there is anything to compute."""
        indices = np.ndindex(*(array.sizes[dim] for dim in self.roles.apart))
        groups = [self._of_group(index) if has else None for index, has in zip(indices, have_values, strict=True)]
        _make_alike([group for group in groups if group], results.attributes["realizations"])
        names = {self.roles.stand_in(dim): str(dim) for dim in self.roles.apart}
        stored.add_to(results, with_names(joined_groups(groups, array, self.roles), names))


def _make_alike(groups: Sequence[Results], realizations: int) -> None:
    """A number that differs between the groups becomes a variable, and those without gaps get counts too."""
    for key in dict.fromkeys(key for group in groups for key in group.attributes):
        numbers = [group.attributes.get(key, np.nan) for group in groups]
        if len(set(numbers)) > 1 and not any(isinstance(number, str) for number in numbers):
            for group, number in zip(groups, numbers, strict=True):
                group.variables[key] = variable((), np.asarray(number), key.replace("_", " "))
    counts = {key: each for group in groups for key, each in group.variables.items() if key.endswith("place_count")}
    for group in groups:
        for key, count in counts.items():
            group.variables.setdefault(key, count._replace(values=np.full_like(count.values, realizations)))
