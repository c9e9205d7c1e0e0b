"""Where a model's output on a masked domain may be NaN."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray


def may_be_missing(
    grid: Domain, dims: Sequence[str], shape: tuple[int, ...], coordinates: Mapping[str, LabelledArray]
) -> AnyArray:
    """An array that broadcasts to the output's shape, and is True where the output stands for a masked node.

    An output that lacks some axes, such as a map on a 3-d grid, may come from any of the nodes along them.
    """
    assert grid.mask is not None
    is_masked = ~np.broadcast_to(grid.mask, grid.shape)
    by_name = _by_name(is_masked, grid, dims, shape, coordinates) if set(dims) & set(grid.dims) else None
    return _by_shape(is_masked, shape) if by_name is None else by_name


def _by_name(
    is_masked: AnyArray,
    grid: Domain,
    dims: Sequence[str],
    shape: tuple[int, ...],
    coordinates: Mapping[str, LabelledArray],
) -> AnyArray | None:
    """The output may be transposed, reordered or a part of the grid. None if it is on other nodes."""
    shared = [dim for dim in grid.dims if dim in dims]
    is_masked = np.asarray(is_masked.any(axis=tuple(axis for axis, dim in enumerate(grid.dims) if dim not in dims)))
    labels = grid.coordinates()
    for axis, dim in enumerate(shared):
        nodes = None
        if dim in labels and dim in coordinates:
            nodes = _nodes(labels[dim].values, coordinates[dim].values)
        if nodes is not None:
            is_masked = is_masked.take(nodes, axis)
        elif is_masked.shape[axis] != shape[dims.index(dim)]:
            return None
    is_masked = is_masked.transpose([shared.index(dim) for dim in dims if dim in shared])
    return is_masked.reshape([size if dim in shared else 1 for dim, size in zip(dims, shape, strict=True)])


def _nodes(labels: AnyArray, wanted: AnyArray) -> AnyArray | None:
    """The positions of these coordinates along an axis, if it has them all."""
    order = np.argsort(labels)
    nodes = order[np.searchsorted(labels, wanted, sorter=order).clip(max=len(order) - 1)]
    return nodes if np.array_equal(labels[nodes], wanted) else None


def _by_shape(is_masked: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """A plain array is taken to end with as many of the grid's axes as fit, in their order."""
    axes = range(is_masked.ndim)
    for count in range(min(is_masked.ndim, len(shape)), 0, -1):
        views = (is_masked.any(axis=dropped) for dropped in combinations(axes, is_masked.ndim - count))
        fitting = [view for view in views if view.shape == shape[-count:]]
        if fitting:
            return np.asarray(np.any(fitting, axis=0))
    return np.zeros((), bool)
