"""A real scheduler and real worker processes, on loopback."""

import socket
import threading
from pathlib import Path
from types import SimpleNamespace

import distributed
import numpy as np
import pytest
import xarray as xr
from processes import Processes, wait_until
from small_study import (
    COUNT,
    HELD_AT,
    assert_same,
    assert_undisturbed,
    calls,
    finished,
    is_held,
    launched,
    snapshot,
    stores,
    write_study,
)

import ensemble as en
from ensemble.execution import driver
from ensemble.execution.job import EnsembleJob
from ensemble.execution.remote import delivery

GRID = en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(0, 2, 5))
WELLS = {"x": [0.3, 2.0, 3.1], "y": [0.2, 1.0, 1.9], "value": [1.0, 0.5, 0.2]}
ENSEMBLES = {
    "plain": lambda: en.Ensemble(en.RandomField(en.Exponential(length=1.0), GRID, method="circulant"), 70, 1),
    "own-functions": lambda: en.Ensemble(
        en.RandomField(lambda x, y: np.exp(-np.hypot(x, y)), GRID, lambda x, y: x, "eigen", transform=lambda f: f**3),
        70,
        2,
        "float32",
    ),
    "observed-and-refined": lambda: en.Ensemble(
        en.RandomField(en.Matern(nu=1.5, length=1.0), GRID, transform="lognormal", observations=WELLS), 70, 3
    ).refine(1),
}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """The address of two workers with enough threads for two rounds of merging."""
    started = Processes(tmp_path_factory.mktemp("elsewhere"), tmp_path_factory.mktemp("logs"))
    try:
        _, address = started.scheduler()
        for _ in range(2):
            started.worker(address, nthreads=10)
        yield address
    finally:
        started.close()


def plugins(client):
    return [name for names in client.run(lambda dask_worker: list(dask_worker.plugins)).values() for name in names]


@pytest.mark.slow
@pytest.mark.parametrize("name", ENSEMBLES)
def test_a_client_gives_what_threads_give(shared, tmp_path, monkeypatch, name):
    def everything(path):
        members = ENSEMBLES[name]()
        members.run(path, block_size=4, report=False, model=lambda field: field.values.max())
        mapped = members.map(lambda field: field.values.sum()).compute()
        return members.to_xarray(block_size=16).compute(), mapped, members.statistics(), stores(path)

    expected = everything(tmp_path / "threads")
    with distributed.Client(shared) as client:
        monkeypatch.setattr(EnsembleJob, "work", None)  # so that none can run here
        found = everything(tmp_path / "client")
        assert not [name for name in plugins(client) if name.startswith("ensemble")]
    xr.testing.assert_identical(found[0], expected[0])
    xr.testing.assert_identical(found[1], expected[1])
    xr.testing.assert_allclose(found[2], expected[2], rtol=1e-12, atol=1e-12)
    assert_same(found[3], expected[3])


@pytest.mark.slow
def test_statistics_are_merged_on_the_workers(shared, tmp_path, monkeypatch):
    merged, merge = [], EnsembleJob.merge
    monkeypatch.setattr(EnsembleJob, "merge", lambda job, *parts: merged.append(parts[1].stop) or merge(job, *parts))
    monkeypatch.setattr(driver._Cutter, "_length", lambda *_: 1)
    with distributed.Client(shared):
        launched(write_study(tmp_path, 120, model=False))
    assert merged == [40, 80, 120]  # of 30 tasks
    assert_undisturbed(tmp_path / "run", 120, model=False)


def test_a_result_that_takes_longer_than_a_poll_to_fetch_arrives(shared, monkeypatch):
    monkeypatch.setattr(driver, "_POLL_SECONDS", 1e-4)
    field = en.RandomField(en.Exponential(length=9.0, separable=True), en.Grid(x=np.arange(999.0), y=np.arange(999.0)))
    with distributed.Client(shared):
        assert en.Ensemble(field, 2, 1).statistics().attrs["realizations"] == 2


@pytest.mark.slow
def test_a_models_failure_is_named_and_what_precedes_it_is_kept(shared, tmp_path):
    with distributed.Client(shared), pytest.raises(en.RunError, match=r"realization 6 .*ZeroDivisionError"):
        ENSEMBLES["plain"]().run(tmp_path, model=lambda field: 1 / (6 - int(field.realization)))
    assert finished(tmp_path) == 6


