"""A field as a stored run defines it, where an earlier release read the same input otherwise.

Realizations that are added to a run must belong with those that it has. So it keeps what was read then, and says so
where that was wrong.
"""

import logging
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.wording import counted, listed
from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.variable import Variable
from ensemble.sampling.sampler import DEFAULT_TOLERANCE
from ensemble.sampling.tiled.method import Tiled
from ensemble.transforms.mean import Mean

log = logging.getLogger("ensemble")

# A stored run whose measurement errors are off by more than this part of themselves is worth a warning.
_NOTICEABLE_ERROR = 0.1


def as_recorded(field: FieldDefinition, workflow: dict[str, Any]) -> FieldDefinition:
    """The field of the run with this record. It is the given one itself wherever nothing differs."""
    field = _on_recorded_nodes(field, workflow)
    grid, misread = _recorded_grid(field.grid, workflow["grid"])
    variables = []
    for name, variable in field.by_name.items():
        variable = _with_recorded_inputs(variable, grid, _entry(field, workflow["mean"], name), misread)
        if not field.names:  # the first release had no others
            variable = _with_recorded_sampling(variable, workflow)
        variables.append(_with_recorded_errors(variable, _entry(field, workflow["observations"], name)))
    if misread:
        log.warning(
            "An earlier release began this run, and misread %s. The run keeps that, so that its realizations belong "
            "together. For the right result, run again in another folder.",
            listed(dict.fromkeys(misread)),
        )
    return field if tuple(variables) == field.variables else field.with_variables(variables)


def _entry(field: FieldDefinition, recorded: Any, name: str) -> Any:
    """One variable's part of a record."""
    if not field.names:
        return recorded
    return recorded.get(name) if isinstance(recorded, dict) else None


def _on_recorded_nodes(field: FieldDefinition, workflow: dict[str, Any]) -> FieldDefinition:
    if field.as_released is None:
        return field
    grid, define = field.as_released
    if grid.settings() != workflow["grid"]:
        return field
    log.warning(
        "An earlier release began this run, and put each polygon's value at the mean of its corners. The run keeps "
        "that. For values at the centroids, run again in another folder."
    )
    return define()


def _recorded_grid(grid: Domain, recorded: dict[str, Any]) -> tuple[Domain, list[str]]:
    """Release 0.1 took some labelled arrays by position, and some cells without data for data."""
    misread = []
    for key, value in grid.released_labels.items():
        former = copy(grid)
        setattr(former, key, value)
        if grid.settings().get(key) != recorded.get(key) == former.settings().get(key):
            grid = former
            misread.append("the mask" if key == "mask" else "the CRS")
    return grid, misread


def _with_recorded_inputs(variable: Variable, grid: Domain, recorded: Any, misread: list[str]) -> Variable:
    """The same for the mean that has this record, and its covariates. What was misread is added to the list."""
    changes: dict[str, Any] = {} if grid is variable.grid else {"grid": grid}
    values = _released_values(variable.mean, grid, recorded)
    if values is not None:
        changes["mean"] = Mean(values, grid)
        misread.append("the mean")
    if variable.trend and isinstance(recorded, dict):
        covariates = {}
        for name, covariate in variable.trend.covariates.items():
            values = _released_values(covariate, grid, recorded.get("covariates", {}).get(name))
            if values is not None:
                covariates[name] = values
                misread.append(f"the covariate '{name}'")
        if covariates:
            changes["trend"] = variable.trend.with_covariates(covariates, grid)
    return variable.changed(**changes) if changes else variable


def _released_values(mean: Mean, grid: Domain, recorded: Any) -> Any:
    """What an earlier release read, if the record is of that."""
    if mean.released is not None and mean.record() != recorded:
        with suppress(InputError):
            if Mean(mean.released, grid).record() == recorded:
                return mean.released
    return None


def _with_recorded_sampling(variable: Variable, workflow: dict[str, Any]) -> Variable:
    """The first release recorded the default tolerance as if it had been given, and had no tiles.

    It also took rounded coordinates for an uneven axis, and held tied normal scores at one value.
    """
    changes: dict[str, Any] = {}
    problem = variable.problem
    method = workflow["method"]["name"]
    if variable.given_tolerance is None and workflow["tolerance"] == DEFAULT_TOLERANCE:
        changes["given_tolerance"] = DEFAULT_TOLERANCE
        problem = replace(problem, is_binding=True, prefers_speed=False)
    if variable.method.is_automatic and workflow["tolerance"] is not None:
        problem = replace(problem, chosen_before=method)
    if variable.is_tiled and variable.method.is_automatic and method != Tiled.name:
        changes |= {"is_tiled": False, "mean": Mean(variable.given_mean, variable.grid)}
        problem = replace(problem, chosen_before=method)
    written = variable.grid.as_written()
    if written is not variable.grid and written.settings() == workflow["grid"]:
        changes["grid"] = written
        problem = replace(problem, grid=written.with_mask(None))
    if variable.intervals and "intervals" not in (workflow["observations"] or {}):
        changes["draws_ties"] = False
    if problem is not variable.problem:
        changes["problem"] = problem
    return variable.changed(**changes) if changes else variable


def _with_recorded_errors(variable: Variable, recorded: dict[str, Any] | None) -> Variable:
    """Release 0.1 took measurement errors through a transform with a step that did not follow the units."""
    wells = variable.observations
    if not (wells and recorded and variable.transforms_errors) or "error_slopes" in recorded:
        return variable
    kept = variable.gaussian_errors(as_released=True)
    right = variable.gaussian_errors(as_released=False)
    wrong = int(np.sum(~np.isclose(kept, right, rtol=_NOTICEABLE_ERROR, atol=0)))
    variable = variable.changed(has_released_errors=True, warnings=list(variable.warnings))
    if wrong:
        warning = (
            f"{wells.name}: an earlier release began this run, and took the measurement error of "
            f"{counted(wrong, 'observation')} through the transform wrongly. The run keeps that, so that its "
            "realizations belong together. For the right spread, run again in another folder."
        )
        variable.warn([warning])
    return variable
