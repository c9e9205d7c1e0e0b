"""The rest of a workflow around a fitted covariance: how a run reads the same table, and a grid that covers it."""

import math
import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.api.fit_result import Fit, model_tables, names_in_a_run, table_lines, top_keys
from ensemble.core.dates import SECOND, written_duration
from ensemble.core.errors import InputError
from ensemble.core.written_dates import time_zone

_REALIZATIONS = 100
# A first grid is coarse, so that it runs in seconds. By the number of axes, the most cells along the longest.
_CELLS = {1: 500, 2: 100, 3: 25}
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
# In time the grid is coarser still, and there are only the last few steps.
_COARSER_IN_TIME = 2.5
_TIMES = 10
# For times that lie on no lattice of their own, in seconds.
_ROUND_DURATIONS = (1, 10, 60, 600, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, 86_400, 7 * 86_400, 30 * 86_400)


def observation_lines(fit: Fit, file: Path, sheet: str | None, missing: Sequence[float | str]) -> list[str]:
    shared: dict[str, Any] = {"file": file.as_posix()}
    shared |= {axis: fit.columns[axis] for axis in fit.axes if fit.columns[axis] != axis}
    shared |= {key: value for key, value in (("sheet", sheet), ("missing", missing), ("weights", fit.weights)) if value}
    if fit._time:
        columns = fit._time.columns
        keys = {
            "time": columns[0] if len(columns) == 1 else columns,
            "date_format": fit._time.format,
            "time_zone": fit._time.zone,
        }
        shared |= {key: value for key, value in keys.items() if value}
    if len(fit.variables) == 1:
        return table_lines("[observations]", shared | {"value": fit.column})
    lines = []
    for name, name_in_run in names_in_a_run(fit).items():
        lines += table_lines(f"[observations.{name_in_run}]", shared | {"value": fit.column[name]})
    return lines


def time_lines(fit: Fit) -> list[str]:
    """An axis over the last steps of the observations, for a fit in time."""
    survey = fit._survey
    if survey.times is None:
        return []
    revisits = survey.revisits()
    step = float(np.quantile(revisits, 0.5, method="lower")) if len(revisits) else float(np.ptp(survey.times)) / 100
    last = float(survey.times.max())
    steps = (survey.times - last) / step
    if np.abs(steps - np.round(steps)).max() > 1e-6:
        lengths = [length * SECOND for length in _ROUND_DURATIONS]
        step = (
            _round_step(step)
            if survey.time_kind == "numbers"
            else min(lengths, key=lambda length: abs(math.log(length / step)))
        )
        last = step * math.floor(last / step)
    first = last - step * min(_TIMES - 1, (last - survey.times.min()) // step)
    table: dict[str, Any] = {"start": first, "step": step, "stop": last}
    if survey.time_kind == "numbers":
        return table_lines("[time]", {key: float(f"{value:.15g}") for key, value in table.items()})
    for key, value in table.items():
        is_date = survey.time_kind == "dates" and key != "step"
        table[key] = _written_date(int(value), fit._time_zone) if is_date else written_duration(int(value))
    return table_lines("[time]", table)


def _written_date(moment: int, zone: str | None) -> str:
    date = datetime(1970, 1, 1) + timedelta(microseconds=moment)
    if zone is None:
        return date.isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
    named = f"[{zone}]" if "/" in zone else ""
    return date.replace(tzinfo=UTC).astimezone(time_zone(zone)).isoformat(" ") + named


def check_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"is {path}, which exists. Name a new file, or delete that one.", "--workflow")
    if not path.parent.is_dir():
        raise InputError(f"is {path}, but there is no folder {path.parent}. Make it first.", "--workflow")


def write_workflow(path: Path, fit: Fit, file: Path, sheet: str | None, missing: Sequence[float | str]) -> None:
    if not file.is_absolute():  # a workflow's files are relative to its own folder
        file = Path(os.path.relpath(file.resolve(), path.parent.resolve()))
    lines = table_lines(
        "# Written by ensemble fit.", {"seed": 1, "realizations": _REALIZATIONS} | top_keys(fit), digits=7
    )
    lines += ["", "# A coarse grid over all observations.", *table_lines("[grid]", _grid(fit))]
    if fit._time:
        lines += ["", "# The last steps of the observations.", *time_lines(fit)]
    lines += ["", *observation_lines(fit, file, sheet, missing)]
    lines += model_tables(fit)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _grid(fit: Fit) -> dict[str, Any]:
    """Cells are square in the horizontal."""
    extents = fit._survey.extents
    across = max((high - low for axis, (low, high) in extents.items() if axis != "z"), default=0.0)
    cells = _CELLS[len(extents)] / (_COARSER_IN_TIME if fit._time else 1)
    grid: dict[str, Any] = {}
    for axis, (low, high) in extents.items():
        if low == high:
            grid[axis] = [low]
            continue
        step = _round_step((high - low if axis == "z" else across) / cells)
        start = step * math.floor(low / step)
        stop = step * math.ceil(high / step)
        if axis == "lat":
            start = max(start, -step * (90 // step))
            stop = min(stop, step * (90 // step))
        ends = {"start": start, "stop": stop, "step": step}
        grid[axis] = {key: float(f"{value:.12g}") for key, value in ends.items()}
    return grid


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return min(factor * decade for factor in _ROUND_STEPS if factor * decade >= least * (1 - 1e-9))
