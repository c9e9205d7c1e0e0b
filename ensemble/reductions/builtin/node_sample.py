"""A verdict for fields whose model covariance costs too much to compute at all pairs of nodes.

That is so for a large grid with many observations. The verdict is then on a few pairs at each lag.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.domains.points import Points
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.builtin.covariance import LagCovariance
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.lines import Lags
from ensemble.reductions.reduction import Additive, Batch, Context, Results
from ensemble.reductions.targets.target import Target
from ensemble.reductions.verdict import ATTRIBUTES

# The model's covariance matrix of so many nodes has 32 MB.
_MOST_NODES = 2048
# More pairs hardly lower a lag's error, as those of one realization are correlated.
_MOST_PAIRS_AT_A_LAG = 64


@dataclass(frozen=True, eq=False)
class NodeSample(Additive):
    """The covariance by lag among some of the nodes."""

    nodes: AnyArray  # flat indices
    bins: tuple[PairBins, ...]  # their indices count within `nodes`

    @classmethod
    def on(cls, directions: Sequence[Lags], most_nodes: int | None) -> Self | None:
        """Pairs at the lags of the verdict's main test, in equal numbers. None if there are no pairs."""
        probed = [(lags, lags.probe_lags[1:]) for lags in directions]
        lag_count = sum(len(chosen) for _, chosen in probed)
        if not lag_count:
            return None
        count = int(np.clip(min(most_nodes or _MOST_NODES, _MOST_NODES) // (2 * lag_count), 1, _MOST_PAIRS_AT_A_LAG))
        pairs = [[lags.some_pairs(lag, count) for lag in chosen] for lags, chosen in probed]
        nodes = np.unique(np.hstack([at_lag for of_direction in pairs for at_lag in of_direction]))
        bins = []
        for (lags, chosen), of_direction in zip(probed, pairs, strict=True):
            within_sample = [nodes.searchsorted(at_lag) for at_lag in of_direction]
            bins.append(PairBins.of(lags.name, len(nodes), within_sample, [*lags.distances[chosen]]))
        return cls(nodes, tuple(bins))

    def _as_points(self, grid: Domain) -> Domain:
        """Only their number and the unit of length matter, as the bins hold the distances."""
        return Points(x=np.arange(len(self.nodes)), units=grid.length_units)

    def _at_nodes(self, values: AnyArray, grid: Domain) -> AnyArray:
        return np.asarray(np.broadcast_to(values, grid.shape).flat[self.nodes])

    def of(self, batch: Batch) -> Any:
        values = batch.values.reshape(len(batch.values), -1)[:, self.nodes]
        centre = self._at_nodes(batch.centre, batch.grid)
        sample = Batch(values, batch.first, centre, self._as_points(batch.grid), scramblings=batch.scramblings)
        return LagCovariance(self.bins).of(sample)

    def finish(self, state: Any, context: Context, results: Results) -> None:
        if "verdict" in results.attributes:  # a long run can afford the whole target
            return
        target = _TargetAtNodes(context.target, self.nodes)
        offset = None if context.offset is None else self._at_nodes(context.offset, context.grid)
        errors = context.mean_errors
        errors = None if errors is None else errors.reshape(len(errors), -1)[:, self.nodes]
        context = replace(context, grid=self._as_points(context.grid), target=target, offset=offset, mean_errors=errors)
        of_sample = Results()
        LagCovariance(self.bins).finish(state, context, of_sample)
        if "verdict" in of_sample.attributes:
            results.attributes |= {key: of_sample.attributes[key] for key in ATTRIBUTES if key in of_sample.attributes}
            results.attributes["verdict_nodes"] = len(self.nodes)


class _TargetAtNodes(Target):
    def __init__(self, whole: Target, nodes: AnyArray) -> None:
        self.error = whole.error
        self._matrix = whole.kept_between(nodes)

    @property
    def variance(self) -> Array | None:
        return None if self._matrix is None else self._matrix.diagonal()

    def at_pairs(self, first: AnyArray, second: AnyArray) -> Array | None:
        return None if self._matrix is None else self._matrix[first, second]
