"""Masks, which say at which nodes of a grid the field exists, and other arrays with a value for each node."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.costs import TILED_NODES
from ensemble.core.errors import InputError, shown
from ensemble.core.user_code import input_file
from ensemble.domains.alignment import aligned, is_labelled
from ensemble.domains.domain import Domain
from ensemble.domains.raster_values import RASTER_SUFFIXES, raster_values
from ensemble.io.reading.cf import ValidValues
from ensemble.numerics.arrays import AnyArray, along, slabs, spread_indices

# A file of more bytes than this is mapped and not loaded, since a tiled run reads only parts of it.
_LARGEST_LOADED = 2**28


def is_array_file(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith((".npy", *RASTER_SUFFIXES))


def node_values(value: Any, grid: Domain) -> tuple[Any, Any]:
    """A file or a labelled array as a plain array in the order of the nodes. Anything else is left as it is.

    The second result is what earlier releases made of it, if that was something else. Their runs go on with that.
    """
    released: AnyArray | None
    if _is_raster(value):
        values, released = raster_values(value, grid)
    elif isinstance(value, str | os.PathLike):
        return _loaded_array(Path(value)), None
    elif is_labelled(value):
        value = value.compute() if hasattr(value, "coords") else value
        values = aligned(value, grid)
        valid = ValidValues.of(value) if hasattr(value, "encoding") else ValidValues()
        values = np.broadcast_to(valid.blank_others(unbroadcast(values)), values.shape)
        released = _by_position(value, grid)
    else:
        return value, None
    is_same = released is None or _are_equal(values, released, grid)
    return values, None if is_same else released


def _is_raster(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith(RASTER_SUFFIXES)


def _are_equal(first: AnyArray, second: AnyArray, grid: Domain) -> bool:
    """Also true if either does not fit the grid, since no run has been made of that."""
    with suppress(ValueError, TypeError):
        first, second = np.broadcast_arrays(*(unbroadcast(np.broadcast_to(one, grid.shape)) for one in (first, second)))
        return all(np.array_equal(first[rows], second[rows], equal_nan=True) for rows in slabs(first.shape))
    return True


def _by_position(value: Any, grid: Domain) -> AnyArray | None:
    """Earlier releases read labels only if all dimensions had the grid's own names, and then only their direction."""
    if hasattr(value, "dims") and not (hasattr(value, "dtype") and hasattr(value, "coords")):
        return None  # they took no Dataset and no Variable
    if hasattr(value, "dims"):
        value = value.squeeze([dim for dim in value.dims if dim not in grid.dims and value.sizes[dim] == 1])
    if hasattr(value, "dims") and set(value.dims) <= set(grid.dims):
        labels = grid.coordinates()
        for dim in set(value.dims) & set(value.coords) & set(labels):
            theirs = value[dim].values
            ours = labels[dim][1]
            if (theirs[-1] - theirs[0]) * (ours[-1] - ours[0]) < 0:
                value = value.isel({dim: slice(None, None, -1)})
        value = value.expand_dims([dim for dim in grid.dims if dim not in value.dims]).transpose(*grid.dims)
    return np.asarray(value)


def _loaded_array(name: Path) -> AnyArray:
    """The array in a .npy file. A large one is only mapped."""
    try:
        path = input_file(name)
        mode: Any = "r" if path.stat().st_size > _LARGEST_LOADED else None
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


def as_masks(value: Any, grid: Domain) -> tuple[AnyArray, AnyArray | None]:
    """From an array, a labelled one or the name of a file: the mask, and that of earlier releases if it was another."""
    values, released = node_values(value, grid)
    convert = _raster_mask if _is_raster(value) else _as_mask
    mask = convert(values, grid)
    with suppress(InputError):
        return mask, None if released is None else convert(released, grid)
    return mask, None


def _raster_mask(values: AnyArray, grid: Domain) -> AnyArray:
    """The raster holds ones and zeros, or else any quantity."""
    has_data = ~np.isnan(values)
    return _as_mask(values == 1 if np.isin(values[has_data], (0, 1)).all() else has_data, grid)


def _as_mask(value: Any, grid: Domain) -> AnyArray:
    """A read-only boolean array in the grid's shape."""
    try:
        flags = np.asarray(value.filled(False) if isinstance(value, np.ma.MaskedArray) else value)
    except ValueError:  # rows of unequal length
        flags = np.asarray(None)
    shape = flags.shape
    flags = unbroadcast(flags)
    if flags.dtype.kind not in "biuf" or not flags.ndim:
        raise InputError(f"is {shown(value)}. Give an array that is True where the field exists, or a .npy file.")
    other = flags[(flags != 0) & (flags != 1)] if flags.dtype.kind != "b" else np.empty(0)
    if other.size:
        raise InputError(
            f"holds {other[0]:g}, but may hold only True and False, or 1 and 0. Give a condition that is True where "
            "the field exists, such as idomain > 0 or np.isfinite(elevation)."
        )
    try:
        mask = np.broadcast_to(np.broadcast_to(flags.astype(bool, copy=flags.flags.writeable), shape), grid.shape)
    except ValueError:
        hint = "Transpose it" if shape == grid.shape[::-1] else "Give one value for each node"
        raise InputError(
            f"has the shape {shape}, but the grid has {grid.shape}, for ({', '.join(grid.dims)}). {hint}."
        ) from None
    if not flags.any():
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
    values = unbroadcast(mask)
    digest = hashlib.sha256(repr(values.shape).encode())
    for rows in slabs(values.shape, 2**24):
        digest.update(np.packbits(values[rows]).tobytes())
    return {"nodes": _count(mask), "sha256": digest.hexdigest()}


def _count(mask: AnyArray) -> int:
    values = unbroadcast(mask)
    return int(np.count_nonzero(values)) * (mask.size // values.size)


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
    if mask is None:
        return values
    is_known = np.isfinite(values)
    if is_known.all() or not is_known[mask].all():
        return values
    from scipy import ndimage

    return np.asarray(values[*ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)])
