"""The conditioner of a field in time, and its set-up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ensemble.conditioning.cokriging import cokriging_of, mixed_readout
from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import Coupling, NuggetCoupling
from ensemble.conditioning.in_time.bridges import Bridges, Intervals
from ensemble.conditioning.in_time.model import ObservationsInTime, StackedInTime, correlation_in_time
from ensemble.conditioning.in_time.visits import Visits
from ensemble.conditioning.magnification import with_magnified_error
from ensemble.conditioning.observations import JointObservations, distinct_sites
from ensemble.conditioning.system import KrigingSystem, check_memory, is_dense, solving_cost
from ensemble.core.costs import PRODUCT_COST, SECOND
from ensemble.covariances.coregionalization import Stacked
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.sampling.joint import JointSampler
from ensemble.sampling.sampler import Problem, Sampler

# Nominal nanoseconds for each pair of a visit and a site in a pass through time, and for finding one site's weight.
_PASSING_COST = 0.6
_WEIGHING_COST = 60.0
# The same for the window around one site.
_WINDOW_COST = 1e5
# Each row of weights on the sites becomes a whole field in a product, so few are taken at a time.
_WEIGHTS_AT_A_TIME = 2**13
# Where errors are measured, a reading from another time is blurred by at most this share of the variance. It has its
# full weight at its own time, and what it magnifies there must count too.
_LARGEST_CHANGE = 0.01
# With a dense system, they are measured with the true weights at up to so many times.
_MEASURED_STEPS = 4


class Need(NamedTuple):
    """Some visits, each with a step whose value it takes, and that value's weight. The steps rise."""

    visits: AnyArray
    steps: AnyArray
    weights: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionerInTime(Conditioner):
    """Its readout takes the factors' values at the `visits`. The couplings know only the sites."""

    is_in_time: ClassVar[bool] = True

    timescales: tuple[float, ...]  # of each structure, in steps
    visits: Visits
    bridges: tuple[Bridges, ...]  # for each structure
    # For each structure, its covariance matrix among the sites, where iterations are quicker with that.
    site_matrices: tuple[Array | None, ...]
    are_nuggets: tuple[bool, ...]  # whether each structure's sites are independent, with a variance of 1

    @property
    def cost(self) -> float:
        """That of one step. The solve is shared by all."""
        weighing = _WEIGHING_COST * self.visits.site_count
        return sum(coupling.cost + weighing for coupling in self.factor_couplings)

    def cost_in_time(self, samplers: Sequence[Sampler]) -> float:
        cost = self._solving_cost
        for sampler, structure in zip(samplers, self.structures, strict=True):
            drawing = _WINDOW_COST * self.visits.site_count if sampler.makes_windows else sampler.cost
            cost += self._counts_read[structure] * (drawing + self.couplings[structure].cost)
        return cost

    @cached_property
    def _counts_read(self) -> list[int]:
        return [len(self.steps_read(structure)) for structure in range(len(self.couplings))]

    @cached_property
    def _solving_cost(self) -> float:
        system = self.system
        cost = 2 * PRODUCT_COST * system.whitening.size + (system.intervals.cost if system.intervals else 0.0)
        if system.iterative:
            passes = _passing_cost(self.visits) * len(self.structures)
            products = self.cost * len(np.unique(self.visits.steps))
            cost += system.iterative.iterations * (min(passes, products) + system.iterative.preconditioner.nodes.size)
        return cost

    def needs(self, structure: int) -> tuple[Need, Need]:
        """From the step before or at each visit, and from the next. One step serves a structure that is constant."""
        bridges = self.bridges[structure]
        before = np.floor(self.visits.steps).astype(np.int64)
        if self.timescales[structure] == math.inf:
            before[:] = 0
        first = np.flatnonzero(bridges.of_before)
        second = np.flatnonzero(bridges.of_after)
        return Need(first, before[first], bridges.of_before[first]), Need(
            second, before[second] + 1, bridges.of_after[second]
        )

    def steps_read(self, structure: int) -> AnyArray:
        return np.union1d(*(need.steps for need in self.needs(structure)))

    def times_matrix(self, weights: Array) -> Array:
        parts = zip(self.structures, self.readout.transposed(weights), strict=True)
        products = [self._times_covariance(structure, on_visits) for structure, on_visits in parts]
        return np.asarray(self.readout.combine(products) + self.data.errors**2 * weights)

    def _times_covariance(self, structure: int, weights: Array) -> Array:
        visits = self.visits
        timescale = self.timescales[structure]
        matrix = self.site_matrices[structure]
        if self.are_nuggets[structure]:
            return visits.times_nugget(weights, timescale)
        if matrix is not None:
            return visits.times_covariance(weights, timescale, matrix)
        sums = visits.running_sums(weights, timescale)
        steps, of_visits = np.unique(visits.steps, return_inverse=True)
        products = np.empty_like(weights)
        for part in slabs((len(steps), len(weights), visits.site_count), _WEIGHTS_AT_A_TIME):
            on_sites = visits.on_sites(sums, steps[part])
            at_sites = self.couplings[structure].times_covariance(on_sites.reshape(-1, visits.site_count))
            chosen = slice(*np.searchsorted(of_visits, [part.start, part.stop]))
            at_steps = at_sites.total.reshape(on_sites.shape)
            products[:, chosen] = at_steps[of_visits[chosen] - part.start, :, visits.sites[chosen]].T
        return products


