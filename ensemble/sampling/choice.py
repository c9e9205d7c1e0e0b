"""Choosing a method, and setting up its sampler.

`choose` works through three nested steps. For one tolerance, `auto` takes the method with the cheapest realizations
(`_cheapest`). If the user gave no tolerance and no method meets the default, it is loosened stepwise (`_most_exact`).
If that fails too, the nodes are sampled as scattered places. A method that the user names takes only the second step.

A cost is the estimated time of one realization, in nominal nanoseconds (see `core/costs.py`). A budget caps that cost.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from ensemble.core.costs import FEW_NODES, RECURSION_COST, affordable_realization
from ensemble.core.errors import InputError, OverBudgetError, ToleranceError, UnsuitableError, shown
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, one_of
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain

# Importing a method's module registers it in `METHODS`.
from ensemble.sampling import common_noise  # noqa: F401
from ensemble.sampling.arma import method as arma  # noqa: F401
from ensemble.sampling.dense import whole as dense  # noqa: F401
from ensemble.sampling.expansion import karhunen_loeve  # noqa: F401
from ensemble.sampling.fourier import (
    circulant_pair,  # noqa: F401
    random_phase,  # noqa: F401
    spectral,  # noqa: F401
    sublattice,  # noqa: F401
)
from ensemble.sampling.layered import method as layered  # noqa: F401
from ensemble.sampling.multiscale import method as multiscale  # noqa: F401
from ensemble.sampling.parts import method as parts  # noqa: F401
from ensemble.sampling.sampler import DEFAULT_TOLERANCE, METHODS, Method, Problem, Sampler
from ensemble.sampling.scattered.method import Scattered
from ensemble.sampling.tiled.method import Tiled, takes_tiles, way_to_less_memory

# An eigenvalue problem on this many quadrature nodes takes about a second.
_QUICK_QUADRATURE = 1000
# Each round of `_cheapest` raises the budget by this factor. Failed attempts then cost less than the last round does.
_BUDGET_GROWTH = 4
# Methods to suggest on a grid that is too large to try them on, the likeliest to serve first.
_SUGGESTED = ("waves", "parts", "stepwise", "circulant", "cholesky", "arma")


class Auto(Method):
    """Let the package choose the method, which is the default: ``method="auto"``.

    It takes the cheapest method for Gaussian fields whose covariance error, max abs(B Bᵀ − C) / variance, is within the
    tolerance. Here B is the sampler's linear map from white noise to the field. Costs are fixed estimates, so the
    choice depends on the covariance and the grid and never on the machine. It has no options. The command ``ensemble
    plan`` shows why each other method was not chosen.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(64), y=np.arange(64))
    >>> en.RandomField(en.Gaussian(length=20), grid, method=en.methods.Auto()).sampler.name
    'stepwise'
    >>> en.RandomField(en.Exponential(length=3), grid).sampler.name
    'circulant'
    """

    name = "auto"
    passed_over = "is this choice itself"
    is_automatic = True
    can_pad = True

    def prepare(self, problem: Problem) -> Sampler:
        """For a method that samples a covariance term by term, and leaves each term to `auto`."""
        return choose(self, problem).sampler


@dataclass(frozen=True)
class Choice:
    method: Method
    sampler: Sampler
    # For each method, why `auto` took it or did not, as `ensemble plan` prints it.
    outcomes: dict[str, str]
    # `ensemble plan` leaves out the slow parts of the set-up. This is their estimated time, in nanoseconds.
    skipped_cost: float = 0.0


def as_method(value: object) -> Method:
    """From a name, a table with a name and options, or a `Method`."""
    if isinstance(value, Method):
        return value
    if isinstance(value, type) and issubclass(value, Method):
        return value()
    if isinstance(value, str):
        return METHODS[one_of(METHODS)(value)]()
    if not isinstance(value, Mapping) or "name" not in value:
        raise InputError(
            f'is {shown(value)}. Give a name, or a table such as {{ name = "karhunen-loeve", terms = 100 }}.'
        )
    options = {key: option for key, option in value.items() if key != "name"}
    return METHODS[checked("name", one_of(METHODS), value["name"])](**options)


def pose(method: Method, covariance: Covariance, grid: Domain, tolerance: float | None) -> Problem:
    """Gather and check what the method is to sample. A method may change the covariance, as a periodic one does."""
    covariance = covariance.in_frame(grid).to_tolerance(tolerance)
    if covariance.has_turning_term and not method.is_automatic:
        raise InputError(f'is {method.name}, which is not built for an angle that is a map. Use "auto".', "method")
    grid = grid.own_frame()
    problem = Problem(
        covariance,
        grid,
        tolerance or DEFAULT_TOLERANCE,
        is_binding=tolerance is not None,
        prefers_speed=tolerance is None and method.is_automatic,
        is_automatic=method.is_automatic,
    )
    if not takes_tiles(method, problem):
        require_memory(8 * grid.size, "one realization", way_to_less_memory(problem))
    written = grid if method.is_automatic else grid.as_written()
    if written is not grid:
        # Rounded coordinates, such as 0.33, 0.67, 1.0, are normally taken as evenly spaced. But a named method that can
        # take uneven ones gets them as written, as it did in release 0.1, so that a seed gives the same values.
        with suppress(UnsuitableError):
            method.least_cost(replace(problem, grid=written))
            problem = replace(problem, grid=written)
    try:
        problem = replace(problem, covariance=method.target(covariance, grid), given=covariance)
        if method.makes_windows:  # before anything asks the grid for a window
            method.least_cost(problem)
    except UnsuitableError as error:
        raise refusal(method, error, problem) from None
    if not problem.variance > 0:
        raise InputError("has no variance at any node. Give it some.", "covariance")
    return problem


def choose(method: Method, problem: Problem) -> Choice:
    """Set up a sampler that meets the user's tolerance or, if they gave none, the most exact one that is affordable."""
    if problem.covariance.as_turning:
        from ensemble.sampling.turning import turning_sampler

        return Choice(method, turning_sampler(problem), {})
    if not method.is_automatic:
        return most_exact(method, problem)
    if takes_tiles(method, problem):
        return replace(most_exact(Tiled(), problem), outcomes={Tiled.name: "is taken for so large a grid"})
    try:
        return most_exact(method, problem)
    except ToleranceError as first:
        if problem.grid.size <= FEW_NODES:  # a dense factor has failed, and nothing is more exact
            raise
        try:
            choice = _set_up(Scattered(), problem)
            _, failures = _candidates(problem)
            return replace(choice, outcomes=_outcomes(failures, Scattered.name))
        except UnsuitableError as error:
            if not problem.covariance.is_stationary:
                raise first from None
            raise refusal(Scattered(), error, problem) from None


