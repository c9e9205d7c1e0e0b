"""Advice works when it is followed: each way out in docs/combinations.md, and those that messages spell out.

`WAYS_OUT` has the first two cells of each row, and a function that does what the last cell says.
"""

import re
import tomllib
from pathlib import Path

import model_grids
import numpy as np
import pytest
import xarray as xr
from test_combinations import (
    BOTH,
    COMPLEX,
    GLOBE,
    GRID,
    IN_TIME,
    MATRIX,
    MODEL,
    POINTS,
    ROWS,
    SPECTRUM,
    TURNING,
    WELLS,
    Total,
    averaged,
    members,
)

import ensemble as en
from ensemble.io.exports import export_fields
from ensemble.sampling.choice import METHODS

CUBE = en.Grid(x=range(3), y=range(3), z=range(3))
UNEVEN = np.cumsum(1.02 ** np.arange(60))
WINDOW = {"x": (1.0, 3.0)}
FACIES = en.Categories(thresholds=0, values=[0.5, 1.5])
TILED = {"covariance": en.Nugget(), "method": "tiled"}
ON_THE_GLOBE = {"lon": [0, 90, 200], "lat": [0, 20, -5], "value": [1, 2, 3]}


def made(*arguments, **options):
    return members(*arguments, **options)[0]


def refined(*arguments, window=None, **options):
    return members(*arguments, **options).refine(1, window)[0]


def ran(ensemble, **options):
    return ensemble.run("out", report=False, **options)


def exported(domain, *names):
    formats = {"nc": "netcdf", "vtu": "vtk", "gslib": "gslib", "txt": "modflow"}
    for name in names:
        export_fields(made(domain), Path(name), formats[name.split(".")[1]])


def corner(field):
    return np.ravel(field)[0]


def rough_probability(ensemble):
    return ensemble.probability(corner, above=0.0, initial_samples=100)


def refine_a_window_of_an_uneven_grid():
    coarse = xr.DataArray(np.zeros((60, 60)), {"y": UNEVEN, "x": UNEVEN})
    en.refine(coarse, MODEL, window=dict.fromkeys("xy", (UNEVEN[28], UNEVEN[31])))


def refine_a_window_among_many_observations():
    x = 0.5 + np.arange(5001.0)
    field = refined(en.Grid(x=np.arange(5002.0)), observations={"x": x, "value": np.sin(x)}, window=WINDOW)
    np.testing.assert_allclose(field.sel(x=x[1:3]), np.sin(x[1:3]), atol=1e-5)


def refine_a_damped_hole_effect():
    refined(en.Grid(x=range(100), y=range(100)), en.Bessel(length=4) * en.Exponential(length=8))


def refine_each_side_of_the_globe():
    for window in ((240.0, 300.0), (0.0, 60.0)):
        refined(GLOBE, en.Exponential(length=900.0), window={"lon": window})


def take_a_window_of_a_run_by_tiles():
    return ran(members(**TILED), tile=3).fields().field.isel(x=slice(4))


def use_models_that_hold_in_space():
    for domain in (CUBE, GLOBE):
        made(domain, en.Spherical(length=900))
        made(domain, en.HoleEffect(length=900))
    made(CUBE, en.Circular(length=(2, 2, np.inf)))


def fit_projected_places():
    table = made(en.Grid(x=range(12), y=range(12))).to_dataframe("value").reset_index()
    en.fit(table, "value", model="exponential", anisotropic=True)


def simulate_on_points():
    for write in ("k.vtu", "k.npy", lambda field, folder: None):
        members(POINTS).map(en.Simulator(["echo", "1"], write=write, read="stdout.log"))


def write_a_file_for_each():
    files = {"permeability": "PERMX.grdecl", "net_to_gross": "NTG.grdecl"}
    several = members(covariance=BOTH["covariance"], variables=list(files))
    several.map(en.Simulator(["echo", "1"], write=files, read="stdout.log"))


