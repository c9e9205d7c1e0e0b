"""Every linear method against the dense covariance matrix."""

import numpy as np
import pytest
from exact import sampled_covariance, true_error
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ensemble as en

METHODS = en.methods
ANY = ["cholesky", "eigen", "karhunen-loeve"]
STATIONARY = [*ANY, "circulant", "circulant-pair"]
EXACT = [*STATIONARY, "stepwise", "arma"]
SHAPES = [(1,), (2,), (12,), (13,), (6, 5), (1, 7), (8, 1), (4, 3, 5), (3, 1, 4)]


def grid_of(sizes, steps=(0.3, -0.4, 0.5)):
    return en.Grid(**{name: 2 + step * np.arange(size) for name, size, step in zip("xyz", sizes, steps, strict=False)})


def assert_exact(field, tolerance=1e-6):
    assert true_error(field) <= field.sampler.covariance_error <= tolerance


@pytest.mark.parametrize("sizes", SHAPES, ids=str)
@pytest.mark.parametrize("method", EXACT)
def test_separable_models(method, sizes):
    lengths = (0.5, 0.3, 0.4)[: len(sizes)]
    for covariance in (en.Exponential(length=lengths, variance=2, separable=True), en.Gaussian(length=lengths)):
        field = en.RandomField(covariance, grid_of(sizes), method=method)
        assert field.sampler.name == method
        assert_exact(field)


@pytest.mark.parametrize("sizes", SHAPES[4:], ids=str)
@pytest.mark.parametrize("method", STATIONARY)
def test_rotated_sums(method, sizes):
    lengths, angle = (0.9, 0.3, 0.4)[: len(sizes)], (30, 10, -50) if len(sizes) == 3 else 30
    covariance = en.Spherical(length=lengths, angle=angle) + en.Gaussian(length=0.4) + en.Nugget(variance=0.1)
    assert_exact(en.RandomField(covariance, grid_of(sizes), method=method))


@st.composite
def problems(draw):
    ndim = draw(st.integers(1, 3))
    sizes = draw(st.tuples(*[st.integers(1, (40, 9, 4)[ndim - 1])] * ndim))
    options = {
        "length": draw(st.tuples(*[st.floats(0.05, (50, 3, 0.7)[ndim - 1])] * ndim)),
        "variance": draw(st.sampled_from([1e-8, 1, 625])),
        "angle": draw(st.sampled_from([0, 0, 90, 30, -71.5])) * (ndim > 1),
        "separable": draw(st.booleans()),
    }
    kind = draw(st.sampled_from([en.Exponential, en.Gaussian, en.Spherical, en.Matern]))
    covariance = kind(**options, **({"nu": draw(st.sampled_from([0.3, 1, 2.5]))} if kind is en.Matern else {}))
    if draw(st.integers(0, 3)) == 3:
        covariance += en.Nugget(variance=0.1 * options["variance"])
    return covariance, grid_of(sizes)


APPROXIMATE = [
    METHODS.Circulant(padding=0),
    METHODS.CirculantPair(padding=2),
    METHODS.Spectral(),
    METHODS.Spectral(padding=3, complex=True),
    METHODS.KarhunenLoeve(retained_variance=0.9),
    METHODS.KarhunenLoeve(terms=2, quadrature="gauss-legendre", nodes=5),
    METHODS.Arma(order=2, numerator=[1, -0.2]),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *EXACT, *APPROXIMATE], ids=repr)
@settings(max_examples=20)
@given(problems(), st.sampled_from([1e-6, 1e-3]))
def test_the_stated_error_is_never_below_the_true_one(method, problem, tolerance):
    covariance, grid = problem
    assume(getattr(method, "name", method) not in ("arma", "stepwise") or covariance.factors(grid.ndim))
    assume(grid.size > 1 or isinstance(method, str))
    try:
        field = en.RandomField(covariance, grid, method=method, tolerance=tolerance)
    except en.InputError:
        # A long and smooth model may have no filter.
        assume(getattr(method, "name", method) != "arma")
        raise
    assume(field.sampler.noise_size < 6000)
    error = true_error(field)
    assert error <= field.sampler.covariance_error <= (tolerance if isinstance(method, str) else 1.2 * error + 1e-9)


