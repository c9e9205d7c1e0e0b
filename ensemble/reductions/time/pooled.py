"""The statistics that pool all times: the covariances by lag in space and in time, and the differences of levels.

Each is linear in what a step gives. So a realization keeps one row of sums over its steps, to which later steps can be
added. The rows are independent, and the reductions of fields in space finish them as if each came from one field.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.domains.timeline import Timeline
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.builtin.covariance import GaussianVerdict, LagCovariance, SampleVariogram
from ensemble.reductions.builtin.levels import LevelDifference
from ensemble.reductions.builtin.nodes import add_targets
from ensemble.reductions.builtin.spectra import AllLags, Spectrum
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.level_reducer import LevelReducer
from ensemble.reductions.moments import Moments
from ensemble.reductions.reduction import Batch, Context, Results
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.targets.target import Target
from ensemble.reductions.time.lags import CovarianceInTime, TimeLags
from ensemble.reductions.time.law import Centres, SteadyLaw, Sums
from ensemble.reductions.verdict import ATTRIBUTES, CoMoments, overall_verdict

# By name, the deviations at the nodes of the time lags, with the axes (realization, time, node).
Recent = dict[str, AnyArray]
GAUSSIAN = "gaussian "


@dataclass(frozen=True, eq=False)
class PooledReducer:
    """Of one level. `in_space` has the pairs of nodes. Fields have the axes (realization, variable, time, nodes...)."""

    in_space: LevelReducer
    lags: TimeLags
    centres: Centres
    has_variogram: bool
    has_spectrum: bool
    has_all_lags: bool

    @property
    def grid(self) -> Domain:
        return self.in_space.parts[0].grid

    @property
    def covariance(self) -> LagCovariance:
        return self.in_space.parts[0].covariance

    @property
    def row_bytes(self) -> int:
        """About what one realization's sums take."""
        variables = len(self.in_space.parts)
        stages = 2 if any(mean is not None for mean in self.centres.of_gaussian) else 1
        curves = stages * (variables + len(self.in_space.cross.pairs)) + self.has_variogram * variables
        lags = sum(direction.lags for direction in self.covariance.directions)
        # The power at all lags is that of a real field, padded to twice its length along each axis.
        maps = self.has_spectrum + self.has_all_lags * 2 ** (len(self.grid.shape) - 1)
        return int(8 * (curves * lags + variables * (stages * (self.lags.most + 1) + maps * self.grid.size)))

    def deviations(self, values: AnyArray, gaussian: AnyArray | None, centres: Centres) -> dict[str, AnyArray]:
        """By name, those of each variable, and of each Gaussian field that is tested."""
        named = {}
        for number, (centre, mean) in enumerate(zip(centres.of_values, centres.of_gaussian, strict=True)):
            named[f"{number}"] = values[:, number] - centre if centre.any() else values[:, number]
            if gaussian is not None and mean is not None:
                named[f"{GAUSSIAN}{number}"] = gaussian[:, number] - mean
        return named

    def in_space_sums(self, deviations: dict[str, AnyArray]) -> Sums:
        """A row for each realization."""
        count = len(deviations["0"])
        batches = {name: self._batch(fields) for name, fields in deviations.items()}
        rows = {}
        sums = {}
        for name, batch in batches.items():
            rows[f"covariance {name}"], rows[f"probes {name}"] = self.covariance.rows(batch)
            if name.startswith(GAUSSIAN):
                continue
            if self.has_variogram:
                rows[f"variogram {name}"] = SampleVariogram(self.covariance.directions).rows(batch)
            if self.has_spectrum:
                rows[f"spectrum {name}"] = Spectrum().rows(batch)
            if self.has_all_lags:
                sums[f"power {name}"] = AllLags().sums(batch, count)
        for stage in self._crossed_stages():
            of_stage = [batches.get(f"{stage}{number}") for number in range(len(self.in_space.parts))]
            given = [batch for batch in of_stage if batch]
            if len(given) == len(of_stage):
                rows[f"cross {stage}"] = np.stack(self.in_space.cross.curves(given), axis=1)
        return sums | {name: _by_realization(values, count) for name, values in rows.items()}

    def _crossed_stages(self) -> list[str]:
        if len(self.in_space.parts) == 1:
            return []
        return ["", GAUSSIAN] if self.in_space.gaussian_means else [""]

    def _batch(self, fields: AnyArray) -> Batch:
        return Batch(np.ascontiguousarray(fields).reshape(-1, *self.grid.shape), 0, np.zeros(()), self.grid)

    def difference_sums(self, values: AnyArray, coarser: AnyArray) -> Sums:
        sums = {}
        for number in range(values.shape[1]):
            before = coarser[:, number].reshape(-1, *coarser.shape[3:])
            rows = LevelDifference().rows(replace(self._batch(values[:, number]), coarser=before))
            sums[f"difference {number}"] = _by_realization(rows, len(values))
        return sums

    def followed(self, recent: Recent, deviations: dict[str, AnyArray]) -> Recent:
        """The steps that may pair with these, and then these."""
        window = {}
        for name, fields in deviations.items():
            new = self.lags.at_nodes(fields)
            window[name] = np.concatenate([self.latest(recent[name]), new], axis=1) if name in recent else new
        return window

    def latest(self, window: AnyArray) -> AnyArray:
        return window[:, max(0, window.shape[1] - self.lags.most) :]

    def in_time_sums(self, window: Recent, steps: AnyArray, new: int) -> Sums:
        """The window ends with the `steps`, of which the last `new` have not been counted."""
        length = window["0"].shape[1]
        steps = steps[len(steps) - length :]
        return {f"time {name}": self.lags.products(values, steps, length - new) for name, values in window.items()}


