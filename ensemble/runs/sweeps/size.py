"""How many slots a case can keep busy. It is judged by the sizes alone, before any sampler is set up."""

import math

from ensemble.fields.ensemble import EnsembleDefinition

# About half a second of work. Less is not worth a further thread.
_VALUES_FOR_EACH_SLOT = 2**24
# The sampler and the statistics of a larger field may need all the memory that there is.
_MOST_NODES_IN_COMPANY = 2**20


def useful_slots(definition: EnsembleDefinition, realizations: int, has_model: bool = False) -> float:
    """A model's cost is not known, so each of its calls is taken to be worth a slot."""
    nodes = definition.grid(definition.levels).size * max(len(definition.field.variables), len(definition.labels.names))
    if nodes > _MOST_NODES_IN_COMPANY:
        return math.inf
    return realizations if has_model else math.ceil(nodes * realizations / _VALUES_FOR_EACH_SLOT)
