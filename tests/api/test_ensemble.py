import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble as en

GRID = en.Grid(x=np.linspace(0, 10, 24), y=np.linspace(5, 0, 13), units="m")
FIELD = en.RandomField(
    en.Exponential(length=(2, 0.5), angle=30) + en.Nugget(variance=0.05), GRID, mean=3, method="circulant"
)
FIRST = en.Ensemble(FIELD, 20, seed=42)[:]


@pytest.mark.slow
@given(st.sampled_from([20, 100, 200]), st.integers(1, 30), st.sampled_from(["threads", "synchronous"]))
def test_a_realization_depends_on_the_seed_and_its_index_alone(count, block, scheduler):
    with dask.config.set(scheduler=scheduler):
        lazy = en.Ensemble(FIELD, count, seed=42).to_xarray(block).field
        assert lazy.chunksizes["realization"][0] == min(block, count)
        xr.testing.assert_equal(lazy[:20].compute(), FIRST)


def test_indexing_is_that_of_a_sequence():
    members = en.Ensemble(FIELD, 20, seed=42)
    for index in (17, -1, np.int64(3), slice(15, 2, -4), [5, 5, 0, -2], slice(5, 5)):
        xr.testing.assert_identical(members[index], FIRST[index])
    assert np.array_equal(list(members), FIRST)
    assert (members[0].dims, members[0].x.units) == (("y", "x"), "m")
    with pytest.raises(IndexError, match="not among the 20"):
        members[20]
    with pytest.raises(en.InputError, match="whole number"):
        members[1.5]


def test_no_seed_is_a_fresh_one_that_can_be_used_again():
    first, second = en.Ensemble(FIELD, 1), en.Ensemble(FIELD, 1)
    assert not np.isclose(first[0], second[0]).any()
    assert np.array_equal(first[0], en.Ensemble(FIELD, 1, seed=first.seed)[0])


def test_single_precision_is_the_same_realization():
    single = en.Ensemble(FIELD, 20, seed=42, dtype="float32")
    assert single[:].dtype == single.to_xarray().field.dtype == np.float32
    np.testing.assert_allclose(single[:], FIRST, rtol=0, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("sizes", "block"), [((64,), 16384), ((100, 100, 100), 1), ((512, 512, 512), 1)], ids=str)
def test_blocks_follow_the_problem(sizes, block):
    grid = en.Grid(**{name: range(size) for name, size in zip("xyz", sizes, strict=False)})
    members = en.Ensemble(en.RandomField(en.Exponential(length=9, separable=True), grid), 20_000, seed=0)
    assert members.to_xarray().chunksizes["realization"][0] == block


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FIELD, 0), "realizations is 0"),
        ((FIELD, 2.5), "whole number"),
        ((FIELD, 1, -1), "seed is -1"),
        ((FIELD, 1, 1, "int32"), "float64"),
        ((GRID, 1), "Give a RandomField"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(en.InputError, match=message):
        en.Ensemble(*arguments)
