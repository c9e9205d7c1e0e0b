"""Damage is found and mended, failed writes lose nothing, and records are never misread."""

import errno
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_study import (
    assert_same,
    assert_undisturbed,
    calls,
    finished,
    launched,
    printed,
    snapshot,
    stores,
    undisturbed,
    write_study,
)

import ensemble as en
from ensemble.cli.commands.run import request_of
from ensemble.core import saving
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

CHUNK = "fields/level0.zarr/field/c.{}.0.0"


def flip(file):
    data = bytearray(file.read_bytes())
    data[data.index(b'"arrays"') if file.suffix == ".npz" else len(data) // 2] ^= 1  # a zip has unread header bytes
    file.write_bytes(data)


def truncate(file):
    os.truncate(file, file.stat().st_size // 2)


def faults(path):
    return faults_of(RunDirectory(folder_at(path)))[1]


def repair(path, workflow=None):
    """Returns the files that are still bad."""
    request = workflow and request_of(workflow, str(path), 1, None)[1]
    return repair_files(RunDirectory(folder_at(path)), faults(path), request)[1]


def data_files(path):
    return {name: item for name, item in snapshot(path).items() if not name.startswith("records/l")}


@pytest.mark.slow
def test_verify_finds_bad_chunks_and_repair_makes_exactly_those(processes, tmp_path):
    launched(write_study(tmp_path, levels=1))
    run, sound = tmp_path / "run", data_files(tmp_path / "run")
    assert "all are sound" in processes.run("verify", "run").output
    bad = {CHUNK.format(0): "missing", CHUNK.format(7): "truncated", "fields/level1.zarr/field/c.3.0.0": "corrupt"}
    for name, damage in zip(bad, (Path.unlink, truncate, flip), strict=True):
        damage(run / name)

    assert printed(processes.run("verify", "run", "--json", status=1))["bad"] == bad
    assert printed(processes.run("verify", "run", "--repair", "--json"))["repaired"] == list(bad)
    mended = data_files(run)
    assert {name for name in sound if mended[name] != sound[name]} == bad.keys()
    assert all(mended[name][0] == sound[name][0] for name in bad)


@pytest.mark.parametrize("damage", [Path.unlink, truncate, flip])
def test_every_file_of_the_stores_is_covered(tmp_path, damage):
    wells = {"x": [0.3, 2.0, 3.1], "value": [1.0, -0.5, 0.2]}
    grid, method = en.Grid(x=np.linspace(0, 4, 9)), en.methods.KarhunenLoeve(terms=9)
    field = en.RandomField(en.Exponential(length=1.0), grid, method=method, observations=wells)
    en.Ensemble(field, 10, 1).run(tmp_path, block_size=4, report=False)
    sound = {name: data for name, (data, _) in snapshot(tmp_path).items() if not re.match("records/|run.json", name)}
    assert {"observations.csv", "statistics/modes.zarr/zarr.json"} < sound.keys()
    for name in sound:
        damage(tmp_path / name)
    assert faults(tmp_path).keys() == sound.keys()
    assert repair(tmp_path) == set()
    assert {name: (tmp_path / name).read_bytes() for name in sound} == sound


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["checkpoint.npz", "progress.json", "results.npz", "stores.npz", "source-*", "run-*", "*"]
)
def test_damaged_records_are_rebuilt_from_run_json(tmp_path, name):
    launched(write_study(tmp_path, levels=1, model=False))
    run = tmp_path / "run"
    (run / "report.html").write_text("kept")
    damaged = [file for file in run.glob(f"records/{name}") if file.suffix and "lease" not in file.name]
    for file in damaged:
        truncate(file)
    (run / CHUNK.format(2)).unlink()
    assert {f"records/{file.name}" for file in damaged} <= faults(run).keys()
    assert repair(run) == set()
    assert_undisturbed(run, levels=1, model=False)
    assert (run / "report.html").read_text() == "kept"


@pytest.mark.slow
@pytest.mark.parametrize("count", [30, 35, 3])
def test_a_launch_rebuilds_a_damaged_checkpoint(tmp_path, caplog, count):
    launched(write_study(tmp_path))
    flip(tmp_path / "run/records/checkpoint.npz")
    launched(write_study(tmp_path, count))
    assert "checkpoint is damaged" in caplog.text
    assert_undisturbed(tmp_path / "run", max(30, count))


@pytest.mark.slow
def test_the_model_is_run_only_from_its_workflow_and_only_for_what_is_bad(processes, tmp_path):
    launched(write_study(tmp_path))
    flip(tmp_path / "run/model/level0.zarr/edge/c.0.0")
    flip(tmp_path / "run" / CHUNK.format(1))
    (tmp_path / "calls").unlink()
    output = processes.run("verify", "run", "--repair", status=1).output
    assert f"{CHUNK.format(1)}: corrupt, repaired" in output
    assert "add --workflow" in output
    assert calls(tmp_path) == []
    processes.run("verify", "run", "--repair", "--workflow", "study.toml")
    assert_undisturbed(tmp_path / "run")


@pytest.mark.slow
def test_a_multilevel_run_is_repaired(tmp_path):
    study = write_study(tmp_path, 8)
    study.write_text(f'{study.read_text()}[multilevel]\nrmse = 30.0\noutput = "total"\nmax_level = 2\n')
    launched(study)
    expected = stores(tmp_path / "run")
    for level in (0, 2):
        flip(tmp_path / f"run/multilevel/level{level}.zarr/coarse/c.0")
    assert len(faults(tmp_path / "run")) == 2
    assert repair(tmp_path / "run", study) == set()
    assert_same(stores(tmp_path / "run"), expected)


def test_a_repair_never_runs_code_that_run_json_names(tmp_path, monkeypatch):
    launched(write_study(tmp_path, model=False))
    (tmp_path / "code.py").write_text("open('ran', 'w').close()")
    directory = RunDirectory(folder_at(tmp_path / "run"))
    record = directory.record()
    record["workflow"]["transform"] = "code.py:function"
    directory.write_record(record)
    (tmp_path / "run/records/checkpoint.npz").unlink()
    monkeypatch.chdir(tmp_path)
    assert repair(tmp_path / "run") == {"records/checkpoint.npz"}
    assert not (tmp_path / "ran").exists()


def test_a_changed_digit_in_the_json_records_is_noticed(tmp_path):
    launched(write_study(tmp_path))
    record, progress = tmp_path / "run/run.json", tmp_path / "run/records/progress.json"
    record.write_text(record.read_text().replace('"seed": 5', '"seed": 7'))
    with pytest.raises(en.InputError, match=r"damaged or edited.*Copy its records/run-copy\.json"):
        faults(tmp_path / "run")
    shutil.copy(tmp_path / "run/records/run-copy.json", record)
    progress.write_text(progress.read_text().replace('"finished": 30', '"finished": 70'))
    assert faults(tmp_path / "run") == {"records/progress.json": "corrupt"}
    assert finished(tmp_path / "run") == 30


def test_statistics_with_a_lost_chunk_are_not_read_as_nan(tmp_path):
    launched(write_study(tmp_path))
    (tmp_path / "run/statistics/level0.zarr/mean/c.0.0").unlink()
    xr.testing.assert_allclose(en.open_run(tmp_path / "run").statistics(), undisturbed()["statistics/level0.zarr"])
    shutil.rmtree(tmp_path / "run/records")
    with pytest.raises(en.RunError, match=r"mean/c\.0\.0 is missing"):
        en.open_run(tmp_path / "run").statistics()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "plan", "status", "verify", "report", "export"])
