"""What all fields of fields share: their parts, their set-up, their levels and their records."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.machine import require_memory
from ensemble.core.units import are_alike
from ensemble.domains.domain import Domain
from ensemble.fields.by_variable import JointMeasurements
from ensemble.fields.components import Components, part_seed
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Code, Generator
from ensemble.fields.given_labels import labels_of
from ensemble.fields.labels import Attributes, Labels
from ensemble.fields.maps import VariableMap
from ensemble.fields.nodes import Nodes
from ensemble.fields.observations import Measurements
from ensemble.fields.parts.stage import PartFields
from ensemble.fields.refining import refined
from ensemble.fields.site import LevelArrays, TabulatedSite
from ensemble.fields.variable import Variable, warn_once
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.subdivision import Extent, whole_box
from ensemble.sampling.choice import Auto, Choice
from ensemble.sampling.sampler import Method, Problem

# A realization's hidden values, the finished parts and the result.
_COPIES_OF_A_REALIZATION = 3


class _MethodsOfParts(Method):
    """Stands for the methods of the parts, if the user has named any."""

    approximates: bool = False

    @property
    def is_approximate(self) -> bool:
        return self.approximates

    def record(self) -> dict[str, Any]:
        return {"name": "those of the parts"}


class Composite(FieldDefinition, ABC):
    """A field whose variables are a map of its parts' variables. It has no `Variable` of its own.

    A subclass checks its arguments, and then calls `_label`. `names` are those of the finished variables.
    """

    kind: ClassVar[str]  # its key in a workflow file
    stage: ClassVar[type[PartFields]] = PartFields

    def __init__(self, parts: Mapping[str, FieldDefinition], grid: Domain | None = None) -> None:
        self.parts = dict(parts)
        self._grid = grid or next(iter(parts.values())).grid
        self._warnings = []
        self.variables = ()
        self.structures = None
        self.timeline = None
        self.as_released = None
        self.names = ()
        self.legends = {}
        for name, part in parts.items():
            check_part(part, name)
        first_name, first = next(iter(parts.items()))
        for name, part in parts.items():
            if part.grid is not first.grid and part.grid != first.grid:
                raise InputError(
                    f"lies on other nodes than {first_name}: {part.grid}, against {first.grid}. Give all parts the "
                    "same grid, with the same mask, units and CRS.",
                    name,
                )
        values = first.grid.size * max(map(variable_count, parts.values()))
        require_memory(8 * _COPIES_OF_A_REALIZATION * values, "a field of fields, which is made whole")

    def _label(
        self, names: tuple[str, ...], inherited: Sequence[Attributes], name: Any, units: Any, attrs: Any
    ) -> None:
        self.names = names
        labels = labels_of(names, (), self.grid, self.model, name, units, attrs)
        kept = tuple(inherited) if any(inherited) else ()
        self.labels = replace(labels, inherited=kept, components=self._components())
        warn_once(self._warnings, self._warnings_of_repeats())

    def _components(self) -> tuple[Components, ...]:
        mixtures = [
            replace(components, name=f"{name}_{components.name}", path=(name, *components.path))
            for name, part in self.parts.items()
            for components in part.labels.components
        ]
        if len(mixtures) == 1:
            return (replace(mixtures[0], name="component"),)
        return tuple(replace(mixture, name=_identifier(mixture.name)) for mixture in mixtures)

    def _warnings_of_repeats(self) -> Iterator[str]:
        first_in: dict[int, str] = {}
        for name, part in self.parts.items():
            for inner in part.with_its_parts():
                if inner.legends and first_in.setdefault(id(inner), name) != name:
                    yield (
                        f"The parts {first_in[id(inner)]} and {name} each get their own, independent facies. For "
                        "several properties of the same facies, give one Zoned field a dict of them for each facies."
                    )
                    return

    # What a subclass defines.

    @abstractmethod
    def combination(self, grids: Sequence[Domain], window: Extent) -> VariableMap | None:
        """The map from the variables of all parts, side by side, to its own, on levels with these grids."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What decides the realizations, beside the parts."""

    @abstractmethod
    def summary(self) -> str:
        """What it is, in words."""

    def move_inputs(self, grid: Domain, owners: AnyArray) -> None:
        """Of a copy that is about to get other nodes. `owners` has the present node to whose cell each belongs."""

    def measurements(self) -> list[list[Measurements]]:
        """For each of its variables, the observations of it."""
        return [[] for _ in range(variable_count(self))]

    # What follows from the parts.

    @property
    def grid(self) -> Domain:
        return self._grid

    @property
    def by_name(self) -> dict[str, Variable]:
        return {}

    @property
    def model(self) -> str:
        return "; ".join(f"{name}: {part.labels.model}" for name, part in self.parts.items())

    @property
    def covariance(self) -> Any:
        return self.model

    @property
    def method(self) -> Method:
        methods = [part.method for part in self.parts.values()]
        if all(method.is_automatic for method in methods):
            return Auto()
        return _MethodsOfParts(approximates=any(method.is_approximate for method in methods))

    @property
    def given_tolerance(self) -> float | None:
        tolerances = [part.given_tolerance for part in self.parts.values()]
        return max(part.tolerance for part in self.parts.values()) if any(tolerances) else None

    @property
    def is_tiled(self) -> bool:
        return False

    @property
    def problem(self) -> Problem:
        """That of a part, for whether it is a draft, and whether the tolerance binds."""
        return min((part.problem for part in self.parts.values()), key=lambda problem: problem.is_binding)

    @property
    def observations(self) -> Any:
        by_variable = self.measurements()
        return _ObservationsOfParts(self.names, by_variable) if any(by_variable) else None

    @property
    def warnings(self) -> list[str]:
        of_parts = [warning for part in self.parts.values() for warning in part.warnings]
        return list(dict.fromkeys([*of_parts, *self._warnings]))

    # Set-up.

    @property
    def choice(self) -> Choice:
        skipped_cost = sum(part.choice.skipped_cost for part in self.parts.values())
        return Choice(self.method, self.generator.sampler, {}, skipped_cost)

    @cached_property
    def generator(self) -> Generator:
        return self._generator_of([part.generator for part in self.parts.values()], 0, whole_box(self.grid))

    def _generator_of(self, parts: Sequence[Generator], levels: int, window: Extent) -> Generator:
        grids = [self.grid_at(level, window) for level in range(levels + 1)]
        stage = self.stage.of(dict(zip(self.parts, parts, strict=True)), self.grid.shape)
        site = TabulatedSite(tuple(LevelArrays((), (), grid.mask) for grid in grids))
        combination = self.combination(grids, window)
        return Generator(stage, site, (combination,) if combination else (), self.names)

    def with_levels(self, generator: Generator, levels: int, window: Extent) -> Generator:
        pairs = zip(self.parts.values(), _parts_of(generator), strict=True)
        return self._generator_of([refined(part, of_part, levels, window) for part, of_part in pairs], levels, window)

    def with_code(self, saved: Generator) -> Generator:
        if not saved.needs_code:
            return saved
        pairs = zip(self.parts.values(), _parts_of(saved), strict=True)
        codes: Any = tuple(part.with_code(of_part).code if of_part.needs_code else None for part, of_part in pairs)
        refinement = saved.gaussian_fields.refinement
        window = refinement.window if refinement else whole_box(self.grid)
        combination = self.combination([self.grid_at(level, window) for level in range(saved.levels + 1)], window)
        return saved.with_code(Code((combination,) if combination else (), None, codes))

    def part_generators(self, generator: Generator) -> list[tuple[FieldDefinition, Generator]]:
        return list(zip(self.parts.values(), _parts_of(generator), strict=True))

    def with_parts(self, change: Callable[[FieldDefinition], FieldDefinition]) -> Self:
        """A copy that is not yet set up."""
        field = copy(self)
        field.parts = {name: change(part) for name, part in self.parts.items()}
        return field

    def with_problems(self, **changes: Any) -> Self:
        return self.with_parts(lambda part: part.with_problems(**changes))

    def on(self, grid: Domain, owners: AnyArray) -> Self:
        field = self.with_parts(lambda part: part.on(grid, owners))
        field.move_inputs(grid, owners)
        field._grid = grid
        return field

    def trial(self, seed: int) -> Array:
        """See `trial_of`."""
        values = np.concatenate([trial_of(part, part_seed(seed, name)) for name, part in self.parts.items()], axis=1)
        combination = self.combination([self.grid], whole_box(self.grid))
        assert combination
        return np.asarray(combination.tried(values, self.grid.mask), float)

    # Records.

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {
            "grid": self.grid.settings(),
            "covariance": None,
            "mean": None,
            "method": self.method.record(),
            "tolerance": self.given_tolerance,
            "transform": None,
            "observations": self.observations and self.observations.record(),
            "parts": self.record_as_part(),
        }
        return record | ({"variables": list(self.names)} if self.names else {})

    def record_as_part(self) -> dict[str, Any]:
        return {
            "name": self.kind,
            **self.settings(),
            "fields": {name: _record(part) for name, part in self.parts.items()},
        }

    def description(self) -> str:
        return self.summary()


