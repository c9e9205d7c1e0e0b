"""Sequential Gaussian simulation of scattered places, given an exact field on a lattice.

The places are taken from coarse to fine. Each is kriged from the lattice nodes of a stencil and from the nearest places
before it, and gets fresh noise with the kriging variance (Vecchia 1988). The lattice carries all long distances, which
is why the error is far below that of sequential simulation alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from ensemble.core.costs import CONVOLUTION_COST, SECOND, SPARSE_COST
from ensemble.core.machine import require_memory
from ensemble.core.progress import counting
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.numerics.jit import kernel
from ensemble.operators.lattice import Lattice
from ensemble.sampling.scattered.neighbours import Neighbours
from ensemble.sampling.scattered.stencil import REGULARIZATION, Stencil

# The error is measured on some rows of the covariance matrix. This factor allows for the other rows.
_SAFETY = 1.5
_FEWEST_ROWS, _MOST_ROWS = 6, 96


@dataclass(frozen=True, eq=False)
class SequentialKriging(Saveable):
    """Its arrays have the places in the order in which they are drawn."""

    order: AnyArray  # which place each is
    lattice_size: int
    corners: AnyArray  # the flat index of the first corner of each place's cell
    offsets: AnyArray  # from there to the stencil's nodes
    node_weights: Array  # (place, node of the stencil)
    # The earlier places that each is kriged from, as compressed rows: weights, positions in the order, row starts.
    earlier: tuple[Array, AnyArray, AnyArray]
    deviations: Array  # kriging standard deviations
    error: float = math.nan  # of the covariance, over the variance

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one realization."""
        return SPARSE_COST * (self.node_weights.size + len(self.earlier[0])) + 10.0 * len(self.order)

    def row_cost(self, lattice: Lattice) -> float:
        """Nominal nanoseconds for one row of the covariance that is drawn."""
        return float(2 ** len(lattice.nodes) * CONVOLUTION_COST * lattice.size + 2 * self.cost)

    def measuring_cost(self, lattice: Lattice) -> float:
        """The error is measured on as many rows as about a second pays for."""
        each = self.row_cost(lattice)
        return each * min(len(self.order), int(np.clip(SECOND / each, _FEWEST_ROWS, _MOST_ROWS)))

    def __call__(self, fields: Array, noise: Array) -> Array:
        """The values at the places, from rows of the lattice's field and rows of white noise."""
        return self._drawn(fields, noise[:, : len(self.order)] * self.deviations)

    def transposed(self, amounts: Array) -> Array:
        """The weights on the lattice's nodes that stand for these weights on the places."""
        return self._traced_back(amounts)[0]

    def adjoint(self, amounts: Array) -> tuple[Array, Array]:
        """The same, and the weights on the white noise."""
        sources, innovations = self._traced_back(amounts)
        return sources, innovations * self.deviations

    def times_covariance(self, amounts: Array, on_lattice: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Weights on the places, times their covariances with the lattice and with the places, as these are drawn."""
        sources, innovations = self._traced_back(amounts)
        fields = on_lattice(sources)
        return fields, self._drawn(fields, innovations * self.deviations**2)

    def _drawn(self, fields: Array, innovations: Array) -> Array:
        flat, values = np.ascontiguousarray(fields).reshape(len(fields), -1), np.empty_like(innovations)
        _draw(flat, innovations, self.corners, self.offsets, self.node_weights, *self.earlier)
        values[:, self.order] = innovations
        return values

    def _traced_back(self, amounts: Array) -> tuple[Array, Array]:
        sources, innovations = np.zeros((len(amounts), self.lattice_size)), np.take(amounts, self.order, axis=1)
        _trace_back(sources, innovations, self.corners, self.offsets, self.node_weights, *self.earlier)
        return sources, innovations


@kernel
def _draw(
    fields: Array,
    values: Array,
    corners: AnyArray,
    offsets: AnyArray,
    node_weights: Array,
    weights: Array,
    earlier: AnyArray,
    starts: AnyArray,
) -> None:
    """`values` holds each place's own noise, and gains its kriged part. Four sums run side by side, for speed."""
    whole = len(offsets) - len(offsets) % 4
    for place in range(len(corners)):
        own = node_weights[place]
        for row in range(len(values)):
            cell, drawn = fields[row, corners[place] :], values[row]
            a = b = c = d = 0.0
            for k in range(0, whole, 4):
                a += own[k] * cell[offsets[k]]
                b += own[k + 1] * cell[offsets[k + 1]]
                c += own[k + 2] * cell[offsets[k + 2]]
                d += own[k + 3] * cell[offsets[k + 3]]
            for k in range(whole, len(offsets)):
                a += own[k] * cell[offsets[k]]
            for k in range(starts[place], starts[place + 1]):
                b += weights[k] * drawn[earlier[k]]
            drawn[place] += (a + b) + (c + d)


@kernel
def _trace_back(
    fields: Array,
    values: Array,
    corners: AnyArray,
    offsets: AnyArray,
    node_weights: Array,
    weights: Array,
    earlier: AnyArray,
    starts: AnyArray,
) -> None:
    """The transpose of `_draw`."""
    for place in range(len(corners) - 1, -1, -1):
        own = node_weights[place]
        for row in range(len(values)):
            cell, amounts = fields[row, corners[place] :], values[row]
            amount = amounts[place]
            if amount != 0:
                for k in range(len(offsets)):
                    cell[offsets[k]] += own[k] * amount
                for k in range(starts[place], starts[place + 1]):
                    amounts[earlier[k]] += weights[k] * amount


def sequential_kriging(
    lattice: Lattice, stencil: Stencil, steps: Array, neighbours: Neighbours, is_draft: bool = False
) -> SequentialKriging:
    """`steps` has one row for each place, counted from the lattice's first node. A draft has all weights at zero."""
    steps, counts, nodes = steps[neighbours.order], neighbours.counts, len(stencil.offsets)
    require_memory(8 * len(steps) * nodes + 12 * counts.sum(), "the kriging weights", "Use fewer places")
    least, starts = stencil.offsets.min(axis=0), np.append(0, np.cumsum(counts, dtype=np.int64))
    # A place outside the lattice takes the nearest stencil.
    cells = np.clip(np.floor(steps), -least, np.subtract(lattice.nodes, 1) - stencil.offsets.max(axis=0)).astype(int)
    node_weights, weights, deviations = np.zeros((len(steps), nodes)), np.zeros(starts[-1]), np.zeros(len(steps))
    with counting("places kriged", len(steps)) as advance:
        for count in () if is_draft else np.unique(counts):
            alike = np.flatnonzero(counts == count)
            for part in slabs((len(alike), count + 1, nodes + count), max(2**16, 256 * nodes)):
                rows = alike[part]
                group = np.column_stack([neighbours.nearest[rows, :count], rows])
                found = _kriging_weights(lattice, stencil, steps[group] - cells[rows, None])
                node_weights[rows], weights[starts[rows, None] + np.arange(count)], deviations[rows] = found
                advance(len(rows))
    # Counted from the stencil's least offset, all offsets are positive, which spares the kernels a check.
    corners = np.ravel_multi_index(tuple((cells + least).T), lattice.nodes)
    offsets = np.ravel_multi_index(tuple((stencil.offsets - least).T), lattice.nodes).astype(np.uint64)
    earlier = neighbours.nearest[np.arange(neighbours.nearest.shape[1]) < counts[:, None]].astype(np.uint32)
    compressed = weights, earlier, starts
    return SequentialKriging(
        neighbours.order, lattice.size, corners, offsets, node_weights, compressed, deviations, stencil.error
    )


def _kriging_weights(lattice: Lattice, stencil: Stencil, groups: Array) -> tuple[Array, Array, Array]:
    """For the last place of each group: its weights on the nodes and on the other places, and its deviation.

    `groups` has the shape (group, place, axis), in steps from the first corner of the last place's cell.
    """
    axes = np.moveaxis(groups, -1, 0)
    to_nodes = lattice.between(groups.reshape(-1, len(axes)), stencil.offsets).T
    white = blas.dtrmm(1.0, stencil.whitening, to_nodes, lower=True, overwrite_b=True).T.reshape(*groups.shape[:2], -1)
    given_nodes = lattice.at([axis[:, :, None] - axis[:, None] for axis in axes]) - white @ white.swapaxes(1, 2)
    among_others, to_others = given_nodes[:, :-1, :-1], given_nodes[:, :-1, -1:]
    floor = 10 * REGULARIZATION * lattice.variance * np.eye(among_others.shape[1])
    weights = np.linalg.solve(among_others + floor, to_others).swapaxes(1, 2)
    variances = given_nodes[:, -1, -1] - (weights @ to_others)[:, 0, 0]
    node_weights = (white[:, -1] - (weights @ white[:, :-1])[:, 0]) @ stencil.whitening
    return node_weights, np.asarray(weights[:, 0], float), np.sqrt(np.maximum(variances, 0))


def with_measured_error(
    kriging: SequentialKriging, lattice: Lattice, steps: Array, on_lattice: Callable[[Array], Array], with_nodes: bool
) -> SequentialKriging:
    """Compare some rows of the covariance that is drawn with the model's: among the places, and `with_nodes`.

    The rows alternate between a new place and the place where the row before was most wrong, which climbs to the worst.
    """
    rows = round(kriging.measuring_cost(lattice) / kriging.row_cost(lattice))
    starts, worst, next_place = np.random.default_rng(0).permutation(len(steps)).tolist(), 0.0, None
    seen: set[int] = set()
    starts.append(int(kriging.order[np.argmax(kriging.deviations)]))
    while len(seen) < rows:
        if (place := starts.pop() if next_place is None else next_place) in seen:
            next_place = None
            continue
        seen.add(place)
        at_nodes, at_places = kriging.times_covariance(1.0 * (np.arange(len(steps)) == place)[None], on_lattice)
        errors = np.abs(at_places[0] - lattice.at(list((steps - steps[place]).T)))
        worst, next_place = max(worst, errors.max()), int(errors.argmax()) if next_place is None else None
        if with_nodes:
            lags = open_mesh([np.arange(nodes) - at for nodes, at in zip(lattice.nodes, steps[place], strict=True)])
            worst = max(worst, np.abs(at_nodes.reshape(lattice.nodes) - lattice.at(lags)).max())
    safety = 1.0 if rows == len(steps) else _SAFETY
    return replace(kriging, error=safety * float(worst) / lattice.variance + 1e-13)
