"""One small problem for every named method, kind of embedding, way of refinement and way of conditioning.

This file uses the public interface alone, so that it runs unchanged on commit 4801b96 and on every later one.
"""

from dataclasses import dataclass, field

import numpy as np

import ensemble as en

SEED, REALIZATIONS = 20261222, [0, 3]


@dataclass(frozen=True)
class Case:
    covariance: object
    grid: object
    method: object
    # Words that the release's own account of its set-up must hold. Recording checks them.
    ways: str
    options: dict = field(default_factory=dict)
    levels: int = 0
    window: dict | None = None
    # Signs and ranks of eigenvectors differ between LAPACK builds, and so may the values of such a case.
    uses_eigenvectors: bool = False
    # Its set-up files are megabytes, so a smaller case stands for it among the stored runs.
    is_large: bool = False

    def members(self, count=4):
        random_field = en.RandomField(self.covariance, self.grid, method=self.method, **self.options)
        return en.Ensemble(random_field, count, SEED).refine(self.levels, self.window)


def even(*sizes):
    axes = zip("xyz", sizes, (0.2, -0.25, 0.3), strict=False)
    return en.Grid(**{name: step * np.arange(size) for name, size, step in axes})


def wells(grid, count, between=True, **columns):
    """The first is on a node; with `between`, the others are not."""
    places = grid.positions(np.arange(count) * 7919 % grid.size)
    table = {}
    for name, nodes, (low, high), turn in zip(grid.names, places, grid.bounds(), (0.618, 0.414, 0.732), strict=False):
        inside = low + (high - low) * (np.arange(count) * turn % 1)
        table[name] = np.r_[nodes[:1], inside[1:]] if between else nodes
    return table | {"value": 1.5 + np.sin(1.0 + np.arange(count))} | columns


def observed(covariance, grid, method, ways, count=5, between=True, options=None, **more):
    options = {"observations": wells(grid, count, between)} | (options or {})
    return Case(covariance, grid, method, ways, options, **more)


LINE, PLANE, BOX = even(9), even(7, 5), even(4, 3, 3)
UNEVEN = en.Grid(x=[0.0, 0.1, 0.5, 0.6], y=[1.0, 0.7, 0.0])
POINTS = en.Points(x=np.linspace(0, 2, 17), y=np.arange(17) * 0.618 % 1)
ROUGH, MARKOV = en.Exponential(length=0.3), en.Exponential(length=1.0, variance=2.0, separable=True)
SMOOTH, ROTATED = en.Gaussian(length=(0.3, 0.35)), en.Matern(nu=1.5, length=(0.4, 0.2), angle=30)
NUGGET, SPHERICAL = en.Nugget(variance=0.1), en.Spherical(length=0.9)
EIGEN = {"uses_eigenvectors": True}
methods = en.methods

METHODS = {
    "arma-exponential": Case(MARKOV, BOX, "arma", "CascadeSampler"),
    "arma-uneven": Case(MARKOV, UNEVEN, "arma", "CascadeSampler"),
    "arma-designed": Case(SMOOTH, PLANE, "arma", "FilterSampler"),
    "arma-order": Case(en.Gaussian(length=0.4), LINE, methods.Arma(order=4, numerator=(1, -0.2)), "FilterSampler"),
    "cholesky": Case(ROTATED, POINTS, "cholesky", "DenseSampler"),
    "cholesky-pivoted": Case(en.Gaussian(length=9.0), even(40), "cholesky", "DenseSampler", **EIGEN),
    "eigen": Case(ROTATED, UNEVEN, "eigen", "DenseSampler", **EIGEN),
    "stepwise": Case(SMOOTH, PLANE, "stepwise", "StepwiseSampler"),
    "stepwise-brownian": Case(en.BrownianMotion(start=-1.0), UNEVEN, "stepwise", "StepwiseSampler"),
    "circulant-pair": Case(ROTATED, PLANE, "circulant-pair", "PairSampler"),
    "random-phase": Case(ROUGH, PLANE, "random-phase", "RandomPhaseSampler"),
    "spectral": Case(ROUGH, PLANE, "spectral", "FourierSampler"),
    "spectral-padded": Case(ROUGH, PLANE, methods.Spectral(padding=3), "FourierSampler"),
    "spectral-periodic": Case(en.Spherical(length=0.5), PLANE, methods.Spectral(periodic=True), "FourierSampler"),
    "spectral-complex": Case(ROUGH, LINE, methods.Spectral(complex=True), "ComplexFourierSampler"),
    "spectral-power": Case(en.PowerSpectrum(lambda k: 1 / (1 + k * k)), LINE, "spectral", "FourierSampler"),
    "expansion": Case(ROTATED, PLANE, methods.KarhunenLoeve(terms=6), "ExpansionSampler"),
    "expansion-separable": Case(SMOOTH, PLANE, methods.KarhunenLoeve(terms=6), "SeparableExpansionSampler"),
    "expansion-gauss": Case(
        ROUGH, LINE, methods.KarhunenLoeve(retained_variance=0.9, quadrature="gauss-legendre", nodes=40), "Expansion"
    ),
    "expansion-krylov": Case(ROTATED, even(40, 30), methods.KarhunenLoeve(terms=4), "Expansion", is_large=True),
}