def most_exact(method: Method, problem: Problem) -> Choice:
    """As `choose`, but `auto` does not fall back on scattered places.

    Each tolerance is tried from the tightest on. Those between the first and the last must also be affordable.
    """
    *tighter, loosest = [problem.tolerance] if method.is_last_resort else problem.tolerances()
    budget = problem.budget
    for tolerance in tighter:
        with suppress(UnsuitableError, ToleranceError):
            return _set_up(method, replace(problem, tolerance=tolerance, budget=budget))
        budget = min(budget, affordable_realization(problem.grid.size))
    problem = replace(problem, tolerance=loosest, budget=math.inf if tighter else budget)
    try:
        return _set_up(method, problem)
    except UnsuitableError as error:
        raise refusal(method, error, problem) from None


def _set_up(method: Method, problem: Problem) -> Choice:
    if method.is_automatic:
        return _cheapest(problem)
    method.least_cost(problem)
    sampler = _prepare_and_check(method, problem)
    return Choice(method, sampler, {}, sampler.skipped_cost)


def _prepare_and_check(method: Method, problem: Problem) -> Sampler:
    sampler = method.prepare(problem)
    check_sampler(method, problem, sampler)
    return sampler


def check_sampler(method: Method, problem: Problem, sampler: Sampler) -> None:
    limit = problem.limit if method.is_last_resort else problem.tolerance
    if not (method.is_approximate or sampler.covariance_error <= limit):
        hint = "" if problem.covariance.is_proven else " (is the function positive semi-definite?)"
        raise UnsuitableError(
            f"has an error of {sampler.covariance_error:.1e}, above the tolerance of {limit:g}{hint}",
            f"give a tolerance of {1.5 * sampler.covariance_error:.0e}",
        )
    if not sampler.makes_windows:
        needed = 8 * sampler.size + sampler.scratch_bytes
        require_memory(needed, f"one realization by {sampler.name}", way_to_less_memory(problem))


def _candidates(problem: Problem) -> tuple[dict[str, float], dict[str, UnsuitableError]]:
    """The least cost of each method that may serve, and why each other one cannot."""
    costs = {}
    failures = {}
    for name, kind in METHODS.items():
        if not kind.passed_over and problem.chosen_before in (None, name):
            try:
                kind().check_automatic(problem)
                costs[name] = _ranked(name, kind().least_cost(problem))
            except UnsuitableError as error:
                failures[name] = error
    return costs, failures


