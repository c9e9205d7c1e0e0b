"""kill -9 at seeded moments. ENSEMBLE_KILLS=50 pytest tests/test_kills.py runs all of them."""

import itertools
import os
import random
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from processes import Processes
from small_study import assert_undisturbed, launched, undisturbed, write_study

import ensemble as en
from ensemble.runs.integrity import faults_of
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

pytestmark = pytest.mark.slow

KILLS = int(os.environ.get("ENSEMBLE_KILLS", "10"))
FIRST, LAST = 6, 13
_CHANGES = ("open", "os.rename", "os.remove", "os.link", "os.mkdir", "shutil.rmtree")

# Whether there is a run already, the levels of the launch that is killed, and the steps at which it may be.
MOMENTS = {
    "creation": (False, 0, lambda steps: range(steps.index("run.json") + 1)),
    "first-blocks": (False, 0, lambda steps: range(steps.index("run.json"), len(steps))),
    "extension": (True, 0, lambda steps: range(steps.index("checkpoint.npz"))),
    "checkpoint": (True, 0, lambda steps: _after("checkpoint.npz", steps)),
    "refinement": (True, 1, lambda steps: range(len(steps))),
}


def _after(name, steps):
    """From a checkpoint until its progress is written."""
    starts = [place for place, step in enumerate(steps) if step == name]
    return [place for start in starts for place in range(start, steps.index("progress.json", start) + 1)]


def _die_at(moment):
    """A step is a call on the file system within the run. Each task is one realization, with its own checkpoint."""
    from ensemble.execution import driver
    from ensemble.runs import writer

    driver._TASK_SECONDS = driver._SECONDS_FOR_EACH_SLOT = writer._CHECKPOINT_SECONDS = writer._CHECKPOINT_SHARE = 0
    run, counter, log = str(Path("run").absolute()), itertools.count(), os.open("steps", os.O_WRONLY | os.O_CREAT)

    def hook(event, arguments):
        if event in _CHANGES and str(arguments[0]).startswith(run) and not (event == "open" and arguments[1] == "r"):
            if next(counter) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
            os.write(log, f"{os.path.basename(arguments[event == 'os.rename'])}\n".encode())

    sys.addaudithook(hook)


def _start(processes, kind, moment):
    exists, levels, _ = MOMENTS[kind]
    if exists:
        launched(write_study(processes.folder, FIRST))
    write_study(processes.folder, LAST if exists else FIRST, levels)
    return processes.start("run", "study.toml", "--workers", 2, before=partial(_die_at, moment))


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    known = {}

    def of(kind):
        if (launch := MOMENTS[kind][:2]) not in known:
            started = Processes(tmp_path_factory.mktemp("steps"), tmp_path_factory.mktemp("logs"))
            _start(started, kind, None).ends_with(0)
            known[launch] = (started.folder / "steps").read_text().split()
        return known[launch]

    return of


@pytest.mark.parametrize(("seed", "kind"), list(zip(range(KILLS), itertools.cycle(MOMENTS))))
def test_a_killed_run_resumes_to_the_same_result(processes, steps, tmp_path, seed, kind):
    exists, levels, moments = MOMENTS[kind]
    assert _start(processes, kind, random.Random(seed).choice(moments(steps(kind)))).wait() == -signal.SIGKILL

    if (tmp_path / "run/run.json").exists():
        run = en.open_run(tmp_path / "run")
        assert run.status()["holder"] is None
        assert run.realizations >= FIRST * exists
        assert faults_of(RunDirectory(folder_at(tmp_path / "run")))[1] == {}
        if count := run.realizations:
            np.testing.assert_array_equal(run.fields().field, undisturbed(LAST)["fields/level0.zarr"].field[:count])
            assert run.statistics().attrs["realizations"] >= count

    launched(write_study(tmp_path, LAST, levels))
    if levels:  # the outputs from before the refinement stay where they were
        shutil.rmtree(tmp_path / "run/model/level0.zarr")
    assert_undisturbed(tmp_path / "run", LAST, levels)
    assert faults_of(RunDirectory(folder_at(tmp_path / "run")))[1] == {}
    assert not list((tmp_path / "run/records/partial").iterdir())
