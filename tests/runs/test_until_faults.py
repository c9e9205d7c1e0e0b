"""A run in time under kills, rival launches and late tasks, and on a cluster. ENSEMBLE_KILLS sets the kills."""

import itertools
import os
import random
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import pytest
import xarray as xr
from processes import Processes
from runs_in_time import assert_is_of, faults, in_small_parts, members, snapshot, write_workflow

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.core.errors import TryLaterError
from ensemble.execution.time.job import SeriesJob
from ensemble.runs.repair import repair_files
from ensemble.runs.time.pieces import Pieces

KILLS = int(os.environ.get("ENSEMBLE_KILLS", "8"))
QUIET = {"report": False, "block_size": 4}
FIRST = "2026-01-02"
LAST = "2026-01-03 12:00"


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    in_small_parts(monkeypatch.setattr)


def _die_at(moment):
    """A step is a change of a file of the run. Each task is one cell, with its own checkpoint."""
    from ensemble.execution import driver
    from ensemble.runs import writer

    in_small_parts()
    driver._TASK_SECONDS = driver._SECONDS_FOR_EACH_SLOT = writer._CHECKPOINT_SECONDS = writer._CHECKPOINT_SHARE = 0
    run = str(Path("run").absolute())
    counter = itertools.count()
    log = os.open("steps", os.O_WRONLY | os.O_CREAT)

    def hook(event, arguments):
        if event in ("os.rename", "shutil.rmtree") and str(arguments[0]).startswith(run):
            if next(counter) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
            os.write(log, b".")

    sys.addaudithook(hook)


def _extend(processes, moment):
    members(5).run(processes.folder / "run", until=FIRST, **QUIET)
    arguments = write_workflow(processes.folder), "-n", 11, "--until", LAST, "--workers", 2
    return processes.start("run", *arguments, before=partial(_die_at, moment))


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp("steps"), tmp_path_factory.mktemp("logs"))
    with pytest.MonkeyPatch.context() as patch:
        in_small_parts(patch.setattr)
        _extend(started, None).ends_with(0)
    return len((started.folder / "steps").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(KILLS))
def test_a_killed_launch_loses_nothing(processes, steps, tmp_path, seed):
    moment = int(0.95 * steps * (seed + random.Random(seed).random()) / KILLS)
    assert _extend(processes, moment).wait() == -signal.SIGKILL
    run = en.open_run(tmp_path / "run")
    fields = run.fields().field.load()
    count, times = fields.shape[:2]
    assert count >= 5
    assert times >= 5
    xr.testing.assert_equal(fields, members(11, LAST)[:count].isel(time=slice(times)))
    assert faults(run) == {}

    # The next launch may as well ask for less than the killed one.
    shutil.copytree(tmp_path / "run", tmp_path / "less", symlinks=True)
    less = members(5).run(tmp_path / "less", until=FIRST, **QUIET)
    assert less.realizations >= count
    assert_is_of(less, members(less.realizations, less.status()["times"]["last"]))
    assert_is_of(members(11).run(tmp_path / "run", until=LAST, **QUIET), members(11, LAST))


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    """A run of 5 realizations, whose pass to 8 has failed after it had taken the first stretch ahead."""
    members(5).run(tmp_path, until=LAST, **QUIET)
    close = Pieces.close

    def failing(self, aim, times, new):
        if times.start:
            raise en.RunError("The disk is full.")
        return close(self, aim, times, new)

    with monkeypatch.context() as patch:
        patch.setattr(Pieces, "close", failing)
        with pytest.raises(en.RunError, match="full"):
            members(8).run(tmp_path, **QUIET)
    return en.open_run(tmp_path)


def test_times_that_are_ahead_say_so_and_are_put_back(interrupted, tmp_path):
    assert list(interrupted.statistics().realizations_at_time) == [8] * 4 + [5] * 7
    assert_is_of(members(5).run(tmp_path, **QUIET), members(5, LAST))


def test_a_repair_within_a_pass(interrupted, tmp_path):
    for piece in (0, 4):
        (tmp_path / f"records/pieces/{piece}.npz").unlink()
    assert repair_files(directory_of(interrupted), faults(interrupted), None)[1] == set()
    assert_is_of(members(8).run(tmp_path, **QUIET), members(8, LAST))


def test_a_launch_without_until_finishes_the_interrupted_one(tmp_path, monkeypatch):
    members(5).run(tmp_path, until=FIRST, **QUIET)
    monkeypatch.setattr("ensemble.execution.driver._TASK_SECONDS", 0)
    monkeypatch.setattr("ensemble.execution.driver._SECONDS_FOR_EACH_SLOT", 0)
    run = members(5).run(tmp_path, until="2026-01-06", time_limit=1e-9, workers=1, **QUIET)
    status = run.status()
    assert (status["state"], status["times"]["finished"], run.fields().time.size) == ("unfinished", 5, 5)
    assert 0 < status["times"]["pass"]["done"] < status["times"]["pass"]["all"]
    assert_is_of(members(5).run(tmp_path, **QUIET), members(5, "2026-01-06"))


def test_a_rival_launch_waits_and_a_late_task_does_no_harm(tmp_path, monkeypatch):
    tasks = []
    work = SeriesJob.work

    def remembered(self, start, stop, cancelled):
        with pytest.raises(TryLaterError):
            members(9).run(tmp_path, until=LAST, **QUIET)
        tasks.append(partial(work, self, start, stop, lambda: False))
        return tasks[-1]()

    with monkeypatch.context() as patch:
        patch.setattr(SeriesJob, "work", remembered)
        members(5).run(tmp_path, until=FIRST, **QUIET)
    members(9).run(tmp_path, until="2026-01-03", **QUIET)
    before = {path: data for path, (data, *_) in snapshot(tmp_path).items()}
    for task in tasks:
        task()
    assert before.items() <= {path: data for path, (data, *_) in snapshot(tmp_path).items()}.items()
    assert_is_of(members(9).run(tmp_path, until=LAST, **QUIET), members(9, LAST))


@pytest.mark.slow
def test_on_a_cluster(tmp_path):
    from distributed import Client

    def total(field):
        return field.values.sum()

    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        members(5).run(tmp_path, until=FIRST, model=total, **QUIET)
        (tmp_path / "records/pieces/1.npz").unlink()
        run = members(11).run(tmp_path, until=LAST, model=total, **QUIET)
        statistics = members(11, LAST).statistics()
    assert_is_of(run, members(11, LAST))
    xr.testing.assert_allclose(statistics, run.statistics())
    assert run.outputs().output.values == pytest.approx(members(11, LAST)[:].sum(["time", "y", "x"]).values)
