"""The sample covariance and the variogram by lag, with their standard errors and convergence.

Each realization gives c(h), the average of (f(x) − μ(x)) (f(x + h) − μ(x + h)) over the pairs of nodes that exist.
For complex values the product is the real part of one times the other's conjugate. `covariance` is the mean of c(h)
over n independent realizations, and `covariance_stderr` is its standard deviation s over √n. Where μ is unknown, the
ensemble mean takes its place, with Bessel's factor.

`convergence_expected` is √(s² / n + b²) / σ², where b is the sampler's error and σ² is the model's largest variance.
Both squares are averaged over the lags.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ensemble.core.wording import along_direction
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.lags.bins import ANGLE_TOLERANCE, SEED, PairBins
from ensemble.reductions.lags.lines import Lags
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Needs, Results, Setting, variable
from ensemble.reductions.scramblings import ScrambledMoments
from ensemble.reductions.verdict import (
    ATTRIBUTES,
    FEWEST_REALIZATIONS,
    CoMoments,
    compare_largest,
    compare_probes,
    verdict,
)

_BY_LAG = ("direction", "lag")


def _bins(directions: Sequence[Lags]) -> list[PairBins]:
    """The directions of scattered nodes, and nothing for a grid."""
    return [lags for lags in directions if isinstance(lags, PairBins)]


def _products(directions: Sequence[Lags], parts: Sequence[Array]) -> Array:
    """Sums of products by lag: one row for each realization, with the directions one after the other."""
    return np.hstack([sum(lags.products(part) for part in parts) for lags in directions])


def _pairs(directions: Sequence[Lags], present: AnyArray | None) -> Array:
    """The number of pairs at each lag. Where values may be missing, one row for each realization."""
    if present is None:
        return np.concatenate([lags.pairs for lags in directions])
    same = (present == present[0]).all()
    pairs = np.hstack([lags.pairs_among(present[:1] if same else present) for lags in directions])
    return np.repeat(pairs, len(present), axis=0) if same else pairs


def _pair_means(directions: Sequence[Lags], values: Array, present: AnyArray | None) -> Array:
    """Over the pairs at each lag, the sum of the mean of their two values. The values are zero where not present."""
    # (v + m)(v' + m') − (v − m)(v' − m') = 2 (v m' + m v'). Making m as large as the values keeps the rounding small.
    size = np.abs(values).mean() or 1.0
    mask = size if present is None else size * present
    return (_products(directions, [values + mask]) - _products(directions, [values - mask])) / (4 * size)


def _semivariances(directions: Sequence[Lags], batch: Batch, pairs: Array) -> Array:
    """Half the mean squared difference at each lag, for each realization."""
    bins = _bins(directions)
    if bins:
        parts = [masked(part, batch.present) for part in batch.parts]
        return ratio(np.hstack([sum(lags.half_squares(part) for part in parts) for lags in bins]), pairs)
    present = batch.grid.mask if batch.present is None else batch.present
    squares = _pair_means(directions, np.abs(batch.deviations) ** 2, present)
    return ratio(np.maximum(squares - _products(directions, batch.parts), 0), pairs)


def by_direction(directions: Sequence[Lags], values: Array) -> Array:
    """By direction and lag. Directions with fewer lags end in NaN."""
    table = np.full((len(directions), max(lags.lags for lags in directions)), np.nan)
    table[np.arange(table.shape[1]) < np.array([[lags.lags] for lags in directions])] = values
    return table


def _targets(directions: Sequence[Lags], context: Context) -> Array | None:
    """The model's covariance by lag, if it is known in every direction."""
    targets = []
    for lags in directions:
        target = context.target.by_lag(lags)
        if target is None:
            return None
        targets.append(target)
    return np.concatenate(targets)


def _semivariance_targets(directions: Sequence[Lags], context: Context) -> Array | None:
    covariance = _targets(directions, context)
    if covariance is None or context.target.variance is None:
        return None
    grid = context.grid
    variance = masked(np.broadcast_to(context.target.variance, (1, *grid.shape)), grid.mask, 0.0)
    return np.asarray(ratio(_pair_means(directions, variance, grid.mask)[0], _pairs(directions, None)) - covariance)


