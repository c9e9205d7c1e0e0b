"""The user's model, and the statistics of what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.core.saving import Saveable
from ensemble.core.user_code import failure, function_name
from ensemble.domains.domain import Domain
from ensemble.estimators.calls import CallError, OutputChoiceError, SetUpError, calling
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.labelling import labelled_variables, labeller, unlabelled
from ensemble.reductions.reduction import Results, Variable, variable
from ensemble.reductions.scramblings import design_attributes

# An output with more values than this gets no running mean, which would take dozens of times its memory.
_LARGEST_WITH_HISTORY = 256
_OTHER_COORDINATES = "other coordinates than before; return plain arrays, and such coordinates as an output"


class ModelError(RunError):
    """The user's model failed on one realization."""

    reason = ""  # the cause alone
    folder: Path | None = None  # a simulator's, which has been kept


def model_error(function: Callable[..., Any], number: int, level: int, reason: str, folder: Any = None) -> ModelError:
    """`folder` is where a simulator's files have been kept."""
    joint = ": " if reason.startswith("the ") else " with "
    error = ModelError(
        f"The model '{function_name(function)}' fails on realization {number} at level {level}{joint}{reason}."
        + (f" Its folder is kept: {folder}" if folder else "")
    )
    error.reason, error.folder = reason, folder
    return error


@dataclass(frozen=True, eq=False)
class Layout(Saveable):
    """The names, dimensions and shapes of a model's outputs, which lie side by side in one row of values."""

    shapes: dict[str, tuple[int, ...]]
    dims: dict[str, tuple[str, ...]]
    coordinates: dict[str, Variable] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def matches(self, other: "Layout") -> bool:
        return self.shapes == other.shapes and self.has(other.coordinates)

    def has(self, coordinates: dict[str, Variable]) -> bool:
        return self.coordinates.keys() == coordinates.keys() and all(
            np.array_equal(self.coordinates[name][1], values) for name, (_, values, _) in coordinates.items()
        )

    def changed_to(self, other: "Layout", number: int) -> ModelError:
        return ModelError(f"For realization {number}, the model returns {self.difference(other)}.")

    def difference(self, other: "Layout") -> str:
        if self.shapes == other.shapes:
            return _OTHER_COORDINATES
        return f"the shapes {other.shapes}, but {self.shapes} before"

    def split(self, rows: AnyArray) -> dict[str, AnyArray]:
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            parts[name] = rows[..., start : start + math.prod(shape)].reshape((*rows.shape[:-1], *shape))
            start += math.prod(shape)
        return parts


class Model:
    """Calls the user's model on realizations of one level, checks what it returns, and flattens that to one row."""

    def __init__(
        self,
        function: Callable[..., Any],
        grid: Domain,
        level: int,
        layout: Layout | None = None,
        variables: tuple[str, ...] = (),
    ) -> None:
        """With `variables`, a realization has them as its first axis, and the model gets a Dataset."""
        self.function, self.level, self.layout = function, level, layout
        self.returns_names, self._label, self._mask = False, labeller(grid), grid.mask
        self._grid, self._variables = grid, variables

    def _labelled(self, values: AnyArray, number: int) -> Any:
        if not self._variables:
            return self._label(values, number)
        return labelled_variables(dict(zip(self._variables, values, strict=True)), self._grid, number)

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
        self.returns_names = hasattr(returned, "keys")
        variables, coordinates = unlabelled(returned, "output")
        variables = dict(sorted(variables.items()))
        shapes = {name: values.shape for name, (_, values, _) in variables.items()}
        if self.layout is None:
            self.layout = _layout(variables, coordinates)
        if shapes != self.layout.shapes:
            raise ValueError(f"it returns the shapes {shapes}, but {self.layout.shapes} before")
        if not self.layout.has(coordinates):
            raise ValueError(f"it returns {_OTHER_COORDINATES}")
        for name, (_, output, _) in variables.items():
            self._check_finite(name, output)
        return np.concatenate([variables[name][1].ravel() for name in self.layout.shapes])

    def _check_finite(self, name: str, output: Array) -> None:
        """An output on the grid, such as a map of heads, may be NaN at the masked nodes."""
        is_bad, mask = ~np.isfinite(output), self._mask
        if mask is not None and output.shape[-mask.ndim :] == mask.shape:
            is_bad &= mask | np.isinf(output)
        if is_bad.any():
            hint = "; the field is NaN at its masked nodes, which np.nanmean and xarray skip" * (mask is not None)
            raise ValueError(f"'{name}' is {output[is_bad].flat[0]}, and must be finite{hint}")


def _layout(variables: dict[str, Variable], coordinates: dict[str, Variable]) -> Layout:
    if not variables:
        raise ValueError("it returns an empty dict")
    sizes: dict[str, int] = {}
    for name, (dims, values, _) in variables.items():
        for dim, size in zip(dims, values.shape, strict=True):
            if sizes.setdefault(dim, size) != size or dim in ("realization", "samples") or not dim.isidentifier():
                raise ValueError(f"'{name}' has the dimension '{dim}', which is taken or not a plain name; rename it")
    if taken := variables.keys() & {"realization", *sizes}:
        raise ValueError(f"'{taken.pop()}' names both an output and a dimension; rename the output")
    shapes = {name: values.shape for name, (_, values, _) in variables.items()}
    return Layout(shapes, {name: dims for name, (dims, _, _) in variables.items()}, coordinates)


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
            means[name] = replace(
                RunningMean.of(flat, first, weights, flat.shape[1] <= _LARGEST_WITH_HISTORY, scramblings), spread=None
            )
        return cls(means)

    def __add__(self, later: Self) -> Self:
        return type(self)({name: means + later.by_name[name] for name, means in self.by_name.items()})

    @property
    def standard_error(self) -> float:
        return float(np.max([np.fmax.reduce(means.standard_error) for means in self.by_name.values()]))

    def results(self, layout: Layout) -> Results:
        results = Results({}, dict(layout.coordinates), {})
        for name, means in self.by_name.items():
            dims, shape = layout.dims[name], layout.shapes[name]
            results.attributes["realizations"] = means.count
            results.attributes |= design_attributes(means.whole)
            results.variables |= {
                f"{name}_mean": variable(dims, means.mean.reshape(shape), f"mean of {name}"),
                f"{name}_variance": variable(dims, means.whole.variance.reshape(shape), f"variance of {name}"),
                f"{name}_stderr": variable(dims, means.standard_error.reshape(shape), "standard error of the mean"),
            }
            if means.milestones:
                samples, prefixes = means.history()
                results.coordinates["samples"] = variable(("samples",), samples, "realizations so far")
                history = {"mean": [np.where(p.weight > 0, p.mean, np.nan) for p in prefixes]}
                history["stderr"] = [p.standard_error for p in prefixes]
                for key, values in history.items():
                    rows, meaning = np.reshape(values, (-1, *shape)), f"{key} of the first samples"
                    results.variables[f"{name}_running_{key}"] = variable(("samples", *dims), rows, meaning)
        return results
