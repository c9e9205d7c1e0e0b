"""The spectral method (Holmes 2008): independent Fourier modes of the grid itself, so the field is periodic."""

import math

import numpy as np

from ensemble.core.costs import FOURIER_COST
from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.parameters import Flag
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.spectrum import Periodic, PowerSpectrum
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import power_of, table_of
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.circulant import Padding, padded_nodes
from ensemble.sampling.fourier.embedding import errors_of
from ensemble.sampling.fourier.modes import ComplexFourierSampler, FourierSampler, amplitudes
from ensemble.sampling.fourier.periodic_images import nearest_image, sum_of_images
from ensemble.sampling.sampler import Method, Problem, Sampler

# A power spectrum gives a covariance only on a torus. To measure the error from wrapping around, one that is this many
# times as long as a grid of 1, 2 or 3 axes stands in for unbounded space.
_OPEN_SPACE = (16, 4, 3)


class Spectral(Method):
    """Fourier modes of the grid, from a covariance or a `PowerSpectrum`. The field wraps around at the edges.

    The wrap-around counts as the sampler's error, and `padding` lessens it by adding nodes to each axis. With
    `periodic` it is wanted: the model is then the covariance summed over its periodic images and scaled to keep its
    variance. With `complex`, the field is complex and E[f(x + h) conj f(x)] = C(h).
    """

    name = "spectral"
    passed_over = "wraps around at the edges"

    periodic: Flag = False
    complex: Flag = False
    padding: Padding = 0

    @property
    def is_approximate(self) -> bool:
        return True

    @property
    def is_complex(self) -> bool:
        return self.complex

    def target(self, covariance: Covariance, grid: Domain) -> Covariance:
        if not (self.periodic or isinstance(covariance, PowerSpectrum)):
            return covariance
        if self.periodic and np.any(self.padding):
            raise InputError("is given for a periodic field, whose period is the grid. Leave it out.", "method.padding")
        lattice = Lattice.of(covariance, grid)
        factor = 1 if self.periodic else _OPEN_SPACE[len(lattice.nodes) - 1]
        require_memory(48 * lattice.size * factor ** len(lattice.nodes), "the spectrum")
        return self._on_torus(lattice, [count * factor for count in lattice.nodes])

    def least_cost(self, problem: Problem) -> float:
        return FOURIER_COST * Lattice.of(problem.covariance, problem.grid).size

    def prepare(self, problem: Problem) -> Sampler:
        lattice = Lattice.of(problem.covariance, problem.grid)
        sizes = tuple(padded_nodes(self.padding, problem, lattice))
        require_memory(64 * math.prod(sizes), "the spectrum")
        periodic = problem.covariance
        if not (self.periodic and isinstance(periodic, Periodic)):
            periodic = self._on_torus(Lattice.of(problem.given or problem.covariance, problem.grid), list(sizes))
        power = np.maximum(power_of(periodic.table.T.reshape(sizes), sizes, folded=False), 0)
        error, _ = errors_of(table_of(power, sizes, folded=False), sizes, False, lattice)
        if self.complex:
            return ComplexFourierSampler(self.name, problem.grid.shape, error, sizes, np.sqrt(power / 2))
        return FourierSampler(self.name, problem.grid.shape, error, sizes, amplitudes(power, sizes))

    def _on_torus(self, lattice: Lattice, sizes: list[int]) -> Periodic:
        along = dict(zip(lattice.axes, sizes, strict=True))
        shape = [along.get(axis, 1) for axis in range(len(lattice.steps))]
        if isinstance(lattice.covariance, PowerSpectrum):
            return lattice.covariance.on_torus(shape, lattice.steps)
        table: Array = sum_of_images(lattice) if self.periodic else nearest_image(lattice, sizes)
        # Half way round the torus, both ways are equally short. The mean of the two keeps the table symmetric.
        table = (table + np.roll(np.flip(table), 1, tuple(range(table.ndim)))) / 2
        return Periodic(table=table.T.reshape(shape), steps=lattice.steps)
