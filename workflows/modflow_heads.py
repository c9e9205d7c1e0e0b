"""Reads the heads that MODFLOW 6 has observed at the wells."""

import xarray as xr


def heads(folder):
    """Those of the last time step. The first column of the file is the time."""
    header, *rows = (folder / "heads.csv").read_text().split()
    values = [float(value) for value in rows[-1].split(",")[1:]]
    return {"head": xr.DataArray(values, {"well": header.split(",")[1:]}, attrs={"units": "m"})}
