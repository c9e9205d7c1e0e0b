"""The statistics of one slab of an external ensemble, by the reducers of our own ensembles.

One pass is usually enough. A gap that first shows in a later block restarts it. Another pass is needed if the gaps
differ between realizations and no mean is given, or if the first realizations misled on the mask. Realizations of a
Sobol' design take one more.
"""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_layout import mean_on
from ensemble.api.external_weights import along
from ensemble.covariances.coregionalization import Stacked
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.execution.external_job import Slab, SlabJob, UnexpectedGapsError
from ensemble.fields.design.options import MOST_SCRAMBLINGS
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.boxes import Box
from ensemble.reductions.external_reducer import ExternalReducer, weighted_basis
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis, Reducer, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.targets.of_variables import LevelTarget, VariablePrior
from ensemble.reductions.targets.target import CovarianceTarget, Target

log = logging.getLogger("ensemble")

Group = dict[Hashable, int]  # its index along each dimension that is kept apart


@dataclass(frozen=True)
class Problem:
    """All that the groups have in common."""

    ensemble: Slab
    names: tuple[str, ...]
    labels: xr.DataArray  # the data's coordinates in space, without its values
    grid: Domain
    axes: dict[str, Hashable]
    options: StatisticsOptions
    model: Covariance | None
    means: Sequence[Any]  # for each variable. A DataArray is in the data's order along what is kept apart
    node_weights: xr.Variable | None
    scramblings: int
    workers: int | None

    def reduce(self, box: Box, is_alone: bool = False, may_copy: bool = True) -> list[Results | None]:
        """For each group in the box. One that has no values gives None."""
        groups = [dict(zip(self.ensemble.apart, index, strict=True)) for index in product(*box)]
        job = SlabJob.opened(self.ensemble.part(box), may_copy)
        return _Passes(self, groups, job, is_alone).results()


