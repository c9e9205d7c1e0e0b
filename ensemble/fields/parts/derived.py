"""Any function of independent fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, RunError, shown
from ensemble.core.parameters import checked
from ensemble.core.user_code import failure, function_name, user_function
from ensemble.core.wording import listed
from ensemble.domains.alignment import aligned, is_labelled
from ensemble.domains.domain import Domain
from ensemble.fields.by_variable import variable_names
from ensemble.fields.components import part_seed
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.labels import Attributes
from ensemble.fields.maps import VariableMap
from ensemble.fields.nodes import Nodes
from ensemble.fields.observations import Measurements
from ensemble.fields.parts.definition import Composite, attributes_of, measurements_of, trial_of
from ensemble.fields.parts.inputs import as_input, at_node, first_node, place_of
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.refinement.subdivision import Extent, whole_box
from ensemble.transforms.mean import Mean

# A run recognises the function by its values at this many nodes, and by their mean size at all.
_RECORDED_NODES = 16
# Nominal nanoseconds for a few of xarray's operations. Without them, a small field's block would take a minute.
_COST_OF_AN_ARRAY = 5e5


class _Frame:
    """Labels the function's arguments on one grid. The indexes are built once, as they are slow to build."""

    def __init__(self, grid: Domain) -> None:
        import xarray as xr

        self.grid = grid
        self.coordinates = xr.Dataset(coords=grid.coordinates()).coords
        self.variables = dict(self.coordinates.variables)
        self.indexes = dict(self.coordinates.xindexes)

    def array(self, values: Array) -> Any:
        import xarray as xr

        variable = xr.Variable(self.grid.dims, values, fastpath=True)
        return xr.DataArray(variable, dict(self.variables), indexes=dict(self.indexes), fastpath=True)

    def dataset(self, arrays: Mapping[str, Array]) -> Any:
        import xarray as xr

        return xr.Dataset({name: (self.grid.dims, values) for name, values in arrays.items()}, self.coordinates)

    def has(self, array: Any) -> bool:
        """Whether a labelled array has the very nodes of the grid, in their order."""
        if getattr(array, "dims", None) != self.grid.dims or array.shape != self.grid.shape:
            return False
        indexes = array.xindexes
        return bool(self.indexes) and all(
            name in indexes and indexes[name].equals(index) for name, index in self.indexes.items()
        )


@dataclass(frozen=True, eq=False)
class FunctionOfParts(VariableMap):
    """The function gets one whole realization at a time, so that no realization can depend on another."""

    arguments: dict[str, tuple[str, ...]]  # for each part, the names of its variables; none for a single field
    constants: tuple[dict[str, Array], ...]  # the other arguments, on each level
    results: tuple[str, ...]
    takes_labels: bool
    function: Callable[..., Any] | None = None
    grids: tuple[Domain, ...] = ()

    def apply(self, fields: AnyArray, nodes: Nodes, mask: AnyArray | None) -> AnyArray:
        assert self.function
        grid = self.grids[nodes.level]
        name = function_name(self.function)
        try:
            values = self._applied(fields, nodes.level)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else failure(error)
            raise RunError(f"The function '{name}' of a derived field fails with {cause}. Correct it.") from error
        is_finite = np.isfinite(values).all(axis=(0, 1))
        node = first_node(~np.asarray(is_finite), grid)
        if node is not None:
            at_place = values.reshape(-1, grid.size)[:, node]
            raise RunError(
                f"The function '{name}' of a derived field gives {at_place[~np.isfinite(at_place)][0]} at "
                f"{place_of(grid, node)}. It must be finite for all values of its fields; a mask leaves nodes out."
            )
        return values

    def tried(self, fields: AnyArray, mask: AnyArray | None) -> AnyArray:
        return self._applied(fields, 0)

    def _applied(self, fields: AnyArray, level: int) -> Array:
        values = np.empty((len(fields), max(1, len(self.results)), *fields.shape[2:]))
        for realization, out in zip(fields, values, strict=True):
            returned = self.called(realization.copy(), level)
            if set(returned) != set(self.results or ("",)):
                raise InputError(f"the results {shown(list(returned))}, where it first gave {list(self.results)}")
            for number, name in enumerate(self.results or ("",)):
                out[number] = returned[name]
        return values

    def called(self, realization: Array, level: int) -> dict[str, AnyArray]:
        """The results by name, or a single one under "". The function may write to the realization."""
        assert self.function
        grid = self.grids[level]
        frame = self._frames[level] if self.takes_labels else None
        rows = iter(realization)
        arguments = {}
        for part, variables in self.arguments.items():
            if variables:
                arrays = {name: next(rows) for name in variables}
                arguments[part] = frame.dataset(arrays) if frame else arrays
            else:
                arguments[part] = frame.array(next(rows)) if frame else next(rows)
        for name, constant in self.constants[level].items():
            spread = np.broadcast_to(constant, grid.shape)
            arguments[name] = frame.array(spread) if frame else spread
        with np.errstate(all="ignore"):  # masked nodes are NaN, and the results are checked
            returned = self.function(**arguments)
        named = returned if isinstance(returned, Mapping) else {"": returned}
        return {name: _at_nodes(named[name], grid, frame) for name in named}

    @cached_property
    def _frames(self) -> list[_Frame]:
        return [_Frame(grid) for grid in self.grids]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_frames"}

    def variables(self, given: tuple[str, ...]) -> tuple[str, ...]:
        return self.results

    @property
    def cost(self) -> float:
        arrays = sum(max(1, len(variables)) for variables in (self.results, *self.arguments.values()))
        return _COST_OF_AN_ARRAY * (arrays + len(self.constants[0]))

    @property
    def needs_code(self) -> bool:
        return True

    def without_code(self) -> Self:
        return replace(self, function=None, grids=())

    def with_code(self, whole: Self) -> Self:
        return replace(self, function=whole.function, grids=whole.grids)


