"""A run never mixes outputs that its model computed from different data files."""

import hashlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from small_study import launched, snapshot, write_study

import ensemble as en

# Only realization 7 reads the data, so trying the model on the first few stored outputs cannot reveal a change.
MODEL = """
from pathlib import Path

def total(field):
    return float((Path(__file__).parent / "data/rate.txt").read_text()) if field.realization == 7 else 0.0
"""


def study(folder, realizations, files='["data/rate.txt"]'):
    file = write_study(folder, realizations)
    file.write_text(file.read_text() + (f"files = {files}\n" if files else ""))
    (folder / "model.py").write_text(MODEL)
    return file


@pytest.fixture
def rate(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/rate.txt").write_text("1.5")
    return tmp_path / "data/rate.txt"


def members(count):
    return en.Ensemble(en.RandomField(en.Exponential(length=0.5), en.Grid(x=np.linspace(0, 1, 5))), count, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("files", ['["data/rate.txt"]', '"./data/rate.txt"', '["data"]'])
@pytest.mark.parametrize("realizations", [4, 8], ids=["finished", "extended"])
def test_a_changed_file_is_refused_until_it_is_changed_back(tmp_path, rate, files, realizations):
    launched(study(tmp_path, 4, files))
    before = snapshot(tmp_path / "run")
    rate.write_text("2.5")
    with pytest.raises(en.InputError, match=r"the model's file data(/rate.txt)? has changed. Give another output"):
        launched(study(tmp_path, realizations, files))
    assert snapshot(tmp_path / "run") == before
    rate.write_text("1.5")
    launched(study(tmp_path, 8, files))
    assert en.open_run(tmp_path / "run").outputs().output[7] == 1.5


def test_the_run_records_the_checksum_and_may_move_with_its_inputs(tmp_path, tmp_path_factory, rate):
    launched(study(tmp_path, 4))
    moved = shutil.copytree(tmp_path, tmp_path_factory.mktemp("other") / "copy")
    launched(study(moved, 8))
    recorded = en.open_run(moved / "run").record["workflow"]["model"]["files"]
    assert recorded == {"data/rate.txt": hashlib.sha256(b"1.5").hexdigest()}


def test_a_folder_counts_its_names_but_not_its_hidden_files(tmp_path, rate):
    launched(study(tmp_path, 4, '["data"]'))
    (tmp_path / "data/.DS_Store").touch()
    launched(study(tmp_path, 5, '["data"]'))
    rate.rename(rate.with_suffix(".old"))
    with pytest.raises(en.InputError, match="data has changed"):
        launched(study(tmp_path, 6, '["data"]'))


def test_a_list_may_be_added_to_a_run_and_taken_away(tmp_path, rate, caplog):
    assert launched(study(tmp_path, 8, None)).study.record()["model"].keys() == {"function", "fingerprint"}
    rate.write_text("2.5")
    with pytest.raises(en.InputError, match="other outputs for realization 7"):
        launched(study(tmp_path, 9))
    rate.write_text("1.5")
    launched(study(tmp_path, 9))
    rate.write_text("1.50")
    with pytest.raises(en.InputError, match="has changed"):
        launched(study(tmp_path, 10))
    launched(study(tmp_path, 10, "[]"))
    assert "no longer lists data/rate.txt" in caplog.text
    assert en.open_run(tmp_path / "run").realizations == 10


def test_a_file_may_be_corrected_while_the_run_has_no_outputs(tmp_path, rate):
    def model(field):
        return float(rate.read_text())

    rate.write_text("1,5")
    with pytest.raises(en.RunError, match="realization 0"):
        members(4).run(tmp_path / "run", model=model, model_files=[rate], report=False)
    rate.write_text("1.5")
    run = members(4).run(tmp_path / "run", model=model, model_files=[rate], report=False)
    assert run.outputs().output.values.tolist() == [1.5] * 4


@pytest.mark.parametrize("lost", ["checkpoint.npz", "progress.json"])
def test_a_lost_record_does_not_hide_a_change(tmp_path, rate, lost):
    launched(study(tmp_path, 4))
    (tmp_path / "run/records" / lost).unlink()
    rate.write_text("2.5")
    with pytest.raises(en.InputError, match="has changed"):
        launched(study(tmp_path, 8))


@pytest.mark.slow
def test_a_repair_does_not_use_changed_data(tmp_path, rate, cli):
    launched(study(tmp_path, 8))
    (tmp_path / "run/model/level0.zarr/output/c.0").unlink()
    rate.write_text("2.5")
    assert "has changed" in cli("verify", "run", "--repair", "--workflow", "study.toml", status=2).stderr


def test_python_gives_paths_and_the_run_holds_none_that_is_absolute(tmp_path, rate):
    namesake = shutil.copy(rate, tmp_path)
    run = members(4).run(tmp_path / "run", model=np.sum, model_files=[rate, namesake], report=False)
    assert list(run.record["workflow"]["model"]["files"]) == ["rate.txt", "rate.txt (2)"]
    Path(namesake).write_text("2.5")
    with pytest.raises(en.InputError, match=r"rate\.txt \(2\) has changed"):
        members(8).run(tmp_path / "run", model={"function": np.sum, "files": [rate, namesake]})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ('["absent.csv"]', r"model\.files names .*absent\.csv, which cannot be read \(No such file"),
        ("[3]", r"model\.files has 3\. Give a list of file names"),
        ('[""]', r"model\.files has ''"),
        (f'["{os.devnull}"]', "not a plain file"),
        ("[]\nfile = 'a'", r"model\.file is not a known key\. Did you mean 'files'"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, files, message):
    with pytest.raises(en.InputError, match=message):
        launched(study(tmp_path, 4, files))
    assert not (tmp_path / "run").exists()


def test_files_need_a_model_and_one_list(tmp_path, rate):
    with pytest.raises(en.InputError, match="no model to read them"):
        members(4).run(tmp_path / "run", model_files=[rate])
    with pytest.raises(en.InputError, match="Keep one"):
        members(4).run(tmp_path / "run", model={"function": np.sum, "files": [rate]}, model_files=[rate])
