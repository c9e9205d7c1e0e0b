"""The units and long names of what a model returns."""

from collections.abc import Mapping
from typing import Any

from ensemble.core.wording import encodable
from ensemble.fields.labels import DESCRIPTIVE, MODEL, Attributes, Labels


def descriptive(array: Any) -> Attributes:
    """Those attributes of a DataArray that say what it holds."""
    attributes = array.attrs if hasattr(array, "dims") else {}
    return {key: encodable(attributes[key]) for key in DESCRIPTIVE if isinstance(attributes.get(key), str)}


def attributes_of(outputs: Mapping[str, Any], of_field: Labels) -> dict[str, Attributes]:
    """By output, for those that have any.

    xarray carries the field's attributes through arithmetic, so np.log(k) and k**2 claim the units of k. An output
    that still names the covariance model has come that way, and keeps only what the model has changed.
    """
    by_name = {}
    for name, output in outputs.items():
        attributes = descriptive(output)
        if attributes and MODEL in output.attrs:
            given = [of_field.of(variable) for variable in range(len(of_field.names))]
            attributes = {key: text for key, text in attributes.items() if all(text != its.get(key) for its in given)}
        if attributes:
            by_name[name] = attributes
    return by_name


def in_common(first: dict[str, Attributes], second: dict[str, Attributes]) -> dict[str, Attributes]:
    """What holds for the outputs of two calls."""
    shared = {name: dict(sorted(first[name].items() & second.get(name, {}).items())) for name in first}
    return {name: attributes for name, attributes in shared.items() if attributes}
