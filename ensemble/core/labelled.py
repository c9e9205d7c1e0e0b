"""An array with its dimensions and attributes, which can be built without importing xarray."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class LabelledArray(NamedTuple):
    """xarray takes it as a variable or a coordinate."""

    dims: tuple[str, ...]
    values: Any
    attributes: dict[str, Any]


def as_labelled(arrays: Mapping[str, tuple[Any, ...]]) -> dict[str, LabelledArray]:
    return {name: LabelledArray(*parts) for name, parts in arrays.items()}
