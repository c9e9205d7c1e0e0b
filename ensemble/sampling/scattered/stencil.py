"""Choosing the lattice nodes from which a place is kriged.

Nearby nodes screen the rest, but which nodes count as near depends on the model and on the spacing: on thin layers or
under a rotated anisotropy they form no simple box. So the stencil starts with the nodes around one cell, and grows
where the covariance between a kriged place and the lattice is most wrong. Every cell then uses the same stencil.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array, tabulate
from ensemble.numerics.factors import inverse_cholesky
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice

# Added to the diagonal as a share of the variance. It keeps the weights of smooth models bounded.
REGULARIZATION = 1e-11
# Beyond this many nodes, factoring the stencil's matrix takes more than a second.
MOST_NODES = 2400
# Places within a cell, in steps, at which a stencil is tried. The centre is the farthest from all nodes.
_TRIAL_PLACES = np.array([[0.5, 0.5, 0.5], [0.13, 0.77, 0.41], [0.86, 0.21, 0.68], [0.3, 0.3, 0.25]])
# The first stencil has this many nodes, in one, two and three dimensions.
_FIRST_NODES = (4, 24, 56)
# Each stencil that is tried has this many times the nodes of the last, so a few trials span all sizes.
_GROWTH = 1.6
# More nodes cost time in every realization, so a larger stencil is kept only if it cuts the error to this share.
_WORTHWHILE_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Stencil:
    offsets: AnyArray  # one row for each node, in steps from the first corner of the cell
    whitening: Array  # the inverse of the Cholesky factor of those nodes' covariance matrix
    error: float  # of the covariance between a kriged place and the lattice, over the variance


def design_stencil(lattice: Lattice, margins: Sequence[int], most_nodes: float, goal: float) -> Stencil:
    """The first stencil whose error is within `goal`, or else the best of up to `most_nodes` nodes.

    It reaches at most `margins` steps beyond the cell along each axis of the lattice.
    """
    lags = [np.arange(-reach, reach + 2) for reach in (math.ceil(1.3 * margin) + 1 for margin in margins)]
    window = tuple(map(len, lags))
    places = _TRIAL_PLACES[:, : len(lags)]
    offsets = np.stack(np.meshgrid(*lags, indexing="ij"), axis=-1).reshape(-1, len(lags))
    is_free = (np.abs(offsets - 0.5) <= np.add(margins, 0.5)).all(axis=1)
    is_chosen = np.zeros(len(offsets), bool)
    distances = np.hypot.reduce(offsets - 0.5, 1)
    wanted = np.array([tabulate(lattice.at, list(map(np.subtract, lags, place))).ravel() for place in places])
    times_covariance = Convolution.with_function(lattice.at, window, 2.0 * np.add(margins, 2))
    # The stencil has the covariance's symmetries, so each trial place stands for its mirror images too.
    mirrors = range(len(lags)) if lattice.is_folded else [None]
    chance = np.random.default_rng(0)
    best = None

    def symmetric(values: Array) -> Array:
        table = values.reshape(window)
        for axis in mirrors:
            table = np.maximum(table, np.flip(table, axis))
        return table.ravel()

    def take(priority: Array, count: int) -> None:
        """About that many free nodes, of the highest priority, with their mirror images."""
        count = min(count, int(is_free.sum()))
        if count > 0:
            is_chosen[is_free & (priority >= np.partition(priority[is_free], -count)[-count])] = True
            is_free[is_chosen] = False

    most_nodes = int(min(most_nodes, MOST_NODES))
    take(symmetric(-distances), _FIRST_NODES[len(lags) - 1])
    while True:
        chosen = np.flatnonzero(is_chosen)
        weights = np.zeros_like(wanted)
        whitening = _whitening(lattice, offsets[chosen])
        weights[:, chosen] = wanted[:, chosen] @ whitening.T @ whitening
        errors = symmetric(np.abs(times_covariance(weights) - wanted).max(axis=0) / lattice.variance)
        if best is None or errors.max() < _WORTHWHILE_SHARE * best.error:
            best = Stencil(offsets[chosen], whitening, float(errors.max()))
        more = min(int(_GROWTH * len(chosen)) + 2, most_nodes) - len(chosen)
        if best.error <= goal or more < 0.1 * len(chosen) or not is_free.any():
            return best
        # Half of the new nodes are the nearest ones, and half are where the error is. The worst nodes lie side by side
        # and one of them would do, so a weighted draw spreads them out.
        take(errors * symmetric(chance.random(len(errors))) ** 2, more // 2)
        take(symmetric(-distances), len(chosen) + more - int(is_chosen.sum()))


def cell_variance(lattice: Lattice) -> float:
    """The kriging variance at a cell's centre given the nodes within three steps, over the field's variance."""
    offsets = np.indices((6,) * len(lattice.nodes)).reshape(len(lattice.nodes), -1).T - 2
    white = _whitening(lattice, offsets) @ lattice.at(list(offsets.T - 0.5))
    return float(1 - white @ white / lattice.variance)


def _whitening(lattice: Lattice, offsets: AnyArray) -> Array:
    # A large stencil has far more pairs of nodes than lags, so the covariances are looked up in a table.
    table = tabulate(lattice.at, [np.arange(-span, span + 1.0) for span in np.ptp(offsets, axis=0)])
    flat = np.ravel_multi_index(tuple((offsets - offsets.min(axis=0)).T), table.shape)
    matrix = table.ravel()[(flat + table.size // 2)[:, None] - flat]
    return inverse_cholesky(matrix, REGULARIZATION * lattice.variance)
