"""The method on two scales, against the dense covariance matrix."""

import numpy as np
import pytest
from exact import covariance_of, sampled_covariance, true_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.core.saving import from_bytes, to_bytes
from ensemble.numerics.noise import PhiloxNoise
from ensemble.numerics.products import multiply_mirrored
from ensemble.refinement.known_level import KnownLevel
from ensemble.sampling.fourier.modes import FourierSampler
from ensemble.sampling.multiscale.strips import StripSampler
from ensemble.sampling.padded import PaddedSampler


def grid_of(*sizes):
    return en.Grid(**{name: step * np.arange(n) for name, n, step in zip("xyz", sizes, (1, -1.25, 0.8), strict=False)})


def field_of(covariance, *sizes, **options):
    return en.RandomField(covariance, grid_of(*sizes), method="multiscale", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "sizes", "parts"),
    [
        (en.Exponential(length=20, variance=3), (19, 14), {"torus", "waves"}),
        (en.Matern(nu=0.3, length=(900, 400, 500), angle=30), (12, 1, 9), {"torus", "waves"}),
        (en.Matern(nu=1.5, length=(9, 6), angle=-20) + en.Nugget(variance=0.1), (11, 12), {"torus", "waves"}),
        (en.Exponential(length=30) + en.Gaussian(length=9) + en.Spherical(length=4), (10, 9), {"torus", "waves"}),
        (en.Gaussian(length=(20, 9, 6), angle=(30, 20, 50)), (9, 5, 4), {"waves"}),
        (en.Matern(nu=1, length=200), (700,), {"torus", "waves"}),
        (en.Spherical(length=30), (8, 7), {"torus"}),
        (en.Matern(nu=2.5, length=7.5, separable=True), (8, 1), {"torus"}),  # with low modes
        (en.Exponential(length=1), (1, 1), None),
    ],
    ids=lambda value: str(sorted(value) if isinstance(value, set) else value),  # a set has no fixed order
)
def test_it_samples_the_covariance_within_the_stated_error(covariance, sizes, parts):
    field = field_of(covariance, *sizes)
    assert parts in (None, field.sampler.choices.keys())
    assert true_error(field) <= field.sampler.covariance_error <= 1e-6


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.sampled_from([0.5, 1.0, 2.5, 20.0]),
    st.tuples(st.integers(1, 9), st.integers(2, 9)),
    st.floats(0.3, 300),
    st.sampled_from([0, 25]),
    st.sampled_from([1e-3, 1e-6, 1e-10]),
)
def test_any_matern_meets_any_tolerance(nu, sizes, length, angle, tolerance):
    field = field_of(en.Matern(nu=nu, length=(length, 0.7 * length), angle=angle), *sizes, tolerance=tolerance)
    assert true_error(field) <= field.sampler.covariance_error <= tolerance


def test_both_parts_together_in_3d():
    field = field_of(en.Exponential(length=(8, 6, 5), angle=(20, 30, 0)), 4, 3, 3, tolerance=1e-2)
    assert field.sampler.choices.keys() == {"torus", "waves"}
    assert true_error(field) <= field.sampler.covariance_error <= 1e-2


@pytest.mark.parametrize("sizes", [(4100, 9), (9, 4201)])
def test_interpolated_waves_have_the_covariance_with_nodes_across_a_long_grid(sizes):
    covariance = en.Matern(nu=12, length=(700, 500), angle=30)
    field = field_of(covariance, *sizes)
    sampler, nodes = field.sampler, [0, 229, 23_000, -1]
    assert any(axis.interpolation for axis in sampler.waves.axes)
    sampled, columns = 0.0, np.arange(sampler.noise_size)
    for first in range(0, len(columns), 128):
        rows = sampler.apply(columns[first : first + 128, None] == columns).reshape(-1, sampler.size)
        sampled += rows[:, nodes].T @ rows
    places = field.grid.positions()
    wanted = covariance.between([axis[nodes, None] for axis in places], places)
    assert np.abs(sampled - wanted).max() <= sampler.covariance_error <= 1e-6


