"""Empirical orthogonal functions: the leading eigenpairs of R Ĉ R, where R holds the roots of the nodes' weights."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import Array
from ensemble.numerics.krylov import Eigenpairs, bytes_needed, leading_eigenpairs, within
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.moments import ratio
from ensemble.reductions.sample_covariance.errors import error_of_products
from ensemble.reductions.sample_covariance.model import ModelMatrix
from ensemble.reductions.sample_covariance.sample import Sample

log = logging.getLogger("ensemble")

# A block has so many more vectors than are wanted, or half as many more. A wider one saves passes, and a vector costs
# about a thirtieth of reading the ensemble.
_SPARE_VECTORS = 30
_SPARE_WITH_A_TAPER = 8
_RANDOM_VECTORS = 4
# The first realizations, whose own EOFs are the start.
_PILOT_ROWS = 256
_PILOT_ROUNDING = 1e-12
# Up to this many values, one block spans them all, and one pass is exact.
EXACT_SIZE = 128
# An ensemble of up to so many values is cheap to pass over, and is taken to this residual.
_CHEAP_VALUES = 2**24
_CHEAP_TOLERANCE = 1e-6
# Any other goes on until the eigenvalues' errors, estimated as residual² / gap, are below this share of them.
_EIGENVALUE_ERROR = 2e-4
# Single precision serves where the wanted eigenvalues are above this share of the largest.
_SINGLE_PRECISION_RANGE = 1e-3
# The residuals of the model's modes. Its eigenvalues are off by about the square.
_MODEL_TOLERANCE = 1e-6
_LARGE_MODEL_TOLERANCE = 2e-3
# They start from the EOFs, with this much of random vectors for the modes that the sample may lack.
_RANDOM_SHARE = 0.3
# Eigenvalues of a model that agree to this share are one repeated eigenvalue.
_REPEATED = 1e-4


@dataclass(frozen=True, eq=False)
class Eofs:
    by_mode: dict[str, Array]
    patterns: dict[str, Array]  # a row for each mode, with NaN where there is no value
    scores: Array  # a row for each realization
    attributes: dict[str, Any]


def random_rows(count: int, size: int, stream: int = 0) -> Array:
    """The same in every call, and independent of any ensemble's noise."""
    rows = np.empty((count, size))
    PhiloxNoise(0x5EED_C0FA + stream, purpose=2**31 + 1).fill(rows)
    return rows


def most_modes(sample: Sample) -> int:
    nodes = int(np.count_nonzero(sample.roots))
    return nodes if sample.taper else min(nodes, int(np.count_nonzero(sample.member_weights())) - 1)


def start_for(roots: Array, block: int) -> Array:
    """All unit vectors if they are few, or else random ones. They are zero where the roots are."""
    nodes = np.flatnonzero(roots)
    if len(nodes) > max(block, EXACT_SIZE):
        start = random_rows(block, len(roots))
        start[:, roots == 0] = 0
        return start
    start = np.zeros((len(nodes), len(roots)))
    start[np.arange(len(nodes)), nodes] = 1
    return start


def pilot_start(sample: Sample, block: int) -> tuple[Array, Array]:
    """A block to start from, and the eigenvalues of the first realizations, from which most of it comes."""
    roots = sample.roots
    start = start_for(roots, block)
    if np.count_nonzero(roots) == len(start):
        return start, np.empty(0)
    rows = sample.first_rows(_PILOT_ROWS)
    rows -= sample.centre.values
    np.copyto(rows, 0.0, where=~np.isfinite(rows))
    rows -= rows.mean(axis=0)
    rows *= sample.scaled(roots)
    squares, mixtures = np.linalg.eigh(rows @ rows.T)
    count = min(block - _RANDOM_VECTORS, np.count_nonzero(squares > _PILOT_ROUNDING * squares[-1]))
    np.matmul(mixtures.T[::-1][:count], rows, out=start[:count])
    return start, squares[::-1] / len(rows)


def is_cheap(sample: Sample) -> bool:
    return sample.count * sample.size <= _CHEAP_VALUES and not (sample.taper and sample.size > 8 * EXACT_SIZE)


def _for_eigenvalues(wanted: Array, block: Array) -> Array:
    """A Ritz value is off by about residual² / gap, where the gap is to the first eigenvalue past the block."""
    sizes = np.abs(wanted)
    gaps = np.maximum(sizes - abs(block[-1]), _EIGENVALUE_ERROR * sizes)
    return np.asarray(np.sqrt(_EIGENVALUE_ERROR * sizes * gaps))


