"""The statistics of fields in time, against xarray's own answers and the model's formulas."""

import tracemalloc
from dataclasses import replace

import dask.config
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.execution.time import job, passes
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.time.lags import TimeLags

GRID = en.Grid(x=np.arange(7.0), y=np.arange(5.0))
MODEL = en.Exponential(length=2, timescale=3) + en.Gaussian(length=3, variance=0.5, timescale=10)
UNEVEN = [0, 1, 2, 4, 7, 8, 9, 15, 16, 40, 41]


def members(count=60, covariance=MODEL, grid=GRID, time=range(19), seed=1, **options):
    return en.Ensemble(en.RandomField(covariance, grid, time=time, **options), count, seed=seed)


@pytest.fixture
def short_stretches(monkeypatch):
    """Pieces of two steps, stretches of two pieces and blocks of 16, so that a small ensemble has many seams."""
    monkeypatch.setattr(passes, "_LONGEST_PIECE", 2)
    monkeypatch.setattr(passes, "_STRETCH_BYTES", (1, 2**40))
    monkeypatch.setattr(passes, "_MARGINS_IN_A_STRETCH", 0.2)
    monkeypatch.setattr(passes, "_BLOCK_VALUES", 32 * GRID.size)
    monkeypatch.setattr(job, "_VALUES_AT_A_TIME", 1)


def mean_products(deviations, others):
    """For each realization. xarray pairs the times by their labels, and skips what is masked."""
    products = (deviations * others.conj()).real
    return products.mean([dim for dim in products.dims if dim != "realization"])


def by_time_lag(deviations, lags):
    curves = [mean_products(deviations, deviations.assign_coords(time=deviations.time + lag)) for lag in lags]
    return xr.concat(curves, "time_lag")


@pytest.mark.parametrize("time", [range(19), UNEVEN], ids=["even", "uneven"])
def test_they_are_those_of_the_realizations(short_stretches, time):
    mask = np.ones(GRID.shape, bool)
    mask[1:3, 2:4] = False
    ensemble = members(grid=en.Grid(x=GRID.x, y=GRID.y, mask=mask), time=time, mean=2.0)
    statistics = ensemble.statistics(variogram=True, exceedance=[2.5], quantiles=[0.5], skewness=True)
    fields = ensemble[:]
    deviations = fields - 2

    assert_allclose(statistics["mean"], fields.mean("realization"))
    assert_allclose(statistics["variance"], fields.var("realization", ddof=1, skipna=False))
    assert_allclose(statistics.exceedance[0], (fields > 2.5).mean("realization").where(mask))
    assert_allclose(statistics.quantiles[0], np.quantile(fields, 0.5, axis=0, method="inverted_cdf"))
    centred = fields - fields.mean("realization")
    assert_allclose(statistics.skewness, (centred**3).mean("realization") / (centred**2).mean("realization") ** 1.5)
    along_x = mean_products(deviations, deviations.shift(x=2))
    at_lag = statistics.sel(direction="x", lag=2)
    assert_allclose([at_lag.covariance, at_lag.covariance_stderr], [along_x.mean(), along_x.std(ddof=1) / 60**0.5])
    assert_allclose(at_lag.variogram, ((fields - fields.shift(x=2)) ** 2).mean() / 2)

    lags = statistics.time_lag.values
    assert list(lags) == sorted({abs(a - b) for a in time for b in time} & set(range(21)))
    curves = by_time_lag(deviations, lags)
    assert_allclose(statistics.covariance_in_time, curves.mean("realization"))
    assert_allclose(statistics.covariance_in_time_stderr, curves.std("realization", ddof=1) / 60**0.5)
    assert_allclose(statistics.covariance_in_time_target, np.exp(-lags / 3) + 0.5 * np.exp(-lags / 10))
    assert_allclose(at_lag.covariance_target, MODEL.at([np.array(2.0), np.array(0.0)]))
    assert statistics.verdict == "agrees"


def test_an_unknown_mean_is_replaced_by_the_ensembles(short_stretches):
    ensemble = members(9, transform=lambda values: np.abs(values) ** 1.5)
    statistics = ensemble.statistics()
    deviations = ensemble[:] - ensemble[:].mean("realization")
    expected = by_time_lag(deviations, statistics.time_lag.values).sum("realization") / 8
    assert_allclose(statistics.covariance_in_time, expected)
    assert_allclose(statistics.covariance[1, 1], mean_products(deviations, deviations.shift(y=1)).sum() / 8)


