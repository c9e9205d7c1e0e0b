"""What a field's arrays are called, and their units and attributes. None of it decides a value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.fields.components import Components

Attributes = dict[str, Any]

DEFAULT_NAME = "field"
UNNAMED = "random field"  # its long name in a store
# The attribute that names the covariance model.
MODEL = "covariance_model"
# What says which quantity an array holds. Its other attributes, such as a range or a history, hold only for itself.
DESCRIPTIVE = ("units", "long_name", "standard_name")


@dataclass(frozen=True)
class Labels:
    """`given` and `inherited` have the attributes of each array, or are empty. The units are among them.

    An attribute that is given as "" is left out. That is how a user removes one from a run.
    """

    variables: tuple[str, ...] = ()  # the names of several; a single field has none
    name: str | None = None  # that of a single field, if the user gave one
    given: tuple[Attributes, ...] = ()
    inherited: tuple[Attributes, ...] = ()  # from a labelled mean, or from observations
    model: str = ""
    stored_name: str | None = None  # a run's stores keep the name with which they began
    components: tuple[Components, ...] = ()  # the coordinates that mixtures give to the realizations

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the arrays, in the order of the variables."""
        return self.variables or (self.name or DEFAULT_NAME,)

    @property
    def stored_names(self) -> tuple[str, ...]:
        return (self.stored_name,) if self.stored_name else self.names

    def of(self, variable: int) -> Attributes:
        """The attributes that came from the user."""
        attributes = _entry(self.inherited, variable) | _entry(self.given, variable)
        return {key: value for key, value in attributes.items() if value != ""}

    def attributes(self, variable: int) -> Attributes:
        """All that an array of realizations has, apart from those of its domain."""
        return self.of(variable) | ({MODEL: self.model} if self.model else {})

    def units(self, variable: int) -> str | None:
        return self.of(variable).get("units")

    def stored_attributes(self, variable: int) -> Attributes:
        """In a store, every array has a long name."""
        is_named = self.variables or self.name
        return {"long_name": self.names[variable] if is_named else UNNAMED} | self.attributes(variable)

    def named(self, fields: Any) -> dict[str, Any]:
        """Some realizations, with the variables as their second axis, under the names of their arrays."""
        return {name: fields[:, number] for number, name in enumerate(self.names)}

    def with_seed(self, seed: int) -> Self:
        """The seed decides each realization's components."""
        if not self.components:
            return self
        return replace(self, components=tuple(replace(mixture, seed=seed) for mixture in self.components))

    def components_of(self, numbers: Any) -> dict[str, LabelledArray]:
        """The coordinates of one realization, or of an array of them."""
        dims = ("realization",)[: np.ndim(numbers)]
        return {
            mixture.name: LabelledArray(dims, mixture.of(numbers), mixture.attributes) for mixture in self.components
        }

    # Runs.

    def record(self) -> dict[str, Any]:
        """As run.json holds them."""
        return {
            "name": self.name,
            "stored_name": None if self.variables else self.stored_names[0],
            "given": list(self.given),
            "inherited": list(self.inherited),
            MODEL: self.model,
            **({"components": [mixture.record() for mixture in self.components]} if self.components else {}),
        }

    def in_run(self, record: Mapping[str, Any]) -> Self:
        """These labels on top of those of the run with this run.json, so that a launch without labels loses none."""
        recorded = record.get("labels", {})
        return replace(
            self,
            name=self.name or recorded.get("name"),
            given=self._merged(recorded.get("given", ()), self.given),
            inherited=self._merged(recorded.get("inherited", ()), self.inherited),
            model=recorded.get(MODEL, self.model),
            stored_name=None if self.variables else recorded.get("stored_name", DEFAULT_NAME),
            components=tuple(map(Components.from_record, recorded.get("components", ()))),
        )

    def _merged(self, earlier: Sequence[Attributes], later: Sequence[Attributes]) -> tuple[Attributes, ...]:
        merged = tuple(_entry(earlier, number) | _entry(later, number) for number in range(len(self.names)))
        return merged if any(merged) else ()

    def are_those_of(self, record: Mapping[str, Any]) -> bool:
        """Whether the run with this run.json has them already."""
        return self.in_run(record) == self.blank().in_run(record)

    def blank(self) -> Self:
        """Without anything from the user."""
        return type(self)(self.variables, model=self.model)


def _entry(attributes: Sequence[Attributes], variable: int) -> Attributes:
    return attributes[variable] if attributes else {}
