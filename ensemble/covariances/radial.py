"""Covariances that are a function of one rotated and scaled distance."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError
from ensemble.core.parameters import AXIS_NAMES, Flag, Positive, PositivePerAxis, for_each_axis, number, per_axis
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array

_LARGEST_NU = 100


class Radial(Covariance):
    """`variance` times a correlation at r, the distance after rotating by `angle` and dividing by `length`.

    `length` is one value or one for each axis; `practical_range` may stand in its place. `angle` is in degrees,
    counter-clockwise from +x. Three angles turn about z, then the new y, then the new x. With `separable`, the
    correlation is the product of those along each axis.
    """

    length: PositivePerAxis | None = None
    practical_range: PositivePerAxis | None = None
    variance: Positive = 1.0
    angle: Annotated[float | tuple[float, ...], PlainValidator(per_axis(number))] = 0.0
    separable: Flag = False

    def correlation(self, r: Array) -> Array:
        """A subclass defines this. It is 1 at r = 0."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        if self.length is None and self.practical_range is None:
            raise InputError("is missing. Give length or practical_range.", "length")
        if self.length is not None and self.practical_range is not None:
            raise InputError("is given together with length. Keep one of the two.", "practical_range")
        return self

    def lengths(self, names: tuple[str, ...]) -> Array:
        if self.length is not None:
            return np.array(for_each_axis(self.length, names, "length"))
        assert self.practical_range is not None
        ranges: Array = np.array(for_each_axis(self.practical_range, names, "practical_range"))
        return ranges / self.range_in_lengths()

    def range_in_lengths(self) -> float:
        """The practical range is where the correlation has fallen to exp(-3), about 5 %."""
        return self.distance_at(math.exp(-3))

    def distance_at(self, correlation: float) -> float:
        near, far = 0.0, 1.0
        while far < 1e12 and self.correlation(np.asarray(far)) > correlation:
            near, far = far, 2 * far
        for _ in range(60):
            middle = (near + far) / 2
            near, far = (middle, far) if self.correlation(np.asarray(middle)) > correlation else (near, middle)
        return far

    def angles(self, ndim: int) -> tuple[float, ...]:
        """As many as that space has: none, one or three."""
        given = self.angle if isinstance(self.angle, tuple) else (self.angle,)
        count = ndim * (ndim - 1) // 2
        if len(given) not in (1, count) or (ndim == 1 and any(given)):
            way_out = ("Leave it out.", "Give one angle.", "Give one angle about z, or three.")[ndim - 1]
            raise InputError(f"is {self.angle}, which does not suit a {ndim}-d grid. {way_out}", "angle")
        return (*given, 0.0, 0.0)[:count]

    def scaling(self, ndim: int) -> Array:
        """The matrix that takes a lag to the space in which this is isotropic with length 1."""
        turn = np.eye(ndim)
        for degrees, (i, j) in zip(self.angles(ndim), ((0, 1), (2, 0), (1, 2)), strict=False):
            cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
            if degrees % 90 == 0:
                cosine, sine = round(cosine), round(sine)
            step = np.eye(ndim)
            step[i, i], step[i, j], step[j, i], step[j, j] = cosine, -sine, sine, cosine
            turn = turn @ step
        return np.asarray(turn.T / self.lengths(AXIS_NAMES[:ndim])[:, None])

    def scaled(self, lags: Sequence[Array]) -> list[Array]:
        return [
            np.asarray(sum(weight * lag for weight, lag in zip(row, lags, strict=True) if weight))
            for row in self.scaling(len(lags))
        ]

    def at(self, lags: Sequence[Array]) -> Array:
        parts = self.scaled(lags)
        if self.separable:
            return np.asarray(math.prod((self.correlation(np.abs(part)) for part in parts), start=self.variance))
        return self.variance * self.correlation(np.sqrt(sum(part * part for part in parts)))

    def check(self, grid: Domain) -> None:
        if grid.is_spherical:
            self._check_isotropic()
        self.lengths(grid.names)
        self.angles(grid.ndim)

    def _check_isotropic(self) -> None:
        for key in ("length", "practical_range", "angle", "separable"):
            value = getattr(self, key)
            if np.any(value) if key in ("angle", "separable") else np.size(value) > 1:
                raise InputError(
                    f"is {value}, but on the sphere a covariance is the same in all directions. Give one length in km, "
                    "with no angle and not separable. For anisotropy, project lon and lat to x and y.",
                    key,
                )

    @property
    def is_mirror_symmetric(self) -> bool:
        isotropic = np.ptp(self.length or self.practical_range or 0) == 0 and not self.separable
        return bool(isotropic or not np.any(np.mod(self.angle, 90)))

    @property
    def is_elliptical(self) -> bool:
        return not self.separable

    @property
    def is_product(self) -> bool:
        return self.separable

    def factors(self, ndim: int) -> tuple[Covariance, ...] | None:
        if ndim > 1 and not (self.is_product and self.is_mirror_symmetric):
            return None
        scaling = self.scaling(ndim)
        if np.count_nonzero(scaling) == ndim:  # quarter turns only swap the lengths
            lengths = self.lengths(AXIS_NAMES[:ndim])[np.abs(scaling).argmax(axis=0)]
        else:
            lengths = self.lengths(AXIS_NAMES[:ndim])
        plain = {"practical_range": None, "angle": 0.0, "separable": False}
        return tuple(
            self.model_copy(update=plain | {"length": float(length), "variance": 1.0 if axis else self.variance})
            for axis, length in enumerate(lengths)
        )

    def extent(self, ndim: int) -> Array:
        """How far the lags within r = 1 go along each axis. They fill an ellipsoid, or a box if it is separable."""
        return np.asarray(np.linalg.norm(np.linalg.inv(self.scaling(ndim)), ord=1 if self.separable else 2, axis=1))

    def reach(self, level: float, ndim: int) -> Array:
        return self._last_distance_above(level / self.variance) * self.extent(ndim)

    def _last_distance_above(self, correlation: float) -> float:
        """A correlation that is not declared monotone may swing back above the level, as a hole effect does."""
        first = self.distance_at(correlation)
        if "monotone" in self.declared_traits:
            return first
        distances = np.geomspace(1.001 * max(first, 1e-6), max(1e9, 2 * first), 20_000)
        with np.errstate(all="ignore"):
            above = distances[np.abs(self.correlation(distances)) > correlation]
        return 1.2 * float(above[-1]) if above.size else first

    def record(self, grid: Domain) -> Any:
        record = super().record(grid) | {"length": self.lengths(grid.names).tolist()}
        record.pop("practical_range", None)
        return record | {"angle": list(self.angles(grid.ndim) or [0.0]), "separable": self.separable and grid.ndim > 1}