def kriging_in_time(
    problem: Problem,
    model: StackedInTime,
    sampler: JointSampler,
    data: ObservationsInTime,
    couplings: Sequence[Coupling],
) -> tuple[Conditioner, float]:
    """As `cokriging_of`."""
    check_memory(len(data))
    sites, site_of_each = distinct_sites(data)
    visits, visit_of_each = Visits.of(data.steps, site_of_each)
    structures = model.joint.structures
    intervals = Intervals.of(visits) if np.isfinite(model.timescales).any() else None
    is_draft = problem.is_draft and (sampler.skipped_cost > 0 or solving_cost(len(data)) > SECOND / 2)
    bridges = [
        Bridges.of(visits, None if is_draft else intervals, structure, sites.places, timescale)
        for structure, timescale in zip(structures, model.timescales, strict=True)
    ]
    matrices = [
        structure.matrix_at(sites.places)
        if not is_dense(len(data)) and _is_matrix_quicker(visits, coupling, sampler.makes_windows)
        else None
        for structure, coupling in zip(structures, couplings, strict=True)
    ]
    conditioner = ConditionerInTime(
        KrigingSystem.unsolved(data),
        mixed_readout(model, sampler, data, visit_of_each),
        tuple(couplings),
        sampler.structures,
        problem.grid.nodes_at(data.positions),
        timescales=model.timescales,
        visits=visits,
        bridges=tuple(bridges),
        site_matrices=tuple(matrices),
        are_nuggets=tuple(isinstance(coupling, NuggetCoupling) for coupling in couplings),
    )
    conditioner = conditioner.set_up(replace(problem, covariance=model, is_draft=is_draft))
    if is_draft:
        return conditioner, solving_cost(len(data))
    if conditioner.system.iterative:  # each measurement would take several solves
        at_once = at_busiest_time(problem, model, sampler, conditioner)
        return replace(conditioner, magnified_error=at_once.magnified_error if at_once else 0.0), 0.0
    errors = []
    for step in _measured_steps(visits, sites.places, problem):
        decays = [correlation_in_time(data.steps - step, model.timescales[number]) for number in sampler.structures]
        readout = mixed_readout(model, sampler, data, site_of_each)
        readout = replace(readout, shares=readout.shares * decays)
        at_step = Conditioner(conditioner.system, readout, tuple(couplings), sampler.structures, conditioner.nodes)
        measured = with_magnified_error(at_step, sampler, structures, problem.grid, sites.places, 1.0)
        errors.append(measured.magnified_error)
    return replace(conditioner, magnified_error=max(errors)), 0.0


def _measured_steps(visits: Visits, sites: Sequence[Array], problem: Problem) -> list[float]:
    """The times at which kriging may magnify errors most: the busiest, and one for each site far outside the grid."""
    times, counts = np.unique(visits.steps, return_counts=True)
    sides = zip(sites, problem.grid.bounds(), strict=True)
    outside = sum(np.abs(axis - axis.clip(low, high)) / (high - low or 1.0) for axis, (low, high) in sides)
    of_sites = visits.steps[np.unique(visits.sites, return_index=True)[1]]
    chosen = [times[counts.argmax()], *of_sites[np.argsort(-np.asarray(outside), kind="stable")]]
    return list(dict.fromkeys(map(float, chosen)))[:_MEASURED_STEPS]


def _passing_cost(visits: Visits) -> float:
    return _PASSING_COST * len(visits) * visits.site_count


def _is_matrix_quicker(visits: Visits, coupling: Coupling, makes_windows: bool) -> bool:
    """Than a product with the covariance at each observed time, which a sampler of windows does not have."""
    if isinstance(coupling, NuggetCoupling) or not is_dense(visits.site_count):
        return False
    products = len(np.unique(visits.steps)) * (coupling.cost + _WEIGHING_COST * visits.site_count)
    return makes_windows or _passing_cost(visits) < products


def at_busiest_time(
    problem: Problem, model: StackedInTime, sampler: JointSampler, in_time: Conditioner
) -> Conditioner | None:
    """A stand-in in space, on which to measure how kriging magnifies errors. None if there are too many stations.

    It is at the time with the most observations. Each variable at each site counts once, by its nearest reading, with
    what may have changed since as a further error. The values are zero, and the means known.
    """
    data = in_time.data
    assert isinstance(data, ObservationsInTime)
    times, counts = np.unique(data.steps, return_counts=True)
    busiest = times[counts.argmax()]
    order = np.lexsort((data.errors, np.abs(data.steps - busiest)))
    firsts = np.unique(np.column_stack([*data.positions, data.variables])[order], axis=0, return_index=True)[1]
    if not is_dense(len(firsts)):
        return None
    nearest = data.part(order[firsts])
    zeros = np.zeros(len(nearest))
    then = (*nearest.positions, zeros + busiest, nearest.places[-1])
    changes = np.abs(model.between(then, then) - model.between(then, nearest.places)).clip(max=_LARGEST_CHANGE)
    places = (*nearest.positions, nearest.places[-1])
    at_once = JointObservations(places, zeros, np.sqrt(nearest.errors**2 + changes), nearest.rows, mean_is_known=True)
    in_space = Stacked(joint=model.joint, deviations=model.deviations)
    return cokriging_of(replace(problem, is_draft=False), in_space, sampler, at_once, in_time.couplings)[0]
