"""Numbers, curves and maps that a field of fields takes beside its parts, and places in messages."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, number, several
from ensemble.domains.alignment import as_data_array, is_labelled
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.transforms.given_mean import as_mean
from ensemble.transforms.mean import Mean


class Curve:
    """Values along one axis, joined by straight lines and level beyond the ends."""

    def __init__(self, table: Any, names: tuple[str, ...]) -> None:
        axes = [key for key in table if key != "values"]
        if len(axes) != 1 or axes[0] not in names or "values" not in table:
            example = f"{{ {names[-1]} = [0.0, 10.0], values = [0.2, 0.6] }}"
            raise InputError(f"is {shown(table)}. Give a curve along one of {', '.join(names)}, as in {example}.")
        places = np.array(checked(axes[0], several(number), table[axes[0]]))
        values = np.array(checked("values", several(number), table["values"]))
        if len(values) != len(places) or len(set(places.tolist())) < len(places):
            raise InputError(f"needs one value for each {axes[0]}, and each {axes[0]} once.")
        self.axis = names.index(axes[0])
        self.places = np.sort(places)
        self.values = values[np.argsort(places)]

    def __call__(self, *coordinates: Array) -> Array:
        return np.asarray(np.interp(coordinates[self.axis], self.places, self.values))


def as_mapping(value: Any) -> Any:
    """A pandas Series, such as `value_counts` gives, as a dict. Anything else stays as it is."""
    is_series = hasattr(value, "iloc") and value.ndim == 1 and value.index.is_unique
    return dict(value.items()) if is_series else value


def as_input(value: Any, grid: Domain, key: str) -> Mean:
    """Whatever a mean may be, or a curve."""
    if isinstance(value, Mapping) and "values" in value:
        value = checked(key, lambda table: _curve_on(table, grid), value)
    elif len(grid.shape) > 1 and isinstance(value, list | tuple | np.ndarray) and not is_labelled(value):
        value = checked(key, lambda given: _along_its_axis(given, grid), value)
    try:
        return as_mean(value, grid, None, None, key)
    except InputError:
        curve = _labelled_curve(value, grid)
        if curve is None:
            raise
    return as_mean(curve, grid, None, None, key)


def _curve_on(table: Any, grid: Domain) -> Curve:
    """One that misses the grid would be a constant. It has the wrong sign, or counts from somewhere else."""
    curve = Curve(table, grid.names)
    nodes = grid.broadcast_coordinates()[curve.axis]
    first, last = curve.places[[0, -1]]
    if np.ptp(curve.values) and (last < nodes.min() or nodes.max() < first):
        by_layer = ", or a list with a value for each layer" if grid.has_layers else ""
        raise InputError(
            f"is a curve for {grid.names[curve.axis]} from {first:.8g} to {last:.8g}, which misses the nodes: they lie "
            f"from {nodes.min():.8g} to {nodes.max():.8g}. Give it in those coordinates{by_layer}."
        )
    return curve


def _labelled_curve(value: Any, grid: Domain) -> Curve | None:
    """A labelled array along one axis, at other places than the nodes. One that misses some may be in other units."""
    if not is_labelled(value) or np.ndim(value) != 1:
        return None
    array = as_data_array(value)
    (name,) = array.dims
    if name not in grid.names or name not in array.coords or (grid.frame and name != "z"):
        return None
    places = array[name].values
    nodes = grid.broadcast_coordinates()[grid.names.index(name)]
    with suppress(InputError, TypeError):
        if places.min() <= nodes.min() and nodes.max() <= places.max():
            return Curve({name: places.tolist(), "values": array.values.tolist()}, grid.names)
    return None


def _along_its_axis(value: Any, grid: Domain) -> Any:
    """A flat list is a curve. NumPy would lay it along x, though it is more often meant for the layers."""
    if not len(value) or np.ndim(value[0]) or len(value) == 1:
        return value
    axes = [axis for axis, size in enumerate(grid.shape) if size == len(value)]
    if len(axes) != 1:
        fits = "several axes of the grid have" if axes else "no axis of the grid has"
        raise InputError(
            f"has {len(value)} values, and {fits} as many nodes. Name the axis, with a DataArray or as in "
            f"{{ {grid.names[-1]} = [...], values = [...] }}."
        )
    return np.reshape(value, [-1 if axis == axes[0] else 1 for axis in range(len(grid.shape))])


def first_node(is_faulty: AnyArray, grid: Domain) -> int | None:
    """The flat index of the first node that exists and is faulty."""
    faulty = np.broadcast_to(is_faulty, grid.shape)
    if grid.mask is not None:
        faulty = faulty & grid.mask
    return int(faulty.argmax()) if faulty.any() else None


def at_node(values: AnyArray, grid: Domain, node: int) -> float:
    return float(np.broadcast_to(values, grid.shape).flat[node])


def place_of(grid: Domain, node: int) -> str:
    coordinates = grid.node_coordinates(np.array([node]))
    return ", ".join(f"{name} = {axis[0]:.10g}" for name, axis in zip(grid.names, coordinates, strict=True))
