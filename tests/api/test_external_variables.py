"""Several variables that were made elsewhere: their statistics, and their refinement."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

NAMES = ["phi", "c"]
MEANS = {"phi": 30.0, "c": 0.01}
ONE = en.Exponential(length=2, variance=[[4, -1.2e-3], [-1.2e-3, 1e-6]])
TWO = ONE + en.Nugget(variance=[[1, 2e-4], [2e-4, 1e-7]])
THREE = TWO + en.Spherical(length=5, variance=[[1, 1e-3], [1e-3, 2e-6]])
TIED = en.Exponential(length=2, variance=[[4, -2e-3], [-2e-3, 1e-6]])
PLANE = en.Grid(x=np.arange(4.0), y=np.arange(3.0))
MASKED = en.Grid(x=np.arange(4.0), y=np.arange(3.0), mask=np.arange(12).reshape(3, 4) != 3)
POINTS = en.Points(x=np.linspace(0, 9, 30), y=np.arange(30) * 0.618 % 5)


def members(model=TWO, grid=PLANE, count=200, **options):
    return en.Ensemble(en.RandomField(model, grid, MEANS, variables=NAMES), count, seed=1, **options)


@pytest.mark.parametrize(("grid", "design"), [(PLANE, "random"), (MASKED, "sobol"), (POINTS, "random")])
def test_the_statistics_are_those_of_an_ensemble(grid, design):
    ensemble = members(grid=grid, count=256, design=design)
    wanted = ensemble.statistics(variogram=True)
    results = en.statistics(ensemble[:], covariance=TWO, mean=MEANS, variogram=True)
    assert set(results.data_vars) == set(wanted.data_vars)
    for name in ("cross_covariance", "cross_covariance_stderr", "cross_covariance_target", "c_variogram", "phi_mean"):
        assert_allclose(results[name], wanted[name], rtol=1e-4, atol=1e-5 * float(abs(wanted[name]).max()))
    assert results.attrs["verdict"] == "agrees"


def test_without_a_model_the_cross_covariance_is_about_the_ensemble_means():
    data = members()[:].astype(float).rename(x="east")
    results = en.statistics(data.assign(c=data.c.transpose(), crs=0))
    wanted = xr.cov(data.phi, data.c, "realization").mean()
    assert_allclose(results.cross_covariance.sel(pair="phi-c", direction="east", lag=0), wanted)
    assert "verdict" not in results.attrs


@pytest.mark.parametrize("mean", [MEANS, None])
def test_the_verdict_sees_a_wrong_cross_covariance(mean):
    data = members(ONE)[:]
    assert en.statistics(data, covariance=ONE, mean=mean).attrs["verdict"] == "agrees"
    results = en.statistics(data, covariance=en.Exponential(length=2, variance=np.diag([4, 1e-6])), mean=mean)
    assert results.attrs["c_verdict"] == "agrees"
    assert "cross-covariance of phi and c" in results.attrs["verdict_reason"]


@pytest.mark.slow
def test_the_command_takes_the_order_from_the_workflow(tmp_path, cli):
    members(ONE)[:][["c", "phi"]].to_netcdf(tmp_path / "fields.nc")
    model = '[covariance]\nmodel = "exponential"\nlength = 2\nvariance = [[4, -1.2e-3], [-1.2e-3, 1e-6]]\n'
    (tmp_path / "flow.toml").write_text(f'variables = ["phi", "c"]\nmean = {{ phi = 30, c = 0.01 }}\n{model}')
    files = [tmp_path / "fields.nc", "--workflow", tmp_path / "flow.toml", "-o", tmp_path / "out.nc"]
    summary = json.loads(cli("reduce", *files, "--json").stdout)
    assert summary["verdict"] == "agrees"
    assert summary["variables"]["phi"]["variance_target"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "window"),
    [(TIED, PLANE, None), (TWO, MASKED, None), (THREE, PLANE, None), (THREE, MASKED, {"x": (1, 3)})],
)
def test_refined_fields_have_the_joint_law(model, grid, window):
    count = 20_000
    coarse = members(model, grid, count)[:]
    fine = en.refine(coarse, model, seed=2, mean=MEANS, window=window)
    assert_array_equal(fine.c[:, ::2, ::2], coarse.c.sel(x=fine.x[::2]))
    values = np.hstack([fine[name].values.reshape(count, -1) - MEANS[name] for name in NAMES])
    exists = np.isfinite(values[0])
    wanted = model.matrix(en.Grid(x=fine.x.values, y=fine.y.values))[np.ix_(exists, exists)]
    errors = np.sqrt((np.outer(wanted.diagonal(), wanted.diagonal()) + wanted**2) / count)
    assert np.abs((values[:, exists].T @ values[:, exists] / count - wanted) / errors).max() < 4.5
    assert fine.attrs["covariance_error"] < 1e-5


@pytest.mark.slow
def test_three_structures_on_a_grid_too_large_for_a_dense_solve():
    coarse = members(THREE, en.Grid(x=np.arange(36.0), y=np.arange(36.0)), 12)[:]
    results = en.statistics(en.refine(coarse, THREE, seed=2, mean=MEANS), covariance=THREE, mean=MEANS, max_lag=4)
    assert abs((results.cross_covariance - results.cross_covariance_target) / results.cross_covariance_stderr).max() < 4


def test_variables_gives_the_order():
    coarse = members(count=2)[:]
    swapped = en.refine(coarse[["c", "phi"]], TWO, seed=2, mean=MEANS, variables=NAMES)
    xr.testing.assert_identical(swapped, en.refine(coarse, TWO, seed=2, mean=MEANS))


@pytest.mark.parametrize("function", [en.statistics, en.refine])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.c, {}, "Give a Dataset"),
        (lambda data: data[["c"]], {}, "1 name, but the covariance has 2"),
        (lambda data: data, {"variables": ["phi", "cc"]}, "'cc', which the data lacks"),
        (lambda data: data, {"covariance": en.Exponential(length=2)}, r"Select one, as in data\['phi'\]"),
        (lambda data: data.assign(c=data.c.rename(x="east")), {}, "all along"),
    ],
)
def test_bad_input(function, change, options, message):
    with pytest.raises(en.InputError, match=message):
        function(change(members(count=3)[:]), **{"covariance": TWO, "mean": MEANS} | options)


@pytest.mark.parametrize(("model", "message"), [(TIED, "exact mixture"), (THREE * 1e-3, "times as rough")])
def test_fields_of_another_model_are_not_refined(model, message):
    with pytest.raises(en.InputError, match=message):
        en.refine(members(count=3)[:], model, mean=MEANS)
