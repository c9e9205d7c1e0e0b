"""Checking the name, units and attributes that a user gives, and finding those that come in with the input."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, suggest, within
from ensemble.core.parameters import checked
from ensemble.core.units import are_alike, units_in_header
from ensemble.core.wording import encodable
from ensemble.domains.domain import Domain
from ensemble.fields.by_variable import TAKEN_NAMES
from ensemble.fields.labels import DESCRIPTIVE, MODEL, Attributes, Labels
from ensemble.fields.variable import Variable

log = logging.getLogger("ensemble")

# Readers act on these, and would change or hide the values, or look for arrays that are not there.
_FOR_READERS = (
    "scale_factor",
    "add_offset",
    "missing_value",
    "coordinates",
    "grid_mapping",
    "bounds",
    "dtype",
    "CLASS",
    "DIMENSION_LIST",
    "NAME",
    "REFERENCE_LIST",
    MODEL,
)
# Every reader of a store loads its attributes, and NetCDF has room for 64 kB in one.
_LONGEST_VALUE = 16_000


def labels_of(
    names: tuple[str, ...], sources: Sequence[Variable], grid: Domain, model: str, name: Any, units: Any, attrs: Any
) -> Labels:
    """`names` are those of several finished variables. `sources` are their `Variable`s, or none if maps lie between."""
    if name is not None and names:
        problem = f"is {shown(name)}, but several variables have their names under variables. Leave it out."
        raise InputError(problem, "name")
    if name is not None:
        name = checked("name", lambda value: _array_name(value, grid), name)
    with within("attrs"):
        given = _attributes_of_each(attrs, names)
    with within("units"):
        for attributes, unit in zip(given, _units_of_each(units, names), strict=True):
            if unit is not None:
                attributes["units"] = unit
    inherited = [_inherited(source, attributes) for source, attributes in zip(sources, given, strict=False)]
    return Labels(names, name, tuple(given) if any(given) else (), tuple(inherited) if any(inherited) else (), model)


def _array_name(value: object, grid: Domain) -> str:
    if not isinstance(value, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,63}", value):
        raise InputError(
            f"is {shown(value)}, which cannot name an array. Use a letter, then letters, digits and underscores. Any "
            "other text can be the long_name under attrs."
        )
    if value.lower() in (*TAKEN_NAMES, *grid.dims):
        raise InputError(f"is {shown(value)}, which the results use for something else. Choose another name.")
    return value


def _number_of(name: object, names: Sequence[str]) -> int:
    """Letter case does not count, as for the other tables by variable."""
    known = [other.lower() for other in names]
    if str(name).lower() not in known:
        raise InputError(f"is not one of the variables. {suggest(str(name), names)}", str(name))
    return known.index(str(name).lower())


def _units_of_each(units: Any, names: Sequence[str]) -> list[str | None]:
    if not (names and isinstance(units, Mapping)):
        return [None if units is None else _units(units)] * max(1, len(names))
    of_each: list[str | None] = [None] * len(names)
    for name, unit in units.items():
        of_each[_number_of(name, names)] = None if unit is None else checked(str(name), _units, unit)
    return of_each


def _units(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f'is {shown(value)}. Give text, such as "m/s", or "1" for a pure number.')
    return _text(value).strip()


def _attributes_of_each(attrs: Any, names: Sequence[str]) -> list[Attributes]:
    """With several variables, a table within the table belongs to the one that it names, and the rest to all."""
    if attrs is None:
        attrs = {}
    if not isinstance(attrs, Mapping):
        raise InputError(f'is {shown(attrs)}. Give a table, such as {{ long_name = "permeability" }}.')
    tables = {key: value for key, value in attrs.items() if names and isinstance(value, Mapping)}
    shared = _attributes({key: value for key, value in attrs.items() if key not in tables})
    of_each = [dict(shared) for _ in range(max(1, len(names)))]
    for name, table in tables.items():
        of_each[_number_of(name, names)] |= checked(str(name), _attributes, table)
    return of_each


def _attributes(table: Any) -> Attributes:
    attributes = {}
    for key, value in table.items():
        if not isinstance(key, str) or not re.fullmatch(r"\w([\w .:+@-]{0,200}\w)?", key):
            raise InputError(f"has the key {shown(key)}. Use letters, digits and underscores.")
        if key.startswith("_") or key in _FOR_READERS:
            # Not an error, as attrs=template.attrs is the natural way to copy a variable's labels.
            if key != MODEL:
                log.warning("attrs.%s is left out, since it would change how other programs read the values.", key)
        elif value is not None:
            attributes[key] = checked(key, _units if key in DESCRIPTIVE else _value, value)
    return attributes


def _value(value: Any) -> Any:
    """As JSON and NetCDF both hold it: text, a number, or a list of either."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "M":
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _single_value(value)
    items = [_single_value(item.item() if isinstance(item, np.generic) else item) for item in value]
    if len({isinstance(item, str) for item in items}) != 1 or len(str(items)) > _LONGEST_VALUE:
        raise InputError(f"is {shown(value)}. Give a short list of numbers alone, or of texts alone.")
    return items


def _single_value(value: Any) -> Any:
    if isinstance(value, str):
        return _text(value)
    if hasattr(value, "isoformat") or isinstance(value, np.datetime64):
        return value.isoformat() if hasattr(value, "isoformat") else str(value)
    is_number = abs(value) < 2**63 if isinstance(value, int) else isinstance(value, float) and math.isfinite(value)
    if not is_number:
        raise InputError(f"is {shown(value)}, which files cannot hold. Give text, a finite number, or a list.")
    return value


def _text(value: str) -> str:
    if len(value) > _LONGEST_VALUE:
        raise InputError(f"has {len(value):,} characters, past the limit of {_LONGEST_VALUE:,}. Shorten it.")
    if "\0" in value or encodable(value) != value:
        raise InputError(f"is {shown(value)}, with a character that files cannot hold. Remove it.")
    return str(value)


def _inherited(variable: Variable, given: Attributes) -> Attributes:
    """Observations are values of the result. The mean is one only if there is no transform."""
    sources = {}
    if not variable.transform:
        sources["the mean"] = _described(getattr(variable.given_mean, "attrs", {}))
    if variable.observations:
        in_header = units_in_header(variable.observations.header)
        sources["the observations"] = _described({"units": in_header} | variable.observations.attributes)
    units = {source: attributes["units"] for source, attributes in sources.items() if "units" in attributes}
    if given.get("units"):
        units["the field"] = given["units"]
    if not are_alike(units.values()):
        stated = ", ".join(f"{shown(unit)} in {source}" for source, unit in units.items())
        log.warning("The units differ: %s. Nothing is converted, so convert the values if they differ too.", stated)
        return {}
    inherited: Attributes = {}
    for attributes in sources.values():
        inherited |= attributes
    return inherited


def _described(attributes: Mapping[str, Any]) -> Attributes:
    texts = {key: attributes.get(key) for key in DESCRIPTIVE}
    if "realization:" in str(attributes.get("cell_methods")) or "over realizations" in str(texts["long_name"]):
        del texts["long_name"]  # it names a statistic of an ensemble, which a realization is not
    return {key: encodable(text) for key, text in texts.items() if isinstance(text, str) and text.strip()}
