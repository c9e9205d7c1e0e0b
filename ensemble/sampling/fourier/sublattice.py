"""Uneven grids whose nodes all lie on one even lattice, as those of telescoped MODFLOW grids do.

The whole lattice is sampled by circulant embedding, and the grid keeps its nodes. So the error is a bound, and the cost
is that of the lattice. It may have 2²³ nodes, or 16 times as many as the grid if that is more.
"""

from dataclasses import replace

from ensemble.core.errors import UnsuitableError
from ensemble.domains.enclosing import enclosing_lattice
from ensemble.numerics.arrays import AnyArray
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Method, Problem, Sampler


class Sublattice(Method):
    """Sample an uneven grid whose nodes lie on one even lattice, such as a telescoped one: ``method="sublattice"``.

    The field is sampled on that whole lattice, and the grid keeps its own nodes. It serves any stationary covariance,
    and is as exact as `Circulant`. It has no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> x = np.cumsum([100.0] * 5 + [25.0] * 20 + [100.0] * 5)
    >>> field = en.RandomField(en.Exponential(length=200.0), en.Grid(x=x, y=x), method=en.methods.Sublattice())
    >>> field.sampler.choices["sampled_nodes"]
    [57, 57]
    """

    name = "sublattice"
    can_pad = True

    def least_cost(self, problem: Problem) -> float:
        return Circulant().least_cost(self._on_lattice(problem)[0])

    def prepare(self, problem: Problem) -> Sampler:
        whole, picks = self._on_lattice(problem)
        return PaddedSampler.picking(Circulant().prepare(whole), problem.grid.shape, picks, self.name)

    @staticmethod
    def _on_lattice(problem: Problem) -> tuple[Problem, tuple[AnyArray, ...]]:
        if problem.grid.steps:
            raise UnsuitableError("is for uneven grids")
        enclosing = enclosing_lattice(problem.grid)
        if enclosing is None:
            raise UnsuitableError("needs a grid whose nodes lie on an even lattice of modest size")
        lattice, picks = enclosing
        return replace(problem, grid=lattice), picks
