"""Matrices that give the correlations of several variables' values, against the closed form for lognormals."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.fields.transpose import times_covariance

LINE = en.Grid(x=np.arange(24.0))
NAMES = ["c", "phi"]
SPREADS = np.array([1.0, 0.5])  # the standard deviations over the means
LOGNORMALS = {
    name: en.Lognormal(mean=3, std=3 * spread, correlation_of="values")
    for name, spread in zip(NAMES, SPREADS, strict=True)
}


def exponential(correlation):
    return en.Exponential(length=4, variance=[[1, correlation], [correlation, 1]])


def field_of(model, transform=LOGNORMALS, grid=LINE, **options):
    return en.RandomField(model, grid, variables=NAMES, transform=transform, **options)


def sampled_matrix(members):
    """The covariance that the Gaussian fields really have."""
    shape = members._generator.shape(members.level)
    size = np.prod(shape)
    return times_covariance(members._generator, np.eye(size).reshape(size, *shape), members.level).reshape(size, size)


def correlations(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def of_logarithms(model, grid):
    spreads = np.repeat(SPREADS, grid.size)
    return correlations(np.log1p(correlations(model.matrix(grid)) * np.outer(spreads, spreads)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "most"),
    [
        (exponential(0.0), LINE, 2e-6),
        (exponential(0.6), LINE, 2e-4),
        (exponential(-0.4), LINE, 5e-3),
        (
            en.Spherical(length=(9, 4), angle=30, variance=[[4, 0.3], [0.3, 0.1]])
            + en.Nugget(variance=[[1, 0], [0, 0.02]]),
            en.Grid(x=range(8), y=range(5)),
            1e-2,
        ),
    ],
)
def test_lognormal_values_have_the_correlations_within_the_stated_error(model, grid, most):
    members = en.Ensemble(field_of(model, grid=grid), 1)
    deviations = np.repeat(np.sqrt(np.log1p(SPREADS**2)), grid.size)
    of_values = correlations(np.expm1(correlations(sampled_matrix(members)) * np.outer(deviations, deviations)))
    errors = np.abs(of_values - correlations(model.matrix(grid)))
    assert errors.max() <= members.covariance_error + 1e-9 < most
    assert errors[0, grid.size] < 1e-6


def test_a_finer_level_states_the_misfit_too():
    members = en.Ensemble(field_of(exponential(-0.4), grid=en.Grid(x=np.arange(6.0))), 1).refine(1)
    error = np.abs(sampled_matrix(members) - of_logarithms(exponential(-0.4), members.grid)).max()
    assert 1e-5 < error <= members.covariance_error


def test_with_observations():
    table = {"x": [3.0, 9.0, 10.0], "c": [6.0, np.nan, 1.0], "phi": [np.nan, 2.0, 4.0]}
    members = en.Ensemble(field_of(exponential(0.6), observations=table), 1, seed=1)
    prior = of_logarithms(exponential(0.6), LINE)
    observed = [3, 10, 24 + 9, 24 + 10]
    weights = np.linalg.solve(prior[np.ix_(observed, observed)], prior[observed])
    assert_allclose(sampled_matrix(members), prior - prior[observed].T @ weights, atol=members.covariance_error)
    variances = np.log1p(SPREADS**2).repeat(2)
    scores = (np.log(np.array([6.0, 1.0, 2.0, 4.0]) / 3) + variances / 2) / np.sqrt(variances)
    assert_allclose(members._generator.gaussian_mean(0).ravel(), scores @ weights, atol=5 * members.covariance_error)
    assert_allclose(members[0].c.values[[3, 10]], [6.0, 1.0], rtol=1e-6)


@pytest.mark.parametrize("other", [None, "lognormal"])
def test_a_variable_without_it_takes_part_by_its_gaussian_field(other):
    members = en.Ensemble(field_of(exponential(0.5), {"c": LOGNORMALS["c"], "phi": other}), 1)
    matrix = sampled_matrix(members)
    wanted = en.Exponential(length=4).matrix(LINE)
    assert_allclose(matrix[:24, 24:] * np.sqrt(np.log(2)), 0.5 * wanted, atol=members.covariance_error)
    assert_allclose(matrix[24:, 24:], wanted, atol=members.covariance_error)


def test_uniform_values_have_the_rank_correlation():
    uniform = en.NormalScore(values=np.linspace(0, 1, 2001), correlation_of="values")
    members = en.Ensemble(field_of(exponential(-0.7), uniform), 1)
    of_values = 6 / np.pi * np.arcsin(sampled_matrix(members) / 2)
    assert_allclose(of_values, exponential(-0.7).matrix(LINE), atol=members.covariance_error + 1e-5)


def test_the_statistics_agree_and_a_run_extends(tmp_path):
    en.Ensemble(field_of(exponential(0.6)), 100, seed=2).run(tmp_path / "run", report=False)
    statistics = en.Ensemble(field_of(exponential(0.6)), 400, seed=2).run(tmp_path / "run", report=False).statistics()
    assert statistics.attrs["verdict"] == "agrees"
    wanted = 0.6 * 3 * 1.5 * np.exp(-np.arange(24) / 4)
    assert_allclose(statistics.cross_covariance_target.squeeze(), wanted, atol=1e-3)


def test_an_impossible_correlation_is_refused_with_its_range():
    deviations = np.sqrt(np.log1p(SPREADS**2))
    lowest, highest = np.expm1(np.array([-1, 1]) * deviations.prod()) / SPREADS.prod()
    with pytest.raises(en.InputError, match=f"c and phi a correlation of -0.8.* from {lowest:.3g} to {highest:.3g}"):
        field_of(exponential(-0.8))


def test_correlations_that_are_possible_only_in_pairs_are_refused():
    model = en.Exponential(length=4, variance=1.45 * np.eye(3) - 0.45)
    with pytest.raises(en.InputError, match="cannot have together"):
        en.RandomField(model, LINE, variables=["a", "b", "c"], transform=LOGNORMALS["c"])


def test_a_tolerance_binds_and_the_suggested_one_works():
    with pytest.raises(en.InputError, match="above the tolerance of 1e-05") as refusal:
        field_of(exponential(-0.4), tolerance=1e-5)
    suggested = float(re.search(r"give a tolerance of (\S+)\.$", str(refusal.value))[1])
    assert en.Ensemble(field_of(exponential(-0.4), tolerance=suggested), 1).covariance_error <= suggested
