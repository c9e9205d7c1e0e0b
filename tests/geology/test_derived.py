"""Functions of fields, and the mechanism that all fields of fields share."""

import logging

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.api.field import definition_of
from ensemble.fields.components import part_seed
from ensemble.numerics.noise import PhiloxNoise

GRID = en.Grid(x=range(9), y=range(5))
WELLS = {"x": [2, 6], "y": [1, 3], "value": [0.25, 0.15]}


@pytest.fixture(scope="module")
def porosity():
    return en.RandomField(en.Spherical(length=5, variance=0.03**2), GRID, mean=0.2, observations=WELLS, units="1")


@pytest.fixture(scope="module")
def residual():
    return en.RandomField(en.Exponential(length=3), GRID)


def alone(field, name, count, seed, levels=0):
    members = en.Ensemble(field, count, seed=part_seed(seed, name))
    return (members.refine(levels) if levels else members)[:]


def test_it_is_the_function_of_its_parts_on_every_level(porosity, residual):
    rock = en.Derived(lambda phi, rest: {"phi": phi, "k": 10 ** (12 * phi + rest)}, phi=porosity, rest=residual)
    members = en.Ensemble(rock, 5, seed=3)
    for levels in (0, 1):
        fields = (members.refine(levels) if levels else members)[:]
        phi = alone(porosity, "phi", 5, 3, levels)
        assert_array_equal(fields.phi, phi)
        assert_allclose(fields.k, 10 ** (12 * phi + alone(residual, "rest", 5, 3, levels)), rtol=1e-14)
    assert (fields.phi.units, fields.k.attrs.get("units")) == ("1", None)
    xr.testing.assert_equal(members.to_xarray(block_size=2).compute(), members[:])
    xr.testing.assert_equal(members[3], members[:].isel(realization=3))


def test_one_field_given_twice_is_two_independent_fields_at_any_depth(residual):
    inner = en.Derived(lambda a, b: a + b, a=residual, b=residual)
    outer = en.Derived(lambda a, b, c: a + b - c, a=residual, b=inner, c=inner)
    variance = en.Ensemble(outer, 400, seed=1)[:].isel(x=4, y=2).var(ddof=1)
    # Sharing the noise of any two terms would move it by 2.
    assert abs(variance - 5) < 3.5 * 5 * np.sqrt(2 / 400)


def test_a_map_is_aligned_by_its_labels(residual):
    spread = xr.DataArray(np.arange(45.0).reshape(5, 9), {"y": GRID.y, "x": GRID.x})
    turned = spread.isel(y=slice(None, None, -1)).T
    expected = spread * alone(residual, "z", 2, 1)
    for field in (
        en.Derived(lambda z, std: std * z, z=residual, std=turned),
        en.Derived(lambda z: turned * z, z=residual),
        en.Derived(lambda z: (z.x + 9 * z.y) * z, z=residual),
    ):
        assert_allclose(en.Ensemble(field, 2, seed=1)[:], expected.transpose("realization", "y", "x"))
    with pytest.raises(en.InputError, match="fails with a result that"):
        en.Derived(lambda z: spread.assign_coords(x=GRID.x + 4) * z, z=residual)


def test_a_function_sees_one_realization_and_may_need_numpy(residual):
    def clipped(z):
        z[z < 0] = 0
        return z / z.max()

    expected = alone(residual, "z", 3, 1).clip(0)
    assert_allclose(en.Ensemble(en.Derived(clipped, z=residual), 3, seed=1)[:], expected / expected.max(["x", "y"]))


def test_masked_nodes_are_left_out_and_other_gaps_are_an_error():
    grid = en.Grid(x=range(6), mask=np.arange(6) != 2)
    field = en.RandomField(en.Exponential(length=2), grid)
    values = en.Ensemble(en.Derived(lambda z: np.where(z > 0, 1, 0), z=field), 4, seed=1, dtype="float32")[:]
    assert values.dtype == np.float32
    assert_array_equal(values.isnull().all("realization"), ~grid.mask)
    with pytest.raises(en.RunError, match=r"gives nan at x = \d"):
        en.Ensemble(en.Derived(lambda z: np.log(z), z=field), 4, seed=1)[:]


def test_the_hidden_values_are_gaussian_and_finish_apart(porosity):
    lognormal = en.RandomField(en.Exponential(length=3), GRID, mean=2.0, transform="lognormal")
    generator = definition_of(en.Derived(lambda a, b: a * b, a=porosity, b=lognormal)).generator
    (hidden,) = generator.untransformed(PhiloxNoise(1), 3, 0)
    assert_allclose(hidden[:, 45:], np.log(alone(lognormal, "b", 3, 1)).values.reshape(3, -1))
    hidden[:, 45:] += 1
    assert_allclose(generator.finish(hidden, generator.nodes()), np.e * generator.realize(PhiloxNoise(1), 3)[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda z: en.Derived(lambda: 1.0), "has no random field"),
        (lambda z: en.Derived(lambda a: a, b=z), "fails with TypeError.*must take b"),
        (lambda z: en.Derived(lambda z: z.values[0], z=z), r"not real numbers of shape \(5, 9\)"),
        (lambda z: en.Derived(lambda z: {"a b": z}, z=z), "cannot name an array"),
        (lambda z: en.Derived(lambda z, w: z, z=z, w=en.RandomField(z.covariance, en.Grid(x=range(3)))), "other nodes"),
        (lambda z: en.Derived(lambda z: z, z=z).modes(), "Ask one of its parts"),
        (lambda z: en.Ensemble(en.Derived(lambda z: z * np.ones((5, 9)), z=z), 1).refine(), "fails on a finer level"),
    ],
)
def test_refusals(residual, make, message):
    with pytest.raises(en.InputError, match=message):
        make(residual)


def test_the_same_facies_in_two_parts_are_warned_of(caplog):
    facies = en.Facies(en.Exponential(length=3), GRID, {"shale": 0.5, "sand": 0.5})
    zoned = [en.Zoned(facies, {"shale": 1, "sand": value}) for value in (2, 3)]
    with caplog.at_level(logging.WARNING, "ensemble"):
        en.Derived(lambda a, b: a.field * b.field, a=zoned[0], b=zoned[1])
    assert "each get their own, independent facies" in caplog.text


@pytest.mark.slow
def test_a_design_is_even_in_all_parts_together():
    part = en.RandomField(en.Gaussian(length=50), en.Grid(x=range(3)))
    product = en.Zoned([0, 0, 0], {0: en.Derived(lambda a, b: a * b, a=part, b=part)})
    members = en.Ensemble(product, 1024, seed=1, design={"name": "sobol", "scramblings": 8}).refine()
    statistics = members.statistics().isel(x=1)
    # Independent realizations have a standard error of 1/32, and parts on the same dimensions of the sequence more.
    assert statistics.mean_stderr < 0.4 / 32
    assert abs(statistics["mean"]) < 5 * statistics.mean_stderr
    assert abs(statistics.variance - 1) < 0.2
