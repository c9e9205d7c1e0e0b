"""The sample covariance matrix between chosen nodes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Results, Setting, variable

# The matrix of so many has 128 MB, and every task holds one.
_MOST_NODES = 4096
# A place is a node if it is within this share of the site's size of it.
_NEAR = 1e-6


@dataclass(frozen=True, eq=False)
class Matrix(Additive):
    nodes: AnyArray  # flat indices

    needs_real_field = True

    @classmethod
    def from_option(cls, value: Any, setting: Setting) -> Self | None:
        """`value` is True for all nodes, or a list of places. A finer level leaves out those outside its window."""
        grid = setting.grid
        key = "statistics.matrix"
        count = grid.size if value is True else len(value)
        if count > _MOST_NODES:
            raise InputError(
                f"would have {count:,} nodes, past its limit of {_MOST_NODES:,}. "
                "List some, as in [[0.0, 0.0], [1.0, 0.5]].",
                key,
            )
        if value is True:
            return cls(np.arange(grid.size))
        nodes = []
        for place in value:
            if len(place) != len(grid.names):
                raise InputError(f"has {list(place)}. Give each node as a list of its {', '.join(grid.names)}.", key)
            position = [float(axis) for axis in grid.to_positions(list(np.array(place)))]
            node = grid.nearest(position)
            nearest = [float(axis[0]) for axis in grid.node_coordinates(np.array([node]))]
            sides = zip(position, np.ravel(grid.positions(np.array([node]))), grid.bounds(), strict=True)
            if all(abs(asked - actual) <= _NEAR * ((high - low) or 1) for asked, actual, (low, high) in sides):
                nodes.append(node)
            elif setting.level == 0:
                raise InputError(f"has {list(place)}, which is not a node. The nearest is {nearest}.", key)
        return cls(np.array(nodes)) if nodes else None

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
        if context.offset is None:
            matrix = ratio(products, pairs)
        elif context.mean_errors is None:
            matrix = ratio(products - ratio(sums * sums.T, pairs), pairs - 1)
        else:  # as in `Centring`
            errors = self._at_nodes(context.mean_errors)
            matrix = ratio(products - ratio(sums * sums.T, pairs), pairs) + errors.T @ errors
        exists = None if context.grid.mask is None else np.outer(*[context.grid.mask.flat[self.nodes]] * 2)
        matrix = masked(matrix, exists)
        dims = ("node", "other_node")
        for dim in dims:
            results.coordinates[dim] = variable((dim,), self.nodes, "flat index of the node")
        for name, values in zip(context.grid.names, context.grid.node_coordinates(self.nodes), strict=True):
            results.coordinates[f"node_{name}"] = variable(dims[:1], values, f"{name} of the node")
        results.variables["covariance_matrix"] = variable(dims, matrix, "sample covariance matrix")
        target = context.target.between(self.nodes)
        if target is not None:
            target = masked(target, exists)
            errors = np.nan_to_num(matrix - target)
            results.variables |= {
                "covariance_matrix_target": variable(dims, target, "covariance matrix of the model"),
                "matrix_max_error": variable(
                    (), np.abs(errors).max() / context.scale, "largest error, over the variance"
                ),
                "matrix_frobenius_error": variable(
                    (),
                    ratio(np.linalg.norm(errors), np.linalg.norm(np.nan_to_num(target))),
                    "Frobenius norm of the error, over the model's",
                ),
            }

    def state_bytes(self, nodes: int) -> int:
        return 16 * len(self.nodes) ** 2
