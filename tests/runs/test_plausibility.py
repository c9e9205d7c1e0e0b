"""Input that is probably a mistake still works, with one warning that names the cause. Good input gets none."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble as en
from ensemble.runs.summary import sentences

MEUSE = Path(__file__).parents[3] / "shared" / "data" / "meuse.csv"
WELLS = pd.read_csv(Path(__file__).parents[2] / "workflows" / "synthetic-wells.csv", comment="#")
WELLS = WELLS[["x", "y"]].assign(value=np.log(WELLS.conductivity))
X, Y = np.linspace(0, 1000, 11), np.linspace(0, 600, 7)
GRID, COVARIANCE = en.Grid(x=X, y=Y), en.Exponential(length=138.0)
DEGREES = WELLS.assign(x=5.7 + WELLS.x / 7e4, y=50.9 + WELLS.y / 11e4)
LAYERS = pd.concat([WELLS, WELLS]).assign(depth=np.repeat([1.0, 2.0], len(WELLS)), error=0.1)


def coded(*codes, table=WELLS):
    return table.assign(value=[*codes, *table.value[len(codes) :]])


def field(table=WELLS, grid=GRID, covariance=COVARIANCE, **options):
    return en.RandomField(covariance, grid, observations=table, **options)


def fit(table, **options):
    return en.fit(table, "value", model="exponential", **options)


def around(table):
    return en.Grid(x=np.linspace(table.x.min(), table.x.max(), 5), y=np.linspace(table.y.min(), table.y.max(), 5))


MISTAKES = {
    "grid in km": (lambda: field(grid=en.Grid(x=X / 1000, y=Y / 1000)), "120 of 120 .* far outside.*km against m"),
    "wells in km": (lambda: field(WELLS.assign(x=WELLS.x / 1000, y=WELLS.y / 1000)), "one small part.*km against m"),
    "elsewhere": (lambda: field(WELLS.assign(x=WELLS.x + 9000 * (WELLS.index > 2))), "117 of 120 .* too far outside"),
    "-99": (lambda: field(coded(-99, -99)), r"is -99 in rows 1, 2, .*missing = \[-99\]"),
    "-99 in a fit": (lambda: fit(coded(-99, -99)), "is -99 in rows 1, 2"),
    "-99 among large values": (lambda: fit(coded(-99, table=WELLS.assign(value=np.exp(WELLS.value) * 500))), "is -99"),
    "-999": (lambda: field(coded(-999, -999)), "-999"),
    "an unusual code": (lambda: field(coded(-777, -777)), "is -777"),
    "0 among heads": (lambda: fit(coded(0, 0, table=WELLS.assign(value=WELLS.value + 100))), "is 0 in rows 1, 2"),
    "z": (lambda: field(WELLS.assign(z=WELLS.x % 7)), "'z' is ignored, since the grid has no z axis"),
    "named z": (lambda: field(en.Observations(WELLS.assign(d=1.0), z="d")), "'d' is ignored"),
    "depth in wells": (lambda: field(LAYERS), "'depth' is ignored"),
    "depth in a fit": (lambda: fit(LAYERS), "'depth' is ignored.*--z 'depth'"),
    "--x y": (lambda: fit(WELLS, x="y"), "x is read from the column 'y'.*'x' is ignored.*in x only"),
    "lon and lat": (lambda: fit(DEGREES.round(3).rename(columns={"x": "lon", "y": "lat"})), "look like degrees"),
    "degrees in a fit": (lambda: fit(DEGREES), "'x' and 'y' look like degrees"),
    "degrees observed": (lambda: field(DEGREES, around(DEGREES), en.Exponential(length=0.002)), "degrees"),
    "degree units": (lambda: field(None, en.Grid(x=[5, 6], y=[50, 51], units="degrees")), "grid is in degrees"),
    "geographic": (lambda: field(None, en.Points(x=[5, 6], y=[50, 51], crs="EPSG:4326")), "CRS is geographic"),
    "smooth": (lambda: field(covariance=en.Gaussian(length=120.0)), "swings far beyond.*Add a nugget"),
    "smooth logarithm": (
        lambda: field(WELLS.assign(value=np.exp(WELLS.value)), GRID, en.Gaussian(length=100.0), transform="lognormal"),
        "swings far beyond",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_a_likely_mistake_is_named_once(caplog, name):
    action, message = MISTAKES[name]
    action()
    assert [record.name for record in caplog.records if re.search(message, record.message)] == ["ensemble"]


GOOD = {
    "wells": field,
    "fit": lambda: fit(WELLS),
    "normal scores": lambda: fit(WELLS, transform="normal-score"),
    "swapped axes": lambda: fit(WELLS, x="y", y="x"),
    "an axis left out": lambda: fit(WELLS.assign(z=WELLS.x % 7), z=""),
    "a window": lambda: field(grid=en.Grid(x=X / 3, y=Y / 2)),
    "two points": lambda: field(grid=en.Points(x=[400.0, 410.0], y=[300.0, 310.0])),
    "one layer": lambda: field(WELLS.assign(z=5.0)),
    "ground elevation": lambda: field(en.Observations(WELLS.assign(elevation=WELLS.x % 7), value="value")),
    "a detection limit": lambda: fit(WELLS.assign(value=WELLS.value.clip(lower=0))),
    "whole numbers": lambda: fit(WELLS.assign(value=(2 * WELLS.value).round().clip(lower=-1))),
    "heads around -99": lambda: field(coded(-99, -99, table=WELLS.assign(value=WELLS.value - 98))),
    "a small plot": lambda: fit(WELLS.assign(x=WELLS.x / 17, y=WELLS.y / 17)),
    "projected": lambda: field(grid=en.Grid(x=X, y=Y, crs="EPSG:28992")),
    "far above zero": lambda: field(WELLS.assign(value=WELLS.value + 10)),
    "lognormal": lambda: field(WELLS.assign(value=np.exp(WELLS.value)), transform="lognormal"),
    "smooth with a nugget": lambda: field(covariance=en.Gaussian(length=120.0) + en.Nugget(variance=0.2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GOOD)
def test_good_input_gets_no_warning(caplog, name):
    GOOD[name]()
    assert caplog.messages == []


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 4), st.sampled_from([None, 0.0]))
def test_data_from_the_smooth_model_itself_gets_no_warning(seed, root, mean):
    x, y = np.random.default_rng(seed).uniform(0, 600, (2, root**3))
    covariance = en.Matern(nu=2.5, length=150.0)
    values = en.Ensemble(en.RandomField(covariance, en.Points(x=x, y=y)), 1, seed=seed)[0].values
    assert not any(
        "swings" in line
        for line in field({"x": x, "y": y, "v": values}, GRID, covariance, mean=mean)._definition.warnings
    )


@pytest.mark.parametrize("mean", [None, 5.0])
def test_the_share_of_negative_values_is_that_of_the_realizations(caplog, mean):
    made = field(WELLS.assign(value=np.exp(WELLS.value)), GRID, en.Exponential(length=100.0, variance=40.0), mean=mean)
    shares = 100 * (en.Ensemble(made, 400, seed=1)[:] < 0).mean(["x", "y"]).values
    (said,) = re.findall(r"About (\d+)% of the field's values will be negative", caplog.text)
    assert int(said) == pytest.approx(shares.mean(), abs=0.5 + 4 * shares.std() / 20)
    pickle.loads(pickle.dumps(made))._definition.generator  # noqa: B018 - a worker sets the field up again
    assert len(caplog.messages) == 1


def test_values_that_clash_because_their_depth_is_ignored_say_so():
    with pytest.raises(en.InputError, match="no axis for the column 'depth'"):
        field(LAYERS.assign(error=0.0, value=np.arange(len(LAYERS))))


@pytest.mark.skipif(not MEUSE.exists(), reason="the Meuse data is not part of the project")
@pytest.mark.parametrize("transform", ["lognormal", "normal-score"])
def test_meuse_gets_no_warning(caplog, transform):
    covariance = en.fit(MEUSE, "zinc", transform=transform, model="spherical").covariance
    field(en.Observations(MEUSE, value="zinc"), around(pd.read_csv(MEUSE)), covariance, transform=transform)
    assert caplog.messages == []


def test_a_length_in_metres_on_the_globe(caplog):
    globe = en.Grid(lon=[0, 10], lat=[0, 10])
    en.RandomField(en.Exponential(length=9000), globe)
    assert not caplog.text
    en.RandomField(en.Exponential(length=900_000) + en.Nugget(variance=0.1), globe)
    assert "lengths on the globe are in km" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1.0, 1e-4])
def test_a_run_says_when_the_model_does_not_suit_the_data(tmp_path, variance):
    model = fit(WELLS).covariance * variance
    run = en.Ensemble(field(covariance=model), 2, seed=1).run(tmp_path, report=False)
    assert ("The model does not suit the data" in " ".join(sentences(run.status()))) == (variance < 1)