@pytest.mark.parametrize(
    ("shape", "sizes"), [((5, 7), (6, 10)), ((9, 219), (20, 450)), ((3, 5, 3), (4, 6, 4)), ((25, 9, 17), (32, 10, 18))]
)
@pytest.mark.parametrize("is_folded", [True, False])
def test_the_fused_fft_equals_scipys(shape, sizes, is_folded):
    stored = [size // 2 + 1 if is_folded or not axis else size for axis, size in enumerate(sizes)]
    sampler = StripSampler("strips", shape, 0.0, sizes, np.random.default_rng(0).random(stored))
    ours, theirs = np.ones((2, *shape)), np.empty((2, *shape))
    sampler.fill(ours, PhiloxNoise(1), adds=True)
    FourierSampler.fill(sampler, theirs, PhiloxNoise(1))
    assert_allclose(ours, theirs + 1, atol=1e-11)


@pytest.mark.parametrize(("rows", "columns"), [(1, 8), (7, 3), (10, 13), (11, 131)])
def test_the_mirrored_product_equals_the_plain_one(rows, columns):
    phases = np.outer(np.arange(rows) - (rows - 1) / 2, [0.3, 0.7, 1.1])
    matrix, values = np.hstack([np.cos(phases), np.sin(phases)]), np.random.default_rng(0).normal(size=(2, 6, columns))
    assert_allclose(multiply_mirrored(matrix, values, 1), matrix @ values, atol=1e-13)


def test_a_realization_keeps_its_bits_in_any_batch_and_when_stored():
    field = field_of(en.Exponential(length=(30, 20), angle=10), 40, 33)
    members = en.Ensemble(field, 70, seed=3)
    assert_array_equal(members[:][[0, 53, 69]], [members[0], members[53], members[69]])
    from_bytes(to_bytes(field.sampler)).sample(again := np.empty((1, 33, 40)), PhiloxNoise(3, 53))
    assert_array_equal(again[0], members[53])


def test_a_run_is_extended_by_realizations_and_by_levels(tmp_path):
    field = field_of(en.Exponential(length=30), 20, 17)
    en.Ensemble(field, 2, seed=1).refine(1).run(tmp_path, report=False)
    members = en.Ensemble(field, 3, seed=1).refine(2)
    assert_array_equal(members.run(tmp_path, report=False).fields(2).field, members[:])


def test_a_run_that_auto_began_by_circulant_embedding_sets_that_up_again(tmp_path, monkeypatch):
    def members(count):
        return en.Ensemble(en.RandomField(en.Exponential(length=30), grid_of(300, 280), tolerance=1e-6), count, seed=1)

    with monkeypatch.context() as patch:
        patch.setattr(en.methods.Multiscale, "passed_over", "is not there yet")
        members(1).run(tmp_path, report=False)
        expected = members(2)[:]
    assert members(1).field.sampler.name == "multiscale"
    next(tmp_path.glob("records/source-*")).unlink()
    assert_array_equal(members(2).run(tmp_path, report=False).fields().field, expected)


@pytest.mark.parametrize("picks", [(), (np.arange(1, 9, 2), np.arange(5))])
def test_refinement_knows_the_covariance_of_a_grid_within_a_wider_one(picks):
    covariance, wide = en.Exponential(length=(9, 5), angle=30), grid_of(7, 9)
    grid = en.Grid(x=wide.x[:5], y=wide.y[1::2] if picks else wide.y[1:5])
    inner = field_of(covariance, 7, 9).sampler
    sampler = PaddedSampler("multiscale", grid.shape, inner.covariance_error, inner, (1, 0), 0.2, picks)
    known = KnownLevel.of(sampler, covariance + en.Nugget(variance=0.2), grid, (slice(0, 4), slice(0, 5)))
    lags = [index.ravel()[:, None] - index.ravel() for index in np.indices(grid.shape)]
    assert_allclose(known.at(lags), sampled_covariance(sampler), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [en.Matern(nu=1.5, length=(8, 5), angle=30), en.Gaussian(length=6, variance=3)])
def test_a_window_has_the_joint_covariance(covariance):
    zoomed = en.Ensemble(field_of(covariance, 14, 12), 1, seed=1).refine(1, window={"x": (5, 7), "y": (-5, -7.5)})
    sampled = covariance_of(lambda noise, count: zoomed._generator.gaussian(noise, count, 1)[1])
    assert (
        np.abs(sampled - covariance.matrix(zoomed.grid)).max() / covariance.variance <= zoomed.covariance_error <= 1e-6
    )


@pytest.mark.parametrize(
    ("covariance", "sizes", "chosen"),
    [
        (en.Exponential(length=50), (512, 512), "multiscale"),
        (en.Exponential(length=5), (60, 60), "circulant"),
        (en.Spherical(length=50), (512, 512), "circulant"),
        (en.Gaussian(length=50), (512, 512), "stepwise"),
        (en.Gaussian(length=10), (100, 100, 100), "multiscale"),
        (en.Gaussian(length=40), (100, 100, 100), "stepwise"),
    ],
    ids=str,
)
def test_auto_takes_it_only_where_it_is_clearly_faster(covariance, sizes, chosen):
    assert en.RandomField(covariance, grid_of(*sizes)).sampler.name == chosen


@pytest.mark.parametrize(
    "options", [{"tolerance": 1e-6}, {"observations": {"x": [3], "y": [0], "z": [0], "value": [1]}}]
)
def test_auto_keeps_the_exact_factors_of_a_gaussian_where_they_may_be_needed(options):
    assert en.RandomField(en.Gaussian(length=10), grid_of(100, 100, 100), **options).sampler.name == "stepwise"


def test_a_long_and_smooth_covariance_on_a_large_3d_grid_is_served():
    field = en.RandomField(en.Matern(nu=1.5, length=(300, 200, 100), angle=30), grid_of(80, 80, 60), tolerance=1e-6)
    assert field.sampler.name == "multiscale"
    assert field.sampler.noise_size < 3 * field.grid.size


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (en.Grid(x=[0, 1, 3.3]), {}, "'multiscale' needs even spacing.*You can use method ="),
        (grid_of(9, 9), {"tolerance": 1e-14}, "below its rounding. You can give a tolerance of 1e-12"),
    ],
)
def test_a_refusal_names_the_way_out(grid, options, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(en.Exponential(length=3), grid, method="multiscale", **options)
