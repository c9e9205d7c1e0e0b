"""A program as a model: its files, its folder, and what a resumed run compares."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from simulators import LINE, members_of, scratch, shell  # noqa: F401

import ensemble as en
from ensemble.models.simulators.warden import end_idle_wardens

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh")

BOX = en.Grid(x=np.arange(4.0), y=np.arange(3.0), z=np.arange(2.0))


def deck(factor=2):
    Path("deck/sub").mkdir(parents=True, exist_ok=True)
    Path("deck/sub/factor").write_text(f"{factor}\n")
    Path("deck/solve").write_text("#!/bin/sh\ncp k.npy out.npy && cp sub/factor used && echo 0 > sub/factor\n")
    Path("deck/solve").chmod(0o555)
    return "deck"


def scaled(folder):
    return np.load(folder / "out.npy") * float((folder / "used").read_text())


def test_each_call_has_a_fresh_copy_which_is_removed(scratch):  # noqa: F811
    simulator, members = en.Simulator(["./solve"], deck(), "k.npy", scaled), members_of()
    np.testing.assert_array_equal(members.map(simulator), 2 * members[:].values)
    np.testing.assert_array_equal(members.run("out", model=simulator, report=False).outputs().output, 2 * members[:])
    np.testing.assert_array_equal(simulator(members[3]), 2 * members[3])
    assert list(scratch.glob("*/*")) == []
    end_idle_wardens()
    assert list(scratch.iterdir()) == []


def test_no_shell_reads_the_command():
    word = "$HOME; * `id` 'a'"
    echo = en.Simulator(["echo", word], write="k.npy", read=lambda folder: (folder / "stdout.log").read_text())
    assert echo(members_of()[0]) == word + "\n"


def numbers_in(file):
    return np.array(re.sub(r"(?m)^(--.*|[A-Z]+|/)$", "", file.read_text()).split(), float)


@pytest.mark.parametrize(
    ("write", "read", "order"),
    [
        ("in/k.nc", lambda file: xr.load_dataset(file, engine="h5netcdf").field.values, np.s_[:]),
        ("k.gslib", lambda file: np.loadtxt(file, skiprows=3), np.s_[:]),
        ({"file": "PERMX.grdecl", "z": "depth"}, numbers_in, np.s_[:]),
        ({"file": "PERMX.grdecl", "z": "elevation"}, numbers_in, np.s_[::-1]),
        ({"file": "k.txt", "format": "modflow", "z": "elevation"}, np.loadtxt, np.s_[::-1, ::-1]),
    ],
)
def test_the_formats(write, read, order):
    name = write if isinstance(write, str) else write["file"]
    simulator, members = shell("", write=write, read=lambda folder: read(folder / name).ravel()), members_of(2, BOX)
    np.testing.assert_array_equal(members.map(simulator)[1], members[1].values[order].ravel())


def test_an_unstated_z_is_warned_of_once(caplog):
    members_of(4, BOX).map(shell("echo 1", write="K.grdecl")).compute()
    assert ['z = "depth"' in text for text in caplog.messages] == [True]


def test_a_mesh_is_written_with_its_cells():
    meshio = pytest.importorskip("meshio")
    mesh = en.Mesh.read(Path(__file__).parents[2] / "workflows/slope.msh", at="cells")
    simulator = shell("", write="k.vtu", read=lambda folder: meshio.read(folder / "k.vtu").cell_data["field"][0])
    members = members_of(2, mesh)
    np.testing.assert_array_equal(members.map(simulator)[1], members[1])


def test_several_variables():
    model = en.Exponential(length=1, variance=[[1, 0.5], [0.5, 1]])
    members = en.Ensemble(en.RandomField(model, LINE, variables=["permx", "poro"]), 2, seed=1)
    both = members[1].to_dataarray().values
    for options in (
        {"read": "k.npy"},
        {"write": {"poro": "b.npy", "permx": "a.npy"}, "read": lambda at: [np.load(at / f"{n}.npy") for n in "ab"]},
        {"write": "rock.grdecl", "read": lambda at: numbers_in(at / "rock.grdecl").reshape(2, -1)},
    ):
        np.testing.assert_array_equal(members.map(shell("", **options))[1], both)
    with pytest.raises(en.RunError, match="a file for each variable"):
        members.map(shell("", write={"file": "k.txt", "format": "modflow"}))


def test_multilevel_gives_each_level_its_grid():
    def write(field, folder):
        np.savetxt(folder / "k", field.values)

    simulator = shell("awk '{ s += $1 * $1 } END { printf \"%.17g\", s / NR }' k", write=write)
    options = {"rmse": 0.3, "initial_samples": 8}
    found, expected = (members_of().multilevel(model, **options) for model in (simulator, lambda k: (k**2).mean()))
    xr.testing.assert_allclose(found[["estimate", "samples"]], expected[["estimate", "samples"]], rtol=1e-12)
    told = members_of().refine(2).map(shell("echo $ENSEMBLE_LEVEL, $ENSEMBLE_REALIZATION, 1.5D1"))
    assert told[4].values.tolist() == [2, 4, 15]


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("echo no convergence >&2; exit 3", 'exits with status 3, and stderr.log ends with "no convergence"'),
        ("kill -SEGV $$", "is ended by SIGSEGV"),
        ("true", "writes no result"),
        ("echo nan > result", "must be finite"),
    ],
)
def test_a_failure_says_why_and_keeps_its_folder(script, reason):
    Path(deck(), "result").write_text("1")
    with pytest.raises(en.RunError, match=f"realization 0 .*{reason}") as caught:
        members_of().run("out", model=shell(script, template="deck", read="result"), workers=1)
    folder = Path(str(caught.value).partition("Its folder is kept: ")[2])
    assert {"k.npy", "solve", "stdout.log", "stderr.log"} <= {file.name for file in folder.iterdir()}


def test_a_resume_notices_a_changed_template_or_command():
    def run(count, command=("./solve",), **options):
        simulator = en.Simulator(command, "deck", "k.npy", scaled, **options)
        return members_of(count).run("out", model=simulator, report=False)

    deck()
    run(2)
    with pytest.raises(en.InputError, match=r"model\.command is"):
        run(3, ["./solve", "--fast"])
    Path("deck/sub/factor").write_text("3\n")
    with pytest.raises(en.InputError, match=r"model\.template has other data"):
        run(3)
    Path("deck/sub/factor").write_text("2\n")
    assert run(3, timeout="1h").realizations == 3


def test_a_changed_template_is_noticed_inside_a_function_and_during_a_run():
    simulator = en.Simulator(["./solve"], deck(), "k.npy", scaled)
    members_of(2).run("out", model=lambda field: simulator(field), report=False)
    Path("deck/sub/factor").write_text("3\n")
    with pytest.raises(en.InputError, match="other outputs"):
        members_of(2).run("out", model=lambda field: simulator(field), report=False)
    meddler = shell(f"echo 1; echo >> {Path('deck/sub/factor').resolve()}", template="deck")
    with pytest.raises(en.RunError, match="has changed during the run"):
        members_of().run("other", model=meddler, workers=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "flow CASE"}, "no shell splits it"),
        ({"command": []}, "command is"),
        ({"template": "absent"}, "does not exist"),
        ({"template": "."}, "holds the run directory"),
        ({"write": "k.xyz"}, "names no format"),
        ({"write": "../k.npy"}, "leaves the call's folder"),
        ({"write": {"file": "k.npy", "z": "depth"}}, "no effect"),
        ({"read": None}, "read is missing"),
        ({"timeout": 0}, "timeout is 0"),
        ({"function": "a.py:f"}, "Keep one"),
    ],
)
def test_bad_keys_are_refused_before_anything_is_written(options, message):
    with pytest.raises(en.InputError, match=message):
        members_of().run("out", model={"command": ["true"], "write": "k.npy", "read": "out"} | options)
    assert not Path("out").exists()
