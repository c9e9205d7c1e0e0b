"""What is asked of a multilevel estimate."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.parameters import Parameters, Positive, Text, whole
from ensemble.numerics.arrays import Array

# The fixed cost of one call of the model, as a number of nodes.
_OVERHEAD = 200
# A higher power of the number of nodes could overflow.
_HIGHEST_COST_EXPONENT = 4
# A field, the coarser ones and the model's copy take about four doubles.
_BYTES_FOR_EACH_NODE = 32


class MultilevelOptions(Parameters):
    """The keys of `[multilevel]`.

    The model's cost is taken to grow as the number of nodes to the power `cost_exponent`. Measured times are not used,
    as the estimate would then differ from run to run.
    """

    synonyms = {"levels": "max_level", "max_levels": "max_level", "eps": "rmse", "tolerance": "rmse"}

    rmse: Positive
    output: Text | None = None
    min_level: Annotated[int, PlainValidator(whole(1, 20))] | None = None
    max_level: Annotated[int, PlainValidator(whole(1, 20))] = 6
    initial_samples: Annotated[int, PlainValidator(whole(8, 10**6))] = 64
    cost_exponent: Positive = 1.0

    @model_validator(mode="after")
    def _levels_rise(self) -> Self:
        if (self.min_level or 0) > self.max_level:
            raise InputError(f"is {self.min_level}, above max_level = {self.max_level}. Lower it.", "min_level")
        return self

    @property
    def starting_level(self) -> int:
        """The finest level that is sampled from the start. A rate of decay needs two differences."""
        return self.min_level or min(2, self.max_level)

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse first levels that do not fit in memory. `shape` is that of the part of level 0 that is refined."""
        level = self.starting_level
        nodes = math.prod((size - 1) * 2.0**level + 1 for size in shape)
        way_out = "Use a lower one, a coarser grid"
        require_memory(_BYTES_FOR_EACH_NODE * nodes, f"level {level}", way_out, "multilevel.min_level")

    def costs(self, nodes: list[int]) -> Array:
        """The cost of one sample on each level. A sample calls the model on that level and on the one before."""
        one_call = (np.array(nodes, float) + _OVERHEAD) ** min(self.cost_exponent, _HIGHEST_COST_EXPONENT)
        return np.asarray(one_call + np.append(0, one_call[:-1]))
