"""Places between the nodes. Each is kriged from the lattice of the stationary field that has its own angle."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.core.costs import AFFORDABLE_SET_UP, BLAS_COST, COVARIANCE_COST
from ensemble.core.progress import counting
from ensemble.covariances.turning.roots import Family
from ensemble.numerics.arrays import AnyArray, Array, slabs, spread_indices

# The sizes of stencil that are tried in turn.
_SIZES = (32, 64, 128, 256, 512, 1024, 2048)
# A size is judged at this many places, by their covariances with this many times its nodes.
_PROBES = 8
_JUDGED = 4
# The factor that allows for the places that are not measured.
_SAFETY = 2.0
# This share of the variance keeps the weights of a smooth model small.
_JITTER = 1e-11
# A tolerance that binds may take this many times the usual set-up.
_PATIENCE = 20


@dataclass(frozen=True, eq=False)
class Stencils:
    nodes: AnyArray  # (place, node, axis), in steps from the grid's first node. They may lie outside the grid
    weights: Array
    # A factor of the covariance of what kriging leaves open, with a row for each noise value.
    residual: Array
    error: float

    @classmethod
    def of(cls, family: Family, places: Array, phases: Array, is_flat: AnyArray, aim: float, is_binding: bool) -> Self:
        """`places` are rows of steps. Along a flat axis, all nodes and places lie in one plane."""
        if not len(places):
            return cls(np.zeros((0, 1, len(is_flat)), int), np.zeros((0, 1)), np.zeros((0, 0)), 0.0)
        budget = AFFORDABLE_SET_UP * (_PATIENCE if is_binding else 1)
        probes = spread_indices(len(places), _PROBES)
        size = _SIZES[0]
        error = np.inf
        for larger in _SIZES:
            cost = (len(places) + _JUDGED * len(probes)) * larger**2 * (COVARIANCE_COST + BLAS_COST * larger / 3)
            if error <= aim or (cost > budget and larger > size):
                break
            size = larger
            error = _SAFETY * max(_error(family, places[i], phases[i], is_flat, size) for i in probes)
        nodes = np.array([_nearest(family, *place, is_flat, size) for place in zip(places, phases, strict=True)])
        weights = np.empty(nodes.shape[:2])
        with counting("observations kriged", len(places)) as advance:
            for index, row in enumerate(weights):
                row[:] = _weights(family, places[index], phases[index], nodes[index])
                advance(1)
        return cls(nodes, weights, _residual(family, places, phases, nodes, weights), float(error))


def _scaled(family: Family, phase: float, counts: Array) -> Array:
    """Rows of steps, in the space where the model is isotropic."""
    return np.asarray((counts * family.steps)[:, ::-1] @ family.model_at(phase).scaling(len(family.steps)).T)


def _between(family: Family, phase: float, first: Array, second: Array) -> Array:
    from scipy.spatial.distance import cdist  # slow to import

    model = family.model_at(phase)
    if not model.is_elliptical:
        return family.at(phase, [ours[:, None] - theirs for ours, theirs in zip(first.T, second.T, strict=True)])
    return model.correlation(cdist(_scaled(family, phase, first), _scaled(family, phase, second)))


def _nearest(family: Family, place: Array, phase: float, is_flat: AnyArray, count: int) -> AnyArray:
    """Nodes that are near as the model measures it and near in steps, by turns. Both are needed to screen the rest."""
    extents = np.where(is_flat, 0.0, family.model_at(phase).extent(len(place))[::-1] / np.abs(family.steps))
    radius = 1 / extents.max()
    while True:
        sides = np.where(is_flat, 0, np.ceil(radius * extents) + 1).astype(int)
        nodes = np.indices(2 * sides + 1).reshape(len(place), -1).T - sides + np.rint(place).astype(int)
        distances = np.linalg.norm(_scaled(family, phase, nodes - place), axis=1)
        if np.count_nonzero(distances <= radius) >= count:
            break
        radius *= 1.3
    in_steps = np.linalg.norm(nodes - place, axis=1)
    ranks = [np.argsort(np.argsort(measure, kind="stable")) for measure in (distances, in_steps)]
    return np.asarray(nodes[np.argsort(np.minimum(*ranks), kind="stable")[:count]])


def _weights(family: Family, place: Array, phase: float, nodes: AnyArray) -> Array:
    from scipy import linalg

    offsets = nodes - place
    matrix = _between(family, phase, offsets, offsets) + _JITTER * np.eye(len(nodes))
    factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.cho_solve(factor, family.at(phase, list(offsets.T))))


def _error(family: Family, place: Array, phase: float, is_flat: AnyArray, size: int) -> float:
    judged = _nearest(family, place, phase, is_flat, _JUDGED * size) - place
    nodes = _nearest(family, place, phase, is_flat, size)
    kriged = _weights(family, place, phase, nodes) @ _between(family, phase, nodes - place, judged)
    return float(np.abs(kriged - family.at(phase, list(judged.T))).max())


def _residual(family: Family, places: Array, phases: Array, nodes: AnyArray, weights: Array) -> Array:
    """Between two places, it has the mean of the covariances that their two angles give. Far apart, it has none."""
    matrix = np.zeros((len(places), len(places)))
    for row, place, phase, stencil, shares in zip(matrix, places, phases, nodes, weights, strict=True):
        offsets = stencil - place
        near = np.flatnonzero((np.abs(places - place) <= np.abs(offsets).max(axis=0) + 1).all(axis=1))
        for part in slabs((len(near), len(stencil))):
            others = places[near[part]] - place
            row[near[part]] = family.at(phase, list(others.T)) - shares @ _between(family, phase, offsets, others)
    variances, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.ascontiguousarray((vectors * np.sqrt(np.maximum(variances, 0.0))).T)
