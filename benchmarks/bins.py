"""What the default statistics of scattered places cost."""

from collections.abc import Iterator

import numpy as np
from measure import Row, best, milliseconds

import ensemble as en
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis, Reducer
from ensemble.reductions.targets.target import CovarianceTarget


def statistics_at(count: int) -> Row:
    """The cost does not depend on the values, so these are white noise."""
    random, options, zero = np.random.default_rng(0), StatisticsOptions(), np.zeros(())
    points, values = en.Points(*random.random((2, count))), random.normal(size=(4, count))
    target = CovarianceTarget(en.Exponential(length=0.03), points, zero)

    def set_up() -> Reducer:
        return Reducer(options, points, Basis.of(zero, list).with_pairs(points, target, options))

    reducer = set_up()
    states = reducer.add(None, values, 0)
    each = best(lambda: reducer.add(states, values, 4)) / len(values)
    ours = f"{milliseconds(each)} each, {milliseconds(best(set_up, 1))} to set up"
    return Row(f"default statistics of {count:,} points", ours, "", "", "")


def binned() -> Iterator[Row]:
    yield from map(statistics_at, (100_000, 1_000_000))


CASES = {"bins": binned}
