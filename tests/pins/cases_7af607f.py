"""One small problem for each way of making fields, and each kind of run, that came after commit 4801b96.

This file uses the public interface alone, so that it runs unchanged on commit 7af607f and on every later one.
"""

import os
import signal
import time
from dataclasses import dataclass, field, replace

import numpy as np
import pinned_cases
from pinned_cases import (
    BOX,
    EIGEN,
    LINE,
    MARKOV,
    NUGGET,
    PLANE,
    POINTS,
    REALIZATIONS,
    ROUGH,
    SEED,
    UNEVEN,
    even,
    some_values,
    wells,
)

import ensemble as en


@dataclass(frozen=True)
class Case(pinned_cases.Case):
    design: str = "random"
    dtype: str = "float64"
    run_options: dict = field(default_factory=dict)
    # For a stored run: the release's thresholds that were lowered, so that a small problem takes a large one's way.
    lowered: str = ""

    def members(self, count=4):
        random_field = en.RandomField(self.covariance, self.grid, method=self.method, **self.options)
        members = en.Ensemble(random_field, count, SEED, self.dtype, self.design)
        return members.refine(self.levels, self.window) if self.levels else members

    def run(self, path, count, **options):
        return self.members(count).run(path, **pinned_cases.STORED_OPTIONS | self.run_options | options)


def observed(covariance, grid, method, ways, table=None, options=None, **more):
    options = {"observations": table or wells(grid, 5)} | (options or {})
    return Case(covariance, grid, method, ways, options, **more)


LAYERS = en.Grid(x=0.2 * np.arange(6), y=0.25 * np.arange(4), z=[0.0, 0.1, 0.45, 0.5 + np.pi / 10])
TELESCOPED = en.Grid(x=[0.0, 0.4, 0.6, 0.7, 0.8, 1.2], y=[0.0, 0.2, 0.3, 0.7])
GLOBE = en.Grid(lon=np.arange(0.0, 360, 90), lat=[-90.0, -40.0, 35.0, 90.0])
MASKED = en.Grid(x=0.2 * np.arange(7), y=0.25 * np.arange(5), mask=np.arange(35).reshape(5, 7) % 4 > 0)
CORNERS = [(0.3 * column, 0.25 * row + 0.02 * column) for row in range(3) for column in range(4)]
QUADS = [[4 * row + at, 4 * row + at + 1, 4 * row + at + 5, 4 * row + at + 4] for row in range(2) for at in range(3)]
MESH = en.Mesh(CORNERS, {"quad": QUADS})
STATIONS = {"lon": [-10.0, 90.0, 100.0], "lat": [10.0, 35.0, 80.0], "value": [1.0, -2.0, 0.5]}
LONG, PLANETARY = en.Exponential(length=4.0), en.Exponential(length=5000)

METHODS = {
    "multiscale": Case(LONG, even(19, 14), "multiscale", "MultiscaleSampler Waves torus", **EIGEN),
    "multiscale-waves": Case(en.Gaussian(length=(4, 2, 1), angle=30), BOX, "multiscale", "Waves", **EIGEN),
    "multiscale-strips": Case(ROUGH, even(130, 128), "multiscale", "StripSampler", is_large=True),
    "multiscale-levels": Case(LONG, PLANE, "multiscale", "TwoScaleStage", levels=2, **EIGEN),
    "layered": Case(ROUGH, LAYERS, "layered", "LayeredSampler", **EIGEN),
    "layered-long": Case(LONG, en.Grid(x=range(9), z=[0, 0.1, 1, np.pi]), "layered", "LayeredSampler", **EIGEN),
    "layered-globe": Case(PLANETARY, GLOBE, "layered", "LayeredSampler poles", **EIGEN),
    "globe-levels": Case(PLANETARY, GLOBE, "layered", "KrigingStage", levels=1, **EIGEN),
    "sublattice": Case(ROUGH, TELESCOPED, "sublattice", "PaddedSampler"),
    "scattered": Case(ROUGH + NUGGET, POINTS, "scattered", "ScatteredSampler"),
    "scattered-mesh": Case(ROUGH, MESH, "scattered", "ScatteredSampler"),
    "waves": Case(en.HoleEffect(length=0.3), POINTS, "waves", "WaveSampler"),
    "waves-bessel": Case(en.Bessel(length=0.3), PLANE, "waves", "WaveSampler"),
    "parts-zonal": Case(ROUGH + en.Spherical(length=(np.inf, 0.6)), PLANE, "parts", "SumSampler ZonalSampler"),
    "parts-power": Case(en.Power(alpha=1.2), PLANE, "parts", "", **EIGEN),
    "common-noise": Case(ROUGH, PLANE, "common-noise", ""),
    "common-noise-points": Case(ROUGH, POINTS, "common-noise", ""),
    "masked": Case(ROUGH, MASKED, "circulant", "masks", {"transform": "lognormal"}, levels=1),
    "mesh": Case(ROUGH, MESH, "cholesky", ""),
    "product": Case(ROUGH * en.Wendland(length=0.9) + en.Cubic(length=0.7), PLANE, "cholesky", ""),
    "further-models": Case(
        en.Stable(length=0.4, alpha=1.3) + en.RationalQuadratic(length=0.3, alpha=2) + en.Circular(length=0.5),
        PLANE,
        "cholesky",
        "",
    ),
    "correlation-of-values": Case(
        ROUGH, LINE, "cholesky", "", {"transform": en.Lognormal(mean=2.0, std=1.5, correlation_of="values")}
    ),
}

