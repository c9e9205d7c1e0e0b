"""The report of `ensemble reduce`: the statistics of an ensemble from elsewhere, for each group that is kept apart."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.core.rounding import figure
from ensemble.core.wording import counted, listed
from ensemble.io.exports.staging import staged
from ensemble.io.reading.cf import kept_apart, label_text
from ensemble.reductions.reduction import Results
from ensemble.reductions.variable_names import of_variable, variables_in
from ensemble.runs.summary import summary_of

# So many rows of figures are drawn, and so many rows of the table written. The statistics have the others.
_MOST_DRAWN = 12
_MOST_LISTED = 200
# The figures of the norms take these from the attributes. With groups they are variables.
_OF_NORMS = ("last_", "frobenius_", "spectral_")
_TITLE = "statistics from ensemble reduce"


def _groups(statistics: xr.Dataset) -> Iterator[tuple[str, Results]]:
    apart = kept_apart(statistics)
    labels = [statistics[dim].values for dim in apart]
    attributes = {key: value for key, value in statistics.attrs.items() if not (apart and "verdict" in key)}
    for index in np.ndindex(*(statistics.sizes[dim] for dim in apart)):
        where = dict(zip(apart, index, strict=True))
        name = ", ".join(f"{dim} = {label_text(each[where[dim]])}" for dim, each in zip(apart, labels, strict=True))
        results = Results(_at(statistics.data_vars, where), _at(statistics.coords, where), dict(attributes))
        if "p_value" in results.variables:
            p_value = float(results.variables["p_value"].values)
            results.attributes["p_value"] = p_value if np.isfinite(p_value) else None
        for key, (dims, values, _) in results.variables.items():
            if not dims and key.startswith(_OF_NORMS) and np.isfinite(values):
                results.attributes[key] = float(values)
        yield name, results


def _at(arrays: Any, where: dict[str, int]) -> dict[str, LabelledArray]:
    return {
        name: LabelledArray(
            tuple(dim for dim in array.dims if dim not in where),
            np.asarray(array.values[tuple(where.get(dim, slice(None)) for dim in array.dims)]),
            array.attrs,
        )
        for name, array in arrays.variables.items()
    }


def group_summaries(statistics: xr.Dataset) -> list[dict[str, Any]]:
    """The main numbers of each group, with its name."""
    return [{"group": name} | summary_of({"level0": results})["levels"][0] for name, results in _groups(statistics)]


def remarks(statistics: xr.Dataset) -> Iterator[str]:
    """Sentences on what was pooled, kept apart and weighted."""
    attributes = statistics.attrs
    if "pooling_assumes" in attributes:
        yield attributes["pooling_assumes"]
    if "kept_apart" in attributes:
        yield f"Kept apart: {listed(kept_apart(statistics))}."
    if "weights" in attributes:
        yield f"Weights: {attributes['weights']}."
    if "effective_realizations" in attributes:
        yield f"The realizations are worth {figure(attributes['effective_realizations'], 3)} of equal weight."
    if "verdict" not in attributes and "verdict_reason" in attributes:
        yield attributes["verdict_reason"]


def check_report_file(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"is {path}. Give the name of a file that ends in .html.", "--report")


def write_report(statistics: xr.Dataset, name: str, path: Path) -> None:
    from ensemble.plotting.report import import_matplotlib

    import_matplotlib()
    from ensemble.plotting.report import markup, sample_covariance

    attributes = statistics.attrs
    body = [markup.header(name, f"The statistics of {counted(attributes['realizations'], 'realization')}.")]
    body += map(markup.paragraph, remarks(statistics))
    if "verdict" in attributes:
        body.append(markup.paragraph(f"Verdict: {attributes['verdict']}. {attributes.get('verdict_reason', '')}"))
    parts = list(islice(_parts(statistics), _MOST_LISTED + 1))
    rows = [_row(title, results) for title, results in parts[:_MOST_LISTED]]
    headings = ["", "mean variance", "standard error", "units", "of the model"]
    shown = [column for column in range(len(headings)) if any(row[column] for row in rows)]
    body.append(markup.table([[row[column] for column in shown] for row in rows], [headings[each] for each in shown]))
    if len(parts) > _MOST_DRAWN:
        listing = f", and the table the first {_MOST_LISTED}" if len(parts) > _MOST_LISTED else ""
        body.append(markup.paragraph(f"The figures show the first {_MOST_DRAWN}{listing}. The statistics have all."))
    with np.errstate(all="ignore"):
        for title, results in parts[:_MOST_DRAWN]:
            body.append(markup.section(title, map(markup.figures, _rows_of_panels(results))))
        for group, results in islice(_groups(statistics), _MOST_DRAWN):
            title = ", ".join(filter(None, [sample_covariance.TITLE, group]))
            body.append(markup.section(title, sample_covariance.of_levels([results])))
    with staged(path) as folder:
        (folder / path.name).write_bytes(markup.page(f"{name}: {_TITLE}", body).encode(errors="replace"))


def _parts(statistics: xr.Dataset) -> Iterator[tuple[str, Results]]:
    """Each variable in each group, under its title."""
    for group, results in _groups(statistics):
        for name in variables_in(results) or [""]:
            title = ", ".join(filter(None, [name, group])) or "All nodes"
            yield title, of_variable(results, name) if name else results


def _row(title: str, results: Results) -> list[str]:
    def number(name: str, digits: int) -> str:
        value = float(np.ravel(results.variables[name].values)[0]) if name in results.variables else np.nan
        return figure(value, digits) if np.isfinite(value) else ""

    variance = number("covariance" if "covariance" in results.variables else "variance", 5)
    units = results.variables["variance"].attributes.get("units", "")
    return [title, variance, number("covariance_stderr", 2), units, number("covariance_target", 5)]


def _rows_of_panels(results: Results) -> Iterator[list[Any]]:
    from ensemble.plotting.figures import curves, fields

    mean = results.variables["mean"]
    if not mean.dims or not np.isfinite(mean.values).any():
        return
    yield [fields.moment_panels(results, name)[0] for name in ("mean", "variance")]
    if curves.directions(results) and np.isfinite(results.variables["covariance"].values).any():
        names = ["covariance", "correlation" if curves.has_correlation(results) else "", "variogram"]
        yield [curves.by_direction(results, name) for name in names if name in results.variables]
