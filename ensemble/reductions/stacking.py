"""Stacking the results of a sweep's cases along new dimensions.

Values meet only under equal labels. A dimension has the union of the cases' labels, and NaN where a case has no value.
A coordinate that differs between cases, such as the distance of a lag, gains the dimensions along which it does.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import memory_limit
from ensemble.core.wording import byte_size, listed
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results

log = logging.getLogger("ensemble")

Index = tuple[int, ...]

# Put before a name of the results that the user has given to a swept dimension.
RENAMED = "sample_"
# Coordinates that differ by less than this share of the closest two of one case differ only by rounding.
_ROUNDING = 1e-6
_LONE_ROUNDING = 1e-12  # as a share of its size, where each case has only one
# The result may take this share of the free memory, which leaves room to compute with it.
_MEMORY_SHARE = 0.5
# Attributes that are always variables, so that a program finds them whether or not the cases agree.
_OF_EACH_CASE = ("realizations", "sampler", "covariance_error", "verdict", "p_value")
# A float holds no larger whole number exactly.
_LARGEST_EXACT = 2**53


@dataclass(frozen=True)
class _Dimension:
    size: int
    labels: LabelledArray | None
    places: dict[Index, AnyArray]  # where the entries of each case go


def stacked(swept: Mapping[str, AnyArray], cases: Mapping[Index, Results]) -> Results:
    """`swept` has the labels of each new dimension. A case is found under its positions along them, or is missing."""
    cases, attributes = _with_attributes_as_variables(cases, swept)
    cases = _renamed(cases, swept, attributes)
    sizes = {index: _sizes(results) for index, results in cases.items()}
    names = dict.fromkeys(dim for of_case in sizes.values() for dim in of_case)
    dimensions = {dim: _dimension(dim, cases, sizes) for dim in names}
    stack = _Stack(swept, cases, dimensions)
    whole = Results({}, {name: LabelledArray((name,), labels, {}) for name, labels in swept.items()}, attributes)
    whole.coordinates |= {dim: along.labels for dim, along in dimensions.items() if along.labels}
    coordinates = {index: _auxiliary(results) for index, results in cases.items()}
    for name, arrays in _by_name(coordinates, sizes, dimensions).items():
        whole.coordinates[name] = stack.of(arrays, stack.axes_of_change(arrays))
    variables = _by_name({index: results.variables for index, results in cases.items()}, sizes, dimensions)
    too_large = _too_large({name: stack.bytes_of(arrays) for name, arrays in variables.items()})
    if too_large:
        whole.attributes["left_out"] = " ".join(too_large)
    for name, arrays in variables.items():
        if name not in too_large:
            whole.variables[name] = stack.of(arrays, range(len(swept)))
    return whole


def free_name(name: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    while name in taken:
        name = RENAMED + name
    return name


def _with_attributes_as_variables(
    cases: Mapping[Index, Results], swept: Mapping[str, AnyArray]
) -> tuple[dict[Index, Results], dict[str, Any]]:
    """Also returns the attributes that all cases share."""
    tables = {
        index: {"sampler" if key == "method" else key: value for key, value in results.attributes.items()}
        for index, results in cases.items()
    }
    shared = {key: value for key, value in _common(list(tables.values())).items() if key not in _OF_EACH_CASE}
    said_already = [
        name
        for axis, (name, labels) in enumerate(swept.items())
        if all(_are_equal(table.get(name), labels[index[axis]]) for index, table in tables.items())
    ]
    taken = {name for results in cases.values() for name in (*results.variables, *results.coordinates)}
    converted = {}
    for index, results in cases.items():
        variables = dict(results.variables)
        for key, value in tables[index].items():
            if key not in shared and key not in said_already:
                is_plain = np.ndim(value) == 0 and not (isinstance(value, int) and abs(value) > _LARGEST_EXACT)
                variables[free_name(key, taken)] = LabelledArray((), np.array(value if is_plain else str(value)), {})
        converted[index] = Results(variables, results.coordinates)
    return converted, shared


def _renamed(cases: dict[Index, Results], swept: Iterable[str], attributes: dict[str, Any]) -> dict[Index, Results]:
    """Make way for the swept names, and keep apart the axes of one name that are in different units."""
    taken = {
        name for results in cases.values() for name in (*results.variables, *results.coordinates, *_sizes(results))
    }
    clashes = {name: free_name(name, {*taken, *swept}) for name in swept if name in taken}
    if clashes:
        attributes["renamed"] = ", ".join(f"{name} as {new}" for name, new in clashes.items())
        log.warning("A swept name keeps its dimension, so the Dataset has the cases' own %s.", attributes["renamed"])
    units: dict[str, set[str]] = defaultdict(set)
    for results in cases.values():
        for dim, labels in _indexes(results).items():
            units[dim].add(_units(labels))
    renamed = {}
    for index, results in cases.items():
        names = dict(clashes)
        for dim, labels in _indexes(results).items():
            if len(units[dim]) > 1 and _units(labels):
                names[dim] = f"{dim}_{_units(labels)}"
        renamed[index] = Results(_with_names(results.variables, names), _with_names(results.coordinates, names))
    return renamed


def _units(array: LabelledArray) -> str:
    return str(array.attributes.get("units", ""))


def _with_names(arrays: dict[str, LabelledArray], names: dict[str, str]) -> dict[str, LabelledArray]:
    return {
        names.get(name, name): array._replace(dims=tuple(names.get(dim, dim) for dim in array.dims))
        for name, array in arrays.items()
    }


def _indexes(results: Results) -> dict[str, LabelledArray]:
    return {name: array for name, array in results.coordinates.items() if array.dims == (name,)}


def _auxiliary(results: Results) -> dict[str, LabelledArray]:
    return {name: array for name, array in results.coordinates.items() if array.dims != (name,)}


def _sizes(results: Results) -> dict[str, int]:
    arrays = (*results.variables.values(), *results.coordinates.values())
    return {dim: size for array in arrays for dim, size in zip(array.dims, np.shape(array.values), strict=True)}


def _are_equal(first: Any, second: Any) -> bool:
    first = np.asarray(first)
    second = np.asarray(second)
    return np.array_equal(first, second, equal_nan=first.dtype.kind in "fc" and second.dtype.kind in "fc")


def _common(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The entries that all tables have alike."""
    return {
        key: value
        for key, value in (tables[0] if tables else {}).items()
        if all(key in table and _are_equal(table[key], value) for table in tables)
    }


