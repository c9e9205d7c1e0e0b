"""Local folders and fsspec's memory file system, with names that could be read as patterns or URLs."""

import errno
import os
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from odd_names import NAMES, check_reduce, check_run

import ensemble as en
from ensemble.io.exports import export_fields
from ensemble.storage.lease import holder, leased
from ensemble.storage.remote import folder_at

FIELDS = xr.DataArray(np.eye(2), {"realization": [0, 1], "x": [0.0, 1.0]}, name="field")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("check", [check_run, check_reduce])
def test_a_local_name_is_never_a_pattern(tmp_path, check, name):
    check(fsspec.filesystem("file"), str(tmp_path / "runs"), name, tmp_path)


def test_nor_is_one_in_a_file_system_with_real_folders(tmp_path):
    files, parent = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    check_run(files, parent, "run[1]", tmp_path)
    files.mkdir(f"{parent}/run[1]/empty/inner")
    folder_at(parent).remove("run[1]")
    assert folder_at(parent).names() == ["run1"]


@given(st.lists(st.text("a1[]*?#% !-", min_size=1, max_size=4), min_size=2, max_size=6, unique=True))
@example(["[a]", "a"])
@example(["*", "1"])
def test_removing_one_name_leaves_all_others(names):
    folder = folder_at(f"memory://{uuid.uuid4().hex}")
    for name in names:
        folder.write(f"{name}/{name}", name.encode())
    folder.remove(names[0])
    assert folder.names() == sorted(names[1:])
    assert [folder.read(f"{name}/{name}") for name in names] == [None, *map(str.encode, names[1:])]


def test_a_file_url_is_decoded_once(tmp_path):
    assert folder_at((tmp_path / "a%31 #?[1]").as_uri()).path == tmp_path / "a%31 #?[1]"


@pytest.mark.parametrize(("suffix", "format"), [(".nc", "netcdf"), (".pvd", "vtk"), (".dat", "gslib")])
def test_an_export_keeps_its_name(tmp_path, suffix, format):
    path = tmp_path / "a [1]*?#%31" / f"b [1]*?#%31{suffix}"
    written = export_fields(FIELDS, path, format)
    assert written[0] == path
    assert sorted(written) == sorted(path.parent.iterdir())


def test_an_export_to_a_url_does_not_become_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(en.InputError, match="cannot be exported to a URL"):
        export_fields(FIELDS, Path("s3://bucket/fields.nc"), "netcdf")
    assert not list(tmp_path.iterdir())


def test_a_launch_knows_its_lease_when_nfs_repeats_the_link(tmp_path, monkeypatch):
    def link_twice(source, target, link=os.link):
        link(source, target)
        raise FileExistsError(errno.EEXIST, "File exists")

    monkeypatch.setattr(os, "link", link_twice)
    with leased(folder_at(tmp_path)):
        assert holder(folder_at(tmp_path))["pid"] == os.getpid()
