"""The chunks of `to_xarray`, with the meanings that "auto" and -1 have in xarray."""

from collections.abc import Mapping

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.fields.tiles import TileSizes, tile_sizes

_WHOLE = -1
_WAY_OUT = 'Give a number of 1 or more, -1 for a whole dimension, or "auto".'


def chunk_sizes(chunks: object, sizes: Mapping[str, int]) -> TileSizes | None:
    """`sizes` are those of all dimensions. One that is left out of the result has its default."""
    if isinstance(chunks, Mapping):
        given = {str(dim): size for dim, size in chunks.items() if not (_is_auto(size) and dim in sizes)}
        return {dim: _size(size, sizes.get(dim, 1), dim) for dim, size in given.items()}
    if _is_auto(chunks):
        return None
    if _is_whole(chunks):
        return dict(sizes)
    return tile_sizes(chunks) if isinstance(chunks, bool | list | tuple) else _size(chunks, 1, "")


def takes_whole_dimension(chunks: object) -> bool:
    return any(map(_is_whole, chunks.values() if isinstance(chunks, Mapping) else [chunks]))


def _is_auto(size: object) -> bool:
    return size is None or (isinstance(size, str) and size == "auto")


def _is_whole(size: object) -> bool:
    return isinstance(size, int | np.integer) and int(size) == _WHOLE


def _size(size: object, whole: int, key: str) -> int:
    if _is_whole(size) or _is_auto(size):
        return whole
    try:
        checked = tile_sizes(size)
    except InputError:
        checked = {}
    if not isinstance(checked, int):
        raise InputError(f"is {shown(size)}. {_WAY_OUT}", key)
    return checked