def _eigenpairs(sample: Sample, count: int, tolerance: float | None) -> tuple[Eigenpairs, float]:
    """With the trace."""
    spare = _SPARE_WITH_A_TAPER if sample.taper else _SPARE_VECTORS
    block = count + max(spare, count // 2)
    needed = bytes_needed(block, sample.size, sample.count)
    require_memory(needed, "the eigenvectors", "Ask for fewer modes, take fewer nodes", "the sample covariance")
    start, pilot_values = pilot_start(sample, block)
    roots = sample.roots
    allowed: Callable[[Array, Array], Array] = within(tolerance or _CHEAP_TOLERANCE)
    spread = None
    if tolerance is None and not is_cheap(sample):
        allowed = _for_eigenvalues
        is_narrow = len(pilot_values) > count and pilot_values[count - 1] > _SINGLE_PRECISION_RANGE * pilot_values[0]
        if is_narrow and not sample.taper:
            spread = math.sqrt(pilot_values.sum() / (roots @ roots))
            spread = spread if 1e-20 < spread < 1e20 else None
    traces: list[float] = []

    def product(vectors: Array) -> Array:
        products = sample.times(vectors, roots, keeps_scores=True, with_trace=not traces, spread=spread)
        traces.append(products.trace)
        return np.hstack([products.images, products.scores])

    return leading_eigenpairs(product, start, count, allowed, sample.count), traces[0]


def eofs_of(sample: Sample, count: int, model: ModelMatrix | None, tolerance: float | None = None) -> Eofs:
    if count > most_modes(sample):
        raise InputError(
            f"is {count:,}, but {sample.count:,} realizations of {np.count_nonzero(sample.roots):,} values have only "
            f"{most_modes(sample):,} modes. Ask for fewer.",
            "modes",
        )
    if sample.taper:
        sample.taper.check_affordable()
    pairs, trace = _eigenpairs(sample, count, tolerance)
    values = np.maximum(pairs.values[:count], 0.0)
    leading = pairs.vectors(_model_block(count))
    vectors = leading[:count]
    # The sign is arbitrary. The largest element is the one that sampling noise is least likely to turn.
    signs = np.sign(vectors[np.arange(count), np.abs(vectors).argmax(axis=1)])
    vectors *= signs[:, None]
    scores = pairs.extras().T
    scores[:, :count] *= signs
    residuals = ratio(pairs.residuals[:count], np.maximum(values, 1e-7 * values[0]), 0.0)
    if not pairs.has_converged:
        log.warning("The EOFs have not converged in %d passes: a residual is %.1g.", pairs.steps, residuals.max())
    # Under a taper an eigenvalue is the mean of (x ∘ v)ᵀ T (x ∘ v), and not of the squared score.
    quadratic_forms = sample.tapered_forms(vectors, sample.roots) if sample.taper else scores[:, :count] ** 2
    by_mode = {
        "eigenvalue": values,
        "eigenvalue_stderr": error_of_products(quadratic_forms, sample),
        "variance_fraction": ratio(values, trace),
        "residual": residuals,
    }
    if not sample.taper:
        by_mode["eof_stderr"] = _angle_errors(sample, pairs.values, scores, count, trace)
    patterns = {"eof": vectors}
    attributes = {"total_variance": trace, "passes": pairs.steps, "converged": int(pairs.has_converged)}
    del pairs  # the model's basis takes its place in memory
    if model and model.has_products:
        by_mode["eigenvalue_target"], patterns["eof_target"] = _model_modes(model, sample, leading, count)
        by_mode["overlap"] = np.einsum("ij,ij->i", vectors, patterns["eof_target"])
    patterns = {name: ratio(rows, sample.roots) for name, rows in patterns.items()}
    return Eofs(by_mode, patterns, scores[:, :count], attributes | sample.warn_of_gaps())


def _angle_errors(sample: Sample, values: Array, scores: Array, count: int, trace: float) -> Array:
    """The RMS sine of each EOF's angle to the true one, by first-order perturbation. It is 1 where that fails.

    Mode j mixes into mode i by the error of their covariance over the gap between their eigenvalues. The modes past
    the block are taken as independent of mode i, with the mean eigenvalue that the block's last allows at most.
    """
    rest = max(trace - values.sum(), 0.0)
    beyond = min(rest, max(values[-1], 0.0)) / 2
    errors = np.empty(count)
    for mode in range(count):
        of_covariances = np.delete(error_of_products(scores * scores[:, [mode]], sample), mode)
        gaps = np.abs(np.delete(values, mode) - values[mode])
        squares = np.sum(ratio(of_covariances, gaps, 1.0) ** 2)
        errors[mode] = squares + ratio(values[mode] * rest / sample.divisor(), (values[mode] - beyond) ** 2, 1.0)
    return np.sqrt(np.minimum(errors, 1.0))


def _model_block(count: int) -> int:
    return count + max(_SPARE_WITH_A_TAPER, count // 4)


def model_eigenpairs(
    model: ModelMatrix, roots: Array, count: int, tolerance: float = _MODEL_TOLERANCE, guess: Array | None = None
) -> Eigenpairs:
    start = start_for(roots, _model_block(count))
    if guess is not None and len(start) < np.count_nonzero(roots):
        start *= _RANDOM_SHARE / math.sqrt(len(roots))
        start[: len(guess)] += guess
    return leading_eigenpairs(lambda rows: roots * model.times(rows * roots), start, count, within(tolerance))


def _model_modes(model: ModelMatrix, sample: Sample, leading: Array, count: int) -> tuple[Array, Array]:
    """Where an eigenvalue is repeated, any mixture of its modes is a mode. The one nearest to the EOF is taken."""
    eofs = leading[:count]
    tolerance = _MODEL_TOLERANCE if is_cheap(sample) else _LARGE_MODEL_TOLERANCE
    pairs = model_eigenpairs(model, sample.roots, count, tolerance, leading)
    modes = pairs.vectors(len(pairs.values))
    wanted = pairs.values[: len(eofs), None]
    is_same = np.abs(pairs.values - wanted) <= _REPEATED * np.abs(wanted)
    mixtures = (eofs @ modes.T) * is_same
    lengths = np.linalg.norm(mixtures, axis=1, keepdims=True)
    mixtures = np.where(lengths > 0, ratio(mixtures, lengths), np.eye(*mixtures.shape))
    return np.maximum(wanted[:, 0], 0.0), mixtures @ modes
