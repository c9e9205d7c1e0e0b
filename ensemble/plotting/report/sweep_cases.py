"""What the report of a sweep reads of each case: its curves and its main numbers, but no maps."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ensemble.core.errors import RunError
from ensemble.estimators.registry import ESTIMATORS
from ensemble.reductions.reduction import Results
from ensemble.runs.sweeps.cases import Case
from ensemble.runs.sweeps.rates import error_curves
from ensemble.storage.folder import Folder
from ensemble.storage.zarr_format import ArrayLayout, read_store

log = logging.getLogger("ensemble")

# A sampler that errs by less than this errs by rounding, which follows no power.
_ROUNDING = 1e-12
_MOST_OUTPUTS = 3


class Measure(NamedTuple):
    """One number of a case. An error or a time is drawn on a logarithmic scale, and a power is fitted to it."""

    value: float
    stderr: float | None = None
    follows_a_power: bool = True


@dataclass
class StoredCase:
    case: Case
    folder: Folder
    status: dict[str, Any]  # its entry in the sweep's

    def _curves(self, name: str) -> Results | None:
        def rows(layout: ArrayLayout, shape: tuple[int, ...]) -> int | None:
            is_curve = all(dim in ("direction", "lag", "level") or dim.endswith("samples") for dim in layout.dims)
            return None if is_curve else 0

        try:
            return read_store(self.folder, f"statistics/{name}.zarr", rows)
        except RunError as error:
            log.warning("The report leaves out the curves of the case %s: %s", self.case, error)
            return None

    @property
    def finest(self) -> int:
        return len(self.status["run"]["levels"]) - 1 if self.status["run"] else 0

    @cached_property
    def statistics(self) -> Results:
        """Of the finest level. Empty if there are none."""
        return (self._curves(f"level{self.finest}") if self.status["run"] else None) or Results()

    @cached_property
    def level_convergence(self) -> Results:
        return (self._curves("levels") if self.finest else None) or Results()

    @cached_property
    def measures(self) -> dict[str, Measure]:
        run = self.status["run"]
        if not run:
            return {}
        measures = {}
        for name, (_, errors) in error_curves(self.statistics).items():
            measures[error_title(name)] = Measure(float(errors[-1]))
        if run["covariance_error"] > _ROUNDING:
            measures["covariance error of the sampler"] = Measure(run["covariance_error"])
        if run["levels"][-1].get("level_difference"):
            measures["RMS difference from the level before"] = Measure(run["levels"][-1]["level_difference"])
        if self.status["seconds_each"]:
            measures["CPU seconds for a realization"] = Measure(self.status["seconds_each"])
        for name, output in list(run.get("model", {}).items())[:_MOST_OUTPUTS]:
            if output["mean"] is not None:
                measures[f"mean of {name}"] = Measure(output["mean"], output["stderr"], follows_a_power=False)
        for name in ESTIMATORS:
            estimate = run.get(name, {})
            if estimate.get("estimate") is not None:
                measures[f"{name} estimate"] = Measure(estimate["estimate"], estimate.get("standard_error"), False)
        return measures


def error_title(name: str) -> str:
    """That of the curve NAME_error."""
    words = name.replace("convergence", "RMS").replace("frobenius", "Frobenius").replace("_", " ")
    return f"{words} error"


def grouped(cases: Sequence[StoredCase], axis: int) -> list[list[StoredCase]]:
    """The cases that differ only along this axis."""
    groups: dict[tuple[int, ...], list[StoredCase]] = {}
    for stored in cases:
        index = stored.case.index
        groups.setdefault(index[:axis] + index[axis + 1 :], []).append(stored)
    return list(groups.values())
