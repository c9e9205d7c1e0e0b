"""A seed gives a problem. The package gets it as source code, so what is printed is what was tested."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crossing import dense
from crossing.chance import Chance, call, literal
from crossing.methods import draw_method, draw_options
from crossing.models import draw_model
from crossing.sites import SITES, Site
from crossing.variables import MEANS, PLACES, TRANSFORMS, Mean, Readings, Variable, no_mean, observations_code

# Beyond this condition number of the kriging system, the dense answer has too few digits to judge by.
WORST_CONDITION = 1e6
MOST_FINE_NODES = 20_000


@dataclass(frozen=True)
class Problem:
    seed: int
    ingredients: set
    site: Site
    model: list
    variables: list
    levels: int = 0
    box: tuple | None = None  # the window, as a slice of nodes for each axis
    method: str = "auto"
    options: dict | None = None  # of the method
    tolerance: float | None = None
    design: str = "random"
    is_run: bool = False

    time_code = None

    @property
    def in_space(self):
        """Itself without any time."""
        return self

    @property
    def traits(self):
        return frozenset().union(*(structure.traits for structure in self.model))

    @property
    def has_interval(self):
        return any(variable.readings and variable.readings.bounds for variable in self.variables)

    @cached_property
    def deviations(self):
        """The largest standard deviation of each variable. A power variogram counts with its value across the site."""
        places = self.site.in_space(self.site.nodes if "not stationary" in self.traits else self.site.nodes[:1])
        variances = 0
        for item in self.model:
            shares = np.ones(1) if "power" in item.traits else item.between(places, places).diagonal()
            variances = variances + np.outer(shares, item.variance.diagonal())
        return np.sqrt(variances.max(axis=0))

    @property
    def finest(self):
        site = self.site.part(self.box) if self.box else self.site
        for _ in range(self.levels):
            site = site.halved()
        return site

    def code(self, realizations=128):
        """A program that makes `field`, and `members` on the finest level."""
        is_joint = len(self.variables) > 1
        terms = [item.write(item.variance if is_joint else item.variance.item()) for item in self.model]
        observed = [(item, size) for item, size in zip(self.variables, self.deviations, strict=True) if item.readings]
        by_variable = {
            "mean": {item.name: item.mean.code for item in self.variables if item.mean.code},
            "transform": {item.name: item.transform.code for item in self.variables if item.transform.code},
            "observations": {item.name: observations_code(self.site, item, size) for item, size in observed},
        }
        options = {key: table if is_joint else table["field"] for key, table in by_variable.items() if table}
        names = repr([item.name for item in self.variables]) if is_joint else None
        keywords = {key: key for key in options} | {
            "tolerance": self.tolerance,
            "variables": names,
            "time": self.time_code,
        }
        method = {"name": self.method, **self.options} if self.options else self.method
        lines = [
            "import numpy as np",
            "import xarray as xr",
            "import ensemble as en",
            f"site = {self.site.code}",
            f"model = {' + '.join(terms)}",
            *(f"{key} = {literal(value)}" for key, value in options.items()),
            f"field = {call('en.RandomField', 'model', 'site', method=repr(method), **keywords)}",
            f"members = {call('en.Ensemble', 'field', realizations, seed=self.seed, design=repr(self.design))}",
        ]
        if self.levels:
            lines.append(f"members = {call('members.refine', self.levels, window=self.window)}")
        return "\n".join(lines)

    @property
    def window(self):
        if self.box is None:
            return None
        axes = zip(self.site.names, self.site.part(self.box).axes, strict=True)
        return {name: sorted(axis[[0, -1]].tolist()) for name, axis in axes if len(axis) > 1}


def draw_problem(seed, sites=SITES):
    ingredients = set()

    def chance(stage):
        return Chance(seed, stage, ingredients)

    site = sites.draw(chance("site"))
    names = chance("variables").pick([["field"]] * 8 + [["a", "b"], ["a", "b", "c"]])
    transforms = [TRANSFORMS.draw(chance(f"transform {name}")) for name in names]
    model = draw_model(chance("model"), site, np.array([transform.deviation for transform in transforms]))
    problem = Problem(seed, ingredients, site, model, [])
    variables = [
        _draw_variable(chance(f"variable {name}"), problem, name, transform)
        for name, transform in zip(names, transforms, strict=True)
    ]
    problem = with_values(chance("values"), well_posed(replace(problem, variables=variables)))
    problem = _with_method(chance("method"), problem)
    return _with_levels(chance("levels"), problem)


def _draw_variable(chance, problem, name, transform):
    site = problem.site
    is_observed = transform.observable is not None and chance.happens(0.6)
    mean = Mean(None) if transform.sets_distribution else MEANS.draw(chance, site, transform, is_observed)
    if not is_observed:
        return Variable(name, transform, mean)
    if "power" in problem.traits and not mean.terms:
        mean = replace(mean, terms=no_mean(chance, site, transform, True).terms)
    count = 2 * len(mean.terms) + chance.whole(1, 5)
    places = np.unique([PLACES.draw(chance, site) for _ in range(count)], axis=0)
    places = chance.generator.permutation(places)
    errors = np.zeros(len(places))
    if transform.inverse and chance.happens(0.4):
        errors = transform.deviation * np.array([chance.pick([0, 0.01, 0.1, 0.5]) for _ in places])
    return Variable(name, transform, mean, Readings(places, errors, np.zeros(len(places))))


def well_posed(problem):
    """Give the observations errors where they nearly determine each other, and leave them out if that is no help."""
    if dense.condition_number(problem) < WORST_CONDITION:
        return problem
    blurred = []
    for variable in problem.variables:
        if variable.readings and variable.transform.inverse:
            errors = np.maximum(variable.readings.errors, 0.1 * variable.transform.deviation)
            variable = replace(variable, readings=replace(variable.readings, errors=errors))
        blurred.append(variable)
    if dense.condition_number(replace(problem, variables=blurred)) < WORST_CONDITION:
        return replace(problem, variables=blurred)
    return replace(problem, variables=[replace(item, mean=Mean(None), readings=None) for item in problem.variables])


def with_values(chance, problem):
    """Values that the model could have given. The last of one variable may be known only by bounds."""
    draws = dense.draw_readings(problem, chance.generator)
    variables = []
    may_have_interval = True
    for variable, deviation in zip(problem.variables, problem.deviations, strict=True):
        readings = variable.readings
        if readings:
            values = draws[variable.name] + variable.mean.known(readings.places)
            if variable.mean.terms:
                values += variable.transform.centre - variable.mean.known(readings.places).mean()
            farthest = np.abs(values).max() / (deviation * variable.transform.observable[1])
            readings = replace(readings, values=values / max(1, farthest))
            if may_have_interval and _can_bound_last(variable) and chance.happens(0.15):
                may_have_interval = False
                widths = chance.pick([(-math.inf, 0.3), (-0.3, math.inf), (-0.5, 0.2)])
                readings = replace(readings, bounds=tuple(values[-1] + deviation * np.array(widths)))
        variables.append(replace(variable, readings=readings))
    return replace(problem, variables=variables)


def _can_bound_last(variable):
    """The others must fix an unknown mean. No slope is agreed on for the error of an interval under a transform."""
    readings = variable.readings
    has_plain_error = variable.transform.code is None or readings.errors[-1] == 0
    is_fixed = len(variable.mean.terms) < min(2, len(readings.places))
    return variable.transform.inverse is not None and has_plain_error and is_fixed


def _with_method(chance, problem):
    method = draw_method(chance, problem)
    problem.ingredients.add(method)
    return replace(
        problem,
        method=method,
        tolerance=chance.pick([None] * 6 + [1e-3, 1e-8]),
        design="sobol" if chance.happens(0.02 if method == "tiled" else 0.2) else "random",
        is_run=chance.happens(0.15),
        options=draw_options(chance, method),
    )


def _with_levels(chance, problem):
    site = problem.site
    is_served = bool(site.axes) and problem.method != "tiled"
    if not chance.happens(0.4 if is_served else 0.02):
        return problem
    box = None
    if site.axes and chance.happens(0.35):
        starts = [chance.whole(0, max(0, len(axis) - 2)) for axis in site.axes]
        box = tuple(slice(start, start + chance.whole(2, 4)) for start in starts)
    finer = replace(problem, levels=chance.pick([1, 1, 2 if len(site.names) < 3 else 1]), box=box)
    if site.axes and (len(finer.finest.nodes) > MOST_FINE_NODES or not finer.finest.exists.any()):
        return problem
    return finer
