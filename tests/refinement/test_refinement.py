import numpy as np
import pytest
import xarray as xr
from exact import covariance_of
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble as en
from ensemble.operators.lattice import Lattice
from ensemble.refinement.refiner import plan_refiner, whole_box
from ensemble.sampling.fourier.torus_solves import TorusCovariance


def grid_of(*sizes):
    return en.Grid(
        **{name: step * np.arange(n) for name, n, step in zip("xyz", sizes, (0.2, -0.25, 0.3), strict=False)}
    )


def members_of(covariance, grid, count=3, **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=5)


def joint_error(refined):
    """The finest level holds the coarse nodes too, so this covers every pair of old and new."""
    source, level = refined._generator, refined.level
    sampled = covariance_of(lambda noise, count: source.gaussian(noise, count, level)[level])
    wanted = refined.field.covariance.matrix(refined.grid)
    return np.abs(sampled - wanted).max() / wanted.diagonal().max()


SEPARABLE = en.Exponential(length=1, separable=True, variance=2)
ROTATED = en.Matern(nu=1.5, length=(0.4, 0.2), angle=30)
UNEVEN = en.Grid(x=[0, 0.1, 0.5, 0.6], y=[1, 0.7, 0])
CASES = [
    (SEPARABLE, grid_of(9), "auto", 3, "markov"),
    (SEPARABLE, grid_of(5, 4), "arma", 2, "markov"),
    (SEPARABLE, grid_of(3, 2, 3), "arma", 2, "markov"),
    (SEPARABLE, grid_of(4, 1, 3), "cholesky", 2, "markov"),
    (SEPARABLE, UNEVEN, "auto", 2, "markov"),
    (en.Gaussian(length=(0.6, 0.4)), grid_of(7, 5), "stepwise", 2, "by axis"),
    (en.Gaussian(length=3), grid_of(20), "stepwise", 2, "by axis"),
    (en.Gaussian(length=0.3), grid_of(4, 3, 3), "arma", 1, "by axis"),
    (en.BrownianMotion(start=-1), UNEVEN, "auto", 2, "by axis"),
    (ROTATED, grid_of(6, 5), "circulant", 2, "aliases"),
    (ROTATED + en.Nugget(variance=0.2), grid_of(6, 5), "circulant", 1, "aliases"),
    (en.Gaussian(length=(0.7, 0.4), angle=40), grid_of(7, 6), "circulant", 1, "aliases"),
    (en.Spherical(length=0.5), grid_of(3, 4, 3), "circulant", 1, "aliases"),
    (en.Exponential(length=2), grid_of(5, 5), "circulant", 1, "aliases"),
    (en.Matern(nu=2.5, length=30), grid_of(15), "circulant", 2, "aliases"),
    (en.Exponential(length=(2, 1), angle=30), grid_of(5, 4), "multiscale", 2, "two scales"),
    (en.Exponential(length=2) + en.Nugget(variance=0.2), grid_of(6, 1, 3), "multiscale", 1, "two scales"),
    (en.Gaussian(length=(3, 2, 1), angle=40), grid_of(3, 4, 3), "multiscale", 1, "two scales"),
    (en.Matern(nu=1.5, length=30), grid_of(60), "multiscale", 2, "two scales"),
    (ROTATED, grid_of(6, 5), "cholesky", 2, "traced aliases"),
    (en.Gaussian(length=(1.2, 0.7), angle=30), grid_of(7, 6), "cholesky", 1, "traced aliases"),
    (ROTATED, UNEVEN, "auto", 2, "dense"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("covariance", "grid", "method", "levels", "kind"), CASES, ids=str)
def test_old_and_new_nodes_have_the_joint_covariance(covariance, grid, method, levels, kind):
    members = members_of(covariance, grid, method=method)
    refined = members.refine(levels)
    assert refined._generator.gaussian_fields.refinement.structures[0].refiner.names[0] == kind
    assert joint_error(refined) <= refined.covariance_error <= 1e-6
    every = (slice(None), *[slice(None, None, 2**levels)] * grid.ndim)
    assert np.array_equal(refined[:].values[every], members[:])
    assert np.array_equal(members.refine(1).refine(levels - 1)[2], refined[2])


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from([en.Exponential, en.Gaussian, en.Spherical]),
    st.tuples(st.integers(2, 6), st.integers(1, 5)),
    st.tuples(st.floats(0.1, 1), st.floats(0.1, 1)),
    st.sampled_from([0, 25]),
    st.sampled_from(["auto", "circulant"]),
)
def test_the_recorded_error_is_never_below_the_true_one(kind, sizes, lengths, angle, method):
    refined = members_of(kind(length=lengths, angle=angle), grid_of(*sizes), method=method).refine(1)
    assert joint_error(refined) <= refined.covariance_error <= 1e-6


