"""Smooth fields at scattered places, by Lagrange interpolation from a lattice."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.costs import SPARSE_COST
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.jit import kernel
from ensemble.numerics.noise import Noise
from ensemble.sampling.sampler import SCRATCH_VALUES, Sampler

# The radians by which the shortest wave advances from one node of the lattice to the next.
PHASE_STEP = 0.7
# How much interpolation can magnify the lattice's covariance error. The weights' absolute sum stays below 2 along each
# of three axes, and a covariance has two places.
ERROR_GAIN = 64


@dataclass(frozen=True, eq=False, repr=False)
class InterpolatedSampler(Sampler):
    """Scattered places, from a lattice on which the field is smooth. Each of three axes has its own weights."""

    lattice: Sampler
    corners: AnyArray  # (places, 3): the first node of each place's box
    weights: tuple[Array, ...]  # (places, nodes of the box) for each axis

    @property
    def noise_size(self) -> int:
        return self.lattice.noise_size

    @property
    def cost(self) -> float:
        return self.lattice.cost + SPARSE_COST * self.size * math.prod(axis.shape[1] for axis in self.weights)

    @property
    def scratch_bytes(self) -> int:
        return self.lattice.scratch_bytes + 8 * max(self.lattice.size, SCRATCH_VALUES)

    @property
    def choices(self) -> dict[str, Any]:
        return self.lattice.choices

    def fill(self, out: Array, noise: Noise) -> None:
        for rows in slabs((len(out), self.lattice.size), SCRATCH_VALUES):
            fields = np.empty((rows.stop - rows.start, *self.lattice.shape))
            self.lattice.fill(fields, noise.skip(rows.start))
            first, second, third = self.weights
            _interpolate(fields, self.corners, first, second, third, out[rows].reshape(len(fields), -1))

    def adjoint(self, values: Array) -> Array:
        fields = np.zeros((len(values), *self.lattice.shape))
        first, second, third = self.weights
        _spread(fields, self.corners, first, second, third, np.ascontiguousarray(values).reshape(len(values), -1))
        return self.lattice.adjoint(fields)


@kernel
def _spread(fields: Array, corners: AnyArray, first: Array, second: Array, third: Array, values: Array) -> None:
    """The transpose of `_interpolate`. It adds to `fields`."""
    for row in range(len(fields)):
        for place in range(len(corners)):
            a = corners[place, 0]
            b = corners[place, 1]
            c = corners[place, 2]
            for i in range(first.shape[1]):
                for j in range(second.shape[1]):
                    share = first[place, i] * second[place, j] * values[row, place]
                    for k in range(third.shape[1]):
                        fields[row, a + i, b + j, c + k] += share * third[place, k]


@kernel
def _interpolate(fields: Array, corners: AnyArray, first: Array, second: Array, third: Array, out: Array) -> None:
    for row in range(len(fields)):
        for place in range(len(corners)):
            a = corners[place, 0]
            b = corners[place, 1]
            c = corners[place, 2]
            total = 0.0
            for i in range(first.shape[1]):
                for j in range(second.shape[1]):
                    line = 0.0
                    for k in range(third.shape[1]):
                        line += third[place, k] * fields[row, a + i, b + j, c + k]
                    total += first[place, i] * second[place, j] * line
            out[row, place] = total


def lagrange_error(width: int) -> float:
    """A bound on the error of a wave that is interpolated within the middle cell of that many nodes."""
    return math.prod(PHASE_STEP * abs(node - (width - 1) / 2) / (node + 1) for node in range(width))


def lattice_axis(places: Array, wavenumber: float, width: int) -> tuple[Array, AnyArray, Array]:
    """The lattice's nodes along one axis, and each place's first node and Lagrange weights."""
    if not wavenumber * np.ptp(places):
        return np.zeros(1), np.zeros(len(places), np.int64), np.ones((len(places), 1))
    steps = (places - places.min()) * wavenumber / PHASE_STEP
    corners = steps.astype(np.int64)
    within = steps - corners + (width // 2 - 1)
    weights = np.ones((width, len(places)))
    for node in range(width):
        for other in sorted(set(range(width)) - {node}):
            weights[node] *= (within - other) / (node - other)
    return np.arange(corners.max() + width) * PHASE_STEP / wavenumber, corners, np.ascontiguousarray(weights.T)
