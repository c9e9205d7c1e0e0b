"""A worker that was suspended goes on with its tile, after others have done that tile and gone further."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from small_study import assert_same, launched, stores

import ensemble as en
from ensemble.execution.tiles.job import TileJob
from ensemble.runs.integrity import faults_of
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

STUDY = """
seed = 3
realizations = 8
method = "tiled"
[grid]
x = { step = 1, size = 20 }
[covariance]
model = "exponential"
length = 0.7
[output]
tile = { x = 10 }
block_size = 4
report = false
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def assert_undisturbed(study, count):
    launched(study, study.parent / "undisturbed", realizations=count)
    assert_same(stores(study.parent / "run"), stores(study.parent / "undisturbed"))
    assert faults_of(RunDirectory(folder_at(study.parent / "run")))[1] == {}


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["mean", "realizations_in_tile", "tiles"])
def test_a_write_that_was_held_up_does_not_undo_a_later_pass(study, monkeypatch, folder):
    is_held, may_go_on, late, work, move = threading.Event(), threading.Event(), [], TileJob.work, Path.replace

    def move_when_allowed(source, target):
        if threading.current_thread().name.startswith("late") and target.parent.name == folder:
            is_held.set()
            may_go_on.wait(180)
        return move(source, target)

    def work_twice(job, start, stop, cancelled):
        if not late:
            late.append(pool.submit(work, job, start, start + 1, lambda: False))
            assert is_held.wait(180)
        return work(job, start, stop, cancelled)

    monkeypatch.setattr(Path, "replace", move_when_allowed)
    monkeypatch.setattr(TileJob, "work", work_twice)
    with ThreadPoolExecutor(1, "late") as pool:
        try:
            launched(study)
            launched(study, realizations=12)
        finally:
            may_go_on.set()
    assert_undisturbed(study, 12)
    assert isinstance(late[0].exception(), en.RunError)


def test_a_cancelled_task_does_not_set_back_a_tile_that_another_has_finished(study, monkeypatch):
    work = TileJob.work

    def overtaken(job, start, stop, cancelled):
        parts = []
        assert job.advance(start, lambda: parts.append(work(job, start, stop, cancelled)) or True) is None
        return parts[0]

    with monkeypatch.context() as patch:
        patch.setattr(TileJob, "work", overtaken)
        launched(study)
    assert_undisturbed(study, 8)
