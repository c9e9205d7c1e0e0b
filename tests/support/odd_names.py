"""Checks that a name with special characters means itself, in any fsspec file system."""

import io
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_study import launched, write_study

import ensemble as en
from ensemble.cli.commands.reduce import reduce
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files

# Each would mean run1 if it were read as a pattern or as a URL.
NAMES = ["run[1]", "run*", "run?", "run1#a b", "run%31", "run1::x"]


def _put(files, path, data):
    if "s3" not in files.protocol:
        files.makedirs(path.rpartition("/")[0], exist_ok=True)
    files.pipe_file(path, data)


def _content(files, path):
    return {name: files.cat_file(name) for name in files.find(path)}


def check_run(files, parent, name, scratch):
    """Running, extending and repairing delete files of the run, but none of its neighbour."""
    for key in ("records/lease-1.json", "records/partial/a", "statistics/level0.zarr/zarr.json", "report.html"):
        _put(files, f"{parent}/run1/{key}", b"the neighbour's")
    before, path = _content(files, f"{parent}/run1"), f"{parent}/{name}"
    for count in (2, 5):
        directory = launched(write_study(scratch, count, model=False), path).directory
    files.rm_file(f"{path}/fields/level0.zarr/field/c.0.0.0")
    faults, left = repair_files(directory, faults_of(directory)[1], None)
    assert (faults, left) == ({"fields/level0.zarr/field/c.0.0.0": "missing"}, set())
    run = en.open_run(path)
    np.testing.assert_allclose(run.fields().field.mean("realization"), run.statistics()["mean"])
    assert _content(files, f"{parent}/run1") == before
    assert len([key for key in directory.folder.names("records") if key.startswith("lease")]) == 1


def check_reduce(files, parent, name, scratch):
    """`ensemble reduce` reads and replaces the stores and files that it is given, and not their neighbours."""
    values = np.random.default_rng(1).normal(size=(5, 4))
    for stem, shift in ((name, 0), ("run1", 100)):
        data = xr.Dataset({"k": (("realization", "x"), values + shift)}, {"x": np.arange(4.0)})
        data.to_netcdf(scratch / "data.nc", engine="h5netcdf")
        data.to_zarr(scratch / "data.zarr", mode="w", consolidated=False)
        _put(files, f"{parent}/{stem}/in.nc", (scratch / "data.nc").read_bytes())
        for file in filter(Path.is_file, (scratch / "data.zarr").rglob("*")):
            _put(files, f"{parent}/{stem}/{file.relative_to(scratch).as_posix()}", file.read_bytes())
    _put(files, f"{parent}/run1/out.zarr/zarr.json", b"the neighbour's")
    before, path = _content(files, f"{parent}/run1"), f"{parent}/{name}"
    for source in ("data.zarr", "in.nc"):  # the second replaces the outputs of the first
        for output in ("out.zarr", "out.nc"):
            reduce(f"{path}/{source}", output=f"{path}/{output}", workers=1)
        mean = np.frombuffer(files.cat_file(f"{path}/out.zarr/mean/c.0")[:-4])
        np.testing.assert_allclose(mean, values.mean(0))
        with xr.open_dataset(io.BytesIO(files.cat_file(f"{path}/out.nc")), engine="h5netcdf") as written:
            np.testing.assert_allclose(written["mean"], values.mean(0))
    with pytest.raises(en.InputError, match="not written by this command"):
        reduce(f"{path}/data.zarr", output=f"{path}/in.nc")
    assert _content(files, f"{parent}/run1") == before
