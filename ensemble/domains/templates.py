"""Finding a domain's nodes at the places of a labelled array, the template: the reverse of alignment.py.

The template may have the nodes in any order, or only some of them. Nothing is interpolated.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.wording import listed
from ensemble.domains.alignment import aligned, by_places, indices_of, only_counts, standing_for
from ensemble.domains.domain import Domain
from ensemble.domains.framed_labels import check_same_frame, check_same_places, map_axes
from ensemble.domains.template_times import positions_in_time
from ensemble.io.reading.cf import axis_meant_by, is_longitude, is_time
from ensemble.numerics.arrays import AnyArray

_ON_ITS_GRID = "Make the field on en.Grid.like(template)"
_ON_ITS_POINTS = "Make the field on en.Points with the template's coordinates"


@dataclass(frozen=True)
class Match:
    """Where a template lies along one dimension of a domain."""

    dims: tuple[Hashable, ...]  # the template's own. None if it lies at one place, and several for a map of points
    indices: AnyArray  # along the domain's dimension, with an axis for each of `dims`


def matches(template: Any, domain: Domain, free: list[Hashable]) -> list[Match]:
    """One for each of the domain's dimensions, among the `free` ones of the template."""
    space = domain.space
    check_same_frame(template, space)
    if space.has_own_frame and map_axes(template, space):
        raise InputError(f"is a map, but the field's grid has axes of its own. {_ON_ITS_GRID}.")
    if space.has_layers:
        in_space = _on_cells(template, space)
    else:
        in_space = _on_axes(template, space, free) if space.coordinate_axes else [_at_points(template, space, free)]
    if domain.timeline is None:
        return in_space
    taken = {dim for match in in_space for dim in match.dims}
    in_time = positions_in_time(template, domain.timeline, [dim for dim in free if dim not in taken])
    return [Match(*in_time), *in_space]


def _on_cells(template: Any, domain: Domain) -> list[Match]:
    by_dim = {}
    for dim, size in zip(domain.dims, domain.shape, strict=True):
        if dim not in template.coords and template.sizes.get(dim) != size:
            raise InputError(f"lacks the dimension {dim}, of {size:,} cells, which the field has. Rename it.")
        by_dim[dim] = _along_axis(template[dim], dim, np.arange(size))
    check_same_places(template, domain, {dim: np.atleast_1d(match.indices) for dim, match in by_dim.items()})
    return list(by_dim.values())


def _on_axes(template: Any, domain: Domain, free: list[Hashable]) -> list[Match]:
    nodes = {name: np.asarray(domain.coordinates()[name].values) for name in domain.dims}
    usable = [item for item in template.coords.values() if item.ndim == 1 and item.dims[0] in free]
    labels = standing_for([item for item in template.coords.values() if not item.ndim], domain)
    labels |= standing_for(usable, domain)
    dims = [item.dims[0] for item in labels.values() if item.ndim]
    if len(set(dims)) < len(dims):
        raise InputError(f"has scattered points along {shown(dims[0])}, but the field is on a grid. {_ON_ITS_POINTS}.")
    by_name = {name: _along_axis(labels[name], name, nodes[name]) for name in labels}
    for name in (name for name in domain.dims if name not in labels):
        left = [dim for dim in free if all(dim not in match.dims for match in by_name.values())]
        by_name[name] = _along_unnamed_axis(template, name, nodes[name], left)
    return [by_name[name] for name in domain.dims]


def _along_axis(labels: Any, name: str, nodes: AnyArray) -> Match:
    wanted = np.atleast_1d(labels.values)
    try:
        indices = indices_of(wanted, nodes, name, name == "lon" or is_longitude(labels))
    except InputError:
        raise InputError(
            f"has {labels.name} coordinates that are not among the field's nodes: its {len(wanted):,} run from "
            f"{wanted[0]:.10g} to {wanted[-1]:.10g}, and the {len(nodes):,} of {name} from {nodes[0]:.10g} to "
            f"{nodes[-1]:.10g}. {_ON_ITS_GRID}."
        ) from None
    return Match(labels.dims, indices.reshape(labels.shape))


def _along_unnamed_axis(template: Any, name: str, nodes: AnyArray, dims: list[Hashable]) -> Match:
    """A dimension of that name without coordinates, or else the only one that has just these coordinates."""
    axis = {"lon": "x", "lat": "y"}.get(name, name)
    fitting = []
    for dim in (dim for dim in dims if template.sizes[dim] == len(nodes)):
        labels = template[dim]
        if dim not in template.coords:
            if axis_meant_by(dim, {}) == axis:
                return Match((dim,), np.arange(len(nodes)))
        elif labels.dtype.kind in "iuf" and not (is_time(labels) or only_counts(labels)):
            with suppress(InputError):
                fitting.append(_along_axis(labels, name, nodes))
    if len(fitting) == 1:
        return fitting[0]
    if len(nodes) == 1:
        return Match((), np.array(0))
    raise InputError(
        f"has nothing that stands for the field's axis {name}, of {len(nodes):,} nodes, among its dimensions "
        f"{listed(list(map(str, template.dims)))}. Rename the one that does to {name}. Or: {_ON_ITS_GRID}."
    )


def _at_points(template: Any, domain: Domain, free: list[Hashable]) -> Match:
    import xarray as xr

    places = standing_for([item for item in template.coords.values() if set(item.dims) <= set(free)], domain)
    columns = dict(zip(domain.names, domain.node_coordinates(), strict=True))
    if not any(item.ndim for item in places.values()) and len(places) < len(columns):
        return _by_rows(template, domain, free)
    lacking = [name for name, column in columns.items() if name not in places and np.ptp(column)]
    if lacking:
        raise InputError(f"lacks the coordinate {lacking[0]}, which the field's points have. Assign it.")
    spread = xr.broadcast(*(xr.DataArray(item.variable.to_base_variable()) for item in places.values()))
    wanted = {name: item.values.ravel() for name, item in zip(places, spread, strict=True)}
    indices = np.arange(domain.size)
    if not all(np.array_equal(wanted[name], columns[name]) for name in places):
        # Points at one place have one value, so the first stands for all.
        _, firsts = np.unique(np.column_stack(list(columns.values())), axis=0, return_index=True)
        try:
            indices = by_places(firsts, {name: xr.DataArray(columns[name][firsts]) for name in places}, wanted)
        except ValueError:
            raise InputError(
                f"has places, by its {listed([str(item.name) for item in places.values()])}, that are not among the "
                f"field's points. {_ON_ITS_POINTS}."
            ) from None
    return Match(spread[0].dims, indices.reshape(spread[0].shape))


def _by_rows(template: Any, domain: Domain, free: list[Hashable]) -> Match:
    """Without places, by the labels of the table from which the points were made, or else in their order."""
    import xarray as xr

    fitting = [dim for dim in free if template.sizes[dim] == domain.size and not is_time(template[dim])]
    fitting = [dim for dim in fitting if dim in domain.dims] or fitting
    if len(fitting) != 1:
        raise InputError(
            f"has no coordinates {listed(domain.names)}, and not just one dimension of {domain.size:,} points. Assign "
            "those coordinates."
        )
    (dim,) = fitting
    rows = xr.DataArray(np.arange(domain.size), dims=(dim,))
    if dim in template.indexes:
        rows = rows.assign_coords(template[dim].coords)
    return Match((dim,), np.argsort(aligned(rows, domain)))
