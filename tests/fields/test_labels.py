"""A field's name, units and attributes, from where they are given to wherever its values go."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.core.units import are_alike, product, squared, units_in_header
from ensemble.io.exports import export_fields, export_statistics
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.runs.workflow import read_workflow

GRID = en.Grid(x=range(6), y=range(5), units="m")
MODEL = en.Exponential(length=2)
JOINT = en.Exponential(length=2, variance=[[1, 0.5], [0.5, 1]])
LABELS = {"name": "k", "units": "m/s", "attrs": {"long_name": "conductivity", "Site": "Kåre", "range": [1, 2]}}
WANTED = {"units": "m/s", **LABELS["attrs"]}


def members(count=6, covariance=MODEL, **options):
    return en.Ensemble(en.RandomField(covariance, GRID, **options), count, seed=1)


def has_labels(array):
    attributes = {key: np.asarray(array.attrs[key]).tolist() for key in WANTED}
    return array.name == "k" and attributes == WANTED and array.attrs["covariance_model"] == str(MODEL)


def on_grid(**attributes):
    return xr.DataArray(np.ones(GRID.shape), {"y": range(5), "x": range(6)}, name="t", attrs=attributes)


@pytest.mark.parametrize("options", [{}, {"tile": 4}], ids=["whole", "tiles"])
def test_labels_reach_arrays_stores_and_statistics_and_change_no_value(tmp_path, options):
    method = "tiled" if options else "auto"
    named = members(method=method, **LABELS)
    assert_array_equal(named[:], members(method=method)[:])
    run = named.run(tmp_path, report=False, statistics={"quantiles": [0.5], "exceedance": [0]}, **options)
    stored = xr.open_zarr(tmp_path / "fields/level0.zarr")
    assert all(map(has_labels, [named[0], named[:2], named.to_xarray().k, run.fields().k, stored.k]))
    for statistics in (run.statistics(), named.statistics(quantiles=[0.5], exceedance=[0])):
        assert statistics["mean"].units == statistics.quantiles.units == statistics.threshold.units == "m/s"
        assert statistics.variance.units == statistics.covariance_stderr.units == "(m/s)^2"
        assert statistics["mean"].long_name == "conductivity: mean over realizations"
        assert "units" not in {*statistics.exceedance.attrs, *statistics.convergence_expected.attrs}
        assert statistics.covariance_model == str(MODEL)
    assert not faults_of(directory_of(run))[1]


def test_each_of_several_variables_has_its_own():
    attrs = {"source": "lab", "phi": {"long_name": "friction"}}
    both = members(covariance=JOINT, variables=["c", "phi"], units={"C": "kPa", "phi": "degree"}, attrs=attrs)
    assert both.field.attrs["c"] == {"source": "lab", "units": "kPa"}
    assert both[0].phi.long_name == "friction"
    statistics = both.statistics()
    assert statistics.c_variance.units == "kPa^2"
    assert statistics.phi_mean.units == "degree"
    assert statistics.cross_covariance.units == "kPa degree"
    assert both.map(lambda fields: float(fields.phi.units == "degree")).values.all()


def test_a_relaunch_changes_labels_and_loses_nothing(tmp_path, caplog):
    def launch(count, **options):
        run = members(count, **options).run(tmp_path, report=False, block_size=2)
        assert not faults_of(directory_of(run))[1]
        return run

    launch(4)
    chunk = tmp_path / "fields/level0.zarr/field/c.0.0.0"
    written = chunk.stat().st_mtime_ns
    assert has_labels(launch(4, **LABELS).fields().k)
    assert "xarray's own readers find it as field" in caplog.text
    assert xr.open_zarr(tmp_path / "fields/level0.zarr").field.units == "m/s"
    assert has_labels(launch(6).fields().k)
    run = launch(6, units="cm/s", attrs={"Site": ""})
    assert run.statistics().variance.units == "(cm/s)^2"
    assert run.fields().k.long_name == "conductivity"
    assert "Site" not in run.fields().k.attrs
    assert chunk.stat().st_mtime_ns == written

    chunk.unlink()
    (tmp_path / "records/stores.npz").unlink()
    assert not repair_files(directory_of(run), faults_of(directory_of(run))[1], None)[1]
    assert run.fields().k.units == "cm/s"
    assert_array_equal(run.fields().k, members()[:])


def test_labels_of_the_input_survive_where_they_are_true(caplog):
    mean = on_grid(units="K", long_name="temperature", valid_range=[0, 2])
    assert members(mean=mean)[0].name == "field"
    assert members(mean=mean).field.attrs == {"units": "K", "long_name": "temperature"}
    assert members(mean=mean, transform="lognormal").field.attrs == {}
    wells = {"x": [1, 3], "y": [1, 2]}
    assert members(observations=wells | {"Zn (mg/kg)": [1, 2]}, transform="lognormal").field.units == "mg/kg"
    values = xr.DataArray([1.0, 2.0], attrs={"units": "degC"})
    assert members(observations=wells | {"value": values}).field.units == "degC"
    assert not caplog.text
    assert members(mean=mean, observations=wells | {"value": values}).field.units is None
    assert "The units differ" in caplog.text


@pytest.mark.parametrize(
    ("header", "units"),
    [("head [m]", "m"), ("Depth, m", "m"), ("Zn (measured)", None), ("ln(K)", None), ("log10 K (m/s)", None)],
)
def test_only_units_are_taken_from_a_header(header, units):
    assert units_in_header(header) == units


def test_units_of_products():
    assert [squared(units) for units in ("m", "m2", "1", "days since 2000")] == ["m^2", "(m2)^2", "1", "days^2"]
    assert product("m/s", "1") == "m/s"
    assert are_alike(["m/s", "m s-1", "m s**-1"])
    assert not are_alike(["m/s", "m s"])


def test_outputs_keep_the_labels_that_the_model_gave_them(tmp_path):
    def model(k):
        assert has_labels(k)
        flow = k.mean("y").assign_attrs(units="m3/s", long_name=f"flow {k.realization.item() // 3}")
        return {"flow": flow, "square": (k**2).mean()}

    named = members(**LABELS)
    run = named.run(tmp_path, model=model, report=False)
    for outputs in (run.outputs(), named.map(model)):
        assert outputs.flow.units == "m3/s"
        assert outputs.x.units == "m"
        assert "units" not in outputs.square.attrs
    assert run.outputs().flow.long_name == "flow"  # the calls did not agree on one
    assert run.model_statistics().flow_variance.units == "(m3/s)^2"
    assert not faults_of(directory_of(run))[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "../k"}, "cannot name an array"),
        ({"name": "x"}, "something else"),
        ({"name": "k", "covariance": JOINT, "variables": ["a", "b"]}, "under variables"),
        ({"units": {"c": "m"}, "covariance": JOINT, "variables": ["a", "b"]}, "units.c is not one of"),
        ({"units": 1}, "Give text"),
        ({"attrs": "k"}, "Give a table"),
        ({"attrs": {"a/b": 1}}, "has the key"),
        ({"attrs": {"a": {"b": 1}}}, "attrs.a is"),
        ({"attrs": {"a": np.nan}}, "finite"),
        ({"attrs": {"a": [1, "b"]}}, "numbers alone"),
    ],
)
def test_bad_labels_are_refused(options, message):
    with pytest.raises(en.InputError, match=message):
        members(**options)


def test_attributes_that_would_change_the_values_are_left_out(caplog):
    assert members(attrs={"scale_factor": 2, "_FillValue": 0, "level": np.int32(3)}).field.attrs == {"level": 3}
    assert "attrs.scale_factor is left out" in caplog.text


def test_workflow_keys_keep_the_users_spelling(tmp_path):
    file = tmp_path / "flow.toml"
    file.write_text(
        'name = "k"\nunits = "m/s"\nattrs = { long_name = "conductivity", Site = "Kåre", range = [1, 2] }\n'
        '[grid]\nx = [0, 1]\n[covariance]\nmodel = "nugget"\n',
        "utf-8",
    )
    labels = read_workflow(file).definition.labels
    assert labels.names == ("k",)
    assert labels.of(0) == WANTED


@pytest.mark.slow
def test_exports_hold_them(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    meshio = pytest.importorskip("meshio")
    named = members(**LABELS)
    export_fields(named.to_xarray(), tmp_path / "k.nc", "netcdf")
    assert has_labels(xr.load_dataset(tmp_path / "k.nc").k)
    export_fields(named[:2], tmp_path / "k.tif", "geotiff")
    export_statistics(named.statistics(), tmp_path / "s.tif", "geotiff")
    with rasterio.open(tmp_path / "k.tif") as fields, rasterio.open(tmp_path / "s.tif") as statistics:
        assert fields.units == ("m/s", "m/s")
        assert fields.tags(2)["Site"] == "Kåre"
        assert statistics.units == ("m/s", "(m/s)^2")
    at_points = en.Ensemble(en.RandomField(MODEL, en.Points(x=[0, 1], y=[0, 2]), **LABELS), 1)
    export_fields(at_points[0], tmp_path / "k.vtu", "vtk")
    assert meshio.read(tmp_path / "k.vtu").field_data["k:units"].tobytes() == b"m/s"


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.text("m/ \n\r\u2028\x0bµ-'", min_size=1, max_size=200))
def test_units_stay_on_their_line_in_text_formats(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("text")
    field = members()[0]
    for format, further in (("gslib", 0), ("grdecl", 1)):
        plain = export_fields(field, folder / "a.txt", format)[0].read_text("utf-8")
        (labelled, *_) = export_fields(field.assign_attrs(units=f"m{text}"), folder / "a.txt", format)
        lines = labelled.read_text("utf-8").splitlines()
        assert lines[1 + further :] == plain.splitlines()[1:]
        assert lines[1].startswith("-- units: m") if further else "; field in m" in lines[0]


@pytest.mark.slow
def test_figures_and_the_report_show_them_as_text(tmp_path, caplog):
    from matplotlib.figure import Figure

    named = members(name="k", units="m/s", attrs={"long_name": r"<script>$\bad$"})
    for draw, label in ((en.plot.field, r"<script>\$\bad\$ (m/s)"), (en.plot.variance, "variance ((m/s)^2)")):
        ax = draw(named, Figure().subplots())
        ax.figure.draw_without_rendering()
        assert label in [other.get_ylabel() for other in (*ax.figure.axes, *ax.child_axes)]
    named.run(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script>" not in page
    assert r"&lt;script&gt;$\bad$ (m/s)" in page
    assert "The sample covariance" in page
    assert "leaves out" not in caplog.text