def test_interpolation_would_fail_that_check():
    source, grid = members_of(SEPARABLE, grid_of(9))._generator, grid_of(9).refined()
    interpolation = np.array([np.interp(grid.x, grid.x[::2], unit) for unit in np.eye(9)])
    sampled = covariance_of(lambda noise, count: source.gaussian(noise, count, 0)[0] @ interpolation)
    assert np.abs(sampled - SEPARABLE.matrix(grid)).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [SEPARABLE, ROTATED, en.Gaussian(length=0.4)], ids=str)
def test_a_window_has_the_covariance_and_its_own_size(covariance):
    members = members_of(covariance, grid_of(14, 12))
    zoomed = members.refine(2, window={"x": (1.0, 1.35), "y": (-1.0, -1.5)})
    assert zoomed.grid.shape == (9, 9)
    assert joint_error(zoomed) <= zoomed.covariance_error <= 1e-6
    assert np.array_equal(zoomed[1][::4, ::4], members[1][4:7, 5:8])


def test_a_windows_cost_follows_the_window():
    window = {"x": (20, 21), "y": (-20, -21)}
    costs = [
        members_of(SEPARABLE, grid_of(n, n))
        .refine(6, window)
        ._generator.gaussian_fields.refinement.structures[0]
        .refiner.cost(6)
        for n in (200, 2000)
    ]
    assert costs[0] == costs[1]


@pytest.mark.parametrize(
    "covariance", [SEPARABLE, ROTATED, en.Gaussian(length=0.5), en.Gaussian(length=(0.6, 0.3), angle=9)], ids=str
)
def test_fields_from_elsewhere_get_the_joint_covariance(covariance):
    grid = grid_of(6, 5)
    values, vectors = np.linalg.eigh(covariance.matrix(grid))
    refiner = plan_refiner(covariance, grid, None, 1, whole_box(grid), [1e-6])

    def make(noise, count):
        noise.stream(9, 0).fill(white := np.empty((count, grid.size)))
        return refiner.refine(((white * np.sqrt(values)) @ vectors.T).reshape(-1, *grid.shape), noise, 1)[1]

    error = np.abs(covariance_of(make) - covariance.matrix(grid.refined())).max()
    assert error <= refiner.errors[0] * covariance(0, 0) <= 2e-6


@pytest.mark.slow
def test_refine_keeps_names_order_and_values_and_adds_the_right_detail():
    grid = grid_of(48, 40)  # large enough for conjugate gradients
    coarse = 5 + members_of(ROTATED, grid, 40, method="cholesky")[:].rename(x="east", y="north", realization="member").T
    fine = en.refine(coarse, ROTATED, levels=1, seed=0, mean=5)
    assert fine.dims == coarse.dims
    xr.testing.assert_equal(fine[::2, ::2], coarse)
    xr.testing.assert_identical(fine, en.refine(coarse, ROTATED, levels=1, seed=0, mean=5))

    def score(values):
        squares = (np.diff(values, axis=0) ** 2).mean(axis=(0, 1)) / 2
        return (squares.mean() - 1 + ROTATED(0.1, 0)) / (squares.std(ddof=1) / np.sqrt(40))

    assert abs(score(fine.values)) < 4
    assert abs(score(coarse.interp_like(fine).values)) > 4


