"""The sections of a sweep's report, which set its cases side by side."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ensemble.core.rounding import figure
from ensemble.core.wording import along_direction, counted, listed
from ensemble.plotting.figures import curves
from ensemble.plotting.figures.axes import Panel, tidy
from ensemble.plotting.figures.spatial import with_units
from ensemble.plotting.figures.sweeps import Curve, colour_of, comparison
from ensemble.plotting.report.markup import card, cards, figures, paragraph, table
from ensemble.plotting.report.sweep_cases import StoredCase, error_title, grouped
from ensemble.reductions.reduction import Results
from ensemble.reductions.variable_names import chosen_variable
from ensemble.runs.sweeps.cases import described, label_text
from ensemble.runs.sweeps.rates import error_curves, power, rates_of, slope
from ensemble.runs.sweeps.summary import setback_lines, table_of, tally, verdict_of

# More than this could not be told apart in a figure, or taken in on a page. The tables have every case.
_MOST_CURVES = 12
_MOST_PANELS = 6
# Keys whose numbers measure nothing.
_NOT_QUANTITIES = ("seed",)
# Values that span this factor get a logarithmic axis.
_WIDE_RANGE = 3.5
_PLUS_MINUS = "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"

Group = Sequence[StoredCase]


def sections_of(cases: Group) -> list[tuple[str, Callable[[], Iterable[str]]]]:
    axes = cases[0].case.axes
    quantities = [
        number
        for number, axis in enumerate(axes)
        if axis.is_numeric and len(axis.labels) > 1 and axis.name not in _NOT_QUANTITIES
    ]
    return [
        ("", partial(_opening, cases)),
        ("The cases", partial(_cases, cases)),
        ("Covariance", partial(_covariance, cases)),
        ("Convergence", partial(_convergence, cases)),
        ("Refinement", partial(_refinement, cases)),
        *((f"Against {axes[axis].name}", partial(_against, cases, axis)) for axis in quantities),
    ]


def _opening(cases: Group) -> Iterator[str]:
    entries = [stored.status for stored in cases]
    state = tally(entries)
    items = [
        card("Sweep", counted(len(cases), "case"), f"{state.capitalize()}.", "" if state == "complete" else "notice")
    ]
    begun = [stored for stored in cases if stored.status["run"]]
    if begun:
        samplers = list(dict.fromkeys(stored.status["run"]["sampler"]["method"] for stored in begun))
        items.append(card("Methods", counted(len(samplers), "sampler"), f"{listed(samplers)}."))
        worst = max(begun, key=lambda stored: stored.status["run"]["covariance_error"])
        error = tidy(f"{worst.status['run']['covariance_error']:.2g}")
        items += [card("Largest covariance error", error, f"With {worst.case}."), _verdicts(begun)]
    yield cards(items)
    for sentence in list(setback_lines(entries))[:_MOST_CURVES]:
        yield paragraph(sentence)


def _verdicts(cases: Group) -> str:
    verdicts = [verdict_of(stored.status["run"]) for stored in cases]
    counts = Counter(verdicts)
    unjudged = len(cases) - counts["agrees"] - counts["disagrees"]
    rest = f" For {unjudged:,} there is no verdict." if unjudged else ""
    if counts["disagrees"]:
        first = cases[verdicts.index("disagrees")].case
        answer = f"The sampler does not match the model in {counted(counts['disagrees'], 'case')}"
        return card("Convergence", answer, f"The first is {first}.{rest}", "notice")
    if counts["agrees"]:
        text = f"That holds in {counted(counts['agrees'], 'case')}, within sampling noise.{rest}"
        return card("Convergence", "The samplers match their models", text, "good")
    return card("Convergence", "No verdict", "There are too few realizations, or no model to compare with.")


def _cases(cases: Group) -> Iterator[str]:
    headings, *rows = table_of([stored.status for stored in cases])
    for row, stored in zip(rows, cases, strict=True):
        seconds = stored.status["seconds_each"] if stored.status["run"] else None
        row.append(figure(1e3 * seconds, 2) if seconds else "")
    rows = [[cell.replace(" +/- ", _PLUS_MINUS) for cell in row] for row in rows]
    yield paragraph(
        "The numbers are those of each case's finest level. The time is for making one realization on one core, "
        "without its statistics."
    )
    yield table(rows, [*headings, "ms each"])
    yield paragraph("For the whole report of one case, give its folder under cases/ to: ensemble report")


def _colouring_axis(cases: Group) -> int:
    """Kinds are compared within a figure, as quantities get figures of their own. Of equals, the longest is."""
    axes = cases[0].case.axes
    fitting = [number for number, axis in enumerate(axes) if 1 < len(axis.labels) <= _MOST_CURVES] or range(len(axes))
    return max(fitting, key=lambda number: (not axes[number].is_numeric, len(axes[number].labels)))


def _spread(items: Sequence[Any], most: int) -> list[Any]:
    """All, or else so many from the first to the last."""
    return [items[round(place)] for place in np.linspace(0, len(items) - 1, min(most, len(items)))]


def _others(stored: StoredCase, axis: int) -> str:
    """The values that a group shares, where there is a choice."""
    shared = [(other, position) for other, position in stored.case if other is not stored.case.axes[axis]]
    return described({other.name: other.labels[position] for other, position in shared if len(other.labels) > 1})


def _panels(
    cases: Group, title: str, labels: tuple[str, str], curve_of: Callable[[StoredCase], Curve | None], **options: str
) -> list[Panel]:
    """A figure for each group of cases, with a curve for each of them that has one."""
    number = _colouring_axis(cases)
    axis = cases[0].case.axes[number]
    panels = []
    for group in _spread(grouped(cases, number), _MOST_PANELS):
        shown = _spread(group, _MOST_CURVES)
        lines = []
        for place, stored in enumerate(shown):
            curve = curve_of(stored)
            if curve:
                value = label_text(stored.case.labels[axis.name])
                label = f"{axis.name} = {value}" if axis.is_numeric else value
                lines.append(curve._replace(label=label + curve.label, colour=colour_of(place, len(shown))))
        if lines:
            heading = ", ".join(filter(None, [title, _others(group[0], number)]))
            panels.append(comparison(heading, *labels, lines, **options))
    return panels


def _covariance(cases: Group) -> Iterator[str]:
    names = [name for stored in cases for name in stored.statistics.attributes.get("variables", "").split() or [""]]
    for name in dict.fromkeys(names):
        results = {stored.case.index: _of_variable(stored.statistics, name) for stored in cases}
        usable = {index: of_case for index, of_case in results.items() if of_case and curves.directions(of_case)}
        if not usable:
            continue
        first = next(iter(usable.values()))
        direction = curves.directions(first)[0]
        units = {of_case.coordinates["distance"].attributes.get("units") for of_case in usable.values()}
        distance = with_units("distance", first.coordinates["distance"].attributes if len(units) == 1 else {})
        about = f"{f' of {name}' if name else ''} {along_direction(direction)}"
        curve_of = partial(_lag_curve, usable, direction)
        panels = _panels(cases, f"Covariance{about}", (distance, "covariance"), partial(curve_of, False))
        panels += _panels(cases, f"Error{about}", (distance, "ensemble − model"), partial(curve_of, True))
        yield figures(panels)
    axis = _colouring_axis(cases)
    if len(grouped(cases, axis)) > _MOST_PANELS or len(cases[0].case.axes[axis].labels) > _MOST_CURVES:
        yield paragraph("The figures show some of the cases, from the first to the last. The tables have all.")


def _of_variable(results: Results, name: str) -> Results | None:
    if name:
        return chosen_variable(results, name) if name in results.attributes.get("variables", "").split() else None
    return results if "covariance" in results.variables else None


def _lag_curve(
    results: dict[tuple[int, ...], Results], direction: str, is_error: bool, stored: StoredCase
) -> Curve | None:
    of_case = results.get(stored.case.index)
    if of_case is None or direction not in curves.directions(of_case):
        return None
    distance, estimate, stderr, target = curves.shown_lags(of_case, direction)
    if not is_error:
        return Curve("", "", distance, estimate, expected=target)
    return Curve("", "", distance, estimate - target, stderr, 0 * target) if np.isfinite(target).any() else None


def _convergence(cases: Group) -> Iterator[str]:
    names = list(dict.fromkeys(name for stored in cases for name in error_curves(stored.statistics)))
    if not names:
        return
    yield paragraph(
        "The error of the sample covariance falls as the number of realizations to the power −rate. The rate of an "
        "exact sampler scatters about 0.5, and is lower where the sampler's own error has become the larger one."
    )
    panels = []
    for name in names:
        title = error_title(name)
        heading = title[0].upper() + title[1:]
        curve_of = partial(_error_curve, name)
        panels += _panels(cases, heading, ("realizations", title), curve_of, log="xy", expected="expected")
    yield figures(panels)
    headings = [heading for name in names for heading in (error_title(name), "expected", "rate")]
    yield _table(cases, headings, lambda stored: [cell for name in names for cell in _error_cells(name, stored)])


def _error_curve(name: str, stored: StoredCase) -> Curve | None:
    curve = error_curves(stored.statistics).get(name)
    if curve is None:
        return None
    expected = curves.values_of(stored.statistics, f"{name}_expected")
    return Curve(_with_rate(rates_of(stored.statistics)[name].value), "", *curve, expected=expected)


def _error_cells(name: str, stored: StoredCase) -> list[str]:
    curve = _error_curve(name, stored)
    if curve is None:
        return ["", "", ""]
    expected = "" if curve.expected is None else _number(curve.expected[-1])
    rate = rates_of(stored.statistics)[name]
    return [_number(curve.y[-1]), expected, _PLUS_MINUS.join(filter(None, map(_rate, rate)))]


def _refinement(cases: Group) -> Iterator[str]:
    keys = [key for stored in cases for key in stored.level_convergence.variables if key.endswith("level_difference")]
    for key in dict.fromkeys(keys):
        prefix = key.removesuffix("level_difference")
        title = f"What each level adds{' to ' + prefix[:-1] if prefix else ''}"
        yield figures(_panels(cases, title, ("level", "RMS difference"), partial(_level_curve, prefix), log="y"))
        yield _table(cases, ["power of the spacing", "the model's"], partial(_level_cells, prefix))


def _level_curve(prefix: str, stored: StoredCase) -> Curve | None:
    value_of = partial(curves.values_of, stored.level_convergence)
    difference = value_of(f"{prefix}level_difference")
    if difference is None:
        return None
    label = _with_rate(float(value_of(f"{prefix}rate")))
    return Curve(label, "", value_of("level"), difference, expected=value_of(f"{prefix}level_difference_target"))


def _level_cells(prefix: str, stored: StoredCase) -> list[str]:
    rates = [curves.values_of(stored.level_convergence, prefix + key) for key in ("rate", "rate_target")]
    return ["" if rate is None else _rate(float(rate)) for rate in rates]


def _against(cases: Group, number: int) -> Iterator[str]:
    """Each main number as a function of one swept quantity, with the power that fits it."""
    axis = cases[0].case.axes[number]
    values = np.array(axis.labels, float)
    finite = values[np.isfinite(values)]
    are_levels = axis.name in ("level", "levels")
    is_logarithmic = not are_levels and finite.min() > 0 and finite.max() >= _WIDE_RANGE * finite.min()
    groups = grouped(cases, number)
    shown = _spread(range(len(groups)), _MOST_CURVES)
    panels = []
    fitted: dict[str, list[float]] = {}
    for name, measure in {name: measure for stored in cases for name, measure in stored.measures.items()}.items():
        lines = [_measure_curve(name, values, group) for group in groups]
        if all(len(curve.x) < 2 for curve in lines):
            continue
        if measure.follows_a_power:
            fit = (lambda x, y: -slope(x, y) / math.log(2)) if are_levels else power
            fitted[name] = [fit(curve.x, curve.y) for curve in lines]
        drawn = [
            lines[row]._replace(label=_others(groups[row][0], number), colour=colour_of(place, len(shown)))
            for place, row in enumerate(shown)
            if len(lines[row].x)
        ]
        log = "x" * bool(is_logarithmic) + "y" * measure.follows_a_power
        panels.append(comparison(name[0].upper() + name[1:], axis.name, name, drawn, log=log))
    yield figures(panels)
    if fitted:
        yield paragraph(f"The power of {'the spacing' if are_levels else axis.name} that fits each, by least squares:")
        rows = [
            [_others(group[0], number) or "all cases", *(_rate(powers[row]) for powers in fitted.values())]
            for row, group in enumerate(groups)
        ]
        yield table(rows, ["", *fitted])


def _measure_curve(name: str, values: Any, group: Group) -> Curve:
    points = [
        (value, stored.measures[name].value, stored.measures[name].stderr)
        for value, stored in zip(values, group, strict=True)
        if name in stored.measures and math.isfinite(value)
    ]
    x, y, stderr = np.array(sorted(points), float).reshape(-1, 3).T
    return Curve("", "", x, y, stderr)


def _table(cases: Group, headings: Sequence[str], cells_of: Callable[[StoredCase], list[str]]) -> str:
    """With the rows and columns that have something to show."""
    cells = [(stored, cells_of(stored)) for stored in cases]
    rows = [[*map(label_text, stored.case.labels.values()), *row] for stored, row in cells if any(row)]
    if not rows:
        return ""
    columns = [column for column in zip([*cases[0].case.labels, *headings], *rows, strict=True) if any(column[1:])]
    kept_headings, *kept_rows = zip(*columns, strict=True)
    return table(kept_rows, kept_headings)


def _number(value: float) -> str:
    return tidy(figure(float(value), 2)) if math.isfinite(value) else ""


def _rate(rate: float) -> str:
    return tidy(f"{round(rate, 2) + 0.0:.2f}") if math.isfinite(rate) else ""


def _with_rate(rate: float) -> str:
    return f", rate {_rate(rate)}" if math.isfinite(rate) else ""