EMBEDDINGS = {
    "wrapped": Case(en.Gaussian(length=0.3), even(30, 20), "circulant", "wrapped"),
    "mirrored": Case(ROUGH, even(9, 6), "circulant", "mirrored"),
    "mirrored-3d": Case(en.Exponential(length=0.1), BOX, "circulant", "mirrored"),
    "blended": Case(ROTATED, PLANE, "circulant", "blended"),
    "cut-off": Case(en.Exponential(length=2.0), even(9, 9), "circulant", "cut-off"),
    "low-modes": Case(en.Matern(nu=2.5, length=30.0), even(15), "circulant", "Trend", **EIGEN),
    "given-padding": Case(ROTATED, PLANE, methods.Circulant(padding=(2, 1)), "mirrored"),
}

REFINEMENTS = {
    "markov": Case(MARKOV, PLANE, "arma", "markov", levels=2),
    "by-axis": Case(SMOOTH, PLANE, "stepwise", "by_axis", levels=1, **EIGEN),
    "aliases": Case(ROTATED + NUGGET, even(6, 5), "circulant", "aliases", levels=2),
    "traced": Case(ROUGH, even(6, 5), "cholesky", "traced_aliases DenseSolver", levels=1),
    "traced-iterative": Case(ROUGH, even(40, 32), "cholesky", "IterativeSolver", levels=1, is_large=True),
    "dense-refinement": Case(ROTATED, UNEVEN, "cholesky", "DenseStage", levels=1, **EIGEN),
    "window-markov": Case(MARKOV, even(9, 8), "arma", "markov", levels=2, window={"x": (0.4, 0.8)}),
    "window": Case(ROUGH, even(30), "circulant", "", levels=1, window={"x": (2.0, 2.6)}, **EIGEN),
    "window-traced": Case(ROUGH, even(24, 4), "circulant", "traced_aliases", levels=1, window={"x": (0.0, 0.4)}),
}

ERRORS = {"observations": wells(PLANE, 5, error=[0.0, 0.1, 0.0, 0.3, 0.2]), "mean": lambda x: 1 + x}
CONDITIONING = {
    "on-nodes": observed(ROUGH, PLANE, "circulant", "cross", between=False, options={"mean": 1.0}),
    "between-nodes": observed(ROUGH + NUGGET, PLANE, "circulant", "cross"),
    "with-errors": Case(ROTATED, PLANE, "cholesky", "cross", ERRORS),
    "on-points": observed(ROUGH, POINTS, "cholesky", "cross", options={"transform": "lognormal"}),
    "normal-scores": observed(ROUGH, UNEVEN, "cholesky", "Interpolation", options={"transform": "normal-score"}),
    "many-markov": observed(MARKOV, even(24, 20), "arma", "ByRecursion", 310, False, is_large=True),
    "many-separable": observed(
        en.Spherical(length=0.9, separable=True), even(24, 20), "stepwise", "ByFactors", 310, False, is_large=True
    ),
    "many-fft": observed(ROUGH, even(24, 20), "circulant", "Convolution", 310, False, is_large=True),
    "many-large-fft": observed(ROUGH, even(190, 180), "circulant", "ByTransform", 310, False, is_large=True),
    "boxes": observed(ROUGH, even(90, 80), "circulant", "cross", 4, is_large=True),
    "all-nodes": observed(ROUGH + NUGGET, even(70, 60), "circulant", "cross", 4, is_large=True),
    "padded": observed(ROUGH + NUGGET, even(260, 256), "circulant", "PaddedSampler", is_large=True),
    "on-torus": observed(SPHERICAL + NUGGET, even(260, 256), "circulant", "PaddedSampler inverse", is_large=True),
    "levels-markov": observed(MARKOV, PLANE, "arma", "FinerLevel ByRecursion", levels=2),
    "levels-fft": observed(ROUGH, PLANE, "circulant", "FinerLevel Convolution", levels=1),
    "levels-separable": observed(SMOOTH, PLANE, "stepwise", "FinerLevel ByFactors", levels=1, **EIGEN),
    "levels-dense": observed(ROUGH, UNEVEN, "cholesky", "FinerLevel ByMatrix", levels=1, **EIGEN),
    "levels-window": observed(MARKOV, even(9, 8), "arma", "FinerLevel", levels=1, window={"x": (0.4, 0.8)}),
}

