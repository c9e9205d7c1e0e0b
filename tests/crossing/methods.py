"""The methods, and the problems that docs/methods.md says each of them serves."""

from dataclasses import replace

import numpy as np


def _stationary(problem):
    return "not stationary" not in problem.traits


def _on_a_lattice(problem):
    return _stationary(problem) and problem.site.is_even


def _dies_out(problem):
    """Whether a torus holds the model."""
    return _stationary(problem) and "undamped" not in problem.traits and not {"infinite", "rotated"} <= problem.traits


def _on_a_torus(problem):
    return _dies_out(problem) and problem.site.is_even


def _separable(problem):
    return bool(problem.site.axes) and len(problem.model) == 1 and "separable" in problem.traits


def _filtered(problem):
    return _separable(problem) and _dies_out(problem) and (problem.site.is_even or "Exponential" in problem.traits)


def _two_scales(problem):
    mixtures = {"Exponential", "Matern", "Gaussian"}
    return _on_a_torus(problem) and "product" not in problem.traits and bool(problem.traits & mixtures)


def _layered(problem):
    site = problem.site
    if site.is_globe:
        return _dies_out(problem) and bool(site.axes) and site.even_axes[0]
    has_even_axis = any(is_even and len(axis) > 1 for is_even, axis in zip(site.even_axes, site.axes, strict=True))
    return _dies_out(problem) and has_even_axis and not site.is_even


def _on_a_sublattice(problem):
    return _dies_out(problem) and "telescoped_grid" in problem.ingredients and not problem.site.is_even


def _waves(problem):
    return len(problem.model) == 1 and "undamped" in problem.traits and not problem.traits & {"product", "separable"}


def _parts(problem):
    return _stationary(problem) and "product" not in problem.traits and bool(problem.traits & {"infinite", "power"})


def _few_nodes(problem):
    """The dense methods take more, but slowly."""
    return len(problem.site.nodes) < 1000


SERVES = {
    "arma": _filtered,
    "stepwise": _separable,
    "circulant": _on_a_torus,
    "circulant-pair": _on_a_torus,
    "random-phase": _on_a_torus,
    "spectral": _on_a_lattice,
    "multiscale": _two_scales,
    "tiled": _on_a_torus,
    "layered": _layered,
    "sublattice": _on_a_sublattice,
    "scattered": _dies_out,
    "waves": _waves,
    "parts": _parts,
    "common-noise": _few_nodes,
    "cholesky": _few_nodes,
    "eigen": _few_nodes,
    "karhunen-loeve": _few_nodes,
}
# Those that serve nearly everything would otherwise crowd the rest out.
WEIGHTS = dict.fromkeys(SERVES, 3.0) | dict.fromkeys(["common-noise", "cholesky", "eigen", "karhunen-loeve"], 0.6)
WEIGHTS |= {"scattered": 1.5, "spectral": 1.0, "random-phase": 1.0, "circulant-pair": 1.0, "tiled": 5.0}

# Options that name an approximation. Its error may be large, but is stated.
APPROXIMATIONS = {
    "arma": [{"order": 2}],
    "circulant": [{"padding": 0}, {"padding": 5}],
    "karhunen-loeve": [{"terms": 2}, {"retained_variance": 0.99}],
    "spectral": [{"padding": 20}],
}


def draw_options(chance, method):
    return chance.pick(APPROXIMATIONS[method]) if method in APPROXIMATIONS and chance.happens(0.25) else None


def serves(method, problem):
    """Several variables take the method for each structure but a nugget."""
    if len(problem.variables) == 1:
        return SERVES[method](problem)
    alone = [replace(problem, model=[item]) for item in problem.model if "nugget" not in item.traits]
    return all(SERVES[method](part) for part in alone or [problem])


def draw_method(chance, problem):
    """Now and then one that need not serve: it must then refuse, or be right all the same."""
    if chance.happens(0.4):
        return "auto"
    names = [name for name in SERVES if serves(name, problem)]
    if _few_nodes(problem) and chance.happens(0.15):
        names = list(SERVES)
    weights = np.array([WEIGHTS[name] for name in names])
    return names[chance.generator.choice(len(names), p=weights / weights.sum())]