def _ranked(name: str, cost: float) -> float:
    """The cost by which `auto` compares a method with the others."""
    return METHODS[name].advantage * cost + METHODS[name].overhead


def _cheapest(problem: Problem) -> Choice:
    """Find the method whose realizations cost least, without setting up any that costs far more.

    Only a lower bound on a cost is known beforehand, since the rank of a factor or the size of an embedding is found
    during set-up. So all methods try within one budget and give up beyond it. It is raised fourfold in each round,
    until no method that is left could beat the best one found.
    """
    costs, failures = _candidates(problem)
    samplers: dict[str, Sampler] = {}
    best = None
    lowest_cost = problem.budget
    budget = float(_BUDGET_GROWTH * problem.grid.size)
    while budget / _BUDGET_GROWTH < lowest_cost:
        waiting = [name for name in costs if name not in failures and name not in samplers]
        if not waiting:
            break
        for name in sorted(waiting, key=costs.__getitem__):
            kind = METHODS[name]
            limit = min(budget, lowest_cost)
            try:
                if costs[name] < limit:
                    unranked_limit = (limit - kind.overhead) / kind.advantage
                    samplers[name] = _prepare_and_check(kind(), replace(problem, budget=unranked_limit))
                    best = min(samplers.values(), key=lambda sampler: _ranked(sampler.name, sampler.cost))
                    lowest_cost = _ranked(best.name, best.cost)
            except OverBudgetError:
                pass
            except UnsuitableError as error:
                failures[name] = error
        budget *= _BUDGET_GROWTH
    if best is None:
        raise _no_method(problem, failures)
    outcomes = _outcomes(failures)
    for name, sampler in samplers.items():
        if sampler.cost < best.cost:
            outcomes[name] = "is not clearly faster"
        else:
            outcomes[name] = f"costs {sampler.cost / best.cost:.2g} times as much"
    outcomes[best.name] = "is the cheapest"
    return Choice(METHODS[best.name](), best, outcomes)


def _no_method(problem: Problem, failures: dict[str, UnsuitableError]) -> ToleranceError:
    reasons = "; ".join(f"{name} {error.reason}" for name, error in failures.items())
    ways_out = [error.way_out for error in failures.values() if error.way_out][:1]
    ways_out += ["use fewer nodes", _approximation(problem.grid)]
    return ToleranceError(
        f"of {problem.tolerance:g} is met by no method: {reasons}. You can {', or '.join(ways_out)}.", "tolerance"
    )


def _outcomes(failures: dict[str, UnsuitableError], last_resort: str = "") -> dict[str, str]:
    outcomes = {name: kind.passed_over or "costs more" for name, kind in METHODS.items() if not kind.is_automatic}
    outcomes |= {name: error.reason for name, error in failures.items()}
    if last_resort:
        outcomes[last_resort] = "is the only one that serves"
    return outcomes


def refusal(method: Method, error: UnsuitableError, problem: Problem) -> InputError:
    ways_out = [error.way_out] if error.way_out else []
    if not (problem.given or problem.covariance).is_given_by_spectrum:
        with suppress(InputError):
            able = _able(problem)
            ways_out += [f'use method = "{name}"' for name in able if name != method.name][:1]
            if not able:
                ways_out.append(_approximation(problem.grid))
    advice = ", or ".join(ways_out or ["use a smaller or an even grid"])
    return ToleranceError(f"'{method.name}' {error.reason}. You can {advice}.", "method")


def _able(problem: Problem) -> list[str]:
    """Other methods to suggest in an error message. Only on a small grid are they tried out, as that takes time."""
    if problem.grid.size <= FEW_NODES:
        return [_cheapest(replace(problem, budget=math.inf)).method.name]
    costs, _ = _candidates(problem)
    if costs.get("arma") == RECURSION_COST * problem.grid.size:
        return ["arma"]
    able = [name for name in _SUGGESTED if name in costs]
    return able or (["scattered"] if problem.covariance.is_stationary else [])


def _approximation(grid: Domain) -> str:
    """The way out for any covariance. With all of a large grid's nodes in its quadrature, it would take hours."""
    axes = sum(1 for low, high in grid.bounds() if low < high)
    nodes = "" if grid.is_spherical else f", nodes = {round(_QUICK_QUADRATURE ** (1 / max(axes, 1)))}"
    return f'choose an approximation, such as method = {{ name = "karhunen-loeve", terms = 200{nodes} }}'
