"""The sample cross-covariances by lag, with their standard errors and their part of the verdict."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.core.wording import along_direction
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.covariance import by_direction, probe_changes
from ensemble.reductions.lags.lines import Lags
from ensemble.reductions.moments import Moments, WeightedMoments
from ensemble.reductions.reduction import Batch, Centring, Context, variable
from ensemble.reductions.scramblings import moments_of
from ensemble.reductions.targets.of_variables import LevelTarget, cross_products
from ensemble.reductions.verdict import CoMoments, compare_largest, compare_probes, verdict

# For each pair of variables: the moments of its curves, one direction after the other, and those of its probes.
CrossState = tuple[tuple[Moments, CoMoments], ...]
ByLag = Callable[[int, int, Lags], Array | None]


@dataclass(frozen=True, eq=False)
class CrossCovariance:
    """A lag and its opposite are taken together, since the linear model of coregionalization makes them equal."""

    names: tuple[str, ...]
    grid: Domain
    directions: tuple[Lags, ...]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.names)), 2))

    def pair_coordinate(self) -> LabelledArray:
        labels = [f"{self.names[i]}-{self.names[j]}" for i, j in self.pairs]
        return variable(("pair",), np.array(labels, object), "pair of variables")

    def curves(self, batches: Sequence[Batch]) -> list[Array]:
        return [cross_products(self.directions, batches[i], batches[j]) for i, j in self.pairs]

    def _probes(self, curves: Array) -> Array:
        """The value at lag 0, and the changes between lags that grow geometrically."""
        return np.hstack([curves[:, :1], probe_changes(self.directions, curves)])

    def add(self, state: CrossState | None, batches: Sequence[Batch]) -> CrossState:
        batch = batches[0]
        return self.add_curves(state, self.curves(batches), batch.first, batch.scramblings, batch.weights)

    def add_curves(
        self,
        state: CrossState | None,
        curves: Sequence[Array],
        first: int,
        scramblings: int = 0,
        weights: Array | None = None,
    ) -> CrossState:
        """Each pair has a row of mean products for each realization from `first` on."""
        added = tuple(
            (
                moments_of(rows, first, scramblings) if weights is None else WeightedMoments.of_rows(rows, weights),
                CoMoments.of(self._probes(rows), first, scramblings),
            )
            for rows in curves
        )
        return added if state is None else self.merge(state, added)

    def merge(self, earlier: CrossState, later: CrossState) -> CrossState:
        return tuple(
            (moments + later_moments, probes + later_probes)
            for (moments, probes), (later_moments, later_probes) in zip(earlier, later, strict=True)
        )

    def _target(self, by_lag: ByLag, i: int, j: int) -> Array:
        """NaN where it is not known."""
        curves = []
        for lags in self.directions:
            curve = by_lag(i, j, lags)
            curves.append(np.full(lags.lags, np.nan) if curve is None else curve)
        return np.concatenate(curves)

    def _estimates(self, state: CrossState, centrings: Sequence[Centring]) -> Array:
        """A curve for each pair. `centrings` are those of the variables, if their centres are not the true means."""
        estimates = np.array([moments.mean for moments, _ in state])
        if not centrings:
            return estimates
        products = self.curves([Batch(centring.fields, 0, np.zeros(()), self.grid) for centring in centrings])
        return centrings[0](estimates, np.stack(products, axis=1))

    def variables(
        self, state: CrossState, key: str, by_lag: ByLag, centrings: Sequence[Centring] = ()
    ) -> dict[str, LabelledArray]:
        estimates = self._estimates(state, centrings)
        errors = np.array([moments.standard_error for moments, _ in state])
        targets = np.array([self._target(by_lag, *pair) for pair in self.pairs])

        def by_pair(curves: Array, long_name: str) -> LabelledArray:
            tables = np.array([by_direction(self.directions, curve) for curve in curves])
            return variable(("pair", "direction", "lag"), tables, long_name)

        stage = " before the transforms" if key.startswith("gaussian") else ""
        variables = {
            key: by_pair(estimates, f"sample cross-covariance{stage}"),
            f"{key}_stderr": by_pair(errors, "its Monte Carlo standard error"),
        }
        if np.isfinite(targets).any():
            variables[f"{key}_target"] = by_pair(targets, f"cross-covariance of the model{stage}")
        return variables

    def verdicts(
        self, state: CrossState, target: LevelTarget, centrings: Sequence[Centring] = ()
    ) -> list[dict[str, Any]]:
        """One for each pair whose model is known. The values must be Gaussian."""
        verdicts = []
        for (i, j), (moments, probes), estimate in zip(
            self.pairs, state, self._estimates(state, centrings), strict=True
        ):
            curve = self._target(target.gaussian_cross, i, j)
            if not np.isfinite(curve).any():
                continue
            scale = math.sqrt((target.gaussians[i].scale or 1.0) * (target.gaussians[j].scale or 1.0))
            context = Context(self.grid, probes.count, target, np.zeros(()), None, probes.count, scale)
            lag_names, probe_names = self._names(f"the cross-covariance of {self.names[i]} and {self.names[j]}")
            errors = moments.verdict_error
            every_lag = compare_largest(estimate, errors, probes.count, curve, lag_names.__getitem__, context)
            differences = self._probes((estimate - curve)[None])[0]
            verdicts.append(verdict([every_lag, compare_probes(probes, differences, probe_names, context)], context))
        return verdicts

    def _names(self, subject: str) -> tuple[list[str], list[str]]:
        """What a verdict calls each lag, and each probe."""
        lag_names = []
        probe_names = [f"{subject} at lag 0"]
        for lags in self.directions:
            along = along_direction(lags.name)
            lag_names += [f"{subject} at lag {lag} {along}" for lag in range(lags.lags)]
            for near, far in pairwise(lags.probe_lags):
                probe_names.append(f"the change in {subject} from lag {near} to lag {far} {along}")
        return lag_names, probe_names
