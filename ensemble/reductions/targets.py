"""What an ensemble's statistics are compared with."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.reductions.builtin.lags import Lines
from ensemble.sampling.sampler import Sampler

# Beyond this many evaluations, a covariance that varies along the grid gets no target by lag.
_MOST_PAIRS = 10**9
# No ensemble is large enough to show a covariance error as small as this.
NEGLIGIBLE_ERROR = 1e-6


class Target:
    """Nothing is known. Subclasses know more."""

    error = 0.0  # of the sampler, over the variance
    # Set where the covariance depends on the lag alone.
    stationary: Covariance | None = None
    # That of the field before its transform, if it has one.
    gaussian: "Target | None" = None
    # Where the variance costs too much at all nodes: at how many it is computed. It is NaN at the others.
    sampled_nodes: int | None = None
    cost = 0.0  # nominal nanoseconds

    @property
    def scale(self) -> float | None:
        """The largest variance."""
        return None

    @property
    def mean(self) -> Array | None:
        return None

    @property
    def centre(self) -> Array | None:
        """The mean, if it is known at every node."""
        return self.mean

    @property
    def variance(self) -> Array | None:
        return None

    def along(self, lines: Lines) -> Array | None:
        """The covariance at each lag, averaged over the pairs of nodes."""
        return None

    def sampled_along(self, lines: Lines) -> Array | None:
        """The same for the covariance that an approximate sampler really has."""
        return None

    def between(self, nodes: AnyArray) -> Array | None:
        """The covariance matrix of the nodes with these flat indices."""
        return None


class CovarianceTarget(Target):
    def __init__(
        self,
        covariance: Covariance,
        grid: Domain,
        mean: Array | None,
        error: float = 0.0,
        sampler: Sampler | None = None,
    ) -> None:
        self._sampler = sampler
        self._sampled: dict[Lines, Array] = {}
        self.covariance, self.grid, self._mean, self.error = covariance, grid, mean, error
        self.stationary = covariance if covariance.is_stationary else None

    @cached_property
    def scale(self) -> float:
        return self.covariance.largest_variance(self.grid)

    @property
    def mean(self) -> Array | None:
        return self._mean

    @cached_property
    def variance(self) -> Array:
        if self.stationary:
            return np.asarray(self.scale)
        nodes = self.grid.positions()
        return self.covariance.between(nodes, nodes).reshape(self.grid.shape)

    def between(self, nodes: AnyArray) -> Array:
        places = self.covariance.places(self.grid, nodes)
        return self.covariance.between([axis[:, None] for axis in places], places)

    def sampled_along(self, lines: Lines) -> Array | None:
        if (sampler := self._sampler) is None or self.error <= NEGLIGIBLE_ERROR:
            return None
        if lines not in self._sampled:
            found = sampler.covariance_at([np.arange(lines.lags) * move for move in lines.moves])
            if found is None:  # an expansion: the sum over its terms
                terms = np.arange(sampler.noise_size)
                modes = (sampler.apply(terms[rows, None] == terms) for rows in slabs((len(terms), sampler.size), 2**22))
                found = sum(lines.products(part).sum(axis=0) for part in modes) / lines.pairs
            self._sampled[lines] = found
        return self._sampled[lines]

    def along(self, lines: Lines) -> Array | None:
        if not self.grid.axes:
            return np.array([self.variance.mean()])
        axes, moves = list(self.grid.axes.values()), lines.moves[::-1]
        lags = np.arange(lines.lags)
        if self.stationary and all(axis.step or not move for axis, move in zip(axes, moves, strict=True)):
            return self.covariance.at(
                [lags * (axis.step or 0.0) * move for axis, move in zip(axes, moves, strict=True)]
            )
        positions = [axis.positions for axis in axes]
        if factors := self.covariance.factors(len(axes)):
            sides = zip(factors, positions, moves, strict=True)
            return np.asarray(math.prod(_averaged(factor, [nodes], [move], lags) for factor, nodes, move in sides))
        if self.stationary:  # one pair stands for all along an even axis, and along one that the lag does not follow
            positions = [
                nodes[:1] if not move else nodes[: lines.lags] if axis.step else nodes
                for axis, nodes, move in zip(axes, positions, moves, strict=True)
            ]
        if math.prod(map(len, positions)) * lines.lags > _MOST_PAIRS:
            return None
        return _averaged(self.covariance, positions, moves, lags)


def _averaged(covariance: Covariance, positions: list[Array], moves: Sequence[int], lags: AnyArray) -> Array:
    means = np.zeros(len(lags))
    for lag in lags if any(moves) else [0]:
        first = [nodes[: len(nodes) - lag * move] for nodes, move in zip(positions, moves, strict=True)]
        second = [nodes[lag * move :] for nodes, move in zip(positions, moves, strict=True)]
        for slab in slabs([len(nodes) for nodes in first]):
            meshes = (open_mesh([side[0][slab], *side[1:]]) for side in (first, second))
            means[lag] += covariance.between(*meshes).mean() * (slab.stop - slab.start) / len(first[0])
    return means if any(moves) else np.full(len(lags), means[0])
