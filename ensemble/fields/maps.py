"""The last stages of the generator: maps from variables to variables. The transforms are one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import AnyArray
from ensemble.transforms.point_maps import FunctionMap, PointMap

# The maps that a workflow file can ask for, by their keys. They are applied in this order, after the transforms.
MAPS: dict[str, type["VariableMap"]] = {}


class VariableMap(Saveable, ABC):
    """A frozen dataclass of arrays and plain values, which a run saves.

    A subclass that sets `key` can be asked for in a workflow file, and then defines `from_table` and `record`.
    """

    key: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "key" in vars(cls):
            MAPS[cls.key] = cls

    @classmethod
    def from_table(cls, table: Any, variables: tuple[str, ...]) -> Self:
        """Check the value of its key. `variables` are those that it will get, and none for a single field."""
        raise NotImplementedError

    def record(self) -> Any:
        """The value of its key, for run.json. A run refuses to go on if this changes."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, fields: AnyArray, nodes: Nodes, mask: AnyArray | None) -> AnyArray:
        """A new array with the axes (realization, variable, nodes...), as `fields` has.

        Values where the mask is False mean nothing, and the generator sets them to NaN afterwards. A realization must
        not depend on the others in the array, nor a node on the box that it comes in.
        """

    def tried(self, fields: AnyArray, mask: AnyArray | None) -> AnyArray:
        """As `apply` on level 0, for made-up values, in whose results it finds no fault."""
        return self.apply(fields, Nodes(), mask)

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one realization, beside what grows with the nodes."""
        return 0.0

    def variables(self, given: tuple[str, ...]) -> tuple[str, ...]:
        """The names of its results, from those of what it is given."""
        return given

    @property
    def needs_code(self) -> bool:
        """Whether it holds a function of the user's. It then defines the two methods below."""
        return False

    def without_code(self) -> Self:
        """As a run saves it."""
        return self

    def with_code(self, whole: Self) -> Self:
        """The saved map, with the functions of the one that the workflow gives."""
        return self


@dataclass(frozen=True, eq=False)
class Transforms(VariableMap):
    """Each variable through its own point map, or as it is. A point map never sees a masked node."""

    parts: tuple[PointMap | None, ...]

    def apply(self, fields: AnyArray, nodes: Nodes, mask: AnyArray | None) -> AnyArray:
        if mask is None and len(self.parts) == 1 and self.parts[0]:  # spares a copy
            return self.parts[0](fields[:, 0])[:, None]
        values = np.empty_like(fields)
        for variable, point_map in enumerate(self.parts):
            gaussian = fields[:, variable]
            if point_map is None:
                values[:, variable] = gaussian
            elif mask is None:
                values[:, variable] = point_map(gaussian)
            else:
                inside = np.broadcast_to(mask, gaussian.shape)
                values[:, variable][inside] = point_map(gaussian[inside])
        return values

    @property
    def needs_code(self) -> bool:
        return any(isinstance(part, FunctionMap) for part in self.parts)

    def without_code(self) -> Self:
        return self.with_code(replace(self, parts=(FunctionMap(None, None),) * len(self.parts)))

    def with_code(self, whole: Self) -> Self:
        pairs = zip(self.parts, whole.parts, strict=True)
        return replace(self, parts=tuple(given if isinstance(saved, FunctionMap) else saved for saved, given in pairs))
