"""A direction that varies: `angle` as a map."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from support.laws_in_time import decay, exact_law
from support.turning import rows_of_the_root

import ensemble as en
from ensemble.covariances.turning import entries

GRID = en.Grid(x=np.arange(7.0), y=np.arange(6.0))
NODES = np.column_stack(GRID.positions())
LENGTHS = (2.0, 0.8)
FORMULAS = {
    en.Exponential: lambda r: np.exp(-r),
    en.Gaussian: lambda r: np.exp(-r * r),
    en.Spherical: lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0),
}
WELLS = {"x": [1.0, 4.4, -1.3], "y": [2.0, 3.7, 0.4], "value": [0.5, -1.0, 0.2]}
PLACES = np.column_stack([WELLS["x"], WELLS["y"]])


def swirl(x, y):
    return 23.0 * x - 9.0 * y


def correlation(kind=en.Exponential, lengths=LENGTHS):
    def at(lags, angle):
        turn = Rotation.from_euler("ZYX", (*np.atleast_1d(angle), 0, 0)[:3], degrees=True).as_matrix()
        return FORMULAS[kind](np.linalg.norm(lags @ turn[: len(lengths), : len(lengths)] / lengths, axis=-1))

    return at


def defined(places, angles, at=None, size=(48, 48)):
    rows = rows_of_the_root(at or correlation(), places, angles, size)
    matrix = rows @ rows.T
    np.fill_diagonal(matrix, 1.0)  # the places are too far apart to share what the nodes leave open
    return matrix


def sampled(field):
    factor = field.sampler.adjoint(np.eye(field.sampler.size))
    return factor @ factor.T


def turning(angle=swirl, grid=GRID, tolerance=1e-3, **options):
    return en.RandomField(en.Exponential(length=LENGTHS, angle=angle), grid, tolerance=tolerance, **options)


def kriged(matrix, values):
    weights = np.linalg.solve(matrix[GRID.size :, GRID.size :], matrix[GRID.size :, : GRID.size])
    return values @ weights, matrix[: GRID.size, : GRID.size] - matrix[: GRID.size, GRID.size :] @ weights


@pytest.fixture(scope="module")
def with_wells():
    places = np.vstack([NODES, PLACES])
    return defined(places, swirl(*places.T))


@pytest.mark.slow
def test_it_is_the_product_of_the_dense_matrices_roots():
    angles = np.choose((NODES[:, 0] // 3).astype(int), [10.0, 70.0, -45.0])
    lattice = np.indices((23, 22)).reshape(2, -1).T - 8
    nodes = [np.flatnonzero((lattice == node).all(axis=1))[0] for node in NODES]
    rows = np.empty((GRID.size, len(lattice)))
    for angle in np.unique(angles):
        values, vectors = np.linalg.eigh(correlation()(lattice[:, None] - lattice, angle))
        rows[angles == angle] = (vectors[nodes] * np.sqrt(values) @ vectors.T)[angles == angle]
    field = turning(angles.reshape(GRID.shape), tolerance=1e-5)
    factor = field.sampler.apply(np.eye(field.sampler.noise_size)).reshape(-1, GRID.size)
    assert field.sampler.choices["angles"] == 3
    assert_allclose(factor.T @ factor, rows @ rows.T, atol=1e-4)  # the dense lattice's edges allow no less
    assert_allclose(factor.T @ factor, sampled(field), atol=1e-12)


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("angle", [swirl, lambda x, y: 172 + 2.1 * x + 0.37 * y], ids=["all around", "a short arc"])
def test_the_stated_error_holds(kind, angle):
    field = en.RandomField(kind(length=LENGTHS, angle=angle, variance=3), GRID, tolerance=1e-3)
    wanted = defined(NODES, angle(*NODES.T), correlation(kind), (36, 36))
    assert np.abs(sampled(field) / 3 - wanted).max() <= field.sampler.covariance_error <= 1e-3
    assert_allclose(sampled(field).diagonal(), 3, rtol=1e-12)


def test_where_the_angle_is_constant_it_is_the_stationary_model():
    field = turning(lambda x, y: np.where(x < 4, 33.0, swirl(x, y) + y**2))
    inside = np.ix_(*[NODES[:, 0] < 4] * 2)
    stationary = en.Exponential(length=LENGTHS, angle=33).matrix(GRID)
    assert np.abs(sampled(field) - stationary)[inside].max() <= field.sampler.covariance_error
    assert np.abs(sampled(field) - stationary).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("which", range(3))
def test_any_of_three_angles_may_vary(which):
    grid = en.Grid(x=np.arange(4.0), y=np.arange(3.0), z=np.arange(2.0))
    lengths = (1.5, 0.7, 1.0)
    angles = [20.0, 15.0, -40.0]
    angles[which] = lambda x, y, z: 67 * x + 19 * y - 30 * z
    field = en.RandomField(en.Gaussian(length=lengths, angle=angles), grid, tolerance=1e-3)
    nodes = np.column_stack(grid.positions())
    each = [tuple(angle(*node) if callable(angle) else angle for angle in angles) for node in nodes]
    wanted = defined(nodes, each, correlation(en.Gaussian, lengths), (18, 18, 18))
    assert np.abs(sampled(field) - wanted).max() <= field.sampler.covariance_error


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.integers(-3, 3), min_size=GRID.size, max_size=GRID.size))
def test_a_direction_is_an_axis(half_turns):
    angles = 170 + 0.5 * np.arange(GRID.size).reshape(GRID.shape)
    first, second = (turning(given) for given in (angles, angles + 180 * np.reshape(half_turns, GRID.shape)))
    assert first.sampler.choices == second.sampler.choices
    assert first.sampler.choices["angles"] <= 7
    assert_allclose(en.Ensemble(first, 1, seed=1)[0], en.Ensemble(second, 1, seed=1)[0], atol=1e-9)


def test_an_angle_between_the_nodes_is_interpolated_as_an_axis():
    angles = 178 + 0.1 * np.arange(GRID.size).reshape(GRID.shape)
    folded = angles - 180 * (NODES[:, 0] % 2).reshape(GRID.shape)
    first, second = (en.Ensemble(turning(given, observations=WELLS), 1, seed=1)[0] for given in (angles, folded))
    assert_allclose(first, second, atol=1e-8)


def test_every_kind_of_map_gives_the_same_field(tmp_path):
    angles = swirl(*NODES.T).reshape(GRID.shape)
    labelled = xr.DataArray(angles, {"y": GRID.y, "x": GRID.x}, ("y", "x"))
    np.save(tmp_path / "angle.npy", angles)
    header = "ncols 7\nnrows 6\nxllcorner -0.5\nyllcorner -0.5\ncellsize 1"
    np.savetxt(tmp_path / "angle.asc", angles[::-1], "%.1f", header=header, comments="")
    (tmp_path / "angle.py").write_text("def swirl(y, x):\n    return 23 * x - 9 * y\n")
    wanted = en.Ensemble(turning(), 1, seed=1)[0]
    files = [tmp_path / "angle.npy", str(tmp_path / "angle.asc"), f"{tmp_path}/angle.py:swirl"]
    for given_map in (angles, angles.tolist(), labelled.T[::-1], *files):
        assert_allclose(en.Ensemble(turning(given_map), 1, seed=1)[0], wanted, atol=1e-9)


def test_on_a_rotated_grid_the_angles_and_their_places_are_those_of_the_map():
    rotated = en.Grid(x=GRID.x, y=GRID.y, origin=(100, 50), rotation=90)
    wells = WELLS | {"x": 100 - PLACES[:, 1], "y": 50 + PLACES[:, 0]}
    field = turning(lambda x, y: 90 + swirl(y - 50, 100 - x), rotated, observations=wells, mean=0.0)
    ours, plain = (en.Ensemble(item, 2, seed=1) for item in (field, turning(observations=WELLS, mean=0.0)))
    assert_allclose(ours[:].values, plain[:].values, atol=5e-3)
    assert_allclose(ours.statistics().variance_target, plain.statistics().variance_target, atol=1e-3)
    assert_allclose(field.covariance.matrix(rotated), sampled(turning()), atol=1e-3)


def test_a_mask_may_hide_gaps_in_the_map():
    angles = swirl(*NODES.T).reshape(GRID.shape)
    exists = angles > -10
    field = turning(np.where(exists, angles, np.nan), en.Grid(x=GRID.x, y=GRID.y, mask=exists))
    kept = np.ix_(exists.ravel(), exists.ravel())
    assert_allclose(sampled(field)[kept], sampled(turning())[kept], atol=2e-3)
    assert_array_equal(np.isfinite(en.Ensemble(field, 1, seed=1)[0]), exists)


@pytest.mark.slow
@pytest.mark.parametrize("others", [(), (en.Nugget(variance=0.2), en.Gaussian(length=3.0))], ids=["alone", "a sum"])
def test_observations_on_between_and_beyond_the_nodes(with_wells, others):
    places = en.Points(*np.vstack([NODES, PLACES]).T)
    model = sum(others, en.Exponential(length=LENGTHS, angle=swirl))
    members = en.Ensemble(en.RandomField(model, GRID, observations=WELLS, mean=0.0, tolerance=2e-3), 200, seed=1)
    matrix = with_wells + sum(term.matrix(places) for term in others)
    mean, covariance = kriged(matrix, WELLS["value"])
    drawn_mean, drawn = exact_law(members)
    error = members.covariance_error * matrix[0, 0]
    assert members.covariance_error < 3e-3
    assert_allclose(drawn_mean, mean, atol=2 * error)
    assert_allclose(drawn, covariance, atol=error)
    statistics = members.statistics()
    assert statistics.attrs["verdict"] == "agrees"
    assert_allclose(statistics.variance_target.values.ravel(), drawn.diagonal(), atol=1e-6)
    precision = np.linalg.inv(matrix[GRID.size :, GRID.size :])
    errors = precision @ WELLS["value"] / precision.diagonal()
    assert_allclose(members.field.cross_validate().predicted, WELLS["value"] - errors, atol=2 * error)


def test_products_stand_in_for_stored_covariances(monkeypatch):
    stored = en.Ensemble(turning(observations=WELLS), 2, seed=1)[:]
    monkeypatch.setattr("ensemble.conditioning.turning.MOST_STORED_PAIRS", 0)
    assert_allclose(en.Ensemble(turning(observations=WELLS), 2, seed=1)[:], stored, atol=1e-10)


def test_all_ways_to_an_entry_agree():
    model = en.Exponential(length=LENGTHS, angle=swirl).across(GRID, list(PLACES.T)).to_tolerance(1e-2)
    linear = model.expansion.linear
    wanted = linear(np.eye(linear.size))
    everything = np.arange(linear.size)
    assert_allclose(entries._gram(linear, everything, everything[::-1]), wanted[:, ::-1], atol=1e-12)
    first, second = np.random.default_rng(1).integers(GRID.size, size=(2, 30))
    lags = np.ravel_multi_index((NODES[first] - NODES[second]).astype(int).T[::-1], linear.roots.sizes, mode="wrap")
    for way in (entries._by_lag, entries._by_knots):
        assert_allclose(way(linear, first, second, lags), wanted[first, second], atol=1e-12)
    exists = np.random.default_rng(2).random(GRID.size) < 0.8
    pairs = np.outer(exists, exists) * wanted[: GRID.size, : GRID.size]
    for moves in ((0, 1), (1, 0), (1, 1)):
        sums = [pairs[(NODES[:, None] - NODES == np.multiply(lag, moves[::-1])).all(-1)].sum() for lag in range(6)]
        assert_allclose(entries.sums_along(linear, moves, 6, exists.reshape(GRID.shape)), sums, atol=1e-11)


@pytest.mark.slow
def test_the_verdict_sees_a_wrong_map():
    grid = en.Grid(x=range(16), y=range(16))
    fields = en.Ensemble(turning(lambda x: 3 * x, grid), 200, seed=1)[:]
    right, wrong = (en.Exponential(length=LENGTHS, angle=angle) for angle in (lambda x: 3 * x, lambda x: 90 - 3 * x))
    assert en.statistics(fields, covariance=right, mean=0.0).attrs["verdict"] == "agrees"
    assert en.statistics(fields, covariance=wrong, mean=0.0).attrs["verdict"] != "agrees"


@pytest.mark.slow
def test_in_time_and_with_two_variables():
    grid = en.Grid(x=range(3), y=range(3))
    matrix = np.array([[1.0, 0.6], [0.6, 2.0]])
    model = en.Gaussian(length=(1.5, 0.7), angle=swirl, variance=matrix, timescale=2.0)
    members = en.Ensemble(en.RandomField(model, grid, time=range(2), variables=["a", "b"], tolerance=1e-2), 2, seed=1)
    nodes = np.column_stack(grid.positions())
    in_space = defined(nodes, swirl(*nodes.T), correlation(en.Gaussian, (1.5, 0.7)), (20, 20))
    wanted = np.kron(matrix, np.kron(decay(np.arange(2.0), 2.0), in_space))
    assert_allclose(exact_law(members)[1], wanted, atol=2 * members.covariance_error)


def test_a_realization_depends_on_neither_its_batch_nor_its_process():
    angles = swirl(*NODES.T).reshape(GRID.shape)
    members = en.Ensemble(turning(angles, observations=WELLS), 9, seed=1)
    assert_array_equal(members[:][7], members[7])
    assert_array_equal(pickle.loads(pickle.dumps(members))[7], members[7])


@pytest.mark.slow
def test_a_workflow_runs_and_its_map_is_part_of_the_run(tmp_path):
    from typer.testing import CliRunner

    from ensemble.cli.main import app

    angles = swirl(*NODES.T).reshape(GRID.shape)
    np.save(tmp_path / "angle.npy", angles)
    (tmp_path / "wells.csv").write_text("x,y,value\n1,2,0.5\n4.4,3.7,2\n")
    (tmp_path / "flow.toml").write_text(
        'realizations = 6\nseed = 1\ntolerance = 1e-3\ntransform = "lognormal"\n'
        "[grid]\nx = { start = 0, step = 1, size = 7 }\ny = { start = 0, step = 1, size = 6 }\n"
        '[[covariance]]\nmodel = "exponential"\nlength = [2, 0.8]\nangle = "angle.npy"\n'
        '[[covariance]]\nmodel = "nugget"\nvariance = 0.1\n[observations]\nfile = "wells.csv"\n'
    )
    result = CliRunner().invoke(app, ["run", str(tmp_path / "flow.toml"), "--output", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output

    def members(angle):
        model = en.Nugget(variance=0.1) + en.Exponential(length=LENGTHS, angle=angle)
        options = {"observations": tmp_path / "wells.csv", "transform": "lognormal", "tolerance": 1e-3}
        return en.Ensemble(en.RandomField(model, GRID, **options), 10, seed=1)

    run = members(angles).run(tmp_path / "out")
    assert_array_equal(run.fields().field, members(angles)[:])
    angles[3, 2] += 1
    with pytest.raises(en.InputError, match="angle"):
        members(angles).run(tmp_path / "out")


@pytest.mark.parametrize(
    ("angle", "message"),
    [
        (np.zeros((7, 6)), r"covariance.angle has the shape \(7, 6\). Give the shape \(6, 7\)"),
        (np.where(np.eye(6, 7), np.nan, 0), "no finite value at 6 nodes"),
        (lambda x, y: x[99], "fails with IndexError"),
        (lambda x, y: 9 * (x - x.mean()), "depends on the other places"),
        (xr.DataArray(np.zeros((2, 2)), {"y": [0, 5.0], "x": [0, 6.0]}, ("y", "x")), 'method="nearest"'),
        (xr.DataArray(np.ones((6, 7)), dims=("y", "x"), attrs={"units": "radians"}), "Give degrees"),
        ("30", "Give a number without quotes"),
        ("absent.tif", "absent.tif"),
        ((swirl, 0, 0), "does not suit a 2-d grid"),
        (np.zeros((6, 7), complex), "Give real numbers"),
    ],
)
def test_a_bad_map_is_refused(angle, message):
    with pytest.raises(en.InputError, match=message):
        turning(angle, observations=WELLS).sampler  # noqa: B018


def test_lengths_far_beyond_the_grid_are_refused_before_memory_is_taken():
    with pytest.raises(en.InputError, match=r"covariance.angle varies.* shorter lengths"):
        en.RandomField(en.Exponential(length=(1e5, 2e4), angle=swirl), GRID).sampler  # noqa: B018


@pytest.mark.parametrize("grid", [GRID, en.Grid(x=range(5), y=range(4), z=range(3))], ids=["2-d", "3-d"])
def test_the_fused_fft_of_large_grids_gives_the_same_fields(grid, monkeypatch):
    model = en.Gaussian(length=(*LENGTHS, 1.0)[: grid.ndim], angle=swirl)
    wells = WELLS | ({"z": [0.0, 1.0, 1.5]} if grid.ndim == 3 else {})
    members = en.Ensemble(en.RandomField(model, grid, observations=wells, tolerance=1e-2), 2, seed=1)
    plain = members[:]
    monkeypatch.setattr("ensemble.sampling.turning._FEWEST_IN_STRIPS", 0)
    assert_allclose(members[:], plain, atol=1e-10)
    assert (members[:] != plain).any()
