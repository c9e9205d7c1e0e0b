"""The structures of several variables: the ordinary problems whose fields they are mixed from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError
from ensemble.covariances.coregionalization import Coregionalization, Stacked, loadings
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.matched_variables import MatchedVariables, match_variables
from ensemble.fields.variable import Variable
from ensemble.numerics.arrays import Array
from ensemble.sampling.choice import pose
from ensemble.sampling.joint import MOST_FACTORS
from ensemble.sampling.sampler import LOOSEST_TOLERANCE, Problem
from ensemble.transforms.correlations import pair_correlations

# Without a tolerance, a misfit below this is not worth a further structure. It would show at 10⁸ realizations.
_DEFAULT_MISFIT = 1e-4
# The tolerance that a refusal suggests is this many times the misfit, which leaves room for the samplers.
_ROOM = 1.5


@dataclass(frozen=True, eq=False)
class Structures:
    stacked: Stacked  # the model of all variables, as their structures are posed
    loadings: list[Array]  # for each structure, with a row for each variable and a column for each factor
    problems: list[Problem | None]  # a nugget on whole fields is plain white noise, and needs none
    given: tuple[Covariance, ...]  # each structure, before a method has changed it
    # Where the user's matrices give correlations of values: the Gaussian model that is sampled in their place.
    matched: MatchedVariables | None = None

    @property
    def model_error(self) -> float:
        return self.matched.error if self.matched else 0.0

    @classmethod
    def of(cls, covariance: Coregionalization, variables: Sequence[Variable], names: Sequence[str]) -> Self:
        """Those whose matrix is zero are left out. A method may change a structure, as a periodic one does."""
        first = variables[0]
        tolerance = first.given_tolerance
        grid = first.grid.own_frame()
        covariance = _on_site(covariance, variables).in_frame(first.grid).as_joint
        matched = None
        if any(variable.is_correlation_of_values for variable in variables):
            matched = _matched(covariance, variables, names)
            covariance = matched.model
            tolerance = None if tolerance is None else tolerance - matched.error
        terms = [term for term in covariance.terms if term.variance.any()]
        matrices = tuple(term.matrices[0] for term in terms)
        by_structure = [loadings(matrix) for matrix in matrices]
        factors = sum(matrix.shape[1] for matrix in by_structure)
        if factors > MOST_FACTORS:
            raise InputError(
                f"needs {factors} independent fields, past the limit of {MOST_FACTORS}. Use fewer structures.",
                "covariance",
            )
        problems: list[Problem | None] = []
        posed: list[Covariance] = []
        for term in terms:
            (structure,) = term.structures
            if structure.is_nugget and not first.is_tiled:
                problems.append(None)
                posed.append(structure)
            else:
                problem = pose(first.method, structure, grid.with_mask(None), tolerance)
                problems.append(problem)
                posed.append(problem.covariance)
        joint = Coregionalization(structures=tuple(posed), matrices=matrices)
        deviations = np.sqrt([variable.problem.variance for variable in variables])
        given = tuple(term.structures[0] for term in terms)
        return cls(Stacked(joint=joint, deviations=deviations), by_structure, problems, given, matched)

    def with_problems(self, **changes: Any) -> Self:
        return replace(self, problems=[problem and replace(problem, **changes) for problem in self.problems])


def _on_site(covariance: Covariance, variables: Sequence[Variable]) -> Covariance:
    """A direction that varies is tied to the grid, and to the observed places of all variables."""
    tables = [variable.observations.places for variable in variables if variable.observations]
    places = list(map(np.concatenate, zip(*tables, strict=True)))
    grid = variables[0].grid
    return covariance.with_each_model(lambda model: model.across(grid, places) if model.as_turning else model)


def _matched(covariance: Coregionalization, variables: Sequence[Variable], names: Sequence[str]) -> MatchedVariables:
    """Half of a tolerance is for the misfit, if that can be had, and the rest for the samplers."""
    tolerance = variables[0].given_tolerance
    pairs = pair_correlations([variable.correlated_values for variable in variables])
    aim = _DEFAULT_MISFIT if tolerance is None else tolerance / 2
    matched = match_variables(covariance, pairs, names, variables[0].grid.own_frame(), aim)
    limit = tolerance or LOOSEST_TOLERANCE
    if matched.error >= limit:
        raise InputError(
            f"gives the values correlations that the closest Gaussian fields found miss by {matched.error:.1e}, above "
            f"the tolerance of {limit:g}. Weaken the correlations between the variables, use a rougher model such as "
            f"the exponential, leave out correlation_of, or give a tolerance of {_ROOM * matched.error:.1e}.",
            "covariance",
        )
    return matched
