"""Mixtures of fields."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.stats import norm

import ensemble as en
from ensemble.fields.components import part_seed

GRID = en.Grid(x=range(6))


@pytest.fixture(scope="module")
def fields():
    return [en.RandomField(en.Exponential(length=2), GRID, mean=100.0 * number) for number in range(3)]


@pytest.mark.parametrize(
    "transforms", [[None] * 3, ["lognormal"] * 3, [None, "lognormal", en.Lognormal(mean=2, std=1)]]
)
def test_a_realization_is_one_of_its_component(transforms):
    fields = [
        en.RandomField(en.Exponential(length=length), GRID, transform=transform)
        for length, transform in zip((1, 2, 4), transforms, strict=True)
    ]
    members = en.Ensemble(en.Mixture(fields), 12, seed=5).refine()
    mixed = members[:]
    for number, field in enumerate(fields):
        alone = en.Ensemble(field, 4, seed=part_seed(5, f"component {number}")).refine()[:]
        assert_array_equal(mixed[mixed.component == number], alone)
    xr.testing.assert_identical(members[[7, 2, 3]], mixed[[7, 2, 3]])
    xr.testing.assert_identical(members[4], mixed[4])
    xr.testing.assert_equal(members.to_xarray(block_size=5).field.compute(), mixed)


def test_a_model_finds_the_component(fields):
    outputs = en.Ensemble(en.Mixture(fields), 7, seed=1).map(
        lambda z: round(z.mean().item() / 100) - z.component.item()
    )
    assert_array_equal(outputs, 0)
    assert sorted(outputs.component.values[:3]) == [0, 1, 2]


def test_two_mixtures_are_independent(fields):
    mixture = en.Mixture(fields)
    pair = en.Ensemble(en.Derived(lambda a, b: {"a": a, "b": b}, a=mixture, b=mixture), 450, seed=1)[:]
    assert_array_equal((pair.b.mean("x") / 100).round(), pair.b_component)
    counts = np.bincount(3 * pair.a_component + pair.b_component, minlength=9)
    assert np.abs(counts - 50).max() < 4 * np.sqrt(50)


def test_a_mixture_of_mixtures_has_exact_shares(fields):
    nested = en.Mixture([en.Mixture(fields[:2]), fields[2]])
    levels = (en.Ensemble(nested, 40, seed=1)[:].mean("x") / 100).round()
    assert np.bincount(levels.astype(int)).tolist() == [10, 10, 20]


def test_refusals(fields):
    pair = en.RandomField(en.Exponential(length=2, variance=np.eye(2)), GRID, variables=["a", "b"])
    for given, message in [
        ([], "is empty"),
        (fields[0], "Give a list"),
        ([fields[0], 1], "1 as component 1"),
        ([fields[0], pair], "the variables a and b"),
    ]:
        with pytest.raises(en.InputError, match=message):
            en.Mixture(given)


@pytest.mark.slow
def test_subset_simulation_keeps_the_mixture():
    laws = [(0.0, 1.0), (-1.0, 1.5), (1.0, 0.5)]
    fields = [en.RandomField(en.Exponential(length=2, variance=std**2), GRID, mean=mean) for mean, std in laws]
    zoned = en.Zoned([0, 0, 1, 1, 1, 1], {0: 0.0, 1: en.Mixture(fields)})
    result = en.Ensemble(zoned, 1, seed=1).probability(lambda z: z.values[2], above=3.0, relative_error=0.15)
    expected = np.mean([norm.sf(3.0, *law) for law in laws])
    assert abs(np.log(result.estimate / expected)) < 3.5 * 0.15
