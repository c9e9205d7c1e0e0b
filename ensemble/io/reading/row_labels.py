"""The labels that a column brings with it, if it is a pandas Series or a DataArray."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown


def row_labels(column: Any) -> Any:
    """Its pandas Index, or None."""
    if getattr(column, "ndim", None) != 1:
        return None
    if hasattr(column, "dims"):
        return getattr(column, "indexes", {}).get(column.dims[0])
    return column.index if hasattr(column, "iloc") else None


def are_row_numbers(labels: Any) -> bool:
    """Rising whole numbers, such as a table keeps when rows are left out. They say no more than the order does."""
    return bool(labels.dtype.kind in "iu" and labels.is_monotonic_increasing and labels.is_unique)


def are_default(labels: Any) -> bool:
    """0, 1, 2 and so on, which pandas gives to a column that has no labels."""
    return are_row_numbers(labels) and np.array_equal(labels, np.arange(len(labels)))


def shared_row_labels(columns: Mapping[Any, Any]) -> Any:
    """The labels of columns that are to lie side by side, or None. Columns whose labels disagree are refused."""
    labelled = ((name, row_labels(column)) for name, column in columns.items())
    known = [(name, labels) for name, labels in labelled if labels is not None]
    if not known:
        return None
    first_name, first = next(((name, labels) for name, labels in known if not are_default(labels)), known[0])
    for name, labels in known:
        is_in_step = labels.equals(first) or (are_default(labels) and are_row_numbers(first))
        # Two axes of a dataset label themselves, and are not meant to have the same labels.
        labels_itself = np.array_equal(labels, columns[name]) and np.array_equal(first, columns[first_name])
        if len(labels) == len(first) and not is_in_step and not labels_itself:
            raise InputError(
                f"{shown(first_name)} and {shown(name)} have different row labels, so their rows may not belong "
                "together. Join them in one pandas.DataFrame first, or give their .values to pair them by position."
            )
    return first
