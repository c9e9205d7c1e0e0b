"""Solving the kriging system of very many observations, by preconditioned conjugate gradients.

Along soundings and logs it takes a few iterations, each of which costs about two unconditional realizations.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import Array, slabs
from ensemble.operators.products import CovarianceProduct
from ensemble.operators.solves import IterativeSolver
from ensemble.operators.vecchia import VecchiaPreconditioner
from ensemble.sampling.scattered.neighbours import earlier_neighbours

# Earlier observations in each row of the preconditioner.
_NEIGHBOURS = 40
_MOST_ITERATIONS = 400


def observations_preconditioner(
    covariance: Covariance, places: list[Array], errors: Array, floor: float
) -> VecchiaPreconditioner:
    """A sparse approximate inverse of the observations' covariance matrix (Vecchia 1988)."""
    count = len(errors)
    view = _view(covariance, places)
    neighbours = earlier_neighbours([view - view.min(axis=0)], _NEIGHBOURS, math.inf)
    is_present = np.arange(1 + _NEIGHBOURS) <= neighbours.counts[:, None]
    groups = neighbours.order[np.column_stack([np.arange(count), neighbours.nearest]) * is_present]
    weights = np.empty(groups.shape)
    identity = np.eye(1 + _NEIGHBOURS)
    with counting("observations preconditioned", count) as advance:
        for part in slabs((count, *identity.shape), 2**16):
            grouped = [axis[groups[part]] for axis in places]
            present = is_present[part]
            matrices = covariance.between([axis[:, :, None] for axis in grouped], [axis[:, None] for axis in grouped])
            matrices = matrices * (present[:, :, None] & present[:, None])
            matrices += identity * (errors[groups[part], None] ** 2 + floor)
            columns = np.linalg.solve(matrices, identity[:, :1])[..., 0]
            weights[part] = columns / np.sqrt(columns[:, :1])
            advance(len(columns))
    return VecchiaPreconditioner(groups.astype(np.int32), weights, np.arange(count, dtype=np.int32))


def _view(covariance: Covariance, places: list[Array]) -> Array:
    """A row for each place, in coordinates in which near places are correlated. Infinite lengths are a last resort."""
    radial: list[Any] = [term for term in covariance.terms if hasattr(term, "scaled")]
    finite = [term for term in radial if not getattr(term, "is_zonal", False)]
    if finite or len(radial) == 1:
        return np.column_stack(np.broadcast_arrays(*(finite or radial)[0].scaled(places), places[0])[:-1])
    rows = np.column_stack(places)
    return np.asarray(rows / np.maximum(np.ptp(rows, axis=0), 1e-300))


@dataclass(frozen=True, eq=False)
class IterativeKriging(Saveable):
    """What conjugate gradients need, beside the product with the observations' covariance matrix."""

    retired_fields = ("nugget",)

    preconditioner: VecchiaPreconditioner
    floor: float  # a tiny variance that is added to the diagonal
    residual: float  # what may be left of a misfit, relative to it
    iterations: int = 30  # for a typical misfit
    # The solution for each term of an unknown mean, from which its coefficients are estimated.
    for_terms: Array | None = None

    def solve(self, product: CovarianceProduct, misfits: Array) -> tuple[Array, int]:
        """One solution for each row, and how many iterations they took."""
        solver = IterativeSolver(self.floor, self.residual, product, self.preconditioner)
        solutions, iterations = solver.iterate(misfits, _MOST_ITERATIONS)
        if iterations is None:
            raise InputError(
                "cannot all be met exactly under this covariance: it is too smooth for so many close values. "
                "Give a measurement error, or add a nugget.",
                "observations",
            )
        return solutions, iterations