def take_the_covariance_of_both_parts():
    fields = members(method=COMPLEX)[:]
    en.sample_covariance(xr.Dataset({"real": fields.real, "imaginary": fields.imag})).eofs(1)


def fit_a_trend_in_time():
    table = made(en.Grid(x=range(8)), **IN_TIME | {"time": range(6)}).to_dataframe("value").reset_index()
    en.fit(table, "value", time=True, model="exponential", trend=en.Trend(degree=1))


def turned(domain=GRID, covariance=TURNING, **options):
    return made(domain, covariance, tolerance=1e-2, **options)


WAYS_OUT = {
    ("refinement", "points or a mesh"): lambda: made(POINTS),
    ("refinement", "a large grid with no even axis, on no even lattice"): refine_a_window_of_an_uneven_grid,
    ("refinement", "very many observations between the nodes"): refine_a_window_among_many_observations,
    ("refinement", "a complex field"): lambda: refined(method="spectral"),
    ("refinement", "a power spectrum"): lambda: refined(method="spectral"),
    (
        "refinement",
        "an undamped hole effect, or oblique infinite lengths, on a large grid",
    ): refine_a_damped_hole_effect,
    ("refinement", "the method `tiled`"): lambda: members(**TILED).to_xarray().isel(x=slice(2)).compute(),
    ("a run by tiles", "a model"): lambda: corner(take_a_window_of_a_run_by_tiles()[0]),
    ("a run by tiles", "`spectrum`, `all_lags`, `matrix`, `bins`, or your own statistics unless node-wise"): lambda: (
        en.statistics(take_a_window_of_a_run_by_tiles(), spectrum=True, all_lags=True, matrix=True, bins=True)
    ),
    ("`tile`", "another method than `tiled`"): lambda: ran(members(method="tiled"), tile=3),
    ("the method `tiled`", "very many observations"): lambda: made(method="tiled", observations=WELLS),
    ('`design = "sobol"`', "the method `tiled`"): lambda: en.Ensemble(members().field, 16, design="sobol")[0],
    ("time", '`design = "sobol"`'): lambda: en.Ensemble(members(**IN_TIME).field, 16, design="random")[0],
    ("time", "the method `random-phase`"): lambda: made(**IN_TIME),
    ("time", '`correlation_of = "values"`'): lambda: made(**IN_TIME, transform=en.Lognormal(mean=1, std=1)),
    ("time", "a calendar such as `360_day` or `noleap`"): lambda: made(
        **IN_TIME | {"time": xr.date_range("2026-01-01", periods=3, calendar="360_day").dayofyear}
    ),
    ("a `timescale`", "the power variogram"): lambda: made(
        covariance=en.Power(alpha=1) + IN_TIME["covariance"], time=range(3)
    ),
    ("several timescales", "a complex field"): lambda: made(
        covariance=MODEL + IN_TIME["covariance"], time=range(3), method="spectral"
    ),
    ("a window", "points or a mesh"): lambda: made(en.Points(x=[0.0, 1.0], y=[0.0, 2.0])),
    ("a window", "the edge of a global grid"): refine_each_side_of_the_globe,
    ("`lon` and `lat`", "`x`, `y` or `z`"): lambda: made(CUBE),
    ("anisotropy", "the globe"): lambda: made(GLOBE, en.Exponential(length=900.0)),
    ("Brownian motion or bridge", "the globe"): lambda: made(GLOBE, en.Matern(nu=1.5, length=900.0)),
    ("the circular or Bessel model", "3-d or the globe"): use_models_that_hold_in_space,
    ("the power variogram", "a transform that sets the distribution"): lambda: made(
        transform="normal-score", observations=WELLS
    ),
    ("the power variogram", "a product"): lambda: made(covariance=MODEL + en.Power(alpha=1)),
    ("a correlation of values", "a covariance that is not stationary"): lambda: made(
        covariance=en.BrownianMotion(), transform=en.Lognormal(mean=1, std=1)
    ),
    ("an anisotropic fit", "the globe"): fit_projected_places,
    ("a quadrature rule", "the globe"): lambda: made(GLOBE, method="karhunen-loeve"),
    ("a power spectrum", "a sum of covariances"): lambda: made(covariance=SPECTRUM, method="spectral"),
    ("a complex field", "a transform"): lambda: made(method="spectral", transform="lognormal"),
    ("a complex field", "observations"): lambda: made(method="spectral", observations=WELLS),
    ("a complex field", "quantiles, exceedance, skewness, kurtosis or `matrix`"): lambda: en.statistics(
        members(method=COMPLEX)[:].real, quantiles=[0.5], exceedance=[0], skewness=True, kurtosis=True, matrix=True
    ),
    ("observations", "a transform with no inverse"): lambda: made(
        transform=en.FunctionTransform(function=np.square, inverse=np.sqrt), observations=WELLS
    ),
    ("an estimated trend", "a lognormal with a physical `mean`"): lambda: made(
        mean=en.Trend(), transform="lognormal", observations=WELLS
    ),
    ("an estimated trend", '`correlation_of = "values"`'): lambda: made(
        mean=en.Trend(), transform=en.NormalScore(correlation_of="gaussian"), observations=WELLS
    ),
    ("a trend in longitude", "a field around the globe"): lambda: made(
        GLOBE, mean=en.Trend(covariates={"north": lambda lon, lat: lat}), observations=ON_THE_GLOBE
    ),
    ("an unknown mean or trend", "only one-sided intervals, such as two categories"): lambda: made(
        mean=0.2, transform=FACIES, observations=WELLS
    ),
    ("observed categories", "a measurement error"): lambda: made(
        transform=FACIES, observations=en.Observations(WELLS | {"error": [0.1, 0.1]}, error=0)
    ),
    ("over 1,000 intervals", "very many observations"): lambda: made(
        mean=0.0, observations=WELLS | {"value": ["<1", "<1"]}
    ),
    ("several variables", "a complex field"): lambda: made(**BOTH, method="spectral"),
    ("several variables", "a power variogram"): lambda: made(**BOTH),
    ("several variables", "a product of models"): lambda: made(
        covariance=BOTH["covariance"] + en.Gaussian(length=3.0, variance=MATRIX), variables=BOTH["variables"]
    ),
    ("refining several variables from elsewhere", "gaps that differ between variables or realizations"): lambda: (
        en.refine(members(**BOTH)[:].where(lambda data: data.x > 0), BOTH["covariance"])
    ),
    ("`probability`", "the method `random-phase`"): lambda: rough_probability(members()),
    ("`probability`", "observations that are intervals: limits, ties or categories"): lambda: rough_probability(
        members(observations=en.Observations(WELLS, error=0.1))
    ),
    ("`probability`", "a run by tiles"): lambda: ran(
        members(**TILED), model=corner, probability={"above": 0.0, "initial_samples": 100}
    ),
    ("a simulator that writes GeoTIFF, GRDECL or MODFLOW", "points or a mesh"): simulate_on_points,
    ("several variables in a simulator's one GRDECL file", "names of more than 8 characters"): write_a_file_for_each,
    ("observations", "a site that is out of reach of them all"): lambda: made(observations=WELLS),
    ("`maps`, `eofs` or `norms`", "a run by tiles"): lambda: ran(members(**TILED), tile=3).sample_covariance().eofs(1),
    ("a sample covariance", "a complex field"): take_the_covariance_of_both_parts,
    ("a sample covariance", "weights that differ between both realizations and nodes"): lambda: (
        members().sample_covariance(weights=[1.0 + members()[:].realization, 1.0 + members()[:].x]).at(x=0, y=0)
    ),
    ("time", "a run by tiles"): lambda: ran(members(**IN_TIME, method="tiled")),
    ("time", "the statistic `matrix`"): lambda: en.statistics(members(**IN_TIME)[:].sel(time=1), matrix=True),
    ("time", "a statistic of your own that is not node-wise"): lambda: ran(members(**IN_TIME), model=corner),
    ("a fit in time", "the power variogram"): fit_a_trend_in_time,
    ("refinement", "a model grid"): lambda: made(en.ModelGrid(model_grids.dis())),
    ("the method `tiled`", "a model grid"): lambda: made(en.ModelGrid(model_grids.dis()), method="cholesky"),
    ("a covariance or a taper for fields from elsewhere", "a model grid"): lambda: (
        members(en.ModelGrid(model_grids.dis())).sample_covariance(taper=100.0).eofs(1)
    ),
    ("GRDECL export", "DISV"): lambda: exported(en.ModelGrid(model_grids.disv()), "k.txt", "k.vtu"),
    ("an angle that is a map", "points, a mesh or an uneven grid"): turned,
    ("an angle that is a map", "the globe"): turned,
    ("an angle that is a map", "refinement"): lambda: turned(GRID.refined()),
    ("an angle that is a map", "`tiled`, or any other method that you name"): lambda: turned(method="auto"),
    ("an angle that is a map", "a second such angle"): lambda: turned(
        CUBE, en.Exponential(length=(1, 0.5, 0.5), angle=(lambda x, y: x + y, 10, 0))
    ),
    ("an angle that is a map", "a product, an infinite length or the power variogram"): lambda: [
        turned(covariance=TURNING + term)
        for term in (MODEL * MODEL, en.Exponential(length=(np.inf, 1)), en.Power(alpha=1))
    ],
    ("an angle that is a map", "observations at over 5,000 places"): lambda: turned(observations=WELLS),
    ("a field of fields", "time"): lambda: members(**IN_TIME).to_xarray().map(np.square).compute(),
    ("a field of fields", "a complex field"): lambda: en.Ensemble(en.Mixture([members(method="spectral").field]), 2)[0],
    ("a field of fields", "a run by tiles"): lambda: ran(en.Ensemble(averaged(), 2)),
    ("a field of fields", "`modes` or `cross_validate`"): lambda: members(observations=WELLS).field.cross_validate(),
    ("a mixture", '`design = "sobol"`'): lambda: en.Ensemble(en.Mixture([members().field]), 4, design="random")[0],
    ("cell averages", "refinement"): lambda: en.Ensemble(averaged(GRID.refined()), 2)[0],
    ("cell averages", "points, or a mesh's nodes"): lambda: en.Ensemble(averaged(), 2)[0],
    ("cell averages", "a part that is a cell average"): lambda: en.Ensemble(en.CellAverage(members().field, 3), 2)[0],
    ("weights", "`all_lags`"): lambda: en.statistics(members()[:], weights="area").covariance,
    ("weights on the nodes", "`spectrum`, or a `covariance` that is not stationary"): lambda: en.statistics(
        members()[:], covariance=en.BrownianMotion(), spectrum=True
    ),
    ("weights on the nodes", "a `covariance` on an uneven grid"): lambda: en.statistics(
        members()[:].isel(x=[0, 1, 4]), covariance=en.Exponential(length=2.0), weights="area", bins=True
    ),
    ("weights on the realizations", "your own statistics"): lambda: en.statistics(members()[:], custom=[Total()]),
    ("weights on the realizations", "a change in them from node to node"): lambda: en.statistics(
        members()[:], by=["y", "x"], weights=members()[:] ** 2
    ),
    ("a sweep of `realizations`", "`--add` or `--realizations`"): lambda: [
        en.sweep(lambda realizations: en.Ensemble(members().field, realizations, seed=1), realizations=counts).run(
            "out", report=False
        )
        for counts in ([2], [2, 3])
    ],
    ("a constant `mean`", "a transform that sets the distribution"): lambda: made(
        transform="normal-score", observations=WELLS
    ),
    ("`spectrum` or `all_lags`", "points, a mesh or an uneven grid"): lambda: members(POINTS).statistics(matrix=True),
    ("GeoTIFF, GRDECL or MODFLOW export", "points or a mesh"): lambda: exported(POINTS, "k.vtu", "k.nc", "k.gslib"),
    ("GeoTIFF export", "a grid that is uneven in plan"): lambda: exported(en.Grid(x=[0, 1, 3], y=[0, 1]), "k.nc"),
    ("GeoTIFF export", "a line or a vertical section"): lambda: exported(en.Grid(x=[0, 1], z=[0, 1]), "k.nc"),
}


