"""Sharing out a field's arguments among its variables, and joining their observations again.

A variable finds the column that has its name, which units may follow. A name of three letters or more may also be the
start of the column's. An underscore in it stands for a space or a punctuation mark.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, suggest, within
from ensemble.core.parameters import checked, several, text
from ensemble.core.wording import counted, listed
from ensemble.domains.domain import Domain
from ensemble.fields.observations import Measurements, Observations, as_observations
from ensemble.io.reading.tables.cells import is_blank
from ensemble.io.reading.tables.files import reader_of
from ensemble.io.reading.tables.header import ColumnRequest, NoColumnError

TAKEN_NAMES = ("realization", "x", "y", "z", "lon", "lat", "point", "crs", "cross", "gaussian_cross")
# A table with one of these keys is a single trend or transform, and not a table by variable.
_OF_ONE_VALUE = ("degree", "covariates", "name", "function")
# These keys of `Observations` name a column that can belong to only one variable.
_OF_ONE_VARIABLE = ("value", "lower", "upper")


def variable_name(header: str) -> str:
    """A valid name under which a run finds the column with this header: its words, without the units."""
    return "_".join(re.findall(r"[^\W_]+", re.split(r"[,(\[]", header)[0])) or header


def variable_names(value: object) -> tuple[str, ...]:
    names = several(text)(value)
    for name in names:
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,63}", name):
            raise InputError(
                f"has {shown(name)}, which cannot name an array. Use a letter, then letters, digits and underscores. "
                "A column with another name can be given for it under observations."
            )
        if name.lower() in TAKEN_NAMES:
            raise InputError(f"has {shown(name)}, which the results use for something else. Choose another name.")
        if [other.lower() for other in names].count(name.lower()) > 1:
            raise InputError(f"has {shown(name)} twice, in whatever letter case. Give each variable its own name.")
    return names


def checked_names(variables: Any, count: int) -> tuple[str, ...]:
    """The names for a covariance of that many variables."""
    if variables is None:
        raise InputError(
            f"is missing, but the covariance has {count} variables. Name them in the order of its rows, as in "
            'variables = ["c", "phi"].',
            "variables",
        )
    names = checked("variables", variable_names, variables)
    if len(names) != count:
        raise InputError(
            f"has {counted(len(names), 'name')}, but the covariance has {count} variables. Give a name for each.",
            "variables",
        )
    return names


def for_each(value: Any, names: Sequence[str], key: str) -> list[Any]:
    """A table gives each variable its own value, and anything else serves them all.

    Letter case does not count, as a workflow file's keys are read in lower case.
    """
    if not isinstance(value, Mapping):
        return [value] * len(names)
    by_name = {str(name).lower(): entry for name, entry in value.items()}
    known = [name.lower() for name in names]
    if by_name.keys() & set(_OF_ONE_VALUE).difference(known):
        return [value] * len(names)
    unknown = [name for name in value if str(name).lower() not in known]
    if unknown:
        raise InputError(
            f"is not one of the variables. Give an entry for each variable that has a {key}. "
            f"{suggest(str(unknown[0]), names)}",
            f"{key}.{unknown[0]}",
        )
    return [by_name.get(name) for name in known]


class Column(Observations):
    """The observations of one of several variables."""

    has_gaps = True


def observations_of_each(given: Any, names: Sequence[str], grid: Domain) -> tuple[list[Observations | None], list[str]]:
    """From one table with a column for each variable, or from a table for each. Also returns warnings."""
    if given is None:
        return [None] * len(names), []
    if isinstance(given, Mapping) and all(_is_a_source(item) for item in given.values()) and _by_variable(given, names):
        columns = []
        for name, source in zip(names, for_each(given, names, "observations"), strict=True):
            with within(f"observations.{name}"):
                spec = None if source is None else as_observations(source)
                is_named = spec is None or "value" in spec.model_fields_set
                columns.append(spec and _column(spec, None if is_named else _header(spec, name, grid)))
        return columns, []
    with within("observations"):
        spec = as_observations(given)
        taken = spec.model_fields_set.intersection(_OF_ONE_VARIABLE)
        if taken:
            raise InputError(
                "is given, but there are several variables. Name the columns as the variables are, or give each "
                f"variable its own observations, as in [observations.{names[0]}].",
                min(taken),
            )
    headers = [_header(spec, name, grid) for name in names]
    if not any(headers):
        raise InputError(
            f"has no column with values that is called {listed(map(shown, names)).replace(' and ', ' or ')}. Name the "
            f"columns so, or give each variable its own observations, as in [observations.{names[0]}].",
            "observations",
        )
    warnings = [
        f"The observations have no values in a column called {shown(name)}, so only the other variables inform it. "
        "Its mean is the one given, or else 0."
        for name, header in zip(names, headers, strict=True)
        if not header
    ]
    return [_column(spec, header) if header else None for header in headers], warnings


def _is_a_source(item: object) -> bool:
    """Whether it could be a variable's observations, and not a column of a table."""
    return (
        item is None
        or isinstance(item, str | Mapping | Observations)
        or hasattr(item, "columns")
        or hasattr(item, "__fspath__")
    )


