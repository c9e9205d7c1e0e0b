"""A design leaves the law of each realization as it is, and controls the averages that it aims at."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from exact import UnitNoise, covariance_of
from hypothesis import given, settings
from hypothesis import strategies as st
from samplers import GLOBE, GRID, MODEL, PLACES, SAMPLED, field_of, grid_of
from scipy import special
from scipy.stats import qmc

import ensemble as en
from ensemble.core.saving import from_bytes, to_bytes
from ensemble.fields.design import directions as set_up
from ensemble.fields.transpose import transpose
from ensemble.numerics.noise import NoNoise, PhiloxNoise
from ensemble.sampling.designs.design import Design
from ensemble.sampling.designs.normal_quantiles import normal_quantiles
from ensemble.sampling.designs.sobol import BITS, direction_numbers, hashed, scrambled_points

WELLS = {"x": [1.0, 3.3, 4.1, 0.4], "y": [1.0, 2.2, 0.3, 3.6], "value": [0.5, 1.5, -1.0, 0.2]}
NOISY = en.Observations(WELLS, error=0.2)
BOTH = en.Exponential(length=2.0, variance=[[1e-4, -0.05], [-0.05, 100.0]]) + en.Nugget(variance=[[1e-5, 0], [0, 9]])
TWO = {"x": WELLS["x"], "y": WELLS["y"], "c": [0.01, np.nan, 0.0, 0.02], "phi": [3.0, -4.0, np.nan, 1.0]}
MASKED = en.Grid(x=np.arange(6.0), y=np.arange(5.0), mask=np.arange(30).reshape(5, 6) % 7 > 0)
COMBINED = {
    "mask": lambda: en.RandomField(MODEL, MASKED, method="circulant"),
    "wells": lambda: en.RandomField(MODEL, GRID, mean=1.0, observations=WELLS, method="circulant"),
    "trend": lambda: en.RandomField(MODEL, GRID, mean=en.Trend(degree=1), observations=NOISY),
    "wells at points": lambda: en.RandomField(MODEL + en.Nugget(), PLACES, observations=NOISY, method="scattered"),
    "wells on the globe": lambda: en.RandomField(
        en.Exponential(length=4000.0), GLOBE, observations={"lon": [10, 90], "lat": [5, 15], "value": [1, 2]}
    ),
    "variables": lambda: en.RandomField(BOTH, GRID, variables=["c", "phi"]),
    "cokriging": lambda: en.RandomField(BOTH, GRID, variables=["c", "phi"], observations=TWO),
}
SMALL = [name for name in SAMPLED if not name.startswith(("multiscale", "power", "scattered"))]


def generator_of(field, levels=0):
    members = en.Ensemble(field, 1, seed=1, design="sobol")
    return (members.refine(levels) if levels else members)._generator


@dataclass(frozen=True)
class Unit(UnitNoise):
    seed: int = 0
    are_rows_independent = False


class UnitDesign(Design):
    """Its Sobol' normals are further values of the unit noise. Each point's are independent standard normals."""

    def normals(self, noise, count, level):
        noise.stream(level, 15).fill(values := np.empty((count, self.levels[level].count)))
        return values


def covariances(generator, level=0):
    """Those of all levels together: with the design, and without."""

    def of(own):
        def fields(noise, count, kind=Unit):
            levels = own.gaussian(kind(**vars(noise)) if kind is Unit else noise, count, level)
            return np.hstack([np.ascontiguousarray(item).reshape(count, -1).view(float) for item in levels])

        mean = fields(NoNoise(0), 1, None)
        return covariance_of(lambda noise, count: fields(noise, count) - mean)

    return of(replace(generator, design=UnitDesign(**vars(generator.design)))), of(generator.independent())


def assert_same_law(generator, level=0):
    moved, plain = covariances(generator, level)
    scales = np.sqrt(plain.diagonal() + 1e-9 * plain.max())
    assert np.abs((moved - plain) / np.outer(scales, scales)).max() < 1e-9


@pytest.mark.parametrize("name", SMALL)
def test_each_sampler_keeps_the_covariance_that_it_really_has(name):
    assert_same_law(generator_of(field_of(name)))


@pytest.mark.slow
@pytest.mark.parametrize("name", COMBINED)
def test_observations_variables_and_finer_levels_keep_theirs(name):
    level = int(name in ("mask", "wells", "trend", "cokriging"))
    generator = generator_of(COMBINED[name](), level)
    assert all(own.count for own in generator.design.levels)
    assert_same_law(generator, level)


def test_the_check_sees_directions_that_are_not_orthonormal():
    generator = generator_of(field_of("truncated"))
    (own,) = generator.design.levels
    wrong = replace(own, streams=tuple(replace(item, weights=1.01 * item.weights) for item in own.streams))
    moved, plain = covariances(replace(generator, design=Design(8, (wrong,))))
    assert np.abs(moved - plain).max() > 0.01


WIDE = {
    "padded": lambda: en.RandomField(
        en.Matern(nu=1.5, length=9.0) + en.Nugget(variance=0.1),
        grid_of(300, 260),
        observations=dict(zip(("x", "y", "value"), np.random.default_rng(0).uniform(0, 259, (3, 70)), strict=True)),
    )
}


@pytest.mark.parametrize("name", COMBINED | WIDE)
def test_the_sensitivities_are_the_transpose_of_the_whole_field(name):
    generator = (COMBINED | WIDE)[name]()._definition.generator
    fields = generator.gaussian(PhiloxNoise(3), 2, 0)[0] - generator.gaussian(NoNoise(0), 1, 0)[0]
    weights = np.random.default_rng(0).normal(size=(3, fields[0].size))
    found = 0
    for purpose, rows in transpose(generator, weights.reshape(3, len(generator.variables) or 1, -1)).items():
        PhiloxNoise(3, 0, int(purpose)).fill(noise := np.empty((2, rows.shape[1])))
        found += rows @ noise.T
    wanted = weights @ fields.reshape(2, -1).T
    assert found == pytest.approx(wanted, abs=1e-6 * np.abs(wanted).max())


def gain_on_the_average(members):
    """The variance of the mean of independent realizations, over that of a scrambling's."""
    averages = np.nanmean(members[:].values.real.reshape(len(members), -1), axis=1).reshape(-1, 8)
    return averages.var() / len(averages) / averages.mean(axis=0).var(ddof=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SAMPLED if name != "multiscale, rotated"])
