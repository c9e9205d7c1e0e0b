"""What commit 4801b96 gave, every later release gives: the values of a seed, stored runs, names, flags and keys."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from archives import unpack
from pinned_cases import CASES, EXTENDED_COUNT, FRESH, STORED, STORED_COUNT, STORED_OPTIONS, fresh_values, some_values
from public_names import flags_of, public_interface

import ensemble as en
from ensemble.cli.main import app
from ensemble.execution.clusters.files import read_cluster
from ensemble.runs.integrity import faults_of
from ensemble.runs.workflow import read_workflow
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

HERE = Path(__file__).parent
RECORDED, RELEASE = HERE / "recorded", "4801b96"
NAMES = json.loads((RECORDED / "names.json").read_text())
# Defaults that have changed. Giving the old value still gives the old behaviour.
NEW_DEFAULTS = {("RandomField", "tolerance"): "None", ("refine", "tolerance"): "None"}


def are_close(found, expected):
    """Other processors and libraries round differently, and kriging magnifies that."""
    return found.shape == expected.shape and np.abs(found - expected).max() <= 1e-7 * np.abs(expected).max()


def released_values_here(name, folder):
    """What the release gives with this machine's LAPACK."""
    archive = subprocess.run(["git", "archive", RELEASE, "ensemble"], cwd=HERE.parents[1], capture_output=True)
    if archive.returncode:
        pytest.skip("this LAPACK gives other eigenvectors than the recorded ones, and git does not have the release")
    unpack(archive.stdout, folder)
    code = f"import numpy, pinned_cases; numpy.save('values', pinned_cases.fresh_values({name!r}))"
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=os.environ | {"PYTHONPATH": str(HERE)}, check=True)
    return np.load(folder / "values.npy")


@pytest.mark.parametrize("name", FRESH)
def test_a_seed_keeps_its_values(name, tmp_path):
    found, expected = fresh_values(name), np.load(RECORDED / "values.npz")[name]
    if not are_close(found, expected) and name in CASES and CASES[name].uses_eigenvectors:
        expected = released_values_here(name, tmp_path)
    assert are_close(found, expected)


@pytest.fixture(scope="session")
def stored_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    unpack((RECORDED / "runs.tar.xz").read_bytes(), folder)
    return folder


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


def breaks_in(interface):
    for name, released in NAMES["python"].items():
        if name not in interface:
            yield f"{name} is gone"
        elif released is not None:
            arguments = interface[name] or {}
            for key, (position, default) in released.items():
                if key not in arguments or position not in (None, arguments[key][0]):
                    yield f"{name} lacks {key}, or has moved it"
                elif default != "required" and arguments[key][1] != NEW_DEFAULTS.get((name, key), default):
                    yield f"{name} has another default for {key}"
            added = (key for key, (_, default) in arguments.items() if key not in released and default == "required")
            yield from (f"{name} now needs {key}" for key in added)


def test_public_names_and_arguments_stay():
    assert list(breaks_in(public_interface())) == []


def test_commands_and_flags_stay():
    found = flags_of(app)
    assert [(name, flag) for name, flags in NAMES["flags"].items() for flag in flags if flag not in found[name]] == []


def is_unknown(key, read, file):
    """Whether reading fails on the key itself. It may well fail on its value, or on other keys."""
    try:
        read(file)
    except en.InputError as error:
        return f"{key} is not a known key" in str(error) or "which is not known" in str(error).split(key)[0]
    return False


@pytest.mark.parametrize("table", NAMES["workflow"])
def test_workflow_keys_stay(table, tmp_path):
    file = tmp_path / "study.toml"

    def is_refused(key):
        line = table.format(f"{key} = {'1' if table == '{}' else '[]'}")
        if table.startswith("observations") and key != "file":
            line = line.replace("{ ", '{ file = "wells.csv", ')
        needed = {"grid": "{ x = [0, 1] }", "covariance": '{ model = "nugget" }'}
        given = line.split()[0].replace("points", "grid")
        file.write_text("\n".join([line, *(f"{name} = {value}" for name, value in needed.items() if name != given)]))
        return is_unknown(key, read_workflow, file)

    assert [key for key in [*NAMES["workflow"][table], "no_such_key"] if is_refused(key)] == ["no_such_key"]


@pytest.mark.parametrize("kind", NAMES["clusters"])
def test_cluster_keys_stay(kind, tmp_path):
    file = tmp_path / "cluster.yaml"

    def is_refused(key):
        file.write_text(f"kind: {kind}\n{key}: 1\n")
        return is_unknown(key, read_cluster, file)

    assert [key for key in [*NAMES["clusters"][kind], "no_such_key"] if is_refused(key)] == ["no_such_key"]
