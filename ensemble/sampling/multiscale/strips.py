"""A torus in two or three dimensions whose inverse FFT is fused with the scaling, the cropping and the copies.

White noise may be laid out in any order, so it is drawn as the strips that `numerics.mixed_radix` transforms: eight
lines along the last axis at a time. Each strip is scaled, transformed and turned over while it is in the CPU's cache.
In 3-d, each plane is then transformed along y. The first axis comes last, with two real strips in one complex FFT.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.costs import STRIP_COST
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, aligned, spans
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.mixed_radix import ROW, FftPlan, fft_plan, get, invert_strip, put
from ensemble.numerics.noise import Noise
from ensemble.numerics.vectors import LANES, address, load, load_transposed, prefetch, store
from ensemble.sampling.fourier.modes import FourierSampler, scale

# A longer strip leaves the CPU's caches, and SciPy's FFT is then as quick.
_LONGEST_STRIP = 2**14
# The strips that are transformed together along the first axis.
_PANEL = 4


def suits_strips(sizes: tuple[int, ...]) -> bool:
    return len(sizes) > 1 and max(sizes) <= _LONGEST_STRIP


def strip_noise_size(sizes: tuple[int, ...]) -> int:
    half_spectrum = (sizes[0] // 2 + 1, *sizes[1:])
    *outer, lines, length = half_spectrum
    return math.prod(outer) * _strips(lines) * length * ROW


def strip_order(noise: Array, sizes: tuple[int, ...]) -> Array:
    """From that of a plain Fourier sampler."""
    lines = sizes[1] if len(sizes) == 3 else sizes[0] // 2 + 1
    whole = np.pad(noise.reshape(-1, lines, 2 * sizes[-1]), ((0, 0), (0, -lines % LANES), (0, 0)))
    return whole.reshape(-1, LANES, 2 * sizes[-1]).swapaxes(1, 2)


def _strips(lines: int) -> int:
    return -(-lines // LANES)


@dataclass(frozen=True, eq=False, repr=False)
class StripSampler(FourierSampler):
    """Its noise is indexed by (plane in 3-d, strip, wavenumber along the last axis, real or imaginary part, line)."""

    @property
    def torus_noise_size(self) -> int:
        return strip_noise_size(self.sizes)

    @property
    def cost(self) -> float:
        return STRIP_COST * self.noise_size

    @property
    def scratch_bytes(self) -> int:
        return 8 * (math.prod(self._half_shape) + self.noise_size // 2)

    @property
    def _group(self) -> int:
        """The planes that are drawn together. In 2-d a plane is one line, and eight make a strip."""
        return LANES if len(self.sizes) == 2 else 1

    @property
    def _half_shape(self) -> tuple[int, int]:
        """The half spectrum along the first axis: planes of strips' rows, whose odd count suits the cache."""
        rows = math.prod(self.nodes[1:-1]) * _strips(self.nodes[-1])
        planes = -(-len(self.amplitude) // self._group) * self._group
        odd_rows = (rows + 1) | 1
        return planes, odd_rows * ROW

    @cached_property
    def _amplitude_in_strips(self) -> Array:
        """Indexed by (group, strip, wavenumber along the last axis, line). That wavenumber may be folded."""
        amplitude = self.amplitude if len(self.sizes) == 3 else self.amplitude[None]
        lines = np.arange(self.sizes[1] if len(self.sizes) == 3 else len(self.amplitude))
        if amplitude.shape[1] < len(lines):
            lines = np.minimum(lines, len(lines) - lines)
        padded = np.zeros((len(amplitude), _strips(len(lines)) * LANES, amplitude.shape[2]))
        padded[:, : len(lines)] = amplitude[:, lines]
        strips = padded.reshape(-1, 1 if len(self.sizes) == 2 else _strips(len(lines)), LANES, amplitude.shape[2])
        return np.ascontiguousarray(strips.transpose(0, 1, 3, 2))

    def adjoint(self, values: Array) -> Array:
        """That of a plain Fourier sampler, in the order of the strips."""
        return strip_order(super().adjoint(values), self.sizes).reshape(len(values), -1)

    def fill(self, out: Array, noise: Noise, adds: bool = False) -> None:
        """With `adds`, the fields are added to what `out` holds."""
        amplitude = self._amplitude_in_strips
        plans = [fft_plan(size) for size in self.sizes]
        group_noise = self.noise_size // len(amplitude)
        groups = max(1, CACHED_VALUES // group_noise)
        half = aligned(math.prod(self._half_shape)).reshape(self._half_shape)
        half[:, -2 * ROW :] = 0.0  # read beside the last strip, if that has no partner
        values = aligned(groups * group_noise)
        strip = aligned((self.sizes[-1] + LANES) * ROW)
        width = _strips(self.nodes[-1])
        strip[-LANES * ROW :] = 0.0  # rows past a short line are read too
        plane = aligned(width * (self.sizes[1] + 1) * ROW if len(plans) == 3 else 0)
        panel = aligned(_PANEL * (self.sizes[0] + 1) * ROW)
        for row, field in enumerate(out.reshape(len(out), self.nodes[0], -1, self.nodes[-1])):
            row_noise = noise.skip(row)
            for start, stop in spans(0, len(amplitude), groups):
                row_noise.fill(values[None, : (stop - start) * group_noise], start * group_noise)
                if len(plans) == 2:
                    _invert_lines(values, amplitude[start:stop], plans[1], strip, half[start * LANES :], width)
                else:
                    planes = half[start:stop]
                    within = (plans[1], plans[2])
                    _invert_planes(values, amplitude[start:stop], within, strip, plane, planes, self.nodes[1], width)
            _invert_across_planes(half, plans[0], panel, field, adds)

    def planes(self, noise: Noise, rows: int, growth: int = 1) -> Iterator[tuple[slice, AnyArray]]:
        group_noise = self.noise_size // len(self._amplitude_in_strips)
        count = len(self.amplitude)
        for start, stop in spans(0, count, self._group):
            values = np.empty((rows, group_noise))
            noise.fill(values, start // self._group * group_noise)
            parts = values.reshape(rows, -1, self.sizes[-1], 2, LANES).transpose(0, 1, 4, 2, 3)
            lines = np.ascontiguousarray(parts).view(complex).reshape(rows, -1, self.sizes[-1])
            used = lines[:, : (stop - start) * math.prod(self.sizes[1:-1])]
            modes = np.ascontiguousarray(used).reshape(rows, stop - start, *self.sizes[1:])
            scale(modes, self.amplitude[start:stop])
            yield slice(start, stop), modes


@kernel
def _invert_lines(noise: Array, amplitude: Array, plan: FftPlan, strip: Array, half: Array, width: int) -> None:
    """In 2-d: from the noise of some strips to their rows of `half`."""
    targets = np.empty(LANES, np.int64)
    for index in range(len(amplitude)):
        _scale_and_invert(noise[index * len(plan[1]) * ROW :], amplitude[index, 0], plan, strip)
        for lane in range(LANES):
            targets[lane] = (index * LANES + lane) * half.shape[1]
        _turn_over(address(strip), width, address(half), address(targets), ROW)


@kernel
def _invert_planes(
    noise: Array,
    amplitude: Array,
    plans: tuple[FftPlan, FftPlan],
    strip: Array,
    plane: Array,
    half: Array,
    height: int,
    width: int,
) -> None:
    """In 3-d: from the noise of some planes to those planes of `half`. `plane` has a spare row for unused lines."""
    along_y, along_x = plans
    strips = amplitude.shape[1]
    targets = np.empty(LANES, np.int64)
    size = len(along_y[1])
    values = address(plane)
    out = address(half)
    for z in range(len(amplitude)):
        for index in range(strips):
            strip_noise = noise[(z * strips + index) * len(along_x[1]) * ROW :]
            _scale_and_invert(strip_noise, amplitude[z, index], along_x, strip)
            for lane in range(LANES):
                line = index * LANES + lane
                targets[lane] = (along_y[1][line] if line < size else size) * ROW
            _turn_over(address(strip), width, values, address(targets), (size + 1) * ROW)
        for column in range(width):
            invert_strip(plane, column * (size + 1), along_y)
        for y in range(height):
            for column in range(width):
                re, im = get(values, (column * (size + 1) + y) * ROW)
                put(out, z * half.shape[1] + (y * width + column) * ROW, re, im)


@kernel
def _scale_and_invert(noise: Array, amplitude: Array, plan: FftPlan, strip: Array) -> None:
    size = len(plan[1])
    values = address(noise)
    factors = address(amplitude)
    out = address(strip)
    for k in range(size):
        factor = load(factors, (k if k < len(amplitude) else size - k) * LANES)
        re, im = get(values, k * ROW)
        put(out, plan[1][k] * ROW, re * factor, im * factor)
    invert_strip(strip, 0, plan)


@helper
def _turn_over(strip: Any, width: int, out: Any, targets: Any, step: int) -> None:
    """Write each line of a strip from its place in `targets` on, in `width` pieces of eight nodes, `step` apart."""
    for column in range(width):
        for part in range(0, ROW, LANES):
            lines = load_transposed(strip, column * LANES * ROW + part, ROW)
            offset = column * step + part
            store(out, targets[0] + offset, LANES, lines[0])
            store(out, targets[1] + offset, LANES, lines[1])
            store(out, targets[2] + offset, LANES, lines[2])
            store(out, targets[3] + offset, LANES, lines[3])
            store(out, targets[4] + offset, LANES, lines[4])
            store(out, targets[5] + offset, LANES, lines[5])
            store(out, targets[6] + offset, LANES, lines[6])
            store(out, targets[7] + offset, LANES, lines[7])


@kernel
def _invert_across_planes(half: Array, plan: FftPlan, panel: Array, field: Array, adds: bool) -> None:
    """Two real strips a and b are the real and the imaginary part of the transform of a + i b.

    Planes lie far apart in memory, so several strips are read and written together, and asked for ahead of time.
    """
    rows = plan[1]
    size = len(rows)
    depth, height, length = field.shape
    width = -(-length // LANES)
    modes = address(half)
    values = address(panel)
    out = address(field)
    for first in range(0, height * width, 2 * _PANEL):
        count = min(2 * _PANEL, height * width - first)
        for k in range(size // 2 + 1):
            for pair in range(0, count, 2):
                source = k * half.shape[1] + (first + pair) * ROW
                top = pair // 2 * (size + 1)
                a, ai = get(modes, source)
                b, bi = get(modes, source + ROW)
                for line in range(0, 2 * ROW, LANES):
                    prefetch(modes, source + 3 * half.shape[1] + line)
                if k == 0 or 2 * k == size:
                    put(values, (top + rows[k]) * ROW, a, b)
                else:
                    put(values, (top + rows[k]) * ROW, a - bi, b + ai)
                    put(values, (top + rows[size - k]) * ROW, a + bi, b - ai)
        for pair in range(0, count, 2):
            invert_strip(panel, pair // 2 * (size + 1), plan)
        for z in range(depth):
            y = first // width
            x = first % width * LANES
            for part in range(count):
                target = (z * height + y) * length + x
                source = (part // 2 * (size + 1) + z) * ROW + part % 2 * LANES
                prefetch(out, target + 4 * height * length + LANES - 1)
                if x + LANES > length:
                    for lane in range(length - x):
                        value = values[source + lane]
                        out[target + lane] = value + out[target + lane] if adds else value
                elif adds:
                    store(out, target, LANES, load(values, source) + load(out, target))
                else:
                    store(out, target, LANES, load(values, source))
                x += LANES
                if x >= length:
                    y += 1
                    x = 0
