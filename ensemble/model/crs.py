"""Coordinate reference systems, as CF metadata."""

from ensemble.base.errors import InputError, shown


def as_wkt(value: object) -> str:
    """From anything that pyproj takes, such as "EPSG:28992"."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError:
        raise InputError(f'is {shown(value)}, which is not known. Give a code such as "EPSG:28992", or WKT.') from None
    return value if isinstance(value, str) and pyproj.crs.is_wkt(value) else str(crs.to_wkt())


def axis_attributes(wkt: str, name: str) -> dict[str, str]:
    import pyproj

    axes = pyproj.CRS.from_wkt(wkt).cs_to_cf()
    return next(
        ({key: str(item) for key, item in axis.items()} for axis in axes if axis.get("axis") == name.upper()), {}
    )
