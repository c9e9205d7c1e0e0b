"""The probability of a rare event: the calls that it takes, and whether its stated error is true."""

import sys
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
from measure import Row
from scipy import stats

import ensemble as en

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
from quick_search import repeated

SEEDS, REPEATS, NORMAL = 7, 500, stats.norm()


def calls() -> Iterator[Row]:
    x = np.linspace(0, 1, 64)
    field = en.RandomField(en.Exponential(length=0.2), en.Grid(x=x), transform="lognormal")
    spread = np.sqrt(np.exp(-np.abs(x[:, None] - x) / 0.2).mean())
    threshold = np.exp(spread * NORMAL.ppf(1e-6))
    with dask.config.set(num_workers=1):
        results = [
            en.Ensemble(field, 1, seed=seed).probability(lambda k: np.exp(np.log(k.values).mean()), below=threshold)
            for seed in range(SEEDS)
        ]
    counts, estimates = ([result[key].item() for result in results] for key in ("calls", "estimate"))
    ours = f"{np.median(counts):,.0f} calls ({min(counts):,} to {max(counts):,})"
    found = f"estimates {min(estimates):.2g} to {max(estimates):.2g}"
    case = f"1e-6 to 0.2, geometric mean of a lognormal field, {SEEDS} seeds"
    yield Row(case, ours, "plain Monte Carlo 25 million", found, "at most 30,000 calls")


def errors() -> Iterator[Row]:
    cases = {
        "one normal value, 1e-6": (lambda z: z[:, 0], 1, 1e-6, NORMAL.ppf(1e-6)),
        "the least of ten, 7.9e-6": (lambda z: z.min(1), 10, 1 - NORMAL.sf(-4.8) ** 10, -4.8),
        "whole numbers, 3.2e-5": (lambda z: np.floor(z[:, 0]), 1, NORMAL.cdf(-4), -4),
        "0 or 1, 6.2e-3": (lambda z: 1.0 * (z[:, 0] > -2.5), 1, NORMAL.cdf(-2.5), 0.5),
        "a hidden mechanism, 1.7e-5": (lambda z: ((z + 4.3) * [1, 3]).min(1), 2, 2 * NORMAL.cdf(-4.3), 0),
    }
    for case, (model, size, exact, below) in cases.items():
        estimates, stated, covers, counts = repeated(model, size, exact, REPEATS, below=below)
        ours = f"mean {estimates.mean():.3f} of the exact value, stated error {np.sqrt(np.mean(stated**2)):.3f}"
        spent = f"median {np.median(counts):,.0f} calls, {100 * np.mean(counts <= 30_000):.0f} % within 30,000"
        reached = f"{100 * covers.mean():.0f} % of intervals cover; {spent}"
        yield Row(case, ours, f"scatter {estimates.std():.3f}", reached, "95 % cover")


CASES = {"probability": calls, "probability-errors": errors}
