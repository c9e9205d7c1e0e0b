"""Finding the smallest circulant embedding that meets a tolerance.

A larger torus has less negative power, and so a smaller error, but makes every realization slower. Candidates of all
kinds (see `embedding`) are tried from small to large. A quick test on a coarse version of the torus rejects most of
them, and the rest have their error measured in full.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ensemble.core.costs import FEW_NODES
from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.wording import by
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import fast_size, table_of, total
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.embedding import Embedding, cut_off_reach, errors_of
from ensemble.sampling.fourier.low_modes import LowModes, highest_low_modes, low_mode_indices, low_modes_of

SMALLEST_TOLERANCE = 1e-13

# The highest order of blending (see `Embedding`). Only at this order may the lowest modes be drawn separately (see
# `low_modes`).
_SMOOTHEST = 8
# An embedding ends the search if its estimated error after refinement is within this share of the tolerance. The margin
# is there because refining a window magnifies the error. One that only meets the tolerance is kept in reserve.
_AIMED_SHARE = 0.25
# A larger torus is no nearer to holding waves that never die out.
_LARGEST_FOR_WAVES = 2**17
# How far a cut-off covariance may reach, in diameters of the grid.
_STRETCHES = (1.05, 1.2, 1.4, 1.7, 2.0, 2.4, 3.0, 4.0)
# The degrees of the polynomial that ends a cut-off covariance.
_CUT_OFF_ORDERS = (2, 3)
# Rough models do best with a low order of blending, and smooth ones with a high one.
_BLENDING_ORDERS = (3, 5, _SMOOTHEST)
# Each blended torus is this much larger than the last, so the one that is taken is not much larger than it need be.
_GROWTH = 1.15
# The sizes of the coarse versions of a torus. Each rejects candidates before the next and slower one is tried.
_TRIAL_POINTS = (2**12, 2**15, 2**19)


@dataclass(frozen=True, eq=False)
class MeasuredEmbedding:
    """An embedding with the power of its modes, and the errors that result once negative power is set to zero."""

    embedding: Embedding
    power: Array
    low_modes: LowModes | None
    error: float  # the covariance error, over the variance
    variogram_error: float  # the relative error of the variogram at one step
    clipped: float  # the sum of the negative power that was set to zero, over the variance

    @property
    def tolerance_met(self) -> float:
        """The smallest tolerance that it meets.

        A smooth field's variogram at one step can be far smaller than the tolerance, and yet it sets the field's
        gradients. So its relative error must also be below the square root of the tolerance.
        """
        return max(self.error, self.variogram_error**2)


def size_limit(lattice: Lattice) -> int:
    """The most points that a torus for this lattice may have."""
    return max(2**27, 32 * lattice.size)


def embed(lattice: Lattice, embedding: Embedding, low_modes_above: float = math.inf) -> MeasuredEmbedding:
    """Compute an embedding's power and measure its error.

    If its negative power, over the variance, exceeds `low_modes_above`, the lowest modes are drawn separately.
    """
    sizes = embedding.sizes
    stored = embedding.size / (2 ** len(sizes) if lattice.is_folded else 1)
    require_memory(40 * stored, f"a circulant embedding of {by(sizes[::-1])}")
    power = embedding.power(lattice)
    low_modes = None
    if _negative_power(power, sizes) > low_modes_above * lattice.variance:
        modes = highest_low_modes(sizes, lattice.nodes)
        if modes:
            low_modes = low_modes_of(power, sizes, lattice.nodes, modes)
    return _measured(lattice, embedding, power, sizes, low_modes)


def _measured(
    lattice: Lattice, embedding: Embedding, power: Array, sizes: tuple[int, ...], low_modes: LowModes | None
) -> MeasuredEmbedding:
    """Set negative power to zero, in place, and compare the covariance that is left with the model."""
    whole = power
    if low_modes:
        low_modes.add_to(power, sizes, -1)
    clipped = _negative_power(power, sizes) / lattice.variance
    np.maximum(power, 0, out=power)
    if low_modes:
        whole = power.copy()
        low_modes.add_to(whole, sizes, 1)
    error, variogram_error = errors_of(table_of(whole, sizes, lattice.is_folded), sizes, lattice.is_folded, lattice)
    if low_modes:
        error += low_modes.error / lattice.variance
    return MeasuredEmbedding(embedding, power, low_modes, error, variogram_error, clipped)


def refined(lattice: Lattice, embedding: Embedding, low_modes: LowModes | None, level: int) -> MeasuredEmbedding:
    """The same embedding with its spacing halved `level` times."""
    sizes = tuple(size << level for size in embedding.sizes)
    require_memory(48 * math.prod(sizes), f"a circulant embedding of {by(sizes[::-1])}", "Use fewer levels or a window")
    return _measured(lattice.refined(level), embedding, embedding.power(lattice, sizes), sizes, low_modes)


def search(
    lattice: Lattice,
    tolerance: float,
    most_points: float = math.inf,
    allows_low_modes: bool = True,
    for_refining: bool = False,
) -> MeasuredEmbedding:
    """Return the smallest embedding that meets the tolerance.

    One of up to 4 times its size is preferred if that would still meet the tolerance when the grid is refined, or of up
    to 64 times if the grid is known to be refined (`for_refining`). Raises `OverBudgetError` if more than
    `most_points` are needed, and `UnsuitableError` if no size is enough.
    """
    if tolerance < SMALLEST_TOLERANCE:
        raise UnsuitableError(
            f"cannot meet a tolerance of {tolerance:g}, which is below the rounding of an FFT",
            f"give a tolerance of {SMALLEST_TOLERANCE:g} or more",
        )
    if lattice.covariance.has_sharp_spectrum and lattice.size > FEW_NODES:
        raise UnsuitableError(
            "cannot embed waves or oblique layers that never die out", "damp them by a product with another model"
        )
    affordable = max(2**22, 2 ** len(lattice.nodes) * 1.5 * lattice.size)
    most_growth = 64 if for_refining else 4
    aim_when_refined = tolerance if for_refining else tolerance * _AIMED_SHARE
    nearest: tuple[float, Embedding] | None = None  # the best that failed, for the tolerance that a refusal suggests
    first: MeasuredEmbedding | None = None  # the smallest that meets the tolerance on this grid
    for embedding in _candidates(lattice, tolerance):
        if first and embedding.size > first.embedding.size * most_growth:
            break
        if not first and embedding.size > most_points:
            raise OverBudgetError
        low_modes_above = tolerance / 4 if allows_low_modes and embedding.order == _SMOOTHEST else math.inf
        error = _quick_error_bound(lattice, embedding, tolerance, math.isfinite(low_modes_above))
        if error <= tolerance:
            measured = embed(lattice, embedding, low_modes_above)
            error = measured.tolerance_met
            if error <= tolerance:
                if _error_when_refined(lattice, measured, for_refining) <= aim_when_refined:
                    return measured
                first = first or measured
        if embedding.size <= affordable and (nearest is None or error < nearest[0]):
            nearest = error, embedding
    if first:
        return first
    reached = embed(lattice, nearest[1]).tolerance_met if nearest else math.inf
    raise UnsuitableError(
        f"finds no embedding of up to {size_limit(lattice):,} points that meets the tolerance of {tolerance:g}",
        f"give a tolerance of {2 * reached:.0e}" if reached < 0.25 else "",
    )


def best_on_torus(lattice: Lattice, sizes: tuple[int, ...], tolerance: float) -> MeasuredEmbedding:
    """For a torus of given sizes: the first kind of embedding that meets the tolerance, or else the most exact."""
    wrapped = (math.inf,) * len(sizes)
    flat = tuple(min(nodes - 1.0, size / 2) for nodes, size in zip(lattice.nodes, sizes, strict=True))
    kinds = [Embedding(sizes, wrapped)]
    kinds += [Embedding(sizes, flat, order) for order in _BLENDING_ORDERS]
    for stretch in _STRETCHES:
        reach = cut_off_reach(lattice, stretch)
        if reach is not None and (lattice.nodes + reach <= sizes).all():
            kinds += [Embedding(sizes, wrapped, order, stretch) for order in _CUT_OFF_ORDERS]
    best = embed(lattice, kinds[0])
    for embedding in kinds[1:]:
        if best.error > tolerance:
            best = min(best, embed(lattice, embedding), key=lambda measured: measured.error)
    return best


def _error_when_refined(lattice: Lattice, measured: MeasuredEmbedding, for_refining: bool) -> float:
    """Estimate the error that the embedding would have on a finer grid.

    On a coarse torus, aliasing and a nugget add power to each mode and so hide negative power. A finer torus reveals
    it. It is counted twice, because refinement sets it to zero on both levels.
    """
    size = measured.embedding.size
    ndim = len(lattice.nodes)
    level = min(4, int(math.log2(2**16 / size) / ndim))
    if measured.embedding.kind != "wrapped" and (for_refining or size << ndim <= 2**22):
        level = max(level, 1)
    if level < 1:
        return measured.error + 3 * measured.clipped
    fine = refined(lattice, measured.embedding, measured.low_modes, level)
    return fine.error + 2 * fine.clipped


def _negative_power(power: Array, sizes: tuple[int, ...]) -> float:
    return total(np.maximum(-power, 0), sizes)


def _quick_error_bound(lattice: Lattice, embedding: Embedding, tolerance: float, low_modes: bool) -> float:
    """A quick lower bound on the embedding's error, from its negative power when it is sampled at few points.

    Coarse sampling sums the power of several modes (aliasing), which can cancel negative power but not create it.
    """
    modes = highest_low_modes(embedding.sizes, lattice.nodes) if low_modes else None
    for points in _TRIAL_POINTS:
        if 4 * points > embedding.size:
            break
        coarse = list(embedding.sizes)
        while math.prod(coarse) > points:
            coarse[np.argmax(coarse)] = fast_size(max(coarse) / 1.5)
        power = embedding.power(lattice, coarse)
        if modes:
            within = [min(count, size // 2) for count, size in zip(modes, coarse, strict=True)]
            power[low_mode_indices(power, coarse, within)[1]] = 0
        error = _negative_power(power, tuple(coarse)) / lattice.variance
        if error > 2 * tolerance:
            return error
    return 0.0


def _candidates(lattice: Lattice, tolerance: float) -> Iterator[Embedding]:
    """The embeddings of all kinds that are worth trying, from small to large."""
    families = [_blends(lattice, lattice.reach(tolerance * share), wraps=True) for share in (0.9, 0.2, 0.05)]
    known_reach = lattice.covariance.reach(lattice.variance, len(lattice.steps))
    if known_reach is None or np.isinf(known_reach).any():
        # Where it dies out is only an estimate, which may be short, or it never does. So try larger tori too.
        families.append(_blends(lattice, 30.0 * np.array(lattice.nodes), wraps=False))
    seen = set()
    largest = _LARGEST_FOR_WAVES if lattice.covariance.has_sharp_spectrum else size_limit(lattice)
    for embedding in heapq.merge(*families, _cut_offs(lattice), key=lambda candidate: candidate.size):
        if embedding.size > largest:
            return
        if embedding not in seen:
            seen.add(embedding)
            yield embedding


def _blends(lattice: Lattice, reach: Array, wraps: bool) -> Iterator[Embedding]:
    """Mirrored and blended embeddings with ever more padding, up to the size at which a wrapped one is enough.

    `reach` is the lag along each axis, in steps, at which the covariance has died out. Unless `wraps`, that lag is not
    trusted, and the padding grows without end.
    """
    spans = np.array(lattice.nodes) - 1.0
    mirror = 2 * spans + (0 if lattice.is_folded else 1)
    wrapped = [fast_size(span + max(steps, 1)) if wraps else math.inf for span, steps in zip(spans, reach, strict=True)]
    share = 0.0  # of the reach, by which the mirrored torus is padded
    last_size = 0.0
    while True:
        blended = [fast_size(size) for size in mirror + share * reach]
        sizes = tuple(int(min(pair)) for pair in zip(blended, wrapped, strict=True))
        flat = tuple(
            float(span) if size < wrap else math.inf for span, size, wrap in zip(spans, sizes, wrapped, strict=True)
        )
        if all(map(math.isinf, flat)):
            yield Embedding(sizes, flat)
            return
        if math.prod(sizes) > _GROWTH * last_size:
            last_size = math.prod(sizes)
            fades = Embedding(sizes, flat).kind == "blended"
            for order in _BLENDING_ORDERS if fades else (1,):
                yield Embedding(sizes, flat, order)
        if share:
            share *= _GROWTH
        else:  # the first padding is a twentieth of the grid
            share = 0.05 * float(np.min((spans + 1) / np.maximum(reach, 1e-9)))


def _cut_offs(lattice: Lattice) -> Iterator[Embedding]:
    for stretch in _STRETCHES:
        reach = cut_off_reach(lattice, stretch)
        if reach is None:
            continue
        sizes = tuple(fast_size(nodes + steps) for nodes, steps in zip(lattice.nodes, reach, strict=True))
        for order in _CUT_OFF_ORDERS:
            yield Embedding(sizes, (math.inf,) * len(sizes), order, stretch)
