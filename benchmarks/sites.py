"""Scattered places beside GSTools, and the way from nothing to a first realization on sites with boreholes."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Row, best, megabytes, milliseconds, process, times

import ensemble as en

RES21 = Path(__file__).parents[2] / "shared" / "data" / "res21_wells.csv"
rng = np.random.default_rng(0)


def _even(*axes: tuple[int, float]) -> en.Grid:
    return en.Grid(*(step * np.arange(count) for count, step in axes))


def _spread(count: int, *extents: float) -> dict[str, np.ndarray]:
    places = {name: rng.uniform(0, extent, count) for name, extent in zip("xyz", extents, strict=False)}
    return places | {"value": rng.normal(size=count)}


def _wells(count: int, extents: tuple[float, ...], depths: np.ndarray) -> dict[str, np.ndarray]:
    """The values down each well are a random walk, so that close samples are alike."""
    heads = [np.repeat(extent * rng.uniform(0.03, 0.97, count), len(depths)) for extent in extents]
    values = np.cumsum(rng.normal(size=(count, len(depths))), axis=1).ravel() / np.sqrt(len(depths))
    return dict(zip("xyz", [*heads, np.tile(depths, count)], strict=False)) | {"value": values}


def _slope(observations: int) -> en.RandomField:
    x, y = rng.uniform(0, (100, 40), (80_000, 2)).T
    inside = np.flatnonzero(y < np.clip(70 - 0.6 * x, 15, 40))[:50_000]
    table = _spread(observations, 100, 15) if observations else None
    return en.RandomField(en.Exponential(length=(20, 2)), en.Points(x[inside], y[inside]), observations=table)


def _res21() -> en.RandomField:
    wells = pd.read_csv(RES21)
    axes = {"X, m": (71, 100.0), "Y, m": (92, 100.0), "Depth, m": (45, 0.5)}
    grid = en.Grid(*(wells[name].min() + step * np.arange(count) for name, (count, step) in axes.items()))
    observations = en.Observations(wells, value="Porosity", z="Depth")
    return en.RandomField(
        en.Exponential(length=(300, 300, 0.8)), grid, transform="normal-score", observations=observations
    )


def _cube(count: int, ndim: int) -> en.RandomField:
    return en.RandomField(en.Exponential(length=0.1), en.Points(*rng.uniform(0, 1, (ndim, count))))


TELESCOPED = np.cumsum([100.0] * 25 + [25.0] * 100 + [100.0] * 25)
SITES = {
    "a slope of 50,000 cells": lambda: _slope(0),
    "the slope with 200 observations": lambda: _slope(200),
    "80 × 60 nodes on 12 uneven layers": lambda: en.RandomField(
        en.Exponential(length=(200, 100, 3)),
        en.Grid(25.0 * np.arange(80), 25.0 * np.arange(60), np.cumsum(np.geomspace(0.5, 5, 12))),
    ),
    "a telescoped grid of 150²": lambda: en.RandomField(en.Exponential(length=500), en.Grid(TELESCOPED, TELESCOPED)),
    "an aquifer of 100 × 100 × 60, 12 wells of 40 samples": lambda: en.RandomField(
        en.Exponential(length=(200, 200, 2)),
        _even((100, 10.0), (100, 10.0), (60, 0.5)),
        observations=_wells(12, (990, 990), np.linspace(0.3, 29, 40)),
    ),
    "500², rotated, 300 observations": lambda: en.RandomField(
        en.Exponential(length=(500, 20), angle=35),
        _even((500, 10.0), (500, 10.0)),
        observations=_spread(300, 4990, 4990),
    ),
    "a section of 200², 6 soundings of 800 samples": lambda: en.RandomField(
        en.Exponential(length=(20, 0.5)),
        _even((200, 0.5), (200, 0.1)),
        observations=_wells(6, (99.5,), np.linspace(0.03, 19.8, 800)),
    ),
    "a reservoir of 100 × 100 × 50, spherical, 20 wells of 50 samples": lambda: en.RandomField(
        en.Spherical(length=(2000, 1000, 10)) + en.Nugget(variance=0.1),
        _even((100, 50.0), (100, 50.0), (50, 1.0)),
        observations=_wells(20, (4950, 4950), np.linspace(0.3, 48.7, 50)),
    ),
} | ({"71 × 92 × 45 around the 1,268 porosities of res21": _res21} if RES21.exists() else {})
LARGE_SITES = {
    "100,000 places in 2-d": lambda: _cube(100_000, 2),
    "1,000,000 places in 2-d": lambda: _cube(1_000_000, 2),
    "100,000 places in 3-d": lambda: _cube(100_000, 3),
    "50 × 50 × 100, 100 soundings of 1,000 samples": lambda: en.RandomField(
        en.Exponential(length=(20, 20, 0.5)),
        _even((50, 2.0), (50, 2.0), (100, 0.2)),
        observations=_wells(100, (98, 98), np.linspace(0.01, 19.7, 1000)),
    ),
}


def _first_realizations(names: list[str], target: str) -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            usage = process(sys.executable, __file__, name, result := Path(folder) / "result")
            each, error = map(float, result.read_text().split())
            ours = f"{usage.seconds - each:.1f} s to the first realization, then {milliseconds(each)}"
            rows.append(Row(name, ours, "", f"error {error:.1e}, {megabytes(usage.peak_bytes)}", target))
    return rows


def scattered() -> list[Row]:
    import gstools

    x, y = rng.uniform(0, 1, (2, 100_000))
    en.Ensemble(en.RandomField(en.Exponential(length=0.1), en.Points(x[:99], y[:99]), method="scattered"), 1)[0]
    began = time.perf_counter()
    members = en.Ensemble(en.RandomField(en.Exponential(length=0.1), en.Points(x, y)), 10, seed=1)
    set_up, ours = time.perf_counter() - began, best(lambda: members[:], 3) / 10
    peer, seeds = gstools.SRF(gstools.Exponential(dim=2, len_scale=0.1)), iter(range(100))
    theirs, name = best(lambda: peer((x, y), seed=next(seeds)), 2), f"GSTools {gstools.__version__}, 1,000 modes"
    return [
        Row(
            "100,000 places in 2-d, one realization",
            milliseconds(ours),
            f"{milliseconds(theirs)} {name}",
            f"{times(theirs / ours)} faster",
            "at least 50×",
        ),
        Row(
            "the same, set-up and ten realizations",
            f"{set_up + 10 * ours:.1f} s",
            f"{10 * theirs:.1f} s",
            f"{times(10 * theirs / (set_up + 10 * ours))} faster",
            "ahead",
        ),
    ]


CASES = {
    "scattered": scattered,
    "sites": lambda: _first_realizations([*SITES], "20 s, 2 GB and 1e-3"),
    "large-sites": lambda: _first_realizations([*LARGE_SITES], "about linear"),
}

if __name__ == "__main__":
    members = en.Ensemble((SITES | LARGE_SITES)[sys.argv[1]](), 2, seed=1)
    members[0]
    began = time.perf_counter()
    members[1]
    Path(sys.argv[2]).write_text(f"{time.perf_counter() - began} {members.covariance_error}")