def test_each_row_of_the_table_has_its_way_out_here():
    assert sorted((feature, other) for feature, other, _why, _way_out in ROWS) == sorted(WAYS_OUT)


@pytest.mark.parametrize("pair", WAYS_OUT, ids=" with ".join)
def test_the_way_out_works(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WAYS_OUT[pair]()


PROBLEMS = {
    "not stationary": (en.BrownianMotion(), GRID),
    "not stationary, beyond what is tried out": (en.BrownianMotion(), en.Grid(x=range(50), y=range(50))),
    "undamped waves": (en.HoleEffect(length=3.0), en.Grid(x=range(50), y=range(50))),
    "points": (MODEL, POINTS),
    "uneven": (MODEL, en.Grid(x=range(5), z=UNEVEN[:5])),
    "globe": (en.Exponential(length=900.0), GLOBE),
}
# These take almost any problem, and would be slow on the larger ones.
GENERAL = ("auto", "cholesky", "eigen", "karhunen-loeve", "scattered", "common-noise", "tiled")


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_method_that_a_refusal_names_takes_the_problem(name):
    named = set()
    for method in METHODS.keys() - GENERAL:
        try:
            en.RandomField(*PROBLEMS[name], method=method)
        except en.InputError as error:
            named.update(re.findall('method = "([a-z-]+)"', str(error)))
    assert named
    for method in named:
        en.RandomField(*PROBLEMS[name], method=method)


@pytest.mark.slow
def test_a_large_grid_with_no_exact_method_is_sent_to_an_approximation():
    problem = en.BrownianMotion() + MODEL, en.Grid(x=range(150), y=range(150))
    named = set()
    for method in ("auto", "circulant"):
        with pytest.raises(en.InputError) as refusal:
            en.RandomField(*problem, method=method)
        named.update(re.findall('method = (?:{.*}|"[a-z-]+")', str(refusal.value)))
    (line,) = named
    en.RandomField(*problem, **tomllib.loads(line))


@pytest.mark.parametrize("method", ["circulant", "multiscale", "cholesky", "auto"])
def test_the_tolerance_that_a_refusal_names_is_met(method):
    with pytest.raises(en.InputError) as refusal:
        en.RandomField(MODEL, GRID, method=method, tolerance=1e-30)
    tolerance = float(re.search(r"give a tolerance of ([\d.e+-]*\d)", str(refusal.value))[1])
    assert en.RandomField(MODEL, GRID, method=method, tolerance=tolerance).sampler.covariance_error <= tolerance


@pytest.mark.parametrize("key", ["time", "t", "date"])
def test_time_is_sent_to_the_field(key):
    with pytest.raises(en.InputError, match="Give the times to the field") as refusal:
        en.Grid(x=range(3), **{key: range(4)})
    assert "Did you mean" not in str(refusal.value)
    field = en.RandomField(en.Exponential(length=2.0, timescale=6.0), en.Grid(x=range(3)), time=range(4))
    assert en.Ensemble(field, 1)[0].dims == ("time", "x")


def test_a_word_that_is_like_none_gets_no_guess():
    with pytest.raises(en.InputError, match=r"is not a known key\. Choose from"):
        en.Grid(x=range(3), size=3)
