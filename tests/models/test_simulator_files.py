"""What a call's folder holds of the template, and how text outputs are read."""

import os
import shutil
from pathlib import Path

import pytest
from simulators import members_of, scratch, shell  # noqa: F401

import ensemble as en


@pytest.fixture
def deck():
    Path("deck/results").mkdir(parents=True)
    return Path("deck")


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_rebuilds_what_is_stale_and_only_that(deck):
    rules = "out: stale source\n\tcat stale fresh > out\nstale fresh: source\n\tcp source $@\n"
    for age, (name, text) in enumerate({"fresh": "3\n", "source": "2\n", "stale": "1\n", "Makefile": rules}.items()):
        (deck / name).write_text(text)
        os.utime(deck / name, (1e9 - age, 1e9 - age))
    make = en.Simulator(["make", "fresh", "out"], template=deck, write="k.npy", read="out")
    assert list(make(members_of()[0])) == [2, 3]


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_dangling_link_leads_to_the_call_s_own_file(deck, is_absolute):
    target = Path("results/flow.txt")
    (deck / "latest").symlink_to((deck / target).absolute() if is_absolute else target)
    simulator = shell(f"echo $ENSEMBLE_REALIZATION > {target}", template=deck, read="latest")
    members_of(2).run("run", model=simulator, report=False)
    (deck / ".#latest").symlink_to("someone@somewhere.123")  # an editor's lock
    assert list(members_of(3).run("run", model=simulator, report=False).outputs().output) == [0, 1, 2]
    assert not (deck / target).exists()


def test_nothing_is_written_through_a_dangling_link_to_the_outside(deck):
    (deck / "log").symlink_to(Path("shared.log").absolute())
    assert shell("echo 7 > log", template=deck, read="log")(members_of()[0]) == 7
    assert not Path("shared.log").exists()


@pytest.mark.parametrize(
    ("text", "numbers"),
    [("1, 25", [1, 25]), ("1.5,25", [1.5, 25]), ("1,2,5", [1, 2, 5]), ("1.5;2D1", [1.5, 20]), (r"1 2 # \265m", [1, 2])],
)
def test_separators_are_told_from_decimal_commas(text, numbers):
    assert list(shell(f"printf '{text}'")(members_of()[0])) == numbers


@pytest.mark.parametrize("text", ["1,25", "1,25 -3,5E-03", "0,5;7", "1,25, 3,5", r"1,25\n3 # v1.0"])
def test_decimal_commas_stop_the_run(text):
    with pytest.raises(en.RunError, match=r"may be one number or two.*decimal points"):
        members_of(1).run("run", model=shell(f"printf '{text}'"))
