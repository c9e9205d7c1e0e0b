"""Each sampler's transpose, against the sampler itself: h · (B w) = (Bᵀ h) · w."""

import numpy as np
import pytest
from samplers import SAMPLED, field_of

from ensemble.sampling.sampler import Sampler


@pytest.mark.parametrize("name", SAMPLED)
def test_the_adjoint_is_the_transpose(name):
    sampler, random = field_of(name).sampler, np.random.default_rng(0)
    noise, weights = random.normal(size=(3, sampler.noise_size)), random.normal(size=(2, sampler.size))
    if sampler.dtype.kind == "c":
        weights = weights + 1j * random.normal(size=weights.shape)
    given = weights.copy()
    wanted = (weights.conj() @ sampler.apply(noise).reshape(3, -1).T).real
    assert sampler.adjoint(weights) @ noise.T == pytest.approx(wanted, abs=1e-9 * np.abs(wanted).max())
    assert np.array_equal(weights, given)


def test_a_sampler_without_its_own_gets_one():
    sampler, weights = field_of("circulant").sampler, np.random.default_rng(0).normal(size=(2, 30))
    assert Sampler.adjoint(sampler, weights) == pytest.approx(sampler.adjoint(weights), abs=1e-12)
