"""A small field for each kind of sampler."""

from functools import cache

import numpy as np

import ensemble as en

METHODS = en.methods
MODEL, SEPARABLE = en.Exponential(length=2.0), en.Exponential(length=(2.0, 1.0), separable=True)
PLACES = en.Points(*np.random.default_rng(0).uniform(0, 5, (2, 40)))
GLOBE = en.Grid(lon=np.arange(0.0, 361, 45), lat=[-90, -40, 0, 15, 90])
SCALED = en.Custom(lambda a, b, c, d: (1 + a) * (1 + c) * np.exp(-np.hypot(a - c, b - d)), stationary=False)


def grid_of(*sizes):
    return en.Grid(**{name: np.arange(float(size)) for name, size in zip("xyz", sizes, strict=False)})


GRID = grid_of(6, 5)
SAMPLED = {
    "cholesky": (SCALED, PLACES, "cholesky"),
    "stepwise": (en.Gaussian(length=4.0), GRID, "stepwise"),
    "cascade": (SEPARABLE, GRID, "arma"),
    "filter": (en.Gaussian(length=1.5), GRID, METHODS.Arma(order=2, numerator=[1, -0.2])),
    "circulant": (MODEL, GRID, "circulant"),
    "pair": (en.Exponential(length=(2.0, 1.0), angle=30), GRID, "circulant-pair"),
    "periodic": (MODEL, GRID, "spectral"),
    "complex": (MODEL, GRID, METHODS.Spectral(padding=3, complex=True)),
    "truncated": (MODEL, PLACES, METHODS.KarhunenLoeve(terms=7)),
    "truncated by axis": (SEPARABLE, GRID, METHODS.KarhunenLoeve(terms=7)),
    "sublattice": (MODEL, en.Grid(x=[0.0, 2, 3, 4, 8], y=[0.0, 1, 3]), "sublattice"),
    "layers": (en.Exponential(length=(3, 1), angle=20), en.Grid(x=np.arange(9.0), z=[0, 0.1, 0.5]), "layered"),
    "long layers": (en.Matern(nu=2.5, length=(200, 1)), en.Grid(x=np.arange(40.0), z=[0, 0.1, 0.5]), "layered"),
    "globe": (en.Exponential(length=2000.0), GLOBE, "layered"),
    "scattered": (MODEL + en.Nugget(variance=0.1), PLACES, "scattered"),
    "waves": (en.HoleEffect(length=2.0), grid_of(5, 4, 3), "waves"),
    "zonal": (MODEL + en.Gaussian(length=(np.inf, 2)), GRID, "parts"),
    "zonal product": (en.Gaussian(length=(2, np.inf)) * en.Exponential(length=(np.inf, 2)), GRID, "parts"),
    "power": (en.Power(alpha=1.2, length=(3, 1), angle=30), PLACES, "parts"),
    "multiscale": (en.Exponential(length=20), grid_of(60, 41), "multiscale"),
    "multiscale, rotated": (en.Exponential(length=(20, 8), angle=30), grid_of(50, 41), "multiscale"),
    "multiscale, long": (en.Exponential(length=900), grid_of(9000), "multiscale"),
    "multiscale, 3-d": (en.Exponential(length=1.5), grid_of(12, 10, 9), "multiscale"),
}


@cache
def field_of(name):
    covariance, domain, method = SAMPLED[name]
    return en.RandomField(covariance, domain, method=method)
