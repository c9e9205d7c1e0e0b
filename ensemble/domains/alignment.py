"""Bringing a labelled array to a domain's nodes by its labels. What cannot be matched is refused.

Nothing is interpolated. On a grid, each dimension is an axis by its name, by CF's attributes, or else by its
coordinates, which must include every node's. Points are matched by place, or by the row labels of the table from which
they were made. Labels that are no places, on a domain that has no row labels, leave the values in their order.
"""

import logging
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.domains.domain import Domain
from ensemble.domains.framed_labels import check_same_frame, check_same_places, from_map, map_axes
from ensemble.io.reading.cf import axis_meant_by, is_longitude, is_time
from ensemble.io.reading.row_labels import are_default, are_row_numbers
from ensemble.io.reading.tables.header import is_in_degrees
from ensemble.numerics.arrays import AnyArray

_BY_POSITION = "or give its .values to take them by position"
_PLANE_NAMES = {"lon": "x", "lat": "y"}
# Other usual names of a model grid's dimensions.
_CELL_DIMS = {"lay": "layer", "col": "column", "icell2d": "cell"}
# Coordinates count as equal within single precision, or within this share of the spacing, as when written with few
# decimals.
_WRITTEN_ROUNDING = 2e-3
# But never beyond this share, so that a grid which is half a cell off is another grid.
_MOST_ROUNDING = 0.3
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


def is_labelled(value: object) -> bool:
    """Whether it is from xarray or pandas."""
    return hasattr(value, "dims") or hasattr(value, "iloc")


def aligned(value: Any, domain: Domain) -> AnyArray:
    """The values of a DataArray, Series or DataFrame at the nodes. They broadcast to the domain's shape."""
    array = as_data_array(value)
    if not array.size:
        raise InputError(f"is empty, with the sizes {dict(array.sizes)}. Check the selection.")
    array = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1 and dim not in domain.dims])
    if not array.ndim:
        return np.asarray(array).reshape((1,) * len(domain.dims))
    check_same_frame(array, domain)
    if domain.has_own_frame:
        return _in_own_frame(array, domain)
    if len(domain.dims) == 1 and array.ndim == 1 and _has_rows_of(array, domain):
        return _by_row_labels(array, domain)
    if array.ndim == 1 and _labels_say_nothing(array, domain, is_series=hasattr(value, "iloc")):
        array = _without_labels(array)
    return _on_axes(array, domain) if domain.coordinate_axes else _at_points(array, domain)


def _in_own_frame(array: Any, domain: Domain) -> AnyArray:
    array = _unstacked(array)
    axes = map_axes(array, domain)
    if axes:
        return from_map(array, axes, domain)
    nodes = {dim: domain.coordinates()[dim].values for dim in domain.dims}
    if domain.has_layers:
        array = _on_cells(array, domain)
    elif not set(array.dims) <= set(domain.dims):
        return _on_axes(array, domain)
    for dim in (dim for dim in array.dims if dim in array.coords):
        array = array.isel({dim: as_slice(indices_of(nodes[dim], array[dim].values, dim))})
    if all(array.sizes[dim] == len(nodes[dim]) for dim in array.dims):
        check_same_places(array, domain, {dim: np.arange(len(nodes[dim])) for dim in domain.dims})
    return np.asarray(array.expand_dims([dim for dim in domain.dims if dim not in array.dims]).transpose(*domain.dims))


def _on_cells(array: Any, domain: Domain) -> Any:
    """With a model grid's names for its dimensions. Its layers, rows and columns may be numbered from 0 or from 1."""
    array = array.rename({dim: _CELL_DIMS[dim] for dim in array.dims if dim in _CELL_DIMS})
    for dim in array.dims:
        if dim not in domain.dims:
            raise InputError(
                f"has the dimension {shown(dim)}, but the grid has {', '.join(domain.dims)}. Rename it, give a map "
                f"of x and y, {_BY_POSITION}."
            )
        size = domain.shape[domain.dims.index(dim)]
        if dim in array.coords and np.array_equal(np.sort(array[dim].values), np.arange(1, size + 1)):
            array = array.assign_coords({dim: array[dim].values - 1})
    return array


def as_data_array(value: Any) -> Any:
    """From anything that `is_labelled`."""
    import xarray as xr

    if isinstance(value, xr.Dataset):
        if len(value.data_vars) != 1:
            raise InputError(f"is a Dataset of {shown(list(value.data_vars))}. Give one variable, as in data[name].")
        return next(iter(value.data_vars.values()))
    if isinstance(value, xr.DataArray):
        return value
    return xr.DataArray(value.infer_objects() if hasattr(value, "iloc") else value)


