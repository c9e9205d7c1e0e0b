"""Sequential Gaussian simulation of scattered places, given an exact field on a lattice.

The places are taken from coarse to fine. Each is kriged from the lattice nodes of a stencil and from the nearest places
before it, and gets fresh noise with the kriging variance. The lattice carries all long distances, which is why the
error is far below that of sequential simulation alone.

See Vecchia (1988), "Estimation and model identification for continuous spatial processes", Journal of the Royal
Statistical Society B 50; and Guinness (2018), "Permutation and grouping methods for sharpening Gaussian process
approximations", Technometrics 60.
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
# Few rows must do where each takes long. Where they are quick, more than the second count seldom find a larger error.
_FEWEST_ROWS = 6
_MOST_ROWS = 96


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
        row_cost = self.row_cost(lattice)
        return row_cost * min(len(self.order), int(np.clip(SECOND / row_cost, _FEWEST_ROWS, _MOST_ROWS)))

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
        flat = np.ascontiguousarray(fields).reshape(len(fields), -1)
        values = np.empty_like(innovations)
        _draw(flat, innovations, self.corners, self.offsets, self.node_weights, *self.earlier)
        values[:, self.order] = innovations
        return values

    def _traced_back(self, amounts: Array) -> tuple[Array, Array]:
        sources = np.zeros((len(amounts), self.lattice_size))
        innovations = np.take(amounts, self.order, axis=1)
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
        on_nodes = node_weights[place]
        for row in range(len(values)):
            cell = fields[row, corners[place] :]
            drawn = values[row]
            a = b = c = d = 0.0
            for k in range(0, whole, 4):
                a += on_nodes[k] * cell[offsets[k]]
                b += on_nodes[k + 1] * cell[offsets[k + 1]]
                c += on_nodes[k + 2] * cell[offsets[k + 2]]
                d += on_nodes[k + 3] * cell[offsets[k + 3]]
            for k in range(whole, len(offsets)):
                a += on_nodes[k] * cell[offsets[k]]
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
        on_nodes = node_weights[place]
        for row in range(len(values)):
            cell = fields[row, corners[place] :]
            amounts = values[row]
            amount = amounts[place]
            if amount != 0:
                for k in range(len(offsets)):
                    cell[offsets[k]] += on_nodes[k] * amount
                for k in range(starts[place], starts[place + 1]):
                    amounts[earlier[k]] += weights[k] * amount


def sequential_kriging(
    lattice: Lattice, stencil: Stencil, steps: Array, neighbours: Neighbours, is_draft: bool = False
) -> SequentialKriging:
    """`steps` has one row for each place, counted from the lattice's first node. A draft has all weights at zero."""
    steps = steps[neighbours.order]
    counts = neighbours.counts
    nodes = len(stencil.offsets)
    require_memory(8 * len(steps) * nodes + 12 * counts.sum(), "the kriging weights", "Use fewer places")
    least = stencil.offsets.min(axis=0)
    starts = np.append(0, np.cumsum(counts, dtype=np.int64))
    # A place outside the lattice takes the nearest stencil.
    cells = np.clip(np.floor(steps), -least, np.subtract(lattice.nodes, 1) - stencil.offsets.max(axis=0)).astype(int)
    node_weights = np.zeros((len(steps), nodes))
    weights = np.zeros(starts[-1])
    deviations = np.zeros(len(steps))
    with counting("places kriged", len(steps)) as advance:
        for count in () if is_draft else np.unique(counts):
            alike = np.flatnonzero(counts == count)
            for part in slabs((len(alike), count + 1, nodes + count), max(2**16, 256 * nodes)):
                rows = alike[part]
                group = np.column_stack([neighbours.nearest[rows, :count], rows])
                on_nodes, on_earlier, deviation = _kriging_weights(lattice, stencil, steps[group] - cells[rows, None])
                node_weights[rows] = on_nodes
                weights[starts[rows, None] + np.arange(count)] = on_earlier
                deviations[rows] = deviation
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
    among_others = given_nodes[:, :-1, :-1]
    to_others = given_nodes[:, :-1, -1:]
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
    # The last of these is taken first: the place with the largest kriging variance.
    starts = np.random.default_rng(0).permutation(len(steps)).tolist()
    starts.append(int(kriging.order[np.argmax(kriging.deviations)]))
    seen: set[int] = set()
    worst = 0.0
    next_place = None
    while len(seen) < rows:
        is_new_start = next_place is None
        place = starts.pop() if next_place is None else next_place
        next_place = None
        if place in seen:
            continue
        seen.add(place)
        unit_weight = np.zeros((1, len(steps)))
        unit_weight[0, place] = 1.0
        at_nodes, at_places = kriging.times_covariance(unit_weight, on_lattice)
        errors = np.abs(at_places[0] - lattice.at(list((steps - steps[place]).T)))
        worst = max(worst, errors.max())
        if is_new_start:
            next_place = int(errors.argmax())
        if with_nodes:
            lags = [np.arange(nodes) - step for nodes, step in zip(lattice.nodes, steps[place], strict=True)]
            worst = max(worst, np.abs(at_nodes.reshape(lattice.nodes) - lattice.at(open_mesh(lags))).max())
    safety = 1.0 if rows == len(steps) else _SAFETY
    return replace(kriging, error=safety * float(worst) / lattice.variance + 1e-13)
