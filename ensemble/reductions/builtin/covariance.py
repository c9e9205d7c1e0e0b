"""The sample covariance and the variogram by lag, with their standard errors and convergence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.builtin.lags import Lines, directions
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Results, Setting, variable
from ensemble.reductions.verdict import (
    ATTRIBUTES,
    FEWEST_REALIZATIONS,
    CoMoments,
    compare_largest,
    compare_probes,
    probe_lags,
    verdict,
)

_BY_LAG = ("direction", "lag")


def _products(lines: Sequence[Lines], parts: Sequence[Array]) -> Array:
    """Sums of products by lag: one row for each realization, with the directions one after the other."""
    return np.hstack([sum(line.products(part) for part in parts) for line in lines])


def _pairs(lines: Sequence[Lines], present: AnyArray | None) -> Array:
    """The number of pairs at each lag. Where values may be missing, one row for each realization."""
    if present is None:
        return np.concatenate([line.pairs for line in lines])
    same = (present == present[0]).all()
    pairs = np.rint(_products(lines, [(present[:1] if same else present) * 1.0]))
    return np.repeat(pairs, len(present), axis=0) if same else pairs


def _table(lines: Sequence[Lines], values: Array) -> Array:
    """By direction and lag. Directions with fewer lags end in NaN."""
    table = np.full((len(lines), max(line.lags for line in lines)), np.nan)
    table[np.arange(table.shape[1]) < np.array([[line.lags] for line in lines])] = values
    return table


def _targets(lines: Sequence[Lines], context: Context) -> Array | None:
    targets = [context.target.along(line) for line in lines]
    known = [target for target in targets if target is not None]
    return np.concatenate(known) if len(known) == len(lines) else None


def _about_the_mean(estimates: Array, of_offset: Array | None, count: int) -> Array:
    """Products about the centre become those about the ensemble mean, with Bessel's correction."""
    return estimates if of_offset is None else (estimates - of_offset) * ratio(count, count - 1)


def _offset(context: Context) -> Batch | None:
    """The ensemble mean less the centre, as one realization whose products can be subtracted."""
    if context.offset is None:
        return None
    present = np.asarray(context.counts > 0)[None] if np.ndim(context.counts) else None
    return Batch(context.offset[None], 0, np.zeros(()), context.grid, present=present)


def _probes(lines: Sequence[Lines], estimates: Array) -> Array:
    """For the verdict: the variance, then the change of the covariance from each probe lag to the next."""
    firsts = np.cumsum([0, *(line.lags for line in lines)])
    drops = (np.diff(estimates[..., first + probe_lags(line.lags)]) for first, line in zip(firsts, lines, strict=False))
    return np.concatenate([estimates[..., :1], *drops], axis=-1)


def _judge(
    lines: Sequence[Lines], state: tuple[RunningMean, CoMoments], estimate: Array, target: Array, context: Context
) -> dict[str, Any]:
    """The verdict from the probes and from every single lag."""
    if context.count < FEWEST_REALIZATIONS:
        return {"verdict": "too few realizations"}
    running, probes = state
    differences = np.append(probes.mean[0] if context.offset is None else np.nan, _probes(lines, estimate - target))
    names = ["the mean over all nodes", "the variance"]
    names += [
        f"the change in covariance from lag {near} to lag {far} {_along(line)}"
        for line in lines
        for near, far in pairwise(probe_lags(line.lags))
    ]

    def lag_name(index: int) -> str:
        line, lag = [(line, lag) for line in lines for lag in range(line.lags)][index]
        distance = f"{line.distances(context.grid)[lag]:.4g} {context.grid.units or ''}".strip()
        return f"the covariance at lag {lag} {_along(line)} (distance {distance})" if lag else "the variance"

    every_lag = compare_largest(estimate, running.standard_error, running.effective_count, target, lag_name, context)
    return verdict([every_lag, compare_probes(probes, differences, names, context)], context)


def _along(line: Lines) -> str:
    return "along the diagonal" if line.name == "diagonal" else f"along {line.name}"


