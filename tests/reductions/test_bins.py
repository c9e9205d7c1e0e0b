"""The covariance of scattered nodes by bins of distance and direction."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.reductions import ensemble_statistics
from ensemble.reductions.lags.bins import binned_pairs
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

PLACES = np.random.default_rng(0).uniform(0, 100, (3, 400))
PLANE, MODEL = en.Points(*PLACES[:2], units="m"), en.Exponential(length=15)
WELLS = {"x": [20.0, 70.0, 45.0], "y": [30.0, 60.0, 90.0], "value": [1.0, 2.5, 0.4]}


def members_of(covariance=MODEL, grid=PLANE, count=300, seed=1, **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"observations": WELLS},
        {"observations": WELLS, "transform": "lognormal"},
        {"transform": en.Categories(proportions=[0.2, 0.5, 0.3])},
        {"covariance": en.BrownianMotion()},
    ],
    ids=["plain", "conditioned", "lognormal", "categories", "not stationary"],
)
def test_bins_are_means_over_their_pairs_of_the_covariance_matrix(options, tmp_path):
    members = members_of(grid=en.Points(*PLACES[:2, :130]), count=60, **options)
    found = members.run(tmp_path, statistics={"matrix": True, "variogram": True}, report=False).statistics()
    assert found.verdict == "agrees"
    for bins in RunDirectory(folder_at(tmp_path)).load("checkpoint").bases[0].bins:
        lags = np.repeat(np.arange(bins.lags - 1), np.diff(bins.edges))
        for suffix in ("", "_target"):
            matrix = found[f"covariance_matrix{suffix}"].values
            halves = (matrix.diagonal() + matrix.diagonal()[:, None]) / 2 - matrix
            for name, entries in (("covariance", matrix), ("variogram", halves)):
                means = np.bincount(lags, entries[bins.first, bins.second]) / np.bincount(lags)
                values = found[name + suffix].sel(direction=bins.name)[: bins.lags]
                assert_allclose(values, [entries.diagonal().mean(), *means], rtol=1e-9, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(1, 3), st.sampled_from([1, 2, 40, 700]), st.integers(0, 9))
def test_pairs_lie_at_their_distance_and_in_their_direction(ndim, count, seed):
    places = np.random.default_rng(seed).integers(0, 60, (ndim, count)) + 5e6  # some coincide
    for bins in binned_pairs(en.Points(*places), None, 4096):
        lags = places[:, bins.first] - places[:, bins.second]
        lengths = np.linalg.norm(lags, axis=0)
        assert_allclose(bins.means(lengths), bins.distances[1:])
        assert (np.diff(bins.distances) > 0).all()
        assert len(set(zip(bins.first, bins.second, strict=True))) == len(lengths)
        if bins.name in "xyz":
            assert (np.abs(lags["xyz".index(bins.name)]) >= 0.9238 * lengths).all()


def test_a_large_clustered_site_has_few_pairs_and_covers_every_scale():
    random = np.random.default_rng(0)
    places = random.normal(size=(2, 100_000)) * 10 ** random.uniform(0, 3, 100_000)
    for bins in binned_pairs(en.Points(*places), None, 4096):
        assert len(bins.first) <= 40 * 1024
        assert bins.distances[1] < 0.03
        assert bins.distances[-1] > 1000
        assert np.diff(np.log(bins.distances[2:])).max() < np.log(1.6)
        assert np.median(bins.pairs) > 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong", "ndim"),
    [
        (MODEL, en.Exponential(length=16.5), 1),
        (MODEL, en.Exponential(length=16.5), 2),
        (MODEL, en.Exponential(length=15, variance=0.98) + en.Nugget(variance=0.02), 2),
        (en.Exponential(length=(40, 40, 10)), en.Exponential(length=(40, 40, 12)), 3),
        (en.Exponential(length=(200, 2)), en.Exponential(length=(160, 2)), 2),
        (en.Exponential(length=(100, 2), angle=30), en.Exponential(length=(100, 2), angle=31), 2),
    ],
    ids=["line", "plane", "nugget", "volume", "layered", "rotated"],
)
def test_the_verdict_fails_on_a_slightly_wrong_field(right, wrong, ndim):
    members = members_of(right, en.Points(*PLACES[:ndim]))
    found = members.statistics()
    assert found.verdict == "agrees"
    assert 0.3 < found.convergence_error[-1] / found.convergence_expected[-1] < 2
    # The curve of a direction is the model's along it, although the pairs lie all around it.
    along = found.sel(direction="x").dropna("lag")
    assert_allclose(along.covariance_target, right(along.distance.values, *[0] * (ndim - 1)), atol=0.01)
    for mean in (0, None):
        assert en.statistics(members[:], covariance=right, mean=mean).verdict == "agrees"
        assert en.statistics(members[:], covariance=wrong, mean=mean).p_value < 1e-4


def test_an_uneven_grid_has_bins_on_request(tmp_path):
    widths = np.array([16, 8, 4, *[2] * 8, 4, 8, 16])
    centres = np.cumsum(widths) - widths / 2
    members = members_of(grid=en.Grid(x=centres, y=centres, mask=np.add.outer(centres, centres) > 30))
    assert members.run(tmp_path, report=False).statistics().sizes["lag"] == len(centres)
    found = members.run(tmp_path, statistics={"bins": True}, report=False).statistics()
    assert found.verdict == "agrees"
    assert_allclose(found.covariance_target, MODEL(found.distance.values, 0), atol=0.005)
    assert en.statistics(members[:], covariance=en.Exponential(length=17), mean=0, bins=True).p_value < 1e-4


@pytest.mark.slow
def test_false_alarms_and_error_bars_are_as_stated():
    members = members_of(grid=en.Points(*PLACES[:2, :40]), count=100 * 60)
    fields = members[:]
    found = [en.statistics(fields[first : first + 60], covariance=MODEL) for first in range(0, 6000, 60)]
    p_values = np.array([item.p_value for item in found])
    assert (p_values < 0.01).sum() <= 4  # one is expected
    assert 35 <= (p_values < 0.5).sum() <= 65
    spread = np.std([item.covariance for item in found], axis=0) / np.mean([i.covariance_stderr for i in found], axis=0)
    assert np.nanmean(spread) == pytest.approx(1, abs=0.1)


def test_workers_and_extension_change_nothing(tmp_path):
    members_of(count=40).run(tmp_path, workers=2, block_size=7, report=False)
    found = members_of(count=90).run(tmp_path, workers=1, report=False).statistics()
    xr.testing.assert_allclose(found, members_of(count=90).statistics())
    assert found.sampled_pairs == found.pairs[:, 1:].sum()
    assert found.covariance.sel(direction="x", lag=0) == pytest.approx((members_of(count=90)[:] ** 2).mean())
    assert members_of().statistics(max_lag=3).sizes["lag"] == 4


def test_points_from_elsewhere_may_have_names_and_gaps():
    fields = members_of(mean=5.0)[:].rename(point="bore").assign_coords(bore=[f"B{i}" for i in range(400)])
    gaps = (np.random.default_rng(0).random(fields.shape) < 0.2) | (fields.x < 30).values
    found = en.statistics(fields.where(~gaps), covariance=MODEL)
    assert (found.verdict, found.distance.units, found["mean"].dims) == ("agrees", "m", ("bore",))
    assert en.statistics(fields.where(~gaps), covariance=en.Exponential(length=18)).verdict == "disagrees"


@pytest.mark.parametrize(
    "grid",
    [
        en.Grid(lon=np.arange(0, 360, 12), lat=np.linspace(-90, 90, 16)),
        en.Points(lon=(PLACES[0] + 310) % 360 - 180, lat=PLACES[1] - 30),
    ],
    ids=["globe", "across the seam"],
)
def test_distances_on_the_sphere_are_chords_in_km(grid):
    members = members_of(model := en.Exponential(length=2000), grid)
    found = members.statistics()
    assert (found.verdict, found.distance.units) == ("agrees", "km")
    assert list(found.direction) == ["lon", "lat", "diagonal", "all"]
    assert_allclose(found.covariance_target, model(found.distance.values, 0, 0), atol=0.005)
    assert en.statistics(members[:], covariance=model, mean=0).p_value == pytest.approx(found.p_value)
    foreign = members[:].drop_attrs()
    assert en.statistics(foreign, covariance=en.Exponential(length=2300), spherical=True).verdict == "disagrees"


def test_east_and_north_are_told_apart():
    grid = en.Grid(lon=np.arange(170, 190), lat=np.arange(50, 60))
    for bins in binned_pairs(grid, None, 4096)[:2]:
        first, second = (np.array(grid.node_coordinates(nodes)) for nodes in (bins.first, bins.second))
        east, north = np.abs(second - first)
        east = east * np.cos(np.radians(first[1] + second[1]) / 2)
        angles = np.degrees(np.arctan2(north, east) if bins.name == "lon" else np.arctan2(east, north))
        assert 20 < angles.max() < 23


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "lognormal"])
@pytest.mark.parametrize("grid", [PLANE, en.Grid(x=range(0, 100, 5), y=range(0, 100, 5))], ids=["points", "grid"])
def test_a_costly_target_gives_a_verdict_on_a_sample(monkeypatch, grid, transform):
    monkeypatch.setattr(ensemble_statistics, "AFFORDABLE_SET_UP", 1e4)
    monkeypatch.setattr(ensemble_statistics.Generator, "cost", lambda *_: 1.0)  # the budget does not grow with the run
    members = members_of(grid=grid, observations=WELLS, transform=transform, mean=0)
    found = members.statistics()
    assert "covariance_target" not in found
    assert (found.verdict, 0 < found.verdict_nodes <= 2 * found.target_nodes) == ("agrees", True)
    wrong = members_of(en.Exponential(length=25), grid, observations=WELLS, transform=transform, mean=0)
    monkeypatch.setattr(wrong, "_definition", members._definition)  # which gives the targets
    assert wrong.statistics().p_value < 1e-4


@pytest.mark.parametrize(("length", "angle"), [((np.inf, 3.0), 0), ((np.inf, 3.0), 30), ((np.inf, np.inf), 0)])
def test_an_infinite_length(length, angle):
    points = en.Points(*np.random.default_rng(0).uniform(0, 10, (2, 60)))
    field = en.RandomField(en.Exponential(length=length, angle=angle), points)
    statistics = en.Ensemble(field, 400, seed=1).statistics()
    has_pairs = statistics.pairs.values > 0
    assert has_pairs[:, 1].all()
    assert np.isfinite(statistics.distance.values[has_pairs]).all()
    assert np.abs((statistics.covariance - statistics.covariance_target) / statistics.covariance_stderr).max() < 4.5
