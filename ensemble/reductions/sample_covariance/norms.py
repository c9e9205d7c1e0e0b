"""The Frobenius and spectral norms of a sample covariance's error, against the number of realizations.

The error is Ĉ − C, or without a model the difference between the ensemble's two halves, scaled to be as large. Block
Lanczos finds its spectral norm. Its Frobenius norm is exact on the basis that this leaves, and random probes estimate
the rest. So where a few patterns hold most of the error, which is where probes alone are poor, it is nearly exact.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.numerics.arrays import Array
from ensemble.numerics.krylov import bytes_needed, leading_eigenpairs, within
from ensemble.reductions.moments import ratio
from ensemble.reductions.sample_covariance.eofs import is_cheap, random_rows, start_for
from ensemble.reductions.sample_covariance.errors import error_of_products
from ensemble.reductions.sample_covariance.model import ModelMatrix
from ensemble.reductions.sample_covariance.sample import Sample

_BLOCK = 12
_PROBES = 24
# Where passes are cheap there are so many times as many probes.
_CHEAP_FACTOR = 4
# The residuals to reach, where passes are cheap and where they are not. A norm is off by about the square.
_CHEAP_TOLERANCE = 1e-2
_TOLERANCE = 5e-2
# By default each count is half the next, down to the first of these numbers and to the second's many counts.
_FEWEST_SAMPLES = 8
_MOST_COUNTS = 8
# The model's norm is the ensemble's less its error, unless that leaves this relative error. Pairs of members give it.
_POOR_DIFFERENCE = 0.02
_PAIRED_ROWS = 64


class Norms(NamedTuple):
    square: float  # of the Frobenius norm
    square_stderr: float
    spectral: float
    residual: float


@dataclass(frozen=True, eq=False)
class Convergence:
    samples: tuple[int, ...]
    curves: dict[str, Array]
    attributes: dict[str, Any]


def default_samples(count: int) -> tuple[int, ...]:
    counts = [count >> halvings for halvings in range(_MOST_COUNTS)]
    return tuple(sorted(each for each in counts if each >= _FEWEST_SAMPLES or each == count))


class _Measurer:
    """Each matrix starts from the patterns that the one before has ended with."""

    def __init__(self, sample: Sample) -> None:
        # The probes are held with their images, and both once more while they are stacked.
        needed = bytes_needed(_BLOCK, sample.size) + 4 * 8 * _PROBES * sample.size
        require_memory(needed, "the norms", "Take fewer nodes", "the sample covariance")
        roots = sample.roots
        self.nodes = np.count_nonzero(roots)
        self.fresh = start_for(roots, _BLOCK)
        self.start = self.fresh
        self.tolerance = _CHEAP_TOLERANCE if is_cheap(sample) else _TOLERANCE
        count = _PROBES * (_CHEAP_FACTOR if is_cheap(sample) else 1)
        self.probes = random_rows(0 if len(self.start) == self.nodes else count, sample.size, 1) * (roots > 0)

    def __call__(self, product: Callable[[Array], Array], is_like_the_last: bool = False) -> Norms:
        probed: list[Array] = []

        def with_probes(vectors: Array) -> Array:
            if probed:
                return product(vectors)
            images = product(np.vstack([vectors, self.probes]))
            probed.append(images[len(vectors) :])
            return images[: len(vectors)]

        pairs = leading_eigenpairs(
            with_probes, self.start if is_like_the_last else self.fresh, 1, within(self.tolerance)
        )
        square = float(np.einsum("ij,ij->", pairs.images, pairs.images))
        error = 0.0
        if len(pairs.basis) < self.nodes:
            rest = probed[0] - (self.probes @ pairs.basis.T) @ pairs.images
            squares = np.einsum("ij,ij->i", rest, rest)
            square += squares.mean()
            error = squares.std(ddof=1) / math.sqrt(len(squares))
            self.start = np.vstack([pairs.vectors(_BLOCK // 2), self.fresh[_BLOCK // 2 :]])
        return Norms(square, error, abs(float(pairs.values[0])), float(pairs.residuals[0]))


def _first(sample: Sample, count: int) -> Array:
    """The weights of the members, with zero past `count`."""
    return sample.member_weights() * (np.arange(sample.count) < count)


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _halves(sample: Sample, count: int) -> tuple[Array, Array]:
    """Their weights. Neighbours stay together, as they may be related. Under a design, each scrambling does."""
    numbers = np.arange(sample.count)
    weights = _first(sample, count)
    if sample.scramblings:
        is_first = numbers % sample.scramblings % 2 == 0
    else:
        is_first = np.cumsum(weights > 0) <= np.count_nonzero(weights) // 2
    return weights * is_first, weights * ~is_first


def fewest_samples(sample: Sample, has_model: bool) -> int:
    """The least count that has an error."""
    for count in range(2, sample.count + 1):
        parts = [_first(sample, count)] if has_model else _halves(sample, count)
        if all(np.count_nonzero(weights) > 1 for weights in parts):
            return count
    return max(sample.count + 1, 2 if has_model else 4)


def _between_halves(sample: Sample, count: int) -> Callable[[Array], Array]:
    halves = _halves(sample, count)
    # The mean square error of a covariance is proportional to 1 / (n − 1).
    scale = math.sqrt(1 / (_effective(sum(halves)) - 1) / sum(1 / (_effective(half) - 1) for half in halves))  # type: ignore[arg-type]
    roots = sample.roots
    return lambda rows: (
        scale * (sample.times(rows, roots, halves[0]).images - sample.times(rows, roots, halves[1]).images)
    )


def _against_model(sample: Sample, model: ModelMatrix, count: int) -> Callable[[Array], Array]:
    weights = None if count == sample.count else _first(sample, count)
    roots = sample.roots
    return lambda rows: sample.times(rows, roots, weights).images - roots * model.times(rows * roots)


def _square_by_pairs(sample: Sample) -> tuple[float, float]:
    """‖C‖² is the mean of xᵀ Ĉ x, where x is a realization that Ĉ leaves out. It returns the standard error too."""
    rows = sample.first_rows(min(_PAIRED_ROWS, sample.count // 2))
    count = len(rows)
    rows -= sample.centre.values
    np.copyto(rows, 0.0, where=~np.isfinite(rows))
    rows = (rows - rows.mean(axis=0)) * sample.scaled(sample.roots) * math.sqrt(count / (count - 1))
    others = sample.member_weights() - _first(sample, count)
    if np.count_nonzero(others) < 2:
        return math.nan, math.inf
    images = sample.with_taper(sample.taper and sample.taper.squared).times(rows, sample.roots, others).images
    forms = np.einsum("ij,ij->i", rows, images)
    return float(forms.mean()), float(forms.std(ddof=1) / math.sqrt(count))


def _estimated_reference(sample: Sample, measure: _Measurer, last_error: Norms) -> Norms:
    """The norms of the true matrix. The sample's Frobenius norm is too large, by that of its error."""
    norms = measure(lambda rows: sample.times(rows, sample.roots).images)
    square = norms.square - last_error.square
    stderr = math.hypot(norms.square_stderr, last_error.square_stderr)
    if stderr > _POOR_DIFFERENCE * square or last_error.square > square:
        by_pairs = _square_by_pairs(sample)
        # The difference of two numbers that are each larger than it has a sampling error that `stderr` leaves out.
        is_swamped = last_error.square > square and math.isfinite(by_pairs[1])
        if by_pairs[1] < stderr or is_swamped or square <= 0:
            square, stderr = by_pairs
    return Norms(square if square > 0 else math.nan, stderr, norms.spectral, norms.residual)


