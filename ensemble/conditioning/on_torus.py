"""Exact readings between nodes, for covariances that end at a finite range.

The kink at that range reaches past any box of nodes. But on a whole torus, kriging from all nodes is c C⁻¹ f: the
inverse is one convolution, and a place's covariances c are zero at all but the nodes within its range.
"""

import math

import numpy as np
from scipy import fft, sparse

from ensemble.conditioning.node_kriging import Row
from ensemble.conditioning.readings import ObservationOperator
from ensemble.core.costs import MOST_WEIGHTS
from ensemble.core.progress import counting
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, open_mesh, slabs
from ensemble.numerics.factors import factor_of
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding import Embedding
from ensemble.sampling.fourier.embedding_search import embed
from ensemble.sampling.sampler import Sampler


def torus_sampler(lattice: Lattice, sizes: tuple[int, ...]) -> Sampler:
    """Of the whole torus."""
    return Circulant().sampler(embed(lattice, Embedding(sizes, (math.inf,) * len(sizes))), sizes)


def torus_operator(
    lattice: Lattice, sizes: tuple[int, ...], steps: Array, tied: AnyArray
) -> ObservationOperator | None:
    """`steps` has a row for each place, counted from the torus's first node. None if they need too many weights.

    The places that are not `tied` are independent of the torus.
    """
    reach = lattice.reach(EPSILON**2)
    nodes = math.prod(sizes)

    def covariances(place: Array) -> Row:
        near = [np.arange(math.ceil(at - far), math.floor(at + far) + 1) for at, far in zip(place, reach, strict=True)]
        values = lattice.at(open_mesh([axis - at for axis, at in zip(near, place, strict=True)]))
        indices = np.ravel_multi_index(open_mesh(near), sizes, mode="wrap")
        return indices[values != 0].astype(np.int32), values[values != 0]

    near_origin, at_origin = covariances(np.zeros(len(sizes)))
    if len(near_origin) * tied.sum() > MOST_WEIGHTS:
        return None
    eigenvalues = fft.rfftn(np.bincount(near_origin, at_origin, nodes).reshape(sizes)).real
    inverse = Convolution(sizes, sizes, np.ascontiguousarray(1 / eigenvalues))
    empty = near_origin[:0], at_origin[:0]
    indices, values = zip(
        *(covariances(at) if tie else empty for at, tie in zip(steps, tied, strict=True)), strict=True
    )
    weights = np.concatenate(values), np.concatenate(indices), np.cumsum([0, *map(len, indices)], dtype=np.int32)
    del indices, values
    cross = sparse.csr_array(weights, shape=(len(steps), nodes))
    residual = lattice.at([axis[:, None] - axis for axis in steps.T])
    with counting("observations kriged from all nodes", len(steps)) as advance:
        for rows in slabs((len(steps), nodes), 2**23):
            residual[:, rows] -= cross @ np.ascontiguousarray(inverse(cross[rows].toarray()).T)
            advance(rows.stop - rows.start)
    error = EPSILON * float(eigenvalues.max() / np.abs(eigenvalues).min())
    return ObservationOperator(weights, nodes, np.arange(len(steps)), factor_of(residual), error, inverse)
