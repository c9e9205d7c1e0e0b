"""Adding finer levels to a generator."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.level_error import DrawnLevel
from ensemble.conditioning.level_set_up import finer_level
from ensemble.conditioning.observations import GaussianObservations, distinct_sites
from ensemble.core.costs import AFFORDABLE_SET_UP
from ensemble.core.errors import InputError
from ensemble.core.machine import single_blas_thread
from ensemble.core.progress import activity
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.level_check import measured_error
from ensemble.fields.levels import NuggetLevels, RefinedLevels, Refinement, StructureLevels
from ensemble.fields.set_up import with_levels
from ensemble.fields.unit_noise import streams_read_by, unit_batches
from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.refiner import Refiner, plan_refiner
from ensemble.refinement.subdivision import Extent, slices
from ensemble.sampling.joint import WhiteNoise
from ensemble.sampling.sampler import Problem, Sampler

# Trials, which measure the error of a small level, keep at most this many values.
_MOST_TRIAL_VALUES = 2**24


def refined(field: FieldDefinition, generator: Generator, levels: int, window: Extent) -> Generator:
    """With at least that many levels. Those that it has stay as they are."""
    if levels <= generator.levels:
        return generator
    if field.parts:
        return field.with_levels(generator, levels, window)
    if generator.sampler.makes_windows:
        raise InputError(
            "cannot be added to a field of the method tiled. Give the finest grid itself, as any window of it can "
            "be made alone, or use another method.",
            "levels",
        )
    if any(structure.has_turning_term for structure in field.given_structures):
        raise InputError("are not built for an angle that is a map. Make the field on the finer grid.", "levels")
    new_levels = range(generator.levels + 1, levels + 1)
    stored = generator.gaussian_fields.refinement
    with single_blas_thread(), activity("Setting up the finer levels"):
        refinement = _refinement(field, generator, levels, window)
        grids = {level: field.grid_at(level, window) for level in new_levels}
        site = with_levels(generator.site, field.variables, grids.values())
        generator = _with_refinement(replace(generator, saved_site=site), refinement)
        measured = dict(stored.measured_errors if stored else ())
        measured |= {level: measured_error(field, generator, level, grid) for level, grid in grids.items()}
    generator = _with_refinement(generator, replace(refinement, measured_errors=tuple(measured.items())))
    if generator.time:
        return replace(generator, time=generator.time.for_levels_of(generator.gaussian_fields, site))
    return generator


def _with_refinement(generator: Generator, refinement: Refinement) -> Generator:
    return replace(generator, gaussian_fields=replace(generator.gaussian_fields, refinement=refinement))


def _refinement(field: FieldDefinition, generator: Generator, levels: int, window: Extent) -> Refinement:
    samplers = generator.gaussian_fields.factors.of_structures
    # Planning refuses what cannot be refined or would not fit in memory, so it comes before any finer grid is made.
    plans = [
        _plan(field, problem, sampler, levels, window) if problem else None
        for problem, sampler in zip(field.problems, samplers, strict=True)
    ]
    if not any(plans):
        _plan(field, field.problem, samplers[0], levels, window)
    grids = [field.grid_at(level, window) for level in range(1, levels + 1)]
    if grids[-1].mask is not None and not grids[-1].mask.any():
        raise InputError("holds only masked nodes. Move it to where the mask is True.", "window")

    conditioner = generator.conditioner
    sites = _sites(conditioner) if conditioner else None
    stored = generator.gaussian_fields.refinement
    structures: list[StructureLevels] = []
    for number, (problem, plan) in enumerate(zip(field.problems, plans, strict=True)):
        if problem and plan:
            before = stored.structures[number] if stored else None
            structures.append(_refined_levels(problem, samplers[number], plan, before, sites))
        else:
            site_nodes = tuple(grid.nodes_at(sites.places) if sites else np.zeros(0, int) for grid in grids)
            structures.append(NuggetLevels(window, tuple(map(WhiteNoise.on, grids)), site_nodes))
    if conditioner is None or conditioner.readout.is_direct:
        return Refinement(levels, window, tuple(structures))
    observed_nodes = tuple(grid.nodes_at(conditioner.data.positions) for grid in grids)
    return Refinement(levels, window, tuple(structures), observed_nodes)


def _plan(field: FieldDefinition, problem: Problem, sampler: Sampler, levels: int, window: Extent) -> Refiner:
    tolerances = [field.tolerance] if field.method.is_approximate else problem.tolerances()
    return plan_refiner(problem.covariance, problem.grid, sampler, levels, window, tolerances)


def _sites(conditioner: Conditioner) -> GaussianObservations:
    """What a factor's finer levels must meet: the observations themselves, or its own values at their places."""
    return conditioner.data if conditioner.readout.is_direct else distinct_sites(conditioner.data)[0]


def _refined_levels(
    problem: Problem,
    sampler: Sampler,
    plan: Refiner,
    before: StructureLevels | None,
    sites: GaussianObservations | None,
) -> RefinedLevels:
    if before and before.refiner:
        plan = plan.after(before.refiner)
    steps = before.steps if before else ()
    if sites:
        region = problem.grid.part(slices(plan.region))
        for coarser in range(len(steps), len(plan.errors)):
            drawn = DrawnLevel(plan.errors[coarser], cache(partial(_unit_fields, sampler, plan, coarser + 1)))
            steps += (finer_level(problem, sites, region.refined(coarser), drawn),)
    return RefinedLevels(plan, steps)


def _unit_fields(sampler: Sampler, plan: Refiner, level: int) -> Array | None:
    """The unconditional level for each noise value alone. None if that would be slow, or would mean nothing."""

    def make(noise: PhiloxNoise, count: int) -> Array:
        coarse = np.empty((count, *sampler.shape))
        sampler.sample(coarse, noise)
        return plan.refine(coarse, noise, level)[level]

    streams = streams_read_by(make)
    trials = sum(streams.values())
    nodes = math.prod((last - first) * 2**level + 1 for first, last in plan.region)
    is_slow = trials * (sampler.cost + plan.cost(level)) > AFFORDABLE_SET_UP
    if is_slow or trials * nodes > _MOST_TRIAL_VALUES or not sampler.is_gaussian:
        return None
    return np.concatenate(list(unit_batches(make, streams)))
