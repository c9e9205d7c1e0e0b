"""The one Dataset of a sweep, from those of its cases."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.errors import InputError, shown
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import checked, whole
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.labelling import dataset, in_utc
from ensemble.reductions.reduction import Results
from ensemble.reductions.stacking import free_name, stacked
from ensemble.runs.sweeps.cases import Case
from ensemble.runs.sweeps.rates import rates_of

# What is read of one case: a Dataset, or one for each level.
OfCase = xr.Dataset | list[xr.Dataset]
Level = int | str | None


def level_choice(level: Any) -> Level:
    if isinstance(level, str) and level != "all":
        raise InputError(f'is {shown(level)}. Give a number, or "all".', "level")
    return level if level is None or isinstance(level, str) else checked("level", whole(0), level)


def at_levels(read: Callable[[int], xr.Dataset], finest: int, level: Level) -> OfCase:
    if isinstance(level, str):
        return [read(number) for number in range(finest + 1)]
    return read(finest if level is None else level)


def sweep_dataset(
    cases: Sequence[Case], results: Mapping[str, OfCase], states: Mapping[str, tuple[str, str]]
) -> xr.Dataset:
    """`results` and `states` are by the cases' names. Each state comes with its reason."""
    swept: dict[str, AnyArray] = {}
    for axis in cases[0].axes:
        swept[axis.name] = np.array(axis.labels, object if isinstance(axis.labels[0], str) else None)
    dims = tuple(swept)
    parts: dict[tuple[int, ...], Results] = {}
    levels = 0
    for case in cases:
        of_case = results.get(case.name, [])
        if isinstance(of_case, list):
            parts |= {(*case.index, level): _results(data) for level, data in enumerate(of_case)}
            levels = max(levels, len(of_case))
        else:
            parts[case.index] = _results(of_case)
    if levels:
        swept[free_name("level", swept)] = np.arange(levels)
    whole_sweep = stacked(swept, parts)
    table = np.array([states[case.name] for case in cases], object).reshape(*(len(swept[dim]) for dim in dims), 2)
    for column, name in enumerate(("state", "reason")):
        name = free_name(name, [*whole_sweep.variables, *whole_sweep.coordinates])
        whole_sweep.variables[name] = LabelledArray(dims, table[..., column], {})
    return dataset(whole_sweep)


def _results(data: xr.Dataset) -> Results:
    data = in_utc(data)
    results = Results(attributes=dict(data.attrs))
    for key, array in data.variables.items():
        section = results.coordinates if key in data.coords else results.variables
        section[str(key)] = LabelledArray(tuple(map(str, array.dims)), array.data, dict(array.attrs))
    for name, rate in rates_of(results).items():
        about = {"long_name": f"fitted power at which {name}_error falls with the realizations"}
        for key, value, attributes in ((f"{name}_rate", rate.value, about), (f"{name}_rate_stderr", rate.stderr, {})):
            results.attributes.pop(key, None)  # the norms state theirs, which is a variable here even if all agree
            results.variables.setdefault(key, LabelledArray((), np.array(value), attributes))
    return results
