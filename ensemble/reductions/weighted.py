"""The reductions of realizations that have weights, as those of an ensemble from elsewhere may.

Weights say how much each realization counts, and are no numbers of repeats: their scale makes no difference. They
arrive scaled so that Σw = Σw², which is then the effective number of realizations (Kish's), and takes the place of the
count in Bessel's factor. The covariances and the spectrum take `Batch.weights` themselves.
"""

from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.reductions.builtin.matrix import Matrix
from ensemble.reductions.builtin.nodes import Exceedance, NodeMoments, Shape
from ensemble.reductions.builtin.quantiles import NodeQuantiles
from ensemble.reductions.moments import Moments, WeightedMoments, ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Reduction, Results, variable

# A cumulative weight that falls short of a probability by this share reaches it but for rounding.
_ROUNDING = 1e-12


def _weights(batch: Batch) -> Array:
    assert batch.weights is not None
    return batch.weights


@dataclass(frozen=True)
class WeightedNodeMoments(Additive):
    def of(self, batch: Batch) -> WeightedMoments:
        return WeightedMoments.of_rows(batch.values, _weights(batch), batch.present)

    def finish(self, state: WeightedMoments, context: Context, results: Results) -> None:
        NodeMoments().finish(Moments(state.count, state.mean, state.squares), context, results)
        dims = context.grid.dims
        results.variables["variance"] = results.variables["variance"]._replace(values=state.variance)
        results.variables["mean_stderr"] = variable(dims, state.standard_error, "standard error of the mean")

    def state_bytes(self, nodes: int) -> int:
        return 56 * nodes


@dataclass(frozen=True)
class WeightedShape(Shape):
    def of(self, batch: Batch) -> tuple[Array, ...]:
        return tuple(np.tensordot(_weights(batch), batch.deviations**power, 1) for power in (1, 2, 3, 4))


@dataclass(frozen=True)
class WeightedExceedance(Additive):
    thresholds: tuple[float, ...]

    def of(self, batch: Batch) -> tuple[WeightedMoments, ...]:
        indicators = ((batch.values > threshold).astype(float) for threshold in self.thresholds)
        return tuple(WeightedMoments.of_rows(above, _weights(batch), batch.present) for above in indicators)

    def finish(self, state: tuple[WeightedMoments, ...], context: Context, results: Results) -> None:
        shares = np.array([np.where(moments.weight > 0, moments.mean, np.nan) for moments in state])
        Exceedance(self.thresholds).finish(shares.clip(0, 1), replace(context, counts=1), results)
        errors = np.array([moments.standard_error for moments in state])
        results.variables["exceedance_stderr"] = results.variables["exceedance_stderr"]._replace(values=errors)

    def state_bytes(self, nodes: int) -> int:
        return 56 * nodes * len(self.thresholds)


@dataclass(frozen=True, eq=False)
class WeightedMatrix(Matrix):
    def of(self, batch: Batch) -> tuple[Array, ...]:
        values = self._at_nodes(batch.deviations)
        present = np.ones((len(values), 1)) if batch.present is None else self._at_nodes(batch.present)
        column = _weights(batch)[:, None]
        weighted = column * present
        return values.T @ (column * values), values.T @ weighted, present.T @ weighted, weighted.T @ weighted

    def finish(self, state: tuple[Array, ...], context: Context, results: Results) -> None:
        *sums, squared_weights = state
        # Gaps leave each pair of nodes its own effective number of realizations.
        scale = ratio(sums[-1], squared_weights, 0.0)
        super().finish(tuple(total * scale for total in sums), context, results)


@dataclass(frozen=True)
class WeightedQuantiles(Additive):
    """The least value at which the weights up to it reach the probability. All values are kept for that."""

    probabilities: tuple[float, ...]
    realizations: int

    keeps_values = True

    def of(self, batch: Batch) -> list[tuple[AnyArray, Array]]:
        counts = _weights(batch) > 0
        values = batch.values[counts].reshape(-1, batch.grid.size)
        return [(np.where(np.isfinite(values), values, np.nan), _weights(batch)[counts])]

    def finish(self, state: list[tuple[AnyArray, Array]], context: Context, results: Results) -> None:
        weights = np.concatenate([of_batch for _, of_batch in state])
        quantiles = np.empty((len(self.probabilities), context.grid.size))
        for nodes in slabs((context.grid.size, len(weights))):
            values = np.concatenate([of_batch[:, nodes] for of_batch, _ in state])
            order = np.argsort(values, axis=0)
            values = np.take_along_axis(values, order, 0)
            cumulative = np.cumsum(weights[order] * ~np.isnan(values), axis=0)
            for row, probability in enumerate(self.probabilities):
                if probability == 1:  # however little the greatest value weighs
                    ranks = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
                else:
                    ranks = (cumulative < probability * (1 - _ROUNDING) * cumulative[-1]).sum(axis=0)
                quantiles[row, nodes] = np.take_along_axis(values, ranks[None], 0)[0]
        dims = ("probability", *context.grid.dims)
        results.coordinates["probability"] = variable(dims[:1], np.array(self.probabilities, float), "probability")
        quantiles = quantiles.reshape(-1, *context.grid.shape)
        results.variables["quantiles"] = variable(dims, quantiles, "quantiles over realizations")

    def state_bytes(self, nodes: int) -> int:
        return 8 * nodes * self.realizations


def require_room_for_quantiles(values: int) -> None:
    purpose = "all the values, which quantiles with weights on the realizations keep"
    require_memory(16 * values, purpose, "Use exceedance, fewer nodes", "statistics.quantiles")


def weighted(reduction: Reduction, realizations: int) -> Reduction:
    """What takes a reduction's place where the realizations have weights."""
    match reduction:
        case NodeMoments():
            return WeightedNodeMoments()
        case Shape():
            return WeightedShape()
        case Exceedance():
            return WeightedExceedance(reduction.thresholds)
        case Matrix():
            return WeightedMatrix(reduction.nodes)
        case NodeQuantiles():
            return WeightedQuantiles(reduction.probabilities, realizations)
    return reduction
