"""Launches from a schedule: time limits, signals, overlaps, growth, and the templates."""

import configparser
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import time
from datetime import timedelta

import numpy as np
import pytest
import typer.main
import yaml
from processes import wait_until
from small_study import (
    COUNT,
    HELD_AT,
    assert_undisturbed,
    calls,
    finished,
    is_held,
    launched,
    printed,
    snapshot,
    undisturbed,
    write_study,
)

import ensemble as en
from ensemble.cli.main import app
from ensemble.core.durations import seconds
from ensemble.core.errors import TryLaterError
from ensemble.core.shipped import shipped_folder
from ensemble.storage import lease
from ensemble.storage.folder import LocalFolder

TEMPLATES = shipped_folder("cluster-configs") / "scheduled"


def held_run(processes):
    driver = processes.start("run", write_study(processes.folder, held=True), "--workers", 1)
    wait_until(lambda: is_held(processes.folder), driver)
    return driver


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_checkpoints_and_nothing_finished_is_made_again(processes, tmp_path, name):
    driver = held_run(processes)
    os.kill(driver.pid, getattr(signal, name))
    assert "run again to resume" in driver.ends_with(75).errors
    status = en.open_run(tmp_path / "run").status()
    assert (status["state"], status["holder"]) == ("unfinished", None)
    assert json.loads((tmp_path / "run/records/progress.json").read_text())["at_rest"]

    for file in ("hold", "calls"):
        (tmp_path / file).unlink()
    launched(tmp_path / "study.toml")
    assert [number for number, _ in calls(tmp_path)] == list(range(status["finished"], COUNT))
    assert_undisturbed(tmp_path / "run")


@pytest.mark.slow
def test_a_time_limit_checkpoints_and_exits_75(processes, tmp_path):
    write_study(tmp_path, 10**6, model=False)
    status = printed(processes.run("run", "study.toml", "--time-limit", "0.01s", "--json", status=75))
    assert status["state"] == "unfinished"
    assert 0 < status["finished"] < 10**6
    assert en.open_run(tmp_path / "run").statistics().attrs["realizations"] == status["finished"]


@pytest.mark.slow
def test_a_live_run_can_be_watched_but_not_written(processes, tmp_path):
    driver = held_run(processes)
    second = processes.run("run", "study.toml", "--realizations", 50, status=75)
    assert f"process {driver.pid} on {socket.gethostname()}" in second.errors
    status = printed(processes.run("status", "run", "--json"))
    assert (status["state"], status["holder"]["pid"], status["requested"]) == ("running", driver.pid, COUNT)
    fields = en.open_run(tmp_path / "run").fields().field
    assert 0 < len(fields) <= HELD_AT
    np.testing.assert_array_equal(fields, undisturbed()["fields/level0.zarr"].field[: len(fields)])
    processes.run("verify", "run")

    (tmp_path / "hold").unlink()
    driver.ends_with(0)
    assert_undisturbed(tmp_path / "run")


def _wait_for_the_others():
    open(f"ready-{os.getpid()}", "w").close()
    while not os.path.exists("go"):
        time.sleep(0.001)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(COUNT, COUNT, COUNT), (10, COUNT, 17)])
def test_launches_at_once_count_nothing_twice(processes, tmp_path, counts):
    write_study(tmp_path)
    launches = [processes.start("run", "study.toml", "-n", count, before=_wait_for_the_others) for count in counts]
    wait_until(lambda: len(list(tmp_path.glob("ready-*"))) == len(counts), *launches)
    (tmp_path / "go").touch()
    endings = [launch.wait() for launch in launches]
    assert set(endings) in ({0}, {0, 75}), [launch.errors for launch in launches]
    assert finished(tmp_path / "run") == max(count for count, code in zip(counts, endings, strict=True) if code == 0)
    launched(tmp_path / "study.toml")
    assert sorted(number for number, _ in calls(tmp_path)) == list(range(COUNT))
    assert_undisturbed(tmp_path / "run")


@pytest.mark.slow
def test_a_schedule_grows_a_run_up_to_its_cap(processes, tmp_path):
    write_study(tmp_path, 1000)
    command = ("run", "study.toml", "--add", 13, "--realizations", COUNT, "--json")
    assert [printed(processes.run(*command))["finished"] for _ in range(3)] == [13, 26, COUNT]
    before = snapshot(tmp_path / "run")
    assert processes.run(*command, "--cluster", "local").errors == ""  # it would announce a cluster
    assert snapshot(tmp_path / "run") == before
    assert_undisturbed(tmp_path / "run")


@pytest.mark.slow
def test_an_addition_that_was_cut_short_is_finished_before_the_next(processes, tmp_path):
    held_run(processes).kill()
    (tmp_path / "hold").unlink()
    assert [launched(tmp_path / "study.toml", realizations=None, add=5).requested for _ in range(2)] == [30, 35]
    assert_undisturbed(tmp_path / "run", 35)


@pytest.mark.slow
def test_a_missing_report_is_written_without_taking_the_run(tmp_path):
    study = write_study(tmp_path, model=False)
    launched(study)
    before = snapshot(tmp_path / "run")
    study.write_text(study.read_text().replace("report = false", ""))
    launched(study)
    after = snapshot(tmp_path / "run")
    assert after.pop("report.html")
    assert after == before


