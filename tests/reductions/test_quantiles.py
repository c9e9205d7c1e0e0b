"""Quantiles against the ranks of all the values, for awkward distributions and orders."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble as en
from ensemble.core import saving
from ensemble.reductions.builtin import quantiles
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis, Reducer
from ensemble.reductions.targets.target import Target

PROBABILITIES = np.array([0, 0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1])


@pytest.fixture(scope="module", params=[128, 2048], ids=["large grid", "small grid"])
def batch_length(request):
    """A few nodes, treated as those of a large grid are."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantiles, "_batch_length", lambda nodes: request.param)
        patch.setattr(quantiles, "_NODES_IN_A_GROUP", 7)
        yield request.param


def awkward(count):
    rng, index = np.random.default_rng(count), np.arange(count)
    normal = rng.normal(size=count)
    return {
        "normal": normal,
        "Cauchy": rng.standard_cauchy(count),
        "heavy tail": np.exp(10 * normal),
        "atom at zero": np.exp(2 * normal) * (rng.random(count) > 0.3),
        "atom in the middle": np.where(rng.random(count) < 0.2, 0.1, normal),
        "categories": rng.choice([1.0, 2.0, 7.0], count, p=[0.1, 0.4, 0.5]),
        "constant": np.full(count, 0.1),
        "huge offset": 1e15 + normal,
        "tiny": 1e-300 * normal,
        "rising": np.sort(normal),
        "falling": -np.sort(normal),
        "drifting": normal + 20 * index / count,
        "late change": np.where(index < count // 2, 0.0, 1e6 + normal),
        "closing in": (-1.0) ** index / (index + 1),
        "gaps": np.where(rng.random(count) < 0.6, np.nan, normal),
        "starts late": np.where(index < 0.7 * (count - 1), np.nan, normal),
    }


def statistics_of(columns, probabilities=PROBABILITIES):
    data = xr.DataArray(np.column_stack(list(columns)), dims=("realization", "x"))
    return en.statistics(data, quantiles=list(probabilities))


def rank_error(values, found, probabilities):
    below, at_most = (np.searchsorted(np.sort(values), found, side) / len(values) for side in ("left", "right"))
    return np.maximum(below - probabilities, probabilities - at_most).max()


def test_a_heavy_tail_with_an_atom_at_zero():
    values = np.random.default_rng(1).lognormal(0, 2, (1000, 200))
    values *= np.random.default_rng(2).random((1000, 200)) > 0.3
    found = statistics_of(values.T, [0.1, 0.99]).quantiles.values
    assert found[0, 0] == 0
    assert found[1, 0] == pytest.approx(59.9, rel=0.005)
    np.testing.assert_array_equal(found, np.quantile(values, [0.1, 0.99], axis=0, method="inverted_cdf"))


@pytest.mark.slow
@pytest.mark.parametrize("probabilities", [PROBABILITIES, np.array([0.9, 0.3, 0.9]), np.linspace(0, 1, 201)], ids=len)
@pytest.mark.parametrize("count", [1, 7, 513, 3001, 70_000])
def test_a_quantile_is_one_of_the_values_and_within_half_a_percent_in_rank(batch_length, count, probabilities):
    columns = awkward(count)
    found = statistics_of(columns.values(), probabilities)
    for node, (name, column) in enumerate(columns.items()):
        values, own = column[~np.isnan(column)], found.isel(x=node)
        if not len(values):
            assert own.quantiles.isnull().all()
            continue
        assert np.isin(own.quantiles, values).all(), name
        assert rank_error(values, own.quantiles, probabilities) <= 0.005, name
        difference = abs(own.quantiles - np.quantile(values, probabilities))
        assert (difference <= own.quantiles_resolution * (1 + 1e-12)).all(), name
        is_exact = (probabilities % 1 == 0) | (count < 512 or len(set(values)) <= 128)
        exact = np.quantile(values, probabilities, method="inverted_cdf")
        np.testing.assert_array_equal(own.quantiles[is_exact], exact[is_exact], name)


def test_the_usual_error_is_small_beside_the_sampling_error(batch_length):
    values, wanted = np.random.default_rng(0).lognormal(0, 2, (40, 5000)), [0.5, 0.99, 0.999]
    for probability, found in zip(wanted, statistics_of(values, wanted).quantiles.values, strict=True):
        errors = [rank_error(column, quantile, probability) for column, quantile in zip(values, found, strict=True)]
        assert np.mean(errors) < np.sqrt(probability * (1 - probability) / 5000) / 3


def test_a_node_without_values_has_no_quantile_and_infinity_counts_as_missing():
    data = xr.DataArray([[np.nan, 1], [np.nan, np.inf], [np.nan, 3]], dims=("realization", "x"))
    found = en.statistics(data, quantiles=[1], exceedance=[2])
    np.testing.assert_array_equal(found.quantiles, [[np.nan, 3]])
    np.testing.assert_array_equal(found.exceedance, [[np.nan, 0.5]])


def reducer_of(values, **known):
    options, grid = StatisticsOptions(quantiles=[0.05, 0.5, 0.99]), en.Grid(x=range(values.shape[1]))
    return Reducer(options, grid, Basis(np.zeros(()), True), **known)


@pytest.mark.slow
@settings(max_examples=15)
@given(cuts=st.lists(st.integers(1, 4999), max_size=8, unique=True), joined=st.integers(0, 8))
def test_tasks_checkpoints_and_the_order_of_merges_change_no_bit(batch_length, cuts, joined):
    values = np.column_stack(list(awkward(5000).values()))
    reducer = reducer_of(values)
    parts = [reducer.add(None, values[a:b], a, has_gaps=True) for a, b in pairwise([0, *sorted(cuts), 5000])]
    if parts[joined:]:  # as a cluster merges some parts before the driver sees them
        parts[joined:] = [reduce(reducer.merge, parts[joined:])]
    with quantiles.merging_on(3):
        merged = reduce(lambda a, b: saving.from_bytes(saving.to_bytes(reducer.merge(a, b))), parts)
    found, whole = (
        reducer.finish(state, 5000, Target()).variables
        for state in (merged, reducer.add(None, values, 0, has_gaps=True))
    )
    for name in ("quantiles", "quantiles_resolution"):
        assert found[name][1].tobytes() == whole[name][1].tobytes()


@pytest.mark.parametrize("count", [100, 511, 1023, 4095, 100_000])
@pytest.mark.parametrize("is_order_random", [True, False])
def test_the_state_stays_within_the_memory_that_was_checked(batch_length, count, is_order_random):
    column = awkward(count)["normal" if is_order_random else "closing in"]
    reducer = reducer_of(column[:, None], realizations=count, is_order_random=is_order_random)
    state = reducer.add(None, column[:, None], 0)[2]
    arrays = [*state.waiting, *(part for item in state.summaries for part in (item.values, item.at_most, item.below))]
    checked = reducer.reductions[2].state_bytes(1)
    assert sum(array.nbytes for array in arrays) <= checked <= 8 * batch_length + (4100 if is_order_random else 17_000)


def test_a_run_gives_the_same_bits_for_any_workers_and_after_an_extension(tmp_path):
    facies = en.Categories(proportions=[0.2, 0.5, 0.3])
    for name, transform in (("lognormal", "lognormal"), ("facies", facies)):
        field = en.RandomField(en.Exponential(length=3), en.Grid(x=range(12)), transform=transform)
        options = {"statistics": {"quantiles": [0.1, 0.5, 0.95]}, "report": False, "fields": False}
        whole = en.Ensemble(field, 5000, seed=1).run(tmp_path / name, workers=1, **options).statistics()
        for count in (300, 2500, 5000):
            grown = en.Ensemble(field, count, seed=1).run(tmp_path / f"{name}-grown", workers=3, **options)
        xr.testing.assert_identical(grown.statistics().quantiles, whole.quantiles)
    categories = np.unique(en.Ensemble(field, 50, seed=1)[:])
    np.testing.assert_array_equal(whole.quantiles, np.repeat(categories[:, None], 12, axis=1))
