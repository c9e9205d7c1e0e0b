"""Observations under a direction that varies. One linear map draws the nodes and the places between them."""

from dataclasses import replace

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling_set_up import conditioner_of
from ensemble.conditioning.magnification import with_magnified_error
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.padding import Padding
from ensemble.conditioning.readings import ObservationOperator
from ensemble.core.costs import MOST_STORED_PAIRS
from ensemble.covariances.turning.entries import block_cost
from ensemble.sampling.choice import Choice
from ensemble.sampling.sampler import Method, Problem
from ensemble.sampling.turning import TurningProduct, turning_sampler

# Stored covariances with the nodes make a realization three times as fast. They may take this many nominal nanoseconds.
_MOST_STORING = 2e10


def turning_set_up(method: Method, problem: Problem, data: GaussianObservations) -> tuple[Choice, Conditioner]:
    model = problem.covariance.as_turning
    expansion = model.expansion
    linear = expansion.linear
    indices = model.site.indices(data.places)
    rows = np.ones(len(data)), indices, np.arange(len(data) + 1)
    error = expansion.error_between_nodes if (indices >= linear.nodes).any() else 0.0
    operator = ObservationOperator(rows, linear.size, np.zeros(0, int), np.zeros((0, 0)), error)
    padding = Padding(problem, problem.grid.shape, (), 0.0, operator, None, None, (np.arange(linear.nodes),))
    if len(data) * linear.size <= MOST_STORED_PAIRS and block_cost(linear, len(data), linear.size) <= _MOST_STORING:
        cross = model.variance * expansion.with_observed[np.searchsorted(expansion.observed, indices)]
        padding = replace(padding, cross=cross)
    else:
        padding = replace(padding, product=TurningProduct(linear, model.variance, linear.size))
    sampler = padding.sampler(turning_sampler(problem, with_places=True))
    conditioner = conditioner_of(problem, data, padding)
    conditioner = with_magnified_error(conditioner, sampler, [model], problem.grid, data.places, problem.variance)
    return Choice(method, sampler, {}), conditioner
