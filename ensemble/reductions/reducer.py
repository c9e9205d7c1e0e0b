"""All the reductions of one variable on one level, in one pass."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_count, existing_values, masked
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.builtin.covariance import GaussianVerdict, LagCovariance
from ensemble.reductions.builtin.levels import LevelDifference
from ensemble.reductions.builtin.node_pairs import NodePairs
from ensemble.reductions.builtin.node_sample import NodeSample
from ensemble.reductions.builtin.nodes import NodeMoments
from ensemble.reductions.custom import CustomReduction
from ensemble.reductions.lags.bins import PairBins, binned_pairs
from ensemble.reductions.lags.lines import Lags, directions
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Additive, Batch, Context, Reduction, Results, Setting, variable
from ensemble.reductions.scramblings import ScrambledMoments
from ensemble.reductions.targets.target import Target

# Where the true mean is unknown, sums are taken about the mean of this many first realizations, the pilot sample.
PILOT = 32
# About the most values that one task makes, where a reduction keeps them.
_VALUES_IN_A_TASK = 2**24

States = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Basis(Saveable):
    """What a level's sums are taken about. It must stay the same for as long as they are added to."""

    centre: AnyArray
    is_mean: bool  # whether the centre is the true mean, or only close to it
    quantiles: Saveable | None = None  # only in old checkpoints: see storage/released/statistics.py
    has_node_pairs: bool = False  # whether the states include `NodePairs`, which those of the first release lack
    bins: tuple[PairBins, ...] = ()  # the pairs of scattered nodes. The first release had only lag 0 for those.
    sample: NodeSample | None = None  # what the verdict falls back on

    @classmethod
    def of(cls, mean: Array | None, pilot: Callable[[], Iterable[AnyArray]]) -> "Basis":
        if mean is not None:
            return cls(np.asarray(mean), True, has_node_pairs=True)
        moments = reduce(add, (Moments.of(values, np.isfinite(values).astype(float)) for values in pilot()))
        # A node that has no value in the pilot sample takes the average of the others.
        seen = moments.weight > 0
        centre = np.where(seen, moments.mean, moments.mean[seen].mean() if seen.any() else 0.0)
        return cls(centre, False, has_node_pairs=True)

    def with_pairs(self, grid: Domain, target: Target, options: StatisticsOptions) -> "Basis":
        """With the samples of pairs that this domain and this model need."""
        basis = self
        if options.bins or not grid.axes:
            basis = replace(self, bins=binned_pairs(grid, target.scaling, options.max_lag + 1))
        if not target.is_costly_by_lag:
            return basis
        return replace(basis, sample=NodeSample.on(basis.directions(grid, options), target.sampled_nodes))

    def directions(self, grid: Domain, options: StatisticsOptions) -> tuple[Lags, ...]:
        if grid.axes and not self.bins:
            return directions(grid, options.max_lag + 1)
        return self.bins or (PairBins.of(grid.names[0], existing_count(grid), [], []),)


class MergesStates(Protocol):
    """What the driver needs of a reducer."""

    @property
    def keeps_values(self) -> bool: ...

    @property
    def task_state_bytes(self) -> int: ...

    def merge(self, earlier: States, later: States) -> States: ...


