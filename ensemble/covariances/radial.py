"""Models that are a function of one distance, with geometric anisotropy (Chilès and Delfiner 2012, chapter 2)."""

import math
import os
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError
from ensemble.core.parameters import AXIS_NAMES, Flag, Positive, for_each_axis, number, per_axis, positive
from ensemble.covariances.covariance import Combinations, Covariance
from ensemble.domains.alignment import is_labelled
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.numerics.arrays import Array

_LARGEST_NU = 100
# A search for a distance gives up at so many lengths, and so many halvings bring it down to rounding.
_FARTHEST = 1e12
_BISECTIONS = 60
# The difference of two angles is rounded to so many decimals, so that a right angle is exact.
_ANGLE_DECIMALS = 11


def _length(value: object) -> float:
    return math.inf if isinstance(value, float | str) and value in (math.inf, "inf") else positive(value)


Lengths = Annotated[float | tuple[float, ...], PlainValidator(per_axis(_length))]


def is_map(angle: object) -> bool:
    """Whether an `angle` holds more than one number, or three: a file, a function, or an array over the nodes."""
    if isinstance(angle, list | tuple):
        return any(isinstance(item, list | tuple) or getattr(item, "ndim", 0) or is_map(item) for item in angle)
    if isinstance(angle, np.ndarray):
        return angle.ndim > 1 or angle.size > 3
    return callable(angle) or isinstance(angle, str | os.PathLike) or is_labelled(angle)