def _by_realization(rows: Array, count: int) -> Array:
    return np.asarray(rows.reshape(count, -1, *rows.shape[1:]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Pooled:
    """The sums of one level over all steps, and what they give."""

    reducer: PooledReducer
    law: SteadyLaw
    timeline: Timeline
    rows: Sums
    of_ensemble: Sums  # see `SeriesSums`
    expected: Sums

    @property
    def count(self) -> int:
        return len(self.rows["covariance 0"])

    def _target(self) -> LevelTarget:
        return self.law.in_space(self.expected, len(self.timeline), self.count)

    def _sums(self, statistic: str, name: str) -> Array:
        """Where the centre is not the true mean, they are moved to the ensemble mean, with Bessel's factor."""
        key = f"{statistic} {name}"
        are_means = self.reducer.centres.are_means
        is_about_mean = name.startswith(GAUSSIAN) or (are_means[int(name)] if name else all(are_means))
        if is_about_mean:
            return self.rows[key]
        factor = self.count / (self.count - 1) if self.count > 1 else np.nan
        return np.asarray((self.rows[key] - self.of_ensemble[key]) * factor)

    def _means(self, statistic: str, name: str) -> Array:
        return self._sums(statistic, name) / len(self.timeline)

    def _by_lag(self, name: str) -> tuple[RunningMean, CoMoments]:
        return RunningMean.of(self._means("covariance", name), 0), CoMoments.of(self._means("probes", name))

    def _in_time(self, name: str) -> CovarianceInTime:
        return CovarianceInTime.of(self._sums("time", name), self.expected["time pairs"], self.timeline)

    def _context(self, number: int, target: Target) -> Context:
        scale = target.scale or float(np.nan_to_num(self._means("covariance", f"{number}")[:, 0].mean())) or 1.0
        return Context(self.reducer.grid, self.count, target, np.zeros(()), None, self.count, scale)

    def standard_error(self, of: str) -> float:
        """The largest of any variable, as for a field in space."""
        errors = []
        for number, target in enumerate(self._target().parts):
            scale = self._context(number, target).scale
            if of == "mean":
                errors.append(np.sqrt(self.of_ensemble[f"largest {number}"] / self.count / scale))
            else:
                curves = np.hstack([self._means("covariance", f"{number}"), self._in_time(f"{number}").curves])
                errors.append(np.fmax.reduce(Moments.of(curves).standard_error) / scale)
        return float(max(errors))

    def results(self) -> tuple[list[Results], Results]:
        """Of each variable alone, and of all together."""
        target = self._target()
        alone = [self._of_variable(number, part) for number, part in enumerate(target.parts)]
        in_space = self.reducer.in_space
        crosses = [
            in_space.cross.add_curves(None, list(self._means("cross", stage).swapaxes(0, 1)), 0)
            for stage in ("", GAUSSIAN)
            if f"cross {stage}" in self.rows
        ]
        return alone, in_space.with_crosses(crosses, target, alone)

    def _of_variable(self, number: int, target: Target) -> Results:
        name = f"{number}"
        reducer = self.reducer
        grid = reducer.grid
        context = self._context(number, target)
        results = Results({}, dict(grid.coordinates()), {"realizations": self.count})
        if self.law.is_steady:  # otherwise they are among the statistics at each time
            add_targets(grid, target, results)
        for key, (dims, values, attributes) in results.variables.items():
            if dims:
                results.variables[key] = LabelledArray(
                    dims, masked(values, grid.mask), attributes | grid.field_attributes()
                )
        reducer.covariance.finish(self._by_lag(name), context, results)
        if f"difference {name}" in self.rows:
            differences = Moments.of(self.rows[f"difference {name}"] / len(self.timeline))
            LevelDifference().finish(differences, context, results)
        if reducer.has_variogram:
            variogram = RunningMean.of(self._means("variogram", name), 0)
            SampleVariogram(reducer.covariance.directions).finish(variogram, context, results)
        if reducer.has_all_lags:
            AllLags().finish((self._means("power", name).sum(axis=0),), context, results)
        if reducer.has_spectrum:
            Spectrum().finish(Moments.of(self._means("spectrum", name)), context, results)
        part = reducer.in_space.parts[number]
        if part.basis.bins:
            variance = self.of_ensemble[f"variance {name}"] / len(self.timeline)
            results.variables["correlation"] = part.correlation(variance, results)
        of_values, of_gaussian = self.law.in_time(number, self.expected, self.expected["time pairs"])
        self._in_time(name).finish(of_values, grid, results)

        if not reducer.centres.are_means[number]:
            results.variables["covariance"].attributes["long_name"] = "sample covariance about the ensemble mean"
            for key in ATTRIBUTES:  # the probes hold a mean, which is not known
                results.attributes.pop(key, None)
        if target.gaussian and f"covariance {GAUSSIAN}{name}" in self.rows:
            name = f"{GAUSSIAN}{name}"
            GaussianVerdict(reducer.covariance, np.zeros(())).finish(self._by_lag(name), context, results)
            context = replace(context, target=target.gaussian, scale=target.gaussian.scale or 1.0)
        elif target.gaussian:
            of_gaussian = None
        if of_gaussian is not None:
            results.attributes |= _both(results.attributes, self._in_time(name).verdict(of_gaussian, context))
        if target.why_unknown:
            results.attributes["verdict_reason"] = target.why_unknown
        if target.sampled_nodes:
            results.attributes["target_nodes"] = target.sampled_nodes
        return results


def _both(in_space: dict[str, Any], in_time: dict[str, Any]) -> dict[str, Any]:
    return overall_verdict([("", attributes) for attributes in (in_space, in_time) if "verdict" in attributes])