@dataclass(frozen=True)
class LagCovariance(Additive):
    """The covariance by lag, with the verdict.

    Standard errors come from the spread between realizations. Those are independent, but the pairs within one are not.
    """

    most_lags: int
    biased: bool = False

    def of(self, batch: Batch) -> tuple[RunningMean, CoMoments]:
        lines = directions(batch.grid, self.most_lags)
        pairs = _pairs(lines, batch.present)
        estimates = ratio(_products(lines, batch.parts), pairs)
        means = ratio(batch.deviations.real.reshape(len(estimates), -1).sum(axis=1), pairs[..., 0])
        probes = CoMoments.of(np.column_stack([means, _probes(lines, estimates)]))
        return RunningMean.of(estimates, batch.first, None if batch.present is None else pairs), probes

    def standard_error(self, state: tuple[RunningMean, CoMoments]) -> float:
        return float(np.fmax.reduce(state[0].standard_error))

    def finish(self, state: tuple[RunningMean, CoMoments], context: Context, results: Results) -> None:
        running, lines = state[0], directions(context.grid, self.most_lags)
        offset = _offset(context)
        of_offset = ratio(_products(lines, offset.parts), _pairs(lines, offset.present))[0] if offset else None
        estimate, error = _about_the_mean(running.mean, of_offset, context.count), running.standard_error
        target = _targets(lines, context)
        units = {"units": context.grid.units} if context.grid.units else {}
        distances = _table(lines, np.concatenate([line.distances(context.grid) for line in lines]))
        names = np.array([line.name for line in lines], object)
        samples, prefixes = running.history()
        results.coordinates |= {
            "direction": variable(("direction",), names, "direction"),
            "lag": variable(("lag",), np.arange(distances.shape[1]), "lag in steps"),
            "distance": variable(_BY_LAG, distances, "distance", **units),
            "samples": variable(("samples",), samples, "realizations so far"),
        }
        about = "known" if offset is None else "ensemble"
        noise = _mean_square(error) * context.count / samples / context.scale**2
        results.variables |= {
            "covariance": variable(_BY_LAG, _table(lines, estimate), f"sample covariance about the {about} mean"),
            "covariance_stderr": variable(_BY_LAG, _table(lines, error), "its Monte Carlo standard error"),
            "convergence_expected": variable(
                ("samples",),
                np.sqrt(noise + _squared_bias(lines, target, context)),
                "RMS error expected from sampling noise and the sampler's own error",
            ),
        }
        if self.biased:
            shrunk = estimate * _pairs(lines, None) / context.grid.size
            results.variables["covariance_biased"] = variable(
                _BY_LAG, _table(lines, shrunk), "divided by the node count"
            )
        if target is not None:
            history = (np.where(prefix.weight > 0, prefix.mean, np.nan) for prefix in prefixes)
            errors = [_mean_square(_about_the_mean(means, of_offset, context.count) - target) for means in history]
            results.variables["covariance_target"] = variable(_BY_LAG, _table(lines, target), "covariance of the model")
            results.variables["convergence_error"] = variable(
                ("samples",), np.sqrt(errors) / context.scale, "RMS error of the covariance, over the variance"
            )
            results.attributes |= _judge(lines, state, estimate, target, context)


@dataclass(frozen=True, eq=False)
class GaussianVerdict(Additive):
    """Takes a part of the verdict from the Gaussian field, as skewed values have no reliable standard errors."""

    covariance: Additive  # the test: of the covariance by lag, or of that between nodes
    mean: Array  # of the Gaussian field

    def of(self, batch: Batch) -> Any:
        assert batch.gaussian is not None
        return self.covariance.of(Batch(batch.gaussian, batch.first, self.mean, batch.grid))

    def finish(self, state: Any, context: Context, results: Results) -> None:
        target = context.target.gaussian
        assert target
        # Its variables are dropped. The verdict so far is replaced by that on the lags, or added to by a later test.
        earlier = {key: results.attributes.pop(key) for key in ATTRIBUTES if key in results.attributes}
        own = Results({}, {}, {} if isinstance(self.covariance, LagCovariance) else earlier)
        self.covariance.finish(state, replace(context, target=target, offset=None, scale=target.scale or 1.0), own)
        results.attributes |= own.attributes


def _squared_bias(lines: Sequence[Lines], target: Array | None, context: Context) -> float:
    """The sampler's mean square error over these lags, or else the bound that its largest error gives."""
    sampled = [found for line in lines if (found := context.target.sampled_along(line)) is not None]
    if target is None or not sampled:
        return context.target.error**2
    return _mean_square(np.concatenate(sampled) - target) / context.scale**2


def _mean_square(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.mean(known**2)) if known.size else np.nan


def _pair_means(lines: Sequence[Lines], values: Array, present: AnyArray | None) -> Array:
    """Over the pairs at each lag, the sum of the mean of their two values."""
    # The cross products with the mask, from two autocorrelations of like size.
    size = np.abs(values).mean() or 1.0
    mask = size if present is None else size * present
    return (_products(lines, [values + mask]) - _products(lines, [values - mask])) / (4 * size)


@dataclass(frozen=True)
class Variogram(Additive):
    """Half the mean squared difference of the deviations from the mean."""

    most_lags: int

    @classmethod
    def from_option(cls, value: Any, setting: Setting) -> Self:
        return cls(setting.lags)

    def _estimates(self, batch: Batch) -> tuple[Array, Array]:
        lines = directions(batch.grid, self.most_lags)
        squares, pairs = _pair_means(lines, np.abs(batch.deviations) ** 2, batch.present), _pairs(lines, batch.present)
        return ratio(np.maximum(squares - _products(lines, batch.parts), 0), pairs), pairs

    def of(self, batch: Batch) -> RunningMean:
        estimates, pairs = self._estimates(batch)
        return RunningMean.of(estimates, batch.first, None if batch.present is None else pairs)

    def finish(self, state: RunningMean, context: Context, results: Results) -> None:
        lines, offset = directions(context.grid, self.most_lags), _offset(context)
        estimate = _about_the_mean(state.mean, self._estimates(offset)[0][0] if offset else None, context.count)
        results.variables["variogram"] = variable(_BY_LAG, _table(lines, estimate), "sample semivariogram")
        results.variables["variogram_stderr"] = variable(
            _BY_LAG, _table(lines, state.standard_error), "its standard error"
        )
        if (covariance := _targets(lines, context)) is not None and context.target.variance is not None:
            variance = np.broadcast_to(context.target.variance, (1, *context.grid.shape))
            target = _pair_means(lines, variance, None)[0] / _pairs(lines, None) - covariance
            results.variables["variogram_target"] = variable(
                _BY_LAG, _table(lines, target), "semivariogram of the model"
            )
