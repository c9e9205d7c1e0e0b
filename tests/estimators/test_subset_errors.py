"""Over many seeds, the estimate of a probability is unbiased, and its stated error is its real scatter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quick_search import repeated, searched
from scipy import stats

from ensemble.estimators.subset.levels import path_to
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.pooling import Tail
from ensemble.estimators.subset.results import table

NORMAL = stats.norm()


def first(values):
    return values[:, 0]


def outcome(model, seed=0, **keys):
    options = ProbabilityOptions(**keys)
    results = table(searched(model, 1, options, seed), options)
    return {name: item[1] for name, item in results.variables.items()} | results.attributes


CASES = {
    "1e-6": (first, 1, 1e-6, {"below": NORMAL.ppf(1e-6)}),
    "weakest of five": (lambda values: values.min(1), 5, 1 - NORMAL.sf(-4) ** 5, {"below": -4}),
    "counts": (lambda values: np.floor(first(values)), 1, NORMAL.sf(3), {"above": 2}),
    "0 or 1": (lambda values: 1.0 * (first(values) > 2.5), 1, NORMAL.sf(2.5), {"above": 0}),
    "common": (first, 1, 0.3, {"below": NORMAL.ppf(0.3), "relative_error": 0.05}),
    # The model breaks down above -1, which leaves those fields out.
    "gaps": (lambda v: np.where(first(v) > -1, np.nan, first(v)), 1, NORMAL.cdf(-3) / NORMAL.cdf(-1), {"below": -3}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_stated_error_is_the_scatter(case):
    model, size, exact, keys = CASES[case]
    estimates, errors, covers, calls = repeated(model, size, exact, seeds := 120, **keys)
    assert abs(estimates.mean() - 1) < 3 * estimates.std() / np.sqrt(seeds)
    assert abs(estimates.std() / np.sqrt(np.mean(errors**2)) - 1) < 3 / np.sqrt(2 * seeds)
    assert covers.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
    assert (errors <= keys.get("relative_error", 0.2) * estimates).all()
    assert np.mean(calls <= 30_000) > 0.9


def test_an_error_without_the_correlation_would_be_too_small():
    options = ProbabilityOptions(below=NORMAL.ppf(1e-6))
    rounds = searched(first, 1, options, 0).rounds
    as_if_independent = np.sqrt(6 * len(rounds[0]) / sum(len(levels[0].done) for levels in rounds))
    assert Tail.of(rounds, options.limit).relative_error > 1.5 * as_if_independent


@pytest.mark.parametrize(
    ("model", "keys", "bound", "reason"),
    [
        (lambda v: 0 * first(v), {"above": 1}, 2e-4, "Every output was 0."),
        (lambda v: 1.0 * (first(v) > 0), {"above": 1}, 1e-3, "a failure must pass it"),
        (lambda v: np.minimum(first(v), 3), {"above": 4}, 2e-4, "nearest to failure was 3."),
        (lambda v: np.exp(first(v)), {"below": 0}, 1e-4, "nearest to failure"),
    ],
)
def test_an_event_that_never_happens_gets_a_bound(model, keys, bound, reason):
    result = outcome(model, max_calls=20_000, **keys)
    assert result["estimate"] == result["lower"] == result["converged"] == 0
    assert 0 < result["upper"] < bound
    assert result["calls"] <= 20_000
    assert "No field failed" in result["statement"]
    assert reason in result["statement"]


@pytest.mark.slow
def test_the_bound_holds_for_an_event_beyond_a_plateau():
    def model(values):
        return np.where(first(values) > 3.9, 9.0, np.minimum(first(values), 2))

    results = [outcome(model, seed, above=5, max_calls=3000) for seed in range(100)]
    assert sum(not result["estimate"] for result in results) > 10
    assert np.mean([result["upper"] >= NORMAL.sf(3.9) for result in results]) > 0.95


def test_an_event_that_always_happens():
    result = outcome(first, above=-20)
    assert (result["estimate"], result["upper"], result["calls"]) == (1, 1, 500)
    assert result["lower"] == pytest.approx(0.025 ** (1 / 500))
    assert result["standard_error"] > 0


def test_a_missed_error_is_stated():
    result = outcome(first, above=4.75, max_calls=8000)
    assert not result["converged"]
    assert result["lower"] < NORMAL.sf(4.75) < result["upper"]
    assert "does not meet 0.2. Raise max_calls" in result["statement"]


@settings(max_examples=15)
@given(st.integers(100, 6000), st.floats(-6, 6), st.sampled_from([1e-9, 0.1, 1, 5]), st.integers(0, 99))
def test_any_search_keeps_its_cap_and_can_retrace_its_samples(cap, threshold, grain, seed):
    options = ProbabilityOptions(above=threshold, max_calls=cap)
    search = searched(lambda values: grain * np.round(first(values) / grain), 1, options, seed)
    result = {name: item[1] for name, item in table(search, options).variables.items()}
    assert search.calls <= cap
    assert 0 <= result["lower"] <= result["estimate"] <= result["upper"] <= 1
    for levels in search.rounds:
        calls, scores, roots = levels[-1].samples
        path = path_to(levels, calls[-1])
        assert (path[0], path[-1][0]) == ((roots[-1], 1.0), calls[-1])
        assert (scores < levels[-1].bound).all()
