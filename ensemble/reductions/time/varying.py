"""The law of a field whose mean or covariance changes from step to step: by a mean in time, or by observations."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.domains.mask import masked
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.reductions.ensemble_statistics import EnsembleStatistics
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.lines import Lags
from ensemble.reductions.targets.in_time import KrigingInTime
from ensemble.reductions.targets.of_field import WITH_INTERVALS
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.targets.target import CovarianceTarget, Target
from ensemble.reductions.targets.transformed import TransformedTarget
from ensemble.reductions.time.lags import TimeLags
from ensemble.reductions.time.law import Centres, SteadyLaw, Sums
from ensemble.reductions.time.pooled import GAUSSIAN

# The blocks of one stretch need the same kriging means, so those are kept up to this many values.
_KEPT_VALUES = 2**23
# The covariance by time lag has a target if the steps that pair with each other need at most this many values.
_MOST_PAIRED_VALUES = 2**24
_STEPS_AT_A_TIME = 64
_TOO_COSTLY = "There is no verdict: with so many observations, the kriging covariance at every step costs too much."


class _KeptMeans:
    """Shared by the threads of a process, and left behind when it is sent to another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_steps: OrderedDict[bytes, Array] = OrderedDict()

    def of(self, generator: Generator, level: int) -> Array:
        """The Gaussian means, with the axes (variable, time, nodes...)."""
        assert generator.time
        if generator.conditioner is None:
            shape = generator.shape(level)[1:]
            return np.stack([np.broadcast_to(mean, shape) for mean in generator.site.means(generator.nodes(level))])
        key = generator.time.steps.tobytes()
        with self._lock:
            means = self._by_steps.get(key)
        if means is None:
            means = generator.gaussian_mean(level)
        with self._lock:
            self._by_steps[key] = means
            while sum(kept.size for kept in self._by_steps.values()) > _KEPT_VALUES:
                self._by_steps.popitem(last=False)
        return means

    def __reduce__(self) -> tuple[Any, ...]:
        return _KeptMeans, ()


@dataclass(frozen=True, eq=False)
class VaryingCentres(Centres):
    """Only `during` gives its arrays. After a transform, a centre is the transform of the Gaussian mean."""

    means: _KeptMeans

    def during(self, generator: Generator, level: int) -> Centres:
        means = self.means.of(generator, level)
        of_values = generator.finish(means[None].copy(), generator.nodes(level))[0] if generator.maps else means
        tested = tuple(None if mean is None else means[number] for number, mean in enumerate(self.of_gaussian))
        return Centres(tuple(np.nan_to_num(of_values)), self.are_means, tested)


class _Given(Target):
    """With the arrays that it is given, and the covariances of some directions."""

    def __init__(self, mean: Array | None, variance: Array | None, curves: dict[Lags, Array] | None = None) -> None:
        self._mean = mean
        self._variance = variance
        self._curves = curves or {}
        self.largest_variance: float | None = None

    @property
    def mean(self) -> Array | None:
        return self._mean

    @property
    def variance(self) -> Array | None:
        return self._variance

    @property
    def scale(self) -> float | None:
        return self.largest_variance

    def by_lag(self, lags: Lags) -> Array | None:
        return self._curves.get(lags)


class _AveragedLevel(LevelTarget):
    """`crosses` are by the two variables and the direction."""

    def __init__(self, parts: Sequence[Target], steady: LevelTarget, crosses: dict[tuple[Any, ...], Array]) -> None:
        super().__init__(parts, None, steady.grid)
        self._crosses = crosses

    def gaussian_cross(self, i: int, j: int, lags: Lags) -> Array | None:
        return self._crosses.get((i, j, lags))

    def cross(self, i: int, j: int, lags: Lags) -> Array | None:
        is_transformed = self.parts[i].gaussian or self.parts[j].gaussian
        return None if is_transformed else self.gaussian_cross(i, j, lags)


