"""What is particular to each of the papers' generators."""

from itertools import product

import numpy as np
import pytest
from exact import sampled_covariance, true_error
from scipy import signal, stats

import ensemble as en
from ensemble.sampling.arma.method import Arma
from ensemble.sampling.expansion.karhunen_loeve import KarhunenLoeve
from ensemble.sampling.fourier.spectral import Spectral

UNIT = en.Grid(x=np.linspace(0, 1, 1001))
ZHU = en.Grid(x={"step": 1 / 5, "size": 50}, y={"step": 1 / 4, "size": 50}, z={"step": 1 / 3, "size": 50})


def fields(covariance, grid, method, count):
    return en.Ensemble(en.RandomField(covariance, grid, method=method), count, seed=11)[:].values


def largest_score(values, wanted):
    """Of the sample covariance matrix against `wanted`, in the standard errors of Gaussian fields."""
    values = values.reshape(len(values), -1)
    error = np.sqrt((np.outer(wanted.diagonal(), wanted.diagonal()) + wanted**2) / len(values))
    return np.abs((values.T @ values / len(values) - wanted) / error).max()


def test_a_pair_is_two_independent_fields():
    covariance, grid = en.Exponential(length=(2, 0.7), angle=30), en.Grid(x=np.arange(4), y=np.arange(3))
    values, wanted = fields(covariance, grid, "circulant-pair", 20_000), covariance.matrix(grid)
    assert largest_score(values.reshape(10_000, -1), np.kron(np.eye(2), wanted)) < 4.5
    assert largest_score(np.repeat(values[::2], 2, axis=0).reshape(10_000, -1), np.kron(np.eye(2), wanted)) > 4.5


@pytest.mark.parametrize("sizes", [(6,), (5, 4), (3, 2, 3)])
def test_random_phases_have_the_covariance(sizes):
    grid = en.Grid(**{name: np.arange(size) for name, size in zip("xyz", sizes, strict=False)})
    covariance = en.Exponential(length=(3, 1, 1)[: len(sizes)], angle=25 * (len(sizes) > 1))
    values = fields(covariance, grid, "random-phase", 20_000)
    assert largest_score(values, covariance.matrix(grid)) < 4.5
    assert largest_score(0.96 * values, covariance.matrix(grid)) > 4.5


def test_random_phases_are_not_gaussian():
    covariance, grid = en.Exponential(length=20), en.Grid(x=np.arange(6))
    assert stats.normaltest(fields(covariance, grid, "random-phase", 5000)[:, 0]).pvalue < 1e-10
    assert stats.normaltest(fields(covariance, grid, "circulant", 5000)[:, 0]).pvalue > 1e-3


def power(*k):
    return 3 / (1 + sum((weight * part) ** 2 for weight, part in zip((0.5, 0.2, 0.3), k, strict=False))) ** 2


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sizes", [(100, 100), (101, 101), (8, 10), (7,), (4, 5, 6)], ids=str)
def test_spectral_gives_each_wavenumber_its_power(sizes, is_complex):
    steps = (0.5, 0.25, 2.0)[: len(sizes)]
    grid = en.Grid(**{name: step * np.arange(size) for name, size, step in zip("xyz", sizes, steps, strict=False)})
    sampler = en.RandomField(en.PowerSpectrum(power), grid, method=Spectral(periodic=True, complex=is_complex)).sampler
    # On a plane, the noise values of one wavenumber along x feed different modes, so they can go in together.
    groups = np.arange(sampler.noise_size) % (2 * sizes[0] if sizes[0] >= 100 else sampler.noise_size)
    values = sampler.apply(np.unique(groups)[:, None] == groups)
    found = (np.abs(np.fft.fftn(values, axes=range(1, values.ndim))) ** 2).sum(axis=0) * np.prod(steps) / grid.size
    variance = (np.abs(values) ** 2).sum() / grid.size
    wavenumbers = [2 * np.pi * np.fft.fftfreq(size, step) for size, step in zip(sizes, steps, strict=True)]
    asked = power(*np.meshgrid(*wavenumbers, indexing="ij")).T
    np.testing.assert_allclose(found, asked, rtol=1e-9)
    # Parseval: the variance is the integral of the power over (2π)^d.
    assert variance == pytest.approx(asked.sum() / np.prod(np.multiply(sizes, steps)))
    assert sampler.covariance_error < 1e-12


def test_a_spectrum_is_in_physical_units():
    grid = en.Grid(x=0.05 * np.arange(200))
    spectrum = en.PowerSpectrum(lambda k: 2 * np.sqrt(np.pi) * 0.5 * np.exp(-((0.5 * k) ** 2) / 4))
    row = sampled_covariance(en.RandomField(spectrum, grid, method=Spectral(periodic=True)).sampler)[0]
    np.testing.assert_allclose(row[:60], en.Gaussian(length=0.5, variance=2)(grid.x[:60]), atol=1e-12)