def _about_the_mean(context: Context, products_of: Callable[[Batch], Array]) -> Callable[[Array], Array]:
    """What turns mean products about the centre into those about the ensemble mean, unless the centre is the mean."""
    centring = context.centring
    if centring is None:
        return lambda estimates: estimates
    present = np.asarray(context.counts > 0)[None] if np.ndim(context.counts) else None
    products = products_of(Batch(centring.fields, 0, np.zeros(()), context.grid, present=present))
    return lambda estimates: centring(estimates, products)


def _covariances_of(directions: Sequence[Lags], batch: Batch) -> Array:
    return ratio(_products(directions, batch.parts), _pairs(directions, batch.present))


def _semivariances_of(directions: Sequence[Lags], batch: Batch) -> Array:
    return _semivariances(directions, batch, _pairs(directions, batch.present))


def _running_mean(estimates: Array, batch: Batch, pairs: Array) -> RunningMean:
    weights = None if batch.present is None else pairs
    if batch.weights is not None:
        weights = batch.weights[:, None] * pairs
    return RunningMean.of(estimates, batch.first, weights, scramblings=batch.scramblings)


def _noise(running: RunningMean) -> Array:
    """The variance of the mean at each count of its history, averaged over the lags."""
    samples, prefixes = running.history()
    whole = running.whole
    if not isinstance(whole, ScrambledMoments):
        return np.asarray(_mean_square(running.standard_error) * running.count / samples)
    # The first realizations all come from different scramblings, and so are independent.
    mean_squares = []
    for count, prefix in zip(samples, prefixes, strict=True):
        if isinstance(prefix, ScrambledMoments) and count > len(whole.sums):
            variances = prefix.variance_of_mean
        else:
            variances = whole.variance / count
        mean_squares.append(_mean_square(np.sqrt(variances)))
    return np.array(mean_squares)


def probe_changes(directions: Sequence[Lags], curves: Array) -> Array:
    """The change from each of the verdict's lags to the next."""
    firsts = np.cumsum([0, *(lags.lags for lags in directions)])
    changes = (np.diff(curves[..., first + lags.probe_lags]) for first, lags in zip(firsts, directions, strict=False))
    return np.concatenate(list(changes), axis=-1)


