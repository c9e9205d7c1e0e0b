"""The compiled walk has the bits of the plain one, whose law the tests of fields in time check."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble.numerics.bisection import Bisection, Walk, seed_at
from ensemble.numerics.noise import MAX_SEED, PhiloxNoise
from ensemble.numerics.philox_walk import PhiloxWalk


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    timescale=st.sampled_from([0.0, 0.1, 0.4, 3.0, 500.0]),
    size=st.sampled_from([1, 7, 2048, 2100]),
    origin=st.sampled_from([0, -(2**40), 2**13, 491_234]),
    calls=st.lists(st.lists(st.integers(-20, 20), min_size=1, max_size=8), min_size=1, max_size=3),
    seed=st.sampled_from([0, 5, MAX_SEED]),
    goes_on=st.booleans(),
)
def test_steps_in_any_order_have_the_bits_of_the_plain_walk(timescale, size, origin, calls, seed, goes_on):
    bisection = Bisection.of(timescale, 1e-7)
    noise = PhiloxNoise(seed, first=3, purpose=17)

    def draw(step):
        values = np.empty((2, size))
        replace(noise, seed=seed_at(seed, step)).fill(values)
        return values

    compiled = PhiloxWalk(bisection, noise, 2, size, goes_on)
    for offsets in calls:
        steps = origin + np.array(offsets)
        wanted = [Walk(bisection, draw).at(step) for step in steps.tolist()]
        np.testing.assert_array_equal(compiled.at(steps), wanted)
