"""A seed's problem, taken through time. To the dense answer, the time is just one more coordinate of a place."""

import re
from dataclasses import dataclass, replace

import numpy as np

from crossing.chance import Chance, call, literal, rounded
from crossing.problems import Problem, draw_problem, well_posed, with_values
from crossing.sites import Site
from crossing.variables import Mean, Readings

# In steps. Longer ones need more noise than the exact check takes.
TIMESCALES = [None, 0, 0.4, 1.5, 1.5, 6, 300]
# The observations and a mean that is given by its values lie within so many steps of the first time.
REACH = 8


@dataclass(frozen=True)
class SiteInTime:
    space: Site
    times: np.ndarray

    axes = ()  # so that nothing is compared by spatial lag

    @property
    def code(self):
        return self.space.code

    @property
    def names(self):
        return (*self.space.names, "time")

    @property
    def dims(self):
        return ("time", *self.space.dims)

    @property
    def shape(self):
        return (len(self.times), *self.space.shape)

    @property
    def nodes(self):
        count = len(self.space.nodes)
        return np.column_stack([np.tile(self.space.nodes, (len(self.times), 1)), np.repeat(self.times, count)])

    @property
    def exists(self):
        return np.tile(self.space.exists, len(self.times))

    @property
    def extent(self):
        return np.append(self.space.extent, 1.0)

    def in_space(self, places):
        return np.column_stack([self.space.in_space(places[:, :-1]), places[:, -1]])


@dataclass(frozen=True, kw_only=True)
class ProblemInTime(Problem):
    drawn: Problem  # without time
    step: float

    @property
    def in_space(self):
        return replace(self.drawn, method=self.method, options=self.options, tolerance=self.tolerance)

    @property
    def time_code(self):
        return literal({"values": self.site.times, "step": self.step})

    @property
    def finest(self):
        return SiteInTime(self.drawn.finest, self.site.times)

    @property
    def window(self):
        return self.drawn.window


def draw_problem_in_time(seed):
    drawn = replace(draw_problem(seed), design="random")
    if drawn.method == "random-phase":
        drawn = replace(drawn, method="auto", options=None)
    chance = Chance(seed, "time", drawn.ingredients)
    step = chance.pick([1.0, 0.25, 3.0])
    first = chance.pick([0, -3, 1001.5])
    times = step * (first + np.array(chance.pick([[0, 1, 2], [0, 1], [0, 1, 4], [0]])))
    variables = [_variable_in_time(chance, variable, times[0], step) for variable in drawn.variables]
    model = [_structure_in_time(chance, structure, step) for structure in drawn.model]
    changes = {"site": SiteInTime(drawn.site, times), "model": model, "variables": variables}
    problem = ProblemInTime(
        **{key: getattr(drawn, key) for key in Problem.__annotations__} | changes, drawn=drawn, step=step
    )
    return with_values(chance, well_posed(problem))


def _structure_in_time(chance, structure, step):
    steps = None if "power" in structure.traits else chance.pick(TIMESCALES)
    timescale = steps and steps * step

    def write(variance):
        code = structure.write(variance)
        return code if steps is None else re.sub(r"\)$", f", timescale={timescale})", code).replace("(, ", "(")

    def between(first, second):
        lags = np.abs(first[:, None, -1] - second[:, -1])
        in_time = 1 if steps is None else np.exp(-lags / timescale) if steps else lags == 0
        return in_time * structure.between(first[:, :-1], second[:, :-1])

    return replace(structure, write=write, between=between)


def _variable_in_time(chance, variable, start, step):
    readings = variable.readings and _readings_in_time(chance, variable.readings, start, step)
    return replace(variable, mean=_mean_in_time(chance, variable, readings, start, step), readings=readings)


def _readings_in_time(chance, readings, start, step):
    """Each place is read at a few times: on the steps or between them, and before, among or after the field's."""
    rows = []
    for station, place in enumerate(readings.places):
        offsets = {chance.whole(-2, 5) + chance.pick([0, 0, 0, 0.5, 0.125]) for _ in range(chance.whole(1, 3))}
        rows += [(station, [*place, start + step * offset]) for offset in offsets]
        chance.drawn.update("between steps" if offset % 1 else "on a step" for offset in offsets)
    stations, places = zip(*(rows[row] for row in chance.generator.permutation(len(rows))), strict=True)
    return Readings(np.array(places), readings.errors[list(stations)], np.zeros(len(rows)))


def _mean_in_time(chance, variable, readings, start, step):
    mean = variable.mean
    height = variable.transform.deviation
    terms = tuple(lambda places, term=term: term(places[:, :-1]) for term in mean.terms)
    steady = Mean(mean.code, lambda places: mean.known(places[:, :-1]), terms)
    if variable.transform.sets_distribution or chance.happens(0.4):
        return steady
    tide = f"np.sin((time - {start}) / {step})"

    def tide_at(places):
        return np.sin((places[:, -1] - start) / step)

    if mean.code is None and readings and len(np.unique(readings.places[:, -1])) > 2:
        chance.drawn.add("covariate in time")
        code = call("en.Trend", covariates={"tide": f"lambda time: {tide}"})
        return replace(steady, code=code, terms=(*terms, tide_at))
    if mean.code is None or mean.code.startswith("en.Trend"):
        return steady
    if mean.code.startswith("lambda"):
        chance.drawn.add("mean function in time")
        code = f"{mean.code.replace(':', ', time:', 1)} + {height} * {tide}"
        return replace(steady, code=code, known=lambda places: steady.known(places) + height * tide_at(places))
    chance.drawn.add("mean values in time")
    times = start + step * np.arange(-REACH, REACH)
    values = np.array([rounded(height * chance.number(-1, 1)) for _ in times])
    in_time = f"xr.DataArray({literal(values)}, {literal({'time': times})})"
    code = f"xr.DataArray(np.broadcast_to({mean.code}, site.shape), dims=site.dims) + {in_time}"
    return replace(
        steady, code=code, known=lambda places: steady.known(places) + np.interp(places[:, -1], times, values)
    )
