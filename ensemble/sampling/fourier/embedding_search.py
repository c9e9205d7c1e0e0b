"""Finding the smallest embedding that meets a tolerance."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.wording import by
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import fast_size, table_of, total
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.embedding import Embedding, cut_off_reach, errors_of
from ensemble.sampling.fourier.low_modes import LowModes, highest_low_modes, low_mode_indices, low_modes_of

SMALLEST_TOLERANCE = 1e-13

_SMOOTHEST = 8
# The share of the tolerance to aim at, since refining a window magnifies the error.
_HEADROOM = 0.25


@dataclass(frozen=True, eq=False)
class Embedded:
    """What an embedding really gives, once its negative power is set to zero."""

    embedding: Embedding
    power: Array
    low_modes: LowModes | None
    error: float
    roughness: float
    clipped: float  # the negative power, over the variance

    @property
    def shortfall(self) -> float:
        """The least tolerance that it meets.

        A smooth field's variogram at one step can be far below the tolerance, so it must also be right to within the
        tolerance's square root, relative to itself.
        """
        return max(self.error, self.roughness**2)


def size_limit(lattice: Lattice) -> int:
    return max(2**27, 32 * lattice.size)


def embed(lattice: Lattice, embedding: Embedding, split_above: float = math.inf) -> Embedded:
    """Measure an embedding. A trend is tried if negative power alone gives an error above `with_trend_above`."""
    sizes = embedding.sizes
    stored = embedding.size / (2 ** len(sizes) if lattice.is_folded else 1)
    require_memory(40 * stored, f"a circulant embedding of {by(sizes[::-1])}")
    power, low_modes = embedding.power(lattice), None
    if _negative(power, sizes) > split_above * lattice.variance and (modes := highest_low_modes(sizes, lattice.nodes)):
        low_modes = low_modes_of(power, sizes, lattice.nodes, modes)
    return measured(lattice, embedding, power, sizes, low_modes)


def measured(
    lattice: Lattice, embedding: Embedding, power: Array, sizes: tuple[int, ...], low_modes: LowModes | None
) -> Embedded:
    whole = power
    if low_modes:
        low_modes.add_to(power, sizes, -1)
    clipped = _negative(power, sizes) / lattice.variance
    np.maximum(power, 0, out=power)
    if low_modes:
        low_modes.add_to(whole := power.copy(), sizes, 1)
    error, roughness = errors_of(table_of(whole, sizes, lattice.is_folded), sizes, lattice.is_folded, lattice)
    error += low_modes.error / lattice.variance if low_modes else 0.0
    return Embedded(embedding, power, low_modes, error, roughness, clipped)


def refined(lattice: Lattice, embedding: Embedding, low_modes: LowModes | None, level: int) -> Embedded:
    """The same torus, sampled `level` times twice as finely."""
    sizes = tuple(size << level for size in embedding.sizes)
    require_memory(48 * math.prod(sizes), f"a circulant embedding of {by(sizes[::-1])}", "Use fewer levels or a window")
    return measured(lattice.refined(level), embedding, embedding.power(lattice, sizes), sizes, low_modes)


def search(
    lattice: Lattice,
    tolerance: float,
    most_points: float = math.inf,
    may_split: bool = True,
    for_refining: bool = False,
) -> Embedded:
    """The first embedding on a ladder of sizes that meets the tolerance, or a slightly later one that refines too."""
    if tolerance < SMALLEST_TOLERANCE:
        raise UnsuitableError(
            f"cannot meet a tolerance of {tolerance:g}, which is below the rounding of an FFT",
            f"give a tolerance of {SMALLEST_TOLERANCE:g} or more",
        )
    affordable = max(2**22, 2 ** len(lattice.nodes) * 1.5 * lattice.size)
    nearest: tuple[float, Embedding] | None = None
    first: Embedded | None = None
    for embedding in _ladder(lattice, tolerance):
        if first and embedding.size > first.embedding.size * (64 if for_refining else 4):
            break
        if not first and embedding.size > most_points:
            raise OverBudgetError
        split_above = tolerance / 4 if may_split and embedding.order == _SMOOTHEST else math.inf
        miss = _screen(lattice, embedding, tolerance, math.isfinite(split_above))
        if miss <= tolerance:
            found = embed(lattice, embedding, split_above)
            if (miss := found.shortfall) <= tolerance:
                if _error_when_refined(lattice, found, for_refining) <= tolerance * (1 if for_refining else _HEADROOM):
                    return found
                first = first or found
        if embedding.size <= affordable and (nearest is None or miss < nearest[0]):
            nearest = miss, embedding
    if first:
        return first
    reached = embed(lattice, nearest[1]).shortfall if nearest else math.inf
    raise UnsuitableError(
        f"finds no embedding of up to {size_limit(lattice):,} points that meets the tolerance of {tolerance:g}",
        f"give a tolerance of {2 * reached:.0e}" if reached < 0.25 else "",
    )


def _error_when_refined(lattice: Lattice, found: Embedded, for_refining: bool) -> float:
    """On a coarse torus, aliasing and a nugget hide negative power that refinement brings out, and counts twice."""
    size, ndim = found.embedding.size, len(lattice.nodes)
    level = min(4, int(math.log2(2**16 / size) / ndim))
    if found.embedding.kind != "wrapped" and (for_refining or size << ndim <= 2**22):
        level = max(level, 1)
    if level < 1:
        return found.error + 3 * found.clipped
    fine = refined(lattice, found.embedding, found.low_modes, level)
    return fine.error + 2 * fine.clipped


def _negative(power: Array, sizes: tuple[int, ...]) -> float:
    return total(np.maximum(-power, 0), sizes)


def _screen(lattice: Lattice, embedding: Embedding, tolerance: float, low_modes: bool) -> float:
    """An error that the embedding will have at least, from few points: aliasing can only cancel negative power."""
    modes = highest_low_modes(embedding.sizes, lattice.nodes) if low_modes else None
    for points in (2**12, 2**15, 2**19):
        if 4 * points > embedding.size:
            break
        coarse = list(embedding.sizes)
        while math.prod(coarse) > points:
            coarse[np.argmax(coarse)] = fast_size(max(coarse) / 1.5)
        power = embedding.power(lattice, coarse)
        if modes:
            within = [min(count, size // 2) for count, size in zip(modes, coarse, strict=True)]
            power[low_mode_indices(power, coarse, within)[1]] = 0
        if (miss := _negative(power, tuple(coarse)) / lattice.variance) > 2 * tolerance:
            return miss
    return 0.0


def _ladder(lattice: Lattice, tolerance: float) -> Iterator[Embedding]:
    ladders = [_blends(lattice, lattice.reach(tolerance * share), wraps=True) for share in (0.9, 0.2, 0.05)]
    if lattice.covariance.reach(lattice.variance, len(lattice.steps)) is None:  # the reach is only a guess
        ladders.append(_blends(lattice, 30.0 * np.array(lattice.nodes), wraps=False))
    seen = set()
    for embedding in heapq.merge(*ladders, _cut_offs(lattice), key=lambda item: item.size):
        if embedding.size > size_limit(lattice):
            return
        if embedding not in seen:
            seen.add(embedding)
            yield embedding


def _blends(lattice: Lattice, reach: Array, wraps: bool) -> Iterator[Embedding]:
    """Pad each axis by a growing share of the covariance's reach, until wrapping around that far is smaller."""
    spans = np.array(lattice.nodes) - 1.0
    mirror = 2 * spans + (0 if lattice.is_folded else 1)
    wrapped = [fast_size(span + max(steps, 1)) if wraps else math.inf for span, steps in zip(spans, reach, strict=True)]
    share, last = 0.0, 0.0
    while True:
        blended = [fast_size(size) for size in mirror + share * reach]
        sizes = tuple(int(min(pair)) for pair in zip(blended, wrapped, strict=True))
        flat = tuple(
            float(span) if size < wrap else math.inf for span, size, wrap in zip(spans, sizes, wrapped, strict=True)
        )
        if all(map(math.isinf, flat)):
            yield Embedding(sizes, flat)
            return
        if math.prod(sizes) > 1.15 * last:
            last = math.prod(sizes)
            fades = Embedding(sizes, flat).kind == "blended"
            yield from (Embedding(sizes, flat, order) for order in ((3, 5, _SMOOTHEST) if fades else (1,)))
        share = 1.15 * share or 0.05 * float(np.min((spans + 1) / np.maximum(reach, 1e-9)))


def _cut_offs(lattice: Lattice) -> Iterator[Embedding]:
    for stretch in (1.05, 1.2, 1.4, 1.7, 2.0, 2.4, 3.0, 4.0):
        if (reach := cut_off_reach(lattice, stretch)) is not None:
            sizes = tuple(fast_size(nodes + steps) for nodes, steps in zip(lattice.nodes, reach, strict=True))
            yield from (Embedding(sizes, (math.inf,) * len(sizes), order, stretch) for order in (2, 3))
