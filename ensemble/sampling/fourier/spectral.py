"""The spectral method: independent Fourier modes of the grid itself, so the field is periodic.

It follows Holmes (2008), "Generating stationary Gaussian random fields". Opposite edges of such a field are correlated,
which is reported as its error unless the user wants a periodic field. That one has the sum of the covariance's images
(see `periodic_images`), which is exact, and equals the model where the correlation dies out within half a period.
"""

import math

import numpy as np

from ensemble.core.costs import FOURIER_COST
from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.parameters import Flag
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.spectrum import Periodic
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import power_of, table_of
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.circulant import Padding, padded_nodes
from ensemble.sampling.fourier.embedding import errors_of
from ensemble.sampling.fourier.modes import ComplexFourierSampler, FourierSampler, amplitudes
from ensemble.sampling.fourier.periodic_images import nearest_image, sum_of_images
from ensemble.sampling.sampler import Method, Problem, Sampler

# The inverse FFT of a power spectrum is always a periodic covariance. To measure the error from wrapping around, it is
# compared with one whose period is this many times the grid's, for 1, 2 and 3 axes.
_OPEN_SPACE = (16, 4, 3)


class Spectral(Method):
    """Sample by the spectral method, from a covariance or a `PowerSpectrum`: ``method="spectral"``.

    A realization is f(x) = Σ √(P(k) / V) w(k) exp(i k·x), summed over the grid's own wavenumbers k, where P is the
    power spectrum, V the grid's volume and w complex white noise (Holmes 2008). The field **wraps around**: opposite
    edges are correlated. That is reported as its covariance error, and is not held to the tolerance. The grid must be
    evenly spaced.

    Parameters
    ----------
    periodic : bool, default False
        Whether you want a periodic field. The model is then the sum of C(h + m L) over all whole m, where L is the
        grid's period, scaled to keep the variance. Wrapping around no longer counts as an error.
    complex : bool, default False
        Whether to make a complex field, with E[f(x + h) conj f(x)] = C(h).
    padding : int or sequence of int, default 0
        Nodes to add along each axis and crop afterwards, which lessens the wrap-around. Not with `periodic`.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> covariance, grid = en.Exponential(length=4), en.Grid(x=np.arange(64))
    >>> for method in en.methods.Spectral(), en.methods.Spectral(padding=16), en.methods.Spectral(periodic=True):
    ...     print(round(en.RandomField(covariance, grid, method=method).sampler.covariance_error, 2))
    0.78
    0.01
    0.0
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
        if not (self.periodic or covariance.is_given_by_spectrum):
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
        periodic = problem.covariance.as_periodic
        if periodic is None or not self.periodic:
            periodic = self._on_torus(Lattice.of(problem.given or problem.covariance, problem.grid), list(sizes))
        power = np.maximum(power_of(periodic.table.T.reshape(sizes), sizes, folded=False), 0)
        error, _ = errors_of(table_of(power, sizes, folded=False), sizes, False, lattice)
        if self.complex:
            return ComplexFourierSampler(self.name, problem.grid.shape, error, sizes, np.sqrt(power / 2))
        return FourierSampler(self.name, problem.grid.shape, error, sizes, amplitudes(power, sizes))

    def _on_torus(self, lattice: Lattice, sizes: list[int]) -> Periodic:
        along = dict(zip(lattice.axes, sizes, strict=True))
        shape = [along.get(axis, 1) for axis in range(len(lattice.steps))]
        if lattice.covariance.is_given_by_spectrum:
            periodic: Periodic = lattice.covariance.on_torus(shape, lattice.steps)
            return periodic
        table: Array = sum_of_images(lattice) if self.periodic else nearest_image(lattice, sizes)
        # Lags of plus and minus half a period share one entry. Averaging the two keeps the table symmetric.
        table = (table + np.roll(np.flip(table), 1, tuple(range(table.ndim)))) / 2
        return Periodic(table=table.T.reshape(shape), steps=lattice.steps)