class _ObservationsOfParts(JointMeasurements):
    """Those that a run keeps for its report. The parts' own records say whether they have changed."""

    def __init__(self, names: tuple[str, ...], by_variable: Sequence[Sequence[Measurements]]) -> None:
        self.names = names
        pairs = zip(names or ("field",), by_variable, strict=True)
        self.tables = {name: tables for name, tables in pairs if tables}
        self.parts = {name: tables[0] for name, tables in self.tables.items()}

    def as_csv(self) -> bytes:
        rows = []
        for name, tables in self.tables.items():
            for table in tables:
                keys, *lines = table.as_csv().decode().splitlines()
                variable = {"variable": name} if self.names else {}
                rows += [variable | dict(zip(keys.split(","), line.split(","), strict=True)) for line in lines]
        header = list(dict.fromkeys(key for row in rows for key in row))
        lines = [",".join(row.get(key, "nan") for key in header) for row in rows]
        return "\n".join([",".join(header), *lines, ""]).encode()

    def record(self) -> dict[str, Any]:
        counts = {name: {"count": sum(len(table.rows) for table in tables)} for name, tables in self.tables.items()}
        return counts if self.names else counts["field"]


def check_part(part: FieldDefinition, name: str) -> None:
    if part.timeline:
        raise InputError("is a field in time, and fields of such fields are not built. Leave out its time.", name)
    if part.method.is_complex:
        raise InputError("is complex, and fields of such fields are not built. Leave out complex.", name)


