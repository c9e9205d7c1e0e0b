"""The former home of `read_store`."""

from ensemble.storage.zarr_format import read_store

__all__ = ["read_store"]
