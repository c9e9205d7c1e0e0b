"""One variable of a field: its own covariance, mean, transform and observations, checked against each other."""

import logging
import math
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.conditioning.observations import GaussianObservations
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, within
from ensemble.core.parameters import checked, positive
from ensemble.core.wording import counted
from ensemble.covariances import brownian, exponent, finite_range, hole_effects, power, product, spectrum  # noqa: F401
from ensemble.covariances.covariance import Covariance, covariance_from_tables
from ensemble.covariances.custom import Custom
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_values
from ensemble.domains.timeline import Timeline
from ensemble.fields.intervals import LEAST_TIE, are_affordable
from ensemble.fields.observations import Measurements
from ensemble.fields.plausibility import input_warnings
from ensemble.fields.site import WindowedMean, source_of
from ensemble.fields.tiles import thinning
from ensemble.fields.trend import FieldTrend
from ensemble.numerics.arrays import Array
from ensemble.sampling.choice import as_method, pose
from ensemble.sampling.tiled.method import takes_tiles
from ensemble.transforms.definitions import Categories, Lognormal, NormalScore, as_transform
from ensemble.transforms.given_mean import as_mean
from ensemble.transforms.mean import Mean
from ensemble.transforms.moved_mean import MovedMean
from ensemble.transforms.point_maps import PointMap
from ensemble.transforms.trend import Trend, as_trend
from ensemble.transforms.varying_mean import distribution_warnings

# The unused imports of `covariances` above register their models for the workflow file.

# Around a trend, normal scores have a variance of at most about 1. One above this is surely of the values themselves.
_LARGEST_SCORE_VARIANCE = 2.0


def as_covariance(value: object, grid: Domain, places: Sequence[Array] = ()) -> Covariance:
    """The checked model, for the nodes and any further positions at which it is needed."""
    with within("covariance"):
        if isinstance(value, type):
            raise InputError(f"is the class {value.__name__}. Give an object, such as {value.__name__}(length=1.0).")
        if isinstance(value, Covariance):
            covariance = value
        elif callable(value):
            covariance = Custom(value)
        else:
            covariance = covariance_from_tables(value)
        if covariance.variable_count > 1:
            raise InputError(
                "has several variables, but here there is one. Give each structure a number as its variance."
            )
        covariance = checked_on(covariance, grid)
    return covariance.across(grid, places)


def checked_on(covariance: Covariance, grid: Domain) -> Covariance:
    covariance = covariance.for_layers_of(grid)
    covariance.in_frame(grid).check(grid.own_frame())
    return covariance


def warn_once(given: list[str], warnings: Iterable[str]) -> None:
    """Log the warnings that are not among those `given` yet, and add them to it."""
    for warning in warnings:
        if warning not in given:
            given.append(warning)
            logging.getLogger("ensemble").warning(warning)


