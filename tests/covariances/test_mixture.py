"""Mixtures of Gaussians, against the models' own formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.covariances.mixture import GaussianMixture, is_mixture

MODELS = [
    en.Exponential(length=1),
    en.Gaussian(length=1),
    *(en.Matern(nu=nu, length=1) for nu in (0.1, 1, 2.5, 9, 100)),
]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_what_is_left_of_a_model_dies_out_within_six_widths(model):
    r = np.linspace(0, 20, 2001)
    short = model(r) - GaussianMixture.of(model, 0.3).correlation(r**2)
    assert short.min() > -1e-12
    assert np.abs(short[r > 1.8]).max() < 1e-12


def test_octaves_add_up_and_the_spectrum_is_the_exponentials():
    whole, k = GaussianMixture.of(MODELS[0], 2.0**-20), np.linspace(0, 30, 50)
    assert_allclose(whole.spectrum(k**2, 3), (1 + k**2) ** -2 / np.pi**2, rtol=1e-10)
    parts = whole.between(0.25, 0.5).variance + GaussianMixture.of(MODELS[0], 0.5).variance
    assert_allclose(parts, GaussianMixture.of(MODELS[0], 0.25).variance, rtol=1e-13)


def test_other_models_are_not_mixtures():
    others = en.Spherical(length=1), en.Nugget(), en.Exponential(length=1, separable=True)
    assert [is_mixture(model) for model in (*others, MODELS[0])] == [False, False, False, True]
