"""Runs by tiles: against whole runs, and through kills, extensions and damage."""

import functools
import json
import signal
import subprocess
import sys

import distributed
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from small_study import launched, snapshot

import ensemble as en
from ensemble.cli.commands.run import request_of
from ensemble.execution.tiles.job import TileJob
from ensemble.runs.integrity import faults_of
from ensemble.runs.planning import plan_of
from ensemble.runs.repair import repair_files
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

X, Y = np.arange(23.0), 9 - 0.5 * np.arange(14)
MODEL = en.Exponential(length=(0.6, 0.35), variance=0.4)
TILE, ASKED = {"x": 10, "y": 8}, {"variogram": True, "skewness": True, "exceedance": [1.0, 2.0], "max_lag": 11}
WELLS = {"x": [3.0, 10.4], "y": [8.0, 5.2], "value": [2.0, 0.7]}
STUDY = """
seed = 3
realizations = {count}
method = "tiled"
[grid]
x = {{ step = 1, size = 23 }}
y = {{ step = 1, size = 14 }}
[covariance]
model = "exponential"
length = 0.7
[output]
path = "run"
tile = {{ x = 10, y = 8 }}
block_size = 4
report = false
"""


def write_study(folder, count):
    folder.mkdir(exist_ok=True)
    (folder / "study.toml").write_text(STUDY.format(count=count))
    return folder / "study.toml"


@functools.cache
def expected(count):
    field = en.RandomField(en.Exponential(length=0.7), en.Grid(x=range(23), y=range(14)), method="tiled")
    return en.Ensemble(field, count, seed=3)[:]


def assert_is_the_study(path, count):
    run, fields = en.open_run(path), expected(count)
    assert (run.status()["state"], run.realizations) == ("complete", count)
    assert_allclose(run.fields().field, fields, atol=1e-13)
    statistics = run.statistics()
    assert_allclose(statistics.variance, fields.var("realization", ddof=1), atol=1e-13)
    assert_allclose(statistics.covariance.sel(direction="x", lag=3), (fields * fields.shift(x=3)).mean(), atol=1e-13)
    assert (statistics.realizations_in_tile == count).all()
    assert faults_of(RunDirectory(folder_at(path)))[1] == {}


def assert_same_statistics(by_tiles, whole, without=()):
    assert set(whole.data_vars) - set(by_tiles.data_vars) <= set(without)
    for name in set(whole.data_vars) - set(without):
        assert_allclose(by_tiles[name], whole[name], rtol=1e-9, atol=1e-11, err_msg=name)


@pytest.mark.slow
def test_the_statistics_and_the_verdict_are_those_of_whole_fields(tmp_path):
    members = en.Ensemble(en.RandomField(MODEL, en.Grid(x=X, y=Y), 1.5, "tiled"), 60, seed=1)
    asked = ASKED | {"quantiles": [0.1, 0.5], "biased": True}
    run, whole = members.run(tmp_path, tile=TILE, statistics=asked, report=False), members.statistics(**asked)
    assert_same_statistics(found := run.statistics(), whole)
    assert (found.verdict, found.max_lag, found.p_value) == ("agrees", 11, pytest.approx(whole.p_value))
    assert_allclose(run.fields().field, members[:], atol=1e-13)
    assert run.fields().field.chunks[1:] == ((8, 6), (10, 10, 3))
    assert found.equals(xr.open_zarr(tmp_path / "statistics/level0.zarr"))
    assert run.fields().equals(xr.open_zarr(tmp_path / "fields/level0.zarr"))


