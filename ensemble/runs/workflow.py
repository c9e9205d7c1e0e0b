"""Reading a workflow file into a `Request`. docs/workflow-file.md lists its keys."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, create_model

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import Flag, Parameters, Text, checked, whole
from ensemble.core.user_code import files_relative_to, settings_bytes
from ensemble.domains import grid, mesh, points  # noqa: F401 (importing a domain registers its section)
from ensemble.domains.domain import DOMAINS, Domain
from ensemble.domains.model_grids import model_grid  # noqa: F401
from ensemble.estimators.registry import ESTIMATORS, estimator_class
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.design.options import scramblings_of
from ensemble.fields.ensemble import (
    EnsembleDefinition,
    level_count,
    precision,
    realization_count,
    seed_or_fresh,
)
from ensemble.fields.maps import MAPS
from ensemble.fields.tiles import TileSizes, tile_sizes
from ensemble.refinement.refiner import window_box
from ensemble.runs.request import Request, Study

_REALIZATIONS_WITH_AN_ESTIMATOR = 100
_LABELS = ("name", "units", "attrs")
_OF_PARTS = ("derived", "facies", "zoned", "mixture", "cell_average")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Output(Parameters):
    path: Text | None = None
    fields: Flag = True
    dtype: Annotated[str, PlainValidator(precision)] = "float64"
    block_size: Annotated[int, PlainValidator(whole(1, 2**20))] | None = None
    report: Flag = True
    tile: Annotated[TileSizes, PlainValidator(tile_sizes)] | None = None


class _Sections(Parameters):
    """The top-level keys, apart from `DOMAINS`, `MAPS` and `ESTIMATORS`. An `Any` is checked by what takes it."""

    synonyms = {
        "trend": "mean",
        "drift": "mean",
        "variogram": "covariance",
        "data": "observations",
        "attributes": "attrs",
        "unit": "units",
    }

    seed: Any = None
    realizations: Annotated[int, PlainValidator(realization_count)] | None = None
    design: Any = None
    method: Any = "auto"
    tolerance: Any = None
    variables: Any = None
    time: Any = None
    name: Any = None
    units: Any = None
    attrs: Any = None
    mean: Any = None
    transform: Any = None
    levels: Annotated[int, PlainValidator(level_count)] = 0
    window: Any = None
    covariance: Any = None
    derived: Any = None
    facies: Any = None
    zoned: Any = None
    mixture: Any = None
    cell_average: Any = None
    output: _Output = _Output()
    statistics: Any = None
    stop: Any = None
    observations: Any = None
    model: Any = None
    sweep: None = None  # it is taken out before, and is here to be suggested


def read_workflow(file: Path) -> Request:
    content = parsed(file)
    if "sweep" in content:
        raise InputError("makes this file many runs, but one is needed here. Give the sweep's directory.", "sweep")
    return request_in(content, file)


def request_in(content: dict[str, Any], file: Path) -> Request:
    """`content` is that of the file, or of one case of its sweep."""
    with files_relative_to(file.parent):
        registered: dict[str, Any] = dict.fromkeys([*DOMAINS, *MAPS, *ESTIMATORS], (Any, None))
        if not content.keys() & set(_OF_PARTS):
            registered["covariance"] = (Any, ...)
        sections = create_model("Sections", __base__=_Sections, **registered)
        try:
            return _request(sections(**content), file)
        except InputError as error:
            section, _, key = error.key.rpartition(".")
            # Under a table, a name or units are more likely meant for that table than for the field.
            is_top_level = key in sections.model_fields and key not in _LABELS
            if section and is_top_level and error.problem.startswith("is not a known key"):
                raise InputError(
                    f"is under [{section}], but belongs at the top of the file. Move it above the first [table].", key
                ) from None
            raise


def _request(sections: _Sections, file: Path) -> Request:
    def entries(*keys: str) -> dict[str, Any]:
        """Those of these keys that the file has."""
        return {key: value for key, value in sections if key in keys and value is not None}

    domain = _domain(sections)
    output = sections.output
    options = entries("mean", "method", "tolerance", "transform", "observations", "variables", "time", *_LABELS)
    if entries(*_OF_PARTS):
        from ensemble.fields.parts.tables import field_from_table

        field = field_from_table(options | entries("covariance", *_OF_PARTS, *MAPS), domain)
    else:
        field = FieldDefinition(sections.covariance, domain, maps=entries(*MAPS), **options)
    seed = seed_or_fresh(sections.seed)
    window = window_box(sections.window, domain)
    scramblings = checked("design", scramblings_of, sections.design)
    definition = EnsembleDefinition(field, seed, output.dtype, sections.levels, window, scramblings)
    is_refined = sections.levels or any(estimator_class(name).refines for name in entries(*ESTIMATORS))
    if sections.window is not None and not is_refined:
        raise InputError("is given, but nothing is refined. Add levels = 1 or more at the top.", "window")
    options = entries("statistics", "stop", "model", *ESTIMATORS)
    study = Study(fields=output.fields, block_size=output.block_size, report=output.report, tile=output.tile, **options)
    count = sections.realizations
    if study.estimators and not count:
        count = _REALIZATIONS_WITH_AN_ESTIMATOR
    return Request(definition, study, count, sections.seed is None, output=output.path or f"runs/{file.stem}")


def _domain(sections: _Sections) -> Domain:
    tables = {key: table for key, table in sections if key in DOMAINS and table is not None}
    if len(tables) != 1:
        others = " or ".join(f"[{key}]" for key in DOMAINS if key != "grid")
        raise InputError(
            f"is missing. Give [grid] with x = {{ step = 0.1, size = 100 }}, or {others} in its place, but not both.",
            "grid",
        )
    key, table = tables.popitem()
    if not isinstance(table, Mapping):
        raise InputError(f"is {shown(table)}. Give a table with the axes x, y and z that exist.", key)
    with within(key):
        return DOMAINS[key].from_table(table)


def recorded_domain(settings: dict[str, Any]) -> Domain:
    """The domain that run.json describes. All but a grid are recorded under the name of their section."""
    key = next((key for key in DOMAINS if key in settings), "grid")
    return DOMAINS[key].from_table(settings.get(key, settings))


def parsed(file: Path) -> dict[str, Any]:
    """The file's TOML, whichever editor has saved it, with its keys in their standard spelling."""
    data = settings_bytes(file, "workflow", 32, "Check the path; 'ensemble new' lists workflows to start from.")
    text = re.sub("\r\n?", "\n", _decoded(data)).lstrip("\ufeff")
    if "\u00a0" in text and _is_invalid(text):  # no-break spaces, pasted from a web page
        text = text.replace("\u00a0", " ")
    try:
        content: dict[str, Any] = _respelled(tomllib.loads(text), "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = (
            "Put Windows paths in 'single quotes'."
            if "\\" in text
            else 'Text needs "straight quotes", and numbers a decimal point.'
        )
        raise InputError(f"is not valid TOML: {error}. {hint}") from None
    return content


