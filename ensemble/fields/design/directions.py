"""Choosing a design's directions: those in the noise that decide the field's broadest averages.

The averages' sensitivities to the noise are made orthonormal. That whitens them by the covariance which the sampler and
the observations really give them, and not by the model's.

A finer level of up to a few hundred nodes gets directions of its own, and a larger one independent detail. The values
within interval observations are drawn independently of the design, and `circulant-pair` uses one field of each pair.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ensemble.conditioning.readout import NoiseWeights
from ensemble.core.costs import AFFORDABLE_SET_UP, COVARIANCE_COST, MOST_DESIGN_TRIALS, MOST_DESIGN_WEIGHTS
from ensemble.core.machine import require_memory
from ensemble.core.progress import activity
from ensemble.domains.domain import Domain
from ensemble.fields.design.averages import Averages
from ensemble.fields.generator import Generator
from ensemble.fields.transpose import streams_of, transpose, transpose_by_trial
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.products import multiply
from ensemble.sampling.designs.design import Design, LevelDirections, StreamDirections
from ensemble.sampling.designs.sobol import MOST_DIMENSIONS, direction_numbers

# For each level. The directions are chosen among the readings.
_MOST_DIRECTIONS = 64
_MOST_READINGS = 256
_FEWEST_READINGS = 8
# On a large domain, the noise values that make up this share of the readings' variance are left as they are.
_NEGLECTED_SHARE = 0.002
# A reading is taken before a higher one unless it adds less than this share of what the best would. It is no round
# number, so that rounding never decides between two that are equal by symmetry.
_GOOD_ENOUGH = 0.47
# What adds less than this share of the largest variance is rounding.
_NOTHING = 1e-10


def with_design(generator: Generator, scramblings: int, grid_at: Callable[[int], Domain]) -> Generator:
    """With directions for each of its levels. Those that it has stay as they are."""
    design = generator.design or Design(scramblings)
    plain = generator.independent()
    if len(design.levels) > generator.levels:
        return generator
    levels = list(design.levels)
    with activity("Setting up the design"):
        for level in range(len(levels), generator.levels + 1):
            first = sum(directions.count for directions in levels)
            streams = _of_finer(plain, level, grid_at(level), first) if level else _of_level_0(plain, grid_at(0))
            count = len(streams[0].weights) if streams else 0
            levels.append(LevelDirections(streams, direction_numbers()[:, first : first + count].copy()))
    return replace(generator, design=replace(design, levels=tuple(levels)))


def _units(generator: Generator) -> AnyArray:
    loadings = generator.gaussian_fields.factors.loadings
    if loadings is not None:
        deviations = np.sqrt((loadings**2).sum(axis=1))
        return np.asarray(1 / np.where(deviations > 0, deviations, 1.0))
    return np.array([1, 1j] if generator.sampler.dtype.kind == "c" else [1.0])


def _of_level_0(generator: Generator, grid: Domain) -> tuple[StreamDirections, ...]:
    sampler = generator.sampler
    units = _units(generator)
    size = max(sampler.noise_size, sampler.size)
    require_memory(100 * size, "the design", 'Use fewer nodes, design = "random"', "design")
    each = 3 * generator.cost(0) + 4 * COVARIANCE_COST * sampler.size
    readings = Averages(grid, units, int(np.clip(AFFORDABLE_SET_UP / 2 / each, _FEWEST_READINGS, _MOST_READINGS)))

    def pieces(count: int) -> Iterator[NoiseWeights]:
        for rows in slabs((count, size), 2**20):
            weights = readings.weights(rows)
            is_complex = sampler.dtype.kind == "c"  # its two units weigh the parts of one variable
            yield transpose(generator, weights.sum(axis=1, keepdims=True) if is_complex else weights)

    count = len(readings)
    positions = None
    if count * size > MOST_DESIGN_WEIGHTS:
        positions = _important(pieces(count))
        count = min(count, max(2, 2 * MOST_DESIGN_WEIGHTS // max(1, sum(map(len, positions.values())))))
    kept = []
    for piece in pieces(count):
        kept.append({purpose: rows[:, positions[purpose]] if positions else rows for purpose, rows in piece.items()})
    # Taking each stream out as it is joined keeps only one copy in memory.
    on_noise = {purpose: np.vstack([piece.pop(purpose) for piece in kept]) for purpose in list(kept[0])}
    return _orthonormal(on_noise, positions)


def _of_finer(generator: Generator, level: int, grid: Domain, used: int) -> tuple[StreamDirections, ...]:
    """None where the trials would cost too much. The noise that the level adds then stays independent."""
    nodes = sum(math.prod(generator.shape(at)) for at in range(level + 1))
    if nodes**2 > MOST_DESIGN_TRIALS or used + _MOST_DIRECTIONS > MOST_DIMENSIONS:
        return ()
    before = streams_of(generator, level - 1)
    streams = {
        purpose: size for purpose, size in streams_of(generator, level).items() if size and purpose not in before
    }
    drawn = sum(streams.values())
    solving = generator.conditioner.cost + len(generator.conditioner.nodes) ** 2 if generator.conditioner else 0.0
    if not streams or drawn * (drawn + nodes + (generator.sampler.cost + solving) / 10) > MOST_DESIGN_TRIALS:
        return ()
    weights = Averages(grid, _units(generator), _MOST_READINGS).weights(slice(None))
    return _orthonormal(transpose_by_trial(generator, level, weights, streams), None)


def _important(pieces: Iterator[NoiseWeights]) -> dict[int, AnyArray]:
    """The positions in each stream that matter. For a Fourier sampler, those are the few longest waves."""
    squares: dict[int, Array] = {}
    for piece in pieces:
        for key, rows in piece.items():
            squares[key] = squares.get(key, 0.0) + (rows * rows).sum(axis=0)
    together = np.concatenate(list(squares.values()))
    total = together.sum()
    # The limit falls by steps, so that values which are equal by symmetry stay together.
    limit = _GOOD_ENOUGH * together.max()
    while together[together < limit].sum() > _NEGLECTED_SHARE * total:
        limit /= 2
    return {key: np.flatnonzero(of_stream > limit) for key, of_stream in squares.items()}


def _orthonormal(on_noise: NoiseWeights, positions: dict[int, AnyArray] | None) -> tuple[StreamDirections, ...]:
    rows = np.hstack(list(on_noise.values()))
    most = min(_MOST_DIRECTIONS, max(2, MOST_DESIGN_WEIGHTS // max(1, rows.shape[1])))
    if not rows.any():  # the observations fix every node
        return ()
    for _ in range(2):  # the second pass removes the rounding errors of the first
        rows = multiply(_whitening(multiply(rows, rows.T), most), rows)
    ends = np.cumsum([of_stream.shape[1] for of_stream in on_noise.values()])
    streams = []
    for purpose, weights in zip(on_noise, np.split(rows, ends, axis=1), strict=False):
        used = np.flatnonzero(weights.any(axis=0))
        if len(used):
            in_stream = positions[purpose][used] if positions else used
            streams.append(StreamDirections(int(purpose), in_stream, np.ascontiguousarray(weights[:, used])))
    return tuple(streams)


def _whitening(covariance: Array, most: int) -> Array:
    """Rows that turn readings into independent values, by Gram-Schmidt. Unlike eigenvectors, they are unique."""
    left = covariance.copy()
    mixtures = np.eye(len(covariance))
    rows: list[Array] = []
    least = _NOTHING * covariance.diagonal().max()
    while len(rows) < most and left.diagonal().max() > least:
        largest = left.diagonal().max()
        pick = int(np.argmax(left.diagonal() >= _GOOD_ENOUGH * largest))
        deviation = math.sqrt(left[pick, pick])
        column = left[pick] / deviation
        rows.append(mixtures[pick] / deviation)
        mixtures -= np.outer(column, rows[-1])
        left -= np.outer(column, column)
    return np.array(rows)
