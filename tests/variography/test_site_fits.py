"""Fits in three dimensions, nested, with a trend, of several variables, on the globe and by likelihood."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ensemble as en
from ensemble.runs.workflow import read_workflow
from ensemble.variography.fitting import Candidate, fit_models
from ensemble.variography.layered import layered_variogram
from ensemble.variography.shapes import Geometry
from ensemble.variography.variogram import Bins

DATA = Path(__file__).parents[3] / "shared" / "data"
real_data = pytest.mark.skipif(not DATA.exists(), reason="the real data is not part of the project")


def sampled(model, places, seed=0, count=1):
    noise = np.random.default_rng(seed).normal(size=(len(next(iter(places.values()))), count))
    return (np.linalg.cholesky(model.matrix(en.Points(**places))) @ noise).T


def boreholes(wells=30, samples=30):
    x, y = np.repeat(np.random.default_rng(0).uniform(0, 1000, (2, wells)), samples, axis=1)
    return {"x": x, "y": y, "z": np.tile(np.arange(samples * 1.0), wells)}


@pytest.fixture(scope="module")
def meuse():
    return pd.read_csv(DATA / "meuse.csv").assign(root=lambda table: table.dist**0.5)


@real_data
def test_res21_porosity_is_no_nugget():
    structure, nugget = en.fit(DATA / "res21_wells.csv", "Por", model="exponential").covariance.terms
    assert structure.length[2] == pytest.approx(0.8, abs=0.1)
    assert nugget.variance < 0.1 * structure.variance


@pytest.mark.slow
def test_thirty_wells_give_the_variance_and_the_vertical_length():
    places = boreholes()
    fields = sampled(en.Exponential(length=(200, 200, 3)), places, count=4)
    models = [en.fit(places | {"v": values}, "v", model="exponential").covariance for values in fields]
    errors = [(model(0, 0, 0) - 1, model.terms[0].length[2] / 3 - 1) for model in models]
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < 0.25
    assert isinstance(
        en.fit(places | {"v": fields[0]}, "v", model="exponential", isotropic=True).practical_range, float
    )


def test_the_layered_variogram_is_the_mean_over_pairs():
    places = boreholes(12, 9)
    positions, (a, b) = np.column_stack(list(places.values())), np.random.default_rng(1).normal(size=(2, 108))
    found = layered_variogram(positions, a, 4, (600.0, 4.0), others=b)
    i, j = np.triu_indices(108, 1)
    across, up = np.hypot(*(positions[i] - positions[j])[:, :2].T), np.abs(positions[i] - positions[j])[:, 2]
    halves = (a[i] - a[j]) * (b[i] - b[j]) / 2
    assert_allclose(found.vertical().semivariance[0], [halves[(across < 15) & (up == k)].mean() for k in range(1, 5)])
    level = (up == 0) & (across >= 15)
    expected = stats.binned_statistic(across[level], halves[level], bins=4, range=(0, 600)).statistic
    assert_allclose(found.horizontal().semivariance[0], expected)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (en.Exponential(length=(300, 100, 3), angle=(-35, 0.8, -0.4), variance=2), ("exponential",)),
        (en.Spherical(length=(80, 80, 2)) + en.Gaussian(length=(250, 250, 6), variance=3), ("spherical", "gaussian")),
        (en.Power(length=(1, 1, 0.02), alpha=0.7, variance=0.1), ("power",)),
    ],
    ids=["dipping", "nested", "power"],
)
def test_an_exact_variogram_in_three_dimensions_gives_back_its_model(model, names):
    units, is_turned = (400.0, 400.0, 10.0), names == ("exponential",)
    lags = np.random.default_rng(0).uniform(-1, 1, (3, 300)) * np.linspace(0.05, 1, 300)
    values = model.semivariance(*(lags.T * units).T) + 0.3
    bins = Bins(np.full(300, 50), (lags.T * units).T, np.linalg.norm(lags, axis=0), values)
    geometry = Geometry(units, (0.05,) * (2 + is_turned), is_turned, True, is_turned)
    best = Candidate.of(fit_models({(0, 0): bins}, geometry, [names])[0])
    assert best.nugget.variance == pytest.approx(0.3, rel=1e-3)
    for found, wanted in zip(best.structures, model.terms, strict=True):
        for key in ("length", "angle", "variance"):
            assert getattr(found, key) == pytest.approx(getattr(wanted, key), rel=1e-3)


def test_dipping_layers_are_found_in_wells():
    places, model = boreholes(50, 20), en.Exponential(length=(900, 300, 2), angle=(30, 0.6, 0))
    found = en.fit(places | {"v": sampled(model, places)[0]}, "v", model="exponential", anisotropic=True)
    up = [item.directions(3)[:, 2] for item in (found.covariance.terms[0], model)]
    assert np.degrees(np.arccos(up[0] @ up[1])) < 0.3


@real_data
def test_meuse_with_a_drift_as_in_gstat(meuse):
    found = en.fit(meuse, "zinc", transform="lognormal", model="exponential", trend=en.Trend(covariates=["root"]))
    structure, nugget = found.covariance.terms
    assert_allclose([nugget.variance, structure.variance, structure.length], [0.057, 0.176, 340], rtol=3e-3)
    assert found.coefficients["root"] == pytest.approx(-2.55, abs=0.01)


def test_reml_maximises_the_likelihood_of_the_contrasts():
    places = dict(zip("xy", np.random.default_rng(0).uniform(0, 100, (2, 120)), strict=True))
    values = sampled(en.Exponential(length=15) + en.Nugget(variance=0.3), places)[0] + 0.05 * places["x"]
    found = en.fit(places | {"v": values}, "v", model="exponential", trend=en.Trend(degree=1), method="reml")
    contrasts = linalg.null_space([np.ones(120), *places.values()])

    def likelihood(length, variance, nugget):
        matrix = (en.Exponential(length=length, variance=variance) + en.Nugget(variance=nugget)).matrix(
            en.Points(**places)
        )
        return stats.multivariate_normal(cov=contrasts.T @ matrix @ contrasts).logpdf(values @ contrasts)

    structure, nugget = found.covariance.terms
    best = np.array([structure.length, structure.variance, nugget.variance])
    assert all(likelihood(*best) > likelihood(*best * (1 + step)) for step in [*0.02 * np.eye(3), *-0.02 * np.eye(3)])
    assert found.coefficients["x"] == pytest.approx(0.05, abs=0.03)


def two_variables(count):
    places = dict(zip("xy", np.random.default_rng(0).uniform(0, 100, (2, count)), strict=True))
    a, b = np.linalg.cholesky([[1, -0.8], [-0.8, 1]]) @ sampled(en.Spherical(length=20), places, count=2)
    return pd.DataFrame(places | {"a": np.exp(a), "b": 1000 * b})


def test_two_variables_with_gaps_give_a_coregionalization():
    table = two_variables(700)
    realized = np.cov(np.log(table.a), table.b / 1000)
    table.loc[:100, "a"] = table.loc[600:, "b"] = np.nan
    found = en.fit(table, ["a", "b"], transform={"a": "lognormal"}, model="spherical")
    assert_allclose(found.covariance(0, 0) / np.outer([1, 1000], [1, 1000]), realized, atol=0.15)
    assert found.practical_range == pytest.approx(20, rel=0.25)
    assert list(found.variogram["variables"]) == ["a", "a × b", "b"]
    assert found.cross_validate().coverage == pytest.approx({"a": 0.9, "b": 0.9}, abs=0.06)


def test_variables_that_share_no_place_need_the_likelihood():
    table = two_variables(300)
    table.loc[:149, "a"] = table.loc[150:, "b"] = np.nan
    options = {"transform": {"a": "lognormal"}, "model": "spherical"}
    with pytest.raises(en.InputError, match=r"together in 0 rows.*reml"):
        en.fit(table, ["a", "b"], **options)
    matrix = en.fit(table, ["a", "b"], **options, method="reml").covariance(0, 0)
    assert matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]) == pytest.approx(-0.8, abs=0.2)


def test_the_globe():
    rng = np.random.default_rng(0)
    places = {"lon": rng.uniform(120, 240, 600), "lat": rng.uniform(20, 89, 600)}
    table = places | {"v": sampled(en.Spherical(length=1000), places)[0], "lon": (places["lon"] + 180) % 360 - 180}
    found = en.fit(table, "v", lon="lon", lat="lat", model="spherical")
    assert (found.axes, found.practical_range) == (("lon", "lat"), pytest.approx(1000, rel=0.25))


@pytest.mark.parametrize("transform", ["lognormal", "normal-score"])
def test_detection_limits_change_the_fit_by_little(transform):
    table = two_variables(500)
    limit = table.a.quantile(0.15)
    censored = table.assign(a=[f"<{limit}" if value < limit else value for value in table.a])
    whole, found = (en.fit(item, "a", transform=transform, model="spherical") for item in (table, censored))
    assert found.covariance(0, 0) / whole.covariance(0, 0) == pytest.approx(0.97, abs=0.05)
    assert found.mean == pytest.approx(whole.mean, abs=0.03)
    assert "15% of those stand in for limits" in found.cross_validate().statement


@real_data
def test_weights_decluster_the_scores_as_a_field_does(caplog):
    found = en.fit(DATA / "cluster.dat", "Primary", transform="normal-score", model="spherical", weights="cell")
    wells = en.Observations(DATA / "cluster.dat", value="Primary", weights="cell")
    field = en.RandomField(
        en.Spherical(length=9), en.Points(x=[0], y=[0]), transform="normal-score", observations=wells
    )
    gaps = np.abs(found.cross_validate().observed - field.cross_validate().observed)
    assert np.quantile(gaps, 0.7) < 1e-9  # the field draws its ties
    assert "are clustered" not in caplog.text


@pytest.mark.slow
def test_the_commands_output_with_a_trend_pastes_into_a_workflow(tmp_path, cli):
    places = boreholes(12, 12)
    table = pd.DataFrame(places | {"v": sampled(en.Exponential(length=(300, 300, 2)), places)[0] + 0.3 * places["z"]})
    table.to_csv(tmp_path / "wells.csv", index=False)
    options = "fit", "wells.csv", "--value", "v", "--trend", "0,0,1", "--model", "spherical+exponential"
    printed = cli(*options).stdout
    assert "Leaving out one well at a time" in printed
    axes = "".join(
        f"{name} = {{ stop = {stop}, size = 4 }}\n" for name, stop in zip("xyz", (999, 999, 11), strict=True)
    )
    (tmp_path / "site.toml").write_text(f"realizations = 2\nobservations.file = 'wells.csv'\n[grid]\n{axes}{printed}")
    field = read_workflow(tmp_path / "site.toml").definition.field
    same = en.fit(table, "v", trend=en.Trend(degree=(0, 0, 1)), model=["spherical", "exponential"])
    assert (field.covariance, field.variables[0].trend.trend) == (same.covariance, same.mean)


@pytest.mark.slow
def test_the_command_fits_several_variables(tmp_path, cli):
    two_variables(150).to_csv(tmp_path / "two.csv", index=False)
    options = "fit", "two.csv", "--value", "a", "--value", "b", "--transform", "a=lognormal", "--model", "spherical"
    record = json.loads(cli(*options, "--json").stdout)
    same = en.fit(tmp_path / "two.csv", ["a", "b"], transform={"a": "lognormal"}, model="spherical")
    assert tomllib.loads(same.to_toml())["covariance"] == record["covariance"]
    assert np.shape(record["covariance"][0]["variance"]) == (2, 2)
    assert record["cross_validation"]["observation"]["rmse"].keys() == {"a", "b"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structures": 4}, "at most 3"),
        ({"structures": 3, "model": ["cubic", "power"]}, "one for each"),
        ({"model": "circular"}, "only in one and two dimensions"),
        ({"trend": 1}, "Give a Trend"),
        ({"trend": en.Trend(covariates=["depth"])}, "no column 'depth'"),
        ({"isotropic": True, "vertical_cutoff": 3}, "vertical has its own lags only"),
        ({"transform": {"w": "lognormal"}}, "not among the values"),
        ({"method": "reml"}, "at most 3,000 values"),
        ({"lon": "x"}, "both lon and lat"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(boreholes(101, 30) | {"v": np.arange(3030) % 7}, "v", **options)


def test_directions_that_are_merged_equal_those_that_are_measured():
    table = boreholes(25, 6) | {"v": np.random.default_rng(0).normal(size=150)}
    merged, measured = (en.fit(table, "v", model="spherical", directions=4, anisotropic=flag) for flag in (True, False))
    for name in merged.variogram.data_vars:
        assert_allclose(merged.variogram[name], measured.variogram[name])


def test_an_anisotropic_section_and_close_samples_get_short_vertical_lags():
    places = {"x": np.repeat(np.arange(0.0, 60, 10), 300), "z": np.tile(np.arange(300) * 0.05, 6)}
    table = places | {"v": sampled(en.Exponential(length=(20, 0.2)), places)[0]}
    found = en.fit(table, "v", model="exponential", anisotropic=True)
    assert found.variogram.vertical_cutoff < 2.5
    assert found.covariance.terms[0].length[1] == pytest.approx(0.2, rel=0.3)


def test_a_fit_of_several_variables_with_a_trend_goes_into_a_workflow(tmp_path):
    table = two_variables(150)
    table.loc[:20, "a"] = np.nan
    table.to_csv(tmp_path / "two.csv", index=False)
    found = en.fit(table, ["a", "b"], transform={"a": "lognormal"}, model="spherical", trend=en.Trend(degree=1))
    top = "".join(f"{line[4:]}\n" for line in found.to_toml().splitlines() if line.startswith("#   "))
    site = "realizations = 2\nobservations.file = 'two.csv'\npoints = { x = [0], y = [0] }\n"
    (tmp_path / "site.toml").write_text(top + site + found.to_toml())
    assert read_workflow(tmp_path / "site.toml").definition.field.covariance == found.covariance
    options = {"variables": found.variables, "mean": found.mean, "transform": found.transform, "observations": table}
    field = en.RandomField(found.covariance, en.Points(x=[0], y=[0]), **options)
    for name in ("predicted", "variance"):
        assert_allclose(field.cross_validate()[name], found.cross_validate()[name], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "values", [["Por", "Shear vel"], ["Porosity, fraction", "Shear velocity, m/s"], ["Po", "Shear v"]]
)
def test_a_fit_to_columns_with_long_names_pastes_into_a_workflow(tmp_path, values):
    places = {"x": np.arange(60.0)}
    first, second, drift = sampled(en.Exponential(length=5), places, count=3)
    columns = {"Porosity, fraction": first, "Shear velocity, m/s": np.exp(second), "Shear modulus": 1.0}
    pd.DataFrame(places | columns | {"Acoustic Impedance, kg/s-m^2": drift}).to_csv(tmp_path / "w.csv", index=False)
    np.save(tmp_path / "Acoustic.npy", drift[::59])
    options = {"transform": {values[1]: en.Lognormal()}, "trend": en.Trend(covariates=["Acoustic"])}
    text = en.fit(tmp_path / "w.csv", values, model="exponential", **options).to_toml()
    top = "".join(f"{line[4:]}\n" for line in text.splitlines() if line.startswith("#   "))
    (tmp_path / "site.toml").write_text(f"{top}observations.file = 'w.csv'\ngrid.x = [0, 59]\n{text}")
    porosity, velocity = read_workflow(tmp_path / "site.toml").definition.field.variables
    assert_allclose(porosity.observations.values, first)
    assert_allclose(velocity.observations.values, np.exp(second))
    assert (porosity.transform, velocity.transform) == (None, en.Lognormal())
    assert_allclose(*porosity.observations.covariates.values(), drift)  # from the column, and not interpolated


def test_gaps_in_one_of_several_variables_are_not_called_skipped_rows(caplog):
    places = {"x": np.arange(60.0)}
    first, second = sampled(en.Exponential(length=5), places, count=2)
    table = places | {"a": first, "b": np.where(places["x"] % 3, second, np.nan)}
    assert en.fit(table, ["a", "b"], model="exponential").observations == 60
    assert "skipped" not in caplog.text
    en.fit(table, "b", model="exponential")
    assert "skipped 20 rows" in caplog.text
