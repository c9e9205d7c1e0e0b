"""The grids of flow simulators as plain arrays, from their files or from the objects of flopy and xtgeo."""

import re

from ensemble.core.errors import InputError, shown
from ensemble.io.reading.inputs import local_file
from ensemble.io.reading.model_grids.contents import GridContents
from ensemble.io.reading.model_grids.eclipse import from_xtgeo, read_egrid, read_grdecl
from ensemble.io.reading.model_grids.modflow import from_flopy, read_grb

__all__ = ["GridContents", "read_model_grid"]


def read_model_grid(source: object) -> GridContents:
    source = getattr(source, "modelgrid", source)
    if hasattr(source, "grid_type"):
        return from_flopy(source, "The flopy grid")
    if hasattr(source, "get_xyz_corners"):
        return from_xtgeo(source, "The xtgeo grid")
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(
            f"is {shown(source)}. Give a .grb, GRDECL or EGRID file, or a grid of flopy or xtgeo, such as "
            "gwf.modelgrid.",
            "source",
        )
    path, start = local_file(source, "model grid")
    suffix = path.suffix.lower()
    if suffix == ".grb" or start.startswith(b"GRID DIS"):
        return read_grb(path, start)
    if suffix == ".egrid" or start[4:12] == b"FILEHEAD":
        return read_egrid(path, start)
    if re.search(rb"(?im)^\s*BEGIN\s+(OPTIONS|DIMENSIONS)", start):
        raise InputError(
            f"{path} is an input file of MODFLOW. Give the .grb file that MODFLOW writes when it runs, or load the "
            "model with flopy and give its modelgrid."
        )
    return read_grdecl(path)