def is_on_axes(value: object) -> bool:
    """Whether it is a DataArray with coordinates along a dimension such as x or latitude."""
    return hasattr(value, "dims") and any(axis_meant_by(name, {}) for name in getattr(value, "indexes", ()))


def indices_of(wanted: AnyArray, labels: AnyArray, name: Hashable, is_periodic: bool = False) -> AnyArray:
    """Where each of the wanted coordinates is among the labels. Periodic ones are longitudes."""
    if np.array_equal(wanted, labels):
        return np.arange(len(wanted))
    if wanted.dtype.kind in "iuf" and labels.dtype.kind in "iuf":
        indices = _nearest(wanted.astype(float), labels.astype(float), is_periodic)
    else:
        where = {label: index for index, label in enumerate(labels)}
        indices = np.array([where.get(label, -1) for label in wanted])
    if (indices < 0).any():
        raise InputError(
            f"has other {name} coordinates than the nodes: it lacks {wanted[np.argmin(indices)]}, and runs from "
            f"{labels[0]} to {labels[-1]}. Interpolate it to the nodes with .interp, {_BY_POSITION}."
        )
    if len(set(labels.tolist())) < len(labels):
        raise InputError(f"has some {name} coordinates twice. Keep one value for each, {_BY_POSITION}.")
    return indices


def _nearest(wanted: AnyArray, labels: AnyArray, is_periodic: bool) -> AnyArray:
    """The index of the label that equals each wanted number but for rounding, or -1."""
    order = np.argsort(labels)
    rising = labels[order]
    gaps = np.diff(np.unique(rising))
    gap = gaps.min() if gaps.size else np.inf
    size = 360.0 if is_periodic else np.abs(wanted).max()
    rounding = max(_SINGLE_PRECISION * size + 1e-6 * np.ptp(wanted), _WRITTEN_ROUNDING * gap if gaps.size else 0.0)
    slack = min(rounding, _MOST_ROUNDING * gap)
    indices = np.full(len(wanted), -1)
    for turn in (0, 360, -360, 720, -720) if is_periodic else (0,):
        nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted + turn)
        is_new = (indices < 0) & (np.abs(rising[nearest] - wanted - turn) <= slack)
        indices[is_new] = order[nearest[is_new]]
    return indices


def _coordinates_along(array: Any, dim: Hashable, domain: Domain) -> dict[str, Any]:
    return standing_for([item for item in array.coords.values() if item.dims == (dim,)], domain, dim)


def standing_for(coordinates: list[Any], domain: Domain, dim: Hashable = None) -> dict[str, Any]:
    """The numeric coordinates that stand for the domain's own, under the names of those. `dim` is preferred."""
    along = [item for item in coordinates if item.dtype.kind in "iuf"]
    chosen = {}
    for name in domain.names:
        axis = _PLANE_NAMES.get(name, name)
        fitting = [item for item in along if item.name == name or axis_meant_by(item.name, item.attrs) == axis]
        if fitting:
            chosen[name] = min(
                fitting, key=lambda item: (item.name != name, _is_angle(item) != domain.is_spherical, item.name != dim)
            )
    return chosen


def _is_angle(coordinate: Any) -> bool:
    return is_in_degrees(str(coordinate.name)) or str(coordinate.attrs.get("units")).startswith("degree")


def _has_rows_of(array: Any, domain: Domain) -> bool:
    """Whether it is labelled as the columns were from which the domain was made, and has no places of its own."""
    labels = array.indexes.get(array.dims[0])
    if labels is None or domain.row_labels is None or _coordinates_along(array, array.dims[0], domain):
        return False
    return bool(labels.nlevels == domain.row_labels.nlevels and domain.row_labels.isin(labels).all())


def _labels_say_nothing(array: Any, domain: Domain, is_series: bool) -> bool:
    """Whether a column's labels are no places, and the domain has no row labels with which to compare them."""
    dim = array.dims[0]
    labels = array.indexes.get(dim)
    if labels is None or domain.row_labels is not None or _coordinates_along(array, dim, domain):
        return False
    if not domain.coordinate_axes:
        return True
    # Along a grid's axis, labels are coordinates, except for the index that a Series has from its table.
    if not is_series or dim in domain.dims or labels.nlevels > 1 or labels.dtype.kind == "f":
        return False
    coordinates = domain.coordinates()
    return not any(_has_nodes(array[dim], name, coordinates[name][1]) for name in domain.dims)