def _dimension(dim: str, cases: Mapping[Index, Results], sizes: dict[Index, dict[str, int]]) -> _Dimension:
    counts = {index: np.arange(of_case[dim]) for index, of_case in sizes.items() if dim in of_case}
    indexes = {index: _indexes(cases[index]).get(dim) for index in counts}
    given = [labels for labels in indexes.values() if labels]
    if not given:
        return _Dimension(max(map(len, counts.values())), None, counts)
    labels = {index: np.asarray(array.values) if array else counts[index] for index, array in indexes.items()}
    first = next(iter(labels.values()))
    if all(_are_equal(first, other) for other in labels.values()):
        union = first
        places = counts
    elif all(along.dtype.kind in "iuf" and len(set(along)) == len(along) for along in labels.values()):
        union, places = _union_of_numbers(labels)
    else:
        union, places = _union(labels)
    return _Dimension(len(union), LabelledArray((dim,), union, _common([array.attributes for array in given])), places)


def _union_of_numbers(labels: dict[Index, AnyArray]) -> tuple[AnyArray, dict[Index, AnyArray]]:
    """Rising, unless all fall."""
    values = np.unique(np.concatenate(list(labels.values())))
    gaps = [np.diff(np.sort(along)).min() for along in labels.values() if len(along) > 1]
    rounding = _ROUNDING * min(gaps) if gaps else _LONE_ROUNDING * np.abs(values).max()
    union = values[np.append(True, np.diff(values) > (rounding if values.dtype.kind == "f" else 0))]
    places = {index: np.searchsorted(union, along, side="right") - 1 for index, along in labels.items()}
    if gaps and all((np.diff(along) < 0).all() for along in labels.values()):
        return union[::-1], {index: len(union) - 1 - along for index, along in places.items()}
    return union, places


def _union(labels: dict[Index, AnyArray]) -> tuple[AnyArray, dict[Index, AnyArray]]:
    """Dates in their order, and text as it first appears. A label that a case repeats gets a place each time."""
    keys: dict[Index, list[tuple[Any, int]]] = {}
    for index, along in labels.items():
        repeats: dict[Any, int] = defaultdict(int)
        keys[index] = []
        for label in along:
            keys[index].append((label, repeats[label]))
            repeats[label] += 1
    union = list(dict.fromkeys(key for of_case in keys.values() for key in of_case))
    dtype = _shared_type([along.dtype for along in labels.values()])
    if dtype.kind != "O":
        union.sort()
    position = {key: number for number, key in enumerate(union)}
    places = {index: np.array([position[key] for key in of_case], int) for index, of_case in keys.items()}
    return np.array([label for label, _ in union], dtype), places


