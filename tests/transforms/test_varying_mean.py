"""A mean that varies changes the distribution that a transform sets. A warning gives the true figures."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble as en

GRID = en.Grid(x=np.linspace(-1, 1, 500))
COUNT = 400


def values(transform, mean):
    field = en.RandomField(en.Nugget(), GRID, mean=mean, transform=transform)
    return en.Ensemble(field, COUNT, seed=1)[:].values.ravel()


def numbers(pattern, text):
    return [float(word) for word in re.findall(r"-?\d[\d.e+-]*\d|\d", re.search(pattern, text)[1])]


def shares(categories):
    return np.bincount(categories.astype(int)) / categories.size


def test_categories_get_their_true_shares_and_thresholds_that_mend_them(caplog):
    made = values(en.Categories(proportions=[0.1, 0.8, 0.1]), lambda x: 3 * x)
    noise = 4 * 0.5 / np.sqrt(made.size)
    assert_allclose(
        numbers("take (.*) of the nodes, not 0.1, 0.8 and 0.1", caplog.text), shares(made), atol=0.005 + noise
    )
    mended = values(en.Categories(thresholds=numbers(r"thresholds = \[(.*)\]", caplog.text)), lambda x: 3 * x)
    assert_allclose(shares(mended), [0.1, 0.8, 0.1], atol=noise)
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("transform", [en.Lognormal(mean=2e-5, std=5e-6), en.NormalScore(values=[1, 2, 4, 8, 16])])
def test_values_get_their_true_mean_and_standard_deviation(transform, caplog):
    made = values(transform, lambda x: 2 * x + 1)
    assert_allclose(numbers("have the mean (.*), not", caplog.text), [made.mean(), made.std()], rtol=0.015)


def test_a_slight_variation_gets_no_warning(caplog):
    values(en.Categories(proportions=[0.1, 0.8, 0.1]), lambda x: 0.01 * x)
    values(en.Lognormal(mean=2, std=1), lambda x: 0.01 * x)
    assert not caplog.messages
