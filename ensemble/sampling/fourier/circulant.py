"""Circulant embedding (Pichot 2016, algorithm 3)."""

import math
from typing import Annotated, ClassVar

from pydantic import PlainValidator

from ensemble.core.costs import FOURIER_COST
from ensemble.core.errors import UnsuitableError
from ensemble.core.parameters import for_each_axis, per_axis, whole
from ensemble.core.wording import by
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.embedding import Embedding
from ensemble.sampling.fourier.embedding_search import Embedded, embed, search, size_limit
from ensemble.sampling.fourier.modes import FourierSampler, amplitudes
from ensemble.sampling.sampler import Method, Problem, Sampler

Padding = Annotated[int | tuple[int, ...], PlainValidator(per_axis(whole(0)))]


def padded_nodes(padding: int | tuple[int, ...], problem: Problem, lattice: Lattice) -> list[int]:
    extra = for_each_axis(padding, problem.grid.names, "method.padding")
    nodes = [count + extra[axis] for axis, count in zip(lattice.axes, lattice.nodes, strict=True)]
    if math.prod(nodes) > size_limit(lattice):
        raise UnsuitableError(
            f"would pad the grid to {by(nodes[::-1])}, past its limit of {size_limit(lattice):,} points",
            "give less padding",
        )
    return nodes


class Circulant(Method):
    """One real inverse FFT for each realization, for any stationary covariance on an even grid.

    The embedding is the smallest that meets the tolerance. With `padding`, each axis instead gains that many nodes and
    is mirrored, whatever error that gives.
    """

    name = "circulant"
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
            found = search(lattice, problem.tolerance, problem.budget / FOURIER_COST, self.uses_trends)
        else:
            # Without mirror symmetry, the largest lag and its negative each need a place of their own.
            shared = 1 if lattice.is_folded else 0
            sizes = tuple(2 * max(1, count - shared) for count in padded_nodes(self.padding, problem, lattice))
            found = embed(lattice, Embedding(sizes, tuple(size / 2 for size in sizes)))
        return self.sampler(found, problem.grid.shape)

    def sampler(self, found: Embedded, shape: tuple[int, ...]) -> FourierSampler:
        sizes = found.embedding.sizes
        amplitude = amplitudes(found.power, sizes)
        return FourierSampler(self.name, shape, found.error, sizes, amplitude, found.embedding, found.low_modes)
