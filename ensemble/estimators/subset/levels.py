"""One round of subset simulation (Au and Beck 2001, Probabilistic Engineering Mechanics 16).

Level 0 is a sample of independent fields. The seventh of a level's samples that is nearest to failure seeds the Markov
chains of the next, which stay beyond the bound that this part has passed. So the probability of each level is known,
and a rare event becomes a product of common ones.

A chain proposes ρ z + σ z', with ρ² + σ² = 1, where z is its field and z' a fresh one, both less their mean. That keeps
any Gaussian law (Papaioannou et al. 2015, Probabilistic Engineering Mechanics 41). The model's calls are numbered, and
call n takes the fresh field n. So a few numbers, its `Path`, tell how to make any field again, and none is stored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array

# The share of a level that seeds the next, and the share of the proposals that chains should accept. For a normal
# tail, these need the fewest calls.
_SHARE = 1 / 7
_ACCEPTANCE = 0.38
# How strongly σ follows a miss of that acceptance: most of the way, without overshooting.
_STEP_GAIN = 1.5
# σ times the depth of a normal tail, at that acceptance.
_REACH = 1.85
# A level with this share of failures is the last. Another would cost more than it gains.
_ENOUGH_FAILURES = 0.06
# Where ties leave few seeds, longer chains would add calls but little that is independent.
_LONGEST_CHAIN = 50
# A search that has found no failure by this depth gives up.
_SMALLEST_PROBABILITY = 1e-20

# The call and the σ of each accepted move that leads to a field. The first is a fresh field, with σ = 1.
Path = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class Level(Saveable):
    """Chains of equal length. On level 0 they have no seed, and their one move is a fresh field."""

    stored_as = "SubsetLevel"

    first: int  # the number of its first call. Each chain's calls are adjacent
    scores: Array  # of the proposals, with a row for each chain. NaN where the call has failed, or is yet to be made
    done: AnyArray  # how many moves each chain has made
    bound: float = math.inf  # a proposal is accepted if its score is below this
    probability: float = 1.0  # of a score below the bound
    step: float = 1.0  # σ
    # For each chain: the call that gave its seed, that call's score, and the call on level 0 that it descends from.
    seeds: tuple[AnyArray, Array, AnyArray] | None = None

    @classmethod
    def independent(cls, first: int, count: int) -> Self:
        return cls(first, np.full((count, 1), np.nan), np.zeros(count, int))

    @property
    def moves(self) -> int:
        return int(self.scores.shape[1])

    @property
    def stop(self) -> int:
        """The number of the first call after this level."""
        return self.first + self.scores.size

    @property
    def is_complete(self) -> bool:
        return bool((self.done == self.moves).all())

    @property
    def failed_calls(self) -> int:
        return int(self.done.sum() - np.count_nonzero(~np.isnan(self.scores)))

    @property
    def acceptance(self) -> float:
        return float(np.mean(self.scores < self.bound))

    def with_scores(self, calls: AnyArray, scores: Array) -> Self:
        """With the results of some calls, each the next of its chain."""
        chains, moves = np.divmod(calls - self.first, self.moves)
        all_scores = self.scores.copy()
        all_scores[chains, moves] = scores
        done = self.done.copy()
        np.maximum.at(done, chains, moves + 1)
        return replace(self, scores=all_scores, done=done)

    @cached_property
    def samples(self) -> tuple[AnyArray, Array, AnyArray]:
        """The states of all chains after each move, in the form of `seeds`. A rejected move repeats the state."""
        calls: AnyArray = np.arange(self.first, self.stop).reshape(self.scores.shape)
        if self.seeds is None:
            has_run = ~np.isnan(self.scores)
            return calls[has_run], self.scores[has_run], calls[has_run]
        seeds, seed_scores, roots = self.seeds
        scores = np.column_stack([seed_scores, self.scores])
        accepted_moves = np.where(scores < self.bound, np.arange(self.moves + 1), 0)
        latest = np.maximum.accumulate(accepted_moves, axis=1)[:, 1:]
        calls = np.take_along_axis(np.column_stack([seeds, calls]), latest, 1)
        scores = np.take_along_axis(scores, latest, 1)
        return calls.ravel(), scores.ravel(), np.repeat(roots, self.moves)


def path_to(levels: Sequence[Level], call: int) -> Path:
    """The moves that give the field which this call of a round proposes."""
    path: list[tuple[int, float]] = []
    for level in reversed(levels):
        if level.first <= call:
            chain, move = divmod(call - level.first, level.moves)
            scores = level.scores[chain, :move].tolist()
            accepted = [earlier for earlier, score in enumerate(scores) if score < level.bound]
            first_call = call - move
            path = [(first_call + taken, level.step) for taken in (*accepted, move)] + path
            call = int(level.seeds[0][chain]) if level.seeds else -1
    return tuple(path)


def next_level(levels: Sequence[Level], limit: float) -> Level | None:
    """The level after these, which are complete. None if enough fields fail, or none is nearer to it than the rest."""
    last = levels[-1]
    scores = last.samples[1]
    if not scores.size or np.mean(scores < limit) >= _ENOUGH_FAILURES or last.probability < _SMALLEST_PROBABILITY:
        return None
    # Tied scores stay together, so the bound is the score that parts the samples most nearly in the wanted share.
    bounds, ties = np.unique(scores, return_counts=True)
    shares = np.cumsum(ties)[:-1] / len(scores)
    if not shares.size:
        return None
    best = np.abs(np.log(shares / _SHARE)).argmin()
    bound = float(bounds[best + 1])
    probability = last.probability * float(shares[best])
    if bounds[best] < limit:  # every seed would be a failure already
        return None
    calls, seed_scores, roots = (column[scores < bound] for column in last.samples)
    moves = int(np.clip(round(len(levels[0].done) / len(calls)), 1, _LONGEST_CHAIN))
    empty = np.full((len(calls), moves), np.nan)
    done = np.zeros(len(calls), int)
    return Level(last.stop, empty, done, bound, probability, _step(last, probability), (calls, seed_scores, roots))


def _step(last: Level, probability: float) -> float:
    """σ for the next level. A normal tail narrows as one over its depth, and the last acceptance corrects that."""

    def depth(chance: float) -> float:
        return math.sqrt(1 - 2 * math.log(chance))

    if last.seeds is None:
        return min(1.0, _REACH / depth(probability))
    correction = math.exp(_STEP_GAIN * (last.acceptance - _ACCEPTANCE))
    return min(1.0, last.step * correction * depth(last.probability) / depth(probability))
