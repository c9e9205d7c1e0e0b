import logging
import os
import pickle
import re
import subprocess
import sys
from itertools import pairwise
from types import ModuleType

import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.core import progress as progress_module
from ensemble.execution.job import EnsembleJob
from ensemble.execution.lazy import lazy_rows

GRID = en.Grid(x=np.linspace(0, 1, 7), y=np.arange(3), units="m")


def decay(dx, dy):
    return np.exp(-np.hypot(dx, dy))


@pytest.mark.parametrize(
    ("thing", "sentence"),
    [
        (GRID, "Grid of 7 x 3 nodes in x, y with spacing 0.1667, 1 m"),
        (en.Points(x=[1, 2], z=[0, 1]), "2 scattered points in x, z"),
        (
            en.Gaussian(length=(0.5257311121191336, 0.8506508083520399), angle=31.717474411461005),
            "Gaussian covariance with length (0.5257, 0.8507), variance 1 and angle 31.72",
        ),
        (
            en.Matern(nu=1.5, practical_range=12345.678, separable=True) + en.Nugget(variance=0.05),
            "Matérn covariance with practical range 12350, variance 1 and nu 1.5 (separable)"
            " + Nugget covariance with variance 0.05",
        ),
        (en.BrownianMotion(), "Brownian motion covariance with variance 1"),
        (en.Custom(decay), "Covariance from the function decay"),
        (en.methods.KarhunenLoeve(terms=100), "Method karhunen-loeve with terms 100"),
        (en.methods.Spectral(periodic=True), "Method spectral (periodic)"),
        (en.NormalScore(values=range(50)), "Normal score transform with values (50 values)"),
    ],
)
def test_prints_as_a_sentence(thing, sentence):
    assert repr(thing) == str(thing) == sentence


def test_fields_ensembles_and_runs_print_as_a_sentence(tmp_path):
    field = en.RandomField(en.Exponential(length=1 / 3), GRID, method="cholesky")
    members = en.Ensemble(field, 1200, seed=4)
    assert repr(field).startswith("Random field on 7 x 3 nodes: Exponential covariance with length 0.3333 and variance")
    assert "cholesky" in repr(field)
    assert repr(members) == "Ensemble of 1,200 realizations of 7 x 3 nodes, with seed 4"
    run = members.run(tmp_path, report=False)
    assert repr(run) == f"{tmp_path}: 1,200 realizations, complete."
    assert run.status()["description"] == "Exponential covariance with length 0.3333 and variance 1"


@pytest.fixture(scope="module", params=[1, 1024], ids="block {}".format)
def million(request):
    members = en.Ensemble(en.RandomField(en.Exponential(length=1), GRID), 10**6, seed=1)
    return members, members.to_xarray(request.param)


@pytest.mark.parametrize(
    "index", [777_777, -1, slice(1023, 1026), slice(None, None, -400_000), [5, 999_999, 70_000, 5]]
)
def test_a_few_of_a_million_are_all_that_is_made(million, index, monkeypatch):
    (members, lazy), made, realize = million, [], EnsembleJob.realize
    wanted, expected = np.arange(10**6)[index], members[index]

    def counting(job, first, count, *level):
        made.extend(range(first, first + count))
        return realize(job, first, count, *level)

    monkeypatch.setattr(EnsembleJob, "realize", counting)
    chosen = lazy.isel(realization=index)["field"]
    assert not made
    # The million chunks are not in its graph, to be culled or sent anywhere.
    assert len(chosen.data.dask) < 20
    assert_allclose(chosen.values, expected.values, atol=1e-12)
    assert_array_equal(chosen["realization"], wanted)
    assert sorted(made) == np.unique(wanted).tolist()


ROWS = np.arange(23 * 4.0).reshape(23, 4)


def rows_from(first, count):
    return ROWS[first : first + count].copy()


@given(
    st.integers(-23, 22) | st.slices(23) | st.lists(st.integers(-23, 22), min_size=1, max_size=30),
    st.integers(-4, 3) | st.just(slice(1, None, 2)) | st.just(slice(None)),
    st.sampled_from([1, 4, 64]),
)
def test_lazy_rows_are_indexed_as_numpy_does(rows, columns, block):
    assert_array_equal(lazy_rows(rows_from, ROWS.shape, float, block, "rows")[rows, columns], ROWS[rows, columns])


def test_lazy_rows_behave_as_any_dask_array():
    lazy, plain = lazy_rows(rows_from, ROWS.shape, float, 4, "rows"), dask.array.ones(ROWS.shape, chunks=4)
    assert_array_equal(plain + lazy - np.add(lazy, plain) + (lazy * plain), ROWS)
    assert_array_equal(np.concatenate([plain, lazy])[23:], ROWS)
    assert_array_equal(pickle.loads(pickle.dumps(lazy))[7], ROWS[7])
    assert_array_equal(lazy[ROWS[:, 0] > 80], ROWS[21:])
    with pytest.raises(IndexError):
        lazy[23]
    lazy[3] = 0.0
    assert not lazy[3].compute().any()


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(progress_module, "time", found := Clock())
    return found


def count_to(total, seconds_each, clock):
    with progress_module.progress("realizations", 0, total) as show:
        for done in range(1, total + 1):
            clock.now += seconds_each
            show(done)


def test_a_notebook_shows_the_progress_of_long_calls_alone(clock, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    count_to(100, 0.001, clock)
    assert capsys.readouterr().err == ""
    count_to(100, 0.125, clock)
    lines = capsys.readouterr().err.split("\r")[1:]
    assert lines[0].startswith("8 of 100 realizations, 8.00 per second, 12 s left")
    assert 10 < len(lines) < 30
    assert lines[-1].startswith("100 of 100 realizations in 12 s")
    # What a line does not cover of the one before stays on the screen.
    assert all(len(later) >= len(earlier.rstrip()) for earlier, later in pairwise(lines))


def test_a_log_gets_ever_fewer_lines(clock, caplog):
    with caplog.at_level(logging.INFO, "ensemble"):
        count_to(3600, 1.0, clock)
    assert 10 < len(caplog.messages) < 40
    assert "of 3,600 realizations, 1.00 per second" in caplog.messages[-1]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_its_cursor_back():
    script = (
        "import ensemble as en, ensemble.core.progress as p; p._QUIET_SECONDS = 1e-9\n"
        "en.Ensemble(en.RandomField(en.Exponential(length=1), en.Grid(x=range(9))), 5000).statistics(); print('done')"
    )
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as child:
        os.close(theirs)
        screen = b""
        try:
            while data := os.read(ours, 4096):
                screen += data
        except OSError:  # how Linux says that the other end is closed
            pass
        os.close(ours)
        assert child.stdout.read() == b"done\n"
    assert re.search(r"━.*5,000 of 5,000 realizations", screen.decode())
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")
