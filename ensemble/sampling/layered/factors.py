"""A compact factor of the matrix across the layers, for each wavenumber.

Each is a pivoted Cholesky factor. It ends at the matrix's numerical rank, which is low for smooth models. A column is
the covariance with one layer given the layers before it, and those screen off the distant ones (Schäfer, Sullivan and
Owhadi 2021, Multiscale Modeling and Simulation 19). So only a short span of each column is kept.
"""

import math
from dataclasses import dataclass

import numpy as np

from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.jit import kernel
from ensemble.operators.layer_stack import Layers, LayerTransform
from ensemble.operators.layered_product import matrices_of

# A factor that misses its matrix by this many times the allowance has met negative eigenvalues.
_INDEFINITE = 30


@dataclass(frozen=True, eq=False)
class ModeFactors(Saveable):
    """The columns of all factors, one after the other."""

    values: AnyArray
    spans: AnyArray  # for each column, its first layer and the one after its last
    starts: AnyArray  # for each factor and for the end, where its columns start, and where its values do

    def totals(self, sources: AnyArray) -> tuple[int, int]:
        """How many columns and values these modes have together."""
        columns, values = np.diff(self.starts, axis=0)[sources].sum(axis=0)
        return int(columns), int(values)

    def colour(self, noise: AnyArray, sources: AnyArray, modes: AnyArray) -> None:
        """Write the modes that complex white noise gives, with one value of it for each column."""
        _colour(self.values, self.values.dtype.kind == "c", self.spans, self.starts, sources, noise, modes)

    def adjoint(self, modes: AnyArray, sources: AnyArray) -> AnyArray:
        """The conjugate transpose of `colour`."""
        noise = np.zeros((len(modes), self.totals(sources)[0]), complex)
        _colour_back(self.values, self.spans, self.starts, sources, noise, modes)
        return noise


def mode_factors(
    layers: Layers, transform: LayerTransform, spectra: AnyArray, level: float, limit: float
) -> tuple[ModeFactors | None, float]:
    """The factors, and a bound on the covariance error that they add, over the variance.

    Entries are left out for an error of about `level`. It gives up, with None, once the error passes `limit`.
    """
    weights = transform.multiplicities / layers.variance
    scales = transform.halves**-0.5
    powers = np.abs(spectra[:, : layers.count]).max(axis=1)
    allowed = level / 4 * (powers + layers.variance / math.prod(transform.sizes))
    pieces = []
    error = 0.0
    with counting("wavenumbers factored", len(spectra)) as advance:
        for rows in slabs((len(spectra), layers.count**2), 2**17):
            matrices = matrices_of(layers, spectra[rows])
            clipped = np.zeros(rows.stop - rows.start)
            *piece, misses = _factored(matrices, allowed[rows], scales[rows])
            indefinite = ~(misses <= _INDEFINITE * allowed[rows])  # written so that NaN counts too
            if indefinite.any():
                values, vectors = np.linalg.eigh(matrices[indefinite])
                negative = (vectors * np.minimum(values, 0)[:, None]) @ vectors.conj().swapaxes(1, 2)
                matrices[indefinite] -= negative
                clipped[indefinite] = np.abs(negative).max(axis=(1, 2))
                *piece, misses = _factored(matrices, allowed[rows], scales[rows])
            pieces.append(piece)
            error += float(weights[rows] @ (misses + clipped))
            if not error <= limit:
                return None, error
            advance(len(matrices))
    values, spans, counts = map(np.concatenate, zip(*pieces, strict=True))
    return ModeFactors(values, spans, np.cumsum(np.vstack([[0, 0], counts]), axis=0)), error


def _factored(matrices: AnyArray, allowed: Array, scales: Array) -> tuple[AnyArray, AnyArray, AnyArray, Array]:
    """The factors' values and spans, each one's count of columns and of values, and by how much each one misses."""
    count, size, _ = matrices.shape
    columns = np.zeros_like(matrices)
    roots = np.zeros((count, size))
    rests = np.conj(matrices)
    _pivoted_cholesky(rests, allowed, columns, roots)
    # An entry counts if the covariance that it gives with its column's pivot does.
    matters = np.abs(columns) * roots[..., None] >= 0.25 * allowed[:, None, None]
    spans = np.stack([matters.argmax(axis=2), size - matters[..., ::-1].argmax(axis=2)], axis=2)
    spans[~(roots > 0)] = 0  # columns beyond the rank
    lengths = np.diff(spans)[..., 0]
    values = np.empty(lengths.sum(), matrices.dtype)
    _keep_spans(columns, spans, values, rests)
    totals = np.column_stack([np.count_nonzero(lengths, axis=1), lengths.sum(axis=1)])
    values *= np.repeat(scales, totals[:, 1])
    return values, spans[lengths > 0].astype(np.int16), totals, np.abs(rests).max(axis=(1, 2))


