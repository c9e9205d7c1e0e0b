"""What the CF conventions say of an xarray object: its axes, its CRS, and which values are missing."""

import logging
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.errors import shown
from ensemble.core.parameters import AXIS_NAMES
from ensemble.io.reading.tables.header import axis_of, is_in_degrees
from ensemble.numerics.arrays import AnyArray

_STANDARD_NAMES = {
    **dict.fromkeys(("projection_x_coordinate", "longitude"), "x"),
    **dict.fromkeys(("projection_y_coordinate", "latitude"), "y"),
    **dict.fromkeys(("depth", "height", "altitude"), "z"),
}
_TIME_NAMES = re.compile(r"(.*_)?(time|date|datetime|year|month|day|hour)s?(_.*)?|t|lead(time)?|timestep")
_TIME_UNITS = re.compile(r"(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|months?|years?)( since .*)?")
# What NetCDF writes where a program wrote nothing. Bytes have no such value, since all 256 may be data.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}


def axis_meant_by(name: Hashable, attributes: Mapping[Any, Any]) -> str | None:
    """x, y or z, by a coordinate's attributes or else by its name. A longitude is x, and a latitude y."""
    stated = str(attributes.get("axis", "")).lower() or _STANDARD_NAMES.get(attributes.get("standard_name", ""))
    by_units = {"degrees_east": "x", "degrees_north": "y"}.get(str(attributes.get("units")))
    axis = stated or by_units or axis_of(str(name))
    return axis if axis in AXIS_NAMES else None


def is_longitude(coordinate: Any) -> bool:
    units = str(coordinate.attrs.get("units", "")).lower()
    if units.startswith(("degrees_e", "degree_e")):
        return True
    name = str(coordinate.name)
    return is_in_degrees(name) and axis_of(name) == "x" and units[:3] in ("", "deg")


def is_latitude(coordinate: Any) -> bool:
    """Also that of a rotated pole."""
    units = str(coordinate.attrs.get("units", "")).lower()
    if units.startswith(("degrees_n", "degree_n")) or coordinate.attrs.get("standard_name") == "grid_latitude":
        return True
    name = str(coordinate.name)
    is_named = is_in_degrees(name) and axis_of(name) == "y" and units[:3] in ("", "deg")
    return is_named or (axis_meant_by(name, coordinate.attrs) == "y" and units[:3] == "deg")


def realization_dim(data: Any, dim: Any) -> Any:
    """`dim`, unless that is the default and the data has its realizations under another name, as CF marks them."""
    if not isinstance(dim, str) or dim != "realization" or dim in data.dims:
        return dim
    return next(
        (name for name in data.dims if name in data.coords and data[name].attrs.get("standard_name") == dim), dim
    )


def is_time(coordinate: Any) -> bool:
    """By its type, its attributes or its name. A seismic time that is called z counts as an axis in space."""
    attributes = coordinate.attrs
    if coordinate.dtype.kind in "Mm" or str(attributes.get("axis")).upper() == "T":
        return True
    if axis_meant_by(coordinate.name, attributes):
        return False
    names = (str(coordinate.name).lower(), str(attributes.get("standard_name")))
    units = str(attributes.get("units", coordinate.encoding.get("units"))).lower()
    return any(map(_TIME_NAMES.fullmatch, names)) or bool(_TIME_UNITS.fullmatch(units))


def kept_apart(data: Any) -> list[str]:
    """The dimensions that a Dataset of statistics has kept apart, also if one value has been selected since."""
    names = f" {data.attrs.get('kept_apart', '')} "
    return [str(name) for name in dict.fromkeys([*data.coords, *data.dims]) if f" {name} " in names]


