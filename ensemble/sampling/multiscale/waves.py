"""The smooth part of a field, as a sum of waves with random amplitudes.

The wavenumbers form a lattice that need not be even, so one small matrix along each axis sums the waves. With
cas θ = cos θ + sin θ (Hartley 1942), the field Σ √power(k) ξ(k) cas(k·x) has the covariance Σ power(k) cos(k·h), which
depends on the lag alone. Along a long axis the waves are summed on a coarser lattice, and interpolated from there.

Only the positive half of each axis's wavenumbers is listed. An array over all of them holds that half, then its
negatives. If the covariance is mirror symmetric, `power` is "folded": it holds the sum over all signs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ensemble.core.costs import INTERPOLATION_COST, NOISE_COST, PRODUCT_COST
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, open_mesh, spans
from ensemble.numerics.interpolation import Interpolation
from ensemble.numerics.noise import Noise
from ensemble.numerics.products import multiply_axis, multiply_mirrored

# The coarse nodes from which a node is interpolated: as many as costs are estimated with, and the most that are tried.
_USUAL_TAPS = 12
_MOST_TAPS = 24
# Interpolation keeps weights for each step within a stride, so this bounds their table.
_LONGEST_STRIDE = 4096


@dataclass(frozen=True, eq=False)
class AxisWaves(Saveable):
    """Sums the waves along one axis."""

    nodes: int
    wavenumbers: Array  # in radians for each step
    interpolation: Interpolation | None

    @classmethod
    def of(cls, nodes: int, wavenumbers: Array, power: Array, allowed: float) -> Self:
        """Interpolation may add an error of `allowed` to the covariance of waves with this power."""
        stride = _stride(nodes, len(wavenumbers), wavenumbers[-1])
        if stride == 1:
            return cls(nodes, wavenumbers, None)
        for taps in range(6, _MOST_TAPS + 1, 2):
            interpolation = Interpolation.fitted(stride, taps, wavenumbers, power / power.sum())
            if 2 * power @ interpolation.errors(wavenumbers) <= allowed:
                break
        return cls(nodes, wavenumbers, interpolation)

    @cached_property
    def _basis(self) -> Array:
        """The cosines, then the sines, about the middle of the grid. A coarse lattice has the same middle."""
        rule = self.interpolation
        count = _cells(self.nodes, rule.stride) + rule.taps - 1 if rule else self.nodes
        stride = rule.stride if rule else 1
        phases = np.outer(stride * (np.arange(count) - (count - 1) / 2), self.wavenumbers)
        return np.hstack([np.cos(phases), np.sin(phases)])

    def apply(self, values: Array, axis: int, out: Array | None = None) -> Array:
        rule = self.interpolation
        if rule is None:
            return multiply_mirrored(self._basis, values, axis, out)
        return rule.apply(multiply_mirrored(self._basis, values, axis), axis, self.nodes, self._first(rule), out=out)

    def adjoint(self, values: Array, axis: int) -> Array:
        rule = self.interpolation
        if rule:
            values = rule.adjoint(values, axis, len(self._basis), self._first(rule))
        return multiply_axis(self._basis.T, values, axis)

    def _first(self, rule: Interpolation) -> int:
        return (_cells(self.nodes, rule.stride) * rule.stride - (self.nodes - 1)) // 2


def _stride(nodes: int, waves: int, highest: float) -> int:
    """Steps between the nodes at which the waves are summed: four nodes to the shortest wave, if that saves work.

    It is odd, so that the coarse lattice can share the grid's middle.
    """
    longest = int(min(math.pi / (2 * highest), _LONGEST_STRIDE, nodes / _USUAL_TAPS))
    stride = longest if longest % 2 else longest - 1
    saves = stride > 1 and (nodes > _LONGEST_STRIDE or _axis_cost(nodes, waves, stride) < _axis_cost(nodes, waves, 1))
    return stride if saves else 1


def _cells(nodes: int, stride: int) -> int:
    """The coarse cells that cover the grid with equal room on both sides."""
    least = -(-(nodes + 1) // stride)
    return least + (least * stride - nodes + 1) % 2


def _axis_cost(nodes: int, waves: int, stride: int) -> float:
    """Nominal nanoseconds for one line."""
    if stride == 1:
        return nodes * (0.5 + PRODUCT_COST * waves)
    return _axis_cost(nodes // stride + _USUAL_TAPS, waves, 1) + nodes * (0.5 + INTERPOLATION_COST * _USUAL_TAPS)


def _order(ndim: int) -> list[int]:
    """The last axis is the slowest to sum, so it comes while the array is small. The one before it then ends the work
    by writing whole planes."""
    return [ndim - 1, *range(ndim - 1)]


def waves_cost(nodes: Sequence[int], waves: Sequence[int], highest: Sequence[float]) -> float:
    """Nominal nanoseconds for one realization, with this many positive wavenumbers along each axis."""
    shape = [2 * count for count in waves]
    cost = (NOISE_COST + 0.5) * math.prod(shape) + 0.6 * math.prod(nodes)  # the last is for fresh memory
    for axis in _order(len(nodes)):
        line = _axis_cost(nodes[axis], waves[axis], _stride(nodes[axis], waves[axis], highest[axis]))
        cost += math.prod(shape) / shape[axis] * line * (2 if axis == len(nodes) - 1 else 1)
        shape[axis] = nodes[axis]
    return cost


@dataclass(frozen=True, eq=False)
class SmoothWaves(Saveable):
    """A stationary field on an even grid, as a linear map from one noise value for each wave."""

    stored_as = "Waves"

    axes: tuple[AxisWaves, ...]
    power: Array
    error: float  # a bound on what interpolation adds to the covariance, not divided by the variance

    @classmethod
    def of(cls, nodes: Sequence[int], wavenumbers: Sequence[Array], power: Array, allowed: float) -> Self:
        axes = []
        lost = []
        for axis, (count, k) in enumerate(zip(nodes, wavenumbers, strict=True)):
            along = np.moveaxis(power, axis, 0).reshape(-1, len(k), power.size // power.shape[axis]).sum(axis=(0, 2))
            axis_waves = AxisWaves.of(count, k, along, allowed / len(nodes))
            axes.append(axis_waves)
            errors = axis_waves.interpolation.errors(k) if axis_waves.interpolation else np.zeros(len(k))
            lost.append(np.resize(np.log1p(errors), power.shape[axis]))
        # Each wave is off by a factor of at most 1 + error, along each axis and at both ends of a lag.
        return cls(tuple(axes), power, float((power * np.expm1(2 * sum(open_mesh(lost)))).sum()))

    def refined(self, level: int, allowed: float) -> Self:
        """The same waves, on the grid with its spacing halved `level` times."""
        nodes = [(axis.nodes - 1) * 2**level + 1 for axis in self.axes]
        return self.of(nodes, [axis.wavenumbers / 2**level for axis in self.axes], self.power, allowed)

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(axis.nodes for axis in self.axes)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(2 * len(axis.wavenumbers) for axis in self.axes)

    @property
    def noise_size(self) -> int:
        return math.prod(self.counts)

    @property
    def cost(self) -> float:
        return waves_cost(self.nodes, [n // 2 for n in self.counts], [axis.wavenumbers[-1] for axis in self.axes])

    @property
    def scratch_bytes(self) -> int:
        shape = list(self.counts)
        largest = self.noise_size
        for axis in _order(len(shape))[:-1]:
            shape[axis] = self.nodes[axis]
            largest = max(largest, math.prod(shape))
        return 8 * (2 * largest + 3 * self.noise_size)

    @cached_property
    def _amplitude(self) -> Array:
        return np.tile(np.sqrt(self.power), np.floor_divide(self.counts, self.power.shape))

    def fill(self, out: Array, noise: Noise, position: int) -> None:
        """Write one field for each row of `noise`, of which it reads the values from `position` on."""
        fields = out.reshape(len(out), *self.nodes)
        *earlier, last = _order(len(self.axes))
        for start, stop in spans(0, len(out), max(1, CACHED_VALUES // max(out[0].size, self.noise_size))):
            values = np.empty((stop - start, *self.counts))
            noise.skip(start).fill(values.reshape(len(values), -1), position)
            values *= self._amplitude
            if self.power.shape == self.counts:
                values = _as_products(values)
            for axis in earlier:
                values = self.axes[axis].apply(values, axis + 1)
            self.axes[last].apply(values, last + 1, fields[start:stop])

    def adjoint(self, values: Array) -> Array:
        """The transpose of `fill`."""
        noise = values.reshape(len(values), *self.nodes)
        for axis, waves in enumerate(self.axes, start=1):
            noise = waves.adjoint(noise, axis)
        if self.power.shape == self.counts:
            noise = _sums_and_differences(_with_signs(noise))
        return (noise * self._amplitude).reshape(len(values), -1)

    def axis_factors(self) -> list[Array] | None:
        """If the power is a product along the axes: for each, the matrix from its noise to its nodes."""
        total = self.power.sum()
        axes = range(self.power.ndim)
        shares = [self.power.sum(axis=tuple(other for other in axes if other != axis)) / total for axis in axes]
        if self.power.shape == self.counts or np.abs(math.prod(open_mesh(shares)) - self.power / total).sum() > 1e-14:
            return None
        shares[-1] *= total
        amplitudes = [np.tile(np.sqrt(share), 2) for share in shares]
        return [axis.apply(np.diag(amplitude), 0) for axis, amplitude in zip(self.axes, amplitudes, strict=True)]

    def covariance(self) -> Callable[[Sequence[AnyArray]], Array]:
        """The covariance before interpolation, as a function of the lag in steps within the grid."""
        is_folded = self.power.shape != self.counts
        firsts = [0 if is_folded or not axis else 1 - count for axis, count in enumerate(self.nodes)]
        lags = [np.arange(first, count) for first, count in zip(firsts, self.nodes, strict=True)]
        table = covariance_table([axis.wavenumbers for axis in self.axes], self.power, lags)

        def at(steps: Sequence[AnyArray]) -> Array:
            signed = [np.abs(k) if is_folded else np.where(steps[0] < 0, -k, k) for k in steps]
            return np.asarray(table[tuple(k.astype(int) - first for k, first in zip(signed, firsts, strict=True))])

        return at


def _as_products(values: Array) -> Array:
    """From the coefficients of cas(k·x) to those of products of one cosine or sine for each axis."""
    return _with_signs(_sums_and_differences(values))


def _sums_and_differences(values: Array) -> Array:
    for axis in range(1, values.ndim):
        positive, negative = np.split(values, 2, axis)
        values = np.concatenate([positive + negative, positive - negative], axis)
    return values


def _with_signs(values: Array) -> Array:
    sines = sum(open_mesh([np.arange(count) // (count // 2) for count in values.shape[1:]]))
    return np.negative(values, out=values, where=sines >= 2)


def covariance_table(wavenumbers: Sequence[Array], power: Array, lags: Sequence[AnyArray]) -> Array:
    """Σ power(k) cos(k·h), at every combination of the evenly spaced `lags` along each axis."""
    is_folded = len(power) == len(wavenumbers[0])
    table = power
    for axis in reversed(range(power.ndim)):
        k = wavenumbers[axis] if is_folded else np.concatenate([wavenumbers[axis], -wavenumbers[axis]])
        lines = np.moveaxis(table, axis, -1)
        axis_lags = lags[axis]
        is_real = is_folded or axis == 0
        sums = np.empty((*lines.shape[:-1], len(axis_lags)), float if is_real else complex)
        # All pieces of the lags share one basis, so a long axis needs few sines.
        piece = int(np.clip(2**21 * len(k) // lines.size, 1, 1024))
        basis = np.exp(1j * np.outer(k, axis_lags[:piece] - axis_lags[0]))
        for start, stop in spans(0, len(axis_lags), piece):
            turned = basis[:, : stop - start] * np.exp(1j * k * axis_lags[start])[:, None]
            part = np.tensordot(lines, turned.real if is_folded else turned, 1)
            sums[..., start:stop] = part.real if is_real else part
        table = np.moveaxis(sums, -1, axis)
    return table
