"""Fields of fields in a workflow file. Wherever a field goes, it is a table with the keys of the file's top."""

from collections.abc import Mapping
from typing import Any

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import Parameters
from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.parts.cell_average import CellAverageDefinition
from ensemble.fields.parts.derived import DerivedDefinition
from ensemble.fields.parts.facies import FaciesDefinition
from ensemble.fields.parts.mixture import MixtureDefinition
from ensemble.fields.parts.zoned import ZonedDefinition

_KINDS = ("derived", "facies", "zoned", "mixture")
_LABELS = ("name", "units", "attrs")
# Parts take these from the table around them, unless they have their own.
_SAMPLING = ("method", "tolerance")
# A table with one of these keys is a field, and not a curve, a file or a table of properties.
_OF_A_FIELD = {"covariance", "derived", "facies", "zoned", "mixture"}
# Deeper nesting is surely a mistake, and would end in Python's limit on recursion.
_DEEPEST = 20


class _Field(Parameters):
    synonyms = {"trend": "mean", "variogram": "covariance", "data": "observations"}

    covariance: Any = None
    mean: Any = None
    transform: Any = None
    observations: Any = None
    variables: Any = None
    method: Any = None
    tolerance: Any = None
    time: Any = None
    name: Any = None
    units: Any = None
    attrs: Any = None
    derived: Any = None
    facies: Any = None
    zoned: Any = None
    mixture: Any = None
    cell_average: Any = None


class _Derived(Parameters):
    function: Any
    fields: Any


class _Facies(Parameters):
    synonyms = {"covariance": "covariances", "logs": "observations"}

    covariances: Any
    proportions: Any
    rule: Any = None
    observations: Any = None


class _Zoned(Parameters):
    zones: Any
    fields: Any


class _CellAverage(Parameters):
    points: Any = 4
    mean: Any = "arithmetic"


def field_from_table(
    table: Any, grid: Domain, inherited: Mapping[str, Any] | None = None, depth: int = 0
) -> FieldDefinition:
    if depth > _DEEPEST:
        raise InputError(f"lies within more than {_DEEPEST} other fields. Nest fewer.")
    keys = {key: value for key, value in _Field(**_table(table)) if value is not None}
    keys = dict(inherited or {}) | keys
    if "cell_average" in keys:
        options = keys.pop("cell_average")
        field = field_from_table(keys, grid, None, depth + 1)
        with within("cell_average"):
            return CellAverageDefinition(field, **dict(_CellAverage(**_table(options))))
    kinds = [kind for kind in _KINDS if kind in keys]
    if not kinds:
        if "covariance" not in keys:
            raise InputError(f"is missing. Give it, or one of {', '.join(_KINDS)}.", "covariance")
        return FieldDefinition(keys.pop("covariance"), grid, **keys)
    kind = "mixture" if "mixture" in keys else kinds[0]
    content = keys.pop(kind)
    labels = {key: keys.pop(key) for key in _LABELS if key in keys}
    if kind == "mixture":
        return _mixture(content, grid, keys, labels, depth)
    for key in keys.keys() - set(_SAMPLING):
        if key == "time":
            raise InputError("is given, but fields of fields in time are not built. Leave it out.", key)
        raise InputError(f"is given beside {kind}. Move it into the table of the field that it belongs to.", key)

    def part(value: Any, key: str) -> Any:
        if not (isinstance(value, Mapping) and value.keys() & _OF_A_FIELD):
            return value
        with within(key):
            return field_from_table(value, grid, keys, depth + 1)

    def of_zone(value: Any, key: str) -> Any:
        entry = part(value, key)
        if isinstance(entry, Mapping):
            return {name: part(item, f"{key}.{name}") for name, item in entry.items()}
        return entry

    with within(kind):
        if kind == "facies":
            return FaciesDefinition(grid=grid, **dict(_Facies(**_table(content))), **keys, **labels)
        options = _Derived(**_table(content)) if kind == "derived" else _Zoned(**_table(content))
        with within("fields"):
            entries = _table(options.fields)
        if isinstance(options, _Derived):
            arguments = {name: part(value, f"fields.{name}") for name, value in entries.items()}
            return DerivedDefinition(options.function, arguments, **labels)
        fields = {zone: of_zone(value, f"fields.{zone}") for zone, value in entries.items()}
        return ZonedDefinition(part(options.zones, "zones"), fields, **labels)


def _mixture(tables: Any, grid: Domain, shared: dict[str, Any], labels: dict[str, Any], depth: int) -> FieldDefinition:
    """The keys beside it serve every component that lacks them."""
    if not isinstance(tables, list):
        raise InputError(f"is {shown(tables)}. Give a [[mixture]] table for each component.", "mixture")
    fields = []
    for number, table in enumerate(tables):
        with within(f"mixture[{number}]"):
            fields.append(field_from_table(table, grid, shared, depth + 1))
    with within("mixture"):
        return MixtureDefinition(fields, **labels)


def _table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"is {shown(value)}. Give a table.")
    return value
