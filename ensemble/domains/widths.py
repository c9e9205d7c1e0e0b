"""The widths of the cells around labelled coordinates, from which weights by area follow."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.cf import axis_meant_by, is_latitude, is_longitude
from ensemble.numerics.arrays import AnyArray, Array


def axes_in_plan(coordinates: Mapping[Hashable, Any]) -> list[Hashable]:
    """Among these dimensions, each with its coordinate as a DataArray, those that are x, y, lon or lat."""
    numeric = {dim: along for dim, along in coordinates.items() if along.dtype.kind in "iuf"}
    return [
        dim for dim, along in numeric.items() if axis_meant_by(dim, along.attrs) in ("x", "y") or is_latitude(along)
    ]


def is_monotonic(labels: AnyArray) -> bool:
    return bool((labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all())


def unwrapped(coordinate: Any) -> AnyArray:
    """Its values. Longitudes that are in order but for a jump of 360° go on past it."""
    labels: AnyArray = coordinate.values
    if labels.dtype.kind not in "iuf" or not is_longitude(coordinate) or is_monotonic(labels):
        return labels
    continued = np.unwrap(labels.astype(float), period=360)
    return continued if is_monotonic(continued) and np.ptp(continued) <= 360 else labels


def cell_widths(coordinate: Any) -> Array:
    """They are 1 along an even axis, and a latitude has its cosine as a further factor."""
    values = unwrapped(coordinate).astype(float)
    order = np.argsort(values)
    widths = np.ones(len(values))
    if len(values) > 1:
        widths[order] = np.gradient(values[order])
    if not (widths > 0).all():
        raise InputError(
            f'is "area", but {coordinate.name} has missing or repeated values. Give the areas as a DataArray.'
        )
    # Coordinates in single precision make even cells look uneven.
    if np.ptp(widths) <= 2 * np.finfo(np.float32).eps * np.abs(values).max() and np.ptp(widths) < 0.01 * widths.min():
        widths[:] = 1.0
    if not is_latitude(coordinate):
        return widths
    if np.abs(values).max() > 90.001:
        raise InputError(f'is "area", but {coordinate.name} goes past 90°. Give the areas as a DataArray.')
    return np.asarray(widths * np.cos(np.radians(values.clip(-90, 90))))
