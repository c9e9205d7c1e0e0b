"""A random field: what is to be sampled, and how."""

import logging
import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.levels import finer_level
from ensemble.conditioning.set_up import conditional_set_up
from ensemble.core.errors import InputError, shown, within
from ensemble.core.machine import require_memory, single_blas_thread
from ensemble.core.parameters import checked, positive
from ensemble.core.progress import activity
from ensemble.core.wording import counted
from ensemble.covariances import brownian  # noqa: F401 (it registers its models)
from ensemble.covariances.covariance import Covariance, covariance_from_tables
from ensemble.covariances.custom import Custom
from ensemble.covariances.spectrum import PowerSpectrum
from ensemble.domains.domain import Domain
from ensemble.generator import Generator
from ensemble.reductions.derived_targets import KrigingTarget, TransformedTarget
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.targets import CovarianceTarget, Target
from ensemble.refinement.refiner import Box, plan_refiner, slices
from ensemble.runs.definition.observations import Measurements
from ensemble.runs.definition.plausibility import input_warnings, kriging_warnings
from ensemble.sampling.choice import Choice, as_method, choose, pose
from ensemble.sampling.sampler import DEFAULT_TOLERANCE, Sampler, error_note
from ensemble.transforms.definitions import as_transform
from ensemble.transforms.mean import Mean
from ensemble.transforms.point_maps import PointMap

if TYPE_CHECKING:
    pass


def as_covariance(value: object, grid: Domain) -> Covariance:
    with within("covariance"):
        if isinstance(value, type):
            raise InputError(f"is the class {value.__name__}. Give an object, such as {value.__name__}(length=1.0).")
        covariance = (
            value
            if isinstance(value, Covariance)
            else Custom(value)
            if callable(value)
            else covariance_from_tables(value)
        )
        covariance.check(grid)
    return covariance


