"""Choosing how a field is sampled together with its values at the observed places.

There are three ways, and all end in the same update (`Conditioner`):

- from the nodes: each observed place is kriged from the field's nodes. This is exact on small grids.
- on a wider lattice: the observed places are drawn one after the other, from an even lattice that holds the grid.
- all scattered: the nodes and the observed places are drawn together, by the `scattered` method.

The first serves small grids and meshes, a separable exponential (from the corners of a cell) and, where affordable, a
model of finite range (from a whole torus). The second serves large even or telescoped grids. The third serves large
meshes, and uneven grids or small ones amid many observations. If kriging magnifies the error past the aim, `auto` tries
one dense factor for nodes and places, and then a wider lattice. What remains is stated, and not refused.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling_set_up import conditioner_of
from ensemble.conditioning.magnification import with_magnified_error
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.padding import Padding, goes_past_the_nodes, padding_for
from ensemble.conditioning.readings import ObservationOperator, check_tolerance
from ensemble.conditioning.sequential import sequential_padding, share_left_outside
from ensemble.conditioning.system import solving_cost
from ensemble.core.costs import (
    AFFORDABLE_SET_UP,
    CONVOLUTION_COST,
    FEW_NODES,
    FEW_OBSERVATIONS,
    FEW_PAIRS,
    MOST_DENSE_OBSERVATIONS,
    MOST_SCATTERED_LAYERED_NODES,
    MOST_SCATTERED_NODES,
    MOST_STORED_PAIRS,
    MOST_WEIGHTS,
    SECOND,
    SLOW_WEIGHTS,
    SPARSEST_LATTICE,
    UNPADDED_NODES,
)
from ensemble.core.errors import InputError, ToleranceError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.domains.enclosing import enclosing_lattice
from ensemble.domains.grid import Grid
from ensemble.domains.points import Points
from ensemble.numerics.arrays import EPSILON, AnyArray
from ensemble.operators.dense import CHOLESKY_NODES, cross_covariance
from ensemble.operators.lattice import Lattice
from ensemble.sampling.choice import Choice, check_sampler, most_exact, refusal
from ensemble.sampling.dense.whole import Cholesky
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.sampler import Method, Problem
from ensemble.sampling.scattered.method import Scattered, distinct_places, scattered_sampler
from ensemble.sampling.scattered.zonal import has_flat_term, zonal_sampler

_SetUp = tuple[Choice, Conditioner]
_Way = Callable[[], _SetUp]

# If the wider lattice would miss more than this share of the observations, it is hardly worth trying.
_MOST_LEFT_OUTSIDE = 0.25
# What a realization may cost from one factor for the nodes and the places. It pays for a full one of 3,000, which takes
# a second to set up, or for 20,000 under a smooth model.
_FACTOR_BUDGET = 1e6
# To make up for kriging, a second set-up aims at this share of the tolerance. Rounding allows no less.
_TIGHTER = 1e-4


def conditional_set_up(method: Method, problem: Problem, data: GaussianObservations) -> _SetUp:
    """By the first way that meets the tolerance, or its limit where the tolerance is only an aim."""
    data = data.on_nodes(problem.grid)
    problem = replace(problem, is_observed=True)
    if problem.covariance.as_turning:
        from ensemble.conditioning.turning import turning_set_up

        return turning_set_up(method, problem, data)
    refusals = []
    for way in _ways(method, problem, data):
        try:
            return _improved(way(), method, problem, data)
        except ToleranceError as error:
            refusals.append(error)
    # The refusal of the wider lattice, where there is one, names the tolerance that is quickest to meet.
    # That of too many places for the nodes says least, as it only points to the other ways.
    preference = {"observations": 0, "[observations]": 2}
    raise min(refusals[::-1], key=lambda error: preference.get(error.key, 1))


def _improved(best: _SetUp, method: Method, problem: Problem, data: GaussianObservations) -> _SetUp:
    """Where kriging magnifies the error beyond the aim, `auto` tries ways that are dearer but more exact."""
    # A way that misses the aim even before kriging was taken because a better one costs too much.
    if not problem.chooses_freely or max(best[0].sampler.covariance_error, best[1].coupling_error) > problem.tolerance:
        return best
    for way in _exacter_ways(method, problem, data):
        if _error(best) <= problem.tolerance:
            break
        with suppress(InputError):
            best = min(best, way(), key=_error)
    return best


def _exacter_ways(method: Method, problem: Problem, data: GaussianObservations) -> Iterator[_Way]:
    if len(data.values) > MOST_DENSE_OBSERVATIONS:
        return
    if problem.grid.size + len(data.values) <= CHOLESKY_NODES:
        yield partial(_all_as_points, Cholesky(), replace(problem, budget=_FACTOR_BUDGET, is_binding=True), data)
    lattice = enclosing_lattice(problem.grid) if goes_past_the_nodes(problem.covariance) else None
    if lattice:
        tighter = replace(problem, tolerance=_TIGHTER * problem.tolerance, is_binding=False)
        yield partial(_on_wider_lattice, method, tighter, data, *lattice)


def _error(set_up: _SetUp) -> float:
    choice, conditioner = set_up
    return max(choice.sampler.covariance_error, conditioner.error)


def _ways(method: Method, problem: Problem, data: GaussianObservations) -> Iterator[_Way]:
    """A named method or a given tolerance starts with the way of release 0.1, so that seeds keep their values."""
    grid = problem.grid
    all_scattered = partial(_all_scattered, problem, data)
    from_nodes = partial(_from_nodes, method, problem, data)
    if method.is_last_resort:
        yield all_scattered
        return
    if not method.can_pad or method.is_approximate or not goes_past_the_nodes(problem.covariance):
        yield from_nodes
        return
    if problem.covariance.has_sharp_spectrum and not grid.steps and grid.size > FEW_NODES:
        yield partial(_all_as_points, method, problem, data)
        return
    starts_from_nodes = not problem.prefers_speed or _is_quick_from_nodes(problem, data)
    if starts_from_nodes:
        strict = replace(problem, is_binding=True, prefers_speed=False)
        yield partial(_from_nodes, method, strict, data, may_pad=True)

    lattice = enclosing_lattice(grid) if _can_serve(method, problem) else None
    is_lattice_tight = lattice and lattice[0].size <= SPARSEST_LATTICE * grid.size
    most_scattered = MOST_SCATTERED_LAYERED_NODES if len(grid.shape) == 3 else MOST_SCATTERED_NODES
    left_outside = share_left_outside(problem, list(data.places), lattice[0]) if lattice else 0.0
    # An even grid is its own lattice, and gains from being treated as scattered places only if that misses some places.
    is_too_narrow = left_outside > 0 and grid.size <= MOST_SCATTERED_LAYERED_NODES
    may_scatter = method.is_automatic and (is_too_narrow or not grid.steps)
    is_amid_places = left_outside > _MOST_LEFT_OUTSIDE and problem.prefers_speed and problem.chooses_freely
    scatters_first = may_scatter and grid.size <= most_scattered and (is_amid_places or not is_lattice_tight)
    if scatters_first:
        yield all_scattered
    if lattice:
        yield partial(_on_wider_lattice, method, problem, data, *lattice)
    if not (starts_from_nodes and problem.is_binding):
        yield from_nodes
    if may_scatter and not scatters_first:
        yield partial(_scattered_past_the_lattice, problem, data) if is_too_narrow else all_scattered


def _can_serve(method: Method, problem: Problem) -> bool:
    """A named method that needs an even grid does not get an uneven one, whatever lattice holds it."""
    with suppress(UnsuitableError):
        return method.is_automatic or bool(method.least_cost(problem))
    return False


def _is_quick_from_nodes(problem: Problem, data: GaussianObservations) -> bool:
    """Whether kriging from the nodes is exact, or nearly so, within some seconds."""
    grid = problem.grid
    covariance = problem.covariance
    between = int((grid.nodes_at(data.places) < 0).sum())
    if between > MOST_DENSE_OBSERVATIONS:
        return False
    if grid.size <= FEW_NODES or (grid.axes and covariance.markov_factors(grid.ndim)):
        return True
    if not grid.steps:
        return grid.size <= 3 * FEW_NODES or bool(grid.coordinate_axes and not between)
    pairs = between * grid.size
    if not between or (pairs <= SLOW_WEIGHTS and grid.size <= UNPADDED_NODES // (4 if grid.ndim == 3 else 1)):
        return True
    if not covariance.has_finite_range or (pairs <= FEW_PAIRS and grid.size <= UNPADDED_NODES):
        return False
    lattice = Lattice.of(covariance, grid)  # kriging from a whole torus takes one convolution for each place
    reach = lattice.reach(EPSILON**2)
    count = len(data)
    is_affordable = CONVOLUTION_COST * count * np.prod(lattice.nodes + reach) <= AFFORDABLE_SET_UP
    return bool(is_affordable and count * np.prod(2 * reach + 1) <= MOST_WEIGHTS and min(grid.shape) > 1)


def _from_nodes(method: Method, problem: Problem, data: GaussianObservations, may_pad: bool = False) -> _SetUp:
    between = int((problem.grid.nodes_at(data.places) < 0).sum())
    if between > MOST_DENSE_OBSERVATIONS:
        raise ToleranceError(
            f"has {between:,} places between the nodes, but this method and covariance take at most "
            f'{MOST_DENSE_OBSERVATIONS:,}. Use method = "auto" and a stationary covariance, or fewer observations.',
            "[observations]",
        )
    is_dense = len(data.values) <= MOST_DENSE_OBSERVATIONS
    padding = padding_for(problem, list(data.places)) if may_pad and is_dense else None
    sampled = padding.problem if padding else problem
    if padding:
        check_tolerance(padding.operator, problem.limit)
    choice = most_exact(method, sampled)
    # Kriging magnifies a sampler's error, so observations get a smaller one where that costs little.
    tighter = 0.01 * sampled.tolerance
    if tighter < choice.sampler.covariance_error:
        with suppress(InputError):
            finer = replace(sampled, tolerance=tighter, budget=2 * choice.sampler.cost, is_binding=True)
            choice = replace(choice, sampler=most_exact(choice.method, finer).sampler)
    return _completed(choice, problem, data, padding)


def _on_wider_lattice(
    method: Method, problem: Problem, data: GaussianObservations, lattice: Grid, picks: tuple[AnyArray, ...]
) -> _SetUp:
    padding = sequential_padding(problem, list(data.places), lattice, picks)
    check_tolerance(padding.operator, problem.limit)
    if method.is_automatic or problem.grid.steps:
        return _completed(most_exact(method, padding.problem), problem, data, padding)
    choice = most_exact(Circulant(), padding.problem)
    return _completed(Choice(method, replace(choice.sampler, name=method.name), {}), problem, data, padding)


def _all_as_points(method: Method, problem: Problem, data: GaussianObservations) -> _SetUp:
    """One sampler for the nodes and the observed places together, as for hole effects, which `scattered` lacks."""
    grid = problem.grid
    count = len(data)
    places, picks = distinct_places([np.concatenate(pair) for pair in zip(grid.positions(), data.places, strict=True)])
    if count > MOST_DENSE_OBSERVATIONS or count * len(places) > 8 * MOST_STORED_PAIRS:
        raise ToleranceError(
            f"are {count:,}, too many for a hole effect or oblique layers on {grid.size:,} uneven nodes. Use fewer or "
            "an even grid, or damp the model by a product with an exponential one.",
            "observations",
        )
    require_memory(16 * count * len(places), "kriging", "Use fewer nodes or observations")
    points = Points(*places.T)
    rows = np.ones(count), picks[grid.size :], np.arange(count + 1)
    operator = ObservationOperator(rows, len(places), np.zeros(0, int), np.zeros((0, 0)), 0.0)
    padding = Padding(problem, grid.shape, (), 0.0, operator, None, None, (picks[: grid.size],))
    choice = most_exact(method, replace(problem, grid=points))
    padding = replace(padding, cross=cross_covariance(problem.covariance, points, list(data.places)))
    return _completed(choice, problem, data, padding)


def _all_scattered(problem: Problem, data: GaussianObservations) -> _SetUp:
    grid = problem.grid
    count = len(data)
    places, picks = distinct_places([np.concatenate(pair) for pair in zip(grid.positions(), data.places, strict=True)])
    try:
        Scattered().least_cost(problem)
        is_zonal = problem.chooses_freely and has_flat_term(problem.covariance, places.shape[1])
        sampler, product = zonal_sampler(problem, places) if is_zonal else scattered_sampler(problem, places)
        check_sampler(Scattered(), problem, sampler)
    except UnsuitableError as error:
        raise refusal(Scattered(), error, problem) from None
    rows = np.ones(count), picks[grid.size :], np.arange(count + 1)
    operator = ObservationOperator(rows, len(places), np.zeros(0, int), np.zeros((0, 0)), 0.0)
    padding = Padding(problem, grid.shape, (), 0.0, operator, product, None, (picks[: grid.size],))
    cross = None
    if count * len(places) <= MOST_STORED_PAIRS and count <= FEW_OBSERVATIONS:
        cross = cross_covariance(problem.covariance, Points(*places.T), list(data.places))
    return _completed(Choice(Scattered(), sampler, {}), problem, data, replace(padding, cross=cross))


def _scattered_past_the_lattice(problem: Problem, data: GaussianObservations) -> _SetUp:
    """Its refusal takes the place of the lattice's, whose error is that of the places it misses, and far larger."""
    try:
        return _all_scattered(problem, data)
    except ToleranceError as error:
        raise ToleranceError(f"lie far around the grid, and {error}", "observations") from None


def _completed(choice: Choice, problem: Problem, data: GaussianObservations, padding: Padding | None) -> _SetUp:
    sampler = padding.sampler(choice.sampler) if padding else choice.sampler
    skipped = sampler.skipped_cost + (padding.skipped_cost if padding else 0.0)
    is_draft = problem.is_draft and (skipped > 0 or solving_cost(len(data)) > SECOND / 2)
    if is_draft:
        skipped += solving_cost(len(data.values))
    conditioner = conditioner_of(replace(problem, is_draft=is_draft), data, padding)
    if not skipped:
        conditioner = with_magnified_error(
            conditioner, sampler, [problem.covariance], problem.grid, data.places, problem.variance
        )
    return replace(choice, sampler=sampler, skipped_cost=skipped), conditioner
