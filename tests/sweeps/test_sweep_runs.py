"""A sweep's cases are ordinary runs, which share threads or a cluster and survive kills."""

import logging
import os
import re
import signal
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from processes import wait_until
from small_study import COUNT, assert_undisturbed, calls, finished, is_held, printed, snapshot, write_study

import ensemble as en
from ensemble.core.machine import single_blas_thread
from ensemble.execution.clusters.cluster import SCALER
from ensemble.execution.clusters.shared import SharedCluster


def make(length=2.0, realizations=12, seed=1, levels=0, size=6, **options):
    field = en.RandomField(en.Exponential(length=length), en.Grid(x=range(size)), **options)
    return en.Ensemble(field, realizations, seed=seed).refine(levels)


def test_new_values_leave_old_cases_alone(tmp_path):
    en.sweep(make, length=[1, 2], method=["arma"]).run(tmp_path, report=False)
    before = snapshot(tmp_path / "cases")
    cases = en.sweep(make, method=["circulant", "arma"], length=[2.0, 0.5])
    cases.run(tmp_path, report=False)
    assert before.items() < snapshot(tmp_path / "cases").items()
    xr.testing.assert_allclose(en.open_sweep(tmp_path).statistics(), cases.statistics(), rtol=1e-12)
    assert en.open_run(tmp_path / "cases/length=1,method=arma").realizations == 12


def test_cases_extend_and_keep_their_fresh_seeds(tmp_path):
    first = en.sweep(lambda length: make(length, 5, None), length=[1, 2]).run(tmp_path, report=False)
    seeds = first.statistics().seed.values
    longer = en.sweep(lambda length: make(length, 9, None), length=[1, 2]).run(tmp_path, report=False)
    assert np.array_equal(longer.case(length=2).fields().field, make(2, 9, int(seeds[1]))[:])


def test_a_case_of_another_problem_is_never_shown_beside_the_others(tmp_path):
    en.sweep(make, length=[1]).run(tmp_path, report=False)
    before = snapshot(tmp_path)
    with pytest.raises(en.InputError, match="seed is 2, but 1 in the run"):
        en.sweep(lambda length: make(length, seed=2), length=[1]).run(tmp_path)
    assert snapshot(tmp_path) == before
    mixed = en.sweep(lambda length: make(length, seed=2), length=[1, 3]).run(tmp_path, report=False)
    assert mixed.statistics().covariance.sel(length=1).isnull().all()
    with pytest.raises(en.InputError, match="length = 1 is refused"):
        mixed.case(length=1)
    assert en.sweep(make, length=[1]).run(tmp_path, report=False).status()["state"] == "complete"


def test_a_failing_model_stops_only_its_case(tmp_path):
    def peak(field):
        return field.values.max() * (3 / (field.size - 3))

    sweep = en.sweep(make, size=[3, 6]).run(tmp_path, model=peak, report=False)
    assert [case["state"] for case in sweep.status()["cases"]] == ["failed", "complete"]
    np.testing.assert_allclose(sweep.outputs().output.sel(size=6), make()[:].max("x"))
    assert "ZeroDivisionError" in sweep.model_statistics().reason.values[0]
    with pytest.raises(en.RunError, match="ZeroDivisionError"):
        en.sweep(make, size=[3]).run(tmp_path, model=peak, report=False)


