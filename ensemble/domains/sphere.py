"""Longitudes and latitudes as places on a sphere.

Covariances see Cartesian positions in km, so a distance is the straight chord through the sphere. Every covariance that
is valid in three dimensions is then valid on the sphere (Yadrenko 1983, Spectral Theory of Random Fields). That is not
so along great circles, where the Gaussian model and the smoother Matérn models fail (Gneiting 2013, Bernoulli 19).

A chord is shorter than the great circle by 0.1 % at 1,000 km, and by 2.5 % at 5,000 km.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.parameters import AXIS_NAMES, number
from ensemble.domains.axis import Axis
from ensemble.numerics.arrays import Array

RADIUS = 6371.0  # the Earth's mean radius, in km
SPHERE_NAMES = ("lon", "lat")
CF_ATTRIBUTES = {
    "lon": {"long_name": "longitude", "standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "lat": {"long_name": "latitude", "standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
}

# Degrees are rounded to this many decimals, so that -179.9 and 180.1 are exactly the same place, and share a nugget.
DECIMALS = 12
# How far a coordinate may move on its way to a position and back, in degrees. This is a tenth of a millimetre.
ROUND_TRIP = 1e-9
# A latitude that is computed in single precision may overshoot the pole by this many degrees.
_PAST_POLE = 1e-4


def given_coordinates(x: Any, y: Any, z: Any, lon: Any, lat: Any) -> dict[str, Any]:
    """The coordinates that the user gave, by name: some of x, y and z, or both lon and lat."""
    given = dict(zip((*AXIS_NAMES, *SPHERE_NAMES), (x, y, z, lon, lat), strict=True))
    given = {name: value for name, value in given.items() if value is not None}
    if lon is None and lat is None:
        return given
    for name in AXIS_NAMES:
        if name in given:
            raise InputError(
                "cannot be combined with lon and lat, which lie on the surface of a sphere. Give only lon and lat, "
                "or project them to x and y.",
                name,
            )
    for name in SPHERE_NAMES:
        if name not in given:
            raise InputError("is missing. Places on the sphere need both lon and lat, in degrees.", name)
    return given


def check_degrees(lon: Array, lat: Array) -> None:
    for name, values, limit in (("lon", lon, 720), ("lat", lat, 90)):
        if not np.size(values):
            continue
        worst = np.ravel(values)[np.abs(values).argmax()]
        if abs(worst) > limit + _PAST_POLE:
            raise InputError(
                f"has {worst:.8g}, which is not between -{limit} and {limit} degrees. Check that lon and lat are not "
                "swapped. Projected coordinates go in x and y.",
                name,
            )


def cartesian(lon: Array, lat: Array) -> list[Array]:
    """Positions in km, with x towards longitude 0, y towards 90° east and z towards the north pole.

    Coordinates that name the same place, at a pole or across the seam, give positions that are equal bit for bit.
    """
    from scipy.special import cosdg, sindg  # exact at multiples of 90°

    lon = np.mod(lon, 360).round(DECIMALS) % 360
    lat = np.clip(lat, -90, 90).round(DECIMALS)
    from_axis = RADIUS * cosdg(lat)
    return [from_axis * cosdg(lon) + 0.0, from_axis * sindg(lon) + 0.0, RADIUS * sindg(lat) + 0.0]  # never -0.0


def degrees(positions: Sequence[Array], near: Array) -> list[Array]:
    """The longitudes and latitudes of positions. Of a place's longitudes, the one closest to those of `near` counts."""
    x, y, z = positions
    middle = (near.min() + near.max()) / 2
    lon = np.degrees(np.arctan2(y, x))
    lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    lon = lon - 360 * np.floor((lon - middle + 180 + ROUND_TRIP) / 360)
    return [lon.round(DECIMALS - 1), lat.round(DECIMALS - 1)]


def longitude_axis(value: Any) -> Axis:
    """Like `Axis.parse`, but the longitudes may jump at the seam, as in 170, 180, -170."""
    if isinstance(value, Mapping) and value.keys() >= {"start", "stop", "step"}:
        start, stop, step = (number(value[key]) for key in ("start", "stop", "step"))
        if (stop - start) * step < 0:
            value = {**value, "stop": stop + np.copysign(360, step)}
    try:
        return _closed(Axis.parse(value))
    except InputError:
        written = np.asarray([number(node) for node in value] if isinstance(value, list | tuple) else value)
        if written.ndim != 1 or written.dtype.kind not in "iuf" or not (np.abs(np.diff(written * 1.0)) > 180).any():
            raise
    turns = np.append(0, np.cumsum(np.rint(np.diff(written * 1.0) / 360)))
    unwrapped = (written - 360 * turns).astype(written.dtype if written.dtype.kind == "f" else float)
    return replace(_closed(Axis.parse(unwrapped)), labels=written.astype(float))


def _closed(axis: Axis) -> Axis:
    """With a step that divides 360°, if rounded longitudes such as 0.0833, 0.1667 … fit that as well as any other."""
    if axis.given is None or not axis.step or axis.size < 3 or abs(axis.step) > 180:
        return axis
    closed = replace(axis, step=360 / round(360 / axis.step))
    misfit = np.abs(axis.positions - axis.given).max()
    closed_misfit = np.abs(closed.positions - axis.given).max()
    return closed if closed_misfit <= 2 * misfit + 1e-12 else axis
