"""What a reader of a model grid gives."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class GridContents:
    name: str  # for messages
    kind: str  # "dis", "disv" or "corner-point"
    arrays: dict[str, Any]  # the arguments of that kind's class in `domains/model_grids`
    units: str | None = None
    crs: Any = None
