"""A field as a sum of moving averages of white noise, each on a lattice twice as coarse as the one before.

The structure is that of a Laplacian pyramid (Burt and Adelson 1983). A node depends on a few hundred values of noise
along each axis, however long the correlation is. So a window needs only its own surroundings on each lattice.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, along, open_mesh, slabs
from ensemble.numerics.boxes import Box, box_of, compact_shape, equal_pieces, shape_of, size_of, slices_of
from ensemble.numerics.interpolation import Interpolation
from ensemble.numerics.noise import Noise
from ensemble.sampling.tiled.halving import halved

# An FFT of about this many points is the quickest for each node, in one, two and three dimensions.
_FFT_POINTS = (2**15, 2**20, 2**24)


@dataclass(frozen=True, eq=False)
class Scale(Saveable):
    """One lattice of a pyramid."""

    # The weights of the moving average, symmetric about their centre. None if this lattice adds nothing.
    kernel: Array | None
    # For each axis, how the next lattice is brought to this one. None where the two have the same step.
    interpolations: tuple[Interpolation | None, ...]
    # The axes along which this lattice and all coarser ones have a single node, as nothing varies there any more.
    is_flat: tuple[bool, ...]

    @property
    def halo(self) -> tuple[int, ...]:
        return (0,) * len(self.is_flat) if self.kernel is None else tuple(n // 2 for n in self.kernel.shape)

    def flattened_box(self, box: Box) -> Box:
        return tuple(range(1) if is_flat else side for side, is_flat in zip(box, self.is_flat, strict=True))

    def noise_box(self, box: Box) -> Box:
        """The noise that these nodes depend on. Its indices begin at 0, so they are shifted by the halo."""
        return tuple(range(side.start, side.stop + 2 * halo) for side, halo in zip(box, self.halo, strict=True))

    def coarser_box(self, box: Box) -> Box:
        return tuple(
            range(side.start // 2, rule.coarse_count(len(side), side.start)) if rule else side
            for side, rule in zip(box, self.interpolations, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Pyramid(Saveable):
    scales: tuple[Scale, ...]  # the finest first

    def along(self, axis: int, ndim: int) -> "Pyramid":
        """A pyramid of one dimension, made to act along one axis of several."""
        before = axis
        after = ndim - 1 - axis
        scales = []
        for scale in self.scales:
            kernel = None if scale.kernel is None else scale.kernel.reshape(*[1] * before, -1, *[1] * after)
            interpolations = (*[None] * before, *scale.interpolations, *[None] * after)
            is_flat = (*[False] * before, *scale.is_flat, *[False] * after)
            scales.append(Scale(kernel, interpolations, is_flat))
        return Pyramid(tuple(scales))

    def boxes(self, box: Box) -> list[Box]:
        """The nodes of each lattice that the nodes of `box` depend on."""
        boxes = []
        for scale in self.scales:
            boxes.append(scale.flattened_box(box))
            box = scale.coarser_box(boxes[-1])
        return boxes

    def window(self, box: Box, source: Callable[[int, Box], Array]) -> Array:
        """The fields in a box. `source(number, box)` gives the noise of a scale, with one row for each field."""
        boxes = self.boxes(box)
        values = None
        for number, scale in reversed(list(enumerate(self.scales))):
            nodes = boxes[number]
            if values is not None:
                values = _spread(values, scale.coarser_box(nodes))
                for axis, rule in reversed(list(enumerate(scale.interpolations))):
                    if rule:
                        values = halved(rule, values, axis + 1, len(nodes[axis]), nodes[axis].start % 2)
            if scale.kernel is not None:
                values = _add_moving_average(values, scale, source(number, scale.noise_box(nodes)), shape_of(nodes))
        assert values is not None
        return _spread(values, box)

    def transposed(self, box: Box, weights: Array) -> Iterator[tuple[int, Box, Array]]:
        """The transpose of `window`: the number of each scale, the box of its noise, and the weights there."""
        for number, (scale, nodes) in enumerate(zip(self.scales, self.boxes(box), strict=True)):
            flat_axes = tuple(axis + 1 for axis, is_flat in enumerate(scale.is_flat) if is_flat)
            if flat_axes:
                weights = weights.sum(axis=flat_axes, keepdims=True)
            if scale.kernel is not None:  # it is symmetric, so the transpose is the same average over a wider box
                noise_box = scale.noise_box(nodes)
                padded = np.pad(weights, [(0, 0), *((2 * halo, 2 * halo) for halo in scale.halo)])
                yield number, noise_box, _add_moving_average(None, scale, padded, shape_of(noise_box))
            for axis, rule in enumerate(scale.interpolations):
                if rule:
                    weights = _halved_transposed(rule, weights, axis + 1, nodes[axis].start % 2)


def _halved_transposed(rule: Interpolation, fine: Array, axis: int, first: int) -> Array:
    """The transpose of `halved`. `Interpolation.adjoint` would hold a copy of the weights for each tap."""
    from scipy import ndimage

    shape = list(fine.shape)
    shape[axis] = rule.coarse_count(fine.shape[axis], first)
    on_nodes = fine[along(axis, slice(first, None, 2))]
    midway = fine[along(axis, slice(1 - first, None, 2))]
    half = rule.taps // 2
    shifted = np.zeros(shape)
    shifted[along(axis, slice(half - 1, half - 1 + midway.shape[axis]))] = midway
    taps = rule.weights[:half, 1]
    coarse = ndimage.correlate1d(shifted, np.concatenate([taps, taps[::-1]]), axis, mode="constant")
    start = half - 1 + first
    coarse[along(axis, slice(start, start + on_nodes.shape[axis]))] += on_nodes
    return np.asarray(coarse)


def _spread(values: Array, box: Box) -> Array:
    """Repeat the values along the axes that are flat."""
    shape = (len(values), *shape_of(box))
    return values if values.shape == shape else np.array(np.broadcast_to(values, shape), order="C")


def _add_moving_average(values: Array | None, scale: Scale, noise: Array, shape: tuple[int, ...]) -> Array:
    """By FFT, in overlapping pieces (the overlap-save method)."""
    assert scale.kernel is not None
    values = np.zeros((len(noise), *shape)) if values is None else values
    axes = [axis for axis, halo in enumerate(scale.halo) if halo]
    if not axes:
        values += scale.kernel * noise
        return values
    largest = list(shape)
    for axis, side in zip(axes, compact_shape([shape[axis] for axis in axes], _FFT_POINTS[len(axes) - 1]), strict=True):
        largest[axis] = max(side, 8 * scale.halo[axis])
    pieces = list(equal_pieces(box_of(shape), largest))
    sizes = tuple(fft.next_fast_len(len(pieces[0][axis]) + 2 * scale.halo[axis], real=True) for axis in axes)
    # The axes without a halo come first, with that of the fields.
    order = [0, *(axis + 1 for axis in range(len(shape)) if axis not in axes), *(axis + 1 for axis in axes)]
    for piece in pieces:
        piece_noise = noise[:, *slices_of(scale.noise_box(piece))].transpose(order)
        sums = values[:, *slices_of(piece)].transpose(order)
        _add_convolution(sums, piece_noise, sizes, _response(scale, sizes))
    return values


def _add_convolution(sums: Array, noise: Array, sizes: tuple[int, ...], response: Array) -> None:
    """Along the last axes, one for each size. Each step works on slabs that stay in the CPU's cache."""
    first = noise.ndim - len(sizes)
    kept = [slice((n - m) // 2, (n + m) // 2) for n, m in zip(noise.shape[first:], sums.shape[first:], strict=True)]
    if len(sizes) == 1:
        sums += fft.irfft(fft.rfft(noise, sizes[0]) * response, sizes[0], overwrite_x=True)[..., kept[0]]
        return
    modes = np.empty((*noise.shape[: first + 1], *response.shape[1:]), complex)
    for rows in slabs((noise.shape[first], modes.size // noise.shape[first]), CACHED_VALUES):
        modes[along(first, rows)] = fft.rfftn(noise[along(first, rows)], sizes[1:])
    for rows in slabs((response.shape[1], modes.size // response.shape[1]), CACHED_VALUES):
        part: AnyArray = fft.fft(modes[along(first + 1, rows)], sizes[0], first)
        part *= response[:, rows]
        cropped = along(first, slice(sums.shape[first]))
        modes[(*cropped, rows)] = fft.ifft(part, None, first, overwrite_x=True)[along(first, kept[0])]
    for rows in slabs((sums.shape[first], modes.size // noise.shape[first]), CACHED_VALUES):
        part = modes[along(first, rows)]
        if len(sizes) == 3:
            part = fft.ifft(part, None, -2, overwrite_x=True)[..., kept[1], :]
        sums[along(first, rows)] += fft.irfft(part, sizes[-1])[..., kept[-1]]


@lru_cache(maxsize=32)
def _response(scale: Scale, sizes: tuple[int, ...]) -> Array:
    """The kernel's Fourier transform, which is real because the kernel is symmetric."""
    assert scale.kernel is not None
    torus = np.zeros(sizes)
    torus[np.ix_(*(np.arange(-halo, halo + 1) for halo in scale.halo if halo))] = scale.kernel.squeeze()
    return np.ascontiguousarray(fft.rfftn(torus).real)


@dataclass(frozen=True, eq=False)
class Addresses:
    """Where the noise of a product of pyramids lies among all the noise of a realization.

    The first pyramid of a product takes the fields of the others as its noise. Each of its scales has its own.
    """

    pyramids: tuple[Pyramid, ...]
    whole: Box  # all nodes that may be asked for
    start: int
    stop: int
    scales: dict[int, "Addresses"]

    @classmethod
    def of(cls, pyramids: Sequence[Pyramid], whole: Box, start: int) -> "Addresses":
        if not pyramids:
            return cls((), whole, start, start + size_of(whole), {})
        first, *others = pyramids
        scales = {}
        stop = start
        for number, (scale, box) in enumerate(zip(first.scales, first.boxes(whole), strict=True)):
            if scale.kernel is not None:
                scales[number] = cls.of(others, scale.noise_box(box), stop)
                stop = scales[number].stop
        return cls(tuple(pyramids), whole, start, stop, scales)

    def window(self, box: Box, noise: Noise, count: int) -> Array:
        if self.pyramids:
            return self.pyramids[0].window(box, lambda number, part: self.scales[number].window(part, noise, count))
        corners = open_mesh([np.arange(side.start, side.stop) for side in (*box[:-1], box[-1][:1])])
        positions = self.start + np.ravel_multi_index(tuple(corners), shape_of(self.whole)).reshape(-1)
        values = np.empty((count, *shape_of(box)))
        noise.fill_lines(values.reshape(count, len(positions), -1), positions)
        return values

    def transposed(self, box: Box, weights: Array) -> Iterator["NoisePatch"]:
        """The transpose of `window`."""
        if not self.pyramids:
            yield NoisePatch(self, box, weights)
            return
        for number, noise_box, on_noise in self.pyramids[0].transposed(box, weights):
            yield from self.scales[number].transposed(noise_box, on_noise)


class NoisePatch(NamedTuple):
    """Rows of weights on a box of one lattice's noise."""

    lattice: Addresses
    box: Box
    weights: Array

    def add_to(self, on_noise: Array) -> None:
        """To rows of weights on all the noise."""
        on_lattice = on_noise[:, self.lattice.start : self.lattice.stop].reshape(-1, *shape_of(self.lattice.whole))
        on_lattice[:, *slices_of(self.box)] += self.weights

    def positions(self) -> AnyArray:
        """Of its values, among all the noise."""
        indices = open_mesh([np.arange(side.start, side.stop) for side in self.box])
        return self.lattice.start + np.ravel_multi_index(tuple(indices), shape_of(self.lattice.whole)).reshape(-1)
