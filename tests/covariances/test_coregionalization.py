import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.covariances.coregionalization import covariance_matrix, loadings
from ensemble.covariances.covariance import covariance_from_tables

B, N = np.array([[1.0, -0.5], [-0.5, 2.0]]), np.array([[0.1, 0.0], [0.0, 0.0]])


def test_each_structure_is_multiplied_by_its_matrix():
    model = en.Exponential(length=2, variance=B) + en.Nugget(variance=N)
    assert_allclose(model([0, 2]), [B + N, B / np.e])
    assert_allclose(model.matrix(en.Grid(x=[0, 2]))[0], [1.1, 1 / np.e, -0.5, -0.5 / np.e])
    assert model.of_variable(0) == en.Exponential(length=2) + en.Nugget(variance=0.1)
    assert model.of_variable(1) == en.Exponential(length=2, variance=2)
    assert model.terms[0].length == 2
    assert "variance [[1, -0.5], [-0.5, 2]]" in str(model)
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_workflow_gives_the_same_model():
    text = """covariance = [{ model = "spherical", length = 9, variance = [[1, -0.5], [-0.5, 2]] },
                            { model = "nugget", variance = [[0.1, 0], [0, 0]] }]"""
    model = covariance_from_tables(tomllib.loads(text)["covariance"])
    assert model == en.Spherical(length=9, variance=B) + en.Nugget(variance=N)
    assert covariance_from_tables([{"model": term.model} | term.settings() for term in model.terms]) == model


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([1.0, 2.0], "not a square matrix"),
        ([[1, 0], [0]], "not a square matrix"),
        ([[2.0]], "the number 2 itself"),
        ([[1, "a"], ["a", 1]], "not a number"),
        ([[1, 0], [0, -1]], "diagonal holds -1"),
        ([[1, 0.5], [0.4, 1]], "Make it symmetric"),
        ([[1e-20, 2e-10], [2e-10, 1]], "row 1, column 2 holds 2e-10, which means a correlation beyond"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "eigenvalue -0.8"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, cause):
    with pytest.raises(en.InputError, match=f"variance .*{cause}"):
        en.Exponential(length=1, variance=matrix)


def test_a_number_scales_all_matrices():
    model = en.Exponential(length=2, variance=B) + en.Nugget(variance=N)
    assert_allclose((3 * model)(0), 3 * (B + N))


def test_structures_must_have_the_same_variables():
    with pytest.raises(en.InputError, match="a number in one structure and a 2 x 2 matrix"):
        en.Nugget(variance=0.1) + en.Exponential(length=1, variance=B)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(2, 5), st.integers(1, 5), st.integers(0, 99))
def test_loadings_factor_a_matrix_of_any_rank_and_units(count, rank, seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(count, rank)) * 10.0 ** random.integers(-9, 9, (count, 1))
    matrix = root @ root.T
    factor, scale = loadings(covariance_matrix(matrix)), np.sqrt(matrix.diagonal())
    assert factor.shape == (count, min(rank, count))
    assert_allclose((factor @ factor.T - matrix) / np.outer(scale, scale), 0, atol=1e-9)
