"""A direction that varies, beside a stationary field."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import Row, best, milliseconds, times

import ensemble as en

SIDE = 1000
TOLERANCE = 1e-3


def against_stationary(side: int = SIDE) -> Iterator[Row]:
    """The map takes every direction. The stationary field has the same tolerance, and the method that `auto` picks."""
    grid = en.Grid(x=np.arange(side), y=np.arange(side))
    around = np.degrees(np.arctan2(grid.y[:, None] - side / 2, grid.x - side / 2)) + 90
    for lengths in ((20, 4), (50, 10), (200, 40)):
        began = time.perf_counter()
        fields = [en.RandomField(en.Exponential(length=lengths, angle=around), grid, tolerance=TOLERANCE)]
        set_up = time.perf_counter() - began
        fields.append(en.RandomField(en.Exponential(length=lengths, angle=30), grid, tolerance=TOLERANCE))
        angles = fields[0].sampler.choices["angles"]
        makers = [partial(en.Ensemble(field, 2, seed=1).__getitem__, slice(None)) for field in fields]
        ours, peer = np.min([[best(make, 2) for make in makers] for _ in range(2)], axis=0) / 2
        case = f"{side}² exponential, lengths {lengths} steps, {angles} angles, set-up {set_up:.0f} s"
        beside = f"{fields[1].sampler.name} {milliseconds(peer)}"
        yield Row(case, milliseconds(ours), beside, f"{times(ours / peer)} the time", "at most 40×")


CASES = {"direction": against_stationary}