def _is_invalid(text: str) -> bool:
    try:
        tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        return True
    return False


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")  # what Windows editors call ANSI


def _respelled(value: Any, path: str) -> Any:
    """The same tables, with their keys in lower case, with underscores, and in American spelling."""
    if isinstance(value, list):
        return [_respelled(entry, path) for entry in value]
    if not isinstance(value, dict) or path in ("attrs.", "sweep.attrs."):  # their keys are the user's own text
        return value
    table: dict[str, Any] = {}
    for key, entry in value.items():
        name = "_".join(key.lower().replace("-", " ").split()).replace("realisations", "realizations")
        if path.endswith((".covariates.", ".codes.")):  # these keys are the text of a table of observations
            name = key.lower()
        if f".{path}".endswith((".proportions.", ".zoned.fields.", ".derived.fields.")) or _is_property(path, key):
            name = key  # the user's own names
        if name in table:
            raise InputError("is given twice, in different spellings. Keep one.", f"{path}{name}")
        table[name] = _respelled(entry, f"{path}{name}.")
    return table


def _is_property(path: str, key: str) -> bool:
    """Whether the key lies in a zone's table, and is not one of a field. Properties keep their letter case."""
    return path.split(".")[-4:-2] == ["zoned", "fields"] and key.lower() not in _Sections.model_fields
