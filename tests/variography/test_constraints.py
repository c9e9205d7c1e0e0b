"""Fixed and bounded parameters, against a general optimizer on the same misfit."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import cdist

import ensemble as en


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    places = rng.uniform(0, 100, (120, 2))
    places[-10:] = places[:10]  # separate samples at one place
    matrix = 4 * np.exp(-cdist(places, places) / 12) + 0.5 * np.eye(120)
    values = np.linalg.cholesky(matrix) @ rng.normal(size=(120, 2))
    return {"x": places[:, 0], "y": places[:, 1], "k": values[:, 0], "other": values.sum(axis=1)}


def least_squares(fit, table):
    bins = fit.variogram
    pairs, distance, observed = bins.pairs.values, bins.distance.values, bins.semivariance.values

    def misfit(nugget, variance, length):
        return np.sum(pairs / distance**2 * (observed - nugget - variance * (1 - np.exp(-distance / length))) ** 2)

    return misfit


def restricted_likelihood(fit, table):
    places = np.column_stack([table["x"], table["y"]])
    contrasts = np.diff(np.eye(120), axis=0)

    def misfit(nugget, variance, length):
        matrix = contrasts @ (variance * np.exp(-cdist(places, places) / length) + nugget * np.eye(120)) @ contrasts.T
        return np.linalg.slogdet(matrix)[1] + np.diff(table["k"]) @ np.linalg.solve(matrix, np.diff(table["k"]))

    return misfit


@pytest.mark.parametrize(("method", "objective"), [("least-squares", least_squares), ("reml", restricted_likelihood)])
@pytest.mark.parametrize(
    ("fix", "bounds"),
    [
        ({}, {}),
        ({"nugget": 1.5}, {}),
        ({"length": 30}, {"variance": (None, 3)}),
        ({}, {"length": (40, None), "nugget": (0.1, 0.9)}),
        ({"length": 900, "nugget": 1, "variance": 2}, {}),
    ],
)
def test_the_rest_is_the_best_that_the_limits_allow(table, method, objective, fix, bounds):
    fit = en.fit(table, "k", model="exponential", method=method, fix=fix, bounds=bounds)
    structure, nugget = fit.covariance.terms
    limits = bounds | {name: (value, value) for name, value in fix.items()}
    ends = [limits.get(name, (None, None)) for name in ("nugget", "variance", "length")]
    ends = [(lower or 1e-6, upper) for lower, upper in ends]
    misfit = objective(fit, table)
    best = optimize.minimize(lambda values: misfit(*values), [1, 3, 15], bounds=ends, tol=1e-12)
    assert_allclose([nugget.variance, structure.variance, structure.length], best.x, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["least-squares", "reml"])
def test_a_fixed_nugget_leaves_the_rest_of_the_normal_scores_to_the_structure(table, method):
    fit = en.fit(table, "k", model="spherical", transform="normal-score", fix={"nugget": 0.25}, method=method)
    assert [term.variance for term in fit.covariance.terms] == [0.75, 0.25]


def test_shapes_directions_structures_and_variables(table):
    assert en.fit(table, "k", fix={"nu": 1.5}).covariance.terms[0].nu == 1.5
    fix = {"angle": 30, "length": 25, "cross_length": 5}
    turned = en.fit(table, "k", model="spherical", anisotropic=True, fix=fix).covariance.terms[0]
    assert (turned.length, turned.angle) == ((25, 5), 30)
    nested = en.fit(table, "k", model=["spherical", "gaussian"], fix={"length2": 70, "variance2": 1})
    assert nested.covariance.terms[1] == en.Gaussian(length=70, variance=1)
    both = en.fit(table, ["k", "other"], model="exponential", fix={"nugget": 0})
    assert not both.covariance.terms[1].variance.any()
    layered = en.fit(table | {"z": table["x"] % 7}, "k", model="exponential", fix={"vertical_length": 2, "length": 9})
    assert layered.covariance.terms[0].length == (9, 9, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"lenght": 1}}, "Did you mean 'length'"),
        ({"fix": {"length": 0}}, "above zero"),
        ({"fix": {"length": None}}, "Give a number"),
        ({"fix": {"length2": 1}}, "the fit has 1"),
        ({"fix": {"nu": 1}, "model": "spherical"}, "has it: matern"),
        ({"fix": {"alpha": 3}, "model": "stable"}, "not a covariance"),
        ({"fix": {"angle": 0}}, "anisotropic"),
        ({"fix": {"vertical_length": 1}}, "only in 3-d"),
        ({"fix": {"nugget": 2}, "transform": "normal-score"}, "must sum to 1"),
        ({"fix": {"nugget": 0}, "bounds": {"nugget": (0, 1)}}, "twice"),
        ({"bounds": {"length": (5, 1)}}, "least value first"),
        ({"bounds": {"length": 5}}, "least and the greatest"),
        ({"robust": True, "method": "reml"}, "Keep one"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(table, "k", **options)


@pytest.mark.slow
def test_on_the_command_line(table, tmp_path, cli):
    pd.DataFrame(table).to_csv(tmp_path / "wells.csv", index=False)
    options = ["--model", "exponential", "--fix", "nugget=0.25", "--bounds", "length=:3", "--robust", "--json"]
    record = json.loads(cli("fit", "wells.csv", "--value", "k", *options).stdout)
    assert (record["covariance"][0]["length"], record["covariance"][1]["variance"]) == (3, 0.25)
    expected = en.fit(table, "k", model="exponential", robust=True).variogram.semivariance
    assert_allclose([row["semivariance"] for row in record["variogram"]], expected)
