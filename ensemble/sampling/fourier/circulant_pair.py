"""Two realizations from one complex FFT (Pichot 2016, algorithm 2)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import Noise, PhiloxNoise
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import MeasuredEmbedding
from ensemble.sampling.fourier.modes import ComplexFourierSampler, FourierSampler


@dataclass(frozen=True, eq=False, repr=False)
class PairSampler(ComplexFourierSampler):
    """Realizations 2k and 2k + 1 are the real and imaginary parts of complex field k. `apply` gives the real one."""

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
        if not noise.are_rows_independent:
            self.fill(out, noise)
            return
        odd_start = noise.first % 2
        pairs = self.complex_fields(replace(noise, first=noise.first // 2), (odd_start + len(out) + 1) // 2)
        for rows, fields in pairs:
            for part, values in enumerate((fields.real, fields.imag)):
                places = 2 * np.arange(rows.start, rows.stop) + part - odd_start
                wanted = (places >= 0) & (places < len(out))
                out[places[wanted]] = values[wanted]


class CirculantPair(Circulant):
    """Circulant embedding in its classic form, with two realizations from each FFT: ``method="circulant-pair"``.

    The real and imaginary parts of FFT⁻¹(√λ (u + i v)) are independent realizations, where λ are the eigenvalues of the
    embedding and u and v are white noise (Pichot 2016, algorithm 2). It needs a stationary covariance on an evenly
    spaced grid. It is no faster than `Circulant`, and is offered for comparisons.

    Parameters
    ----------
    padding : int or sequence of int, optional
        Fix the embedding: add this many nodes along each axis, then mirror the grid. The error that this gives is
        reported, and not held to the tolerance.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3), en.Grid(x=np.arange(32)), method=en.methods.CirculantPair())
    >>> field.sampler.covariance_error <= 1e-6
    True
    """

    name = "circulant-pair"
    passed_over = "is no cheaper than circulant"
    uses_trends = False
    can_pad = False

    def sampler(self, found: MeasuredEmbedding, shape: tuple[int, ...]) -> FourierSampler:
        embedding = found.embedding
        return PairSampler(self.name, shape, found.error, embedding.sizes, np.sqrt(found.power), embedding)
