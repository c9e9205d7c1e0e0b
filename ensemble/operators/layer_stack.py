"""A grid that is even along some axes only, seen as a stack of layers.

A *layer* is an even lattice: all nodes that share their place on the uneven axes. In an aquifer that is a model layer,
and on the globe a circle of latitude. The covariance between two layers depends only on the lag along the even axes. So
the covariance matrix is block Toeplitz, and an FFT along those axes leaves one small matrix across the layers for each
wavenumber (Chan and Wood 1999, Statistics and Computing 9; for the sphere, Jun and Stein 2008, Ann. Appl. Stat. 2).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from ensemble.core.errors import UnsuitableError
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.sphere import RADIUS, cartesian
from ensemble.numerics.arrays import AnyArray, Array, along, open_mesh
from ensemble.operators.lattice import Lattice

MOST_LAYERS = 4096
# Layers whose correlation is below this are independent but for rounding.
UNCORRELATED = 1e-15


@dataclass(frozen=True, eq=False)
class Layers:
    """A stationary covariance on such a grid. Lags are counted in steps along the even axes, slowest first."""

    covariance: Covariance
    grid: Domain
    even: tuple[int, ...]  # the array axes along which the FFT is taken
    places: dict[str, Array]  # for each other axis, the coordinate of every layer

    @classmethod
    def of(cls, covariance: Covariance, grid: Domain) -> Self:
        """Raises `UnsuitableError` unless the grid is a stack of layers."""
        if not grid.coordinate_axes:
            raise UnsuitableError("needs a grid")
        if grid.steps:
            raise UnsuitableError("is for grids with an uneven axis")
        if not (covariance.is_stationary and covariance.is_known_between_nodes):
            raise UnsuitableError("needs a stationary covariance")
        axes = [grid.coordinate_axes[name] for name in grid.dims]
        even = tuple(i for i, axis in enumerate(axes) if axis.step and axis.size > 1 and grid.dims[i] != "lat")
        if not even:
            raise UnsuitableError(f"needs even spacing {'in lon' if grid.is_spherical else 'along at least one axis'}")
        others = {grid.dims[i]: axis.positions for i, axis in enumerate(axes) if i not in even}
        count = math.prod(map(len, others.values()))
        if count > MOST_LAYERS:
            raise UnsuitableError(f"takes at most {MOST_LAYERS:,} layers, and there are {count:,}")
        if grid.is_spherical and not _is_same_at_all_longitudes(covariance, grid):
            raise UnsuitableError("needs a covariance that is the same at all longitudes")
        mesh = np.meshgrid(*others.values(), indexing="ij")
        return cls(covariance, grid, even, {name: axis.ravel() for name, axis in zip(others, mesh, strict=True)})

    @property
    def count(self) -> int:
        return len(next(iter(self.places.values())))

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(self.grid.shape[axis] for axis in self.even)

    @cached_property
    def steps(self) -> dict[str, float]:
        """Along each even axis, by its name."""
        return {name: self.grid.coordinate_axes[name].step or 0.0 for name in (self.grid.dims[i] for i in self.even)}

    @cached_property
    def variance(self) -> float:
        return self.covariance.largest_variance(self.grid)

    @property
    def is_folded(self) -> bool:
        """Whether the sign of each lag makes no difference, so that tables need only the lags from zero up."""
        return self.grid.is_spherical or self.covariance.is_mirror_symmetric

    @property
    def period(self) -> int | None:
        """On the sphere, after how many steps the longitudes repeat, if they do."""
        if not self.grid.is_spherical:
            return None
        turns = abs(self.steps["lon"]) / 360
        ratio = Fraction(turns).limit_denominator(2**21)
        return ratio.denominator if abs(ratio - turns) <= 1e-13 * turns else None

    def part(self, chosen: AnyArray) -> Self:
        """With only some of the layers."""
        return replace(self, places={name: axis[chosen] for name, axis in self.places.items()})

    def at(self, counts: Sequence[Array], first: AnyArray, second: AnyArray) -> Array:
        """The covariances on the mesh of `counts`, with a last axis for the pairs of layers `first` and `second`."""
        *mesh, pairs = open_mesh([*counts, np.arange(len(first))])
        lags = {name: count * step for (name, step), count in zip(self.steps.items(), mesh, strict=True)}
        if self.grid.is_spherical:
            lat = self.places["lat"]
            values = self.covariance.between(cartesian(lags["lon"], lat[first]), cartesian(np.zeros(1), lat[second]))
        else:
            lags |= {name: (axis[first] - axis[second])[pairs] for name, axis in self.places.items()}
            values = self.covariance.at([lags[name] for name in self.grid.names])
        return np.broadcast_to(values, [*map(len, counts), len(first)])

    @cached_property
    def pairs(self) -> tuple[AnyArray, AnyArray]:
        """The pairs of layers that are correlated: each with itself, then each with the next, and so on."""
        band = self.count
        reach = self._known_reach(UNCORRELATED)
        if reach is not None:
            gaps = {name: np.abs(axis - axis[:, None]) for name, axis in self.places.items()}
            if self.grid.is_spherical:
                is_near = 2 * RADIUS * np.sin(np.radians(gaps["lat"]) / 2) <= reach.max()
            else:
                is_near = np.all([gap <= reach[self.grid.names.index(name)] for name, gap in gaps.items()], axis=0)
            band = 1 + int(np.subtract(*np.nonzero(is_near)).max())
        return diagonals(self.count, band)

    def _known_reach(self, level: float) -> Array | None:
        return self.covariance.reach(level * self.variance, self.grid.ndim)

    def reach(self, level: float, may_guess: bool = True) -> Array:
        """Steps along each even axis beyond which the correlation stays below `level`. Infinite where none is known."""
        known = self._known_reach(level)
        if self.grid.is_spherical:
            diameter = 2 * RADIUS * math.cos(math.radians(np.abs(self.places["lat"]).max()))
            if known is None or known.max() >= diameter:
                return np.array([np.inf])
            degrees = math.degrees(2 * math.asin(known.max() / diameter))
            step = abs(self.steps["lon"])
            meets_again = 2 * degrees + step * self.nodes[0] >= 360
            return np.array([np.inf if meets_again else degrees / step])
        if known is None and not may_guess:
            return np.full(len(self.even), np.inf)
        steps = tuple(axis.step or axis.offsets[-1] / (axis.size - 1) for axis in self.grid.axes.values())
        lattice = Lattice(self.covariance, steps, tuple(range(self.grid.ndim))[::-1], self.grid.shape)
        return lattice.reach(level)[list(self.even)]

    def transform(self, sizes: Sequence[int]) -> "LayerTransform":
        return LayerTransform(self.grid.shape, self.even, tuple(sizes), self.is_folded)


def diagonals(size: int, band: int) -> tuple[AnyArray, AnyArray]:
    """The rows and columns of a matrix's main diagonal and of those above it, `band` in all, one after the other."""
    rows = [np.arange(size - apart) for apart in range(band)]
    return np.concatenate(rows), np.concatenate([line + apart for apart, line in enumerate(rows)])


