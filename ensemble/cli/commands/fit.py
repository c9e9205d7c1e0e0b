"""`ensemble fit`: the variogram and fitted covariance of observations."""

import json
import shlex
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ensemble.core.errors import InputError, shown, within
from ensemble.core.wording import brief

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.api.fit_result import Fit
    from ensemble.transforms.trend import Trend

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MISFITS = {
    "least-squares": "the sum of squares weighted by pairs / distance^2",
    "reml": "minus twice the restricted log-likelihood",
}


def _axis_option(axis: str) -> Any:
    meaning = f'The column of {axis}; "" leaves the axis out.'
    return typer.Option(f"--{axis}", metavar="COLUMN", help=meaning, show_default="found by its name")


def fit(
    file: Annotated[Path, typer.Argument(help="The observations: CSV, TSV, xlsx or GSLIB.", readable=False)],
    value: Annotated[
        list[str], typer.Option(metavar="COLUMN", help="The column of values, or its start. Repeat it for several.")
    ],
    transform: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="lognormal or normal-score; VALUE=NAME for one of several.")
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Such as spherical, or spherical+power for two structures.",
            show_default="chosen by cross-validation",
        ),
    ] = None,
    x: Annotated[str | None, _axis_option("x")] = None,
    y: Annotated[str | None, _axis_option("y")] = None,
    z: Annotated[str | None, _axis_option("z")] = None,
    bins: Annotated[int, typer.Option(help="How many equal bins of distance.")] = 15,
    cutoff: Annotated[
        float | None, typer.Option(help="The longest distance.", show_default="a third of the data's diagonal")
    ] = None,
    directions: Annotated[
        str | None,
        typer.Option(
            metavar="N|ANGLES", help="Also by direction: a count, or degrees counter-clockwise from +x, as in 30,120."
        ),
    ] = None,
    anisotropic: Annotated[bool, typer.Option("--anisotropic", help="Fit all lengths and angles.")] = False,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    missing: Annotated[
        list[str] | None, typer.Option(metavar="CODE", help="A number or word for no value. May be repeated.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Where the plot goes.", show_default="FILE's stem + -variogram.png")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of TOML.")] = False,
    structures: Annotated[int | None, typer.Option(help="How many nested structures.", show_default="1")] = None,
    trend: Annotated[str | None, typer.Option(metavar="DEGREE", help="A polynomial trend, such as 1 or 0,0,1.")] = None,
    covariate: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="An external drift. May be repeated.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="least-squares, the default, or reml. In time, always reml.")
    ] = None,
    vertical_cutoff: Annotated[float | None, typer.Option(help="The longest vertical distance, in 3-d.")] = None,
    isotropic: Annotated[bool, typer.Option("--isotropic", help="One length for all three axes.")] = False,
    lon: Annotated[str | None, typer.Option(metavar="COLUMN", help="Longitudes, for a fit on the globe.")] = None,
    lat: Annotated[str | None, typer.Option(metavar="COLUMN", help="Latitudes, for a fit on the globe.")] = None,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Declustering weights, or cell.")] = None,
    robust: Annotated[bool, typer.Option("--robust", help="A variogram that outliers do not swamp.")] = False,
    fix: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Fix a parameter, as in nugget=0. May be repeated.")
    ] = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH", help="Bound a parameter, as in length=100:500 or nu=:2. May be repeated."
        ),
    ] = None,
    workflow: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a whole workflow that is conditioned on the data.")
    ] = None,
    time: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help='Fit timescales too: auto, or the column of times. Repeat it for several; "" for none.',
        ),
    ] = None,
    date_format: Annotated[
        str | None, typer.Option(metavar="FORMAT", help="dmy, mdy, ymd, or a pattern such as %Y%j.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="That of the dates, such as Europe/Paris or +01:00.")
    ] = None,
    errors: Annotated[
        bool | None,
        typer.Option(
            "--errors/--no-errors", help="Find standard errors and intervals.", show_default="where that is quick"
        ),
    ] = None,
) -> None:
    """Fit a covariance to observations, cross-validate it, and print it as blocks for a workflow file."""
    from ensemble.api import fit as fitting
    from ensemble.api.fit_result import comment
    from ensemble.cli.commands import fit_tables
    from ensemble.io.reading.tables.missing import missing_codes

    picture = plot or Path(f"{file.stem}-variogram.png")
    if picture.suffix.lower() not in _PICTURES:
        raise InputError(f"is {picture}, which is not a kind of picture. End it in {', '.join(_PICTURES)}.", "--plot")
    if workflow:
        fit_tables.check_new(workflow)
    angles = None if directions is None else _count_or_angles(directions)
    reading: dict[str, Any] = {"x": x, "y": y, "z": z, "sheet": sheet, "missing": missing or (), "lon": lon, "lat": lat}
    variogram: dict[str, Any] = {
        "bins": bins,
        "cutoff": cutoff,
        "vertical_cutoff": vertical_cutoff,
        "directions": angles,
    }
    result = fitting.fit(
        file,
        value,
        transform=_by_variable(transform or []),
        model=None if model is None else [name.strip() for name in model.split("+")],
        structures=structures,
        anisotropic=anisotropic,
        isotropic=isotropic,
        trend=_trend(trend, covariate or []),
        method=fitting.DEFAULT_METHOD if method is None else method,
        weights=weights,
        robust=robust,
        fix=dict(map(_fixed, fix or [])),
        bounds=dict(map(_bounded, bounds or [])),
        time=True if time == ["auto"] else False if time == [""] else time or None,
        date_format=date_format,
        time_zone=time_zone,
        **reading,
        **variogram,
    )
    uncertainty, in_words = _uncertainty(result, errors)
    checks = _cross_validations(result)
    _save_plot(result, checks, picture)
    codes = missing_codes(missing) if missing else ()
    if workflow:
        fit_tables.write_workflow(workflow, result, file, sheet, codes)
    if as_json:
        record = _record(result, checks) | uncertainty | {"plot": str(picture)}
        typer.echo(json.dumps(record, indent=2, allow_nan=False))
    else:
        lines = [*_summary(result, checks), *in_words, f"The plot is in {picture}.", ""]
        if workflow:
            lines.append(f"To make conditional realizations: ensemble run {shlex.quote(str(workflow))}")
        else:
            lines.append("For a whole workflow, add --workflow site.toml. In your own, a run reads these data with:")
            lines += fit_tables.observation_lines(result, file, sheet, codes)
            lines += fit_tables.time_lines(result)
        typer.echo("\n".join([*map(comment, [*lines, ""]), result.to_toml()]), nl=False)


