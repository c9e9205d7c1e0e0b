"""Coordinate reference systems, and the labels that the CF conventions give their axes.

A CRS only labels the coordinates. They are never converted, and x is the easting or longitude whatever the order of
the axes in the CRS's own definition, as in a GIS.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from ensemble.core.errors import InputError, shown

if TYPE_CHECKING:
    import pyproj

log = logging.getLogger("ensemble")

# Words in the name of a vertical datum that follows the tides or a local mark, and so is not level.
_NOT_LEVEL = ("tide", "water", "spring", "local")


@dataclass(frozen=True)
class _Axis:
    attributes: dict[str, str]
    unit_name: str
    unit_size: float  # in metres or in radians
    is_angle: bool

    def is_in(self, units: str) -> bool:
        """The foot and the US survey foot count as the same, as "ft" is written for both."""
        is_angle, size = _parsed(units)
        return is_angle == self.is_angle and math.isclose(size, self.unit_size, rel_tol=1e-5)


def as_wkt(value: object) -> str:
    """From anything that pyproj takes, such as "EPSG:28992"."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError:
        raise InputError(f'is {shown(value)}, which is not known. Give a code such as "EPSG:28992", or WKT.') from None
    return value if isinstance(value, str) and pyproj.crs.is_wkt(value) else str(crs.to_wkt())


def axis_attributes(wkt: str, name: str, units: str | None = None) -> dict[str, str]:
    """The CF attributes of the axis x, y or z. The user's `units` prevail over those of the CRS."""
    axis = _axes(wkt).get(name)
    if axis is None:
        return {}
    if units is None:
        return dict(axis.attributes)
    # Metres and degrees take the spelling of the CRS and of CF, such as "degrees_east".
    if name not in _axes_with_other_units(wkt, units) and (axis.is_angle or axis.unit_size == 1 or _parsed(units)[0]):
        return dict(axis.attributes)
    if _parsed(units)[0] == axis.is_angle:
        return axis.attributes | {"units": units}
    return {"units": units}  # a length is no longitude, and an angle is no easting


def warn_of_other_units(wkt: str, units: str) -> None:
    import pyproj

    names = _axes_with_other_units(wkt, units)
    if names:
        log.warning(
            "units is '%s', but the CRS '%s' gives %s in the unit '%s'. The coordinates are labelled '%s' and are not "
            "converted, so a GIS may put the field in the wrong place. Convert them, or leave out units or crs.",
            units,
            pyproj.CRS.from_wkt(wkt).name,
            ", ".join(names),
            _axes(wkt)[names[0]].unit_name,
            units,
        )


def are_same_units(first: str, second: str) -> bool:
    """Whether they are spellings of one unit, as "m" and "metres" are, or "degrees_east" and "degrees_north"."""
    if first == second:
        return True
    is_angle, size = _parsed(first)
    other_is_angle, other_size = _parsed(second)
    return is_angle == other_is_angle and math.isclose(size, other_size, rel_tol=1e-5)


def _axes_with_other_units(wkt: str, units: str) -> list[str]:
    """Degrees are never meant for the height that goes with a longitude and a latitude."""
    axes = _axes(wkt)
    is_for_angles = _parsed(units)[0] and any(axis.is_angle for axis in axes.values())
    return sorted(name for name, axis in axes.items() if not axis.is_in(units) and (axis.is_angle or not is_for_angles))


@lru_cache(maxsize=32)
def _parsed(units: str) -> tuple[bool, float]:
    """Whether units such as "km", "Feet" or "0.3048 metre" are an angle, and their size. It is NaN if not known."""
    from pyproj.database import get_units_map

    factor = 1.0
    words = units.lower().replace("_", " ").replace("meter", "metre").replace("feet", "foot").split()
    with suppress(ValueError, IndexError):
        factor = float(words[0])
        words = words[1:]
    name = " ".join(words)
    if name.startswith(("deg", "°", "decimal deg")):
        name = "degree"
    spellings = {name, name.removesuffix("s")}
    for unit in get_units_map().values():
        if unit.category in ("linear", "angular") and spellings & {unit.name.lower(), unit.proj_short_name}:
            return unit.category == "angular", factor * unit.conv_factor
    return False, math.nan


@lru_cache(maxsize=32)
def _axes(wkt: str) -> dict[str, _Axis]:
    """By the names x, y and z. pyproj's labels are corrected, as it takes every height for an ellipsoidal one."""
    import pyproj

    axes = {}
    for part in _parts(pyproj.CRS.from_wkt(wkt)):
        for name, info, labels in zip(_names(part), part.axis_info, part.cs_to_cf(), strict=False):
            is_angle = part.is_geographic and name != "z"
            if part.is_geocentric:
                labels = {"long_name": info.name, "units": labels["units"]}
            elif name == "z":
                unit = "metre" if info.unit_conversion_factor == 1 else f"{info.unit_conversion_factor:.15g} metre"
                labels = _vertical_name(part, info) | {
                    "long_name": info.name,
                    "units": unit,
                    "positive": info.direction,
                }
            elif not is_angle:
                labels |= {"standard_name": f"projection_{name}_coordinate"}
            elif info.unit_name.lower().split()[0] != "degree":  # such as the grads of French maps
                labels |= {"units": f"{math.degrees(info.unit_conversion_factor):.12g} {labels['units']}"}
            attributes = {key: str(item) for key, item in labels.items()} | {"axis": name.upper()}
            axes[name] = _Axis(attributes, info.unit_name, info.unit_conversion_factor, is_angle)
    return axes


def _parts(crs: "pyproj.CRS") -> Iterator["pyproj.CRS"]:
    """The horizontal and the vertical system of a compound one, without any shift to another datum."""
    if crs.is_bound and crs.source_crs:
        yield from _parts(crs.source_crs)
    elif crs.sub_crs_list:
        for part in crs.sub_crs_list:
            yield from _parts(part)
    elif not crs.type_name.startswith(("Temporal", "Parametric")):
        yield crs


def _names(crs: "pyproj.CRS") -> str:
    """x, y or z for each of its axes."""
    first = crs.axis_info[0]
    if first.direction in ("up", "down"):
        return "z"
    is_north_first = any(word in first.name.lower() for word in ("northing", "latitude"))
    return "yxz" if is_north_first or [axis.direction for axis in crs.axis_info[:2]] == ["north", "east"] else "xyz"


def _vertical_name(crs: "pyproj.CRS", axis: Any) -> dict[str, str]:
    """CF's standard name, where it has one."""
    is_up = axis.direction == "up"
    datum = crs.datum.name.lower() if crs.datum else ""
    if not crs.is_vertical:
        return {"standard_name": "height_above_reference_ellipsoid"} if is_up and not crs.is_engineering else {}
    if any(word in datum for word in _NOT_LEVEL):
        return {}
    return {"standard_name": "height_above_geopotential_datum" if is_up else "depth_below_geoid"}