@kernel
def _pivoted_cholesky(transposed: AnyArray, allowed: Array, columns: AnyArray, roots: Array) -> None:
    """Write each factor's columns, and the roots of their pivots, until no variance above `allowed` is left."""
    size = transposed.shape[1]
    variances = np.empty(size)
    for mode in range(len(transposed)):
        for i in range(size):
            variances[i] = transposed[mode, i, i].real
        for rank in range(size):
            largest = 0.0
            pivot = 0
            for i in range(size):
                largest = max(largest, variances[i])
            if largest <= allowed[mode]:
                break
            # The first that is nearly the largest, so that rounding never decides between layers that are alike.
            while variances[pivot] < 0.71 * largest:
                pivot += 1
            column = columns[mode, rank]
            for i in range(size):
                column[i] = transposed[mode, pivot, i]
            for earlier in range(rank):
                other = columns[mode, earlier]
                weight = np.conj(other[pivot])
                if abs(weight) * roots[mode, earlier] > 1e-6 * allowed[mode]:
                    for i in range(size):
                        column[i] -= weight * other[i]
            root = math.sqrt(variances[pivot])
            roots[mode, rank] = root
            for i in range(size):
                column[i] *= 1 / root
                variances[i] -= (column[i] * np.conj(column[i])).real
            variances[pivot] = 0.0


@kernel
def _keep_spans(columns: AnyArray, spans: AnyArray, values: AnyArray, rests: AnyArray) -> None:
    """Copy the spans to `values`, and subtract the covariance that they give from the transposed matrices `rests`."""
    position = 0
    for mode in range(len(columns)):
        for column in range(columns.shape[1]):
            first = spans[mode, column, 0]
            stop = spans[mode, column, 1]
            kept = columns[mode, column, first:stop]
            for i in range(len(kept)):
                values[position + i] = kept[i]
                weight = np.conj(kept[i])
                line = rests[mode, first + i, first:stop]
                for k in range(len(kept)):
                    line[k] -= weight * kept[k]
            position += len(kept)


@kernel
def _colour_back(
    values: AnyArray, spans: AnyArray, starts: AnyArray, sources: AnyArray, noise: AnyArray, modes: AnyArray
) -> None:
    for row in range(len(modes)):
        used = 0
        for mode in range(len(sources)):
            position = starts[sources[mode], 1]
            for column in range(starts[sources[mode], 0], starts[sources[mode] + 1, 0]):
                for layer in range(spans[column, 0], spans[column, 1]):
                    noise[row, used] += values[position].conjugate() * modes[row, mode, layer]
                    position += 1
                used += 1


@kernel
def _colour(
    values: AnyArray,
    is_complex: bool,
    spans: AnyArray,
    starts: AnyArray,
    sources: AnyArray,
    noise: AnyArray,
    modes: AnyArray,
) -> None:
    real = np.zeros(modes.shape[2])
    imaginary = np.zeros(modes.shape[2])
    used = 0
    for mode in range(len(sources)):
        first = starts[sources[mode], 0]
        stop = starts[sources[mode] + 1, 0]
        for row in range(len(modes)):
            position = np.uint64(starts[sources[mode], 1])
            for column in range(first, stop):
                white = noise[row, used + column - first]
                # Unsigned indices spare the test for a negative one, which would keep these loops from vectorising.
                layer = np.uint64(spans[column, 0])
                length = np.uint64(spans[column, 1] - spans[column, 0])
                for i in range(length):
                    real[layer + i] += values[position + i].real * white.real
                    imaginary[layer + i] += values[position + i].real * white.imag
                if is_complex:
                    for i in range(length):
                        real[layer + i] -= values[position + i].imag * white.imag
                        imaginary[layer + i] += values[position + i].imag * white.real
                position += length
            for k in range(len(real)):
                modes[row, mode, k] = complex(real[k], imaginary[k])
                real[k] = imaginary[k] = 0.0
        used += stop - first
