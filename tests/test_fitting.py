"""Variograms and fitted covariances, against gstat and against sums over all pairs."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist

import ensemble as en
from ensemble.front.workflow import read_workflow
from ensemble.reductions.fitting import fit_models, semivariance
from ensemble.reductions.variogram import Directions, Variogram, empirical_variogram

MEUSE = Path(__file__).parents[2] / "shared" / "data" / "meuse.csv"
WELLS = Path(__file__).parents[1] / "workflows" / "synthetic-wells.csv"


@pytest.fixture(scope="module")
def wells():
    return pd.read_csv(WELLS, comment="#")


@pytest.mark.skipif(not MEUSE.exists(), reason="the Meuse data is not part of the project")
def test_meuse_as_in_gstat():
    fit = en.fit(MEUSE, "zinc", transform="lognormal", model="spherical")
    bins = fit.variogram.sel(bin=[1, 2, 8, 15])
    assert fit.variogram.cutoff == pytest.approx(1596.6226, abs=1e-4)
    assert_array_equal(bins.pairs, [57, 299, 564, 415])
    assert_allclose(bins.distance, [79.29244, 163.97367, 796.18365, 1543.20248], atol=1e-5)
    assert_allclose(bins.semivariance, [0.1234479, 0.2162185, 0.6186769, 0.5748227], atol=1e-7)
    structure, nugget = fit.covariance.terms
    assert_allclose([nugget.variance, structure.variance, structure.length], [0.05066243, 0.5906078, 897.0209], 2e-4)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(3, 9))
def test_the_variogram_is_the_mean_over_pairs(seed, ndim, bins):
    rng = np.random.default_rng(seed)
    positions, values = rng.uniform(size=(30, ndim)), rng.normal(size=30)
    found = empirical_variogram(positions, values, bins, 0.6)
    halves, distances = pdist(values[:, None], "sqeuclidean") / 2, pdist(positions)
    expected = stats.binned_statistic(distances, [halves, distances], bins=bins, range=(0, 0.6)).statistic
    assert_allclose([found.semivariance[0], found.distance[0]], expected)


def test_the_variogram_by_direction(wells):
    found = en.fit(wells, "conductivity", model="exponential", directions=[30, 120], cutoff=300, bins=5).variogram
    first, second = np.triu_indices(len(wells), 1)
    dx, dy, dv = (wells[name].values[first] - wells[name].values[second] for name in ("x", "y", "conductivity"))
    for angle in (30, 120):
        near = np.abs((np.degrees(np.arctan2(dy, dx)) - angle + 90) % 180 - 90) < 45
        expected = stats.binned_statistic(np.hypot(dx, dy)[near], dv[near] ** 2 / 2, bins=5, range=(0, 300))
        assert_allclose(found.directional_semivariance.sel(direction=str(angle)), expected.statistic)


@pytest.mark.parametrize(
    "structure",
    [
        en.Exponential(length=30.0, variance=2.0),
        en.Gaussian(length=25.0, variance=2.0),
        en.Spherical(length=60.0, variance=2.0),
        en.Matern(length=20.0, variance=2.0, nu=1.3),
        en.Exponential(length=(40.0, 12.0), angle=-35.0, variance=2.0),
    ],
    ids=["exponential", "gaussian", "spherical", "matern", "anisotropic"],
)
def test_an_exact_variogram_gives_back_its_model(structure):
    directions = Directions.at_angles(range(0, 180, 30), 2) if structure.angle else None
    distance = np.tile(np.linspace(4, 100, 15), (6 if directions else 1, 1))
    empty = Variogram(np.full(distance.shape, 50), distance, distance, directions)
    values = semivariance(structure + en.Nugget(variance=0.3), empty.lags())
    models = ["exponential", "gaussian", "spherical", *([] if directions else ["matern"])]
    best = fit_models(Variogram(empty.pairs, distance, values, directions), models)[0]
    assert best.model == structure.model
    assert best.nugget.variance == pytest.approx(0.3, rel=1e-4)
    for name, value in structure.settings().items():
        assert best.structure.settings()[name] == pytest.approx(value, rel=1e-4)


def test_the_long_axis_of_a_sampled_field_is_found():
    grid = en.Grid(x=range(200), y=range(200))
    field = en.Ensemble(en.RandomField(en.Exponential(length=(12.0, 3.0), angle=30), grid), 1, seed=1)[0]
    table = field.to_dataframe().sample(4000, random_state=0)
    structure = en.fit(table, "field", model="exponential", anisotropic=True, cutoff=20).covariance.terms[0]
    assert structure.angle == pytest.approx(30, abs=10)
    assert structure.length[0] > 2 * structure.length[1]


@settings(max_examples=4)
@given(st.integers(-6, 6), st.integers(-9, 9))
def test_the_fit_does_not_depend_on_the_units(wells, across, up):
    scaled = wells.assign(x=wells.x * 10.0**across, y=wells.y * 10.0**across, k=wells.conductivity * 10.0**up)
    plain, found = (en.fit(scaled if name == "k" else wells, name, model="spherical") for name in ("conductivity", "k"))
    assert found.covariance.terms[0].length == pytest.approx(plain.covariance.terms[0].length * 10.0**across, rel=1e-4)
    assert found.covariance(0, 0) == pytest.approx(plain.covariance(0, 0) * 100.0**up, rel=1e-4)


def test_normal_scores_depend_on_the_ranks_alone(wells):
    ranked = wells.assign(conductivity=wells.conductivity.rank())
    fits = [en.fit(table, "conductivity", transform="normal-score", model="gaussian") for table in (wells, ranked)]
    assert fits[0].covariance == fits[1].covariance
    assert fits[0].mean == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("transform", ["lognormal", "normal-score"])
def test_the_advice_above_the_blocks_can_be_followed(wells, transform):
    fit = en.fit(wells, "conductivity", transform=transform, model="gaussian")
    top = tomllib.loads("\n".join(line.strip("# ") for line in fit.to_toml().splitlines() if line.startswith("#   ")))
    assert top == {"mean": pytest.approx(fit.mean), "transform": transform}
    observations = en.Observations(wells, value="conductivity")
    field = en.RandomField(fit.covariance, en.Points(x=wells.x[:3], y=wells.y[:3]), observations=observations, **top)
    assert_allclose(en.Ensemble(field, 1)[0], wells.conductivity[:3])


def test_the_plot_shows_the_bins_and_the_model(wells):
    fit = en.fit(wells.rename(columns={"conductivity": "$k_{"}), "$k_{", model="exponential")
    axes = fit.plot((figure := Figure()).subplots())
    figure.draw_without_rendering()
    assert_allclose(axes.collections[0].get_offsets(), fit.variogram[["distance", "semivariance"]].to_dataarray().T)
    distance, values = axes.lines[0].get_data()
    assert_allclose(values, fit.covariance(0.0) - fit.covariance(distance))


def test_the_command_prints_blocks_that_a_workflow_takes(tmp_path, cli):
    options = "fit", WELLS, "--value", "conductivity", "--transform", "lognormal", "--model", "exponential"
    blocks = cli(*options).stdout
    assert tomllib.loads(blocks)["covariance"] == json.loads(cli(*options, "--json").stdout)["covariance"]
    assert (tmp_path / "synthetic-wells-variogram.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "site.toml").write_text("realizations = 2\n[grid]\nx = { stop = 900.0, size = 9 }\n" + blocks)
    fit = en.fit(WELLS, "conductivity", transform="lognormal", model="exponential")
    assert read_workflow(tmp_path / "site.toml").members.field.covariance == fit.covariance


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.assign(v=table.v.mask(table.index == 6, 0)), {"transform": "lognormal"}, "row 7, col"),
        (lambda table: table.assign(v=1.0), {}, "is 1 in every row"),
        (lambda table: table[:2], {}, "2 places, too few"),
        (lambda table: table[["v"]], {}, "no column called x, y or z"),
        (lambda table: table, {"model": "sperical"}, "Did you mean 'spherical'"),
        (lambda table: table, {"cutoff": 0.01}, "pairs in 0 bins"),
        (lambda table: table, {"directions": [0, 180]}, "one direction twice"),
        (lambda table: table.drop(columns="y"), {"anisotropic": True}, "needs two axes"),
        (lambda table: table.sample(50_001, replace=True), {}, "at most 50,000"),
    ],
)
def test_bad_input(wells, change, options, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(change(wells.rename(columns={"conductivity": "v"})), "v", **options)
