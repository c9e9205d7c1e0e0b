"""The Sobol' design against independent realizations, on the field and the solver of workflows/darcy.toml."""

import runpy
import time
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from measure import Row, times

import ensemble as en

SOLVE = runpy.run_path(str(Path(__file__).parents[1] / "workflows/darcy.py"))["effective_permeability"]
CALLS, SEEDS, RMSE, MULTILEVEL_SEEDS = 1024, 50, 0.002, 2


class TimedModel:
    """Adds up the processor time of its calls."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __call__(self, field: xr.DataArray) -> float:
        began = time.thread_time()
        value = SOLVE(field)["permeability"]
        self.seconds += time.thread_time() - began
        return float(value)


def darcy_field() -> en.RandomField:
    nodes = np.linspace(0, 1, 5)
    return en.RandomField(en.Matern(nu=1.5, length=0.3), en.Grid(x=nodes, y=nodes), transform="lognormal")


def variance_rows(field: en.RandomField) -> Iterator[Row]:
    """Each call has the same law under both designs, so the variance of independent calls is that of all calls."""
    members = (en.Ensemble(field, CALLS, seed=seed, design="sobol") for seed in range(SEEDS))
    outputs = np.array([own.map(TimedModel()).values for own in members])
    by_scrambling = outputs.reshape(SEEDS, -1, 8).mean(axis=1)
    own, independent = by_scrambling.var(ddof=1) / 8, outputs.var() / CALLS
    reached = f"{times(independent / own)} less"
    yield Row(f"variance of the mean of {CALLS:,} calls", f"{own:.1e}", f"random {independent:.1e}", reached, "30×")


def multilevel(field: en.RandomField, design: str, seed: int) -> tuple[float, int]:
    model = TimedModel()
    result = en.Ensemble(field, 1, seed=seed, design=design).multilevel(model, RMSE, max_level=5)
    assert result.converged
    return model.seconds, int(result.samples.sum())


def sobol() -> Iterator[Row]:
    field = darcy_field()
    with dask.config.set(scheduler="synchronous"):
        yield from variance_rows(field)
        own, samples = np.mean([multilevel(field, "sobol", seed) for seed in range(MULTILEVEL_SEEDS)], axis=0)
        other, other_samples = multilevel(field, "random", 0)
    ours, peer = f"{own:.1f} s, {samples:,.0f} samples", f"random {other:.0f} s, {other_samples:,} samples"
    yield Row(f"model time of multilevel to rmse {RMSE}", ours, peer, f"{times(other / own)} less", "5×")


CASES = {"sobol": sobol}
