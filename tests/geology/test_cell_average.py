"""Averages over cells."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.api.field import definition_of
from ensemble.domains.subcells import subcells
from ensemble.fields.components import part_seed
from ensemble.fields.unit_noise import streams_read_by, unit_batches
from ensemble.numerics.noise import NoNoise

MODEL = en.Exponential(length=3)


def exact_law(field):
    """The mean and variance of a field that is linear in the noise of its one part."""
    generator = definition_of(field).generator

    def make(noise, count):
        return generator.realize(noise, count)[0].reshape(count, -1)

    mean = make(NoNoise(0), 1)[0]
    return mean, sum(((batch - mean) ** 2).sum(axis=0) for batch in unit_batches(make, streams_read_by(make)))


def still(grid, mean, **options):
    """A field that is all but its mean."""
    return en.RandomField(en.Exponential(length=1, variance=1e-24), grid, mean=mean, **options)


@pytest.mark.parametrize(
    ("mean", "forward", "back"),
    [
        ("arithmetic", np.positive, np.positive),
        ("geometric", np.log, np.exp),
        ("harmonic", np.reciprocal, np.reciprocal),
    ],
)
def test_it_is_the_average_of_the_field_on_the_finer_grid(mean, forward, back):
    wells = {"x": [0.25, 3.1], "y": [5.0, 2.0], "value": [2.0, 0.5]}
    options = {"transform": "lognormal", "observations": wells, "mean": lambda x, y: 0.1 * x}
    cells = en.CellAverage(en.RandomField(MODEL, en.Grid(x=range(4), y=[6, 3, 0]), **options), (2, 3), mean)
    fine = en.RandomField(MODEL, en.Grid(x=np.arange(8) / 2 - 0.25, y=7.0 - np.arange(9)), **options)
    points = en.Ensemble(fine, 3, seed=part_seed(1, "points"))[:]
    assert_allclose(en.Ensemble(cells, 3, seed=1)[:], back(forward(points).coarsen(x=2, y=3).mean()), rtol=1e-10)


def test_the_variance_is_vanmarckes():
    ratio = 2.0  # of the cell to the length
    _, variance = exact_law(en.CellAverage(en.RandomField(en.Exponential(length=1), en.Grid(x=[0, ratio])), 32))
    assert_allclose(variance, 2 * (ratio - 1 + np.exp(-ratio)) / ratio**2, rtol=2e-3)


def test_block_kriging_is_the_dense_answer():
    rng = np.random.default_rng(1)
    places = rng.uniform(-3, 5, (6, 2))
    values = rng.normal(size=6)
    wells = {"x": places[:, 0], "y": places[:, 1], "value": values}
    field = en.RandomField(MODEL, en.Grid(x=[0, 2], y=[0, 2]), mean=0.0, observations=wells)
    mean, variance = exact_law(en.CellAverage(field, 2))
    block = np.array([[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]])

    def between(one, other):
        return np.exp(-np.linalg.norm(one[:, None] - other, axis=2) / 3)

    cross = between(places, block).mean(axis=1)
    weights = np.linalg.solve(between(places, places), cross)
    assert_allclose(
        [mean[0], variance[0]], [weights @ values, between(block, block).mean() - weights @ cross], atol=1e-5
    )


def test_gstats_block_kriging_of_meuse():
    """gstat 2.1 gives 5.311922 and 0.136543 for this block, in which it lets the nugget average away."""
    file = Path(__file__).parents[3] / "shared" / "data" / "meuse.csv"
    if not file.exists():
        pytest.skip("The real files are not part of the project.")
    import pandas as pd

    table = pd.read_csv(file)
    wells = {"x": table.x, "y": table.y, "value": np.log(table.zinc)}
    model = en.Nugget(variance=0.05) + en.Spherical(length=897, variance=0.59)
    field = en.RandomField(model, en.Grid(x=[179660, 179700], y=[330340, 330380]), observations=wells)
    mean, variance = exact_law(en.CellAverage(field, 10))
    assert_allclose([mean[0], variance[0] - 0.05 / 100], [5.311922, 0.136543], atol=3e-4)


CUBE = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [0, 0, 3], [2, 0, 3], [2, 1, 3], [0, 1, 3]], float)


@pytest.mark.parametrize(
    ("vertices", "cells", "mean_square"),
    [
        ([[0], [3]], {"line": [[0, 1]]}, 3),
        ([[0, 0], [2, 0], [0, 1]], {"triangle": [[0, 1, 2]]}, 2 / 3),
        ([[0, 0], [2, 0], [1, 1], [0, 1]], {"quad": [[0, 1, 2, 3]]}, 5 / 6),
        ([[0, 0], [1, 0], [2, 0], [1, 1], [0, 1]], {"polygon": [[0, 1, 2, 3, 4]]}, 5 / 6),
        (CUBE, {"tetra": [[0, 1, 3, 4]]}, 2 / 5),
        (CUBE, {"pyramid": [[0, 1, 2, 3, 4]]}, 4 / 5),
        (CUBE, {"wedge": [[0, 1, 3, 4, 5, 7]]}, 2 / 3),
        (CUBE, {"hexahedron": [range(8)]}, 4 / 3),
    ],
)
def test_a_meshs_points_integrate_a_square(vertices, cells, mean_square):
    within = subcells(en.Mesh(vertices, cells), [3])
    assert within.weights @ within.points.node_coordinates()[0] ** 2 == pytest.approx(mean_square)


def test_cells_of_a_mesh_an_uneven_grid_and_the_globe():
    mesh = en.Mesh([[0, 0], [2, 0], [0, 1], [2, 1], [4, 0], [4, 1]], {"triangle": [[0, 1, 2]], "quad": [[1, 4, 5, 3]]})
    assert_allclose(en.Ensemble(en.CellAverage(still(mesh, lambda x, y: x**2)), 1)[0], [2 / 3, 28 / 3])
    uneven = en.Grid(x=[0.5, 1.5, 2.5, 4.5], mask=[True, False, True, True])
    squares = en.Ensemble(en.CellAverage(still(uneven, lambda x: x**2), 50), 1)[0]
    assert_allclose(squares, [1 / 3, np.nan, 19 / 3, 21], rtol=1e-3)
    globe = en.Grid(lon=[0, 90], lat=[0, 45, 90])
    sines = en.Ensemble(en.CellAverage(still(globe, lambda lon, lat: np.sin(np.radians(lat))), (1, 20)), 1)[0]
    edges = np.sin(np.radians([-22.5, 22.5, 67.5, 90]))
    assert_allclose(sines[:, 0], (edges[1:] + edges[:-1]) / 2, atol=2e-4)


def test_zoned_rock_is_upscaled_with_a_mean_for_each_property():
    grid = en.Grid(x=range(40))
    facies = en.Facies(en.Exponential(length=0.3), grid, {"shale": 0.5, "sand": 0.5})
    rock = en.Zoned(facies, {"shale": {"phi": 0.0, "k": 1.0}, "sand": {"phi": 1.0, "k": 16.0}})
    cells = en.Ensemble(en.CellAverage(rock, 4, {"k": "geometric"}), 100, seed=1)[:]
    assert_allclose(cells.k, 16**cells.phi)
    is_tied = cells.phi.values == 0.5
    assert_array_equal(cells.facies.values[~is_tied], cells.phi.values[~is_tied] > 0.5)
    assert abs(cells.facies.values[is_tied].mean() - 0.5) < 4 * 0.5 / np.sqrt(is_tied.sum())


def test_refusals():
    field = en.RandomField(MODEL, en.Grid(x=range(9)))
    for arguments, message in [
        ((field, 4, "geometric"), "the field can be negative"),
        ((field, 4, "median"), "mean is 'median'"),
        ((field, (2, 2)), "points has 2 values"),
        ((en.CellAverage(field),), "cell averages already"),
        ((en.RandomField(MODEL, en.Points(x=[0, 1])),), "have no cells"),
        ((en.RandomField(MODEL, en.Grid(x=range(4), y=range(4), z=range(4))), 1000), "Use fewer points"),
    ]:
        with pytest.raises(en.InputError, match=message):
            en.CellAverage(*arguments)
