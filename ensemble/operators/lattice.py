"""A stationary covariance together with an evenly spaced grid, so that lags can be counted in steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ensemble.core.errors import InputError, UnsuitableError
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.radial import Radial
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array


def radial_terms(covariance: Covariance) -> list[Radial]:
    """The terms that are functions of one scaled distance."""
    return [term.as_radial for term in covariance.terms if term.as_radial is not None]


def fading_terms(covariance: Covariance) -> list[Radial]:
    """The radial terms whose lengths are all finite. They say which places count as near."""
    return [term for term in radial_terms(covariance) if not term.is_zonal]


@dataclass(frozen=True)
class Lattice:
    """A covariance on an even grid. Its axes are in array order (z, y, x), without those that have only one node."""

    covariance: Covariance
    steps: tuple[float, ...]  # along x, y, z
    axes: tuple[int, ...]  # where each of the lattice's axes is among x, y, z
    nodes: tuple[int, ...]

    @classmethod
    def of(cls, covariance: Covariance, grid: Domain) -> Self:
        """Raises `UnsuitableError` unless the grid is evenly spaced and the covariance is stationary."""
        if not grid.axes:
            raise UnsuitableError("needs a grid")
        if grid.steps is None:
            uneven = next(name for name, axis in grid.axes.items() if axis.step is None)
            raise UnsuitableError(f"needs even spacing, which the {uneven} axis lacks")
        if not covariance.is_stationary:
            raise UnsuitableError("needs a stationary covariance")
        sizes = grid.shape[::-1]
        axes = tuple(axis for axis in reversed(range(grid.ndim)) if sizes[axis] > 1) or (0,)
        return cls(covariance, grid.steps, axes, tuple(sizes[axis] for axis in axes))

    @property
    def size(self) -> int:
        return math.prod(self.nodes)

    @property
    def is_folded(self) -> bool:
        """Whether, by symmetry, tables need only the lags and wavenumbers from zero up (see `numerics.torus`)."""
        return len(self.nodes) == 1 or self.covariance.is_mirror_symmetric

    @cached_property
    def variance(self) -> float:
        return float(self.at([np.zeros(1)] * len(self.nodes))[0])

    def refined(self, level: int) -> Self:
        steps = tuple(step / 2**level for step in self.steps)
        nodes = tuple((n - 1 << level) + 1 for n in self.nodes)
        return replace(self, steps=steps, nodes=nodes)

    def lags(self, counts: Sequence[Array]) -> list[Array]:
        """Convert steps along the lattice's axes to lags along x, y, z."""
        by_axis = dict(zip(self.axes, counts, strict=True))
        return [by_axis[axis] * step if axis in by_axis else np.zeros(1) for axis, step in enumerate(self.steps)]

    def at(self, counts: Sequence[Array]) -> Array:
        """The covariance at lags of `counts` steps along the lattice's axes."""
        return self.covariance.at(self.lags(counts))

    def between(self, first: Array, second: Array) -> Array:
        """The covariance matrix between two lists of places, each a row of steps along the lattice's axes."""
        from scipy.spatial.distance import cdist  # slow to import, and seldom needed

        ellipses = [term for term in radial_terms(self.covariance) if term.is_elliptical]
        if len(ellipses) < len(self.covariance.terms):
            return self.at([ours[:, None] - theirs for ours, theirs in zip(first.T, second.T, strict=True)])
        # Scaling the places, and not each of their lags, takes half the time.
        total = np.zeros((len(first), len(second)))
        for term in ellipses:
            scaling = (term.scaling(len(self.steps)) * self.steps)[:, self.axes].T
            total += term.variance * term.correlation(cdist(first @ scaling, second @ scaling))
        return total

    def in_steps(self, lengths: Array) -> Array:
        """Convert lengths along x, y, z to steps along the lattice's axes."""
        return np.array([lengths[axis] / abs(self.steps[axis]) for axis in self.axes])

    def isotropic(self, counts: Array) -> Array:
        """Rows of steps along the lattice's axes, in coordinates in which the covariance is about isotropic."""
        radial = fading_terms(self.covariance)
        if not radial:
            return counts / np.maximum(self.reach(0.05), 1e-3)
        shortest = min(radial, key=lambda term: np.prod(term.extent(len(self.steps))))
        return np.column_stack(np.broadcast_arrays(*shortest.scaled(self.lags(list(counts.T)))))

    def reach(self, level: float) -> Array:
        """Steps along each axis beyond which the correlation stays below `level`."""
        known = self.covariance.reach(level * self.variance, len(self.steps))
        if known is not None and np.isinf(known).any():
            # Along an infinite length, more nodes tell nothing new. So the other terms decide how many are looked at.
            each = np.array([term.reach(level * self.variance, len(self.steps)) for term in self.covariance.terms])
            return np.maximum(self.in_steps(np.where(np.isinf(each), 0, each).max(axis=0)), 4.0)
        return self._probed_reach(level) if known is None else self.in_steps(known)

    def _probed_reach(self, level: float) -> Array:
        """Estimate the reach of a user's covariance by evaluating it along rays from the origin.

        A wrong estimate only costs time: it proposes sizes for embeddings, whose errors are then measured.
        """
        ndim = len(self.nodes)
        farthest = 1e3 * max(self.nodes)
        golden = np.modf(np.arange(1, 201)[:, None] * np.sqrt([2.0, 3.0, 5.0][:ndim]))[0] - 0.5
        rays = np.vstack([np.eye(ndim), golden / np.abs(golden).max(axis=1, keepdims=True)])
        counts = [np.outer(ray, np.geomspace(0.5, farthest, 400)) for ray in rays.T]
        try:
            above = np.abs(self.at(counts)) > level * self.variance
        except InputError:  # the function is not defined that far outside the grid
            return np.full(ndim, farthest)
        return np.array([1.06 * np.abs(count[above]).max(initial=0.0) for count in counts])
