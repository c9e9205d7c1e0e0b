"""What the first release stored, every later one opens and extends. fixtures/make_v1.py made the files."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from small_study import launched, snapshot, stores

import ensemble as en
from ensemble.core import saving
from ensemble.numerics.noise import PhiloxNoise
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED, STUDY = FIXTURES / "expected-v1", FIXTURES / "study-v1/study.toml"
# Other processors and libraries round differently.
CLOSE = {"rtol": 1e-9, "atol": 1e-9}


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")


@pytest.mark.slow
def test_a_version_1_run_opens(run):
    opened, bare = en.open_run(run), stores(run)
    assert (opened.record["format_version"], opened.realizations, opened.status()["state"]) == (1, 6, "complete")
    found = {f"fields/level{level}": opened.fields(level) for level in (0, 1)}
    found |= {f"statistics/level{level}": opened.statistics(level) for level in (0, 1)}
    found |= {"model/level1": opened.outputs(), "statistics/model": opened.model_statistics()}
    found |= {"statistics/levels": opened.level_convergence(), "statistics/modes": opened.modes()}
    for name, dataset in (found | {"statistics/multilevel": opened.multilevel()}).items():
        assert dataset.equals(bare[f"{name}.zarr"]), name
    assert faults_of(RunDirectory(folder_at(run)))[1] == {}
    assert "<svg" in Path(opened.report()).read_text("utf-8")


@pytest.mark.slow
def test_a_version_1_run_is_extended_and_its_quantiles_are_corrected(run, caplog):
    before = {name: item for name, item in snapshot(run).items() if "/field/c." in name}
    attempt = launched(STUDY, run, realizations=11)
    assert attempt.state.finished == 6
    assert "checkpoint is damaged" not in caplog.text
    assert before.items() < snapshot(run).items()
    found = stores(run)
    with np.load(EXPECTED / "extended.npz") as expected:
        assert len(expected["fields/level1.zarr/field"]) == 11
        for name, values in expected.items():
            store, _, key = name.rpartition("/")
            if not key.startswith("quantiles"):  # the release took them from a histogram
                np.testing.assert_allclose(found[store][key], values, err_msg=name, **CLOSE)
    for level in ("level0.zarr", "level1.zarr"):
        median = np.median(found[f"fields/{level}"].field, axis=0)
        np.testing.assert_allclose(found[f"statistics/{level}"].quantiles[0], median, **CLOSE)
    assert faults_of(RunDirectory(folder_at(run)))[1] == {}


def test_a_version_1_run_is_repaired_without_its_workflow(run):
    expected, directory = stores(run)["fields/level1.zarr"].field, RunDirectory(folder_at(run))
    (run / "fields/level1.zarr/field/c.0.0").unlink()
    assert repair_files(directory, faults_of(directory)[1], None) == (
        {"fields/level1.zarr/field/c.0.0": "missing"},
        set(),
    )
    np.testing.assert_allclose(en.open_run(run).fields(1).field, expected, **CLOSE)


@pytest.mark.parametrize("file", sorted(EXPECTED.glob("source-*.npz")), ids=lambda file: file.stem)
def test_a_version_1_sampler_gives_the_same_realizations(file):
    source, expected = saving.from_bytes(file.read_bytes())
    found = (source.gaussian if source.needs_code else source.realize)(PhiloxNoise(1).skip(3), 2, source.levels)
    for fields, stored in zip(found, expected, strict=True):
        np.testing.assert_allclose(fields[:, 0], stored, **CLOSE)


def test_saved_classes_keep_their_fields_and_new_fields_have_defaults():
    classes = saving.classes()
    for name, stored in json.loads((EXPECTED / "classes.json").read_text()).items():
        fields = dataclasses.fields(classes[name])
        by_name = {classes[name].stored_fields.get(field.name, field.name): field for field in fields}
        needed = {
            key for key, field in by_name.items() if field.default is field.default_factory is dataclasses.MISSING
        }
        assert needed <= set(stored) <= {*by_name, *classes[name].retired_fields}, name
