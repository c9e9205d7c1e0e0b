"""Modes of fixed size and random phase (Pichot 2016, algorithm 4)."""

import math
from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import AnyArray
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import Embedded
from ensemble.sampling.fourier.modes import FourierSampler, amplitudes


@dataclass(frozen=True, eq=False, repr=False)
class RandomPhaseSampler(FourierSampler):
    """Not linear: each pair of noise values gives only its direction."""

    def shape_noise(self, modes: AnyArray, first_plane: int) -> None:
        parts = modes.view(float).reshape(*modes.shape, 2)
        parts[..., 0] += (parts[..., 0] == 0) & (parts[..., 1] == 0)
        parts /= np.sqrt((parts[..., :1] ** 2 + parts[..., 1:] ** 2) / 2)
        index = np.arange(math.prod(self.sizes[1:]))
        axes = tuple(range(len(self.sizes) - 1))
        mirror = np.roll(np.flip(index.reshape(self.sizes[1:])), 1, axes).ravel() if axes else index
        for plane in {0, self.sizes[0] // 2} & set(range(first_plane, first_plane + modes.shape[1])):
            # These planes hold their own mirror images. A mode that is its own keeps the √2, as only its cosine counts.
            values = modes.reshape(*modes.shape[:2], -1)[:, plane - first_plane]
            values[:, index < mirror] /= math.sqrt(2)
            values[:, index > mirror] = values[:, mirror[index > mirror]].conj()


class RandomPhase(Circulant):
    """Like `Circulant`, with only the phases random. The covariance is right, but the field is not Gaussian."""

    name = "random-phase"
    passed_over = "is not Gaussian"
    uses_trends = can_pad = False

    def sampler(self, found: Embedded, shape: tuple[int, ...]) -> FourierSampler:
        sizes = found.embedding.sizes
        return RandomPhaseSampler(self.name, shape, found.error, sizes, amplitudes(found.power, sizes), found.embedding)
