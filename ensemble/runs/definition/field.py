"""A random field: what is to be sampled, and how."""

import logging
import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ensemble.conditioning.conditioner import Conditioner, GaussianObservations
from ensemble.conditioning.in_windows import windowed_set_up
from ensemble.conditioning.levels import finer_level
from ensemble.conditioning.set_up import conditional_set_up
from ensemble.conditioning.summary import conditioning_summary
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, shown, within
from ensemble.core.machine import single_blas_thread
from ensemble.core.parameters import checked, positive
from ensemble.core.progress import activity
from ensemble.core.wording import counted
from ensemble.covariances import brownian, further, power, product  # noqa: F401 (they register their models)
from ensemble.covariances.covariance import Covariance, covariance_from_tables
from ensemble.covariances.custom import Custom
from ensemble.covariances.spectrum import PowerSpectrum
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_values, masked
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.derived_targets import TransformedTarget
from ensemble.reductions.kriging_mean import IntervalTarget, kriging_target
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.targets import CovarianceTarget, Target
from ensemble.refinement.refiner import Box, plan_refiner, slices
from ensemble.runs.definition.intervals import LEAST_TIE, are_affordable
from ensemble.runs.definition.observations import Measurements
from ensemble.runs.definition.plausibility import input_warnings, kriging_warnings
from ensemble.runs.definition.trend import FieldTrend
from ensemble.sampling.choice import Choice, as_method, choose, pose
from ensemble.sampling.sampler import DEFAULT_TOLERANCE, Sampler, error_note
from ensemble.sampling.tiled.method import Tiled, takes_tiles
from ensemble.tiled_generator import Site, TiledGenerator, thinning
from ensemble.transforms.definitions import Categories, Lognormal, NormalScore, as_transform
from ensemble.transforms.mean import Mean
from ensemble.transforms.point_maps import PointMap
from ensemble.transforms.trend import as_trend


