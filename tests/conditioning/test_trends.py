"""Universal kriging and external drift, against the textbook's bordered system and against gstat."""

from pathlib import Path

import numpy as np
import pytest
from kriged import sampled_moments, scattered
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.conditioning import system
from ensemble.reductions.targets.of_field import target_of
from ensemble.runs.workflow import read_workflow

MEUSE = Path(__file__).parents[3] / "shared" / "data" / "meuse.csv"
ROUGH = en.Exponential(length=0.5, variance=0.8) + en.Nugget(variance=0.2)
PLANE = en.Grid(x=np.linspace(0, 4, 7), y=np.linspace(2.5, 0, 5))
WELLS = {"x": [0.3, 1.1, 2.0, 3.3, 3.9], "y": [0.2, 2.0, 1.25, 0.4, 2.2], "value": [1.0, 2.0, 2.2, 3.5, 4.4]}


def wave(x, y):
    return np.sin(x + 2 * y)


def universal_kriging(covariance, grid, table, terms):
    nodes, places = grid.positions(), [np.asarray(table[name], float) for name in grid.names]

    def between(first, second):
        return covariance.between([axis[:, None] for axis in first], second)

    at_places, at_nodes = (np.array(np.broadcast_arrays(*terms(*at))) for at in (places, nodes))
    matrix = between(places, places) + np.diag(np.broadcast_to(table.get("error", 0.0), len(places[0])) ** 2)
    matrix = np.block([[matrix, at_places.T], [at_places, np.zeros((len(at_places),) * 2)]])
    cross = np.vstack([between(places, nodes), at_nodes])
    weights = np.linalg.solve(matrix, cross)
    return table["value"] @ weights[: len(places[0])], between(nodes, nodes) - cross.T @ weights


@pytest.mark.slow
@pytest.mark.parametrize(("solve", "level"), [("dense", 0), ("dense", 1), ("iterative", 0), ("iterative", 1)])
@pytest.mark.parametrize(
    ("trend", "terms"),
    [
        (en.Trend(degree=2), lambda x, y: (1, x, y, x * x, x * y, y * y)),
        (en.Trend(degree=(0, 1), covariates={"wave": wave}), lambda x, y: (1, y, wave(x, y))),
    ],
    ids=["quadratic", "drift"],
)
def test_realizations_and_targets_are_those_of_universal_kriging(monkeypatch, trend, terms, solve, level):
    if solve == "iterative":
        monkeypatch.setattr(system, "MOST_DENSE_OBSERVATIONS", 5)
    table = scattered(ROUGH, PLANE, 0.2)
    members = en.Ensemble(en.RandomField(ROUGH, PLANE, trend, "cholesky", observations=table), 1)
    members = members.refine(level) if level else members
    assert bool(members._generator.conditioner.system.iterative) == (solve == "iterative")
    mean, covariance = universal_kriging(ROUGH, members.grid, table, terms)
    for found, wanted in zip(sampled_moments(members), (mean, covariance), strict=True):
        assert_allclose(found, wanted, rtol=0, atol=1e-4)
    target = target_of(members.field._definition, members._generator, 0, level, members.grid, np.inf)
    assert_allclose(target.mean.ravel(), mean, atol=1e-4)
    if solve == "dense":
        nodes = np.arange(members.grid.size)
        assert_allclose(target.variance.ravel(), covariance.diagonal(), atol=1e-9)
        assert_allclose(target.between(nodes), covariance, atol=1e-9)
        assert_allclose(target.at_pairs(nodes[1:], nodes[:-1]), covariance.diagonal(1), atol=1e-9)


@pytest.mark.skipif(not MEUSE.exists(), reason="needs the Meuse data")
def test_meuse_has_the_values_of_gstat():
    import pandas as pd

    meuse = pd.read_csv(MEUSE)
    table = {"x": meuse.x, "y": meuse.y, "value": np.log(meuse.zinc), "root": np.sqrt(meuse.dist)}
    places = en.Points(x=[181180, 179660], y=[333740, 331860])
    spherical = en.Nugget(variance=0.05) + en.Spherical(length=897, variance=0.59)
    exponential = en.Nugget(variance=0.057) + en.Exponential(length=340, variance=0.176)
    drift = en.Trend(covariates={"root": np.sqrt([0, 0.124805])})
    for covariance, trend, means, variances in (
        (spherical, en.Trend(), [6.499877, 5.566118], [0.318678, 0.163065]),
        (exponential, drift, [7.041231, 5.629609], [0.177201, 0.120270]),
    ):
        mean, matrix = sampled_moments(en.Ensemble(en.RandomField(covariance, places, trend, observations=table), 1))
        assert_allclose([mean, matrix.diagonal()], [means, variances], atol=2e-6)


