"""Normal scores with declustering weights, detection limits and tails; and the declustered mean."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import ensemble as en
from ensemble.transforms.histogram import Sample

DATA = Path(__file__).parents[3] / "shared" / "data"
LINE, SHORT = en.Grid(x=np.arange(8.0)), en.Exponential(length=0.1)


def quantiles(probabilities, sample, **tails):
    return en.NormalScore(**tails).point_map(1.0, sample)(special.ndtri(probabilities))


def test_a_weighted_value_lies_at_the_middle_of_its_share():
    values = np.array([3.0, 1.0, 2.0, 9.0])
    assert_allclose(quantiles([0.25, 0.65, 0.9], Sample(values, values, np.array([2.0, 5, 3, 0]))), [1, 2, 3])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=2, max_size=20).filter(lambda values: len(set(values)) > 1))
def test_equal_weights_change_nothing(values):
    values, at = np.array(values, float), np.linspace(0.01, 0.99, 50)
    assert_allclose(quantiles(at, Sample(values, values, 0 * values + 3)), quantiles(at, values), atol=1e-9)


def test_limits_count_as_by_kaplan_and_meier():
    rng = np.random.default_rng(0)
    values, limits = rng.lognormal(size=300), rng.choice([0.8, 2.0, np.inf], 300)
    lower, upper = np.minimum(values, limits), np.where(values > limits, np.inf, values)
    scores, table = Sample(lower, upper).table()
    wanted = stats.ecdf(stats.CensoredData.right_censored(lower, lower < upper)).cdf.evaluate(table)
    is_last = np.append(np.diff(table) > 0, True)
    assert_allclose(special.ndtr(scores[is_last]) + 0.5 / 300, wanted[is_last], atol=1e-6)


def test_tails_are_even_up_to_their_bounds():
    values, at = np.array([2.0, 3.0, 4.0, 5.0, 6.0]), [1e-12, 0.05, 0.1, 0.9, 0.975, 1 - 1e-12]
    assert_allclose(quantiles(at, values, minimum=0, maximum=10), [0, 1, 2, 6, 9, 10], atol=0.01)
    censored = Sample(np.array([-np.inf] * 3 + [1, 2]), np.array([0.4] * 3 + [1, 2]))
    assert_allclose(quantiles([0.25, 0.5, 0.7], censored), [0.4, 0.4, 1])
    assert_allclose(quantiles([0.25, 0.5, 0.7], censored, minimum=0), [0.2, 0.4, 1], atol=0.001)
    with pytest.raises(en.InputError, match=r"transform\.maximum is 5, but the data reach 6"):
        en.RandomField(SHORT, LINE, transform=en.NormalScore(values=values, maximum=5))


def test_weights_give_the_mean_that_is_not_given(caplog):
    wells = en.Observations({"x": [0, 1, 2], "value": np.exp([1.0, 2.0, 6.0]), "w": [2, 1, 1]}, weights="w")
    field = en.RandomField(SHORT, LINE, transform="lognormal", observations=wells)
    assert_allclose(en.Ensemble(field, 2).statistics().mean_target[[2, 7]], np.exp([6, 2.5 + 0.5]), rtol=1e-6)
    en.RandomField(SHORT, LINE, 0.0, observations=wells)
    assert "the weights are not used, since the mean is given" in caplog.text


@pytest.mark.parametrize(("weights", "message"), [([1, -1], "-1 in row 2, column 'w'"), ([0, 0], "only zeros")])
def test_bad_weights(weights, message):
    wells = en.Observations({"x": [0, 1], "value": [1, 2], "w": weights}, weights="w")
    with pytest.raises(en.InputError, match=message):
        en.RandomField(SHORT, LINE, observations=wells)


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "true.dat").exists(), reason="needs GSLIB's data")
def test_from_clustered_samples_alone_to_the_true_field():
    truth = np.loadtxt(DATA / "true.dat", skiprows=4)[:, 0].reshape(50, 50)
    grid = en.Grid(x=np.arange(50) + 0.5, y=np.arange(50) + 0.5)
    covariance = en.fit(DATA / "cluster.dat", "Primary", transform="normal-score").covariance
    wells = en.Observations(DATA / "cluster.dat", value="Primary", weights="cell")
    field = en.RandomField(covariance, grid, transform="normal-score", observations=wells)
    fields = en.Ensemble(field, 400, seed=1)[:].values
    low, high = np.quantile(fields, [0.05, 0.95], axis=0)
    assert abs(fields.mean() / truth.mean() - 1) < 0.1
    assert 0.85 < np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9)) < 0.95
    # Far from the samples only the weights count. Without them the mean there is 4.35.
    assert_allclose(
        field._definition.variables[0].point_map.moments(np.zeros(1), np.array(field._definition.problem.variance))[0],
        2.6,
        atol=0.1,
    )