class Radial(Covariance):
    """`variance` times a correlation at r, the distance after rotating by `angle` and dividing by `length`.

    A subclass defines `correlation`, and inherits anisotropy and the parameters that `Exponential` describes.
    """

    # For a model that is valid only in one and two dimensions: the one to take in its place in three.
    in_three_dimensions: ClassVar[str] = ""

    length: Lengths | None = None
    practical_range: Lengths | None = None
    variance: Positive = 1.0
    angle: Annotated[float | tuple[float, ...], PlainValidator(per_axis(number))] = 0.0
    separable: Flag = False

    def __new__(cls, /, *unnamed: object, **values: Any) -> Self:
        """A model whose angle is a map is not stationary, and is of another class."""
        model = super().__new__(cls, *unnamed, **values)
        if isinstance(model, cls) and is_map(values.get("angle")):
            return cast(Self, Combinations.turning(cls, unnamed, values))
        return model

    def correlation(self, r: Array) -> Array:
        """The correlation at the scaled distance r, which is 1 at r = 0. A subclass defines this."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        if self.length is None and self.practical_range is None:
            raise InputError("is missing. Give length or practical_range.", "length")
        if self.length is not None and self.practical_range is not None:
            raise InputError("is given together with length. Keep one of the two.", "practical_range")
        return self

    def lengths(self, names: tuple[str, ...]) -> Array:
        """The correlation length for each of these axes, also if a practical range was given."""
        if self.length is not None:
            return np.array(for_each_axis(self.length, names, "length"))
        assert self.practical_range is not None
        ranges: Array = np.array(for_each_axis(self.practical_range, names, "practical_range"))
        return ranges / self.range_in_lengths()

    def range_in_lengths(self) -> float:
        """The practical range over the length: the r at which the correlation has fallen to exp(-3), about 5 %."""
        return self.distance_at(math.exp(-3))

    def distance_at(self, correlation: float) -> float:
        """The r at which the correlation falls to this value, found by bisection."""
        near = 0.0
        far = 1.0
        while far < _FARTHEST and self.correlation(np.asarray(far)) > correlation:
            near = far
            far *= 2
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            if self.correlation(np.asarray(middle)) > correlation:
                near = middle
            else:
                far = middle
        return far

    def angles(self, ndim: int) -> tuple[float, ...]:
        """The angles of rotation: none in 1-d, one in 2-d and three in 3-d."""
        given = self.angle if isinstance(self.angle, tuple) else (self.angle,)
        count = ndim * (ndim - 1) // 2
        if len(given) not in (1, count) or (ndim == 1 and any(given)):
            way_out = ("Leave it out.", "Give one angle.", "Give one angle about z, or three.")[ndim - 1]
            raise InputError(f"is {self.angle}, which does not suit a {ndim}-d grid. {way_out}", "angle")
        return (*given, 0.0, 0.0)[:count]

    def directions(self, ndim: int) -> Array:
        """The direction of each length, as the columns of a rotation matrix."""
        turn = np.eye(ndim)
        for degrees, (i, j) in zip(self.angles(ndim), ((0, 1), (2, 0), (1, 2)), strict=False):
            cosine = math.cos(math.radians(degrees))
            sine = math.sin(math.radians(degrees))
            if degrees % 90 == 0:
                cosine = round(cosine)
                sine = round(sine)
            step = np.eye(ndim)
            step[np.ix_([i, j], [i, j])] = [[cosine, -sine], [sine, cosine]]
            turn = turn @ step
        return turn

    def scaling(self, ndim: int) -> Array:
        """The matrix that rotates and scales a lag, so that the model becomes isotropic with length 1."""
        return np.asarray(self.directions(ndim).T / self.lengths(AXIS_NAMES[:ndim])[:, None])

    def scaled(self, lags: Sequence[Array]) -> list[Array]:
        return [
            np.asarray(sum(weight * lag for weight, lag in zip(row, lags, strict=True) if weight))
            for row in self.scaling(len(lags))
        ]

    def at(self, lags: Sequence[Array]) -> Array:
        parts = self.scaled(lags)
        if self.is_zonal:  # the result has the shape of all lags, also of those that do not matter
            parts = np.broadcast_arrays(*parts, *lags)[: len(parts)]  # type: ignore[assignment]
        if self.separable:
            return np.asarray(math.prod((self.correlation(np.abs(part)) for part in parts), start=self.variance))
        return self.variance * self.correlation(np.sqrt(sum(part * part for part in parts)))

    def check(self, grid: Domain) -> None:
        if grid.is_spherical:
            self._check_isotropic()
        lengths = self.lengths(grid.names)
        self.angles(grid.ndim)
        is_solid = np.isfinite(lengths).sum() == 3 or grid.is_spherical
        if self.in_three_dimensions and is_solid and not self.separable:
            where = "on the sphere" if grid.is_spherical else "in three dimensions"
            raise InputError(
                f"is {self.model}, which is not a covariance {where}: it is valid in one and two dimensions. "
                f"Use {self.in_three_dimensions}{'' if grid.is_spherical else ', or make one length inf'}.",
                "model",
            )

    def turned(self, frame: Frame) -> Covariance:
        if type(self).at is not Radial.at or type(self).between is not Radial.between:
            return super().turned(frame)
        first, *tilts = self.angle if isinstance(self.angle, tuple) else (self.angle,)
        is_round = len(set(self._scales[:2])) == 1 and not any(tilts) and not self.separable
        if is_round:  # any angle would hide its symmetry from the faster methods
            return self.model_copy(update={"angle": 0.0})
        angle = round(first - frame.rotation, _ANGLE_DECIMALS)
        return self.model_copy(update={"angle": (angle, *tilts) if tilts else angle})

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
        isotropic = len(set(self._scales)) == 1 and not self.separable
        return bool(isotropic or not np.any(np.mod(self.angle, 90)))

    @property
    def _scales(self) -> tuple[float, ...]:
        given = self.length or self.practical_range or ()
        return given if isinstance(given, tuple) else (given,)

    @property
    def is_zonal(self) -> bool:
        """Whether a length is infinite, so that the field is constant in that direction (zonal anisotropy)."""
        return math.inf in self._scales

    @property
    def has_sharp_spectrum(self) -> bool:
        has_waves = bool(self.declared_traits & {"waves-in-a-plane", "waves-in-space"})
        return has_waves or (self.is_zonal and not self.is_mirror_symmetric)

    @property
    def is_elliptical(self) -> bool:
        return not (self.separable or self.is_zonal)

    @property
    def is_product(self) -> bool:
        """Whether it is a product of 1-d models along its own axes, which may be rotated."""
        return self.separable

    def factors(self, ndim: int) -> tuple[Covariance, ...] | None:
        is_line = self.is_zonal and np.isfinite(self.lengths(AXIS_NAMES[:ndim])).sum() <= 1
        if ndim > 1 and not ((self.is_product or is_line) and self.is_mirror_symmetric):
            return None
        scaling = self.directions(ndim).T
        if np.count_nonzero(scaling) == ndim:  # a rotation by 90° only swaps the lengths
            lengths = self.lengths(AXIS_NAMES[:ndim])[np.abs(scaling).argmax(axis=0)]
        else:
            lengths = self.lengths(AXIS_NAMES[:ndim])
        plain = {"practical_range": None, "angle": 0.0, "separable": False}
        return tuple(
            self.model_copy(update=plain | {"length": float(length), "variance": 1.0 if axis else self.variance})
            for axis, length in enumerate(lengths)
        )

    def extent(self, ndim: int) -> Array:
        """Half the width, along each axis, of the region r ≤ 1: an ellipsoid, or a box for a separable model."""
        if self.is_zonal:
            turn = self.directions(ndim)
            half_axes = turn * np.where(turn != 0, self.lengths(AXIS_NAMES[:ndim]), 0)
        else:
            half_axes = np.asarray(np.linalg.inv(self.scaling(ndim)), float)
        return np.asarray(np.linalg.norm(half_axes, ord=1 if self.separable else 2, axis=1))

    def reach(self, level: float, ndim: int) -> Array:
        return self._last_distance_above(level / self.variance) * self.extent(ndim)

    def _last_distance_above(self, correlation: float) -> float:
        """The r beyond which the correlation stays below this value. A hole effect can cross it several times."""
        first = self.distance_at(correlation)
        if "monotone" in self.declared_traits:
            return first
        distances = np.geomspace(1.001 * max(first, 1e-6), max(1e9, 2 * first), 20_000)
        with np.errstate(all="ignore"):
            above = distances[np.abs(self.correlation(distances)) > correlation]
        return 1.2 * float(above[-1]) if above.size else first

    def record(self, grid: Domain) -> Any:
        lengths = [length if length < math.inf else "inf" for length in self.lengths(grid.names).tolist()]  # for JSON
        record = super().record(grid) | {"length": lengths}
        record.pop("practical_range", None)
        return record | {"angle": list(self.angles(grid.ndim) or [0.0]), "separable": self.separable and grid.ndim > 1}

    @property
    def as_radial(self) -> "Radial":
        return self

    @property
    def zonal_factors(self) -> tuple["Radial", ...]:
        return (self,) if self.is_zonal else ()


class Exponential(Radial):
    """The exponential covariance, for rough fields such as the logarithm of hydraulic conductivity.

    C = variance · exp(−r), where r is the distance after rotating by `angle` and dividing by `length`.

    Parameters
    ----------
    length : float or sequence of float
        The correlation length, which here is also the integral scale. Give one value, or one for each axis. Along an
        infinite length, the field is constant.
    practical_range : float or sequence of float
        In place of `length`: the distance at which the correlation has fallen to 5 %, which is 3 lengths.
    variance : float, default 1
        The variance, or sill.
    angle : float, sequence of float or map, default 0
        The direction of the first length, in degrees counter-clockwise from +x. In 3-d, three angles rotate about z,
        then the new y, then the new x. One angle may be a map: a DataArray, an array, a raster file, or a function of
        the coordinates.
    separable : bool, default False
        Whether to multiply the 1-d correlations along the axes, instead of using one distance.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> covariance = en.Exponential(length=(100, 10), variance=2)
    >>> print(covariance(100, 0).round(3), covariance(0, 10).round(3))
    0.736 0.736
    """

    model = "exponential"
    declared_traits = frozenset({"positive-definite", "monotone", "markov"})

    def correlation(self, r: Array) -> Array:
        return np.exp(-r)

    def range_in_lengths(self) -> float:
        return 3.0

    @property
    def mixture_smoothness(self) -> float | None:
        return 0.5 if type(self) is Exponential and self.is_elliptical else None  # a subclass may differ


class Gaussian(Radial):
    """The Gaussian (squared exponential) covariance, for very smooth fields.

    C = variance · exp(−r²), where r is the distance after rotating by `angle` and dividing by `length`.

    Parameters
    ----------
    length : float or sequence of float
        The correlation length. The integral scale is √π / 2 times this. Give one value, or one for each axis.
    practical_range : float or sequence of float
        In place of `length`: the distance at which the correlation has fallen to 5 %, which is √3 lengths.
    variance : float, default 1
        The variance, or sill.
    angle : float, sequence of float or map, default 0
        The direction of the first length, in degrees counter-clockwise from +x. In 3-d, three angles rotate about z,
        then the new y, then the new x. One angle may be a map: a DataArray, an array, a raster file, or a function of
        the coordinates.
    separable : bool, default False
        Whether to multiply the 1-d correlations along the axes, instead of using one distance.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Gaussian(practical_range=30)([0, 15, 30]).round(2))
    [1.   0.47 0.05]
    """

    model = "gaussian"
    declared_traits = frozenset({"positive-definite", "monotone"})

    def correlation(self, r: Array) -> Array:
        return np.exp(-r * r)

    def range_in_lengths(self) -> float:
        return math.sqrt(3)

    @property
    def mixture_smoothness(self) -> float | None:
        return math.inf if type(self) is Gaussian and not self.is_zonal else None  # a subclass may differ

    @property
    def is_product(self) -> bool:
        return True


class Spherical(Radial):
    """The spherical covariance, for rough fields that are uncorrelated beyond a finite range.

    C = variance · (1 − 3r/2 + r³/2) up to r = 1, and 0 beyond, where r is the distance after rotating by `angle` and
    dividing by `length`.

    Parameters
    ----------
    length : float or sequence of float
        The range, at which the correlation reaches zero. Give one value, or one for each axis.
    practical_range : float or sequence of float
        In place of `length`, and equal to it for this model.
    variance : float, default 1
        The variance, or sill.
    angle : float, sequence of float or map, default 0
        The direction of the first length, in degrees counter-clockwise from +x. In 3-d, three angles rotate about z,
        then the new y, then the new x. One angle may be a map: a DataArray, an array, a raster file, or a function of
        the coordinates.
    separable : bool, default False
        Whether to multiply the 1-d correlations along the axes, instead of using one distance.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Spherical(length=100)([0, 50, 100, 150]))
    [1.     0.3125 0.     0.    ]
    """

    model = "spherical"
    declared_traits = frozenset({"positive-definite", "monotone", "finite-range"})

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return (1 - r) ** 2 * (1 + r / 2)

    def range_in_lengths(self) -> float:
        return 1.0


class Matern(Radial):
    """The Matérn covariance, whose parameter `nu` sets how smooth the field is.

    C = variance · 2^(1−ν) s^ν K_ν(s) / Γ(ν) with s = √(2ν) r, where r is the distance after rotating by `angle` and
    dividing by `length`, and K_ν is the modified Bessel function of the second kind (Rasmussen and Williams 2006, eq.
    4.14).

    Parameters
    ----------
    nu : float
        The smoothness ν, at most 100. 0.5 gives the exponential model, and large values approach exp(−r²/2).
    length : float or sequence of float
        The correlation length. Give one value, or one for each axis.
    practical_range : float or sequence of float
        In place of `length`: the distance at which the correlation has fallen to exp(−3), about 5 %.
    variance : float, default 1
        The variance, or sill.
    angle : float, sequence of float or map, default 0
        The direction of the first length, in degrees counter-clockwise from +x. In 3-d, three angles rotate about z,
        then the new y, then the new x. One angle may be a map: a DataArray, an array, a raster file, or a function of
        the coordinates.
    separable : bool, default False
        Whether to multiply the 1-d correlations along the axes, instead of using one distance.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.Matern(nu=1.5, length=10)([0, 10, 20]).round(3))
    [1.    0.483 0.14 ]
    """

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

    @property
    def mixture_smoothness(self) -> float | None:
        return self.nu if type(self) is Matern and self.is_elliptical else None  # a subclass may differ

    def correlation(self, r: Array) -> Array:
        nu = self.nu
        s = np.minimum(math.sqrt(2 * nu) * r, 1000.0)
        if nu == 0.5:
            return np.exp(-s)
        if nu == 1.5:
            return np.asarray(np.exp(-s) * (1 + s))
        if nu == 2.5:
            return np.asarray(np.exp(-s) * (1 + s + s * s / 3))
        from ensemble.numerics.bessel import matern

        return matern(nu, s)
