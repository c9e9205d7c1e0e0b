"""Fourier modes with fixed amplitudes and random phases (Pichot 2016, algorithm 4).

Pichot offers it beside the Gaussian algorithms. Its fields have the right covariance but are not Gaussian, so `auto`
never takes it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import AnyArray
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import MeasuredEmbedding
from ensemble.sampling.fourier.modes import FourierSampler, amplitudes


@dataclass(frozen=True, eq=False, repr=False)
class RandomPhaseSampler(FourierSampler):
    """Uses each pair of noise values only for its angle, the phase. So, unlike other samplers, it is not linear."""

    @property
    def is_gaussian(self) -> bool:
        return False

    def shape_noise(self, modes: AnyArray, first_plane: int) -> None:
        parts = modes.view(float).reshape(*modes.shape, 2)
        parts[..., 0][modes == 0] = 1.0  # zero has no angle
        parts /= np.sqrt((parts[..., :1] ** 2 + parts[..., 1:] ** 2) / 2)
        index = np.arange(math.prod(self.sizes[1:]))
        axes = tuple(range(len(self.sizes) - 1))
        mirror = np.roll(np.flip(index.reshape(self.sizes[1:])), 1, axes).ravel() if axes else index
        for plane in {0, self.sizes[0] // 2} & set(range(first_plane, first_plane + modes.shape[1])):
            # These planes hold both k and -k, which must be complex conjugates for the field to be real.
            # A mode with k = -k keeps the factor √2, because only its real part is used.
            values = modes.reshape(*modes.shape[:2], -1)[:, plane - first_plane]
            values[:, index < mirror] /= math.sqrt(2)
            values[:, index > mirror] = values[:, mirror[index > mirror]].conj()


class RandomPhase(Circulant):
    """Circulant embedding with fixed amplitudes and random phases: ``method="random-phase"``.

    A realization is f = FFT⁻¹(√λ exp(i θ)), where λ are the eigenvalues of the embedding and the phases θ are uniform
    (Pichot 2016, algorithm 4). The covariance is right, but the field is **not Gaussian**, least of all when a few
    modes carry most of the variance. It needs a stationary covariance on an evenly spaced grid.

    Parameters
    ----------
    padding : int or sequence of int, optional
        Fix the embedding: add this many nodes along each axis, then mirror the grid. The error that this gives is
        reported, and not held to the tolerance.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3), en.Grid(x=np.arange(32)), method=en.methods.RandomPhase())
    >>> en.Ensemble(field, 1, seed=1)[0].shape
    (32,)
    """

    name = "random-phase"
    passed_over = "is not Gaussian"
    uses_trends = False
    can_pad = False

    def sampler(self, found: MeasuredEmbedding, shape: tuple[int, ...]) -> FourierSampler:
        sizes = found.embedding.sizes
        amplitude = amplitudes(found.power, sizes)
        return RandomPhaseSampler(self.name, shape, found.error, sizes, amplitude, found.embedding)
