"""Covariance models, with their formulas as docs/methods.md gives them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

from crossing.chance import Ingredients, call, rounded

MODELS = Ingredients()
# Places closer than this share of the site are one place: they differ by the rounding of their coordinates.
SAME_PLACE = 1e-8
# The constant A of a power variogram is at most this many times the variogram across the site, for α up to 1.5.
POWER_LEVEL = 40


def _matern(r, nu):
    s = math.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) * s**nu * special.kv(nu, s) / special.gamma(nu), 1)


def _within_range(formula):
    return lambda r: formula(np.minimum(r, 1))


CORRELATIONS = {
    "Exponential": lambda r: np.exp(-r),
    "Gaussian": lambda r: np.exp(-(r**2)),
    "Matern": _matern,
    "Stable": lambda r, alpha: np.exp(-(r**alpha)),
    "RationalQuadratic": lambda r, alpha: (1 + r**2 / (2 * alpha)) ** -alpha,
    "Spherical": _within_range(lambda r: 1 - 1.5 * r + 0.5 * r**3),
    "Cubic": _within_range(lambda r: 1 - 7 * r**2 + 35 / 4 * r**3 - 7 / 2 * r**5 + 3 / 4 * r**7),
    "Wendland": _within_range(lambda r: (1 - r) ** 4 * (1 + 4 * r)),
    "Circular": _within_range(lambda r: 2 / np.pi * (np.arccos(r) - r * np.sqrt(1 - r**2))),
    "HoleEffect": lambda r: np.sinc(r / np.pi),
    "Bessel": special.j0,
}
SHAPES = {
    "Matern": ("nu", [0.3, 0.5, 0.8, 1.5, 2.5, 4.0]),
    "Stable": ("alpha", [0.6, 1.0, 1.5, 2.0]),
    "RationalQuadratic": ("alpha", [0.5, 1.0, 3.0]),
}
COMMON = ["Exponential", "Exponential", "Gaussian", "Matern", "Spherical"]


@dataclass(frozen=True)
class Structure:
    """One term of a sum. `between` takes two arrays of positions, and gives its covariances for a variance of 1."""

    write: Callable  # the code, for a variance
    between: Callable
    traits: frozenset = frozenset()
    variance: np.ndarray | None = None  # a matrix, also for one variable


def _lags(site, first, second):
    lags = first[:, None] - second[None]
    return np.where(np.abs(lags) > SAME_PLACE * _spans(site), lags, 0)


def _spans(site):
    if site.is_globe:
        return np.ptp(site.in_space(site.nodes), axis=0).max(keepdims=True)
    return site.extent


def _geometry(chance, site, may_be_infinite=True):
    """The keywords `length` and `angle`, and the matrix that takes a lag to multiples of the lengths."""
    spans = _spans(site)
    count = len(spans)
    share = chance.size(0.05, 2)
    if count == 1 or chance.happens(0.3):
        length = rounded(share * max(spans))
        return {"length": length}, np.eye(3 if site.is_globe else count) / length
    lengths = [rounded(share * span * chance.size(0.5, 2)) for span in spans]
    if may_be_infinite and chance.happens(0.25):
        for axis in chance.generator.permutation(count)[: chance.whole(1, count - 1)]:
            lengths[axis] = math.inf
    if not chance.happens(0.1 if math.inf in lengths else 0.45):
        return {"length": lengths}, np.diag(1 / np.array(lengths))
    angles = [chance.pick([90.0, 30.0, chance.number(-180, 180)]), 0.0, 0.0]
    angle = angles[0]
    if count == 3 and chance.happens(0.6):
        angles[1:] = chance.number(-90, 90), chance.number(-90, 90)
        angle = angles
    directions = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()[:count, :count]
    return {"length": lengths, "angle": angle}, directions.round(15) / np.array(lengths)


@MODELS.add(weight=14)
def radial(chance, site):
    name = chance.pick(COMMON if chance.happens(0.5) else list(CORRELATIONS))
    keywords, scaling = _geometry(chance, site)
    finite_axes = np.count_nonzero(scaling.any(axis=0))
    is_separable = not site.is_globe and chance.happens(0.2)
    if name in ("Circular", "Bessel") and finite_axes > 2 and not is_separable:
        return None
    shape = {}
    if name in SHAPES:
        key, options = SHAPES[name]
        shape[key] = chance.pick(options)

    def between(first, second):
        scaled = _lags(site, first, second) @ scaling
        if is_separable:
            return CORRELATIONS[name](np.abs(scaled), **shape).prod(axis=-1)
        return CORRELATIONS[name](np.linalg.norm(scaled, axis=-1), **shape)

    def write(variance):
        return call(f"en.{name}", **shape, **keywords, separable=is_separable or None, variance=variance)

    holds = {
        name: True,
        "separable": (is_separable or name == "Gaussian") and "angle" not in keywords and not site.is_globe,
        "infinite": finite_axes < len(scaling),
        "rotated": "angle" in keywords,
        "undamped": name in ("HoleEffect", "Bessel"),
    }
    return Structure(write, between, frozenset(trait for trait in holds if holds[trait]))


@MODELS.add(weight=2)
def product(chance, site):
    left = radial(chance, site)
    right = radial(chance, site)
    if left is None or right is None:
        return None
    return Structure(
        lambda variance: f"{left.write(variance / 4)} * {right.write(4.0)}",
        lambda first, second: left.between(first, second) * right.between(first, second),
        (left.traits | right.traits | {"product"}) - {"separable"},
    )


@MODELS.add(weight=0.3)
def nugget(chance, site):
    return Structure(
        lambda variance: call("en.Nugget", variance=variance),
        lambda first, second: np.where(_lags(site, first, second).any(axis=-1), 0.0, 1.0),
        frozenset({"nugget"}),
    )


@MODELS.add(weight=1)
def power(chance, site):
    """As A − γ. Nothing that is compared depends on A, but the stated error is a share of it."""
    keywords, scaling = _geometry(chance, site, may_be_infinite=False)
    alpha = chance.pick([0.5, 1.0, 1.5])
    sides = np.full(3, _spans(site)[0]) if site.is_globe else site.extent
    across = np.linalg.norm(2 * sides @ np.abs(scaling)) ** alpha
    factor = rounded(1 / across)

    def between(first, second):
        return POWER_LEVEL - factor * np.linalg.norm(_lags(site, first, second) @ scaling, axis=-1) ** alpha

    def write(variance):
        return call("en.Power", alpha=alpha, **keywords, variance=factor * variance)

    return Structure(write, between, frozenset({"power"}))


@MODELS.add(weight=1)
def brownian(chance, site):
    if site.is_globe or len(site.nodes) > 300:
        return None
    start = site.low.min() - chance.pick([0, 1]) * site.extent.max()
    stop = chance.pick([math.inf, site.nodes.max() + site.extent.max()])

    def sheet(first, second):
        s = np.clip(first, start, stop)[:, None] - start
        t = np.clip(second, start, stop)[None] - start
        return (np.minimum(s, t) - s * t / (stop - start)).prod(axis=-1)

    largest = sheet(site.nodes, site.nodes).diagonal()[site.exists].max()
    if not largest > 0:
        return None
    factor = rounded(1 / largest)

    def write(variance):
        if stop == math.inf:
            return call("en.BrownianMotion", start=start, variance=factor * variance)
        return call("en.BrownianBridge", start=start, stop=stop, variance=factor * variance)

    return Structure(write, lambda first, second: factor * sheet(first, second), frozenset({"not stationary"}))


@MODELS.add(weight=0.6)
def users_function(chance, site):
    if site.is_globe:
        return None
    lengths = [rounded(span * chance.size(0.1, 1)) for span in site.extent]
    squares = " + ".join(f"(d{name} / {length}) ** 2" for name, length in zip(site.names, lengths, strict=True))
    arguments = ", ".join(f"d{name}" for name in site.names)
    return Structure(
        lambda variance: f"en.Custom(lambda {arguments}: {float(variance)} * np.exp(-np.sqrt({squares})))",
        lambda first, second: np.exp(-np.linalg.norm(_lags(site, first, second) / lengths, axis=-1)),
        frozenset({"custom"}),
    )


def draw_model(chance, site, deviations):
    """A sum of structures, for variables that have about those standard deviations."""
    count = chance.pick([1, 1, 1, 1, 2, 2, 3])
    # A product and a user's function have no place for a matrix.
    barred = {"product", "custom", "power"} if len(deviations) > 1 else set()
    structures = []
    while len(structures) < count:
        structure = MODELS.draw(chance, site)
        if not structure.traits & barred:
            structures.append(_with_variance(chance, structure, deviations / math.sqrt(count), not structures))
    if chance.happens(0.25):
        structures.append(_with_variance(chance, nugget(chance, site), deviations * chance.size(0.03, 0.7), False))
    return structures


def _with_variance(chance, structure, deviations, needs_all):
    """The matrix may be singular. Unless it `needs_all` variables, it may also leave one out."""
    count = len(deviations)
    mixing = chance.generator.normal(size=(count, chance.whole(1, count + 1)))
    mixing *= (deviations / np.linalg.norm(mixing, axis=1))[:, None]
    if count > 1 and not needs_all and chance.happens(0.3):
        mixing[chance.whole(0, count - 1)] = 0
    matrix = mixing @ mixing.T
    return replace(structure, variance=matrix if count > 1 else np.array([[rounded(matrix.item())]]))
