"""Fitting a covariance with a nugget to an empirical variogram.

The misfit is the sum over bins of pairs / distance² · (semivariance - model)². The nugget and the variance enter it
linearly, so they are solved for exactly, and only the shape is searched: lengths, angle and smoothness.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.wording import counted
from ensemble.covariances.covariance import Covariance, Nugget
from ensemble.covariances.radial import Exponential, Gaussian, Matern, Radial, Spherical
from ensemble.numerics.arrays import Array
from ensemble.variography.variogram import Variogram

FITTED_MODELS: dict[str, type[Radial]] = {model.model: model for model in (Exponential, Gaussian, Spherical, Matern)}

_NU_BOUNDS = (0.2, 10.0)
_STARTS_REFINED = 4
_DIGITS = 7


@dataclass(frozen=True)
class Candidate:
    """The best fit of one model. `structure` is None if a nugget alone fits as well."""

    model: str
    structure: Radial | None
    nugget: Nugget
    misfit: float
    score: float  # Akaike's information criterion, which charges Matérn for its extra parameter

    @property
    def covariance(self) -> Covariance:
        return self.nugget if self.structure is None else self.structure + self.nugget

    @property
    def practical_range(self) -> float | tuple[float, ...] | None:
        if self.structure is None:
            return None
        length, factor = self.structure.length, self.structure.range_in_lengths()
        ranges: float | tuple[float, ...] = _rounded(
            tuple(factor * part for part in length) if isinstance(length, tuple) else factor * (length or 0)
        )
        return ranges


def semivariance(covariance: Covariance, lags: Sequence[Array]) -> Array:
    return covariance.at([np.zeros(1)] * len(lags)) - covariance.at(lags)


def fit_models(variogram: Variogram, models: Sequence[str]) -> list[Candidate]:
    """Fit each model, and return the best first. A 2-d variogram by direction gives two lengths and an angle."""
    problems = [_Problem(variogram, model) for model in models]
    filled = int(np.count_nonzero(variogram.pairs))
    solvable = [problem for problem in problems if problem.unknowns <= filled]
    if not solvable:
        raise InputError(
            f"The variogram has pairs in {counted(filled, 'bin')}, but the fit needs "
            f"{min(problem.unknowns for problem in problems)}. Give a longer cutoff, more bins or more observations."
        )
    if not np.nanmax(variogram.semivariance) > 0:
        raise InputError("The values are equal in every pair within the cutoff. Give a longer cutoff.")
    return sorted((problem.solve() for problem in solvable), key=lambda candidate: candidate.score)


class _Problem:
    """The least-squares fit of one model.

    The search is over a vector called the shape: [log length], or [log length, log length, angle in radians] for an
    anisotropic fit, with log nu added at the end for Matérn.
    Distances, semivariances and weights are scaled to at most 1, so the search does not depend on the units.
    """

    def __init__(self, variogram: Variogram, model: str) -> None:
        filled = variogram.pairs > 0
        self.model = model
        self.is_anisotropic = variogram.directions is not None
        self.has_nu = FITTED_MODELS[model] is Matern
        self.unknowns = 3 + 2 * self.is_anisotropic + self.has_nu
        distance, observed = variogram.distance[filled], variogram.semivariance[filled]
        root_weights = np.sqrt(variogram.pairs[filled]) / distance
        self.length_unit = float(distance.max(initial=0))
        self.variance_unit = float(observed.max(initial=0)) or 1.0
        self.weight_unit = float(root_weights.max(initial=0))
        self.distance = distance / self.length_unit
        self.lags = [lag[filled] / self.length_unit for lag in variogram.lags()]
        self.root_weights = root_weights / self.weight_unit
        self.target = self.root_weights * observed / self.variance_unit

    def solve(self) -> Candidate:
        from scipy.optimize import least_squares

        # The misfit has flat stretches and local minima, so a scan of the whole range picks the starts.
        starts = sorted(self._starts(), key=self._misfit)[:_STARTS_REFINED]
        ends = [
            least_squares(self._residuals, start, bounds=self._bounds(), ftol=1e-12, gtol=1e-14).x for start in starts
        ]
        shape = min(ends, key=self._misfit)
        (nugget, variance), _ = self._linear_part(shape)
        misfit = self._misfit(shape)
        level = self.root_weights @ self.target / (self.root_weights @ self.root_weights)
        structure = None
        if misfit < (1 - 1e-6) * np.sum((self.target - level * self.root_weights) ** 2) and variance > 0:
            settings = self._settings(shape, self.length_unit) | {"variance": variance * self.variance_unit}
            structure = FITTED_MODELS[self.model](**{key: _rounded(value) for key, value in settings.items()})
        else:
            nugget = level
        return Candidate(
            self.model,
            structure,
            Nugget(variance=_rounded(nugget * self.variance_unit) if nugget > 1e-12 else 0.0),
            misfit * (self.weight_unit * self.variance_unit) ** 2,
            len(self.target) * math.log(max(misfit, 1e-16)) + 2 * self.unknowns,
        )

    def _bounds(self) -> tuple[Array, Array]:
        length = (math.log(self.distance.min() / 10), math.log(10))
        bounds = [length, length, (-math.inf, math.inf)] if self.is_anisotropic else [length]
        lower, upper = np.transpose(bounds + [(math.log(_NU_BOUNDS[0]), math.log(_NU_BOUNDS[1]))] * self.has_nu)
        return lower, upper

    def _starts(self) -> list[Array]:
        lower, upper = self._bounds()
        lengths = np.linspace(lower[0], upper[0], 14 if self.is_anisotropic else 60)[1:-1]
        shapes = [[length] for length in lengths]
        if self.is_anisotropic:
            angles = np.radians(range(0, 180, 30))
            shapes = [
                [major, minor, angle]
                for major, minor, angle in product(lengths, lengths, angles)
                if major > minor or (major == minor and angle == 0)
            ]
        smoothness = [[math.log(nu)] for nu in (0.5, 1.5, 2.5)] if self.has_nu else [[]]
        return [np.array(shape + nu) for shape, nu in product(shapes, smoothness)]

    def _settings(self, shape: Array, length_unit: float = 1.0) -> dict[str, Any]:
        settings: dict[str, Any] = {"length": math.exp(shape[0]) * length_unit}
        if self.is_anisotropic:
            minor, major = sorted(math.exp(logarithm) * length_unit for logarithm in shape[:2])
            angle = math.degrees(shape[2]) + (90 if shape[1] > shape[0] else 0)
            settings = {"length": (major, minor), "angle": (angle + 90) % 180 - 90}
        return settings | ({"nu": math.exp(shape[-1])} if self.has_nu else {})

    def _linear_part(self, shape: Array) -> tuple[Array, Array]:
        """The nugget and variance, neither negative, and the weighted residuals that they leave."""
        from scipy.optimize import nnls

        rise = 1 - FITTED_MODELS[self.model](**self._settings(shape)).at(self.lags)
        design = np.column_stack([self.root_weights, self.root_weights * rise])
        solution = nnls(design, self.target)[0]
        return solution, design @ solution - self.target

    def _residuals(self, shape: Array) -> Array:
        return self._linear_part(shape)[1]

    def _misfit(self, shape: Array) -> float:
        return float(np.sum(self._residuals(shape) ** 2))


def _rounded(value: Any) -> Any:
    """Round to the printed digits, so that a block pasted into a workflow gives exactly the fitted covariance."""
    return tuple(map(_rounded, value)) if isinstance(value, tuple) else float(f"{value:.{_DIGITS}g}")
