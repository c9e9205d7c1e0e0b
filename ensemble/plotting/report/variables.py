"""The report of several variables: how they vary together, and then the usual sections for each."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import combinations, islice

import numpy as np
from matplotlib.axes import Axes

from ensemble.core.labelled import LabelledArray
from ensemble.core.rounding import figure
from ensemble.plotting.figures import curves
from ensemble.plotting.figures.axes import BLUE, Panel, graph, panel
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.report import design, estimates, failures, in_time, opening, sample_covariance, sections
from ensemble.plotting.report.markup import figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.reductions.variable_names import of_variable, variables_in

Section = tuple[str, Callable[[], Iterator[str]]]

# More pairs of variables are only in the table, and more dots would hide each other.
_MOST_PAIRS = 6
_MOST_DOTS = 1500
# These sections are about the whole run. Any other comes once for each variable, after the first of these.
_OF_THE_RUN = (
    sections.cross_validation,
    sample_covariance.section,
    design.section,
    sections.model_outputs,
)


class StoredVariable(StoredRun):
    """One variable of a run, as if it were a run of its own."""

    def __init__(self, run: StoredRun, name: str) -> None:
        vars(self).update(vars(run), _fields={}, variable=run.labels.names.index(name))
        self._run = run
        settings = {key: (run.workflow[key] or {}).get(name) for key in ("mean", "transform", "observations")}
        self.workflow = run.workflow | settings
        self.record = run.record | {"conditioning": run.record.get("conditioning", {}).get(name, {})}

    def table(self, name: str) -> Results | None:
        results = self._run.table(name)
        return of_variable(results, self.label) if results and variables_in(results) else results

    @cached_property
    def observation_lines(self) -> list[str]:
        lines = []
        for number, line in enumerate(self._run.observation_lines):
            name, _, rest = line.partition(",")
            if number == 0 or name == self.label:  # the header, and this variable's rows
                lines.append(rest)
        return lines


def sections_of(run: StoredRun) -> list[Section]:
    names = run.workflow.get("variables")
    if not names:
        return [(title, partial(parts, run)) for title, parts in sections.SECTIONS] + sections.closing_sections(run)
    variables = [StoredVariable(run, name) for name in names]
    cards = opening.answers, in_time.times_card, estimates.cards, opening.model_means, failures.notice
    page: list[Section] = [("", partial(parts, run)) for parts in cards]
    page.append(("", partial(glance, variables)))
    page.append(("The variables together", partial(together, run, variables)))
    for_each = [(title, parts) for title, parts in sections.SECTIONS if title and parts not in _OF_THE_RUN]
    shared: list[Section] = [(title, partial(parts, run)) for title, parts in sections.SECTIONS if parts in _OF_THE_RUN]
    page += shared[:1]
    for variable in variables:
        page += [(f"{title}: {variable.label}", partial(parts, variable)) for title, parts in for_each]
    return page + shared[1:] + sections.closing_sections(run)


def glance(variables: list[StoredVariable]) -> Iterator[str]:
    panels: list[Panel] = []
    for variable in variables:
        for first in variable.realizations(0)[:1]:
            titled = [(f"{variable.label} in realization 0", first)]
            panels += field_panels(titled, variable.quantity, observations=variable.observations)
    yield figures(panels)


def together(run: StoredRun, variables: list[StoredVariable]) -> Iterator[str]:
    if run.reduced < 2:
        return
    results = run.levels[0]
    key = "cross_covariance"
    if "cross_covariance_target" not in results.variables and f"gaussian_{key}_target" in results.variables:
        key = f"gaussian_{key}"
    text = f"The {results.variables[key].attributes['long_name']}, averaged over the pairs of nodes at each distance."
    if run.workflow["observations"]:
        text += " It is taken about the conditional means, so it shows how the remaining uncertainty is shared."
    yield paragraph(text)
    rows = []
    panels = []
    for index, (first, second) in enumerate(combinations(variables, 2)):
        pair = _of_pair(results, key, index)
        title = f"{first.label} and {second.label}"
        columns = (curves.values_of(pair, f"cross-covariance{suffix}") for suffix in ("", "_stderr", "_target"))
        rows.append([title, *(figure(None if column is None else column[0, 0], 4) for column in columns)])
        if index < _MOST_PAIRS:
            if curves.directions(pair):
                panels.append(curves.by_direction(pair, "cross-covariance", title=title))
            for one, other in islice(zip(first.realizations(0), second.realizations(0), strict=False), 1):
                panels.append(_dots(first, one.values, second, other.values))
    yield figures(panels)
    yield table(rows, ["variables", "cross-covariance at lag 0", "its standard error", "the model's"])


def _of_pair(results: Results, key: str, index: int) -> Results:
    variables = {
        f"cross-covariance{name.removeprefix(key)}": LabelledArray(dims[1:], values[index], attributes)
        for name, (dims, values, attributes) in results.variables.items()
        if name.startswith(key) and dims[:1] == ("pair",)
    }
    return Results(variables, results.coordinates, results.attributes)


@panel
def _dots(ax: Axes, first: StoredRun, ones: np.ndarray, second: StoredRun, others: np.ndarray) -> None:
    graph(ax, f"{second.label} against {first.label} in realization 0", first.quantity, second.quantity)
    nodes = np.flatnonzero(np.isfinite(ones))
    nodes = np.random.default_rng(0).choice(nodes, min(len(nodes), _MOST_DOTS), replace=False)
    ax.plot(np.ravel(ones)[nodes], np.ravel(others)[nodes], ".", color=BLUE, markersize=3, alpha=0.5)
