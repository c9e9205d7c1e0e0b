"""A direction that varies, set up for a grid and its observed places, to a tolerance."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ensemble.core.errors import ToleranceError, UnsuitableError
from ensemble.core.machine import single_blas_thread
from ensemble.core.progress import activity
from ensemble.covariances.turning import entries
from ensemble.covariances.turning.linear_map import TurningMap
from ensemble.covariances.turning.roots import Family, Roots
from ensemble.covariances.turning.search import search
from ensemble.covariances.turning.stencils import Stencils
from ensemble.numerics.arrays import AnyArray, Array

# Without a tolerance, the first of these is taken whose K tori have at most so many points in all, or so many a node.
_TIGHT_TOLERANCES = (1e-6, 1e-5, 1e-4)
_FEW_POINTS = 2**22
_POINTS_A_NODE = 30
# Failing that, the first of these that has at most so many. Their roots take 1 GB.
_LOOSE_TOLERANCES = (1e-3, 1e-2)
_MOST_POINTS = 2**29
# A tolerance that the user gave may take four times that.
_MOST_BINDING_POINTS = 2**31
# Kriging magnifies the error, so with observations this share of a tolerance is tried first.
_OBSERVED_SHARE = 0.1
# The covariances of the observations with all nodes are kept if they are at most so many, which take 500 MB.
_MOST_KEPT = 2**26
# On a grid of at most so many nodes, the whole matrix is kept once it has been paid for.
_MOST_KEPT_NODES = 4096


class Expansion:
    """The linear map that is sampled, and the covariance that it gives. Indices count the nodes, and then `places`."""

    def __init__(
        self,
        family: Family,
        shape: tuple[int, ...],
        places: Array,
        phases: Array,
        observed: AnyArray,
        tolerance: float | None,
    ) -> None:
        """`places` are rows of steps. `observed` are rising indices, of all places and of some nodes."""
        self.observed = observed
        self._spent = 0.0  # nominal nanoseconds, on entries that were not kept
        nodes = math.prod(shape)
        is_flat = np.equal(shape, 1) & (np.abs(places) < 1e-9).all(axis=0)
        with single_blas_thread(), activity("Setting up the direction that varies"):
            aim = (tolerance or _TIGHT_TOLERANCES[-1]) / 2
            stencils = Stencils.of(family, places, phases[nodes:], is_flat, aim, tolerance is not None)
            corner = -stencils.nodes.min(axis=(0, 1), initial=0)
            window = tuple((corner + np.maximum(stencils.nodes.max(axis=(0, 1), initial=0) + 1, shape)).tolist())
            roots, self.error = _roots(family, np.unique(phases), window, tolerance, bool(len(observed)))
            cosines = np.cos(phases)
            sines = np.sin(phases)
            scales = roots.scales(cosines, sines)
        self.error_between_nodes = self.error + stencils.error
        indices = np.ravel_multi_index(tuple(np.moveaxis(stencils.nodes + corner, -1, 0)), window)
        at_places = indices, stencils.weights, stencils.residual
        self.linear = TurningMap(roots, shape, window, tuple(corner.tolist()), cosines, sines, scales, *at_places)

    @cached_property
    def _among_observed(self) -> Array:
        return entries.block(self.linear, self.observed, self.observed)

    @cached_property
    def with_observed(self) -> Array:
        """A row for each observed value."""
        return entries.block(self.linear, self.observed, np.arange(self.linear.size))

    @cached_property
    def _whole(self) -> Array:
        return entries.block(self.linear, np.arange(self.linear.size), np.arange(self.linear.size))

    def between(self, first: AnyArray, second: AnyArray) -> Array:
        """For indices that broadcast against each other."""
        shape = np.broadcast_shapes(first.shape, second.shape)
        if not math.prod(shape) or ((first == second) & (first < self.linear.nodes)).all():
            return np.ones(shape)
        rows, columns = (self._among(self.observed, indices) for indices in (first, second))
        if rows is not None and columns is not None:
            return np.asarray(self._among_observed[rows, columns])
        if columns is not None:
            return self.between(second, first)
        size = self.linear.size
        distinct, distinct_of_each = np.unique(first, return_inverse=True)
        others, others_of_each = np.unique(second, return_inverse=True)
        is_block = len(distinct) * len(others) <= math.prod(shape)
        if is_block:
            self._spent += entries.block_cost(self.linear, len(distinct), len(others))
        count = len(self.observed)
        if rows is not None and count * size <= _MOST_KEPT and self._keeps("with_observed", count):
            return np.asarray(self.with_observed[rows, second])
        if size <= _MOST_KEPT_NODES and self._keeps("_whole", size):
            return np.asarray(self._whole[first, second])
        if is_block:
            block = entries.block(self.linear, distinct, others)
            return np.asarray(block[distinct_of_each.reshape(first.shape), others_of_each.reshape(second.shape)])
        return entries.of_pairs(self.linear, *map(np.ravel, np.broadcast_arrays(first, second))).reshape(shape)

    def _keeps(self, name: str, rows: int) -> bool:
        """Callers ask piece by piece. Once that has cost half as much as whole rows would, those are made."""
        return name in vars(self) or 2 * self._spent >= entries.block_cost(self.linear, rows, self.linear.size)

    @staticmethod
    def _among(rising: AnyArray, indices: AnyArray) -> AnyArray | None:
        if not len(rising):
            return None
        where = np.searchsorted(rising, indices).clip(max=len(rising) - 1)
        return where if (rising[where] == indices).all() else None


def _roots(
    family: Family, phases: Array, window: Sequence[int], tolerance: float | None, is_observed: bool
) -> tuple[Roots, float]:
    affordable = max(_FEW_POINTS, _POINTS_A_NODE * math.prod(window))
    if tolerance is None:
        trials = [(aim, affordable) for aim in _TIGHT_TOLERANCES] + [(aim, _MOST_POINTS) for aim in _LOOSE_TOLERANCES]
    else:
        trials = [(_OBSERVED_SHARE * tolerance, 2 * affordable)] * is_observed + [(tolerance, _MOST_BINDING_POINTS)]
    for aim, most_points in trials:
        try:
            return search(family, phases, window, aim, most_points)
        except UnsuitableError as error:
            failure = error
    outside = ", or leave out observations that lie far outside the grid" if is_observed else ""
    raise ToleranceError(
        f"varies, and for an error of {trials[-1][0]:g} that {failure.reason}. You can {failure.way_out}{outside}.",
        "covariance.angle",
    )
