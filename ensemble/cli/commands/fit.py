"""`ensemble fit`: the variogram and fitted covariance of observations."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ensemble.core.errors import InputError, shown
from ensemble.core.wording import brief

if TYPE_CHECKING:
    from ensemble.api.fit_result import Fit

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _axis_option(axis: str) -> Any:
    meaning = f'The column of {axis}; "" leaves the axis out.'
    return typer.Option(f"--{axis}", metavar="COLUMN", help=meaning, show_default="found by its name")


def fit(
    file: Annotated[Path, typer.Argument(help="The observations: CSV, TSV, xlsx or GSLIB.", readable=False)],
    value: Annotated[str, typer.Option(metavar="COLUMN", help="The column of observed values, or its start.")],
    transform: Annotated[str | None, typer.Option(metavar="NAME", help="lognormal or normal-score.")] = None,
    model: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="exponential, gaussian, spherical or matern.", show_default="the best"),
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
    anisotropic: Annotated[bool, typer.Option("--anisotropic", help="Fit two lengths and an angle, in 2-d.")] = False,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    missing: Annotated[
        list[float] | None, typer.Option(metavar="CODE", help="A number that stands for no value. May be repeated.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Where the plot goes.", show_default="FILE's stem + -variogram.png")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of TOML.")] = False,
) -> None:
    """Fit a covariance to observations, and print it as blocks for a workflow file."""
    from ensemble.api import fit as fitting
    from ensemble.api.fit_result import comment

    picture = plot or Path(f"{file.stem}-variogram.png")
    if picture.suffix.lower() not in _PICTURES:
        raise InputError(f"is {picture}, which is not a kind of picture. End it in {', '.join(_PICTURES)}.", "--plot")
    angles = None if directions is None else _count_or_angles(directions)
    reading: dict[str, Any] = {"x": x, "y": y, "z": z, "sheet": sheet, "missing": missing or (), "transform": transform}
    variogram: dict[str, Any] = {"bins": bins, "cutoff": cutoff, "directions": angles}
    result = fitting.fit(file, value, model=model, anisotropic=anisotropic, **reading, **variogram)
    _save_plot(result, picture)
    if as_json:
        typer.echo(json.dumps(_record(result) | {"plot": str(picture)}, indent=2, allow_nan=False))
    else:
        comments = map(comment, [*_summary(result), f"The plot is in {picture}.", ""])
        typer.echo("\n".join([*comments, result.to_toml()]), nl=False)


def _count_or_angles(written: str) -> int | list[float]:
    try:
        if written.strip().isdecimal():
            return int(written)
        return [float(angle) for angle in written.replace(",", " ").split()]
    except ValueError:
        problem = f"is {shown(written)}. Give a count, such as 4, or angles in degrees, such as 30,120."
        raise InputError(problem, "--directions") from None


def _save_plot(result: "Fit", path: Path) -> None:
    from matplotlib.figure import Figure

    from ensemble.io.exports.staging import staged

    figure = Figure(layout="constrained")
    result.plot(figure.subplots())
    with staged(path) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a column's name may be in any script
        figure.savefig(folder / path.name, dpi=150)


def _variograms(result: "Fit") -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """The bins that have pairs: over all directions, and then for each."""
    data = result.variogram
    parts = [("all", data, "")]
    if "direction" in data.dims:
        parts += [(str(name), data.isel(direction=at), "directional_") for at, name in enumerate(data.direction.values)]
    for direction, part, prefix in parts:
        columns = {"bin": part["bin"]} | {name: part[prefix + name] for name in ("pairs", "distance", "semivariance")}
        rows = zip(*(column.values.tolist() for column in columns.values()), strict=True)
        yield direction, [dict(zip(columns, row, strict=True)) for row in rows if row[1]]


def _summary(result: "Fit") -> Iterator[str]:
    for direction, rows in _variograms(result):
        which = f"in {', '.join(result.axes)}" if direction == "all" else f"in direction {direction}"
        yield f"Variogram {which}, up to {result.variogram.attrs['cutoff']:.8g}:"
        yield f"{'bin':>5}{'pairs':>12}{'distance':>15}{'semivariance':>15}"
        yield from ("{bin:5}{pairs:12}{distance:15.7g}{semivariance:15.7g}".format(**row) for row in rows)
        yield ""
    yield "Models, the best first. The misfit is the sum of squares weighted by pairs / distance^2."
    for candidate in result.candidates:
        reach = f"; practical range {brief(candidate.practical_range)}" if candidate.practical_range else ""
        yield f"  {candidate.model:12} misfit {candidate.misfit:<11.5g} {candidate.covariance}{reach}"
    yield ""


def _record(result: "Fit") -> dict[str, Any]:
    from ensemble.api.fit_result import blocks

    variograms = dict(_variograms(result))
    return {
        "observations": result.observations,
        "axes": result.axes,
        "transform": result.transform,
        "columns": result.columns,
        "mean": result.mean,
        "mean_method": result.mean_method,
        "practical_range": result.practical_range,
        "covariance": blocks(result.covariance),
        "candidates": [
            {"model": candidate.model, "misfit": candidate.misfit, "covariance": blocks(candidate.covariance)}
            for candidate in result.candidates
        ],
        "cutoff": result.variogram.attrs["cutoff"],
        "variogram": variograms.pop("all"),
        "directions": variograms,
    }