@dataclass(frozen=True)
class LagCovariance(Additive):
    """The covariance by lag, with the verdict.

    Standard errors come from the spread between realizations. The pairs within one are not independent.

    The verdict's probes are the mean, the variance and the changes in covariance between lags. On a grid those changes
    are precise, as all lags share their nodes. Bins do not, so there the probes are the changes in semivariance.
    """

    stored_fields = {"directions": "most_lags"}
    needs = Needs.MARGIN

    directions: tuple[Lags, ...]
    biased: bool = False

    def of(self, batch: Batch) -> tuple[RunningMean, CoMoments]:
        pairs = _pairs(self.directions, batch.present)
        estimates, probes = self.rows(batch, pairs)
        return _running_mean(estimates, batch, pairs), CoMoments.of(probes, batch.first, batch.scramblings)

    def rows(self, batch: Batch, pairs: Array | None = None) -> tuple[Array, Array]:
        """Each realization's mean products and probes."""
        directions = self.directions
        pairs = _pairs(directions, batch.present) if pairs is None else pairs
        estimates = ratio(np.hstack([batch.products(lags) for lags in directions]), pairs)
        means = ratio(batch.deviations.real.reshape(len(estimates), -1).sum(axis=1), pairs[..., 0])
        curves = _semivariances(directions, batch, pairs) if _bins(directions) else estimates
        return estimates, np.column_stack([means, estimates[:, 0], probe_changes(directions, curves)])

    def of_sums(self, totals: Array, products: Array, first: int) -> tuple[RunningMean, CoMoments]:
        """`of` on a grid, from each realization's sum of deviations and sums of products."""
        pairs = _pairs(self.directions, None)
        estimates = ratio(products, pairs)
        probes = np.column_stack([totals / pairs[0], estimates[:, 0], probe_changes(self.directions, estimates)])
        return RunningMean.of(estimates, first), CoMoments.of(probes)

    def standard_error(self, state: tuple[RunningMean, CoMoments]) -> float:
        return float(np.fmax.reduce(state[0].standard_error))

    def finish(self, state: tuple[RunningMean, CoMoments], context: Context, results: Results) -> None:
        running, _ = state
        directions = self.directions
        about_the_mean = _about_the_mean(context, partial(_covariances_of, directions))
        estimate = about_the_mean(running.mean)
        error = running.standard_error
        target = _targets(directions, context)
        samples, prefixes = running.history()
        self._label(context, results)
        results.coordinates["samples"] = variable(("samples",), samples, "realizations so far")
        about = "known" if context.offset is None else "ensemble"
        noise = _noise(running) / context.scale**2
        results.variables |= {
            "covariance": variable(
                _BY_LAG, by_direction(directions, estimate), f"sample covariance about the {about} mean"
            ),
            "covariance_stderr": variable(_BY_LAG, by_direction(directions, error), "its Monte Carlo standard error"),
            "convergence_expected": variable(
                ("samples",),
                np.sqrt(noise + _squared_bias(directions, target, context)),
                "RMS error expected from sampling noise and the sampler's own error",
            ),
        }
        if self.biased:
            pairs = _pairs(directions, None)
            # A bin's pairs are a sample, whose size says nothing of the site.
            shrunk = estimate if _bins(directions) else estimate * pairs / pairs[0]
            results.variables["covariance_biased"] = variable(
                _BY_LAG, by_direction(directions, shrunk), "divided by the node count"
            )
        if target is not None:
            history = (np.where(prefix.weight > 0, prefix.mean, np.nan) for prefix in prefixes)
            errors = [_mean_square(about_the_mean(means) - target) for means in history]
            results.variables |= {
                "covariance_target": variable(_BY_LAG, by_direction(directions, target), "covariance of the model"),
                "convergence_error": variable(
                    ("samples",), np.sqrt(errors) / context.scale, "RMS error of the covariance, over the variance"
                ),
            }
            results.attributes |= self._verdict(state, estimate, target, context)

    def _label(self, context: Context, results: Results) -> None:
        directions = self.directions
        bins = _bins(directions)
        units = {"units": context.grid.length_units} if context.grid.length_units else {}
        distances = by_direction(directions, np.concatenate([lags.distances for lags in directions]))
        results.coordinates |= {
            "direction": variable(("direction",), np.array([lags.name for lags in directions], object), "direction"),
            "lag": variable(("lag",), np.arange(distances.shape[1]), "bin of distance" if bins else "lag in steps"),
            "distance": variable(_BY_LAG, distances, "distance", **units),
        }
        if bins or context.grid.mask is not None:
            pairs = np.nan_to_num(by_direction(directions, _pairs(directions, None))).astype(np.int64)
            results.coordinates["pairs"] = variable(_BY_LAG, pairs, "pairs of nodes")
        sampled = sum(len(lags.first) for lags in bins)
        if sampled:
            results.attributes |= {"sampled_pairs": sampled, "pair_seed": SEED, "angle_tolerance": ANGLE_TOLERANCE}

    def _verdict(
        self, state: tuple[RunningMean, CoMoments], estimate: Array, target: Array, context: Context
    ) -> dict[str, Any]:
        """From the probes and from every single lag."""
        if context.count < FEWEST_REALIZATIONS:
            return {"verdict": "too few realizations"}
        running, probes = state
        directions = self.directions
        bins = _bins(directions)
        changes = probe_changes(directions, estimate - target)
        semivariances = _semivariance_targets(directions, context) if bins else None
        if semivariances is not None:
            centred = _about_the_mean(
                context, lambda batch: probe_changes(directions, _semivariances_of(directions, batch))
            )
            changes = centred(probes.mean[2:]) - probe_changes(directions, semivariances)
        differences = np.array([probes.mean[0] if context.offset is None else np.nan, (estimate - target)[0], *changes])

        def distance(lags: Lags, lag: int) -> str:
            return f"distance {lags.distances[lag]:.4g} {context.grid.length_units or ''}".strip()

        def change_name(lags: Lags, near: int, far: int) -> str:
            if bins:
                return f"the change in semivariance from {distance(lags, near)} to {distance(lags, far)}"
            return f"the change in covariance from lag {near} to lag {far}"

        def lag_name(index: int) -> str:
            lags, lag = [(lags, lag) for lags in directions for lag in range(lags.lags)][index]
            along = along_direction(lags.name)
            where = f"{distance(lags, lag)} {along}" if bins else f"lag {lag} {along} ({distance(lags, lag)})"
            return f"the covariance at {where}" if lag else "the variance"

        names = ["the mean over all nodes", "the variance"] + [
            f"{change_name(lags, near, far)} {along_direction(lags.name)}"
            for lags in directions
            for near, far in pairwise(lags.probe_lags)
        ]
        errors = running.verdict_error
        counts = running.effective_count
        every_lag = compare_largest(estimate, errors, counts, target, lag_name, context)
        return verdict([every_lag, compare_probes(probes, differences, names, context, means=1)], context)


