"""Grids that are even along some axes only: the sampler and the product."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.core.saving import from_bytes, to_bytes
from ensemble.operators.layer_stack import Layers
from ensemble.operators.layered_product import LayeredProduct
from tests.support.exact import true_error

DEPTHS = [0.0, 0.5, 1.5, 4.0, 9.0]
AQUIFER = en.Grid(x=25.0 * np.arange(7), y=-25.0 * np.arange(5), z=DEPTHS)
LONG = en.Grid(x=np.arange(40.0), z=[0.0, 0.1, 0.5])
WIDE = en.Grid(x=np.arange(15.0), y=np.arange(13.0), z=[0.0, 0.1, 0.5])
MANY = en.Grid(x=range(4), z=np.cumsum(1 + np.sin(np.arange(70)) ** 2))
LAT = [-90, -70, -20, 0, 15, 80, 90]
ROUGH = en.Exponential(length=2000.0) + en.Nugget(variance=0.2)


def damped_wave(dx, dy, dz):
    return np.exp(-np.sqrt((dx / 30) ** 2 + (dy / 30) ** 2 + dz**2)) * np.cos(dx / 40 + dz)


CASES = {
    "anisotropic": (en.Exponential(length=(60, 30, 3)), AQUIFER),
    "rotated": (en.Spherical(length=(120, 40, 3), angle=35, variance=4), AQUIFER),
    "dipping": (en.Exponential(length=(60, 30, 3), angle=(30, 4, -7)), AQUIFER),
    "sum": (en.Gaussian(length=(50, 50, 5)) + en.Matern(nu=1.5, length=(20, 9, 1), angle=9) + en.Nugget(), AQUIFER),
    "nugget": (en.Nugget(variance=2.0), AQUIFER),
    "function": (en.Custom(damped_wave), AQUIFER),
    "uneven x": (en.Exponential(length=(3, 1), angle=30), en.Grid(x=DEPTHS, y=range(9))),
    "two uneven axes": (en.Exponential(length=(3, 1, 2), angle=(9, 20, 0)), en.Grid(DEPTHS, range(6), [3, 1, 0])),
    "one node in y": (en.Exponential(length=2), en.Grid(x=range(6), y=[3.0], z=DEPTHS)),
    "band": (en.Exponential(length=1.5), MANY),
    "low rank": (en.Gaussian(length=(2, 40), angle=1), MANY),
    "long": (en.Exponential(length=(900, 700, 1)), WIDE),
    "long and smooth": (en.Matern(nu=2.5, length=(200, 1)), LONG),
    "long and dipping": (en.Spherical(length=(500, 2), angle=0.2), LONG),
    "long and rotated": (en.Exponential(length=(90, 40, 1), angle=30), en.Grid(range(9), range(8), [0, 0.1, 0.5])),
    "globe": (ROUGH, en.Grid(lon=range(0, 360, 20), lat=LAT)),
    "repeated seam": (ROUGH, en.Grid(lon=np.linspace(-180, 180, 14), lat=LAT)),
    "smooth globe": (en.Gaussian(length=9000), en.Grid(lon=range(350, -20, -10), lat=np.linspace(90, -90, 7))),
    "across the seam": (en.Spherical(length=900), en.Grid(lon=[176, 178, 180, -178, -176], lat=[50, 51, 53])),
    "polar cap": (ROUGH, en.Grid(lon=range(0, 90, 10), lat=[80, 85, 90])),
    "odd step": (ROUGH, en.Grid(lon=np.e * np.arange(30), lat=[10, 12, 14])),
    "small region": (ROUGH, en.Grid(lon=5 + np.arange(24) / 120, lat=52 + np.arange(4) / 120)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_stated_error_is_small_and_never_below_the_true_one(name):
    field = en.RandomField(*CASES[name], method="layered", tolerance=1e-6)
    assert true_error(field) <= field.sampler.covariance_error <= 1e-6


@pytest.mark.parametrize("name", CASES)
def test_the_product_is_that_with_the_dense_matrix(name):
    covariance, grid = CASES[name]
    product = from_bytes(to_bytes(LayeredProduct.of(Layers.of(covariance, grid))))
    weights = np.random.default_rng(0).standard_normal((3, grid.size))
    assert_allclose(product(weights), weights @ covariance.matrix(grid), atol=1e-9)
    assert_array_equal(product(weights[1:2]), product(weights)[1:2])


@settings(derandomize=True, max_examples=12, deadline=None)
@given(
    st.lists(st.floats(0.01, 3), min_size=2, max_size=5, unique=True),
    st.tuples(st.floats(0.3, 30), st.floats(0.3, 30)),
    st.floats(-90, 90),
    st.sampled_from([1e-3, 1e-6, 1e-9]),
)
def test_any_section_meets_its_tolerance(thicknesses, lengths, angle, tolerance):
    grid = en.Grid(x=range(6), z=np.cumsum([0, 4, *thicknesses]))
    field = en.RandomField(en.Exponential(length=lengths, angle=angle), grid, method="layered", tolerance=tolerance)
    assert true_error(field) <= field.sampler.covariance_error <= tolerance


WIDTHS = np.array([4.0, 4.0, 2.0, 1.0, 1.0, 1.0, 4.0])


@pytest.mark.parametrize(
    ("covariance", "grid"),
    [
        (en.Exponential(length=9), en.Grid(x=np.cumsum(WIDTHS), y=np.cumsum(WIDTHS))),
        (en.Matern(nu=1.5, length=(3, 1), angle=30), en.Grid(x=5e5 + np.cumsum(WIDTHS) - WIDTHS / 2, y=[9, 5, 4, 3])),
        (en.Spherical(length=(6, 3, 2)) + en.Nugget(), en.Grid(x=np.cumsum(WIDTHS), y=range(3), z=[0, -0.5, -2])),
    ],
    ids=["nodes", "cell centres", "layers"],
)
def test_a_telescoped_grid_is_part_of_an_exact_field(covariance, grid):
    field = en.RandomField(covariance, grid, method="sublattice")
    assert true_error(field) <= field.sampler.covariance_error <= 1e-6


def choices(name):
    return en.RandomField(*CASES[name], method="layered").sampler.choices


def test_many_layers_need_only_a_band_or_a_low_rank():
    assert choices("band")["mean_band"] < 25
    assert choices("low rank")["mean_rank"] < 15


def test_a_long_correlation_needs_no_huge_torus():
    found = choices("long")
    assert found["long_waves"] and max(found["torus"]) < 100  # noqa: PT018


@pytest.mark.parametrize("name", ["dipping", "long and dipping", "repeated seam"])
def test_a_saved_sampler_gives_the_same_bits_in_any_batch(name):
    sampler = en.RandomField(*CASES[name], method="layered").sampler
    noise = np.random.default_rng(0).standard_normal((9, sampler.noise_size))
    assert_array_equal(from_bytes(to_bytes(sampler)).apply(noise[7:8]), sampler.apply(noise)[7:8])


def test_nodes_at_one_place_have_one_value():
    grid = en.Grid(lon=np.linspace(0, 360, 132), lat=LAT)
    values = en.Ensemble(en.RandomField(ROUGH, grid, method="layered"), 1, seed=1)[0].values
    assert_array_equal(values[:, 0], values[:, -1])
    assert list(np.ptp(values, axis=1) == 0) == [True, *[False] * 5, True]


@pytest.mark.parametrize("lon", [np.arange(4320, dtype="f4") / 12, np.round(np.arange(4320) / 12, 4)])
def test_rounded_longitudes_close_the_circle(lon):
    assert Layers.of(ROUGH, en.Grid(lon=lon, lat=[0, 1])).period == 4320


@pytest.mark.slow
def test_auto_takes_it_for_large_grids_and_the_dense_factor_for_small_ones():
    model, depths = en.Exponential(length=(200, 100, 3)), np.cumsum(np.linspace(0.5, 5, 12))
    aquifer = en.Grid(x=25.0 * np.arange(80), y=25.0 * np.arange(60), z=depths)
    globe = en.Grid(lon=range(0, 360, 3), lat=range(-90, 91, 3))
    samplers = [en.RandomField(*case).sampler for case in ((model, aquifer), (ROUGH, globe), (model, AQUIFER))]
    assert [sampler.name for sampler in samplers] == ["layered", "layered", "cholesky"]
    assert max(sampler.covariance_error for sampler in samplers) < 1e-7


@pytest.mark.parametrize(
    ("covariance", "grid", "words"),
    [
        (ROUGH, en.Grid(x=range(4), y=range(3)), "uneven axis"),
        (ROUGH, en.Grid(x=DEPTHS, y=DEPTHS), "at least one axis"),
        (ROUGH, en.Grid(lon=DEPTHS, lat=range(3)), "even spacing in lon"),
        (ROUGH, en.Points(x=DEPTHS), "needs a grid"),
        (en.BrownianMotion(), LONG, "stationary"),
        (en.Custom(lambda dx, dy, dz: np.exp(-abs(dx) / 900)), CASES["globe"][1], "same at all longitudes"),
    ],
)
def test_other_problems_are_refused(covariance, grid, words):
    with pytest.raises(en.InputError, match=words):
        en.RandomField(covariance, grid, method="layered")
