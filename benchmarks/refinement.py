"""Refining against generating directly, and multilevel against plain Monte Carlo."""

import runpy
import time
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
from generators import each, ours, unit_grid
from measure import Row, best, milliseconds, times

import ensemble as en

RMSE = 0.002


def refining() -> Iterator[Row]:
    models = {
        "separable exponential": (en.Exponential(length=0.1, separable=True), "at most 3×"),
        "Matérn 3/2": (en.Matern(nu=1.5, length=0.1), "at most 5×"),
    }
    for name, (covariance, target) in models.items():
        direct = each(ours(covariance, unit_grid(1025, 2)), 5)
        refined = each(en.Ensemble(en.RandomField(covariance, unit_grid(65, 2)), 1, seed=1).refine(4), 5)
        case, ratio = f"65² refined to 1025², {name}", f"{times(refined / direct)} the time"
        yield Row(case, milliseconds(refined), f"directly {milliseconds(direct)}", ratio, target)


def uneven_grids() -> Iterator[Row]:
    layers = en.Grid(x=25.0 * np.arange(80), y=25.0 * np.arange(60), z=np.cumsum(np.linspace(0.5, 5, 12)))
    steps = np.cumsum([100.0] * 25 + [25.0] * 100 + [100.0] * 25)
    sites = {
        "80 × 60 nodes on 12 layers": (en.Exponential(length=(200, 100, 3)), layers),
        "150² telescoped": (en.Exponential(length=500), en.Grid(x=steps, y=steps)),
        "a 2° globe": (en.Exponential(length=1000), en.Grid(lon=range(0, 361, 2), lat=range(-90, 91, 2))),
    }
    for name, (covariance, grid) in sites.items():
        direct = each(ours(covariance, grid.refined()), 2)
        refined = each(en.Ensemble(en.RandomField(covariance, grid), 1, seed=1).refine(1), 2)
        ratio = f"{times(refined / direct)} the time"
        yield Row(f"{name}, refined once", milliseconds(refined), f"directly {milliseconds(direct)}", ratio, "")


def multilevel() -> Iterator[Row]:
    """Plain Monte Carlo gets the same finest level and standard error. Its time is scaled up from 200 samples."""
    solver = runpy.run_path(str(Path(__file__).parents[1] / "workflows/darcy.py"))["effective_permeability"]
    covariance = en.Matern(nu=1.5, length=0.3)
    members = en.Ensemble(en.RandomField(covariance, unit_grid(5, 2), transform="lognormal"), 1, seed=7)
    with dask.config.set(scheduler="synchronous"):
        members.multilevel(solver, 0.1, output="permeability")
        began = time.perf_counter()
        found = members.multilevel(solver, RMSE, output="permeability")
        seconds = time.perf_counter() - began
        finest = members.grid.refined(int(found.level[-1]))
        plain = en.Ensemble(en.RandomField(covariance, finest, transform="lognormal"), 200, seed=7).map(solver)
        count = float(found.variance[1] / found.standard_error**2)
        plain_seconds = count * best(plain.compute, 2) / 200
    peer = f"{count:,.0f} samples of {finest.shape[0]}², {plain_seconds:,.0f} s"
    yield Row(f"multilevel Darcy, rmse {RMSE}", f"{seconds:.0f} s", peer, times(plain_seconds / seconds), "10×")


CASES = {"refinement": refining, "uneven-refinement": uneven_grids, "multilevel": multilevel}