def label_text(label: Any) -> str:
    """One value of a coordinate, as short as it can be written."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    if isinstance(label, np.timedelta64):
        return f"{label / np.timedelta64(1, 'h'):g} h"
    return f"{label:.7g}" if isinstance(label, float | np.floating) and abs(float(label)) < 1e7 else str(label)


def mappings_of(variable: Any) -> dict[str, list[str]]:
    """The grid mappings that a variable names, each with the coordinates for which it holds, if those are listed.

    The attribute is one name, or has the form "national: x y wgs84: lat lon".
    """
    text = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
    if ":" not in text:
        return {name: [] for name in text.split()}
    parts = re.split(r"(\S+?)\s*:", text)
    return {name: listed.split() for name, listed in zip(parts[1::2], parts[2::2], strict=True)}


def cell_areas_of(variable: Any) -> str | None:
    """The name of the variable with the areas of its cells, from an attribute such as "area: areacella"."""
    match = re.search(
        r"\barea:\s*(\S+)", str(variable.attrs.get("cell_measures") or variable.encoding.get("cell_measures"))
    )
    return match[1] if match else None


def mapping_for(axes: Iterable[Hashable], variables: Iterable[Any], present: list[Any]) -> Any:
    """The name of the grid mapping of these coordinates, among those that are `present`. None if they have none."""
    names = set(map(str, axes))
    named = [mapping for variable in variables for mapping in mappings_of(variable).items()]
    fitting = [name for name, listed in named if name in present and (not listed or names.intersection(listed))]
    of_others = {name for name, listed in named if listed}
    candidates = list(dict.fromkeys(fitting)) or [name for name in present if name not in of_others]
    if len(candidates) > 1:
        logging.getLogger("ensemble").warning(
            "The data has the grid mappings %s, and does not say which one its axes have, so the first is taken. "
            "If that is wrong, give crs, or one variable with the attribute grid_mapping.",
            shown(candidates),
        )
    return candidates[0] if candidates else None


def crs_among_coordinates(data: Any, axes: Iterable[Hashable]) -> str | None:
    """The WKT of these axes of a DataArray or a Dataset."""
    present = [name for name, coordinate in data.coords.items() if "crs_wkt" in coordinate.attrs]
    variables = data.data_vars.values() if hasattr(data, "data_vars") else [data]
    name = mapping_for(axes, variables, present)
    return None if name is None else str(data.coords[name].attrs["crs_wkt"])


@dataclass(frozen=True)
class ValidValues:
    """Finds the missing values that xarray leaves in: NetCDF's default fill value, and those out of the valid range."""

    lowest: float = -np.inf
    highest: float = np.inf
    fill: float = _FLOAT_FILL
    slack: float = 1e-7 * _FLOAT_FILL  # how far unpacking or single precision may have moved the fill value

    @classmethod
    def of(cls, variable: Any) -> Self:
        """After arithmetic a variable may keep its attributes, which then no longer hold. It loses its encoding."""
        attributes = variable.attrs
        encoding = variable.encoding
        if "dtype" not in encoding or np.dtype(encoding["dtype"]).kind not in "iuf":
            return cls()
        stored = np.dtype(encoding["dtype"])
        scale = float(np.ravel(encoding.get("scale_factor", 1.0))[0])
        offset = float(np.ravel(encoding.get("add_offset", 0.0))[0])
        is_unsigned = str(encoding.get("_Unsigned")).lower() == "true"
        lowest, highest = _valid_range(attributes, stored, scale, offset, is_unsigned)
        fill = _INTEGER_FILLS.get(stored.str[1:])
        if stored.kind == "f":
            return cls(lowest, highest, _FLOAT_FILL * scale, cls.slack * abs(scale))
        if fill is None or is_unsigned or encoding.get("_FillValue", attributes.get("_FillValue")) is not None:
            return cls(lowest, highest)
        return cls(lowest, highest, fill * scale + offset, abs(scale) / 2)

    def blank_others(self, values: AnyArray) -> AnyArray:
        """With NaN for each value that is not valid. It is the same array if all are."""
        if values.dtype.kind not in "iuf" or not values.size:
            return values
        least = float(np.fmin.reduce(values, axis=None))
        most = float(np.fmax.reduce(values, axis=None))
        may_have_fill = least - self.slack <= self.fill <= most + self.slack
        if not (may_have_fill or least < self.lowest or most > self.highest):
            return values
        exact = values.astype(float)
        is_missing = (exact < self.lowest) | (exact > self.highest) | (np.abs(exact - self.fill) <= self.slack)
        return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _valid_range(
    attributes: Mapping[Any, Any], stored: np.dtype[Any], scale: float, offset: float, is_unsigned: bool
) -> list[float]:
    """The lowest and the highest valid value after unpacking, widened by what rounding may have done to the values."""
    is_packed = (scale, offset) != (1.0, 0.0)
    ends = list(np.ravel(attributes.get("valid_range", ())))
    if len(ends) != 2:
        ends = [attributes.get("valid_min"), attributes.get("valid_max")]
    limits = [-np.inf, np.inf]
    for side, (end, outward) in enumerate(zip(ends, (-1, 1), strict=True)):
        stated = np.ravel(end)
        if stated.size != 1 or stated.dtype.kind not in "iuf":
            continue
        limit = float(stated[0])
        if stored.kind == "f":
            with np.errstate(over="ignore"):
                limit = float(stored.type(limit))
        elif is_packed and stated.dtype.kind == "f":  # against CF, many files give these limits unpacked
            limits[side] = limit + outward * abs(scale) / 2
            continue
        elif is_unsigned and limit < 0:
            limit += 256**stored.itemsize
        if stored.kind != "f":
            rounding = 0.5
        elif is_packed:
            rounding = 1e-6 * abs(limit)
        else:
            rounding = 0.0
        limits[side if scale > 0 else 1 - side] = (limit + outward * rounding) * scale + offset
    return limits
