"""Refining a large grid of any kind: layered, telescoped, on the sphere, or with gaps.

This is conditioning by kriging (Journel and Huijbregts 1978), with the coarse nodes as the data. A field is drawn on
the fine grid without regard to them. Its misfit at the coarse nodes is then kriged and added.

The covariance error is found from the kriging weights of a few nodes, where these are largest, and not from all pairs.
The solve may be slow, or refused, for a very smooth covariance on more than `LARGEST_DENSE_SOLVE` coarse nodes. A
nugget mends that. Grids that go round the globe have no such limit.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import CONVOLUTION_COST, affordable_realization
from ensemble.core.errors import InputError, UnsuitableError
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, slabs
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.operators.products import DENSE_NODES, CovarianceProduct, covariance_product, has_fast_product
from ensemble.operators.solves import Solver
from ensemble.operators.uneven_solves import distinct_nodes, node_solver
from ensemble.refinement.known_level import KnownLevel
from ensemble.refinement.subdivision import Subdivision, coarse_nodes
from ensemble.sampling.choice import Auto, choose
from ensemble.sampling.sampler import Problem, Sampler

# Nodes of later levels lie nearer to the edges, where kriging magnifies an error by up to this much more.
_FOR_LATER_NODES = 2.0


@dataclass(frozen=True, eq=False)
class KrigingSubdivision(Subdivision):
    """Makes one level: a fresh field on the fine grid, plus its kriged misfit at the coarse nodes."""

    stored_as = "KrigingStage"

    sampler: Sampler  # for the fine grid
    product: CovarianceProduct  # with the fine grid's covariance matrix
    solver: Solver  # with that of the data
    # The coarse nodes that are the data, as flat indices in the coarse grid and in the fine one.
    data_nodes: AnyArray
    fine_nodes: AnyArray
    # Fine nodes that lie at the same place as an earlier one, at a pole or on the seam, and those earlier ones.
    twins: tuple[AnyArray, AnyArray]

    @property
    def cost(self) -> float:
        return self.sampler.cost + self.solver.cost + 4 * CONVOLUTION_COST * self.sampler.size

    def refine(self, coarse: Array, noise: PhiloxNoise, level: int, count: int) -> list[Array]:
        fine = np.empty((len(coarse), *self.sampler.shape))
        self.sampler.fill(fine, noise.stream(level + 1, Use.FIELD))
        flat = fine.reshape(len(fine), -1)
        data = self._data(coarse)
        # The solver's floor acts as a nugget on both fields. Without that noise, the new nodes would lack variance.
        nuggets = np.empty(data.shape)
        noise.stream(level, Use.COARSER_TORUS).fill(nuggets)
        misfits = data - flat.take(self.fine_nodes, axis=1) + math.sqrt(2 * self.solver.floor) * nuggets
        for rows in slabs(flat.shape, 2**20):
            flat[rows] += self.kriged(misfits[rows])
        flat[:, self.fine_nodes] = data
        flat[:, self.twins[0]] = flat[:, self.twins[1]]
        np.copyto(fine[coarse_nodes(coarse.ndim - 1)], coarse, where=~np.isnan(coarse))
        return [fine]

    def misfit(self, coarse: Array) -> tuple[Array, int]:
        return self.solver.distances(self._data(coarse)), len(self.data_nodes)

    def _data(self, coarse: Array) -> Array:
        return coarse.reshape(len(coarse), -1).take(self.data_nodes, axis=1)

    def kriged(self, data: Array) -> Array:
        """For each row of values at the data nodes, the kriging estimate at every fine node."""
        sources = np.zeros((len(data), self.sampler.size))
        sources[:, self.fine_nodes] = self.solver(data)
        return self.product(sources)

    def weights(self, nodes: AnyArray) -> Array:
        """For each of these fine nodes, its kriging weights on the data nodes."""
        units = (nodes[:, None] == np.arange(self.sampler.size)).astype(float)
        return self.solver(self.product(units).take(self.fine_nodes, axis=1))


def kriging_subdivision(
    covariance: Covariance, coarse: KnownLevel, tolerance: float
) -> tuple[KrigingSubdivision, KnownLevel]:
    """The subdivision, and what is known of its level. The data are the coarse nodes that are not masked."""
    whole = coarse.grid.with_mask(None)
    nodes = distinct_nodes(coarse.grid)
    fine = whole.refined()
    product = exact_product(covariance, fine)
    solver = node_solver(covariance, whole, nodes, exact_product(covariance, whole))
    sampler = _fine_sampler(covariance, fine, tolerance)
    fine_nodes = np.ravel_multi_index([2 * index for index in np.unravel_index(nodes, whole.shape)], fine.shape)
    subdivision = KrigingSubdivision("kriging", (), sampler, product, solver, nodes, fine_nodes, _twins(fine))
    inherited, added = _errors(subdivision, coarse, covariance.largest_variance(fine))
    # Kriging twice is kriging once to the finest nodes, so later levels do not magnify the inherited error again.
    known = KnownLevel(fine, added, settled_error=coarse.settled_error + _FOR_LATER_NODES * inherited)
    return replace(subdivision, errors=(coarse.settled_error + inherited + added,)), known


def _errors(subdivision: KrigingSubdivision, coarse: KnownLevel, variance: float) -> tuple[float, float]:
    """The covariance error that comes from the coarse level, and the one that this subdivision adds.

    A new node is w·z + (z' − w·z'), with kriging weights w, coarse values z and the fine draw z'. So an error in the
    covariance of z is magnified by at most (Σ|w|)², and one in that of z' by (1 + Σ|w|)².
    """
    rows = _largest_weights(subdivision)
    total = max(1.0, float(np.abs(rows).sum(axis=1).max()))
    inherited = total**2 * coarse.error
    if coarse.excess and inherited > 10 * subdivision.solver.residual:  # errors of opposite signs mostly cancel
        measured = np.abs(subdivision.kriged(coarse.excess(rows))).max() / variance
        inherited = min(inherited, max(2 * coarse.error, 3 * float(measured)))
    sampling = (1 + total) ** 2 * (subdivision.sampler.covariance_error + 64 * EPSILON)
    return float(inherited), float(
        sampling + total * (subdivision.solver.floor / variance + subdivision.solver.residual)
    )


def _largest_weights(subdivision: KrigingSubdivision) -> Array:
    """The kriging weights of a few nodes whose Σ|w| is the largest, found as by Hager (1984, SIAM J. Sci. Comput. 5).

    Data of ±1 give the largest estimate at a node whose sum is large. The signs of its weights are the next data.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, len(subdivision.data_nodes)))
    largest = []
    for _ in range(2):
        estimates = subdivision.kriged(signs)[0]
        rows = subdivision.weights(np.argsort(np.abs(estimates))[-2:])
        largest.append(rows)
        signs = np.sign(rows[np.abs(rows).sum(axis=1).argmax()])[None]
    return np.vstack(largest)


