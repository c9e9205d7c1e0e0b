"""All the reductions of one level, in one pass."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray, Array
from ensemble.base.saving import Saveable
from ensemble.model.domain import Domain
from ensemble.reductions.covariance import GaussianVerdict, LagCovariance, Variogram
from ensemble.reductions.custom import CustomReduction
from ensemble.reductions.levels import LevelDifference
from ensemble.reductions.matrix import Matrix
from ensemble.reductions.moments import Moments
from ensemble.reductions.nodes import Exceedance, NodeMoments, Quantiles, Shape
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Batch, Context, Reduction, Results
from ensemble.reductions.spectra import AllLags, Spectrum
from ensemble.reductions.target import Target

# The first realizations, which place the bins of quantiles and stand in for a mean that is not known.
PILOT = 32

States = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Basis(Saveable):
    """What the states of a level refer to. It must stay the same for as long as they are added to."""

    centre: AnyArray
    is_mean: bool
    quantiles: Quantiles | None = None

    @classmethod
    def of(cls, options: StatisticsOptions, mean: Array | None, pilot: Callable[[], Iterable[AnyArray]]) -> "Basis":
        if mean is not None and not options.quantiles:
            return cls(np.asarray(mean), True)
        plain: list[Moments] = []
        logs: list[Moments] = []
        positive = True
        for values in pilot():
            present = np.isfinite(values)
            positive = positive and options.quantiles is not None and bool((values[present] > 0).all())
            plain = [reduce(add, [*plain, Moments.of(values, present * 1.0)])]
            if positive:
                logs = [reduce(add, [*logs, Moments.of(np.log(np.where(present, values, 1)), present * 1.0)])]
        quantiles = None
        if options.quantiles:
            location, spread = _filled((logs if positive else plain)[0])
            quantiles = Quantiles(options.quantiles, location.ravel(), spread.ravel(), positive)
        return cls(_filled(plain[0])[0] if mean is None else np.asarray(mean), mean is not None, quantiles)


def _filled(moments: Moments) -> tuple[AnyArray, Array]:
    """The mean and the standard deviation, with typical ones at nodes where the pilot has none."""
    seen, spread = moments.weight > 0, np.sqrt(np.nan_to_num(moments.variance))
    typical = moments.mean[seen].mean() if seen.any() else 0.0
    return np.where(seen, moments.mean, typical), np.where(spread > 0, spread, spread.max() or 1.0)


class Reducer:
    def __init__(
        self, options: StatisticsOptions, grid: Domain, basis: Basis, level: int = 0, gaussian_mean: Array | None = None
    ) -> None:
        self.grid, self.basis, self.covariance = grid, basis, LagCovariance(options.max_lag + 1, options.biased)
        nodes = options.matrix_nodes(grid, strict=level == 0) if options.matrix else np.zeros(0, int)
        wanted: list[tuple[object, Reduction | None]] = [
            (level > 0, LevelDifference()),
            (options.variogram, Variogram(options.max_lag + 1)),
            (options.all_lags, AllLags()),
            (options.spectrum, Spectrum()),
            (options.skewness or options.kurtosis, Shape()),
            (nodes.size, Matrix(nodes)),
            (options.exceedance, Exceedance(options.exceedance or ())),
            (options.quantiles, basis.quantiles),
        ]
        self.reductions = [NodeMoments(), self.covariance, *(item for asked, item in wanted if asked and item)]
        if gaussian_mean is not None:
            self.reductions.append(GaussianVerdict(self.covariance, gaussian_mean))
        self.reductions += map(CustomReduction, options.custom or ())

    @property
    def state_bytes(self) -> int:
        return sum(reduction.state_bytes(self.grid.size) for reduction in self.reductions)

    def add(
        self,
        states: States | None,
        values: AnyArray,
        first: int,
        coarser: AnyArray | None = None,
        masked: bool = False,
        gaussian: Array | None = None,
    ) -> States:
        present = np.isfinite(values) if masked else None
        batch = Batch(values, first, self.basis.centre, self.grid, coarser, present, gaussian)
        pairs = zip(self.reductions, states or [None] * len(self.reductions), strict=True)
        return tuple(reduction.add(state, batch) for reduction, state in pairs)

    def merge(self, earlier: States, later: States) -> States:
        return tuple(reduction.merge(a, b) for reduction, a, b in zip(self.reductions, earlier, later, strict=True))

    def scale(self, states: States, target: Target) -> float:
        """The variance that errors are divided by: the model's largest, else the ensemble's mean one."""
        return target.scale or float(np.nan_to_num(states[1][0].mean[0])) or 1.0

    def standard_error(self, states: States, of: str, target: Target) -> float:
        """The largest, of the covariance over the variance or of the mean over the standard deviation."""
        if of == "mean":
            return float(np.max(states[0].standard_error) / np.sqrt(self.scale(states, target)))
        return self.covariance.standard_error(states[1]) / self.scale(states, target)

    def finish(self, states: States, count: int, target: Target) -> Results:
        moments = states[0]
        mean = np.where(moments.weight > 0, moments.mean, np.nan)
        offset = None if self.basis.is_mean else np.nan_to_num(mean - self.basis.centre)
        context = Context(self.grid, count, target, mean, offset, moments.weight, self.scale(states, target))
        results = Results({}, dict(self.grid.coordinates()), {"realizations": count})
        for reduction, state in zip(self.reductions, states, strict=True):
            reduction.finish(state, context, results)
        for dims, _, attributes in results.variables.values():
            if dims[-len(self.grid.dims) :] == self.grid.dims:
                attributes |= self.grid.field_attributes()
        return results
