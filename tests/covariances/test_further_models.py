"""The further models, products, infinite lengths and the power variogram, against formulas and dense matrices."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from exact import covariance_of, sampled_covariance, true_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ensemble as en

inf = math.inf
RANDOM = np.random.default_rng(0)
DOMAINS = {
    "line": en.Grid(x=np.arange(40)),
    "plane": en.Grid(x=np.arange(13), y=-1.5 * np.arange(9)),
    "uneven": en.Grid(x=[0, 1, 3, 7, 8, 15], z=[0, 0.5, 2, 9]),
    "block": en.Grid(x=np.arange(6), y=np.arange(5), z=np.arange(4)),
    "map": en.Points(*RANDOM.uniform(0, 15, (2, 50))),
    "cloud": en.Points(*RANDOM.uniform(0, 3, (3, 12))),
}
LARGE = en.Grid(x=np.arange(200), y=np.arange(200))


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (en.Stable(alpha=0.7, length=2), lambda r: np.exp(-(r**0.7))),
        (en.RationalQuadratic(alpha=3, length=2), lambda r: (1 + r**2 / 6) ** -3),
        (en.Cubic(length=2), lambda r: (r < 1) * (1 - 7 * r**2 + 35 / 4 * r**3 - 7 / 2 * r**5 + 3 / 4 * r**7)),
        (en.Wendland(length=2), lambda r: (r < 1) * (1 - 10 * r**2 + 20 * r**3 - 15 * r**4 + 4 * r**5)),
        (en.Circular(length=2), lambda r: special.betainc(1.5, 0.5, np.maximum(1 - r**2, 0))),
        (en.HoleEffect(length=2), lambda r: special.spherical_jn(0, r)),
        (en.Bessel(length=2), lambda r: special.jv(0, r)),
    ],
    ids=lambda item: getattr(item, "model", ""),
)
def test_formulas_and_large_grids(model, formula):
    r = np.linspace(0, 5, 41)
    assert model(1.2 * r, 1.6 * r) == pytest.approx(formula(r), abs=1e-13)
    by_range = type(model)(**model.settings() | {"length": None, "practical_range": 7.0})
    assert by_range(7.0) == pytest.approx(0 if model.has_finite_range else math.exp(-3), abs=1e-12)
    assert en.RandomField(model.model_copy(update={"length": 8.0}), LARGE).sampler.covariance_error <= 1e-6


@pytest.mark.parametrize("kind", [en.Circular, en.Bessel])
def test_plane_models_are_refused_in_space(kind):
    with pytest.raises(en.InputError, match=f"is {kind.model}, which is not a covariance in three dimensions"):
        en.RandomField(en.Gaussian(length=1) * kind(length=3), DOMAINS["block"])
    with pytest.raises(en.InputError, match="on the sphere"):
        en.RandomField(kind(length=3), en.Points(lon=[0, 1], lat=[0, 1]))
    assert true_error(en.RandomField(kind(length=(3, 2, inf), angle=20), DOMAINS["block"])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("kind", [en.Bessel, en.HoleEffect])
def test_waves_have_the_covariance(kind, domain):
    grid = DOMAINS[domain]
    lengths = (0.9, 2.0, inf if kind is en.Bessel else 1.3)[: grid.ndim]
    model = kind(length=lengths, variance=3, angle=(0, 30, (30, 10, -50))[grid.ndim - 1])
    field = en.RandomField(model, grid, method="waves")
    assert true_error(field) <= field.sampler.covariance_error <= (1e-12 if grid.axes else 1e-6)
    members = en.Ensemble(field, 20, seed=1)
    assert (members[:].values[17] == members[17].values).all()


@pytest.mark.parametrize("kind", [en.Bessel, en.HoleEffect])
def test_waves_across_a_large_site(kind):
    grid = en.Grid(x=[0, 1, 50, 198, 199], y=[0, 2, 120, 199])
    field = en.RandomField(kind(length=2), grid, method="waves")
    assert true_error(field) <= field.sampler.covariance_error < 1e-11
    with pytest.raises(en.InputError, match=r"too many waves.*damp the hole effect"):
        en.RandomField(kind(length=1e-3), LARGE, method="waves")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "model"),
    [
        ("plane", en.Spherical(length=(inf, 5)) + en.Exponential(length=3) + en.Nugget(variance=0.1)),
        ("plane", en.Exponential(length=(inf, 5), angle=20) + en.Bessel(length=2)),
        ("plane", en.Gaussian(length=(inf, 5), angle=90) + en.Cubic(length=inf)),
        ("uneven", en.Power(alpha=0.6, length=(inf, 1))),
        ("block", en.HoleEffect(length=(inf, inf, 1)) * en.Exponential(length=(4, 2, inf), angle=-30, variance=2)),
        ("block", en.Spherical(length=(4, inf, 3), angle=(0, 25, 0))),
        ("block", en.Spherical(length=(4, inf, 3), angle=(10, 25, 5))),
        ("block", en.Power(alpha=1.7, length=(3, 2, 1))),
        ("plane", en.Power(alpha=1.2, length=(3, 1), angle=30) + en.Nugget()),
        ("map", en.Power(alpha=0.5) + en.Exponential(length=(inf, 2))),
    ],
)
def test_parts_have_the_covariance(domain, model):
    field = en.RandomField(model, DOMAINS[domain], method="parts")
    assert true_error(field) <= field.sampler.covariance_error <= 1e-6


@settings(max_examples=6)
@given(st.floats(0.05, 1.99))
def test_the_power_variogram_is_exact_across_its_site_and_valid_beyond(alpha):
    model = en.Power(alpha=alpha, variance=3, length=2).across(DOMAINS["line"])
    lags, sill = np.linspace(0, 39, 200), model(0)
    assert model.semivariance(lags) == pytest.approx(3 * (lags / 2) ** alpha, abs=1e-12 * sill)
    rough, wide = model.split(1)
    assert sum(wide, rough)(lags) == pytest.approx(model(lags), abs=1e-12 * sill)
    assert np.linalg.eigvalsh(model.matrix_at(list(np.random.default_rng(1).uniform(0, 90, (3, 80)))))[0] > 0


def kriged(semivariance, wells, places):
    """Ordinary kriging, written with the variogram."""
    count = len(wells["value"])

    def between(a, b):
        return semivariance(a["x"][:, None] - b["x"], a["y"][:, None] - b["y"])

    system = np.block([[between(wells, wells), np.ones((count, 1))], [np.ones((1, count)), 0]])
    right = np.vstack([between(wells, places), np.ones(len(places["x"]))])
    weights = np.linalg.solve(system, right)
    return wells["value"] @ weights[:-1], (weights * right).sum(axis=0)


@pytest.mark.parametrize(
    "model",
    [
        en.Power(alpha=1.5, variance=0.1),
        en.Bessel(length=1.5) + en.Nugget(variance=0.1),
        en.HoleEffect(length=1) * en.Exponential(length=9),
        en.Exponential(length=(inf, 4)) + en.Cubic(length=6),
    ],
    ids=str,
)
def test_conditioning_is_ordinary_kriging(model):
    from ensemble.api.field import definition_of
    from ensemble.numerics.noise import NoNoise

    grid = DOMAINS["plane"]
    wells = {"x": np.array([2, 7.3, 11.5, 30]), "y": np.array([-3, -8.2, -1.1, 9]), "value": np.array([1, -1, 0.5, 2])}
    generator = definition_of(en.RandomField(model, grid, observations=wells)).generator
    mean = generator.realize(NoNoise(0), 1)[0]
    variance = covariance_of(lambda noise, count: generator.realize(noise, count)[0] - mean).diagonal()
    wanted = kriged(model.semivariance, wells, dict(zip("xy", grid.positions(), strict=True)))
    assert mean.ravel() == pytest.approx(wanted[0], abs=1e-6)
    assert variance == pytest.approx(wanted[1], abs=1e-5)


def test_what_a_power_variogram_cannot_do():
    with pytest.raises(en.InputError, match="has no variance"):
        en.RandomField(en.Power(alpha=1), DOMAINS["line"], transform=en.Lognormal(mean=1, std=1))
    with pytest.raises(en.InputError, match="no covariance to multiply"):
        en.Power(alpha=1) * en.Gaussian(length=1)
    with pytest.raises(en.InputError, match="Use semivariance"):
        en.Power(alpha=1)(3.0)


def test_products_multiply_out():
    first, second = en.Exponential(length=3, variance=2) + en.Nugget(variance=0.5), en.Bessel(length=2, variance=3)
    lags = np.arange(5.0)
    assert (first * second)(lags) == pytest.approx(first(lags) * second(lags))
    assert (first * second).split_nugget()[1] == 1.5
    assert (2 * first * second * 3)(lags) == pytest.approx(6 * first(lags) * second(lags))
    with pytest.raises(en.InputError, match="above zero"):
        first * -1


@pytest.mark.slow
def test_a_workflow_with_these_models_runs_and_extends(tmp_path, cli):
    (tmp_path / "flow.toml").write_text(
        "realizations = 4\nseed = 1\n"
        "grid = { x = { step = 1, size = 60 }, y = { step = 1, size = 50 } }\n"
        '[[covariance]]\nmodel = "product"\n'
        'parts = [{ model = "hole-effect", length = [inf, 2] }, { model = "exponential", length = [30, inf] }]\n'
        '[[covariance]]\nmodel = "bessel"\nlength = 3\n[[covariance]]\nmodel = "power"\nalpha = 1\nvariance = 0.01\n'
    )
    cli("run", "flow.toml")
    json.loads((tmp_path / "runs/flow/run.json").read_text(), parse_constant=pytest.fail)
    model = en.HoleEffect(length=(inf, 2)) * en.Exponential(length=(30, inf)) + en.Bessel(length=3)
    field = en.RandomField(model + en.Power(alpha=1, variance=0.01), en.Grid(x=range(60), y=range(50)))
    members = en.Ensemble(field, 6, seed=1)
    assert (members.run(tmp_path / "runs/flow").fields().field.values == members[:].values).all()


@pytest.mark.slow
def test_a_users_class_keeps_its_name_when_ours_loads_later():
    script = (
        "import ensemble as en\n"
        "class Mine(en.Covariance):\n"
        "    model = 'cubic'\n"
        "    def at(self, lags): return 0.5 ** abs(lags[0])\n"
        "assert type(en.RandomField({'model': 'cubic'}, en.Grid(x=[0, 1])).covariance) is Mine\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_lognormal_field_by_the_correlation_of_its_values():
    model, grid = en.Exponential(length=4, variance=0.8) + en.Nugget(variance=0.2), DOMAINS["plane"]
    field = en.RandomField(model, grid, transform=en.Lognormal(mean=2, std=3, correlation_of="values"))
    of_values = np.expm1(field.transform.log_variance * sampled_covariance(field.sampler)) / 1.5**2
    assert of_values == pytest.approx(model.matrix(grid), abs=1e-5)
    with pytest.raises(en.InputError, match="cannot go below"):
        en.RandomField(en.Bessel(length=1), grid, transform=field.transform)
    with pytest.raises(en.InputError, match="no covariance"):
        en.RandomField(en.Gaussian(length=3), grid, transform=en.Lognormal(mean=1, std=9, correlation_of="values"))


def test_a_normal_score_field_by_the_correlation_of_its_values():
    values, pair = stats.lognorm(1.2).ppf(np.linspace(0.01, 0.99, 60)), en.Points(x=[0, 1])
    nodes = np.linspace(-7, 7, 1001)
    weights = np.outer(*[stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()] * 2)
    for meaning, is_met in (("values", True), ("gaussian", False)):
        transform = en.NormalScore(values=values, correlation_of=meaning)
        rho = sampled_covariance(en.RandomField(en.Exponential(length=1), pair, transform=transform).sampler)[0, 1]
        to_values = transform.point_map(1.0, None)
        first, second = (
            to_values(nodes[:, None] + 0 * nodes),
            to_values(rho * nodes[:, None] + (1 - rho**2) ** 0.5 * nodes),
        )
        matrix = np.cov(first.ravel(), second.ravel(), aweights=weights.ravel())
        assert (abs(matrix[0, 1] / matrix[0, 0] - math.exp(-1)) < 1e-3) == is_met


@pytest.mark.parametrize("grid", [en.Grid(x=range(70), y=range(60)), en.Points(*RANDOM.uniform(0, 60, (2, 500)))])
def test_common_noise(grid):
    models = [en.Exponential(length=4), en.Gaussian(length=4), en.Spherical(length=(12, 8), angle=30) + en.Nugget()]
    fields = [en.RandomField(model, grid, method="common-noise") for model in models]
    assert max(field.sampler.covariance_error for field in fields) <= 1e-6
    assert np.corrcoef([en.Ensemble(field, 4, seed=1)[:].values.ravel() for field in fields]).min() > 0.6
    if grid.axes:
        lags = [np.arange(60), np.arange(60)]
        assert fields[2].sampler.covariance_at(lags) == pytest.approx(models[2](*lags), abs=1e-6)
        with pytest.raises(en.InputError, match="torus = 4"):
            en.RandomField(en.Exponential(length=100), grid, method="common-noise")
    else:
        assert true_error(fields[1]) <= fields[1].sampler.covariance_error


@pytest.mark.slow
def test_readings_under_an_infinite_length_share_their_residuals():
    from ensemble.conditioning.sequential import sequential_padding
    from ensemble.sampling.choice import pose

    grid, model = en.Grid(x=range(60), z=range(12)), en.Exponential(length=(inf, 2)) + en.Gaussian(length=(4, 2))
    places = list(np.random.default_rng(0).uniform(0, [[59], [11]], (2, 40)))
    padding = sequential_padding(
        pose(en.methods.Auto(), model, grid, 1e-2), places, grid, (np.arange(12), np.arange(60))
    )
    operator, wide = padding.operator, padding.problem.grid
    weights = operator.transposed(np.eye(40))
    with_nodes = padding.product(weights.copy())
    wanted = model.between([axis[:, None] for axis in places], wide.positions())
    assert np.abs(with_nodes - wanted).max() / 2 <= operator.error < 1e-2
    among = with_nodes @ weights.T + operator.residual.T @ operator.residual
    assert np.abs(among - model.matrix_at(places)).max() / 2 <= 2 * operator.error
