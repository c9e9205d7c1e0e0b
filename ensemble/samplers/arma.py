"""The `arma` method: one recursive filter along each axis."""

from ensemble.model.grid import Grid
from ensemble.samplers.cascade import COST_PER_NODE, cascade, exponential_factors
from ensemble.samplers.sampler import Method, Problem, Sampler, UnsuitableError


class Arma(Method):
    """Recursive filters along the axes, for the separable exponential covariance. The cost is linear."""

    name = "arma"

    def least_cost(self, problem: Problem) -> float:
        if not isinstance(problem.grid, Grid):
            raise UnsuitableError("needs a grid")
        if exponential_factors(problem.covariance, problem.grid.ndim) is None:
            raise UnsuitableError("needs a separable exponential covariance, not rotated")
        return COST_PER_NODE * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        factors = exponential_factors(problem.covariance, problem.grid.ndim)
        assert factors is not None
        assert isinstance(problem.grid, Grid)
        return cascade(factors, problem.grid)
