"""Joining the statistics of an external ensemble's groups, and giving them the data's own labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_dims import Roles
from ensemble.core.errors import InputError, shown
from ensemble.core.labelled import LabelledArray
from ensemble.core.wording import listed
from ensemble.io.reading.cf import label_text
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.verdict import overall_verdict


def joined_groups(groups: Sequence[Results | None], array: xr.DataArray, roles: Roles) -> Results:
    """With the dimensions that are kept apart in front. A group without values is NaN."""
    filled = [group for group in groups if group]
    if not filled:
        raise InputError("has no values: all are NaN, or out of its valid range. Check the variable.", "the data")
    if not roles.apart:
        return filled[0]
    dims = tuple(map(roles.stand_in, roles.apart))
    shape = tuple(array.sizes[dim] for dim in roles.apart)

    def stacked(arrays: Sequence[LabelledArray | None]) -> LabelledArray:
        first = next(filter(None, arrays))
        values = _padded([None if each is None else np.asarray(each.values) for each in arrays])
        return LabelledArray((*dims, *first.dims), values.reshape(*shape, *values.shape[1:]), first.attributes)

    results = Results(attributes=_shared_attributes(filled))
    _complete_counts(filled)
    for name in dict.fromkeys(name for group in filled for name in group.variables):
        results.variables[name] = stacked([group.variables.get(name) if group else None for group in groups])
    for name in dict.fromkeys(name for group in filled for name in group.coordinates):
        arrays = [group.coordinates[name] for group in filled if name in group.coordinates]
        longest = max(arrays, key=lambda each: np.size(each.values))
        if longest.dims == (name,) or all(_are_equal(each.values, longest.values) for each in arrays):
            results.coordinates[name] = longest
        else:  # groups with other masks have other pairs of nodes
            results.coordinates[name] = stacked([group.coordinates.get(name) if group else None for group in groups])
    for key, long_name in (("p_value", "p-value of the verdict"), ("effective_realizations", "effective number")):
        numbers = np.array([group.attributes.get(key, np.nan) if group else np.nan for group in groups])
        if np.isfinite(numbers).any() and (key == "p_value" or key not in results.attributes):
            results.variables[key] = variable(dims, numbers.reshape(shape), long_name)
    subjects = (f"At {_group_name(array, roles.apart, index)}: " for index in np.ndindex(shape))
    named = zip(subjects, groups, strict=True)
    verdicts = [(subject, group.attributes) for subject, group in named if group and "verdict" in group.attributes]
    results.attributes |= overall_verdict(verdicts)
    return results


def _group_name(array: Any, dims: Sequence[Hashable], index: Sequence[int]) -> str:
    labels = [
        array[dim].values[place] if dim in array.coords else place for dim, place in zip(dims, index, strict=True)
    ]
    return ", ".join(f"{dim} = {label_text(label)}" for dim, label in zip(dims, labels, strict=True))


def _shared_attributes(groups: Sequence[Results]) -> dict[str, Any]:
    """Those that all groups have alike. The verdicts are joined apart."""
    first = groups[0].attributes
    shared = {key: value for key, value in first.items() if all(each.attributes.get(key) == value for each in groups)}
    if "sampled_pairs" in first:
        shared["sampled_pairs"] = max(each.attributes.get("sampled_pairs", 0) for each in groups)
    return shared


def _complete_counts(groups: Sequence[Results]) -> None:
    """Only a group with gaps has counts of its own."""
    counted = next((group.variables["count"] for group in groups if "count" in group.variables), None)
    for group in groups if counted else ():
        assert counted
        whole = np.full(counted.values.shape, group.attributes["realizations"])
        group.variables.setdefault("count", counted._replace(values=whole))


def _padded(arrays: Sequence[AnyArray | None]) -> AnyArray:
    present = [array for array in arrays if array is not None]
    shape = np.max([array.shape for array in present], axis=0).astype(int)
    dtype = np.result_type(*{array.dtype for array in present})
    values = np.full((len(arrays), *shape), 0 if dtype.kind in "iu" else np.nan, dtype)
    for row, array in enumerate(arrays):
        if array is not None:
            values[row, ...][tuple(slice(size) for size in array.shape)] = array
    return values


def _are_equal(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")


def blank_distances(results: Results, times: list[str]) -> None:
    """Along a time, lags count steps and have no distance."""
    dims, distances, attributes = results.coordinates["distance"]
    is_along_time = np.isin(results.coordinates["direction"].values, times)
    distances = np.where(is_along_time[:, None], np.nan, distances)
    results.coordinates["distance"] = LabelledArray(dims, distances, attributes)


def without_space(results: Results) -> Results:
    """Where no dimension is left for space, the one node that stood in for it is taken out, and so are the lags."""
    unwanted = {"direction", "lag", "samples", "kx", "lag_x"}
    kept = Results(attributes=results.attributes)
    for name, (dims, values, attributes) in results.variables.items():
        if name.startswith("cross_covariance"):
            kept.variables[name] = LabelledArray(dims[:-2], values[..., 0, 0], attributes)
        elif "x" in dims:
            others = tuple(dim for dim in dims if dim != "x")
            kept.variables[name] = LabelledArray(others, values.take(0, dims.index("x")), attributes)
        elif not unwanted.intersection(dims):
            kept.variables[name] = results.variables[name]
    unwanted.add("x")
    kept.coordinates = {name: each for name, each in results.coordinates.items() if not unwanted & set(each.dims)}
    return kept


def without_repeats(results: Results, name: str, array: xr.DataArray, roles: Roles) -> None:
    """A variable that lacks a dimension which is kept apart has no such dimension in its own statistics."""
    lacking = [roles.stand_in(dim) for dim in roles.apart if dim not in array.dims]
    for key, (dims, values, attributes) in results.variables.items():
        if lacking and attributes.get("variable") == name:
            first = values[tuple(0 if dim in lacking else slice(None) for dim in dims)]
            results.variables[key] = LabelledArray(tuple(dim for dim in dims if dim not in lacking), first, attributes)


def pooling_attributes(array: xr.DataArray, roles: Roles) -> dict[str, str]:
    attributes = {"kept_apart": " ".join(map(str, roles.apart))} if roles.apart else {}
    if len(roles.pooled) > 1:
        names = list(map(str, roles.pooled))
        attributes["pooled"] = " ".join(names)
        attributes["pooling_assumes"] = (
            f"Each combination of {listed(names)} counts as an independent realization of one distribution. A trend "
            "or a cycle along them adds to the variance, and correlation makes the standard errors too small."
        )
    return attributes


def with_names(results: Results, names: dict[str, str]) -> Results:
    def of_arrays(arrays: dict[str, LabelledArray]) -> dict[str, LabelledArray]:
        return {
            names.get(name, name): LabelledArray(tuple(names.get(dim, dim) for dim in dims), values, attributes)
            for name, (dims, values, attributes) in arrays.items()
        }

    return Results(of_arrays(results.variables), of_arrays(results.coordinates), results.attributes)


def renamed(
    results: Results, axes: dict[str, Hashable], places: Sequence[str], array: xr.DataArray, roles: Roles
) -> Results:
    """Give the dimensions the data's own names and coordinates again, except a name that a statistic has already.

    `places` are the names of the domain's coordinates.
    """
    taken = (results.variables | results.coordinates).keys() - axes.keys()
    names = {axis: str(dim) for axis, dim in axes.items() if str(dim) not in taken}
    for dim in roles.apart:
        if str(dim) in taken or str(dim) in axes.keys() - names.keys():
            raise InputError(
                f"has {shown(dim)}, which the statistics use as a name of their own. Rename it, as in "
                f"data.rename({{{dim!r}: '{dim}_'}}).",
                "by",
            )
        names[roles.stand_in(dim)] = str(dim)
    results = with_names(results, names)
    if "direction" in results.coordinates:
        directions = np.array([names.get(name, name) for name in results.coordinates["direction"].values], object)
        results.coordinates["direction"] = results.coordinates["direction"]._replace(values=directions)
    new_names = {dim: names.get(axis, axis) for axis, dim in axes.items()} | {dim: str(dim) for dim in roles.apart}
    for name, coordinate in array.coords.items():
        # Other coordinates are kept too, such as the latitudes of a curvilinear grid, or the one level that was chosen.
        if not set(coordinate.dims) <= new_names.keys() or coordinate.dtype.kind not in "iufOUMm":
            continue
        attributes = _lasting(coordinate.attrs)
        along = tuple(new_names[dim] for dim in coordinate.dims)
        ours = results.coordinates.get(str(name))
        if name in new_names:
            results.coordinates[new_names[name]] = LabelledArray(along, coordinate.values, attributes)
        elif ours and along and ours.dims == along and name in places:
            results.coordinates[str(name)] = ours._replace(attributes=ours.attributes | attributes)
        elif name not in {*taken, *new_names.values()} and "crs_wkt" not in attributes:
            results.coordinates[str(name)] = LabelledArray(along, coordinate.values, attributes)
    return results


def _lasting(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Those that any store can hold, and that point at no variable which the results lack."""
    return {key: value for key, value in attributes.items() if isinstance(value, str) and key != "bounds"}
