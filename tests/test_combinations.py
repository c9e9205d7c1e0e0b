"""Each pair of features in docs/combinations.md is refused clearly, and nothing is written.

To add a pair, add its row there and a function here. `@refused` takes the row's first two cells, and a pattern that
the message must match.
"""

import re
import tempfile
from pathlib import Path

import model_grids
import numpy as np
import pytest
import xarray as xr

import ensemble as en
from ensemble.cli.commands.sweeps import sweep_request_of
from ensemble.io.exports import export_fields

PAGE = Path(__file__).parents[1] / "docs/combinations.md"
TEXT_WITHOUT_LINKS = re.sub(r"\[([^\]]+)\]\([^)]+\)", r"\1", PAGE.read_text("utf-8"))
ROWS = [line.strip("| ").split(" | ") for line in TEXT_WITHOUT_LINKS.splitlines() if line.startswith("| ")][1:]
CASES = {}

MODEL = en.Exponential(length=2.0)
GRID = en.Grid(x=np.arange(6.0), y=np.arange(5.0))
POINTS = en.Points(x=[0.0, 1.0, 3.5], y=[0.0, 2.0, 1.0])
GLOBE = en.Grid(lon=np.arange(0.0, 360, 60), lat=[-30.0, 0.0, 30.0])
WELLS = {"x": [1.0, 3.0], "y": [1.0, 2.0], "value": [0.5, 1.5]}
COMPLEX = {"name": "spectral", "complex": True}
SPECTRUM = en.PowerSpectrum(lambda kx, ky: np.exp(-(kx**2) - ky**2))


class Total(en.Statistic):
    def chunk(self, fields):
        return fields.sum("realization")


def refused(feature, other, message):
    def register(attempt):
        CASES[feature, other] = attempt, message
        return attempt

    return register


def members(domain=GRID, covariance=MODEL, **options):
    return en.Ensemble(en.RandomField(covariance, domain, **options), 4, seed=1)


def test_the_table_and_the_cases_have_the_same_pairs():
    assert sorted((feature, other) for feature, other, _why, _way_out in ROWS) == sorted(CASES)


