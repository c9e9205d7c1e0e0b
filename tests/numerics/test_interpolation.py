"""Interpolation from a coarser lattice, against its definition and against exact waves."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ensemble.numerics.interpolation import Interpolation


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 19), st.integers(1, 45), st.integers(0, 30), st.sampled_from([(), (1,), (3,), (45,), (7, 43)]))
def test_any_window_is_the_weighted_sum_and_has_the_bits_of_the_whole(stride, count, first, after):
    random = np.random.default_rng(0)
    rule = Interpolation(random.normal(size=(4, stride)))
    coarse = random.normal(size=(2, rule.coarse_count(count, first), *after))
    rows = [
        np.tensordot(rule.weights[:, i % stride], coarse[:, i // stride :][:, :4], (0, 1)) for i in range(first + count)
    ]
    whole = rule.apply(coarse, 1, first + count)
    assert_allclose(whole, np.stack(rows, axis=1), atol=1e-13)
    assert_array_equal(rule.apply(coarse, 1, count, first), whole[:, first:])


def test_a_wave_has_the_stated_error():
    wavenumbers = np.linspace(0, 0.3, 100)
    rule = Interpolation.fitted(5, 12, wavenumbers, np.exp(-((12 * wavenumbers) ** 2)))
    wave = np.exp(0.17j * 5 * (np.arange(rule.coarse_count(60)) - (rule.taps // 2 - 1)))
    made = rule.apply(wave.real, 0, 60) + 1j * rule.apply(wave.imag, 0, 60)
    error = np.abs(made - np.exp(0.17j * np.arange(60))).max()
    assert error < 1e-5
    assert_allclose(rule.errors(np.array([0.17])), error, rtol=1e-4)
