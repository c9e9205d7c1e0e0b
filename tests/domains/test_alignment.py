"""A labelled mean, mask or covariate is aligned by its labels or refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.transforms.mean import Mean

ERA5 = Path(__file__).parents[3] / "shared/data/era5-members.nc"
LON, LAT = np.arange(0.0, 360, 90), np.array([60.0, 20, -20, -60])
MAP = xr.DataArray(np.arange(16.0).reshape(4, 4), {"latitude": LAT, "longitude": LON})
GLOBE = en.Grid(lon=LON, lat=LAT)
WELLS = pd.DataFrame({"x": [5.0, 1, 9, 3], "y": [2.0, 8, 4, 4], "level": [10.0, 20, 30, 40]}, [7, 2, 5, 11])


def on_nodes(value, domain):
    return np.broadcast_to(Mean(value, domain).values, domain.shape)


def from_the_west(data):
    return data.assign_coords(longitude=(data.longitude + 180) % 360 - 180).sortby("longitude")


FORMS = {
    "sorted": lambda data: data.sortby("latitude"),
    "from the west": from_the_west,
    "transposed": lambda data: data.T,
    "shuffled": lambda data: data.isel(latitude=[2, 0, 3, 1], longitude=[1, 0, 3, 2]),
    "larger": lambda data: data.reindex(latitude=[-60.0, -20, 0, 20, 60], fill_value=0),
    "closed": lambda data: xr.concat([data, data[:, :1].assign_coords(longitude=[360.0])], "longitude"),
    "one time": lambda data: data.T.expand_dims(time=1),
    "other names": lambda data: data.T.rename(latitude="a", longitude="b").sortby("a"),
    "beside its dimensions": lambda data: data.T.sortby("latitude").swap_dims(latitude="j", longitude="i"),
    "single": lambda data: data.assign_coords(latitude=np.float32(LAT + 1e-5)).sortby("latitude"),
    "dataset": lambda data: data.T.to_dataset(name="t"),
    "lazy": lambda data: data.sortby("latitude").chunk(2),
    "stacked": lambda data: data.T.stack(cell=["longitude", "latitude"]),
    "series": lambda data: data.to_series().sample(frac=1, random_state=0),
    "frame": lambda data: data.T.sortby("latitude").to_pandas(),
    "frame without names": lambda data: data.T.to_pandas().rename_axis(index=None, columns=None),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_map_in_any_form(form):
    change = FORMS[form]
    assert_array_equal(on_nodes(change(MAP), GLOBE), MAP)
    assert_array_equal(en.Grid(lon=LON, lat=LAT, mask=change(MAP % 3 > 0)).mask, MAP % 3 > 0)


def test_profiles_go_along_their_own_axis():
    grid = en.Grid(x=[0.0, 1, 2], z=[10.0, 20, 30])
    profile = pd.Series([3.0, 1, 2], pd.Index([30.0, 10, 20], name="depth"))
    for value in (profile, profile.to_xarray(), profile.rename_axis(None)):
        assert_array_equal(on_nodes(value, grid), [[1] * 3, [2] * 3, [3] * 3])
    assert_array_equal(on_nodes(profile, en.Grid(x=[10.0, 20, 30])), [1, 2, 3])


def test_arrays_without_labels_keep_their_order():
    for value in (xr.DataArray(MAP.values), pd.DataFrame(MAP.values), xr.DataArray(MAP.values.T, dims=("lon", "lat"))):
        assert_array_equal(on_nodes(value, GLOBE), MAP)


def with_maps(lon):
    east, north = np.meshgrid(lon, LAT)
    return xr.DataArray(MAP.values, {"lon": (("j", "i"), east), "lat": (("j", "i"), north)}, ("j", "i"))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (MAP.assign_coords(longitude=LON + 45), "other longitude coordinates.*lacks 0.0"),
        (MAP.rename(latitude="time").assign_coords(time=pd.date_range("2020", periods=4)), "dimension 'time'"),
        (xr.DataArray(MAP.values, dims=("time", "lon")), "dimension 'time'"),
        (MAP.isel(latitude=[0, 1, 2, 2]), "lacks -60"),
        (with_maps(LON[::-1]), "coordinate 'lon'"),
        (pd.Series([1.0, 2, 3, 4], [0.5, 1.5, 2.5, 3.5]), "none of the axes"),
    ],
)
def test_what_does_not_match_is_refused_with_a_way_out(value, message):
    with pytest.raises(en.InputError, match=f"mean .*{message}.*.values"):
        Mean(value, GLOBE)
    assert_array_equal(on_nodes(value.values, GLOBE), np.broadcast_to(value.values, (4, 4)))


def test_maps_of_coordinates_that_are_the_grids():
    assert_array_equal(on_nodes(with_maps(LON), GLOBE), MAP)


def test_half_a_cell_is_no_rounding_far_from_the_origin():
    north = 6e6 + np.arange(4.0)
    ground = xr.DataArray([1.0, 2, 3, 4], {"y": north - 0.5})
    with pytest.raises(en.InputError, match=r"with \.interp"):
        Mean(ground, en.Grid(y=north[:3]))
    assert_allclose(on_nodes(ground.interp(y=north[:3]), en.Grid(y=north[:3])), [1.5, 2.5, 3.5])


def test_a_function_that_returns_a_labelled_array():
    assert_array_equal(on_nodes(lambda lon, lat: MAP.T.sortby("latitude"), GLOBE), MAP)


def test_a_labelled_matrix_must_follow_the_variables():
    names = ["clay", "sand"]
    matrix = pd.DataFrame([[4.0, 1], [1, 9]], names[::-1], names[::-1])
    with pytest.raises(en.InputError, match=r"labelled \['sand', 'clay'\].*loc"):
        en.RandomField(en.Nugget(variance=np.eye(2)) + en.Nugget(variance=matrix), GLOBE, variables=names)
    field = en.RandomField(en.Nugget(variance=matrix.loc[names, names]), GLOBE, variables=names)
    assert field.covariance.variance[0, 0] == 9


def test_points_are_matched_by_place_or_by_row():
    shuffled = WELLS.sort_values("x")
    placed = shuffled.to_xarray().set_coords(["x", "y"]).level
    for points in (en.Points(WELLS.x, WELLS.y), en.Points.read(WELLS)):
        for value in (shuffled.level, WELLS.level.sort_index(), placed, shuffled.set_index(["y", "x"]).level):
            assert_array_equal(on_nodes(value, points), WELLS.level)
    bare = en.Points(WELLS.x.values, WELLS.y.values)
    assert_array_equal(on_nodes(placed, bare), WELLS.level)
    with pytest.raises(en.InputError, match="which value is at which point"):
        Mean(shuffled.level.set_axis(list("dbca")), en.Points(WELLS.x, WELLS.y))
    with pytest.raises(en.InputError, match="no value at the point with x = 5, y = 2"):
        Mean(placed.assign_coords(y=placed.y + 0.01), bare)


@pytest.mark.parametrize("kind", [en.Points, en.Grid])
@pytest.mark.parametrize(("index", "warns"), [([0, 2, 3, 7], False), ([7, 0, 3, 2], True), (list("dbca"), True)])
def test_a_series_on_a_domain_of_bare_arrays_is_taken_by_position(kind, index, warns, caplog):
    table = pd.DataFrame({"x": [1.5, 2.5, 4, 8], "level": [30.0, 10, 40, 20], "wet": [True, False, True, True]}, index)
    domain = kind(x=table.x.values)
    model = en.Exponential(length=2.0)
    wells = {"x": [1.5, 4, 8], "value": [1.0, 5, 2]}

    def fields(level, wet):
        trend = en.Trend(covariates={"level": level})
        yield en.RandomField(model, domain, mean=level)
        yield en.RandomField(model, domain, mean=trend, observations=wells)
        if kind is en.Grid:
            yield en.RandomField(model, en.Grid(x=table.x.values, mask=wet))

    for labelled, bare in zip(
        fields(table.level, table.wet), fields(table.level.values, table.wet.values), strict=True
    ):
        assert_array_equal(en.Ensemble(labelled, 1, seed=1)[0], en.Ensemble(bare, 1, seed=1)[0])
    assert ("taken by position" in caplog.text) == warns


def test_points_take_their_values_from_a_map():
    assert_array_equal(on_nodes(from_the_west(MAP), en.Points(lon=[270.0, 0], lat=[20.0, -60])), [7, 12])


def test_points_at_one_place_keep_their_own_values_unless_the_order_is_lost():
    points = en.Points(x=[0.0, 0, 1])
    level = xr.DataArray([1.0, 2, 3], {"x": ("point", [0.0, 0, 1])}, "point")
    assert_array_equal(on_nodes(level, points), [1, 2, 3])
    with pytest.raises(en.InputError, match="different values at one place"):
        Mean(level[::-1], points)


def test_columns_with_different_row_labels_are_refused():
    columns = {"x": WELLS.x, "value": WELLS.level.sort_index()}
    with pytest.raises(en.InputError, match="different row labels"):
        en.Points(WELLS.x, WELLS.y.sort_index())
    model, line = en.Exponential(length=2.0), en.Grid(x=np.arange(10.0))
    with pytest.raises(en.InputError, match=r"different row labels.*DataFrame"):
        en.RandomField(model, line, observations=columns)
    joined = en.RandomField(model, line, observations=pd.DataFrame(columns))
    assert_allclose(en.Ensemble(joined, 1, seed=1)[0].sel(x=WELLS.x.values), WELLS.level)


def test_a_covariate_and_a_mean_for_refinement():
    grid = en.Grid(x=np.arange(4.0), y=np.arange(4.0))
    ground = xr.DataArray(MAP.values**2, {"y": grid.y, "x": grid.x})
    turned = ground.T.rename(x="easting", y="northing").sortby("northing", ascending=False)
    wells = {"x": [0.0, 1, 3, 2], "y": [0.0, 2, 1, 3], "value": [1.0, 5, 2, 7]}
    model = en.Exponential(length=2.0)

    def first_field(covariate):
        field = en.RandomField(model, grid, mean=en.Trend(covariates={"ground": covariate}), observations=wells)
        return en.Ensemble(field, 1, seed=1)[0]

    assert_array_equal(first_field(turned), first_field(ground.values))
    refined = [en.refine(ground + 0.1, model, seed=1, mean=mean) for mean in (turned, ground.values)]
    assert_array_equal(*refined)


@pytest.mark.parametrize("labels", [list("dbca"), [3.0, 1, 4, 2], pd.date_range("2020", periods=4)])
def test_the_mean_of_an_ensemble_from_elsewhere(labels):
    values = np.random.default_rng(0).normal(size=(6, 4)) + 10 * np.arange(4)
    data = xr.DataArray(values, {"gauge": labels}, ("realization", "gauge"))
    statistics = en.statistics(data, mean=data.mean("realization")[[2, 0, 3, 1]])
    assert_allclose(statistics.covariance[0, 0], values.var(axis=0).mean())


@pytest.mark.skipif(not ERA5.exists(), reason="needs the ERA5 file")
def test_era5():
    with xr.open_dataset(ERA5) as file:
        temperature = file.t[0, 0, 0].load()
    for changed in (temperature.sortby("latitude"), from_the_west(temperature)):
        assert_array_equal(on_nodes(changed, en.Grid.like(ERA5)), temperature)
        assert_array_equal(en.Grid.like(ERA5, mask=changed > 270).mask, temperature > 270)
