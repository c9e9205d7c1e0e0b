"""One store holds the statistics of all variables, each under a name such as `phi_mean`."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import checked
from ensemble.reductions.reduction import Results

# These attributes belong to one variable. The others are the same for all.
_OF_ONE_VARIABLE = ("verdict", "p_value", "verdict_reason", "verdict_nodes", "target_nodes")
# That of each facies. Among several variables, the variable's name takes the place of its first word. The plain word is
# the coordinate of the quantiles.
PROBABILITY = "facies_probability"


def variables_in(results: Results) -> list[str]:
    """The names of the variables, or none if these are the statistics of a single field."""
    return str(results.attributes.get("variables", "")).split()


def joined(names: Sequence[str], parts: Sequence[Results]) -> Results:
    """A single field has no name, and its results stay as they are."""
    if not names:
        return parts[0]
    results = Results({}, {}, {"variables": " ".join(names)})
    for name, part in zip(names, parts, strict=True):
        for key, (dims, values, attributes) in part.variables.items():
            statistic = key.removeprefix("facies_") if _is_probability(key, dims, name) else key
            results.variables[f"{name}_{statistic}"] = LabelledArray(dims, values, attributes | {"variable": name})
        results.coordinates |= part.coordinates
        results.attributes |= {
            f"{name}_{key}" if key in _OF_ONE_VARIABLE else key: value for key, value in part.attributes.items()
        }
    return results


def of_variable(results: Results, name: str) -> Results:
    """The statistics of one variable, as a single field has them."""
    variables = {
        _statistic(key, dims, name): LabelledArray(dims, values, _without(attributes, ["variable"]))
        for key, (dims, values, attributes) in results.variables.items()
        if attributes.get("variable") == name
    }
    prefixed = [f"{other}_{key}" for other in (*variables_in(results), "cross") for key in _OF_ONE_VARIABLE]
    attributes = _without(results.attributes, ["variables", *_OF_ONE_VARIABLE, *prefixed])
    attributes |= {
        key: results.attributes[f"{name}_{key}"] for key in _OF_ONE_VARIABLE if f"{name}_{key}" in results.attributes
    }
    return Results(variables, _without(results.coordinates, ["pair"]), attributes)


def _is_probability(statistic: str, dims: tuple[str, ...], name: str) -> bool:
    return statistic.startswith(PROBABILITY) and dims[:1] == (name,)


def _statistic(key: str, dims: tuple[str, ...], name: str) -> str:
    statistic = key.removeprefix(f"{name}_")
    return f"facies_{statistic}" if _is_probability(f"facies_{statistic}", dims, name) else statistic


def one_variable(value: object, names: Sequence[str]) -> str:
    """A check for the name of one of these variables."""
    if not names:
        raise InputError(f"is {shown(value)}, but the field has only one variable. Leave it out.")
    if not isinstance(value, str) or value not in names:
        raise InputError(f"is {shown(value)}, which is not one of the variables. {suggest(str(value), names)}")
    return value


def chosen_variable(results: Results, variable: object) -> Results:
    """For the argument `variable` of the public methods, which is None for all."""
    if variable is None:
        return results
    return of_variable(results, checked("variable", partial(one_variable, names=variables_in(results)), variable))


def _without(table: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    dropped = set(keys)
    return {key: value for key, value in table.items() if key not in dropped}
