"""The rest of a workflow around a fitted covariance: how a run reads the same table, and a grid that covers it."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ensemble.api.fit_result import Fit, model_tables, names_in_a_run, table_lines, top_keys
from ensemble.core.errors import InputError

_REALIZATIONS = 100
# A first grid is coarse, so that it runs in seconds. By the number of axes, the most cells along the longest.
_CELLS = {1: 500, 2: 100, 3: 25}
_ROUND_STEPS = (1, 2, 2.5, 5, 10)


def observation_lines(fit: Fit, file: Path, sheet: str | None, missing: Sequence[float | str]) -> list[str]:
    shared: dict[str, Any] = {"file": file.as_posix()}
    shared |= {axis: fit.columns[axis] for axis in fit.axes if fit.columns[axis] != axis}
    shared |= {key: value for key, value in (("sheet", sheet), ("missing", missing), ("weights", fit.weights)) if value}
    if len(fit.variables) == 1:
        return table_lines("[observations]", shared | {"value": fit.column})
    lines = []
    for name, name_in_run in names_in_a_run(fit).items():
        lines += table_lines(f"[observations.{name_in_run}]", shared | {"value": fit.column[name]})
    return lines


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
    lines += ["", *observation_lines(fit, file, sheet, missing)]
    lines += model_tables(fit)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _grid(fit: Fit) -> dict[str, Any]:
    """Cells are square in the horizontal."""
    extents = fit._survey.extents
    across = max((high - low for axis, (low, high) in extents.items() if axis != "z"), default=0.0)
    grid: dict[str, Any] = {}
    for axis, (low, high) in extents.items():
        if low == high:
            grid[axis] = [low]
            continue
        step = _round_step((high - low if axis == "z" else across) / _CELLS[len(extents)])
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
