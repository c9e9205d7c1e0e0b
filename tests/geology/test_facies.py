"""Facies and zones."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri
from scipy.stats import multivariate_normal

import ensemble as en
from ensemble.fields.components import part_seed
from ensemble.fields.parts.rules import boxes

GRID = en.Grid(x=range(8), z=range(5))
MODELS = [en.Gaussian(length=3, variance=4), en.Exponential(length=2) + en.Nugget(variance=0.5)]
RULE = [["shale"], ["silt", "sand"]]
SHARES = {"shale": 0.3, "silt": 0.2, "sand": None}


def score(statistics, expected, count):
    """The largest error of the probabilities, in standard errors."""
    error = np.sqrt(np.maximum(expected * (1 - expected), 1e-12) / count)
    return float((np.abs(statistics.facies_probability - expected) / error).max())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0.0, 0.01, 0.3, 1.0]), min_size=5, max_size=5).filter(any), st.permutations(range(5)))
def test_each_box_has_the_probability_of_its_facies(weights, order):
    shares = np.array(weights) / sum(weights)
    a, b, c, d, e = order
    for code, sides in boxes(((a, (b, c)), d, (e,)), list(shares)).items():
        lengths = [
            ndtr(np.inf if upper is None else upper) - ndtr(-np.inf if lower is None else lower)
            for _, lower, upper in sides
        ]
        assert np.prod(lengths) == pytest.approx(shares[code], abs=1e-14)


@pytest.mark.parametrize("levels", [0, 1])
def test_curves_and_maps_are_met_at_every_node(levels):
    silt = xr.DataArray(np.linspace(0.3, 0, 8)[::-1], {"x": GRID.x[::-1]})
    shares = {"sand": None, "shale": {"z": [4, 0], "values": [0.7, 0.0]}, "silt": silt}
    members = en.Ensemble(en.Facies(MODELS, GRID, shares, RULE), 3000, seed=1)
    statistics = (members.refine() if levels else members).statistics()
    shale, silt = xr.broadcast(statistics.z * 0.7 / 4, 0.3 - statistics.x * 0.3 / 7)
    expected = xr.concat([(1 - shale - silt).clip(0), shale, silt.clip(0)], statistics.facies)
    assert statistics.facies.values.tolist() == ["sand", "shale", "silt"]
    assert score(statistics, expected, 3000) < 4.5
    assert score(statistics, expected.isel(x=slice(None, None, -1)).assign_coords(x=statistics.x), 3000) > 10


def test_the_first_field_chooses_the_group_and_the_second_the_facies():
    facies = en.Ensemble(en.Facies(MODELS, GRID, SHARES, RULE), 20, seed=2)[:]
    first, second = (
        en.Ensemble(en.RandomField(model, GRID), 20, seed=part_seed(2, name))[:]
        for model, name in zip(MODELS, "12", strict=True)
    )
    expected = np.where(first < 2 * ndtri(0.3), 0, np.where(second < np.sqrt(1.5) * ndtri(2 / 7), 1, 2))
    assert_array_equal(facies, expected)
    assert (facies.flag_meanings, facies.flag_values) == ("shale silt sand", [0, 1, 2])


def test_a_log_gives_the_conditional_probabilities_of_the_closed_form():
    grid = en.Grid(x=[0, 1, 2, 4])
    models = [en.Exponential(length=3), en.Exponential(length=1)]
    facies = en.Facies(models, grid, SHARES, RULE, observations={"x": [0], "facies": ["Silt"]})
    statistics = en.Ensemble(facies, 4000, seed=1).statistics()

    def both_below(cut, correlation):
        return multivariate_normal([0, 0], [[1, correlation], [correlation, 1]]).cdf([cut, cut])

    expected = [[0.0, 1.0, 0.0]]
    for lag in grid.x[1:]:
        no_shale = both_below(ndtri(0.7), np.exp(-lag / 3)) / 0.7
        silt = both_below(ndtri(2 / 7), np.exp(-lag)) / (2 / 7)
        expected.append([1 - no_shale, no_shale * silt, no_shale * (1 - silt)])
    assert score(statistics, np.transpose(expected), 4000) < 4
    assert score(statistics.isel(x=[1]), np.array([[0.3], [0.2], [0.5]]), 4000) > 10


def test_logs_are_honoured_under_varying_proportions_and_by_code():
    logs = pd.DataFrame(
        {"well": "A", "x": np.repeat([1, 6], 5), "z": [*range(5)] * 2, "facies": [0, 1, 2, 2, 0, 2, 2, 1, 0, 0]}
    )
    shares = SHARES | {"shale": np.linspace(0.1, 0.7, 5)}
    fields = en.Ensemble(en.Facies(MODELS, GRID, shares, RULE, logs), 30, seed=1)[:]
    at_logs = fields.sel(x=xr.DataArray(logs.x), z=xr.DataArray(logs.z))
    assert_array_equal(at_logs, np.tile(logs.facies, (30, 1)))


def test_a_labelled_curve_is_interpolated_if_it_spans_the_grid():
    curve = pd.Series([1.0, 1.0, 0.0, 0.0], pd.Index([-1, 1.2, 1.8, 4], name="z"))
    members = en.Ensemble(en.Facies(MODELS[0], GRID, {"shale": curve, "sand": None}), 3, seed=1)
    statistics = members.statistics(quantiles=[0.5])
    assert_array_equal(statistics.facies_probability.sel(facies="shale").mean("x"), [1, 1, 0, 0, 0])
    with pytest.raises(en.InputError, match="other z coordinates"):
        en.Facies(MODELS[0], GRID, {"shale": curve.iloc[1:], "sand": None})


@pytest.mark.slow
def test_channel_belts_honour_their_logs_and_are_upscaled():
    grid = en.Grid(x=range(9), y=range(6))
    model = en.Exponential(length=(4, 2), angle=np.tile(np.linspace(0, 20, 9), (6, 1))) + en.Nugget(variance=0.1)
    logs = {"x": [2, 4.4, 7], "y": [1, 2.3, 4], "facies": ["sand", "sand", "shale"]}
    facies = en.Facies(model, grid, {"shale": 0.7, "sand": None}, observations=logs)
    assert_array_equal(en.Ensemble(facies, 20, seed=1)[:].values[:, [1, 4], [2, 7]], np.tile([1, 0], (20, 1)))
    assert np.isin(en.Ensemble(en.CellAverage(facies, 2), 2, seed=1)[:], [0, 1]).all()


def test_facies_that_are_called_by_numbers_are_logged_by_them():
    facies = en.Facies(MODELS[0], en.Grid(x=range(4)), {2: 0.5, 1: 0.5}, observations={"x": [0], "value": [1]})
    assert en.Ensemble(facies, 9, seed=1).statistics().facies_probability.sel(facies="1", x=0) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"proportions": {"shale": 0.3, "silt": 0.2, "sand": 0.4}}, r"proportions sum to 0.9 \(shale 0.3, silt"),
        ({"proportions": SHARES | {"silt": lambda x, z: 0.2 + 0.6 * (x == 5) * (z == 3)}}, "1.1 at x = 5, z = 3"),
        ({"proportions": SHARES | {"silt": lambda x, z: 0.6 - x / 10}}, r"proportions.silt is -0.1 at x = 7, z = 0"),
        ({"proportions": SHARES | {"silt": None}}, "leave the rest to silt and sand"),
        ({"proportions": SHARES | {"silt": [0.1, 0.2]}}, "no axis of the grid has as many"),
        ({"rule": [["shale"], ["silt"]]}, "rule does not name the facies 'sand'"),
        ({"rule": [["shale"], ["silt", "snad"]]}, "names 'snad'.*Did you mean 'sand'"),
        ({"rule": [["shale", "sand"], ["silt", "sand"]]}, "names 'sand' twice"),
        ({"proportions": {"sand/silt": 0.5, "Sand silt": 0.5}}, "differ at most in letter case"),
        ({"proportions": SHARES | {"silt": {"z": [-9, -5], "values": [0, 0.1]}}}, "-9 to -5, which misses the nodes"),
        ({"rule": None}, "rule is missing"),
        ({"rule": ["shale", "silt", "sand"]}, "no use for covariance 2"),
        ({"covariances": MODELS[0]}, "needs 2 Gaussian fields"),
        ({"covariances": [en.Power(alpha=1), MODELS[0]]}, "model with a sill"),
        ({"observations": {"x": [1, 2], "z": [1, 1], "facies": ["sand", "coal"]}}, "'coal' is none of the facies"),
        ({"observations": {"x": [1], "z": [1], "facies": [7]}}, "has 7 in row 1.*which is no facies"),
        ({"observations": {"x": [1, 1], "z": [1, 1], "facies": ["sand", "silt"]}}, "row 1.*row 2"),
        (
            {"proportions": SHARES | {"silt": 0}, "observations": {"x": [1], "z": [2], "facies": ["silt"]}},
            "'silt' in row 1, at x = 1, z = 2, where its proportion is 0",
        ),
    ],
)
def test_refusals_name_the_place(changes, message):
    with pytest.raises(en.InputError, match=message):
        en.Facies(**{"covariances": MODELS, "grid": GRID, "proportions": SHARES, "rule": RULE} | changes)


@pytest.fixture(scope="module")
def facies():
    return en.Facies(MODELS, GRID, SHARES, RULE, {"x": [3], "z": [2], "facies": ["sand"]})


@pytest.fixture(scope="module")
def sand():
    core = {"x": [3], "z": [2], "value": [250.0]}
    return en.RandomField(en.Exponential(length=3), GRID, mean=5, transform="lognormal", observations=core, units="mD")


def test_each_facies_has_its_own_field(facies, sand):
    rock = en.Ensemble(en.Zoned(facies, {"sand": sand, "shale": 1e-3, "silt": lambda x, z: x}), 12, seed=4)[:]
    codes = en.Ensemble(facies, 12, seed=part_seed(4, "facies"))[:]
    of_sand = en.Ensemble(sand, 12, seed=part_seed(4, "sand"))[:]
    assert list(rock) == ["facies", "field"]
    assert_array_equal(rock.facies, codes)
    assert_array_equal(rock.field, np.choose(codes.values.astype(int), [1e-3, GRID.x, of_sand.values]))
    assert_allclose(rock.field.sel(x=3, z=2), 250)
    assert (rock.field.units, rock.facies.flag_meanings) == ("mD", "shale silt sand")


def test_several_properties_share_the_facies(facies, sand):
    pair = en.RandomField(en.Exponential(length=2, variance=[[1, 0], [0, 1]]), GRID, {"k": 50}, variables=["phi", "k"])
    fields = {"shale": {"k": 0.0, "phi": 0.05}, "silt": pair, "sand": {"phi": 0.3, "k": sand}}
    members = en.Ensemble(en.Zoned(facies, fields), 20, seed=1)
    rock = members[:]
    assert_array_equal(rock.k == 0, rock.phi == 0.05)
    assert_array_equal(rock.phi == 0.3, rock.facies == 2)
    assert "facies_probability" in members.statistics(variable="facies", quantiles=[0.5])
    assert rock.k.where(rock.facies == 1).min() > 40
    assert_allclose(members.statistics().facies_probability.sel(facies="silt"), (rock.facies == 1).mean("realization"))


def test_fixed_zones_are_aligned_and_refined(sand):
    zones = xr.DataArray([10, 10, 10, -1, -1], {"z": GRID.z[::-1]})
    members = en.Ensemble(en.Zoned(zones, {-1: 0.0, 10: sand}), 2, seed=1)
    assert_array_equal((members[:] > 0).all(["realization", "x"]), [0, 0, 1, 1, 1])
    fine = members.refine(1, {"x": [2, 5], "z": [1, 3]})[:]
    assert_array_equal((fine > 0).all(["realization", "x"]), [0, 0, 1, 1, 1])
    assert_allclose(fine.sel(x=3, z=2), 250)


def test_refusals_of_zones(facies, sand):
    darcy = en.RandomField(en.Exponential(length=3), GRID, units="D")
    for zones, fields, message in [
        (facies, {"shale": 1, "sand": sand}, "nothing for silt"),
        (facies, {"shale": 1, "slit": 2, "sand": sand}, "Did you mean 'silt'"),
        (facies, {"shale": 1, "silt": darcy, "sand": sand}, "units 'D' and 'mD'"),
        (facies, {"shale": 1, "silt": {"k": 1}, "sand": sand}, "same properties"),
        (np.arange(40).reshape(5, 8) // 39, {0: sand}, "zones is 1 at x = 7, z = 4"),
        (np.zeros((5, 8)), {0: 1.0}, "nothing is random"),
        (sand, {0: 1.0}, "zones take the value"),
    ]:
        with pytest.raises(en.InputError, match=message):
            en.Zoned(zones, fields)


def test_two_facies_at_one_place_get_advice_that_works():
    logs = {"x": [1, 1], "facies": ["a", "b"]}
    with pytest.raises(en.InputError, match=r"different facies in row 1 and row 2, .* at \[1.0\]. Keep one.$"):
        en.Facies(en.Cubic(length=2), en.Grid(x=[0, 1]), proportions={"a": 0.5, "b": None}, observations=logs)


def test_proportions_and_zones_may_be_a_series():
    shares = pd.Series([60, 50, 60, 60]).value_counts(normalize=True)
    fields = [
        en.Zoned(en.Facies(MODELS[0], GRID, proportions), values)
        for proportions, values in ((shares, 4 * shares), ({60: 0.75, 50: 0.25}, {60: 3, 50: 1}))
    ]
    assert en.Ensemble(fields[0], 1, seed=1)[0].identical(en.Ensemble(fields[1], 1, seed=1)[0])


def test_the_standard_error_of_a_facies_is_the_binomial_one():
    facies = en.Facies([en.Exponential(length=2)], en.Grid(x=range(4)), proportions={"shale": 0.3, "sand": None})
    members = en.Ensemble(facies, 50, seed=1)
    share = (members[:] == 0).mean("realization")
    error = members.statistics().facies_probability_stderr.sel(facies="shale")
    np.testing.assert_allclose(error, np.sqrt(share * (1 - share) / 50))
