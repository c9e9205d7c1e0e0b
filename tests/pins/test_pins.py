"""What each release gave, every later one gives: the values of a seed, stored runs, names, flags and keys."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import cases_7af607f
import numpy as np
import pytest
import xarray as xr
from archives import unpack
from pinned_cases import (
    CASES,
    EXTENDED_COUNT,
    FRESH,
    STORED,
    STORED_COUNT,
    STORED_OPTIONS,
    corrected_cases,
    fresh_values,
    some_values,
)
from public_names import flags_of, public_interface
from typer.testing import CliRunner

import ensemble as en
from ensemble.cli.main import app
from ensemble.core import saving
from ensemble.execution.clusters.files import read_cluster
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.runs.request import Study
from ensemble.runs.workflow import read_workflow
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory, digest

HERE = Path(__file__).parent
RECORDED = HERE / "recorded"
NAMES = {
    "4801b96": json.loads((RECORDED / "names.json").read_text()),
    "7af607f": json.loads((RECORDED / "7af607f/names.json").read_text()),
}
# Defaults that have changed. Giving the old value still gives the old behaviour.
NEW_DEFAULTS = {("RandomField", "tolerance"): "None", ("refine", "tolerance"): "None"}


def are_close(values, expected):
    """Other processors and libraries round differently, and kriging magnifies that."""
    return values.shape == expected.shape and np.abs(values - expected).max() <= 1e-7 * np.abs(expected).max()


def differing(values, expected):
    """The names of the expected arrays that are missing or not close."""
    return [name for name in expected if name not in values or not are_close(values[name], expected[name])]


def recorded(file, case):
    with np.load(RECORDED / "7af607f" / file) as arrays:
        named = {key.removeprefix(f"{case}/"): arrays[key] for key in arrays if key.startswith(f"{case}/")}
    assert named
    return named


def released_values_here(release, code, folder):
    """What a release gives with this machine's LAPACK. The code sets `values` to a dict of arrays."""
    archive = subprocess.run(["git", "archive", release, "ensemble"], cwd=HERE.parents[1], capture_output=True)
    if archive.returncode:
        pytest.skip("this LAPACK gives other eigenvectors than the recorded ones, and git does not have the release")
    unpack(archive.stdout, folder)
    command = [sys.executable, "-c", f"{code}; import numpy; numpy.savez('values', **values)"]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(HERE)}, check=True)
    return dict(np.load(folder / "values.npz"))


def faults_in(path):
    return faults_of(RunDirectory(folder_at(path)))[1]


@pytest.mark.parametrize("name", FRESH)
def test_a_seed_keeps_its_values(name, tmp_path):
    values = fresh_values(name)
    expected = np.load(RECORDED / "values.npz")[name]
    if not are_close(values, expected) and name in CASES and CASES[name].uses_eigenvectors:
        code = f"import pinned_cases; values = dict(field=pinned_cases.fresh_values({name!r}))"
        expected = released_values_here("4801b96", code, tmp_path)["field"]
    assert are_close(values, expected)


@pytest.mark.parametrize("name", cases_7af607f.CASES)
def test_a_seed_keeps_the_values_of_7af607f(name, tmp_path):
    values = cases_7af607f.fresh_values(name)
    expected = recorded("values.npz", name)
    if differing(values, expected):  # any of them may have a factor with eigenvectors in it
        code = f"import cases_7af607f; values = cases_7af607f.fresh_values({name!r})"
        expected = released_values_here("7af607f", code, tmp_path)
    assert differing(values, expected) == []


