"""A field of several variables. Each variable is checked as a single field is, and each structure set up as one."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.conditioning.cokriging import JointObservations, Ties, cokriging_of
from ensemble.conditioning.conditioner import MOST_OBSERVATIONS, Conditioner
from ensemble.conditioning.levels import finer_level
from ensemble.conditioning.summary import conditioning_summary
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, shown, within
from ensemble.core.machine import require_memory, single_blas_thread
from ensemble.core.parameters import checked
from ensemble.core.progress import activity
from ensemble.core.wording import counted, listed
from ensemble.covariances.coregionalization import Coregionalization, Stacked, loadings
from ensemble.covariances.covariance import Nugget, covariance_from_tables
from ensemble.domains.domain import Domain
from ensemble.generator import Generator
from ensemble.joint_generator import JointGenerator, JointLevel, JointRefiner, Marginal, PointMaps
from ensemble.numerics.arrays import Array
from ensemble.numerics.factors import whitening_of
from ensemble.reductions.joint.targets import VariablePrior
from ensemble.reductions.targets import CovarianceTarget
from ensemble.refinement.refiner import Box, Refiner, plan_refiner, slices
from ensemble.runs.definition.field import FieldDefinition
from ensemble.runs.definition.intervals import MOST_INTERVALS_AMONG_MANY
from ensemble.runs.definition.joint.arguments import JointMeasurements, for_each, observations_of_each, variable_names
from ensemble.sampling.choice import Choice, choose, pose
from ensemble.sampling.joint import MOST_FACTORS, JointSampler, WhiteNoise
from ensemble.sampling.sampler import Problem, Sampler

# Beyond this many observations of a variable, the warnings are not worth a kriging system of their own.
_MOST_JUDGED = 2000


def field_definition(covariance: Any, grid: Domain, *, variables: Any = None, **options: Any) -> FieldDefinition:
    """Of one variable or of several, from the arguments of `RandomField`."""
    if isinstance(covariance, list | Mapping):
        covariance = checked("covariance", covariance_from_tables, covariance)
    if isinstance(covariance, Coregionalization) and isinstance(grid, Domain):
        with within("covariance"):
            covariance.check(grid)
        return JointField(covariance, grid, variables, **options)
    if variables is not None and isinstance(grid, Domain):
        raise InputError(
            f"is {shown(variables)}, but the covariance has one variable. Give each of its structures a matrix with a "
            "row for each variable, such as variance = [[1.0, 0.5], [0.5, 1.0]], or leave out variables.",
            "variables",
        )
    return FieldDefinition(covariance, grid, **options)


class Variable(FieldDefinition):
    """One variable, with its own mean, transform and observations. It is never set up alone."""

    stacked: Stacked
    index: int

    def prior(self, generator: Generator, level: int, grid: Domain) -> CovarianceTarget:
        return VariablePrior(self.stacked, self.index, grid, generator.means[level], generator.error(level))

    def warnings_alone(self) -> list[str]:
        """About its kriging from its own observations, without those of the others."""
        if not self.observations or len(self.observations.rows) > _MOST_JUDGED:
            return []
        data, covariance = self.gaussian_observations(), self.problem.covariance
        whitening = whitening_of(covariance.matrix_at(data.places) + np.diag(data.errors**2), self.problem.variance)
        unused: Any = None
        return self.kriging_warnings(Conditioner(data, unused, whitening, None, None, unused, unused))

    def hold_ties(self) -> None:
        self.draws_ties = False
        vars(self).pop("_bounds", None)

    def terms_on(self, grid: Domain) -> tuple[Array, ...]:
        return self.trend.on(grid) if self.trend else () if self.mean_is_known else (np.ones(()),)


class JointField(FieldDefinition):
    is_tiled = False
    covariance: Coregionalization
    observations: Any  # `JointMeasurements`, or None

    def __init__(
        self,
        covariance: Coregionalization,
        grid: Domain,
        variables: Any,
        mean: Any = None,
        method: Any = "auto",
        tolerance: float | None = None,
        transform: Any = None,
        observations: Any = None,
    ) -> None:
        self.covariance, self.grid, names = covariance, grid, _names(variables, covariance.variable_count)
        if not all(structure.has_sill for structure in covariance.structures):
            raise InputError("is a power variogram, but several variables need a model with a sill.", "covariance")
        wells, warnings = observations_of_each(observations, names, grid)
        arguments = zip(
            names, for_each(mean, names, "mean"), for_each(transform, names, "transform"), wells, strict=True
        )
        self.variables = {own[0]: self._variable(at, method, tolerance, *own) for at, own in enumerate(arguments)}
        first = self.variables[names[0]]
        self.method, self.given_tolerance, self.tolerance = first.method, first.given_tolerance, first.tolerance
        self.problem, self.warnings = first.problem, []
        transforms: Any = {name: own.transform for name, own in self.variables.items() if own.transform}
        self.transform = transforms or None
        self._check_sampling()
        self._pose_structures()
        observed = {name: own.observations for name, own in self.variables.items() if own.observations}
        self.observations = JointMeasurements(observed) if observed else None
        self._check_count(sum(len(own.rows) for own in observed.values()))
        self.warnings += dict.fromkeys(warning for own in self.variables.values() for warning in own.warnings)
        self._warn(warnings)

    def _variable(
        self, at: int, method: Any, tolerance: Any, name: str, mean: Any, transform: Any, wells: Any
    ) -> Variable:
        with within("covariance"):
            covariance = self.covariance.of_variable(at)
        try:
            variable = Variable(covariance, self.grid, mean, method, tolerance, transform, wells)
            if getattr(variable.transform, "correlation_of", None) == "values":
                raise InputError(
                    'is "values", but the matrices of several variables describe the Gaussian fields. Leave it out.',
                    "transform.correlation_of",
                )
            variable.check_transform()
        except InputError as error:
            section, dot, rest = error.key.partition(".")
            if section not in ("mean", "transform", "observations"):
                raise
            raise InputError(error.problem, f"{section}.{name}{dot}{rest}") from error.__cause__
        return variable

    def _check_sampling(self) -> None:
        if self.method.is_complex:
            raise InputError("is set, but several variables need real fields. Leave it out.", "method.complex")
        if self.method.makes_windows:
            raise InputError("is tiled, which takes one variable. Use another method, or a field for each.", "method")
        if any(own.is_tiled for own in self.variables.values()):
            raise InputError(
                f"has {self.grid.size:,} nodes, which need tiles, and those take one variable. Use fewer nodes.", "grid"
            )
        require_memory(16 * len(self.variables) * self.grid.size, "one realization of all variables")

    def _check_count(self, count: int) -> None:
        """The limits of one kriging system hold for all variables together. Past them, ties keep one score."""

        def too_many_intervals() -> bool:
            intervals = sum(own.intervals for own in self.variables.values())
            return count > MOST_DENSE_OBSERVATIONS and intervals > MOST_INTERVALS_AMONG_MANY

        if count > MOST_OBSERVATIONS:
            raise InputError(
                f"are {count:,} in all, past the limit of {MOST_OBSERVATIONS:,}. Thin or average them.", "observations"
            )
        if too_many_intervals():
            for own in self.variables.values():
                own.hold_ties()
        if too_many_intervals():
            raise InputError(
                f"are {count:,} in all, with too many limits, bounds or categories. Thin them to "
                f"{MOST_DENSE_OBSERVATIONS:,} observations, or to {MOST_INTERVALS_AMONG_MANY:,} such intervals.",
                "observations",
            )

    def _pose_structures(self) -> None:
        """Those whose matrix is zero are left out. A method may change a structure, as a periodic one does."""
        terms = [term for term in self.covariance.terms if term.variance.any()]
        self._loadings = [loadings(term.matrices[0]) for term in terms]
        if (factors := sum(len(matrix.T) for matrix in self._loadings)) > MOST_FACTORS:
            raise InputError(
                f"needs {factors} independent fields, past the limit of {MOST_FACTORS}. Use fewer structures.",
                "covariance",
            )
        structures, grid = [term.structures[0] for term in terms], self.grid.with_mask(None)
        self._problems: list[Problem | None] = [
            None if isinstance(item, Nugget) else pose(self.method, item, grid, self.given_tolerance)
            for item in structures
        ]
        posed = tuple(own.covariance if own else item for own, item in zip(self._problems, structures, strict=True))
        joint = Coregionalization(structures=posed, matrices=tuple(term.matrices[0] for term in terms))
        deviations = np.sqrt([own.problem.variance for own in self.variables.values()])
        self.stacked = Stacked(joint=joint, deviations=deviations)
        for at, own in enumerate(self.variables.values()):
            own.stacked, own.index = self.stacked, at

    @cached_property
    def point_map(self) -> PointMaps | None:
        return PointMaps(tuple(own.point_map for own in self.variables.values())) if self.transform else None

    @cached_property
    def _set_up(self) -> tuple[Choice, Conditioner | None]:
        with single_blas_thread(), activity("Setting up the sampler"):
            data = self._data() if self.observations else None
            sites = data.sites()[0] if data else None
            made = [
                (None, None)
                if own is None
                else Ties.set_up(self.method, own, sites)
                if sites
                else (choose(self.method, own), None)
                for own in self._problems
            ]
            choices = [choice for choice, _ in made if choice]
            samplers: list[Sampler] = [own.sampler if own else WhiteNoise.on(self.problem.grid) for own, _ in made]
            sampler, skipped = JointSampler.of(samplers, self._loadings), sum(own.skipped_cost for own in choices)
            conditioner = None
            if data:
                conditioner, solving = cokriging_of(self.problem, self.stacked, sampler, data, [own for _, own in made])
                skipped += solving
                self._warn(self._kriging_warnings() if not skipped else [])
        is_one_method = choices and all(own.method == choices[0].method for own in choices)
        method, outcomes = (choices[0].method, choices[0].outcomes) if is_one_method else (self.method, {})
        return Choice(method, sampler, outcomes, skipped), conditioner

    def _data(self) -> JointObservations:
        variables = enumerate(self.variables.values())
        parts = {at: own.gaussian_observations() for at, own in variables if own.observations}
        self.warnings += [text for own in self.variables.values() for text in own.warnings if text not in self.warnings]
        return JointObservations.of(parts, self.stacked.deviations).on_nodes(self.problem.grid)

    def _kriging_warnings(self) -> list[str]:
        return [f"In {name}: {text}" for name, own in self.variables.items() for text in own.warnings_alone()]

    @cached_property
    def generator(self) -> Generator:
        (choice, conditioner), masks = self._set_up, () if self.grid.mask is None else (self.grid.mask,)
        marginals = tuple(
            Marginal(name, float(deviation), (own.mean.values,), (own.terms_on(self.grid),))
            for (name, own), deviation in zip(self.variables.items(), self.stacked.deviations, strict=True)
        )
        assert isinstance(choice.sampler, JointSampler)
        means = (np.zeros(()),)
        return JointGenerator(choice.sampler, means, self.point_map, conditioner, masks=masks, marginals=marginals)

    def refined(self, generator: Generator, levels: int, window: Box) -> Generator:
        if levels <= generator.levels:
            return generator
        assert isinstance(generator, JointGenerator)
        numbers, conditioner = range(generator.levels + 1, levels + 1), generator.conditioner
        with single_blas_thread(), activity("Setting up the finer levels"):
            parts = [self._refiner(generator, at, levels, window) for at in range(len(self._problems))]
            grids, finer = [self.grid_at(level, window) for level in numbers], generator.finer
            masks = self.finer_masks(generator, grids)
            for level, grid in zip(numbers, grids, strict=True):
                if conditioner is None:
                    finer += (JointLevel(WhiteNoise.on(grid), np.zeros(0, int), ()),)
                    continue
                assert isinstance(conditioner.data, JointObservations)
                sites = conditioner.data.sites()[0]
                steps = tuple(
                    finer_level(own, sites, own.grid.part(slices(part.region)).refined(level - 1))
                    if own and part
                    else None
                    for own, part in zip(self._problems, parts, strict=True)
                )
                finer += (JointLevel(WhiteNoise.on(grid), grid.nodes_at(conditioner.data.places[:-1]), steps),)
        marginals = tuple(
            replace(old, means=(*old.means, *map(own.mean.on, grids)), terms=(*old.terms, *map(own.terms_on, grids)))
            for old, own in zip(generator.marginals, self.variables.values(), strict=True)
        )
        outside = [part.outside_error for part in parts if part]
        error = None if None in outside else max(filter(None, outside), default=0.0)
        refiner = JointRefiner(window, window, (), error, tuple(parts), generator.sampler.structures, levels)
        means = (np.zeros(()),) * (levels + 1)
        return replace(generator, means=means, refiner=refiner, finer=finer, masks=masks, marginals=marginals)

    def _refiner(self, generator: JointGenerator, at: int, levels: int, window: Box) -> Refiner | None:
        own, sampler = self._problems[at] or self.problem, generator.sampler.samplers[at]
        if not self._problems[at] and any(self._problems):  # the other structures check that the grid can be refined
            return None
        tolerances = [self.tolerance] if self.method.is_approximate else own.tolerances()
        refiner = plan_refiner(own.covariance, own.grid, sampler, levels, window, tolerances)
        stored = generator.refiner.parts[at] if generator.refiner else None
        return None if not self._problems[at] else refiner.after(stored) if stored else refiner

    def modes(self, sampler: Sampler, at: Domain, most: int | None = None) -> None:
        """Each structure has an expansion of its own."""

    def record(self) -> dict[str, Any]:
        records = {name: own.record() for name, own in self.variables.items()}
        each = {key: {name: own[key] for name, own in records.items()} for key in ("mean", "transform", "observations")}
        record = next(iter(records.values())) | {
            "variables": list(records),
            "covariance": self.covariance.record(self.grid),
        }
        return record | {key: None if all(item is None for item in own.values()) else own for key, own in each.items()}

    def conditioning_record(self, generator: Generator) -> dict[str, Any]:
        """That of a single field, for each variable."""
        assert isinstance(generator, JointGenerator)
        found, first = {}, 0
        for (name, own), marginal in zip(self.variables.items(), generator.marginals, strict=True):
            if generator.conditioner and own.observations:
                summary = conditioning_summary(generator.conditioner, own.trend.terms if own.trend else None, first)
                if own.intervals:
                    summary["intervals"] = own.intervals
                else:
                    summary = {key: item for key, item in summary.items() if key == "trend"}
                found[name] = summary | own.declustering_record()
            first += len(marginal.terms[0])
        return {"conditioning": found} if any(found.values()) else {}

    def as_in(self, workflow: dict[str, Any]) -> FieldDefinition:
        return self

    def draft(self) -> FieldDefinition:
        field = copy(self)
        field.problem = replace(self.problem, is_draft=True)
        field._problems = [own and replace(own, is_draft=True) for own in self._problems]
        field.variables = {name: copy(own) for name, own in self.variables.items()}
        for own in field.variables.values():
            own.problem = replace(own.problem, is_draft=True)
        return field

    def description(self) -> str:
        details = ((name, own.description().removeprefix(str(own.covariance))) for name, own in self.variables.items())
        each = "".join(f"; {name}{text.removeprefix(',')}" for name, text in details if text)
        return f"{counted(len(self.variables), 'variable')}, {listed(self.variables)}, with {self.covariance}{each}"


def _names(variables: Any, count: int) -> tuple[str, ...]:
    if variables is None:
        raise InputError(
            f"is missing, but the covariance has {count} variables. Name them in the order of its rows, as in "
            'variables = ["c", "phi"].',
            "variables",
        )
    if len(names := checked("variables", variable_names, variables)) != count:
        raise InputError(
            f"has {counted(len(names), 'name')}, but the covariance has {count} variables. Give a name for each.",
            "variables",
        )
    return names
