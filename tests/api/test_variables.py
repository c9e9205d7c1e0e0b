"""Several variables, against dense matrices."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ensemble as en
from ensemble.api.field import definition_of
from ensemble.numerics.noise import PhiloxNoise

NAMES = ["c", "phi"]
B, S, N = np.array([[1.0, -0.6], [-0.6, 2.0]]), np.array([[0.5, 1.0], [1.0, 2.0]]), np.array([[0.1, 0.05], [0.05, 0.2]])
MODEL = en.Exponential(length=3, variance=B) + en.Gaussian(length=2, variance=S) + en.Nugget(variance=N)
GRID = en.Grid(x=range(5), y=range(4))
# On a node, on nodes of level 1 alone, between all nodes and outside the grid; together and apart.
TABLE = pd.DataFrame(
    {
        "x": [1.0, 2.5, 3.3, 4.0, -1.2, 0.5],
        "y": [1.0, 2.0, 0.7, 3.0, 2.2, 0.5],
        "c": [0.3, -1.0, 0.8, np.nan, 0.1, np.nan],
        "phi": [1.0, np.nan, -0.5, 2.0, np.nan, -0.7],
    }
)
MEUSE = Path(__file__).parents[3] / "shared" / "data" / "meuse.csv"


@dataclass(frozen=True)
class Basis(PhiloxNoise):
    """Realization 0 gets no noise, and each later one a single 1. `places` numbers the values as they are asked for."""

    places: dict = None

    def fill(self, out, position=0):
        out[:] = 0.0
        for column in range(out.shape[1]):
            row = self.places.setdefault((self.purpose, position + column), len(self.places) + 1) - self.first
            if 0 <= row < len(out):
                out[row, column] = 1.0


def exact_moments(members):
    """The mean and the covariance that the realizations have, from their linear map."""
    noise, generator = Basis(0, places={}), members._generator
    generator.untransformed(noise, 1, members.level)
    rows = generator.untransformed(noise, len(noise.places) + 1, members.level)[-1]
    rows = rows.reshape(len(rows), -1)
    return rows[0], (rows[1:] - rows[0]).T @ (rows[1:] - rows[0])


def cokriging(model, grid, table, terms, errors=(0, 0)):
    """By the textbook's system with Lagrange multipliers. `terms` gives each variable's drift at some places."""
    nodes = np.column_stack(grid.positions())
    seen = [(row.x, row.y, at, getattr(row, name)) for at, name in enumerate(NAMES) for row in table.itertuples()]
    seen = np.array([row for row in seen if np.isfinite(row[3])])
    wanted = np.array([(*node, at) for at in range(2) for node in nodes])

    def covariance(a, b):
        values = model(a[:, None, 0] - b[:, 0], a[:, None, 1] - b[:, 1])
        return values[np.arange(len(a))[:, None], np.arange(len(b)), a[:, None, 2].astype(int), b[:, 2].astype(int)]

    def drift(a):
        return np.array([(a[:, 2] == at) * term(a) for at, own in enumerate(terms) for term in own]).reshape(-1, len(a))

    matrix, f = covariance(seen, seen) + np.diag(np.take(errors, seen[:, 2].astype(int)) ** 2), drift(seen)
    right = np.vstack([covariance(seen, wanted), drift(wanted)])
    weights = np.linalg.solve(np.block([[matrix, f.T], [f, np.zeros((len(f), len(f)))]]), right)
    return seen[:, 3] @ weights[: len(seen)], covariance(wanted, wanted) - right.T @ weights


ONE, X, Y = (lambda a: 1.0), (lambda a: a[:, 0]), (lambda a: a[:, 1])


@pytest.mark.parametrize("grid", [GRID, en.Points(x=[0, 1, 1, 2.5], y=[0, 2, 2, 1])])
def test_the_sampler_has_the_covariance_of_all_variables(grid):
    sampler = en.RandomField(MODEL, grid, variables=NAMES).sampler
    factor = sampler.apply(np.eye(sampler.noise_size)).reshape(sampler.noise_size, -1)
    assert_allclose(factor.T @ factor, MODEL.matrix(grid), atol=1e-5)


TREND = {"c": 0.0, "phi": en.Trend(degree=1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "terms", "levels", "window"),
    [
        (0.0, [[], []], 0, None),
        (None, [[ONE], [ONE]], 0, None),
        (TREND, [[], [ONE, X, Y]], 0, None),
        (None, [[ONE], [ONE]], 1, None),
        (TREND, [[], [ONE, X, Y]], 2, {"x": (2, 3), "y": (1, 2)}),
    ],
)
def test_realizations_have_the_moments_of_cokriging(mean, terms, levels, window):
    field = en.RandomField(MODEL, GRID, variables=NAMES, mean=mean, observations=TABLE, method="cholesky")
    members = en.Ensemble(field, 2, seed=1).refine(levels, window)
    (mean, covariance), expected = exact_moments(members), cokriging(MODEL, members.grid, TABLE, terms)
    assert_allclose(mean, expected[0], atol=1e-4)
    assert_allclose(covariance, expected[1], atol=1e-4)
    statistics = members.statistics()
    for key, values in (("mean", expected[0]), ("variance", expected[1].diagonal())):
        assert_allclose(np.ravel([statistics[f"{name}_{key}_target"] for name in NAMES]), values, atol=1e-8)
    size = members.grid.size
    cross = expected[1][:size, size:]
    assert_allclose(statistics.cross_covariance_target[0, 0, 0], cross.diagonal().mean(), atol=1e-8)
    step = members.grid.shape[1]
    along_y = (cross.diagonal(step).mean() + cross.diagonal(-step).mean()) / 2
    assert_allclose(statistics.cross_covariance_target[0].sel(direction="y", lag=1), along_y, atol=1e-8)


def test_refined_variables_keep_their_nodes_and_their_covariance():
    members = en.Ensemble(en.RandomField(MODEL, GRID, variables=NAMES, method="cholesky"), 3, seed=1)
    fine = members.refine()
    assert_allclose(exact_moments(fine)[1], MODEL.matrix(fine.grid), atol=1e-4)
    xr.testing.assert_equal(fine[2].sel(x=members[2].x, y=members[2].y), members[2])


def test_each_variable_may_have_its_own_table_and_errors():
    wells = {"c": en.Observations(TABLE, error=0.3), "phi": TABLE[["x", "y", "phi"]].rename(columns={"phi": "value"})}
    members = en.Ensemble(en.RandomField(MODEL, GRID, variables=NAMES, observations=wells, method="cholesky"), 2)
    for found, expected in zip(
        exact_moments(members), cokriging(MODEL, GRID, TABLE, [[ONE], [ONE]], (0.3, 0)), strict=True
    ):
        assert_allclose(found, expected, atol=1e-6)


def test_a_variable_without_observations_follows_the_other():
    model, wells = en.Exponential(length=3, variance=B), {"x": [1], "y": [1], "c": [2.0], "phi": [np.nan]}
    field = en.RandomField(model, GRID, variables=NAMES, mean={"c": 0, "phi": 1}, observations=wells)
    assert "no values in a column called 'phi'" in definition_of(field).warnings[0]
    statistics = en.Ensemble(field, 2).statistics(variable="phi").sel(x=1, y=1)
    assert_allclose([statistics.mean_target, statistics.variance_target], [1 - 1.2, 2 - 0.36])


def test_units_do_not_matter():
    units = np.array([1e-12, 1e5])
    model = en.Exponential(length=3, variance=B * np.outer(units, units))
    scaled = en.RandomField(model, GRID, variables=NAMES, observations=TABLE * [1, 1, *units])
    plain = en.RandomField(en.Exponential(length=3, variance=B), GRID, variables=NAMES, observations=TABLE)
    found, expected = (en.Ensemble(field, 1, seed=1)[0].to_dataarray() for field in (scaled, plain))
    assert_allclose(found / units[:, None, None], expected, atol=1e-9)


def test_many_observations_are_solved_iteratively_to_the_same_fields(monkeypatch):
    def realization():
        field = en.RandomField(MODEL, GRID, variables=NAMES, observations=TABLE)
        return en.Ensemble(field, 2, seed=1)[1], definition_of(field).generator.conditioner.system.iterative

    dense, _ = realization()
    monkeypatch.setattr("ensemble.conditioning.system.MOST_DENSE_OBSERVATIONS", 7)
    found, iterative = realization()
    assert iterative
    xr.testing.assert_allclose(found, dense, atol=1e-4)


@pytest.mark.skipif(not MEUSE.exists(), reason="needs the Meuse data")
def test_ordinary_cokriging_of_meuse_equals_gstat():
    model = en.Nugget(variance=[[0.05, 0.045], [0.045, 0.048]])
    model += en.Spherical(length=897, variance=[[0.59, 0.52], [0.52, 0.49]])
    places = en.Points(x=[181180, 179660], y=[333740, 331860])
    field = en.RandomField(model, places, variables=["zinc", "lead"], transform="lognormal", observations=MEUSE)
    mean, covariance = exact_moments(en.Ensemble(field, 2))
    assert_allclose(mean[:2], [6.498447, 5.561169], atol=2e-6)
    assert_allclose(covariance.diagonal()[:2], [0.318667, 0.163058], atol=2e-6)


def test_every_way_to_a_realization_gives_the_same_dataset():
    grid = en.Grid(x=range(5), y=range(4), mask=np.arange(20).reshape(4, 5) > 1)
    options = {"transform": {"c": "lognormal"}, "observations": TABLE.assign(c=np.exp(TABLE.c))}
    members = en.Ensemble(en.RandomField(MODEL, grid, variables=NAMES, **options), 9, seed=1, dtype="float32")
    one = members[7]
    assert list(one) == NAMES
    assert one.c.dtype == np.float32
    assert one.phi[0, :2].isnull().all()
    assert_allclose(one.sel(x=1, y=1).to_dataarray(), [np.exp(0.3), 1.0], rtol=1e-6)
    for other in (members[[2, 7]].isel(realization=1), list(members)[7], members.to_xarray(2).isel(realization=7)):
        xr.testing.assert_equal(other.compute(), one)
    assert_array_equal(members.map(lambda both: (both.c * both.phi).max())[7], (one.c * one.phi).max())


@pytest.mark.parametrize(
    "grid", [en.Grid(x=range(24), y=range(16)), en.Points(*np.random.default_rng(1).random((2, 90)) * 12)]
)
def test_cross_covariances_of_transformed_values_meet_their_targets(grid):
    model = en.Exponential(length=3, variance=[[0.3, -0.3, 0.2], [-0.3, 1.0, 0.1], [0.2, 0.1, 1.0]])
    transform = {"a": "lognormal", "c": en.NormalScore(values=np.arange(30.0) ** 2)}
    field = en.RandomField(model, grid, variables=["a", "b", "c"], transform=transform, mean={"a": 1, "b": 5})
    found = en.Ensemble(field, 400, seed=1).statistics()
    assert found.attrs["verdict"] == "agrees"
    assert_allclose(found.cross_covariance_target.sel(pair="a-b")[0, 0], -0.3 * np.exp(1.15))
    for key in ("cross_covariance", "gaussian_cross_covariance"):
        assert found[f"{key}_target"].count() == found[key].count()
        assert abs((found[key] - found[f"{key}_target"]) / found[f"{key}_stderr"]).max() < 4.5


def test_the_verdict_finds_a_wrong_cross_covariance():
    right, wrong = (
        en.RandomField(en.Exponential(length=3, variance=[[1, r], [r, 1]]), GRID, variables=NAMES) for r in (0.5, 0.3)
    )
    members = en.Ensemble(right, 1000, seed=1)
    members._generator = definition_of(wrong).generator
    found = members.statistics().attrs
    assert (found["c_verdict"], found["phi_verdict"], found["verdict"]) == ("agrees", "agrees", "disagrees")
    assert "cross-covariance of c and phi" in found["verdict_reason"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": None}, "variables is missing, but the covariance has 2"),
        ({"variables": ["c"]}, "variables has 1 name"),
        ({"variables": ["c", "C"]}, "twice"),
        ({"variables": ["c", "x"]}, "something else"),
        ({"variables": ["c", "../a"]}, "cannot name an array"),
        ({"covariance": en.Exponential(length=1)}, "the covariance has one variable"),
        ({"covariance": en.Nugget(variance=[[1, 0], [0, 0]])}, "covariance.variance is 0 for variable 2"),
        ({"mean": {"psi": 1}}, "mean.psi is not one of the variables.*Did you mean 'phi'"),
        ({"transform": {"phi": "nonsense"}}, "transform.phi is 'nonsense'"),
        ({"mean": {"phi": en.Trend(degree=1)}}, "mean.phi is a trend"),
        ({"observations": en.Observations(TABLE, value="c")}, "observations.value is given"),
        ({"observations": TABLE.set_axis(["x", "y", "a", "b"], axis=1)}, "no column .* 'c' or 'phi'"),
        ({"observations": dict.fromkeys(NAMES, TABLE[["x", "y", "c"]])}, "to both c and phi"),
        ({"observations": {"c": TABLE, "psi": TABLE}}, "observations.psi is not one of"),
        ({"observations": TABLE, "transform": "lognormal"}, "row .*column 'c'"),
        ({"observations": TABLE, "covariance": en.Exponential(length=3, variance=S)}, "cannot all be met"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(**{"covariance": MODEL, "grid": GRID, "variables": NAMES} | options)


def test_a_limit_of_one_variable_informs_the_other():
    model, wells = (
        en.Exponential(length=3, variance=B),
        {"x": [1, 4], "y": [1, 3], "c": ["<-0.5", ""], "phi": [None, 0]},
    )
    field = en.RandomField(model, GRID, variables=NAMES, mean=0, observations=wells)
    members = en.Ensemble(field, 2000, seed=1)
    drawn = members[:].sel(x=1, y=1)
    assert drawn.c.max() <= -0.5
    # Given phi = 0 at the other place, c is a truncated normal, and phi follows it by regression.
    given = B - np.outer(B[1], B[1]) / B[1, 1] * np.exp(-2 * np.hypot(3, 2) / 3)
    c = stats.truncnorm.mean(-np.inf, -0.5 / np.sqrt(given[0, 0])) * np.sqrt(given[0, 0])
    for name, expected in (("c", c), ("phi", c * given[0, 1] / given[0, 0])):
        assert abs(drawn[name].mean() - expected) < 4 * drawn[name].std() / np.sqrt(2000)
    xr.testing.assert_equal(members.refine()[7].sel(x=GRID.axes["x"].positions, y=members[7].y), members[7])


def test_cross_validation_is_cokriging_without_each_row():
    found = en.RandomField(MODEL, GRID, variables=NAMES, observations=TABLE).cross_validate()
    mean, covariance = cokriging(MODEL, en.Points(x=[3.3], y=[0.7]), TABLE.drop(2), [[ONE], [ONE]])
    own = found.isel(observation=found.x.values == 3.3)
    assert_allclose([own.predicted, own.variance], [mean, covariance.diagonal()])
    assert list(own["variable"].values) == NAMES


def test_a_fit_pastes_into_a_field():
    grid = en.Grid(x=range(14), y=range(14))
    truth = en.Ensemble(en.RandomField(en.Exponential(length=3, variance=B), grid, variables=NAMES), 1, seed=1)[0]
    table = truth.to_dataframe().reset_index()
    fit = en.fit(table, NAMES, model="exponential", trend=en.Trend(degree=1))
    field = en.RandomField(grid=GRID, variables=NAMES, observations=table[::5], **tomllib.loads(fit.to_toml()))
    assert_allclose(field.covariance.variance, fit.covariance.variance)
    assert "phi around a trend" in repr(field)
