"""Setting up level 0 of a field: a sampler for each structure, the update to the observations, and the site."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ensemble.conditioning.cokriging import cokriging_of, coupled_structure
from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import Coupling, NuggetCoupling
from ensemble.conditioning.in_windows import check_window_count, windowed_set_up
from ensemble.conditioning.moved_layers import moved_layers
from ensemble.conditioning.observations import JointObservations, distinct_sites
from ensemble.conditioning.set_up import conditional_set_up
from ensemble.conditioning.system import KrigingSystem
from ensemble.core.machine import single_blas_thread
from ensemble.core.progress import activity
from ensemble.domains.domain import Domain
from ensemble.domains.mask import unbroadcast
from ensemble.domains.timeline import Timeline
from ensemble.fields.gaussian import GaussianFields
from ensemble.fields.plausibility import kriging_warnings
from ensemble.fields.site import LevelArrays, Site, TabulatedSite, WindowedSite
from ensemble.fields.structures import Structures
from ensemble.fields.time.terms import timescales_in_steps
from ensemble.fields.variable import Variable
from ensemble.numerics.arrays import Array
from ensemble.numerics.factors import whitening_of
from ensemble.sampling.choice import Choice, choose
from ensemble.sampling.joint import JointSampler, WhiteNoise
from ensemble.sampling.sampler import Sampler

if TYPE_CHECKING:
    from ensemble.conditioning.in_time.model import StackedInTime

# Beyond this many observations of one of several variables, the warnings are not worth a kriging system of their own.
_MOST_JUDGED = 2000


@dataclass(frozen=True, eq=False)
class SetUp:
    choice: Choice
    conditioner: Conditioner | None = None
    warnings: Sequence[str] = ()
    model_error: float = 0.0

    @property
    def gaussian_fields(self) -> GaussianFields:
        return GaussianFields(self.choice.sampler, self.conditioner, model_error=self.model_error)


def set_up(variables: Mapping[str, Variable], structures: Structures | None, timeline: Timeline | None = None) -> SetUp:
    with single_blas_thread(), activity("Setting up the sampler"):
        if structures:
            return _mixed_set_up(variables, structures, timeline)
        (variable,) = variables.values()
        return _direct_set_up(variable)


def _direct_set_up(variable: Variable) -> SetUp:
    """The variable is its own factor."""
    if variable.observations is None:
        return SetUp(choose(variable.method, variable.problem))
    data = variable.gaussian_observations()
    moved = moved_layers(variable.problem, data) if variable.grid.has_layers else None
    if moved:
        choice, conditioner = conditional_set_up(variable.method, moved.problem, moved.data)
        sampler = replace(choice.sampler, covariance_error=choice.sampler.covariance_error + moved.error)
        made = _with_warnings(variable, replace(choice, sampler=sampler), conditioner)
        warnings = made.warnings if variable.problem.is_binding else [moved.warning, *made.warnings]
        return replace(made, warnings=warnings, model_error=moved.error)
    if variable.is_tiled:
        choice, conditioner = windowed_set_up(variable.problem, data)
    else:
        choice, conditioner = conditional_set_up(variable.method, variable.problem, data)
    return _with_warnings(variable, choice, conditioner)


def _with_warnings(variable: Variable, choice: Choice, conditioner: Conditioner) -> SetUp:
    if choice.skipped_cost:  # a draft
        return SetUp(choice, conditioner)
    solved = conditioner.solve(conditioner.data.values[None])
    return SetUp(choice, conditioner, _kriging_warnings(variable, conditioner.system, solved))


def _mixed_set_up(variables: Mapping[str, Variable], structures: Structures, timeline: Timeline | None) -> SetUp:
    """Each structure is set up as a single field is, and read at the distinct places of all observations."""
    first = next(iter(variables.values()))
    grid = first.problem.grid
    data = _joint_observations(list(variables.values()), structures)
    sites = distinct_sites(data)[0] if data else None
    if data and sites and first.is_tiled:
        check_window_count(len(sites if timeline else data))
    choices: list[Choice] = []
    samplers: list[Sampler] = []
    couplings: list[Coupling] = []
    for problem in structures.problems:
        if problem is None:
            samplers.append(WhiteNoise.on(grid))
            if sites:
                couplings.append(NuggetCoupling(grid.nodes_at(sites.places)))
            continue
        if sites:
            choice, coupling = coupled_structure(first.method, problem, sites, first.is_tiled)
            couplings.append(coupling)
        else:
            choice = choose(first.method, problem)
        choices.append(choice)
        samplers.append(choice.sampler)

    sampler = JointSampler.of(samplers, structures.loadings)
    skipped_cost = sum(choice.skipped_cost for choice in choices)
    conditioner = None
    if data and timeline:
        conditioner, skipped_solving = _kriging_in_time(variables, structures, timeline, sampler, data, couplings)
        skipped_cost += skipped_solving
    elif data:
        conditioner, skipped_solving = cokriging_of(first.problem, structures.stacked, sampler, data, couplings)
        skipped_cost += skipped_solving
        if structures.matched and not skipped_cost:
            magnified = structures.matched.conditional_error(grid, data.places, data.errors) - structures.model_error
            if magnified > 0:
                conditioner = replace(conditioner, magnified_error=conditioner.magnified_error + magnified)
    sampler = replace(sampler, covariance_error=sampler.covariance_error + structures.model_error)
    if choices and all(choice.method == choices[0].method for choice in choices):
        joint_choice = Choice(choices[0].method, sampler, choices[0].outcomes, skipped_cost)
    else:
        joint_choice = Choice(first.method, sampler, {}, skipped_cost)
    if skipped_cost:  # a draft
        return SetUp(joint_choice, conditioner, (), structures.model_error)
    warnings = [
        f"In {name}: {text}" if len(variables) > 1 else text
        for name, variable in variables.items()
        for text in _warnings_alone(variable)
    ]
    return SetUp(joint_choice, conditioner, warnings, structures.model_error)


def _kriging_in_time(
    variables: Mapping[str, Variable],
    structures: Structures,
    timeline: Timeline,
    sampler: JointSampler,
    data: JointObservations,
    couplings: Sequence[Coupling],
) -> tuple[Conditioner, float]:
    from ensemble.conditioning.in_time.conditioner import kriging_in_time
    from ensemble.conditioning.in_time.model import ObservationsInTime

    tables = [variable.observations for variable in variables.values() if variable.observations]
    timed = ObservationsInTime.at(data, np.concatenate([table.steps for table in tables if table.steps is not None]))
    problem = next(iter(variables.values())).problem
    return kriging_in_time(problem, model_in_time(structures, timeline), sampler, timed, couplings)


def model_in_time(structures: Structures, timeline: Timeline) -> "StackedInTime":
    from ensemble.conditioning.in_time.model import StackedInTime

    stacked = structures.stacked
    timescales = timescales_in_steps(structures.given, timeline)
    return StackedInTime(joint=stacked.joint, deviations=stacked.deviations, timescales=timescales)


def _joint_observations(variables: Sequence[Variable], structures: Structures) -> JointObservations | None:
    observed = {number: variable for number, variable in enumerate(variables) if variable.observations}
    if not observed:
        return None
    parts = {number: variable.gaussian_observations() for number, variable in observed.items()}
    return JointObservations.of(parts, structures.stacked.deviations).on_nodes(variables[0].problem.grid)


def _warnings_alone(variable: Variable) -> list[str]:
    """About the kriging of one of several variables from its own observations, without those of the others.

    In time, it is that of the time with the most observations, from those alone.
    """
    wells = variable.observations
    if wells is None:
        return []
    chosen = np.arange(len(wells.rows))
    if wells.steps is not None:
        if variable.trend or variable.mean.varies_in_time:
            return []
        steps, counts = np.unique(wells.steps, return_counts=True)
        chosen = np.flatnonzero(wells.steps == steps[counts.argmax()])
    if len(chosen) > _MOST_JUDGED:
        return []
    data = variable.gaussian_observations().part(chosen)
    matrix = variable.problem.covariance.matrix_at(data.places) + np.diag(data.errors**2)
    system = KrigingSystem(data, whitening_of(matrix, variable.problem.variance))
    return _kriging_warnings(variable, system, system.solve(data.values[None]))


def _kriging_warnings(variable: Variable, system: KrigingSystem, solved: tuple[Array, Array]) -> list[str]:
    assert variable.observations
    return kriging_warnings(
        system,
        solved,
        variable.problem.covariance,
        variable.checked_nodes,
        variable.mean,
        is_transformed=variable.transform is not None or variable.is_hidden,
        terms=variable.checked_terms if variable.trend else (),
        header=variable.observations.header,
    )


def site_of(variables: Sequence[Variable], finer: Iterable[Domain] = ()) -> Site:
    """Of level 0, and of the levels that have these grids."""
    site = _site_in_space(variables)
    if any(variable.inputs_in_time for variable in variables):
        from ensemble.fields.time.site import SiteInTime

        site = SiteInTime.of(site, variables)
    return with_levels(site, variables, finer)


def with_levels(site: Site, variables: Sequence[Variable], grids: Iterable[Domain]) -> Site:
    for grid in grids:
        means = tuple(variable.mean.on(grid) for variable in variables)
        terms = tuple(variable.terms_on(grid) for variable in variables)
        site = site.with_level(grid, LevelArrays(means, terms, grid.mask))
    return site


def _site_in_space(variables: Sequence[Variable]) -> Site:
    grid = variables[0].grid
    if variables[0].is_tiled:
        mask = None if grid.mask is None else unbroadcast(grid.mask)
        return WindowedSite(grid.with_mask(None), mask, tuple(variable.windowed_mean() for variable in variables))
    means = tuple(variable.mean.values for variable in variables)
    terms = tuple(variable.checked_terms for variable in variables)
    return TabulatedSite((LevelArrays(means, terms, grid.mask),))
