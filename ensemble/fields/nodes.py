"""Which nodes an array of realizations holds."""

from typing import NamedTuple

from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box


class Nodes(NamedTuple):
    """Those of one level: all of them, or a box."""

    level: int = 0
    box: Box | None = None
    steps: AnyArray | None = None  # of a field in time: indices on the lattice of its `Timeline`