class _Passes:
    def __init__(self, problem: Problem, groups: list[Group], job: SlabJob, is_alone: bool) -> None:
        self.problem = problem
        self.groups = groups
        # Several variables first try whether their gaps are those of one mask, which keeps the whole verdict.
        self.job = replace(job, has_gaps=False) if problem.names else job
        self.is_alone = is_alone
        self.pilot = job.pilot_mean() if any(mean is None for mean in problem.means) else None
        self.pairs: dict[tuple[bytes, int], Basis] = {}  # by mask and variable, since bins take a while to draw

    def results(self) -> list[Results | None]:
        problem = self.problem
        slab = self.job.slab
        seen_first = np.logical_or.reduce([np.isfinite(values).any(axis=(0, 2)) for values in self.job.opening])
        reducers, states = self._one_pass(seen_first)
        counts = np.array(list(map(ExternalReducer.counts, reducers, states)))
        exists = np.asarray(counts.any(axis=1))
        # Where the gaps differ between realizations, products about the pilot's mean cannot be corrected afterwards,
        # so a second pass takes them about the ensemble mean.
        do_gaps_differ = not np.isin(counts, (0, slab.count)).all()
        if (self.pilot and do_gaps_differ) or not np.array_equal(seen_first, exists):
            moments = map(ExternalReducer.node_moments, reducers, states)
            reducers, states = self._one_pass(exists, [[each.mean for each in of_group] for of_group in moments])
        if problem.scramblings and (do_gaps_differ or (problem.names and self.job.has_gaps)):
            warn_of_broken_design()
        elif problem.scramblings:
            reducers, states = self._one_pass(exists, scramblings=problem.scramblings)
        return [
            reducer.results(sums, slab.count, slab.effective_count(number)) if counts[number].any() else None
            for number, (reducer, sums) in enumerate(zip(reducers, states, strict=True))
        ]

    def _one_pass(
        self, exists: AnyArray, centres: Sequence[Sequence[AnyArray]] = (), scramblings: int = 0
    ) -> tuple[list[ExternalReducer], Sequence[States]]:
        reducers = [
            self._reducer(number, exists[number], centres[number] if centres else (), scramblings)
            for number in range(len(self.groups))
        ]
        try:
            return reducers, self._total(reducers)
        except UnexpectedGapsError:
            self.job = replace(self.job, has_gaps=True)
        return reducers, self._total(reducers)

    def _total(self, reducers: list[ExternalReducer]) -> Sequence[States]:
        return replace(self.job, reducers=reducers).total(self.problem.workers, self.is_alone)

    def _reducer(self, number: int, exists: AnyArray, centres: Sequence[AnyArray], scramblings: int) -> ExternalReducer:
        """Nodes that have no value in any realization are masked."""
        problem = self.problem
        group = self.groups[number]
        domain = problem.grid.with_mask(exists if exists.any() and not exists.all() else None)
        known = [self._known_mean(mean, group, domain) if exists.any() else np.zeros(()) for mean in problem.means]
        target = _target(problem.model, domain, known)
        parts = []
        for variable, known_mean in enumerate(known):
            key = (np.packbits(exists).tobytes(), variable)
            if key not in self.pairs:
                blank = Basis(np.zeros(()), False, has_node_pairs=problem.model is not None)
                self.pairs[key] = blank.with_pairs(domain, target.parts[variable], problem.options)
            if known_mean is not None:
                about = np.asarray(known_mean)
            else:
                about = centres[variable] if centres else self._pilot_mean(number, variable)
            basis = replace(self.pairs[key], centre=about, is_mean=known_mean is not None)
            if problem.node_weights is not None:
                weights = along(problem.node_weights.isel(group, missing_dims="ignore"), problem.ensemble.space)
                basis = weighted_basis(basis, np.broadcast_to(weights, domain.shape), domain)
            count = self.job.slab.count
            parts.append(
                Reducer(
                    problem.options, domain, basis, realizations=count, is_order_random=False, scramblings=scramblings
                )
            )
        return ExternalReducer(
            problem.names, parts, target, exists, self.job.slab.count, self.job.slab.weights is not None
        )

    def _known_mean(self, mean: Any, group: Group, domain: Domain) -> Array | None:
        if mean is None:
            return None
        if isinstance(mean, xr.DataArray):
            mean = mean.isel(group, missing_dims="ignore")
        return mean_on(mean, domain, self.problem.axes, self.problem.labels).values

    def _pilot_mean(self, number: int, variable: int) -> AnyArray:
        """A node that has no value in the pilot sample takes the average of the others."""
        assert self.pilot
        mean, seen = (array[number, variable] for array in self.pilot)
        return np.where(seen, mean, mean[seen].mean() if seen.any() else 0.0)


def _target(model: Covariance | None, domain: Domain, means: Sequence[Array | None]) -> LevelTarget:
    if model is None:
        return LevelTarget([Target() for _ in means], None, domain)
    joint = model.as_joint
    if joint is None:
        return LevelTarget([CovarianceTarget(model, domain, means[0])], None, domain)
    stacked = Stacked(joint=joint, deviations=joint.deviations)
    priors = [VariablePrior(stacked, number, domain, mean, 0.0) for number, mean in enumerate(means)]
    return LevelTarget(priors, joint, domain)


def warn_of_broken_design() -> None:
    log.warning(
        "The realizations follow a Sobol' design, but some are left out, reordered or have gaps, or they are pooled or "
        "weighted. The standard errors and the verdict treat them as independent, and may be wrong. Give consecutive, "
        "whole realizations."
    )


def scramblings_along(array: xr.DataArray, pooled: Sequence[Hashable], has_weights: bool) -> int:
    """If the data are our own realizations of a quasi-random design, and their scramblings can still be told apart."""
    for dim in pooled:
        numbers = array[dim]
        scramblings = numbers.attrs.get("scramblings")
        if not isinstance(scramblings, int | np.integer) or not 1 < scramblings <= MOST_SCRAMBLINGS:
            continue
        are_consecutive = numbers.dtype.kind in "iuf" and (np.diff(numbers.values) == 1).all()
        if are_consecutive and len(pooled) == 1 and not has_weights:
            return int(scramblings)
        warn_of_broken_design()
    return 0
