"""Solving the kriging system of very many observations, by preconditioned conjugate gradients."""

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
    count, rows = len(errors), np.column_stack(places)
    radial: list[Any] = [term for term in covariance.terms if hasattr(term, "scaled")]
    view = np.column_stack(radial[0].scaled(places)) if radial else rows / np.maximum(np.ptp(rows, axis=0), 1e-300)
    neighbours = earlier_neighbours([view - view.min(axis=0)], _NEIGHBOURS, math.inf)
    is_present = np.arange(1 + _NEIGHBOURS) <= neighbours.counts[:, None]
    groups = neighbours.order[np.column_stack([np.arange(count), neighbours.nearest]) * is_present]
    weights, identity = np.empty(groups.shape), np.eye(1 + _NEIGHBOURS)
    with counting("observations preconditioned", count) as advance:
        for part in slabs((count, *identity.shape), 2**16):
            at, present = [axis[groups[part]] for axis in places], is_present[part]
            matrices = covariance.between([axis[:, :, None] for axis in at], [axis[:, None] for axis in at])
            matrices = matrices * (present[:, :, None] & present[:, None])
            matrices += identity * (errors[groups[part], None] ** 2 + floor)
            columns = np.linalg.solve(matrices, identity[:, :1])[..., 0]
            weights[part] = columns / np.sqrt(columns[:, :1])
            advance(len(columns))
    return VecchiaPreconditioner(groups.astype(np.int32), weights, np.arange(count, dtype=np.int32))


@dataclass(frozen=True, eq=False)
class IterativeKriging(Saveable):
    """What conjugate gradients need, beside the product with the observations' covariance matrix."""

    preconditioner: VecchiaPreconditioner
    nugget: float  # what that product lacks at each place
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