@pytest.mark.parametrize(
    "covariance",
    [en.Gaussian(length=1), en.Gaussian(length=(1, 0.6), angle=20), en.Exponential(length=500, separable=True)],
    ids=str,
)
def test_data_that_the_covariance_cannot_have_made_is_refused(covariance):
    rough = members_of(en.Exponential(length=0.3), grid_of(16, 16))[0]
    with pytest.raises(en.InputError, match="cannot have come from this covariance"):
        en.refine(rough, covariance, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda members: members.refine(-1), "at least 0"),
        (lambda members: members.refine(20), "levels needs .* of memory"),
        (lambda members: members.refine(1, {"x": (9, 10)}), "overlap the grid's 0 to 0.8"),
        (lambda members: members.refine(1, {"z": (0, 1)}), "not an axis"),
        (lambda members: en.refine(members[:].where(members[:] > 0), SEPARABLE), "missing in only some"),
        (lambda members: en.refine(members[0] * np.nan, SEPARABLE), "only missing values"),
        (lambda _: members_of(SEPARABLE, en.Points(x=[0, 1])).refine(), "needs a grid"),
    ],
)
def test_bad_refinements_are_named(call, message):
    with pytest.raises(en.InputError, match=message):
        call(members_of(SEPARABLE, grid_of(5, 5)))


def test_differences_between_levels_fall_at_their_theoretical_rate():
    members = members_of(en.Exponential(length=1), grid_of(33), 400).refine(3)
    levels = members.level_convergence()
    half_step, new_share = 0.2 / 2 ** np.arange(1, 4), [32 / 65, 64 / 129, 128 / 257]
    theory = np.sqrt((1.5 - 2 * np.exp(-half_step) + 0.5 * np.exp(-2 * half_step)) * new_share)
    np.testing.assert_allclose(levels.level_difference_target, theory)
    assert (abs(levels.level_difference - theory) < 4 * levels.level_difference_stderr).all()
    assert float(levels.rate) == pytest.approx(float(levels.rate_target), abs=0.02)
    assert float(levels.rate_target) == pytest.approx(0.5, abs=0.01)
    fine, coarse = members[:], members[:][:, ::2]
    assert float(levels.level_difference[-1]) == pytest.approx(
        float(np.sqrt(((fine - coarse.interp(x=fine.x)) ** 2).mean()))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "sides", "sizes"),
    [
        (en.Matern(nu=0.3, length=(0.1, 0.29, 0.2), angle=10), (1.2, 0.5, 1.5), (34, 8, 3)),
        (en.Gaussian(length=0.556) + en.Nugget(variance=0.05), (2.1, 1.8, 0.6), (12, 12, 12)),
        (en.Matern(nu=4, length=0.109), (0.5, 2, 0.5), (6, 10, 54)),
    ],
    ids=["rough", "nugget", "smooth"],
)
def test_negative_power_that_a_coarse_torus_hides_does_not_stop_refinement(covariance, sides, sizes):
    grid = en.Grid(**{name: np.linspace(0, side, size) for name, side, size in zip("xyz", sides, sizes, strict=True)})
    assert members_of(covariance, grid).refine(1).covariance_error <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [ROTATED, en.Matern(nu=2.5, length=(30, 9))], ids=["plain", "with low modes"])
def test_the_solver_multiplies_by_what_the_torus_samples(covariance):
    grid = grid_of(60, 50)
    torus = en.RandomField(covariance, grid, method="circulant").sampler
    values = np.random.default_rng(0).normal(size=(2, grid.size))
    assert (torus.low_modes is None) == (covariance is ROTATED)
    found = TorusCovariance.of(torus, Lattice.of(covariance, grid))(values)
    np.testing.assert_allclose(found, torus.apply(torus.adjoint(values)).reshape(2, -1), atol=1e-10)