def lease_from_another_host(folder, number, age):
    held = {"host": "node17", "pid": 4242, "started": "noon", "processes": "elsewhere", "released": False}
    folder.write(f"records/lease-{number}.json", json.dumps(held | {"heartbeat": time.time() - age}).encode())


def test_a_holder_on_another_host_is_respected_until_its_lease_expires(tmp_path):
    study, folder = write_study(tmp_path), LocalFolder(tmp_path / "run")
    lease_from_another_host(folder, 3, age=0)
    with pytest.raises(TryLaterError, match=r"process 4242 on node17.*90 s after it has died"):
        launched(study)
    lease_from_another_host(folder, 3, age=lease.EXPIRY_SECONDS + 1)
    launched(study)
    assert_undisturbed(tmp_path / "run")


def test_a_holder_that_was_replaced_writes_no_checkpoint(processes, tmp_path):
    driver = held_run(processes)
    lease_from_another_host(LocalFolder(tmp_path / "run"), 2, age=-3600)
    (tmp_path / "hold").unlink()
    assert "node17" in driver.ends_with(75).errors
    assert finished(tmp_path / "run") <= HELD_AT


def test_the_holder_keeps_its_lease_fresh(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.01)
    folder = LocalFolder(tmp_path)
    with lease.leased(folder):
        first = folder.read("records/lease-1.json")
        wait_until(lambda: folder.read("records/lease-1.json") != first)
        assert lease.holder(folder)["pid"] == os.getpid()
        with pytest.raises(TryLaterError), lease.leased(folder):
            pass
    assert lease.holder(folder) is None


def test_a_lease_that_could_not_be_released_does_not_block_its_own_process(tmp_path):
    folder = LocalFolder(tmp_path)
    with lease.leased(folder):
        held = folder.read("records/lease-1.json")
    folder.write("records/lease-1.json", held)
    with lease.leased(folder) as taken:
        assert taken.number == 2


@pytest.mark.parametrize(
    ("given", "expected"),
    [("90", 90), ("1.5m", 90), ("1H 30min", 5400), ("01:30:00", 5400), ("2-00:00:01", 172801), (timedelta(1), 86400)],
)
def test_times(given, expected):
    assert seconds(given) == expected


@pytest.mark.parametrize("given", ["", "soon", "-5", "0s", "30:00", "5ms", "nan", True])
def test_bad_times(given):
    with pytest.raises(en.InputError):
        seconds(given)


def options_of(words):
    """As the real command parses them."""
    arguments = words[next(place for place, word in enumerate(words) if word.endswith("ensemble")) + 1 :]
    assert arguments[0] == "run"
    return typer.main.get_command(app).commands["run"].make_context("run", arguments[1:]).params


def test_the_cron_template_ends_before_its_next_launch():
    (line,) = (line for line in (TEMPLATES / "crontab").read_text().splitlines() if line[:1].isdigit())
    assert line.split()[1:5] == ["*"] * 4
    assert "%" not in line  # cron would cut the command there
    assert seconds(options_of(shlex.split(line.partition(">>")[0]))["time_limit"]) < 3600


def test_the_nightly_template_runs_until_now():
    (line,) = (line for line in (TEMPLATES / "nightly.crontab").read_text().splitlines() if line[:1].isdigit())
    assert line.split()[2:5] == ["*"] * 3
    assert "%" not in line
    options = options_of(shlex.split(line.partition(">>")[0]))
    assert options["until"] == "now"
    assert seconds(options["time_limit"]) < 86_400


def test_the_systemd_templates_take_75_for_success(tmp_path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(TEMPLATES / "ensemble.service")
    assert unit["Service"]["SuccessExitStatus"] == "75"
    command = shlex.split(unit["Service"]["ExecStart"])
    assert options_of(command)["time_limit"]
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    for name in ("ensemble.service", "ensemble.timer"):
        (tmp_path / name).write_text((TEMPLATES / name).read_text().replace(command[0], shutil.which("true")))
    checked = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
    assert "ensemble." not in checked.stderr


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(("ending", "resubmits"), [(0, False), (1, False), (75, True)])
def test_the_sbatch_template_submits_itself_again_while_unfinished(tmp_path, ending, resubmits):
    for name, code in (("ensemble", ending), ("sbatch", 0)):
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" > {name}.called\nexit {code}\n')
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_CPUS_PER_TASK": "3"}
    result = subprocess.run([shutil.which("bash"), TEMPLATES / "ensemble.sbatch"], cwd=tmp_path, env=environment)
    assert (result.returncode, (tmp_path / "sbatch.called").exists()) == (ending % 75, resubmits)
    assert int(options_of((tmp_path / "ensemble.called").read_text().split())["workers"]) == 3


def test_the_cronjob_template_has_only_fields_that_kubernetes_knows():
    models = pytest.importorskip("kubernetes_asyncio.client.models")
    from manifests import assert_is_a

    manifest = yaml.safe_load((TEMPLATES / "cronjob.yaml").read_text())
    assert_is_a(models, "V1CronJob", manifest)
    assert manifest["spec"]["concurrencyPolicy"] == "Forbid"
    container = manifest["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]
    assert seconds(options_of(container["command"])["time_limit"]) < 3600
