"""Several variables against one."""

from collections.abc import Iterator
from functools import partial

import dask
import numpy as np
from generators import unit_grid
from measure import Row, best, milliseconds, times

import ensemble as en

COUNT, WELLS = 16, 200


def members(count: int, is_observed: bool) -> en.Ensemble:
    names, random = [f"v{at}" for at in range(count)], np.random.default_rng(0)
    wells = dict(zip("xy", random.random((2, WELLS)), strict=True)) | {
        name: random.normal(size=WELLS) for name in names
    }
    model = en.Exponential(length=0.1, variance=(np.eye(count) + 1) / 2 if count > 1 else 1.0)
    options = {"variables": names if count > 1 else None, "observations": wells if is_observed else None}
    return en.Ensemble(en.RandomField(model, unit_grid(256, 2), **options), COUNT, seed=1)


def seconds(count: int, case: str) -> float:
    made = members(count, "wells" in case)
    if "statistics" not in case:
        return best(partial(made.__getitem__, slice(None)), 2) / COUNT
    with dask.config.set(scheduler="synchronous"):  # a new Ensemble each time, since one keeps its statistics
        return best(lambda: en.Ensemble(made.field, COUNT, seed=1).statistics(), 3) / COUNT


def several() -> Iterator[Row]:
    for case in ("256²", f"256² with {WELLS} wells", "256² with statistics"):
        one = seconds(1, case)
        for count in (2, 4):
            own = seconds(count, case)
            ratio, target = f"{times(own / one)} the time", f"at most {1.5 * count:g}×"
            yield Row(f"{count} variables, {case}", milliseconds(own), f"one {milliseconds(one)}", ratio, target)


CASES = {"variables": several}
