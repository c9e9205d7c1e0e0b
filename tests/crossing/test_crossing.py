"""A few dozen seeds of the crossing test, and proof that it can fail. `make crossing` runs thousands."""

import re
from dataclasses import replace
from itertools import count

import pytest

import ensemble as en
from crossing.checks import WrongError, check
from crossing.in_time import draw_problem_in_time
from crossing.methods import SERVES
from crossing.models import CORRELATIONS, MODELS
from crossing.placed import draw_placed_problem
from crossing.problems import draw_problem
from crossing.sites import SITES
from crossing.turning import draw_turning_problem
from crossing.variables import MEANS, PLACES, TRANSFORMS

SEEDS = 48
SEEDS_IN_TIME = 20
TURNING_SEEDS = 5
PLACED_SEEDS = 10
# Larger sites, and 3-d ones for the method `tiled`, may take many seconds. They are left to the long search.
MOST_NODES = 300


def is_quick(problem):
    is_slow_to_set_up = problem.method == "tiled" and len(problem.site.names) == 3
    return len(problem.site.nodes) <= MOST_NODES and not is_slow_to_set_up


def first_problem(condition):
    return next(problem for problem in map(draw_problem, count()) if is_quick(problem) and condition(problem))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in range(SEEDS) if is_quick(draw_problem(seed))])
def test_the_field_is_the_dense_answer(seed):
    problem = draw_problem(seed)
    print(problem.code())
    check(problem)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in range(SEEDS_IN_TIME) if is_quick(draw_problem(seed))])
def test_the_field_in_time_is_the_dense_answer(seed):
    problem = draw_problem_in_time(seed)
    print(problem.code())
    check(problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["observations['time'] = np.add(observations['time'], 0.01)", "model = model + 1e-4 * model"]
)
def test_a_slightly_wrong_field_in_time_fails(timed, change):
    with pytest.raises(WrongError, match=r"^the (mean|covariance)"):
        check(timed, timed.code().replace("\nfield = ", f"\n{change}\nfield = "))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(TURNING_SEEDS))
def test_the_field_whose_direction_varies_is_the_dense_answer(seed):
    problem = draw_turning_problem(seed)
    print(problem.code())
    check(problem)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(PLACED_SEEDS))
def test_the_field_on_a_rotated_or_model_grid_is_the_dense_answer(seed):
    problem = draw_placed_problem(seed)
    print(problem.code())
    check(problem)


def changes_plainly(problem):
    """One observed variable, with no transform and one term that changes within a few steps."""
    variable = problem.variables[0]
    is_simple = len(problem.model) == len(problem.variables) == 1 and problem.traits <= {"Exponential", "rotated"}
    is_observed = variable.readings is not None and not problem.has_interval and variable.transform.code is None
    return is_simple and is_observed and is_quick(problem) and f"timescale={1.5 * problem.step})" in problem.code()


@pytest.fixture(scope="module")
def timed():
    problem = next(filter(changes_plainly, map(draw_problem_in_time, count())))
    problem = replace(problem, method="cholesky", options=None, is_run=False)
    assert check(problem) == "exact"
    return problem


def test_several_variables_in_a_run_by_tiles_are_the_dense_answer():
    """The first seeds do not meet this. An odd seed's run is by tiles."""
    problem = first_problem(lambda drawn: drawn.method == "tiled" and len(drawn.variables) > 1 and drawn.seed % 2)
    assert check(replace(problem, is_run=True)) == "exact"


@pytest.mark.slow
def test_a_long_search_meets_every_ingredient():
    problems = [draw_problem(seed) for seed in range(600)]
    met = set().union(*(problem.ingredients | problem.traits for problem in problems))
    offered = set().union(*(table.names for table in (SITES, MODELS, TRANSFORMS, MEANS, PLACES)), SERVES, CORRELATIONS)
    assert offered - met == set()


def test_every_shipped_method_and_model_is_an_ingredient():
    with pytest.raises(en.InputError, match="Choose from") as refusal:
        en.RandomField(en.Nugget(), en.Grid(x=[0, 1]), method="unknown")
    assert set(str(refusal.value).partition("Choose from: ")[2].rstrip(".").split(", ")) == {"auto", *SERVES}
    classes = {name: getattr(en, name) for name in en.__all__ if isinstance(getattr(en, name), type)}
    models = {name for name, kind in classes.items() if issubclass(kind, en.Covariance)}
    others = {"BrownianBridge", "BrownianMotion", "Custom", "Nugget", "Power"}
    assert models - {"Covariance", "PowerSpectrum"} == {*CORRELATIONS, *others}


def is_plain(problem):
    """One observed variable, with no transform and a known mean."""
    variable = problem.variables[0]
    is_observed = variable.readings is not None and variable.readings.errors.any() and not problem.has_interval
    is_simple = len(problem.variables) == 1 and problem.traits <= {"Exponential", "rotated"}
    has_known_mean = "constant_mean" in problem.ingredients and variable.transform.code is None
    return is_simple and is_observed and has_known_mean and len(problem.site.nodes) > 10


@pytest.fixture(scope="module")
def plain():
    problem = replace(first_problem(is_plain), method="cholesky", options=None, levels=0, box=None, is_run=False)
    assert check(problem) == "exact"
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "model = 1.001 * model",
        "model = model + en.Nugget(variance=1e-5 * model.variance)",
        "mean += 1e-3 * model.variance**0.5",
        "mean = None",
        "observations['error'] = 1.01 * np.array(observations['error'])",
        "observations = {key: column[1:] for key, column in observations.items()}",
    ],
)
def test_a_slightly_wrong_field_fails(plain, change):
    with pytest.raises(WrongError, match=r"^the (mean|covariance)"):
        check(plain, plain.code().replace("\nfield = ", f"\n{change}\nfield = "))


@pytest.mark.slow
def test_a_wrong_field_fails_on_its_sample_alone():
    problem = first_problem(lambda problem: is_plain(problem) and problem.site.is_even)
    problem = replace(
        problem, method="random-phase", options=None, variables=[replace(problem.variables[0], readings=None)]
    )
    with pytest.raises(WrongError, match="the sample's covariance"):
        check(problem, problem.code().replace("\nfield = ", "\nmodel = 2 * model\nfield = "))


def test_a_refusal_that_the_manual_does_not_announce_fails(plain):
    with pytest.raises(en.InputError, match="realizations"):
        check(plain, re.sub(r"Ensemble\(field, \d+", "Ensemble(field, 0", plain.code()))
