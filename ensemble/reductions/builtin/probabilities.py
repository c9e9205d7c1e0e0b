"""How often each facies occurs at each node."""

from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.builtin.nodes import share_and_error
from ensemble.reductions.reduction import Additive, Batch, Context, Needs, Results, variable
from ensemble.reductions.scramblings import add_by_scrambling
from ensemble.reductions.variable_names import PROBABILITY


@dataclass(frozen=True)
class Probabilities(Additive):
    """Its state counts the realizations, under a design for each scrambling."""

    names: tuple[str, ...]  # of the codes 0, 1, 2 and so on
    dim: str

    needs = Needs.NODE

    def of(self, batch: Batch) -> AnyArray:
        is_present = np.stack([batch.values == code for code in range(len(self.names))], axis=1)
        if not batch.scramblings:
            return np.asarray(is_present.sum(axis=0))
        return add_by_scrambling(np.zeros((batch.scramblings, *is_present.shape[1:]), int), is_present, batch.first)

    def finish(self, state: AnyArray, context: Context, results: Results) -> None:
        dims = (self.dim, *context.grid.dims)
        share, error = share_and_error(state, context, context.count)
        results.coordinates[self.dim] = variable((self.dim,), np.array(self.names), "facies")
        results.variables[PROBABILITY] = variable(dims, share, "probability")
        results.variables[f"{PROBABILITY}_stderr"] = variable(dims, error, "its standard error")

    def state_bytes(self, nodes: int) -> int:
        return 8 * nodes * len(self.names)

    def scrambling_bytes(self, nodes: int) -> int:
        return 2 * self.state_bytes(nodes)
