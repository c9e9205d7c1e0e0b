"""Reads the results of the waterflood from OPM Flow's summary files."""

import numpy as np
import xarray as xr

TYPES = {"INTE": ">i4", "REAL": ">f4", "DOUB": ">f8", "LOGI": ">i4", "CHAR": "S8", "MESS": "S1"}


def arrays_in(file):
    """The name and the values of each array in a binary Eclipse file. Each Fortran record lies between two lengths."""
    data, records = file.read_bytes(), []
    at = 0
    while at < len(data):
        length = int.from_bytes(data[at : at + 4], "big")
        records.append(data[at + 4 : at + 4 + length])
        at += length + 8
    records = iter(records)
    for head in records:
        name, count, kind = head[:8].decode().strip(), int.from_bytes(head[8:12], "big"), head[12:].decode()
        dtype, body = np.dtype(TYPES.get(kind, f"S{kind[1:]}")), b""
        while len(body) < count * dtype.itemsize:
            body += next(records)
        yield name, np.frombuffer(body, dtype)


def summary(folder):
    """Each quantity under SUMMARY in the deck, at the end of each report step."""
    names = np.char.strip(dict(arrays_in(folder / "CASE.SMSPEC"))["KEYWORDS"].astype(str))
    steps = []
    for name, values in arrays_in(folder / "CASE.UNSMRY"):
        if name == "SEQHDR":
            steps.append(None)
        elif name == "PARAMS":  # one for each of the solver's own time steps, which differ between realizations
            steps[-1] = values
    return dict(zip(names.tolist(), np.array(steps, float).T, strict=True))


def production(folder):
    """The oil produced in all (m³), the water injected each day at the end (m³), and the water cut over time."""
    found = summary(folder)
    water_cut = xr.DataArray(found["FWCT"], {"day": found["TIME"]})
    return {"oil": found["FOPT"][-1], "injection": found["FWIR"][-1], "water_cut": water_cut}
