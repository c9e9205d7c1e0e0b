"""The square roots of a model's spectra at K angles, the knots, from which that at any angle is interpolated.

An angle is held as a phase, in radians with the period π. The interpolation is trigonometric, in barycentric form, so
the knots may lie on the whole circle, on an arc, or at the few angles of a map of zones. Spectra are those of a torus,
in the layout of `numerics.torus`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import AnyArray, Array, along, slabs, spans, tabulate
from ensemble.numerics.torus import power_of

# What stands for a distance of zero from a knot. That knot then has all the weight.
AT_A_KNOT = 1e-30
# A covariance is tabulated until it has fallen to rounding, because a root would magnify what is cut off.
_ROUNDING = 1e-16
# Beyond this many values, roots are kept in single precision. The error that is measured includes that.
_MOST_DOUBLES = 2**23


@dataclass(frozen=True)
class Family:
    """The stationary models of variance 1 at all phases, on a lattice whose axes are in the arrays' order."""

    model_at: Callable[[float], Radial]
    steps: tuple[float, ...]
    # The longest over the shortest of the lengths that the rotation mixes.
    ratio: float

    def lags(self, counts: Sequence[Array]) -> list[Array]:
        return [count * step for count, step in zip(counts, self.steps, strict=True)][::-1]

    def at(self, phase: float, counts: Sequence[Array]) -> Array:
        return self.model_at(phase).at(self.lags(counts))

    def reach(self, phase: float, level: float) -> Array:
        """In steps."""
        return np.asarray(self.model_at(phase).reach(level, len(self.steps))[::-1] / np.abs(self.steps))

    def root(self, phase: float, sizes: Sequence[int]) -> Array:
        """Of the covariance plus its nearest periodic images. Lags from zero up stand for both signs on one axis."""
        model = self.model_at(phase)
        farthest = np.minimum(np.ceil(self.reach(phase, _ROUNDING)), np.subtract(sizes, 1)).astype(int)
        lags = [np.arange(-most if axis else 0, most + 1.0) for axis, most in enumerate(farthest)]
        table = tabulate(lambda counts: model.at(self.lags(counts)), lags)
        table[1:] *= 2
        for axis, (most, size) in enumerate(zip(farthest, sizes, strict=True)):
            negative = most if axis else 0
            wrapped = np.zeros((*table.shape[:axis], size, *table.shape[axis + 1 :]))
            wrapped[along(axis, slice(most + 1))] = table[along(axis, slice(negative, None))]
            wrapped[along(axis, slice(size - negative, None))] += table[along(axis, slice(negative))]
            table = wrapped
        return np.asarray(np.sqrt(np.maximum(power_of(table, sizes, folded=False), 0.0)))


@dataclass(frozen=True)
class Arc:
    """The shortest one that holds some phases."""

    centre: float
    half_width: float

    @classmethod
    def around(cls, rising: Array) -> Self:
        gaps = np.diff(rising, append=rising[0] + math.pi)
        widest = int(gaps.argmax())
        half_width = max(math.pi - float(gaps[widest]), 0.0) / 2
        return cls(float(rising[widest]) - half_width, half_width)

    def at(self, shares: Array) -> Array:
        """Even shares of 0 to 1 give Chebyshev's points on a short arc, and even ones on the whole circle."""
        return np.asarray(self.centre + np.arcsin(math.sin(self.half_width) * np.cos(math.pi * shares)))

    def knots(self, count: int) -> Array:
        return self.at((np.arange(count) + 0.5) / count)

    def midpoints(self, count: int) -> Array:
        return self.at(np.arange(count + 1) / count)

    def convergence(self, ratio: float) -> float:
        """By how much each knot lowers the logarithm of the error. A spectrum is singular at a complex angle."""
        singularity = math.atanh(min(1 / ratio, 1 - 1e-12))
        return math.asinh(math.sinh(singularity) / max(math.sin(self.half_width), 1e-12))


@dataclass(frozen=True, eq=False)
class Roots(Saveable):
    stored_as = "TurningRoots"

    sizes: tuple[int, ...]
    values: AnyArray  # one spectrum for each knot
    # For each knot, its cosine and its sine over its barycentric weight.
    cosines: Array
    sines: Array

    @classmethod
    def of(cls, family: Family, sizes: tuple[int, ...], knots: Array, interpolates: bool) -> Self:
        shape = (len(knots), sizes[0] // 2 + 1, *sizes[1:])
        values = np.empty(shape, np.float32 if math.prod(shape) > _MOST_DOUBLES else np.float64)
        for root, knot in zip(values, knots, strict=True):
            root[:] = family.root(knot, sizes)
        divisors = np.ones(len(knots))
        if interpolates:
            sines = np.sin(knots[:, None] - knots) + np.eye(len(knots))
            logarithms = np.log(np.abs(sines)).sum(axis=1)
            divisors = np.sign(sines).prod(axis=1) * np.exp(logarithms - logarithms.min())
        return cls(sizes, values, divisors * np.cos(knots), divisors * np.sin(knots))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def copies(self) -> Array:
        """How many modes each plane of the half spectrum stands for."""
        planes = np.arange(self.values.shape[1])
        return np.where((planes > 0) & (2 * planes < self.sizes[0]), 2.0, 1.0)

    @cached_property
    def by_plane(self) -> AnyArray:
        """(knot, plane, mode)"""
        return self.values.reshape(*self.values.shape[:2], -1)

    def products(self, factors: Array) -> Array:
        """For each pair of knots, the sum over all modes of their two roots times a factor for each mode."""
        flat = self.values.reshape(len(self), -1)
        weighted = (factors * self.copies[:, None] * np.ones(self.by_plane.shape[2])).ravel()
        total = np.zeros((len(self), len(self)))
        for start, stop in spans(0, flat.shape[1], 2**12):
            part = flat[:, start:stop].astype(float)
            total += (part * weighted[start:stop]) @ part.T
        return total

    @cached_property
    def _gram(self) -> Array:
        return self.products(np.ones(1))

    def raw_weights(self, cosines: Array, sines: Array) -> Array:
        """A row for each phase, right but for a factor."""
        distances = sines[:, None] * self.cosines - cosines[:, None] * self.sines
        return np.asarray(1 / np.where(distances == 0, AT_A_KNOT, distances))

    def scales(self, cosines: Array, sines: Array) -> Array:
        """That factor, which makes the variance 1."""
        scales = np.empty(len(cosines))
        for rows in slabs((len(cosines), len(self)), 2**15):
            raw = self.raw_weights(cosines[rows], sines[rows])
            scales[rows] = np.sign(raw.sum(axis=1)) / np.sqrt(np.einsum("ij,ij->i", raw @ self._gram, raw))
        return scales

    def weights(self, phases: Array) -> Array:
        cosines = np.cos(phases)
        sines = np.sin(phases)
        return np.asarray(self.raw_weights(cosines, sines) * self.scales(cosines, sines)[:, None])

    def combined(self, weights: Array) -> Array:
        """The root for each row of weights."""
        flat = self.values.reshape(len(self), -1)
        out = np.empty((len(weights), flat.shape[1]))
        for start, stop in spans(0, flat.shape[1], 2**13):
            out[:, start:stop] = weights @ flat[:, start:stop]
        return out.reshape(len(weights), *self.values.shape[1:])