def test_a_directory_holds_one_kind_of_thing(tmp_path):
    cases = en.sweep(make, length=[1])
    cases.run(tmp_path / "sweep", report=False)
    make().run(tmp_path / "run", report=False)
    for attempt, message in [
        (lambda: cases.run(tmp_path / "run"), "holds one run"),
        (lambda: cases.run(tmp_path), "is not empty"),
        (lambda: make().run(tmp_path / "sweep"), "holds a sweep"),
        (lambda: en.sweep(make, seed=[1]).run(tmp_path / "sweep"), "sweeps length, but this sweep has seed"),
        (lambda: en.open_run(tmp_path / "sweep"), "en.open_sweep"),
        (lambda: en.open_sweep(tmp_path / "run"), "en.open_run"),
    ]:
        with pytest.raises(en.InputError, match=message):
            attempt()
    record = tmp_path / "sweep/sweep.json"
    record.write_text(record.read_text().replace("length", "width"))
    with pytest.raises(en.InputError, match="Run the sweep again"):
        en.open_sweep(tmp_path / "sweep")
    before = snapshot(tmp_path / "sweep/cases")
    assert cases.run(tmp_path / "sweep", report=False).status()["state"] == "complete"
    assert snapshot(tmp_path / "sweep/cases") == before


def test_a_time_limit_lets_each_launch_make_progress(tmp_path):
    cases = en.sweep(make, length=[1, 2, 3])
    states = [cases.run(tmp_path, workers=1, time_limit=1e-3, report=False).status()["state"] for _ in range(3)]
    assert states == ["unfinished", "unfinished", "complete"]


def test_a_launch_that_leaves_the_sweep_unfinished_still_renews_the_report(tmp_path):
    en.sweep(make, length=[1, 2]).run(tmp_path, report=False)
    cases = en.sweep(lambda length: make(length, realizations=13), length=[1, 2, 3])
    for _ in range(2):
        (tmp_path / "report.html").write_text("outdated")
        assert cases.run(tmp_path, workers=1, time_limit=1e-3, report=False).status()["state"] == "unfinished"
        assert not (tmp_path / "report.html").exists()


def test_small_cases_run_side_by_side_within_the_threads_given(tmp_path):
    meeting = threading.Barrier(2, timeout=60)
    running, most = set(), []

    def model(field):
        running.add(field.size)
        meeting.wait()  # which needs another case to be running
        most.append(len(running))
        running.remove(field.size)
        return 1.0

    cases = en.sweep(lambda size: make(size=size, realizations=1), size=[3, 4, 5, 6])
    assert cases.run(tmp_path, model=model, workers=2, report=False).status()["state"] == "complete"
    assert max(most) == 2


def test_blas_has_one_thread_until_the_last_user_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    first, second = single_blas_thread(), single_blas_thread()
    with single_blas_thread():
        pass  # loads the libraries
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        meanwhile = threads()
        second.__exit__(None, None, None)
        assert (meanwhile, threads()) == ({1}, before)


def test_a_shared_cluster_starts_once_and_grows_with_the_sum_of_its_launches():
    events = []

    @contextmanager
    def connection():
        events.append("start")
        token = SCALER.set(lambda slots, workers: events.append(slots))
        yield
        SCALER.reset(token)
        events.append("end")

    cluster = SharedCluster(connection())
    assert events == []
    with cluster.serving():
        SCALER.get()(3, [])
        with cluster.serving():
            SCALER.get()(4, [])
        SCALER.get()(2, [])
    cluster.close()
    assert events == ["start", 3, 7, 2, "end"]


@pytest.mark.slow
def test_the_report_compares_the_cases_with_their_rates(tmp_path, caplog):
    def of(levels, method):
        return make(levels=levels, method=method, realizations=40)

    methods = {"<script>$a$": "circulant", "few terms": en.methods.KarhunenLoeve(terms=2), "none": "absent"}
    with caplog.at_level(logging.WARNING, "ensemble"):
        sweep = en.sweep(of, levels=[1, 2, 3], method=methods).run(tmp_path, statistics={"norms": True})
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "leaves out" not in caplog.text
    assert "<script" not in page
    assert "&lt;script&gt;$a$" in page
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "The cases",
        "Covariance",
        "Convergence",
        "Refinement",
        "Against levels",
    ]
    case = sweep.statistics().sel({"levels": 2, "method": "<script>$a$"})
    rate = -np.polyfit(np.log(case.samples), np.log(case.convergence_error), 1)[0]
    assert case.convergence_rate == pytest.approx(rate)
    assert f"$a$, rate {rate:.2f}" in page
    stated = sweep.case(levels=2, method="<script>$a$").statistics(2).attrs["frobenius_rate"]
    assert case.frobenius_rate == pytest.approx(stated)
    assert re.search(rf"Frobenius error, levels = 2.*?\$a\$, rate {stated:.2f}", page, re.DOTALL)
    # An exponential field gains the square root of the spacing.
    assert sweep.level_convergence().rate_target[-1, 0] == pytest.approx(0.5, abs=0.05)


