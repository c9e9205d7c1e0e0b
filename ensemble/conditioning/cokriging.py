"""Setting up the update for several variables.

A reading of a variable is a mixture of the factors' readings, so each structure gets the coupling that a single field
would have at the distinct places. The kriging system is the ordinary one, for places that have the variable's number as
one more coordinate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import Coupling, NodeCoupling
from ensemble.conditioning.in_windows import window_coupling
from ensemble.conditioning.magnification import with_magnified_error
from ensemble.conditioning.observations import GaussianObservations, JointObservations, distinct_sites
from ensemble.conditioning.readout import MixedReadout
from ensemble.conditioning.set_up import conditional_set_up
from ensemble.conditioning.system import KrigingSystem, check_memory, solving_cost
from ensemble.core.costs import SECOND
from ensemble.covariances.coregionalization import Stacked
from ensemble.numerics.arrays import AnyArray
from ensemble.sampling.choice import Choice
from ensemble.sampling.joint import JointSampler
from ensemble.sampling.sampler import Method, Problem


def coupled_structure(
    method: Method, problem: Problem, sites: GaussianObservations, is_tiled: bool
) -> tuple[Choice, Coupling]:
    if is_tiled:
        return window_coupling(problem, sites.places)
    ones = np.ones(len(sites))  # a structure alone need not honour anything, so these have wide errors
    choice, alone = conditional_set_up(method, problem, replace(sites, values=ones, errors=ones))
    (coupling,) = alone.couplings
    assert isinstance(coupling, NodeCoupling)
    return choice, coupling if coupling.product else replace(
        coupling, matrix=problem.covariance.matrix_at(sites.places)
    )


def mixed_readout(stacked: Stacked, sampler: JointSampler, data: JointObservations, sites: AnyArray) -> MixedReadout:
    shares = (sampler.loadings / stacked.deviations[:, None])[data.variables].T.copy()
    return MixedReadout(shares, sites, stacked.deviations)


def cokriging_of(
    problem: Problem, stacked: Stacked, sampler: JointSampler, data: JointObservations, couplings: Sequence[Coupling]
) -> tuple[Conditioner, float]:
    """Also returns the cost of the set-up that a draft has left out. `problem` is that of any variable."""
    check_memory(len(data))
    sites, site_of_each = distinct_sites(data)
    readout = mixed_readout(stacked, sampler, data, site_of_each)
    nodes = problem.grid.nodes_at(data.positions)
    conditioner = Conditioner(KrigingSystem.unsolved(data), readout, tuple(couplings), sampler.structures, nodes)
    is_draft = problem.is_draft and (sampler.skipped_cost > 0 or solving_cost(len(data)) > SECOND / 2)
    conditioner = conditioner.set_up(replace(problem, covariance=stacked, is_draft=is_draft))
    if is_draft:
        return conditioner, solving_cost(len(data))
    return with_magnified_error(conditioner, sampler, stacked.joint.structures, problem.grid, sites.places, 1.0), 0.0
