"""The chunks of lazy ensembles, and their dask keys."""

import logging
import os
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.core.tokens import token_of

GRID = en.Grid(x=range(6), y=range(5))
MODEL = en.Exponential(length=2)
SETTINGS = {"factor": 2.0}


def members(covariance=MODEL, grid=GRID, count=8, seed=1, dtype="float64", design="random", **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed, dtype, design)


def above(limit):
    """All are the same but far in the tail, where no sample of their values would tell them apart."""
    return lambda values: np.where(values > limit, values + 1, values)


def by_settings(values):
    return values * SETTINGS["factor"]


@dataclass
class Scaled:
    factor: float

    def __call__(self, values):
        return values * self.factor


def one_node(value):
    mean = np.zeros(GRID.shape)
    mean[3, 2] = value
    return mean


CASES = {
    "plain": members,
    "seed": partial(members, seed=2),
    "count": partial(members, count=9),
    "dtype": partial(members, dtype="float32"),
    "design": partial(members, design="sobol"),
    "length": partial(members, en.Exponential(length=2 + 1e-12)),
    "method": partial(members, method="circulant"),
    "level": lambda: members().refine(),
    "window": lambda: members().refine(window={"x": (0, 2)}),
    "other window": lambda: members().refine(window={"x": (1, 3)}),
    "mask": lambda: members(grid=en.Grid(x=range(6), y=range(5), mask=one_node(1) == 0)),
    "array": lambda: members(mean=one_node(1.0)),
    "other array": lambda: members(mean=one_node(1 + 1e-15)),
    "mean function": lambda: members(mean=lambda x, y: x + y).refine(),
    "mean that differs between the nodes": lambda: members(mean=lambda x, y: x + y + x % 1).refine(),
    "closure": lambda: members(transform=above(30)),
    "other closure": lambda: members(transform=above(31)),
    "global": lambda: members(transform=by_settings),
    "object": lambda: members(transform=Scaled(2)),
    "other object": lambda: members(transform=Scaled(3)),
    "ufunc": lambda: members(transform=np.exp),
    "other ufunc": lambda: members(transform=np.sinh),
    "observed": lambda: members(observations={"x": [1], "y": [1], "value": [1.0]}),
    "other value": lambda: members(observations={"x": [1], "y": [1], "value": [2.0]}),
    "tiled": lambda: members(method="tiled", mean=lambda x, y: x, observations={"x": [1], "y": [1], "value": [1.0]}),
    "several": lambda: members(en.Exponential(length=2, variance=[[1, 0.5], [0.5, 1]]), variables=["a", "b"]),
    "in time": lambda: members(en.Exponential(length=2, timescale=2), time=[0, 1, 2]),
    "later": lambda: members(en.Exponential(length=2, timescale=2), time=[3, 4, 5]),
}


def keys_of(ensemble):
    return [tokenize(ensemble), *(array.data.name for array in ensemble.to_xarray().values())]


def all_keys():
    return [keys_of(make()) for make in CASES.values()]


@pytest.mark.slow
def test_keys_are_the_same_in_another_process_and_after_use_and_differ_between_ensembles():
    code = "import runpy, sys; print(runpy.run_path(sys.argv[1], run_name='__main__')['all_keys']())"
    printed = [
        subprocess.run(
            [sys.executable, "-c", code, str(Path(__file__))],
            env=os.environ | {"PYTHONHASHSEED": seed},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        for seed in "12"
    ]
    assert printed[0] == printed[1]
    keys = []
    for name, make in CASES.items():
        ensemble = make()
        before = keys_of(ensemble)
        ensemble.to_xarray().load()
        assert before == keys_of(ensemble) == keys_of(make()), name
        keys += before
    assert len(set(keys)) == len(keys)


def test_equal_fields_and_ensembles_have_equal_tokens():
    assert keys_of(members()) == keys_of(members())
    assert tokenize(members().field) == tokenize(members(seed=2).field) != tokenize(members(units="m").field)
    assert tokenize(members().to_xarray()) == tokenize(members().to_xarray())


def test_a_changed_global_changes_the_keys(monkeypatch):
    ensemble = members(transform=by_settings)
    before = keys_of(ensemble)
    monkeypatch.setitem(SETTINGS, "factor", 3.0)
    assert set(before).isdisjoint(keys_of(ensemble))


def test_a_users_array_that_changes_in_place_changes_the_token():
    table = np.zeros(2**15)

    def lookup(values):
        return table[0] + values

    before = token_of(lookup)
    table[-1] = 1
    assert token_of(lookup) != before


def test_what_cannot_be_seen_into_shares_no_key():
    lock = threading.Lock()
    assert token_of(lambda: lock) != token_of(lambda: lock)


def test_ensembles_that_differ_in_chunks_or_seed_compute_together():
    arrays = [members(seed=seed).to_xarray(block).field for seed in (1, 2) for block in (2, 3)]
    for computed, seed in zip(dask.compute(*arrays), (1, 1, 2, 2), strict=True):
        assert_array_equal(computed, members(seed=seed)[:])


def test_a_store_and_a_model_get_new_keys_each_time(tmp_path):
    run = members().run(tmp_path, report=False)
    assert run.fields().field.data.name != run.fields().field.data.name
    assert members().map(np.max).data.name != members().map(np.max).data.name


@pytest.mark.slow
def test_a_cluster_takes_equal_ensembles_for_one(caplog):
    from distributed import Client

    logger = logging.getLogger("distributed.scheduler")
    with Client(
        processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        logger.addHandler(caplog.handler)
        try:
            first = members().to_xarray(2).persist()
            first.compute()
            held = set(client.who_has())
            second = members().to_xarray(2).persist()
            xr.testing.assert_identical(first.compute(), second.compute())
            assert set(second.field.data.dask) <= held
        finally:
            logger.removeHandler(caplog.handler)
    assert "run_spec" not in caplog.text


@pytest.mark.parametrize("method", ["auto", "tiled"])
@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"chunks": -1}, (40, 5, 6)),
        ({"chunks": -1, "block_size": 4}, (4, 5, 6)),
        ({"chunks": "auto", "block_size": 4}, (4, 5, 6)),
        ({"chunks": {"realization": -1, "x": 2, "y": "auto"}}, (40, 5, 2)),
        ({"chunks": {"realization": "auto", "x": -1, "y": 2}, "block_size": 3}, (3, 2, 6)),
    ],
)
def test_chunks_mean_what_they_do_in_xarray(method, options, wanted):
    ensemble = members(count=40, method=method)
    array = ensemble.to_xarray(**options).field
    assert array.data.chunksize == wanted
    np.testing.assert_allclose(array, ensemble[:], atol=1e-12)


@pytest.mark.parametrize(
    ("chunks", "message"),
    [("big", "-1 for a whole"), (-2, "-1 for a whole"), ({"x": 0}, "chunks.x"), ({"w": "auto"}, "not an axis")],
)
def test_other_chunks_are_refused(chunks, message):
    with pytest.raises(en.InputError, match=message):
        members().to_xarray(chunks=chunks)


def test_a_chunk_that_no_memory_holds_is_refused():
    grid = en.Grid(x={"step": 1, "size": 10**6}, y={"step": 1, "size": 10**6})
    with pytest.raises(en.InputError, match="in place of -1"):
        members(grid=grid, method="tiled").to_xarray(chunks=-1)
