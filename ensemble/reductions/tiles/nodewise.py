"""A user's statistic in a run by tiles, and the checks of its claim to be node-wise.

A false claim would give wrong values along the seams in silence. No test can prove the claim, but a statistic that
looks at other nodes gives other values on a part of the grid, unless the fields happen to hide that. So it is tried
before the run, and again on the first realizations of every tile.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.custom import CustomReduction
from ensemble.reductions.reduction import Batch, Context, Results

_KEY = "statistics.custom"
_WAY_OUT = "Set is_nodewise = False, and begin a run without a tile or use en.statistics on a window of the fields."
# Sums in single precision may round otherwise on a smaller array.
_ROUNDING = 1e-5
# What the driver adds to the store, which a tile does not see.
_RESERVED = {
    *("covariance", "covariance_stderr", "covariance_biased", "covariance_target", "mean_target", "variance_target"),
    *("convergence_error", "convergence_expected", "variogram", "variogram_stderr", "variogram_target"),
    *("direction", "lag", "distance", "pairs", "pair", "samples", "realizations_in_tile"),
}


def not_nodewise(reason: str) -> InputError:
    return InputError(f"has a statistic with is_nodewise = True, but {reason}. {_WAY_OUT}", _KEY)


def check_same_values(name: str, on_part: AnyArray, cut_from_whole: AnyArray) -> None:
    size = np.abs(cut_from_whole[np.isfinite(cut_from_whole)]).max(initial=0.0)
    is_same_shape = on_part.shape == cut_from_whole.shape
    if not (is_same_shape and np.allclose(on_part, cut_from_whole, 0.0, _ROUNDING * size, equal_nan=True)):
        raise not_nodewise(f"'{name}' at a node changes with the nodes that come with it")


def check_same_layout(results: Results, expected: Results, ndim: int) -> None:
    """All tiles write to the same arrays."""

    def layout(statistics: Results) -> dict[str, Any]:
        shapes = {name: (dims, values.shape[:-ndim]) for name, (dims, values, _) in statistics.variables.items()}
        return shapes | {name: repr(along.values.tolist()) for name, along in statistics.coordinates.items()}

    actual = layout(results)
    wanted = layout(expected)
    for name in sorted(actual.keys() | wanted.keys()):
        if actual.get(name) != wanted.get(name):
            raise not_nodewise(f"the shape or the coordinates of '{name}' change with the tile or the realizations")


@dataclass(frozen=True)
class NodewiseReduction(CustomReduction):
    """Its results have the grid's dimensions last."""

    def add(self, state: dict[str, Any] | None, batch: Batch) -> dict[str, Any]:
        if state is not None:
            return self.merge(state, self.of(batch))
        state = self.of(batch)
        self._check_on_a_part(state, batch)
        return state

    def _check_on_a_part(self, state: dict[str, Any], batch: Batch) -> None:
        middle = tuple(slice(size // 4, size - size // 4) for size in batch.grid.shape)
        mask = batch.grid.mask
        if mask is not None and not mask[middle].any():
            return
        part = batch.grid.part(middle)
        inside: Any = (..., *middle)
        on_part = self.of(replace(batch, values=batch.values[inside], grid=part))
        for name, values in self._copied(state).items():
            dims = self.dims_of(state, name) or part.dims
            if name not in on_part or dims[-part.ndim :] != part.dims:
                continue
            # Only an array with a value for each node can be compared.
            leading = values.shape[: -part.ndim]
            if values.shape == (*leading, *batch.grid.shape) and on_part[name].shape == (*leading, *part.shape):
                check_same_values(name, on_part[name], values[inside])

    def finish(self, state: dict[str, Any], context: Context, results: Results) -> None:
        earlier = set(results.variables)
        super().finish(state, context, results)
        for name in [name for name in results.variables if name not in earlier]:
            array = _with_nodes_last(name, results.variables[name], context.grid)
            taken = _RESERVED.intersection([name, *array.dims, *results.coordinates])
            if taken:
                raise InputError(f"gives '{min(taken)}', which the statistics already have. Give another name.", _KEY)
            results.variables[name] = array


def _with_nodes_last(name: str, array: LabelledArray, grid: Domain) -> LabelledArray:
    dims, values, attributes = array
    if set(grid.dims) <= set(dims):
        ordered = (*(dim for dim in dims if dim not in grid.dims), *grid.dims)
        values = values.transpose([dims.index(dim) for dim in ordered])
    else:  # a plain array has numbered dimensions
        ordered = (*dims[: -grid.ndim], *grid.dims)
    is_labelled_otherwise = ordered != dims and not set(grid.dims) <= set(dims) and f"{name}_dim0" not in dims
    if is_labelled_otherwise or values.shape[-grid.ndim :] != grid.shape:
        raise not_nodewise(f"'{name}' does not have a value for each node along ({', '.join(grid.dims)})")
    return LabelledArray(ordered, values, attributes)
