"""Blocks of realizations as dask tasks."""
