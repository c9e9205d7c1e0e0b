"""Each realization from one of several fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.wording import counted, listed
from ensemble.domains.domain import Domain
from ensemble.fields.components import Components
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.observations import Measurements
from ensemble.fields.parts.definition import Composite, attributes_of, measurements_of, shared_attributes, trial_of
from ensemble.fields.parts.stage import MixedFields
from ensemble.numerics.arrays import Array
from ensemble.refinement.subdivision import Extent


class MixtureDefinition(Composite):
    kind = "mixture"
    stage = MixedFields

    def __init__(self, fields: Sequence[Any], name: Any = None, units: Any = None, attrs: Any = None) -> None:
        if not fields:
            raise InputError("is empty. Give a list of fields.", "fields")
        for number, field in enumerate(fields):
            if not isinstance(field, FieldDefinition):
                raise InputError(f"has {shown(field)} as component {number}. Give only fields.", "fields")
            if (field.labels.variables, field.legends) != (fields[0].labels.variables, fields[0].legends):
                raise InputError(
                    f"has {_content(field)} in component {number}, but {_content(fields[0])} in component 0. Give all "
                    "the same, in the same order.",
                    "fields",
                )
        super().__init__({f"component {number}": field for number, field in enumerate(fields)})
        self.legends = fields[0].legends
        by_variable = zip(*(attributes_of(field.labels) for field in fields), strict=True)
        inherited = [shared_attributes(tables, "fields") for tables in by_variable]
        given_names = {field.labels.name for field in fields}
        name = name or (given_names.pop() if len(given_names) == 1 else None)
        self._label(fields[0].labels.variables, inherited, name, units, attrs)

    def _components(self) -> tuple[Components, ...]:
        return (Components("component", len(self.parts)),)

    def _warnings_of_repeats(self) -> Any:
        return ()  # a realization has only one component

    def combination(self, grids: Sequence[Domain], window: Extent) -> None:
        return None

    def trial(self, seed: int) -> Array:
        return np.asarray(trial_of(self._first, seed))

    @property
    def _first(self) -> FieldDefinition:
        return next(iter(self.parts.values()))

    def measurements(self) -> list[list[Measurements]]:
        """Those that all components have."""

        def content(field: FieldDefinition) -> list[list[bytes]]:
            return [[table.values.tobytes() for table in tables] for tables in measurements_of(field)]

        if all(content(part) == content(self._first) for part in self.parts.values()):
            return measurements_of(self._first)
        return super().measurements()

    def settings(self) -> dict[str, Any]:
        return {"components": len(self.parts)}

    @property
    def model(self) -> str:
        return f"a mixture of {len(self.parts):,}, the first {self._first.labels.model}"

    def summary(self) -> str:
        return f"a mixture of {counted(len(self.parts), 'field')}, of which the first is {self._first.description()}"


def _content(field: FieldDefinition) -> str:
    variables = f"the variables {listed(field.labels.variables)}" if field.labels.variables else "one variable"
    return "".join([variables, *(f" with the facies {listed(legend)}" for legend in field.legends.values())])
