"""The report's section on the sample covariance between all nodes: one-point maps, EOFs and norms."""

from collections.abc import Iterator

from ensemble.core.rounding import figure
from ensemble.plotting.figures import sample_covariance as drawings
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.report.markup import figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.options import BY_FURTHER_PASSES
from ensemble.reductions.reduction import Results
from ensemble.reductions.variable_names import variables_in

TITLE = "The covariance between all nodes"

_MOST_MAPS = 6
_MOST_EOFS = 3
_MOST_ROWS = 20
_FIRST_DIMS = {"maps": ("place",), "eofs": ("mode", "realization"), "norms": ("norm_samples",)}
_EOF_COLUMNS = {
    "eigenvalue": "eigenvalue",
    "eigenvalue_stderr": "its standard error",
    "eigenvalue_target": "the model's",
    "eof_variance_fraction": "share of the variance",
    "eof_stderr": "error of the EOF",
    "eof_overlap": "overlap with the model's mode",
    "eof_residual": "residual",
}


def _asked(run: StoredRun) -> list[str]:
    return [key for key in BY_FURTHER_PASSES if run.workflow["statistics"].get(key)]


def draws(run: StoredRun, dims: tuple[str, ...]) -> bool:
    """Whether a statistic with these dimensions belongs to this section."""
    return bool(dims) and any(dims[0] in _FIRST_DIMS[key] for key in _asked(run))


def section(run: StoredRun) -> Iterator[str]:
    if not (_asked(run) and run.levels):
        return
    results = run.levels[0]
    if not any(draws(run, array.dims) for array in results.variables.values()):
        yield paragraph("Maps, EOFs and norms are computed once the run is complete, if it has enough realizations.")
        return
    if run.workflow["statistics"].get("area_weights"):
        yield paragraph("In EOFs and norms, each node counts by the area of its cell.")
    yield from of_levels(run.levels)


def of_levels(levels: list[Results]) -> Iterator[str]:
    """The maps and EOFs of the first, and the norms of all. Statistics without any give nothing."""
    results = levels[0]
    notes = [results.attributes.get("target_reason")]
    if "taper" in results.attributes:
        notes.append(f"The sample covariance is multiplied by a taper: {results.attributes['taper']}.")
    if any(notes):
        yield paragraph(" ".join(filter(None, notes)))
    variables: list[str | None] = [*variables_in(results)] or [None]
    yield from _maps(results, variables)
    yield from _eofs(results, variables)
    yield from _norms([each for each in levels if "frobenius_error" in each.variables])


def _maps(results: Results, variables: list[str | None]) -> Iterator[str]:
    array = results.variables.get(drawings.stem_of(results, "correlation", variables[0]))
    if array is None or array.dims[0] != "place":
        return
    chosen = [(row, variable) for row in range(len(array.values)) for variable in variables]
    more = f" Only the first {_MOST_MAPS} maps are drawn." if len(chosen) > _MOST_MAPS else ""
    yield paragraph(f"The correlation of one node with all others, about the ensemble mean.{more}")
    panels = (drawings.map_panels(results, "correlation", row, variable) for row, variable in chosen[:_MOST_MAPS])
    yield figures([panel for of_map in panels for panel in of_map])


def _eofs(results: Results, variables: list[str | None]) -> Iterator[str]:
    if "eigenvalue_stderr" not in results.variables:
        return
    modes = values_of(results, "mode")
    yield paragraph(
        "The leading eigenvectors of the sample covariance (EOFs). The error of an EOF is the expected sine of its "
        "angle to the true mode. Modes whose eigenvalues are within their errors of each other come out mixed."
    )
    for variable in variables[:_MOST_MAPS]:
        yield figures(drawings.eof_panels(results, modes[:_MOST_EOFS], variable, of_model=True))
    yield figures([drawings.eigenvalues(results)])
    columns = {title: values_of(results, key) for key, title in _EOF_COLUMNS.items() if key in results.variables}
    rows = (
        [str(mode), *(figure(float(each[mode - 1]), 3) for each in columns.values())] for mode in modes[:_MOST_ROWS]
    )
    yield table(rows, ["mode", *columns])


def _norms(levels: list[Results]) -> Iterator[str]:
    if not levels:
        return
    against = {
        "model": "the model's matrix",
        "halves": "the true matrix, as estimated from the difference between two halves of the realizations",
    }
    yield paragraph(
        f"The error of the whole sample covariance matrix against {against[levels[0].attributes['norms_reference']]}, "
        "over that matrix's own norm. For independent realizations of the model it falls at the rate ½."
    )
    yield figures([drawings.norms(levels, [name]) for name in ("frobenius", "spectral")])
    rows = []
    for results in levels:
        stated = results.attributes
        row = [str(stated.get("level", 0)), figure(stated.get("last_frobenius_error"), 3)]
        row += [figure(stated.get("last_frobenius_expected"), 3), _rate(results, "frobenius")]
        rows.append([*row, figure(stated.get("last_spectral_error"), 3), _rate(results, "spectral")])
    yield table(rows, ["level", "Frobenius error", "expected", "its rate", "spectral error", "its rate"])


def _rate(results: Results, name: str) -> str:
    rate = results.attributes.get(f"{name}_rate")
    stderr = results.attributes.get(f"{name}_rate_stderr")
    if rate is None:
        return "-"
    return f"{rate:.2f}" if stderr is None else f"{rate:.2f} ± {stderr:.2f}"
