"""Infinite lengths with more observations than a dense solve takes, and on refined layers."""

from functools import partial

import numpy as np
import pytest
from kriged import kriging, sampled_moments
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.conditioning import level_set_up, sequential, set_up, system
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.numerics.noise import NoNoise
from ensemble.operators import uneven_solves
from ensemble.refinement import planning

LAYERS = en.Exponential(length=(np.inf, 2.0))
MODELS = {"alone": LAYERS, "first in a sum": 0.3 * LAYERS + en.Exponential(length=(5.0, 2.0))}
DOMAINS = {"grid": en.Grid(x=np.arange(12.0), z=np.arange(6.0)), "points": en.Points(x=[1, 5, 9], z=[0.5, 4, 2])}


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("model", MODELS)
def test_an_iterative_solve_gives_the_kriging_mean(monkeypatch, model, domain):
    for module in (system, sequential, set_up):
        monkeypatch.setattr(module, "MOST_DENSE_OBSERVATIONS", 20)
    monkeypatch.setattr(sequential, "_MOST_OFFSETS", (20, 256, 64))
    rng = np.random.default_rng(0)
    table = {"x": rng.uniform(1, 11, 60), "z": rng.uniform(1, 5, 60), "error": np.full(60, 0.3)}
    table["value"] = np.sin(table["z"])
    members = en.Ensemble(en.RandomField(MODELS[model], DOMAINS[domain], observations=table), 1)
    assert members._generator.conditioner.system.iterative
    mean = members._generator.gaussian(NoNoise(0), 1, 0)[0].ravel()
    assert_allclose(mean, kriging(MODELS[model], DOMAINS[domain], table)[0], rtol=0, atol=0.02)


def test_layers_are_refined_by_kriging(monkeypatch):
    monkeypatch.setattr(planning, "MOST_FINE_NODES", 10)
    monkeypatch.setattr(uneven_solves, "ALWAYS_DENSE_SOLVE", 10)
    model = en.Exponential(length=(np.inf, 3.0, 2.0))
    grid = en.Grid(x=np.arange(3.0), y=np.arange(4.0), z=[0.0, 0.7, 2.0])
    members = en.Ensemble(en.RandomField(model, grid), 1).refine(1)
    assert members._generator.gaussian_fields.refinement.structures[0].refiner.names == ("kriging",)
    assert_allclose(sampled_moments(members)[1], model.matrix(members.grid), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_scattered_places_draw_each_infinite_term_alone(monkeypatch, tmp_path):
    """Drawn together with the other term, it leaves an error of 1e-3."""
    monkeypatch.setattr(set_up, "_is_quick_from_nodes", lambda *_: False)
    rng = np.random.default_rng(0)
    points = en.Points(x=rng.uniform(0, 12, 60), z=rng.uniform(0, 5, 60))
    table = {"x": [2.3, 5.5], "z": [2.2, 3.3], "value": [0.0, 1.0]}
    model = MODELS["first in a sum"] + en.Nugget(variance=0.1)
    field = en.RandomField(model, points, observations=table)
    for sampled, wanted in zip(sampled_moments(en.Ensemble(field, 1)), kriging(model, points, table), strict=True):
        assert_allclose(sampled, wanted, rtol=0, atol=1e-4)
    en.Ensemble(field, 1, seed=1).run(tmp_path, report=False)
    run = en.Ensemble(field, 2, seed=1).run(tmp_path, report=False)
    assert_allclose(run.fields().field[1], en.Ensemble(field, 2, seed=1)[1], rtol=0, atol=0)


def test_observations_on_refined_layers_fall_back_on_all_nodes(monkeypatch):
    """No small stencil screens the nodes along an infinite length."""
    monkeypatch.setattr(planning, "MOST_FINE_NODES", 10)
    monkeypatch.setattr(level_set_up, "FEW_NODES", 10)
    monkeypatch.setattr(NodeKriging, "graded", lambda self, *_: partial(self._graded_nodes, 4))
    model = LAYERS + en.Exponential(length=(3.0, np.inf))
    grid = en.Grid(x=np.arange(6.0), z=[0.0, 0.7, 2.0, 2.5])
    table = {"x": [2.3, 4.6], "z": [1.2, 0.3], "value": [0.0, 1.0]}
    members = en.Ensemble(en.RandomField(model, grid, observations=table), 1).refine(1)
    assert_allclose(sampled_moments(members)[1], kriging(model, members.grid, table)[1], rtol=0, atol=1e-6)
