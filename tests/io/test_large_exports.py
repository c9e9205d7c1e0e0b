"""The exports and the report of a run by tiles, with strips and previews so small that a small run needs several."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.io.exports import Options, export_fields, export_statistics, strips
from ensemble.plotting.report import preview
from ensemble.plotting.report.stored import StoredRun

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=[2, 3])
def run(request, tmp_path_factory):
    axes = {"x": np.arange(11.0 if request.param == 2 else 6), "y": 9 - np.arange(7.0), "z": np.arange(2.0)}
    grid = en.Grid(**dict(list(axes.items())[: request.param]), mask=axes["x"] != 4)
    members = en.Ensemble(en.RandomField(en.Nugget(), grid, method="tiled"), 2, seed=1)
    return members.run(tmp_path_factory.mktemp("run"), tile=4, statistics={"exceedance": [0, 1]}, report=False)


@pytest.mark.parametrize("name", ["k.nc", "k.vti", "k.gslib", "k.tif", "k.grdecl", "k.txt"])
def test_an_export_in_strips_is_that_of_whole_arrays(run, name, tmp_path, monkeypatch):
    kinds = {"nc": "netcdf", "vti": "vtk", "tif": "geotiff", "txt": "modflow"}
    kind = kinds.get(name[2:], name[2:])
    options = Options(z="elevation" if kind in ("geotiff", "grdecl", "modflow") else None)

    def exported(folder, fields, statistics):
        (tmp_path / folder).mkdir()
        files = export_fields(fields, tmp_path / folder / name, kind, options)
        return files + export_statistics(statistics, tmp_path / folder / f"s{name}", kind, options)

    if kind == "geotiff":
        pytest.importorskip("rasterio")
    whole = exported("whole", run.fields().field.compute(), run.statistics().compute())
    monkeypatch.setattr(strips, "STRIP_VALUES", 40)
    for first, second in zip(whole, exported("strips", run.fields().field, run.statistics()), strict=True):
        if kind == "netcdf":
            assert xr.load_dataset(first).identical(xr.load_dataset(second))
        else:
            assert first.read_bytes().split() == second.read_bytes().split()


def test_the_report_shows_a_thinned_middle(run, monkeypatch):
    monkeypatch.setattr(preview, "_READ_NODES", 30)
    monkeypatch.setattr(preview, "_SHOWN_NODES", 10)
    stored = StoredRun(directory_of(run))
    results = stored.levels[0]
    shown = run.statistics().sel({dim: results.coordinates[dim][1] for dim in stored.preview.dims})
    assert 1 < shown["mean"].size <= 16
    np.testing.assert_array_equal(results.variables["exceedance"][1], shown.exceedance)
    if len(stored.preview.dims) == 2:
        page = Path(run.report()).read_text("utf-8")
        assert re.search(r"The maps show one node in \d\s×\s\d of the middle 8\s×\s7\snodes", page)
        assert "left out here" not in page