class VaryingLaw(SteadyLaw):
    """`in_space` are the statistics of one time without the observations, which give the priors."""

    is_steady = False

    def __init__(
        self, field: FieldDefinition, generator: Generator, in_space: EnsembleStatistics, level: int, lags: TimeLags
    ) -> None:
        super().__init__(field, in_space, level, lags)
        self.generator = generator
        self._steady = in_space.targets()[level]
        self._priors = [part.gaussian or part for part in self._steady.parts]
        reducer = in_space.reducers[level]
        self._directions = reducer.parts[0].covariance.directions
        self._pairs = reducer.cross.pairs if len(reducer.parts) > 1 else ()
        conditioner = generator.conditioner
        has_intervals = conditioner is not None and conditioner.data.bounds is not None
        self._why_unknown = WITH_INTERVALS if has_intervals else self._steady.parts[0].why_unknown
        self._point_maps = generator.point_maps or (None,) * generator.variable_count
        self._means = _KeptMeans()
        are_means = tuple(not (self._why_unknown or point_map) for point_map in self._point_maps)
        tested = tuple(None if self._why_unknown else mean for mean in self.centres.of_gaussian)
        self.centres = VaryingCentres((), are_means, tested, self._means)
        self._out_of_reach: list[Target] | None = None

    @cached_property
    def _kriging(self) -> KrigingInTime | None:
        conditioner = self.generator.conditioner
        if conditioner is None or conditioner.system.iterative or self._why_unknown:
            return None
        assert self.field.structures
        pairs = sum(len(lags.first) if isinstance(lags, PairBins) else self.grid.size for lags in self._directions)
        return KrigingInTime(self.field.structures.stacked, self.generator, self.level, self.grid, pairs)

    def _gaussians_at(self, step: int, means: Array) -> list[Target]:
        """Of each variable, which has these means at that step."""
        kriging = self._kriging
        assert kriging
        is_alike = kriging.is_out_of_reach(step) and not self.generator.site.varies_in_time
        if is_alike and self._out_of_reach:
            return self._out_of_reach
        priors = [prior for prior in self._priors if isinstance(prior, CovarianceTarget)]
        targets: list[Target] = list(kriging.at(step, priors, list(means)))
        if is_alike:
            self._out_of_reach = targets
        return targets

    def _finished(self, variable: int, gaussian: Target) -> Target:
        point_map = self._point_maps[variable]
        return TransformedTarget(gaussian, point_map, self.grid) if point_map else gaussian

    def at_nodes(self, variable: int, steps: AnyArray) -> Target:
        if self._why_unknown:
            return Target()
        means = self._means.of(self.generator.during(steps), self.level)
        variance = None if self.generator.conditioner else self._priors[variable].variance
        if self._kriging:
            at_steps = (self._gaussians_at(step, means[:, row])[variable] for row, step in enumerate(steps.tolist()))
            variance = np.stack([np.asarray(target.variance) for target in at_steps])
        gaussian = _Given(means[variable], None if variance is None else np.broadcast_to(variance, means[0].shape))
        gaussian.sampled_nodes = self._kriging.sampled_nodes if self._kriging else None
        return self._finished(variable, gaussian)

    # The sums over the steps.

    def expected(self, steps: AnyArray, first: int) -> Sums:
        kriging = self._kriging
        if kriging is None:
            return {}
        sums = self._explained_in_time(kriging, steps, first)
        if not kriging.has_covariances:
            return sums
        for start, stop in spans(first, len(steps), max(1, _KEPT_VALUES // (8 * self.grid.size))):
            means = self._means.of(self.generator.during(steps[start:stop]), self.level)
            for row, step in enumerate(steps[start:stop].tolist()):
                for name, values in self._of_step(self._gaussians_at(step, means[:, row])).items():
                    sums[name] = sums[name] + values if name in sums else values
        return sums

    def _of_step(self, gaussians: Sequence[Target]) -> Sums:
        terms: dict[str, Array | None] = {}
        for number, gaussian in enumerate(gaussians):
            stages = {f"{GAUSSIAN}{number}": gaussian}
            if self._point_maps[number]:
                stages[f"{number}"] = self._finished(number, gaussian)
            for name, target in stages.items():
                terms[f"variance {name}"] = target.variance
                terms |= {f"lags {name} {way}": target.by_lag(lags) for way, lags in enumerate(self._directions)}
        if self._pairs:
            together = LevelTarget(gaussians, self._steady.joint, self.grid)
            for i, j in self._pairs:
                for way, lags in enumerate(self._directions):
                    terms[f"cross {i} {j} {way}"] = together.gaussian_cross(i, j, lags)
        return {name: values for name, values in terms.items() if values is not None}

    def _explained_in_time(self, kriging: KrigingInTime, steps: AnyArray, first: int) -> Sums:
        """What the observations change in the covariance by time lag. Its sum over nodes needs a factor of C Cᵀ."""
        nodes = self.lags.nodes
        each = len(kriging.conditioner.data) * min(kriging.columns, len(nodes))
        if kriging.sampled_nodes or each * (self.lags.most + _STEPS_AT_A_TIME) > _MOST_PAIRED_VALUES:
            return {}
        sums = {}
        for variable in range(self.generator.variable_count):
            cross = kriging.with_stations(variable, nodes)
            factor = np.asarray(np.linalg.qr(cross.T, mode="r")).T
            total = np.zeros(self.lags.most + 1)
            recent: dict[int, list[Array]] = {}
            for start, stop in spans(first, len(steps), _STEPS_AT_A_TIME):
                earliest = self.lags.margin(steps, start)
                window = steps[earliest:stop]
                recent = {step: recent.get(step, []) for step in window.tolist()}
                for step, rows in recent.items():
                    if not rows:
                        white = kriging.whitened(step)
                        rows += [(white @ factor).ravel(), kriging.of_mean(white, cross, variable, nodes, step).ravel()]
                for sign, values in zip((-1, 1), map(np.array, zip(*recent.values(), strict=True)), strict=True):
                    products = self.lags.products(values[None], window, start - earliest)[0]
                    total += sign * products * values.shape[1] / len(nodes)
            sums[f"explained {variable}"] = total
        return sums

    # The targets that pool all steps.

    def in_space(self, expected: Sums, step_count: int, count: int) -> LevelTarget:
        is_observed = self.generator.conditioner is not None
        averages = {name: sums / step_count for name, sums in expected.items()}
        parts = []
        for number, prior in enumerate(self._priors):
            gaussian = self._averaged(averages, f"{GAUSSIAN}{number}") if is_observed else prior
            target = gaussian
            if self._point_maps[number]:
                target = self._averaged(averages, f"{number}")
                target.gaussian = gaussian
            if is_observed and isinstance(gaussian, _Given):
                gaussian.largest_variance = prior.scale
                is_judged = gaussian.by_lag(self._directions[0]) is not None or f"explained {number}" in expected
                target.why_unknown = self._why_unknown or ("" if is_judged else _TOO_COSTLY)
            parts.append(target)
        crosses: dict[tuple[Any, ...], Array] = {}
        for i, j in self._pairs:
            for way, lags in enumerate(self._directions):
                curve = averages.get(f"cross {i} {j} {way}") if is_observed else self._steady.gaussian_cross(i, j, lags)
                if curve is not None:
                    crosses[i, j, lags] = curve
        return _AveragedLevel(parts, self._steady, crosses)

    def _averaged(self, averages: Sums, name: str) -> _Given:
        curves = {lags: averages.get(f"lags {name} {way}") for way, lags in enumerate(self._directions)}
        variance = averages.get(f"variance {name}")
        target = _Given(None, variance, {lags: curve for lags, curve in curves.items() if curve is not None})
        target.error = self.generator.error(self.level)
        target.mask = self.grid.mask
        target.sampled_nodes = self._kriging.sampled_nodes if self._kriging else None
        if variance is not None:
            target.largest_variance = float(np.nanmax(masked(variance, self.grid.mask)))
        return target

    def in_time(self, variable: int, expected: Sums, pairs: Array) -> tuple[Array | None, Array | None]:
        explained = expected.get(f"explained {variable}")
        if self._why_unknown or (self.generator.conditioner and explained is None):
            return None, None
        of_gaussian = self.prior_in_time(variable).mean(axis=1)
        if explained is not None:
            of_gaussian = of_gaussian + explained / np.maximum(pairs, 1)
        return None if self._point_maps[variable] else of_gaussian, of_gaussian
