"""The covariance matrix of a field in time, given its observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.core.costs import BLAS_COST
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.sample_covariance.model import SLOWEST_PRODUCT, Corrected
from ensemble.reductions.targets.in_time import KrigingInTime

# The corrections of one step, and the covariances of the stations with the nodes, may have so many values.
_MOST_VALUES = 2**25


@dataclass(frozen=True, eq=False)
class KrigedInTime(Corrected):
    kriging: KrigingInTime
    steps: AnyArray
    variables: Sequence[int]

    @property
    def is_affordable(self) -> bool:
        kriging = self.kriging
        count = len(kriging.conditioner.data)
        fits = kriging.grid.size * max(count, kriging.columns * len(self.variables)) <= _MOST_VALUES
        cost = 2 * BLAS_COST * count * (kriging.columns * self.size + count * len(self.steps))
        return fits and cost <= SLOWEST_PRODUCT

    @cached_property
    def _with_stations(self) -> list[Array]:
        return [self.kriging.with_stations(variable, np.arange(self.kriging.grid.size)) for variable in self.variables]

    def _corrections(self) -> Iterator[tuple[slice, Array, Array]]:
        nodes = np.arange(self.kriging.grid.size)
        for time, step in enumerate(self.steps.tolist()):
            white = self.kriging.whitened(step)
            for number, (variable, cross) in enumerate(zip(self.variables, self._with_stations, strict=True)):
                start = (number * len(self.steps) + time) * len(nodes)
                of_mean = np.nan_to_num(self.kriging.of_mean(white, cross, variable, nodes, step))
                yield slice(start, start + len(nodes)), white @ cross, of_mean

    def variances(self) -> Array:
        variances = np.array(self.prior.variances())
        for columns, a, b in self._corrections():
            variances[columns] += np.einsum("ij,ij->j", b, b) - np.einsum("ij,ij->j", a, a)
        return np.asarray(np.maximum(variances, 0.0))