def test_the_verdict_sees_tiles_that_are_independent(tmp_path, monkeypatch):
    made = TileJob._make

    def with_a_seam(self, tile, first, count):
        values, sums = made(self, tile, first, count)
        values[..., len(tile.tile[0]) :] *= -1
        return values, sums

    monkeypatch.setattr(TileJob, "_make", with_a_seam)
    members = en.Ensemble(en.RandomField(en.Exponential(length=3), en.Grid(x=X), method="tiled"), 200, seed=1)
    assert members.run(tmp_path, tile=6, report=False).statistics().verdict == "disagrees"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"transform": "lognormal"},
        {"mean": lambda x, y: x / 9 - y / 4, "transform": "lognormal"},
        {"observations": WELLS},
        {"observations": WELLS, "mean": 0.1, "transform": "lognormal"},
    ],
    ids=lambda options: "+".join(options),
)
def test_masks_means_transforms_and_observations(tmp_path, options):
    inside = np.hypot(X - 5, 2 * Y[:, None] - 14) < 9  # it leaves some tiles empty
    field = en.RandomField(MODEL, en.Grid(x=X, y=Y, mask=inside), method="tiled", **options)
    members = en.Ensemble(field, 6, seed=1, dtype="float32")
    run = members.run(tmp_path, tile=TILE, statistics=ASKED, block_size=2, report=False)
    fields, found = run.fields().field.compute().astype(float), run.statistics()
    assert_allclose(fields, members[:], rtol=2e-7)
    assert_allclose(found["mean"], fields.mean("realization", skipna=False), rtol=1e-12)
    assert_allclose(found.exceedance[0], np.where(inside, (fields > 1).mean("realization"), np.nan))
    is_known = "observations" not in options or "transform" not in options
    if is_known:
        assert_allclose(found.mean_target, members.statistics().mean_target, rtol=1e-9)
    deviations = fields - found["mean_target" if is_known else "mean"].values
    apart, factor = deviations.shift(x=4, y=4), 1 if is_known else 6 / 5
    diagonal = found.sel(direction="diagonal", lag=4)
    assert diagonal.pairs == (deviations * apart)[0].count()
    assert_allclose(diagonal.covariance, factor * (deviations * apart).mean(), rtol=1e-8)
    assert_allclose(diagonal.variogram, factor * ((deviations - apart) ** 2).mean() / 2, rtol=1e-8)


def test_pairs_across_the_seams_of_a_volume(tmp_path):
    grid = en.Grid(x=range(9), y=range(7), z=range(6))
    members = en.Ensemble(en.RandomField(en.Nugget(), grid, method="tiled"), 3, seed=1)
    run = members.run(tmp_path, tile=4, statistics={"max_lag": 5}, fields=False, report=False)
    assert_same_statistics(run.statistics(), members.statistics(max_lag=5))


@pytest.mark.slow
def test_an_extension_keeps_the_chunks_and_other_statistics_are_made_anew(tmp_path):
    launched(study := write_study(tmp_path, 6))
    before = {name: item for name, item in snapshot(tmp_path / "run").items() if "/field/c." in name}
    launched(study, realizations=11)
    assert len(before) == 2 * 6
    assert before.items() < snapshot(tmp_path / "run").items()
    assert_is_the_study(tmp_path / "run", 11)
    study.write_text(study.read_text() + "[statistics]\nexceedance = [0.0]\n")
    launched(study)
    assert_is_the_study(tmp_path / "run", 11)
    assert_allclose(en.open_run(tmp_path / "run").statistics().exceedance[0], (expected(11) > 0).mean("realization"))


@pytest.mark.slow
def test_a_failed_pass_is_resumed_with_more_or_with_fewer(tmp_path, monkeypatch):
    advance = TileJob.advance

    def failing(self, number, cancelled):
        if number == 4:
            raise en.RunError("The disk is full.")
        return advance(self, number, cancelled)

    for count in (6, 11):
        study = write_study(tmp_path / str(count), 9)
        launched(study, realizations=3)
        with monkeypatch.context() as patch, pytest.raises(en.RunError, match="disk is full"):
            patch.setattr(TileJob, "advance", failing) or launched(study)
        run = en.open_run(study.parent / "run")
        assert (run.realizations, run.status()["tiles"]["to"]) == (3, 9)
        assert set(run.statistics().realizations_in_tile.values.flat) == {3, 9}
        assert faults_of(RunDirectory(folder_at(run.path)))[1] == {}
        launched(study, realizations=count)
        assert_is_the_study(run.path, count)


