"""Targets against dense kriging and closed forms, and standard errors against the scatter between ensembles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ensemble as en
from ensemble.reductions.sample_covariance import covariance_products, norms
from ensemble.reductions.targets import kriging

MODEL = en.Exponential(length=3.0, variance=0.5)
GRID = en.Grid(x=np.arange(14.0), y=np.arange(11.0))
LINE = en.Grid(x=np.arange(12.0))
WELLS = {"x": [2.0, 7.5, 11.0], "y": [3.0, 6.2, 1.0], "value": [1.2, 0.7, 2.0]}


def conditional(grid):
    """The simple kriging mean of the wells' logarithms, and its covariance."""
    x, y = grid.positions()
    joint = MODEL.matrix(en.Points(x=np.append(x, WELLS["x"]), y=np.append(y, WELLS["y"])))
    gains = np.linalg.solve(joint[-3:, -3:], joint[-3:, :-3]).T
    return gains @ np.log(WELLS["value"]), joint[:-3, :-3] - gains @ joint[-3:, :-3]


def lognormal(mean, matrix):
    means = np.exp(mean + matrix.diagonal() / 2)
    return np.outer(means, means) * np.expm1(matrix)


def assert_targets(members, matrix, tolerance=1e-7, **options):
    covariance = members.sample_covariance(**options)
    grid = members.grid
    maps = covariance.at({name: values[17] for name, values in zip(grid.names, grid.node_coordinates(), strict=True)})
    assert_allclose(maps.covariance_target.values.ravel(), matrix[17], atol=tolerance * matrix.max())
    varies = matrix.diagonal() > 1e-9
    correlations = matrix[17, varies] / np.sqrt(matrix[17, 17] * matrix.diagonal()[varies])
    assert_allclose(maps.correlation_target.values.ravel()[varies], correlations, atol=10 * tolerance)
    values, vectors = np.linalg.eigh(matrix)
    modes = covariance.eofs(2)
    assert_allclose(modes.eigenvalue_target, values[:-3:-1], rtol=10 * tolerance)
    assert_allclose(modes.overlap[0], abs(vectors[:, -1] @ modes.eof[0].values.ravel()), atol=1e-4)
    result = covariance.convergence([20])
    error = np.cov(members[:20].values.reshape(20, -1).T) - matrix
    allowed = 4 * result.frobenius_error_stderr.item() + 100 * tolerance
    assert_allclose(result.frobenius_error, np.linalg.norm(error) / np.linalg.norm(matrix), atol=allowed)
    assert_allclose(result.spectral_error, np.linalg.norm(error, 2) / values[-1], rtol=1e-3)
    return result


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(covariance_products, "_ALWAYS_DENSE", 0)


def test_a_gaussian_field(as_if_large):
    matrix = MODEL.matrix(GRID)
    result = assert_targets(en.Ensemble(en.RandomField(MODEL, GRID), 30, seed=1), matrix)
    expected = np.sqrt((1 + np.trace(matrix) ** 2 / np.sum(matrix**2)) / 19)
    assert_allclose(result.frobenius_expected, expected, atol=4 * result.frobenius_expected_stderr.item())


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("keeps_corrections", [True, False])
def test_a_conditional_lognormal_field(level, keeps_corrections, monkeypatch):
    if not keeps_corrections:
        monkeypatch.setattr(kriging, "_MOST_PAIRS", 0)
    field = en.RandomField(MODEL, GRID, mean=0, transform="lognormal", observations=WELLS)
    members = en.Ensemble(field, 30, seed=1).refine(level, {"x": (1, 8), "y": (2, 7)} if level else None)
    assert_targets(members, lognormal(*conditional(members.grid)), 1e-5)


@pytest.mark.slow
def test_a_lognormal_field_whose_mean_varies(as_if_large):
    members = en.Ensemble(en.RandomField(MODEL, GRID, mean=lambda x, y: x / 10, transform="lognormal"), 30, seed=1)
    assert_targets(members, lognormal(GRID.positions()[0] / 10, MODEL.matrix(GRID)))


