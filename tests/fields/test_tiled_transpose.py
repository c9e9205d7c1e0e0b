"""Tiled fields have a transpose, so they multiply by their covariance and state the error that kriging magnifies."""

import numpy as np
import pytest
from kriged import kriging, scattered
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.fields.transpose import times_covariance
from ensemble.operators.surface import Surface

ROUGH = en.Exponential(length=0.5, variance=0.8) + en.Nugget(variance=0.2)
PLANE = en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(2.5, 0, 6))


def covariance_of(field):
    generator = en.Ensemble(field, 1)._generator
    size = np.prod(generator.shape(0))
    return times_covariance(generator, np.eye(size).reshape(-1, *generator.shape(0))).reshape(size, size)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (en.Exponential(length=300), (1001,)),
        (en.Exponential(length=(40, 6), angle=20) + en.Nugget(variance=0.1), (37, 50)),
        (en.Exponential(length=(20, 3), separable=True), (21, 30)),
        (en.Spherical(length=(15, np.inf)), (12, 41)),
        (en.Gaussian(length=3), (5, 6, 7)),
    ],
)
def test_the_adjoint_is_the_transpose(model, shape):
    grid = en.Grid(**dict(zip("xyz", map(range, shape[::-1]), strict=False)))
    sampler = en.RandomField(model, grid, method="tiled", tolerance=1e-3).sampler
    chance = np.random.default_rng(0)
    noise = chance.normal(size=(3, sampler.noise_size))
    weights = chance.normal(size=(2, grid.size))
    assert_allclose(sampler.adjoint(weights) @ noise.T, weights @ sampler.apply(noise).reshape(3, -1).T, atol=1e-9)


def test_the_sums_over_a_box_with_distant_places():
    model = en.Exponential(length=150)
    chance = np.random.default_rng(0)
    places = chance.uniform(-100, 300, (9, 2))
    fields = chance.normal(size=(2, 150, 200))
    y, x = np.mgrid[10:160, 20:220]
    covariances = np.array([model(x - place[1], y - place[0]) for place in places])
    sums = Surface(model, (1.0, 1.0), (100.0, 100.0), places).transposed(fields, (range(10, 160), range(20, 220)))
    assert_allclose(sums, np.einsum("ryx,pyx->rp", fields, covariances), atol=1e-9)


@pytest.mark.parametrize(("mean", "error"), [(0.3, 0.2), (None, 0.0)])
def test_the_product_with_the_conditional_covariance(mean, error):
    table = scattered(ROUGH, PLANE, error=error)
    field = en.RandomField(ROUGH, PLANE, mean, "tiled", observations=table)
    assert_allclose(covariance_of(field), kriging(ROUGH, PLANE, table, mean)[1], atol=1e-5)


@pytest.mark.slow
def test_several_variables():
    model = en.Exponential(length=1, variance=[[1, -1], [-1, 4]]) + en.Nugget(variance=[[0.1, 0], [0, 1]])
    table = {"x": [1.0, 2.2, 4.5], "y": [0.5, 1.3, 1.0], "k": [1.0, np.nan, 0.0], "p": [np.nan, 2.0, 1.0]}
    options = {"mean": 0.0, "observations": table, "variables": ["k", "p"]}
    tiled = en.RandomField(model, PLANE, method="tiled", **options)
    assert_allclose(covariance_of(tiled), covariance_of(en.RandomField(model, PLANE, **options)), atol=4e-5)


@pytest.mark.parametrize("nodes", [40, 10**9])
def test_the_stated_error_covers_what_kriging_magnifies(nodes):
    model = en.Gaussian(length=8)
    near = en.Grid(x=np.arange(40.0))
    table = {"x": 12 + np.arange(6.0), "value": np.zeros(6)}
    grid = en.Grid(x={"step": 1.0, "size": nodes})
    members = en.Ensemble(en.RandomField(model, grid, 0.0, "tiled", observations=table), 1)
    field = en.RandomField(model, near, 0.0, "tiled", observations=table)
    true_error = np.abs(covariance_of(field) - kriging(model, near, table, 0.0)[1]).max()
    assert true_error > 10 * field.sampler.covariance_error
    assert true_error / 2 < members.covariance_error < 10 * true_error
