"""The report of several variables: how they vary together, and then the usual sections for each."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import combinations, islice

import numpy as np
from matplotlib.axes import Axes

from ensemble.plotting.figures import curves
from ensemble.plotting.figures.axes import BLUE, Panel, graph, panel
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.report import design, failures, opening, probability, sections
from ensemble.plotting.report.markup import figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.joint.naming import of_variable, variables_in
from ensemble.reductions.reduction import Results
from ensemble.runs.summary import figure

Section = tuple[str, Callable[[], Iterator[str]]]

_MOST_PAIRS, _MOST_DOTS = 6, 1500
# These sections are about the whole run. Any other comes once for each variable, after the first of these.
_OF_THE_RUN = (
    sections.cross_validation,
    design.section,
    sections.model_outputs,
    sections.multilevel_estimate,
    probability.section,
    failures.section,
    sections.settings,
)


class StoredVariable(StoredRun):
    """One variable of a run, as if it were a run of its own."""

    def __init__(self, run: StoredRun, name: str) -> None:
        vars(self).update(vars(run), _fields={}, label=name)
        self._run = run
        own = {key: (run.workflow[key] or {}).get(name) for key in ("mean", "transform", "observations")}
        self.workflow = run.workflow | own
        self.record = run.record | {"conditioning": run.record.get("conditioning", {}).get(name, {})}

    def table(self, name: str) -> Results | None:
        found = self._run.table(name)
        return of_variable(found, self.label) if found and variables_in(found) else found

    @cached_property
    def observation_lines(self) -> list[str]:
        lines = (line.partition(",") for line in self._run.observation_lines)
        return [rest for at, (name, _, rest) in enumerate(lines) if name == self.label or not at]


def sections_of(run: StoredRun) -> list[Section]:
    if not (names := run.workflow.get("variables")):
        return [(title, partial(parts, run)) for title, parts in sections.SECTIONS]
    variables = [StoredVariable(run, name) for name in names]
    cards = opening.answers, probability.answer, opening.estimates, failures.notice
    found: list[Section] = [("", partial(parts, run)) for parts in cards]
    found += [("", partial(glance, variables)), ("The variables together", partial(together, run, variables))]
    each = [(title, parts) for title, parts in sections.SECTIONS if title and parts not in _OF_THE_RUN]
    shared = [(title, partial(parts, run)) for title, parts in sections.SECTIONS if parts in _OF_THE_RUN]
    found += shared[:1]
    found += [(f"{title}: {own.label}", partial(parts, own)) for own in variables for title, parts in each]
    return found + shared[1:]


def glance(variables: list[StoredVariable]) -> Iterator[str]:
    panels: list[Panel] = []
    for own in variables:
        for first in own.realizations(0)[:1]:
            panels += field_panels([(f"{own.label} in realization 0", first)], own.label, observations=own.observations)
    yield figures(panels)


def together(run: StoredRun, variables: list[StoredVariable]) -> Iterator[str]:
    if run.reduced < 2:
        return
    results = run.levels[0]
    key = "cross_covariance"
    if "cross_covariance_target" not in results.variables and f"gaussian_{key}_target" in results.variables:
        key = f"gaussian_{key}"
    text = f"The {results.variables[key][2]['long_name']}, averaged over the pairs of nodes at each distance."
    if run.workflow["observations"]:
        text += " It is taken about the conditional means, so it shows how the remaining uncertainty is shared."
    yield paragraph(text)
    rows, panels = [], []
    for at, (first, second) in enumerate(combinations(variables, 2)):
        own, title = _of_pair(results, key, at), f"{first.label} and {second.label}"
        columns = (curves.values_of(own, f"cross-covariance{suffix}") for suffix in ("", "_stderr", "_target"))
        rows.append([title, *(figure(None if item is None else item[0, 0], 4) for item in columns)])
        if at < _MOST_PAIRS:
            panels += [curves.by_direction(own, "cross-covariance", title=title)] if curves.directions(own) else []
            for one, other in islice(zip(first.realizations(0), second.realizations(0), strict=False), 1):
                panels.append(_dots(first.label, one.values, second.label, other.values))
    yield figures(panels)
    yield table(rows, ["variables", "cross-covariance at lag 0", "its standard error", "the model's"])


def _of_pair(results: Results, key: str, at: int) -> Results:
    variables = {
        f"cross-covariance{name.removeprefix(key)}": (dims[1:], values[at], attributes)
        for name, (dims, values, attributes) in results.variables.items()
        if name.startswith(key) and dims[:1] == ("pair",)
    }
    return Results(variables, results.coordinates, results.attributes)


@panel
def _dots(ax: Axes, first: str, ones: np.ndarray, second: str, others: np.ndarray) -> None:
    graph(ax, f"{second} against {first} in realization 0", first, second)
    nodes = np.flatnonzero(np.isfinite(ones))
    nodes = np.random.default_rng(0).choice(nodes, min(len(nodes), _MOST_DOTS), replace=False)
    ax.plot(np.ravel(ones)[nodes], np.ravel(others)[nodes], ".", color=BLUE, markersize=3, alpha=0.5)