@pytest.mark.slow
def test_a_model_finds_its_neighbours_on_the_workers(shared, processes, tmp_path):
    write_study(tmp_path)
    (tmp_path / "model.py").rename(tmp_path / "neighbour.py")
    (tmp_path / "model.py").write_text("import neighbour\ndef total(field):\n    return neighbour.total(field)")
    processes.run("run", "study.toml", "--scheduler", shared)
    assert_undisturbed(tmp_path / "run")


def test_a_worker_that_cannot_see_the_run_is_named(shared, tmp_path):
    with (
        distributed.Client(shared),
        pytest.raises(en.RunError, match=r"Worker tcp://127\.0\.0\.1:\d+: .*cannot be seen"),
    ):
        launched(write_study(tmp_path), f"memory://{tmp_path.name}")  # each process has its own
    assert calls(tmp_path) == []


@pytest.mark.slow
def test_the_tasks_of_a_killed_driver_do_no_harm(shared, processes, tmp_path):
    killed = processes.start("run", write_study(tmp_path, held=True), "--scheduler", shared)
    wait_until(lambda: is_held(tmp_path), killed)
    killed.kill()
    (tmp_path / "hold").unlink()
    with distributed.Client(shared) as client:
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.clients)) == 2)
        launched(write_study(tmp_path, 41))
        assert not [name for name in plugins(client) if name.startswith("ensemble")]
    assert_undisturbed(tmp_path / "run", 41)


def test_a_task_of_an_earlier_launch_may_run_again_after_an_extension(tmp_path, monkeypatch):
    tasks, work = [], EnsembleJob.work
    with monkeypatch.context() as patch:
        patch.setattr(EnsembleJob, "work", lambda *arguments: tasks.append(arguments[:3]) or work(*arguments))
        launched(write_study(tmp_path, 10))
    launched(write_study(tmp_path, 17))
    before = snapshot(tmp_path / "run")
    for task in tasks:
        work(*task, lambda: False)
    assert len([name for name, item in snapshot(tmp_path / "run").items() if item != before[name]]) == 3
    assert_undisturbed(tmp_path / "run", 17)


@pytest.mark.slow
def test_workers_are_killed_and_added_during_a_run(processes, tmp_path):
    _, address = processes.scheduler()
    first = [processes.worker(address) for _ in range(2)]
    run = processes.start("run", write_study(tmp_path, held=True), "--scheduler", address)
    wait_until(lambda: is_held(tmp_path), run)
    for worker in first:
        worker.kill()
    late = processes.worker(address, nthreads=2)
    (tmp_path / "hold").unlink()
    run.ends_with(0)
    assert late.pid in {pid for _, pid in calls(tmp_path)}
    assert len(calls(tmp_path)) > COUNT  # so a task ran twice
    assert_undisturbed(tmp_path / "run")


def test_a_retiring_worker_hands_its_task_back(monkeypatch):
    members = ENSEMBLES["plain"]()
    plugin = delivery.Delivery(members._job)
    worker = SimpleNamespace(plugins={"job": plugin}, memory_manager=SimpleNamespace(memory_limit=None))
    monkeypatch.setattr(distributed, "get_worker", lambda: worker)
    plugin.setup(worker)
    assert delivery.work("job", 0, 8).stop == 8
    plugin.teardown(worker)
    with pytest.raises(distributed.Reschedule):
        delivery.work("job", 8, 16)


@pytest.mark.slow
def test_the_scheduler_is_killed_and_the_run_resumes(processes, shared, tmp_path):
    scheduler, address = processes.scheduler()
    processes.worker(address)
    run = processes.start("run", write_study(tmp_path, held=True), "--scheduler", address)
    wait_until(lambda: is_held(tmp_path), run)
    scheduler.kill()
    assert "connection to the scheduler was lost" in run.ends_with(1).errors
    assert 0 < finished(tmp_path / "run") <= HELD_AT
    (tmp_path / "hold").unlink()
    processes.run("run", "study.toml", "--scheduler", shared)
    assert_undisturbed(tmp_path / "run")


def _be_another_version():
    en._version.__version__ = delivery.__version__ = "0.0.1"


def _be_impatient():
    from ensemble.execution import background
    from ensemble.execution.remote.on_cluster import on_cluster

    background._FIRST_REMINDER_SECONDS = on_cluster._STALLED_SECONDS = 0.1


