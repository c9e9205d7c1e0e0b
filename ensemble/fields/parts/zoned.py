"""A field or a number for each facies, or for each fixed zone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError, shown, suggest
from ensemble.core.parameters import checked, number
from ensemble.core.wording import listed
from ensemble.domains.domain import Domain
from ensemble.fields.by_variable import variable_names
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.labels import DEFAULT_NAME, Attributes
from ensemble.fields.maps import VariableMap
from ensemble.fields.nodes import Nodes
from ensemble.fields.observations import Measurements
from ensemble.fields.parts.definition import (
    Composite,
    attributes_of,
    measurements_of,
    shared_attributes,
    variable_count,
)
from ensemble.fields.parts.inputs import as_input, as_mapping, at_node, first_node, place_of
from ensemble.fields.parts.rules import folded
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.refinement.subdivision import Extent
from ensemble.transforms.mean import Mean

# The name of the random zones, among the parts and among the results.
_FACIES = "facies"
# The number of a variable among those of all parts, or a number or a map.
_Source = int | Mean


@dataclass(frozen=True, eq=False)
class ByZone(VariableMap):
    """Random zones are the first variable that it is given, and its first result."""

    codes: tuple[float, ...]
    fixed: tuple[Array, ...]  # fixed zones on each level, or none
    # For each level, zone and result: the number of a variable that it is given, or an array.
    sources: tuple[tuple[tuple[int | Array, ...], ...], ...]
    results: tuple[str, ...]

    def apply(self, fields: AnyArray, nodes: Nodes, mask: AnyArray | None) -> AnyArray:
        by_zone = self.sources[nodes.level]
        first = 0 if self.fixed else 1
        values = np.full((len(fields), first + len(by_zone[0]), *fields.shape[2:]), np.nan)
        zones = self.fixed[nodes.level] if self.fixed else fields[:, 0]
        values[:, :first] = fields[:, :first]
        for code, sources in zip(self.codes, by_zone, strict=True):
            is_inside = zones == code
            for result, source in enumerate(sources, start=first):
                np.copyto(values[:, result], fields[:, source] if isinstance(source, int) else source, where=is_inside)
        if not self.fixed:
            strays = zones[np.isnan(values[:, -1]) & ~np.isnan(zones)]
            if strays.size:
                raise RunError(f"The zones take the value {strays[0]:g}, which has no field. Give it one.")
        return values

    def variables(self, given: tuple[str, ...]) -> tuple[str, ...]:
        return self.results


class ZonedDefinition(Composite):
    kind = "zoned"

    def __init__(self, zones: Any, fields: Any, name: Any = None, units: Any = None, attrs: Any = None) -> None:
        fields = as_mapping(fields)
        if not isinstance(fields, Mapping) or not fields:
            raise InputError(
                f'is {shown(fields)}. Give a field or a number for each zone, as in {{"sand": k}}.', "fields"
            )
        self.is_random = isinstance(zones, FieldDefinition)
        if self.is_random and variable_count(zones) > 1:
            raise InputError(f"has the variables {listed(zones.labels.names)}. Give a field of facies alone.", "zones")
        legend = zones.legends.get(0) if self.is_random else None
        by_zone = _by_facies(fields, legend) if legend else _by_number(fields)
        self.zones = [zone for zone, _ in by_zone.values()]
        self.codes = tuple(by_zone)
        self.properties = _properties(dict(by_zone.values()))
        parts = {_FACIES: zones} if self.is_random else {}
        entries = [self._entries(zone, entry, parts) for zone, entry in by_zone.values()]
        if not parts:
            raise InputError("has only numbers, so nothing is random. Give a field for at least one zone.", "fields")
        super().__init__(parts)
        self.sources: list[list[_Source]] = [
            [
                entry if isinstance(entry, _Variable) else as_input(entry, self.grid, f"fields.{zone}")
                for entry in of_zone
            ]
            for zone, of_zone in zip(self.zones, entries, strict=True)
        ]
        self.fixed = None if self.is_random else self._fixed(zones)
        self._fixed_record = self.fixed is not None and Mean(self.fixed, self.grid).record()
        if self.is_random and not legend:
            self._check_random_zones()
        self._label_results(legend, name, units, attrs)

    def _entries(self, zone: str, entry: Any, parts: dict[str, FieldDefinition]) -> list[Any]:
        """One for each property. The zone's fields are added to the `parts`."""

        def added(name: str, field: FieldDefinition) -> int:
            first = sum(map(variable_count, parts.values()))
            parts[f"zone {name}" if name == _FACIES else name] = field
            return first

        if isinstance(entry, FieldDefinition):
            first = added(zone, entry)
            order = [folded(name) for name in entry.labels.variables]
            return [_Variable(first + order.index(folded(name))) for name in self.properties] or [_Variable(first)]
        if not _is_by_property(entry):
            return [entry] * max(1, len(self.properties))
        by_name = {folded(name): value for name, value in entry.items()}
        entries = []
        for name in self.properties:
            value = by_name[folded(name)]
            if isinstance(value, FieldDefinition) and variable_count(value) > 1:
                raise InputError("has several variables. Give it as the zone's whole entry.", f"fields.{zone}.{name}")
            entries.append(_Variable(added(f"{zone}.{name}", value)) if isinstance(value, FieldDefinition) else value)
        return entries

    def _fixed(self, zones: Any) -> Array:
        values = np.broadcast_to(as_input(zones, self.grid, "zones").values, self.grid.shape)
        node = first_node(~np.isin(values, self.codes), self.grid)
        if node is not None:
            raise InputError(
                f"is {at_node(values, self.grid, node):g} at {place_of(self.grid, node)}, but there are fields only "
                f"for {listed(self.zones)}. Give that zone a field or a number.",
                "zones",
            )
        return np.array(values)

    def _check_random_zones(self) -> None:
        try:
            self.trial(0)
        except RunError as error:
            problem = str(error).removeprefix("The zones ")
            raise InputError(f"{problem} Zones are Facies, or a field of a few numbers.", "zones") from None

    def _label_results(self, legend: tuple[str, ...] | None, name: Any, units: Any, attrs: Any) -> None:
        of_parts = [attributes for part in self.parts.values() for attributes in attributes_of(part.labels)]
        legends = [part.legends.get(number) for part in self.parts.values() for number in range(variable_count(part))]
        inherited: list[Attributes] = []
        for sources in zip(*self.sources, strict=True):
            numbers = [source for source in sources if isinstance(source, int)]
            if any(legends[number] for number in numbers):
                raise InputError("has facies, whose codes would be confused. Use one Facies with a rule.", "fields")
            inherited.append(shared_attributes([of_parts[number] for number in numbers], "fields"))
        if not self.is_random:
            self._label(self.properties, inherited, name, units, attrs)
            return
        if name is not None and self.properties:
            raise InputError(f"is {shown(name)}, but the properties have their own names. Leave it out.", "name")
        properties = self.properties or (DEFAULT_NAME if name is None else name,)
        names = checked("name" if name else "fields", variable_names, [_FACIES, *properties])
        self.legends = {0: legend} if legend else {}
        # What is given without a name is meant for the properties, and not for the facies.
        if isinstance(units, str):
            units = dict.fromkeys(properties, units)
        if isinstance(attrs, Mapping):
            shared = {key: value for key, value in attrs.items() if not isinstance(value, Mapping)}
            by_name = {key: value for key, value in attrs.items() if key not in shared}
            attrs = by_name | {key: shared | dict(by_name.get(key, {})) for key in properties}
        self._label(names, [of_parts[0], *inherited], None, units, attrs)

    def combination(self, grids: Sequence[Domain], window: Extent) -> ByZone:
        fixed = () if self.fixed is None else tuple(_on_level(self.fixed, level, window) for level in range(len(grids)))
        sources = tuple(
            tuple(
                tuple(int(source) if isinstance(source, int) else source.on(grid) for source in of_zone)
                for of_zone in self.sources
            )
            for grid in grids
        )
        return ByZone(self.codes, fixed, sources, self.names)

    def move_inputs(self, grid: Domain, owners: AnyArray) -> None:
        if self.fixed is not None:
            self.fixed = self.fixed.ravel()[owners].reshape(grid.shape)

    def measurements(self) -> list[list[Measurements]]:
        of_parts = [tables for part in self.parts.values() for tables in measurements_of(part)]
        of_properties = [
            [table for source in sources if isinstance(source, int) for table in of_parts[source]]
            for sources in zip(*self.sources, strict=True)
        ]
        return [of_parts[0], *of_properties] if self.is_random else of_properties

    def settings(self) -> dict[str, Any]:
        constants = {
            zone: [None if isinstance(source, int) else source.record() for source in sources]
            for zone, sources in zip(self.zones, self.sources, strict=True)
        }
        return {"zones": self._fixed_record or _FACIES, "properties": list(self.properties), "constants": constants}

    def summary(self) -> str:
        what = listed(self.properties) if self.properties else "a field"
        if self.is_random:
            return f"{what} for each of {self.parts[_FACIES].description()}"
        return f"{what} for each of the zones {listed(self.zones)}"