@pytest.mark.parametrize("transform", [None, "lognormal"])
def test_the_verdict_finds_a_wrong_timescale(transform):
    def with_timescale(timescale):
        return members(100, en.Exponential(length=2, timescale=timescale), time=range(30), transform=transform)

    right = with_timescale(4)
    assert right.statistics().verdict == "agrees"
    wrong = with_timescale(4)
    wrong._generator = replace(right._generator, time=with_timescale(4.4)._generator.time)
    statistics = wrong.statistics()
    assert statistics.verdict == "disagrees"
    assert "time lag" in statistics.verdict_reason


@pytest.mark.parametrize("transform", ["lognormal", en.Categories(proportions=[0.3, 0.7])], ids=["log", "categories"])
def test_a_transform_has_its_target_in_time(transform):
    model = en.Exponential(length=1, variance=0.2, timescale=2) + en.Nugget(variance=0.1, timescale=0)
    statistics = members(200, model + en.Gaussian(length=1, variance=0.1), transform=transform).statistics()
    differences = statistics.covariance_in_time - statistics.covariance_in_time_target
    assert (abs(differences) < 4 * statistics.covariance_in_time_stderr).all()
    assert statistics.covariance_in_time_stderr.max() < 0.03 * statistics.covariance_in_time_target[0]


def test_several_variables_on_two_levels(short_stretches):
    model = en.Exponential(length=2, variance=[[1, 0.6], [0.6, 2]], timescale=2)
    model += en.Gaussian(length=3, variance=[[0.5, 0], [0, 0.1]])
    ensemble = members(50, model, time=range(6), variables=["a", "b"], transform={"a": "lognormal"}).refine()
    statistics = ensemble.statistics()
    fields = ensemble[:]
    lags = statistics.time_lag.values
    assert_allclose(statistics.b_covariance_in_time, by_time_lag(fields.b, lags).mean("realization"))
    assert_allclose(statistics.b_covariance_in_time_target, 2 * np.exp(-lags / 2) + 0.1)
    assert_allclose(statistics.gaussian_cross_covariance[0, 0, 0], (np.log(fields.a) * fields.b).mean())
    interpolated = fields.b[..., ::2, ::2].interp(x=fields.x, y=fields.y)
    assert_allclose(statistics.b_level_difference, ((fields.b - interpolated) ** 2).mean() ** 0.5)
    assert statistics.verdict == "agrees"


def test_points_with_dates_and_units():
    places = en.Points(*np.random.default_rng(1).uniform(0, 9, (2, 30)))
    time = pd.date_range("2026-03-28", periods=12, freq="6h", tz="Europe/Paris")
    ensemble = members(60, en.Exponential(length=2, timescale="12h"), places, time, units="m")
    statistics = ensemble.statistics(max_time_lag=2)
    assert statistics.indexes["time"].equals(ensemble[0].indexes["time"])
    assert_allclose(statistics.covariance_in_time_target.sel(time_lag="12h"), np.exp(-1))
    assert list(statistics.time_pairs) == [12, 11, 10]
    assert statistics.covariance_in_time.units == statistics.covariance.units
    assert_allclose(statistics.correlation[0, 0], 1, atol=0.05)
    assert statistics.verdict == "agrees"


def test_a_complex_field():
    spectrum = en.PowerSpectrum(function=lambda k: np.exp(-(k**2)), timescale=2)
    ensemble = members(50, spectrum, en.Grid(x=np.arange(16.0)), method=en.methods.Spectral(complex=True))
    statistics = ensemble.statistics()
    assert_allclose(statistics.covariance_in_time, by_time_lag(ensemble[:], range(5)).mean("realization"))
    assert_allclose(statistics.covariance_in_time, statistics.covariance_in_time_target, atol=0.03)


