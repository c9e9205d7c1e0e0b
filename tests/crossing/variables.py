"""What each variable has of its own: a transform, a mean and observations."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from crossing.chance import Ingredients, call, literal, rounded

TRANSFORMS = Ingredients()
MEANS = Ingredients()
PLACES = Ingredients()


@dataclass(frozen=True)
class Transform:
    """Its functions take values, and the standard deviation of the Gaussian field."""

    code: str | None
    deviation: float  # that which the covariance is to have, roughly
    forward: Callable
    inverse: Callable | None = None  # if it loses nothing
    centre: float = 0.0  # a fitting mean of the Gaussian field
    sets_distribution: bool = False
    logarithm: Callable | None = None  # if it is lognormal: the logarithm of a value, which is linear in the field
    observable: tuple | None = (-math.inf, math.inf)  # where a value tells the Gaussian one, in standard deviations


@TRANSFORMS.add(weight=10)
def no_transform(chance):
    deviation = chance.unit() * chance.size(0.5, 2)
    centre = rounded(deviation * chance.pick([0, 1, -3, 300]))
    return Transform(None, deviation, lambda f, _: f, lambda v, _: v, centre)


@TRANSFORMS.add(weight=3)
def lognormal(chance):
    return Transform(
        '"lognormal"',
        chance.size(0.1, 1),
        lambda f, _: np.exp(f),
        lambda v, _: np.log(v),
        rounded(math.log(chance.unit())),
        logarithm=lambda f, _: f,
    )


@TRANSFORMS.add(weight=1.5)
def physical_lognormal(chance):
    mean = chance.unit() * 2
    std = rounded(mean * chance.size(0.1, 1.5))
    spread = math.sqrt(math.log1p((std / mean) ** 2))
    middle = math.log(mean) - spread**2 / 2
    return Transform(
        call("en.Lognormal", mean=mean, std=std),
        chance.pick([1.0, 0.3, std]),
        lambda f, deviation: np.exp(middle + spread * f / deviation),
        lambda v, deviation: (np.log(v) - middle) * deviation / spread,
        sets_distribution=True,
        logarithm=lambda f, deviation: middle + spread * f / deviation,
    )


@TRANSFORMS.add(weight=1)
def users_transform(chance):
    unit = chance.unit()
    code = call(
        "en.FunctionTransform", function=f"lambda f: {unit} * np.sinh(f)", inverse=f"lambda v: np.arcsinh(v / {unit})"
    )
    return Transform(code, chance.size(0.3, 1), lambda f, _: unit * np.sinh(f), lambda v, _: np.arcsinh(v / unit))


@TRANSFORMS.add(weight=1)
def normal_scores(chance):
    values = chance.unit() * np.cumsum([chance.size(0.1, 3) for _ in range(chance.whole(5, 12))])
    scores = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    return Transform(
        call("en.NormalScore", values=values),
        chance.pick([1.0, 1.0, 0.6]),
        lambda f, deviation: np.interp(f / deviation, scores, values),
        sets_distribution=True,
        observable=(-1.2, 1.2),
    )


@TRANSFORMS.add(weight=1)
def categories(chance):
    values = chance.unit() * np.array([3.0, 1.0, 7.0])
    deviation = chance.unit()
    if chance.happens(0.5):
        thresholds = deviation * np.array([-0.4, 0.7])
        code = call("en.Categories", thresholds=thresholds, values=values)
        return Transform(code, deviation, lambda f, _: values[np.searchsorted(thresholds, f)], observable=None)
    scores = special.ndtri([0.2, 0.7])
    return Transform(
        call("en.Categories", proportions=[0.2, 0.5, 0.3], values=values),
        deviation,
        lambda f, deviation: values[np.searchsorted(deviation * scores, f)],
        sets_distribution=True,
        observable=None,
    )


@dataclass(frozen=True)
class Mean:
    """Its functions take an array with a row for each place."""

    code: str | None
    known: Callable = lambda places: np.zeros(len(places))
    terms: tuple = ()  # the functions whose coefficients are estimated


def _one(places):
    return np.ones(len(places))


def _wave(chance, site, centre, height):
    """A smooth function of one coordinate, as code and as a function of places."""
    axis = 1 if site.is_globe else chance.whole(0, len(site.names) - 1)
    name = site.names[axis]
    phase = f"({name} - {site.low[axis]}) / {site.extent[axis] / 4}"
    code = f"lambda {name}: {centre} + {rounded(height)} * np.sin({phase})"
    return code, lambda places: eval(code)(places[:, axis])


@MEANS.add(weight=4)
def no_mean(chance, site, transform, is_observed):
    return Mean(None, terms=(_one,) if is_observed else ())


@MEANS.add(weight=3)
def constant_mean(chance, site, transform, is_observed):
    return Mean(literal(transform.centre), lambda places: np.full(len(places), transform.centre))


@MEANS.add(weight=2)
def mean_function(chance, site, transform, is_observed):
    return Mean(*_wave(chance, site, transform.centre, transform.deviation))


@MEANS.add(weight=2)
def mean_array(chance, site, transform, is_observed):
    """It is interpolated linearly, and keeps its edge values."""
    if not site.axes or site.is_globe:
        return None
    shape = tuple(size if chance.happens(0.8) else 1 for size in site.shape)
    code = f"{transform.centre} + {transform.deviation} * np.random.default_rng({chance.whole(0, 999)}).random({shape})"
    interpolate = RegularGridInterpolator(site.axes, np.broadcast_to(eval(code), site.shape).T)
    return Mean(code, lambda places: interpolate(np.clip(places, site.low, site.nodes.max(axis=0))))


@MEANS.add(weight=3)
def trend(chance, site, transform, is_observed):
    if not is_observed:
        return None
    degrees = [chance.pick([0, 1, 1, 2]) for _ in site.names]
    if site.is_globe:
        degrees[0] = 0
    terms = [
        lambda places, powers=powers: (((places - site.low) / site.extent) ** powers).prod(axis=1)
        for powers in itertools.product(*(range(degree + 1) for degree in degrees))
        if sum(powers) <= max(degrees)
    ]
    covariates = None
    if chance.happens(0.4):
        unit = chance.unit()
        code, wave = _wave(chance, site, 0.0, unit)
        covariates = {"wave": code}
        terms.append(lambda places: wave(places) / unit)
    return Mean(call("en.Trend", degree=degrees, covariates=covariates), terms=tuple(terms))


@PLACES.add(weight=3)
def on_a_node(chance, site):
    return chance.pick(site.nodes)


@PLACES.add(weight=1)
def on_a_finer_node(chance, site):
    return chance.pick(site.halved().nodes) if site.axes else None


@PLACES.add(weight=4)
def between_nodes(chance, site):
    return site.low + site.extent * chance.generator.uniform(0, 1, len(site.names)).round(3)


@PLACES.add(weight=1.5)
def outside(chance, site):
    place = between_nodes(chance, site)
    axis = chance.whole(0, len(site.names) - 1)
    place[axis] = site.low[axis] + site.extent[axis] * chance.pick([chance.number(-0.4, 0), chance.number(1, 1.4)])
    if site.is_globe and (abs(place[1]) > 90 or not -180 <= place[0] <= 360):
        return None
    return place


@dataclass(frozen=True)
class Readings:
    """The observations of one variable, on the Gaussian scale."""

    places: np.ndarray
    errors: np.ndarray
    values: np.ndarray
    bounds: tuple | None = None  # if the last is known only to lie between them


@dataclass(frozen=True)
class Variable:
    name: str
    transform: Transform
    mean: Mean
    readings: Readings | None = None


def observations_code(site, variable, deviation):
    """The table, in physical units. An error passes through the transform to first order."""
    readings = variable.readings
    forward = variable.transform.forward
    table = dict(zip(site.names, readings.places.T, strict=True))
    table["value"] = np.array(forward(readings.values, deviation))
    if readings.errors.any():
        step = 1e-30 * deviation  # a complex step gives the slope without cancellation
        table["error"] = readings.errors * forward(readings.values + 1j * step, deviation).imag / step
    if readings.bounds:
        table["value"][-1] = np.nan
        for name, bound in zip(("lower", "upper"), readings.bounds, strict=True):
            table[name] = np.full(len(readings.values), np.nan)
            table[name][-1] = forward(np.float64(bound), deviation) if math.isfinite(bound) else np.nan
    return literal(table)
