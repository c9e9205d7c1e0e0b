"""Two realizations from one complex FFT (Pichot 2016, algorithm 2)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import Noise, PhiloxNoise
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import Embedded
from ensemble.sampling.fourier.modes import ComplexFourierSampler, FourierSampler


@dataclass(frozen=True, eq=False, repr=False)
class PairSampler(ComplexFourierSampler):
    """Realizations 2k and 2k + 1 are the real and imaginary part of field k. `apply` gives the real part."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    @property
    def cost(self) -> float:
        return super().cost / 2

    @property
    def batch(self) -> int:
        return 2

    def power(self) -> Array:
        return self.amplitude**2

    def fill(self, out: Array, noise: Noise) -> None:
        for rows, fields in self.complex_fields(noise, len(out)):
            out[rows] = fields.real

    def sample(self, out: Array, noise: PhiloxNoise) -> None:
        odd_start = noise.first % 2
        pairs = self.complex_fields(replace(noise, first=noise.first // 2), (odd_start + len(out) + 1) // 2)
        for rows, fields in pairs:
            for part, values in enumerate((fields.real, fields.imag)):
                places = 2 * np.arange(rows.start, rows.stop) + part - odd_start
                wanted = (places >= 0) & (places < len(out))
                out[places[wanted]] = values[wanted]


class CirculantPair(Circulant):
    """Like `Circulant`, with one complex FFT for two independent realizations."""

    name = "circulant-pair"
    passed_over = "is no cheaper than circulant"
    uses_trends = can_pad = False

    def sampler(self, found: Embedded, shape: tuple[int, ...]) -> FourierSampler:
        return PairSampler(self.name, shape, found.error, found.embedding.sizes, np.sqrt(found.power), found.embedding)
