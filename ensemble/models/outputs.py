"""The user's model, and the statistics of what it returns."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.core.labelled import LabelledArray, as_labelled
from ensemble.core.saving import Saveable
from ensemble.core.units import of_differences, squared
from ensemble.core.user_code import failure, function_name
from ensemble.core.wording import encodable
from ensemble.domains.domain import Domain
from ensemble.fields.labels import Attributes, Labels
from ensemble.models.call import CallError, OutputChoiceError, SetUpError, calling
from ensemble.models.masked_outputs import may_be_missing
from ensemble.models.output_labels import attributes_of, descriptive, in_common
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.labelling import by_name, labelled_variables, labeller, unlabelled
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.scramblings import design_attributes

# An output with more values than this gets no running mean, which would take dozens of times its memory.
_LARGEST_WITH_HISTORY = 256
_STATISTICS = ("mean", "variance", "stderr", "running_mean", "running_stderr")
_OTHER_COORDINATES = (
    "other coordinates than before, or in another order; sort and transpose them alike, or return plain arrays, and "
    "such coordinates as an output"
)


class ModelError(RunError):
    """The user's model failed on one realization."""

    reason = ""  # the cause alone
    folder: Path | None = None  # a simulator's, which has been kept


def model_error(function: Callable[..., Any], number: int, level: int, reason: str, folder: Any = None) -> ModelError:
    """`folder` is where a simulator's files have been kept."""
    reason = encodable(reason)
    joint = ": " if reason.startswith("the ") else " with "
    where = f" Its folder is kept: {folder}" if folder else ""
    name = function_name(function)
    error = ModelError(f"The model '{name}' fails on realization {number} at level {level}{joint}{reason}.{where}")
    error.reason = reason
    error.folder = folder
    return error


@dataclass(frozen=True, eq=False)
class Layout(Saveable):
    """The names, dimensions and shapes of a model's outputs, which lie side by side in one row of values."""

    shapes: dict[str, tuple[int, ...]]
    dims: dict[str, tuple[str, ...]]
    coordinates: dict[str, LabelledArray] = field(default_factory=dict)
    has_names: bool = False  # whether the model returned a dict or a Dataset
    # The dimensions of Series and DataFrames. Their labels may change from call to call, as those of `nlargest` do.
    pandas_dims: tuple[str, ...] = ()
    # Those among them whose labels have changed. They have no coordinates, and their values count by position.
    positional_dims: tuple[str, ...] = ()
    attributes: dict[str, Attributes] = field(default_factory=dict)  # the units and long names of some outputs

    def __post_init__(self) -> None:
        # Saving keeps no names of a tuple's fields.
        object.__setattr__(self, "coordinates", as_labelled(self.coordinates))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def matches(self, other: "Layout") -> bool:
        return self.shapes == other.shapes and self.has(other.dims, other.coordinates)

    def has(self, dims: dict[str, tuple[str, ...]], coordinates: dict[str, LabelledArray]) -> bool:
        """Whether these labels agree with its own. Earlier releases kept fewer coordinates, so some may be lacking."""
        is_transposed = any(dims[name] != order and set(dims[name]) == set(order) for name, order in self.dims.items())
        binding = self.coordinates.keys() - set(self.pandas_dims)
        return not is_transposed and all(self._has_labels(dim, coordinates) for dim in binding)

    def _has_labels(self, dim: str, coordinates: dict[str, LabelledArray]) -> bool:
        if dim not in self.coordinates or dim not in coordinates:
            return dim not in self.coordinates and dim not in coordinates
        return np.array_equal(self.coordinates[dim].values, coordinates[dim].values)

    def joined(self, other: "Layout") -> "Layout":
        """The layout of both, which must match. It keeps only the labels that hold for both."""
        changed = {dim for dim in self.pandas_dims if not self._has_labels(dim, other.coordinates)}
        layout = self.by_position_along(changed.union(other.positional_dims))
        attributes = in_common(self.attributes, other.attributes)
        return layout if attributes == self.attributes else replace(layout, attributes=attributes)

    def stored_attributes(self, name: str) -> Attributes:
        return {"long_name": name} | self.attributes.get(name, {})

    def by_position_along(self, dims: set[str]) -> "Layout":
        """Without the labels of these dimensions. It is the layout itself if that changes nothing."""
        if dims <= set(self.positional_dims):
            return self
        kept = {dim: labels for dim, labels in self.coordinates.items() if dim not in dims}
        return replace(self, coordinates=kept, positional_dims=tuple(sorted(dims.union(self.positional_dims))))

    def warn_of_changing_labels(self, since: "Layout | None" = None) -> None:
        """`since` is a layout of which the user has been warned already."""
        for dim in self.positional_dims:
            if since is None or dim not in since.positional_dims:
                logging.getLogger("ensemble").warning(
                    "The model's labels along '%s' change from call to call, so its values are stored and averaged by "
                    "position, without labels. To pair them by label, .reindex them to one list. If their positions "
                    "are meant, return their .values.",
                    dim,
                )

    def changed_to(self, other: "Layout", number: int) -> ModelError:
        return ModelError(f"For realization {number}, the model returns {self.difference(other)}.")

    def difference(self, other: "Layout") -> str:
        if self.shapes == other.shapes:
            return _OTHER_COORDINATES
        return f"the shapes {other.shapes}, but {self.shapes} before"

    def split(self, rows: AnyArray) -> dict[str, AnyArray]:
        parts = {}
        start = 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            parts[name] = rows[..., start:stop].reshape((*rows.shape[:-1], *shape))
            start = stop
        return parts


