"""Creating, resuming and extending a run, and what is refused."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from small_study import assert_same, assert_undisturbed, calls, launched, snapshot, stores, write_study

import ensemble as en
from ensemble.storage import zarr_format
from ensemble.storage.folder import SCRATCH, LocalFolder

GRID = en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(0, 2, 5), units="m")
SEPARABLE = en.Exponential(length=1.5, separable=True)


def members(count=10, seed=3, covariance=SEPARABLE, grid=GRID, dtype="float64", **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed, dtype)


def run(ensemble, path, **options):
    return ensemble.run(path, **{"block_size": 4, "report": False} | options)


def chunks(path):
    return {name: item for name, item in snapshot(path).items() if re.match("fields/.*/field/c", name)}


@pytest.mark.slow
def test_stores_open_without_the_package(tmp_path):
    ensemble = members()
    run(ensemble, tmp_path)
    np.save(tmp_path / "expected.npy", ensemble[:].values)
    script = """if True:
        import sys, numpy, xarray
        assert (xarray.open_zarr("fields/level0.zarr").field.values == numpy.load("expected.npy")).all()
        assert xarray.open_zarr("statistics/level0.zarr").load().attrs["realizations"] == 10
        assert "ensemble" not in sys.modules
    """
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path, check=True)


def test_coordinates_follow_cf(tmp_path):
    run(members(grid=en.Grid(x=np.arange(5.0), y=np.arange(4.0)[::-1], crs="EPSG:32631")), tmp_path)
    fields = xr.open_zarr(tmp_path / "fields/level0.zarr")
    assert fields.field.dims == ("realization", "y", "x")
    assert fields.attrs["Conventions"].startswith("CF-")
    assert fields.realization.attrs == {"standard_name": "realization"}
    assert (fields.x.attrs["axis"], fields.y.attrs["axis"]) == ("X", "Y")
    assert fields.y.values.tolist() == [3, 2, 1, 0]
    assert "32631" in fields.coords[fields.field.attrs["grid_mapping"]].attrs["crs_wkt"]


def test_the_record_resolves_every_automatic_choice(tmp_path):
    ensemble = members(seed=None)
    record = run(ensemble, tmp_path).record
    assert record["format_version"] == 1
    assert record["workflow"]["seed"] == ensemble.seed
    assert record["workflow"]["method"]["name"] == ensemble.field.sampler.name
    error = {"covariance_error": ensemble.covariance_error, "covariance_error_kind": "bound"}
    assert record["levels"] == [{"nodes": [9, 5], "block_size": 4} | error]
    assert record["versions"]["numpy"] == np.__version__
    assert xr.open_zarr(tmp_path / "fields/level0.zarr").attrs["seed"] == ensemble.seed

    later = members(12, seed=None)
    np.testing.assert_array_equal(run(later, tmp_path).fields().field[:10], ensemble[:])
    assert later.seed == ensemble.seed


def test_open_run_gives_what_xarray_reads(tmp_path):
    launched(write_study(tmp_path))
    opened, bare = en.open_run(tmp_path / "run"), stores(tmp_path / "run")
    xr.testing.assert_identical(opened.statistics(), bare["statistics/level0.zarr"])
    xr.testing.assert_identical(opened.model_statistics(), bare["statistics/model.zarr"])
    xr.testing.assert_equal(opened.fields(), bare["fields/level0.zarr"])
    xr.testing.assert_equal(opened.outputs(), bare["model/level0.zarr"])


def test_extending_keeps_the_finished_blocks(tmp_path):
    launched(write_study(tmp_path, 10))
    before = chunks(tmp_path / "run")
    launched(write_study(tmp_path, 17))
    assert len(before) == 3
    assert before.items() <= chunks(tmp_path / "run").items()
    assert sorted(number for number, _ in calls(tmp_path)) == list(range(17))
    assert_undisturbed(tmp_path / "run", 17)


def test_extending_reads_no_finished_block(tmp_path):
    run(members(8), tmp_path)
    for chunk in (tmp_path / "fields/level0.zarr/field").glob("c.*"):
        chunk.unlink()
    xr.testing.assert_allclose(run(members(17), tmp_path).statistics(), members(17).statistics(), atol=1e-12, rtol=0)
    assert len(chunks(tmp_path)) == 3


@pytest.mark.parametrize("count", [10, 3])
def test_the_same_or_a_smaller_count_writes_nothing(tmp_path, count):
    run(members(10), tmp_path)
    before = snapshot(tmp_path)
    assert run(members(count), tmp_path).realizations == 10
    assert snapshot(tmp_path) == before


FIELDS = {
    "circulant": {"covariance": en.Matern(nu=1.5, length=(1.0, 0.5), angle=30), "method": "circulant"},
    "circulant-pair": {"covariance": en.Exponential(length=1.0), "method": "circulant-pair"},
    "cholesky": {"covariance": en.Spherical(length=2.0) + en.Nugget(variance=0.1), "method": "cholesky"},
    "eigen": {"covariance": en.Gaussian(length=2.0), "method": "eigen"},
    "stepwise": {"covariance": en.Gaussian(length=1.0, separable=True), "method": "stepwise"},
    "karhunen-loeve": {"method": en.methods.KarhunenLoeve(terms=12)},
    "float32": {"dtype": "float32", "transform": "lognormal", "mean": lambda x, y: 0.1 * x},
    "own-functions": {"covariance": lambda x, y: np.exp(-np.hypot(x, y)), "transform": np.tanh},
    "observed": {"observations": {"x": [0.3, 2.0, 3.1], "y": [0.2, 1.0, 1.9], "value": [1.0, -0.5, 0.2]}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS)
def test_a_saved_sampler_goes_on_bit_for_bit(tmp_path, name):
    run(members(5, **FIELDS[name]), tmp_path, block_size=3)
    extended, whole = run(members(11, **FIELDS[name]), tmp_path), members(11, **FIELDS[name])
    np.testing.assert_array_equal(extended.fields().field, whole[:])
    xr.testing.assert_allclose(extended.statistics(), whole.statistics(), atol=1e-12, rtol=1e-12)


@pytest.mark.slow
def test_every_statistic_survives_a_checkpoint(tmp_path):
    wanted = dict.fromkeys(("all_lags", "variogram", "spectrum", "skewness", "kurtosis", "matrix"), True)
    wanted |= {"exceedance": [0.5], "quantiles": [0.1, 0.5]}
    for count in (1, 37, 70):
        run(members(count), tmp_path / "steps", statistics=wanted)
    run(members(70), tmp_path / "once", statistics=wanted)
    assert_same(stores(tmp_path / "steps"), stores(tmp_path / "once"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["circulant", "observed"])
def test_adding_levels_keeps_those_that_exist(tmp_path, name):
    for levels, count in enumerate((10, 6, 13)):
        before = chunks(tmp_path / "steps")
        run(members(count, **FIELDS[name]).refine(levels), tmp_path / "steps")
        assert before.items() <= chunks(tmp_path / "steps").items()
    run(members(13, **FIELDS[name]).refine(2), tmp_path / "once")
    assert_same(stores(tmp_path / "steps"), stores(tmp_path / "once"))
    assert len(run(members(14, **FIELDS[name]), tmp_path / "steps").fields(level=2).realization) == 14


def test_other_statistics_are_made_without_writing_the_fields_again(tmp_path):
    run(members(), tmp_path)
    before = chunks(tmp_path)
    statistics = run(members(), tmp_path, statistics={"skewness": True}).statistics()
    xr.testing.assert_allclose(statistics, members().statistics(skewness=True), atol=1e-12)
    assert chunks(tmp_path) == before


def test_an_early_stop_is_the_same_after_a_resume(tmp_path):
    stop = {"standard_error": 0.08, "of": "mean"}
    run(members(50), tmp_path / "steps", stop=stop)
    status = run(members(10**6), tmp_path / "steps", stop=stop).status()
    run(members(10**6), tmp_path / "once", stop=stop)
    assert status["stopped_early"]
    assert 50 < status["finished"] < 1000
    assert_same(stores(tmp_path / "steps"), stores(tmp_path / "once"))


@pytest.mark.parametrize(
    ("change", "options", "named"),
    [
        ({"seed": 4}, {}, "seed is 4, but 3"),
        ({"covariance": en.Exponential(length=1.6, separable=True)}, {}, "covariance.length"),
        ({"covariance": en.Gaussian(length=1.5)}, {}, "covariance.model"),
        ({"grid": en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(0, 2, 6), units="m")}, {}, "grid.y"),
        ({"dtype": "float32"}, {}, "dtype"),
        ({"mean": 1.0}, {}, "mean"),
        ({"method": "eigen"}, {}, "method"),
        ({"transform": "lognormal"}, {}, "transform"),
        (FIELDS["observed"], {}, "observations"),
        ({}, {"fields": False}, "fields"),
    ],
)
def test_another_problem_is_refused_untouched(tmp_path, change, options, named):
    run(members(), tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(en.InputError, match=f"different problem.*{named}"):
        run(members(20, **change), tmp_path, **options)
    assert snapshot(tmp_path) == before


def test_a_changed_model_goes_on_only_if_its_outputs_are_the_same(tmp_path):
    run(members(5), tmp_path, model=lambda field: field.values.sum())
    before = snapshot(tmp_path)
    with pytest.raises(en.InputError, match="other outputs for realization 0"):
        run(members(9), tmp_path, model=lambda field: field.values.max())
    with pytest.raises(en.InputError, match="model is not given"):
        run(members(9), tmp_path)
    assert snapshot(tmp_path) == before
    outputs = run(members(9), tmp_path, model=lambda field: np.sum(field.values)).outputs()
    np.testing.assert_allclose(outputs.output, members(9)[:].sum(("x", "y")))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("thesis.tex", "mine", "not empty: it has 'thesis.tex'"),
        ("records/1969.csv", "mine", "not empty: it has 'records/1969.csv'"),
        ("run.json", '{"distance": 42.2}', "not the record of a run"),
        ("run.json", "[" * 10**5, "not the record of a run"),
        ("run.json", '{"format_version": 2}', "format version 2, and this release reads up to version 1"),
    ],
    ids=["file", "records", "other-json", "deep-json", "newer"],
)
def test_a_foreign_folder_is_refused_untouched(tmp_path, name, text, message):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    before = snapshot(tmp_path)
    with pytest.raises(en.InputError, match=message):
        run(members(), tmp_path)
    with pytest.raises(en.InputError):
        en.open_run(tmp_path)
    assert snapshot(tmp_path) == before


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    for path in (tmp_path / "file", tmp_path / "file/run"):
        with pytest.raises(en.InputError, match="is a file"):
            run(members(), path)
    assert (tmp_path / "file").read_text() == "mine"


def test_what_cannot_fit_on_the_disk_is_refused_before_any_writing(tmp_path):
    large = en.Grid(x=np.arange(1000.0), y=np.arange(1000.0))
    with pytest.raises(en.InputError, match=r"realizations need 8 PB of disk.*fields = false"):
        run(members(10**9, grid=large), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_run_can_be_moved_to_an_awkward_name(tmp_path):
    run(members(5), tmp_path / "run")
    moved = shutil.move(tmp_path / "run", tmp_path / "Läufe [1] #2 100%")
    np.testing.assert_array_equal(run(members(9), moved).fields().field, members(9)[:])


def test_the_statistics_can_be_copied_home_alone(tmp_path):
    expected = run(members(), tmp_path).statistics()
    shutil.rmtree(tmp_path / "fields")
    shutil.rmtree(tmp_path / "records")
    copy = en.open_run(tmp_path)
    xr.testing.assert_identical(copy.statistics(), expected)
    assert (copy.realizations, copy.status()["state"]) == (10, "complete")
    with pytest.raises(en.RunError, match="Copy the whole run"):
        copy.fields()


def test_unwritten_realizations_are_nan_to_xarray_and_absent_from_open_run(tmp_path):
    with pytest.raises(en.RunError, match="realization 6"):
        run(members(40), tmp_path, model=lambda field: 1 / (6 - int(field.realization)), workers=1)
    assert np.isnan(xr.open_zarr(tmp_path / "fields/level0.zarr").field[-1]).all()
    np.testing.assert_array_equal(en.open_run(tmp_path).fields().field, members(6)[:])


def test_zarr_fills_a_missing_chunk_silently_but_open_run_does_not(tmp_path):
    opened = run(members(), tmp_path)
    (tmp_path / "fields/level0.zarr/field/c.1.0.0").unlink()
    assert np.isnan(zarr.open_array(tmp_path / "fields/level0.zarr/field", mode="r")[4:8]).all()
    with pytest.raises(en.RunError, match=r"c\.1\.0\.0 is missing"):
        opened.fields().load()


def test_zarr_itself_checks_the_checksums(tmp_path):
    run(members(), tmp_path)
    chunk = tmp_path / "fields/level0.zarr/field/c.0.0.0"
    chunk.write_bytes(bytes(8) + chunk.read_bytes()[8:])
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(tmp_path / "fields/level0.zarr", chunks=None).load()


def test_consolidated_metadata_is_never_stale_and_stores_hold_nothing_foreign(tmp_path):
    run(members(10), tmp_path, block_size=4096)
    run(members(17_000), tmp_path)  # past the first chunk of its coordinate
    for name in ("fields", "statistics"):
        listed = xr.open_zarr(tmp_path / name / "level0.zarr", consolidated=False)  # warns of foreign files
        xr.testing.assert_identical(listed, xr.open_zarr(tmp_path / name / "level0.zarr"))
    assert stores(tmp_path)["fields/level0.zarr"].realization.values.tolist() == list(range(17_000))


def test_a_resume_mends_a_store_whose_arrays_differ_in_length(tmp_path):
    run(members(10), tmp_path)
    file = tmp_path / "fields/level0.zarr/realization/zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"shape": [12]}))
    with pytest.raises(ValueError, match="conflicting sizes"):
        xr.open_zarr(file.parents[1], consolidated=False)
    run(members(12), tmp_path)
    np.testing.assert_array_equal(xr.open_zarr(file.parents[1], consolidated=False).field, members(12)[:])


def test_large_blocks_are_cut_into_several_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_format, "_LARGEST_CHUNK", 250)
    opened = run(members(), tmp_path)
    assert len(chunks(tmp_path)) == 24
    np.testing.assert_array_equal(opened.fields().field, members()[:])
    np.testing.assert_array_equal(stores(tmp_path)["fields/level0.zarr"].field, members()[:])


def test_many_small_realizations_make_few_files_and_a_small_graph(tmp_path):
    opened = members(10**6, grid=en.Grid(x=np.arange(4.0))).run(tmp_path, report=False)
    assert opened.realizations == 10**6
    assert len(snapshot(tmp_path)) < 200
    assert len(opened.fields().field.data.dask) < 100


def test_a_failed_write_leaves_the_old_file(tmp_path):
    folder = LocalFolder(tmp_path)
    folder.write("file", b"old")
    with pytest.raises(TypeError):
        folder.write("file", b"new", None)
    assert {name: data for name, (data, _) in snapshot(tmp_path).items()} == {"file": b"old"}


def test_a_write_outlasts_a_launch_that_clears_the_unfinished_files(tmp_path, monkeypatch):
    def clear(_):
        monkeypatch.undo()
        folder.remove(SCRATCH)

    folder = LocalFolder(tmp_path)
    monkeypatch.setattr("os.fsync", clear)
    folder.write("report.html", b"whole", durable=True)
    assert folder.read("report.html") == b"whole"
