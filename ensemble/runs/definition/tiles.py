"""The size of the tiles of a run, or of the chunks of a lazy array, as users give it."""

import math
from collections.abc import Mapping

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.parameters import checked, whole
from ensemble.domains.domain import Domain

# One number for all axes, or one for some of them by name.
TileSizes = int | dict[str, int]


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