class Variable:
    """`covariance` is the user's model, and `problem` has that of the Gaussian field. It is never set up alone."""

    # Whether measurement errors pass through the transform as they did in a run that an earlier release began.
    has_released_errors = False
    # Whether it is only cut into facies, so that the user never sees its values.
    is_hidden = False

    def __init__(
        self,
        covariance: Any,
        grid: Domain,
        mean: Any = None,
        method: Any = "auto",
        tolerance: float | None = None,
        transform: Any = None,
        observations: Any = None,
        timeline: Timeline | None = None,
    ) -> None:
        self.grid = grid
        self.covariance = as_covariance(covariance, grid)
        self.method = checked("method", as_method, method)
        self.given_tolerance = None if tolerance is None else checked("tolerance", positive, tolerance)
        self.transform = None if transform is None else checked("transform", as_transform, transform)
        self.problem = pose(self.method, self.covariance, grid.with_mask(None), self.given_tolerance)
        self.is_tiled = takes_tiles(self.method, self.problem)
        if self.is_tiled and grid.has_layers:
            raise InputError("is tiled, which is not built for a model grid. Use another method.", "method")
        self.warnings: list[str] = []

        trend = checked("mean", as_trend, mean)
        self.given_mean = 0.0 if mean is None or trend else mean
        self.mean = as_mean(self.given_mean, grid, self.checked_nodes, timeline)
        self._check_mean(trend, has_observations=observations is not None)
        # The thresholds of categories are given for a mean of zero.
        is_given = (mean is not None or isinstance(self.transform, Categories)) and self.covariance.has_sill
        self.mean_is_known = not trend and (is_given or observations is None or self._sets_distribution)

        covariates = list(trend.covariates) if trend else []
        has_nugget = self.covariance.split_nugget()[1] > 0
        self.observations = None
        if observations is not None:
            self.observations = Measurements(observations, grid, covariates, has_nugget, timeline)
        self.trend = None  # an unknown constant needs no terms
        if trend and self.observations and (self._sets_distribution or not trend.is_constant):
            self.trend = FieldTrend(trend, grid, self.observations, self.checked_nodes, timeline)
        self._adapt_covariance(covariance)
        if self.method.is_complex and (self.transform or self.observations):
            raise InputError(
                "is set, but transforms and observations need a real field. Leave one out.", "method.complex"
            )
        self._has_trend = bool(trend)

    def review(self) -> None:
        """Warn of what is valid but unlikely to be meant, and let weights set an unknown constant mean."""
        if self._sets_distribution and self.mean.values.any() and self.point_map:
            self.warn(distribution_warnings(self.point_map, self._existing_means(), self.problem.variance))
        table = self.observations.table if self.observations else None
        self.warn(input_warnings(table, self.grid, self.problem.covariance.outline()))
        if self.trend:
            self.warn(self.trend.warnings())
        if self.trend and self._sets_distribution and self.problem.variance > _LARGEST_SCORE_VARIANCE:
            warning = (
                f"The covariance has a variance of {self.problem.variance:.3g}. Around a trend it describes what is "
                "left of standard normal scores, so it should be at most about 1. Fit it with the same transform and "
                "trend."
            )
            self.warn([warning])
        if self.observations and self.observations.weights is not None:
            self._decluster_mean(self.observations, self.observations.weights)

    def warn(self, warnings: Iterable[str]) -> None:
        warn_once(self.warnings, warnings)

    def changed(self, **attributes: Any) -> Self:
        """A copy with other attributes, which computes anew what follows from them."""
        variable = copy(self)
        for name in ("gaussian_bounds", "checked_terms"):
            vars(variable).pop(name, None)
        vars(variable).update(attributes)
        return variable

    def with_observations(self, observations: Measurements) -> Self:
        """Of a hidden variable, which has a known mean and no transform."""
        variable = self.changed(observations=observations, is_hidden=True)
        variable._adapt_covariance(self.covariance)
        return variable

    def on(self, grid: Domain) -> Self:
        """The same variable on other nodes. Its mean and its covariates are interpolated."""
        covariance = self.covariance
        if covariance.has_turning_term:
            covariance = covariance.with_each_model(lambda model: model.moved_to(grid))
        covariance = as_covariance(covariance, grid)
        problem = pose(self.method, covariance.in_frame(grid), grid.own_frame().with_mask(None), self.given_tolerance)
        mean = MovedMean(self.mean, grid)
        variable = self.changed(grid=grid, covariance=covariance, problem=problem, mean=mean)
        variable.is_tiled = takes_tiles(self.method, problem)
        if variable.is_tiled and self.trend:  # windows cut the covariates out of arrays
            covariates = {name: covariate.on(grid) for name, covariate in self.trend.covariates.items()}
            variable.trend = self.trend.with_covariates(covariates, grid)
        variable._adapt_covariance(self.covariance)
        return variable

    def __getstate__(self) -> dict[str, Any]:
        """Arrays of the grid's size do not travel in task graphs if they can be made again."""
        return {name: value for name, value in vars(self).items() if name != "checked_terms"}

    # Checks.

    @property
    def _sets_distribution(self) -> bool:
        return self.transform is not None and self.transform.sets_distribution

    def _check_mean(self, trend: Trend | None, has_observations: bool) -> None:
        is_constant = self.mean.values.size == 1 and not self.mean.varies_in_time
        if self._sets_distribution and is_constant and self.mean.values != 0:
            raise InputError(
                f"is {self.mean.values:g}, but the transform sets the distribution itself. Leave it out.", "mean"
            )
        if not trend:
            return
        if not has_observations:
            raise InputError("is a trend, which is estimated from observations. Give some, or a known mean.", "mean")
        if self.is_correlation_of_values:
            raise InputError("is a trend, so the values have no one correlation. Leave out correlation_of.", "mean")
        if self._sets_distribution and isinstance(self.transform, Lognormal):
            raise InputError('is a trend, but the transform has a mean of its own. Use plain "lognormal".', "mean")

    def distance_fault(self) -> InputError | None:
        """The refusal of observations of which none is near the grid."""
        model = self.problem.covariance.outline()
        return self.observations.distance_fault(model, self.grid) if self.observations else None

    def check_transform(self) -> None:
        """Its complaints belong to the set-up."""
        if self.point_map:
            existing = self._existing_means()
            self.point_map.moments(existing, np.asarray(self.problem.variance))
            self.point_map.check(float(existing.flat[0]), math.sqrt(self.problem.variance))

    # The mean.

    @property
    def checked_nodes(self) -> Domain:
        """Those at which the mean is checked beforehand: all, or a sample of a tiled grid."""
        return self.grid.part(thinning(self.grid.shape)) if self.is_tiled else self.grid

    @cached_property
    def checked_terms(self) -> tuple[Array, ...]:
        return self.terms_on(self.checked_nodes)

    def terms_on(self, grid: Domain) -> tuple[Array, ...]:
        """Those of its unknown mean."""
        if self.trend:
            return self.trend.on(grid)
        return () if self.mean_is_known else (np.ones(()),)

    @property
    def inputs_in_time(self) -> dict[str, Mean]:
        """Its mean and covariates that vary in time, by their keys."""
        covariates = self.trend.covariates if self.trend else {}
        inputs = {"mean": self.mean} | {f"mean.covariates.{name}": item for name, item in covariates.items()}
        return {key: item for key, item in inputs.items() if item.varies_in_time}

    def windowed_mean(self) -> WindowedMean:
        if self.trend is None:
            return WindowedMean(source_of(self.mean), self.mean_is_known, None, {})
        covariates = {name: source_of(covariate) for name, covariate in self.trend.covariates.items()}
        return WindowedMean(source_of(self.mean), self.mean_is_known, self.trend.terms, covariates)

    def _existing_means(self) -> Array:
        means = self.mean.values
        if self.is_tiled and not self.mean.function and means.size > 1:
            means = np.broadcast_to(means, self.grid.shape)[thinning(self.grid.shape)]
        existing = existing_values(means, self.checked_nodes.mask)
        return existing if existing.size else np.zeros(1)

    def _decluster_mean(self, wells: Measurements, weights: Array) -> None:
        """Weights serve the distribution of normal scores, or else take the place of an unknown constant mean."""
        if isinstance(self.transform, NormalScore) and not self.transform.values:
            return
        if self.mean_is_known or self._has_trend or not (wells.is_exact.all() and self.covariance.has_sill):
            cause = "is given" if self.mean_is_known else "is estimated by kriging, which allows for clusters itself"
            self.warn([f"{wells.name}: the weights are not used, since the mean {cause}."])
            return
        self.mean = Mean(math.fsum(weights * self.gaussian_bounds[0]) / math.fsum(weights), self.grid)
        self.mean_is_known = True

    # The transform.

    def _adapt_covariance(self, given: Any) -> None:
        """Extend a power variogram to the observations, and undo a transform's effect on a correlation of values."""
        wells = self.observations
        if not self.covariance.has_sill:
            if self._sets_distribution:
                raise InputError(
                    "sets the distribution of the values, but a power variogram has no variance. Use a model with a "
                    'sill, or a transform that sets none, such as "lognormal" without mean and std.',
                    "transform",
                )
            self.covariance = as_covariance(given, self.grid, wells.places if wells else ())
        if wells and self.covariance.has_turning_term:
            self.covariance = self.covariance.across(self.grid, wells.places)
        gaussian = self.covariance.in_frame(self.grid)
        nodes = self.grid.own_frame()
        if self.transform:
            gaussian = self.transform.gaussian_covariance(gaussian, nodes, wells.sample if wells else None)
        if gaussian is not self.problem.given:
            self.problem = pose(self.method, gaussian, nodes.with_mask(None), self.given_tolerance)

    @cached_property
    def point_map(self) -> PointMap | None:
        observed = self.observations.sample if self.observations else None
        return self.transform.point_map(self._score_scale, observed) if self.transform else None

    @property
    def is_correlation_of_values(self) -> bool:
        return self.transform is not None and self.transform.is_correlation_of_values

    @property
    def correlated_values(self) -> PointMap | None:
        """The function of a standard normal value whose correlation the user gave. None for that value itself."""
        if not (self.transform and self.is_correlation_of_values):
            return None
        return self.transform.point_map(1.0, self.observations.sample if self.observations else None)

    @property
    def _score_scale(self) -> float:
        """Around a trend, the covariance holds only a part of the scores' variance, so it cannot set their scale."""
        return 1.0 if self.trend else math.sqrt(self.problem.variance)

    @property
    def _deviation(self) -> float:
        """That of the Gaussian values which the transform expects."""
        return self._score_scale if isinstance(self.transform, NormalScore) else math.sqrt(self.problem.variance)

    # The observations.

    @property
    def transforms_errors(self) -> bool:
        return bool(self.transform and self.observations and self.observations.errors.any())

    @cached_property
    def draws_ties(self) -> bool:
        return self.observations is None or are_affordable(self._bounds_with(LEAST_TIE))

    @cached_property
    def gaussian_bounds(self) -> Array:
        """A row of lower and a row of upper bounds of the observations."""
        return self._bounds_with(LEAST_TIE if self.draws_ties else math.inf)

    def _bounds_with(self, least_tie: float) -> Array:
        assert self.observations
        return self.observations.gaussian_bounds(self.point_map, self._score_scale, least_tie)

    @property
    def intervals(self) -> int:
        """How many observations are drawn within bounds."""
        if self.observations is None:
            return 0
        lower, upper = self.gaussian_bounds
        return int((lower < upper).sum())

    def gaussian_errors(self, as_released: bool) -> Array:
        assert self.observations
        return self.observations.gaussian_errors(self.point_map, self.gaussian_bounds, self._deviation, as_released)

    def gaussian_observations(self) -> GaussianObservations:
        assert self.observations
        errors = self.gaussian_errors(self.has_released_errors)
        data = self.observations.gaussian(self.gaussian_bounds, errors, self._deviation, self.mean, self.mean_is_known)
        self._warn_of_held_ties(self.observations)
        return replace(data, basis=self.trend.basis) if self.trend else data

    def _warn_of_held_ties(self, wells: Measurements) -> None:
        lower, upper = self._bounds_with(LEAST_TIE)
        held = int((lower < upper).sum()) - self.intervals
        if held:
            warning = (
                f"{wells.name}: {held:,} tied values are each held at one normal score, which understates the spread "
                f"around them. With at most {MOST_DENSE_OBSERVATIONS:,} observations, a new run draws them."
            )
            self.warn([warning])

    # Records.

    def covariance_record(self) -> Any:
        """A power spectrum is known only at the nodes, so its record is of the covariance that it gives there."""
        recorded = self.problem.covariance if self.covariance.is_given_by_spectrum else self.covariance
        return recorded.record(self.grid)

    def mean_record(self) -> Any:
        if self.trend:
            return self.trend.record()
        if self.observations and self.mean.varies_in_time:
            return self.mean.record_with(self.mean.at(self.observations.places, self.observations.steps))
        return self.mean.record() if self.mean_is_known or self.mean.values.any() else None

    def transform_record(self) -> Any:
        return self.transform and self.transform.record()

    def observations_record(self) -> dict[str, Any] | None:
        if self.observations is None:
            return None
        record = self.observations.record()
        if self.intervals:
            record["intervals"] = self.intervals
        if self.transforms_errors and not self.has_released_errors:
            record["error_slopes"] = "local"
        return record

    def declustering_record(self) -> dict[str, float]:
        wells = self.observations
        if wells is None or wells.weights is None or not wells.is_exact.all():
            return {}
        return {
            "plain_mean": float(wells.values.mean()),
            "weighted_mean": float(wells.weights @ wells.values / wells.weights.sum()),
        }

    def details(self) -> list[str]:
        """Phrases for what it has beside a covariance."""
        phrases = []
        if self.trend:
            phrases.append(f"around a t{str(self.trend.trend)[1:]}")
        if self.transform:
            phrases.append(f"through the {self.transform.name} transform")
        if self.observations:
            phrases.append(f"conditioned on {counted(len(self.observations.rows), 'observation')}")
        return phrases