def test_wrapping_around_is_an_error_unless_it_is_asked_for():
    covariance, grid = en.Exponential(length=3), en.Grid(x=np.arange(40))
    assert en.RandomField(covariance, grid, method="spectral").sampler.covariance_error == pytest.approx(
        np.exp(-1 / 3), 1e-4
    )
    periodic = en.RandomField(covariance, grid, method=Spectral(periodic=True)).sampler
    assert periodic.covariance_error < 1e-12
    assert sampled_covariance(periodic)[0, -1] == pytest.approx(np.cosh(19 / 3) / np.cosh(20 / 3), abs=1e-12)


def first_row(sampler):
    """The covariance between node 0 and every node."""
    rows = (sampler.apply(np.eye(500, sampler.noise_size, start)) for start in range(0, sampler.noise_size, 500))
    return sum(np.tensordot(part.reshape(500, -1)[:, 0], part, 1) for part in rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "sizes", "periods"),
    [
        (en.Gaussian(length=33.85), (100, 100), 3),
        (en.Exponential(length=(30, 9), angle=25, variance=3) + en.Nugget(variance=0.5), (70, 41), 20),
        (en.Exponential(length=(9, 4, 2), separable=True), (20, 1, 6), 16),
        (en.Spherical(length=50), (40, 37), 3),
        (en.Matern(nu=1.5, length=2), (18, 9, 5), 9),
        (en.Exponential(length=900), (300,), 120),
        (en.Custom(lambda dx: np.exp(-(dx**2) / 400)), (30,), 6),
    ],
    ids=["smooth", "rotated", "separable", "spherical", "3-d", "long", "custom"],
)
def test_a_periodic_field_has_the_sum_over_images_scaled_to_the_variance(covariance, sizes, periods):
    grid = en.Grid(**{name: np.arange(size) for name, size in zip("xyz", sizes, strict=False)})
    sampler = en.RandomField(covariance, grid, method=Spectral(periodic=True)).sampler
    lags, shifts = (
        np.indices(grid.shape)[::-1],
        (size * np.arange(-periods, periods + 1) if size > 1 else [0] for size in sizes),
    )
    total = sum(covariance(*(lag + by for lag, by in zip(lags, shift, strict=True))) for shift in product(*shifts))
    np.testing.assert_allclose(first_row(sampler), total / total.flat[0] * covariance(*[0] * len(sizes)), atol=1e-11)
    assert sampler.covariance_error < 1e-11


def test_a_long_periodic_field_agrees_with_its_model():
    grid = en.Grid(x=range(100), y=range(100))
    field = en.RandomField(en.Gaussian(length=33.85), grid, method=Spectral(periodic=True))
    found = en.Ensemble(field, 2000, seed=1).statistics()
    assert (found.verdict, float(found.variance_target)) == ("agrees", pytest.approx(1))


def test_a_short_periodic_field_has_the_values_of_the_plain_spectral_method():
    grid = en.Grid(x=range(40), y=range(31))
    fields = (en.RandomField(en.Gaussian(length=2), grid, method=Spectral(periodic=p)) for p in (True, False))
    np.testing.assert_array_equal(*(en.Ensemble(field, 2, seed=1)[:] for field in fields))


def test_a_sum_over_images_that_is_cut_short_says_so(caplog):
    grid = en.Grid(x=range(3), y=range(3))
    en.RandomField(en.Exponential(length=1e4), grid, method=Spectral(periodic=True))
    assert caplog.text.count("stops after 511 on each side") == 1


def test_a_complex_field_is_circular():
    sampler = en.RandomField(en.Gaussian(length=2), en.Grid(x=np.arange(21)), method=Spectral(complex=True)).sampler
    rows = sampler.apply(np.eye(sampler.noise_size))
    assert np.abs(rows.T @ rows).max() < 1e-14 < rows.imag.std()


@pytest.mark.parametrize(("rule", "accuracy"), [("equal", 3e-3), ("trapezoid", 3e-5), ("gauss-legendre", 3e-5)])
def test_eigenvalues_of_the_exponential(rule, accuracy):
    modes = en.RandomField(en.Exponential(length=1), UNIT, method=KarhunenLoeve(terms=5, quadrature=rule)).modes()
    known = [0.73881081, 0.13800378, 0.04508849, 0.02132893, 0.01227891]
    np.testing.assert_allclose(modes.eigenvalue, known, rtol=accuracy)