def _give_up_soon():
    from ensemble.execution.remote import on_cluster

    on_cluster._ALL_STALLED_SECONDS = 1.0


@pytest.mark.slow
def test_absent_workers_are_mentioned_and_one_of_another_version_is_named(processes, tmp_path):
    _, address = processes.scheduler()
    command = ("run", write_study(tmp_path), "--scheduler", address)
    waiting = processes.start(*command, before=_be_impatient)
    wait_until(lambda: "No worker for" in waiting.errors, waiting)
    processes.worker(address, before=_be_another_version)
    for run in (waiting.ends_with(1), processes.run(*command, status=1)):  # it came late, and it is there already
        assert "Worker tcp://127.0.0.1:" in run.errors
        assert "has ensemble 0.0.1" in run.errors
    assert calls(tmp_path) == []


def _fake_memory_use():
    """The worker measures 90 % of its 1 GB once the file `full` exists. The pausing is dask's own."""
    from distributed.system_monitor import SystemMonitor

    SystemMonitor.get_process_memory = lambda _: int(9e8 if Path("full").exists() else 1e8)


def pause(address, folder):
    """Fill the worker's memory while a task is running, and let that task finish once dask has paused the worker."""
    (folder / "full").touch()
    with distributed.Client(address) as client:
        wait_until(lambda: "paused" in client.run(lambda dask_worker: dask_worker.status.name).values())
    (folder / "hold").unlink()


@pytest.mark.slow
def test_the_launch_ends_if_every_worker_stays_paused(processes, tmp_path):
    _, address = processes.scheduler()
    processes.worker(address, before=_fake_memory_use, memory_limit="1GB")
    run = processes.start("run", write_study(tmp_path, 300, held=True), "--scheduler", address, before=_give_up_soon)
    wait_until(lambda: is_held(tmp_path), run)
    pause(address, tmp_path)
    assert "Every worker has been paused" in run.ends_with(1).errors
    assert HELD_AT < finished(tmp_path / "run") < 300  # the task that was running is kept


@pytest.mark.slow
def test_the_tasks_of_a_paused_worker_move_to_another(processes, tmp_path):
    _, address = processes.scheduler()
    processes.worker(address, before=_fake_memory_use, memory_limit="1GB")
    run = processes.start("run", write_study(tmp_path, held=True), "--scheduler", address, before=_be_impatient)
    wait_until(lambda: is_held(tmp_path), run)
    pause(address, tmp_path)
    wait_until(lambda: "Dask has paused 1 worker" in run.errors, run)
    processes.worker(address)
    run.ends_with(0)
    assert_undisturbed(tmp_path / "run")


@pytest.mark.slow
def test_a_model_that_cannot_be_pickled_is_explained(shared, processes, tmp_path, caplog):
    lock, members = threading.Lock(), ENSEMBLES["plain"]()
    lazy = members.map(lambda field: float(lock.locked()))
    assert lazy.copy(deep=True).sum().compute() == 0  # threads need no pickling
    with distributed.Client(shared):
        with pytest.raises(en.InputError, match=r"cannot be sent to the workers.*_thread\.lock"):
            lazy.compute()
        with pytest.raises(en.InputError, match=r"cannot be sent to the workers.*_thread\.lock"):
            members.run(tmp_path / "other", model=lambda field: float(lock.locked()))
    assert "Traceback" not in caplog.text
    write_study(tmp_path)
    (tmp_path / "model.py").write_text("import threading\nL = threading.Lock()\ndef total(f):\n    return L.locked()")
    assert "inside the function" in processes.run("run", "study.toml", "--scheduler", shared, status=2).errors


def test_a_lazy_model_that_the_workers_cannot_import_is_explained(shared, tmp_path, monkeypatch):
    (tmp_path / "only_on_the_driver.py").write_text("def total(field):\n    return 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    lazy = ENSEMBLES["plain"]().map(__import__("only_on_the_driver").total)
    with distributed.Client(shared), pytest.raises(en.RunError, match="No module named 'only_on_the_driver'"):
        lazy.compute()


def _connect_briefly():
    import dask.config

    dask.config.set({"distributed.comm.timeouts.connect": "0.3s"})


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_named(processes, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        run = processes.run("run", write_study(tmp_path), "--scheduler", address, status=1, before=_connect_briefly)
    assert f"Cannot reach the scheduler at {address}" in run.errors
    launched(tmp_path / "study.toml")
    assert_undisturbed(tmp_path / "run")