def _at_nodes(result: Any, grid: Domain, frame: _Frame | None) -> AnyArray:
    if is_labelled(result) and not (frame and frame.has(result)):
        try:
            result = np.broadcast_to(aligned(result, grid), grid.shape)
        except InputError as error:
            raise InputError(f"a result that {error.problem.removesuffix('.')}") from None
    values = np.ma.filled(result.astype(float), np.nan) if np.ma.isMaskedArray(result) else np.asarray(result)  # type: ignore[no-untyped-call,unused-ignore]
    if values.dtype.kind not in "biuf" or values.shape not in ((), grid.shape):
        raise InputError(
            f"the result {shown(values if values.ndim else result)}, not real numbers of shape {grid.shape}"
        )
    return values


class DerivedDefinition(Composite):
    kind = "derived"

    def __init__(
        self, function: Any, arguments: Mapping[str, Any], name: Any = None, units: Any = None, attrs: Any = None
    ) -> None:
        self.function = checked("function", user_function, function)
        parts = {key: value for key, value in arguments.items() if isinstance(value, FieldDefinition)}
        if not parts:
            raise InputError(
                "has no random field among its arguments. Give one by the name that the function has for it, as in "
                "Derived(lambda phi: 10 ** (12 * phi), phi=porosity).",
                "function",
            )
        super().__init__(parts)
        self.constants: dict[str, Mean] = {
            key: as_input(value, self.grid, key) for key, value in arguments.items() if key not in parts
        }
        self.takes_labels = True
        # For each result that is a variable of a part as it came: the number of that variable among all.
        self._passed: dict[int, int] = {}
        self._recorded: list[float | None] = []
        self._try()
        legends = [part.legends.get(number) for part in parts.values() for number in range(len(part.labels.names))]
        self.legends = {result: legends[source] or () for result, source in self._passed.items() if legends[source]}
        of_parts = [attributes for part in parts.values() for attributes in attributes_of(part.labels)]
        inherited: list[Attributes] = [
            of_parts[self._passed[number]] if number in self._passed else {} for number in range(len(self.names) or 1)
        ]
        self._label(self.names, inherited, name, units, attrs)

    def _try(self) -> None:
        """Find the names of the results, and whether the function takes xarray's objects or only NumPy's."""
        given = np.concatenate([trial_of(part, part_seed(0, name))[0] for name, part in self.parts.items()])
        errors = []
        for takes_labels in (True, False):
            self.takes_labels = takes_labels
            try:
                returned = self.combination([self.grid], whole_box(self.grid)).called(given.copy(), 0)
                break
            except InputError as error:
                errors.append(error)
            except Exception as error:
                errors.append(InputError(failure(error)))
                errors[-1].__cause__ = error
            # Plain arrays would meet a labelled one by position.
            if _has_alignment_fault(errors[0]):
                raise self._refusal(errors[0]) from errors[0].__cause__
        else:
            raise self._refusal(errors[0]) from errors[0].__cause__
        if list(returned) != [""]:
            self.names = checked("the function's result", variable_names, list(returned))
        self._recorded = []
        for number, values in enumerate(np.broadcast_to(result, self.grid.shape) for result in returned.values()):
            sources = [source for source, each in enumerate(given) if np.array_equal(each, values, equal_nan=True)]
            if sources:
                self._passed[number] = sources[0]
            finite = np.abs(values[np.isfinite(values)].astype(float))
            sample = [at_node(values, self.grid, node) for node in self.grid.some_nodes(_RECORDED_NODES)]
            sample.append(float(finite.mean()) if finite.size else math.nan)
            self._recorded += [value if math.isfinite(value) else None for value in sample]

    def _refusal(self, error: InputError) -> InputError:
        names = listed([*self.parts, *self.constants])
        return InputError(
            f"'{function_name(self.function)}' fails with {error.problem}. It must take {names}, each with one "
            "realization, and return an array like them, or a dict of such arrays. Give it any map as an argument.",
            "function",
        )

    def combination(self, grids: Sequence[Domain], window: Extent) -> FunctionOfParts:
        arguments = {name: part.labels.variables for name, part in self.parts.items()}
        constants = tuple({name: constant.on(grid) for name, constant in self.constants.items()} for grid in grids)
        return FunctionOfParts(arguments, constants, self.names, self.takes_labels, self.function, tuple(grids))

    def on(self, grid: Domain, owners: AnyArray) -> Self:
        field = super().on(grid, owners)
        field._try_on(grid, whole_box(grid), "the points within the cells")
        return field

    def _try_on(self, grid: Domain, window: Extent, where: str) -> None:
        """A function that holds an array of its own works only on that array's nodes."""
        given = np.concatenate([trial_of(part, part_seed(0, name))[0] for name, part in self.parts.items()])
        if given.shape[1:] != grid.shape:  # a finer level gets the same values again and again
            given = np.resize(given[:, np.isfinite(given).all(axis=0)].T, (grid.size, len(given))).T
        try:
            self.combination([grid], window).called(given.reshape(-1, *grid.shape).copy(), 0)
        except Exception as error:
            cause = error.problem if isinstance(error, InputError) else failure(error)
            raise InputError(
                f"'{function_name(self.function)}' fails on {where} with {cause}. Give it any map as an argument of "
                "Derived, which is then interpolated.",
                "function",
            ) from None

    def with_levels(self, generator: Any, levels: int, window: Extent) -> Any:
        finer = super().with_levels(generator, levels, window)
        self._try_on(self.grid_at(levels, window), window, "a finer level")
        return finer

    def measurements(self) -> list[list[Measurements]]:
        of_parts = [tables for part in self.parts.values() for tables in measurements_of(part)]
        return [
            of_parts[self._passed[number]] if number in self._passed else [] for number in range(len(self.names) or 1)
        ]

    def settings(self) -> dict[str, Any]:
        constants = {name: constant.record() for name, constant in self.constants.items()}
        per_result = _chunks(self._recorded, len(self.names) or 1)
        function: dict[str, Any] = {
            name: {"values": values} for name, values in zip(self.names, per_result, strict=False)
        }
        return {"function": function or {"values": self._recorded}, "constants": constants}

    def summary(self) -> str:
        parts = [f"{name} ({part.description()})" for name, part in self.parts.items()]
        return f"{listed(self.names) + ', ' if self.names else ''}a function of {listed(parts)}"


def _has_alignment_fault(error: InputError) -> bool:
    return error.problem.startswith("a result that")


def _chunks(values: list[Any], count: int) -> list[list[Any]]:
    length = len(values) // count
    return [values[first : first + length] for first in range(0, len(values), length)]
