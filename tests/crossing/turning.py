"""The crossing test's problems on even grids, with a first term whose angle is a map."""

from dataclasses import replace
from itertools import count

import numpy as np
from scipy.spatial.transform import Rotation
from support.turning import rows_of_the_root

from crossing.chance import Chance, call, rounded
from crossing.models import CORRELATIONS, Structure
from crossing.problems import draw_problem, well_posed, with_values

# The torus of the dense answer reaches this many steps beyond the grid, which is 18 of the longest lengths.
PADDING = 30
MOST_NODES = 100
# Each seed looks through its own problems for one on an even grid.
PROBLEMS_OF_A_SEED = 1000


def draw_turning_problem(seed):
    """Under a map that is constant, observations lie anywhere. Under any other, they are moved to nodes."""
    problem = next(filter(_suits, map(draw_problem, count(PROBLEMS_OF_A_SEED * seed))))
    chance = Chance(seed, "turning", problem.ingredients)
    is_constant = chance.happens(0.4) or len(problem.site.names) == 3
    structure = replace(_structure(chance, problem.site, is_constant), variance=problem.model[0].variance)
    variables = problem.variables if is_constant else [_on_nodes(item, problem.site) for item in problem.variables]
    changes = {"method": "auto", "options": None, "levels": 0, "box": None, "tolerance": chance.pick([None, 1e-3])}
    problem = replace(problem, model=[structure, *problem.model[1:]], variables=variables, **changes)
    return with_values(chance, well_posed(problem))


def _suits(problem):
    site = problem.site
    is_grid = site.is_even and len(site.names) > 1 and min(site.shape) > 1 and len(site.nodes) <= MOST_NODES
    if not is_grid or problem.has_interval or "power" in problem.model[0].traits:
        return False
    steps = np.abs([axis[1] - axis[0] for axis in site.axes])
    return steps.max() < 4 * steps.min()


def _on_nodes(variable, site):
    readings = variable.readings
    if not readings:
        return variable
    nodes = np.abs((readings.places[:, None] - site.nodes) / site.extent).sum(axis=-1).argmin(axis=1)
    nodes, kept = np.unique(nodes, return_index=True)
    moved = replace(readings, places=site.nodes[nodes], errors=readings.errors[kept], values=readings.values[kept])
    return replace(variable, readings=moved)


def _structure(chance, site, is_constant):
    name = chance.pick(["Exponential", "Gaussian"])
    steps = np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in site.axes])
    longest = np.abs(steps).min() * chance.size(1.0, 1.7)
    lengths = [rounded(longest * share) for share in (1, chance.size(0.3, 0.8), 0.7)[: len(steps)]]
    angles = np.full(len(site.nodes), chance.number(-180, 180))
    if not is_constant:
        angles += np.round(chance.pick([15, 180]) * chance.generator.random(len(angles)), 1)

    def correlation(lags, angle):
        turn = Rotation.from_euler("Z", angle, degrees=True).as_matrix()[: len(steps), : len(steps)]
        return CORRELATIONS[name](np.linalg.norm(lags * steps @ turn / lengths, axis=-1))

    if not is_constant:
        size = np.add(site.shape[::-1], PADDING)
        rows = rows_of_the_root(correlation, np.rint((site.nodes - site.nodes[0]) / steps), angles, size)
        matrix = rows @ rows.T

    def between(first, second):
        if is_constant:
            return correlation((first[:, None] - second) / steps, angles[0])
        nodes = (np.abs((some[:, None] - site.nodes) / steps).sum(axis=-1).argmin(axis=1) for some in (first, second))
        return matrix[np.ix_(*nodes)]

    def write(variance):
        angle = f"np.reshape({angles.tolist()}, {site.shape})"
        return call(f"en.{name}", length=lengths, angle=angle, variance=variance)

    return Structure(write, between, frozenset({"turning", "constant map" if is_constant else "varying map"}))