def test_brownian_modes_are_sines_at_any_points():
    k, t = np.arange(1, 7), np.random.default_rng(0).random(50)
    for covariance, frequency in ((en.BrownianMotion(), (k - 0.5) * np.pi), (en.BrownianBridge(), k * np.pi)):
        modes = en.RandomField(covariance, UNIT, method=KarhunenLoeve(terms=6)).modes(en.Points(x=t))
        np.testing.assert_allclose(modes.eigenvalue, frequency**-2, rtol=1e-4)
        np.testing.assert_allclose(modes.eigenfunction, np.sqrt(2) * np.sin(np.outer(frequency, t)), atol=2e-4)


@pytest.mark.parametrize("separable", [False, True])
def test_leading_modes_match_a_dense_solve_repeated_ones_included(separable):
    covariance, grid = (
        en.Exponential(length=0.5, separable=separable),
        en.Grid(x=np.linspace(0, 1, 40), y=np.linspace(0, 1, 40)),
    )
    modes = en.RandomField(covariance, grid, method=KarhunenLoeve(terms=30, quadrature="eole")).modes()
    np.testing.assert_allclose(
        modes.eigenvalue, np.linalg.eigvalsh(covariance.matrix(grid) / 1600)[::-1][:30], rtol=1e-8
    )
    functions = modes.eigenfunction.values.reshape(30, -1)
    np.testing.assert_allclose(functions @ functions.T / 1600, np.eye(30), atol=1e-6)


def test_retained_variance_takes_the_fewest_terms():
    field = en.RandomField(en.Exponential(length=1), UNIT, method=KarhunenLoeve(retained_variance=0.95))
    assert field.sampler.noise_size == 5  # the known eigenvalues sum to 0.943 after four, and to 0.956 after five


@pytest.mark.parametrize("order", [(8, 7, 7), (16, 14, 14)])
def test_maximum_entropy_filters_match_the_moments_at_the_papers_orders(order):
    sampler = en.RandomField(en.Gaussian(length=1), ZHU, method=Arma(order=order, numerator=[1, -0.2])).sampler
    worst = 0
    for (b, a), lags, step in zip(sampler.coefficients, order, ZHU.steps, strict=True):
        assert (len(a), b[1] / b[0]) == (lags + 1, pytest.approx(-0.2))
        assert np.abs(np.roots(a)).max() < 1
        response = signal.lfilter(b, a, np.arange(20_000) == 0)
        errors = [response[: len(response) - lag] @ response[lag:] - np.exp(-((lag * step) ** 2)) for lag in range(50)]
        assert np.abs(errors[: lags + 1]).max() < 1e-7
        worst = max(worst, np.abs(errors).max())
    assert 0.05 < worst == pytest.approx(sampler.covariance_error, rel=1e-4)


def test_a_filter_is_stationary_from_its_first_node():
    field = en.RandomField(
        en.Gaussian(length=1), en.Grid(x=np.arange(40) / 5), method=Arma(order=8, numerator=[1, -0.2])
    )
    matrix = sampled_covariance(field.sampler)
    np.testing.assert_allclose(matrix[1:, 1:], matrix[:-1, :-1], atol=1e-9)


def test_without_an_order_the_filter_meets_the_tolerance():
    sampler = en.RandomField(en.Gaussian(length=1), ZHU, method="arma").sampler
    assert sampler.covariance_error <= 1e-6
    assert max(sampler.choices["taps"]) <= 30


def test_the_cascade_needs_no_burn_in():
    field = en.RandomField(en.Exponential(length=1), en.Grid(x=0.01 * np.arange(100)), method="arma")
    assert true_error(field) < 1e-13
    ((b, a),) = field.sampler.coefficients
    assert [*b, *a] == pytest.approx([np.sqrt(1 - np.exp(-0.02)), 1, -np.exp(-0.01)])


@pytest.mark.parametrize("shape", [(70_001,), (300, 250), (41, 35, 33)], ids=str)
def test_the_cascade_is_lfilter_across_its_slabs(shape):
    grid = en.Grid(**{name: np.arange(size) for name, size in zip("xyz", shape[::-1], strict=False)})
    sampler = en.RandomField(en.Exponential(length=4, separable=True), grid, method="arma").sampler
    expected = noise = np.random.default_rng(0).standard_normal(shape)
    a = np.exp(-1 / 4)
    for axis in range(len(shape)):
        start = np.take(expected, [0], axis) * (1 - np.sqrt(1 - a * a))
        expected = signal.lfilter([np.sqrt(1 - a * a)], [1, -a], expected, axis, start)[0]
    np.testing.assert_allclose(sampler.apply(noise.reshape(1, -1))[0], expected, atol=1e-13)
