"""The sample covariance matrix between chosen nodes."""

from dataclasses import dataclass

import numpy as np

from ensemble.base.arrays import AnyArray, Array
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Results, variable

MOST_NODES = 4096


@dataclass(frozen=True, eq=False)
class Matrix(Additive):
    nodes: AnyArray  # flat indices

    def _at_nodes(self, values: AnyArray) -> Array:
        return values.reshape(len(values), -1)[:, self.nodes].astype(float)

    def of(self, batch: Batch) -> tuple[Array, ...]:
        values = self._at_nodes(batch.deviations)
        if batch.present is None:
            return values.T @ values, values.sum(axis=0)[:, None], np.asarray(float(len(values)))
        present = self._at_nodes(batch.present)
        return values.T @ values, values.T @ present, present.T @ present

    def finish(self, state: tuple[Array, ...], context: Context, results: Results) -> None:
        products, sums, pairs = state
        matrix = (
            ratio(products, pairs)
            if context.offset is None
            else ratio(products - ratio(sums * sums.T, pairs), pairs - 1)
        )
        dims = ("node", "other_node")
        for dim in dims:
            results.coordinates[dim] = variable((dim,), self.nodes, "flat index of the node")
        for name, values in zip(context.grid.names, context.grid.positions(self.nodes), strict=True):
            results.coordinates[f"node_{name}"] = variable(dims[:1], values, f"{name} of the node")
        results.variables["covariance_matrix"] = variable(dims, matrix, "sample covariance matrix")
        if (target := context.target.between(self.nodes)) is not None:
            errors = np.nan_to_num(matrix - target)
            results.variables |= {
                "covariance_matrix_target": variable(dims, target, "that of the model"),
                "matrix_max_error": variable(
                    (), np.abs(errors).max() / context.scale, "largest error, over the variance"
                ),
                "matrix_frobenius_error": variable(
                    (),
                    ratio(np.linalg.norm(errors), np.linalg.norm(target)),
                    "Frobenius norm of the error, over the model's",
                ),
            }

    def state_bytes(self, nodes: int) -> int:
        return 16 * len(self.nodes) ** 2
