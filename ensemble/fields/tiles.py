"""The size of the tiles of a run, or of the chunks of a lazy array: as users give it, and by default."""

import math
from collections.abc import Mapping

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.parameters import checked, whole
from ensemble.domains.domain import Domain
from ensemble.numerics.boxes import compact_shape, even_length

# One number for all axes, or one for some of them by name.
TileSizes = int | dict[str, int]


# The nodes of a default tile, in one, two and three dimensions. Tiles in space lose more to their halo.
_TILE_NODES = (2**22, 2**22, 2**23)
# A tiled grid's mean is checked beforehand at about this many nodes.
_CHECKED_NODES = 2**16


def default_tile(shape: tuple[int, ...]) -> tuple[int, ...]:
    """About 32 or 64 MB of a realization, in tiles that fill the grid evenly."""
    ndim = max(1, sum(size > 1 for size in shape))
    return tuple(map(even_length, shape, compact_shape(shape, _TILE_NODES[ndim - 1])))


def thinning(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Slices that take a sample of the nodes, evenly from all over the grid."""
    sides = zip(shape, compact_shape(shape, _CHECKED_NODES), strict=True)
    return tuple(slice(None, None, math.ceil(size / taken)) for size, taken in sides)


def tile_sizes(value: object) -> TileSizes:
    if isinstance(value, Mapping):
        return {str(name): checked(str(name), whole(1), size) for name, size in value.items()}
    if isinstance(value, bool | list | tuple):
        raise InputError(f"is {shown(value)}. Give the nodes along each axis by name, as in {{ x = 2048, y = 2048 }}.")
    return whole(1)(value)


def tile_shape(given: TileSizes | None, grid: Domain, default: tuple[int, ...], key: str) -> tuple[int, ...]:
    """Along the array axes, and no larger than the grid. An axis that is not named keeps its default."""
    sizes = dict.fromkeys(grid.dims, given) if isinstance(given, int) else given or {}
    for name in sizes.keys() - set(grid.dims):
        raise InputError(f"is not an axis of the grid. {suggest(name, grid.names)}", f"{key}.{name}")
    return tuple(min(sizes.get(dim, n), size) for dim, n, size in zip(grid.dims, default, grid.shape, strict=True))


def tile_block(tile: tuple[int, ...]) -> int:
    """How many realizations of a tile make a chunk by default: about 8 MB, but at most 16."""
    return 1 << min(4, max(0, 20 - (math.prod(tile) - 1).bit_length()))
