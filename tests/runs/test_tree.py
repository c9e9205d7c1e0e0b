"""A run opens with xr.open_datatree."""

import shutil
import warnings
from pathlib import Path

import pytest
import xarray as xr
from archives import unpack

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.storage.folder import LocalFolder

GRID = en.Grid(x=range(6), y=range(5))
JOINT = en.Exponential(length=2, variance=[[1, 0.5], [0.5, 1]])


def members(count=6, covariance=None, **options):
    return en.Ensemble(en.RandomField(covariance or en.Exponential(length=2), GRID, **options), count, seed=1)


def tree_of(path):
    with warnings.catch_warnings(action="error"):
        return xr.open_datatree(path, engine="zarr").load()


def faults(path):
    return faults_of(directory_of(en.open_run(path)))[1]


def assert_shows(run, ending=""):
    tree = tree_of(run.path)
    for level in range(len(run.record["levels"])):
        xr.testing.assert_equal(tree[f"fields/level{level}{ending}"].to_dataset(), run.fields(level))
        xr.testing.assert_equal(tree[f"statistics/level{level}{ending}"].to_dataset(), run.statistics(level))
    assert not faults(run.path)
    return tree


@pytest.mark.slow
def test_levels_variables_models_and_estimators(tmp_path):
    options = {"model": lambda both: both.a.values.mean(), "multilevel": {"rmse": 0.3}, "probability": {"above": 1}}
    run = members(6, JOINT, variables=["a", "b"]).refine().run(tmp_path, report=False, **options)
    tree = assert_shows(run)
    xr.testing.assert_equal(tree["model/level1"].to_dataset(), run.outputs())
    xr.testing.assert_equal(tree["statistics/probability"].to_dataset(), run.probability())
    assert tree["multilevel/level1"].fine.size == run.multilevel().samples[1]


@pytest.mark.parametrize("options", [{}, {"tile": 4}], ids=["whole", "tiles"])
def test_it_follows_a_run_that_grows(tmp_path, options):
    method = "tiled" if options else "auto"
    members(method=method).run(tmp_path, report=False, **options)
    run = members(40, method=method).run(tmp_path, report=False, statistics={"variogram": True}, **options)
    assert "variogram" in assert_shows(run)["statistics/level0"]


def test_without_links_the_nodes_have_the_stores_names(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    assert_shows(members().run(tmp_path, report=False), ".zarr")


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_launch_that_ends_at_any_write_leaves_a_true_tree(tmp_path, monkeypatch):
    members(4).run(tmp_path / "first", report=False, block_size=2)
    wanted = members(20)[:]
    for last in range(1000):
        path = shutil.copytree(tmp_path / "first", tmp_path / str(last), symlinks=True)
        left = iter(range(last))
        with monkeypatch.context() as patch:
            for name in ("write", "replace_tree"):
                patch.setattr(LocalFolder, name, dying(getattr(LocalFolder, name), left))
            try:
                members(20).run(path, report=False, workers=1)
                break
            except Killed:
                pass
        tree = tree_of(path)
        fields = tree["fields/level0"].field
        assert len(fields) >= 4
        xr.testing.assert_equal(fields, wanted[: len(fields)])
        if "statistics" in tree:
            statistics = tree["statistics/level0"]
            xr.testing.assert_allclose(statistics["mean"], wanted[: statistics.realizations].mean("realization"))
        assert not faults(path)
    assert last > 10


def dying(method, left):
    def write(folder, name, *arguments, **options):
        if "/c." not in name and "lease" not in name and next(left, None) is None:
            raise Killed
        return method(folder, name, *arguments, **options)

    return write


def test_verify_finds_and_repairs_its_files(tmp_path):
    run = members().run(tmp_path, report=False)
    (tmp_path / "zarr.json").write_text("{}")
    (tmp_path / "fields/level0").unlink()
    assert faults(tmp_path) == {"zarr.json": "corrupt", "fields/level0": "missing"}
    assert not repair_files(directory_of(run), faults(tmp_path), None)[1]
    assert_shows(run)


def test_a_copy_that_followed_the_links_is_verified_and_never_goes_stale(tmp_path):
    members().run(tmp_path / "first", report=False)
    copy = shutil.copytree(tmp_path / "first", tmp_path / "copy")
    assert_shows(en.open_run(copy))
    (copy / "fields/level0/field/c.0.0.0").write_bytes(b"")
    assert faults(copy) == {"fields/level0": "corrupt"}
    assert_shows(members(9).run(copy, report=False))
    assert (copy / "fields/level0").is_symlink()


def test_a_complete_run_of_a_release_gains_it_and_keeps_its_files(tmp_path):
    unpack((Path(__file__).parents[1] / "pins/recorded/errors.tar.xz").read_bytes(), tmp_path)
    path = tmp_path / "one"
    before = {file: file.read_bytes() for file in path.rglob("*") if file.is_file() and file.name != "progress.json"}
    values = [1e-4, 2e-4, 5e-5, 1e-9, 1e-4]
    wells = {"x": range(5), "value": values, "error": [value / 2 for value in values]}
    options = {"method": "cholesky", "transform": "lognormal", "observations": wells}
    field = en.RandomField(en.Exponential(length=1.0, variance=9.0), en.Grid(x=range(6)), **options)
    assert not faults(path)
    assert_shows(en.Ensemble(field, 2, seed=1).run(path, report=False, block_size=2))
    assert before == {file: file.read_bytes() for file in before}