def as_covariance(value: object, grid: Domain, places: Sequence[Array] = ()) -> Covariance:
    """The checked model, for the nodes and any further positions at which it is needed."""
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
        if covariance.variable_count > 1:
            raise InputError(
                "has several variables, but here there is one. Give each structure a number as its variance."
            )
        covariance.check(grid)
    return covariance.across(grid, places)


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
        self.grid, self.covariance = grid, as_covariance(covariance, grid)
        self.method = checked("method", as_method, method)
        self.given_tolerance = None if tolerance is None else checked("tolerance", positive, tolerance)
        self.tolerance = self.given_tolerance or DEFAULT_TOLERANCE
        self.transform = None if transform is None else checked("transform", as_transform, transform)
        self.problem = pose(self.method, self.covariance, grid.with_mask(None), self.given_tolerance)
        self.is_tiled, trend = takes_tiles(self.method, self.problem), checked("mean", as_trend, mean)
        self._given_mean, thinned = 0.0 if mean is None or trend else mean, self._checked_nodes
        self.mean = Mean(self._given_mean, grid, thinned)
        fixes_mean = self.transform is not None and self.transform.sets_distribution
        if fixes_mean and self.mean.values.size == 1 and self.mean.values != 0:
            raise InputError(
                f"is {self.mean.values:g}, but the transform sets the distribution itself. Leave it out.", "mean"
            )
        if trend and observations is None:
            raise InputError("is a trend, which is estimated from observations. Give some, or a known mean.", "mean")
        if trend and getattr(self.transform, "correlation_of", None) == "values":
            raise InputError("is a trend, so the values have no one correlation. Leave out correlation_of.", "mean")
        if trend and fixes_mean and isinstance(self.transform, Lognormal):
            raise InputError('is a trend, but the transform has a mean of its own. Use plain "lognormal".', "mean")
        # The thresholds of categories are given for a mean of zero.
        is_given = (mean is not None or isinstance(self.transform, Categories)) and self.covariance.has_sill
        self.mean_is_known = not trend and (is_given or observations is None or fixes_mean)
        covariates = list(trend.covariates) if trend else []
        self.observations = None if observations is None else Measurements(observations, grid, covariates)
        self.trend = None  # an unknown constant needs no terms
        if trend and self.observations and (fixes_mean or not trend.is_constant):
            self.trend = FieldTrend(trend, grid, self.observations, thinned)
        self._adapt_covariance(covariance)
        if self.method.is_complex and (self.transform or self.observations):
            raise InputError(
                "is set, but transforms and observations need a real field. Leave one out.", "method.complex"
            )
        if self.observations:
            self.observations.check_near(self.problem.covariance, grid)
        self.warnings: list[str] = []
        table = self.observations.table if self.observations else None
        self._warn(input_warnings(table, grid, self.problem.covariance))
        self._warn(list(self.trend.warnings()) if self.trend else [])
        if self.trend and fixes_mean and self.problem.variance > 2:
            self._warn(
                [
                    f"The covariance has a variance of {self.problem.variance:.3g}. Around a trend it describes what "
                    "is left of standard normal scores, so it should be at most about 1. Fit it with the same "
                    "transform and trend."
                ]
            )
        if self.observations and self.observations.weights is not None:
            self._decluster_mean(self.observations, self.observations.weights, may_set=not trend)

    def _decluster_mean(self, wells: Measurements, weights: Array, may_set: bool) -> None:
        """Weights serve the distribution of normal scores, or else take the place of an unknown constant mean."""
        if isinstance(self.transform, NormalScore) and not self.transform.values:
            return
        if self.mean_is_known or not (may_set and wells.is_exact.all() and self.covariance.has_sill):
            cause = "is given" if self.mean_is_known else "is estimated by kriging, which allows for clusters itself"
            self._warn([f"{wells.name}: the weights are not used, since the mean {cause}."])
            return
        self.mean = Mean(math.fsum(weights * self._bounds[0]) / math.fsum(weights), self.grid)
        self.mean_is_known = True

    def _adapt_covariance(self, given: Any) -> None:
        """Extend a power variogram to the observations, and undo a transform's effect on a correlation of values."""
        wells, transform = self.observations, self.transform
        if not self.covariance.has_sill:
            if transform and transform.sets_distribution:
                raise InputError(
                    "sets the distribution of the values, but a power variogram has no variance. Use a model with a "
                    'sill, or a transform that sets none, such as "lognormal" without mean and std.',
                    "transform",
                )
            self.covariance = as_covariance(given, self.grid, wells.places if wells else ())
        gaussian = self.covariance
        if transform:
            gaussian = transform.gaussian_covariance(gaussian, self.grid, wells.sample if wells else None)
        if gaussian is not self.problem.given:
            self.problem = pose(self.method, gaussian, self.grid.with_mask(None), self.given_tolerance)

    @property
    def _checked_nodes(self) -> Domain:
        """Those at which the mean is checked beforehand: all, or a sample of a tiled grid."""
        return self.grid.part(thinning(self.grid.shape)) if self.is_tiled else self.grid

    def _existing_means(self) -> Array:
        grid, means = self._checked_nodes, self.mean.values
        if self.is_tiled and not self.mean.function and means.size > 1:
            means = np.broadcast_to(means, self.grid.shape)[thinning(self.grid.shape)]
        existing = existing_values(means, grid.mask)
        return existing if existing.size else np.zeros(1)

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)
                logging.getLogger("ensemble").warning(warning)

    @cached_property
    def point_map(self) -> PointMap | None:
        observed = self.observations.sample if self.observations else None
        return self.transform.point_map(self._score_scale, observed) if self.transform else None

    @property
    def _score_scale(self) -> float:
        """Around a trend, the covariance holds only a part of the scores' variance, so it cannot set their scale."""
        return 1.0 if self.trend else math.sqrt(self.problem.variance)

    @cached_property
    def draws_ties(self) -> bool:
        wells = self.observations
        return not wells or are_affordable(wells.gaussian_bounds(self.point_map, self._score_scale, LEAST_TIE))

    @cached_property
    def _bounds(self) -> Array:
        """Those of the observations on the Gaussian scale."""
        assert self.observations
        least_tie = LEAST_TIE if self.draws_ties else math.inf
        return self.observations.gaussian_bounds(self.point_map, self._score_scale, least_tie)

    @property
    def intervals(self) -> int:
        """How many observations are drawn within bounds."""
        return int((self._bounds[0] < self._bounds[1]).sum()) if self.observations else 0

    def _warn_of_pinned_ties(self, wells: Measurements) -> None:
        lower, upper = wells.gaussian_bounds(self.point_map, self._score_scale, LEAST_TIE)
        if tied := int((lower < upper).sum()) - self.intervals:
            self._warn(
                [
                    f"{wells.name}: {tied:,} tied values are each held at one normal score, which understates the "
                    f"spread around them. With at most {MOST_DENSE_OBSERVATIONS:,} observations, a new run draws them."
                ]
            )

    @cached_property
    def _terms(self) -> tuple[Array, ...]:
        return self.trend.on(self._checked_nodes) if self.trend else ()

    @cached_property
    def _set_up(self) -> tuple[Choice, Conditioner | None]:
        with single_blas_thread(), activity("Setting up the sampler"):
            if not self.observations:
                return choose(self.method, self.problem), None
            data = self.gaussian_observations()
            set_up = windowed_set_up if self.is_tiled else partial(conditional_set_up, self.method)
            choice, conditioner = set_up(self.problem, data)
            if not choice.skipped_cost:
                self._warn(self.kriging_warnings(conditioner))
            return choice, conditioner

    def gaussian_observations(self) -> GaussianObservations:
        assert self.observations
        scale = self._score_scale if isinstance(self.transform, NormalScore) else math.sqrt(self.problem.variance)
        data = self.observations.gaussian(self.point_map, self._bounds, scale, self.mean, self.mean_is_known)
        self._warn_of_pinned_ties(self.observations)
        return replace(data, basis=self.trend.basis) if self.trend else data

    def kriging_warnings(self, conditioner: Conditioner) -> list[str]:
        covariance, is_transformed = self.problem.covariance, self.transform is not None
        return kriging_warnings(conditioner, covariance, self._checked_nodes, self.mean, is_transformed, self._terms)

    @property
    def choice(self) -> Choice:
        return self._set_up[0]

    def check_transform(self) -> None:
        """Its complaints belong to the set-up."""
        if self.point_map:
            existing = self._existing_means()
            self.point_map.moments(existing, np.asarray(self.problem.variance))
            self.point_map.check(float(existing.flat[0]), math.sqrt(self.problem.variance))

    @cached_property
    def generator(self) -> Generator:
        conditioner = self._set_up[1]
        self.check_transform()
        if self.is_tiled:
            parts: Any = self.choice.sampler, (np.zeros(()),), self.point_map, conditioner
            return self.with_code(TiledGenerator(*parts))
        masks = () if self.grid.mask is None else (self.grid.mask,)
        means, trends = (self.mean.values,), (self._terms,) if self.trend else ()
        return Generator(self.choice.sampler, means, self.point_map, conditioner, masks=masks, trends=trends)

    def with_code(self, saved: Generator) -> Generator:
        """A run's generator, with what a run cannot save."""
        if isinstance(saved, TiledGenerator):
            trend = (self.trend.terms, self.trend.covariates) if self.trend else (None, {})
            saved = replace(saved, site=Site.of(self.problem.covariance, self.grid, self.mean, *trend))
        return saved.with_code(self.point_map)

    def grid_at(self, level: int, window: Box) -> Domain:
        return self.grid.part(slices(window)).refined(level) if level and self.grid.coordinate_axes else self.grid

    def refined(self, generator: Generator, levels: int, window: Box) -> Generator:
        """With at least that many levels. Those that it has stay as they are."""
        if levels <= generator.levels:
            return generator
        if generator.sampler.makes_windows:
            raise InputError(
                "cannot be added to a field of the method tiled. Give the finest grid itself, as any window of it can "
                "be made alone, or use another method.",
                "levels",
            )
        grids = [self.grid_at(level, window) for level in range(generator.levels + 1, levels + 1)]
        masks = self.finer_masks(generator, grids)
        covariance, grid, finer = self.problem.covariance, self.problem.grid, generator.finer
        tolerances = [self.tolerance] if self.method.is_approximate else self.problem.tolerances()
        with single_blas_thread(), activity("Setting up the finer levels"):
            refiner = plan_refiner(covariance, grid, generator.sampler, levels, window, tolerances)
            refiner = refiner.after(generator.refiner) if generator.refiner else refiner
            if generator.conditioner:
                region = grid.part(slices(refiner.region))
                finer += tuple(
                    finer_level(self.problem, generator.conditioner.data, region.refined(level))
                    for level in range(len(finer), levels)
                )
        means = (*generator.means, *map(self.mean.on, grids))
        trends = (*generator.trends, *map(self.trend.on, grids)) if self.trend else ()
        return replace(generator, means=means, refiner=refiner, finer=finer, masks=masks, trends=trends)

    def finer_masks(self, generator: Generator, grids: list[Domain]) -> tuple[AnyArray, ...]:
        masks = (*generator.masks, *(item.mask for item in grids if item.mask is not None))
        if masks and not masks[-1].any():
            raise InputError("holds only masked nodes. Move it to where the mask is True.", "window")
        return masks

    def prior(self, generator: Generator, level: int, grid: Domain) -> CovarianceTarget:
        sampler = generator.sampler if self.method.is_approximate and not level else None
        mean = self.mean.on(grid) if isinstance(generator, TiledGenerator) else generator.means[level]
        return CovarianceTarget(self.problem.covariance, grid, mean, generator.error(level), sampler)

    def target(self, generator: Generator, level: int, window: Box, budget: float) -> Target:
        grid = self.grid_at(level, window)
        prior = self.prior(generator, level, grid)
        if generator.conditioner and generator.conditioner.data.bounds is not None:
            return IntervalTarget(prior)
        target = kriging_target(prior, generator, level, budget) if generator.conditioner else prior
        return TransformedTarget(target, generator.transform, grid) if generator.transform else target

    def modes(self, sampler: Sampler, at: Domain, most: int | None = None) -> Results | None:
        """All eigenvalues of an expansion, with the `most` leading eigenfunctions."""
        if (modes := self.method.modes(self.problem, sampler, at, most)) is None:
            return None
        eigenvalues, functions = modes
        dim = "term" if most is None else "leading_term"
        variables = {
            "eigenvalue": variable(("term",), eigenvalues, "eigenvalue"),
            "eigenfunction": variable(
                (dim, *at.dims), masked(functions.reshape(-1, *at.shape), at.mask), "eigenfunction"
            ),
        }
        terms = {"term": len(eigenvalues), dim: len(functions)}
        coordinates = {name: variable((name,), np.arange(1, count + 1), "term") for name, count in terms.items()}
        return Results(variables, coordinates | at.coordinates(), sampler.choices)

    def record(self) -> dict[str, Any]:
        """What decides the realizations, beside the seed."""
        is_spectrum = isinstance(self.covariance, PowerSpectrum)
        intervals = {"intervals": self.intervals} if self.intervals else {}
        mean = self.mean.record() if self.mean_is_known or self.mean.values.any() else None
        return {
            "grid": self.grid.settings(),
            "covariance": (self.problem.covariance if is_spectrum else self.covariance).record(self.grid),
            "mean": self.trend.record() if self.trend else mean,
            "method": self.method.record(),
            "tolerance": self.given_tolerance,
            "transform": self.transform and self.transform.record(),
            "observations": self.observations and self.observations.record() | intervals,
        }

    def __getstate__(self) -> dict[str, Any]:
        """Factors do not travel in task graphs."""
        return {key: value for key, value in vars(self).items() if key not in ("_set_up", "_terms", "generator")}

    def as_in(self, workflow: dict[str, Any]) -> "FieldDefinition":
        """As a stored run defines it, where that differs only by what release 0.1 took for granted.

        It recorded the default tolerance as if it had been given, and took rounded coordinates for an uneven axis.
        It also held tied normal scores at one value.
        """
        field, written = copy(self), self.grid.as_written()
        if self.given_tolerance is None and workflow["tolerance"] == DEFAULT_TOLERANCE:
            field.given_tolerance = DEFAULT_TOLERANCE
            field.problem = replace(self.problem, is_binding=True, prefers_speed=False)
        if self.method.is_automatic and workflow["tolerance"] is not None:
            field.problem = replace(field.problem, chosen_before=workflow["method"]["name"])
        if self.is_tiled and self.method.is_automatic and (name := workflow["method"]["name"]) != Tiled.name:
            field.is_tiled, field.mean = False, Mean(self._given_mean, self.grid)
            field.problem = replace(field.problem, chosen_before=name)
        if written is not self.grid and written.settings() == workflow["grid"]:
            field.grid, field.problem = written, replace(field.problem, grid=written.with_mask(None))
        if self.intervals and "intervals" not in (workflow["observations"] or {}):
            field.draws_ties = False
            for key in ("_bounds", "_set_up", "generator"):
                vars(field).pop(key, None)
            return field
        return self if field.problem is self.problem else field

    def draft(self) -> "FieldDefinition":
        """For `plan`: its set-up leaves out the slow arithmetic, so its realizations mean nothing."""
        field = copy(self)
        field.problem = replace(self.problem, is_draft=True)
        return field

    def error_record(self, generator: Generator, level: int) -> dict[str, Any]:
        """A covariance error for the records, with a note if it is above the default although nobody asked for that."""
        error = generator.error(level)
        record = {"covariance_error": error, "covariance_error_kind": generator.error_kind(level)}
        note = None if self.problem.is_binding or self.method.is_approximate else error_note(error)
        return record | ({"covariance_error_note": note} if note else {})

    def conditioning_record(self, generator: Generator) -> dict[str, Any]:
        """What the report says of intervals, a trend and weights. It is empty if there are none."""
        if not (generator.conditioner and self.observations):
            return {}
        summary = conditioning_summary(generator.conditioner, self.trend.terms if self.trend else None)
        summary |= self.declustering_record()
        return {"conditioning": summary} if summary else {}

    def declustering_record(self) -> dict[str, float]:
        wells = self.observations
        if wells is None or (weights := wells.weights) is None or not wells.is_exact.all():
            return {}
        return {
            "plain_mean": float(wells.values.mean()),
            "weighted_mean": float(weights @ wells.values / weights.sum()),
        }

    def description(self) -> str:
        transformed = f", through the {self.transform.name} transform" if self.transform else ""
        observed = (
            f", conditioned on {counted(len(self.observations.rows), 'observation')}" if self.observations else ""
        )
        trend = f", around a t{str(self.trend.trend)[1:]}" if self.trend else ""
        return f"{self.covariance}{trend}{transformed}{observed}"