class Exponential(Radial):
    """variance · exp(-r), with the parameters `length` or `practical_range`, `variance`, `angle` and `separable`."""

    model = "exponential"
    declared_traits = frozenset({"positive-definite", "monotone", "markov"})

    def correlation(self, r: Array) -> Array:
        return np.exp(-r)

    def range_in_lengths(self) -> float:
        return 3.0


class Gaussian(Radial):
    """variance · exp(-r²), with the parameters of `Exponential`."""

    model = "gaussian"
    declared_traits = frozenset({"positive-definite", "monotone"})

    def correlation(self, r: Array) -> Array:
        return np.exp(-r * r)

    def range_in_lengths(self) -> float:
        return math.sqrt(3)

    @property
    def is_product(self) -> bool:
        return True


class Spherical(Radial):
    """variance · (1 - 3r/2 + r³/2) up to r = 1 and zero beyond, with the parameters of `Exponential`."""

    model = "spherical"
    declared_traits = frozenset({"positive-definite", "monotone", "finite-range"})

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return (1 - r) ** 2 * (1 + r / 2)

    def range_in_lengths(self) -> float:
        return 1.0


class Matern(Radial):
    """variance · 2^(1-ν) s^ν K_ν(s) / Γ(ν) with s = sqrt(2ν) r. It takes `nu` and the parameters of `Exponential`."""

    model = "matern"
    declared_traits = frozenset({"positive-definite", "monotone"})
    nu: Positive

    @model_validator(mode="after")
    def _can_be_evaluated(self) -> Self:
        if self.nu > _LARGEST_NU:
            raise InputError(f"is {self.nu:g}. Give at most {_LARGEST_NU}, or use the Gaussian model, its limit.", "nu")
        return self

    @property
    def is_markov(self) -> bool:
        return self.nu == 0.5 and bool(self.declared_traits)

    def correlation(self, r: Array) -> Array:
        nu = self.nu
        s = np.minimum(math.sqrt(2 * nu) * r, 1000.0)
        if nu in (0.5, 1.5, 2.5):
            return np.exp(-s) * (1 if nu == 0.5 else 1 + s if nu == 1.5 else 1 + s + s * s / 3)
        from ensemble.numerics.bessel import matern

        return matern(nu, s)