FIVE = wells(PLANE, 5)
LIMITS = FIVE | {"value": [1.0, np.nan, np.nan, 0.3, np.nan]}
LIMITS |= {"lower": [np.nan, 0.5, -np.inf, np.nan, 1.0], "upper": [np.nan, np.inf, 0.2, np.nan, 1.5]}
TIES = FIVE | {"value": [0.0, 0.0, 1.0, 2.5, 0.0]}
FACIES = FIVE | {"value": [0, 1, 1, 2, 0]}
WEIGHTED = en.Observations(FIVE | {"share": [1.0, 2.0, 1.0, 3.0, 1.0]}, weights="share")
SLOPE = {"mean": en.Trend(degree=1)}
CONDITIONING = {
    "limits": observed(ROUGH, PLANE, "circulant", "IntervalChain", LIMITS),
    "limits-levels": observed(MARKOV, PLANE, "arma", "IntervalChain FinerLevel", LIMITS, {"mean": 0.5}, levels=1),
    "ties": observed(ROUGH, PLANE, "circulant", "IntervalChain", TIES, {"transform": "normal-score"}),
    "facies": observed(
        ROUGH, PLANE, "cholesky", "IntervalChain", FACIES, {"transform": en.Categories(proportions=(0.3, 0.5, 0.2))}
    ),
    "trend": observed(ROUGH, PLANE, "circulant", "basis", options=SLOPE),
    "trend-levels": observed(ROUGH, MASKED, "circulant", "basis FinerLevel", options=SLOPE, levels=1),
    "covariate": observed(
        ROUGH, PLANE, "cholesky", "basis", options={"mean": en.Trend(covariates={"rise": lambda x, y: x * y})}
    ),
    "weights": observed(ROUGH, PLANE, "circulant", "", WEIGHTED),
    "observed-power": observed(en.Power(alpha=1.0), PLANE, "cholesky", "", **EIGEN),
    "observed-scattered": observed(ROUGH + NUGGET, POINTS, "scattered", "PaddedSampler ScatteredSampler"),
    "observed-layers": observed(ROUGH, LAYERS, "layered", "LayeredSampler", **EIGEN),
    "observed-globe": observed(PLANETARY, GLOBE, "layered", "FinerLevel", STATIONS, levels=1, **EIGEN),
    "observed-multiscale": observed(LONG, PLANE, "multiscale", "FinerLevel", levels=1, **EIGEN),
    "iterative": observed(
        ROUGH, even(75, 70), "circulant", "IterativeKriging", wells(even(75, 70), 5100, False), is_large=True
    ),
}

TILE = {"run_options": {"tile": {"x": 4, "y": 3}, "statistics": {"variogram": True, "quantiles": [0.5]}}}
TILES = {
    "tiled": Case(ROUGH + NUGGET, PLANE, "tiled", "TiledSampler", **TILE),
    "tiled-long": Case(en.Matern(nu=1.5, length=(9, 5), angle=30), PLANE, "tiled", "Pyramid", **TILE),
    "tiled-3d": Case(en.Exponential(length=0.1), BOX, "tiled", "TiledSampler", is_large=True),
    "tiled-site": observed(
        ROUGH + NUGGET,
        MASKED,
        "tiled",
        "WindowConditioner",
        options={"mean": lambda x: 0.2 * x, "transform": "lognormal"},
        dtype="float32",
        **TILE,
    ),
    "tiled-trend": observed(ROUGH, PLANE, "tiled", "WindowConditioner basis", options=SLOPE, **TILE),
    "tiled-limits": observed(ROUGH, PLANE, "tiled", "WindowConditioner IntervalChain", LIMITS, **TILE),
}

