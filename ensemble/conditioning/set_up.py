"""Choosing how a field is sampled together with its readings at the observations."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ensemble.conditioning.conditioner import Conditioner, GaussianObservations, conditioner_of, solving_cost
from ensemble.conditioning.padding import Padding, can_pad, padding_for
from ensemble.conditioning.readings import check_tolerance
from ensemble.conditioning.sequential import sequential_padding
from ensemble.core.costs import (
    AFFORDABLE_SET_UP,
    CONVOLUTION_COST,
    FEW_NODES,
    FEW_PAIRS,
    MOST_WEIGHTS,
    SECOND,
    SLOW_WEIGHTS,
    UNPADDED_NODES,
)
from ensemble.core.errors import InputError, ToleranceError
from ensemble.numerics.arrays import EPSILON
from ensemble.operators.lattice import Lattice
from ensemble.sampling.choice import Choice, choose
from ensemble.sampling.sampler import Method, Problem

_SetUp = tuple[Choice, Conditioner]


def conditional_set_up(method: Method, problem: Problem, data: GaussianObservations) -> _SetUp:
    """The first way that meets the tolerance, or its limit where the tolerance is only an aim."""
    data = data.on_nodes(problem.grid)
    if not method.can_pad or method.is_approximate or not can_pad(problem):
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


def _is_quick_from_nodes(problem: Problem, data: GaussianObservations) -> bool:
    """Whether readings that are exact, or nearly so, take no more than some seconds to set up."""
    grid, between = problem.grid, int((problem.grid.nodes_at(data.places) < 0).sum())
    if not between or grid.size <= FEW_NODES or problem.covariance.markov_factors(grid.ndim):
        return True
    if between * grid.size <= SLOW_WEIGHTS and grid.size <= UNPADDED_NODES // (4 if grid.ndim == 3 else 1):
        return True
    if not problem.covariance.has_finite_range or (between * grid.size <= FEW_PAIRS and grid.size <= UNPADDED_NODES):
        return False
    lattice = Lattice.of(problem.covariance, grid)
    reach, count = lattice.reach(EPSILON**2), len(data.values)
    is_affordable = 2 * CONVOLUTION_COST * count * np.prod(lattice.nodes + reach) <= 2 * AFFORDABLE_SET_UP
    return bool(is_affordable and count * np.prod(2 * reach + 1) <= MOST_WEIGHTS and min(grid.shape) > 1)


def _from_nodes(method: Method, problem: Problem, data: GaussianObservations, may_pad: bool) -> _SetUp:
    """Each reading is kriged from nodes alone, and their residuals are drawn together."""
    padding = padding_for(problem, list(data.places)) if may_pad else None
    own = padding.problem if padding else problem
    if padding:
        check_tolerance(padding.operator, problem.limit)
    choice = choose(method, own)
    # Kriging magnifies a sampler's error, so observations get a smaller one where that costs little.
    if 0.01 * own.tolerance < choice.sampler.covariance_error:
        with suppress(InputError):
            finer = replace(own, tolerance=0.01 * own.tolerance, budget=2 * choice.sampler.cost, is_binding=True)
            choice = replace(choice, sampler=choose(choice.method, finer).sampler)
    return _completed(choice, problem, data, padding)


def _as_scattered_places(method: Method, problem: Problem, data: GaussianObservations) -> _SetUp:
    padding = sequential_padding(problem, list(data.places))
    check_tolerance(padding.operator, problem.limit)
    return _completed(choose(method, padding.problem), problem, data, padding)


def _completed(choice: Choice, problem: Problem, data: GaussianObservations, padding: Padding | None) -> _SetUp:
    skipped = padding.skipped_cost if padding else 0.0
    if is_draft := problem.is_draft and (skipped > 0 or solving_cost(len(data.values)) > SECOND / 2):
        skipped += solving_cost(len(data.values))
    sampler = padding.sampler(choice.sampler) if padding else choice.sampler
    conditioner = conditioner_of(replace(problem, is_draft=is_draft), data, padding)
    return replace(choice, sampler=sampler, skipped_cost=skipped), conditioner
