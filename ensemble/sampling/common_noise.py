"""Sampling in a way that gives each noise value the same role under every model (common random numbers).

Other methods fit their noise to the model: its amount, its order and its place. Here a field is the symmetric square
root of its covariance matrix times the noise, on the nodes themselves or on a torus that depends on the grid alone.

So the torus cannot grow to suit a long correlation. Such a model is refused with a larger `torus`, which every model of
the study must then get.
"""

import math
from dataclasses import replace

from ensemble.core.costs import FEW_NODES, FOURIER_COST
from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.parameters import Positive
from ensemble.numerics.factors import symmetric_root
from ensemble.numerics.torus import fast_size
from ensemble.operators.dense import factor_error
from ensemble.operators.lattice import Lattice
from ensemble.sampling.dense.whole import DenseSampler, Eigen
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.embedding_search import best_on_torus, size_limit
from ensemble.sampling.sampler import Method, Problem, Sampler


class CommonNoise(Method):
    """Give different models the same noise, for sensitivity studies: ``method="common-noise"``.

    Fields that share this method, its `torus`, the grid and the seed have their highs and lows in the same places, so
    what differs between them comes from their models. An even grid of over 2,000 nodes is sampled by FFT, and needs
    stationary models. Any other domain takes any model, and may have up to 10,000 nodes.

    Parameters
    ----------
    torus : float, default 2
        The size of the periodic grid along each axis, as a multiple of the grid's own. Long correlations need more.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid, models = en.Grid(x=range(64), y=range(64)), [en.Exponential(length=4), en.Gaussian(length=4)]
    >>> fields = [en.RandomField(model, grid, method=en.methods.CommonNoise()) for model in models]
    >>> rough, smooth = (en.Ensemble(field, 1, seed=1)[0].values.ravel() for field in fields)
    >>> bool(np.corrcoef(rough, smooth)[0, 1] > 0.8)
    True
    """

    name = "common-noise"
    passed_over = "is for comparing models"

    torus: Positive = 2.0

    def least_cost(self, problem: Problem) -> float:
        if not _is_by_fft(problem):
            return Eigen().least_cost(problem)
        lattice = Lattice.of(problem.covariance, problem.grid)
        if self.torus < 1 or self.torus ** len(lattice.nodes) * lattice.size > size_limit(lattice):
            raise UnsuitableError(f"cannot have a torus of {self.torus:g} times this grid", "give a torus of 2")
        return FOURIER_COST * lattice.size

    def prepare(self, problem: Problem) -> Sampler:
        covariance = problem.covariance
        grid = problem.grid
        if not _is_by_fft(problem):
            require_memory(40 * grid.size**2, "a dense eigendecomposition")
            root = symmetric_root(covariance.matrix(grid))
            return DenseSampler(self.name, grid.shape, factor_error(covariance, grid, root), root)
        lattice = Lattice.of(covariance, grid)
        sizes = tuple(fast_size(math.ceil(self.torus * nodes)) for nodes in lattice.nodes)
        measured = best_on_torus(lattice, sizes, problem.tolerance)
        if measured.error > problem.tolerance:
            raise UnsuitableError(
                f"has an error of {measured.error:.1e} on its torus, above the tolerance of {problem.tolerance:g}",
                f'give every model method = {{ name = "{self.name}", torus = {2 * self.torus:g} }}',
            )
        return replace(Circulant().sampler(measured, grid.shape), name=self.name)


def _is_by_fft(problem: Problem) -> bool:
    return bool(problem.grid.steps) and problem.grid.size > FEW_NODES
