"""How wide a margin of coarse nodes a window needs.

New nodes are kriged from the coarse nodes in the window and its margin, which together are the *region*. Those screen
off the coarse nodes beyond, but not wholly. The *outside error* is what remains: the error in the covariance between a
new node of the window and a coarse node outside the region.

It is zero for the separable exponential, whose nodes screen perfectly. A window draws its own noise, so two windows
share their coarse nodes but not their new ones.
"""

from contextlib import suppress

import numpy as np

from ensemble.core.errors import UnsuitableError
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import open_mesh
from ensemble.operators.dense import cross_covariance, product_error
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.separable import separated
from ensemble.operators.uneven_solves import distinct_nodes, node_solver
from ensemble.refinement.kriging import exact_product
from ensemble.refinement.planning import probe_nodes
from ensemble.refinement.subdivision import Extent, slices, whole_box
from ensemble.sampling.fourier.torus_solves import exact_torus, torus_solver

# The margin starts at this many cells, and doubles.
_FIRST_MARGIN = 4
# It may reach this many cells even around a narrow window.
_ALWAYS_ALLOWED_MARGIN = 8


def region_around(
    covariance: Covariance, grid: Domain, window: Extent, tolerance: float
) -> tuple[Extent, float | None]:
    """The region, and its outside error if that can be found.

    The margin grows until that error meets the tolerance, but to at most 8 cells or half the window's width.
    """
    is_plain = bool(grid.axes) and grid.mask is None
    if window == whole_box(grid) or (is_plain and covariance.markov_factors(grid.ndim)):
        return window, 0.0
    widest = max(_ALWAYS_ALLOWED_MARGIN, *((last - first) // 2 for first, last in window))
    margin = _FIRST_MARGIN
    while True:
        region = tuple(
            (max(0, first - margin), min(nodes - 1, last + margin))
            for (first, last), nodes in zip(window, grid.shape, strict=True)
        )
        if region == whole_box(grid):
            return region, 0.0
        error = None
        with suppress(UnsuitableError):
            error = _error_on_even_grid(covariance, grid, window, region, tolerance) if is_plain else None
        if margin >= widest or (error is not None and error <= tolerance):
            break
        margin = min(2 * margin, widest)
    if error is None and not (is_plain and grid.steps and covariance.is_stationary):
        with suppress(UnsuitableError):
            error = _error_on_any_grid(covariance, grid, window, region)
    return region, error


def _error_on_even_grid(
    covariance: Covariance, grid: Domain, window: Extent, region: Extent, tolerance: float
) -> float:
    """Measured at a few new nodes. Raises `UnsuitableError` on any other grid."""
    if grid.ndim > 1 and covariance.factors(grid.ndim):
        axes = zip(separated(covariance, grid), window, region, strict=True)
        cut = [(*line, (inner,), (outer,)) for line, inner, outer in axes if (outer,) != whole_box(line[1])]
        return product_error([_error_on_even_grid(*axis, tolerance) for axis in cut])
    part = grid.part(slices(region))
    whole = Lattice.of(covariance, grid)
    near = Lattice.of(covariance, part)
    first, last = zip(*(ends for ends, nodes in zip(window, grid.shape, strict=True) if nodes > 1), strict=True)
    mesh = open_mesh([np.arange(nodes) for nodes in whole.nodes])
    inside = slices(region)
    solver = torus_solver(exact_torus(near, part.shape, tolerance), near)
    times_covariance = Convolution.of(whole)
    error = 0.0
    for probe in probe_nodes(first, last):
        wanted = whole.at([count - place / 2 for count, place in zip(mesh, probe, strict=True)]).reshape(grid.shape)
        weights = np.zeros(grid.shape)
        weights[inside] = solver(wanted[inside].reshape(1, -1)).reshape(part.shape)
        error = max(error, float(np.abs(times_covariance(weights[None])[0] - wanted).max()))
    return error / whole.variance


def _error_on_any_grid(covariance: Covariance, grid: Domain, window: Extent, region: Extent) -> float:
    """The same measurement, by the solver for uneven grids."""
    whole = grid.with_mask(None)
    part = grid.part(slices(region))
    fine = grid.part(slices(window)).refined()
    nodes = distinct_nodes(part)
    if not len(nodes):
        return 0.0
    times_covariance = exact_product(covariance, whole)
    part = part.with_mask(None)
    solver = node_solver(covariance, part, nodes, exact_product(covariance, part))
    in_grid = np.arange(grid.size).reshape(grid.shape)[slices(region)].ravel()[nodes]
    probes = np.array(probe_nodes([0] * len(window), [last - first for first, last in window]))
    probes = np.unique(np.ravel_multi_index(tuple(probes.T), fine.shape, mode="clip"))
    errors = [0.0]
    known = distinct_nodes(grid)
    for probe in probes if fine.mask is None else probes[fine.mask.flat[probes]]:
        wanted = cross_covariance(covariance, whole, fine.positions(np.array([probe])))
        weights = np.zeros_like(wanted)
        weights[:, in_grid] = solver(wanted[:, in_grid])
        errors.append(np.abs(times_covariance(weights) - wanted)[0, known].max())
    return float(max(errors) / covariance.largest_variance(grid))