def swept_study(folder, **options):
    """Its cases all make the small study, so each can be compared with an undisturbed run."""
    study = write_study(folder, **options)
    study.write_text(study.read_text() + '[sweep]\ncopy = [{ label = "a" }, { label = "b" }]\n')
    return [folder / "run/cases/copy=a", folder / "run/cases/copy=b"]


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_sweep_resumes_and_keeps_a_second_launch_out(processes, tmp_path, ending):
    runs = swept_study(tmp_path, held=True)
    (tmp_path / "hold").write_text("2.1")
    first = processes.start("run", "study.toml", "--workers", 2 * COUNT)
    wait_until(lambda: all(is_held(tmp_path, run) for run in runs), first)
    assert "is being written by" in processes.run("run", "study.toml", status=75).errors
    assert en.open_sweep(tmp_path / "run").status()["state"] == "running"
    os.kill(first.pid, ending)
    first.ends_with(75 if ending == signal.SIGTERM else -ending)
    assert en.open_sweep(tmp_path / "run").status()["state"] == "unfinished"
    kept = min(map(finished, runs))
    earlier = len(calls(tmp_path))
    (tmp_path / "hold").unlink()
    processes.run("run", "study.toml", "--add", 5)  # which finishes the interrupted launch first
    assert min(number for number, _ in calls(tmp_path)[earlier:]) >= kept > 0
    for run in runs:
        assert_undisturbed(run)


@pytest.mark.slow
def test_an_interrupted_add_leaves_the_cases_equally_long(processes, tmp_path):
    runs = swept_study(tmp_path, model=False)
    processes.run("run", "study.toml", "-n", 4)
    processes.run("run", "study.toml", "--add", 4, "--workers", 1, "--time-limit", "0.001s", status=75)
    assert list(map(finished, runs)) == [8, 4]
    assert [case["state"] for case in printed(processes.run("status", "run", "--json"))["cases"]][1] == "unfinished"
    processes.run("run", "study.toml", "--add", 4)
    assert list(map(finished, runs)) == [8, 8]


@pytest.mark.slow
def test_one_cluster_serves_all_cases(processes, tmp_path):
    runs = swept_study(tmp_path)
    (tmp_path / "cluster.yaml").write_text("kind: local\nworkers: 1\ncores: 2\n")
    launch = processes.start_afresh("run", "study.toml", "--cluster", "cluster.yaml").ends_with(0)
    assert launch.errors.count("The scheduler is at tls://127.0.0.1") == 1
    assert len({process for _, process in calls(tmp_path)} - {launch.pid}) == 1
    for run in runs:
        assert_undisturbed(run)
    assert "scheduler" not in processes.run("run", "study.toml", "--cluster", "cluster.yaml").errors


@pytest.mark.slow
def test_small_cases_run_side_by_side_on_the_active_client(tmp_path):
    import distributed

    def model(field):
        distributed.Event(f"size {field.size}").set()
        return float(distributed.Event(f"size {7 - field.size}").wait(60))

    cases = en.sweep(lambda size: make(size=size, realizations=1), size=[3, 4])
    expected = cases.statistics()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 2}
    with distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster, distributed.Client(cluster):
        xr.testing.assert_allclose(cases.statistics(), expected)
        assert cases.run(tmp_path, model=model, report=False).outputs().output.values.tolist() == [[1], [1]]
