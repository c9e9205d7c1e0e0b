"""The conditioner of one variable, once it is decided on which domain the field is sampled."""

from functools import cache, partial

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import NodeCoupling
from ensemble.conditioning.node_kriging import NodeKriging
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.padding import Padding
from ensemble.conditioning.readings import (
    ObservationOperator,
    SequentialOperator,
    check_tolerance,
    observation_operator,
)
from ensemble.conditioning.readout import DirectReadout
from ensemble.conditioning.system import KrigingSystem, check_memory, is_dense
from ensemble.core.costs import FEW_OBSERVATIONS, MOST_STORED_PAIRS
from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import Array
from ensemble.operators.dense import cross_covariance
from ensemble.operators.products import CovarianceProduct, covariance_product, has_fast_product
from ensemble.sampling.sampler import Problem

# H, with either the stored covariances C Hᵀ or the product with C.
_Operators = tuple[ObservationOperator | SequentialOperator, Array | None, CovarianceProduct | None]


def conditioner_of(problem: Problem, data: GaussianObservations, padding: Padding | None) -> Conditioner:
    """Observations at nodes must have the nodes' very positions, as `GaussianObservations.on_nodes` gives them."""
    check_memory(len(data))
    if padding:
        operator = padding.operator
        cross = padding.cross
        product = padding.product
    else:
        operator, cross, product = _on_own_nodes(problem, data)
    check_tolerance(operator, problem.limit)
    if cross is not None and is_dense(len(data)):
        product = None
    _, firsts, places = np.unique(np.column_stack(data.places), axis=0, return_index=True, return_inverse=True)
    nodes = problem.grid.nodes_at(data.places)
    coupling = NodeCoupling(
        operator,
        cross,
        product,
        nodes,
        twins=firsts[places.ravel()],
        is_on_wider_domain=padding is not None,
        nugget=padding.nugget if padding else 0.0,
    )
    return Conditioner(KrigingSystem.unsolved(data), DirectReadout(), (coupling,), (0,), nodes).set_up(problem)


def _on_own_nodes(problem: Problem, data: GaussianObservations) -> _Operators:
    places = list(data.places)
    product = cache(partial(covariance_product, problem.covariance, problem.grid))
    operator = observation_operator(NodeKriging.of(problem, problem.grid), places, product)
    pairs = len(data) * problem.grid.size
    is_few = len(data) <= FEW_OBSERVATIONS and pairs <= MOST_STORED_PAIRS
    if not is_dense(len(data)) or (not is_few and has_fast_product(problem.covariance, problem.grid)):
        return operator, None, product()
    require_memory(16 * pairs, "kriging", "Use fewer nodes or observations")
    return operator, cross_covariance(problem.covariance, problem.grid, places), None