def test_a_newer_format_is_refused_by_name(processes, tmp_path, command):
    launched(write_study(tmp_path, 2, model=False))
    record = tmp_path / "run/run.json"
    record.write_text(record.read_text().replace('"format_version": 1', '"format_version": 2'))
    refusal = processes.run(command, "study.toml" if command in ("run", "plan") else "run", status=2)
    assert "format version 2" in refusal.errors


def _fill_the_disk_at(name):
    def hook(event, arguments):
        nonlocal is_full
        is_full = is_full or (event == "os.rename" and str(arguments[1]).endswith(name))
        if is_full and event == "open" and "/run/records/partial/" in str(arguments[0]):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    is_full = False
    sys.addaudithook(hook)


def _limit_file_size():
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "message"),
    [
        (partial(_fill_the_disk_at, CHUNK.format(4)), "No space left on device. Free some space"),
        (partial(_fill_the_disk_at, "checkpoint.npz"), "No space left on device. Free some space"),
        (_limit_file_size, "File too large. Raise the limit"),
    ],
    ids=["chunk", "checkpoint", "real-limit"],
)
def test_a_full_disk_gives_one_error_and_the_run_resumes(processes, tmp_path, before, message):
    launched(write_study(tmp_path, 10, model=False))
    assert message in processes.run("run", "study.toml", "-n", 30, status=1, before=before).errors
    assert finished(tmp_path / "run") >= 10
    launched(write_study(tmp_path, model=False))
    assert_undisturbed(tmp_path / "run", model=False)
    assert faults(tmp_path / "run") == {}


