"""The reducer of an ensemble that another program made, where a value may be missing."""

import numpy as np

from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.level_reducer import LevelReducer
from ensemble.reductions.moments import Moments
from ensemble.reductions.reducer import States


class ExternalReducer(LevelReducer):
    def add_with_gaps(self, states: States | None, values: AnyArray, first: int) -> States:
        """For a single variable, whose gaps need not be those of the mask."""
        (part,) = self.parts
        return part.add(states, np.ascontiguousarray(values[:, 0]), first, has_gaps=True)

    def node_moments(self, states: States) -> Moments:
        """Those of the first variable."""
        moments: Moments = self._split(states)[0][0][0]
        return moments