def _count_or_angles(written: str) -> int | list[float]:
    try:
        if written.strip().isdecimal():
            return int(written)
        return [float(angle) for angle in written.replace(",", " ").split()]
    except ValueError:
        problem = f"is {shown(written)}. Give a count, such as 4, or angles in degrees, such as 30,120."
        raise InputError(problem, "--directions") from None


def _fixed(written: str) -> tuple[str, float | str]:
    name, _, value = written.partition("=")
    try:
        return name, _parameter(name, value)
    except ValueError:
        raise InputError(f"is {shown(written)}. Give a name and a number, as in nugget=0.", "--fix") from None


def _bounded(written: str) -> tuple[str, tuple[float | str | None, float | str | None]]:
    name, _, ends = written.partition("=")
    try:
        lower, upper = (_parameter(name, end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        problem = f"is {shown(written)}. Give a name and two bounds, as in length=100:500. One may be left out."
        raise InputError(problem, "--bounds") from None
    return name, (lower, upper)


def _parameter(name: str, written: str) -> float | str:
    """A number, or for a timescale also a text such as 6h."""
    try:
        return float(written)
    except ValueError:
        if "timescale" not in name.lower():
            raise
    return written


def _by_variable(transforms: list[str]) -> str | dict[str, str] | None:
    if not any("=" in option for option in transforms):
        return transforms[-1] if transforms else None
    if not all("=" in option for option in transforms):
        raise InputError(f"is {shown(transforms)}. Give one name, or VALUE=NAME for each value.", "--transform")
    return {value: name for value, _, name in (option.rpartition("=") for option in transforms)}


def _trend(degree: str | None, covariates: list[str]) -> "Trend | None":
    from ensemble.transforms.trend import Trend

    degrees = (degree or "0").replace(",", " ").split()
    if not all(word.isdecimal() for word in degrees):
        raise InputError(f"is {shown(degree)}. Give a degree such as 1, or one for each axis such as 0,0,1.", "--trend")
    with within("trend"):
        return Trend(degree=list(map(int, degrees)), covariates=covariates or {}) if degree or covariates else None


def _uncertainty(result: "Fit", is_wanted: bool | None) -> tuple[dict[str, Any], list[str]]:
    """For the JSON, and as lines. A refusal ends the command only if they were asked for."""
    if is_wanted is False:
        return {}, []
    if not is_wanted and not result._errors.uncertainty.is_quick:
        return {}, ["For the parameters' standard errors and intervals, add --errors.", ""]
    try:
        record = {"standard_errors": result.standard_errors, "intervals": result.intervals()}
    except InputError as error:
        if is_wanted:
            raise
        return {}, [*textwrap.wrap(str(error), 116), ""]
    lines = ["The chosen model's free parameters, and their uncertainty given the data:", *result._errors.lines(), ""]
    return record, lines if record["intervals"] else []


def _cross_validations(result: "Fit") -> dict[str, "xr.Dataset"]:
    """By observation, and by well where there are wells. In time, by station first."""
    from ensemble.api.fit_result import cross_validation_of
    from ensemble.variography.cross_validation import MOST_REPORTED

    checks = {}
    for leave_out in ("station", "observation", "well") if "time" in result.columns else ("observation", "well"):
        with suppress(InputError):  # there are no wells, or too few to estimate the trend without one
            checks[leave_out] = cross_validation_of(result, leave_out, MOST_REPORTED)
    return checks


def _save_plot(result: "Fit", checks: dict[str, "xr.Dataset"], path: Path) -> None:
    from matplotlib.figure import Figure

    from ensemble.api.fit_result import draw_panels, variogram_panels
    from ensemble.io.exports.staging import staged
    from ensemble.plotting.figures.validation import validation_panels

    panels = list(variogram_panels(result).values())
    for leave_out, check in checks.items():
        panels += validation_panels({name: check[name].values for name in map(str, check.variables)}, leave_out)
    with staged(path) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a column's name may be in any script
        figure = Figure(layout="constrained")
        draw_panels(figure, panels)
        figure.savefig(folder / path.name, dpi=150 if len(panels) < 9 else 80)


def _variograms(data: "xr.Dataset") -> dict[str, list[dict[str, Any]]]:
    """The bins that have pairs: over all directions, and then for each."""
    parts = {"all": (data, "")}
    if "direction" in data.dims:
        for index, name in enumerate(data.direction.values):
            parts[str(name)] = (data.isel(direction=index), "directional_")
    if "vertical_pairs" in data:
        parts["vertical"] = (data, "vertical_")
    variograms = {}
    for direction, (part, prefix) in parts.items():
        columns = {"bin": part["bin"]} | {name: part[prefix + name] for name in ("pairs", "distance", "semivariance")}
        rows = zip(*(column.values.tolist() for column in columns.values()), strict=True)
        variograms[direction] = [dict(zip(columns, row, strict=True)) for row in rows if row[1]]
    return variograms


def _time_bins(data: "xr.Dataset") -> list[dict[str, Any]]:
    columns = {"bin": data["bin"]} | {name: data[f"time_{name}"] for name in ("pairs", "lag", "semivariance")}
    rows = zip(*(column.values.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows if row[1]]


def _summary(result: "Fit", checks: dict[str, "xr.Dataset"]) -> Iterator[str]:
    from ensemble.api.fit_result import variograms_by_pair
    from ensemble.variography.likelihood import MOST_VALUES

    kind = "Robust variogram" if result.variogram.attrs.get("estimator") == "robust" else "Variogram"
    for _, data in variograms_by_pair(result):
        of = f" of {data['variables'].item()}" if "variables" in data.coords else ""
        axes = result.axes[:-1] if "vertical_pairs" in data else result.axes
        for direction, rows in _variograms(data).items():
            which = f"in {', '.join(axes)}" if direction == "all" else f"in direction {direction}"
            if "time_pairs" in data:
                window = data.attrs.get("time_window")
                which += f", at times within {window}" if window else ", at one time"
            yield f"{kind}{of} {which}, up to {data.attrs.get(f'{direction}_cutoff', data.attrs['cutoff']):.8g}:"
            yield f"{'bin':>5}{'pairs':>12}{'distance':>15}{'semivariance':>15}"
            yield from ("{bin:5}{pairs:12}{distance:15.7g}{semivariance:15.7g}".format(**row) for row in rows)
            yield ""
        if "time_pairs" in data:
            unit = data["time_lag"].attrs.get("units", "")
            yield f"{kind}{of} in time, at one station, up to {data.attrs['time_cutoff']:.4g}{unit}:"
            yield f"{'bin':>5}{'pairs':>12}{'lag':>15}{'semivariance':>15}"
            yield from ("{bin:5}{pairs:12}{lag:15.7g}{semivariance:15.7g}".format(**row) for row in _time_bins(data))
            yield ""
    yield f"Models, the chosen one first. The misfit is {_MISFITS[result.method]}."
    for candidate in result.candidates:
        reach = f"; practical range {brief(candidate.practical_range)}" if candidate.practical_range else ""
        yield f"  {candidate.model:12} misfit {candidate.misfit:<11.5g} {candidate.covariance}{reach}"
    for check in checks.values():
        yield from ("", *textwrap.wrap(check.attrs["statement"], 116))
    is_rejected = any(check.attrs["verdict"] == "does not suit" for check in checks.values())
    is_small = result.observations * len(result.variables) <= MOST_VALUES
    if is_rejected and is_small and result.method != "reml" and not result.outliers:
        yield "A fit with --method reml heeds the shortest distances more, and often suits better."
    yield ""


def _record(result: "Fit", checks: dict[str, "xr.Dataset"]) -> dict[str, Any]:
    from ensemble.api.fit_result import blocks, trend_table, variograms_by_pair

    by_pair = {pair: _variograms(data) for pair, data in variograms_by_pair(result)}
    record = {
        "observations": result.observations,
        "axes": result.axes,
        "outliers": result.outliers,
        "transform": result.transform,
        "columns": result.columns,
        "mean": trend_table(result) if result.coefficients else result.mean,
        "mean_method": result.mean_method,
        "coefficients": result.coefficients,
        "practical_range": result.practical_range,
        "covariance": blocks(result.covariance),
        "candidates": [
            {"model": candidate.model, "misfit": candidate.misfit, "covariance": blocks(candidate.covariance)}
            for candidate in result.candidates
        ],
        "cutoff": result.variogram.attrs["cutoff"],
        "vertical_cutoff": result.variogram.attrs.get("vertical_cutoff"),
        "variogram": by_pair[0, 0]["all"],
        "directions": {direction: rows for direction, rows in by_pair[0, 0].items() if direction != "all"},
        "cross_validation": {leave_out: check.attrs for leave_out, check in checks.items()},
    }
    if "time_pairs" in result.variogram:
        record["time_variogram"] = _time_bins(variograms_by_pair(result)[0][1])
        record["time_unit"] = result.variogram["time_lag"].attrs.get("units")
        record["time_window"] = result.variogram.attrs.get("time_window")
    if len(result.variables) > 1:
        labels = result.variogram["variables"].values.tolist()
        record |= {"variables": result.variables, "variograms": dict(zip(labels, by_pair.values(), strict=True))}
    return record