def test_degree_zero_is_the_unknown_mean():
    fields = [en.RandomField(ROUGH, PLANE, mean, observations=WELLS) for mean in (None, en.Trend(degree=0))]
    assert_array_equal(*(en.Ensemble(field, 3, seed=1)[2] for field in fields))
    assert fields[0]._definition.record() == fields[1]._definition.record()


def test_map_coordinates_lose_no_digits():
    far = en.Grid(x=PLANE.x + 5e5, y=PLANE.y + 6e6)
    table = scattered(ROUGH, PLANE)
    moved = table | {"x": table["x"] + 5e5, "y": table["y"] + 6e6}
    here, there = (
        sampled_moments(en.Ensemble(en.RandomField(ROUGH, grid, en.Trend(degree=2), "cholesky", observations=at), 1))
        for grid, at in ((PLANE, table), (far, moved))
    )
    assert_allclose(here[0], there[0], atol=1e-6)


def test_a_run_with_a_trend_extends_and_refuses_another_trend(tmp_path):
    depth = wave(PLANE.x, PLANE.y[:, None])
    np.save(tmp_path / "depth.npy", depth)
    rows = "\n".join(",".join(map(str, row)) for row in zip(*WELLS.values(), strict=True))
    (tmp_path / "wells.csv").write_text(f"x,y,value\n{rows}")
    (tmp_path / "flow.toml").write_text(
        f'mean = {{ degree = 1, covariates = {{ depth = "depth.npy" }} }}\n[grid]\nx = {PLANE.x.tolist()}\n'
        f'y = {PLANE.y.tolist()}\n[covariance]\nmodel = "exponential"\nlength = 1\n[observations]\nfile = "wells.csv"'
    )

    def members(count, **keys):
        field = en.RandomField(en.Exponential(length=1), PLANE, en.Trend(**keys), observations=WELLS)
        return en.Ensemble(field, count, seed=1)

    whole = members(7, degree=1, covariates={"depth": depth})
    assert read_workflow(tmp_path / "flow.toml").definition.field.record() == whole.field._definition.record()
    members(3, degree=1, covariates={"depth": depth}).run(tmp_path / "run", report=False)
    fields = whole.run(tmp_path / "run", report=False).fields().field
    assert_array_equal(fields[5], whole[5])
    assert_allclose(fields.sel(x=2, y=1.25), 2.2, atol=1e-12)
    with pytest.raises(en.InputError, match=r"mean\.covariates\.depth"):
        members(9, degree=1, covariates={"depth": depth**2}).run(tmp_path / "run", report=False)


@pytest.mark.parametrize(
    ("mean", "keys", "message"),
    [
        (en.Trend(degree=1), {"observations": None}, "estimated from observations"),
        (en.Trend(degree=2), {}, "6 coefficients, but only 5 observations"),
        (en.Trend(degree=1), {"observations": WELLS | {"y": [1.0] * 5}}, "'y'.* it is constant"),
        (en.Trend(degree=1, covariates={"east": lambda x: 2 * x}), {}, "'east'.* a combination of 1, x and y"),
        (en.Trend(degree=(1, 1, 1)), {}, "mean.degree has 3 values"),
        (en.Trend(covariates=["depth"]), {}, "mean.covariates.depth has no values on the grid"),
        (en.Trend(covariates={"depth": np.ones(3)}), {}, r"mean.covariates.depth is .* shape \(5, 7\)"),
        (en.Trend(), {"transform": en.Lognormal(mean=2, std=1)}, "a mean of its own"),
        ({"order": 1}, {}, "mean.order .* 'degree'"),
    ],
)
def test_refusals(mean, keys, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(ROUGH, PLANE, mean, **{"observations": WELLS} | keys)


def test_a_column_in_other_units_than_its_covariate_gets_a_warning(caplog):
    east = np.array(WELLS["x"])
    en.RandomField(ROUGH, PLANE, en.Trend(covariates={"east": PLANE.x}), observations=WELLS | {"east": east})
    assert "covariate" not in caplog.text
    en.RandomField(ROUGH, PLANE, en.Trend(covariates={"east": PLANE.x}), observations=WELLS | {"east": 10 * east})
    assert "differs widely" in caplog.text


def test_coefficients_convert_to_those_of_plain_terms():
    x, y, depth = np.random.default_rng(0).uniform(3, 9, (3, 12))
    terms = en.Trend(degree=2, covariates=["depth"]).terms({"x": x, "y": y}, {"depth": depth})
    assert terms.names == ["1", "x", "y", "x²", "x y", "y²", "depth"]
    plain = np.column_stack([x**0, x, y, x * x, x * y, y * y, depth])
    assert_allclose(plain @ terms.unscaled(), terms.at({"x": x, "y": y}, {"depth": depth}), atol=1e-12)
