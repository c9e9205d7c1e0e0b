"""The workflow file."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, create_model

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import Flag, Parameters, Text, whole
from ensemble.core.user_code import files_relative_to
from ensemble.domains import grid, mesh, points  # noqa: F401 (importing a domain registers its section)
from ensemble.domains.domain import DOMAINS, Domain
from ensemble.refinement.refiner import window_box
from ensemble.runs.definition.ensemble import (
    EnsembleDefinition,
    level_count,
    precision,
    realization_count,
    seed_or_fresh,
)
from ensemble.runs.definition.field import FieldDefinition
from ensemble.runs.definition.study import Study

_LARGEST_FILE = 2**25
_DEFAULT_WITH_MULTILEVEL = 100
_MARKS = (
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


class _Sections(Parameters):
    """The top-level keys, apart from the sections of `DOMAINS`. Each `Any` is checked by the class that takes it."""

    seed: Any = None
    realizations: Annotated[int, PlainValidator(realization_count)] | None = None
    method: Any = "auto"
    tolerance: Any = None
    mean: Any = None
    transform: Any = None
    levels: Annotated[int, PlainValidator(level_count)] = 0
    window: Any = None
    covariance: Any
    output: _Output = _Output()
    statistics: Any = None
    stop: Any = None
    observations: Any = None
    model: Any = None
    multilevel: Any = None


@dataclass(frozen=True)
class Workflow:
    definition: EnsembleDefinition
    study: Study
    realizations: int | None
    seed_is_fresh: bool
    output: str


@contextmanager
def about(file: Path) -> Iterator[None]:
    """Name the file in any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__


def read_workflow(file: Path) -> Workflow:
    with files_relative_to(file.parent):
        content = parsed(file)
        domains: dict[str, Any] = dict.fromkeys(DOMAINS, (Any, None))
        sections = create_model("Sections", __base__=_Sections, **domains)
        try:
            return _workflow(sections(**content), file)
        except InputError as error:
            section, _, key = error.key.rpartition(".")
            if section and key in sections.model_fields and error.problem.startswith("is not a known key"):
                raise InputError(
                    f"is under [{section}], but belongs at the top of the file. Move it above the first [table].", key
                ) from None
            raise


def _workflow(sections: _Sections, file: Path) -> Workflow:
    domain, output = _domain(sections), sections.output
    field = FieldDefinition(
        sections.covariance,
        domain,
        sections.mean,
        sections.method,
        sections.tolerance,
        sections.transform,
        sections.observations,
    )
    definition = EnsembleDefinition(
        field, seed_or_fresh(sections.seed), output.dtype, sections.levels, window_box(sections.window, domain)
    )
    if sections.window is not None and not (sections.levels or sections.multilevel):
        raise InputError("is given, but nothing is refined. Add levels = 1 or more at the top.", "window")
    given = {
        key: item
        for key in ("statistics", "stop", "model", "multilevel")
        if (item := getattr(sections, key)) is not None
    }
    study = Study(fields=output.fields, block_size=output.block_size, report=output.report, **given)
    realizations = sections.realizations or (_DEFAULT_WITH_MULTILEVEL if study.multilevel else None)
    return Workflow(definition, study, realizations, sections.seed is None, output.path or f"runs/{file.stem}")


def _domain(sections: _Sections) -> Domain:
    given = {key: table for key, table in sections if key in DOMAINS and table is not None}
    if len(given) != 1:
        others = " or ".join(f"[{key}]" for key in DOMAINS if key != "grid")
        raise InputError(
            f"is missing. Give [grid] with x = {{ step = 0.1, size = 100 }}, or {others} in its place, but not both.",
            "grid",
        )
    key, table = given.popitem()
    if not isinstance(table, Mapping):
        raise InputError(f"is {shown(table)}. Give a table with the axes x, y and z that exist.", key)
    with within(key):
        return DOMAINS[key].from_table(table)


def recorded_domain(settings: dict[str, Any]) -> Domain:
    """The domain that run.json describes. All but a grid are recorded under the name of their section."""
    key = next((key for key in DOMAINS if key in settings), "grid")
    return DOMAINS[key].from_table(settings.get(key, settings))


def parsed(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"cannot be read: {error.strerror}. Check the path; 'ensemble new' lists workflows to start from."
        ) from None
    if len(data) > _LARGEST_FILE:
        raise InputError("is larger than 32 MB, the limit for a workflow file. Check the path.")
    text = re.sub("\r\n?", "\n", _decoded(data)).lstrip("\ufeff")
    if "\u00a0" in text and _is_broken(text):  # pasted from a web page
        text = text.replace("\u00a0", " ")
    try:
        content: dict[str, Any] = _folded(tomllib.loads(text), "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = (
            "Put Windows paths in 'single quotes'."
            if "\\" in text
            else 'Text needs "straight quotes", and numbers a decimal point.'
        )
        raise InputError(f"is not valid TOML: {error}. {hint}") from None
    return content


def _is_broken(text: str) -> bool:
    try:
        tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        return True
    return False


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")  # what Windows editors call ANSI


def _folded(value: Any, path: str) -> Any:
    """With keys in lower case and with underscores."""
    if isinstance(value, list):
        return [_folded(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for key, item in value.items():
        name = "_".join(key.lower().replace("-", " ").split()).replace("realisations", "realizations")
        if name in table:
            raise InputError("is given twice, in different spellings. Keep one.", f"{path}{name}")
        table[name] = _folded(item, f"{path}{name}.")
    return table