@pytest.fixture(scope="session")
def stored_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    unpack((RECORDED / "runs.tar.xz").read_bytes(), folder)
    unpack((RECORDED / "corrected.tar.xz").read_bytes(), folder / "corrected")
    unpack((RECORDED / "7af607f/runs.tar.xz").read_bytes(), folder / "7af607f")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_opens_verifies_and_extends(name, stored_runs):
    case, path, expected = STORED[name], stored_runs / name, np.load(RECORDED / "extended.npz")
    run, directory = en.open_run(path), RunDirectory(folder_at(path))
    assert (run.status()["state"], run.statistics(case.levels).attrs["realizations"]) == ("complete", STORED_COUNT)
    assert are_close(some_values(run.fields(case.levels).field), expected[name][:STORED_COUNT])
    assert faults_of(directory)[1] == {}

    case.members(EXTENDED_COUNT).run(path, **STORED_OPTIONS)
    assert are_close(some_values(run.fields(case.levels).field), expected[name])
    assert are_close(run.statistics(case.levels).variance.values, expected[f"{name}-variance"])
    assert faults_of(directory)[1] == {}


@pytest.mark.parametrize("name", [name for name, case in cases_7af607f.STORED.items() if "model" in case.run_options])
def test_a_complete_run_of_7af607f_keeps_its_aim(name, stored_runs):
    """Or else a launch would take it up again. The model's fingerprint is the run's, as it depends on the Python."""
    directory = RunDirectory(folder_at(stored_runs / "7af607f" / name))
    workflow = directory.record()["workflow"]
    options = Study(**cases_7af607f.STORED[name].run_options).record() | {"model": workflow["model"]}
    key = directory.load("checkpoint").statistics_key
    assert digest([key, workflow["realizations"], options]) == directory.progress()["aim"]


@pytest.mark.slow
@pytest.mark.parametrize("name", cases_7af607f.STORED)
def test_a_run_of_7af607f_opens_verifies_and_extends(name, stored_runs):
    case = cases_7af607f.STORED[name]
    path = stored_runs / "7af607f" / name
    expected = recorded("extended.npz", name)
    run = en.open_run(path)
    assert (run.status()["state"], run.realizations) == ("complete", STORED_COUNT)
    for variable, values in cases_7af607f.values_of(run.fields(case.levels)).items():
        assert are_close(values, expected[variable][:STORED_COUNT])
    assert faults_in(path) == {}

    assert differing(cases_7af607f.results_of(case, case.run(path, EXTENDED_COUNT)), expected) == []
    assert faults_in(path) == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", cases_7af607f.UNFINISHED)
def test_an_unfinished_run_of_7af607f_ends_as_an_undisturbed_one(name, stored_runs):
    case = cases_7af607f.STORED[cases_7af607f.UNFINISHED[name]]
    path = stored_runs / "7af607f" / name
    assert en.open_run(path).status()["state"] == "unfinished"
    run = case.run(path, EXTENDED_COUNT)
    assert run.status()["state"] == "complete"
    expected = recorded("extended.npz", cases_7af607f.UNFINISHED[name])
    assert differing(cases_7af607f.results_of(case, run), expected) == []
    assert faults_in(path) == {}


def extend_corrected(name, stored_runs):
    path = stored_runs / "corrected" / name
    assert faults_in(path) == {}
    run = corrected_cases()[name].members(EXTENDED_COUNT).run(path, **STORED_OPTIONS)
    assert are_close(some_values(run.fields().field), np.load(RECORDED / "corrected.npz")[name])
    assert faults_in(path) == {}
    return run


def test_a_run_that_held_its_ties_at_one_score_extends_so(stored_runs):
    run = extend_corrected("tied-scores", stored_runs)
    assert not np.allclose(corrected_cases()["tied-scores"].members(EXTENDED_COUNT)[:], run.fields().field)


def test_a_run_with_wrong_labels_extends_and_exports_the_right_ones(stored_runs, tmp_path):
    assert en.open_run(stored_runs / "corrected/axis-labels").fields().x.units == "metre"
    run = extend_corrected("axis-labels", stored_runs)
    assert CliRunner().invoke(app, ["export", run.path, "--output", str(tmp_path / "fields.nc")]).exit_code == 0
    with xr.open_dataset(tmp_path / "fields.nc", engine="h5netcdf") as exported:
        for data in (exported, xr.open_zarr(f"{run.path}/fields/level0.zarr"), run.statistics()):
            assert (data.x.units, data.z.standard_name) == ("km", "height_above_geopotential_datum")