OTHERS = {
    "physical-lognormal": Case(ROUGH, LINE, "cholesky", "", {"transform": en.Lognormal(mean=2e-5, std=1.6e-5)}),
    "categories": Case(ROUGH, PLANE, "circulant", "Steps", {"transform": en.Categories(proportions=(0.3, 0.7))}),
    "own-transform": Case(ROUGH, LINE, "circulant", "FunctionMap", {"transform": np.tanh}),
    "given-tolerance": Case(ROTATED, PLANE, "circulant", "", {"tolerance": 1e-2}),
    "automatic": observed(ROUGH, PLANE, "auto", "", options={"tolerance": 1e-6}),
}

CASES = METHODS | EMBEDDINGS | REFINEMENTS | CONDITIONING | OTHERS

# The stored runs. Those marked large were made with the release's size thresholds lowered, to keep their files small.
STORED = {name: case for name, case in CASES.items() if not case.is_large} | {
    "rounded-axis": Case(ROUGH, en.Grid(x=np.round(10 + np.arange(9) / 12, 6), y=[0.0, 0.3]), "auto", "", levels=1),
    "no-options": observed(ROUGH, PLANE, "auto", ""),
    "padded": observed(ROUGH + NUGGET, PLANE, "circulant", "PaddedSampler ByTransform", is_large=True),
    "on-torus": observed(SPHERICAL + NUGGET, PLANE, "auto", "PaddedSampler inverse", is_large=True),
    "traced-iterative": Case(ROUGH, PLANE, "cholesky", "IterativeSolver", levels=1, is_large=True),
    "many-markov": observed(MARKOV, PLANE, "arma", "ByRecursion", is_large=True),
}
STORED_COUNT, EXTENDED_COUNT = 3, 5
STORED_OPTIONS = {"block_size": 2, "report": False, "workers": 1}


def corrected_cases():
    """Those of stored runs whose problem a new run treats or records otherwise."""
    tied = {"transform": "normal-score", "observations": {"x": [0.5, 2.5, 4.5, 6.5], "value": [0.0, 0.0, 1.0, 2.0]}}
    cube = en.Grid(x=[0.0, 1.0], y=[0.0, 1.0], z=[0.0, 1.0], units="km", crs="EPSG:7415")
    return {
        "tied-scores": Case(en.Exponential(length=10), en.Grid(x=range(8)), "auto", "", tied),
        "axis-labels": Case(en.Nugget(), cube, "auto", ""),
        "listed-points": Case(en.Nugget(), en.Points(x=np.arange(1001.0)), "cholesky", ""),
    }


def some_values(fields):
    """Up to 48 nodes of each realization, spread over the grid, and each realization's sum."""
    flat = np.asarray(fields).reshape(len(fields), -1)
    nodes = np.unique(np.linspace(0, flat.shape[1] - 1, 48).astype(int))
    return np.column_stack([flat[:, nodes], flat.sum(axis=1) / np.sqrt(flat.shape[1])])


def fresh_values(name):
    if name == "refine-function":
        coarse = CASES["mirrored"].members()[REALIZATIONS]
        return some_values(en.refine(coarse, ROUGH, seed=SEED))
    return some_values(CASES[name].members()[REALIZATIONS])


FRESH = [*CASES, "refine-function"]
