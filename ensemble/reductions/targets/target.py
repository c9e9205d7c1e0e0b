"""What every target has, and that of an unconditional Gaussian field."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_values, masked
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.operators.dense import cross_covariance
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.lines import Lags, Lines, mean_products
from ensemble.reductions.moments import ratio
from ensemble.sampling.sampler import Sampler

# Beyond this many evaluations, a covariance that varies along the grid gets no target by lag.
_MOST_PAIRS = 10**9
# The terms of an expansion are made in batches of about this many values, which is 32 MB.
_VALUES_AT_A_TIME = 2**22
# No ensemble is large enough to show a covariance error as small as this.
NEGLIGIBLE_ERROR = 1e-6


class Target:
    """The model's mean, variance and covariance. Each is None where it is not known, as all are in this base class."""

    error = 0.0  # of the sampler, over the variance
    # Set where the covariance depends on the lag alone.
    stationary: Covariance | None = None
    # That of the field before its transform, if it has one.
    gaussian: "Target | None" = None
    # Where the variance costs too much at all nodes: at how many it is computed. It is NaN at the others.
    sampled_nodes: int | None = None
    # Whether the covariance by lag may cost too much, while that between a few nodes is known.
    is_costly_by_lag = False
    # The matrix that takes a lag to the space in which the model is isotropic, if the model has one.
    scaling: Array | None = None
    mask: AnyArray | None = None  # of the domain
    cost = 0.0  # nominal nanoseconds
    why_unknown = ""  # a sentence for users, where there can be no verdict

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

    @property
    def depends_on_lag_alone(self) -> bool:
        """Whether all pairs of nodes at a lag of the grid have the same covariance."""
        return False

    def by_lag(self, lags: Lags) -> Array | None:
        """The covariance at each lag, averaged over the pairs of nodes that exist."""
        if lags not in self._kept:
            self._kept[lags] = self.along(lags) if isinstance(lags, Lines) else self._in_bins(lags)
        return self._kept[lags]

    def along(self, lines: Lines) -> Array | None:
        """`by_lag` on a grid."""
        return None

    def _in_bins(self, bins: PairBins) -> Array | None:
        if self.variance is None:
            return None
        variance = existing_values(self.variance, self.mask).mean()
        if np.isnan(variance):
            return None
        covariances = self.at_pairs(bins.first, bins.second) if bins.lags > 1 else np.empty(0)
        return None if covariances is None else np.append(variance, bins.means(covariances))

    def sampled_by_lag(self, lags: Lags) -> Array | None:
        """`by_lag` for the covariance that an approximate sampler really has."""
        return None

    def at_pairs(self, first: AnyArray, second: AnyArray) -> Array | None:
        """The covariance of each pair of nodes, given by their flat indices."""
        return None

    def between(self, nodes: AnyArray) -> Array | None:
        """The covariance matrix of the nodes with these flat indices."""
        return None

    def kept_between(self, nodes: AnyArray) -> Array | None:
        """The same, computed once for all the checkpoints of a run."""
        key = nodes.tobytes()
        if key not in self._kept:
            self._kept[key] = self.between(nodes)
        return self._kept[key]

    @cached_property
    def _kept(self) -> dict[object, Array | None]:
        return {}