def test_each_sampler_spreads_the_average_evenly(name):
    assert gain_on_the_average(en.Ensemble(field_of(name), 256, seed=1, design="sobol")) > 15


def test_independent_realizations_do_not():
    assert gain_on_the_average(en.Ensemble(field_of("circulant"), 256, seed=1)) < 5


@pytest.mark.parametrize("name", ["multiscale", "cascade"])
def test_a_large_domain_keeps_only_the_weights_that_matter(name, monkeypatch):
    monkeypatch.setattr(set_up, "MOST_DESIGN_WEIGHTS", most := field_of(name).sampler.noise_size * 3)
    members = en.Ensemble(field_of(name), 256, seed=1, design="sobol")
    ((stream,),) = (own.streams for own in members._generator.design.levels)
    assert stream.weights.size <= most
    assert stream.weights @ stream.weights.T == pytest.approx(np.eye(len(stream.weights)), abs=1e-13)
    assert gain_on_the_average(members) > 15


def test_intervals_and_random_phases_keep_their_laws_too():
    limits = en.Observations({"x": [1.0], "y": [1.0], "low": [0.0], "high": [np.inf]}, lower="low", upper="high")
    field = en.RandomField(MODEL, GRID, mean=0.0, observations=limits)
    at_well = en.Ensemble(field, 1024, seed=1, design="sobol")[:].values[:, 1, 1]
    assert at_well.min() >= 0
    assert at_well.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=4 * 0.603 / 32)
    phases = en.RandomField(MODEL, GRID, method="random-phase")
    assert en.Ensemble(phases, 512, seed=1, design="sobol").statistics().verdict == "agrees"


@settings(max_examples=15)
@given(st.sampled_from(["pair", "cascade", "scattered"]), st.integers(0, 2**31 - 20), st.integers(0, 2**64 - 1))
def test_a_realization_keeps_its_bits_in_any_batch_and_when_stored(name, first, seed):
    generator = STORED.get(name) or STORED.setdefault(name, generator_of(field_of(name)))
    together = generator.realize(PhiloxNoise(seed, first), 19)[0]
    alone = from_bytes(to_bytes(generator)).realize(PhiloxNoise(seed, first + 13), 1)[0]
    assert np.array_equal(together[13:14], alone)


STORED = {}


@pytest.mark.slow
def test_refining_keeps_the_coarse_values_and_the_observations():
    field = en.RandomField(MODEL, GRID, transform="lognormal", observations=WELLS | {"value": [2, 1, 3, 0.5]})
    members = en.Ensemble(field, 9, seed=2, design="sobol")
    once, twice = members.refine(1), members.refine(2)[:].values
    assert np.array_equal(twice, once.refine(1)[:].values)
    assert np.array_equal(twice[:, ::2, ::2], once[:].values)
    assert np.array_equal(twice[:, ::4, ::4], members[:].values)
    assert twice[:, 4, 4] == pytest.approx(2)


def test_the_scrambled_points_are_a_net_like_scipys():
    count, directions = 256, direction_numbers()[:, :40]
    points = scrambled_points(np.arange(count), np.repeat(hashed(5), count), directions)
    plain = qmc.Sobol(40, scramble=False).random(count)
    for dimension in range(40):  # boxes of 16 × 16 hold the same numbers of points
        boxes = [np.bincount((16 * own[:, [0, dimension]]).astype(int) @ [16, 1], None, 256) for own in (points, plain)]
        assert sorted(boxes[0]) == sorted(boxes[1])
    assert (np.arange(count) == np.sort((count * points).astype(int), axis=0).T).all()


@pytest.mark.parametrize("number", [0, 5, 2**BITS + 5])
def test_one_point_is_uniform_over_the_scramblings(number):
    points = scrambled_points(np.full(count := 4096, number), hashed(np.arange(count)), direction_numbers()[:, :3])
    boxes = np.bincount((4 * points).astype(int) @ [16, 4, 1], None, 64)
    assert special.chdtrc(63, ((boxes - 64) ** 2).sum() / 64) > 1e-3


def test_the_normal_quantiles_are_scipys():
    tails = 2.0 ** -np.linspace(1, 53, 2000)
    shares = np.concatenate([tails, 1 - tails])
    assert normal_quantiles(shares) == pytest.approx(special.ndtri(shares), rel=1e-14, abs=1e-16)


def test_the_points_never_change():
    """Stored runs and users' seeds depend on these bits, and on SciPy's table behind them."""
    assert int(np.bitwise_xor.reduce(hashed(direction_numbers().ravel(), np.arange(BITS * 256)))) == 2590934196737425972
    assert generator_of(field_of("cascade")).design.normals(PhiloxNoise(1, 1003), 1, 0)[0, [0, 29]].tolist() == [
        -0.9933589797568081,
        0.14991984332640082,
    ]
