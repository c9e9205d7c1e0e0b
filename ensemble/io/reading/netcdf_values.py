"""One variable of a NetCDF file, named as "file.nc" or "file.nc:variable"."""

import os
import re
from typing import Any

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.wording import listed
from ensemble.io.reading.inputs import brief_cause, local_file, optional_library
from ensemble.io.reading.rasters import xarray_engine

_NAME = re.compile(r"(.+\.(?:nc|nc4|cdf|netcdf))(?::([^/\\]+))?", re.IGNORECASE)
# A variable of up to this many bytes is loaded, so that workers need no access to the file.
_LARGEST_LOADED = 2**25


def is_netcdf(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and bool(_NAME.fullmatch(os.fspath(value)))


def netcdf_values(name: Any, decodes_times: bool = True) -> Any:
    """A DataArray. A large one is read only where it is used."""
    import xarray as xr

    parts = _NAME.fullmatch(os.fspath(name))
    assert parts
    path, start = local_file(parts[1], "values")
    engine = xarray_engine(start)
    if engine is None:
        raise InputError(f"names {path}, which is not a NetCDF file. Save it as one, as with to_netcdf.")
    if engine == "netcdf4":
        optional_library("netCDF4", f"Reading {path}")
    options: dict[str, Any] = {"decode_times": decodes_times, "decode_timedelta": decodes_times, "cache": False}
    try:
        with xr.open_dataset(path.absolute(), engine=engine, decode_coords="all", **options) as data:
            array = data[_variable(data, parts[2], path)]
            return array.load() if array.nbytes <= _LARGEST_LOADED else array
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost any error
        raise InputError(f"names {path}, which cannot be read{brief_cause(error)}. Save it again.") from None


def _variable(data: Any, wanted: str | None, path: os.PathLike[str]) -> Any:
    if wanted is not None:
        if wanted not in data.data_vars:
            raise InputError(f"names {shown(wanted)}, which is not in {path}. {suggest(wanted, data.data_vars)}")
        return wanted
    names = [name for name, array in data.data_vars.items() if array.ndim]
    if not names:
        raise InputError(f"names {path}, which has no variable with values. Give a file that has one.")
    if len(names) > 1:
        way_out = f'Name one, as in "{os.path.basename(path)}:{names[0]}".'
        raise InputError(f"names {path}, which has the variables {listed(map(shown, names))}. {way_out}")
    return names[0]
