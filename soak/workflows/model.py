import xarray as xr


def outputs(field: xr.DataArray) -> dict[str, object]:
    return {"total": field.values.sum(), "edge": field.values[0]}
