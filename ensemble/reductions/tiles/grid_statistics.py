"""The statistics of a run by tiles, as its driver sees them.

Those at the nodes never leave their tile. For those by lag, a tile gives a few sums for each realization. Once all
tiles have given theirs, the realization is added to the usual states.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import WindowedSite
from ensemble.numerics.arrays import Array
from ensemble.numerics.boxes import Box, slices_of
from ensemble.reductions.builtin.covariance import LagCovariance, SampleVariogram
from ensemble.reductions.builtin.cross_covariance import CrossCovariance, CrossState
from ensemble.reductions.builtin.nodes import NodeMoments
from ensemble.reductions.convergence import RunningMean
from ensemble.reductions.lags.lines import Lines, directions
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import States
from ensemble.reductions.reduction import Context, Needs, Reduction, Results, Setting, variable
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.targets.target import Target
from ensemble.reductions.tiles.laws import Law, laws_of
from ensemble.reductions.tiles.nodewise import NodewiseReduction
from ensemble.reductions.tiles.pairs import CountedLines
from ensemble.reductions.tiles.sums import LagSums
from ensemble.reductions.variable_names import joined
from ensemble.reductions.verdict import FEWEST_REALIZATIONS, CoMoments, overall_verdict

# The longest lag by default, in one, two and three dimensions. Each tile is made with a margin that wide.
_DEFAULT_LAGS = (4095, 255, 31)
# For the sum of the deviations on a tile and its margin, which is about half as large again.
_DEVIATION_BYTES = 12


class NodeTrial(NamedTuple):
    """What reducing a few nodes has shown."""

    results: Results  # its coordinates are those that do not lie along the grid, such as thresholds
    custom_bytes: float  # the states of the user's statistics at one node, of all variables


class _VariableStates(NamedTuple):
    covariance: Any  # the state of `LagCovariance`
    prior: Any  # the same of the Gaussian prior, or None
    semivariances: RunningMean | None


class GridStatistics:
    """What the tiles and the driver share. `realizations` is the number to come.

    The driver's states are the `_VariableStates` of each variable in a row, then for several variables the
    cross-covariances of their values and of their priors, and last the latest `LagSums` without their rows.
    """

    def __init__(
        self,
        options: StatisticsOptions,
        field: FieldDefinition,
        generator: Generator,
        tile: Box,
        realizations: int,
        trial: NodeTrial | None = None,
    ) -> None:
        site = generator.site
        assert isinstance(site, WindowedSite)
        self.options = options
        self.generator = generator
        self.site = site
        self.grid = site.grid
        self.trial = trial
        self.max_lag = _max_lag(options, tile, self.grid.shape)
        self.directions = directions(self.grid, self.max_lag + 1)
        self.laws = laws_of(field, generator, site)
        self.variable_pairs = list(combinations(range(len(self.laws)), 2))

        is_law_known = generator.point_maps is not None
        self._joint = field.structures.stacked.joint if field.structures and is_law_known else None
        # Skewed or conditional values have no simple target, so the verdict then tests their priors.
        self.has_prior = is_law_known and bool(generator.conditioner or any(law.transform for law in self.laws))
        self.are_means_known = all(law.is_mean_known for law in self.laws)

        # Quantiles check the memory for one tile.
        asked = options.reductions(Setting(self.grid.part(slices_of(tile)), 0, self.directions, realizations, True))
        self.at_nodes: list[Reduction] = [NodeMoments()]
        self.at_nodes += [reduction for reduction in asked if reduction.needs is Needs.NODE]
        self.at_nodes += map(NodewiseReduction, options.custom or ())
        by_lag = [reduction for reduction in asked if reduction.needs is not Needs.NODE]
        self.has_variogram = bool(by_lag)
        if by_lag not in ([], [SampleVariogram(self.directions)]):
            raise NotImplementedError("A reduction that needs a margin must add its sums to LagSums.")

    def with_margin(self, tile: Box) -> Box:
        sides = zip(tile, self.grid.shape, strict=True)
        return tuple(range(side.start, min(side.stop + self.max_lag, size)) for side, size in sides)

    def node_bytes(self, nodes: int) -> int:
        """Of the state of a tile."""
        of_variable = sum(reduction.state_bytes(nodes) for reduction in self.at_nodes)
        if not self.are_means_known:
            of_variable += _DEVIATION_BYTES * nodes
        custom_bytes = round(self.trial.custom_bytes * nodes) if self.trial else 0
        return len(self.laws) * of_variable + custom_bytes

    def _counted(self, pairs: Array) -> tuple[Lines, ...]:
        counts = np.split(pairs, np.cumsum([lines.lags for lines in self.directions])[:-1])
        return tuple(
            CountedLines(lines.name, self.grid, lines.moves, lines.lags, of_direction)
            for lines, of_direction in zip(self.directions, counts, strict=True)
        )

    def _cross_covariance(self, pairs: Array) -> CrossCovariance:
        return CrossCovariance(self.generator.variables, self.grid, self._counted(pairs))

    def _of_variable(self, states: States, number: int) -> _VariableStates:
        length = len(_VariableStates._fields)
        return _VariableStates(*states[number * length : (number + 1) * length])

    def add(self, states: States, sums: LagSums, first: int) -> States:
        """The driver's states after the realizations from `first` on, which all tiles have summed."""
        lags = len(sums.pairs)
        covariance = LagCovariance(self._counted(sums.pairs))

        def add_covariance(earlier: Any, rows: Array) -> Any:
            state = covariance.of_sums(rows[:, 0], rows[:, 1:], first)
            return covariance.merge(earlier, state) if earlier else state

        added: list[Any] = []
        for number in range(len(self.laws)):
            earlier = self._of_variable(states, number) if states else _VariableStates(None, None, None)
            columns = slice(number * (1 + lags), (number + 1) * (1 + lags))
            of_field = add_covariance(earlier.covariance, sums.field[:, columns])
            of_prior = add_covariance(earlier.prior, sums.prior[:, columns]) if self.has_prior else None
            semivariances = None
            if self.has_variogram:
                squares = sums.squares[:, number * lags : (number + 1) * lags]
                half_differences = np.maximum(squares - sums.field[:, columns][:, 1:], 0)
                semivariances = RunningMean.of(ratio(half_differences, sums.pairs), first)
                if earlier.semivariances:
                    semivariances = earlier.semivariances + semivariances
            added += _VariableStates(of_field, of_prior, semivariances)
        if self.variable_pairs:
            of_fields, of_priors = states[-3:-1] if states else (None, None)
            added.append(self._add_cross(of_fields, sums.field, sums.pairs, first))
            added.append(self._add_cross(of_priors, sums.prior, sums.pairs, first) if self.has_prior else None)
        return *added, replace(sums, field=np.empty(0), prior=np.empty(0), squares=np.empty(0))

    def _add_cross(self, earlier: CrossState | None, rows: Array, pairs: Array, first: int) -> CrossState:
        products = np.hsplit(rows[:, len(self.laws) * (1 + len(pairs)) :], len(self.variable_pairs))
        curves = [ratio(of_pair, pairs) for of_pair in products]
        return self._cross_covariance(pairs).add_curves(earlier, curves, first)

    def standard_error(self, states: States, of: str) -> float:
        """As `LevelReducer.standard_error`."""
        largest_variances = np.broadcast_to(states[-1].largest_variance, len(self.laws))
        errors = []
        for number, law in enumerate(self.laws):
            running = self._of_variable(states, number).covariance[0]
            scale = _scale(law, running)
            if of == "mean":
                errors.append(float(np.sqrt(largest_variances[number] / running.count / scale)))
            else:
                errors.append(float(np.fmax.reduce(running.standard_error)) / scale)
        return max(errors)

    def results(self, states: States, count: int) -> Results:
        """All statistics but those at the nodes."""
        sums: LagSums = states[-1]
        offsets: Sequence[Array] = ()
        if not self.are_means_known:
            offsets = [
                ratio(part, sums.pairs) for part in np.hsplit(sums.offset, sums.offset.shape[1] // len(sums.pairs))
            ]
        alone = [
            self._finish_variable(
                law, self._of_variable(states, number), sums.pairs, count, offsets[number : number + 1]
            )
            for number, law in enumerate(self.laws)
        ]
        results = joined(self.generator.variables, alone)
        if not self.generator.variables:
            return results
        named = zip(self.generator.variables, alone, strict=True)
        verdicts = [(f"In {name}: ", part.attributes) for name, part in named if "verdict" in part.attributes]
        if self.variable_pairs:
            verdicts += self._finish_cross(states, count, offsets[len(self.laws) :], results)
        if self.laws[0].target.why_unknown:
            results.attributes["verdict_reason"] = self.laws[0].target.why_unknown
        results.attributes |= overall_verdict(verdicts)
        return results

    def _finish_variable(
        self, law: Law, states: _VariableStates, pairs: Array, count: int, offsets: Sequence[Array]
    ) -> Results:
        running, probes = states.covariance
        semivariances = states.semivariances
        counted = self._counted(pairs)
        grid = self.grid.with_mask(self.site.mask(Nodes()))
        context = Context(grid, count, law.target, np.zeros(()), None, count, _scale(law, running))
        if not law.is_mean_known:
            products, squares = offsets[0]
            running = replace(running, whole=_about_the_mean(running.whole, products))
            if semivariances:
                semivariances = replace(semivariances, whole=_about_the_mean(semivariances.whole, squares - products))

        results = Results()
        LagCovariance(counted, self.options.biased).finish((running, probes), context, results)
        if not law.is_mean_known:
            results.variables["covariance"].attributes["long_name"] = "sample covariance about the ensemble mean"
        if semivariances:
            SampleVariogram(counted).finish(semivariances, replace(context, target=Target()), results)
            if "covariance_target" in results.variables:
                dims, covariance, _ = results.variables["covariance_target"]
                expected = covariance[0, 0] - covariance
                results.variables["variogram_target"] = variable(dims, expected, "semivariogram of the model")
        if states.prior and law.prior:
            of_prior = Results()
            prior_context = replace(context, target=law.prior, scale=law.prior.scale)
            LagCovariance(counted).finish(states.prior, prior_context, of_prior)
            results.attributes.pop("verdict_reason", None)
            results.attributes |= of_prior.attributes
        if law.target.why_unknown:
            results.attributes["verdict_reason"] = law.target.why_unknown

        uniform = {"mean": law.target.mean if law.is_uniform else None, "variance": law.target.variance}
        for name, value in uniform.items():
            if value is not None:
                results.variables[f"{name}_target"] = variable((), np.reshape(value, ()), f"{name} of the model")
        results.attributes |= {"realizations": count, "max_lag": max(lines.lags for lines in counted) - 1}
        return results

    def _finish_cross(
        self, states: States, count: int, offsets: Sequence[Array], results: Results
    ) -> list[tuple[str, dict[str, Any]]]:
        """Add the cross-covariances to the results, and return their verdicts."""
        of_fields, of_priors, sums = states[-3:]
        cross = self._cross_covariance(sums.pairs)
        results.coordinates["pair"] = cross.pair_coordinate()
        estimates: Sequence[tuple[Moments, CoMoments]] = of_fields
        if offsets:
            both = zip(of_fields, offsets, strict=True)
            estimates = [(_about_the_mean(moments, offset[0]), probes) for (moments, probes), offset in both]
        target = LevelTarget([law.target for law in self.laws], self._joint, self.grid)
        results.variables |= cross.variables(tuple(estimates), "cross_covariance", target.cross)

        priors = [law.prior for law in self.laws if law.prior]
        if not priors:
            return []
        prior_target = LevelTarget(priors, self._joint, self.grid)
        if of_priors and not self.generator.conditioner:  # the priors are then the fields before their transforms
            results.variables |= cross.variables(of_priors, "gaussian_cross_covariance", prior_target.gaussian_cross)
        if count < FEWEST_REALIZATIONS:
            return []
        return [("", verdict) for verdict in cross.verdicts(of_priors or of_fields, prior_target)]


def _max_lag(options: StatisticsOptions, tile: Box, shape: tuple[int, ...]) -> int:
    """By default, a margin is at most half as wide as the tile along any axis that is cut."""
    halves = [len(side) // 2 for side, size in zip(tile, shape, strict=True) if len(side) < size]
    if options.max_lag != StatisticsOptions().max_lag or not halves:
        return options.max_lag
    return min(_DEFAULT_LAGS[len(shape) - 1], *halves)


def _scale(law: Law, running: RunningMean) -> float:
    """As `Reducer.scale`."""
    return law.scale or float(np.nan_to_num(running.mean[0])) or 1.0


def _about_the_mean(products: Moments, of_offset: Array) -> Moments:
    """Products about the centre become those about the ensemble mean, with Bessel's correction."""
    return replace(products, mean=(products.mean - of_offset) * ratio(products.weight, products.weight - 1))