def test_the_check_sees_a_wrong_field():
    field = en.RandomField(en.Exponential(length=(1, 0.3), angle=30), grid_of((6, 5)), method="circulant")
    mirrored = en.Exponential(length=(1, 0.3), angle=-30).matrix(field.grid)
    assert np.abs(sampled_covariance(field.sampler) - mirrored).max() > 0.1


@pytest.mark.parametrize("method", ANY)
def test_points_and_covariances_that_are_not_stationary(method):
    x, y = np.random.default_rng(0).random((2, 40))
    x[7], y[7] = x[3], y[3]
    scaled = en.Custom(lambda a, b, c, d: (1 + a) * (1 + c) * np.exp(-np.hypot(a - c, b - d)), stationary=False)
    for covariance in (en.Matern(nu=1.5, length=0.3), en.BrownianMotion(), scaled):
        assert_exact(en.RandomField(covariance, en.Points(x=x, y=y), method=method))
    assert_exact(en.RandomField(scaled, grid_of((5, 4)), method=method))


@pytest.mark.parametrize("method", ["stepwise", "arma", "auto"])
def test_uneven_axes(method):
    grid = en.Grid(x=[0, 0.1, 0.5, 0.6, 2], y=[3, 1, 0.9], z=[0, 1])
    assert_exact(en.RandomField(en.Exponential(length=(1, 2, 3), separable=True), grid, method=method), 1e-13)


def test_a_users_function_is_embedded_too():
    field = en.RandomField(
        lambda dx, dy: np.exp(-np.hypot(dx + dy / 2, dy)) * np.cos(dx), grid_of((7, 6)), method="circulant"
    )
    assert_exact(field)


@pytest.mark.parametrize("method", EXACT)
def test_eleven_nodes_have_the_closed_form(method):
    field = en.RandomField(en.Exponential(length=1, variance=4), en.Grid(x=np.linspace(0, 1, 11)), method=method)
    matrix = sampled_covariance(field.sampler)
    assert matrix.diagonal() == pytest.approx(4, abs=1e-5)
    assert matrix.diagonal(1) == pytest.approx(3.61935, abs=1e-5)


@pytest.mark.parametrize("method", ["cholesky", "eigen", "stepwise", METHODS.KarhunenLoeve(terms=75)], ids=repr)
def test_a_singular_matrix_needs_no_jitter(method):
    grid = en.Grid(x=np.arange(0, 251, 10), y=np.arange(51))
    field = en.RandomField(en.Gaussian(variance=625, length=(500, 5)), grid, method=method)
    assert np.isfinite(en.Ensemble(field, 3, seed=0)[:]).all()
    assert_exact(field, 1e-11 if isinstance(method, str) else 1e-2)