def test_damage_is_found_and_repaired_tile_by_tile(tmp_path):
    launched(write_study(tmp_path, 6))
    path, before = tmp_path / "run", snapshot(tmp_path / "run")
    lost = ["fields/level0.zarr/field/c.1.1.2", "records/tiles/0.1.npz", "statistics/level0.zarr/variance/c.1.0"]
    data = {name: (path / name).read_bytes() for name in lost}
    (path / lost[0]).write_bytes(data[lost[0]][:-9])
    (path / lost[1]).write_bytes(data[lost[1]][::-1])
    (path / lost[2]).unlink()
    with pytest.raises(en.RunError, match=r"c\.1\.0 is missing"):
        en.open_run(path).statistics().variance.compute()
    assert np.isfinite(en.open_run(path).fields().field[5, :8]).all()
    faults = faults_of(directory := RunDirectory(folder_at(path)))[1]
    assert faults == dict(zip(lost, ("truncated", "corrupt", "missing"), strict=True))
    assert repair_files(directory, faults, None) == (faults, set())
    assert (path / lost[0]).read_bytes() == data[lost[0]]
    untouched = {name: item for name, item in before.items() if "/field/c." in name and name != lost[0]}
    assert untouched.items() < snapshot(path).items()
    assert_is_the_study(path, 6)
    (path / "records/checkpoint.npz").unlink()
    assert repair_files(directory, faults_of(directory)[1], None)[1] == set()
    assert_is_the_study(path, 6)


def test_a_run_stops_at_its_standard_error(tmp_path):
    members = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=X), method="tiled"), 1000, seed=1)
    run = members.run(tmp_path, tile=12, stop={"standard_error": 0.035}, report=False)
    assert run.status()["stopped_early"]
    assert run.statistics().covariance_stderr.max() <= 0.035
    assert len(run.fields().field) == run.realizations in (64, 96, 128)


_KILLED_AT_A_WRITE = """
import itertools, os, signal, sys
from ensemble.cli.commands.run import request_of
from ensemble.execution.interrupt import Interrupt
from ensemble.runs.launch import launch
from ensemble.storage.folder import LocalFolder
from pathlib import Path

study, write = Path(sys.argv[1]), LocalFolder.write
launch(*request_of(study, str(study.parent / "warm"), 1, 1), Interrupt())
for last in map(int, sys.argv[2:]):
    if not (child := os.fork()):
        writes = itertools.count()
        def counted(*given, **options):
            if next(writes) == last:
                os.kill(os.getpid(), signal.SIGKILL)
            write(*given, **options)
        LocalFolder.write = counted
        launch(*request_of(study, str(study.parent / "run"), None, 2), Interrupt())
        os._exit(0)
    print(os.waitpid(child, 0)[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs fork")
def test_a_run_that_is_killed_again_and_again_ends_as_an_undisturbed_one(tmp_path):
    launched(study := write_study(tmp_path, 11), realizations=3)
    command = [sys.executable, "-c", _KILLED_AT_A_WRITE, str(study), *map(str, range(5, 100, 13))]
    statuses = subprocess.run(command, capture_output=True, check=True, timeout=200).stdout.split()
    assert statuses.count(b"9") >= 5
    launched(study)
    assert_is_the_study(tmp_path / "run", 11)


@pytest.mark.slow
def test_a_cluster_runs_and_extends(tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(processes=False, **options) as cluster, distributed.Client(cluster):
        launched(study := write_study(tmp_path, 6))
        launched(study, realizations=11)
        assert_is_the_study(tmp_path / "run", 11)


def test_the_default_tile_and_the_plan_of_a_large_run(tmp_path):
    text = STUDY.format(count=2).replace("size = 23", "size = 6000").replace("size = 14", "size = 3000")
    (tmp_path / "study.toml").write_text(text.replace("tile = { x = 10, y = 8 }\nblock_size = 4\n", ""))
    plan = plan_of(*request_of(tmp_path / "study.toml", str(tmp_path / "run"), None, 1))
    assert (plan["levels"][0]["tile"], plan["levels"][0]["max_lag"]) == ([2000, 1500], 255)
    assert plan["task_bytes"] < 2**29
    assert plan["disk_bytes"] == pytest.approx(6000 * 3000 * (2 * 8 + 32), rel=1e-3)
    assert json.dumps(plan)