def variable_count(field: FieldDefinition) -> int:
    return len(field.labels.names)


def measurements_of(field: FieldDefinition) -> list[list[Measurements]]:
    """For each finished variable, the observations of it."""
    if isinstance(field, Composite):
        return field.measurements()
    if len(field.variables) != variable_count(field):
        return [[] for _ in range(variable_count(field))]
    return [[variable.observations] if variable.observations else [] for variable in field.variables]


def attributes_of(labels: Labels) -> list[Attributes]:
    return [labels.of(number) for number in range(len(labels.names))]


def shared_attributes(tables: Sequence[Attributes], what: str) -> Attributes:
    """Those on which all agree, and any units. Values in different units cannot stand in one array."""
    units = {table["units"] for table in tables if "units" in table}
    if not are_alike(units):
        stated = " and ".join(sorted(map(shown, units)))
        raise InputError(f"have the units {stated}, but go into one array. Convert them to the same.", what)
    merged: Attributes = {key: value for table in tables for key, value in table.items()}
    agreed = {key for key, value in merged.items() if all(table.get(key) == value for table in tables)}
    return {key: value for key, value in merged.items() if key in agreed or key == "units"}


def trial_of(field: FieldDefinition, seed: int) -> Array:
    """One realization of the right size and range, from white noise. It needs no set-up, and is the same everywhere.

    Users' functions are tried on it, to find the names of their results and to recognise them in a later launch.
    """
    if isinstance(field, Composite):
        return field.trial(seed)
    grid = field.grid
    values = np.empty((1, len(field.variables), *grid.shape))
    PhiloxNoise(seed).fill(values.reshape(1, -1))
    for number, variable in enumerate(field.variables):
        values[:, number] *= math.sqrt(variable.problem.variance)
        values[:, number] += variable.mean.on(grid) if variable.mean_is_known else _observed_mean(variable)
    for variable_map in field.maps:
        values = np.asarray(variable_map.apply(values, Nodes(), grid.mask), float)
    return values if grid.mask is None else np.where(grid.mask, values, np.nan)


def _observed_mean(variable: Variable) -> float:
    bounds = variable.gaussian_bounds
    finite = bounds[np.isfinite(bounds)]
    return float(finite.mean()) if finite.size else 0.0


def _record(part: FieldDefinition) -> dict[str, Any]:
    if isinstance(part, Composite):
        return part.record_as_part()
    return {key: value for key, value in part.record().items() if key != "grid" and value is not None}


def _parts_of(generator: Generator) -> tuple[Generator, ...]:
    assert isinstance(generator.gaussian_fields, PartFields)
    return generator.gaussian_fields.parts


def _identifier(name: str) -> str:
    letters = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in name)
    return letters if letters[0].isalpha() else f"zone_{letters}"
