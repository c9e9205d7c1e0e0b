"""The finer levels of a truncated expansion, and of a field that wraps around."""

import numpy as np
import pytest
from kriged import sampled_moments

import ensemble as en

MODEL = en.Exponential(length=0.5)
GRID = en.Grid(x=np.linspace(0, 1, 5), y=np.linspace(0, 1, 5))
EXPANSION = en.methods.KarhunenLoeve(terms=12)


def true_bias(members):
    """The RMS error of the covariance by lag along x, y and the diagonal, from the whole matrices."""
    size = members.grid.shape[0]
    excess = (sampled_moments(members)[1] - MODEL.matrix(members.grid)).reshape([size] * 4)
    biases = []
    for down, right in ((0, 1), (1, 0), (1, 1)):
        for lag in range(size):
            rows, columns = np.indices((size - lag * down, size - lag * right))
            biases.append(excess[rows, columns, rows + lag * down, columns + lag * right].mean())
    return np.sqrt(np.mean(np.square(biases)))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "accuracy"), [(EXPANSION, 1e-3), ("spectral", 0.03)], ids=["expansion", "spectral"])
def test_the_expected_error_ends_at_the_true_bias(method, accuracy):
    members = en.Ensemble(en.RandomField(MODEL, GRID, method=method), 16, seed=1).refine(2)
    results = members.statistics(max_lag=16)
    noise = float((results.covariance_stderr**2).mean())
    bias = np.sqrt(float(results.convergence_expected[-1]) ** 2 - noise)
    assert bias == pytest.approx(true_bias(members), rel=accuracy)


def test_a_finer_level_is_not_called_an_expansion():
    members = en.Ensemble(en.RandomField(MODEL, GRID, method=EXPANSION), 1, seed=1)
    assert members.to_xarray().attrs["method"] == "karhunen-loeve"
    assert members.refine(1).to_xarray().attrs["method"] == "karhunen-loeve on level 0, refined with the whole model"
