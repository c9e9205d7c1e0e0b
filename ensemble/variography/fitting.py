"""Fitting a nugget and one or more structures to empirical variograms.

The misfit is the sum over bins of pairs / distance² · (semivariance - model)², as in gstat. The nugget and the
variances enter it linearly, so they are solved for exactly, and only the shapes are searched (see `shapes`).

Several variables share their shapes, which are fitted to their own variograms. Each structure's matrix is then fitted
to those and to the cross variograms, among the matrices that are covariances (Goulard and Voltz 1992).
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.wording import counted
from ensemble.covariances.covariance import Covariance, Nugget
from ensemble.covariances.radial import Radial
from ensemble.covariances.timescales import Timescale
from ensemble.numerics.arrays import Array
from ensemble.operators.lattice import radial_terms
from ensemble.variography.constraints import Constraints, SillLimits
from ensemble.variography.shapes import Geometry, Shapes
from ensemble.variography.survey import Term, in_time
from ensemble.variography.variogram import Bins

# The optimizer runs from this many of the best starts, since the misfit has local minima.
_STARTS_REFINED = 4
# The significant digits with which a fit is printed.
_DIGITS = 7
# A structure with less than this share of the variance is dropped.
LEAST_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Optimum:
    """A fit in the optimizer's terms. `sills` has a matrix for the nugget, and then one for each structure."""

    shapes: Shapes
    vector: Array
    sills: Array
    misfit: float
    score: float  # Akaike's information criterion, which charges for each parameter
    timescales: tuple[Timescale, ...] = ()  # in a fit in time, those of the structures
    nuggets: tuple[tuple[float, Timescale], ...] = ((1.0, None),)  # the share and the timescale of each of its parts

    @property
    def terms(self) -> list[Term]:
        return list(zip([Nugget(), *self.shapes.structures(self.vector)], self.sills, strict=True))


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best fit of one model, rounded to the printed digits. It has no `structures` if a nugget fits as well."""

    model: str
    structures: tuple[Radial, ...]  # the shortest first
    nugget: Covariance  # in time, it may be the sum of one that persists and one that does not
    misfit: float
    score: float
    terms: tuple[Term, ...]  # the same model, with the variances apart from the structures
    optimum: Optimum = field(repr=False)  # before any rounding

    @classmethod
    def of(cls, solution: Optimum) -> "Candidate":
        nugget = solution.sills[0]
        totals = solution.sills.sum(axis=0).diagonal()
        kept = []
        models = solution.shapes.structures(solution.vector)
        timescales = solution.timescales or [None] * len(models)
        for model, sills, timescale in zip(models, solution.sills[1:], timescales, strict=True):
            if (sills.diagonal() > LEAST_SHARE * totals).any():
                model, sills = _plain(model, sills)
                kept.append((_with_timescale(model, timescale), sills))
        kept.sort(key=lambda term: _size_of(term[0]))
        nugget = np.where(np.abs(nugget) > 1e-10 * np.sqrt(np.outer(totals, totals)), nugget, 0)
        nuggets = [
            (_with_timescale(Nugget(), scale), _rounded_sills(share * nugget)) for share, scale in solution.nuggets
        ]
        parts = [_with_variance(model, sills) for model, sills in nuggets]
        structures = tuple(_with_variance(model, sills) for model, sills in kept)
        name = " + ".join(solution.shapes.models)
        terms = (*nuggets, *kept)
        return cls(name, structures, sum(parts[1:], parts[0]), solution.misfit, solution.score, terms, solution)

    @property
    def structure(self) -> Radial | None:
        """The longest one."""
        return self.structures[-1] if self.structures else None

    @property
    def correlations(self) -> list[Radial]:
        """The structures with a variance of 1."""
        return [term for model, _ in self.terms for term in radial_terms(model)]

    @property
    def covariance(self) -> Covariance:
        return sum([*self.structures[1:], self.nugget], self.structures[0]) if self.structures else self.nugget

    @property
    def practical_range(self) -> float | tuple[float, ...] | None:
        if not self.correlations or not self.correlations[-1].has_sill:
            return None
        longest = self.correlations[-1]
        ranges = (longest.range_in_lengths() * np.array(longest.length)).tolist()
        rounded: float | tuple[float, ...] = _rounded(ranges)
        return rounded

    def semivariance(self, lags: Sequence[Array], first: int = 0, second: int = 0) -> Array:
        """The model's variogram, or the cross variogram of two variables."""
        return np.asarray(sum(sills[first, second] * model.semivariance_at(lags) for model, sills in self.terms))

    def semivariance_in_time(self, lags: Array, first: int = 0, second: int = 0) -> Array:
        """The same at one station, for lags in the units of a survey's times."""
        rises = (sills[first, second] * (1 - in_time(lags, model.timescale_of_term)) for model, sills in self.terms)
        return np.asarray(sum(rises))


