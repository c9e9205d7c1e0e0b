"""The site of a field whose means or covariates vary in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from ensemble.domains.domain import Domain
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import LevelArrays, Site, TermsByVariable
from ensemble.fields.variable import Variable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.boxes import slices_of
from ensemble.transforms.mean import Mean
from ensemble.transforms.mean_in_time import MeanInTime

# A covariate, with the function that scales it to a term.
_Term = tuple[MeanInTime, Callable[[Array], Array]]


@dataclass(frozen=True, eq=False)
class SiteInTime(Site):
    """What varies has the steps of the nodes as its first axis. All else comes from the site in space."""

    needs_code = True
    varies_in_time = True

    space: Site
    grids: tuple[Domain, ...]  # of the levels
    priors: dict[int, MeanInTime]  # by variable
    covariates: dict[tuple[int, int], _Term]  # by variable and term

    @classmethod
    def of(cls, space: Site, variables: Sequence[Variable]) -> Self:
        priors = {number: item.mean for number, item in enumerate(variables) if isinstance(item.mean, MeanInTime)}
        covariates: dict[tuple[int, int], _Term] = {}
        for number, variable in enumerate(variables):
            if variable.trend:
                terms = variable.trend.terms
                for term, scale in enumerate(terms.covariates, start=len(terms.powers)):
                    covariate: Mean = variable.trend.covariates[scale.name]
                    if isinstance(covariate, MeanInTime):
                        covariates[number, term] = (covariate, scale)
        return cls(space, (variables[0].grid,), priors, covariates)

    @property
    def in_space(self) -> Site:
        return self.space

    def with_level(self, grid: Domain, arrays: LevelArrays) -> Self:
        return replace(self, space=self.space.with_level(grid, arrays), grids=(*self.grids, grid))

    def mask(self, nodes: Nodes) -> AnyArray | None:
        return self.space.mask(nodes)

    def means(self, nodes: Nodes) -> tuple[Array, ...]:
        means = list(self.space.means(nodes))
        for variable, prior in self.priors.items():
            means[variable] = self._values(prior, nodes)
        return tuple(means)

    def terms(self, nodes: Nodes) -> TermsByVariable:
        terms = [list(of_variable) for of_variable in self.space.terms(nodes)]
        for (variable, term), (covariate, scale) in self.covariates.items():
            terms[variable][term] = scale(self._values(covariate, nodes))
        return tuple(map(tuple, terms))

    def _values(self, source: MeanInTime, nodes: Nodes) -> Array:
        assert nodes.steps is not None, "What varies in time has no value without a time."
        grid = self.grids[nodes.level]
        if nodes.box:
            grid = grid.with_mask(None).part(slices_of(nodes.box)).with_mask(self.mask(nodes))
        return source.during(nodes.steps, grid, nodes.box)
