"""The statistics of a run by tiles, as one tile sees them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.domains.mask import masked
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import Array
from ensemble.numerics.boxes import Box, shape_of, slices_of
from ensemble.reductions.reducer import States
from ensemble.reductions.reduction import Batch, Context, Results, variable
from ensemble.reductions.targets.target import Target
from ensemble.reductions.tiles.grid_statistics import GridStatistics
from ensemble.reductions.tiles.nodewise import check_same_layout
from ensemble.reductions.tiles.pairs import TilePairs
from ensemble.reductions.tiles.sums import LagSums, TileState
from ensemble.reductions.variable_names import joined


class TileReducer:
    """Adds realizations to the state of one tile. They have the axes (realization, variable, nodes of `box`...)."""

    def __init__(self, statistics: GridStatistics, tile: Box, has_margin: bool = True) -> None:
        self.statistics = statistics
        self.tile = tile
        self.box = statistics.with_margin(tile) if has_margin else tile
        self.inner = slices_of(tile, self.box)
        self.grid = statistics.site.grid_in(self.box)
        self.inner_grid = self.grid.part(self.inner)
        self.pairs = TilePairs(statistics.directions, self.grid, shape_of(tile))
        self.centres = self._centres()

    def _centres(self) -> list[Array]:
        """What each variable's deviations are taken from. Neighbouring tiles must agree on it."""
        generator = self.statistics.generator
        gaussian_means = generator.gaussian_means_in(self.box)
        if generator.point_maps is not None:
            both = zip(self.statistics.laws, gaussian_means, strict=True)
            return [law.centre(mean, self.grid.mask) for law, mean in both]
        means = np.array([np.broadcast_to(mean, self.grid.shape) for mean in gaussian_means])
        with np.errstate(all="ignore"):  # a map may have no value at the mean, and then any centre will do
            mapped = generator.finish(means[None], Nodes(0, self.box))[0]
        return list(np.where(np.isfinite(mapped), mapped, 0.0))

    def without_margin(self, values: Array) -> Array:
        index: Any = (..., *self.inner)
        return np.asarray(values[index])

    def _in_tile(self, values: Array) -> Array:
        return values.reshape(()) if values.size == 1 else np.broadcast_to(values, self.grid.shape)[self.inner]

    def _products(self, deviations: Array) -> list[Array]:
        """By lag, of each variable and then of each pair of them. The deviations must be zero at masked nodes."""
        variables = deviations.swapaxes(0, 1)
        products = [self.pairs.products(values) for values in variables]
        for i, j in self.statistics.variable_pairs:
            products.append(self.pairs.cross_products(variables[i], variables[j], products[i], products[j]))
        return products

    def _sums(self, deviations: Array) -> Array:
        """Rows of `LagSums.field`."""
        columns = self._products(deviations)
        for number, values in enumerate(deviations.swapaxes(0, 1)):
            totals = values[:, *self.inner].sum(axis=tuple(range(1, values.ndim)))
            columns[number] = np.column_stack([totals, columns[number]])
        return np.hstack(columns)

    def prior_sums(self, priors: Array) -> Array:
        """Rows of `LagSums.prior`."""
        return self._sums(masked(priors, self.grid.mask, 0.0))

    def _node_states(self, state: TileState, number: int) -> States:
        length = len(self.statistics.at_nodes)
        return state.nodes[number * length : (number + 1) * length] or (None,) * length

    def add_at_nodes(self, state: TileState, values: Array) -> None:
        added = []
        for number, centre in enumerate(self.centres):
            on_tile = np.array(self.without_margin(values[:, number]))
            batch = Batch(on_tile, state.count, self._in_tile(centre), self.inner_grid)
            for reduction, earlier in zip(self.statistics.at_nodes, self._node_states(state, number), strict=True):
                added.append(reduction.add(earlier, batch))
        state.nodes = tuple(added)
        state.count += len(values)

    def add(self, state: TileState, values: Array, prior_sums: Array) -> None:
        """The next realizations, which this overwrites."""
        # A tile that has lost its state catches up on realizations whose sums the driver has already.
        new_rows = slice(max(0, state.first - state.count), None)
        self.add_at_nodes(state, values)
        for number, centre in enumerate(self.centres):
            if centre.any():
                values[:, number] -= centre
        if self.grid.mask is not None:
            np.copyto(values, 0.0, where=~self.grid.mask)
        if not self.statistics.are_means_known:
            state.deviations = values.sum(axis=0) + (0.0 if state.deviations is None else state.deviations)
        deviations = values[new_rows]
        if len(deviations):
            squares = self._squares(deviations) if self.statistics.has_variogram else np.empty((len(deviations), 0))
            state.rows += ((self._sums(deviations), prior_sums[new_rows], squares),)

    def _squares(self, deviations: Array) -> Array:
        return np.hstack([self.pairs.squares(values) for values in deviations.swapaxes(0, 1)])

    def lag_sums(self, state: TileState) -> LagSums:
        field, prior, squares = map(np.vstack, zip(*state.rows, strict=True)) if state.rows else np.empty((3, 0, 0))
        offset = np.empty(0)
        if state.deviations is not None:
            means = state.deviations.reshape(1, -1, *self.grid.shape) / state.count
            products = np.hstack(self._products(means))
            of_pairs = np.zeros((1, len(self.statistics.variable_pairs) * self.pairs.size))  # they have no variogram
            offset = np.vstack([products, np.hstack([self._squares(means), of_pairs])])
        moments = state.nodes[:: len(self.statistics.at_nodes)]
        largest_squares = np.array([np.fmax.reduce(each.squares, axis=None, initial=0.0) for each in moments])
        return LagSums(field, prior, squares, self.pairs.counts(), offset, largest_squares / max(1, state.count - 1))

    def at_nodes(self, state: TileState) -> Results:
        """The statistics on the tile, without the coordinates that lie along the grid."""
        alone = [self._finish_variable(state, number) for number in range(len(self.centres))]
        results = joined(self.statistics.generator.variables, alone)
        grid_dims = set(self.grid.dims)
        coordinates = {name: along for name, along in results.coordinates.items() if grid_dims.isdisjoint(along.dims)}
        results = replace(results, coordinates=coordinates)
        if self.statistics.trial:
            check_same_layout(results, self.statistics.trial.results, self.grid.ndim)
        return results

    def _finish_variable(self, state: TileState, number: int) -> Results:
        grid = self.inner_grid
        law = self.statistics.laws[number]
        states = self._node_states(state, number)
        moments = states[0]
        context = Context(grid, state.count, Target(), moments.mean, None, moments.weight, 1.0)
        results = Results()
        for reduction, sums in zip(self.statistics.at_nodes, states, strict=True):
            reduction.finish(sums, context, results)
        if law.is_mean_known and not law.is_uniform:
            expected = np.broadcast_to(self._in_tile(self.centres[number]), grid.shape)
            results.variables["mean_target"] = variable(grid.dims, expected, "mean of the model")
        for name, (dims, values, attributes) in results.variables.items():
            attributes = attributes | grid.field_attributes()
            results.variables[name] = LabelledArray(dims, masked(values, grid.mask), attributes)
        return results
