"""Labelled arrays on a domain that has a frame of its own.

Such an array is either on the domain's own dimensions, as its realizations are, or a map, which is read as a raster is.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.domains.cells import midway_edges
from ensemble.domains.domain import Domain
from ensemble.domains.frame import MAP_NAMES, Frame
from ensemble.io.reading.cf import axis_meant_by
from ensemble.numerics.arrays import AnyArray

# Coordinates of one node agree to this share of their size, which allows for single precision.
_ROUNDING = 3e-7


def check_same_frame(array: Any, domain: Domain) -> None:
    """Axes of one grid say nothing about another that lies elsewhere on the map."""
    frame = Frame.of(array)
    if frame and frame != domain.frame:
        ours = domain.frame or "not rotated"
        raise InputError(
            f"is on a grid that is {frame}, but the nodes are {ours}. Interpolate it to the nodes, or give its .values "
            "to take them by position."
        )


def check_same_places(array: Any, domain: Domain, rows: dict[str, AnyArray]) -> None:
    """Compare the map coordinates that both have. `rows` are the domain's indices along each of the array's dims."""
    for name, (dims, values, _) in domain.coordinates().items():
        if name in domain.dims or not dims or name not in array.coords or set(array[name].dims) != set(dims):
            continue
        ours = values[np.ix_(*(rows[dim] for dim in dims))]
        if not np.allclose(array[name].transpose(*dims), ours, rtol=0, atol=_ROUNDING * np.abs(ours).max()):
            raise InputError(
                f"has other {name} coordinates than the nodes, so it is of another grid. Interpolate it to the nodes, "
                "or give its .values to take them by position."
            )


def map_axes(array: Any, domain: Domain) -> dict[str, Hashable] | None:
    """Its dimensions for x and y, if it is a map: if those are not the grid's own axes, by their labels or values."""
    meant = {axis_meant_by(dim, array[dim].attrs): dim for dim in array.dims if dim in array.coords}
    axes = {axis: dim for axis, dim in meant.items() if axis and (dim not in domain.dims or dim == axis)}
    is_labelled_as_ours = Frame.of(array) or any(array.coords[name].ndim > 1 for name in array.coords)
    if not axes.keys() >= MAP_NAMES.keys() or is_labelled_as_ours:
        return None
    if all(axes[name] == name and _is_own_axis(array[name].values, domain, name) for name in MAP_NAMES):
        return None
    return axes


def _is_own_axis(labels: AnyArray, domain: Domain, name: str) -> bool:
    if name not in domain.dims or len(labels) != domain.axes[name].size:
        return False
    nodes = np.sort(domain.axes[name].coordinates)
    return bool(np.allclose(np.sort(labels), nodes, rtol=0, atol=_ROUNDING * np.abs(nodes).max()))


def from_map(array: Any, axes: dict[str, Hashable], domain: Domain) -> AnyArray:
    """The value of the map's cell in which each node lies, or NaN. It broadcasts to the domain's shape."""
    others = [dim for dim in array.dims if dim not in (axes["x"], axes["y"])]
    if others:
        raise InputError(
            f"is in map coordinates, and has the dimension {shown(others[0])} too. On such a grid, give a map of x and "
            f"y alone, or an array with the dimensions ({', '.join(domain.dims)}) of the grid itself."
        )
    array = array.sortby([axes["y"], axes["x"]]).transpose(axes["y"], axes["x"])
    east, north = domain.broadcast_coordinates()[:2]
    is_inside = np.array(True)
    cells = []
    for dim, places in zip(array.dims, (north, east), strict=True):
        edges = midway_edges(array[dim].values.astype(float))
        is_inside = is_inside & (edges[0] <= places) & (places <= edges[-1])
        cells.append(np.searchsorted(edges[1:-1], places))
    if not is_inside.any():
        raise InputError(
            f"is taken as a map, since its x and y are not the grid's own axes, but it covers none of the nodes. They "
            f"lie at x = {east.min():.8g} to {east.max():.8g} and y = {north.min():.8g} to {north.max():.8g}."
        )
    values = np.asarray(array)[*cells]
    if is_inside.all():
        return np.asarray(values)
    return np.asarray(np.where(is_inside, values, False if values.dtype.kind == "b" else np.nan))