def _without_labels(array: Any) -> Any:
    """A column that is to be taken by position. One that may have been sorted or shuffled gets a warning."""
    labels = array.indexes[array.dims[0]]
    if not labels.is_monotonic_increasing:
        logging.getLogger("ensemble").warning(
            "Values with the labels %s and so on are taken by position, as the nodes have no such labels. Check that "
            "they are in the nodes' order. Give their .values to say that they are.",
            shown(labels[:3].tolist()),
        )
    return array.drop_vars(list(array.indexes))


def _by_row_labels(array: Any, domain: Domain) -> AnyArray:
    labels = array.indexes[array.dims[0]]
    wanted = domain.row_labels
    if labels.equals(wanted):
        return np.asarray(array)
    if not labels.is_unique or (are_default(labels) and not are_row_numbers(wanted)):
        raise InputError(
            "has other row labels than the nodes' coordinates, and does not say which row is which node. Take it "
            f"from the same table, {_BY_POSITION}."
        )
    return np.asarray(np.asarray(array)[labels.get_indexer(wanted)])


def _unstacked(array: Any) -> Any:
    """With a dimension for each level of a MultiIndex."""
    try:
        return array.unstack()
    except ValueError:
        raise InputError(f"has some labels twice. Keep one value for each place, {_BY_POSITION}.") from None


def _on_axes(array: Any, domain: Domain) -> AnyArray:
    array = _unstacked(array)
    nodes = {name: domain.coordinates()[name][1] for name in domain.dims}
    axes = _axes_of(array, domain, nodes)
    values = np.asarray(array)
    for position, dim in enumerate(array.dims):
        name = axes[dim]
        size = array.sizes[dim]
        index = array.coords[dim] if dim in array.coords else None  # noqa: SIM401 (`get` makes up a range)
        labels = _coordinates_along(array, dim, domain).get(name, index)
        if size == 1 and len(nodes[name]) > 1:
            continue
        if labels is None or (only_counts(labels) and not _has_nodes(labels, name, nodes[name])):
            if size != len(nodes[name]):
                raise InputError(
                    f"has {size:,} values along {shown(dim)}, but there are {len(nodes[name]):,} nodes along {name}. "
                    "Give one for each, or assign coordinates."
                )
            continue
        indices = indices_of(nodes[name], labels.values, labels.name, name == "lon" or is_longitude(labels))
        values = values[(slice(None),) * position + (as_slice(indices),)]
    _check_maps_of_coordinates(array, axes, nodes)
    names = [axes[dim] for dim in array.dims]
    names += [name for name in domain.dims if name not in names]
    values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    return values.transpose([names.index(name) for name in domain.dims])


def as_slice(indices: AnyArray) -> Any:
    """If they are evenly spaced, so that a large array is not copied."""
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    if not step or (np.diff(indices) != step).any():
        return indices
    stop = int(indices[-1]) + step
    return slice(int(indices[0]), stop if stop >= 0 else None, step)


def only_counts(labels: Any) -> bool:
    """Whether they number rows, columns or layers, and are not called coordinates."""
    if axis_meant_by(labels.name, labels.attrs) or is_time(labels):
        return False
    index = labels.to_index()
    return are_default(index) or (are_row_numbers(index) and index[0] == 1 and index[-1] == len(index))


def _has_nodes(labels: Any, name: str, nodes: AnyArray) -> bool:
    with suppress(InputError):
        indices_of(nodes, labels.values, name, name == "lon")
        return True
    return False


def _axes_of(array: Any, domain: Domain, nodes: dict[str, AnyArray]) -> dict[Hashable, str]:
    """Which of the domain's axes each dimension is: by its name, else by its coordinates, else by its place."""
    axes: dict[Hashable, str] = {dim: dim for dim in array.dims if dim in domain.dims}
    for dim in array.dims:
        meant = axis_meant_by(dim, array[dim].attrs)
        named = [name for name in domain.names if _PLANE_NAMES.get(name, name) == meant]
        named = named or list(_coordinates_along(array, dim, domain))
        if dim not in axes and len(named) == 1 and named[0] not in axes.values():
            axes[dim] = named[0]
    for dim in reversed([dim for dim in array.dims if dim not in axes]):
        free = [name for name in reversed(domain.dims) if name not in axes.values()]
        labels = array[dim]
        matching = [name for name in free if dim in array.coords and _has_nodes(labels, name, nodes[name])]
        if only_counts(labels):
            matching = [name for name in matching if len(nodes[name]) == labels.size] or free
        if not matching:
            raise InputError(
                f"has the dimension {shown(dim)}, which is none of the axes {', '.join(domain.names)}, by its name or "
                f"by its coordinates. Select one value along it with .isel, rename it, {_BY_POSITION}."
            )
        axes[dim] = matching[0]
    return axes