class _Variable(int):
    """The number of a variable, as against a number that the user gave."""


def _by_facies(fields: Mapping[Any, Any], legend: tuple[str, ...]) -> dict[float, tuple[str, Any]]:
    """The name and the entry of each code."""
    known = [folded(name) for name in legend]
    entries = {}
    for key, entry in fields.items():
        if folded(key) not in known:
            raise InputError(f"is not one of the facies. {suggest(str(key), legend)}", f"fields.{key}")
        if folded(key) in entries:
            raise InputError("is given twice, in whatever letter case. Keep one.", f"fields.{key}")
        entries[folded(key)] = entry
    missing = [name for name in legend if folded(name) not in entries]
    if missing:
        raise InputError(f"has nothing for {listed(missing)}. Give each facies a field or a number.", "fields")
    return {float(code): (name, entries[folded(name)]) for code, name in enumerate(legend)}


def _by_number(fields: Mapping[Any, Any]) -> dict[float, tuple[str, Any]]:
    entries = {}
    for key, entry in fields.items():
        try:
            code = number(float(key))
        except (TypeError, ValueError):
            raise InputError("is not a number, as the zones are. Use their values as keys.", f"fields.{key}") from None
        if code in entries:
            raise InputError("is given twice. Keep one.", f"fields.{key}")
        entries[code] = (f"{code:.15g}", entry)
    return dict(sorted(entries.items()))


