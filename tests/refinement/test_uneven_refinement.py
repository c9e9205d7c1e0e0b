"""Refinement of layered, telescoped, masked and lon/lat grids, against dense covariance matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.conditioning import level_set_up
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.readings import observation_operator
from ensemble.core.saving import from_bytes, to_bytes
from ensemble.numerics.noise import NoNoise, PhiloxNoise
from ensemble.operators import uneven_solves
from ensemble.operators.products import covariance_product
from ensemble.refinement import planning
from ensemble.refinement.refiner import plan_refiner, whole_box
from tests.support.exact import covariance_of

ROUGH = en.Exponential(length=2000.0) + en.Nugget(variance=0.2)
DIPPING = en.Exponential(length=(60, 30, 3), angle=(30, 4, -7))
LAYERS = en.Grid(x=25.0 * np.arange(4), y=-25.0 * np.arange(3), z=[0.0, 0.5, np.pi])
TELESCOPED = en.Grid(x=[0, 4, 8, 9, 10, 14], y=[0, 1, 2, 6, 10])
GLOBE = en.Grid(lon=range(0, 361, 60), lat=range(-90, 91, 45))
PACIFIC = en.Grid(lon=[172, 176, 180, -176, -172], lat=[50, 53, 60])
CASES = {
    "layers": (DIPPING, LAYERS, "layered", 1),
    "section": (en.Matern(nu=1.5, length=(3, 1), angle=9), en.Grid(x=range(5), z=[0, 0.1, 1, np.pi]), "layered", 2),
    "telescoped": (en.Exponential(length=9), TELESCOPED, "sublattice", 1),
    "smooth and telescoped": (en.Matern(nu=1.5, length=(6, 4), angle=20), TELESCOPED, "sublattice", 1),
    "globe": (ROUGH, GLOBE, "layered", 2),
    "smooth globe": (en.Gaussian(length=7000), GLOBE, "auto", 1),
    "across the seam": (en.Spherical(length=900), PACIFIC, "layered", 2),
}


@pytest.fixture
def as_if_large(monkeypatch):
    """Small grids then take the way of large ones, in which there is no dense matrix."""
    monkeypatch.setattr(planning, "MOST_FINE_NODES", 0)
    monkeypatch.setattr(uneven_solves, "ALWAYS_DENSE_SOLVE", 0)
    monkeypatch.setattr(uneven_solves, "LARGEST_DENSE_SOLVE", 0)


def members_of(covariance, grid, method="auto", **options):
    return en.Ensemble(en.RandomField(covariance, grid, method=method, **options), 3, seed=5)


def joint_covariance(refined):
    generator, level = refined._generator, refined.level
    return covariance_of(lambda noise, count: generator.gaussian(noise, count, level)[level])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_old_and_new_nodes_have_the_joint_covariance(name, as_if_large):
    covariance, grid, method, count = CASES[name]
    members = members_of(covariance, grid, method)
    refined = members.refine(count)
    assert refined._generator.gaussian_fields.refinement.structures[0].refiner.names == ("kriging",) * count
    wanted = covariance.matrix(refined.grid)
    assert np.abs(joint_covariance(refined) - wanted).max() / wanted.max() <= refined.covariance_error <= 3e-6
    assert_array_equal(refined[:].values[:, *[slice(None, None, 2**count)] * len(grid.dims)], members[:])
    assert_array_equal(members.refine(1).refine(count - 1)[2], refined[2])


@pytest.mark.slow
def test_a_large_error_of_level_0_is_passed_on(as_if_large):
    covariance, grid, method, _ = CASES["smooth and telescoped"]
    field = en.RandomField(covariance, grid, method=method, tolerance=1e-2)
    refined = en.Ensemble(field, 1, seed=1).refine(2)
    assert 1e-6 < np.abs(joint_covariance(refined) - covariance.matrix(refined.grid)).max() <= refined.covariance_error


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("layers", {"x": [30, 30, 37.5], "y": [-20, -20, -25], "z": [0.3, 2.0, 0.25]}),
        ("telescoped", {"x": [3, 8.5, 12], "y": [0.2, 4, 7.7]}),
        ("globe", {"lon": [-10, 30, 100], "lat": [10, 45, 85]}),
    ],
)
def test_a_level_has_the_conditional_mean_and_covariance(name, places, as_if_large, monkeypatch):
    monkeypatch.setattr(level_set_up, "FEW_NODES", 0)
    (covariance, grid, *_), values = CASES[name], np.array([1.0, -2.0, 0.5])
    refined = members_of(covariance, grid, mean=0.0, observations=places | {"value": values}).refine(1)
    at = grid.to_positions([np.array(axis, float) for axis in places.values()])
    cross = covariance.between([axis[:, None] for axis in at], refined.grid.positions())
    weights = np.linalg.solve(covariance.matrix_at(at), cross)
    mean = refined._generator.gaussian(NoNoise(0), 1, 1)[1]
    assert_allclose(mean.ravel(), values @ weights, atol=1e-6)
    sampled = covariance_of(lambda noise, count: refined._generator.gaussian(noise, count, 1)[1] - mean)
    assert_allclose(sampled, covariance.matrix(refined.grid) - cross.T @ weights, atol=1e-6)


def test_a_graded_stencil_beats_a_box_inside_a_thick_layer():
    covariance, grid = en.Exponential(length=(12, 12, 3)), en.Grid(x=range(40), y=range(40), z=[0, 1, 6, 7])
    kriging, place = NodeKriging(covariance, grid, 1.0, 1e-6), [np.array([at]) for at in (20.3, 17.6, 3.4)]
    box, graded = (
        observation_operator(kriging, place, lambda: covariance_product(covariance, grid), [way])
        for way in (kriging.boxes()[2], kriging.graded(1, 3.2e6))
    )
    assert len(graded.weights[0]) <= len(box.weights[0])
    assert graded.error < 0.2 * box.error


@pytest.mark.slow
def test_runs_and_multilevel_estimates_work_on_the_globe(tmp_path):
    table = {"lon": [-177.0], "lat": [52.0], "value": [2.0]}
    field = en.RandomField(ROUGH, PACIFIC, mean=0.0, transform="lognormal", observations=table)
    for count in (2, 4):
        members = en.Ensemble(field, count, seed=1).refine(1, {"lon": (177, -177)})
        run = members.run(tmp_path / "run", report=False)
    assert_array_equal(run.fields(level=1).field, members[:])
    assert run.fields(level=1).attrs["covariance_error"] == members.covariance_error
    result = members_of(en.Exponential(length=2000), PACIFIC).multilevel(lambda z: float((z**2).mean()), rmse=0.1)
    assert abs(result.estimate - 1) < 4 * result.standard_error


def test_a_saved_generator_gives_the_same_bits_in_any_batch(as_if_large):
    generator = members_of(DIPPING, LAYERS, "layered").refine(1)._generator
    alone = from_bytes(to_bytes(generator)).gaussian(PhiloxNoise(1, 3), 1, 1)[1]
    assert_array_equal(alone[0], generator.gaussian(PhiloxNoise(1), 5, 1)[1][3])


STEPS = np.cumsum([4.0] * 6 + [1.0] * 30 + [4.0] * 6)
SOLVES = {
    "layers": (DIPPING, en.Grid(x=25.0 * np.arange(20), y=25.0 * np.arange(16), z=[0, 0.5, 1.5, 4, 9])),
    "telescoped": (en.Matern(nu=1.5, length=20), en.Grid(x=STEPS, y=STEPS)),
    "gaps": (en.Exponential(length=9), en.Grid(range(45), range(40), mask=np.arange(1800).reshape(40, 45) % 7 > 1)),
    "globe": (ROUGH, en.Grid(lon=range(0, 361, 8), lat=range(-90, 91, 6))),
    "smooth globe": (en.Gaussian(length=2500), en.Grid(lon=range(0, 348, 6), lat=range(-90, 91, 6))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_the_solver_needs_few_iterations(name):
    covariance, grid = SOLVES[name]
    nodes = uneven_solves.distinct_nodes(grid)
    solver = uneven_solves.node_solver(covariance, grid, nodes, covariance_product(covariance, grid))
    matrix = covariance.matrix_at(grid.positions(nodes))
    values = np.random.default_rng(0).standard_normal((1, len(nodes))) @ matrix
    assert_allclose(from_bytes(to_bytes(solver))(values) @ matrix, values, atol=1e-6)
    assert solver.iterations < 30


def test_nodes_at_one_place_keep_one_value():
    values = members_of(ROUGH, GLOBE, "layered").refine(2)[1].values
    assert_array_equal(values[:, 0], values[:, -1])
    assert list(np.ptp(values, axis=1) == 0) == [True, *[False] * 15, True]


def test_longitudes_keep_their_convention_across_the_seam():
    members = members_of(ROUGH, PACIFIC, mean=lambda lat: lat)
    assert list(members.refine(1)[0].lon) == [172, 174, 176, 178, 180, -178, -176, -174, -172]
    for ends in [(177, -177), (177, 183), (-183, -177)]:
        zoom = members.refine(1, {"lon": ends, "lat": (50, 52)})[0]
        assert list(zoom.lon) == [176, 178, 180, -178, -176]
        assert_array_equal(zoom[::2, ::2], members[0][:2, 1:4])


def test_a_window_over_the_edge_of_a_global_grid_is_refused():
    with pytest.raises(en.InputError, match="runs over the grid's edge at 0"):
        members_of(ROUGH, GLOBE).refine(1, {"lon": (-70, 70)})


@pytest.mark.parametrize(
    ("covariance", "grid", "window"),
    [
        (en.Exponential(length=(9, 2)), en.Grid(x=range(24), z=[0, 0.5, np.pi]), {"x": (11, 12)}),
        (en.Exponential(length=2000), en.Grid(lon=range(0, 120, 5), lat=[40, 45, 60]), {"lon": (55, 60)}),
    ],
)
def test_a_window_states_its_error_inside_and_outside(covariance, grid, window, as_if_large):
    zoom = members_of(covariance, grid).refine(1, window)
    generator = zoom._generator

    def both(noise, count):
        return np.hstack([fields.reshape(count, -1) for fields in generator.gaussian(noise, count, 1)])

    places = [np.append(*pair) for pair in zip(grid.positions(), zoom.grid.positions(), strict=True)]
    errors = np.abs(covariance_of(both) - covariance.matrix_at(places))[grid.size :]
    assert errors[:, grid.size :].max() <= zoom.covariance_error <= 1e-6
    assert (
        0.3
        < generator.gaussian_fields.refinement.structures[0].refiner.outside_error / errors[:, : grid.size].max()
        < 1.1
    )


def test_data_with_gaps_get_the_joint_covariance():
    covariance, mask = en.Exponential(length=1), np.ones((4, 6), bool)
    mask[1, 2] = mask[:2, 4:] = False
    grid = en.Grid(x=range(6), y=range(4), mask=mask)
    refiner, factor = plan_refiner(covariance, grid, None, 2, whole_box(grid), [1e-6]), covariance.matrix(grid)

    def make(noise, count):
        noise.stream(9, 0).fill(white := np.empty((count, grid.size)))
        coarse = (white @ np.linalg.cholesky(factor).T).reshape(-1, *grid.shape)
        return refiner.refine(np.where(mask, coarse, np.nan), noise, 2)[2]

    assert np.abs(covariance_of(make) - covariance.matrix(grid.refined(2))).max() <= refiner.errors[1] <= 1e-6


def test_a_masked_field_is_refined_within_its_mask():
    mask = np.arange(LAYERS.size).reshape(LAYERS.shape) % 11 > 0
    members = members_of(DIPPING, en.Grid(x=LAYERS.x, y=LAYERS.y, z=LAYERS.z, mask=mask))
    own, given = members.refine(1)[:], en.refine(members[:], DIPPING, seed=1)
    assert_array_equal(own[:, ::2, ::2, ::2], members[:])
    assert_array_equal(given[:, ::2, ::2, ::2], members[:])
    assert_array_equal(given.notnull(), own.notnull())
    assert_array_equal(own.notnull()[0], members.refine(1).grid.mask)


def test_refine_takes_degrees_as_the_sphere_only_for_its_own_fields_or_on_request():
    coarse = members_of(ROUGH, PACIFIC)[:]
    fine = en.refine(coarse, ROUGH, seed=1)
    assert list(fine.lon[4:6]) == [180, -178]
    coarse = coarse.drop_attrs().assign_coords(lon=coarse.lon.values % 360)
    assert_array_equal(en.refine(coarse, ROUGH, seed=1, spherical=True), fine)
    as_x_and_y = en.refine(coarse.rename(lon="x", lat="y"), ROUGH, seed=1)
    assert_array_equal(en.refine(coarse, ROUGH, seed=1), as_x_and_y)
    assert np.abs(as_x_and_y.values - fine.values).max() > 0.1