@pytest.mark.slow
def test_a_read_only_folder_gives_one_error_and_the_run_resumes(processes, tmp_path):
    # Root writes anywhere, unless it gives that up.
    plain = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] * (os.geteuid() == 0)
    if plain and not (shutil.which("setpriv") and subprocess.run([*plain, "true"]).returncode == 0):
        pytest.skip("root cannot be kept from writing here")
    launched(write_study(tmp_path, 10, model=False))
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "run"], check=True)
    try:
        refused = processes.program(*plain, sys.executable, "-m", "ensemble", "run", "study.toml", "-n", 30)
        assert "Permission denied. Check its permissions" in refused.ends_with(1).errors
    finally:
        subprocess.run(["chmod", "-R", "u+w", tmp_path / "run"], check=True)
    launched(write_study(tmp_path, model=False))
    assert_undisturbed(tmp_path / "run", model=False)


def test_no_flipped_bit_changes_a_record_unnoticed():
    value = {"numbers": np.arange(3000.0).reshape(3, 1000), "text": "é", "more": (1j, None, np.array(["a"]))}
    data, noticed = saving.to_bytes(value), 0
    for place in [*range(700), *range(len(data) - 700, len(data))]:
        try:
            found = saving.from_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        except saving.DamagedError:
            noticed += 1
        else:  # zip files have bytes that mean nothing
            np.testing.assert_equal(found, value)
    assert noticed > 1000


@dataclass
class FromTheFuture(saving.Saveable):
    count: int


@dataclass
class WithoutItsField(saving.Saveable):
    pass


@pytest.mark.parametrize("known", [None, WithoutItsField], ids=["class", "field"])
def test_a_sound_record_that_is_not_understood_is_not_taken_for_damage(tmp_path, monkeypatch, known):
    launched(write_study(tmp_path, 10))
    (tmp_path / "run/records/checkpoint.npz").write_bytes(saving.to_bytes(FromTheFuture(1)))
    monkeypatch.delitem(saving._CLASSES, "FromTheFuture")
    if known:
        monkeypatch.setattr(known, "stored_as", "FromTheFuture")
        monkeypatch.setitem(saving._CLASSES, "FromTheFuture", known)
    before = snapshot(tmp_path / "run")
    for use in (lambda: launched(write_study(tmp_path)), lambda: faults(tmp_path / "run")):
        with pytest.raises(en.InputError, match=r"FromTheFuture.*this release does not know"):
            use()
    assert snapshot(tmp_path / "run") == before


@pytest.mark.slow
def test_a_fresh_process_finds_every_saveable_class():
    ours = [name for name, kind in saving.classes().items() if kind.__module__.startswith("ensemble.")]
    assert {"Checkpoint", "Contents", "DenseSampler"} < set(ours)
    script = f"from ensemble.core.saving import _class\nfor name in {ours}: _class(name)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_two_saveable_classes_cannot_share_a_name():
    with pytest.raises(TypeError, match="called Series already"):
        type("Series", (saving.Saveable,), {"__module__": "elsewhere"})
