"""Fields in time, beside fields in space and beside GSTools."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from generators import unit_grid
from measure import Row, best, milliseconds, times

import ensemble as en

STEPS = 100
TIMESCALE = 500  # in steps
# An odd step lies at the end of the longest path of halvings.
HARDEST_STEP = 5461
# GSTools' time is in proportion to the nodes, so it makes only this many of the steps.
PEER_STEPS = 10
GLOBE = en.Grid(lon=np.arange(360.0), lat=np.arange(-90.0, 91.0))
CASES_IN_SPACE = {
    "256² exponential": ([partial(en.Exponential, length=0.1)], unit_grid(256, 2), STEPS),
    "256² separable exponential": ([partial(en.Exponential, length=0.1, separable=True)], unit_grid(256, 2), STEPS),
    "32² exponential": ([partial(en.Exponential, length=0.1)], unit_grid(32, 2), 4000),
    "three Gaussian terms on a 1° globe": ([partial(en.Gaussian, length=km) for km in (500, 1000, 2000)], GLOBE, STEPS),
}


def members(terms: list, grid: en.Grid, time: object) -> en.Ensemble:
    """Each term has a timescale of its own, and so noise of its own."""
    model = sum(term(timescale=TIMESCALE - number) for number, term in enumerate(terms))
    return en.Ensemble(en.RandomField(model, grid, time=time), 1, seed=1)


def seconds(ensembles: list[en.Ensemble]) -> float:
    return sum(best(partial(ensemble.__getitem__, slice(None)), 3) for ensemble in ensembles)


def against_space() -> Iterator[Row]:
    """The two are timed in turn, since the machine drifts."""
    for case, (terms, grid, steps) in CASES_IN_SPACE.items():
        fields = [en.RandomField(term(), grid) for term in terms]
        walk = members(terms, grid, range(1001, 1001 + steps))
        alone = members(terms, grid, {"start": HARDEST_STEP, "step": 1})
        for name, in_time, count, most in (("a step of a walk", walk, steps, 1.5), ("a step alone", alone, 1, 15)):
            in_space = [en.Ensemble(field, count, seed=1) for field in fields]
            ours, peer = np.min([(seconds([in_time]), seconds(in_space)) for _ in range(3)], axis=0) / count
            reached = f"{times(ours / peer)} the time"
            beside = f"a field of each term {milliseconds(peer)}"
            yield Row(f"{name}, {case}", milliseconds(ours), beside, reached, f"at most {most}×")


def against_gstools() -> Iterator[Row]:
    import gstools

    grid = unit_grid(256, 2)
    series = en.Ensemble(en.RandomField(en.Exponential(length=0.1, timescale=10), grid, time=range(STEPS)), 1, seed=1)
    ours = seconds([series])
    random_field = gstools.SRF(gstools.Exponential(temporal=True, spatial_dim=2, len_scale=[0.1, 0.1, 10]))
    axes = [grid.x, grid.y, np.arange(PEER_STEPS)]
    peer = best(lambda: random_field.structured(axes, seed=1), 0) * STEPS / PEER_STEPS
    beside = f"GSTools {peer:,.0f} s, from {PEER_STEPS} steps"
    yield Row(f"256² exponential, {STEPS} steps", milliseconds(ours), beside, times(peer / ours), "500×")


CASES = {"time": against_space, "time-gstools": against_gstools}
