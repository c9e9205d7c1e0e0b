"""Products with the covariance matrix of a grid that is even along some axes only. `layer_stack` has the idea."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ensemble.core.costs import CONVOLUTION_COST, LAYER_ENTRY_COST, MOST_LAYER_ENTRIES
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, slabs, spans
from ensemble.numerics.jit import kernel
from ensemble.numerics.torus import fast_size
from ensemble.operators.layer_stack import UNCORRELATED, Layers, LayerTransform, diagonals


def check_size(layers: Layers, transform: LayerTransform) -> int:
    """How many entries the matrices of all wavenumbers have. Raises `UnsuitableError` if they are too many."""
    entries = math.prod(transform.stored_shape) * len(layers.pairs[0])
    if entries > MOST_LAYER_ENTRIES:
        raise UnsuitableError(f"would need {entries:.1e} covariances, past its limit of {MOST_LAYER_ENTRIES:.1e}")
    return entries


def cross_spectra(layers: Layers, transform: LayerTransform, table: Callable[[AnyArray, AnyArray], Array]) -> AnyArray:
    """One row for each stored matrix, with an entry for each of `layers.pairs`. They are real unless the model dips.

    `table` gives the covariances of some pairs of layers at the torus's lags.
    """
    first, second = layers.pairs
    modes = math.prod(transform.stored_shape)
    entries = check_size(layers, transform)
    require_memory(10 * entries, "the covariances between the layers", "Use fewer layers or nodes")
    spectra: AnyArray = np.empty((modes, len(first)))
    for start, stop in spans(0, len(first), max(4, 2**16 // modes)):
        columns = transform.spectra(table(first[start:stop], second[start:stop]))
        if spectra.dtype.kind == "f" and np.abs(columns.imag).sum(axis=0).max() > 1024 * EPSILON * layers.variance:
            require_memory(20 * entries, "the covariances between the layers", "Use fewer layers or nodes")
            spectra = spectra.astype(complex)
        spectra[:, start:stop] = columns if spectra.dtype.kind == "c" else columns.real
    return spectra


def matrices_of(layers: Layers, spectra: AnyArray) -> AnyArray:
    """The whole Hermitian matrices, from rows of `cross_spectra`."""
    first, second = layers.pairs
    matrices = np.zeros((len(spectra), layers.count, layers.count), spectra.dtype)
    matrices[:, second, first] = spectra.conj()
    matrices[:, first, second] = spectra
    return matrices


@dataclass(frozen=True, eq=False)
class LayeredProduct(Saveable):
    """An FFT along the even axes, a small matrix across the layers for each wavenumber, and the inverse FFT."""

    transform: LayerTransform
    gains: AnyArray  # as `cross_spectra` gives them

    @staticmethod
    def _transform_for(layers: Layers) -> LayerTransform:
        """On the smallest torus around which no covariance wraps."""
        reach = np.minimum(layers.reach(UNCORRELATED, may_guess=False) + 1, layers.nodes)
        sizes = [fast_size(nodes + steps) for nodes, steps in zip(layers.nodes, reach, strict=True)]
        return layers.transform([layers.period] if layers.period and layers.period <= sizes[0] else sizes)

    @classmethod
    def of(cls, layers: Layers) -> Self:
        transform = cls._transform_for(layers)
        lags = [np.rint(np.fft.fftfreq(size) * size) for size in transform.sizes]
        lags = [np.abs(lag[: len(lag) // 2 + 1]) for lag in lags] if layers.is_folded else lags
        return cls(transform, cross_spectra(layers, transform, lambda first, second: layers.at(lags, first, second)))

    @classmethod
    def inverse_on_globe(cls, layers: Layers, floor: float) -> Self:
        """The inverse of the covariance matrix of whole circles of latitude, with `floor` added to its diagonal."""
        assert layers.period
        transform = layers.transform([layers.period])
        lags = [np.arange(layers.period // 2 + 1.0)]
        spectra = cross_spectra(layers, transform, lambda first, second: layers.at(lags, first, second))
        first, second = diagonals(layers.count, layers.count)
        require_memory(8 * len(spectra) * len(first), "the inverse covariances", "Use fewer nodes")
        gains = np.empty((len(spectra), len(first)))
        for rows in slabs((len(spectra), layers.count**2)):
            matrices = layers.period * matrices_of(layers, spectra[rows]) + floor * np.eye(layers.count)
            halves = np.linalg.inv(np.linalg.cholesky(matrices))  # so that rounding leaves it positive definite
            gains[rows] = (halves.swapaxes(1, 2) @ halves)[:, first, second] / layers.period
        return cls(replace(transform, shape=(layers.count, layers.period)), gains)

    @classmethod
    def cost_for(cls, layers: Layers) -> float:
        """Nominal nanoseconds for one product. Raises `UnsuitableError` if it would be too large to set up."""
        transform = cls._transform_for(layers)
        check_size(layers, transform)
        return math.prod(transform.sizes) * (CONVOLUTION_COST * layers.count + LAYER_ENTRY_COST * len(layers.pairs[0]))

    def __call__(self, weights: Array) -> Array:
        transform = self.transform
        out = np.empty((len(weights), *transform.shape))
        for rows in slabs((len(weights), len(transform.sources), transform.layers), 2**19):
            modes = transform.forward(weights[rows])
            _mix_layers(self.gains, self.gains.dtype.kind == "c", transform.sources, modes)
            transform.inverse(modes, out[rows])
        return out.reshape(weights.shape)


@kernel
def _mix_layers(gains: AnyArray, is_complex: bool, sources: AnyArray, modes: AnyArray) -> None:
    """Multiply each mode, in place, by its Hermitian matrix, which is given one diagonal after the other."""
    count = modes.shape[2]
    # The real and the imaginary parts of one mode in all layers.
    unmixed = np.empty((2, count))
    mixed = np.empty((2, count))
    for mode in range(len(sources)):
        entries = gains[sources[mode]]
        for row in range(len(modes)):
            for i in range(count):
                unmixed[0, i] = modes[row, mode, i].real
                unmixed[1, i] = modes[row, mode, i].imag
            mixed[:] = 0.0
            offset = apart = 0
            while offset < len(entries):
                diagonal = entries[offset : offset + count - apart]
                for side in range(2 if apart else 1):  # above the main diagonal, then below it
                    to = apart * side
                    start = apart * (1 - side)
                    real = mixed[0, to:]
                    imaginary = mixed[1, to:]
                    x = unmixed[0, start:]
                    y = unmixed[1, start:]
                    for i in range(len(diagonal)):
                        real[i] += diagonal[i].real * x[i]
                        imaginary[i] += diagonal[i].real * y[i]
                    if is_complex:
                        for i in range(len(diagonal)):
                            real[i] -= (1 - 2 * side) * diagonal[i].imag * y[i]
                            imaginary[i] += (1 - 2 * side) * diagonal[i].imag * x[i]
                offset += len(diagonal)
                apart += 1
            for i in range(count):
                modes[row, mode, i] = complex(mixed[0, i], mixed[1, i])
