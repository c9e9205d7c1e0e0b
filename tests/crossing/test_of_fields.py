"""A few seeds of the crossing test as parts of fields of fields. `make crossing PARTS=1` runs thousands."""

from itertools import count, islice

import pytest

from crossing import of_fields
from crossing.checks import WrongError
from crossing.of_fields import CHECKS, check_of_fields
from crossing.problems import draw_problem

PROBLEMS = 4
# Larger sites, finer levels and named methods may take many seconds to set up. They are left to the long search.
MOST_NODES = 40


def quick_problems(first):
    for problem in map(draw_problem, count(first)):
        if len(problem.site.nodes) <= MOST_NODES and problem.method == "auto" and not problem.levels:
            yield problem


@pytest.mark.slow
@pytest.mark.parametrize("kind", CHECKS)
def test_the_field_is_that_of_its_parts(kind):
    outcomes = []
    for problem in islice(quick_problems(100 * list(CHECKS).index(kind)), PROBLEMS):
        print(problem.code())
        outcomes.append(check_of_fields(problem, kind))
    assert "exact" in outcomes


@pytest.mark.slow
def test_parts_with_other_noise_fail(monkeypatch):
    monkeypatch.setattr(of_fields, "part_seed", lambda seed, name: seed)
    with pytest.raises(WrongError, match="not that of its parts"):
        check_of_fields(next(quick_problems(0)), "derived")
