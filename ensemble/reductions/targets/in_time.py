"""The kriging variance and covariance of a field in time, step by step.

The covariances of the observations with the nodes at one step are R C. Here C holds each structure's covariances of the
stations with the nodes, which are the same at all steps, and R is sparse and holds the correlations in time. So a step
costs the square of the stations for each node, however many readings each has.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ensemble.conditioning.in_time.conditioner import ConditionerInTime
from ensemble.conditioning.in_time.model import correlation_in_time
from ensemble.core.costs import BLAS_COST
from ensemble.covariances.coregionalization import Stacked
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_nodes
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.operators.dense import cross_covariance
from ensemble.reductions.lags.lines import Lines, mean_products
from ensemble.reductions.targets.kriging import KrigingTarget
from ensemble.reductions.targets.target import CovarianceTarget

# The targets of one step may cost as much as so many realizations of it, or else these nominal nanoseconds. That does
# not depend on the size of a run, so a run that grows keeps its targets.
_REALIZATIONS = 100
_LEAST_BUDGET = 2e7
# Nominal nanoseconds for each row of corrections and each pair of nodes, in the covariance by lag.
_LAG_COST = 10.0
# The covariances of the stations with the nodes are kept, so they have at most this many values.
_MOST_VALUES = 2**23
_FEWEST_NODES = 16
# A smaller correlation in time counts as none.
_NEGLIGIBLE = 1e-12


class KrigingInTime:
    """Of all variables on one level. The covariance by lag will take so many `pairs` of nodes."""

    def __init__(self, stacked: Stacked, generator: Generator, level: int, grid: Domain, pairs: int) -> None:
        assert isinstance(generator.conditioner, ConditionerInTime)
        self.stacked = stacked
        self.generator = generator
        self.level = level
        self.grid = grid
        self.conditioner = generator.conditioner
        data = self.conditioner.data.on_nodes(grid)
        self._steps = data.places[-2]
        # Here a station is one variable at one place.
        stations, of_each = np.unique(np.column_stack([*data.positions, data.variables]), axis=0, return_inverse=True)
        self._stations = stations
        self._station_of_each = of_each.ravel()
        self.columns = len(stations) * len(stacked.joint.structures)
        self.rows = min(self.columns, len(data))

        self.budget = max(_LEAST_BUDGET, _REALIZATIONS * generator.gaussian_fields.cost(level))
        for_each_node = self.rows * (_LAG_COST / 2 + BLAS_COST * self.columns)
        most = min(self.budget / for_each_node, _MOST_VALUES / self.columns / generator.variable_count)
        self.sampled_nodes = None if grid.size <= max(most, _FEWEST_NODES) else max(int(most), _FEWEST_NODES)
        self.nodes = existing_nodes(grid, self.sampled_nodes) if self.sampled_nodes else np.arange(grid.size)
        self.has_covariances = not self.sampled_nodes and _LAG_COST * self.rows * pairs <= 2 * self.budget

    def with_stations(self, variable: int, nodes: AnyArray) -> Array:
        """C: a row for each structure and station, and a column for each of the nodes."""
        *positions, variables = self._stations.T.copy()
        joint = self.stacked.joint
        parts = [
            (np.array(matrix[variable]) / self.stacked.deviations)[variables.astype(int), None]
            * cross_covariance(structure, self.grid, positions, nodes)
            for structure, matrix in zip(joint.structures, joint.matrices, strict=True)
        ]
        return np.vstack(parts)

    @cached_property
    def _with_own_nodes(self) -> list[Array]:
        return [self.with_stations(variable, self.nodes) for variable in range(self.generator.variable_count)]

    def _whitened(self, correlations: Array) -> Array:
        near = np.flatnonzero(correlations > _NEGLIGIBLE)
        shape = (len(self._stations), len(correlations))
        spread = sparse.csr_array((correlations[near], (self._station_of_each[near], near)), shape)
        return np.asarray(spread @ self._whitening_by_observation).T

    @cached_property
    def _whitening_by_observation(self) -> Array:
        return np.ascontiguousarray(self.conditioner.system.whitening.T)

    @cached_property
    def _of_constant(self) -> Array:
        return self._whitened(np.ones(len(self._steps)))

    def whitened(self, step: int) -> Array:
        """W R, where W whitens the observations."""
        parts = [
            self._of_constant if scale == math.inf else self._whitened(correlation_in_time(self._steps - step, scale))
            for scale in self.conditioner.timescales
        ]
        return np.hstack(parts)

    def of_mean(self, white: Array, cross: Array, variable: int, nodes: AnyArray, step: int) -> Array:
        """Rows B, such that an unknown mean adds BᵀB to the covariance. `white` is W R, and `cross` is C."""
        system = self.conditioner.system
        if system.data.mean_is_known:
            return np.zeros((1, len(nodes)))
        by_variable = self.generator.site.terms(Nodes(self.level, None, np.array([step])))
        terms = [
            np.broadcast_to(term, (1, *self.grid.shape)).flat[nodes] if number == variable else np.zeros(len(nodes))
            for number, of_variable in enumerate(by_variable)
            for term in of_variable
        ]
        estimator = system.least_squares
        return np.asarray(estimator.factor() @ (np.array(terms) - estimator.probes @ white @ cross))

    def is_out_of_reach(self, step: int) -> bool:
        """Whether only the structures that are constant in time still feel the observations."""
        longest = max((scale for scale in self.conditioner.timescales if scale < math.inf), default=0.0)
        return bool(correlation_in_time(np.abs(self._steps - step).min(keepdims=True), longest)[0] <= _NEGLIGIBLE)

    def at(self, step: int, priors: Sequence[CovarianceTarget], means: Sequence[Array]) -> list["KrigingAtStep"]:
        """The target of each Gaussian variable, whose kriging mean at this step is given."""
        white = self.whitened(step)
        square = np.linalg.qr(white, mode="r") if len(white) > self.columns else white
        targets = []
        for variable, cross in enumerate(self._with_own_nodes):
            corrections = [square @ cross, self.of_mean(white, cross, variable, self.nodes, step)]
            targets.append(KrigingAtStep(self, priors[variable], means[variable], corrections))
        return targets


class KrigingAtStep(KrigingTarget):
    """Its corrections are given, at the nodes of `kriging`."""

    def __init__(self, kriging: KrigingInTime, prior: CovarianceTarget, mean: Array, corrections: list[Array]) -> None:
        self.kriging = kriging
        self.prior = prior
        self.data = kriging.conditioner.data
        self.error = kriging.generator.error(kriging.level)
        self.mask = prior.mask
        self.sampled_nodes = kriging.sampled_nodes
        self.mean = mean
        self.all_corrections = corrections
        self._affordable_nodes = 0.0

    @property
    def has_covariances(self) -> bool:
        return self.kriging.has_covariances

    @cached_property
    def variance(self) -> Array:
        explained, of_mean = (np.einsum("ij,ij->j", rows, rows) for rows in self.all_corrections)
        changes = np.full(self.prior.grid.shape, np.nan)
        changes.flat[self.kriging.nodes] = of_mean - explained
        return np.asarray(np.maximum(self.prior.variance + changes, 0))

    def along(self, lines: Lines) -> Array | None:
        prior = self.prior.by_lag(lines)  # which is kept for all steps
        if prior is None or not self.has_covariances:
            return None
        explained, of_mean = (mean_products(lines, rows, self.prior.grid) for rows in self.all_corrections)
        return np.asarray(prior + of_mean - explained)

    def lognormal_along(self, lines: Lines, means: Array, slope: float) -> Array | None:
        is_affordable = self.kriging.rows * self.prior.grid.size * lines.lags <= self.kriging.budget
        return super().lognormal_along(lines, means, slope) if is_affordable else None
