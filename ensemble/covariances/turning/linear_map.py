"""The linear map B from white noise to the nodes, and to some places between them.

One noise is filtered by each of the K roots, which gives K stationary fields. A node weighs them by its own angle.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from ensemble.core.saving import Saveable
from ensemble.covariances.turning.roots import AT_A_KNOT, Roots
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, along, slabs, spans
from ensemble.numerics.jit import kernel
from ensemble.numerics.products import multiply


@dataclass(frozen=True, eq=False)
class TurningMap(Saveable):
    """Its values are those of the grid's nodes and then those of the places, each of variance 1."""

    roots: Roots
    shape: tuple[int, ...]  # of the grid
    window: tuple[int, ...]  # the part of the torus that holds the grid and all stencils
    corner: tuple[int, ...]  # where the grid starts in it
    # For each value: those of its phase, and the factor of its weights.
    cosines: Array
    sines: Array
    scales: Array
    # For each place: flat indices in the window, and their kriging weights.
    stencils: AnyArray
    stencil_weights: Array
    residual: Array

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        return len(self.scales)

    @property
    def torus_noise_size(self) -> int:
        return int(2 * self.roots.values[0].size)

    @property
    def noise_size(self) -> int:
        return self.torus_noise_size + len(self.residual)

    def batches(self, count: int) -> Iterator[slice]:
        return slabs((count, self.noise_size), 4 * CACHED_VALUES)

    def weights(self, values: AnyArray | slice) -> Array:
        """Those of the K fields, in a row for each of these values."""
        raw = self.roots.raw_weights(self.cosines[values], self.sines[values])
        return np.asarray(raw * self.scales[values, None])

    @cached_property
    def _grid(self) -> tuple[slice, ...]:
        return tuple(slice(first, first + count) for first, count in zip(self.corner, self.shape, strict=True))

    @cached_property
    def _kriging(self) -> Any:
        starts = self.stencils.shape[1] * np.arange(len(self.stencils) + 1)
        entries = self.stencil_weights.ravel(), self.stencils.ravel(), starts
        return sparse.csr_array(entries, shape=(len(self.stencils), math.prod(self.window)))

    @cached_property
    def deviations(self) -> Array:
        """Of the real and the imaginary part of each plane. The inverse FFT drops the latter in unpaired planes."""
        return np.asarray(np.sqrt(1 / self.roots.copies))

    def apply(self, noise: Array) -> Array:
        """For one of the `batches`."""
        return self.combine(self._stationary_fields(noise), noise[:, self.torus_noise_size :])

    def _stationary_fields(self, noise: Array) -> Iterator[Array]:
        """Each overwrites the one before."""
        count = len(noise)
        on_torus = np.ascontiguousarray(noise[:, : self.torus_noise_size]).reshape(count, len(self.deviations), -1)
        half = np.empty((count, len(self.deviations), *self.window[1:]), complex)
        stationary = np.empty((count, *self.window))
        for knot in range(len(self.roots)):
            self._filter(on_torus, knot, half, stationary)
            yield stationary

    def combine(self, fields: Iterable[Array], residual_noise: Array) -> Array:
        """From the stationary fields of each knot, on the window."""
        count = len(residual_noise)
        values = np.zeros((count, self.size))
        for knot, stationary in enumerate(fields):
            at_nodes = stationary[:, *self._grid].reshape(count, -1)
            self._add_weighted(values, np.ascontiguousarray(at_nodes), knot, 0)
            if len(self.stencils):
                kriged = np.array([self._kriging @ row.ravel() for row in stationary])
                self._add_weighted(values, kriged, knot, self.nodes)
        values *= self.scales
        if len(self.residual):
            values[:, self.nodes :] += multiply(np.ascontiguousarray(residual_noise), self.residual)
        return values

    def _add_weighted(self, total: Array, values: Array, knot: int, start: int) -> None:
        _add_weighted(total, start, values, self.cosines, self.sines, self.roots.cosines[knot], self.roots.sines[knot])

    def _filter(self, noise: Array, knot: int, half: AnyArray, out: Array) -> None:
        """The inverse FFT of the noise times a root, in pieces that stay in the cache. Each axis is cropped at once."""
        sizes = self.roots.sizes
        count, planes, width = noise.shape
        for start, stop in spans(0, planes, max(1, 2 * CACHED_VALUES // (count * width))):
            scaled = np.empty((count, stop - start, width))
            _scale(scaled, noise, start, self.roots.by_plane[knot], self.deviations)
            modes = scaled.view(complex).reshape(count, stop - start, *sizes[1:])
            for axis in range(len(sizes), 1, -1):
                modes = fft.ifft(modes, axis=axis, norm="forward", overwrite_x=True)
                modes = modes[along(axis, slice(self.window[axis - 1]))]
            half[:, start:stop] = modes
        lines = half.reshape(count, planes, -1)
        fields = out.reshape(count, self.window[0], -1)
        for start, stop in spans(0, lines.shape[2], max(8, CACHED_VALUES // sizes[0])):
            whole = fft.irfft(lines[:, :, start:stop], sizes[0], axis=1, norm="forward")
            fields[:, :, start:stop] = whole[:, : self.window[0]]

    def adjoint(self, values: Array) -> Array:
        """The transpose of `apply`."""
        count = len(values)
        sizes = self.roots.sizes
        scaled = values * self.scales
        total = np.zeros((count, *self.roots.values.shape[1:]), complex)
        for knot, root in enumerate(self.roots.values):
            weighted = np.zeros_like(scaled)
            self._add_weighted(weighted, scaled, knot, 0)
            sources = np.zeros((count, *self.window))
            sources[:, *self._grid] = weighted[:, : self.nodes].reshape(count, *self.shape)
            if len(self.stencils):
                sources += np.array([self._kriging.T @ row for row in weighted[:, self.nodes :]]).reshape(sources.shape)
            modes = fft.rfft(sources, sizes[0], axis=1)
            for axis, size in enumerate(sizes[1:], start=2):
                modes = fft.fft(modes, size, axis=axis, overwrite_x=True)
            modes *= root
            total += modes
        on_torus = total.view(float).reshape(count, len(self.deviations), -1)
        on_torus *= (self.roots.copies * self.deviations)[:, None]
        if not len(self.residual):
            return on_torus.reshape(count, -1)
        on_residual = multiply(np.ascontiguousarray(values[:, self.nodes :]), np.ascontiguousarray(self.residual.T))
        return np.hstack([on_torus.reshape(count, -1), on_residual])

    def __call__(self, weights: Array) -> Array:
        """Each row times the covariance matrix B Bᵀ."""
        out = np.empty((len(weights), self.size))
        for rows in self.batches(len(weights)):
            out[rows] = self.apply(self.adjoint(weights[rows]))
        return out


@kernel
def _scale(out: Array, noise: Array, first: int, root: AnyArray, deviations: Array) -> None:
    for row in range(out.shape[0]):
        for plane in range(out.shape[1]):
            line = out[row, plane]
            source = noise[row, first + plane]
            factors = root[first + plane]
            deviation = deviations[first + plane]
            for k in range(factors.size):
                factor = deviation * factors[k]
                line[2 * k] = factor * source[2 * k]
                line[2 * k + 1] = factor * source[2 * k + 1]


@kernel
def _add_weighted(
    total: Array, start: int, values: Array, cosines: Array, sines: Array, knot_cosine: float, knot_sine: float
) -> None:
    """Its distances must round as those of `Roots.raw_weights` do."""
    own_cosines = cosines[start:]
    own_sines = sines[start:]
    for row in range(values.shape[0]):
        line = total[row, start:]
        source = values[row]
        for k in range(source.size):
            distance = own_sines[k] * knot_cosine - own_cosines[k] * knot_sine
            line[k] += source[k] / (AT_A_KNOT if distance == 0 else distance)
