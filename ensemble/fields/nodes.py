"""Which nodes an array of realizations holds."""

from typing import NamedTuple

from ensemble.numerics.boxes import Box


class Nodes(NamedTuple):
    """Those of one level: all of them, or a box."""

    level: int = 0
    box: Box | None = None
