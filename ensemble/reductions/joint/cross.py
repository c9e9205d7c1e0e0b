"""The sample cross-covariances by lag, with their standard errors and their part of the verdict."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ensemble.core.wording import along_direction
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.lags import Lags
from ensemble.reductions.joint.targets import JointTarget, cross_products
from ensemble.reductions.moments import Moments
from ensemble.reductions.reduction import Batch, Centring, Context, Variable, variable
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

    def _curves(self, batches: Sequence[Batch]) -> list[Array]:
        return [cross_products(self.directions, batches[i], batches[j]) for i, j in self.pairs]

    def _probes(self, curves: Array) -> Array:
        """The value at lag 0, and the changes between lags that grow geometrically."""
        firsts = np.cumsum([0, *(lags.lags for lags in self.directions)])
        pairs = zip(firsts, self.directions, strict=False)
        return np.hstack([curves[:, :1], *(np.diff(curves[:, first + lags.probe_lags]) for first, lags in pairs)])

    def add(self, state: CrossState | None, batches: Sequence[Batch]) -> CrossState:
        first, scramblings = batches[0].first, batches[0].scramblings
        new = tuple(
            (batches[0].moments(curves), CoMoments.of(self._probes(curves), first, scramblings))
            for curves in self._curves(batches)
        )
        return new if state is None else self.merge(state, new)

    def merge(self, earlier: CrossState, later: CrossState) -> CrossState:
        return tuple((a[0] + b[0], a[1] + b[1]) for a, b in zip(earlier, later, strict=True))

    def _target(self, by_lag: ByLag, i: int, j: int) -> Array:
        found = ((by_lag(i, j, lags), lags) for lags in self.directions)
        return np.concatenate([np.full(lags.lags, np.nan) if target is None else target for target, lags in found])

    def variables(
        self, state: CrossState, key: str, by_lag: ByLag, centrings: Sequence[Centring] = ()
    ) -> dict[str, Variable]:
        """`centrings` are those of the variables, if their centres are not the true means."""
        estimates = np.array([moments.mean for moments, _ in state])
        if centrings:
            products = self._curves([Batch(item.fields, 0, np.zeros(()), self.grid) for item in centrings])
            estimates = centrings[0](estimates, np.stack(products, axis=1))
        scale = " before the transforms" * key.startswith("gaussian")
        columns = {
            key: (estimates, f"sample cross-covariance{scale}"),
            f"{key}_stderr": ([moments.standard_error for moments, _ in state], "its Monte Carlo standard error"),
        }
        if np.isfinite(targets := np.array([self._target(by_lag, *pair) for pair in self.pairs])).any():
            columns[f"{key}_target"] = targets, f"cross-covariance of the model{scale}"
        exists = np.arange(max(lags.lags for lags in self.directions)) < np.array(
            [[lags.lags] for lags in self.directions]
        )
        found = {}
        for name, (rows, meaning) in columns.items():
            table = np.full((len(state), *exists.shape), np.nan)
            table[:, exists] = rows
            found[name] = variable(("pair", "direction", "lag"), table, meaning)
        return found

    def verdicts(self, state: CrossState, target: JointTarget) -> list[dict[str, Any]]:
        """One for each pair whose model is known. The values must be Gaussian, and the centres their true means."""
        found = []
        for (i, j), (moments, probes) in zip(self.pairs, state, strict=True):
            if not np.isfinite(curve := self._target(target.gaussian_cross, i, j)).any():
                continue
            scale = math.sqrt((target.gaussians[i].scale or 1.0) * (target.gaussians[j].scale or 1.0))
            context = Context(self.grid, probes.count, target, np.zeros(()), None, probes.count, scale)
            subject = f"the cross-covariance of {self.names[i]} and {self.names[j]}"
            lag_names = [
                f"{subject} at lag {lag} {along_direction(lags.name)}"
                for lags in self.directions
                for lag in range(lags.lags)
            ]
            names = [f"{subject} at lag 0"] + [
                f"the change in {subject} from lag {near} to lag {far} {along_direction(lags.name)}"
                for lags in self.directions
                for near, far in pairwise(lags.probe_lags)
            ]
            errors, differences = moments.verdict_error, self._probes((moments.mean - curve)[None])[0]
            every_lag = compare_largest(moments.mean, errors, probes.count, curve, lag_names.__getitem__, context)
            found.append(verdict([every_lag, compare_probes(probes, differences, names, context)], context))
        return found
