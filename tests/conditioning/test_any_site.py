"""Observations on scattered places and on telescoped grids, and more of them than a dense solve takes."""

import numpy as np
import pytest
from kriged import kriging, sampled_moments, scattered
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.conditioning import sequential, set_up, system
from ensemble.fields.transpose import transpose
from ensemble.numerics.noise import NoNoise

ROUGH = en.Exponential(length=0.5, variance=0.8) + en.Nugget(variance=0.2)
POINTS = en.Points(x=np.linspace(0, 4, 40), y=np.arange(40) * 0.618 % 2)
TELESCOPED = en.Grid(x=np.cumsum([0.5, 0.5, 0.25, 0.25, 0.25, 0.5, 0.5]), y=[0.0, 0.5, 0.75, 1.0, 1.5])
PLANE = en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(2.5, 0, 6))


@pytest.mark.slow
@pytest.mark.parametrize("solve", ["dense", "iterative"])
@pytest.mark.parametrize(
    ("grid", "method", "way", "mean", "error"),
    [
        (POINTS, "scattered", "_all_scattered", 0.3, 0.0),
        (POINTS, "auto", "_all_scattered", None, 0.2),
        (TELESCOPED, "auto", "_on_wider_lattice", 0.3, 0.2),
        (PLANE, "auto", "_on_wider_lattice", None, 0.0),
        (PLANE, "cholesky", "_from_nodes", None, 0.2),
    ],
    ids=["named", "points", "telescoped", "even", "nodes"],
)
def test_each_way_has_the_covariance_of_the_dense_formula(monkeypatch, grid, method, way, mean, error, solve):
    monkeypatch.setattr(set_up, "_is_quick_from_nodes", lambda *_: False)
    monkeypatch.setattr(sequential, "_MOST_OFFSETS", (20, 64, 64))
    for other in {"_all_scattered", "_on_wider_lattice", "_from_nodes"} - {way}:
        monkeypatch.setattr(set_up, other, lambda *_, **__: pytest.fail("another way was taken"))
    if solve == "iterative":
        monkeypatch.setattr(system, "MOST_DENSE_OBSERVATIONS", 5)
    table = scattered(ROUGH, grid, error)
    members = en.Ensemble(en.RandomField(ROUGH, grid, mean, method, observations=table), 1)
    assert bool(members._generator.conditioner.system.iterative) == (solve == "iterative")
    assert members.covariance_error < 1e-3
    # Kriging magnifies the error of the covariance by its weights.
    for found, wanted in zip(sampled_moments(members), kriging(ROUGH, grid, table, mean), strict=True):
        assert_allclose(found, wanted, rtol=0, atol=8 * members.covariance_error + 1e-5)


@pytest.mark.slow
def test_more_observations_than_a_dense_solve_takes(tmp_path):
    """Under the 1-d exponential model, the kriging mean between two readings depends on those two alone."""
    rng, grid = np.random.default_rng(0), en.Grid(x=np.arange(3000.0))
    x = np.sort(np.r_[0.0, 1500.0, 2999.0, rng.uniform(0, 2999, 5500)])
    values = np.cumsum(rng.normal(size=len(x)) * np.sqrt(np.diff(x, prepend=0) / 1000))
    field = en.RandomField(en.Exponential(length=20.0), grid, 0.0, observations={"x": x, "value": values})
    right = np.clip(np.searchsorted(x, grid.x), 1, len(x) - 1)
    before, after = (grid.x - x[right - 1]) / 20, (x[right] - grid.x) / 20
    wanted = (values[right - 1] * np.sinh(after) + values[right] * np.sinh(before)) / np.sinh(before + after)
    assert_allclose(field._definition.generator.gaussian(NoNoise(0), 1, 0)[0][0, 0], wanted, atol=1e-4)

    en.Ensemble(field, 3, seed=1).run(tmp_path / "run", report=False)
    run = en.Ensemble(field, 6, seed=1).run(tmp_path / "run", report=False)
    fields = run.fields().field.values
    assert_array_equal(fields[4], en.Ensemble(field, 6, seed=1)[4])
    assert_allclose(fields[:, 1500], values[x == 1500][0], atol=1e-9)
    variances = 2 * np.sinh(before) * np.sinh(after) / np.sinh(before + after)
    scores = (fields - wanted)[:, variances > 0] / np.sqrt(variances[variances > 0])
    assert abs(scores.var() - 1) < 5 * np.sqrt(2 / scores.size)


def wells_far_around(count=250):
    rng = np.random.default_rng(3)
    x, y = rng.uniform(-150, 150, (2, count))
    x[:10], y[:10] = rng.uniform(0, 4, (2, 10))
    return {"x": x, "y": y, "value": rng.normal(size=count)}


@pytest.mark.parametrize("grid", [PLANE, TELESCOPED, POINTS], ids=["even", "telescoped", "points"])
def test_a_small_domain_amid_more_observations_than_its_nodes_can_serve(monkeypatch, grid):
    monkeypatch.setattr(set_up, "MOST_DENSE_OBSERVATIONS", 100)
    model, table = en.Exponential(length=40.0) + en.Nugget(variance=0.1), wells_far_around()
    members = en.Ensemble(en.RandomField(model, grid, observations=table), 1)
    assert members.covariance_error < 1e-3
    mean, covariance = kriging(model, grid, table)
    assert_allclose(members._generator.gaussian(NoNoise(0), 1, 0)[0].ravel(), mean, rtol=0, atol=1e-3)
    rows = np.hstack(list(transpose(members._generator, np.eye(grid.size)[:, None]).values()))
    assert_allclose(rows @ rows.T, covariance, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_a_method_that_cannot_reach_the_observations_names_one_that_can(monkeypatch):
    monkeypatch.setattr(set_up, "MOST_DENSE_OBSERVATIONS", 100)
    model, table = en.Exponential(length=40.0), wells_far_around(600)
    with pytest.raises(en.InputError, match='use method = "scattered"'):
        en.RandomField(model, PLANE, method="circulant", tolerance=1e-3, observations=table).sampler  # noqa: B018
    for method in ("scattered", "auto"):
        field = en.RandomField(model, PLANE, method=method, tolerance=1e-3, observations=table)
        assert field.sampler.name == "scattered"