def _is_same_at_all_longitudes(covariance: Covariance, grid: Domain) -> bool:
    """A user's function of dx, dy and dz need not be. It is tried on some nodes, mirrored and turned about the axis."""
    x, y, z = grid.positions(np.union1d(grid.some_nodes(24), np.array([1, 2, grid.shape[-1]]) % grid.size))
    plain, turned = (
        covariance.between([axis[:, None] for axis in places], places)
        for places in ([x, y, z], [0.6 * x + 0.8 * y, 0.8 * x - 0.6 * y, z])
    )
    return bool(np.abs(turned - plain).max() <= 1e-9 * plain.max())


@dataclass(frozen=True, eq=False)
class LayerTransform(Saveable):
    """The FFT of every layer on a torus of `sizes`, with the modes of all layers side by side.

    The last even axis keeps only the wavenumbers from zero up, as in `rfft`. Modes that differ only in the signs of
    their wavenumbers have the same matrix if `is_folded`, and it is stored once.
    """

    shape: tuple[int, ...]
    even: tuple[int, ...]
    sizes: tuple[int, ...]
    is_folded: bool

    @property
    def layers(self) -> int:
        return math.prod(self.shape) // math.prod(self.shape[axis] for axis in self.even)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        *others, last = self.sizes
        return (*(size // 2 + 1 if self.is_folded else size for size in others), last // 2 + 1)

    @cached_property
    def sources(self) -> AnyArray:
        """For each mode, which of the stored matrices it has."""
        indices = [np.arange(size) for size in (*self.sizes[:-1], self.stored_shape[-1])]
        if self.is_folded:
            indices = [np.minimum(k, size - k) for k, size in zip(indices, self.sizes, strict=True)]
        return np.ravel_multi_index(np.ix_(*indices), self.stored_shape).ravel()

    @property
    def halves(self) -> AnyArray:
        """For each stored matrix, 2 if its modes also stand for their mirror images, and 1 if those are modes too."""
        k = np.arange(self.stored_shape[-1])
        return np.broadcast_to(np.where(2 * k % self.sizes[-1] > 0, 2, 1), self.stored_shape).ravel()

    @property
    def multiplicities(self) -> AnyArray:
        """For each stored matrix, how many wavenumbers of the whole torus it stands for."""
        return np.asarray(np.bincount(self.sources) * self.halves)

    def spectra(self, table: Array) -> AnyArray:
        """From covariances at the torus's lags, or folded lags, to one row for each stored matrix."""
        axes = range(len(self.sizes))
        if not self.is_folded:
            return np.asarray(fft.rfftn(table, axes=axes, norm="forward").reshape(-1, table.shape[-1]))
        for axis, size in zip(axes, self.sizes, strict=True):
            lags = np.arange(size)
            table = fft.rfft(table.take(np.minimum(lags, size - lags), axis), axis=axis, norm="forward").real
        return table.reshape(-1, table.shape[-1])

    def by_layer(self, fields: Array) -> Array:
        """A view of a batch of fields with the even axes first."""
        return np.moveaxis(fields, [1 + axis for axis in self.even], range(1, 1 + len(self.even)))

    def forward(self, fields: Array) -> AnyArray:
        """Modes of the shape (fields, modes, layers)."""
        values = self.by_layer(fields.reshape(-1, *self.shape))
        last = len(self.even)
        size = self.sizes[-1]
        nodes = values.shape[last]
        if nodes > size:  # columns that repeat on the globe count together
            repeated = values
            values = repeated[along(last, slice(size))].copy()
            for first in range(size, nodes, size):
                next_turn = repeated[along(last, slice(first, first + size))]
                values[along(last, slice(next_turn.shape[last]))] += next_turn
        modes = fft.rfft(values, size, last)
        for axis, size in enumerate(self.sizes[:-1], start=1):
            modes = fft.fft(modes, size, axis, overwrite_x=True)
        return np.ascontiguousarray(modes).reshape(len(values), -1, self.layers)

    def inverse(self, modes: AnyArray, out: Array) -> None:
        """Write the sum of the modes to the fields `out`. It overwrites the modes."""
        fields = self.by_layer(out)
        last = len(self.even)
        modes = modes.reshape(len(out), *self.sizes[:-1], -1, *fields.shape[last + 1 :])
        for axis in range(1, last):
            modes = fft.ifft(modes, axis=axis, norm="forward", overwrite_x=True)[along(axis, slice(fields.shape[axis]))]
        values = fft.irfft(modes, self.sizes[-1], last, norm="forward")
        nodes = fields.shape[last]
        fields[:] = values[along(last, slice(nodes) if nodes <= self.sizes[-1] else np.arange(nodes) % self.sizes[-1])]