@pytest.mark.slow
def test_many_points_take_the_samplers_product(monkeypatch):
    monkeypatch.setattr(covariance_products, "MOST_PAIRS", 0)
    points = en.Points(lon=np.linspace(170, 190, 140), lat=np.random.default_rng(0).uniform(-9, 9, 140))
    model = en.Exponential(length=500.0)
    assert_targets(en.Ensemble(en.RandomField(model, points), 30, seed=1), model.matrix(points))


@pytest.mark.slow
@pytest.mark.parametrize("wells", [None, {"x": [2.0, 7.5], "value": [1.0, 0.0]}])
def test_a_field_with_a_skewed_histogram_has_its_targets(wells):
    transform = en.NormalScore(values=stats.gamma(2).ppf(np.linspace(0.01, 0.99, 50)) - 1)
    field = en.RandomField(en.Exponential(length=3.0), LINE, transform=transform, observations=wells)
    maps = en.Ensemble(field, 40_000, seed=1).sample_covariance().at(x=5)
    for name in ("covariance", "correlation"):
        assert not (abs(maps[name] - maps[f"{name}_target"]) > 4 * maps[f"{name}_stderr"] + 1e-4).any()
    assert (abs(maps.correlation - np.exp(-abs(maps.x - 5) / 3)) > 4 * maps.correlation_stderr + 1e-4).any()


def test_several_variables_in_time():
    matrix = np.array([[1.0, 0.6], [0.6, 2.0]])
    model = en.Exponential(length=3.0, variance=matrix.tolist(), timescale=2)
    field = en.RandomField(model, LINE, variables=["a", "b"], transform={"b": "lognormal"}, time=[0, 1, 3])
    maps = en.Ensemble(field, 5, seed=1).sample_covariance().at(x=4, time=1, variable="b")
    correlations = np.exp(-abs(maps.time - 1) / 2 - abs(maps.x - 4) / 3)
    assert_allclose(maps.a_covariance_target, np.e * 0.6 * correlations)
    assert_allclose(maps.b_covariance_target, np.e**2 * np.expm1(2 * correlations))


def test_a_taper_adds_its_bias_to_the_expected_error():
    members = en.Ensemble(en.RandomField(MODEL, LINE), 20, seed=1)
    result = members.sample_covariance(taper=5).convergence([20])
    matrix = MODEL.matrix(LINE)
    taper = en.Wendland(length=5).matrix(LINE)
    squares = np.sum((taper * matrix - matrix) ** 2) + np.sum(taper**2 * (matrix**2 + 0.25)) / 19
    assert_allclose(result.frobenius_expected, np.sqrt(squares) / np.linalg.norm(matrix))
    assert_allclose(
        result.frobenius_error * result.frobenius_norm, np.linalg.norm(taper * np.cov(members[:].T) - matrix)
    )


def test_a_repeated_eigenvalue_does_not_spoil_the_overlap():
    square = en.Grid(x=np.arange(4.0), y=np.arange(4.0))
    modes = en.Ensemble(en.RandomField(MODEL, square), 4000, seed=1).sample_covariance().eofs(3)
    assert (modes.overlap > 0.99).all()


def test_a_law_that_is_not_known_says_so():
    field = en.RandomField(MODEL, LINE, transform=np.tanh)
    covariance = en.Ensemble(field, 20, seed=1).sample_covariance()
    assert "transform of your own" in covariance.at(x=1).target_reason
    assert covariance.convergence().norms_reference == "halves"


@pytest.mark.parametrize("mean", [0.0, None])
def test_a_conditional_field_in_time(mean):
    wells = {"x": [2.0, 7.5, 2.0], "time": [1, 1, 3], "value": [1.0, 0.0, 0.5]}
    model = en.Exponential(length=3.0, variance=0.7, timescale=2) + en.Exponential(length=9.0, variance=0.4)
    field = en.RandomField(model, LINE, mean=mean, time=[0, 1, 2, 3], observations=wells)
    x = np.append(np.tile(np.arange(12.0), 4), wells["x"])
    time = np.append(np.arange(4).repeat(12), wells["time"])
    distances = abs(x[:, None] - x)
    joint = 0.7 * np.exp(-distances / 3 - abs(time[:, None] - time) / 2) + 0.4 * np.exp(-distances / 9)
    joint += 1e7 * (mean is None)  # an unknown mean is one of a huge variance
    matrix = joint[:-3, :-3] - joint[:-3, -3:] @ np.linalg.solve(joint[-3:, -3:], joint[-3:, :-3])
    covariance = en.Ensemble(field, 5, seed=1).sample_covariance()
    maps = covariance.at(x=4, time=2)
    assert_allclose(maps.covariance_target.values.ravel(), matrix[28], atol=1e-6)
    assert_allclose(maps.correlation_target[0, 0], matrix[28, 0] / np.sqrt(matrix[28, 28] * matrix[0, 0]), atol=1e-6)
    assert_allclose(covariance.eofs(2).eigenvalue_target, np.linalg.eigvalsh(matrix)[:-3:-1], rtol=1e-6)