def fit_models(
    variograms: Mapping[tuple[int, int], Bins],
    geometry: Geometry,
    choices: Sequence[tuple[str, ...]],
    constraints: Constraints | None = None,
) -> list[Optimum]:
    """Fit each choice of structures, and return the best first. There are `variograms` for pairs of variables."""
    direct = [bins for (first, second), bins in variograms.items() if first == second]
    filled = min(len(bins.pairs) for bins in direct)
    wanted = [Shapes(geometry, models, constraints or Constraints()) for models in choices]
    solvable = [shapes for shapes in wanted if _unknowns(shapes) <= filled]
    if not solvable:
        raise InputError(
            f"The variogram has pairs in {counted(filled, 'bin')}, but the fit needs {min(map(_unknowns, wanted))}. "
            "Give a longer cutoff, more bins or more observations."
        )
    if not all(bins.semivariance.max() > 0 for bins in direct):
        raise InputError("The values are equal in every pair within the cutoff. Give a longer cutoff.")
    problem = _Problem(variograms, geometry)
    return sorted(map(problem.solve, solvable), key=lambda solution: solution.score)


def _size_of(model: Radial) -> float:
    """The product of its lengths, by which structures are ordered. One without a sill is the largest."""
    if not model.has_sill or not model.length:
        return math.inf
    return float(np.prod(model.length))


def _unknowns(shapes: Shapes) -> int:
    limits = shapes.sill_limits(0)
    return int(np.count_nonzero(np.less(*shapes.bounds())) + np.count_nonzero(limits.lower < limits.upper))


class _Problem:
    """Lags, semivariances and weights are scaled to at most 1, so the search does not depend on the units."""

    def __init__(self, variograms: Mapping[tuple[int, int], Bins], geometry: Geometry) -> None:
        self.pairs = list(variograms)
        # Which of the variograms are of one variable, and not cross variograms.
        self.direct = [place for place, (first, second) in enumerate(self.pairs) if first == second]
        self.scales = np.sqrt([variograms[self.pairs[place]].semivariance.max() for place in self.direct])
        self.lags = [bins.lags / np.array(geometry.units)[:, None] for bins in variograms.values()]
        root_weights = [np.sqrt(bins.pairs) / bins.distance for bins in variograms.values()]
        self.weight_unit = max(float(weights.max(initial=0)) for weights in root_weights)
        self.root_weights = [weights / self.weight_unit for weights in root_weights]
        self.targets = [
            weights * bins.semivariance / self.scales[list(pair)].prod()
            for weights, (pair, bins) in zip(self.root_weights, variograms.items(), strict=True)
        ]

    def solve(self, shapes: Shapes) -> Optimum:
        vector = self._search(shapes)
        designs = [self._design(shapes, vector, place) for place in range(len(self.pairs))]
        limits = self._limits(shapes)
        sills = self._sills(designs, limits)
        misfit = self._misfit(designs, sills)
        alone = [limit for limit in map(SillLimits.nugget_alone, limits) if limit]
        if len(alone) == len(limits):
            constants = [design[:, :1] for design in designs]
            flat = self._sills(constants, alone)
            if misfit >= (1 - 1e-6) * self._misfit(constants, flat):
                sills = np.concatenate([flat, np.zeros_like(sills[1:])])
        score = sum(map(len, self.targets)) * math.log(max(misfit, 1e-16)) + 2 * _unknowns(shapes)
        unit = self.weight_unit * (self.scales[0] ** 2 if len(self.direct) == 1 else 1.0)
        return Optimum(shapes, vector, sills * np.outer(self.scales, self.scales), misfit * unit**2, score)

    def _limits(self, shapes: Shapes) -> list[SillLimits]:
        return [shapes.sill_limits(variable).in_units_of(scale**2) for variable, scale in enumerate(self.scales)]

    def _search(self, shapes: Shapes) -> Array:
        from scipy.optimize import least_squares

        lower, upper = shapes.bounds()
        is_free = lower < upper
        if not is_free.any():
            return lower
        margin = np.minimum(1e-9, (upper - lower) / 4)
        limits = self._limits(shapes)

        def residuals(vector: Array) -> Array:
            parts = []
            for place, limit in zip(self.direct, limits, strict=True):
                design = self._design(shapes, vector, place)
                parts.append(design @ limit.solve(design, self.targets[place]) - self.targets[place])
            return np.concatenate(parts)

        def whole(free: Array) -> Array:
            vector = lower.copy()
            vector[is_free] = free
            return vector

        def free_residuals(free: Array) -> Array:
            return residuals(whole(free))

        def best(vectors: Iterable[Array], count: int = _STARTS_REFINED) -> list[Array]:
            inside = (np.clip(vector, lower + margin, upper - margin) for vector in vectors)
            return sorted(inside, key=lambda vector: float(np.sum(residuals(vector) ** 2)))[:count]

        if len(shapes.models) > 1:
            fewer = self._search(Shapes(shapes.geometry, shapes.models[:-1]))
            starts = [start for is_longer in (False, True) for start in best(shapes.nested(fewer, is_longer), 2)]
        else:
            starts = best(shapes.starts())
            starts = [*starts[:2], *best(shapes.tilted(starts[0]), 2)] if shapes.geometry.is_tilted else starts
        bounds = lower[is_free], upper[is_free]
        options: dict[str, Any] = {"bounds": bounds, "ftol": 1e-12, "gtol": 1e-14, "max_nfev": 60}
        ends = (least_squares(free_residuals, start[is_free], **options).x for start in starts)
        return best(map(whole, ends))[0]

    def _design(self, shapes: Shapes, vector: Array, place: int) -> Array:
        """The weighted variograms of the nugget and of each structure, as columns."""
        weights = self.root_weights[place]
        return np.column_stack([weights, *(weights * rise for rise in shapes.rises(vector, self.lags[place]))])

    def _residuals(self, designs: Sequence[Array], sills: Array) -> Array:
        sides = zip(designs, self.pairs, self.targets, strict=True)
        return np.concatenate([design @ sills[:, first, second] - target for design, (first, second), target in sides])

    def _misfit(self, designs: Sequence[Array], sills: Array) -> float:
        return float(np.sum(self._residuals(designs, sills) ** 2))

    def _sills(self, designs: Sequence[Array], limits: Sequence[SillLimits]) -> Array:
        """The best matrix for each column of the designs, among those that are covariances."""
        from scipy.optimize import least_squares

        sills = np.zeros((designs[0].shape[1], len(self.direct), len(self.direct)))
        for design, (i, j), target in zip(designs, self.pairs, self.targets, strict=True):
            if i == j:
                sills[:, i, i] = limits[i].solve(design, target)
            else:
                sills[:, i, j] = sills[:, j, i] = np.linalg.lstsq(design, target)[0]
        if np.linalg.eigvalsh(sills).min() >= 0:
            return sills
        is_free = all(limit.is_free for limit in limits)

        def matrices(entries: Array) -> Array:
            """Under limits, each variable keeps the variances of its own fit, and only correlations are searched."""
            free = sills_of(entries, sills.shape)
            return free if is_free else with_variances(free, sills.diagonal(axis1=1, axis2=2))

        def residuals(entries: Array) -> Array:
            return self._residuals(designs, matrices(entries))

        return matrices(least_squares(residuals, entries_of(sills), gtol=1e-12).x)


