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
from ensemble.conditioning.declustering import cell_weights, field_mean
from ensemble.runs.workflow import read_workflow
from ensemble.variography.fitting import Candidate, fit_models
from ensemble.variography.shapes import Geometry
from ensemble.variography.variogram import Directions, EmpiricalVariogram, empirical_variogram

DATA = Path(__file__).parents[3] / "shared" / "data"
MEUSE = DATA / "meuse.csv"
real_data = pytest.mark.skipif(not DATA.exists(), reason="the real data is not part of the project")
WELLS = Path(__file__).parents[2] / "workflows" / "synthetic-wells.csv"


@pytest.fixture(scope="module")
def wells():
    return pd.read_csv(WELLS, comment="#")


@real_data
def test_meuse_as_in_gstat():
    fit = en.fit(MEUSE, "zinc", transform="lognormal", model="spherical")
    bins = fit.variogram.sel(bin=[1, 2, 8, 15])
    assert fit.variogram.cutoff == pytest.approx(1596.6226, abs=1e-4)
    assert_array_equal(bins.pairs, [57, 299, 564, 415])
    assert_allclose(bins.distance, [79.29244, 163.97367, 796.18365, 1543.20248], atol=1e-5)
    assert_allclose(bins.semivariance, [0.1234479, 0.2162185, 0.6186769, 0.5748227], atol=1e-7)
    structure, nugget = fit.covariance.terms
    assert_allclose([nugget.variance, structure.variance, structure.length], [0.05066243, 0.5906078, 897.0209], 2e-4)


@real_data
def test_meuse_with_thousands_points_and_both_decimal_marks(tmp_path):
    meuse = pd.read_csv(MEUSE)
    written = meuse.assign(om=meuse.om.map(str), **{c: meuse[c].map("{:,}".format).str.replace(",", ".") for c in "xy"})
    written.to_csv(tmp_path / "meuse.csv", sep=";", decimal=",")
    structure = en.fit(tmp_path / "meuse.csv", "om", model="spherical").covariance.terms[0]
    assert structure.length == pytest.approx(845, abs=1)


@pytest.mark.slow
@real_data
def test_the_mean_of_clustered_samples_is_near_the_truth(caplog):
    truth = np.loadtxt(DATA / "true.dat", skiprows=4)[:, 0]
    plain, logs = (en.fit(DATA / "cluster.dat", "Primary", transform=name) for name in (None, "lognormal"))
    # The samples' own means are 4.35 and 0.57. Without a transform the fit is a nugget, so kriging gives 4.35 too.
    assert (plain.mean, plain.mean_method) == (pytest.approx(truth.mean(), abs=0.1), "declustered")
    assert (logs.mean, logs.mean_method) == (pytest.approx(np.log(truth).mean(), abs=0.1), "kriged")
    assert "are clustered" not in caplog.text
    assert en.fit(DATA / "cluster.dat", "Primary", transform="normal-score", model="spherical").mean == 0
    assert "will average 4.35, where their declustered mean is 2.62" in caplog.text


def test_the_mean_is_what_ordinary_kriging_gives_far_from_the_data(wells):
    fit = en.fit(wells, "conductivity", transform="lognormal", model="exponential")
    system = np.pad(fit.covariance.matrix(en.Points(x=wells.x, y=wells.y)), (0, 1), constant_values=1.0)
    system[-1, -1] = 0
    weights = np.linalg.solve(system, np.eye(len(system))[-1])[:-1]
    assert fit.mean == pytest.approx(weights @ np.log(wells.conductivity), abs=1e-5)


@pytest.mark.parametrize("extra", [100, 3000])
def test_a_cluster_of_high_values_does_not_pull_the_mean(extra):
    rng = np.random.default_rng(0)
    positions = np.concatenate([rng.uniform(0, 100, (100, 2)), rng.uniform(50, 51, (extra, 2))])
    values = np.concatenate([rng.normal(size=100), rng.normal(5, 1, extra)])
    assert values.mean() > 2.4
    assert field_mean(positions, values, en.Nugget()) == (pytest.approx(0.1, abs=0.3), "declustered")


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(-6, 6))
def test_declustering_weights_sum_to_one_in_any_units(seed, ndim, power):
    positions = np.random.default_rng(seed).uniform(size=(20, ndim))
    assert cell_weights(positions).sum() == pytest.approx(1)
    assert_allclose(cell_weights(positions * 10.0**power), cell_weights(positions))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["exponential", "gaussian", "matern"])
