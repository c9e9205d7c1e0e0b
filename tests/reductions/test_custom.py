"""A user's statistic keeps the labels that its `chunk` gives."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ensemble as en

SQUARE = en.Grid(x=np.arange(4.0), y=np.arange(4.0), mask=np.arange(16).reshape(4, 4) != 1)
COUNT = 12


def members(grid=SQUARE):
    return en.Ensemble(en.RandomField(en.Exponential(length=2.0), grid), COUNT, seed=1)


def above(fields, name, limits):
    return (fields > xr.DataArray(np.arange(len(limits)) / 2, {name: limits})).sum("realization")


class Labelled(en.Statistic):
    def chunk(self, fields):
        total = fields.sum("realization")
        return {
            "turned": total.transpose("x", "y"),
            "upside_down": total.sortby("y", ascending=False),
            "profile": total.sum("y"),
            "corner": total[:2, 2:],
            "classes": above(fields, "kind", ["wet", "dry"]),
            "over": above(fields, "threshold", [0.0, 0.5]),
        }


@pytest.mark.slow
def test_a_run_keeps_the_labels(tmp_path):
    fields = members()[:]
    mean, inside = fields.mean("realization"), fields[0].notnull().drop_vars("realization")
    for count in (5, COUNT):
        options = {"custom": [Labelled()], "exceedance": [1.0]}
        run = en.Ensemble(members().field, count, seed=1).run(tmp_path / "run", statistics=options, block_size=2)
    statistics = run.statistics()
    xr.testing.assert_allclose(statistics.turned, mean.transpose("x", "y"))
    xr.testing.assert_allclose(statistics.upside_down, mean)
    xr.testing.assert_allclose(statistics.profile, mean.sum("y"))
    xr.testing.assert_allclose(statistics.corner.rename(corner_x="x", corner_y="y"), mean[:2, 2:])
    xr.testing.assert_allclose(statistics.classes, above(fields, "kind", ["wet", "dry"]).where(inside) / COUNT)
    assert statistics.over_threshold.values.tolist() == [0.0, 0.5]
    assert statistics.threshold.values.tolist() == [1.0]


class WithNumPy(en.Statistic):
    """Its steps work on plain arrays alone, or move their axes."""

    def __init__(self, finish):
        self.finish = finish

    def chunk(self, fields):
        return {"squares": (fields**2).sum("realization").transpose("x", "y")}

    def combine(self, first, second):
        first["squares"][second["squares"] > 0] += second["squares"][second["squares"] > 0]
        return first

    def finalize(self, state, realizations):
        return {"rms": self.finish(state["squares"] / realizations)}


@pytest.mark.parametrize(
    "finish",
    [np.sqrt, lambda a: np.sqrt(a).T, lambda a: np.where(a > 0, np.sqrt(a), 0), lambda a: a[:, None][:, 0] ** 0.5],
)
def test_subclasses_that_use_plain_arrays(finish):
    rms = members().statistics(custom=[WithNumPy(finish)]).rms
    xr.testing.assert_allclose(rms.transpose("y", "x"), np.sqrt((members()[:] ** 2).mean("realization")))


class ByBatch(en.Statistic):
    def __init__(self, change):
        self.change = change

    def chunk(self, fields):
        total = fields.sum("realization")
        return {"total": self.change(total) if fields.realization[0] else total}


def in_batches(statistic):
    """`en.statistics` reads these in more than one batch."""
    values = np.random.default_rng(0).normal(size=(5, 512, 512))
    data = xr.DataArray(values, {"y": np.arange(512.0), "x": np.arange(512.0)}, ("realization", "y", "x"))
    return data, en.statistics(data, custom=[statistic], max_lag=0)


def test_batches_are_added_by_their_labels():
    data, statistics = in_batches(ByBatch(lambda total: total.T.sortby("x", ascending=False)))
    assert_allclose(statistics.total, data.mean("realization"), atol=1e-12)
    with pytest.raises(en.RunError, match="other coordinates in each batch"):
        in_batches(ByBatch(lambda total: total.assign_coords(x=total.x + 0.5)))


class Joined(en.Statistic):
    def chunk(self, fields):
        return {"each": fields.mean(("x", "y"))}

    def combine(self, first, second):
        return {"each": np.concatenate([first["each"], second["each"]])}

    def finalize(self, state, realizations):
        return state


def test_a_value_for_each_realization():
    data, statistics = in_batches(Joined())
    assert_allclose(statistics.each, data.mean(("x", "y")))
