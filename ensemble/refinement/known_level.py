"""The covariance that a level really has, as far as it is known.

It differs a little from the model. The next level inherits that error, and can state it more tightly if it knows the
error's pattern as well as its size.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import look_up, table_of
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.products import CovarianceProduct, SublatticeProduct
from ensemble.refinement.dense import MOST_FINE_NODES
from ensemble.sampling.fourier.embedding import errors_of, lag_errors
from ensemble.sampling.fourier.modes import FourierSampler
from ensemble.sampling.multiscale.sampler import ByLag, MultiscaleSampler
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Sampler


@dataclass(frozen=True)
class KnownLevel:
    """A level's grid and covariance error. The next four fields may give the covariance in detail."""

    grid: Domain
    error: float = 0.0
    at: Callable[[Sequence[Array]], Array] | None = None  # as a function of the lag, in steps of an even grid
    by_axis: list[Array] | None = None  # as a product of one matrix for each axis
    dense: Array | None = None  # as the whole matrix
    excess: CovarianceProduct | None = None  # as the product with that matrix less the model's
    settled_error: float = 0.0  # a further error, which kriging has magnified already and will not magnify again

    @classmethod
    def of(cls, sampler: Sampler, covariance: Covariance, whole: Domain, region: Sequence[slice]) -> "KnownLevel":
        """Level 0, within a region of the sampler's grid."""
        grid = whole.part(region)
        rows = sampler.axis_covariances(grid.shape) if max(grid.shape) <= MOST_FINE_NODES else None
        if rows:
            return cls(grid, sampler.covariance_error, by_axis=list(map(linalg.toeplitz, rows)))
        if isinstance(sampler, FourierSampler) and sampler.embedding:
            lattice = Lattice.of(covariance, grid)
            if len(lattice.nodes) == len(sampler.sizes):
                table = table_of(sampler.power(), sampler.sizes, lattice.is_folded)
                error, _ = errors_of(table, sampler.sizes, lattice.is_folded, lattice)
                return cls(grid, error, at=partial(look_up, table, sampler.sizes))
        if isinstance(sampler, MultiscaleSampler):
            factors = sampler.waves.axis_factors() if sampler.waves and not sampler.torus else None
            is_separable = covariance.factors(whole.ndim) and max(grid.shape) <= MOST_FINE_NODES
            if is_separable and factors and len(factors) == whole.ndim:
                parts = [factor[part] for factor, part in zip(factors, region, strict=True)]
                return cls(grid, sampler.covariance_error, by_axis=[part @ part.T for part in parts])
            lattice = Lattice.of(covariance, grid)
            if len(lattice.nodes) == sum(count > 1 for count in sampler.shape):
                by_lag = sampler.by_lag()
                error, _ = lag_errors(by_lag, sampler.modes, lattice.is_folded, lattice)
                return cls(grid, error + sampler.further_error / lattice.variance, at=by_lag)
        known = cls(grid, sampler.covariance_error)
        is_plain_grid = whole.axes and min(whole.shape) > 1
        is_even_box = whole.steps and min(grid.shape) > 1
        if is_even_box and isinstance(sampler, PaddedSampler) and isinstance(sampler.inner, MultiscaleSampler):
            known = replace(known, at=partial(_within_padding, sampler, sampler.inner.by_lag()))
        if is_plain_grid and isinstance(sampler, PaddedSampler) and sampler.picks and sampler.inner.refinable_torus:
            return replace(known, excess=partial(_times_excess, sampler, covariance, whole, region))
        return known


def _within_padding(sampler: PaddedSampler, inner: ByLag, steps: Sequence[Array]) -> Array:
    """For an even grid within a wider one, which may be finer too."""
    strides = [along[1] - along[0] for along in sampler.picks] or [1] * len(steps)
    at_zero = math.prod(count == 0 for count in steps)
    return inner([count * stride for count, stride in zip(steps, strides, strict=True)]) + sampler.nugget * at_zero


def _times_excess(
    sampler: PaddedSampler, covariance: Covariance, whole: Domain, region: Sequence[slice], weights: Array
) -> Array:
    """For a grid whose nodes are picked from an even lattice, on which the error depends on the lag alone."""
    sides = zip(whole.axes.values(), sampler.picks[::-1], strict=True)
    steps = tuple(float(axis.offsets[-1] / (picks[-1] - picks[0])) for axis, picks in sides)
    picks = [along[part] - along[part][0] for along, part in zip(sampler.picks, region, strict=True)]
    nodes = tuple(int(along[-1]) + 1 for along in picks)
    lattice = Lattice(covariance, steps, tuple(range(whole.ndim))[::-1], nodes)
    inner = sampler.inner
    if isinstance(inner, MultiscaleSampler):
        sampled = inner.by_lag()
    else:
        assert isinstance(inner, FourierSampler)
        sampled = partial(look_up, table_of(inner.power(), inner.sizes, lattice.is_folded), inner.sizes)

    def excess(counts: list[Array]) -> Array:
        lags = [np.clip(count, 1 - size, size - 1) for count, size in zip(counts, nodes, strict=True)]
        return sampled(lags) - lattice.at(lags)

    flat = np.ravel_multi_index(np.ix_(*picks), nodes).ravel()
    on_lattice = Convolution.with_function(excess, nodes, nodes)
    return SublatticeProduct(on_lattice, lattice.size, flat)(weights) + sampler.nugget * weights
