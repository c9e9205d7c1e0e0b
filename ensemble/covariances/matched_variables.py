"""The model that several Gaussian fields need so that their transformed values have given correlations.

Each pair's Gaussian correlation follows from that of its values, lag by lag (the Nataf model; see `matched`). Together
these are in general no linear model of coregionalization, and may be no covariance at all. So such a model is fitted to
them, from a small stock of valid structures. It is exact at lag 0, and its misfit at other lags is measured.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.core.errors import InputError
from ensemble.covariances.coregionalization import Coregionalization, Stacked
from ensemble.covariances.covariance import Composite, Covariance, Nugget, Sum
from ensemble.covariances.matched import negative_share
from ensemble.covariances.radial import Matern
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.numerics.factors import whitening_of
from ensemble.numerics.matrix_fit import fit_matrices

# The stock has each structure with its lengths times these factors.
_STRETCHES = 2.0 ** (np.arange(-6, 3) / 2)
# It has Matérn models of this smoothness too, as matching rounds the shoulder of a covariance. Smoother ones would be
# hard to condition and to refine. Their practical ranges are the structure's times these factors.
_SMOOTHNESS = 2.5
_SMOOTH_STRETCHES = 2.0 ** (np.arange(-6, 2) / 2)
# So many lags for each structure are fitted, and so many others measure the misfit.
_LAGS_FITTED = 600
_LAGS_CHECKED = 6000
# Those lags go from the first to the second share of the lag at which the structure falls to the level.
_SHORTEST_LAG = 1e-4
_LONGEST_LAG = 4.0
_FADED = 0.02
# The factor that allows for the lags that are not measured.
_SAFETY = 1.1
# Each structure costs a field for each realization. One is left out if the misfit stays within this factor of the best.
_WORTH_A_STRUCTURE = 1.25
# With observations, the misfit is measured for at most so many, at so many places of two kinds, and with this factor.
_MOST_OBSERVATIONS = 600
_PLACES_CHECKED = 100
_CONDITIONAL_SAFETY = 1.5
_NEAR_ZERO = 1e-6
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class PairCorrelation:
    """A rising table of the correlation of two Gaussian values, and of that of the values that they turn into."""

    gaussian: Array
    values: Array

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        from scipy.interpolate import PchipInterpolator

        inverse: Callable[[Array], Array] = PchipInterpolator(self.values, self.gaussian)
        return inverse

    def to_gaussian(self, correlations: Array) -> Array:
        exactly_zero = self._inverse(np.zeros(()))  # so that a finite range stays one
        return np.asarray(self._inverse(np.clip(correlations, self.values[0], self.values[-1])) - exactly_zero)

    def to_values(self, correlations: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        return np.asarray(PchipInterpolator(self.gaussian, self.values)(correlations))


Pairs = Mapping[tuple[int, int], PairCorrelation]


class MatchedShape(Composite):
    """The Gaussian correlation of a pair whose values have a weighted sum of `parts`, scaled to `variance` at lag 0."""

    weights: tuple[float, ...]  # all of one sign
    pair: PairCorrelation
    variance: float = 1.0

    @property
    def _scale(self) -> float:
        return self.variance / float(self.pair.to_gaussian(np.asarray(sum(self.weights))))

    def at(self, lags: Sequence[Array]) -> Array:
        of_values = sum(weight * part.at(lags) for weight, part in zip(self.weights, self.parts, strict=True))
        return self._scale * self.pair.to_gaussian(np.asarray(of_values))

    @property
    def is_elliptical(self) -> bool:
        return all(part.is_elliptical for part in self.parts)

    @property
    def has_sharp_spectrum(self) -> bool:
        return any(part.has_sharp_spectrum for part in self.parts)

    def reach(self, level: float, ndim: int) -> Array | None:
        slope = float(self.pair.to_gaussian(np.asarray(_NEAR_ZERO))) / _NEAR_ZERO
        steepest = abs(self._scale * slope) * max(map(abs, self.weights))
        return Sum(parts=self.parts).reach(level / steepest, ndim)

    def __str__(self) -> str:
        return f"Gaussian covariance that gives values with the {Sum(parts=self.parts)}"


@dataclass(frozen=True)
class MatchedVariables:
    model: Coregionalization
    wanted: Coregionalization  # the user's
    pairs: Pairs
    # The largest misfit of any correlation, of the Gaussian fields or of the values.
    error: float
    # Which structures of the stock it has. A run records that, since its saved samplers are for these.
    chosen: tuple[int, ...]

    def conditional_error(self, grid: Domain, observed: Sequence[Array], errors: Array) -> float:
        """What kriging makes of the misfit, to first order, at some nodes and at some places near the observations.

        The last coordinate of the `observed` places is the variable. Their `errors` are in standard deviations.
        """
        coordinates = np.array(observed)
        # Close observations magnify most, so of very many a cluster is kept.
        kept = np.argsort(np.linalg.norm(coordinates[:-1] - coordinates[:-1, :1], axis=0))[:_MOST_OBSERVATIONS]
        sites = coordinates[:, kept]
        chance = np.random.default_rng(0)
        lags = chance.permutation(np.array(_lags(self.wanted, grid, _PLACES_CHECKED, seed=2)), axis=1)
        nearby = chance.choice(sites[:-1], _PLACES_CHECKED, axis=1) + lags[:, :_PLACES_CHECKED]
        probes = np.hstack([np.array(grid.positions(grid.some_nodes(_PLACES_CHECKED))), nearby])
        probes = np.vstack([probes, chance.integers(self.model.variable_count, size=probes.shape[1])])
        places = list(np.hstack([sites, probes]))
        sampled = Stacked(joint=self.model, deviations=self.wanted.deviations).matrix_at(places)
        excess = sampled - self._gaussian_matrix(places)
        count = len(kept)
        whitening = whitening_of(sampled[:count, :count] + np.diag(errors[kept] ** 2), 1.0)
        weights = sampled[count:, :count] @ whitening.T @ whitening
        differences = np.hstack([-weights, np.eye(len(weights))])
        return _CONDITIONAL_SAFETY * float(np.abs(differences @ excess @ differences.T).max())

    def _gaussian_matrix(self, places: Sequence[Array]) -> Array:
        """The correlations that would give the values theirs exactly."""
        matrix = Stacked(joint=self.wanted, deviations=self.wanted.deviations).matrix_at(places)
        lower = np.minimum.outer(places[-1], places[-1])
        higher = np.maximum.outer(places[-1], places[-1])
        for (i, j), pair in self.pairs.items():
            is_pair = (lower == i) & (higher == j)
            matrix[is_pair] = pair.to_gaussian(matrix[is_pair])
        return matrix


def match_variables(
    wanted: Coregionalization, pairs: Pairs, names: Sequence[str], grid: Domain, aim: float
) -> MatchedVariables:
    """With the variances of `wanted`, and few structures. A misfit below `aim` is not worth another one."""
    if not (wanted.is_stationary and all(structure.is_known_between_nodes for structure in wanted.structures)):
        raise InputError("must be stationary to be the correlation of values. Leave out correlation_of.", "covariance")
    fitted = _Sample(wanted, pairs, _lags(wanted, grid, _LAGS_FITTED, seed=0))
    checked = _Sample(wanted, pairs, _lags(wanted, grid, _LAGS_CHECKED, seed=1))
    checked.check_reachable(names)
    stock = _stock(wanted, pairs, grid)
    curves = fitted.curves(stock)
    checked_curves = checked.curves(stock)
    matrices = np.zeros((len(stock), len(names), len(names)))
    matrices = fit_matrices(curves, fitted.gaussian, matrices, range(len(stock)))
    error = checked.misfit(checked_curves, matrices)
    acceptable = max(aim, _WORTH_A_STRUCTURE * error)
    for lightest in np.argsort(np.trace(matrices, axis1=1, axis2=2), kind="stable"):
        others = [number for number in _in_use(matrices) if number != lightest]
        if others and matrices[lightest].any():
            fewer = fit_matrices(curves, fitted.gaussian, matrices, others)
            misfit = checked.misfit(checked_curves, fewer)
            if misfit <= acceptable:
                matrices = fewer
                error = misfit
    chosen = _in_use(matrices)
    covariances = matrices[chosen] * np.outer(wanted.deviations, wanted.deviations)
    model = Coregionalization(
        structures=tuple(stock[number] for number in chosen),
        matrices=tuple(((matrix + matrix.T) / 2).tolist() for matrix in covariances),
    )
    return MatchedVariables(model, wanted, pairs, error, tuple(chosen))


def _in_use(matrices: Array) -> list[int]:
    return [number for number, matrix in enumerate(matrices) if matrix.any()]


class _Sample:
    """The wanted correlations at some lags. The first is lag 0."""

    def __init__(self, wanted: Coregionalization, pairs: Pairs, lags: list[Array]) -> None:
        self.pairs = pairs
        self.lags = lags
        self.values = wanted.at(lags) / np.outer(wanted.deviations, wanted.deviations)
        self.gaussian = np.empty_like(self.values)
        for (i, j), pair in pairs.items():
            self.gaussian[:, i, j] = self.gaussian[:, j, i] = pair.to_gaussian(self.values[:, i, j])
        np.fill_diagonal(self.gaussian[0], 1.0)

    def curves(self, stock: Sequence[Covariance]) -> Array:
        return np.column_stack([structure.at(self.lags) for structure in stock])

    def misfit(self, curves: Array, matrices: Array) -> float:
        made = np.tensordot(curves, matrices, 1)
        of_values = [pair.to_values(made[:, i, j]) - self.values[:, i, j] for (i, j), pair in self.pairs.items()]
        return _SAFETY * float(max(np.abs(made - self.gaussian).max(), np.abs(of_values).max()))

    def check_reachable(self, names: Sequence[str]) -> None:
        for (i, j), pair in self.pairs.items():
            lowest, highest = pair.values[[0, -1]]
            excess = np.maximum(lowest - self.values[:, i, j], self.values[:, i, j] - highest)
            if excess.max() > _ROUNDING:
                raise InputError(
                    f"gives {names[i]} and {names[j]} a correlation of {self.values[excess.argmax(), i, j]:.3g}, but "
                    f"values with their distributions can only have one from {lowest:.3g} to {highest:.3g}. Keep it "
                    "well within that range.",
                    "covariance",
                )
        least = np.linalg.eigvalsh(self.gaussian[0])[0]
        if least < -_ROUNDING:
            raise InputError(
                "has correlations that values with these distributions cannot have together: those of the Gaussian "
                f"fields would contradict each other (their matrix has the eigenvalue {least:.3g}). Weaken some.",
                "covariance",
            )


def _lags(wanted: Coregionalization, grid: Domain, count: int, seed: int) -> list[Array]:
    """Lag 0, and for each structure lags in all directions. Half are evenly spread, half in the logarithm."""
    places = np.array(grid.positions(grid.some_nodes(_LAGS_FITTED)))
    ndim = len(places)
    extent = np.ptp(places, axis=1)
    extent[extent == 0] = extent.max() or 1.0
    distances = np.concatenate([np.linspace(0, 1, count // 2), np.geomspace(_SHORTEST_LAG, _LONGEST_LAG, count // 2)])
    chance = np.random.default_rng(seed)
    lags = [np.zeros((ndim, 1))]
    for structure in wanted.structures:
        directions = chance.normal(size=(ndim, len(distances)))
        directions[:, ::4] *= np.eye(ndim)[:, chance.integers(ndim, size=len(distances[::4]))]  # some along the axes
        directions /= np.linalg.norm(directions, axis=0)
        radial = structure.as_radial
        if radial is not None and not radial.is_zonal:
            axes = radial.distance_at(_FADED) * np.linalg.inv(radial.scaling(ndim))
        else:
            reach = structure.reach(_FADED, ndim)
            axes = np.diag(extent if reach is None else np.where(np.isfinite(reach) & (reach > 0), reach, extent))
        lags.append(axes @ (distances * directions))
    return list(np.hstack(lags))


def _stock(wanted: Coregionalization, pairs: Pairs, grid: Domain) -> list[Covariance]:
    """Structures of variance 1. The ordinary ones are valid, and a pair's own shape is taken if it proves so."""
    stock: list[Covariance] = []
    smooth = []
    for term in wanted.terms:
        (structure,) = term.structures
        if structure.is_nugget:
            stock.append(Nugget())
        elif term.variance.any():
            stock += _variants(structure, grid)
            smooth.append(term)
    for (i, j), pair in pairs.items():
        if np.allclose(pair.values, pair.values[-1] * pair.gaussian, rtol=0, atol=_ROUNDING):
            continue  # a straight line changes no shape
        scale = wanted.deviations[i] * wanted.deviations[j]
        shares = [float(term.variance[i, j] / scale) for term in smooth]
        for sign in (1.0, -1.0):
            alike = [(share, term) for share, term in zip(shares, smooth, strict=True) if sign * share > 0]
            groups = [alike, *([one] for one in alike)] if len(alike) > 1 else [alike]
            for group in filter(None, groups):
                weights = tuple(share for share, _ in group)
                structures = tuple(term.structures[0] for _, term in group)
                shape = MatchedShape(parts=structures, weights=weights, pair=pair)
                if negative_share(shape, grid) < _ROUNDING:
                    stock.append(shape)
    return stock


def _variants(structure: Covariance, grid: Domain) -> list[Covariance]:
    radial = structure.as_radial
    if radial is None:
        return [structure]
    lengths = radial.lengths(grid.names)
    scales = lengths[0] if grid.is_spherical else lengths

    def stretched(factor: float) -> float | tuple[float, ...]:
        return tuple((factor * scales).tolist()) if np.ndim(scales) else float(factor * scales)

    alike = [radial.model_copy(update={"length": stretched(factor), "practical_range": None}) for factor in _STRETCHES]
    ranges = map(stretched, radial.range_in_lengths() * _SMOOTH_STRETCHES)
    shape = {"nu": _SMOOTHNESS, "angle": radial.angle, "separable": radial.separable}
    return [*alike, *(Matern(practical_range=each, **shape) for each in ranges)]