def _check_maps_of_coordinates(array: Any, axes: dict[Hashable, str], nodes: dict[str, AnyArray]) -> None:
    """Rows and columns may be placed by coordinates such as x(row, column), which must then be the grid's."""
    for dim, name in axes.items():
        for label, item in array.coords.items():
            is_map = item.ndim > 1 and dim in item.dims and item.dtype.kind in "iuf"
            is_placed = dim in array.coords and not only_counts(array[dim])
            is_same_axis = axis_meant_by(label, item.attrs) == _PLANE_NAMES.get(name, name)
            if is_placed or not is_map or not is_same_axis or _is_angle(item) != (name in _PLANE_NAMES):
                continue
            for line in (item.min(set(item.dims) - {dim}), item.max(set(item.dims) - {dim})):
                indices = _nearest(nodes[name], line.values.astype(float), name == "lon")
                if not np.array_equal(indices, np.arange(line.size)):
                    raise InputError(
                        f"has the coordinate {shown(label)} along {shown(item.dims)}, which is not that of the nodes. "
                        f"Interpolate it to the nodes, {_BY_POSITION}."
                    )


def _at_points(array: Any, domain: Domain) -> AnyArray:
    columns = dict(zip(domain.names, domain.node_coordinates(), strict=True))
    places = [_coordinates_along(array, dim, domain) for dim in array.dims]
    if array.ndim > 1:
        return _picked_from_lattice(array, places, columns)
    try:
        if places[0]:
            return by_places(np.asarray(array), places[0], columns)
    except InputError:
        # Stations often carry their longitudes and latitudes, which say nothing of points that have been projected.
        if domain.is_spherical or not all(map(_is_angle, places[0].values())):
            raise
        array = array.drop_vars([item.name for item in places[0].values()])
        return aligned(array, domain)
    labels = array.indexes.get(array.dims[0])
    if labels is not None and not are_row_numbers(labels):
        raise InputError(
            f"has the labels {shown(labels[:3].tolist())} and so on, which do not say which value is at which point. "
            f"Give it the coordinates {', '.join(domain.names)}, {_BY_POSITION}."
        )
    if labels is not None and domain.row_labels is not None and not are_default(labels):
        raise InputError(f"has other row labels than the points. Take it from the same table, {_BY_POSITION}.")
    return np.asarray(array)


def _picked_from_lattice(array: Any, places: list[dict[str, Any]], columns: dict[str, AnyArray]) -> AnyArray:
    indices = []
    for dim, along in zip(array.dims, places, strict=True):
        if len(along) != 1:
            raise InputError(
                f"has the dimension {shown(dim)}, which is none of the axes {', '.join(columns)}. Select one value "
                "along it with .isel, or give it coordinates and rename it."
            )
        ((name, labels),) = along.items()
        indices.append(indices_of(columns[name], labels.values, labels.name, name == "lon"))
    return np.asarray(np.asarray(array)[*indices])


def by_places(values: AnyArray, places: dict[str, Any], columns: dict[str, AnyArray]) -> AnyArray:
    theirs = np.column_stack([item.values for item in places.values()]).astype(float)
    ours = np.column_stack([columns[name] for name in places])
    if "lon" in places:  # the seam is put where no ordinary longitude lies
        for table in (theirs, ours):
            table[:, 0] = (table[:, 0] + np.pi / 10) % 360
    is_single = [item.dtype == np.float32 for item in places.values()] | (ours.astype(np.float32) == ours).all(axis=0)
    size = np.maximum(np.abs(ours).max(axis=0), [360.0 if name == "lon" else 0.0 for name in places])
    slack = np.where(is_single, _SINGLE_PRECISION, 1e-12) * size + 1e-9 * np.ptp(ours, axis=0)
    if np.array_equal(theirs, ours) or (len(theirs) == len(ours) == 1 and (np.abs(theirs - ours) <= slack).all()):
        return values
    from scipy.spatial import KDTree

    tree = KDTree(np.nan_to_num(theirs, nan=1e300))
    nearest = tree.query(ours)[1]
    is_off = (np.abs(theirs[nearest] - ours) > slack).any(axis=1)
    if is_off.any():
        point = int(np.argmax(is_off))
        where = ", ".join(f"{name} = {columns[name][point]:.10g}" for name in places)
        raise InputError(f"has no value at the point with {where}. Interpolate it to the points, {_BY_POSITION}.")
    if len(theirs) == len(ours) and (theirs[nearest] == theirs).all():
        return values
    first_here = tree.query(tree.data)[1]
    if not np.array_equal(values[first_here], values, equal_nan=values.dtype.kind == "f"):
        raise InputError(f"has different values at one place. Keep one for each, {_BY_POSITION}.")
    return np.asarray(values[nearest])
