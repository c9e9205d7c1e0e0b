"""The grid of an xarray object, which is that of its file.

The first releases took only axes that are called x, y or z or have CF's `axis`, always on a plane, and without a
mask. Programs rely on each of these, so data with such axes keeps them, with a warning.
"""

import logging
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.costs import TILED_NODES
from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import AXIS_NAMES, checked, flag
from ensemble.domains.sphere import SPHERE_NAMES
from ensemble.io.reading.rasters import axes_in, is_on_the_globe, raster_in

log = logging.getLogger("ensemble")

_DATA = Path("the data")


def grid_arguments(
    data: Any, variable: Any, spherical: Any, changes: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of `Grid` with the changes, and the labels that earlier releases gave it instead."""
    if not hasattr(data, "coords"):
        raise InputError(f"is given {shown(data)}. Give a file's name, a Dataset or a DataArray.", "Grid.like")
    spherical = None if spherical is None else checked("spherical", flag, spherical)
    wants_gaps = isinstance(changes.get("mask"), str) and changes["mask"] == "gaps"
    if wants_gaps:
        changes = {key: value for key, value in changes.items() if key != "mask"}
    is_dataset = hasattr(data, "data_vars")
    if variable is not None and not is_dataset:
        raise InputError("is only for a NetCDF file or a Dataset. Leave it out.", "variable")
    dataset = data if is_dataset else data.to_dataset(name="the values")
    stated = {} if variable is not None else _stated_axes(data)
    axes = _axes(dataset[variable] if variable in dataset.data_vars else dataset, stated, spherical)
    if spherical and not {"x", "y"} <= axes.keys():
        raise InputError("needs data with two axes, lon and lat. Leave it out.", "spherical")
    is_released = bool(stated) and not spherical
    has_mask = _can_take_mask(dataset, axes, changes)
    raster = raster_in(
        _without_unknown_mappings(dataset), variable, _DATA, has_mask, axes, False if is_released else spherical
    )
    arguments = dict(raster.arguments)
    if arguments["mask"] is not None and not arguments["mask"].any():  # an empty template
        arguments["mask"] = None
    if arguments["mask"] is not None and "lon" not in arguments:  # it must broadcast along any axis that is added
        names = [axis for axis in "zyx" if axis in axes or changes.get(axis) is not None]
        arguments["mask"] = np.expand_dims(arguments["mask"], [n for n, axis in enumerate(names) if axis not in axes])
    if not is_released:
        return arguments | changes, {}
    if spherical is None and is_on_the_globe(axes, arguments["crs"]):
        log.warning(
            "Grid.like took longitudes as x on a plane, so lengths are in degrees. For the globe, with lengths in km, "
            "give spherical=True. With spherical=False this warning goes."
        )
    released: dict[str, Any] = {}
    if arguments["mask"] is not None and not wants_gaps:
        log.warning(
            'Grid.like kept the %s nodes where the data has no values. To mask them, give mask="gaps". With mask=None '
            "this warning goes.",
            f"{np.count_nonzero(~arguments['mask']):,}",
        )
        arguments["mask"] = None
    first_crs = next((item.attrs["crs_wkt"] for item in data.coords.values() if "crs_wkt" in item.attrs), None)
    if first_crs != arguments["crs"]:
        released["crs"] = first_crs
    return arguments | changes, released


def _without_unknown_mappings(dataset: Any) -> Any:
    for name, array in list(dataset.variables.items()):
        if "grid_mapping_name" in array.attrs and not {"crs_wkt", "spatial_ref"} & array.attrs.keys():
            import pyproj

            try:
                pyproj.CRS.from_cf(array.attrs)
            except (pyproj.exceptions.CRSError, KeyError):
                log.warning("Grid.like cannot read the grid mapping %s. To have a CRS, give crs.", shown(name))
                dataset = dataset.drop_vars(name)
    return dataset


def _stated_axes(data: Any) -> dict[str, Any]:
    stated = {}
    for name, coordinate in data.coords.items():
        axis = str(name if str(name).lower() in AXIS_NAMES else coordinate.attrs.get("axis")).lower()
        if axis in AXIS_NAMES and coordinate.dims == (name,):
            stated[axis] = coordinate
    return stated


def _axes(data: Any, stated: dict[str, Any], spherical: bool | None) -> dict[str, Any]:
    if not stated or spherical:
        return axes_in(data, _DATA)
    with suppress(InputError):
        for axis, coordinate in axes_in(data, _DATA).items():
            if axis not in stated:
                log.warning(
                    "Grid.like left out %s, which unlike the other axes is not called x, y or z and has no attribute "
                    "axis. To have it, rename it to %s.",
                    *(shown(coordinate.name), axis),
                )
    return stated


def _can_take_mask(dataset: Any, axes: dict[str, Any], changes: dict[str, Any]) -> bool:
    """Not if it is replaced, or an axis is. And a field that is never whole is not read for it."""
    if not dataset.data_vars or changes.keys() & {"mask", *axes, *SPHERE_NAMES}:
        return False
    if math.prod(coordinate.size for coordinate in axes.values()) > TILED_NODES:
        log.warning("Grid.like does not look for gaps in data of this size. Give mask, or mask=None.")
        return False
    return True
