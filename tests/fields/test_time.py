"""Fields in time have the law that is asked for, and any date can be made alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from laws_in_time import decay, exact_law

import ensemble as en
from ensemble.numerics.bisection import Bisection, Walk

GRID = en.Grid(x=range(4), y=range(3))
DATES = pd.date_range("2026-01-01", periods=12, freq="3h")
MODEL = en.Exponential(length=2, timescale="6h")


def members(time=DATES, model=MODEL, grid=GRID, count=3, **options):
    return en.Ensemble(en.RandomField(model, grid, time=time, **options), count, seed=1)


def assert_has_law(ensemble, times, terms):
    wanted = sum(np.kron(decay(times, scale), term.matrix(ensemble.grid)) for term, scale in terms)
    error = np.abs(exact_law(ensemble)[1] - wanted).max() / wanted.max()
    assert error <= ensemble.covariance_error + 1e-12
    assert ensemble.covariance_error <= 1e-6


@pytest.mark.parametrize("method", ["cholesky", "circulant", "circulant-pair", "eigen"])
def test_the_law_is_exact_from_the_first_step(method):
    times = np.array([-3, -2, 0, 1, 5, 6])
    ensemble = members(times, en.Exponential(length=0.7, timescale=2.5), method=method)
    assert_has_law(ensemble, times, [(en.Exponential(length=0.7), 2.5)])


@pytest.mark.parametrize(
    "grid",
    [GRID, en.Points(x=[0, 1, 3.5], y=[2, 0, 1]), en.Grid(lon=[0, 0.01, 0.02], lat=[10, 10.01])],
    ids=["grid", "points", "sphere"],
)
def test_each_term_has_its_own_timescale(grid):
    terms = [
        (en.Gaussian(length=2, variance=0.3), 1.5),
        (en.Exponential(length=3, variance=0.5), 20.0),
        (en.Spherical(length=4, variance=0.2), None),
        (en.Nugget(variance=0.1), 0),
    ]
    model = sum(type(term)(**term.settings(), timescale=scale) for term, scale in terms)
    assert_has_law(members(range(5), model, grid), np.arange(5), terms)


def test_a_finer_level_has_the_law_and_keeps_the_coarse_values():
    terms = [(en.Exponential(length=2), 3.0), (en.Nugget(variance=0.2), 1.0)]
    model = en.Exponential(length=2, timescale=3) + en.Nugget(variance=0.2, timescale=1)
    coarse = members(range(3), model, en.Grid(x=range(4)))
    assert_has_law(coarse.refine(), np.arange(3), terms)
    np.testing.assert_allclose(coarse.refine()[2][:, ::2], coarse[2], atol=1e-12)


def test_several_variables_share_their_structures_timescales():
    matrices = [np.array([[1, 0.5], [0.5, 2]]), np.array([[0.3, 0], [0, 0]])]
    model = en.Exponential(length=2, variance=matrices[0], timescale=4) + en.Nugget(variance=matrices[1], timescale=0)
    ensemble = members(range(3), model, variables=["u", "v"])
    wanted = np.kron(matrices[0], np.kron(decay(range(3), 4), en.Exponential(length=2).matrix(GRID)))
    wanted += np.kron(matrices[1], np.eye(3 * GRID.size))
    np.testing.assert_allclose(exact_law(ensemble)[1], wanted, atol=2e-6)
    assert ensemble[0].v.dims == ("time", "y", "x")


def test_the_rates_of_a_product_add():
    model = en.Exponential(length=2, timescale=3) * en.Gaussian(length=5, timescale=6)
    assert_has_law(members(range(3), model), np.arange(3), [(en.Exponential(length=2) * en.Gaussian(length=5), 2.0)])
    assert (en.Nugget(timescale="6h") * en.Gaussian(length=1, timescale="3h")).timescale == "2h"


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0.05, 6), st.sampled_from([1e-2, 1e-4, 1e-7]), st.integers(-300, 300))
def test_the_bisection_is_within_its_stated_error_across_anchors(timescale, aim, first):
    bisection = Bisection.of(timescale, aim)
    steps = np.arange(first, first + 2 * 2**bisection.halvings + 2)
    margin = 2**bisection.halvings
    walk = Walk(bisection, lambda step: np.eye(1, len(steps) + 2 * margin, step - first + margin))
    factor = np.vstack([walk.at(step) for step in steps.tolist()])
    assert np.abs(factor @ factor.T - decay(steps, timescale)).max() <= bisection.error + 1e-14
    assert bisection.error <= aim


def test_a_walk_draws_once_a_step_and_a_step_alone_a_few_times():
    bisection = Bisection.of(500.0, 1e-7)
    drawn = []

    def draw(step):
        drawn.append(step)
        return np.zeros(1)

    Walk(bisection, draw).at(12_345)
    alone = len(drawn)
    walk = Walk(bisection, draw)
    for step in range(-500, 500):
        walk.at(step)
    assert alone <= 16
    assert len(drawn) - alone <= 1000 + 2 * alone
    assert len(walk._known) <= 2 * alone


def test_a_date_does_not_depend_on_the_other_dates():
    model = MODEL + en.Gaussian(length=3, timescale="3d")
    whole = members(model=model)[2]
    for time in (DATES[5:], DATES[7:8], DATES[[1, 2, 9]], {"values": DATES[::4], "step": "3h"}):
        part = members(time, model)[2]
        xr.testing.assert_identical(part, whole.sel(time=part.time))


def test_numbers_give_the_same_values_however_they_were_rounded():
    model = en.Exponential(length=2, timescale=0.3)
    whole = members(np.arange(0, 2, 0.1), model)[0].values
    table = {"start": 0.7, "step": 0.1, "stop": 1.9}
    for time in (np.linspace(0.7, 1.9, 13), np.arange(7, 20, dtype="f4") / 10, table):
        np.testing.assert_array_equal(members(time, model)[0], whole[7:])


def test_a_time_zone_changes_the_labels_alone():
    local = members(DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    np.testing.assert_array_equal(local[0], members()[0])
    assert str(local[0].indexes["time"].tz) == str(local.to_xarray().indexes["time"].tz) == "Asia/Tokyo"


def test_a_constant_term_is_the_field_in_space():
    model = en.Exponential(length=2)
    in_space = en.Ensemble(en.RandomField(model, GRID), 3, seed=1)[2]
    np.testing.assert_array_equal(members(model=model)[2], np.broadcast_to(in_space, (len(DATES), *GRID.shape)))


def test_members_and_seeds_are_independent():
    model = en.Nugget(timescale=0)
    field = en.RandomField(model, en.Grid(x=range(2)), time=range(50))
    values = np.stack([en.Ensemble(field, 3, seed=seed)[:] for seed in range(3)])
    assert len(np.unique(values)) == values.size


@pytest.mark.parametrize("method", ["auto", pytest.param("tiled", marks=pytest.mark.slow)])
def test_lazy_chunks_hold_the_same_values(method):
    mask = np.arange(12).reshape(3, 4) != 5
    grid = en.Grid(x=range(4), y=range(3), mask=mask)
    ensemble = members(grid=grid, method=method, transform="lognormal", mean=lambda x: x)
    lazy = ensemble.to_xarray(chunks={"time": 5, "x": 3, "realization": 2}).field
    assert lazy.chunks[:2] == ((2, 1), (5, 5, 2))
    np.testing.assert_allclose(lazy, ensemble[:], rtol=1e-12)
    np.testing.assert_array_equal(np.isfinite(lazy[1, 7]), mask)


def test_one_date_of_a_long_series_is_made_alone():
    long = members({"start": "2026-01-01", "step": "3h", "stop": "2326-01-01"}, grid=en.Grid(x=range(2000)))
    alone = members({"start": "2300-05-06", "step": "3h"}, grid=en.Grid(x=range(2000)))
    np.testing.assert_array_equal(long.to_xarray().field[2].sel(time="2300-05-06 00:00"), alone[2][0])


def test_a_model_gets_a_whole_series():
    ensemble = members()
    outputs = ensemble.map(lambda field: field.sel(time="2026-01-02").values.max())
    np.testing.assert_array_equal(outputs, ensemble[:][:, 8:].max(["time", "y", "x"]))


def test_a_users_own_timescale_keeps_its_meaning():
    class Process(en.Covariance):
        timescale: float

        def at(self, lags):
            return np.exp(-np.abs(lags[0]) / self.timescale)

    field = members(range(2), Process(timescale=3.0), en.Grid(x=range(4)))[0]
    np.testing.assert_array_equal(field[0], field[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": en.Exponential(length=2, timescale=6)}, "times are dates. Give it a unit"),
        ({"time": range(3)}, "times are numbers"),
        ({"model": en.Power(alpha=1, timescale="6h")}, "power variogram"),
        ({"method": "random-phase"}, "no law in time"),
        ({"transform": en.Lognormal(mean=1, std=1, correlation_of="values")}, "not built"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(en.InputError, match=message):
        members(**options)


def test_a_timescale_or_a_time_alone_is_warned_of(caplog):
    en.RandomField(MODEL, GRID)
    members(model=en.Exponential(length=2))
    assert "has no time" in caplog.text
    assert "the same at all times" in caplog.text
