"""A random field: its variables, and how they are to be sampled. Python and the workflow file share this."""

import json
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from ensemble.conditioning.observations import MOST_OBSERVATIONS
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, shown, within
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked
from ensemble.core.user_code import files_relative_to, input_file
from ensemble.core.wording import counted, listed
from ensemble.covariances.coregionalization import Coregionalization
from ensemble.covariances.covariance import Covariance, covariance_from_tables
from ensemble.domains.domain import Domain
from ensemble.domains.timeline import as_timeline
from ensemble.fields.by_variable import JointMeasurements, checked_names, for_each, observations_of_each
from ensemble.fields.generator import Code, Generator
from ensemble.fields.given_labels import labels_of
from ensemble.fields.intervals import MOST_INTERVALS_AMONG_MANY
from ensemble.fields.maps import MAPS, Transforms, VariableMap
from ensemble.fields.observations import Measurements
from ensemble.fields.repeats import set_apart
from ensemble.fields.set_up import SetUp, set_up, site_of
from ensemble.fields.structures import Structures
from ensemble.fields.time.terms import (
    as_structures,
    check_in_time,
    in_time,
    reach_warnings,
    time_record,
    timescale_warnings,
)
from ensemble.fields.variable import Variable, checked_on, warn_once
from ensemble.numerics.arrays import AnyArray
from ensemble.refinement.subdivision import Extent, slices
from ensemble.sampling.choice import Choice
from ensemble.sampling.sampler import DEFAULT_TOLERANCE, Method, Problem

# What is computed from the variables. It is large, so it does not travel in task graphs either.
_SET_UP = ("_set_up", "generator")