def _expected_squares(
    sample: Sample, model: ModelMatrix | None, reference: Norms, counts: Array, measure: _Measurer
) -> tuple[Array, Array]:
    """The mean of ‖Ĉ − C‖² for independent realizations, and the standard error of that figure.

    With K = T ∘ C, it is ‖K − C‖² + (E‖T ∘ x xᵀ‖² − ‖K‖²) / n + g / (n (n − 1)), where g = ‖K‖² + Σ T² Cᵢᵢ Cⱼⱼ.
    For a Gaussian field the last two terms add up to g / (n − 1). For any other, the sample gives the fourth moment.
    """
    roots = sample.roots
    kept = reference
    bias = Norms(0.0, 0.0, 0.0, 0.0)
    if model and sample.taper:
        tapered = model.tapered(sample.taper)
        if tapered is None:
            return np.full((2, len(counts)), np.nan)  # type: ignore[return-value]
        kept = measure(lambda rows: roots * tapered(rows * roots))
        bias = measure(lambda rows: roots * (tapered(rows * roots) - model.times(rows * roots)))
    variances = model.variances() if model and model.is_gaussian else None
    if variances is not None and np.isfinite(variances[roots > 0]).all():
        variances = np.where(roots > 0, variances, 0.0) * roots**2
        spread = sample.taper.squared.times(variances[None])[0] @ variances if sample.taper else variances.sum() ** 2
        squares = (kept.square + spread) / (counts - 1)
        return bias.square + squares, np.hypot(bias.square_stderr, kept.square_stderr / (counts - 1))
    powers = sample.fourth_powers(roots)
    weights = sample.member_weights()
    bessel = weights.sum() / sample.divisor()
    # About the ensemble's own mean the fourth powers are too small, by about the square of Bessel's factor. The term
    # in g, a share 1 / n of the whole, is taken as for a Gaussian field.
    excess = bessel**2 * (powers @ weights) / weights.sum() - kept.square
    stderr = math.hypot(bessel * error_of_products(powers[:, None], sample)[0], kept.square_stderr)
    return bias.square + excess / (counts - 1), np.hypot(bias.square_stderr, stderr / (counts - 1))


