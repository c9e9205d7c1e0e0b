"""The parameters of a fit that are not variances, as one vector for an optimizer: lengths, angles and exponents."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ensemble.covariances.exponent import RationalQuadratic, Stable
from ensemble.covariances.finite_range import Circular, Cubic, Wendland
from ensemble.covariances.hole_effects import Bessel, HoleEffect
from ensemble.covariances.power import Power
from ensemble.covariances.radial import Exponential, Gaussian, Matern, Radial, Spherical
from ensemble.numerics.arrays import Array
from ensemble.variography.constraints import LENGTHS, Constraints, Range, SillLimits

USUAL_MODELS = ("exponential", "gaussian", "spherical", "matern")
FITTED_MODELS: dict[str, type[Radial]] = {
    kind.model: kind
    for kind in (
        *(Exponential, Gaussian, Spherical, Matern, Stable, RationalQuadratic),
        *(Cubic, Wendland, Circular, HoleEffect, Bessel, Power),
    )
}
# The models with a parameter of shape: its name, its bounds, and the values from which the search starts.
_EXPONENTS = {
    "matern": ("nu", (0.2, 10.0), (0.5, 1.5, 2.5)),
    "stable": ("alpha", (0.2, 1.999999), (0.7, 1.2, 1.8)),
    "rational-quadratic": ("alpha", (0.2, 20.0), (0.5, 2.0)),
    "power": ("alpha", (0.1, 1.95), (0.5, 1.0, 1.5)),
}
_LONGEST = 10.0  # lengths, in longest lags
_WIDENING = 10.0  # the room on the open side of a bound that lies outside the usual range
_SLOPES = (0.0, *(sign * slope for slope in (0.12, 0.25, 0.5, 1.0, 2.0) for sign in (1, -1)))


@dataclass(frozen=True)
class Geometry:
    """Which lengths and angles are fitted. Lags are divided by `units`, one for each axis, which makes them about 1."""

    units: tuple[float, ...]
    shortest: tuple[float, ...]  # the shortest lag for each of the fitted lengths, in those units
    is_turned: bool = False  # whether there are two horizontal lengths and an angle
    is_layered: bool = False  # whether the last axis has a length of its own
    is_tilted: bool = False  # whether the layers may dip

    @property
    def lengths(self) -> int:
        return len(self.length_names)

    @property
    def length_names(self) -> list[str]:
        return [name for name, has in zip(LENGTHS, (True, self.is_turned, self.is_layered), strict=True) if has]

    @property
    def angles(self) -> int:
        return 1 if self.is_turned else 0

    @property
    def shared(self) -> int:
        """The parameters that all structures share: the angle, and the layers' slope along each horizontal axis."""
        slopes = len(self.units) - 1 if self.is_tilted else 0
        return self.angles + slopes

    def scaling(self, logarithms: Array, shared: Array) -> Array:
        """The matrix that takes a lag, in units, to one whose length is r."""
        inverse = np.full(len(self.units), math.exp(-logarithms[0]))
        matrix = np.eye(len(self.units))
        if self.is_turned:
            cosine = math.cos(shared[0])
            sine = math.sin(shared[0])
            inverse[1] = math.exp(-logarithms[1])
            matrix[:2, :2] = [[cosine, sine], [-sine, cosine]]
        if self.is_layered:
            inverse[-1] = math.exp(-logarithms[-1])
        if self.is_tilted:
            matrix[-1, :-1] = -shared[self.angles :]
        return np.asarray(inverse[:, None] * matrix)

    def settings(self, scaling: Array) -> dict[str, Any]:
        """The `length` and `angle` of a model with that scaling. The longer horizontal length comes first."""
        scaling = scaling / self.units
        if not self.shared:
            lengths = tuple((1 / scaling.diagonal()).tolist())
            return {"length": lengths if self.is_layered else lengths[0]}
        _, inverses, axes = np.linalg.svd(scaling)
        order = list(range(len(axes)))[::-1]
        if self.is_layered:
            order.append(order.pop(int(np.abs(axes[order, -1]).argmax())))
        first = axes[order[0]] * math.copysign(1, axes[order[0], 0])
        angle: Any = math.degrees(math.atan2(first[1], first[0]))
        if len(axes) == 3:
            up = axes[order[2]] * math.copysign(1, axes[order[2], 2])
            angle = (angle, -math.degrees(math.asin(first[2])), math.degrees(math.atan2(np.cross(up, first)[2], up[2])))
        return {"length": tuple((1 / inverses[order]).tolist()), "angle": angle}


def exponent_of(model: str) -> str | None:
    """The name of its parameter of shape, if it has one."""
    return _EXPONENTS[model][0] if model in _EXPONENTS else None


def _log_range(asked: Range | None, usual: Range, unit: float) -> Range:
    """An open side keeps its usual bound, unless the other side lies beyond that."""
    lower, upper = (end / unit for end in asked or (-math.inf, math.inf))
    if lower == -math.inf:
        lower = usual[0] if usual[0] < upper else upper / _WIDENING
    if upper == math.inf:
        upper = usual[1] if usual[1] > lower else lower * _WIDENING
    return math.log(lower), math.log(upper)


