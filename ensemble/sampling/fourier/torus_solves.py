"""Products and solves for kriging, with the covariance that a circulant embedding really samples."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ensemble.core.errors import UnsuitableError
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import fast_size, look_up, table_of
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.solves import Solver, solver_for
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import search
from ensemble.sampling.fourier.low_modes import LowModes
from ensemble.sampling.fourier.modes import FourierSampler


@dataclass(frozen=True, eq=False)
class TorusCovariance(Saveable):
    """Multiplies by the covariance matrix that a `FourierSampler` gives on its grid.

    The product needs a torus of only twice the grid, so it does not use the sampler's, which can be far larger.
    """

    stored_fields = {"low_modes": "trend"}

    convolution: Convolution
    low_modes: LowModes | None

    @classmethod
    def of(cls, torus: FourierSampler, lattice: Lattice) -> Self:
        table = table_of(replace(torus, low_modes=None).power(), torus.sizes, lattice.is_folded)
        sizes = tuple(min(size, fast_size(2 * nodes)) for nodes, size in zip(lattice.nodes, torus.sizes, strict=True))
        return cls(Convolution.on_torus(partial(look_up, table, torus.sizes), lattice.nodes, sizes), torus.low_modes)

    def __call__(self, values: Array) -> Array:
        out = self.convolution(values)
        nodes = self.convolution.nodes
        if self.low_modes:
            out += self.low_modes.values(self.low_modes.adjoint(values.reshape(-1, *nodes)), nodes).reshape(out.shape)
        return out


def exact_torus(
    lattice: Lattice, shape: tuple[int, ...], tolerance: float, for_refining: bool = False
) -> FourierSampler:
    """A sampler with an error far below the tolerance, if that takes a torus only a few times as large.

    Kriging magnifies the sampler's error, so conditioning and refinement need this margin.
    """
    measured = search(lattice, tolerance / 4, for_refining=for_refining)
    for share in (1e-4, 1e-2):
        if measured.error > share * tolerance:
            with suppress(UnsuitableError):
                measured = search(lattice, share * tolerance, 3 * measured.embedding.size, for_refining=for_refining)
    return Circulant().sampler(measured, shape)


def torus_solver(torus: FourierSampler, lattice: Lattice) -> Solver:
    """A solver for the sampler's covariance matrix, tested on one of its own realizations."""
    trial = torus.apply(np.random.default_rng(0).standard_normal((1, torus.noise_size)))
    return solver_for(TorusCovariance.of(torus, lattice), lattice, trial.reshape(1, -1))