def test_the_fitted_rate_has_an_honest_error():
    counts = 10.0 * 2 ** np.arange(6)
    factor = np.linalg.cholesky(np.minimum.outer(counts, counts) / np.maximum.outer(counts, counts))
    scatter = 0.1 * np.random.default_rng(0).normal(size=(300, 6)) @ factor.T
    rates, errors = np.array([norms.fitted_rate(counts, np.exp(row) / np.sqrt(counts)) for row in scatter]).T
    assert_allclose([rates.mean(), np.sqrt(np.mean(errors**2))], [0.5, rates.std()], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("design", "transform"), [("random", None), ("random", "lognormal"), ("sobol", None)])
def test_stated_errors_match_the_scatter_between_ensembles(design, transform):
    field = en.RandomField(en.Exponential(length=3.0, variance=0.3), LINE, transform=transform)
    squares = []
    for seed in range(40):
        covariance = en.Ensemble(field, 512, seed=seed, design=design).sample_covariance()
        maps = covariance.at(x=4).sel(x=6)
        modes = covariance.eofs(1).isel(mode=0)
        result = covariance.convergence([512]).isel(samples=0)
        actual = [maps[name] - maps[f"{name}_target"] for name in ("covariance", "correlation")]
        actual += [modes.eigenvalue - modes.eigenvalue_target, np.sqrt(1 - modes.overlap**2), result.frobenius_error]
        stated = [maps.covariance_stderr, maps.correlation_stderr, modes.eigenvalue_stderr, modes.eof_stderr]
        squares.append(np.square([actual, [*stated, result.frobenius_expected]]))
    actual, stated = np.sqrt(np.mean(squares, axis=0))
    if design == "sobol":  # the errors are widened by Student's t, and the expected norm is that without a design
        assert actual[2] < 0.5 * modes.eigenvalue * np.sqrt(2 / 512)
        assert_allclose(actual[:4], stated[:4] / 1.2, rtol=0.35)
    else:
        assert_allclose(actual, stated, rtol=0.35)


@pytest.mark.parametrize(
    "domain", [GRID, en.Points(*np.random.default_rng(0).uniform(0, 9, (2, 30)))], ids=["grid", "points"]
)
def test_every_sampler_has_the_modes_of_the_expansion(domain):
    expansion = en.RandomField(MODEL, domain, method=en.methods.KarhunenLoeve(terms=4))
    field = en.RandomField(MODEL, domain)
    for at in (None, en.Points(x=[0.3, 5.1], y=[2.2, 7.0])):
        modes = field.modes(at, terms=4)
        assert_allclose(modes.eigenvalue, expansion.modes(at).eigenvalue, rtol=1e-9)
        assert_allclose(modes.eigenfunction, expansion.modes(at).eigenfunction, atol=1e-5)
    assert (field.modes().sizes["term"], expansion.modes(terms=2).sizes["term"]) == (20, 2)


def test_several_variables_have_modes_in_common():
    matrix = np.array([[1.0, 0.6], [0.6, 2.0]])
    joint = en.RandomField(en.Exponential(length=3.0, variance=matrix.tolist()), LINE, variables=["a", "b"]).modes()
    alone = en.RandomField(en.Exponential(length=3.0), LINE).modes().eigenvalue
    assert_allclose(joint.eigenvalue, np.sort(np.outer(alone, np.linalg.eigvalsh(matrix)).ravel())[::-1][:20])
    assert joint.b_eigenfunction.dims == ("term", "x")