@dataclass(frozen=True, eq=False)
class GaussianVerdict(Additive):
    """Takes a part of the verdict from the Gaussian field, as skewed values have no reliable standard errors."""

    covariance: Additive  # the test: of the covariance by lag, or of that between nodes
    mean: Array  # of the Gaussian field

    def of(self, batch: Batch) -> Any:
        return self.covariance.of(batch.untransformed(self.mean))

    def finish(self, state: Any, context: Context, results: Results) -> None:
        target = context.target.gaussian
        assert target
        # Its variables are dropped. The verdict so far is replaced by that on the lags, or added to by a later test.
        earlier = {key: results.attributes.pop(key) for key in ATTRIBUTES if key in results.attributes}
        of_gaussian = Results(attributes={} if isinstance(self.covariance, LagCovariance) else earlier)
        context = replace(context, target=target, offset=None, scale=target.scale or 1.0)
        self.covariance.finish(state, context, of_gaussian)
        results.attributes |= of_gaussian.attributes


def _squared_bias(directions: Sequence[Lags], target: Array | None, context: Context) -> float:
    """The sampler's mean square error over these lags, or else the bound that its largest error gives."""
    sampled = [curve for curve in map(context.target.sampled_by_lag, directions) if curve is not None]
    if target is None or not sampled:
        return context.target.error**2
    return _mean_square(np.concatenate(sampled) - target) / context.scale**2


def _mean_square(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.mean(known**2)) if known.size else np.nan


@dataclass(frozen=True)
class SampleVariogram(Additive):
    """Half the mean squared difference of the deviations from the mean."""

    stored_as = "Variogram"
    stored_fields = {"directions": "most_lags"}
    needs = Needs.MARGIN

    directions: tuple[Lags, ...]

    @classmethod
    def from_option(cls, value: Any, setting: Setting) -> Self:
        return cls(setting.directions)

    def of(self, batch: Batch) -> RunningMean:
        pairs = _pairs(self.directions, batch.present)
        estimates = _semivariances(self.directions, batch, pairs)
        return _running_mean(estimates, batch, pairs)

    def rows(self, batch: Batch) -> Array:
        return _semivariances_of(self.directions, batch)

    def finish(self, state: RunningMean, context: Context, results: Results) -> None:
        directions = self.directions
        estimate = _about_the_mean(context, self.rows)(state.mean)
        results.variables |= {
            "variogram": variable(_BY_LAG, by_direction(directions, estimate), "sample semivariogram"),
            "variogram_stderr": variable(_BY_LAG, by_direction(directions, state.standard_error), "its standard error"),
        }
        target = _semivariance_targets(directions, context)
        if target is not None:
            results.variables["variogram_target"] = variable(
                _BY_LAG, by_direction(directions, target), "semivariogram of the model"
            )