def _shared_type(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    kinds = {dtype.kind for dtype in dtypes}
    return np.result_type(*set(dtypes)) if kinds <= set("biufc") or kinds in ({"M"}, {"m"}) else np.dtype(object)


def _by_name(
    cases: Mapping[Index, dict[str, LabelledArray]], sizes: dict[Index, dict[str, int]], dimensions: Iterable[str]
) -> dict[str, dict[Index, LabelledArray]]:
    """The arrays that belong together, which then have the same dimensions.

    A constant is spread over the nodes if another case has a map. Arrays that cannot meet, as on a grid and on points,
    get their dimensions into their names: `mean_by_y_x` and `mean_by_point`.
    """
    shapes: dict[str, dict[tuple[str, ...], None]] = defaultdict(dict)
    for arrays in cases.values():
        for name, array in arrays.items():
            shapes[name][array.dims] = None
    grouped: dict[str, dict[tuple[str, ...], dict[Index, LabelledArray]]] = {name: defaultdict(dict) for name in shapes}
    for index, arrays in cases.items():
        for name, array in arrays.items():
            dims = array.dims or max((dims for dims in shapes[name] if set(dims) <= sizes[index].keys()), key=len)
            if dims != array.dims:
                array = LabelledArray(dims, np.broadcast_to(array.values, [sizes[index][d] for d in dims]), array[2])
            grouped[name][dims][index] = array
    named = {}
    for name, groups in grouped.items():
        for dims, members in groups.items():
            is_alone = len(groups) == 1 and name not in dimensions
            named[name if is_alone or not dims else f"{name}_by_{'_'.join(dims)}"] = members
    return named


def _too_large(sizes: dict[str, int]) -> list[str]:
    """The largest variables, as far as the others then fit in memory."""
    room = _MEMORY_SHARE * memory_limit()
    names = []
    for name in sorted(sizes, key=sizes.__getitem__):
        room -= sizes[name]
        if room < 0:
            names.append(name)
    if names:
        needed = byte_size(sum(sizes[name] for name in names))
        log.warning("The Dataset leaves out %s, which would take %s. Use case() for them.", listed(names), needed)
    return names


class _Stack:
    def __init__(
        self, swept: Mapping[str, AnyArray], cases: Iterable[Index], dimensions: dict[str, _Dimension]
    ) -> None:
        self.cases = list(cases)
        self.names = list(swept)
        self.shape = [len(labels) for labels in swept.values()]
        self.dimensions = dimensions

    def bytes_of(self, arrays: dict[Index, LabelledArray]) -> int:
        first = next(iter(arrays.values()))
        size = math.prod(self.shape) * math.prod(self.dimensions[dim].size for dim in first.dims)
        return size * int(max(8, _dtype(first).itemsize))

    def axes_of_change(self, arrays: dict[Index, LabelledArray]) -> list[int]:
        """Those of the swept axes that are needed to tell a case's array."""
        dims = next(iter(arrays.values())).dims
        concerned = [index for index in self.cases if all(index in self.dimensions[dim].places for dim in dims)]
        axes = list(range(len(self.shape)))
        for axis in reversed(range(len(self.shape))):
            others = [other for other in axes if other != axis]
            leaders: dict[Index, Index] = {}
            pairs = ((index, leaders.setdefault(tuple(index[other] for other in others), index)) for index in concerned)
            if all(self._agree(arrays, index, leader) for index, leader in pairs):
                axes = others
        return axes

    def _agree(self, arrays: dict[Index, LabelledArray], first: Index, second: Index) -> bool:
        if first not in arrays or second not in arrays:
            return first not in arrays and second not in arrays
        places = (self.dimensions[dim].places for dim in arrays[first].dims)
        are_in_one_place = all(_are_equal(along[first], along[second]) for along in places)
        return are_in_one_place and _are_equal(arrays[first].values, arrays[second].values)

    def of(self, arrays: dict[Index, LabelledArray], axes: Sequence[int]) -> LabelledArray:
        """One array, with these of the swept axes first."""
        dims = next(iter(arrays.values())).dims
        shape = [self.shape[axis] for axis in axes] + [self.dimensions[dim].size for dim in dims]
        slots = {tuple(index[axis] for axis in axes): index for index in arrays}
        dtype = _shared_type([_dtype(array) for array in arrays.values()])
        has_gaps = sum(math.prod(np.shape(arrays[index].values)) for index in slots.values()) < math.prod(shape)
        if has_gaps and dtype.kind in "biu":
            dtype = np.dtype(float)
        values = np.full(shape, {"O": "", "M": "NaT", "m": "NaT"}.get(dtype.kind, np.nan) if has_gaps else 0, dtype)
        for slot, index in slots.items():
            part = np.asarray(arrays[index].values)
            if dtype.kind == "O":
                part = part.astype(str).astype(object)
            places: tuple[Any, ...] = np.ix_(*(self.dimensions[dim].places[index] for dim in dims))
            values[slot + places] = part[()]
        attributes = _common([array.attributes for array in arrays.values()])
        return LabelledArray((*(self.names[axis] for axis in axes), *dims), values, attributes)


def _dtype(array: LabelledArray) -> np.dtype[Any]:
    """Without computing a lazy array."""
    return np.dtype(array.values.dtype) if hasattr(array.values, "dtype") else np.asarray(array.values).dtype