class FieldDefinition:
    """Checked at once, but set up only on demand: a run that resumes brings its own generator.

    A single field has one variable, and no `names`. It has `structures` only if it is in time and needs them.
    `maps` has the values of keys in `MAPS`.
    """

    # Only a field of fields has these: see `parts/`. `legends` has the names of the codes of each variable of facies.
    parts: Mapping[str, "FieldDefinition"] = {}
    legends: Mapping[int, tuple[str, ...]] = {}

    def __init__(
        self,
        covariance: Any,
        grid: Domain,
        *,
        variables: Any = None,
        maps: Mapping[str, Any] | None = None,
        time: Any = None,
        name: Any = None,
        units: Any = None,
        attrs: Any = None,
        **options: Any,
    ) -> None:
        if not isinstance(grid, Domain):
            raise InputError(f"is {shown(grid)}. Give a Grid or Points, after the covariance.", "grid")
        if isinstance(covariance, list | Mapping):
            covariance = checked("covariance", covariance_from_tables, covariance)
        self.timeline = None if time is None else checked("time", as_timeline, time)
        # A run takes such a field as far as it is asked to.
        self._is_open_ended = isinstance(time, Mapping) and "start" in time and time.get("stop") is None
        self._warnings: list[str] = []
        self._joint: Coregionalization | None = None
        self.structures: Structures | None = None
        self.names: tuple[str, ...] = ()
        if isinstance(covariance, Coregionalization):
            self._define_several(covariance, grid, variables, **options)
        elif variables is None:
            self.variables: tuple[Variable, ...] = (Variable(covariance, grid, timeline=self.timeline, **options),)
        else:
            raise InputError(
                f"is {shown(variables)}, but the covariance has one variable. Give each of its structures a matrix "
                "with a row for each variable, such as variance = [[1.0, 0.5], [0.5, 1.0]], or leave out variables.",
                "variables",
            )
        self._sort_by_timescale()
        self._check_distance()
        for variable in self.variables:
            variable.review()
        self._further_maps, finished_names = _checked_maps(maps or {}, self.names)
        sources = () if self._further_maps else self.variables
        self.labels = labels_of(finished_names, sources, grid, str(self.covariance), name, units, attrs)
        # The domain as earlier releases placed its nodes, if that differs, and what makes this field on it.
        self.as_released: tuple[Domain, Callable[[], FieldDefinition]] | None = None
        released = grid.as_released()
        if released is not grid:
            arguments = {"variables": variables, "maps": maps, "time": self.timeline, **options}
            folder = input_file("").absolute()
            self.as_released = (released, partial(_defined_in, folder, covariance, released, arguments))

    def _define_several(
        self,
        covariance: Coregionalization,
        grid: Domain,
        names: Any,
        mean: Any = None,
        transform: Any = None,
        observations: Any = None,
        **sampling: Any,
    ) -> None:
        with within("covariance"):
            covariance = checked_on(covariance, grid).as_joint
        self._joint = covariance
        self.names = checked_names(names, covariance.variable_count)
        covariance.check_order(self.names)
        if not covariance.has_sill:
            raise InputError("is a power variogram, but several variables need a model with a sill.", "covariance")
        wells, warnings = observations_of_each(observations, self.names, grid)
        means = for_each(mean, self.names, "mean")
        transforms = for_each(transform, self.names, "transform")
        variables = []
        for number, name in enumerate(self.names):
            with within("covariance"):
                marginal = covariance.of_variable(number)
            options = {"mean": means[number], "transform": transforms[number], "observations": wells[number]}
            variables.append(_named_variable(name, marginal, grid, options | sampling | {"timeline": self.timeline}))
        self.variables = tuple(variables)
        self._check_sampling()
        self.structures = Structures.of(covariance, self.variables, self.names)
        if self.observations:
            set_apart([variable.observations for variable in variables if variable.observations], grid)
            self._check_count()
        warn_once(self._warnings, warnings)

    def _sort_by_timescale(self) -> None:
        """Each timescale needs noise of its own, and so a structure of its own. Observations read structures."""
        if self.timeline and not self.names:
            parts = as_structures(self.covariance, is_in_time=True)
            check_in_time(parts.structures, self.variables, self.timeline)
            if len(parts.structures) > 1 or self.observations:
                if self.method.is_complex:
                    problem = "is set, but several timescales need real fields. Leave it out."
                    raise InputError(problem, "method.complex")
                self.structures = Structures.of(parts, self.variables, self.names)
        elif self.timeline:
            check_in_time(self.given_structures, self.variables, self.timeline)
        elif not self.names and self.covariance.has_turning_term and len(self.covariance.terms) > 1:
            parts = as_structures(self.covariance, is_in_time=False)
            self.structures = Structures.of(parts, self.variables, self.names)
        warn_once(self._warnings, timescale_warnings(self.given_structures, self.timeline))
        if self.timeline and not self._is_open_ended:
            warn_once(self._warnings, reach_warnings(self.given_structures, self.variables, self.timeline))

    def _check_sampling(self) -> None:
        if self.method.is_complex:
            raise InputError("is set, but several variables need real fields. Leave it out.", "method.complex")
        if not self.is_tiled:
            require_memory(16 * len(self.variables) * self.grid.size, "one realization of all variables")

    def _check_count(self) -> None:
        """The limits of one kriging system hold for all variables together. Past them, ties keep one score."""
        count = sum(len(variable.observations.rows) for variable in self.variables if variable.observations)
        if count > MOST_OBSERVATIONS:
            raise InputError(
                f"are {count:,} in all, past the limit of {MOST_OBSERVATIONS:,}. Thin or average them.", "observations"
            )

        def has_too_many_intervals() -> bool:
            intervals = sum(variable.intervals for variable in self.variables)
            return count > MOST_DENSE_OBSERVATIONS and intervals > MOST_INTERVALS_AMONG_MANY

        if has_too_many_intervals():
            self.variables = tuple(variable.changed(draws_ties=False) for variable in self.variables)
        if has_too_many_intervals():
            raise InputError(
                f"are {count:,} in all, with too many limits, bounds or categories. Thin them to "
                f"{MOST_DENSE_OBSERVATIONS:,} observations, or to {MOST_INTERVALS_AMONG_MANY:,} such intervals.",
                "observations",
            )

    def _check_distance(self) -> None:
        """Refuse if no variable has an observation near the grid, and warn of each that has none."""
        faults = {name: variable.distance_fault() for name, variable in self.by_name.items() if variable.observations}
        distant = {name: fault for name, fault in faults.items() if fault}
        if distant and len(distant) == len(faults):
            raise next(iter(distant.values()))
        warn_once(self._warnings, [f"In {name}: {fault}" for name, fault in distant.items()])

    # What all variables share.

    @property
    def by_name(self) -> dict[str, Variable]:
        return dict(zip(self.names or ("field",), self.variables, strict=True))

    @property
    def grid(self) -> Domain:
        return self.variables[0].grid

    @property
    def covariance(self) -> Covariance:
        return self._joint or self.variables[0].covariance

    @property
    def method(self) -> Method:
        return self.variables[0].method

    @property
    def given_tolerance(self) -> float | None:
        return self.variables[0].given_tolerance

    @property
    def tolerance(self) -> float:
        return self.given_tolerance or DEFAULT_TOLERANCE

    @property
    def is_tiled(self) -> bool:
        return self.variables[0].is_tiled

    @property
    def problem(self) -> Problem:
        """That of the first variable. All but its covariance holds for the others too."""
        return self.variables[0].problem

    @property
    def problems(self) -> list[Problem | None]:
        """That of each structure."""
        return self.structures.problems if self.structures else [self.problem]

    @property
    def given_structures(self) -> tuple[Covariance, ...]:
        """The model of each structure, with its timescale."""
        return self.structures.given if self.structures else (self.covariance,)

    @property
    def observations(self) -> Measurements | JointMeasurements | None:
        if not self.names:
            return self.variables[0].observations
        observed = {name: variable.observations for name, variable in self.by_name.items() if variable.observations}
        return JointMeasurements(observed) if observed else None

    @property
    def warnings(self) -> list[str]:
        of_variables = [warning for variable in self.variables for warning in variable.warnings]
        return list(dict.fromkeys([*of_variables, *self._warnings]))

    def grid_at(self, level: int, window: Extent) -> Domain:
        if level and self.grid.coordinate_axes:
            return self.grid.part(slices(window)).refined(level)
        return self.grid

    # Set-up.

    @cached_property
    def _set_up(self) -> SetUp:
        made = set_up(self.by_name, self.structures, self.timeline)
        warn_once(self._warnings, made.warnings)
        return made

    @property
    def choice(self) -> Choice:
        return self._set_up.choice

    @property
    def maps(self) -> tuple[VariableMap, ...]:
        point_maps = tuple(variable.point_map for variable in self.variables)
        transforms = (Transforms(point_maps),) if any(point_maps) else ()
        return (*transforms, *self._further_maps)

    @cached_property
    def generator(self) -> Generator:
        gaussian_fields = self._set_up.gaussian_fields
        if not self.names:  # each of several was checked under its name already
            self.variables[0].check_transform()
        generator = Generator(gaussian_fields, site_of(self.variables), self.maps, self.names)
        if self.timeline:
            return in_time(generator, self.given_structures, self.timeline, self.tolerance)
        return generator

    def with_code(self, saved: Generator) -> Generator:
        """A run's generator, with what a run cannot save."""
        if not saved.needs_code:
            return saved
        refinement = saved.gaussian_fields.refinement
        finer = (self.grid_at(level + 1, refinement.window) for level in range(refinement.levels)) if refinement else ()
        site = site_of(self.variables, finer) if saved.saved_site is None else None
        return saved.with_code(Code(self.maps, site, tuple(self.problems)))

    def with_variables(self, variables: Sequence[Variable]) -> Self:
        """A copy that is not yet set up."""
        field = copy(self)
        field.variables = tuple(variables)
        return field

    def with_problems(self, **changes: Any) -> Self:
        """A copy with these changes to every `Problem`."""
        changed = [variable.changed(problem=replace(variable.problem, **changes)) for variable in self.variables]
        field = self.with_variables(changed)
        field.structures = self.structures and self.structures.with_problems(**changes)
        return field

    def on(self, grid: Domain, owners: AnyArray) -> Self:
        """A copy on points within its cells, which is not yet set up. `owners` has the node of each point's cell."""
        return self._restructured([variable.on(grid) for variable in self.variables])

    def with_observations(self, observations: Measurements) -> Self:
        """A copy of a single field with a known mean and no transform, which is not yet set up."""
        return self._restructured([self.variables[0].with_observations(observations)])

    def _restructured(self, variables: Sequence[Variable]) -> Self:
        field = self.with_variables(variables)
        field.structures = Structures.of(self._joint, field.variables, self.names) if self._joint else None
        field._sort_by_timescale()
        field.as_released = None
        return field

    def with_levels(self, generator: Generator, levels: int, window: Extent) -> Generator:
        """Of a field of fields: its generator, with each of the parts refined."""
        raise NotImplementedError

    def with_its_parts(self) -> list["FieldDefinition"]:
        """Itself, its parts, their parts, and so on."""
        return [self, *(inner for part in self.parts.values() for inner in part.with_its_parts())]

    def part_generators(self, generator: Generator) -> list[tuple["FieldDefinition", Generator]]:
        """Each of its parts, with that part's generator."""
        return []

    def draft(self) -> Self:
        """For `plan`: its set-up leaves out the slow arithmetic, so its realizations mean nothing."""
        return self.with_problems(is_draft=True)

    def __getstate__(self) -> dict[str, Any]:
        """Copies and other processes set up anew."""
        return {name: value for name, value in vars(self).items() if name not in _SET_UP}

    # Records.

    def record(self) -> dict[str, Any]:
        """What decides the realizations, beside the seed."""
        record = {
            "grid": self.grid.settings(),
            "covariance": self._joint.record(self.grid) if self._joint else self.variables[0].covariance_record(),
            "mean": self.by_variable(Variable.mean_record),
            "method": self.method.record(),
            "tolerance": self.given_tolerance,
            "transform": self.by_variable(Variable.transform_record),
            "observations": self.by_variable(Variable.observations_record),
        }
        if self.timeline:
            record["time"] = time_record(self.given_structures, self.timeline)
        if self.names:
            record["variables"] = list(self.names)
        if self.structures and self.structures.matched:
            record["matched_structures"] = list(self.structures.matched.chosen)
        if self._further_maps:
            maps = {variable_map.key: variable_map.record() for variable_map in self._further_maps}
            record["maps"] = json.loads(json.dumps(maps))  # as it comes back from run.json, with lists for tuples
        return record

    def by_variable(self, value_of: Callable[[Variable], Any]) -> Any:
        """The value of a single field, or a table by name. None if no variable has one."""
        values = {name: value_of(variable) for name, variable in self.by_name.items()}
        if all(value is None for value in values.values()):
            return None
        return values if self.names else values["field"]

    def description(self) -> str:
        in_space = self._description_in_space()
        return f"{in_space}, at {self.timeline}" if self.timeline else in_space

    def _description_in_space(self) -> str:
        if not self.names:
            return ", ".join([str(self.covariance), *self.variables[0].details()])
        phrases = [f"{counted(len(self.names), 'variable')}, {listed(self.names)}, with {self.covariance}"]
        for name, variable in self.by_name.items():
            if variable.details():
                phrases.append(f"{name} {', '.join(variable.details())}")
        return "; ".join(phrases)


def _named_variable(name: str, covariance: Covariance, grid: Domain, options: dict[str, Any]) -> Variable:
    """One of several. A refusal of its own arguments names it."""
    try:
        variable = Variable(covariance, grid, **options)
        variable.check_transform()
    except InputError as error:
        section, dot, rest = error.key.partition(".")
        if section not in ("mean", "transform", "observations"):
            raise
        raise InputError(error.problem, f"{section}.{name}{dot}{rest}") from error.__cause__
    return variable


def _checked_maps(tables: Mapping[str, Any], names: tuple[str, ...]) -> tuple[tuple[VariableMap, ...], tuple[str, ...]]:
    """The maps, and the names of the variables after them."""
    maps = []
    for key, kind in MAPS.items():
        if tables.get(key) is not None:
            with within(key):
                maps.append(kind.from_table(tables[key], names))
            names = maps[-1].variables(names)
    return tuple(maps), names


def _defined_in(folder: Path, covariance: Any, grid: Domain, arguments: dict[str, Any]) -> FieldDefinition:
    with files_relative_to(folder):
        return FieldDefinition(covariance, grid, **arguments)
