"""Scattered places and sublattices, against the dense covariance matrix."""

import numpy as np
import pytest
from exact import true_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.numerics.arrays import slabs
from ensemble.sampling.choice import Auto, pose
from ensemble.sampling.scattered.method import scattered_sampler


def uniform(count, ndim):
    return np.random.default_rng(0).uniform(0, 1, (ndim, count))


def graded(count, ndim):
    """As the cells of a mesh that is a thousand times finer at a well."""
    rng = np.random.default_rng(1)
    directions = rng.normal(size=(ndim, count))
    return directions / np.linalg.norm(directions, axis=0) * 10 ** rng.uniform(-3.3, -0.3, count)


def field_at(places, covariance, **options):
    return en.RandomField(covariance, en.Points(*places), method="scattered", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "places", "most"),
    [
        (en.Exponential(length=0.1), uniform(100, 1), 1e-6),
        (en.Exponential(length=(0.3, 0.1), angle=30) + en.Nugget(variance=0.2), uniform(150, 2), 1e-4),
        (en.Matern(nu=1.5, length=0.1) + en.Exponential(length=0.03), uniform(150, 2), 1e-4),
        (en.Exponential(length=0.1), graded(150, 2), 1e-4),
        (en.Spherical(length=0.3), uniform(150, 2), 2e-3),
        (en.Nugget(variance=2.0), uniform(20, 3), 1e-12),
    ],
    ids=["line", "rotated-with-nugget", "sum", "graded", "spherical", "nugget"],
)
def test_the_stated_error_is_close_to_that_of_the_dense_matrix(covariance, places, most):
    field = field_at(places, covariance)
    error, stated = true_error(field), field.sampler.covariance_error
    assert error <= most
    assert error <= 2 * stated + 1e-12
    assert stated <= 10 * error + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "places", "most"),
    [
        (en.Exponential(length=0.1), uniform(2500, 2), 1e-4),
        (en.Matern(nu=1.0, length=0.2), graded(1500, 2), 1e-4),
        (en.Exponential(length=(0.4, 0.2, 0.1), angle=(20, 10, 0)), uniform(1500, 3), 2e-3),
    ],
    ids=["plane", "graded", "box"],
)
def test_the_error_of_a_few_rows_stands_for_all_rows(covariance, places, most):
    problem = en.RandomField(covariance, en.Points(*places[:, :3]), method="cholesky")._definition.problem
    sampler, product = scattered_sampler(problem, places.T)
    rows = np.arange(0, places.shape[1], 10)
    wanted = covariance.between([axis[rows, None] for axis in places], list(places))
    error = np.abs(product(np.eye(places.shape[1])[rows]) - wanted).max()
    assert error <= 2 * sampler.covariance_error
    assert sampler.covariance_error <= most


def test_the_product_is_the_covariance_that_is_sampled():
    covariance, places = en.Exponential(length=0.1) + en.Nugget(variance=0.1), uniform(40, 2)
    sampler, product = scattered_sampler(en.RandomField(covariance, en.Points(*places))._definition.problem, places.T)
    rows = sampler.apply(np.eye(sampler.noise_size))
    assert np.abs(rows.T @ rows - product(np.eye(40))).max() < 1e-12


@settings(max_examples=8)
@given(st.lists(st.integers(0, 60), min_size=1, max_size=25), st.floats(0.5, 100), st.floats(0, 1))
def test_any_places_on_a_line_in_a_plane(steps, length, nugget):
    covariance = en.Exponential(length=length) + en.Nugget(variance=nugget + 0.01)
    assert true_error(field_at([np.array(steps, float), np.full(len(steps), 5e6)], covariance)) < 1e-5


def test_coincident_places_share_their_value_and_batches_change_no_bit():
    places = np.tile(uniform(60, 2), 2)
    members = en.Ensemble(field_at(places, en.Exponential(length=0.2) + en.Nugget(variance=0.3)), 5, seed=1)
    fields = members[:]
    assert_array_equal(fields[:, :60], fields[:, 60:].values)
    assert_array_equal(members[3], fields[3])
    assert members.to_xarray().attrs["covariance_error_kind"] == "measured"


def test_auto_takes_it_only_past_the_dense_limit():
    covariance = en.Exponential(length=0.1) + en.Nugget(variance=0.1)
    small = en.Ensemble(en.RandomField(covariance, en.Points(*uniform(200, 2))), 1)
    assert (small.field.sampler.name, small.to_xarray().attrs["covariance_error_kind"]) == ("cholesky", "bound")
    large = en.RandomField(covariance, en.Points(*uniform(20_001, 1)))
    assert large.sampler.name == "scattered"
    assert large.sampler.covariance_error < 1e-5


def test_refusals_name_a_way_out():
    with pytest.raises(en.InputError, match=r"needs a stationary covariance.*cholesky"):
        field_at(uniform(10, 1), en.BrownianMotion())
    with pytest.raises(en.InputError, match="give a tolerance of"):
        field_at(uniform(200, 2), en.Spherical(length=0.3), tolerance=1e-12)


def test_work_is_cut_up_also_where_its_size_passes_a_32_bit_count():
    assert next(slabs((100_000, np.int32(33), np.int32(1000)), 2**16)) == slice(0, 1)


@pytest.mark.slow
def test_auto_reaches_its_target_where_places_crowd():
    """In batches that spanned many scales, the first places of the crowd found no earlier neighbours."""
    rng = np.random.default_rng(0)
    radii = 300 * rng.random(6000) ** 3
    angles = rng.uniform(0, 2 * np.pi, 6000)
    places = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    model = en.Exponential(length=(60, 15))
    sampler = scattered_sampler(pose(Auto(), model, en.Points(*places.T), None), places)[0]
    assert sampler.covariance_error < 1e-4
    crowd = np.argsort(radii)[:1500:100]
    rows = sampler.adjoint(1.0 * (crowd[:, None] == np.arange(6000)))
    assert np.abs(rows @ rows.T - model.matrix(en.Points(*places[crowd].T))).max() < 1e-4
