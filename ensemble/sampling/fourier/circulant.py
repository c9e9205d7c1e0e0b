"""Circulant embedding (Wood and Chan 1994; Dietrich and Newsam 1997; Pichot 2016, algorithm 3).

The covariance is continued onto a periodic grid, the torus (see `embedding`). Its FFT there is the power of each
Fourier mode, and a field is the inverse FFT of noise with that power (see `modes`). Negative power cannot be drawn and
is set to zero. One inverse FFT of what is left gives the covariance that is really sampled, and so the true error.
Set-up takes the smallest torus of fast FFT sizes that meets the tolerance (see `embedding_search`).

Pichot (§3) mirrors the matrix's first row along each axis. Here signed lags are embedded, because a rotated model has
C(a, b) ≠ C(a, −b).
"""

import math
from typing import Annotated, ClassVar

from pydantic import PlainValidator

from ensemble.core.costs import FOURIER_COST
from ensemble.core.errors import UnsuitableError
from ensemble.core.parameters import for_each_axis, per_axis, whole
from ensemble.core.wording import by
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.embedding import Embedding
from ensemble.sampling.fourier.embedding_search import MeasuredEmbedding, embed, search, size_limit
from ensemble.sampling.fourier.modes import FourierSampler, amplitudes
from ensemble.sampling.sampler import Method, Problem, Sampler

Padding = Annotated[int | tuple[int, ...], PlainValidator(per_axis(whole(0)))]


def padded_nodes(padding: int | tuple[int, ...], problem: Problem, lattice: Lattice) -> list[int]:
    """The number of nodes along each of the lattice's axes, with the user's padding."""
    extra = for_each_axis(padding, problem.grid.names, "method.padding")
    nodes = [count + extra[axis] for axis, count in zip(lattice.axes, lattice.nodes, strict=True)]
    if math.prod(nodes) > size_limit(lattice):
        raise UnsuitableError(
            f"would pad the grid to {by(nodes[::-1])}, past its limit of {size_limit(lattice):,} points",
            "give less padding",
        )
    return nodes


class Circulant(Method):
    """Sample a stationary covariance on an evenly spaced grid by circulant embedding: ``method="circulant"``.

    The grid is embedded in a larger periodic one, whose covariance matrix the FFT diagonalises (Dietrich and Newsam
    1997). A realization is f = FFT⁻¹(√λ w), cropped to the grid, where λ are that matrix's eigenvalues and w is white
    noise. Negative eigenvalues are set to zero, and the resulting error is measured. By default the embedding grows
    until it meets the tolerance.

    Parameters
    ----------
    padding : int or sequence of int, optional
        Fix the embedding: add this many nodes along each axis, then mirror the grid. The error that this gives is
        reported, and not held to the tolerance.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(32), y=np.arange(16))
    >>> field = en.RandomField(en.Exponential(length=(4, 2), angle=30), grid, method=en.methods.Circulant())
    >>> field.sampler.covariance_error <= 1e-6
    True
    >>> en.RandomField(en.Exponential(length=2), grid, method=en.methods.Circulant(padding=0)).sampler.choices
    {'torus': [62, 30], 'embedding': 'mirrored'}
    """

    name = "circulant"
    # Whether the lowest modes may be drawn separately (see `low_modes`). It is unrelated to a trend in the mean.
    uses_trends: ClassVar[bool] = True
    can_pad = True

    padding: Padding | None = None

    @property
    def is_approximate(self) -> bool:
        return self.padding is not None

    def least_cost(self, problem: Problem) -> float:
        return FOURIER_COST * Lattice.of(problem.covariance, problem.grid).size

    def prepare(self, problem: Problem) -> Sampler:
        lattice = Lattice.of(problem.covariance, problem.grid)
        if self.padding is None:
            measured = search(lattice, problem.tolerance, problem.budget / FOURIER_COST, self.uses_trends)
        else:
            # A rotated model differs at the largest lag and at its negative, so they cannot share one point.
            shared = 1 if lattice.is_folded else 0
            sizes = tuple(2 * max(1, count - shared) for count in padded_nodes(self.padding, problem, lattice))
            measured = embed(lattice, Embedding(sizes, tuple(size / 2 for size in sizes)))
        return self.sampler(measured, problem.grid.shape)

    def sampler(self, found: MeasuredEmbedding, shape: tuple[int, ...]) -> FourierSampler:
        """The sampler on an embedding that a search has found. Releases fixed the names of these arguments."""
        sizes = found.embedding.sizes
        amplitude = amplitudes(found.power, sizes)
        return FourierSampler(self.name, shape, found.error, sizes, amplitude, found.embedding, found.low_modes)
