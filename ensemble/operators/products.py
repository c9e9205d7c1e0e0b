"""The one place that chooses how to multiply by a covariance matrix."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.core.costs import CONVOLUTION_COST, FEW_NODES, LOW_AXIS_RANK
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.enclosing import enclosing_lattice
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, slabs
from ensemble.numerics.strip_fft import StripConvolution
from ensemble.operators.dense import CHOLESKY_NODES, BlockProduct, DenseProduct, cholesky_factor
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.layer_stack import Layers
from ensemble.operators.layered_product import LayeredProduct
from ensemble.operators.separable import MarkovProduct, SeparableProduct, markov_recursions, separated

# It takes rows of weights at nodes, and may overwrite them. It returns, for each row, the weighted sum of those nodes'
# covariances at every node.
CovarianceProduct = Callable[[Array], Array]

# Up to this many nodes, the whole covariance matrix may be kept.
DENSE_NODES = 10_000
# Evaluating this many covariances takes a minute.
_MOST_PAIRS = 4 * 10**9


@dataclass(frozen=True, eq=False)
class SublatticeProduct(Saveable):
    """For some nodes of an even lattice: the product on the whole lattice, with weights of zero at the others."""

    on_lattice: CovarianceProduct
    lattice_size: int
    nodes: AnyArray  # flat indices in the lattice

    def __call__(self, weights: Array) -> Array:
        out = np.empty((len(weights), len(self.nodes)))
        for rows in slabs((len(weights), self.lattice_size), 2**20):
            spread = np.zeros((rows.stop - rows.start, self.lattice_size))
            spread[:, self.nodes] = weights[rows].reshape(len(spread), -1)
            out[rows] = self.on_lattice(spread)[:, self.nodes]
        return out.reshape(weights.shape)


def has_fast_product(covariance: Covariance, grid: Domain) -> bool:
    """Whether `covariance_product` does without the whole covariance matrix."""
    is_regular = grid.axes and (covariance.factors(grid.ndim) or (covariance.is_stationary and grid.steps))
    return bool(is_regular or _uneven_product(covariance, grid))


def _uneven_product(covariance: Covariance, grid: Domain) -> Callable[[], CovarianceProduct] | None:
    """What sets up the cheapest product by FFT on a large uneven grid, if there is one."""
    if grid.size <= FEW_NODES or not (covariance.is_stationary and covariance.is_known_between_nodes):
        return None
    ways: dict[float, Callable[[], CovarianceProduct]] = {}
    with suppress(UnsuitableError):
        layers = Layers.of(covariance, grid)
        ways[LayeredProduct.cost_for(layers)] = partial(LayeredProduct.of, layers)
    enclosing = enclosing_lattice(grid)
    if enclosing:
        whole, picks = enclosing
        ways[CONVOLUTION_COST * 2**grid.ndim * whole.size] = lambda: SublatticeProduct(
            covariance_product(covariance, whole), whole.size, np.ravel_multi_index(np.ix_(*picks), whole.shape).ravel()
        )
    return ways[min(ways)] if ways else None


def covariance_product(covariance: Covariance, grid: Domain) -> CovarianceProduct:
    """The cheapest exact product, for use in every realization. A run can save it."""
    factors = covariance.markov_factors(grid.ndim) if grid.axes else None
    if factors:
        return MarkovProduct(grid.shape, markov_recursions(factors, grid)[0])
    lattice = Lattice.of(covariance, grid) if grid.steps and covariance.is_stationary else None
    with suppress(UnsuitableError):
        if max(grid.shape) <= CHOLESKY_NODES:
            most_rank = LOW_AXIS_RANK if lattice else math.inf
            return SeparableProduct(tuple(cholesky_factor(*line, most_rank) for line in separated(covariance, grid)))
    if lattice is None:
        by_fft = _uneven_product(covariance, grid)
        return by_fft() if by_fft else DenseProduct(covariance.matrix(grid.own_frame()))
    require_memory(48 * 2 ** len(lattice.nodes) * grid.size, "kriging")
    whole = Convolution.of(lattice)
    is_large = len(lattice.nodes) > 1 and grid.size > CACHED_VALUES
    return StripConvolution.of(whole.nodes, whole.sizes, whole.gains) if is_large else whole


def product_between(covariance: Covariance, sources: Domain, targets: Domain) -> CovarianceProduct:
    """From the nodes of one domain to those of another, for use during set-up. It leaves its argument as it is."""
    is_same = sources == targets
    if is_same and sources.steps and covariance.is_stationary:
        return Convolution.of(Lattice.of(covariance, sources))
    pairs = sources.size * targets.size
    if pairs > _MOST_PAIRS:
        raise UnsuitableError(
            f"would evaluate the covariance at {pairs:.1e} pairs of nodes, past its limit of {_MOST_PAIRS:.0e}",
            "give fewer quadrature nodes",
        )
    if is_same and sources.size <= DENSE_NODES:
        return covariance.matrix(sources.own_frame()).__rmatmul__
    return BlockProduct(covariance, sources, targets)
