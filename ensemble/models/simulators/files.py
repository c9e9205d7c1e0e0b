"""The files through which a simulator gets its field and gives its outputs."""

import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import partial
from pathlib import Path, PurePath
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.parameters import Number, Parameters, Text, checked, one_of, several
from ensemble.core.user_code import user_function
from ensemble.domains.domain import Domain
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.io.exports import FORMATS, Options, export_fields, format_of, options_of
from ensemble.io.exports.blocks import labelled
from ensemble.io.exports.content import arrays_in, padded
from ensemble.io.exports.grdecl import check_keywords_differ
from ensemble.models.call import SetUpError

_FUNCTION = re.compile(r".+\.py:\w+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?")
_IS_WRITING = ContextVar("is_writing", default=False)
_WARNED: set[str] = set()


def _is_new_warning(record: logging.LogRecord) -> bool:
    """An export's warning is given once and not at each call, and names our keys in place of the command's flags."""
    if not _IS_WRITING.get():
        return True
    text = re.sub(r"--z (\w+)", r'z = "\1"', record.getMessage()).replace("--top", "top")
    record.msg = f"The simulator's `write`: {text}"
    record.args = ()
    is_new = text not in _WARNED
    _WARNED.add(text)
    return is_new and "cells 1 long" not in text  # that concerns only the grid file, which few decks include


logging.getLogger("ensemble").addFilter(_is_new_warning)