MATRIX, NAMES = [[0.09, -0.45], [-0.45, 9.0]], {"variables": ["c", "phi"]}
PAIR = en.Exponential(length=0.3, variance=MATRIX)
THREE = PAIR + en.Spherical(length=0.9, variance=[[0.04, 0.0], [0.0, 0.0]]) + en.Nugget(variance=[[0.01, 0], [0, 1]])
PLACES = {name: FIVE[name] for name in "xy"}
SAMPLES = PLACES | {"c": [12.0, np.nan, 7.5, 9.0, 11.0], "phi": [28.0, 33.0, np.nan, 31.0, 29.5]}
SOIL = NAMES | {"mean": {"c": 2.3, "phi": 30.0}, "transform": {"c": "lognormal"}}
BOUNDED = {"c": LIMITS, "phi": PLACES | {"value": [28.0, 33.0, 30.0, 31.0, 29.5], "error": [0.5] * 5}}
VARIABLES = {
    "variables": Case(THREE, PLANE, "circulant", "JointGenerator WhiteNoise", SOIL),
    "variables-levels": Case(THREE, MASKED, "circulant", "JointRefiner", SOIL, levels=2),
    "variables-window": Case(
        en.Exponential(length=1.0, variance=MATRIX, separable=True) + en.Nugget(variance=[[0.01, 0], [0, 1]]),
        even(9, 8),
        "arma",
        "JointRefiner",
        NAMES,
        levels=2,
        window={"x": (0.4, 0.8)},
    ),
    "variables-own-transform": Case(PAIR, LINE, "cholesky", "FunctionMap", NAMES | {"transform": {"phi": np.tanh}}),
    "cokriging": observed(THREE, PLANE, "circulant", "Cokriging", SAMPLES, SOIL),
    "cokriging-levels": observed(THREE, PLANE, "circulant", "Cokriging FinerLevel", SAMPLES, NAMES, levels=2),
    "cokriging-trend": observed(PAIR, PLANE, "cholesky", "basis", SAMPLES, NAMES | {"mean": {"phi": SLOPE["mean"]}}),
    "cokriging-limits": observed(PAIR, PLANE, "circulant", "IntervalChain", BOUNDED, NAMES),
    "cokriging-scattered": observed(PAIR, POINTS, "scattered", "PaddedSampler", SAMPLES, SOIL),
}


SOBOL = {
    "sobol": Case(ROUGH, PLANE, "circulant", "Design"),
    "sobol-levels": Case(MARKOV, LINE, "arma", "Design", levels=2),
    "sobol-points": Case(ROUGH, POINTS, "scattered", "Design", is_large=True),
    "sobol-observed": observed(ROUGH, PLANE, "circulant", "Design FinerLevel", levels=1, is_large=True),
    "sobol-trend": observed(ROUGH, PLANE, "cholesky", "Design basis", options=SLOPE),
    "sobol-variables": Case(THREE, PLANE, "circulant", "Design", SOIL, is_large=True),
    "sobol-cokriging": observed(THREE, PLANE, "circulant", "Design Cokriging", SAMPLES, SOIL, levels=1, is_large=True),
}
CASES = METHODS | CONDITIONING | TILES | VARIABLES
CASES |= {name: replace(case, design="sobol", **EIGEN) for name, case in SOBOL.items()}


class Positive(en.Statistic):
    def chunk(self, fields):
        return {"share_positive": (fields > 0).sum("realization")}


def summary(fields):
    return {"peak": fields.values.max(), "ends": fields.values.ravel()[[0, -1]]}


def fragile(fields):
    return np.nan if fields.realization == 1 else fields.values.mean()


def first_value(fields):
    """If the environment names a call, this kills its process there. The calls just before are slow, and so saved."""
    last = int(os.environ.get("PINS_LAST_CALL", "-1"))
    if last - 5 <= fields.realization < last:
        time.sleep(0.03)
    if fields.realization == last:
        os.kill(os.getpid(), signal.SIGKILL)
    return fields.values.flat[0]


