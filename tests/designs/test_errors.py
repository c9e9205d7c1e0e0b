"""Standard errors, the verdict and stopping under a design, whose realizations are not independent."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samplers import GRID, MODEL, grid_of
from scipy import stats

import ensemble as en
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.moments import Moments
from ensemble.reductions.scramblings import moments_of, stopping_margin
from ensemble.runs.request import Stop

FIELD, WIDENING = en.RandomField(MODEL, GRID), stats.t.ppf(0.975, 7) / stats.norm.ppf(0.975)


def members(field=FIELD, count=96, seed=1):
    return en.Ensemble(field, count, seed=seed, design="sobol")


def error_of(rows):
    """By the textbook, for a multiple of 8 realizations."""
    means = np.reshape(rows, (-1, 8, *np.shape(rows)[1:])).mean(axis=0)
    return WIDENING * means.std(axis=0, ddof=1) / np.sqrt(8)


@given(st.integers(2, 60), st.integers(1, 59))
def test_the_variance_of_a_mean_has_no_bias_at_any_count(count, cut):
    """The values are a known linear map of independent noise, and a mean square is a sum over that noise."""
    random, cut = np.random.default_rng(count), min(cut, count - 1)
    scramblings = np.arange(count) % 8
    factor = random.normal(size=(count, count)) * (scramblings[:, None] == scramblings)
    found = moments_of(factor[:cut], 0, 8) + moments_of(factor[cut:], cut, 8)
    assert found.variance_of_mean.sum() == pytest.approx((factor.mean(axis=0) ** 2).sum())
    assert found.variance.sum() == pytest.approx((factor**2).sum() / count)


def test_moments_without_scramblings_cannot_join_in():
    with pytest.raises(TypeError, match="scramblings"):
        Moments.of(np.ones((3, 1))) + moments_of(np.ones((3, 1)), 3, 8)


@pytest.mark.slow
@pytest.mark.parametrize("count", [40, 100, 256])
def test_95_percent_intervals_cover(count):
    """The outputs are a lognormal average and an indicator, whose means are known."""
    generator, trials = members()._generator, 300
    deviation = np.sqrt(MODEL.matrix(GRID).mean())
    truth, covered, wide = np.array([np.exp(deviation**2 / 2), stats.norm.sf(0.3 / deviation)]), 0, 0
    for seed in range(trials):
        averages = generator.realize(PhiloxNoise(seed), count)[0].mean(axis=(1, 2, 3))
        outputs = np.column_stack([np.exp(averages), averages > 0.3])
        found = moments_of(outputs, 0, 8)
        covered += np.abs(found.mean - truth) <= 1.96 * found.standard_error
        wide += np.abs(found.mean - truth) <= 1.96 * Moments.of(outputs).standard_error
    allowed = 3 * np.sqrt(0.95 * 0.05 / trials)
    assert covered / trials == pytest.approx([0.95, 0.95], abs=allowed)
    assert count < 100 or wide[0] / trials > 0.95 + allowed  # the formula for independent samples fails this test


def test_every_error_of_the_statistics_comes_from_the_scramblings():
    fine = members().refine(1)
    values, coarse = fine[:].values, members()[:].values
    found = fine.statistics(variogram=True, spectrum=True, exceedance=[0.2])
    products = (values[:, :, 2:] * values[:, :, :-2]).mean(axis=(1, 2))
    halves = ((values[:, :, 2:] - values[:, :, :-2]) ** 2).mean(axis=(1, 2)) / 2
    power = np.abs(np.fft.fftshift(np.fft.fft2(values), axes=(1, 2))) ** 2 * 0.25 / values[0].size
    rows = np.array([[np.interp(np.arange(11) / 2, np.arange(6), line) for line in own] for own in coarse])
    interpolated = np.repeat(rows, 2, axis=1)[:, :-1] / 2 + np.repeat(rows, 2, axis=1)[:, 1:] / 2
    squares = ((values - interpolated) ** 2).mean(axis=(1, 2))
    wanted = {
        "mean_stderr": error_of(values),
        "covariance_stderr": error_of(products),
        "variogram_stderr": error_of(halves),
        "spectrum_stderr": error_of(power),
        "exceedance_stderr": error_of(values > 0.2)[None],
        "level_difference_stderr": error_of(squares) / 2 / np.sqrt(squares.mean()),
    }
    assert {name for name in found if name.endswith("stderr")} == wanted.keys()
    for name, errors in wanted.items():
        assert found.sel(direction="x", lag=2)[name].values == pytest.approx(errors), name
    assert found.variance.values == pytest.approx(values.var(axis=0) + (error_of(values) / WIDENING) ** 2)
    assert (found.design, found.scramblings, found.verdict) == ("sobol", 8, "agrees")


def test_covariances_about_the_ensemble_mean_put_back_its_covariance():
    limits = {"x": [1.0], "y": [1.0], "a": [np.nan], "b": [0.5], "low": [0.0], "high": [np.inf]}
    observations = {
        "a": en.Observations(limits, value="a", lower="low", upper="high"),
        "b": en.Observations(limits, value="b"),
    }
    model = en.Exponential(length=2.0, variance=[[1, 0.5], [0.5, 1]])
    both = members(en.RandomField(model, GRID, variables=["a", "b"], mean=0.0, observations=observations), 32)
    found, fields = both.statistics(matrix=True, all_lags=True), both[:]
    a, b = (fields[name].values.reshape(32, -1) for name in "ab")

    def covariance(one, other):
        one, other = one - one.mean(axis=0), other - other.mean(axis=0)
        return one.T @ other / 32 + one.reshape(4, 8, -1).mean(axis=0).T @ other.reshape(4, 8, -1).mean(axis=0) / 56

    assert found.a_covariance_matrix.values == pytest.approx(covariance(a, a))
    at_zero = found.sel(direction="x", lag=0, lag_x=0, lag_y=0)
    assert [at_zero.a_covariance, at_zero.a_covariance_map] == pytest.approx([covariance(a, a).trace() / 30] * 2)
    assert at_zero.cross_covariance.item() == pytest.approx(covariance(a, b).trace() / 30)
    # The sums are taken about the mean of the first 32 realizations, which here are all.
    assert at_zero.cross_covariance_stderr.item() == pytest.approx(
        error_of(((a - a.mean(0)) * (b - b.mean(0))).mean(1))
    )


def test_fields_that_are_handed_back_keep_their_scramblings(tmp_path, caplog):
    masked = en.Grid(x=np.arange(6.0), y=np.arange(5.0), mask=np.arange(30).reshape(5, 6) % 7 > 0)
    own = members(en.RandomField(MODEL, masked, transform="lognormal"))
    stored = own.run(tmp_path / "run", report=False).fields().field
    for fields in (own[3:67], own.to_xarray().field, stored, xr.open_zarr(tmp_path / "run/fields/level0.zarr").field):
        found = en.statistics(np.log(fields))
        assert found.mean_stderr.values == pytest.approx(error_of(np.log(fields.values)), nan_ok=True)
    assert not caplog.text
    assert "mean_stderr" not in en.statistics(own[::2])
    assert "treat them as independent" in caplog.text


def test_the_verdict_passes_right_fields_and_finds_a_wrong_one():
    field = en.RandomField(en.Exponential(length=4.0), grid_of(16, 12))
    right = members(field, 200)
    for seed in range(12):
        right._definition = replace(right._definition, seed=seed)
        assert right.statistics().verdict == "agrees"
    wrong = members(field, 200)
    wrong._generator = members(en.RandomField(en.Exponential(length=4.5), field.grid))._generator
    assert wrong.statistics().verdict == "disagrees"


@pytest.mark.slow
def test_the_error_that_a_stop_asks_for_covers():
    generator, asked, trials = members()._generator, 0.03, 200
    outputs = np.array(
        [np.exp(generator.realize(PhiloxNoise(seed), 512)[0].mean(axis=(1, 2, 3))) for seed in range(trials)]
    )
    means, count = np.full(trials, np.nan), 0
    while (count := Stop.next_check(count)) <= 512:
        found = moments_of(outputs.T[:count], 0, 8)
        means = np.where(np.isnan(means) & (stopping_margin(8) * found.standard_error <= asked), found.mean, means)
    assert np.mean(np.abs(means - np.exp(MODEL.matrix(GRID).mean() / 2)) <= 1.96 * asked) >= 0.93


def lognormal_average(field):
    return np.exp(field.values.mean())


def test_a_run_stops_on_the_scramblings_error(tmp_path):
    options = {"model": lognormal_average, "stop": {"standard_error": 0.01}, "report": False, "fields": False}
    run = members(count=8192).run(tmp_path / "run", **options)
    found, outputs = run.model_statistics(), run.outputs().output.values
    assert found.output_stderr.item() == pytest.approx(error_of(outputs))
    assert found.output_running_stderr.sel(samples=200).item() == pytest.approx(error_of(outputs[:200]))
    assert stopping_margin(8) * found.output_stderr <= 0.01 < outputs.std() / np.sqrt(len(outputs))
    assert (found.design, found.scramblings) == ("sobol", 8)