def with_variances(sills: Array, variances: Array) -> Array:
    """Matrices with the same correlations and other diagonals. `variances` has a row for each matrix."""
    factors = np.sqrt(variances / sills.diagonal(axis1=1, axis2=2))
    return np.asarray(sills * factors[:, :, None] * factors[:, None])


def entries_of(sills: Array) -> Array:
    """The Cholesky factors' entries, for nearby matrices of full rank. At a singular one, a search could not move."""
    values, vectors = np.linalg.eigh(sills)
    factors = np.linalg.cholesky(vectors * np.maximum(values, 1e-2)[:, None] @ vectors.transpose(0, 2, 1))
    return np.asarray(factors[:, *np.tril_indices(sills.shape[1])].ravel())


def factors_of(entries: Array, shape: tuple[int, ...]) -> Array:
    factors = np.zeros(shape)
    factors[:, *np.tril_indices(shape[1])] = entries.reshape(shape[0], -1)
    return factors


def sills_of(entries: Array, shape: tuple[int, ...]) -> Array:
    factors = factors_of(entries, shape)
    return np.asarray(factors @ factors.transpose(0, 2, 1))


def _plain(model: Radial, sills: Array) -> tuple[Radial, Array]:
    """With rounded values. A power variogram's length and variance say the same, so its first length becomes 1."""
    settings = {key: value for key, value in model if key in model.model_fields_set}
    if not model.has_sill:
        first = np.ravel(settings["length"])[0]
        settings["length"] = (np.array(settings["length"]) / first).tolist()
        sills = sills / first ** settings["alpha"]
    return type(model)(**{key: _rounded(value) for key, value in settings.items()}), _rounded_sills(sills)


def _rounded_sills(sills: Array) -> Array:
    """Cross terms shrink in their last digits, so that rounding leaves a singular matrix a covariance."""
    return np.array(_rounded((sills * np.where(np.eye(len(sills)), 1, 1 - 1e-5)).tolist()))


def _with_variance(model: Any, sills: Array) -> Any:
    settings = {key: value for key, value in model if key in model.model_fields_set}
    return type(model)(**settings, variance=sills.tolist() if sills.size > 1 else float(sills[0, 0]))


def _with_timescale(model: Any, timescale: Timescale) -> Any:
    if timescale is None:
        return model
    return type(model)(**{key: value for key, value in model if key in model.model_fields_set}, timescale=timescale)


def _rounded(value: Any) -> Any:
    """Round to the printed digits, so that a block pasted into a workflow gives exactly the fitted covariance."""
    return tuple(map(_rounded, value)) if isinstance(value, tuple | list) else float(f"{value:.{_DIGITS}g}")