def covariance_with_node(sampler, node):
    """One row of B Bᵀ, on grids too large for the whole matrix. `adjoint` is itself checked against `apply` below."""
    unit = np.zeros((1, sampler.size))
    unit[0, node] = 1
    return sampler.apply(sampler.adjoint(unit))[0].ravel()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "grid"),
    [
        (en.Exponential(length=(1000, 8), angle=-1.8), en.Grid(x=np.arange(1024), y=np.arange(128))),
        (en.Matern(nu=1, length=0.4243), grid_of((51, 51), (0.02, 0.02))),
        (en.Exponential(length=1), grid_of((65, 65), (1 / 64, 1 / 64))),
        (en.Exponential(length=5), grid_of((65, 65), (1 / 64, 1 / 64))),
        (en.Gaussian(length=(2, 1), angle=20), grid_of((65, 65), (1 / 64, 1 / 64))),
        (en.Exponential(length=1), grid_of((17, 17, 17), [1 / 16] * 3)),
        (en.Matern(nu=2.5, length=30), grid_of((1000,), [1e-3])),
    ],
    ids=str,
)
def test_embeddings_of_long_correlations(covariance, grid):
    sampler = en.RandomField(covariance, grid, method="circulant").sampler
    noise, values = (np.random.default_rng(1).standard_normal((1, n)) for n in (sampler.noise_size, grid.size))
    assert np.vdot(sampler.apply(noise), values) == pytest.approx(np.vdot(sampler.adjoint(values), noise), rel=1e-9)
    nodes = grid.positions()
    for node in (0, grid.shape[-1] - 1, grid.size // 2):
        wanted = covariance(*(axis - axis[node] for axis in nodes))
        assert np.abs(covariance_with_node(sampler, node) - wanted).max() <= sampler.covariance_error <= 1e-6


@pytest.mark.slow
def test_a_smooth_field_is_not_roughened():
    covariance, grid = en.Gaussian(length=(0.5, 0.3), angle=20), grid_of((400, 400), (1e-3, 1e-3))
    row = covariance_with_node(en.RandomField(covariance, grid, method="circulant").sampler, 0)
    assert row[0] - row[1] == pytest.approx(1 - covariance(1e-3, 0), rel=1e-3)


def test_a_short_correlation_gets_a_small_embedding():
    sampler = en.RandomField(en.Exponential(length=0.02), grid_of((512, 512), [1 / 511] * 2)).sampler
    assert max(sampler.choices["torus"]) <= 720


@pytest.mark.parametrize("method", [*EXACT, "random-phase", "spectral"])
def test_a_realization_does_not_depend_on_its_batch(method):
    members = en.Ensemble(en.RandomField(en.Gaussian(length=0.6), grid_of((9, 7)), method=method), 41, seed=3)
    together = members[:].values
    assert np.array_equal(together, [members[index].values for index in range(41)])
    assert np.array_equal(together[3:10], members[3:10])
    assert len(np.unique(together[:, 0, 0])) == 41


@pytest.mark.parametrize(
    ("covariance", "grid", "chosen"),
    [
        (en.Exponential(length=1, separable=True), grid_of((100, 100, 100)), "arma"),
        (en.Gaussian(length=15), grid_of((100, 100, 100)), "stepwise"),
        (en.Exponential(length=3), grid_of((200, 200)), "circulant"),
        (en.Exponential(length=3), en.Points(x=[0, 1, 3], y=[1, 0, 2]), "cholesky"),
    ],
    ids=str,
)
def test_auto_takes_the_cheapest(covariance, grid, chosen):
    assert en.RandomField(covariance, grid).sampler.name == chosen


def test_auto_does_not_depend_on_the_memory(monkeypatch):
    field = en.RandomField(en.Exponential(length=3), grid_of((20, 20)))
    monkeypatch.setattr("ensemble.core.machine.memory_limit", lambda: 2**27)
    assert en.RandomField(field.covariance, field.grid).sampler.choices == field.sampler.choices


ISOTROPIC = en.Exponential(length=1)


@pytest.mark.parametrize(
    ("covariance", "grid", "options", "message"),
    [
        (ISOTROPIC, grid_of((90, 90)), {"method": "arma"}, 'separable.*method = "circulant"'),
        (ISOTROPIC, grid_of((900, 900)), {"method": "cholesky"}, 'at most 20,000 nodes.*method = "circulant"'),
        (ISOTROPIC, grid_of((101, 100)), {"method": "eigen"}, "at most 10,000 nodes"),
        (ISOTROPIC, en.Grid(x=[0, 1, 3]), {"method": "circulant"}, "even spacing, which the x axis lacks.*method ="),
        (ISOTROPIC, en.Points(x=[0, 1, 3]), {"method": "spectral"}, 'needs a grid.*method = "cholesky"'),
        (en.BrownianMotion(), grid_of((9,)), {"method": "circulant"}, "stationary"),
        (ISOTROPIC, grid_of((9, 9)), {"tolerance": 1e-20}, "tolerance of 1e-20 is met by no method"),
        (ISOTROPIC, grid_of((9, 9)), {"method": "circulent"}, "Did you mean 'circulant'"),
        (ISOTROPIC, en.Grid(x=range(10**6), y=range(10**6)), {"method": "circulant"}, "needs 8 TB of memory.*tiled"),
        (en.BrownianMotion(), en.Points(x=np.arange(30_000.0)), {}, "karhunen-loeve"),
    ],
)
def test_a_refusal_says_why_and_what_would_work(covariance, grid, options, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(covariance, grid, **options)


def test_apply_checks_its_noise():
    sampler = en.RandomField(ISOTROPIC, grid_of((9,))).sampler
    with pytest.raises(en.InputError, match=r"shape \(n, 9\)"):
        sampler.apply(np.zeros(9))
    assert sampler.apply(np.zeros((0, 9))).shape == (0, 9)