class Reducer:
    """Applies every reduction that is asked for to one variable. Its states are a tuple, with one state for each."""

    def __init__(
        self,
        options: StatisticsOptions,
        grid: Domain,
        basis: Basis,
        level: int = 0,
        gaussian_mean: Array | None = None,
        realizations: int | None = None,
        is_order_random: bool = True,
        scramblings: int = 0,
        further: Sequence[Reduction] = (),
    ) -> None:
        self.scramblings = scramblings
        setting = Setting(grid, level, basis.directions(grid, options), realizations, is_order_random)
        self.grid = grid
        self.basis = basis
        self.gaussian_mean = gaussian_mean
        self.covariance = LagCovariance(setting.directions, options.biased)
        # Checkpoints hold the states in this order.
        self.reductions: list[Reduction] = [NodeMoments(), self.covariance]
        if level:
            self.reductions.append(LevelDifference())
        self.reductions += [*options.reductions(setting), *further]
        tests: list[Additive] = [basis.sample] if basis.sample else []
        if basis.has_node_pairs:
            tests.append(NodePairs.on(grid))
        if gaussian_mean is None:
            self.reductions += tests
        else:
            self.reductions += [GaussianVerdict(test, gaussian_mean) for test in (self.covariance, *tests)]
        self.reductions += map(CustomReduction, options.custom or ())

    @property
    def keeps_values(self) -> bool:
        return any(reduction.keeps_values for reduction in self.reductions)

    @property
    def state_bytes(self) -> int:
        """The memory of the states of all realizations."""
        return sum(map(self._bytes_of, self.reductions))

    def _bytes_of(self, reduction: Reduction) -> int:
        return reduction.state_bytes(self.grid.size) + self.scramblings * reduction.scrambling_bytes(self.grid.size)

    @property
    def task_state_bytes(self) -> int:
        """The memory of the states of one task."""
        nodes = self.grid.size
        return sum(
            8 * max(nodes, _VALUES_IN_A_TASK) if reduction.keeps_values else self._bytes_of(reduction)
            for reduction in self.reductions
        )

    def add(self, states: States | None, values: AnyArray, first: int, has_gaps: bool = False) -> States:
        present = np.isfinite(values) if has_gaps else None
        return self.add_batch(states, Batch(values, first, self.basis.centre, self.grid, present=present))

    def add_batch(self, states: States | None, batch: Batch) -> States:
        pairs = zip(self.reductions, states or [None] * len(self.reductions), strict=True)
        return tuple(reduction.add(state, batch) for reduction, state in pairs)

    def merge(self, earlier: States, later: States) -> States:
        triples = zip(self.reductions, earlier, later, strict=True)
        return tuple(reduction.merge(first, second) for reduction, first, second in triples)

    def scale(self, states: States, target: Target) -> float:
        """The variance that errors are divided by: the model's largest, else the ensemble's mean one."""
        by_lag, _ = states[1]
        return target.scale or float(np.nan_to_num(by_lag.mean[0])) or 1.0

    def standard_error(self, states: States, of: str, target: Target) -> float:
        """The largest, of the covariance over the variance or of the mean over the standard deviation."""
        if of == "mean":
            largest = np.max(existing_values(states[0].standard_error, self.grid.mask))
            return float(largest / np.sqrt(self.scale(states, target)))
        return self.covariance.standard_error(states[1]) / self.scale(states, target)

    def _variance_about_mean(self, moments: Moments) -> Array:
        if not self.basis.is_mean:
            return moments.variance
        return np.asarray(ratio(moments.squares, moments.weight) + np.abs(moments.mean - self.basis.centre) ** 2)

    def correlation(self, variance: Array, results: Results) -> LabelledArray:
        """A bin's pairs may lie where the variance is unusual, as a globe's closest pairs all lie near its poles.

        Its covariance then cannot be compared with that at lag 0, but its correlation can.
        """
        deviations = masked(np.sqrt(variance), self.grid.mask, 0.0)
        dims, covariance, _ = results.variables["covariance"]
        correlation = np.full_like(covariance, np.nan)
        for row, bins in enumerate(self.basis.bins):
            correlation[row, : bins.lags] = ratio(covariance[row, : bins.lags], bins.spreads(deviations))
        return variable(dims, correlation, "covariance over the mean product of the pairs' standard deviations")

    def finish(self, states: States, count: int, target: Target) -> Results:
        moments = states[0]
        mean = np.where(moments.weight > 0, moments.mean, np.nan)
        offset = None if self.basis.is_mean else np.nan_to_num(mean - self.basis.centre)
        errors = moments.errors if isinstance(moments, ScrambledMoments) else None
        context = Context(self.grid, count, target, mean, offset, moments.weight, self.scale(states, target), errors)
        results = Results({}, dict(self.grid.coordinates()), {"realizations": count})
        for reduction, state in zip(self.reductions, states, strict=True):
            reduction.finish(state, context, results)
        if self.basis.bins:
            results.variables.setdefault("correlation", self.correlation(self._variance_about_mean(moments), results))
        if target.why_unknown:
            results.attributes["verdict_reason"] = target.why_unknown
        for name, (dims, values, attributes) in results.variables.items():
            if dims[-len(self.grid.dims) :] == self.grid.dims:
                if values.dtype.kind != "i" and values.shape[-len(self.grid.dims) :] == self.grid.shape:
                    values = masked(values, self.grid.mask)  # but counts stay whole numbers
                results.variables[name] = LabelledArray(dims, values, attributes | self.grid.field_attributes())
        return results