def _over(square: Array, stderr: Array, reference: Norms) -> tuple[Array, Array]:
    """From squared norms to norms over the reference's, with their standard errors."""
    relative = np.sqrt(ratio(np.maximum(square, 0), reference.square))
    shares = np.hypot(ratio(stderr, square, 0.0), ratio(reference.square_stderr, reference.square))
    return relative, relative * shares / 2


def fitted_rate(counts: Array, errors: Array) -> tuple[float, float]:
    """The p in error ∝ n⁻ᵖ, by least squares on the logarithms, and its standard error.

    The counts share realizations, so the scatter of two squared errors has the correlation n / n' for n < n'.
    """
    is_usable = errors > 0
    if is_usable.sum() < 2:
        return math.nan, math.nan
    counts = counts[is_usable]
    design = np.column_stack([np.ones(len(counts)), -np.log(counts)])
    solver = np.linalg.pinv(design)
    logs = np.log(errors[is_usable])
    correlations = np.minimum.outer(counts, counts) / np.maximum.outer(counts, counts)
    to_misfits = np.eye(len(counts)) - design @ solver
    variance = np.sum((to_misfits @ logs) ** 2) / np.trace(to_misfits @ correlations) if len(counts) > 2 else math.nan
    return float(solver[1] @ logs), math.sqrt(variance * (solver[1] @ correlations @ solver[1]))


def convergence_of(sample: Sample, model: ModelMatrix | None, samples: Sequence[int]) -> Convergence:
    """`samples` are rising counts, each at least `fewest_samples`. A model must have products."""
    if sample.taper:
        sample.taper.check_affordable()
    measure = _Measurer(sample)
    roots = sample.roots
    errors: list[Norms] = []
    with counting("counts of realizations", len(samples)) as advance:
        for count in samples:
            product = _against_model(sample, model, count) if model else _between_halves(sample, count)
            errors.append(measure(product, is_like_the_last=bool(errors)))
            advance(1)
    if model:
        reference = measure(lambda rows: roots * model.times(rows * roots))
    else:
        of_all = errors[-1] if samples[-1] == sample.count else measure(_between_halves(sample, sample.count))
        reference = _estimated_reference(sample, measure, of_all)
    counts = np.array([_effective(_first(sample, count)) for count in samples])
    squares, square_errors, spectral, residuals = np.array(errors).T
    curves = {}
    curves["frobenius_error"], curves["frobenius_error_stderr"] = _over(squares, square_errors, reference)
    expected = _expected_squares(sample, model, reference, counts, measure)
    curves["frobenius_expected"], curves["frobenius_expected_stderr"] = _over(*expected, reference)
    curves["spectral_error"] = ratio(spectral, reference.spectral)
    uncertainty = residuals + spectral * ratio(reference.residual, reference.spectral)
    curves["spectral_error_residual"] = ratio(uncertainty, reference.spectral)
    attributes: dict[str, Any] = {
        "norms_reference": "model" if model else "halves",
        "frobenius_norm": math.sqrt(reference.square),
        "spectral_norm": reference.spectral,
    }
    for norm in ("frobenius", "spectral"):
        attributes[f"last_{norm}_error"] = float(curves[f"{norm}_error"][-1])
        rate = fitted_rate(np.array(samples, float), curves[f"{norm}_error"])
        attributes[f"{norm}_rate"], attributes[f"{norm}_rate_stderr"] = rate
    attributes["last_frobenius_expected"] = float(curves["frobenius_expected"][-1])
    # A store's attributes are JSON, which has no NaN.
    attributes = {key: value for key, value in attributes.items() if isinstance(value, str) or math.isfinite(value)}
    return Convergence(tuple(samples), curves, attributes | sample.warn_of_gaps())
