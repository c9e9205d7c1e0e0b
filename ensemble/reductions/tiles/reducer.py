"""The statistics of a run by tiles.

Those at the nodes never leave their tile. For the covariance by lag, a tile gives a few sums for each realization.
Once all tiles have given theirs, the realization is added to the usual states.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import Array
from ensemble.numerics.boxes import Box, shape_of, slices_of
from ensemble.reductions.builtin.covariance import LagCovariance, Variogram
from ensemble.reductions.builtin.lags import Lines, directions
from ensemble.reductions.builtin.nodes import NodeMoments
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.derived_targets import TransformedTarget
from ensemble.reductions.moments import ratio
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import States
from ensemble.reductions.reduction import Batch, Context, Reduction, Results, Setting, variable
from ensemble.reductions.targets import CovarianceTarget, Target
from ensemble.reductions.tiles.pairs import CountedLines, TilePairs
from ensemble.tiled_generator import TiledGenerator

_BY_TILE = ("max_lag", "biased", "variogram", "skewness", "kurtosis", "exceedance", "quantiles")
# The longest lag by default, in one, two and three dimensions. Each tile is made with a margin that wide.
_DEFAULT_LAGS = (4095, 255, 31)


def needs_whole_fields(options: StatisticsOptions) -> str | None:
    """The key of a statistic that cannot be computed by tiles, if there is one."""
    return next((key for key, value in options if value and key not in _BY_TILE), None)


@dataclass(frozen=True, eq=False)
class LagSums(Saveable):
    """What one tile, or several, give for some consecutive realizations. Sums that are not needed have no columns."""

    # A row for each realization. The first column is the sum of the values, and the others the products by lag.
    field: Array
    prior: Array  # the same of the Gaussian field before any observations and transform, for the verdict
    squares: Array  # for the variogram
    pairs: Array
    # Where the mean is unknown: the products and the squares of the ensemble mean less the centre.
    offset: Array
    largest_variance: float = 0.0  # at any node

    def __add__(self, other: "LagSums") -> "LagSums":
        sums = (getattr(self, item.name) + getattr(other, item.name) for item in fields(self)[:-1])
        return LagSums(*sums, max(self.largest_variance, other.largest_variance))  # type: ignore[call-arg]


@dataclass
class TileState(Saveable):
    """A tile after `count` realizations. Its rows of `LagSums` are those from realization `first` on."""

    key: str  # of the statistics
    count: int = 0
    first: int = 0
    nodes: States = ()
    deviations: Array | None = None  # their sum on the tile and its margin, if the mean is unknown
    rows: tuple[tuple[Array, Array, Array], ...] = ()


class TiledReducer:
    """What the tiles and the driver share. `realizations` is the number to come."""

    def __init__(self, options: StatisticsOptions, generator: TiledGenerator, tile: Box, realizations: int) -> None:
        self.options, self.generator, site = options, generator, generator.own_site
        self.grid, self.max_lag = site.grid, options.max_lag
        if options.max_lag == StatisticsOptions().max_lag:
            cut = [len(side) // 2 for side, size in zip(tile, self.grid.shape, strict=True) if len(side) < size]
            self.max_lag = min([_DEFAULT_LAGS[self.grid.ndim - 1], *cut]) if cut else options.max_lag
        self.directions: tuple[Lines, ...] = directions(self.grid, self.max_lag + 1)
        # Quantiles check the memory for one tile.
        asked = options.reductions(Setting(self.grid.part(slices_of(tile)), 0, self.directions, realizations, True))
        self.at_nodes: list[Reduction] = [NodeMoments(), *(item for item in asked if not isinstance(item, Variogram))]
        self.variance = site.covariance.largest_variance(self.grid)
        self.has_prior = bool(generator.transform or generator.conditioner)
        self.is_uniform = not generator.conditioner and isinstance(site.mean, np.ndarray) and site.mean.size == 1
        # Kriging does not give the mean under intervals. After a transform, it needs the variance at every node.
        if generator.conditioner:
            self.is_mean_known = not generator.transform and generator.conditioner.data.bounds is None
        else:
            moments = generator.transform.moments(np.zeros(()), np.array(1e-6)) if generator.transform else ()
            self.is_mean_known = moments is not None

    def with_margin(self, tile: Box) -> Box:
        sides = zip(tile, self.grid.shape, strict=True)
        return tuple(range(side.start, min(side.stop + self.max_lag, size)) for side, size in sides)

    def node_bytes(self, nodes: int) -> int:
        return sum(reduction.state_bytes(nodes) for reduction in self.at_nodes) + 12 * nodes * (not self.is_mean_known)

    def _targets(self) -> tuple[Target, Target]:
        """That of the field, where it is the same all over the grid, and that of the Gaussian prior."""
        generator, site = self.generator, self.generator.own_site
        mean = np.reshape(site.mean, ()) if self.is_uniform and isinstance(site.mean, np.ndarray) else np.zeros(())
        prior = CovarianceTarget(site.covariance, self.grid, mean, generator.error(0))
        if generator.transform and self.is_uniform:
            return TransformedTarget(prior, generator.transform, self.grid), prior
        return Target() if self.has_prior else prior, prior

    def _counted(self, pairs: Array) -> tuple[Lines, ...]:
        parts = np.split(pairs, np.cumsum([lines.lags for lines in self.directions])[:-1])
        both = zip(self.directions, parts, strict=True)
        return tuple(CountedLines(lines.name, self.grid, lines.moves, lines.lags, counts) for lines, counts in both)

    def added(self, states: States, sums: LagSums, first: int) -> States:
        """The driver's states after the realizations from `first` on, which all tiles have summed."""
        covariance, pairs = LagCovariance(self._counted(sums.pairs)), sums.pairs
        new: list[Any] = [None] * 3
        for place, rows in enumerate((sums.field, sums.prior)):
            if rows.size:
                new[place] = covariance.of_sums(rows[:, 0], rows[:, 1:], first)
                new[place] = covariance.merge(states[place], new[place]) if states else new[place]
        if sums.squares.size:
            new[2] = RunningMean.of(ratio(np.maximum(sums.squares - sums.field[:, 1:], 0), pairs), first)
            new[2] = states[2] + new[2] if states else new[2]
        return *new, replace(sums, field=np.empty(0), prior=np.empty(0), squares=np.empty(0))

    def standard_error(self, states: States, of: str) -> float:
        """As `Reducer.standard_error`."""
        running, scale = states[0][0], self._scale(states)
        if of == "mean":
            return float(np.sqrt(states[-1].largest_variance / running.count / scale))
        return float(np.fmax.reduce(running.standard_error)) / scale

    def _scale(self, states: States) -> float:
        own = self._targets()[0].scale if self.generator.transform else self.variance
        return own or float(np.nan_to_num(states[0][0].mean[0])) or 1.0

    def finish(self, states: States, count: int, results: Results) -> None:
        """Add all statistics but those at the nodes."""
        (running, probes), prior_state, semivariances, sums = states
        (target, prior), counted = self._targets(), self._counted(sums.pairs)
        mask = self.generator.own_site.mask_in(tuple(map(range, self.grid.shape)))
        context = Context(self.grid.with_mask(mask), count, target, np.zeros(()), None, count, self._scale(states))
        if not self.is_mean_known:
            products, squares = ratio(sums.offset, sums.pairs)
            running = _about_the_mean(running, products)
            semivariances = semivariances and _about_the_mean(semivariances, squares - products)
        LagCovariance(counted, self.options.biased).finish((running, probes), context, results)
        if not self.is_mean_known:
            results.variables["covariance"][2]["long_name"] = "sample covariance about the ensemble mean"
        if semivariances:
            Variogram(counted).finish(semivariances, replace(context, target=Target()), results)
            if found := results.variables.get("covariance_target"):
                wanted = found[1][0, 0] - found[1]
                results.variables["variogram_target"] = variable(found[0], wanted, "semivariogram of the model")
        if prior_state:
            own = Results({}, {}, {})
            LagCovariance(counted).finish(prior_state, replace(context, target=prior, scale=self.variance), own)
            results.attributes.pop("verdict_reason", None)
            results.attributes |= own.attributes
        uniform = {"mean": target.mean if self.is_uniform else None, "variance": target.variance}
        for name, value in uniform.items():
            if value is not None:
                results.variables[f"{name}_target"] = variable((), np.reshape(value, ()), f"{name} of the model")
        results.attributes |= {"realizations": count, "max_lag": max(lines.lags for lines in counted) - 1}