def test_the_correlation_at_the_practical_range_is_five_per_cent(wells, model):
    fit = en.fit(wells, "conductivity", transform="lognormal", model=model)
    structure = fit.covariance.terms[0]
    assert structure(fit.practical_range) / structure.variance == pytest.approx(np.exp(-3), rel=1e-5)
    assert f"is {fit.practical_range:.4g}." in fit.to_toml()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "options", "columns"),
    [
        (["Easting", "Northing", "Depth, m"], {}, {"x": "Easting", "y": "Northing", "z": "Depth, m"}),
        (["Easting", "Northing", "Depth, m"], {"z": ""}, {"x": "Easting", "y": "Northing"}),
        (["Easting", "Northing", "elev"], {}, {"x": "Easting", "y": "Northing"}),
        (["Easting", "Northing", "zinc"], {}, {"x": "Easting", "y": "Northing"}),
        # These worked before columns were guessed, and must mean what they did.
        (["x", "y", "Depth, m"], {}, {"x": "x", "y": "y"}),
        (["x", "Northing", "Depth, m"], {}, {"x": "x"}),
        (["X, m", "Y, m", "Depth, m"], {"x": "X, m", "y": "Y, m"}, {"x": "X, m", "y": "Y, m"}),
    ],
)
def test_which_coordinates_a_fit_takes(wells, names, options, columns):
    table = dict(zip(names, [wells.x, wells.y, wells.x % 7], strict=True)) | {"k (m/d)": wells.conductivity}
    for value in ("k (m/d)", "k"):
        assert en.fit(table, value, model="gaussian", **options).columns == {"value": "k (m/d)"} | columns


@pytest.mark.slow
@real_data
@pytest.mark.parametrize(
    ("file", "value", "transform", "grid"),
    [
        ("cluster.dat", "Prim", "lognormal", {"x": (0.5, 3, 17), "y": (0.5, 3, 17)}),
        ("res21_wells.csv", "Por", "normal-score", {"x": (7325, 100, 4), "y": (7175, 100, 3), "z": (3052.8, 0.5, 3)}),
    ],
)
def test_real_files_go_unedited_from_a_fit_to_a_run(tmp_path, cli, file, value, transform, grid):
    fitted = cli("fit", DATA / file, "--value", value, "--transform", transform, "--model", "exponential")
    assert "as x" in fitted.stderr
    axes = "".join("{} = {{ start = {}, step = {}, size = {} }}\n".format(name, *axis) for name, axis in grid.items())
    (tmp_path / "site.toml").write_text(
        f"realizations = 2\ntransform = '{transform}'\n[grid]\n{axes}[output]\nreport = false\n"
        f"[observations]\nfile = '{DATA / file}'\nvalue = '{value}'\n{fitted.stdout}"
    )
    assert cli("run", "site.toml").stderr.count("as x") == 1
    place, observed = (
        ({"x": 39.5, "y": 18.5}, 0.06) if value == "Prim" else ({"x": 7325, "y": 7175, "z": 3052.8}, 0.1333)
    )
    assert_allclose(en.open_run(tmp_path / "runs/site").fields().field.sel(place), observed)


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


@pytest.mark.slow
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
    empty = EmpiricalVariogram(np.full(distance.shape, 50), distance, distance, directions)
    values = (structure + en.Nugget(variance=0.3)).semivariance(*empty.lags())
    models = ["exponential", "gaussian", "spherical", *([] if directions else ["matern"])]
    bins = EmpiricalVariogram(empty.pairs, distance, values, directions).bins()
    geometry = Geometry((100.0,) * len(bins.lags), (0.04,) * len(bins.lags), is_turned=bool(directions))
    best = Candidate.of(fit_models({(0, 0): bins}, geometry, [(model,) for model in models])[0])
    assert best.model == structure.model
    assert best.nugget.variance == pytest.approx(0.3, rel=1e-4)
    for name, value in structure.settings().items():
        assert best.structure.settings()[name] == pytest.approx(value, rel=1e-4)


@pytest.mark.slow
def test_the_long_axis_of_a_sampled_field_is_found():
    grid = en.Grid(x=range(200), y=range(200))
    field = en.Ensemble(en.RandomField(en.Exponential(length=(12.0, 3.0), angle=30), grid), 1, seed=1)[0]
    table = field.to_dataframe().sample(4000, random_state=0)
    structure = en.fit(table, "field", model="exponential", anisotropic=True, cutoff=20).covariance.terms[0]
    assert structure.angle == pytest.approx(30, abs=10)
    assert structure.length[0] > 2 * structure.length[1]


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_command_prints_blocks_that_a_workflow_takes(tmp_path, cli):
    options = "fit", WELLS, "--value", "conductivity", "--transform", "lognormal", "--model", "exponential"
    blocks = cli(*options).stdout
    assert tomllib.loads(blocks)["covariance"] == json.loads(cli(*options, "--json").stdout)["covariance"]
    assert (tmp_path / "synthetic-wells-variogram.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "site.toml").write_text("realizations = 2\n[grid]\nx = { stop = 900.0, size = 9 }\n" + blocks)
    fit = en.fit(WELLS, "conductivity", transform="lognormal", model="exponential")
    assert read_workflow(tmp_path / "site.toml").definition.field.covariance == fit.covariance


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.assign(v=table.v.mask(table.index == 6, 0)), {"transform": "lognormal"}, "row 7, col"),
        (lambda table: table.assign(v=1.0), {}, "is 1 in every row"),
        (lambda table: table[:2], {}, "2 places, too few"),
        (lambda table: table[["v"]], {}, "no column called x, y or z.*Its columns are: 'v'"),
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
