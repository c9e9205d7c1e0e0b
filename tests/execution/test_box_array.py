"""Selections of lazy arrays: their values, and what they make."""

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ensemble.execution.lazy import lazy_rows, lazy_windows

VALUES = np.arange(13.0 * 3 * 4).reshape(13, 3, 4)
rows = st.slices(13) | st.lists(st.integers(-13, 12), min_size=1, max_size=6) | st.integers(-13, 12)


@pytest.mark.slow
@settings(max_examples=100, deadline=None, derandomize=True)
@given(rows, st.slices(3) | st.integers(-3, 2), st.slices(4), st.booleans())
def test_a_selection_of_a_selection_is_numpys(first, second, again, is_by_rows):
    if is_by_rows:
        lazy = lazy_rows(lambda start, count: VALUES[start : start + count], VALUES.shape, float, 4, "test")
    else:
        lazy = lazy_windows(lambda box: VALUES[np.ix_(*box)], VALUES.shape, float, (4, 2, 3), "test")
    assert_array_equal(lazy[first, second][again].compute(scheduler="sync"), VALUES[:, second][first][again])
    assert_array_equal(lazy[::-1, second][first].compute(scheduler="sync"), VALUES[::-1, second][first])


def recording(calls, count, variables):
    def make(first, length):
        calls.append((first, length))
        return np.full((length, variables, 2), first)

    return lazy_rows(make, (count, variables, 2), int, 1, "test")


def test_a_few_rows_of_very_many_are_a_small_graph():
    calls = []
    few = recording(calls, 10**5, 1)[:, 0][[99_999, 7, 7]]
    assert len(dict(few.dask)) < 20
    assert few.compute(scheduler="sync")[:, 0].tolist() == [99_999, 7, 7]
    assert sorted(calls) == [(7, 1), (99_999, 1)]


def test_the_variables_of_a_row_are_made_once():
    calls = []
    lazy = recording(calls, 5, 2)
    dask.compute(lazy[:, 0], lazy[:, 1], scheduler="sync")
    assert len(calls) == 5
    dask.compute(lazy[:, 0][3], lazy[:, 1][3], scheduler="sync")
    assert calls[5:] == [(3, 1)]
