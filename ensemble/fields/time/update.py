"""The update to observations in time, for some realizations: one solve, which then serves every step."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from ensemble.conditioning.conditioner import Solution
from ensemble.conditioning.coupling import AtSites
from ensemble.conditioning.in_time.conditioner import ConditionerInTime
from ensemble.conditioning.in_time.visits import RunningSums
from ensemble.fields.gaussian import GaussianFields
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import Site
from ensemble.fields.time.noise import NoiseInTime
from ensemble.fields.unit_noise import Construction
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.bisection import Bisection
from ensemble.numerics.noise import NoNoise, PhiloxNoise, Use
from ensemble.sampling.joint import factor_noise, factor_of

# Observed steps are read together up to this many values of fields or noise, or of sites for a sampler of windows.
_VALUES_AT_A_TIME = 2**17
# The solutions of recent realizations are kept up to this many values, as all their steps and windows need them.
_KEPT_VALUES = 2**24
# They are shared by the threads of a process, and last as long as their conditioner.
_KEPT: "WeakKeyDictionary[ConditionerInTime, _KeptSolutions]" = WeakKeyDictionary()
_KEEPING = threading.Lock()


@dataclass(frozen=True, eq=False)
class UpdateInTime:
    fields: GaussianFields
    conditioner: ConditionerInTime
    solution: Solution
    sums: list[RunningSums]  # of each factor's weights

    @classmethod
    def of(cls, fields: GaussianFields, solution: Solution) -> Self:
        conditioner = _conditioner_of(fields)
        parts = zip(conditioner.structures, conditioner.readout.transposed(solution.weights), strict=True)
        sums = [conditioner.visits.running_sums(weights, conditioner.timescales[number]) for number, weights in parts]
        return cls(fields, conditioner, solution, sums)

    def on_sites(self, steps: AnyArray) -> list[Array]:
        """Each factor's weights. The rows are the realizations at the first step, then at the second, and so on."""
        visits = self.conditioner.visits
        return [visits.on_sites(sums, steps).reshape(-1, visits.site_count) for sums in self.sums]

    def complete(self, series: Array, site: Site, nodes: Nodes) -> None:
        """Set the exact observations at their nodes and steps, and add the estimated mean."""
        assert nodes.steps is not None
        observed = self.fields.observed_nodes(nodes.level)
        shape = self.fields.shape(nodes.level)
        steps = self.conditioner.data.places[-2]
        order = np.argsort(nodes.steps)
        positions = order[np.searchsorted(nodes.steps[order], steps).clip(max=len(order) - 1)]
        is_here = (nodes.steps[positions] == steps) & (observed >= 0)
        in_series = np.where(is_here, positions * math.prod(shape) + observed, -1)
        box = nodes.box and (range(len(order)), *nodes.box)
        self.conditioner.pin(series, self.solution, in_series, (len(order), *shape), box)
        if self.solution.coefficients.size:
            site.add_trend(series, self.solution.coefficients, nodes)


def update_in_time(
    fields: GaussianFields,
    bisections: Sequence[Bisection | None],
    stream_sizes: Sequence[tuple[int, int]],
    noise: PhiloxNoise,
    count: int,
) -> UpdateInTime:
    """Of `count` realizations from `noise.first` on. `stream_sizes` are those of level 0."""
    with _KEEPING:
        kept = _KEPT.setdefault(_conditioner_of(fields), _KeptSolutions())
    solve = partial(_solution, fields, bisections, stream_sizes, noise, count)
    return UpdateInTime.of(fields, kept.get(noise, count, solve))


def trial_of(fields: GaussianFields, level: int) -> Construction:
    """It reads all the noise that a step needs."""
    sites = _conditioner_of(fields).visits.site_count
    nothing = Solution(*np.zeros((3, 0, 0)))
    return lambda noise, count: fields.make_with(
        noise, level, nothing, [np.zeros((count, sites))] * len(fields.factors)
    )


def _solution(
    fields: GaussianFields,
    bisections: Sequence[Bisection | None],
    stream_sizes: Sequence[tuple[int, int]],
    noise: PhiloxNoise,
    count: int,
) -> Solution:
    conditioner = _conditioner_of(fields)
    of_factors = []
    for factor, structure in enumerate(conditioner.structures):
        values = np.zeros((count, len(conditioner.visits)))
        if type(noise) is not NoNoise:  # whose fields are zero
            sizes = {purpose: size for purpose, size in stream_sizes if factor_of(purpose) == factor}
            _read(fields, factor, NoiseInTime(noise, count, bisections, sizes), values)
            # The steps draw under keys of their own, which leaves this stream to the bridges.
            conditioner.bridges[structure].add_to(values, factor_noise(noise, factor).stream(0, Use.OBSERVATIONS))
        of_factors.append(AtSites.without_nugget(values))
    return conditioner.solution(of_factors, noise)


def _read(fields: GaussianFields, factor: int, source: NoiseInTime, values: Array) -> None:
    """Add what a factor's values at the steps give at the visits."""
    conditioner = _conditioner_of(fields)
    structure = conditioner.structures[factor]
    visits = conditioner.visits
    sampler = fields.factors.samplers[factor]
    coupling = conditioner.couplings[structure]
    needs = conditioner.needs(structure)
    steps = conditioner.steps_read(structure)
    size = visits.site_count if sampler.makes_windows else max(sampler.size, sampler.noise_size)
    for first, last in spans(0, len(steps), max(1, _VALUES_AT_A_TIME // (source.count * size))):
        part = steps[first:last]
        noise = factor_noise(source.at(part.tolist()), factor)
        rows = len(part) * source.count
        if sampler.makes_windows:
            drawn = coupling.read(sampler, noise, rows)
        else:
            drawn = coupling.draw(sampler, np.empty((rows, *sampler.shape)), noise)
        at_sites = drawn.total.reshape(len(part), source.count, -1)
        for need in needs:
            chosen = slice(*np.searchsorted(need.steps, [part[0], part[-1] + 1]))
            read = at_sites[np.searchsorted(part, need.steps[chosen]), :, visits.sites[need.visits[chosen]]]
            values[:, need.visits[chosen]] += need.weights[chosen] * read.T


def _conditioner_of(fields: GaussianFields) -> ConditionerInTime:
    assert isinstance(fields.conditioner, ConditionerInTime)
    return fields.conditioner


class _KeptSolutions:
    """A solve takes as long as many steps, so only threads that need the same one wait for each other."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[tuple[PhiloxNoise, int], _Entry] = OrderedDict()

    def get(self, noise: PhiloxNoise, count: int, solve: Callable[[], Solution]) -> Solution:
        with self._lock:
            entry = self._entries.setdefault((noise, count), _Entry())
            self._entries.move_to_end((noise, count))
        with entry.lock:
            solution = entry.solution = entry.solution or solve()
        with self._lock:
            while len(self._entries) > 1 and sum(kept.values for kept in self._entries.values()) > _KEPT_VALUES:
                self._entries.popitem(last=False)
        return solution


class _Entry:
    # An entry counts as at least this many values, which bounds their number.
    _LEAST_VALUES = 2**14

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.solution: Solution | None = None

    @property
    def values(self) -> int:
        return max(self._LEAST_VALUES, sum(part.size for part in self.solution or ()))