@pytest.mark.parametrize("pair", [tuple(row[:2]) for row in ROWS], ids=" with ".join)
def test_the_pair_is_refused(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attempt, message = CASES[pair]
    with pytest.raises(en.InputError, match=message):
        attempt()
    assert list(tmp_path.iterdir()) == []


# Refinement


@refused("refinement", "points or a mesh", "needs a grid, not scattered points. You can leave levels out")
def _():
    members(POINTS).refine(1).run("out")


@refused("refinement", "a large grid with no even axis, on no even lattice", "even along some axis.*or a window")
def _():
    axis = np.cumsum(1.02 ** np.arange(60))
    en.refine(xr.DataArray(np.zeros((60, 60)), {"y": axis, "x": axis}), MODEL)


@refused("refinement", "very many observations between the nodes", "at most 5,000. Refine a window")
def _():
    table = {"x": 0.3 + np.arange(5001.0), "value": np.zeros(5001)}
    members(en.Grid(x=np.arange(5002.0)), observations=table).refine(1).run("out")


@refused("refinement", "a complex field", "needs a real field")
def _():
    members(method=COMPLEX).refine(1).run("out")


@refused("refinement", "a power spectrum", "a covariance between the nodes")
def _():
    members(covariance=SPECTRUM, method="spectral").refine(1).run("out")


@refused("a window", "points or a mesh", "Give a range for axes of a grid")
def _():
    members(POINTS).refine(1, window={"x": (0.0, 1.0)}).run("out")


@refused("a window", "the edge of a global grid", "Use a window on each side")
def _():
    members(GLOBE).refine(1, window={"lon": (-90.0, 60.0)}).run("out")


# Sites and covariances


@refused("`lon` and `lat`", "`x`, `y` or `z`", "cannot be combined with lon and lat.* project them")
def _():
    en.Grid(lon=[0.0, 1.0], lat=[0.0, 1.0], z=[0.0, 1.0])


@refused("anisotropy", "the globe", "the same in all directions. Give one length")
def _():
    members(GLOBE, en.Exponential(length=(900.0, 300.0))).run("out")


@refused("Brownian motion or bridge", "the globe", "not defined on the sphere. Choose a stationary one")
def _():
    members(GLOBE, en.BrownianMotion()).run("out")


@refused("a quadrature rule", "the globe", "no quadrature rule on the sphere.* leave out its options")
def _():
    members(GLOBE, method={"name": "karhunen-loeve", "nodes": 4}).run("out")


@refused("a power spectrum", "a sum of covariances", "cannot be part of a sum")
def _():
    members(covariance=SPECTRUM + MODEL, method="spectral").run("out")


# Transforms and observations


@refused("a complex field", "a transform", "need a real field. Leave one out")
def _():
    members(method=COMPLEX, transform="lognormal").run("out")


@refused("a complex field", "observations", "need a real field. Leave one out")
def _():
    members(method=COMPLEX, observations=WELLS).run("out")


@refused("observations", "a transform with no inverse", "transform.inverse is missing.* so give it")
def _():
    members(transform=np.square, observations=WELLS).run("out")


@refused("observations", "a site that is out of reach of them all", "no observation anywhere near the grid")
def _():
    members(observations=WELLS | {"x": [100.0, 300.0]})


@refused("an estimated trend", "a lognormal with a physical `mean`", "a mean of its own. Use plain")
def _():
    members(mean=en.Trend(), transform=en.Lognormal(mean=2, std=1), observations=WELLS).run("out")


@refused("an estimated trend", '`correlation_of = "values"`', "no one correlation. Leave out")
def _():
    members(mean=en.Trend(), transform=en.NormalScore(correlation_of="values"), observations=WELLS).run("out")


@refused("a trend in longitude", "a field around the globe", "would jump.* latitude alone")
def _():
    wells = {"lon": [0, 90, 200], "lat": [0, 20, -5], "value": [1, 2, 3]}
    members(GLOBE, mean=en.Trend(degree=1), observations=wells).run("out")


@refused("an unknown mean or trend", "only one-sided intervals, such as two categories", "Give a known mean")
def _():
    members(mean=en.Trend(), transform=en.Categories(thresholds=0, values=[0.5, 1.5]), observations=WELLS).run("out")


@refused("observed categories", "a measurement error", "a category cannot have. Give error = 0")
def _():
    wells = en.Observations(WELLS, error=0.1)
    members(transform=en.Categories(thresholds=0, values=[0.5, 1.5]), observations=wells).run("out")


@refused("over 1,000 intervals", "very many observations", "5,001 intervals.* Thin them")
def _():
    members(observations={"x": np.linspace(0, 5, 5001), "y": np.ones(5001), "value": ["<1"] * 5001}).run("out")


@refused("a constant `mean`", "a transform that sets the distribution", "sets the distribution itself. Leave it out")
def _():
    members(mean=2.0, transform="normal-score", observations=WELLS).run("out")


# Statistics


@refused("a complex field", "quantiles, exceedance, skewness, kurtosis or `matrix`", "needs a real field.* Leave it")
def _():
    members(method=COMPLEX).statistics(quantiles=[0.5])


@refused("`spectrum` or `all_lags`", "points, a mesh or an uneven grid", "needs a grid with even spacing. Leave it")
def _():
    members(POINTS).statistics(spectrum=True)


# Models and fits


@refused("refinement", "an undamped hole effect, or oblique infinite lengths, on a large grid", "cannot embed waves")
def _():
    members(en.Grid(x=range(100), y=range(100)), en.Bessel(length=4)).refine(1)[0]


@refused("the circular or Bessel model", "3-d or the globe", "not a covariance on the sphere.* Use hole-effect")
def _():
    members(GLOBE, en.Bessel(length=900))


@refused("the power variogram", "a transform that sets the distribution", "has no variance. Use a model with a sill")
def _():
    members(covariance=en.Power(alpha=1), transform="normal-score", observations=WELLS)


@refused("the power variogram", "a product", "no covariance to multiply. Add it")
def _():
    members(covariance=MODEL * en.Power(alpha=1))


@refused("a correlation of values", "a covariance that is not stationary", "needs a stationary covariance")
def _():
    members(covariance=en.BrownianMotion(), transform=en.Lognormal(mean=1, std=1, correlation_of="values"))


@refused("an anisotropic fit", "the globe", "only isotropic fits are built. Project")
def _():
    en.fit({"lon": [0, 1, 2], "lat": [0, 2, 1], "v": [1, 2, 3]}, "v", lon="lon", lat="lat", anisotropic=True)


# Exports


@refused("GeoTIFF, GRDECL or MODFLOW export", "points or a mesh", "needs a grid.* Export it as .vtu")
def _():
    export_fields(members(POINTS)[0], Path("PERMX.grdecl"), "grdecl")


@refused("GeoTIFF export", "a grid that is uneven in plan", "unevenly spaced in plan. Export it as NetCDF")
def _():
    export_fields(members(en.Grid(x=[0.0, 1.0, 3.0], y=[0.0, 1.0]))[0], Path("k.tif"), "geotiff")


@refused("GeoTIFF export", "a line or a vertical section", "holds maps.* Export it as NetCDF")
def _():
    export_fields(members(en.Grid(x=[0.0, 1.0], z=[0.0, 1.0]))[0], Path("k.tif"), "geotiff")


# Tiles


@refused("refinement", "the method `tiled`", "levels cannot be added to a field of the method tiled. Give the finest")
def _():
    members(covariance=en.Nugget(), method="tiled").refine(1)


@refused("a run by tiles", "a model", "model needs whole fields, but this run is by tiles. Leave it out")
def _():
    members(covariance=en.Nugget(), method="tiled").run("out", tile=3, model=np.sum)


@refused(
    "a run by tiles",
    "`spectrum`, `all_lags`, `matrix`, `bins`, or your own statistics unless node-wise",
    "spectrum needs whole",
)
def _():
    members(covariance=en.Nugget(), method="tiled").run("out", tile=3, statistics={"spectrum": True})


@refused("`tile`", "another method than `tiled`", 'tile needs method = "tiled"')
def _():
    members().run("out", tile=3)


@refused("the method `tiled`", "very many observations", "number 5,001, but the method tiled takes up to 5,000")
def _():
    members(method="tiled", observations=dict.fromkeys(("x", "y", "value"), np.linspace(0, 4, 5001)))


@refused('`design = "sobol"`', "the method `tiled`", "the method tiled makes each window alone")
def _():
    en.Ensemble(members(method="tiled").field, 4, design="sobol")


# Several variables

MATRIX = [[1.0, 0.5], [0.5, 1.0]]
BOTH = {"covariance": en.Exponential(length=2.0, variance=MATRIX), "variables": ["c", "phi"]}


@refused("several variables", "a complex field", "several variables need real fields")
def _():
    members(**BOTH, method=COMPLEX)


@refused("several variables", "a power variogram", "several variables need a model with a sill")
def _():
    members(covariance=en.Power(alpha=1, variance=MATRIX), variables=["c", "phi"])


@refused("several variables", "a product of models", "a product of models takes one variable")
def _():
    members(covariance=MODEL * BOTH["covariance"], variables=["c", "phi"])


@refused("refining several variables from elsewhere", "gaps that differ between variables or realizations", "Keep the")
def _():
    data = members(**BOTH)[:]
    en.refine(data.assign(c=data.c.where(data.x > 0)), BOTH["covariance"])


@refused("`maps`, `eofs` or `norms`", "a run by tiles", "eofs needs whole")
def _():
    members(covariance=en.Nugget(), method="tiled").run("out", tile=3, statistics={"eofs": 2})


@refused("a sample covariance", "a complex field", "is complex.* as two variables")
def _():
    members(method=COMPLEX).sample_covariance()


@refused("a sample covariance", "weights that differ between both realizations and nodes", "two factors")
def _():
    members().sample_covariance(weights=members()[:] ** 2)


@refused("weights", "`all_lags`", "all_lags is not built for weights")
def _():
    en.statistics(members()[:], weights="area", all_lags=True)


@refused("weights on the nodes", "`spectrum`, or a `covariance` that is not stationary", "is not stationary")
def _():
    en.statistics(members()[:], covariance=en.BrownianMotion(), weights="area")


@refused("weights on the nodes", "a `covariance` on an uneven grid", "Give bins=True")
def _():
    en.statistics(members()[:].isel(x=[0, 1, 4]), covariance=MODEL, weights="area")


@refused("weights on the realizations", "your own statistics", "would take no notice of the weights")
def _():
    en.statistics(members()[:], weights="realization", custom=[Total()])


@refused("weights on the realizations", "a change in them from node to node", "from node to node")
def _():
    en.statistics(members()[:], weights=members()[:] ** 2)


# Time

IN_TIME = {"covariance": en.Exponential(length=2.0, timescale=2), "time": range(3)}


@refused("time", '`design = "sobol"`', "is not built for a field in time")
def _():
    en.Ensemble(members(**IN_TIME).field, 16, design="sobol")


@refused("time", "the method `random-phase`", "no law in time")
def _():
    members(**IN_TIME, method="random-phase")


@refused("time", '`correlation_of = "values"`', "in time too is not built")
def _():
    members(**IN_TIME, transform=en.Lognormal(mean=1, std=1, correlation_of="values"))


@refused("time", "a calendar such as `360_day` or `noleap`", "calendar '360_day', which is not built")
def _():
    members(time=xr.date_range("2026-01-01", periods=3, calendar="360_day"))


@refused("time", "a run by tiles", "tile is not built for a field in time")
def _():
    members(**IN_TIME, method="tiled").run("run", tile=4)


@refused("time", "the statistic `matrix`", "matrix is not built for a field in time")
def _():
    members(**IN_TIME).run("run", statistics={"matrix": True})


@refused("time", "a statistic of your own that is not node-wise", "reduced a few steps at a time")
def _():
    members(**IN_TIME).run("run", statistics={"custom": [Total()]})


@refused("a `timescale`", "the power variogram", "no variance that could decay")
def _():
    members(covariance=en.Power(alpha=1, timescale=2), time=range(3))


@refused("a fit in time", "the power variogram", "no variance that could decay")
def _():
    readings = {"x": [0, 1, 2, 3] * 3, "time": np.repeat([0, 1, 2], 4), "v": np.sin(range(12))}
    en.fit(readings, "v", time=True, model="power")


@refused("several timescales", "a complex field", "several timescales need real fields")
def _():
    members(covariance=MODEL + IN_TIME["covariance"], time=range(3), method=COMPLEX)


# A direction that varies

TURNING = en.Exponential(length=(2.0, 1.0), angle=np.add)


@refused("an angle that is a map", "points, a mesh or an uneven grid", "angle is a map, which is not built for points")
def _():
    members(POINTS, TURNING)


@refused("an angle that is a map", "the globe", "angle is a map, which is not built for the globe")
def _():
    members(GLOBE, TURNING)


@refused("an angle that is a map", "refinement", "levels are not built for an angle that is a map")
def _():
    members(covariance=TURNING, tolerance=1e-2).refine(1)[0]


@refused("an angle that is a map", "`tiled`, or any other method that you name", "tiled, which is not built for an")
def _():
    members(covariance=TURNING, method="tiled")


@refused("an angle that is a map", "a second such angle", "several maps, which is not built")
def _():
    en.Exponential(length=(3, 2, 1), angle=(np.add, np.add, 0))


@refused("an angle that is a map", "a product, an infinite length or the power variogram", "not built for products")
def _():
    for kind, options in ((en.Exponential, {"length": (np.inf, 1)}), (en.Power, {"alpha": 1})):
        with pytest.raises(en.InputError, match="is a map, which is not built for"):
            kind(angle=np.add, **options)
    TURNING * MODEL


@refused("an angle that is a map", "observations at over 5,000 places", "more than 5,000 are not built")
def _():
    x, y, value = np.random.default_rng(1).random((3, 5001))
    members(covariance=TURNING, observations={"x": x, "y": y, "value": value})


# Rare events


@refused("`probability`", "the method `random-phase`", "probability needs a Gaussian field, and the method")
def _():
    members(**BOTH, method="random-phase").run("out", model=np.mean, probability={"above": 1})


@refused("`probability`", "observations that are intervals: limits, ties or categories", "observations are intervals")
def _():
    wells = WELLS | {"value": [0.5, np.nan], "high": [np.nan, 1.0]}
    members(observations=en.Observations(wells, upper="high"), mean=0.0).probability(np.mean, above=1)


@refused("`probability`", "a run by tiles", "needs whole fields, but this run is by tiles")
def _():
    members(covariance=en.Nugget(), method="tiled").run("out", tile=3, model=np.mean, probability={"above": 1})


# Simulators


@refused("a simulator that writes GeoTIFF, GRDECL or MODFLOW", "points or a mesh", "model.write is .* needs a grid")
def _():
    members(POINTS).run("out", model=en.Simulator(["flow"], write="PERMX.grdecl", read="oil.txt"))


@refused("several variables in a simulator's one GRDECL file", "names of more than 8 characters", "share the keyword")
def _():
    model = en.Exponential(length=2.0, variance=np.eye(2))
    several = members(covariance=model, variables=["permeability", "net_to_gross"])
    several.run("out", model=en.Simulator(["flow"], write="rock.grdecl", read="oil.txt"))


# Fields of fields


def averaged(domain=GRID):
    return en.CellAverage(en.RandomField(MODEL, domain), 2)


@refused("a field of fields", "time", "is a field in time, and fields of such fields are not built")
def _():
    en.Derived(lambda z: z, z=members(**IN_TIME).field)


@refused("a field of fields", "a complex field", "is complex, and fields of such fields are not built")
def _():
    en.Mixture([members(method=COMPLEX).field])


@refused("a field of fields", "a run by tiles", "by tiles is not built for a field of fields")
def _():
    en.Ensemble(averaged(), 2).run("out", tile=3)


@refused("a field of fields", "`modes` or `cross_validate`", "Ask one of its parts")
def _():
    averaged().cross_validate()


@refused("a mixture", '`design = "sobol"`', "not built for a mixture")
def _():
    en.Ensemble(en.Mixture([members().field]), 4, design="sobol")


@refused("cell averages", "refinement", "refining their cells is not built")
def _():
    en.Ensemble(averaged(), 2).refine().run("out")


@refused("cell averages", "points, or a mesh's nodes", "have no cells")
def _():
    averaged(POINTS)


@refused("cell averages", "a part that is a cell average", "holds cell averages already")
def _():
    en.CellAverage(averaged())


# Sweeps


@refused("a sweep of `realizations`", "`--add` or `--realizations`", "--add is given, but .* sets the realizations")
def _():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "counts.toml")
        file.write_text("[sweep]\nrealizations = [10, 20]\n")
        sweep_request_of(file, None, None, None, add=5)


@refused("refinement", "a model grid", "not built for a model grid")
def _():
    members(en.ModelGrid(model_grids.dis())).refine(1)


@refused("the method `tiled`", "a model grid", "not built for a model grid")
def _():
    members(en.ModelGrid(model_grids.dis(botm=model_grids.BOTTOMS[:1], idomain=None)), method="tiled")


@refused("a covariance or a taper for fields from elsewhere", "a model grid", "are no distances")
def _():
    en.statistics(members(en.ModelGrid(model_grids.dis()))[:], covariance=MODEL)


@refused("GRDECL export", "DISV", "DISV lacks")
def _():
    export_fields(members(en.ModelGrid(model_grids.disv()))[:], Path("k.grdecl"), "grdecl")