def test_a_run_that_lists_its_many_points_extends_and_is_repaired(stored_runs):
    run = extend_corrected("listed-points", stored_runs)
    assert len(run.record["workflow"]["grid"]["points"]["x"]) == 1001
    other = en.RandomField(en.Nugget(), en.Points(x=np.arange(1001.0)[::-1]), method="cholesky")
    with pytest.raises(en.InputError, match="different problem"):
        en.Ensemble(other, 6, seed=run.record["workflow"]["seed"]).run(run.path, **STORED_OPTIONS)
    Path(run.path, "records/stores.npz").unlink()
    faults, left = repair_files(RunDirectory(folder_at(run.path)), faults_in(run.path), None)
    assert (len(faults), left) == (1, set())


def test_saved_classes_keep_their_fields_and_new_fields_have_defaults():
    classes = saving.classes()
    for name, stored in NAMES["7af607f"]["saved"].items():
        kind = classes[name]
        fields = {kind.stored_fields.get(field.name, field.name): field for field in dataclasses.fields(kind)}
        needed = {key for key, field in fields.items() if field.default is field.default_factory is dataclasses.MISSING}
        assert needed <= set(stored) <= {*fields, *kind.retired_fields}, name


def released(part):
    """The entries of all releases under one heading, with the keys of each."""
    entries = {}
    for names in NAMES.values():
        for name, keys in names[part].items():
            entries[name] = list(dict.fromkeys([*entries.get(name, []), *keys]))
    return entries


def breaks_in(interface, release):
    for name, pinned in NAMES[release]["python"].items():
        if name not in interface:
            yield f"{name} is gone"
        elif pinned is not None:
            arguments = interface[name] or {}
            for key, (position, default) in pinned.items():
                if key not in arguments or position not in (None, arguments[key][0]):
                    yield f"{name} lacks {key}, or has moved it"
                elif default != "required" and arguments[key][1] != NEW_DEFAULTS.get((name, key), default):
                    yield f"{name} has another default for {key}"
            added = (key for key, (_, default) in arguments.items() if key not in pinned and default == "required")
            yield from (f"{name} now needs {key}" for key in added)


@pytest.mark.parametrize("release", NAMES)
def test_public_names_and_arguments_stay(release):
    assert list(breaks_in(public_interface(), release)) == []


def test_commands_and_flags_stay():
    found = flags_of(app)
    assert [
        (name, flag) for name, flags in released("flags").items() for flag in flags if flag not in found[name]
    ] == []


def is_unknown(key, read, file):
    """Whether reading fails on the key itself. It may well fail on its value, or on other keys."""
    try:
        read(file)
    except en.InputError as error:
        return f"{key} is not a known key" in str(error) or "which is not known" in str(error).split(key)[0]
    return False


@pytest.mark.parametrize("table", released("workflow"))
def test_workflow_keys_stay(table, tmp_path):
    file = tmp_path / "study.toml"

    def is_refused(key):
        entry = f"{key} = {'1' if table == '{}' else '[]'}"
        if key != "file" and (table.startswith("observations") or "write" in table or key == "sheet"):
            entry += ', file = "wells.csv"'
        elif table.startswith("grid") and key == "variable":
            entry += ', like = "site.nc"'
        line = table.format(entry)
        needed = {"grid": "{ x = [0, 1] }", "covariance": '{ model = "nugget" }'}
        given = line.split()[0].replace("points", "grid").replace("mesh", "grid")
        file.write_text("\n".join([line, *(f"{name} = {value}" for name, value in needed.items() if name != given)]))
        return is_unknown(key, read_workflow, file)

    assert [key for key in [*released("workflow")[table], "no_such_key"] if is_refused(key)] == ["no_such_key"]


@pytest.mark.parametrize("kind", released("clusters"))
def test_cluster_keys_stay(kind, tmp_path):
    file = tmp_path / "cluster.yaml"

    def is_refused(key):
        file.write_text(f"kind: {kind}\n{key}: 1\n")
        return is_unknown(key, read_cluster, file)

    assert [key for key in [*released("clusters")[kind], "no_such_key"] if is_refused(key)] == ["no_such_key"]
