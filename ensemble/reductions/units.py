"""The units and long names that statistics take from the field. They are added last, so no sum depends on them."""

from dataclasses import replace
from itertools import combinations

from ensemble.core.labelled import LabelledArray
from ensemble.core.units import of_differences, product, squared
from ensemble.domains.domain import Domain
from ensemble.fields.labels import Attributes, Labels
from ensemble.reductions.reduction import Results

_VALUES = ("mean", "mean_target", "quantiles")
# These may have the ending _stderr or _target too.
_DIFFERENCES = ("mean", "quantiles_resolution", "level_difference")
_SQUARES = (
    *("variance", "covariance", "covariance_in_time", "covariance_biased", "covariance_map", "covariance_matrix"),
    "variogram",
)
# Between the field's long name and the statistic's.
_JOINT = ": "


def with_labels(results: Results, labels: Labels, grid: Domain) -> Results:
    """A copy of the statistics of all variables, in which the built-in ones say what they are of."""
    by_name = {name: labels.of(number) for number, name in enumerate(labels.variables or ("",))}
    if not any(by_name.values()):
        return results
    variables = dict(results.variables)
    for key, array in results.variables.items():
        name = array.attributes.get("variable", "")
        if name in by_name:
            statistic = key.removeprefix(f"{name}_") if name else key
            variables[key] = _with(array, _of_statistic(statistic, array.attributes, by_name[name], grid))
    coordinates = dict(results.coordinates)
    units = [attributes.get("units", "") for attributes in by_name.values()]
    if "threshold" in coordinates:
        coordinates["threshold"] = _with(coordinates["threshold"], _shared(units))
    # One array holds all pairs, so it has units only if theirs are the same.
    of_pairs = _shared([product(*pair) if all(pair) else "" for pair in combinations(units, 2)])
    for key in variables.keys() & {f"cross_covariance{ending}" for ending in ("", "_stderr", "_target")}:
        variables[key] = _with(variables[key], of_pairs)
    return replace(results, variables=variables, coordinates=coordinates)


def own_name(array: LabelledArray) -> str:
    """The long name of a statistic, without that of the field."""
    return str(array.attributes["long_name"]).rpartition(_JOINT)[2]


def _with(array: LabelledArray, attributes: Attributes) -> LabelledArray:
    return array._replace(attributes=array.attributes | attributes)


def _shared(units: list[str]) -> Attributes:
    return {"units": units[0]} if len(set(units)) == 1 and units[0] else {}


def _of_statistic(statistic: str, attributes: Attributes, of_field: Attributes, grid: Domain) -> Attributes:
    long_name = attributes.get("long_name", statistic)
    if long_name == statistic:  # a statistic of the user's, of which nothing is known
        return {}
    added = {}
    units = of_field.get("units") and _units(statistic, of_field["units"], grid)
    if units:
        added["units"] = units
    if "long_name" in of_field:
        added["long_name"] = f"{of_field['long_name']}{_JOINT}{long_name}"
    return added


def _units(statistic: str, units: str, grid: Domain) -> str | None:
    stem = statistic.removesuffix("_stderr").removesuffix("_target")
    if statistic in _VALUES:
        return units
    if stem in _DIFFERENCES:
        return of_differences(units)
    if stem in _SQUARES:
        return squared(units)
    if stem == "spectrum" and grid.units:  # a variance for each unit of wavenumber, along each axis
        length = grid.units if grid.units.isalpha() else f"({grid.units})"
        return " ".join([squared(units), *(length for size in grid.shape if size > 1)])
    return None