@dataclass(frozen=True)
class Shapes:
    """The layout of the vector: the shared parameters, then each structure's log lengths and any log exponent."""

    geometry: Geometry
    models: tuple[str, ...]
    constraints: Constraints = field(default_factory=Constraints)

    def _pieces(self, vector: Array) -> Iterator[tuple[str, Array, dict[str, float]]]:
        start = self.geometry.shared
        count = self.geometry.lengths
        for model in self.models:
            exponent = {_EXPONENTS[model][0]: math.exp(vector[start + count])} if model in _EXPONENTS else {}
            yield model, self.geometry.scaling(vector[start : start + count], vector[: self.geometry.shared]), exponent
            start += count + len(exponent)

    def rises(self, vector: Array, lags: Array) -> list[Array]:
        """Each structure's variogram at these lags, for a variance of 1. They are in units, with a row to an axis."""
        return [
            FITTED_MODELS[model](length=1.0, **exponent).semivariance_at([np.linalg.norm(scaling @ lags, axis=0)])
            for model, scaling, exponent in self._pieces(vector)
        ]

    def structures(self, vector: Array) -> list[Radial]:
        """With a variance of 1, in the data's own units."""
        pieces = self._pieces(vector)
        return [FITTED_MODELS[model](**self.geometry.settings(matrix), **more) for model, matrix, more in pieces]

    @property
    def has_sill(self) -> bool:
        return "power" not in self.models

    def sill_limits(self, variable: int) -> SillLimits:
        return self.constraints.sill_limits(len(self.models), variable, self.has_sill)

    def bounds(self) -> tuple[Array, Array]:
        """They are equal for a parameter that is fixed."""
        geometry = self.geometry
        constraints = self.constraints
        pairs: list[Range] = []
        if geometry.is_turned:
            least, greatest = constraints.range_of("angle") or (-math.inf, math.inf)
            pairs.append((math.radians(least), math.radians(greatest)))
        # A dip would change the lengths and the angle that were asked for.
        is_level = any(key.startswith((*LENGTHS, "angle")) for key in constraints.ranges)
        pairs += [(0.0, 0.0) if is_level else (-math.inf, math.inf)] * (geometry.shared - len(pairs))
        for structure, model in enumerate(self.models):
            for name, lag in zip(geometry.length_names, geometry.shortest, strict=True):
                # Among several, a structure far below the shortest lag would only stand in for the nugget.
                usual = lag / (10 if len(self.models) == 1 else 3), _LONGEST
                unit = geometry.units[-1 if name == "vertical_length" else 0]
                pairs.append(_log_range(constraints.range_of(name, structure), usual, unit))
            if model in _EXPONENTS:
                name, usual, _ = _EXPONENTS[model]
                pairs.append(_log_range(constraints.range_of(name, structure), usual, 1.0))
        lower, upper = np.transpose(pairs)
        return lower, upper

    def _exponents(self) -> list[list[float]]:
        """Those to start from, for the last structure."""
        model = self.models[-1]
        return [[math.log(value)] for value in _EXPONENTS[model][2]] if model in _EXPONENTS else [[]]

    def starts(self) -> list[Array]:
        """For one structure: a scan of the whole range, since the misfit has flat stretches and local minima."""
        geometry = self.geometry
        count = (60, 14, 8)[geometry.lengths - 1]
        scans = [np.linspace(math.log(lag / 10), math.log(_LONGEST), count)[1:-1] for lag in geometry.shortest]
        slopes = [0.0] * (geometry.shared - geometry.angles)
        shapes = [[*slopes, *lengths] for lengths in product(*scans)]
        if geometry.is_turned:
            shapes = [
                [angle, *slopes, *lengths]
                for lengths, angle in product(product(*scans), np.radians(range(0, 180, 30)))
                if lengths[0] > lengths[1] or (lengths[0] == lengths[1] and angle == 0)
            ]
        exponents = self._exponents()[:1] if geometry.is_tilted else self._exponents()
        return [np.array(shape + exponent) for shape, exponent in product(shapes, exponents)]

    def moderate(self, vector: Array) -> Array:
        """The same, with lengths well within the lags, each structure's three times the one's before."""
        moderate = vector.copy()
        start = self.geometry.shared
        for index, model in enumerate(self.models):
            moderate[start : start + self.geometry.lengths] = math.log(3.0 ** (index - len(self.models) / 2) / 2)
            start += self.geometry.lengths + (model in _EXPONENTS)
        return moderate

    def tilted(self, level: Array) -> Iterator[Array]:
        """Starts with dipping layers, from the best level one. A dip that is missed makes the layers look short."""
        geometry = self.geometry
        for slopes, length in product(product(_SLOPES, repeat=len(geometry.units) - 1), (0.15, 0.5, 1.5)):
            start = level.copy()
            start[geometry.angles : geometry.shared] = slopes
            start[geometry.shared : geometry.shared + geometry.lengths - 1] = math.log(length)
            yield start

    def nested(self, fewer: Array, is_longer: bool) -> Iterator[Array]:
        """Starts from the best fit without the last structure, which is to be longer than the first or shorter."""
        count = self.geometry.lengths
        first = self.geometry.shared
        shorter = np.log([0.07, 0.15, 0.3, 0.6])
        longer = np.log([0.6, 1.0, 2.0, 5.0])
        shifts, factors = (np.append(shorter, 0.0), longer) if is_longer else (longer, shorter)
        for shift, across, up, exponent in product(shifts, factors, np.union1d(shorter, longer), self._exponents()):
            if self.geometry.is_layered or up == across:
                earlier = fewer.copy()
                lengths = np.add(fewer[first : first + count], [*[across] * (count - 1), up])
                earlier[first : first + count] += shift
                yield np.concatenate([earlier, lengths, exponent])
