"""Interpolating a smooth field from a coarser lattice, one axis at a time (a polyphase filter).

Every value is summed in one order, so its bits depend neither on the processor nor on the window that is asked for.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array, aligned, slabs
from ensemble.numerics.jit import kernel
from ensemble.numerics.products import multiply
from ensemble.numerics.vectors import LANES, address, filled, fma, load, prefetch, store

# For this many columns, the coarse rows that one fine row reads stay in the CPU's first-level cache.
_COLUMNS = 128


@dataclass(frozen=True, eq=False)
class Interpolation(Saveable):
    """Makes `stride` fine nodes for each coarse one.

    Fine node i reads the coarse nodes from i // stride on, one for each tap. Fine node 0 lies on coarse node
    taps / 2 - 1.
    """

    stored_as = "LatticeInterpolation"

    weights: Array  # (taps, stride)

    @classmethod
    def fitted(cls, stride: int, taps: int, wavenumbers: Array, power: Array) -> Self:
        """The weights with the least mean square error (kriging) for waves with this power, for an even count of taps.

        Wavenumbers are in radians for each fine step, and should be many more than the taps.
        """
        scale = np.sqrt(np.tile(power, 2))[:, None]
        known = _waves(wavenumbers, _offsets(taps, stride))
        wanted = _waves(wavenumbers, np.arange(stride))
        return cls(np.ascontiguousarray(np.linalg.lstsq(scale * known, scale * wanted, rcond=1e-13)[0]))

    @property
    def taps(self) -> int:
        return len(self.weights)

    @property
    def stride(self) -> int:
        return int(self.weights.shape[1])

    def coarse_count(self, count: int, first: int = 0) -> int:
        """The number of coarse nodes that `apply` reads."""
        return (first + count - 1) // self.stride + self.taps

    def errors(self, wavenumbers: Array) -> Array:
        """For each wave exp(i k x), the largest error at any fine node."""
        coarse_waves = _waves(wavenumbers, _offsets(self.taps, self.stride))
        largest = np.zeros(len(wavenumbers))
        for phases in slabs((self.stride, len(coarse_waves))):
            misfit = coarse_waves @ self.weights[:, phases] - _waves(wavenumbers, np.arange(self.stride)[phases])
            largest = np.maximum(largest, np.hypot(*np.split(misfit, 2)).max(axis=1))
        return largest

    def apply(self, coarse: Array, axis: int, count: int, first: int = 0, out: Array | None = None) -> Array:
        """The fine nodes `first` … `first + count - 1` along one axis."""
        before = coarse.shape[:axis]
        after = coarse.shape[axis + 1 :]
        if out is None:
            out = np.empty((*before, count, *after))
        # The kernels check no bounds.
        assert first >= 0 and coarse.shape[axis] >= self.coarse_count(count, first)  # noqa: PT018
        assert out.shape == (*before, count, *after) and out.flags.c_contiguous and out.dtype == float  # noqa: PT018
        outer = math.prod(before)
        inner = math.prod(after)
        known: Array = np.ascontiguousarray(coarse, float).reshape(outer, coarse.shape[axis], inner)
        if inner == 1:
            padded = np.zeros((self.taps, self.stride + LANES))
            padded[:, : self.stride] = self.weights
            _along_lines(padded, known[:, :, 0], out.reshape(outer, count), first)
        else:
            if inner % 128 == 0:  # rows a power of two apart would all compete for the same places in the cache
                wider = aligned(known.size // inner * (inner + LANES)).reshape(outer, -1, inner + LANES)
                wider[:, :, :inner] = known
                known = wider
            _across_lines(self.weights, known, out.reshape(outer, count, inner), first)
        return out

    def adjoint(self, fine: Array, axis: int, coarse_count: int, first: int = 0) -> Array:
        """The transpose of `apply`, for a coarse axis of that many nodes."""
        lines = np.moveaxis(fine, axis, -1)
        after = -(first + lines.shape[-1]) % self.stride
        cells = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(first, after)])
        sums = multiply(cells.reshape(-1, self.stride), self.weights.T).reshape(*lines.shape[:-1], -1, self.taps)
        coarse = np.zeros((*lines.shape[:-1], coarse_count))
        for tap in range(self.taps):
            coarse[..., tap : tap + sums.shape[-2]] += sums[..., tap]
        return np.moveaxis(coarse, -1, axis)


def _offsets(taps: int, stride: int) -> Array:
    return stride * (np.arange(taps) - (taps // 2 - 1.0))


def _waves(wavenumbers: Array, places: AnyArray) -> Array:
    """A row for each cosine, and then for each sine."""
    phases = np.outer(wavenumbers, places)
    return np.asarray(np.vstack([np.cos(phases), np.sin(phases)]), float)


@kernel
def _along_lines(weights: Array, coarse: Array, out: Array, first: int) -> None:
    """Along the last axis, where one vector holds neighbouring fine nodes. Rows of `weights` end in `LANES` zeros."""
    taps = weights.shape[0]
    width = weights.shape[1]
    count = out.shape[1]
    stride = width - LANES
    factors = address(weights)
    values = address(out)
    for line in range(len(out)):
        cell = first // stride
        phase = first % stride
        done = 0
        while done < count:
            total = filled(0.0)
            offset = line * count + done
            lanes_used = min(LANES, stride - phase, count - done)
            for tap in range(taps):
                total = fma(load(factors, tap * width + phase), coarse[line, cell + tap], total)
            # Lanes past `lanes_used` are zero. They are stored too where there is room, as that is quicker.
            if count - done >= LANES:
                store(values, offset, LANES, total)
            else:
                for lane in range(lanes_used):
                    value = 0.0
                    for tap in range(taps):
                        value = fma(weights[tap, phase + lane], coarse[line, cell + tap], value)
                    values[offset + lane] = value
            done = done + lanes_used
            phase = phase + lanes_used
            if phase == stride:
                cell = cell + 1
                phase = 0


@kernel
def _across_lines(weights: Array, coarse: Array, out: Array, first: int) -> None:
    """Along any other axis, where each fine row is a weighted sum of coarse rows. These may be padded."""
    taps, stride = weights.shape
    outer, count, inner = out.shape
    known = address(coarse)
    values = address(out)
    width = coarse.shape[2]
    for block in range(outer):
        for start in range(0, inner, _COLUMNS):
            stop = min(start + _COLUMNS, inner)
            whole = stop - (stop - start) % (4 * LANES)
            for row in range(count):
                cell = (first + row) // stride
                phase = (first + row) % stride
                source = (block * coarse.shape[1] + cell) * width
                target = (block * count + row) * inner
                for j in range(start, whole, 4 * LANES):
                    a = b = c = d = filled(0.0)
                    for line in range(0, 4 * LANES, LANES):
                        prefetch(values, target + inner + j + line)
                    for tap in range(taps):
                        weight = weights[tap, phase]
                        offset = source + tap * width + j
                        a = fma(weight, load(known, offset), a)
                        b = fma(weight, load(known, offset + LANES), b)
                        c = fma(weight, load(known, offset + 2 * LANES), c)
                        d = fma(weight, load(known, offset + 3 * LANES), d)
                    offset = target + j
                    store(values, offset, LANES, a)
                    store(values, offset + LANES, LANES, b)
                    store(values, offset + 2 * LANES, LANES, c)
                    store(values, offset + 3 * LANES, LANES, d)
                for j in range(whole, stop - LANES + 1, LANES):
                    a = filled(0.0)
                    for tap in range(taps):
                        a = fma(weights[tap, phase], load(known, source + tap * width + j), a)
                    store(values, target + j, LANES, a)
                for j in range(stop - (stop - start) % LANES, stop):
                    value = 0.0
                    for tap in range(taps):
                        value = fma(weights[tap, phase], known[source + tap * width + j], value)
                    values[target + j] = value
