"""Masks, which say at which nodes of a grid the field exists, and other arrays with a value for each node."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.costs import TILED_NODES
from ensemble.core.errors import InputError, shown
from ensemble.core.user_code import input_file
from ensemble.domains.domain import Domain
from ensemble.domains.raster_values import RASTER_SUFFIXES, raster_values
from ensemble.numerics.arrays import AnyArray, along, slabs, spread_indices

_LARGEST_LOADED = 2**28  # bytes


def is_array_file(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith((".npy", *RASTER_SUFFIXES))


def loaded_array(name: str | Path, grid: Domain) -> AnyArray:
    """The array in a .npy file, or a raster's values at the nodes. A large .npy file is only mapped."""
    if str(name).lower().endswith(RASTER_SUFFIXES):
        return raster_values(name, grid)
    try:
        mode: Any = "r" if (path := input_file(name)).stat().st_size > _LARGEST_LOADED else None
        return np.asarray(np.load(path, mode, allow_pickle=False))
    except OSError as error:
        raise InputError(f"names {name}, which cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, EOFError):  # NumPy takes any other file for a pickle, and advises loading that
        raise InputError(
            f"names {name}, which is not a readable NumPy array. Give a .npy file of numbers, as np.save writes it, "
            "or a GeoTIFF or Esri ASCII raster."
        ) from None


def unbroadcast(values: AnyArray) -> AnyArray:
    """Without the repeats of a broadcast array, whose axes get length one."""
    return values[tuple(slice(None if stride else 1) for stride in values.strides)] if values.ndim else values


def aligned(value: Any, grid: Domain) -> Any:
    """A DataArray with its dimensions and coordinates in the order of the grid's. Anything else is left as it is."""
    if not hasattr(value, "dims"):
        return value
    value = value.squeeze([dim for dim in value.dims if dim not in grid.dims and value.sizes[dim] == 1])
    if not set(value.dims) <= set(grid.dims):
        return value
    labels = grid.coordinates()
    for dim in set(value.dims) & set(value.coords) & set(labels):
        ours = labels[dim][1]
        if (value[dim][-1] - value[dim][0]) * (ours[-1] - ours[0]) < 0:
            value = value.isel({dim: slice(None, None, -1)})
        if value.sizes[dim] == len(ours) and not np.allclose(value[dim], ours, rtol=1e-7, atol=1e-6 * np.ptp(ours)):
            raise InputError(f"has other {dim} coordinates than the grid. Interpolate it to the grid.")
    return value.expand_dims([dim for dim in grid.dims if dim not in value.dims]).transpose(*grid.dims)


def as_mask(value: Any, grid: Domain) -> AnyArray:
    """A read-only boolean array in the grid's shape, from an array, a DataArray or the name of a file."""
    if isinstance(value, str | Path):
        is_raster, value = str(value).lower().endswith(RASTER_SUFFIXES), loaded_array(value, grid)
        if is_raster:  # it holds ones and zeros, or else any quantity
            has_data = ~np.isnan(value)
            value = value == 1 if np.isin(value[has_data], (0, 1)).all() else has_data
    value = aligned(value, grid)
    try:
        given = np.asarray(value.filled(False) if isinstance(value, np.ma.MaskedArray) else value)
    except ValueError:  # rows of unequal length
        given = np.asarray(None)
    shape, given = given.shape, unbroadcast(given)
    if given.dtype.kind not in "biuf" or not given.ndim:
        raise InputError(f"is {shown(value)}. Give an array that is True where the field exists, or a .npy file.")
    if given.dtype.kind != "b" and (other := given[(given != 0) & (given != 1)]).size:
        raise InputError(
            f"holds {other[0]:g}, but may hold only True and False, or 1 and 0. Give a condition that is True where "
            "the field exists, such as idomain > 0 or np.isfinite(elevation)."
        )
    try:
        mask = np.broadcast_to(np.broadcast_to(given.astype(bool, copy=given.flags.writeable), shape), grid.shape)
    except ValueError:
        hint = "Transpose it" if shape == grid.shape[::-1] else "Give one value for each node"
        raise InputError(
            f"has the shape {shape}, but the grid has {grid.shape}, for ({', '.join(grid.dims)}). {hint}."
        ) from None
    if not given.any():
        raise InputError("is False everywhere, so no node is left. It must be True where the field exists.")
    return mask


def refined_mask(mask: AnyArray) -> AnyArray:
    """For the grid of half the spacing. A new node exists if all the old nodes around it do.

    So every level covers the same region, as a multilevel estimate needs.
    """
    for axis in range(mask.ndim):
        doubled = np.repeat(mask, 2, axis)
        mask = doubled[along(axis, slice(-1))] & doubled[along(axis, slice(1, None))]
    mask.flags.writeable = False
    return mask


def mask_record(mask: AnyArray) -> dict[str, Any]:
    """What a run records in place of the array."""
    if mask.size <= TILED_NODES:
        return {"nodes": _count(mask), "sha256": hashlib.sha256(np.packbits(mask).tobytes()).hexdigest()}
    digest = hashlib.sha256(repr((values := unbroadcast(mask)).shape).encode())
    for rows in slabs(values.shape, 2**24):
        digest.update(np.packbits(values[rows]).tobytes())
    return {"nodes": _count(mask), "sha256": digest.hexdigest()}


def _count(mask: AnyArray) -> int:
    return int(np.count_nonzero(values := unbroadcast(mask))) * (mask.size // values.size)


def masked(values: Any, mask: AnyArray | None, outside: float = np.nan) -> Any:
    """The values, with `outside` at the masked nodes. Their last dimensions broadcast against the mask."""
    return values if mask is None else np.where(mask, values, outside)


def existing_nodes(grid: Domain, most: int | None = None) -> AnyArray:
    """The flat indices of the nodes that are not masked, or of at most that many of them, spread over the domain."""
    if grid.mask is None:
        return grid.some_nodes(most or grid.size)
    nodes = np.flatnonzero(grid.mask)
    return nodes[spread_indices(len(nodes), most or grid.size)]


def existing_count(grid: Domain) -> int:
    return grid.size if grid.mask is None else _count(grid.mask)


def existing_values(values: AnyArray, mask: AnyArray | None) -> AnyArray:
    """Of values that broadcast against the mask, those at the nodes that exist. One value stays one value."""
    return values if mask is None or values.size == 1 else np.broadcast_to(values, mask.shape)[mask]


def filled_outside(values: AnyArray, mask: AnyArray | None) -> AnyArray:
    """A masked node that has no finite value takes that of the nearest node that has one."""
    if mask is None or (is_known := np.isfinite(values)).all() or not is_known[mask].all():
        return values
    from scipy import ndimage

    return np.asarray(values[*ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)])
