"""Ties, limits, bounds and categories, against exact probabilities of the multivariate normal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ensemble as en
from ensemble.conditioning import system
from ensemble.fields import definition as definition

NAN, INF = np.nan, np.inf
LINE = en.Grid(x=np.arange(8.0))
ROUGH = en.Exponential(length=10)


def drawn(covariance, grid, table, count=4000, mean=0.0, **keys):
    field = en.RandomField(covariance, grid, mean, observations=table, **keys)
    return en.Ensemble(field, count, seed=1)[:].values


def score(share, wanted, count):
    """The largest difference between shares and their probabilities, in standard errors."""
    return np.max(np.abs(share - np.asarray(wanted)) / np.sqrt(np.multiply(wanted, np.subtract(1, wanted)) / count))


def box(matrix, lower, upper):
    return stats.multivariate_normal(cov=matrix, seed=0).cdf(upper, lower_limit=lower)


def test_a_dry_gauge_says_only_that_the_score_is_below_a_bound():
    rain = en.NormalScore(values=[0.0] * 70 + list(range(1, 31)))
    fields = drawn(ROUGH, LINE, {"x": [0], "value": [0.0]}, 8000, None, transform=rain)
    wet = (fields > 0).mean(axis=0)
    assert wet[0] == 0
    assert score(wet[[1, 2, 5]], [0.088, 0.123, 0.183], 8000) < 4
    assert score(wet[[1, 2, 5]], [0.013, 0.056, 0.157], 8000) > 20  # those of a tie that is held at one score


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 0.5])
def test_wide_and_narrow_intervals_beside_an_exact_value(error):
    x, lower, upper = [1.0, 2.5, 3.0, 6.0], [-INF, 0.2, -1.0, 0.5], [0.3, 0.5, 3.0, INF]
    table = {"x": [*x, 4.5], "value": [NAN] * 4 + [0.8], "lower": [*lower, NAN], "upper": [*upper, NAN]}
    fields = drawn(ROUGH, LINE, table | {"error": [error] * 5})
    for node in (0, 2, 7):
        matrix = ROUGH.matrix(en.Points(x=[*x, node, 4.5])) + np.diag([1, 1, 1, 1, 0, 1]) * error**2
        weights = matrix[:5, 5] / matrix[5, 5]
        given, centre = matrix[:5, :5] - np.outer(weights, matrix[5, :5]), 0.8 * weights
        wanted = box(given, [*lower, 0.3] - centre, [*upper, INF] - centre)
        wanted /= box(given[:4, :4], lower - centre[:4], upper - centre[:4])
        assert score((fields[:, node] > 0.3).mean(), wanted, len(fields)) < 4


def test_close_and_strongly_correlated_limits():
    """Under a correlation ρ between all places, they are independent given their common part, which is integrated.

    A Gibbs sweep moves that part by about 0.003, so it would take some 10⁵ sweeps.
    """
    rho, count = 0.9995, 60
    covariance = en.Exponential(length=1e15, variance=rho) + en.Nugget(variance=1 - rho)
    table = {"x": np.arange(count), "value": ["<0.4"] * count}
    fields = drawn(covariance, en.Points(x=np.arange(count + 1.0)), table, 2000)
    common = np.linspace(-7, 1, 8001)
    density = stats.norm.pdf(common / rho**0.5) * special.ndtr((0.4 - common) / (1 - rho) ** 0.5) ** count
    cuts = np.array([-1.5, -0.5, 0.0, 0.25])
    wanted = special.ndtr((cuts[:, None] - common) / (1 - rho) ** 0.5) @ density / density.sum()
    assert fields[:, :count].max() <= 0.4
    assert score((fields[:, count, None] < cuts).mean(axis=0), wanted, 2000) < 4
    assert abs(np.corrcoef(fields[1:, count], fields[:-1, count])[0, 1]) < 4 / 2000**0.5


def test_categories_under_a_smooth_model_against_rejection():
    smooth, facies = en.Gaussian(length=6), en.Categories(thresholds=[-0.3, 0.6], values=[5, 1, 20])
    x = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 1, 4, 4.1, 4.2])
    observed = np.array([5] * 9 + [1] * 3)
    fields = drawn(smooth, LINE, {"x": x, "value": observed}, 2000, None, transform=facies)
    matrix = smooth.matrix(en.Points(x=[*x, 2, 7]))
    free = np.random.default_rng(0).multivariate_normal(np.zeros(14), matrix, 300_000, method="eigh")
    free = np.array([5, 1, 20])[np.searchsorted([-0.3, 0.6], free)]
    kept = free[(free[:, :12] == observed).all(axis=1), 12:]
    assert (fields[:, [0, 1, 4]] == [5, 5, 1]).all()
    assert score((fields[:, [2, 7]] == 1).mean(axis=0), (kept == 1).mean(axis=0), 1 / (1 / 2000 + 1 / len(kept))) < 4


@pytest.mark.parametrize("first", [(1.0, 1.0), (0.0, 3.0)], ids=["exact", "bounded"])
def test_an_unknown_mean_is_drawn_with_the_intervals(first):
    """With a flat prior on the mean, the first value is uniform and the difference is normal, before truncation."""
    table = {"x": [0, 7], "lower": [first[0], 2.5], "upper": [first[1], NAN]}
    fields, spread = drawn(ROUGH, LINE, table, mean=None), np.sqrt(2 - 2 * np.exp(-0.7))
    at = np.linspace(*first, 2001)
    wanted = special.ndtr((at - 3.0) / spread).sum() / special.ndtr((at - 2.5) / spread).sum()
    assert score((fields[:, 7] > 3.0).mean(), wanted, len(fields)) < 4


def test_the_iterative_solve_draws_from_the_same_distribution(monkeypatch):
    table = {"x": [0.5, 1, 2.5, 4, 6.5, 7], "value": ["<0.4", "<0", 1.0, 2.0, ">3", 2.5]}

    def chain():
        members = en.Ensemble(en.RandomField(ROUGH, LINE, en.Trend(degree=1), observations=table), 3, seed=1)
        assert (members[:].sel(x=1) <= 0).all()
        return members._generator.conditioner.system

    dense = chain()
    monkeypatch.setattr(system, "MOST_DENSE_OBSERVATIONS", 5)
    iterative = chain()
    assert iterative.iterative
    for name in ("lower", "upper", "slopes", "covariance"):
        assert_allclose(getattr(iterative.intervals, name), getattr(dense.intervals, name), atol=1e-4)


def test_a_table_with_limits_is_fitted_and_cross_validated(caplog):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 300))
    places, truth = en.Points(x=x, y=y), en.Exponential(length=8)
    values = en.Ensemble(en.RandomField(truth, places, transform="lognormal"), 1, seed=1)[0].values
    table = {"x": x, "y": y, "value": ["<1" if value < 1 else value for value in values]}
    fitted = en.fit(table, "value", transform="normal-score", model="exponential").covariance
    assert 0.6 < fitted.largest_variance(places) < 1.2
    assert "takes the expected value beyond each" in caplog.text
    field = en.RandomField(truth, en.Points(x=[0.0], y=[0.0]), 0.0, transform="lognormal", observations=table)
    assert abs(field.cross_validate().attrs["variance_ratio"] - 1) < 4 * np.sqrt(2 / 300)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-3, 3), st.sampled_from([0, 1e-6, 0.3, 4, INF, -INF])), min_size=1, max_size=8))
def test_each_realization_is_within_the_bounds_whatever_its_batch(rows):
    lower, upper = np.sort([(at, at + width) for at, width in rows]).T
    table = {"x": np.arange(len(rows)), "lower": lower, "upper": upper}
    members = en.Ensemble(en.RandomField(ROUGH, LINE, 0.5, observations=table), 5, seed=2)
    values = members[:].values[:, : len(rows)]
    assert ((lower - 1e-12 <= values) & (values <= upper + 1e-12)).all()
    assert_array_equal(members[3], members[:][3])


def test_finer_levels_and_tiles_meet_the_same_drawn_values():
    table = {"x": [1.0, 2.5, 5.25], "value": ["<0.4", ">50", "2"]}
    field = en.RandomField(ROUGH, LINE, en.Trend(), transform="lognormal", observations=table)
    fine = en.Ensemble(field, 50, seed=1).refine(2)[:]
    assert (fine.sel(x=1) <= 0.4).all()
    assert (fine.sel(x=2.5) >= 50 * (1 - 1e-4)).all()
    assert fine.sel(x=2.5).std() > 0.1
    assert_allclose(fine.sel(x=5.25), 2, rtol=1e-4)
    tiled = drawn(ROUGH, en.Grid(x=np.arange(40.0)), table, 20, method="tiled", transform="lognormal")[:, 1]
    assert 0 < tiled.std() < tiled.max() <= 0.4


@pytest.mark.slow
def test_a_run_extends_and_its_report_says_what_was_drawn(tmp_path):
    table = {"x": [0.5, 2, 4, 6.5], "value": ["<0.4", 1.0, 2.0, "> 3"]}
    field = en.RandomField(ROUGH, LINE, en.Trend(degree=1), transform="lognormal", observations=table)
    en.Ensemble(field, 7, seed=1).run(tmp_path, report=False)
    run = en.Ensemble(field, 60, seed=1).run(tmp_path)
    assert_array_equal(run.fields().field, en.Ensemble(field, 60, seed=1)[:])
    assert "verdict" not in run.statistics().attrs
    assert not [name for name in run.statistics() if "target" in name]
    report = (tmp_path / "report.html").read_text()
    assert all(text in report for text in ("make 2 intervals", "There is no verdict", "standard error</th>"))


@pytest.mark.parametrize(
    ("text", "keys", "bounds"),
    [
        ("x;value\n1;<0,4\n2;≥ 5,5\n3;1,5", {}, [[-INF, 5.5, 1.5], [0.4, INF, 1.5]]),
        ("x,value,lower,upper\n1,,1,2\n2,3,0,inf\n3,,,4\n4,,,", {}, [[1, 3, -INF], [2, 3, 4]]),
        ("x,value,lower,upper\n1,7,1,2\n2,3,2,3", {}, [[7, 3], [7, 3]]),
        ("x,zinc,high\n1,0.2,0.4\n2,3,", {"value": "zinc", "upper": "high"}, [[-INF, 3], [0.4, 3]]),
        ("x,value\n1,<4\n1,>2\n2,<3\n2,1", {}, [[2, 1], [4, 1]]),
    ],
    ids=["limits", "usual-names", "depths", "stand-ins", "repeats"],
)
def test_tables_of_intervals(tmp_path, text, keys, bounds):
    (tmp_path / "wells.csv").write_text(text, "utf-8")
    field = definition.FieldDefinition(ROUGH, LINE, observations=en.Observations(tmp_path / "wells.csv", **keys))
    assert_array_equal(field.observations.bounds, bounds)


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"value": ["<1", "<2"]}, {}, "mean cannot be estimated"),
        ({"value": ["ND", 1]}, {}, "'ND' does not say what the limit is"),
        ({"value": ["<0", 1]}, {"transform": "lognormal"}, "<0 in row 1.* never gives"),
        ({"lower": [3, 1], "upper": [2, 2]}, {}, "3 in 'lower', 2 in 'upper' in row 1"),
        ({"x": [1, 1], "value": ["<1", 2]}, {}, "<1 in row 1 and 2 in row 2"),
        ({"value": [0, 2]}, {"transform": en.Categories(thresholds=[0])}, "2 in row 2.* value of one category"),
    ],
)
def test_refusals(columns, keys, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(ROUGH, LINE, observations={"x": [1, 2]} | columns, **keys)


def test_limits_that_a_smooth_model_cannot_meet_are_refused():
    table = {"x": [1, 1.0001, 1.0002, 1.0003], "value": ["<-1", ">1", "<-1", ">1"]}
    with pytest.raises(en.InputError, match=r"[Aa]dd a nugget"):
        en.RandomField(en.Gaussian(length=10), LINE, 0.0, observations=table)


def test_bounds_pass_back_through_a_falling_function():
    falling = en.FunctionTransform(function=lambda f: 10**-f, inverse=lambda value: -np.log10(value))
    values = drawn(ROUGH, LINE, {"x": [1, 5], "lower": [0, 2], "upper": [0.5, 3]}, 100, transform=falling)
    assert values[:, 1].min() < 0.3 < values[:, 1].max() <= 0.5
    assert 2 <= values[:, 5].min() < values[:, 5].max() <= 3


def test_categories_may_be_observed_as_words():
    table, facies = {"x": [1.0, 3, 5], "value": ["Shaly sand", "SHALE", ""]}, en.Categories(proportions=[0.5, 0.5])
    wells = en.Observations(table, codes={"shale": 0, "Shaly sand": 1})
    assert (drawn(ROUGH, LINE, wells, 20, transform=facies)[:, [1, 3]] == [1, 0]).all()
    with pytest.raises(en.InputError, match=r"codes = { 'Shaly sand' = 1 }"):
        drawn(ROUGH, LINE, en.Observations(table, codes={"shale": 0}), transform=facies)
