"""Adding rounds of subset simulation until the error is small enough, or the calls are spent.

Each decision depends only on the scores so far, so the result is the same for any workers and restarts.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ensemble.estimators.contract import State
from ensemble.estimators.subset.levels import Level, Path, next_level, path_to
from ensemble.estimators.subset.options import SMALLEST_ROUND, ProbabilityOptions
from ensemble.estimators.subset.pooling import Round, Tail
from ensemble.models.failures import Failures
from ensemble.numerics.arrays import AnyArray, Array

# The name of its series of calls.
CHAIN_CALLS = "probability-call"
# The first round leaves room for this many levels, which reach about 1e-7.
_EXPECTED_LEVELS = 9
# The error is known only roughly, so a round takes this share of the samples that seem to be missing.
_CAUTION = 0.8
# For the same reason, a round has at most this many times the samples so far.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Search(State):
    """The state of an estimate of a probability."""

    options: dict[str, Any] = field(default_factory=dict)
    grid_level: int = 0  # the level of refinement that the model is called on
    rounds: tuple[Round, ...] = ()  # those that are finished
    current: Round = ()  # its last level is being sampled
    is_complete: bool = False
    failures: Failures = field(default_factory=Failures)  # of calls, and not of fields

    @property
    def levels(self) -> list[Level]:
        return [level for levels in (*self.rounds, self.current) for level in levels]

    @property
    def usable_rounds(self) -> tuple[Round, ...]:
        """Those that are finished. Until there is one, the complete levels of the first stand in."""
        begun = tuple(level for level in self.current if level.is_complete)
        if self.rounds or not begun:
            return self.rounds
        return (begun,)

    @property
    def calls(self) -> int:
        return sum(int(level.done.sum()) for level in self.levels)

    @property
    def failed_calls(self) -> int:
        return sum(level.failed_calls for level in self.levels)

    def all_failures(self) -> list[Failures]:
        return [self.failures]

    def holds_call(self, series: str, number: int, has_failed: bool) -> bool:
        if series != CHAIN_CALLS:
            return False
        if not self.current:
            return number < self.calls
        level = self.current[-1]
        if number < level.first:
            return True
        chain, move = divmod(number - level.first, level.moves)
        return number < level.stop and bool(move < level.done[chain])

    def meets(self, options: ProbabilityOptions) -> bool:
        """Whether it has ended under these options, and not under earlier ones."""
        return self.is_complete and self.options == options.settings()

    def worst(self) -> tuple[Path, float] | None:
        """The field with the lowest score so far, and that score."""
        lowest_of_levels = [
            (float(np.nanmin(level.scores)), level.first + int(np.nanargmin(level.scores)), levels)
            for levels in (*self.rounds, self.current)
            for level in levels
            if not np.isnan(level.scores).all()
        ]
        if not lowest_of_levels:
            return None
        score, call, levels = min(lowest_of_levels, key=lambda lowest: lowest[:2])
        return path_to(levels, call), score

    def with_scores(self, calls: AnyArray, scores: Array) -> Self:
        return replace(self, current=(*self.current[:-1], self.current[-1].with_scores(calls, scores)))

    def advanced(self, options: ProbabilityOptions) -> Self:
        """With a level that has calls to make, or else complete."""
        search = replace(self, options=options.settings(), is_complete=False)
        if search.current:
            if not search.current[-1].is_complete:
                return search
            level = next_level(search.current, options.limit)
            if level and level.stop <= options.max_calls:
                return replace(search, current=(*search.current, level))
            search = replace(search, rounds=(*search.rounds, search.current), current=())
        size = search._next_size(options)
        if size:
            return replace(search, current=(Level.independent(search.calls, size),))
        return replace(search, is_complete=True)

    def _next_size(self, options: ProbabilityOptions) -> int:
        """The samples on each level of the next round, or 0 if there is to be none."""
        if not self.rounds:
            return min(options.initial_samples, max(SMALLEST_ROUND, options.max_calls // _EXPECTED_LEVELS))
        tail = Tail.of(self.rounds, options.limit)
        taken = sum(len(levels[0].done) for levels in self.rounds)
        if tail.relative_error <= options.relative_error:
            return 0
        wanted = float(taken)
        if math.isfinite(tail.relative_error):
            missing = taken * ((tail.relative_error / options.relative_error) ** 2 - 1)
            wanted = max(min(_CAUTION * missing, _MOST_GROWTH * taken), options.initial_samples / 2, SMALLEST_ROUND)
        # A round that the cap cuts short is nearly wasted, so there must be room for one level more than so far.
        affordable = int((options.max_calls - self.calls) / (self.calls / taken + 1))
        return min(math.ceil(wanted), affordable) if affordable >= SMALLEST_ROUND else 0