class FieldDefinition:
    """Checked at once, but set up only on demand: a run that resumes brings its own sampler."""

    def __init__(
        self,
        covariance: Any,
        grid: Domain,
        mean: Any = None,
        method: Any = "auto",
        tolerance: float | None = None,
        transform: Any = None,
        observations: Any = None,
    ) -> None:
        if not isinstance(grid, Domain):
            raise InputError(f"is {shown(grid)}. Give a Grid or Points, after the covariance.", "grid")
        require_memory(8 * grid.size, "one realization")
        self.grid, self.covariance = grid, as_covariance(covariance, grid)
        self.method = checked("method", as_method, method)
        self._given_tolerance = None if tolerance is None else checked("tolerance", positive, tolerance)
        self.tolerance = self._given_tolerance or DEFAULT_TOLERANCE
        self.transform = None if transform is None else checked("transform", as_transform, transform)
        self._mean = Mean(0.0 if mean is None else mean, grid)
        fixes_mean = self.transform is not None and self.transform.sets_distribution
        if fixes_mean and self._mean.values.size == 1 and self._mean.values != 0:
            raise InputError(
                f"is {self._mean.values:g}, but the transform sets the distribution itself. Leave it out.", "mean"
            )
        self._mean_is_known = mean is not None or observations is None or fixes_mean
        self._problem = pose(self.method, self.covariance, grid, self._given_tolerance)
        self._measurements = None if observations is None else Measurements(observations, grid)
        if self.method.is_complex and (self.transform or self._measurements):
            raise InputError(
                "is set, but transforms and observations need a real field. Leave one out.", "method.complex"
            )
        if self._measurements:
            self._measurements.check_near(self._problem.covariance, grid)
        self._warnings: list[str] = []
        table = self._measurements.table if self._measurements else None
        self._warn(input_warnings(table, grid, self._problem.covariance))

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in self._warnings:
                self._warnings.append(warning)
                logging.getLogger("ensemble").warning(warning)

    @cached_property
    def _point_map(self) -> PointMap | None:
        observed = self._measurements.values if self._measurements else None
        return self.transform.point_map(math.sqrt(self._problem.variance), observed) if self.transform else None

    @cached_property
    def _set_up(self) -> tuple[Choice, Conditioner | None]:
        with single_blas_thread(), activity("Setting up the sampler"):
            if not self._measurements:
                return choose(self.method, self._problem), None
            data = self._measurements.gaussian(self._point_map, self._mean, self._mean_is_known)
            choice, conditioner = conditional_set_up(self.method, self._problem, data)
            if not choice.skipped_cost:
                covariance, is_transformed = self._problem.covariance, self.transform is not None
                self._warn(kriging_warnings(conditioner, covariance, self.grid, self._mean, is_transformed))
            return choice, conditioner

    @property
    def _choice(self) -> Choice:
        return self._set_up[0]

    @cached_property
    def _source(self) -> Generator:
        conditioner = self._set_up[1]
        if self._point_map:  # its complaints belong to the set-up
            self._point_map.moments(self._mean.values, np.asarray(self._problem.variance))
            self._point_map.check(float(self._mean.values.flat[0]), math.sqrt(self._problem.variance))
        return Generator(self._choice.sampler, (self._mean.values,), self._point_map, conditioner)

    def _grid_at(self, level: int, window: Box) -> Domain:
        return self.grid.part(slices(window)).refined(level) if level and self.grid.axes else self.grid

    def _refined(self, source: Generator, levels: int, window: Box) -> Generator:
        """With at least that many levels. Those that it has stay as they are."""
        if levels <= source.levels:
            return source
        covariance, grid, finer = self._problem.covariance, self._problem.grid, source.finer
        tolerances = [self.tolerance] if self.method.is_approximate else self._problem.tolerances()
        with single_blas_thread(), activity("Setting up the finer levels"):
            refiner = plan_refiner(covariance, grid, source.sampler, levels, window, tolerances)
            refiner = refiner.after(source.refiner) if source.refiner else refiner
            if source.conditioner and grid.axes:
                region = grid.part(slices(refiner.region))
                finer += tuple(
                    finer_level(self._problem, source.conditioner.data, region.refined(level))
                    for level in range(len(finer), levels)
                )
        means = (self._mean.on(self._grid_at(level, window)) for level in range(source.levels + 1, levels + 1))
        return replace(source, means=(*source.means, *means), refiner=refiner, finer=finer)

    def _target(self, source: Generator, level: int, window: Box, budget: float) -> Target:
        grid = self._grid_at(level, window)
        sampler = source.sampler if self.method.is_approximate and not level else None
        prior = CovarianceTarget(self._problem.covariance, grid, source.means[level], source.error(level), sampler)
        target = KrigingTarget(prior, source, level, budget) if source.conditioner else prior
        return TransformedTarget(target, source.transform, grid) if source.transform else target

    def _modes(self, sampler: Sampler, at: Domain, most: int | None = None) -> Results | None:
        """All eigenvalues of an expansion, with the `most` leading eigenfunctions."""
        if (modes := self.method.modes(self._problem, sampler, at, most)) is None:
            return None
        eigenvalues, functions = modes
        dim = "term" if most is None else "leading_term"
        variables = {
            "eigenvalue": variable(("term",), eigenvalues, "eigenvalue"),
            "eigenfunction": variable((dim, *at.dims), functions.reshape(-1, *at.shape), "eigenfunction"),
        }
        terms = {"term": len(eigenvalues), dim: len(functions)}
        coordinates = {name: variable((name,), np.arange(1, count + 1), "term") for name, count in terms.items()}
        return Results(variables, coordinates | at.coordinates(), sampler.choices)

    def _record(self) -> dict[str, Any]:
        """What decides the realizations, beside the seed."""
        is_spectrum = isinstance(self.covariance, PowerSpectrum)
        return {
            "grid": self.grid.settings(),
            "covariance": (self._problem.covariance if is_spectrum else self.covariance).record(self.grid),
            "mean": self._mean.record() if self._mean_is_known or self._mean.values.any() else None,
            "method": self.method.record(),
            "tolerance": self._given_tolerance,
            "transform": self.transform and self.transform.record(),
            "observations": self._measurements and self._measurements.record(),
        }

    def __getstate__(self) -> dict[str, Any]:
        """Factors do not travel in task graphs."""
        return {key: value for key, value in vars(self).items() if key not in ("_set_up", "_source")}

    def _as_in(self, workflow: dict[str, Any]) -> "FieldDefinition":
        """As a stored run defines it, where that differs only by what release 0.1 took for granted.

        It recorded the default tolerance as if it had been given, and took rounded coordinates for an uneven axis.
        """
        field, written = copy(self), self.grid.as_written()
        if self._given_tolerance is None and workflow["tolerance"] == DEFAULT_TOLERANCE:
            field._given_tolerance = DEFAULT_TOLERANCE
            field._problem = replace(self._problem, is_binding=True, prefers_speed=False)
        if written is not self.grid and written.settings() == workflow["grid"]:
            field.grid, field._problem = written, replace(field._problem, grid=written)
        return self if field._problem is self._problem else field

    def _draft(self) -> "FieldDefinition":
        """For `plan`: its set-up leaves out the slow arithmetic, so its realizations mean nothing."""
        field = copy(self)
        field._problem = replace(self._problem, is_draft=True)
        return field

    def _error_note(self, error: float) -> str | None:
        return None if self._problem.is_binding or self.method.is_approximate else error_note(error)

    def _description(self) -> str:
        transformed = f", through the {self.transform.name} transform" if self.transform else ""
        observed = (
            f", conditioned on {counted(len(self._measurements.rows), 'observation')}" if self._measurements else ""
        )
        return f"{self.covariance}{transformed}{observed}"
