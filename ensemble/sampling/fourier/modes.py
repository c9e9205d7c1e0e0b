"""Samplers that sum Fourier modes with independent random amplitudes, by an inverse FFT.

A real field needs only the half spectrum, with wavenumbers from 0 to size // 2 along the first array axis: the other
half is its complex conjugate. A "plane" is all the modes that share one wavenumber along that axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from ensemble.core.costs import FOURIER_COST
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, along, spans
from ensemble.numerics.jit import kernel
from ensemble.numerics.noise import Noise
from ensemble.numerics.torus import look_up, table_of, unfolded
from ensemble.sampling.fourier.embedding import Embedding
from ensemble.sampling.fourier.low_modes import LowModes
from ensemble.sampling.sampler import Sampler


def amplitudes(power: Array, sizes: Sequence[int]) -> Array:
    """The standard deviation of the real and of the imaginary part of each mode in the half spectrum.

    The inverse FFT discards the imaginary part of the planes at wavenumber zero and at the highest (Nyquist)
    wavenumber. The factor √2 makes up for that.
    """
    amplitude = np.sqrt(power / 2)
    amplitude[[0, -1] if sizes[0] % 2 == 0 else 0] *= math.sqrt(2)
    return amplitude


@dataclass(frozen=True, eq=False, repr=False)
class FourierSampler(Sampler):
    """Scales white noise by each mode's amplitude, transforms it to a real field on the torus, and crops that."""

    stored_fields = {"low_modes": "trend"}

    sizes: tuple[int, ...]
    amplitude: Array
    embedding: Embedding | None = None
    low_modes: LowModes | None = None

    @property
    def nodes(self) -> tuple[int, ...]:
        """The grid's shape, without axes that have only one node."""
        return tuple(count for count in self.shape if count > 1) or (1,)

    @property
    def torus_noise_size(self) -> int:
        return 2 * len(self.amplitude) * math.prod(self.sizes[1:])

    @property
    def noise_size(self) -> int:
        return self.torus_noise_size + (len(self.low_modes.factor) if self.low_modes else 0)

    @property
    def cost(self) -> float:
        return FOURIER_COST * self.noise_size

    @property
    def scratch_bytes(self) -> int:
        return 8 * (3 * self.sizes[0] * math.prod(self.nodes[1:]) + 4 * math.prod(self.sizes[1:]))

    @property
    def choices(self) -> dict[str, Any]:
        sizes = iter(self.sizes)
        torus = [next(sizes) if count > 1 else 1 for count in self.shape][::-1]
        kind = self.embedding.kind if self.embedding else "periodic"
        if self.embedding and self.low_modes:
            kind += " with low modes"
        return {"torus": torus, "embedding": kind}

    @property
    def refinable_torus(self) -> "FourierSampler | None":
        # Refinement redraws the modes from the noise, and subclasses turn their noise into modes in other ways.
        return self if self.embedding and type(self) is FourierSampler else None

    def fill(self, out: Array, noise: Noise) -> None:
        batch = max(1, 2 * CACHED_VALUES // self.noise_size)
        width = math.prod(self.nodes[1:])
        # A little padding keeps planes from lying a power of two apart in memory, which would thrash the CPU's cache.
        padding = 4 if width % 32 == 0 else 0
        memory = np.empty((min(batch, len(out)), len(self.amplitude), width + padding), complex)
        for first, last in spans(0, len(out), batch):
            rows = noise.skip(first)
            fields = out[first:last].reshape(-1, *self.nodes)
            half = memory[: len(fields), :, :width].reshape(len(fields), len(self.amplitude), *self.nodes[1:])
            for planes, modes in self.planes(rows, len(fields)):
                half[:, planes] = invert_within_planes(modes, self.nodes)
            invert_across_planes(half, self.sizes[0], fields)
            self.add_low_modes(fields, rows)

    def planes(self, noise: Noise, rows: int, growth: int = 1) -> Iterator[tuple[slice, AnyArray]]:
        """Draw the modes of `rows` realizations, a few planes at a time so that they stay in the CPU's cache.

        A caller that will enlarge each plane gives the factor as `growth`, and gets fewer planes at a time.
        """
        plane = 2 * math.prod(self.sizes[1:])
        for start, stop in spans(0, len(self.amplitude), max(1, 2 * CACHED_VALUES // (plane * growth))):
            values = np.empty((rows, (stop - start) * plane))
            noise.fill(values, start * plane)
            modes = values.view(complex).reshape(rows, stop - start, *self.sizes[1:])
            self.shape_noise(modes, start)
            scale(modes, self.amplitude[start:stop])
            yield slice(start, stop), modes

    def adjoint(self, values: Array) -> Array:
        fields = values.reshape(-1, *self.nodes)
        modes = fft.rfft(fields, self.sizes[0], axis=1)
        for axis, size in enumerate(self.sizes[1:], start=2):
            modes = fft.fft(modes, size, axis=axis, overwrite_x=True)
        modes = np.ascontiguousarray(modes)
        modes[:, 1 : (self.sizes[0] + 1) // 2] *= 2
        scale(modes, self.amplitude)
        noise = modes.view(float).reshape(len(values), -1)
        return np.hstack([noise, self.low_modes.adjoint(fields)]) if self.low_modes else noise

    def power(self) -> Array:
        """The variance of each mode, including the low modes that are drawn separately."""
        unit_power = np.ones((len(self.amplitude),) + (1,) * (len(self.sizes) - 1))
        power = (self.amplitude / amplitudes(unit_power, self.sizes)) ** 2
        if self.low_modes:
            self.low_modes.add_to(power, self.sizes, 1)
        return power

    def covariance_at(self, steps: Sequence[AnyArray]) -> Array:
        table = table_of(self.power(), self.sizes, folded=self.amplitude.shape[1:] != self.sizes[1:])
        along_lattice = [lags for lags, count in zip(steps, self.shape, strict=True) if count > 1]
        return look_up(table, self.sizes, along_lattice or steps[:1])

    def shape_noise(self, modes: AnyArray, first_plane: int) -> None:
        """A subclass may change the white noise before it is scaled."""

    def add_low_modes(self, fields: Array, noise: Noise) -> None:
        if self.low_modes:
            values = np.empty((len(fields), len(self.low_modes.factor)))
            noise.fill(values, self.torus_noise_size)
            fields += self.low_modes.values(values, fields.shape[1:])


@dataclass(frozen=True, eq=False, repr=False)
class ComplexFourierSampler(FourierSampler):
    """Draws a complex field from the whole spectrum. Its `amplitude` is sqrt(power / 2), with no special planes."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex128)

    @property
    def torus_noise_size(self) -> int:
        return 2 * math.prod(self.sizes)

    @property
    def scratch_bytes(self) -> int:
        return 40 * math.prod(self.sizes)

    def power(self) -> Array:
        return 2 * self.amplitude**2

    def fill(self, out: AnyArray, noise: Noise) -> None:
        for rows, fields in self.complex_fields(noise, len(out)):
            out[rows] = fields

    def adjoint(self, values: AnyArray) -> Array:
        """The real parts of `values` weigh the real parts of the field, and their imaginary parts the imaginary."""
        axes = range(1, len(self.sizes) + 1)
        modes = np.ascontiguousarray(fft.fftn(values.reshape(-1, *self.nodes), self.sizes, axes))
        self._scale(modes, self._upper_amplitude())
        return modes.view(float).reshape(len(values), -1)

    def _upper_amplitude(self) -> Array:
        """That of the planes beyond the half spectrum."""
        mirrored = [np.arange(len(self.amplitude), self.sizes[0]), *map(np.arange, self.sizes[1:])]
        folded = self.amplitude.shape[1:] != self.sizes[1:]
        upper = self.amplitude[len(mirrored[0]) : 0 : -1] if folded else unfolded(self.amplitude, self.sizes, mirrored)
        return np.ascontiguousarray(upper)

    def _scale(self, modes: AnyArray, upper: Array) -> None:
        for row in modes:
            scale(row[None, : len(self.amplitude)], self.amplitude)
            scale(row[None, len(self.amplitude) :], upper)

    def complex_fields(self, noise: Noise, count: int) -> Iterator[tuple[slice, AnyArray]]:
        upper = self._upper_amplitude()
        for first, last in spans(0, count, max(1, 2 * CACHED_VALUES // self.noise_size)):
            values = np.empty((last - first, self.noise_size))
            noise.skip(first).fill(values)
            modes = values.view(complex).reshape(-1, *self.sizes)
            self._scale(modes, upper)
            fields = fft.ifft(invert_within_planes(modes, self.nodes), axis=1, norm="forward")[:, : self.nodes[0]]
            yield slice(first, last), fields.reshape(-1, *self.shape)


def invert_within_planes(modes: AnyArray, nodes: Sequence[int]) -> AnyArray:
    """The inverse FFT along all axes but the first. Each is cropped to the grid at once, which saves work."""
    for axis in range(len(nodes), 1, -1):
        modes = fft.ifft(modes, axis=axis, norm="forward", overwrite_x=True)[along(axis, slice(nodes[axis - 1]))]
    return modes


def invert_across_planes(half: AnyArray, size: int, out: Array) -> None:
    """The last step of the inverse FFT: along the first axis, from the half spectrum to real values in `out`."""
    half = half.reshape(*half.shape[:2], -1)
    fields = out.reshape(*out.shape[:2], -1)
    for start, stop in spans(0, half.shape[2], max(8, CACHED_VALUES // size)):
        lines = fft.irfft(half[:, :, start:stop], size, axis=1, norm="forward")
        fields[:, :, start:stop] = lines[:, : out.shape[1]]


def scale(modes: AnyArray, amplitude: Array) -> None:
    """Multiply contiguous modes of shape (rows, planes, ...) by their amplitudes, which may be folded (see `torus`)."""
    if amplitude.shape == modes.shape[1:]:
        _scale_flat(modes.view(float).reshape(len(modes), -1), amplitude.reshape(-1))
    elif modes.size:
        middle = modes.shape[2] if modes.ndim == 4 else 1
        values = modes.view(float).reshape(*modes.shape[:2], middle, -1)
        _scale_folded(values, amplitude.reshape(len(amplitude), -1, amplitude.shape[-1]))


@kernel
def _scale_flat(values: Array, amplitude: Array) -> None:
    for row in values:
        for k in range(amplitude.size):
            row[2 * k] *= amplitude[k]
            row[2 * k + 1] *= amplitude[k]


@kernel
def _scale_folded(values: Array, amplitude: Array) -> None:
    """Scale modes by amplitudes that are stored only for wavenumbers from zero up, and mirrored for the others."""
    middle = values.shape[2]
    size = values.shape[3] // 2
    for row in range(values.shape[0]):
        for plane in range(values.shape[1]):
            for j in range(middle):
                line = values[row, plane, j]
                factors = amplitude[plane, min(j, middle - j)]
                for k in range(factors.size):
                    line[2 * k] *= factors[k]
                    line[2 * k + 1] *= factors[k]
                upper = line[2 * factors.size :]
                top = np.uint64(size - factors.size)
                for m in range(top):
                    upper[np.uint64(2) * m] *= factors[top - m]
                    upper[np.uint64(2) * m + np.uint64(1)] *= factors[top - m]