def exact_product(covariance: Covariance, grid: Domain) -> CovarianceProduct:
    if grid.size > DENSE_NODES and not has_fast_product(covariance, grid):
        raise UnsuitableError(
            f"needs, beyond {DENSE_NODES:,} nodes, a separable covariance, or a stationary one on a grid that is even "
            "along some axis or lies on an even lattice",
            "use fewer levels or a window",
        )
    return covariance_product(covariance, grid)


def _fine_sampler(covariance: Covariance, fine: Domain, aim: float) -> Sampler:
    """Kriging magnifies its error, so that is far below the tolerance where this is affordable."""
    budget = 4 * affordable_realization(fine.size)
    with suppress(InputError):
        return choose(Auto(), Problem(covariance, fine, 0.003 * aim, budget)).sampler
    try:
        return choose(Auto(), Problem(covariance, fine, 0.1 * aim, is_binding=False, prefers_speed=True)).sampler
    except InputError as error:
        raise UnsuitableError(
            f"finds no sampler for the finer grid ({error})", "use fewer levels or a window"
        ) from None


def _twins(grid: Domain) -> tuple[AnyArray, AnyArray]:
    if not grid.is_spherical:
        return np.zeros(0, int), np.zeros(0, int)
    _, firsts, places = np.unique(np.column_stack(grid.positions()), axis=0, return_index=True, return_inverse=True)
    first = firsts[places.ravel()]
    later = np.flatnonzero(first != np.arange(grid.size))
    return later, first[later]