def _by_variable(given: Mapping[str, Any], names: Sequence[str]) -> bool:
    """Whether its keys are meant as variables, and not as the keys of `Observations`."""
    return "file" not in given and any(str(key).lower() in map(str.lower, names) for key in given)


def _column(spec: Observations, header: str | None) -> Column:
    keys = {key: getattr(spec, key) for key in spec.model_fields_set}
    return Column(**keys | ({"value": header} if header else {}))


def _header(spec: Observations, name: str, grid: Domain) -> str | None:
    """That of the column with this name, or that starts with it. None if there is none, or if it is empty."""
    columns = {axis: getattr(spec, axis) for axis in grid.names} | {"value": name}
    # So that the name does not find the columns of its own bounds, as phi would "phi_min".
    columns |= {role: getattr(spec, role) for role in ("lower", "upper") if getattr(spec, role)}
    # Only units may follow a short name, which would otherwise match by chance, as c does "cadmium".
    request = ColumnRequest(columns, frozenset(), "value" if len(name) < 3 else None, may_guess=True)
    read = reader_of(spec.file, spec.sheet)
    try:
        cells = read(request)
    except NoColumnError:
        read(replace(request, optional=frozenset({"value"})))  # which refuses a table that lacks a coordinate
        return None
    places = request.matches(cells.header).get("value", [])
    if len(places) != 1:
        return name if places else None  # the reader refuses a name that fits several columns
    values = (row.cell(places[0]) for row in cells.rows)
    is_filled = any(cell == cell and not is_blank(cell) for cell in values)
    is_filled = is_filled or bool(cells.plain and not np.isnan(cells.plain.columns[places[0]]).all())
    header = cells.header[places[0]]
    if is_filled and variable_name(header).lower() != name.lower() != header.lower():
        logging.getLogger("ensemble").warning("%s: took %s as %s.", cells.name, shown(header), name)
    return header if is_filled else None


class JointMeasurements:
    """The observations of the variables that have some."""

    def __init__(self, parts: dict[str, Measurements]) -> None:
        self.parts = parts
        columns = [(part.name, part.header, part.values.tobytes()) for part in parts.values()]
        for name, column in zip(parts, columns, strict=True):
            first = list(parts)[columns.index(column)]
            if first != name:
                raise InputError(
                    f"gives the column {shown(column[1])} to both {first} and {name}. Give each its own.",
                    "observations",
                )

    def as_csv(self) -> bytes:
        """One row for each observation, with its variable in the first column."""
        tables = {name: part.as_csv().decode().splitlines() for name, part in self.parts.items()}
        header = list(dict.fromkeys(key for lines in tables.values() for key in lines[0].split(",")))
        rows = [",".join(["variable", *header])]
        for name, (keys, *lines) in tables.items():
            for line in lines:
                cells = dict(zip(keys.split(","), line.split(","), strict=True))
                rows.append(",".join([name, *(cells.get(key, "nan") for key in header)]))
        return "\n".join([*rows, ""]).encode()
