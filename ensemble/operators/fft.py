"""Products with a stationary covariance matrix on an even grid, by FFT."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array, along, slabs, tabulate
from ensemble.numerics.torus import fast_size
from ensemble.operators.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Convolution(Saveable):
    """Multiplies by a stationary covariance matrix, which is a convolution with the covariance function.

    The grid's `nodes` are padded with zeros to `sizes`, far enough that the FFT's wrap-around has no effect.
    """

    nodes: tuple[int, ...]
    sizes: tuple[int, ...]
    gains: Array  # the Fourier transform of the covariance, in the layout of rfftn

    @classmethod
    def of(cls, lattice: Lattice) -> Self:
        """Multiplication by the lattice's covariance matrix."""
        reach = lattice.covariance.reach(1e-17 * lattice.variance, len(lattice.steps))
        steps = lattice.nodes if reach is None else np.minimum(lattice.in_steps(reach) + 1, lattice.nodes)
        return cls.with_function(lattice.at, lattice.nodes, steps)

    @classmethod
    def with_function(
        cls, function: Callable[[list[Array]], Array], nodes: tuple[int, ...], reach: Iterable[float]
    ) -> Self:
        """Convolution with a symmetric function of the lag in steps, which is zero beyond `reach`."""
        sizes = tuple(fast_size(count + extra) for count, extra in zip(nodes, reach, strict=True))
        return cls.on_torus(function, nodes, sizes)

    @classmethod
    def on_torus(cls, function: Callable[[list[Array]], Array], nodes: tuple[int, ...], sizes: tuple[int, ...]) -> Self:
        """Convolution with a function of the lag in steps, on a torus of exactly these sizes."""
        table = tabulate(function, [np.rint(fft.fftfreq(size) * size) for size in sizes])
        return cls(nodes, sizes, np.ascontiguousarray(fft.rfftn(table).real))

    def __call__(self, values: Array) -> Array:
        """Each row of `values` holds one value for each node."""
        out = np.empty((len(values), *self.nodes))
        for rows in slabs((len(values), *self.sizes)):
            out[rows] = self._convolve(values[rows].reshape(-1, *self.nodes), self.sizes)
        return out.reshape(values.shape)

    def _convolve(self, values: Array, sizes: Sequence[int]) -> Array:
        # To save work, each axis is padded just before its FFT, and cropped just after its inverse FFT.
        modes = fft.rfft(values, sizes[-1])
        for axis in range(len(sizes) - 1, 0, -1):
            modes = fft.fft(modes, sizes[axis - 1], axis, overwrite_x=True)
        modes *= self.gains
        for axis in range(1, len(sizes)):
            modes = fft.ifft(modes, axis=axis, overwrite_x=True)[along(axis, slice(self.nodes[axis - 1]))]
        return np.asarray(fft.irfft(modes, sizes[-1])[..., : self.nodes[-1]])
