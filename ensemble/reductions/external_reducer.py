"""The reducer of an ensemble that another program made, where a value may be missing, and may have a weight."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.builtin.covariance import by_direction
from ensemble.reductions.builtin.cross_covariance import CrossCovariance, CrossState
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.lines import Lags, Lines
from ensemble.reductions.lags.weighted import WeightedBins, WeightedLines, roots_of
from ensemble.reductions.level_reducer import LevelReducer
from ensemble.reductions.moments import Moments, WeightedMoments, ratio
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis, Reducer, States
from ensemble.reductions.reduction import Batch, Centring, Results
from ensemble.reductions.scramblings import design_attributes
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.variable_names import joined
from ensemble.reductions.verdict import CoMoments, overall_verdict
from ensemble.reductions.weighted import weighted

# A number of pairs below this share of the nodes is what an FFT leaves of zero.
_ROUNDING = 1e-12
_NO_VERDICT = "There is no verdict, since its tests are not built for realizations with weights."


class _CrossWithGaps(CrossCovariance):
    """Also for variables that lack other values each. A pair of nodes counts where it has both."""

    def _sums(self, first: Array, second: Array) -> Array:
        """By row and lag, the sum of (a(s) b(t) + a(t) b(s)) / 2. Making b as large as a keeps the rounding small."""
        size = math.sqrt(ratio((first**2).sum(), (second**2).sum(), 1.0)) or 1.0
        sums = [lags.products(first + size * second) - lags.products(first - size * second) for lags in self.directions]
        return np.hstack(sums) / (4 * size)

    def _means(self, batches: Sequence[Batch]) -> Iterator[tuple[Array, Array]]:
        """For each pair of variables, the mean products and the number of pairs."""
        for i, j in self.pairs:
            pairs = self._sums(*(np.asarray(batches[number].present, float) for number in (i, j)))
            pairs[pairs < _ROUNDING * self.grid.size] = 0.0
            yield ratio(self._sums(batches[i].deviations, batches[j].deviations), pairs), pairs

    def add_with_gaps(self, state: CrossState | None, batches: Sequence[Batch]) -> CrossState:
        weights = np.ones(len(batches[0].values)) if batches[0].weights is None else batches[0].weights
        added = tuple(
            (WeightedMoments.of_rows(means, weights, pairs), CoMoments.of(self._probes(means)))
            for means, pairs in self._means(batches)
        )
        return added if state is None else self.merge(state, added)

    def _estimates(self, state: CrossState, centrings: Sequence[Centring]) -> Array:
        if not np.ndim(state[0][0].weight):
            return super()._estimates(state, centrings)
        estimates = np.array([np.where(moments.weight > 0, moments.mean, np.nan) for moments, _ in state])
        if not centrings:
            return estimates
        offsets = [
            Batch(each.fields, 0, np.zeros(()), self.grid, present=np.isfinite(each.fields)) for each in centrings
        ]
        return centrings[0](estimates, np.stack([means for means, _ in self._means(offsets)], axis=1))


class ExternalReducer(LevelReducer):
    """`exists` is True at the nodes that are expected to have values."""

    def __init__(
        self,
        names: tuple[str, ...],
        parts: Sequence[Reducer],
        target: LevelTarget,
        exists: AnyArray,
        count: int,
        has_weights: bool,
    ) -> None:
        super().__init__(names, parts)
        self.cross: _CrossWithGaps = _CrossWithGaps(names, self.cross.grid, self.cross.directions)
        self.target: LevelTarget | None = target
        self.exists = exists
        self.has_weights = has_weights
        for part in parts if has_weights else ():
            part.reductions = [weighted(reduction, count) for reduction in part.reductions]

    def __getstate__(self) -> dict[str, Any]:
        """Only the driver needs the model."""
        return vars(self) | {"target": None}

    def finds_unexpected_gaps(self, values: AnyArray, has_gaps: bool) -> bool:
        """Without `has_gaps`, only several variables may have any: those of the mask."""
        return not has_gaps and bool((np.isfinite(values) != (self.exists if self.names else True)).any())

    def add_rows(
        self, states: States | None, values: AnyArray, first: int, has_gaps: bool, weights: Array | None
    ) -> States:
        # Scramblings need the gaps to be those of the mask, which every reduction allows for.
        if not has_gaps or self.parts[0].scramblings:
            return self.add(states, values, first, None, None, weights)
        batches = []
        for number, part in enumerate(self.parts):
            rows = np.ascontiguousarray(values[:, number])
            batches.append(Batch(rows, first, part.basis.centre, part.grid, present=np.isfinite(rows), weights=weights))
        of_variables, of_pairs = self._split(states) if states else ((None,) * len(batches), (None,))
        added = list(map(Reducer.add_batch, self.parts, of_variables, batches))
        return self._join(added, [self.cross.add_with_gaps(of_pairs[0], batches)] if self.names else [])

    def node_moments(self, states: States) -> list[Moments]:
        """Those of each variable."""
        return [sums[0] for sums in self._split(states)[0]]

    def counts(self, states: States) -> AnyArray:
        """How many values each variable has at each node."""
        counts = (getattr(moments, "count", moments.weight) for moments in self.node_moments(states))
        return np.array([np.where(self.exists | bool(np.ndim(count)), count, 0) for count in counts])

    def _together_with_gaps(self, states: States, alone: list[Results], effective_count: float) -> Results:
        """The verdict is on each variable alone, since the tests of the cross-covariances need whole realizations."""
        assert self.target
        results = joined(self.names, alone)
        results.coordinates["pair"] = self.cross.pair_coordinate()
        (state,) = self._split(states)[1]
        centrings = []
        if not all(part.basis.is_mean for part in self.parts):
            for part, moments in zip(self.parts, self.node_moments(states), strict=True):
                offset = np.where(moments.weight > 0, moments.mean - part.basis.centre, np.nan)
                centrings.append(Centring.of(offset, None, effective_count))
        results.variables |= self.cross.variables(state, "cross_covariance", self.target.cross, centrings)
        named = zip(self.names, alone, strict=True)
        verdicts = [(f"In {name}: ", part.attributes) for name, part in named if "verdict" in part.attributes]
        results.attributes |= overall_verdict(verdicts)
        return results

    def results(self, states: States, count: int, effective_count: Any) -> Results:
        assert self.target
        alone = self.finish_each(states, effective_count, self.target)
        if self.names and np.ndim(self.node_moments(states)[0].weight):
            results = self._together_with_gaps(states, alone, effective_count)
        else:
            results = self.together(states, self.target, alone)
        results.attributes |= {"realizations": count} | design_attributes(self.node_moments(states)[0])
        basis = self.parts[0].basis
        if isinstance(basis, _WeightedBasis) and "pairs" in results.coordinates:
            plain = [_without_weights(lags) for lags in self.parts[0].covariance.directions]
            pairs = np.nan_to_num(by_direction(plain, np.concatenate([lags.pairs for lags in plain])))
            results.coordinates["pairs"] = results.coordinates["pairs"]._replace(values=pairs.astype(np.int64))
        if self.has_weights:
            results.attributes["effective_realizations"] = effective_count
            of_verdicts = [key for key in results.attributes if key.endswith(("verdict", "p_value", "verdict_reason"))]
            for key in of_verdicts:
                del results.attributes[key]
            if of_verdicts:
                results.attributes["verdict_reason"] = _NO_VERDICT
        return results


@dataclass(frozen=True, eq=False, kw_only=True)
class _WeightedBasis(Basis):
    roots: Array

    def directions(self, grid: Domain, options: StatisticsOptions) -> tuple[Lags, ...]:
        plain = super().directions(grid, options)
        return self.bins or tuple(WeightedLines(**_fields_of(lines, Lines), roots=self.roots) for lines in plain)


def weighted_basis(basis: Basis, weights: Array, grid: Domain) -> Basis:
    """With lags whose nodes have these weights."""
    roots = roots_of(weights, grid.mask)
    bins = tuple(WeightedBins(**_fields_of(each, PairBins), roots=roots) for each in basis.bins)
    return _WeightedBasis(**_fields_of(replace(basis, bins=bins), Basis), roots=roots)


def _without_weights(lags: Lags) -> Lags:
    kind = Lines if isinstance(lags, Lines) else PairBins
    return kind(**_fields_of(lags, kind))


def _fields_of(value: object, kind: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(kind)}
