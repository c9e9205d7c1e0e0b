"""The statistics of an ensemble in time: their set-up, the sums over all steps so far, and the results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.domains.mask import existing_values
from ensemble.domains.timeline import Timeline
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.time.axis import at_times
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.builtin.levels import across_levels
from ensemble.reductions.ensemble_statistics import EnsembleStatistics
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis
from ensemble.reductions.reduction import Results
from ensemble.reductions.targets.target import Target
from ensemble.reductions.time.lags import TimeLags, default_lags
from ensemble.reductions.time.law import SteadyLaw, Sums, timescales_of
from ensemble.reductions.time.nodes import NodeReducer, check_same_at_each_time
from ensemble.reductions.time.pooled import Pooled, PooledReducer, Recent
from ensemble.reductions.time.series import PieceStates, SeriesReducer, added
from ensemble.reductions.units import with_labels
from ensemble.reductions.variable_names import joined

# A user's statistic is tried on so many realizations and times.
_TRIED = 3


@dataclass(frozen=True, eq=False)
class LevelSums(Saveable):
    """Of one level, over the steps so far. Nothing here grows with their number."""

    rows: Sums  # with a row for each realization
    # What depends on all realizations: the sums of the ensemble mean less the centre, as if it were a realization,
    # and the sum and the largest of the variances.
    of_ensemble: Sums
    recent: Recent  # of that same mean
    expected: Sums  # what depends on none: the pairs of times, and what the law expects

    @classmethod
    def empty(cls) -> "LevelSums":
        return cls({}, {}, {}, {})


class SeriesStatistics:
    """`count` is the number of realizations to come, and `bases` are as for `EnsembleStatistics`."""

    def __init__(
        self,
        definition: EnsembleDefinition,
        generator: Generator,
        options: StatisticsOptions,
        count: int,
        timeline: Timeline,
        piece_length: int,
        bases: tuple[Basis, ...] = (),
    ) -> None:
        field = definition.field
        self.definition = definition
        self.generator = generator
        self.levels = range(definition.levels + 1)
        options.check(definition.grid(definition.levels), generator.sampler.dtype.kind == "c")
        if options.key_needing_further_passes():
            from ensemble.reductions.sample_covariance.stored import check_options

            for level in self.levels:
                check_options(options, definition.grid(level), level)
        by_lag = StatisticsOptions(max_lag=options.max_lag, biased=options.biased, bins=options.bins)
        at_one_time = replace(definition, field=at_times(field, None))
        self.in_space = EnsembleStatistics(at_one_time, generator.in_space(), by_lag, count, bases)
        self.bases = self.in_space.bases
        most = options.max_time_lag or default_lags(timescales_of(field), field.grid)
        grids = [at_one_time.grid(level) for level in self.levels]
        lags = [TimeLags.on(grid, most) for grid in grids]
        self.laws = [self._law(level, lags[level]) for level in self.levels]
        on_request = options.variogram, options.spectrum, options.all_lags
        pooled = [
            PooledReducer(self.in_space.reducers[level], lags[level], self.laws[level].centres, *on_request)
            for level in self.levels
        ]
        reducer = SeriesReducer(timeline, piece_length, (), tuple(pooled))
        at_nodes = [NodeReducer.of(options, reducer.domain(level, slice(piece_length)), count) for level in self.levels]
        self.reducer = replace(reducer, at_nodes=tuple(at_nodes))
        self.row_bytes = sum(level.row_bytes for level in pooled)
        if options.custom and not field.problem.is_draft:
            self._try_custom()

    def _law(self, level: int, lags: TimeLags) -> SteadyLaw:
        if not (self.generator.conditioner or self.generator.site.varies_in_time):
            return SteadyLaw(self.definition.field, self.in_space, level, lags)
        from ensemble.reductions.time.varying import VaryingLaw

        return VaryingLaw(self.definition.field, self.generator, self.in_space, level, lags)

    def _try_custom(self) -> None:
        reducer = self.reducer
        times = min(_TRIED, len(reducer.timeline))
        generator = self.generator.during(reducer.timeline.indices[:times])
        values = generator.realize(PhiloxNoise(self.definition.seed), _TRIED)[0][:, 0]
        tried = []
        for positions in (slice(times), slice(times - 1, times)):
            piece = reducer.domain(0, positions)
            states = reducer.at_nodes[0].add(None, values[:, positions], 0, np.zeros(()), piece)
            tried.append(reducer.at_nodes[0].finish(states, _TRIED, piece, Target()))
        check_same_at_each_time(tried[0], tried[1], reducer.domain(0, slice(times)))

    def at_nodes(self, piece: int, states: PieceStates, count: int, with_targets: bool = True) -> list[Results]:
        """The statistics of one piece on each level, without the coordinates of its times and nodes."""
        reducer = self.reducer
        positions = reducer.positions(piece)
        steps = reducer.timeline.indices[positions]
        by_level = []
        for level, of_level in enumerate(states):
            domain = reducer.domain(level, positions)
            alone = []
            for number, of_variable in enumerate(of_level):
                target = self.laws[level].at_nodes(number, steps) if with_targets else Target()
                alone.append(reducer.at_nodes[level].finish(of_variable, count, domain, target))
            by_level.append(with_labels(joined(self.generator.variables, alone), self.definition.labels, domain))
        return by_level

    def after(
        self,
        sums: Sequence[LevelSums],
        rows: Sequence[Sums],
        pieces: Mapping[int, PieceStates],
        times: range,
        is_first_visit: bool,
    ) -> tuple[LevelSums, ...]:
        """The sums with a further stretch, which has these `times`. `pieces` are all that it touches, in order."""
        later = []
        for level, before in enumerate(sums):
            after = self._with_ensemble(before, level, pieces, times)
            expected = before.expected
            if is_first_visit:
                steps = self.reducer.timeline.indices
                lags = self.reducer.pooled[level].lags
                earliest = lags.margin(steps, times.start)
                window = steps[earliest : times.stop], times.start - earliest
                expected = added(expected, {"time pairs": lags.pairs(*window)} | self.laws[level].expected(*window))
            later.append(replace(after, rows=added(before.rows, rows[level]), expected=expected))
        return tuple(later)

    def _with_ensemble(self, sums: LevelSums, level: int, pieces: Mapping[int, PieceStates], times: range) -> LevelSums:
        reducer = self.reducer.pooled[level]
        steps = self.reducer.timeline.indices
        first = self.reducer.positions(min(pieces)).start
        inside = slice(times.start - first, times.stop - first)
        of_ensemble = dict(sums.of_ensemble)
        is_about_means = all(reducer.centres.are_means)
        means: list[AnyArray] = []
        for number in range(self.generator.variable_count):
            moments = [states[level][number][0] for states in pieces.values()]
            variances = np.concatenate([each.squares for each in moments])[inside] / max(1, moments[0].weight - 1)
            largest = existing_values(variances.max(axis=0), reducer.grid.mask).max()
            of_ensemble[f"largest {number}"] = np.maximum(largest, of_ensemble.get(f"largest {number}", 0.0))
            if reducer.in_space.parts[number].basis.bins:
                of_ensemble = added(of_ensemble, {f"variance {number}": variances.sum(axis=0)})
            if not is_about_means:
                means.append(np.concatenate([each.mean for each in moments])[inside])
        if is_about_means:
            return replace(sums, of_ensemble=of_ensemble)
        centres = reducer.centres.during(self.generator.during(steps[times.start : times.stop]), level)
        offsets = reducer.deviations(np.stack(means)[None], None, centres)
        window = reducer.followed(sums.recent, offsets)
        of_offsets = reducer.in_space_sums(offsets) | reducer.in_time_sums(window, steps[: times.stop], len(times))
        recent = {name: reducer.latest(values).copy() for name, values in window.items()}
        return replace(sums, of_ensemble=added(of_ensemble, of_offsets), recent=recent)

    def _pooled(self, sums: Sequence[LevelSums], step_count: int) -> list[Pooled]:
        timeline = self.reducer.timeline.part(slice(step_count))
        return [
            Pooled(reducer, law, timeline, level.rows, level.of_ensemble, level.expected)
            for reducer, law, level in zip(self.reducer.pooled, self.laws, sums, strict=True)
        ]

    def standard_error(self, sums: Sequence[LevelSums], step_count: int, of: str) -> float:
        return max(pooled.standard_error(of) for pooled in self._pooled(sums, step_count))

    def results(self, sums: Sequence[LevelSums], step_count: int) -> dict[str, Results]:
        """All but the statistics at each time and node, under the names of their stores."""
        by_store = {}
        by_level = []
        for level, pooled in enumerate(self._pooled(sums, step_count)):
            alone, together = pooled.results()
            together.coordinates = {"time": pooled.timeline.coordinate()} | together.coordinates
            together.attributes |= self.definition.provenance(self.generator, level)
            by_level.append(alone)
            by_store[f"level{level}"] = together
        if self.definition.levels:
            by_variable = [across_levels(list(levels)) for levels in zip(*by_level, strict=True)]
            by_store["levels"] = joined(self.generator.variables, by_variable)
        labels = self.definition.labels
        return {name: with_labels(results, labels, self.definition.grid(0)) for name, results in by_store.items()}
