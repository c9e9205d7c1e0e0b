"""A user's own statistics in runs by tiles."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.reductions.options import StatisticsOptions

X = np.arange(24.0)
Y = np.arange(9.0)
TILE = {"x": 10, "y": 8}


class Extremes(en.Statistic):
    is_nodewise = True

    def chunk(self, fields):
        limits = xr.DataArray([0.0, 1.0, 2.0], {"limit": [0.0, 1.0, 2.0]})
        above = (fields > limits).sum("realization")  # with `limit` last
        return {"highest": fields.values.max(axis=0), "above": above}

    def combine(self, first, second):
        return {"highest": np.maximum(first["highest"], second["highest"]), "above": first["above"] + second["above"]}

    def finalize(self, state, realizations):
        return state


def claiming(function):
    class Claimed(en.Statistic):
        is_nodewise = True

        def chunk(self, fields):
            return function(fields)

    return Claimed()


def members_of(count, mask=None, **options):
    variance = [[1.0, 0.5], [0.5, 2.0]] if "variables" in options else 1.0
    field = en.RandomField(en.Nugget(variance=variance), en.Grid(x=X, y=Y, mask=mask), method="tiled", **options)
    return en.Ensemble(field, count, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"variables": ["c", "phi"]}], ids=str)
def test_a_nodewise_statistic_is_that_of_whole_fields_after_an_extension(tmp_path, options):
    inside = np.broadcast_to(X < 9, (9, 24))  # neither the middle of the grid nor most tiles
    asked = {"tile": TILE, "statistics": {"custom": [Extremes()]}, "block_size": 2, "report": False}
    members_of(3, inside, **options).run(tmp_path, **asked)
    run = members_of(7, inside, **options).run(tmp_path, **asked)
    fields = run.fields()["phi" if options else "field"].compute()
    statistics = run.statistics(variable="phi" if options else None)
    assert statistics.above.dims == ("limit", "y", "x")
    assert_allclose(statistics.above.sel(limit=1.0), np.where(inside, (fields > 1).sum("realization"), np.nan))
    assert_allclose(statistics.highest, fields.values.max(axis=0))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda fields: {"step": (fields * fields.roll(x=1)).sum("realization")}, "'step' at a node changes"),
        (lambda fields: {"high": (fields > fields.mean(["x", "y"])).sum("realization")}, "'high' at a node changes"),
        (lambda fields: {"total": fields.sum()}, "'total' does not have a value for each node"),
        (lambda fields: {"row": fields.sum(["realization", "x"])}, "'row' does not have a value for each node"),
        (lambda fields: {"lag": fields.sum("realization")}, "'lag', which the statistics already have"),
    ],
)
def test_a_false_claim_is_refused_before_anything_is_written(tmp_path, function, message):
    with pytest.raises(en.InputError, match=f"statistics.custom .*{message}"):
        members_of(4).run(tmp_path / "run", tile=TILE, statistics={"custom": [claiming(function)]}, report=False)
    assert not list(tmp_path.glob("run/*"))


def test_a_claim_that_fails_only_in_some_tiles_is_refused_there(tmp_path):
    def near_the_edge(fields):
        return {"edge": (fields * fields.roll(x=1)).where(fields.x < 5, 0).sum("realization")}

    with pytest.raises((en.InputError, en.RunError), match="'edge' at a node changes"):
        members_of(4).run(tmp_path, tile=TILE, statistics={"custom": [claiming(near_the_edge)]}, report=False)


def test_the_ways_out(tmp_path):
    statistic = claiming(lambda fields: {"total": fields.sum()})
    statistic.is_nodewise = False
    with pytest.raises(en.InputError, match=r"needs whole fields.* set is_nodewise = True"):
        members_of(4).run(tmp_path, tile=TILE, statistics={"custom": [statistic]})
    run = members_of(4).run(tmp_path, statistics={"custom": [statistic]}, report=False)
    assert_allclose(run.statistics().total, run.fields().field.sum() / 4)


def test_each_statistic_says_what_it_needs():
    asked = {"exceedance": [1], "quantiles": [0.5], "max_lag": 3}
    asked |= dict.fromkeys(
        ["biased", "variogram", "skewness", "kurtosis", "all_lags", "spectrum", "matrix", "bins"], True
    )
    whole = [key for key, value in asked.items() if StatisticsOptions(**{key: value}).key_needing_whole_fields()]
    assert whole == ["all_lags", "spectrum", "matrix", "bins"]
