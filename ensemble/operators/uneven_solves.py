"""Solving kriging systems whose data are nodes of any grid: uneven, on the sphere, or with gaps.

It is the method of `solves`, with a preconditioner that does not need an even lattice.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import ALWAYS_DENSE_SOLVE, CONVOLUTION_COST, LARGEST_DENSE_SOLVE, SPARSE_COST
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.factors import inverse_cholesky
from ensemble.numerics.products import multiply
from ensemble.operators.lattice import fading_terms
from ensemble.operators.layer_stack import Layers, diagonals
from ensemble.operators.layered_product import LayeredProduct
from ensemble.operators.products import CovarianceProduct, SublatticeProduct
from ensemble.operators.solves import DenseSolver, IterativeSolver, Solver
from ensemble.operators.vecchia import VecchiaPreconditioner

# The tiny nugget that keeps smooth models' matrices regular, over the variance.
_FLOOR = 1e-10
# The relative residual at which conjugate gradients stop.
_RESIDUAL = 5e-9
# The preconditioner's neighbours and the most iterations: first for rough models, then for smooth ones.
_ROUGH_NEIGHBOURS = 24
_ROUGH_ITERATIONS = 40
_SMOOTH_NEIGHBOURS = 64
_SMOOTH_ITERATIONS = 400


def distinct_nodes(grid: Domain) -> AnyArray:
    """The flat indices of the nodes that are not masked, with only one for each place at a pole or on the seam."""
    nodes = np.arange(grid.size) if grid.mask is None else np.flatnonzero(grid.mask)
    if grid.is_spherical:
        nodes = nodes[np.sort(np.unique(np.column_stack(grid.positions(nodes)), axis=0, return_index=True)[1])]
    return nodes


@dataclass(frozen=True, eq=False)
class GlobePreconditioner(Saveable):
    """The inverse covariance matrix of a global grid, by FFT. It serves any model, however smooth.

    The FFT gives the inverse P for whole circles of latitude. If the grid has the nodes g and lacks the last few
    longitudes m, its own inverse is the Schur complement P_gg − P_gm P_mm⁻¹ P_mg.
    """

    inverse: LayeredProduct  # P
    nodes: AnyArray  # g, as flat indices in the whole circles
    missing: AnyArray  # m
    whitening: Array  # the inverse of the Cholesky factor of P_mm

    def inverse_times(self, values: Array) -> Array:
        whole = np.zeros((len(values), math.prod(self.inverse.transform.shape)))
        whole[:, self.nodes] = values
        if len(self.missing):
            white = multiply(self.whitening, self.inverse(whole)[:, self.missing].T).T
            whole[:, self.missing] = -multiply(white, self.whitening)
        return self.inverse(whole).take(self.nodes, axis=1)


def node_solver(covariance: Covariance, grid: Domain, nodes: AnyArray, product: CovarianceProduct) -> Solver:
    """A solver for the covariance matrix of these nodes. `product` multiplies by that of the whole grid."""
    floor = _FLOOR * covariance.largest_variance(grid)
    if len(nodes) > ALWAYS_DENSE_SOLVE:
        at_nodes = SublatticeProduct(product, grid.size, nodes)
        sparse = _vecchia_preconditioner(covariance, grid, nodes, floor, _ROUGH_NEIGHBOURS)
        # This has the covariance C Wᵀ W C, which is about C. So it is a typical right-hand side.
        trial = at_nodes((sparse.matrix.T @ np.random.default_rng(0).standard_normal(len(nodes)))[None])

        def converged(preconditioner: object, neighbours: int, most: int) -> Solver | None:
            each = 4 * CONVOLUTION_COST * grid.size + 2 * SPARSE_COST * neighbours * len(nodes)
            solver = IterativeSolver(floor, _RESIDUAL, at_nodes, preconditioner, 0, each)
            iterations = solver.iterate(trial, most)[1]
            return None if iterations is None else replace(solver, iterations=iterations)

        solver = converged(sparse, _ROUGH_NEIGHBOURS, _ROUGH_ITERATIONS)
        if solver is None:
            on_globe = _globe_preconditioner(covariance, grid, nodes, floor)
            better = on_globe or _vecchia_preconditioner(covariance, grid, nodes, floor, _SMOOTH_NEIGHBOURS)
            solver = converged(better, _SMOOTH_NEIGHBOURS, _SMOOTH_ITERATIONS)
        if solver:
            return solver
    if len(nodes) > LARGEST_DENSE_SOLVE:
        raise UnsuitableError(
            f"finds the covariance too smooth to solve with on more than {LARGEST_DENSE_SOLVE:,} nodes",
            "add a nugget of 1 % of the variance, take a Matérn model, or use a window",
        )
    require_memory(24 * len(nodes) ** 2, "a dense solve")
    matrix = covariance.matrix_at(covariance.places(grid, nodes))
    return DenseSolver(floor, 0.0, np.ascontiguousarray(inverse_cholesky(matrix, floor)))


def _globe_preconditioner(
    covariance: Covariance, grid: Domain, nodes: AnyArray, floor: float
) -> GlobePreconditioner | None:
    """None unless the nodes go round the globe, or nearly so."""
    try:
        layers = Layers.of(covariance, grid)
        period = layers.period or 0
        count = layers.count
        lacking = np.arange(grid.shape[-1], period)
        if not period or len(nodes) < 0.9 * period * (count - 2) or len(lacking) * count > LARGEST_DENSE_SOLVE:
            return None
        inverse = LayeredProduct.inverse_on_globe(layers, floor)
    except UnsuitableError:
        return None
    # P between two longitudes is the inverse FFT of its matrices, at their lag.
    waves = np.cos(2 * np.pi / period * np.outer(np.arange(len(lacking)), np.arange(len(inverse.gains))))
    blocks = np.empty((len(lacking), count, count))
    first, second = diagonals(count, count)
    blocks[:, first, second] = blocks[:, second, first] = (waves * inverse.transform.halves) @ inverse.gains
    missing = (lacking[:, None] + period * np.arange(count)).ravel()
    matrix = blocks[np.abs(lacking - lacking[:, None])].swapaxes(1, 2).reshape(len(missing), len(missing))
    whitening = np.ascontiguousarray(inverse_cholesky(matrix, 0.0)) if len(missing) else matrix
    rows, columns = np.unravel_index(nodes, grid.shape)
    return GlobePreconditioner(inverse, rows * period + columns % period, missing, whitening)


def _vecchia_preconditioner(
    covariance: Covariance, grid: Domain, nodes: AnyArray, floor: float, neighbours: int
) -> VecchiaPreconditioner:
    """Krige each node from that many earlier neighbours, with the nugget `floor`."""
    width = 1 + neighbours
    positions = covariance.places(grid, nodes)
    require_memory(32 * width * len(nodes), "a preconditioner")
    groups = _earlier_neighbours(isotropic(covariance, positions), node_spacings(covariance, grid)[:, nodes], width)
    keys = _pattern_keys(grid, nodes, groups) if covariance.is_stationary else np.arange(len(nodes))
    _, examples, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
    patterns = np.empty((len(examples), width))
    identity = np.eye(width)
    with counting("nodes preconditioned", len(examples)) as advance:
        for rows in slabs((len(examples), width, width), 2**16):
            group = groups[examples[rows]]
            places = [axis[group] for axis in positions]
            present = (group != group[:, :1]) | (np.arange(width) == 0)
            matrices = covariance.between([axis[:, :, None] for axis in places], [axis[:, None] for axis in places])
            matrices = matrices * (present[:, :, None] & present[:, None]) + floor * identity
            columns = np.linalg.solve(matrices, identity[None, :, :1])[..., 0]
            patterns[rows] = columns / np.sqrt(columns[:, :1])
            advance(len(group))
    return VecchiaPreconditioner(groups, patterns, pattern_of.astype(np.int32))


def isotropic(covariance: Covariance, positions: list[Array]) -> Array:
    """One row for each place, in coordinates in which the covariance is about isotropic."""
    radial = fading_terms(covariance)
    if not radial:
        return np.column_stack([axis / (np.ptp(axis) or 1.0) for axis in positions])
    return np.column_stack(min(radial, key=lambda term: np.prod(term.extent(len(positions)))).scaled(positions))


def node_spacings(covariance: Covariance, grid: Domain) -> AnyArray:
    """For each array axis and node: the spacing of the coarsest grid of every 2nd, 4th, 8th … node that has it.

    It is measured in correlation lengths, and given as a rounded logarithm. Every such grid has both ends of the axis.
    """
    places = isotropic(covariance, covariance.places(grid)).reshape(*grid.shape, -1)
    spacings = []
    for axis, size in enumerate(grid.shape):
        index = np.arange(size)
        gaps = np.linalg.norm(places - places.take(index - (index & -index), axis), axis=-1)
        np.moveaxis(gaps, axis, 0)[[0, -1]] = 1e300
        spacings.append(np.floor(np.log2(gaps + 1e-300) + 0.123).ravel())  # the shift keeps round lengths off the steps
    return np.array(spacings, np.int16)


def _earlier_neighbours(places: Array, spacings: AnyArray, width: int) -> AnyArray:
    """For each node: itself, then its nearest earlier nodes. If there are too few, it is repeated to fill the row.

    Nodes go from coarse to fine spacings, so that each is far from those before it (Guinness 2018, Technometrics 60).
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    finest = spacings.min(axis=0)
    is_finest = spacings == finest
    # Within one spacing: the centres of cells, then of faces, then of edges.
    keys = np.array([2 ** np.arange(len(spacings)) @ is_finest, -is_finest.sum(axis=0), -finest])
    order = np.lexsort(keys)
    ends = [*np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1, len(order)]
    # A slight skew breaks the ties between equal distances in the same way all over the grid.
    skew = 1e-4 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])[: places.shape[1], : places.shape[1]]
    places = (places + places @ skew)[order]
    places += 1e-7 * (places - places.min(axis=0)) ** 2 / (np.ptp(places) or 1.0)
    groups = np.empty((len(order), width), np.int32)
    for start, stop in zip([0, *ends], ends, strict=False):
        tree = KDTree(places[:stop], balanced_tree=False)
        for part in slabs((stop - start, width)):
            ranks = np.arange(start, stop)[part, None]
            candidates = tree.query(places[ranks[:, 0]], k=3 * width // 2)[1]
            nearest = np.take_along_axis(
                candidates, np.argsort(candidates >= ranks, axis=1, kind="stable")[:, : width - 1], 1
            )
            groups[order[ranks[:, 0]]] = np.hstack([order[ranks], np.sort(order[np.minimum(nearest, ranks)], axis=1)])
    return groups


def _pattern_keys(grid: Domain, nodes: AnyArray, groups: AnyArray) -> AnyArray:
    """A hash of where each node's neighbours lie around it. Nodes with the same key share their kriging weights."""
    keys = np.zeros(len(nodes), np.int64)
    rng = np.random.default_rng(0)
    for name, index in zip(grid.dims, np.array(np.unravel_index(nodes, grid.shape)), strict=True):
        axis = grid.coordinate_axes[name]
        weights = rng.integers(2**62, size=groups.shape[1:2])
        along: Array = axis.offsets[index] / np.abs(np.diff(axis.offsets)).min(initial=np.inf)
        for rows in slabs(groups.shape):
            keys[rows] += np.rint(2**24 * (along[groups[rows]] - along[rows, None])).astype(np.int64) @ weights
        if name == "lat":  # cells narrow towards the poles
            keys += index * int(rng.integers(2**62))
    return keys
