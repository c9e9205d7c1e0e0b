"""Conditional realizations against the dense kriging formula."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kriged import Probe, kriging, sampled_moments, scattered
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.conditioning import node_kriging, padding, readings, sequential, set_up
from ensemble.numerics.strip_fft import StripConvolution
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice

MEUSE = Path(__file__).parents[3] / "shared" / "data" / "meuse.csv"


def assert_conditional(covariance, grid, table, mean=None, levels=0, window=None, atol=2e-6, **options):
    field = en.RandomField(covariance, grid, mean, observations=table, **options)
    members = en.Ensemble(field, 1, seed=0).refine(levels, window)
    expected = kriging(covariance, members.grid, table, mean)
    for found, wanted in zip(sampled_moments(members), expected, strict=True):
        assert_allclose(found, wanted, rtol=0, atol=atol)
    return members


LINE = en.Grid(x=np.linspace(0, 4, 33))
PLANE = en.Grid(x=np.linspace(0, 4, 13), y=np.linspace(2.5, 0, 9))
BOX = en.Grid(x=np.linspace(0, 2, 5), y=np.linspace(0, 2, 4), z=np.linspace(-1, 0, 3))
UNEVEN = en.Grid(x=np.linspace(0.4, 2, 7) ** 2, y=[0.0, 0.4, 1.0, 1.3, 2.5])
POINTS = en.Points(x=np.linspace(0, 4, 40), y=np.arange(40) * 0.618 % 2)
DOMAINS = {"line": LINE, "plane": PLANE, "box": BOX, "uneven": UNEVEN, "points": POINTS}
MODELS = {
    "exponential": en.Exponential(length=0.4),
    "separable": en.Exponential(length=0.9, separable=True),
    "nugget": en.Spherical(length=1.5, variance=0.8) + en.Nugget(variance=0.2),
    "matern": en.Matern(length=0.4, nu=1.5),
    "gaussian": en.Gaussian(length=0.25),
}
both_kinds = pytest.mark.parametrize(("mean", "error"), [(0.3, 0.0), (None, 0.2)], ids=["simple", "ordinary"])


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("domain", DOMAINS)
def test_has_the_covariance_of_the_dense_formula(domain, model, mean, error):
    covariance, grid = MODELS[model], DOMAINS[domain]
    assert_conditional(covariance, grid, scattered(covariance, grid, error), mean)


@settings(max_examples=15)
@given(st.lists(st.integers(-20, 180), min_size=1, max_size=6, unique=True), st.floats(0.1, 3), st.floats(0, 1))
def test_any_places_on_a_line(places, length, error):
    table = {"x": np.array(places) / 40, "value": np.sin(places), "error": np.full(len(places), round(error, 2))}
    assert_conditional(en.Exponential(length=length), LINE, table, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["cholesky", "eigen", "stepwise", "circulant", "multiscale", "karhunen-loeve", "arma"]
)
def test_every_linear_method(method):
    assert_conditional(MODELS["separable"], PLANE, scattered(MODELS["separable"], PLANE), method=method)


def test_rotated_anisotropy_in_map_coordinates_with_a_trend():
    grid = en.Grid(x=612_000.1 + 0.3 * np.arange(13), y=5_812_000.7 - 0.3 * np.arange(9))
    covariance = en.Exponential(length=(1.0, 0.3), angle=30) + en.Nugget(variance=0.1)
    assert_conditional(covariance, grid, scattered(covariance, grid), lambda x, y: 0.5 * (y - 5_812_000))


def test_a_covariance_that_is_not_stationary():
    members = assert_conditional(en.BrownianMotion(), LINE, {"x": [4.0], "value": [0.0]}, 0.0)
    assert_allclose(sampled_moments(members)[1].diagonal(), LINE.x * (4 - LINE.x) / 4, atol=1e-9)  # a bridge


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize(
    ("domain", "levels", "model"),
    [
        *(("line", 3, model) for model in ("exponential", "nugget", "matern")),
        *(("plane", 1, model) for model in ("separable", "nugget", "matern", "gaussian")),
        ("uneven", 2, "exponential"),
        ("box", 1, "separable"),
    ],
)
def test_finer_levels_are_conditional_too(domain, levels, model, mean, error):
    covariance, grid = MODELS[model], DOMAINS[domain]
    members = assert_conditional(covariance, grid, scattered(covariance, grid, error), mean, levels, atol=1e-5)
    coarse = en.Ensemble(members.field, 1, seed=0)[0]
    assert_array_equal(members[0].values[(slice(None, None, 2**levels),) * grid.ndim], coarse)


@both_kinds
@pytest.mark.parametrize(
    ("domain", "model"), [("line", "nugget"), ("line", "matern"), ("plane", "separable"), ("plane", "nugget")]
)
def test_a_window_heeds_the_observations_outside_it(domain, model, mean, error):
    covariance, grid = MODELS[model], DOMAINS[domain]
    assert_conditional(covariance, grid, scattered(covariance, grid, error), mean, 1, {"x": (0.0, 0.9)}, atol=1e-5)


@pytest.mark.parametrize(("mean", "error", "levels"), [(0.3, 0.0, 0), (None, 0.2, 1)])
def test_padding_has_the_covariance_of_the_dense_formula(monkeypatch, mean, error, levels):
    monkeypatch.setattr(padding, "FEW_PAIRS", 0)
    for module in (padding, node_kriging):
        monkeypatch.setattr(module, "BOXES", ((), (2, 18)))
    covariance, grid = en.Exponential(length=0.5) + en.Nugget(variance=0.2), en.Grid(x=range(7), y=range(5, 0, -1))
    table = scattered(covariance, grid, error)
    if error:  # two readings at a node and two between nodes, where each pair shares its nugget
        for name in "xy":
            table[name][[1, 5]] = table[name][[0, 4]]
        table["error"][[0, 1, 4, 5]] = error
    members = assert_conditional(covariance, grid, table, mean, levels, atol=1e-5)
    assert "sampled_nodes" in members.field.sampler.choices


@pytest.mark.parametrize(("domain", "mean", "error"), [("line", 0.3, 0.0), ("plane", None, 0.2), ("box", None, 0.0)])
def test_a_finite_range_on_its_torus_has_the_covariance_of_the_dense_formula(monkeypatch, domain, mean, error):
    monkeypatch.setattr(padding, "FEW_PAIRS", 0)
    grid = DOMAINS[domain]
    covariance = en.Spherical(length=(1.5, 0.9, 0.7)[: grid.ndim], angle=25 * (grid.ndim > 1)) + en.Nugget(variance=0.2)
    table = scattered(covariance, grid, error)
    for name in grid.names:  # two that are close together, and far from all else
        table[name][6:8] = 1e4, 1e4 + 0.1
    members = assert_conditional(covariance, grid, table, mean, atol=1e-9)
    assert members._generator.conditioner.couplings[0].operator.inverse


def test_residuals_keep_their_covariance_along_cells_and_outside(monkeypatch):
    monkeypatch.setattr(readings, "FEW_PAIRS", 0)
    table = {"x": [1.1, 1.2, 3.1, -0.5, -0.6], "y": [0.4, 1.3, 1.35, 0.5, 1.7], "value": [1.0, 0.0, -1.0, 0.5, 2.0]}
    assert_conditional(MODELS["separable"], PLANE, table, atol=1e-9)
    far = {"x": [1.0, 1e3, 1e3], "y": [0.0, 0.4, 1.3], "value": [1.0, 0.0, -1.0]}  # they count for the mean
    assert_conditional(MODELS["exponential"], PLANE, far, atol=1e-9)


def largest_score(fields, mean, variance):
    """Of the means and variances at the nodes, in their standard errors."""
    count, squares = len(fields), ((fields - mean) ** 2).mean(axis=0)
    of_means = np.abs(fields.mean(axis=0) - mean) / np.sqrt(variance / count)
    return max(of_means.max(), np.abs(np.cbrt(squares / variance) - 1).max() / np.sqrt(2 / (9 * count)))


@pytest.mark.parametrize("method", ["circulant-pair", "random-phase", "spectral"])
def test_the_other_methods_by_their_statistics(method):
    covariance, grid = en.Gaussian(length=2.5), en.Grid(x=np.arange(200.0))
    table = {"x": [90.0, 93.5, 100.25], "value": [1.0, -0.5, 2.0], "error": [0.3, 0.0, 0.1]}
    fields = en.Ensemble(en.RandomField(covariance, grid, 0.0, method, observations=table), 2000, seed=1)[:].values
    mean, matrix = kriging(covariance, grid, table, 0.0)
    assert largest_score(fields, mean, matrix.diagonal()) < 4.5
    snapped, matrix = kriging(covariance, grid, table | {"x": [90.0, 93.1, 100.0]}, 0.0)
    assert largest_score(fields, snapped, matrix.diagonal()) > 4.5


@pytest.mark.slow
def test_a_large_grid_with_observations_by_its_edges_and_outside():
    covariance = en.Exponential(length=12.0) + en.Nugget(variance=0.1)
    grid, rng = en.Grid(x=range(300), y=range(230)), np.random.default_rng(2)
    table = {"x": np.r_[0.3, -2.5, 7, rng.uniform(0, 299, 40)], "y": np.r_[0.6, 9.1, 4, rng.uniform(0, 229, 40)]}
    table["value"] = rng.normal(size=43)
    table["x"][3:5], table["y"][3:5] = (1e5, 1e5), (0.0, 60.0)  # far away, yet they count for the mean
    members = en.Ensemble(en.RandomField(covariance, grid, observations=table), 150, seed=3)
    assert members.covariance_error <= 1e-6
    mean, matrix = kriging(covariance, grid, table, nodes=(nodes := np.arange(0, 3000, 25)))
    assert_allclose(members._generator.realize(Probe({}), 1)[0].flat[nodes], mean, atol=1e-5)
    fields = members[:].values
    assert largest_score(fields.reshape(150, -1)[:, nodes], mean, matrix.diagonal()) < 4.5
    assert_allclose(fields[:, 4, 7], table["value"][2], atol=1e-9)
    assert_array_equal(members[77], fields[77])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(220, 170), (40, 33, 30)])
def test_many_observations_on_nodes(shape):
    grid = en.Grid(**{name: range(size) for name, size in zip("xyz", shape, strict=False)})
    covariance = en.Exponential(length=(4.0, 2.0, 1.0)[: grid.ndim], angle=20)
    rng = np.random.default_rng(0)
    nodes = rng.choice(grid.size, 400, replace=False)
    table = dict(zip(grid.names, grid.positions(nodes), strict=True)) | {"value": rng.normal(size=400)}
    members = en.Ensemble(en.RandomField(covariance, grid, 0.0, observations=table), 2, seed=0)
    mean = kriging(covariance, grid, table, 0.0, others := grid.some_nodes(50))[0]
    assert_allclose(members._generator.realize(Probe({}), 1)[0].flat[others], mean, atol=1e-9)


@pytest.mark.parametrize("share", [0.02, 1.0], ids=["sparse", "dense"])
@pytest.mark.parametrize("shape", [(37, 21), (5, 200), (40, 2), (9, 7, 12)])
def test_the_transform_multiplies_by_the_covariance_matrix(shape, share):
    grid = en.Grid(**{name: range(size) for name, size in zip("xyz", shape, strict=False)})
    covariance, rng = en.Exponential(length=(9.0, 3.0, 4.0)[: grid.ndim], angle=20), np.random.default_rng(0)
    weights = rng.normal(size=(2, grid.size)) * (rng.random((2, grid.size)) < share)
    whole = Convolution.of(Lattice.of(covariance, grid))
    spread = StripConvolution.of(whole.nodes, whole.sizes, whole.gains)
    assert_allclose(spread(weights.copy()), weights @ covariance.matrix(grid), atol=1e-11)


@pytest.mark.parametrize("nugget", [0.0, 0.4])
@pytest.mark.parametrize(("error", "mean", "variance"), [(0.5, 0.8, 0.2), (0.0, 1.0, 0.0)])
def test_measurement_error_is_not_a_nugget(nugget, error, mean, variance):
    covariance = en.Exponential(length=1.0, variance=1 - nugget) + en.Nugget(variance=nugget)
    observations = en.Observations(pd.DataFrame({"x": [2.0], "value": [1.0]}), error=error)
    means, matrix = sampled_moments(en.Ensemble(en.RandomField(covariance, LINE, 0.0, observations=observations), 1))
    assert (means[16], matrix[16, 16]) == pytest.approx((mean, variance), abs=1e-10)


@pytest.mark.skipif(not MEUSE.exists(), reason="the Meuse data is not part of the project")
def test_meuse_kriging():
    covariance = en.Spherical(length=897.0209, variance=0.59060780) + en.Nugget(variance=0.05066243)
    points, zinc = en.Points(x=[180260, 179220], y=[331300, 329620]), pd.read_csv(MEUSE)
    observations = en.Observations(zinc.assign(value=np.log(zinc.zinc)))
    mean, matrix = sampled_moments(en.Ensemble(en.RandomField(covariance, points, 5.9, observations=observations), 1))
    assert_allclose(mean, [4.958451, 6.397430], atol=1e-6)
    assert_allclose(matrix.diagonal(), [0.191498, 0.235573], atol=1e-6)


@both_kinds
def test_statistics_are_compared_with_kriging(mean, error):
    covariance = MODELS["nugget"]
    table = scattered(covariance, PLANE, error)
    statistics = en.Ensemble(en.RandomField(covariance, PLANE, mean, observations=table), 400, seed=2).statistics()
    means, matrix = kriging(covariance, PLANE, table, mean)
    assert_allclose(statistics.mean_target.values.ravel(), means, atol=1e-9)
    assert_allclose(statistics.variance_target.values.ravel(), matrix.diagonal(), atol=1e-9)
    assert statistics.covariance_target.sel(direction="y", lag=2) == pytest.approx(matrix.diagonal(26).mean())
    assert statistics.verdict == "agrees"


def test_values_pass_back_through_the_transform():
    covariance = en.Exponential(length=1.0, variance=0.3)
    logs = scattered(covariance, PLANE)
    field = en.RandomField(
        covariance, PLANE, transform="lognormal", observations=logs | {"value": np.exp(logs["value"])}
    )
    members = en.Ensemble(field, 400, seed=2)
    assert float(members[5].sel(x=logs["x"][0], y=logs["y"][0], method="nearest")) == pytest.approx(
        np.exp(logs["value"][0])
    )
    means, matrix = kriging(covariance, PLANE, logs)
    means = np.exp(means + matrix.diagonal() / 2)
    statistics, matrix = members.statistics(), np.outer(means, means) * np.expm1(matrix)
    assert_allclose(statistics.mean_target.values.ravel(), means)
    assert statistics.covariance_target.sel(direction="y", lag=2) == pytest.approx(matrix.diagonal(26).mean())
    assert statistics.verdict == "agrees"


def test_an_error_in_physical_units_is_relative_under_a_logarithm():
    observations = {"x": [2.0], "value": [np.e], "error": [0.5 * np.e]}
    field = en.RandomField(en.Exponential(length=1.0), LINE, 0.0, transform="lognormal", observations=observations)
    assert en.Ensemble(field, 2).statistics().mean_target[16] == pytest.approx(np.exp(0.8 + 0.2 / 2), rel=1e-6)


def test_a_model_sees_the_conditional_fields():
    observations = {"x": [1.0, 2.0625], "value": [3.0, -2.0]}  # a node of level 0, and one of level 1
    members = en.Ensemble(en.RandomField(en.Exponential(length=1.0), LINE, observations=observations), 5, seed=1)
    assert_allclose(members.refine(1).map(lambda field: field.sel(x=[1.0, 2.0625]).values), [[3, -2]] * 5, atol=1e-8)
    estimate = members.multilevel(
        lambda field: np.interp(2.0625, field.indexes["x"], field.values), rmse=0.05, max_level=2
    )
    assert float(estimate["estimate"]) == pytest.approx(-2, abs=0.15)


@pytest.mark.slow
def test_a_run_keeps_its_observations_and_notices_others(tmp_path, cli):
    cli("new", "conditioned")
    workflow, wells = tmp_path / "conditioned.toml", tmp_path / "synthetic-wells.csv"
    workflow.write_text(workflow.read_text().replace("step = 10.0", "step = 50.0") + "report = false\n")
    cli("run", workflow, "--realizations", 8)
    kept, given = pd.read_csv(tmp_path / "runs/conditioned/observations.csv"), pd.read_csv(wells, comment="#")
    assert_array_equal(kept[["x", "y", "value"]], given[["x", "y", "conductivity"]])
    wells.write_text(wells.read_text() + "S121,500.5,300.5,2.0\n")
    assert "observations" in cli("run", workflow, "--realizations", 9, status=2).stderr
    assert len(en.open_run(tmp_path / "runs/conditioned").fields().realization) == 8


@pytest.mark.slow
def test_a_cluster_gives_the_same_fields(tmp_path):
    from distributed import Client

    table = scattered(MODELS["nugget"], PLANE)
    field = en.RandomField(MODELS["nugget"], PLANE, observations=table)
    members = en.Ensemble(field, 6, seed=4).refine(1)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        lazy = members.to_xarray(block_size=2).field.values
        run = members.run(tmp_path / "run", block_size=4, report=False)
    assert_array_equal(lazy, members[:])
    assert_array_equal(run.fields(1).field, members[:])


@pytest.mark.parametrize(
    ("observations", "options", "message"),
    [
        ({"x": [1.0, 2.0, 1.0], "value": [1.0, 2.0, 3.0]}, {}, "1 in row 1 and 3 in row 3"),
        ({"x": [1.0, 2.0], "value": [1.0, 0.0]}, {"transform": "lognormal"}, "0 in row 2, column 'value'"),
        ({"x": [1.0, 2.0], "value": [1.0, "dry"]}, {}, "row 2, column 'value': 'dry' is not a number"),
        ({"x": [1.0], "value": [1.0], "error": [-1.0]}, {}, "-1 in row 1, column 'error'"),
        ({"x": [1e5, 2e5], "value": [1.0, 2.0]}, {}, "no observation anywhere near the grid: x from 100000"),
        ({"x": [1.0, 1 + 1e-9], "value": [1.0, 2.0]}, {}, "cannot all be met.*measurement error"),
        ({"x": np.arange(100_001), "value": np.zeros(100_001)}, {}, "100,001 observations, past the limit"),
        ({"x": [1.0], "value": [0.5]}, {"transform": en.Categories(thresholds=0.0)}, "value of one category"),
        ({"x": [1.0], "value": [1.0]}, {"transform": np.tanh}, "transform.inverse is missing"),
        ({"station": [1.0], "value": [1.0]}, {}, "no column 'x'"),
        (3, {}, "Give the name of a file, or a DataFrame"),
    ],
)
def test_bad_observations(observations, options, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(en.Gaussian(length=1.0), LINE, observations=observations, **options)


@pytest.mark.slow
def test_a_given_tolerance_binds_and_the_refusal_names_one_that_can_be_met():
    places = np.random.default_rng(0).uniform(0, 300, (2, 20))
    arguments = en.Spherical(length=30.0) + en.Exponential(length=9.0), en.Grid(x=range(560), y=range(560))
    observations = {"x": places[0], "y": places[1], "value": np.zeros(20)}
    with pytest.raises(en.InputError, match="Give a tolerance of") as refusal:
        en.RandomField(*arguments, tolerance=1e-9, observations=observations)
    tolerance = float(str(refusal.value).split("Give a tolerance of ")[1].split(",")[0])
    field = en.RandomField(*arguments, tolerance=tolerance, observations=observations)
    assert 1e-9 < en.Ensemble(field, 1).covariance_error <= tolerance


@pytest.fixture
def as_scattered_places(monkeypatch):
    """The way of large grids, with stencils small enough for a dense check."""
    monkeypatch.setattr(set_up, "_is_quick_from_nodes", lambda *_: False)
    monkeypatch.setattr(sequential, "_MOST_OFFSETS", (20, 144, 64))


@pytest.mark.usefixtures("as_scattered_places")
@pytest.mark.parametrize(
    ("domain", "model", "mean", "error"),
    [("line", "matern", 0.3, 0.0), ("plane", "exponential", None, 0.2), ("plane", "nugget", 0.3, 0.0)],
)
def test_readings_as_scattered_places_have_the_covariance_of_the_dense_formula(domain, model, mean, error):
    covariance, grid = MODELS[model], DOMAINS[domain]
    table = scattered(covariance, grid, error)
    if error:  # two readings at one place
        table["x"][5], table["y"][5], table["error"][[4, 5]] = table["x"][4], table["y"][4], error
    members = en.Ensemble(en.RandomField(covariance, grid, mean, observations=table), 1)
    assert isinstance(members._generator.conditioner.couplings[0].operator, readings.SequentialOperator)
    assert members.covariance_error < 2e-3
    # Kriging magnifies the error of the covariance by its weights.
    for found, wanted in zip(sampled_moments(members), kriging(covariance, grid, table, mean), strict=True):
        assert_allclose(found, wanted, rtol=0, atol=8 * members.covariance_error)


class DampedWave(en.Exponential):
    def correlation(self, r):
        return np.exp(-r / 1.2) * np.cos(0.8 * r)


@pytest.mark.slow
def test_a_correlation_that_swings_below_zero_is_followed_past_its_first_zero():
    covariance, grid, rng = DampedWave(length=1.0), en.Grid(x=range(60), y=range(40)), np.random.default_rng(0)
    nodes = rng.choice(grid.size, 320, replace=False)
    table = dict(zip("xy", grid.positions(nodes), strict=True)) | {"value": rng.normal(size=320)}
    members = en.Ensemble(en.RandomField(covariance, grid, 0.0, observations=table), 1)
    assert_allclose(
        members._generator.realize(Probe({}), 1)[0].ravel(), kriging(covariance, grid, table, 0.0)[0], atol=1e-9
    )
    assert not covariance.is_proven
    assert covariance.markov_factors(1) is None