class CovarianceTarget(Target):
    """That of an unconditional Gaussian field. `sampler` is given only if it is an approximation."""

    def __init__(
        self,
        covariance: Covariance,
        grid: Domain,
        mean: Array | None,
        error: float = 0.0,
        sampler: Sampler | None = None,
    ) -> None:
        self._sampler = sampler
        self._sampled: dict[Lags, Array] = {}
        self._mean = mean
        self.covariance = covariance
        self.grid = grid
        self.error = error
        self.stationary = covariance if covariance.is_stationary else None
        self.scaling = _scaling(covariance, grid.ndim)
        self.mask = grid.mask

    @cached_property
    def scale(self) -> float:
        if self.stationary or self.mask is None:
            return self.covariance.largest_variance(self.grid)
        return float(self.variance[self.mask].max())

    @property
    def mean(self) -> Array | None:
        return self._mean

    @cached_property
    def variance(self) -> Array:
        if self.stationary:
            return np.asarray(self.scale)
        nodes = self.grid.positions()
        return self.covariance.between(nodes, nodes).reshape(self.grid.shape)

    @property
    def depends_on_lag_alone(self) -> bool:
        return bool(self.stationary and self.grid.steps)

    def between(self, nodes: AnyArray) -> Array:
        places = self.covariance.places(self.grid, nodes)
        return self.covariance.between([axis[:, None] for axis in places], places)

    def with_places(self, places: Sequence[Array], nodes: AnyArray) -> Array:
        """The covariances of observations with some nodes, in a row for each observation."""
        return cross_covariance(self.covariance, self.grid, list(places), nodes)

    def at_pairs(self, first: AnyArray, second: AnyArray) -> Array:
        return self.covariance.between(*(self.covariance.places(self.grid, nodes) for nodes in (first, second)))

    def sampled_by_lag(self, lags: Lags) -> Array | None:
        if self._sampler is None or self.error <= NEGLIGIBLE_ERROR:
            return None
        if lags not in self._sampled:
            self._sampled[lags] = self._of_sampler(self._sampler, lags)
        return self._sampled[lags]

    def _of_sampler(self, sampler: Sampler, lags: Lags) -> Array:
        if isinstance(lags, Lines):
            covariances = sampler.covariance_at([np.arange(lags.lags) * move for move in lags.moves])
            if covariances is not None:
                return covariances
        # It is an expansion, so this is the sum over its terms.
        terms = np.arange(sampler.noise_size)
        batches = slabs((len(terms), sampler.size), _VALUES_AT_A_TIME)
        modes = (sampler.apply(terms[rows, None] == terms) for rows in batches)
        return np.asarray(sum(mean_products(lags, part, self.grid) for part in modes))

    def along(self, lines: Lines) -> Array | None:
        if self.covariance.has_turning_term:
            return self._term_by_term(lines)
        axes = list(self.grid.axes.values())
        moves = lines.moves[::-1]
        # Along such an axis, the covariance of a pair does not depend on where the pair lies.
        is_uniform = [bool(self.stationary and (axis.step or not move)) for axis, move in zip(axes, moves, strict=True)]
        if all(is_uniform):
            lags = [np.arange(lines.lags) * (axis.step or 0.0) * move for axis, move in zip(axes, moves, strict=True)]
            return np.asarray(masked(self.covariance.at(lags), lines.pairs > 0))
        factors = self.covariance.factors(len(axes)) if self.mask is None else None
        if factors:
            sides = zip(factors, axes, moves, strict=True)
            means = [_along_axis(factor, axis.positions, move, lines.lags) for factor, axis, move in sides]
            return np.asarray(math.prod(means))
        evaluations = math.prod(axis.size for axis, uniform in zip(axes, is_uniform, strict=True) if not uniform)
        if evaluations * lines.lags > _MOST_PAIRS:
            return None
        sums = [self._sum_at(lines, lag, is_uniform[::-1]) for lag in range(lines.lags)]
        return ratio(np.array(sums), lines.pairs)

    def _term_by_term(self, lines: Lines) -> Array | None:
        total = np.zeros(lines.lags)
        means: Array | None
        for term in self.covariance.terms:
            if term.as_turning:
                means = ratio(term.as_turning.sums_along(lines.moves, lines.lags, self.mask), lines.pairs)
            else:
                means = CovarianceTarget(term, self.grid, None).along(lines)
            if means is None:
                return None
            total += means
        return total

    def _sum_at(self, lines: Lines, lag: int, is_uniform: list[bool]) -> float:
        """The sum of the covariances of the pairs at one lag. Along a uniform axis, one pair stands for all."""
        exists = lines.pair_exists(lag)
        uniform_axes = tuple(np.flatnonzero(is_uniform).tolist())
        if self.mask is None:
            counts = np.broadcast_to(
                math.prod(exists.shape[axis] for axis in uniform_axes),
                [1 if uniform else size for size, uniform in zip(exists.shape, is_uniform, strict=True)],
            )
        else:
            counts = exists.sum(axis=uniform_axes, keepdims=True)
        positions = [self.grid.axes[name].positions for name in self.grid.dim_axes]
        ends = [
            [nodes[part][:size] for nodes, part, size in zip(positions, end, counts.shape, strict=True)]
            for end in lines.ends(lag)
        ]
        total = 0.0
        for slab in slabs(counts.shape):
            first, second = (open_mesh([end[0][slab], *end[1:]])[::-1] for end in ends)
            total += float((self.covariance.between(first, second) * counts[slab]).sum())
        return total


class UnknownTarget(Target):
    """Nothing is known but the domain and the sampler's error."""

    def __init__(self, prior: CovarianceTarget, why_unknown: str) -> None:
        self.error = prior.error
        self.scaling = prior.scaling
        self.mask = prior.mask
        self.why_unknown = why_unknown


def _along_axis(factor: Covariance, nodes: Array, move: int, lags: int) -> Array:
    """The mean of one factor of a separable covariance over the pairs at each lag."""
    shifts = range(lags if move else 1)
    return np.resize([factor.between([nodes[: len(nodes) - lag]], [nodes[lag:]]).mean() for lag in shifts], lags)


def _scaling(covariance: Covariance, ndim: int) -> Array | None:
    """That of the term with the largest variance, among those that have lengths and angles."""
    terms: list[Any] = [term for term in covariance.terms if hasattr(term, "scaling")]
    return max(terms, key=lambda term: term.variance).scaling(ndim) if terms else None