ASKED = {"variogram": True, "skewness": True, "quantiles": [0.1, 0.5], "exceedance": [0.5], "custom": [Positive()]}
SEARCH = {"model": first_value, "probability": {"above": 2.5, "relative_error": 0.3, "initial_samples": 100}}
MULTILEVEL = {"model": summary, "multilevel": {"rmse": 0.3, "output": "peak", "initial_samples": 16, "max_level": 3}}
FRAGILE = {"model": fragile, "on_failure": "record", "max_failures": 0.5}
STUDIES = {
    "statistics": Case(ROUGH, PLANE, "circulant", "", run_options={"statistics": ASKED}),
    "bins": Case(ROUGH, POINTS, "cholesky", "", run_options={"statistics": {"bins": True, "variogram": True}}),
    "failures": Case(ROUGH, LINE, "circulant", "", run_options=FRAGILE),
    "multilevel": Case(MARKOV, LINE, "arma", "", run_options=MULTILEVEL),
    "sobol-multilevel": Case(MARKOV, LINE, "arma", "Design", design="sobol", run_options=MULTILEVEL),
    "search": Case(ROUGH, LINE, "circulant", "", run_options=SEARCH),
    "variables-model": Case(PAIR, LINE, "circulant", "", SOIL, run_options={"model": lambda both: both.c.max()}),
}

STORED = {name: case for name, case in CASES.items() if not case.is_large} | STUDIES
STORED |= {
    "iterative": observed(ROUGH + NUGGET, PLANE, "auto", "IterativeKriging", lowered="dense solve"),
    "cokriging-iterative": observed(PAIR, PLANE, "auto", "IterativeKriging", SAMPLES, SOIL, lowered="dense solve"),
    "sequential": observed(ROUGH + NUGGET, TELESCOPED, "auto", "SequentialOperator", lowered="from nodes"),
    "cokriging-sequential": observed(
        THREE, PLANE, "auto", "SequentialOperator", SAMPLES, SOIL, lowered="from nodes", levels=1
    ),
    "layers-levels": Case(ROUGH, UNEVEN, "auto", "KrigingStage", levels=1, lowered="dense refinement"),
    "globe-iterative": Case(PLANETARY, GLOBE, "layered", "GlobePreconditioner", levels=1, lowered="rough solve"),
    "sobol-observed": observed(ROUGH, LINE, "circulant", "Design FinerLevel", design="sobol", levels=1),
    "sobol-cokriging": observed(
        THREE, LINE, "circulant", "Design", {key: SAMPLES[key] for key in ("x", "c", "phi")}, SOIL, design="sobol"
    ),
    "automatic": Case(ROUGH, LAYERS, "auto", ""),
}
# Runs that were stopped in the middle of a pass over the tiles, or of a search. Each is that of a case in `STORED`.
UNFINISHED = {
    "tiles-failed": "tiled-site",
    "tiles-killed": "tiled-site",
    "search-failed": "search",
    "search-killed": "search",
}


def values_of(fields):
    """Some values of each variable in a DataArray or a Dataset of realizations."""
    arrays = fields.data_vars if hasattr(fields, "data_vars") else {"field": fields}
    return {name: some_values(np.nan_to_num(array.values.astype(float))) for name, array in arrays.items()}


def fresh_values(name):
    return values_of(CASES[name].members()[REALIZATIONS])


def results_of(case, run):
    """What is compared of a stored run: its fields, and what was computed from them."""
    results = values_of(run.fields(case.levels))
    statistics = run.statistics(case.levels)
    for name, array in statistics.data_vars.items():
        if name.endswith(("mean", "variance", "variogram", "quantiles", "skewness", "exceedance", "share_positive")):
            results[name] = array.values
    if "model" in case.run_options:
        results |= {f"model_{name}": array.values for name, array in run.outputs().data_vars.items()}
    if "multilevel" in case.run_options:
        results |= {f"multilevel_{name}": run.multilevel()[name].values for name in ("estimate", "standard_error")}
    if "probability" in case.run_options:
        results |= {f"search_{name}": run.probability()[name].values for name in ("estimate", "calls", "failing_field")}
    return {name: np.nan_to_num(values.astype(float)) for name, values in results.items()}
