"""The stage that takes the Gaussian fields through time.

A sampler is a linear map B, so noise whose correlation in time is ρ gives fields with the covariance ρ B Bᵀ. That holds
for every domain, method and level, and none of them needs to know of time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.fields.gaussian import GaussianFields
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import Site
from ensemble.fields.time.noise import NoiseInTime
from ensemble.fields.unit_noise import streams_read_by
from ensemble.numerics.arrays import AnyArray, spans
from ensemble.numerics.bisection import Bisection
from ensemble.numerics.boxes import Box, size_of
from ensemble.numerics.noise import PhiloxNoise

if TYPE_CHECKING:
    from ensemble.fields.time.update import UpdateInTime

# Small fields are made for several steps at once, up to this many values. More would not stay in the cache.
_VALUES_AT_A_TIME = 2**16
# That allows for so many values of noise for each node. Some samplers take hundreds.
_USUAL_NOISE = 8
# A window's noise is not kept from step to step, so windows are made for as many steps as have this many values.
_WINDOW_VALUES_AT_A_TIME = 2**23

# From the noise at some steps, and those steps, to the fields on each level, with the axes (row, variable, nodes...).
MakeRows = Callable[[PhiloxNoise, AnyArray], list[AnyArray]]


@dataclass(frozen=True, eq=False)
class TimeStage(Saveable):
    """Its results have the axes (realization, variable, time, nodes...)."""

    steps: AnyArray  # those that it makes, as indices on the lattice of a `Timeline`
    bisections: tuple[Bisection | None, ...]  # for each factor; None for one that is constant in time
    # For each level: the purpose and the size of each stream of noise that it reads.
    stream_sizes: tuple[tuple[tuple[int, int], ...], ...] = ()

    def for_levels_of(self, fields: GaussianFields, site: Site) -> Self:
        """With the streams of any levels that are new to it."""
        new_levels = range(len(self.stream_sizes), fields.levels + 1)
        sizes = (_stream_sizes(fields, site, level) for level in new_levels)
        return replace(self, stream_sizes=(*self.stream_sizes, *sizes))

    @property
    def error(self) -> float:
        """That of the correlation in time. It is largest where the error in space has died away, so they do not add."""
        return max((bisection.error for bisection in self.bisections if bisection), default=0.0)

    def kept_values(self, level: int) -> int:
        """The noise that a walk through time holds for each realization."""
        halvings = max((bisection.halvings for bisection in self.bisections if bisection), default=0)
        return (halvings + 3) * sum(size for _, size in self.stream_sizes[level])

    def pieces(
        self, fields: GaussianFields, site: Site, noise: PhiloxNoise, count: int, level: int, length: int
    ) -> Iterator[list[AnyArray]]:
        """A walk through the steps, `length` at a time. Each piece has the levels up to `level`."""
        update = self._update(fields, noise, count)
        sites = update.conditioner.visits.site_count if update else 0
        of_noise = sum(size for _, size in self.stream_sizes[level]) // _USUAL_NOISE
        values = count * max(len(fields.factors) * max(math.prod(fields.shape(level)), sites), of_noise)
        most = _WINDOW_VALUES_AT_A_TIME if fields.sampler.makes_windows else _VALUES_AT_A_TIME
        goes_on = len(self.steps) > min(length, max(1, most // values))
        source = NoiseInTime(noise, count, self.bisections, dict(self.stream_sizes[level]), goes_on)

        def make(at_steps: PhiloxNoise, steps: AnyArray) -> list[AnyArray]:
            if update:
                return fields.make_with(at_steps, level, update.solution, update.on_sites(steps))
            return fields.make(at_steps, count * len(steps), level, site)

        for first, last in spans(0, len(self.steps), length):
            steps = self.steps[first:last]
            levels = _series(make, source, steps, most // values)
            if update:
                for number, series in enumerate(levels):
                    update.complete(series, site, Nodes(number, None, steps))
            yield levels

    def window(self, fields: GaussianFields, site: Site, box: Box, noise: PhiloxNoise, count: int) -> AnyArray:
        """A box of nodes at all steps, from a sampler that makes windows."""
        update = self._update(fields, noise, count)

        def make(at_steps: PhiloxNoise, steps: AnyArray) -> list[AnyArray]:
            factors = fields.draw_window(box, at_steps, count * len(steps))
            if update:
                return [fields.spread_window(box, factors, update.on_sites(steps))]
            return [fields.factors.mixed(factors)]

        source = NoiseInTime(noise, count, self.bisections, {})
        values = count * max(size_of(box), update.conditioner.visits.site_count if update else 0)
        (series,) = _series(make, source, self.steps, _WINDOW_VALUES_AT_A_TIME // values)
        if update:
            update.complete(series, site, Nodes(0, box, self.steps))
        return series

    def _update(self, fields: GaussianFields, noise: PhiloxNoise, count: int) -> "UpdateInTime | None":
        """That to the observations, if there are any."""
        if fields.conditioner is None:
            return None
        from ensemble.fields.time.update import update_in_time

        return update_in_time(fields, self.bisections, self.stream_sizes[0], noise, count)


def _series(make: MakeRows, source: NoiseInTime, steps: AnyArray, at_a_time: int) -> list[AnyArray]:
    count = source.count
    series: list[AnyArray] = []
    for first, last in spans(0, len(steps), max(1, at_a_time)):
        levels = make(source.at(steps[first:last].tolist()), steps[first:last])
        if not series:
            series = [np.empty((count, rows.shape[1], len(steps), *rows.shape[2:]), rows.dtype) for rows in levels]
        for whole, rows in zip(series, levels, strict=True):
            by_step = rows.reshape(last - first, count, *rows.shape[1:])
            whole[:, :, first:last] = np.moveaxis(by_step, 0, 2)
    return series


def _stream_sizes(fields: GaussianFields, site: Site, level: int) -> tuple[tuple[int, int], ...]:
    """None for a sampler that makes windows, whose noise may be larger than memory."""
    if fields.sampler.makes_windows:
        return ()
    if fields.conditioner:
        from ensemble.fields.time.update import trial_of

        return tuple(streams_read_by(trial_of(fields, level)).items())
    return tuple(streams_read_by(lambda noise, count: fields.make(noise, count, level, site)).items())