def _about_the_mean(running: RunningMean, of_offset: Array) -> RunningMean:
    """Products about the centre become those about the ensemble mean, with Bessel's correction."""
    mean = (running.whole.mean - of_offset) * ratio(running.count, running.count - 1)
    return replace(running, whole=replace(running.whole, mean=mean))


class TileReducer:
    """Adds realizations to the state of one tile. They come with the margin, as `box`."""

    def __init__(self, reducer: TiledReducer, tile: Box) -> None:
        self.reducer, self.tile, self.box = reducer, tile, reducer.with_margin(tile)
        generator = reducer.generator
        self.inner, self.grid = slices_of(tile, self.box), generator.own_site.grid_in(self.box)
        self.own_grid: Domain = self.grid.part(self.inner)
        self.pairs = TilePairs(reducer.directions, self.grid, shape_of(tile))
        # What the deviations are taken from: the mean, or else the transform of the Gaussian mean.
        self.centre = generator.kriging_mean_in(self.box)
        if generator.transform:
            gaussian = np.asarray(masked(self.centre, self.grid.mask, 0.0)) if self.centre.size > 1 else self.centre
            moments = (
                generator.transform.moments(gaussian, np.array(reducer.variance)) if reducer.is_mean_known else None
            )
            self.centre = np.nan_to_num(moments[0] if moments else generator.transform(np.atleast_1d(gaussian)))

    def _in_tile(self, values: Array) -> Array:
        return values.reshape(()) if values.size == 1 else np.broadcast_to(values, self.grid.shape)[self.inner]

    def sums(self, deviations: Array) -> Array:
        """The deviations must be zero at masked nodes."""
        totals = deviations[:, *self.inner].sum(axis=tuple(range(1, deviations.ndim)))
        return np.column_stack([totals, self.pairs.products(deviations)])

    def prior_sums(self, prior: Array) -> Array:
        return self.sums(masked(prior, self.grid.mask, 0.0)) if self.reducer.has_prior else np.empty((len(prior), 0))

    def add(self, state: TileState, values: Array, prior_sums: Array) -> None:
        """The next realizations, which this overwrites."""
        reducer, rows = self.reducer, slice(max(0, state.first - state.count), None)
        batch = Batch(np.array(values[:, *self.inner]), state.count, self._in_tile(self.centre), self.own_grid)
        before = state.nodes or [None] * len(reducer.at_nodes)
        state.nodes = tuple(item.add(own, batch) for item, own in zip(reducer.at_nodes, before, strict=True))
        del batch
        if self.centre.any():
            values -= self.centre
        if self.grid.mask is not None:
            np.copyto(values, 0.0, where=~self.grid.mask)
        if not reducer.is_mean_known:
            state.deviations = values.sum(axis=0) + (0.0 if state.deviations is None else state.deviations)
        if len(new := values[rows]):
            squares = self.pairs.squares(new) if reducer.options.variogram else np.empty((len(new), 0))
            state.rows += ((self.sums(new), prior_sums[rows], squares),)
        state.count += len(values)

    def lag_sums(self, state: TileState) -> LagSums:
        field, prior, squares = map(np.vstack, zip(*state.rows, strict=True)) if state.rows else np.empty((3, 0, 0))
        offset = np.empty(0)
        if state.deviations is not None:
            mean = state.deviations[None] / state.count
            offset = np.vstack([self.pairs.products(mean), self.pairs.squares(mean)])
        largest = np.fmax.reduce(state.nodes[0].squares, axis=None, initial=0.0) / max(1, state.count - 1)
        return LagSums(field, prior, squares, self.pairs.counts(), offset, float(largest))

    def at_nodes(self, state: TileState) -> Results:
        """The statistics on the tile."""
        grid, moments, results = self.own_grid, state.nodes[0], Results({}, {}, {})
        context = Context(grid, state.count, Target(), moments.mean, None, moments.weight, self.reducer.variance)
        for reduction, own in zip(self.reducer.at_nodes, state.nodes, strict=True):
            reduction.finish(own, context, results)
        if self.reducer.is_mean_known and not self.reducer.is_uniform:
            expected = np.broadcast_to(self._in_tile(self.centre), grid.shape)
            results.variables["mean_target"] = variable(grid.dims, expected, "mean of the model")
        for name, (dims, values, attributes) in results.variables.items():
            results.variables[name] = dims, masked(values, grid.mask), attributes | grid.field_attributes()
        return results