def _inner_name(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not PurePath(value).name or "\0" in str(value):
        raise InputError(f"is {shown(value)}. Give the name of a file, or a function.")
    path = PurePath(value)
    if path.anchor or ".." in path.parts:
        raise InputError(f"is {shown(str(value))}, which leaves the call's folder. Give a name within that folder.")
    return path.as_posix()


class FieldFile(Parameters):
    """A file to write the field to, with the options of `ensemble export`."""

    file: Annotated[str, PlainValidator(_inner_name)]
    format: Annotated[str, PlainValidator(one_of((*FORMATS, "npy")))] | None = None
    variable: Text | None = None
    z: Annotated[str, PlainValidator(one_of(("elevation", "depth")))] | None = None
    top: Number | None = None
    keyword: Text | None = None

    @property
    def kind(self) -> str | None:
        return self.format or ("npy" if self.file.lower().endswith(".npy") else format_of(Path(self.file)))

    @model_validator(mode="after")
    def _has_a_format(self) -> Self:
        if self.kind is None:
            raise InputError(
                f"is {shown(self.file)}, whose suffix names no format. Use .npy, .grdecl, .nc, .gslib, .tif, .vti or "
                f'.vtu; give a table such as {{ file = "{self.file}", format = "modflow" }}; or give a function.'
            )
        for key in ("z", "top", "keyword"):
            if getattr(self, key) is not None and (self.kind == "npy" or key not in options_of(self.kind)):
                raise InputError(f"has no effect on the format {self.kind}. Leave it out.", key)
        return self

    def write(self, field: Any, folder: Path, grid: Domain | None) -> None:
        path = folder / self.file
        names = list(getattr(field, "data_vars", ()))
        if self.variable and self.variable not in names:
            way_out = suggest(self.variable, names) if names else "The field has only one: give a plain file name."
            raise InputError(f"names the variable '{self.variable}', which the field lacks. {way_out}")
        field = field[self.variable] if self.variable else field
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # the command must never find the template's own file there
        if self.kind == "npy":
            arrays = [array.values for array in arrays_in(field)]
            with path.open("wb") as file:
                np.save(file, np.stack(arrays) if arrays[1:] else arrays[0])
            return
        if "realization" not in field.coords:
            field = field.assign_coords(realization=0)
        space = None if grid is None else grid.space
        mesh = space if isinstance(space, Mesh | ModelGrid) else None
        # A template cannot know tonight's dates, so the files of a series are numbered.
        options = Options(self.z, self.top, self.keyword, mesh, numbers_steps=True, has_own_grid=True)
        token = _IS_WRITING.set(True)
        try:
            written = export_fields(field, path, str(self.kind), options)
        finally:
            _IS_WRITING.reset(token)
        paths = self._paths(path, field)
        if self.kind == "grdecl" and len(arrays_in(field)) > 1:  # a deck can include several keywords at once
            check_keywords_differ(names, path)
            for joint in paths:
                step = joint.stem.removeprefix(path.stem)
                parts = (path.with_stem(f"{path.stem}-{name}{step}") for name in names)
                joint.write_bytes(b"".join(part.read_bytes() for part in parts))
        elif paths[0] not in written:
            way_out = "Give that name"
            if len(arrays_in(field)) > 1 and self.kind != "vtk":
                way_out = f'Give a file for each variable, as in {{ {names[0]} = "{self.file}" }}'
            raise InputError(f"is '{self.file}', but this field is written as {written[0].name}. {way_out}.")

    def _paths(self, path: Path, field: Any) -> list[Path]:
        """The file, or one for each step where the format cannot hold a series."""
        steps = field.sizes.get("time", 1)
        is_one_for_each = self.kind in ("grdecl", "modflow") or (self.kind == "geotiff" and "z" in field.dims)
        if steps == 1 or not is_one_for_each:
            return [path]
        return [labelled(path, padded(step, steps - 1)) for step in range(steps)]


Writing = Callable[..., Any] | tuple[FieldFile, ...]


def writing(value: object) -> Writing:
    """Check `write`: a function, a file, a list of files, or a table with a file for each variable."""
    if callable(value) or (isinstance(value, str) and _FUNCTION.fullmatch(value)):
        return user_function(value)
    if isinstance(value, Mapping) and value and not value.keys() & FieldFile.model_fields.keys():
        files = tuple(checked(name, partial(_file, variable=name), value[name]) for name in value)
    else:
        files = several(_file)(value)
    if len({file.file for file in files}) < len(files):
        raise InputError("names a file twice. Give each its own name.")
    return files


def _file(value: object, **keys: str) -> FieldFile:
    return FieldFile(**keys | (dict(value) if isinstance(value, Mapping) else {"file": _inner_name(value)}))


def reading(value: object) -> Callable[..., Any] | str:
    """Check `read`: a function, or the name of a file of numbers."""
    if callable(value) or (isinstance(value, str) and _FUNCTION.fullmatch(value)):
        return user_function(value)
    return _inner_name(value)


def read_outputs(path: Path) -> Any:
    """The content of a .json, .npy or .npz file, or else the numbers in a text file."""
    match path.suffix.lower():
        case ".json":
            return json.loads(path.read_bytes())
        case ".npy":
            return np.load(path)
        case ".npz":
            with np.load(path) as arrays:
                return dict(arrays)
    text = path.read_text("utf-8-sig", "replace")  # comments may be in any encoding
    text = text.lower().replace("d", "e")  # Fortran writes 1.5D-3
    lines = [line.partition("#")[0] for line in text.splitlines()]
    _refuse_decimal_commas(" ".join(lines), path.name)
    rows = [re.sub("[,;]", " ", line).split() for line in lines]
    return np.array([row for row in rows if row], float).squeeze()


def _refuse_decimal_commas(text: str, name: str) -> None:
    """Commas separate numbers, if a decimal point or any of the commas themselves shows that."""
    if "." in text:
        return
    words = (word.strip(",") for word in text.replace(";", " ").split())
    with_commas = [word for word in words if "," in word]
    if with_commas and all(map(_DECIMAL_COMMA.fullmatch, with_commas)):
        raise SetUpError(
            f"The simulator's {name} holds {with_commas[0]}, which may be one number or two. Have the program write "
            "decimal points (LC_ALL=C often does) or a space after each comma, or give a function as `read`."
        )
