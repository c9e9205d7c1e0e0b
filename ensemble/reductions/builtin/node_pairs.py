"""The verdict's test of the covariance between single nodes.

The covariance by lag is an average along a few directions, up to `max_lag`. So the verdict also compares
the covariance matrix of about two dozen nodes with the model's.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_nodes
from ensemble.domains.points import Points
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Additive, Batch, Centring, Context, Results
from ensemble.reductions.verdict import compare_largest, verdict

# Gaussian values have 3. Data made elsewhere may have far heavier tails, and then the standard errors at single nodes
# are too unreliable for this test.
_LARGEST_KURTOSIS = 4


@dataclass(frozen=True, eq=False)
class NodePairs(Additive):
    """Its state holds, for each pair, the sum of its products, the sum of their squares, and their number.

    Under a quasi-random design, the products' moments by scrambling follow.
    """

    nodes: AnyArray  # flat indices

    @classmethod
    def on(cls, grid: Domain) -> Self:
        """The corners, some nodes all over, and some ever closer to one near the middle, across the diagonal.

        Checkpoints hold sums for these nodes, so the choice must not change.
        """
        if grid.mask is not None:  # the same choice among the nodes that exist
            nodes = existing_nodes(grid, 2**16)
            return cls(nodes[cls.on(Points(*grid.positions(nodes))).nodes])
        low, high = np.array(grid.bounds()).T
        middle = np.ravel(grid.positions(np.array([grid.nearest(low + 0.4729 * (high - low))])))
        across = 0.4561 * (high - low) * np.array([1, -1, 1][: grid.ndim])
        places = [*itertools.product(*grid.bounds()), middle, *(middle + across / 2**step for step in range(8))]
        return cls(np.union1d(grid.some_nodes(8), [grid.nearest(list(place)) for place in places]))

    def _at_nodes(self, values: AnyArray) -> AnyArray:
        return values.reshape(len(values), -1)[:, self.nodes]

    def of(self, batch: Batch) -> tuple[Any, ...]:
        centre = np.broadcast_to(batch.centre, batch.grid.shape).flat[self.nodes]
        values, pairs = self._at_nodes(batch.values) - centre, np.asarray(float(len(batch.values)))
        if batch.present is not None:
            present = self._at_nodes(batch.present) * 1.0
            values, pairs = np.where(present, values, 0), present.T @ present
        # The product of two complex values is that of their real parts plus that of their imaginary parts.
        parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
        squares = [first * second for first, second in itertools.product(parts, repeat=2)]
        sums = np.asarray(sum(part.T @ part for part in parts)), np.asarray(sum(s.T @ s for s in squares)), pairs
        if not batch.scramblings:
            return sums
        first, second = np.triu_indices(len(self.nodes))
        return *sums, batch.moments((values[:, first] * values[:, second].conj()).real)

    def finish(self, state: tuple[Any, ...], context: Context, results: Results) -> None:
        if "p_value" not in results.attributes or (target := context.target.between(self.nodes)) is None:
            return
        first, second = np.triu_indices(len(self.nodes))
        products, squares, counts = (np.broadcast_to(item, target.shape)[first, second] for item in state[:3])
        estimates = ratio(products, counts)
        kurtosis = ratio(ratio(squares, counts), estimates**2, 0.0)[first == second]
        if np.median(kurtosis) > _LARGEST_KURTOSIS:
            return
        errors = np.sqrt(ratio(np.maximum(ratio(squares, counts) - estimates**2, 0), counts - 1))
        errors = state[3].verdict_error if state[3:] else errors
        if context.offset is not None:
            centring = Centring.of(context.offset, context.mean_errors, context.count if state[3:] else counts)
            fields = self._at_nodes(centring.fields)
            estimates = centring(estimates, (fields[:, first] * fields[:, second].conj()).real)

        def name(pair: int) -> str:
            ends = np.transpose(context.grid.node_coordinates(self.nodes[[first[pair], second[pair]]]))
            one, other = (f"({', '.join(f'{value:.8g}' for value in place)})" for place in ends)
            return f"the variance at {one}" if one == other else f"the covariance between {one} and {other}"

        finding = compare_largest(estimates, errors, counts, target[first, second], name, context)
        if finding.p_value < results.attributes["p_value"]:
            results.attributes |= verdict([finding], context)
