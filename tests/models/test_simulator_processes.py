"""No process outlives its call, and no finished call is lost."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

import psutil
import pytest
from processes import wait_until
from simulators import members_of, scratch, shell  # noqa: F401

import ensemble as en

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a process adopt orphans")

# The command starts a child, and an orphan in a session of its own that ignores SIGTERM. Each notes its process id.
FAMILY = """
echo $$ >> {pids}
sleep 300 & echo $! >> {pids}
(setsid sh -c 'trap "" TERM; echo $$ >> {pids}; exec sleep 300' &)
until [ $(wc -l < {pids}) -ge 3 ]; do sleep 0.01; done
"""


class Family:
    def __init__(self, folder):
        self.file = folder / "pids"
        self.script = FAMILY.format(pids=self.file)

    @property
    def pids(self):
        return list(map(int, self.file.read_text().split())) if self.file.exists() else []

    def living(self):
        found = []
        for pid in self.pids:
            with suppress(psutil.NoSuchProcess):
                found += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
        return found


@pytest.fixture
def family(tmp_path):
    yield (family := Family(tmp_path))
    for pid in family.living():
        os.kill(pid, signal.SIGKILL)


def write_workflow(script, count=1, more=""):
    Path("deck").mkdir(exist_ok=True)
    Path("deck/solve.sh").write_text(script)
    Path("w.toml").write_text(
        f"""
        seed = 1
        realizations = {count}
        grid.x = [0, 1]
        covariance.model = "nugget"
        output = {{ path = "run", report = false }}
        [model]
        command = ["sh", "solve.sh"]
        template = "deck"
        write = "k.npy"
        read = "stdout.log"
        {more}
        """
    )


@pytest.mark.slow
def test_what_a_command_leaves_running_is_ended(family):
    assert shell(family.script + "echo 7")(members_of()[0]) == 7
    assert (len(family.pids), family.living()) == (3, [])


@pytest.mark.slow
def test_a_timeout_ends_the_whole_family(family):
    with pytest.raises(en.RunError, match="timeout of 1 s"):
        members_of(1).run("run", model=shell(family.script + "wait", timeout=1))
    assert (len(family.pids), family.living()) == (3, [])
    assert Path("run/failures/realization-0/k.npy").exists()


@pytest.mark.slow
def test_a_failure_ends_the_calls_beside_it(family):
    family.file.touch()
    fail = f"until [ $(wc -l < {family.file}) -ge 3 ]; do sleep 0.01; done; exit 1"
    script = f"case $ENSEMBLE_REALIZATION in 0) echo 1;; 1) {fail};; 2) {family.script} wait;; esac"
    with pytest.raises(en.RunError, match="realization 1"):
        members_of(3).run("run", model=shell(script), workers=2)
    assert (len(family.pids), family.living()) == (3, [])
    family.file.write_text("")
    with pytest.raises(en.RunError, match="realization 1"):
        members_of(3).map(shell(script)).compute(num_workers=3)
    wait_until(lambda: not family.living())
    family.file.write_text("")
    with ThreadPoolExecutor(3) as pool:  # whose threads, like those of dask before 2026.3, inherit no context
        with pytest.raises(en.RunError, match="realization 1"):
            members_of(3).map(shell(script)).compute(pool=pool)
        wait_until(lambda: not family.living())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more"), [("SIGINT", ""), ("SIGKILL", ""), ("SIGKILL", 'on_failure = "record"')], ids=str
)
def test_a_signal_to_the_drivers_group_ends_the_whole_family(processes, family, tmp_path, name, more):
    write_workflow(family.script + "wait", more=more)
    driver = processes.start("run", "w.toml")
    wait_until(lambda: len(family.pids) == 3, driver)
    os.killpg(driver.pid, getattr(signal, name))
    driver.ends_with(75 if name == "SIGINT" else -signal.SIGKILL)
    wait_until(lambda: not family.living() and not list((tmp_path / "scratch").glob("ensemble-*")))
    assert not Path("run/failures").exists()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["worker", "driver"])
def test_a_kill_on_a_cluster_ends_the_whole_family(processes, family, victim):
    write_workflow(f"[ -e {family.file} ] && echo 5 && exit\n{family.script}wait")
    _, address = processes.scheduler()
    worker, driver = processes.worker(address), processes.start("run", "w.toml", "--scheduler", address)
    wait_until(lambda: len(family.pids) == 3, driver)
    os.kill((worker if victim == "worker" else driver).pid, signal.SIGKILL)
    wait_until(lambda: not family.living())
    if victim == "worker":
        processes.worker(address)
        driver.ends_with(0)
        assert en.open_run("run").outputs().output.values.tolist() == [5]


@pytest.mark.slow
def test_a_kill_loses_only_the_call_in_flight(processes, tmp_path):
    """While the first call hangs, the other worker makes all the rest."""
    calls, hold = tmp_path / "calls", tmp_path / "hold"
    script = f"""
    echo $ENSEMBLE_REALIZATION >> {calls}
    [ $ENSEMBLE_REALIZATION = 0 -a -e {hold} ] && sleep 300
    sleep 0.03; echo $ENSEMBLE_REALIZATION
    """
    write_workflow(script, 20)
    hold.touch()
    driver = processes.start("run", "w.toml", "--workers", 2)
    wait_until(lambda: len(list(Path("run/records/calls").glob("*"))) == 19, driver)
    driver.kill()
    hold.unlink()
    calls.unlink()
    Path("run/records/calls/realization-7-level0.npz").write_bytes(b"torn")
    processes.run("run", "w.toml")
    assert sorted(calls.read_text().split()) == ["0", "7"]
    assert en.open_run("run").outputs().output.values.tolist() == list(range(20))
    assert not Path("run/records/calls").exists()


def test_saved_calls_do_not_serve_a_changed_model():
    def model_with(factor):
        def model(field):
            time.sleep(0.03)
            if factor == 1 and field.realization == 0:
                wait_until(lambda: len(list(Path("run/records/calls").glob("*"))) == 3)
                raise ValueError
            return factor

        return model

    with pytest.raises(en.RunError, match="realization 0"):
        members_of(4).run("run", model=model_with(1), workers=2)
    assert members_of(4).run("run", model=model_with(2), report=False).outputs().output.values.tolist() == [2] * 4


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_the_next_folder_is_made_while_a_command_runs_but_no_more_commands_run_than_workers(tmp_path, workers):
    def write(field, folder):
        (tmp_path / f"ready{int(field.realization)}").touch()

    log, after = tmp_path / "log", f"{tmp_path}/ready$(($ENSEMBLE_REALIZATION + {workers}))"
    wait = f"[ $ENSEMBLE_REALIZATION -ge 4 ] || until [ -e {after} ]; do sleep 0.01; done"
    script = f"echo 1 >> {log}; sleep 0.06; {wait}; echo -1 >> {log}; echo 0"
    members_of(6).run("run", model=shell(script, write=write, timeout=60), workers=workers, report=False)
    assert max(accumulate(map(int, log.read_text().split()))) == workers
