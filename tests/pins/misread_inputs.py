"""Runs whose input commit 7af607f misread. As a script on that commit, it records them:

git archive 7af607f --prefix release/ | tar -x && PYTHONPATH=release python tests/pins/misread_inputs.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from recording import RECORDED, anonymous, new_archive

import ensemble as en

ARCHIVE = RECORDED / "7af607f" / "misread.tar.xz"
STORED_COUNT, EXTENDED_COUNT = 3, 6
AXES = {"x": np.arange(4) / 10, "y": np.arange(4) / 10}
GROUND = xr.DataArray(np.arange(16.0).reshape(4, 4) ** 2 / 50, {"northing": AXES["y"][::-1], "easting": AXES["x"]})
MODEL = en.Exponential(length=0.2)
WELLS = {"x": [0.0, 0.1, 0.3, 0.2], "y": [0.0, 0.2, 0.1, 0.3], "value": [1.0, 0.5, 2.0, -0.3]}


class Turned(en.Statistic):
    def chunk(self, fields):
        return {"turned": fields.sum("realization").transpose("x", "y")}


def heads(field):
    return {"head": pd.Series(field.values[1, :2], ["west", "east"])}


def labelled(folder):
    return en.RandomField(MODEL, en.Grid(**AXES, mask=GROUND > 0), mean=GROUND, method="cholesky")


def function(folder):
    return en.RandomField(MODEL, en.Grid(**AXES), mean=lambda x, y: GROUND, method="cholesky")


def covariate(folder):
    trend = en.Trend(covariates={"ground": GROUND})
    return en.RandomField(MODEL, en.Grid(**AXES), mean=trend, observations=WELLS, method="cholesky")


def variables(folder):
    model = en.Exponential(length=0.2, variance=[[1.0, 0.5], [0.5, 1.0]])
    grid = en.Grid(**AXES, mask=GROUND > 0)
    return en.RandomField(model, grid, mean={"a": GROUND}, variables=["a", "b"], method="cholesky")


def esri(folder):
    header = "ncols 4\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 0.1\n"
    (folder / "a.asc").write_text(header + "1 2 3 4\n5 6 7 8\n9 10 11 12\n13 14 15 16\n")
    (folder / "b.asc").write_text(header + "1 2 3 4\n5 6 7 8\n9 10 11 12\n13 14 nan 16\n")
    return en.RandomField(MODEL, en.Grid(**AXES, mask=folder / "b.asc"), mean=folder / "a.asc", method="cholesky")


def netcdf(folder):
    mappings = {
        name: ((), 0, {"crs_wkt": code.to_wkt()})
        for name, code in (("old", pyproj.CRS(28992)), ("new", pyproj.CRS(27700)))
    }
    head = ("y", "x"), GROUND.values, {"valid_min": 0.01, "grid_mapping": "old: e n new: x y"}
    if not (folder / "a.nc").exists():  # the recorded file is kept, as the text of a CRS varies between versions
        xr.Dataset({"head": head, **mappings}, AXES).to_netcdf(folder / "a.nc", engine="scipy")
    return en.RandomField(MODEL, en.Grid.like(folder / "a.nc"), method="cholesky")


CASES = {make.__name__: make for make in (labelled, function, covariate, variables, esri, netcdf)}


def run(name, folder, count):
    options = {"statistics": {"custom": [Turned()]}, "model": heads} if name == "labelled" else {}
    return en.Ensemble(CASES[name](folder), count, seed=1).run(folder / name, report=False, block_size=2, **options)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, new_archive(ARCHIVE) as archive:
        folder = Path(scratch)
        for name in CASES:
            run(name, folder, STORED_COUNT)
            archive.add(folder / name, name, filter=anonymous)
            np.save(folder / f"{name}.npy", run(name, folder, EXTENDED_COUNT).fields().to_dataarray().values)
            archive.add(folder / f"{name}.npy", f"{name}.npy", filter=anonymous)
        archive.add(folder / "a.nc", "a.nc", filter=anonymous)