class Model:
    """Calls the user's model on realizations of one level, checks what it returns, and flattens that to one row."""

    def __init__(
        self,
        function: Callable[..., Any],
        grid: Domain,
        level: int,
        labels: Labels,
        layout: Layout | None = None,
    ) -> None:
        """A realization has the variables as its first axis. If they have names, the model gets a Dataset."""
        self.function = function
        self.level = level
        self.layout = layout
        self._label = labeller(grid, labels)
        self._grid = grid
        self._labels = labels

    def _labelled(self, values: AnyArray, number: int) -> Any:
        if not self._labels.variables:
            return self._label(values[0], number)
        named = dict(zip(self._labels.variables, values, strict=True))
        return labelled_variables(named, self._grid, number, labels=self._labels)

    def __call__(self, values: AnyArray, number: int) -> Array:
        # Its own copy, so that a model which writes to its input harms nothing.
        realization = self._labelled(values.copy(), number)
        with calling(self._grid, self.level) as call:
            try:
                return self._row(self.function(realization))
            except SetUpError:
                raise
            except OutputChoiceError as error:
                raise InputError(error.problem, error.key) from None
            except (Exception, SystemExit) as error:
                reason = str(error) if isinstance(error, CallError) else failure(error)
                raise model_error(self.function, number, self.level, reason, call.keep_folder()) from error

    def _row(self, returned: Any) -> Array:
        # The commonest case, in which the checks below would take longer than a quick model.
        is_number = isinstance(returned, float) and math.isfinite(returned)
        if is_number and self.layout and self.layout.shapes == {"output": ()}:
            return np.array([returned], float)
        variables, coordinates = unlabelled(returned, "output", keeps_times=self._grid.timeline is not None)
        variables = dict(sorted(variables.items()))
        shapes = {name: array.values.shape for name, array in variables.items()}
        outputs = by_name(returned, "output")
        attributes = attributes_of(outputs, self._labels)
        if self.layout is None:
            from_pandas = [name for name, output in outputs.items() if hasattr(output, "iloc")]
            self.layout = replace(
                _layout(variables, _described(coordinates, outputs)),
                attributes=attributes,
                has_names=hasattr(returned, "keys"),
                pandas_dims=tuple(dim for name in from_pandas for dim in variables[name].dims),
            )
        if shapes != self.layout.shapes:
            raise ValueError(f"it returns the shapes {shapes}, but {self.layout.shapes} before")
        if not self.layout.has({name: array.dims for name, array in variables.items()}, coordinates):
            raise ValueError(f"it returns {_OTHER_COORDINATES}")
        if self.layout.pandas_dims or attributes != self.layout.attributes:
            self.layout = self.layout.joined(replace(self.layout, coordinates=coordinates, attributes=attributes))
        for name, (dims, output, _) in variables.items():
            self._check_finite(name, dims, output, coordinates)
        return np.concatenate([variables[name].values.ravel() for name in self.layout.shapes])

    def _check_finite(
        self, name: str, dims: tuple[str, ...], output: Array, coordinates: dict[str, LabelledArray]
    ) -> None:
        """An output on the grid, such as a map of heads, may be NaN at the masked nodes."""
        is_bad = ~np.isfinite(output)
        is_masked = self._grid.mask is not None
        if is_masked and is_bad.any():
            is_bad &= np.isinf(output) | ~may_be_missing(self._grid, dims, output.shape, coordinates)
        if is_bad.any():
            hint = "; the field is NaN at its masked nodes, which np.nanmean and xarray skip" if is_masked else ""
            raise ValueError(f"'{name}' is {output[is_bad].flat[0]}, and must be finite{hint}")