@pytest.mark.parametrize("transform", [None, np.abs], ids=["known mean", "unknown mean"])
def test_the_spectrum_and_all_lags_are_averages_over_the_times(short_stretches, transform):
    ensemble = members(20, time=range(5), transform=transform)
    statistics = ensemble.statistics(spectrum=True, all_lags=True)
    deviations = ensemble[:]
    if transform:
        deviations = (deviations - deviations.mean("realization")) * (20 / 19) ** 0.5
    spectra = (np.abs(np.fft.fftshift(np.fft.fft2(deviations), (2, 3))) ** 2).mean(axis=1) / GRID.size
    assert_allclose(statistics.spectrum, spectra.mean(axis=0))
    assert_allclose(statistics.covariance_map.sel(lag_x=2, lag_y=-1), (deviations * deviations.shift(x=2, y=-1)).mean())
    if not transform:
        assert_allclose(statistics.spectrum_stderr, spectra.std(axis=0, ddof=1) / 20**0.5)
        assert (abs(statistics.spectrum - statistics.spectrum_target) < 6 * statistics.spectrum_stderr).all()


class Positive(en.Statistic):
    is_nodewise = True

    def chunk(self, fields):
        return {"positive": (fields > 0).sum("realization")}


class Accumulated(Positive):
    def chunk(self, fields):
        return {"total": fields.cumsum("time").sum("realization")}


class OverAllTimes(Positive):
    def chunk(self, fields):
        return {"total": fields.sum(["realization", "time"])}


def test_a_users_statistic_must_look_at_each_time_alone(short_stretches):
    ensemble = members(5)
    assert_allclose(ensemble.statistics(custom=[Positive()]).positive, (ensemble[:] > 0).mean("realization"))
    with pytest.raises(en.InputError, match="changes with the times that come with it"):
        ensemble.statistics(custom=[Accumulated()])
    with pytest.raises(en.InputError, match=r"does not have a value for each of \(time, y, x\)"):
        ensemble.statistics(custom=[OverAllTimes()])


def test_a_time_lag_needs_time():
    with pytest.raises(en.InputError, match="max_time_lag is given, but the field has no time"):
        members(covariance=en.Nugget(), time=None).statistics(max_time_lag=3)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=150), st.integers(1, 20), st.data())
def test_products_count_each_pair_once(gaps, most, data):
    steps = np.cumsum(gaps)
    first = data.draw(st.integers(0, len(steps) - 1))
    values = np.random.default_rng(0).normal(size=(2, len(steps), 3))
    expected = np.zeros((2, most + 1))
    for later in range(first, len(steps)):
        for earlier in np.flatnonzero(steps[: later + 1] >= steps[later] - most):
            expected[:, steps[later] - steps[earlier]] += (values[:, later] * values[:, earlier]).mean(axis=1)
    assert_allclose(TimeLags(np.arange(3), most).products(values, steps, first), expected, atol=1e-12)


@pytest.mark.slow
def test_standard_errors_and_false_alarms_are_as_stated():
    """The series is hardly longer than its timescale, so steps taken as independent would give far smaller errors."""
    field = members(covariance=en.Exponential(length=2, timescale=8), grid=en.Grid(x=np.arange(6.0))).field
    results = [en.Ensemble(field, 60, seed=seed).statistics() for seed in range(200)]
    for name, index in (("covariance_in_time", 5), ("covariance", (0, 1))):
        errors = [(each[name] - each[f"{name}_target"]) / each[f"{name}_stderr"] for each in results]
        assert np.std([error[index] for error in errors]) == pytest.approx(1, abs=0.2)
    assert sum(each.verdict == "disagrees" for each in results) <= 7


@pytest.mark.slow
def test_memory_beyond_the_results_does_not_grow_with_the_steps(monkeypatch):
    monkeypatch.setattr(passes, "_STRETCH_BYTES", (2**20, 2**20))
    grid = en.Grid(x=np.arange(32.0), y=np.arange(32.0))

    def excess(steps):
        ensemble = members(8, en.Exponential(length=2, timescale=2), grid, range(steps))
        tracemalloc.start()
        with dask.config.set(num_workers=1):
            results = ensemble._first_pass(StatisticsOptions())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - sum(np.asarray(array.values).nbytes for array in results["level0"].variables.values())

    excess(64)  # which loads the kernels
    assert excess(1024) < excess(256) + 2**21  # the further steps of one realization take 6 MB
