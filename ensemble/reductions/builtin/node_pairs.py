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
# Shares of the site's size. They are near a half but not on it, so that no node is favoured by symmetry.
_MIDDLE = 0.4729
_ACROSS = 0.4561
# How many nodes close in on the middle, and how many lie all over.
_HALVINGS = 8
_SPREAD_NODES = 8
# Under a mask, the choice is made among at most this many of the nodes that exist.
_MOST_CANDIDATES = 2**16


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
            nodes = existing_nodes(grid, _MOST_CANDIDATES)
            return cls(nodes[cls.on(Points(*grid.positions(nodes))).nodes])
        low, high = np.array(grid.bounds()).T
        middle = np.ravel(grid.positions(np.array([grid.nearest(low + _MIDDLE * (high - low))])))
        across = _ACROSS * (high - low) * np.array([1, -1, 1][: grid.ndim])
        closing_in = [middle + across / 2**step for step in range(_HALVINGS)]
        places = [*itertools.product(*grid.bounds()), middle, *closing_in]
        return cls(np.union1d(grid.some_nodes(_SPREAD_NODES), [grid.nearest(list(place)) for place in places]))

    def _at_nodes(self, values: AnyArray) -> AnyArray:
        return values.reshape(len(values), -1)[:, self.nodes]

    def of(self, batch: Batch) -> tuple[Any, ...]:
        centre = np.broadcast_to(batch.centre, batch.grid.shape).flat[self.nodes]
        values = self._at_nodes(batch.values) - centre
        pairs = np.asarray(float(len(batch.values)))
        if batch.present is not None:
            present = self._at_nodes(batch.present).astype(float)
            values = np.where(present, values, 0)
            pairs = present.T @ present
        # The product of two complex values is that of their real parts plus that of their imaginary parts.
        parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
        squares = [first * second for first, second in itertools.product(parts, repeat=2)]
        products = np.asarray(sum(part.T @ part for part in parts))
        squared_products = np.asarray(sum(square.T @ square for square in squares))
        sums = products, squared_products, pairs
        if not batch.scramblings:
            return sums
        first, second = np.triu_indices(len(self.nodes))
        return *sums, batch.moments((values[:, first] * values[:, second].conj()).real)

    def finish(self, state: tuple[Any, ...], context: Context, results: Results) -> None:
        target = context.target.between(self.nodes) if "p_value" in results.attributes else None
        if target is None:
            return
        first, second = np.triu_indices(len(self.nodes))
        products, squares, counts = (np.broadcast_to(sums, target.shape)[first, second] for sums in state[:3])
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