def _described(coordinates: dict[str, LabelledArray], outputs: Mapping[str, Any]) -> dict[str, LabelledArray]:
    """With the units that they have in the outputs. Dates have none, but those that stay dates keep their zone."""
    described = dict(coordinates)
    for output in outputs.values():
        for dim in coordinates.keys() & set(getattr(output, "coords", ())):
            zone = getattr(output[dim].dtype, "tz", None)
            if zone is not None and coordinates[dim].values.dtype.kind == "M":
                name = output[dim].attrs.get("time_zone", str(zone))
                described[dim] = coordinates[dim]._replace(attributes={"time_zone": name})
            if coordinates[dim].values.dtype.kind in "iuf":
                described[dim] = coordinates[dim]._replace(attributes=descriptive(output[dim]))
    return described


def _units_of(layout: Layout, name: str, statistic: str) -> Attributes:
    units = layout.attributes.get(name, {}).get("units")
    if not units:
        return {}
    return {"units": {"mean": units, "stderr": of_differences(units), "variance": squared(units)}[statistic]}


def _layout(variables: dict[str, LabelledArray], coordinates: dict[str, LabelledArray]) -> Layout:
    if not variables:
        raise ValueError("it returns an empty dict")
    sizes: dict[str, int] = {}
    for name, (dims, values, _) in variables.items():
        for dim, size in zip(dims, values.shape, strict=True):
            if sizes.setdefault(dim, size) != size or dim in ("realization", "samples") or not dim.isidentifier():
                raise ValueError(f"'{name}' has the dimension '{dim}', which is taken or not a plain name; rename it")
    taken = variables.keys() & {"realization", *sizes}
    if taken:
        raise ValueError(f"'{taken.pop()}' names both an output and a dimension; rename the output")
    for name, ending in product(variables, _STATISTICS):
        if f"{name}_{ending}" in sizes:
            raise ValueError(f"'{name}_{ending}' names both a statistic of '{name}' and a dimension; rename either")
    shapes = {name: array.values.shape for name, array in variables.items()}
    return Layout(shapes, {name: array.dims for name, array in variables.items()}, coordinates)


@dataclass(frozen=True, eq=False)
class OutputMeans(Saveable):
    """The running mean of each of the model's outputs."""

    by_name: dict[str, RunningMean]

    @classmethod
    def of(cls, layout: Layout, rows: Array, first: int, weights: Array | None = None, scramblings: int = 0) -> Self:
        """`weights` is a column with 0 for each failed call, and 1 for the others."""
        means = {}
        for name, values in layout.split(rows).items():
            flat = values.reshape(len(rows), -1)
            has_history = flat.shape[1] <= _LARGEST_WITH_HISTORY
            means[name] = replace(RunningMean.of(flat, first, weights, has_history, scramblings), spread=None)
        return cls(means)

    def __add__(self, later: Self) -> Self:
        return type(self)({name: means + later.by_name[name] for name, means in self.by_name.items()})

    @property
    def standard_error(self) -> float:
        return float(np.max([np.fmax.reduce(means.standard_error) for means in self.by_name.values()]))

    def results(self, layout: Layout) -> Results:
        results = Results(coordinates=dict(layout.coordinates))
        for name, means in self.by_name.items():
            dims = layout.dims[name]
            shape = layout.shapes[name]
            results.attributes["realizations"] = means.count
            results.attributes |= design_attributes(means.whole)
            title = layout.stored_attributes(name)["long_name"]
            statistics = {
                "mean": (means.mean, f"mean of {title}"),
                "variance": (means.whole.variance, f"variance of {title}"),
                "stderr": (means.standard_error, "standard error of the mean"),
            }
            for key, (values, meaning) in statistics.items():
                units = _units_of(layout, name, key)
                results.variables[f"{name}_{key}"] = variable(dims, values.reshape(shape), meaning, **units)
            if means.milestones:
                self._add_history(results, name, layout)
        return results

    def _add_history(self, results: Results, name: str, layout: Layout) -> None:
        samples, prefixes = self.by_name[name].history()
        results.coordinates["samples"] = variable(("samples",), samples, "realizations so far")
        history = {
            "mean": [np.where(prefix.weight > 0, prefix.mean, np.nan) for prefix in prefixes],
            "stderr": [prefix.standard_error for prefix in prefixes],
        }
        # The plain statistics of an output called q_running come first.
        ending = "_" if f"{name}_running" in self.by_name else ""
        for key, values in history.items():
            rows = np.reshape(values, (-1, *layout.shapes[name]))
            meaning = f"{key} of the first samples"
            running = variable(("samples", *layout.dims[name]), rows, meaning, **_units_of(layout, name, key))
            results.variables[f"{name}_running_{key}{ending}"] = running
