"""Several variables with the method `tiled`: against dense cokriging, and runs by tiles against whole fields."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from kriged import Probe
from numpy.testing import assert_allclose
from small_study import launched, snapshot

import ensemble as en
from ensemble.cli.commands.run import request_of
from ensemble.cli.main import app
from ensemble.execution.tiles.job import TileJob
from ensemble.fields.maps import MAPS, VariableMap
from ensemble.runs.integrity import faults_of
from ensemble.runs.planning import plan_of
from ensemble.runs.repair import repair_files
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

X = np.arange(17.0)
Y = 9 - 0.5 * np.arange(11)
SHARED = np.array([[0.2, -6.0], [-6.0, 400.0]])
NUGGET = np.array([[0.05, 1.0], [1.0, 50.0]])
MODEL = en.Exponential(length=0.6, variance=SHARED) + en.Nugget(variance=NUGGET)
WELLS = {"x": [3.0, 10.4, 12.0], "y": [8.0, 5.2, 6.0], "c": [2.0, np.nan, 0.7], "phi": [np.nan, 41.0, 12.0]}
TILE = {"x": 7, "y": 6}
ASKED = {"variogram": True, "exceedance": [1.0], "max_lag": 8}
STUDY = """
seed = 3
realizations = 6
method = "tiled"
variables = ["c", "phi"]
{more}
[grid]
x = {{ step = 1, size = 17 }}
y = {{ step = 1, size = 11 }}
[covariance]
model = "exponential"
length = 0.7
variance = [[1.0, 0.5], [0.5, 2.0]]
[output]
path = "run"
tile = {{ x = 10, y = 8 }}
block_size = 4
report = false
"""


def members_of(count, grid=None, **options):
    field = en.RandomField(MODEL, grid or en.Grid(x=X, y=Y), method="tiled", variables=["c", "phi"], **options)
    return en.Ensemble(field, count, seed=1)


def write_study(folder, more=""):
    (folder / "study.toml").write_text(STUDY.format(more=more))
    return folder / "study.toml"


def cross_along_x(first, second, lag):
    return float(((first * second.shift(x=lag) + second * first.shift(x=lag)) / 2).mean())


@pytest.mark.parametrize("is_mean_known", [True, False])
def test_windows_have_the_mean_and_covariance_of_dense_cokriging(is_mean_known):
    wells = {"x": [3.0, 7.4, 7.4, 12.0, 19.5], "variable": [0, 0, 1, 1, 0], "value": [1.0, -0.5, 20.0, -8.0, 0.3]}
    places, observed, values = (np.array(column) for column in wells.values())
    tables = {
        name: {"x": places[observed == number], "value": values[observed == number]}
        for number, name in enumerate(["c", "phi"])
    }
    generator = members_of(1, en.Grid(x=X), mean=0.0 if is_mean_known else None, observations=tables)._generator

    window = range(2, 14)
    nodes = np.tile(X[window], 2)
    of_nodes = np.repeat([0, 1], len(window))

    def covariance(first, of_first, second, of_second):
        distances = np.abs(first[:, None] - second)
        pairs = np.ix_(of_first, of_second)
        return SHARED[pairs] * np.exp(-distances / 0.6) + NUGGET[pairs] * (distances == 0)

    system = covariance(places, observed, places, observed)
    right = covariance(places, observed, nodes, of_nodes)
    if not is_mean_known:
        terms = np.eye(2)[observed]
        system = np.block([[system, terms], [terms.T, np.zeros((2, 2))]])
        right = np.vstack([right, np.eye(2)[:, of_nodes]])
    weights = np.linalg.solve(system, right)
    expected = covariance(nodes, of_nodes, nodes, of_nodes) - right.T @ weights

    probe = Probe({})
    generator.realize_in((window,), probe, 1)
    rows = generator.realize_in((window,), probe, 1 + sum(probe.sizes.values())).reshape(-1, len(nodes))
    deviations = np.sqrt((SHARED + NUGGET).diagonal())[of_nodes]
    factor = (rows[1:] - rows[0]) / deviations
    assert_allclose(rows[0], values @ weights[: len(values)], atol=1e-9)
    assert_allclose(factor.T @ factor, expected / np.outer(deviations, deviations), atol=3e-6)


def test_any_chunks_give_the_whole_fields():
    members = members_of(3, transform={"c": "lognormal"}, observations=WELLS)
    lazy = members.to_xarray(chunks=TILE)
    xr.testing.assert_allclose(lazy, members[:], rtol=1e-10)
    assert_allclose(lazy.c.sel(x=3, y=8), 2.0)
    assert_allclose(lazy.phi.sel(x=12, y=6), 12.0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"mean": {"phi": 30}}, {"transform": {"phi": None, "c": "lognormal"}}], ids=str)
def test_the_statistics_and_the_verdict_are_those_of_whole_fields(tmp_path, options):
    members = members_of(52, **options)
    run = members.run(tmp_path, tile=TILE, statistics=ASKED, report=False)
    by_tiles = run.statistics()
    whole = members.statistics(**ASKED)
    assert "cross_covariance_target" in whole
    for name in whole.data_vars:
        assert_allclose(by_tiles[name], whole[name], rtol=1e-8, atol=1e-10, err_msg=name)
    assert by_tiles.verdict == whole.verdict == "agrees"
    assert by_tiles.pair.values.tolist() == ["c-phi"]
    xr.testing.assert_allclose(run.fields(), members[:], atol=1e-12)
    assert by_tiles.equals(xr.open_zarr(tmp_path / "statistics/level0.zarr"))
    assert_allclose(run.statistics(variable="phi")["variance"], whole.phi_variance)
    with pytest.raises(en.InputError, match="not one of the variables"):
        run.statistics(variable="psi")


def test_the_verdict_sees_a_wrong_cross_covariance(tmp_path, monkeypatch):
    make = TileJob._make

    def with_the_sign_turned(self, tile, first, count):
        values, sums = make(self, tile, first, count)
        values[:, 1] *= -1
        return values, sums

    monkeypatch.setattr(TileJob, "_make", with_the_sign_turned)
    statistics = members_of(60, en.Grid(x=X)).run(tmp_path, tile=6, report=False).statistics()
    assert (statistics.c_verdict, statistics.phi_verdict, statistics.verdict) == ("agrees", "agrees", "disagrees")
    assert "cross-covariance of c and phi" in statistics.verdict_reason


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, {"c": "lognormal"}], ids=["means known", "one unknown"])
def test_masks_and_observations(tmp_path, transform):
    inside = np.hypot(X - 4, 2 * Y[:, None] - 16) < 8  # it leaves some tiles empty
    options = {"transform": transform, "observations": WELLS}
    members_of(2, en.Grid(x=X, y=Y, mask=inside), **options).run(tmp_path, tile=TILE, statistics=ASKED, report=False)
    members = members_of(5, en.Grid(x=X, y=Y, mask=inside), **options)
    run = members.run(tmp_path, tile=TILE, statistics=ASKED, report=False)
    fields = run.fields().compute()
    statistics = run.statistics()
    xr.testing.assert_allclose(fields, members[:], rtol=1e-10)
    assert_allclose(statistics.phi_mean_target, members.statistics().phi_mean_target, rtol=1e-9)
    assert "cross_covariance_target" not in statistics

    centre = "mean" if transform else "mean_target"
    c, phi = (fields[name] - statistics[f"{name}_{centre}"].values for name in ("c", "phi"))
    factor = 5 / 4 if transform else 1
    along_x = statistics.sel(direction="x", lag=3, pair="c-phi")
    assert_allclose(along_x.cross_covariance, factor * cross_along_x(c, phi, 3), rtol=1e-8)
    assert_allclose(along_x.c_covariance, factor * cross_along_x(c, c, 3), rtol=1e-8)
    about_the_model = fields.phi - statistics.phi_mean_target.values
    assert_allclose(along_x.phi_variogram, ((about_the_model - about_the_model.shift(x=3)) ** 2).mean() / 2, rtol=1e-8)


def test_a_run_stops_when_every_variable_is_precise(tmp_path):
    unequal = en.Nugget(variance=[[1.0, 0.0], [0.0, 0.0]]) + en.Gaussian(length=6, variance=[[0.0, 0.0], [0.0, 9.0]])
    field = en.RandomField(unequal, en.Grid(x=X), method="tiled", variables=["c", "phi"])
    run = en.Ensemble(field, 2000, seed=1).run(tmp_path, tile=9, stop={"standard_error": 0.09}, report=False)
    statistics = run.statistics()
    assert run.status()["stopped_early"]
    assert 0.05 < statistics.phi_covariance_stderr.max() / 9 <= 0.09
    assert statistics.c_covariance_stderr.max() < 0.05


def test_damage_to_one_variable_is_repaired(tmp_path):
    launched(write_study(tmp_path))
    path = tmp_path / "run"
    before = snapshot(path)
    lost = ["fields/level0.zarr/phi/c.1.1.0", "records/tiles/0.1.npz", "statistics/level0.zarr/c_variance/c.1.0"]
    data = {name: (path / name).read_bytes() for name in lost}
    for name in lost:
        (path / name).unlink()
    directory = RunDirectory(folder_at(path))
    faults = faults_of(directory)[1]
    assert faults == dict.fromkeys(lost, "missing")
    assert repair_files(directory, faults, None) == (faults, set())
    assert [(path / name).read_bytes() == data[name] for name in lost[::2]] == [True, True]
    untouched = {name: stamp for name, stamp in before.items() if name.startswith("fields/level0.zarr/c/")}
    assert untouched.items() < snapshot(path).items()


def test_the_plan_counts_every_variable(tmp_path):
    text = STUDY.format(more="").replace("size = 17", "size = 6000").replace("size = 11", "size = 3000")
    (tmp_path / "study.toml").write_text(text.replace("tile = { x = 10, y = 8 }\nblock_size = 4\n", ""))
    plan = plan_of(*request_of(tmp_path / "study.toml", str(tmp_path / "run"), None, 1))
    assert plan["task_bytes"] <= 2**30
    assert plan["disk_bytes"] == pytest.approx(2 * 6000 * 3000 * (6 * 8 + 32), rel=1e-2)


@pytest.mark.slow
def test_exports_and_the_report(tmp_path):
    launched(write_study(tmp_path))
    run = en.open_run(tmp_path / "run")
    for name, flags in {"fields.nc": [], "statistics.nc": ["--statistics"]}.items():
        assert not app(["export", run.path, "--to", str(tmp_path / name), *flags], standalone_mode=False)
    with xr.open_dataset(tmp_path / "fields.nc") as fields, xr.open_dataset(tmp_path / "statistics.nc") as statistics:
        assert_allclose(fields.phi, run.fields().phi)
        assert_allclose(statistics.phi_mean, fields.phi.mean("realization"), atol=1e-13)
        assert_allclose(statistics.cross_covariance[0, 0, 4], cross_along_x(fields.c, fields.phi, 4))
    with open(run.report(), encoding="utf-8") as report:
        text = report.read()
    assert "The variables together" in text
    assert "c and phi" in text


@dataclass(frozen=True, eq=False)
class ProductAndRatio(VariableMap):
    """It changes the number of variables, and has no value at the Gaussian mean."""

    @classmethod
    def from_table(cls, table, variables):
        return cls()

    def record(self):
        return True

    def variables(self, given):
        return "product", "angle", "first"

    def apply(self, fields, nodes, mask):
        first, second = fields.swapaxes(0, 1)
        return np.stack([first * second, np.arctan(first / second), first], axis=1)


def test_a_map_of_which_nothing_is_known(tmp_path, monkeypatch):
    monkeypatch.setattr(ProductAndRatio, "key", "product", raising=False)
    monkeypatch.setitem(MAPS, "product", ProductAndRatio)
    launched(write_study(tmp_path, "product = true"))
    run = en.open_run(tmp_path / "run")
    fields = run.fields().compute()
    statistics = run.statistics()
    assert list(fields) == ["product", "angle", "first"]
    assert not [name for name in statistics if name.endswith("_target")]
    assert statistics.verdict_reason.startswith("There is no verdict")
    assert_allclose(statistics.angle_variance, fields.angle.var("realization", ddof=1))
    deviations = fields - fields.mean("realization")
    along_x = statistics.sel(direction="x", lag=2)
    assert_allclose(along_x.angle_covariance, 6 / 5 * cross_along_x(deviations.angle, deviations.angle, 2))
    expected = 6 / 5 * cross_along_x(deviations["product"], deviations["first"], 2)
    assert_allclose(along_x.cross_covariance.sel(pair="product-first"), expected)
    assert faults_of(RunDirectory(folder_at(run.path)))[1] == {}