def _is_by_property(entry: Any) -> bool:
    return isinstance(entry, Mapping) and not entry.keys() & {"values", "file"}


def _properties(entries: Mapping[str, Any]) -> tuple[str, ...]:
    """The names that all entries with several values have, or none."""
    named = {}
    for zone, entry in entries.items():
        if isinstance(entry, FieldDefinition):
            named[zone] = entry.labels.variables
        elif _is_by_property(entry):
            named[zone] = checked(f"fields.{zone}", variable_names, list(entry))
    first_zone, first = next(iter(named.items()), ("", ()))
    for zone, names in named.items():
        if sorted(map(folded, names)) != sorted(map(folded, first)):
            raise InputError(
                f"has {listed(names) if names else 'one variable'}, but {first_zone} has "
                f"{listed(first) if first else 'one variable'}. Give every zone the same properties.",
                f"fields.{zone}",
            )
    return first


def _on_level(zones: Array, level: int, window: Extent) -> Array:
    """A new node takes the zone of the nearest old one, and of the earlier one if it lies half way."""
    if not level:
        return zones
    spacing = 2**level
    nearest = [
        first + (np.arange((last - first) * spacing + 1) + (spacing - 1) // 2) // spacing for first, last in window
    ]
    return zones[np.ix_(*nearest)]
