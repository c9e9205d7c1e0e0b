"""From what the user gives as a mean or a covariate to the object that evaluates it."""

from typing import Any

from ensemble.core.errors import InputError
from ensemble.domains.domain import Domain
from ensemble.domains.timeline import Timeline
from ensemble.io.reading.netcdf_values import is_netcdf, netcdf_values
from ensemble.transforms.mean import Mean


def as_mean(value: Any, grid: Domain, thinned: Domain | None, timeline: Timeline | None, key: str = "mean") -> Mean:
    """`key` names it in messages."""
    try:
        if is_netcdf(value):
            value = netcdf_values(value, decodes_times=timeline is None or timeline.kind != "numbers")
        if timeline is None or isinstance(value, float | int):
            return Mean(value, grid, thinned)
        from ensemble.transforms.mean_in_time import mean_in_time

        return mean_in_time(value, grid, thinned, timeline, key)
    except InputError as error:
        if error.key == key:
            raise
        raise InputError(error.problem, key) from error.__cause__
