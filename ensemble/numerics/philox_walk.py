"""The walk of `bisection.py` over Philox's noise, compiled. It gives the same bits as `Walk`.

The path to a step has one step for each halving, and two anchors, so each has a fixed slot. Values are independent of
each other, so a strip of them goes through all steps while its slots are in the cache.
"""

from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.bisection import Bisection, scrambled
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.noise import PhiloxNoise, _fill

# The values that go through the steps together. In 15 slots they take 240 kB.
_STRIP = 2048
_NO_STEP = np.iinfo(np.int64).min
_ANCHOR = -1


class PhiloxWalk:
    """One stream of `count` realizations. If it `goes_on`, it keeps the path to its last step for the next call."""

    def __init__(self, bisection: Bisection, noise: PhiloxNoise, count: int, size: int, goes_on: bool) -> None:
        self._weights = np.array([bisection.of_neighbours, bisection.of_fresh], float)
        self._noise = noise
        self._key = np.uint64(scrambled(noise.seed))
        self._shape = (count, size)
        self._goes_on = goes_on
        self._held = np.full(bisection.halvings + 2, _NO_STEP)  # the step in each slot
        self._slots = np.empty((len(self._held), count * size if goes_on else min(size, _STRIP)))

    def at(self, steps: AnyArray) -> Array:
        """With the axes (step, realization, value). The caller must not change it, and the next call may."""
        draws, ends = _plan(steps, self._held if self._goes_on else self._held.copy())
        is_view = self._goes_on and len(steps) == 1  # a large field, for which a copy would count
        out = np.empty((0 if is_view else len(steps), *self._shape))
        noise = self._noise
        _walk(out, draws, ends, self._weights, self._slots, self._key, noise.first, noise.purpose)
        return self._slots[ends[0, 1]].reshape(1, *self._shape) if is_view else out


@helper
def _key_at(key: Any, step: int) -> Any:
    """As `seed_at`, from the scrambled seed."""
    word = key + np.uint64(step) + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@helper
def _slot_of(step: int, halvings: int) -> int:
    """Its halving. The anchors take the last two slots in turn."""
    for halving in range(halvings):
        if (step >> halving) & 1:
            return halving
    return halvings + ((step >> halvings) & 1)


@kernel
def _plan(steps: AnyArray, held: AnyArray) -> tuple[AnyArray, AnyArray]:
    """What to draw, and for each step how many draws it has taken so far and its slot. It updates `held`.

    A draw is its step, its slot, and the slots of its two neighbours.
    """
    halvings = len(held) - 2
    draws = np.empty((len(steps) * len(held), 4), np.int64)
    ends = np.empty((len(steps), 2), np.int64)
    count = 0
    for row in range(len(steps)):
        step = steps[row]
        last_slot = _slot_of(step, halvings)
        # The step's two anchors, and then the midpoint of each interval that holds it.
        for depth in range(halvings + 2):
            if depth < 2:
                wanted = ((step >> halvings) + depth) << halvings
                slot = _slot_of(wanted, halvings)
            else:
                slot = halvings + 1 - depth
                wanted = ((step >> slot) | 1) << slot
            if held[slot] != wanted:
                held[slot] = wanted
                draws[count, 0] = wanted
                draws[count, 1] = slot
                draws[count, 2] = _slot_of(wanted - (1 << slot), halvings) if depth >= 2 else _ANCHOR
                draws[count, 3] = _slot_of(wanted + (1 << slot), halvings) if depth >= 2 else _ANCHOR
                count += 1
            if slot == last_slot:
                break
        ends[row, 0] = count
        ends[row, 1] = last_slot
    return draws, ends


@kernel
def _walk(
    out: Array, draws: AnyArray, ends: AnyArray, weights: Array, slots: Array, key: Any, first: int, purpose: int
) -> None:
    """Slots that are too short for the whole stream serve each strip in turn."""
    members = out.shape[1]
    size = out.shape[2]
    is_kept = slots.shape[1] == members * size
    drawn = np.empty((1, min(size, _STRIP)))
    for member in range(members):
        for start in range(0, size, _STRIP):
            width = min(_STRIP, size - start)
            if width != drawn.shape[1]:
                drawn = np.empty((1, width))
            place = member * size + start if is_kept else 0
            done = 0
            for row in range(len(ends)):
                for draw in range(done, ends[row, 0]):
                    _fill(drawn, _key_at(key, draws[draw, 0]), first + member, start, purpose)
                    slot = draws[draw, 1]
                    made = slots[slot, place : place + width]
                    if draws[draw, 2] == _ANCHOR:
                        for i in range(width):
                            made[i] = drawn[0, i]
                        continue
                    before = slots[draws[draw, 2], place : place + width]
                    after = slots[draws[draw, 3], place : place + width]
                    of_neighbours = weights[0, slot]
                    of_fresh = weights[1, slot]
                    for i in range(width):
                        made[i] = of_neighbours * (before[i] + after[i]) + of_fresh * drawn[0, i]
                done = ends[row, 0]
                if len(out):
                    made = slots[ends[row, 1], place : place + width]
                    copied = out[row, member, start : start + width]
                    for i in range(width):
                        copied[i] = made[i]
