"""A few seeds of the crossing test as parts of fields of fields. `make crossing PARTS=1` runs thousands."""

import pytest

from crossing import of_fields
from crossing.checks import WrongError
from crossing.of_fields import CHECKS, check_of_fields
from crossing.problems import draw_problem

SEEDS = {"derived": [0], "mixture": [0], "zoned": [3], "facies": [1, 2], "cell_average": [0]}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in CHECKS for seed in SEEDS[kind]])
def test_the_field_is_that_of_its_parts(kind, seed):
    problem = draw_problem(seed)
    print(problem.code())
    assert check_of_fields(problem, kind) == "exact"


@pytest.mark.slow
def test_parts_that_share_their_noise_fail(monkeypatch):
    monkeypatch.setattr(of_fields, "part_seed", lambda seed, name: seed)
    with pytest.raises(WrongError, match="not that of its parts"):
        check_of_fields(draw_problem(SEEDS["derived"][0]), "derived")
