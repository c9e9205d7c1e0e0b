"""The values of a raster at the nodes of a domain, for a mask, a mean or a covariate."""

import logging
import math
from pathlib import Path

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.io.reading.rasters import Raster, read_raster
from ensemble.numerics.arrays import Array, open_mesh

RASTER_SUFFIXES = (".tif", ".tiff", ".asc")
_ROUNDING = 1e-6  # of a cell, by which a node on an edge may lie to either side of it


def raster_values(name: str | Path, domain: Domain) -> tuple[Array, Array]:
    """The value of the cell in which each node lies, or NaN, and the same as earlier releases gave it.

    A node on an edge takes the later cell of the file. Those releases left that to rounding. The arrays broadcast to
    the domain's shape.
    """
    raster = read_raster(name)
    _warn_of_other_crs(raster.path, raster.arguments["crs"], domain.crs)
    return _at_nodes(raster, domain, _ROUNDING), _at_nodes(raster.released or raster, domain, 0.0)


def _at_nodes(source: Raster, domain: Domain, nudge: float) -> Array:
    path = source.path
    raster = source.arguments
    values = source.values
    plan = ("lon", "lat") if domain.is_spherical else ("x", "y")
    if values is None or not set(plan) <= set(domain.names):
        cause = "is a NetCDF file" if values is None else f"is a map, but the axes are {', '.join(domain.names)}"
        raise InputError(f"names {path}, which {cause}. Give the values as an array, or in a .npy file.")
    if domain.has_own_frame:
        require_memory(64 * math.prod(domain.shape[-2:]), f"the values of {path.name}", "Give a function of x and y")
        east, north = domain.broadcast_coordinates()[:2]
    elif domain.coordinate_axes:
        axes = open_mesh([domain.coordinate_axes[dim].coordinates for dim in domain.dims])
        east, north = (axes[domain.dims.index(axis)] for axis in plan)
        require_memory(32 * east.size * north.size, f"the values of {path.name}", "Give a function of x and y")
    else:
        east, north = domain.node_coordinates()[:2]
    frame = Frame.parse(raster.get("origin"), raster.get("rotation"))
    if frame:
        east, north = frame.from_map([east, north])
    x, y = (raster[axis] for axis in (("lon", "lat") if "lon" in raster else ("x", "y")))
    if domain.is_spherical:
        west = min(x["start"], x["start"] + x["step"] * (x["size"] - 1)) - (0.5 + _ROUNDING) * abs(x["step"])
        east = west + (east - west) % 360
    is_inside = np.array(True)
    cells = []
    for axis, places in ((y, north), (x, east)):
        from_edge = (places - axis["start"]) / axis["step"] + 0.5
        is_inside = is_inside & (from_edge >= -_ROUNDING) & (from_edge <= axis["size"] + _ROUNDING)
        cells.append(np.clip(from_edge + nudge, 0, axis["size"] - 1).astype(int))
    if not is_inside.any():
        first = frame.to_map([x["start"], y["start"]]) if frame else [x["start"], y["start"]]
        raise InputError(
            f"names {path}, which covers none of the nodes: its first cell is at ({first[0]:.8g}, {first[1]:.8g}). "
            "Give both in the same coordinates."
        )
    return np.where(is_inside, values[*cells].astype(float), np.nan)


def _warn_of_other_crs(path: Path, its: str | None, ours: str | None) -> None:
    if its and ours and its != ours:
        import pyproj

        first, second = (pyproj.CRS.from_wkt(wkt).to_2d() for wkt in (its, ours))
        if not first.equals(second, ignore_axis_order=True):
            logging.getLogger("ensemble").warning(
                "%s is in %s, but the nodes are in %s. Nothing is converted, so reproject it if they differ.",
                *(path.name, first.name, second.name),
            )
