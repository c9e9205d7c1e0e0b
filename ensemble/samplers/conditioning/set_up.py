"""Choosing how a field is sampled together with its readings at the observations."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ensemble.base.arrays import EPSILON
from ensemble.base.errors import InputError, ToleranceError
from ensemble.samplers.cascade import exponential_factors
from ensemble.samplers.choice import Choice, choose
from ensemble.samplers.conditioning.conditioner import Conditioner, Data, conditioner_of, solving_cost
from ensemble.samplers.conditioning.padding import Padding, can_pad, has_finite_range, padding_for
from ensemble.samplers.conditioning.readout import check_tolerance
from ensemble.samplers.conditioning.sequential import sequential_padding
from ensemble.samplers.conditioning.stencils import FEW_NODES, MOST_WEIGHTS, SLOW_WEIGHTS
from ensemble.samplers.costs import AFFORDABLE_SET_UP, CONVOLUTION_COST, SECOND
from ensemble.samplers.lattice import Lattice
from ensemble.samplers.sampler import Method, Problem

_SetUp = tuple[Choice, Conditioner]


def conditional_set_up(method: Method, problem: Problem, data: Data) -> _SetUp:
    """The first way that meets the tolerance, or its limit where the tolerance is only an aim."""
    data = data.on_nodes(problem.grid)
    # Other methods are defined by the grid's own nodes.
    if method.name not in ("auto", "circulant") or method.is_approximate or not can_pad(problem):
        return _from_nodes(method, problem, data, may_pad=False)
    ways: list[Callable[[], _SetUp]] = [partial(_as_scattered_places, method, problem, data)]
    if not problem.prefers_speed or _is_quick_from_nodes(problem, data):
        exact = replace(problem, is_binding=True, prefers_speed=False)
        ways.insert(0, partial(_from_nodes, method, exact, data, may_pad=True))
    if not problem.is_binding:
        ways.append(partial(_from_nodes, method, problem, data, may_pad=False))
    for way in ways[:-1]:
        with suppress(ToleranceError):
            return way()
    return ways[-1]()


def _is_quick_from_nodes(problem: Problem, data: Data) -> bool:
    """Whether readings that are exact, or nearly so, take no more than some seconds to set up."""
    grid, between = problem.grid, int((problem.grid.nodes_at(data.places) < 0).sum())
    if not between or grid.size <= FEW_NODES or exponential_factors(problem.covariance, grid.ndim):
        return True
    if between * grid.size <= SLOW_WEIGHTS and grid.size <= (2**14 if grid.ndim == 3 else 2**16):
        return True
    if not has_finite_range(problem.covariance) or (between * grid.size <= 2 * SLOW_WEIGHTS and grid.size <= 2**16):
        return False
    lattice = Lattice.of(problem.covariance, grid)
    reach, count = lattice.reach(EPSILON**2), len(data.values)
    is_affordable = 2 * CONVOLUTION_COST * count * np.prod(lattice.nodes + reach) <= 2 * AFFORDABLE_SET_UP
    return bool(is_affordable and count * np.prod(2 * reach + 1) <= MOST_WEIGHTS and min(grid.shape) > 1)


def _from_nodes(method: Method, problem: Problem, data: Data, may_pad: bool) -> _SetUp:
    """Each reading is kriged from nodes alone, and their residuals are drawn together."""
    padding = padding_for(problem, list(data.places)) if may_pad else None
    own = padding.problem if padding else problem
    if padding:
        check_tolerance(padding.readout, problem.limit)
    choice = choose(method, own)
    # Kriging magnifies a sampler's error, so observations get a smaller one where that costs little.
    if 0.01 * own.tolerance < choice.sampler.covariance_error:
        with suppress(InputError):
            finer = replace(own, tolerance=0.01 * own.tolerance, budget=2 * choice.sampler.cost, is_binding=True)
            choice = replace(choice, sampler=choose(choice.method, finer).sampler)
    return _completed(choice, problem, data, padding)


def _as_scattered_places(method: Method, problem: Problem, data: Data) -> _SetUp:
    padding = sequential_padding(problem, list(data.places))
    check_tolerance(padding.readout, problem.limit)
    return _completed(choose(method, padding.problem), problem, data, padding)


def _completed(choice: Choice, problem: Problem, data: Data, padding: Padding | None) -> _SetUp:
    skipped = padding.skipped_cost if padding else 0.0
    if is_draft := problem.is_draft and (skipped > 0 or solving_cost(len(data.values)) > SECOND / 2):
        skipped += solving_cost(len(data.values))
    sampler = padding.sampler(choice.sampler) if padding else choice.sampler
    conditioner = conditioner_of(replace(problem, is_draft=is_draft), data, padding)
    return replace(choice, sampler=sampler, skipped_cost=skipped), conditioner
