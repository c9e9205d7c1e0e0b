"""Setting up the update of one finer level."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter

import numpy as np

from ensemble.conditioning.level_error import DrawnLevel, with_level_error
from ensemble.conditioning.levels import FinerLevel
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.readings import ObservationOperator, check_tolerance, observation_operator
from ensemble.core.costs import AFFORDABLE_SET_UP, FEW_NODES, MOST_DENSE_OBSERVATIONS, WINDOW_PAIRS
from ensemble.core.errors import InputError
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.factors import whitening_of
from ensemble.operators.products import CovarianceProduct, covariance_product
from ensemble.refinement.planning import needs_kriging
from ensemble.refinement.refiner import axis_ends
from ensemble.sampling.sampler import Problem

# Nominal nanoseconds that the stencil of one observation is worth.
_STENCIL_BUDGET = 1e7
# Graded stencils are tried with these multiples of the usual budget.
_EFFORTS = (2, 16)
# Rounding leaves at least this share of the variance in a residual.
_LEAST_FLOOR = 1e-13
# Above this error the places are read with damped weights, if that is better. Below it, seeds keep their values.
_WRONG = 1e-4
# The nodes are then taken to be off by each of these multiples of the level's error in turn.
_DAMPINGS = (1e-2, 1.0, 1e2, 1e4)


def finer_level(problem: Problem, data: GaussianObservations, coarse: Domain, drawn: DrawnLevel) -> FinerLevel:
    """`coarse` is the level before, over the region that is refined."""
    coarse = coarse.with_mask(None)
    fine = coarse.refined()
    product = covariance_product(problem.covariance, fine)
    is_heeded = _heeded(problem, data, coarse, fine)
    if not is_heeded.any():
        return FinerLevel(product)
    between = data.part(is_heeded).on_nodes(fine)
    coarse_product = cache(partial(covariance_product, problem.covariance, coarse))
    before = _operator_on(NodeKriging.of(problem, coarse), problem, fine, between, coarse_product)
    kriging = NodeKriging.of(problem, fine)
    operator = _operator_on(kriging, problem, fine, between, lambda: product)
    check_tolerance(max(before, operator, key=attrgetter("error")), problem.limit)
    # Residual variance below the error of its own computation says nothing.
    floor = max(before.error, operator.error, _LEAST_FLOOR) * problem.variance
    matrix = before.residual.T @ before.residual + np.diag(between.errors**2 + floor)
    level = FinerLevel(product, between, before, operator, whitening_of(matrix, problem.variance))
    level = with_level_error(level, problem, fine, drawn)
    if level.magnified_error <= max(_WRONG, drawn.error) or problem.chooses_as_released or drawn.unit_fields() is None:
        return level
    candidates = [level]
    for damping in _DAMPINGS:
        damped = _operator_on(
            replace(kriging, node_error=damping * drawn.error), problem, fine, between, lambda: product
        )
        candidates.append(with_level_error(replace(level, operator=damped), problem, fine, drawn))
    return min(candidates, key=attrgetter("error"))


def _heeded(problem: Problem, data: GaussianObservations, coarse: Domain, fine: Domain) -> AnyArray:
    """Which observations the level must still meet: those between the coarse nodes, and of many only the near ones."""
    is_heeded = coarse.nodes_at(data.places) < 0
    # A Markov model's window has no margin. Only on a line do its end nodes hide the observations beyond them.
    has_margin = not (fine.axes and problem.covariance.markov_factors(fine.ndim))
    can_leave_out = has_margin or fine.ndim == 1
    are_too_many = is_heeded.sum() > MOST_DENSE_OBSERVATIONS
    if (has_margin and len(data) * fine.size > WINDOW_PAIRS) or (can_leave_out and are_too_many):
        is_heeded &= _are_near(data, problem, coarse)
    count = int(is_heeded.sum())
    if count > MOST_DENSE_OBSERVATIONS:
        way_out = "Refine a window, or make" if can_leave_out else "Make"
        raise InputError(
            f"cannot be made with {count:,} observations between the nodes; refinement takes at most "
            f"{MOST_DENSE_OBSERVATIONS:,}. {way_out} the field on the finer grid from the start.",
            "levels",
        )
    return is_heeded


def _operator_on(
    kriging: NodeKriging,
    problem: Problem,
    fine: Domain,
    data: GaussianObservations,
    product: Callable[[], CovarianceProduct],
) -> ObservationOperator:
    """The values at the observed places from the nodes of the level `fine`, or of the one before it."""
    places = list(data.places)
    if kriging.grid.size <= FEW_NODES or not needs_kriging(problem.covariance, fine):
        return observation_operator(kriging, places, product)
    kriging = replace(kriging, acceptable=problem.limit)  # so that the error is measured on a sample of the places
    for effort in _EFFORTS:
        way = kriging.graded(len(data), effort * min(AFFORDABLE_SET_UP, _STENCIL_BUDGET * len(data)))
        operator = observation_operator(kriging, places, product, [way])
        if operator.error <= problem.limit:
            return operator
    # Along an infinite length, no stencil screens the other nodes.
    if kriging.can_use_all_nodes(len(data.values)):
        return observation_operator(replace(kriging, acceptable=0.0), places, product)
    return operator


def _are_near(data: GaussianObservations, problem: Problem, region: Domain) -> AnyArray:
    """Within a cell of the region, or beyond an edge that it shares with the grid. Its margin hides the rest."""
    near = np.ones(len(data.values), bool)
    for name, axis in zip(region.names, problem.grid.along_axes(data.places), strict=True):
        first, last = axis_ends(problem.grid, name)
        low, high = axis_ends(region, name)
        cells = max(1, region.coordinate_axes[name].size - 1)
        reach = (high - low) * (0.5 + 1 / cells)
        near &= np.abs(np.clip(axis, first, last) - (low + high) / 2) <= reach
    return near
