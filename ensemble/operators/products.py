"""The one place that chooses how to multiply by a covariance matrix."""

import math
from collections.abc import Callable
from contextlib import suppress

from ensemble.core.costs import LOW_AXIS_RANK
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import CACHED_VALUES, Array
from ensemble.numerics.strip_fft import StripConvolution
from ensemble.operators.dense import CHOLESKY_NODES, BlockProduct, DenseProduct, cholesky_factor
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.separable import MarkovProduct, SeparableProduct, markov_recursions, separated

# It takes rows of weights at nodes, and may overwrite them. It returns, for each row, the weighted sum of those nodes'
# covariances at every node.
CovarianceProduct = Callable[[Array], Array]

# Up to this many nodes, the whole covariance matrix may be kept.
DENSE_NODES = 10_000
# Evaluating this many covariances takes a minute.
_MOST_PAIRS = 4 * 10**9


def covariance_product(covariance: Covariance, grid: Domain) -> CovarianceProduct:
    """The cheapest exact product, for use in every realization. A run can save it."""
    if grid.axes and (factors := covariance.markov_factors(grid.ndim)):
        return MarkovProduct(grid.shape, markov_recursions(factors, grid)[0])
    lattice = Lattice.of(covariance, grid) if grid.steps and covariance.is_stationary else None
    with suppress(UnsuitableError):
        if max(grid.shape) <= CHOLESKY_NODES:
            most_rank = LOW_AXIS_RANK if lattice else math.inf
            return SeparableProduct(tuple(cholesky_factor(*line, most_rank) for line in separated(covariance, grid)))
    if lattice is None:
        return DenseProduct(covariance.matrix(grid))
    require_memory(48 * 2 ** len(lattice.nodes) * grid.size, "kriging")
    whole = Convolution.of(lattice)
    is_large = len(lattice.nodes) > 1 and grid.size > CACHED_VALUES
    return StripConvolution.of(whole.nodes, whole.sizes, whole.gains) if is_large else whole


def product_between(covariance: Covariance, sources: Domain, targets: Domain) -> CovarianceProduct:
    """From the nodes of one domain to those of another, for use during set-up. It leaves its argument as it is."""
    if (is_same := sources == targets) and sources.steps and covariance.is_stationary:
        return Convolution.of(Lattice.of(covariance, sources))
    if (pairs := sources.size * targets.size) > _MOST_PAIRS:
        raise UnsuitableError(
            f"would evaluate the covariance at {pairs:.1e} pairs of nodes, past its limit of {_MOST_PAIRS:.0e}",
            "give fewer quadrature nodes",
        )
    if is_same and sources.size <= DENSE_NODES:
        return covariance.matrix(sources).__rmatmul__
    return BlockProduct(covariance, sources, targets)
