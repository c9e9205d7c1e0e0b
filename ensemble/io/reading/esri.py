"""Checking the text of an Esri ASCII grid before GDAL reads it.

GDAL takes any word for 0, also `nan` among integers, and ignores values that are left over.
"""

import codecs
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ensemble.core.errors import InputError, shown

_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_NEEDED = (("ncols",), ("nrows",), ("xllcorner", "xllcenter"), ("yllcorner", "yllcenter"), ("cellsize", "dx"))
# UTF-32's marks come first, as one of them begins with UTF-16's.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NO_VALUE = re.compile(r"[+-]?nan(\(ind\))?|na|null|-?1\.#(ind|qnan)0*", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
_PLAIN_LINE = re.compile(r"[0-9eE+\-. \t\n]*")


@dataclass(frozen=True)
class CheckedGrid:
    path: Path  # of the file itself, or of a copy that GDAL reads rightly
    has_only_integers: bool  # apart from cells with no value
    has_words: bool  # for cells with no value


def _encoding(start: bytes) -> str | None:
    return next((name for mark, name in _ENCODINGS.items() if start.startswith(mark)), None)


def is_esri_grid(start: bytes) -> bool:
    """By the first bytes of a file."""
    return start.decode(_encoding(start) or "latin-1", "ignore").lstrip().lower().startswith(_KEYS)


@contextmanager
def checked_grid(path: Path, start: bytes) -> Iterator[CheckedGrid]:
    """Refuse a grid that GDAL would misread, or else give it in the plainest spelling."""
    with tempfile.TemporaryDirectory(prefix="ensemble-") as folder:
        copy = Path(folder, path.name)
        header: dict[str, str] = {}
        count = 0
        has_fractions = has_words = False
        with path.open(encoding=_encoding(start) or "utf-8", errors="replace") as file, copy.open("w") as out:
            for number, line in enumerate(file, start=1):
                words = line.replace("\x1a", "").replace("\u2212", "-").split()
                if not words:
                    continue
                if not count and words[0].lower() in _KEYS:
                    out.write(_header_lines(words, header, f"{path}, line {number}"))
                    continue
                if not _are_plain_numbers(line, words):
                    words = [_respelled(word, f"{path}, line {number}", header.get("nodata_value")) for word in words]
                    has_words = has_words or "nan" in words
                text = " ".join(words)
                has_fractions = has_fractions or any(mark in text for mark in ".eE")
                count += len(words)
                out.write(f"{text}\n")
        _check_size(path, header, count)
        for beside in (path.with_suffix(".prj"), path.with_suffix(".PRJ"), Path(f"{path}.aux.xml")):
            if beside.is_file():
                shutil.copyfile(beside, Path(folder, beside.name))
        yield CheckedGrid(copy, not has_fractions, has_words)


def _header_lines(words: list[str], header: dict[str, str], place: str) -> str:
    """Add a line's keys to the `header`, and return them as GDAL takes them."""
    if len(words) % 2 or any(key.lower() not in _KEYS for key in words[::2]):
        raise InputError(f"{place} is {shown(' '.join(words))}. Give a key and one number, as in: cellsize 25")
    lines = ""
    for key, value in zip(map(str.lower, words[::2]), words[1::2], strict=True):
        is_word_for_no_data = key == "nodata_value" and not _NUMBER.fullmatch(value)
        header[key] = value if is_word_for_no_data else _respelled(value, place)
        lines += f"{key} {'nan' if is_word_for_no_data else header[key]}\n"
    return lines


def _are_plain_numbers(line: str, words: list[str]) -> bool:
    try:
        np.array(words, float)
    except ValueError:
        return False
    return bool(_PLAIN_LINE.fullmatch(line))


def _respelled(word: str, place: str, no_data: str | None = None) -> str:
    if _NUMBER.fullmatch(word):
        return word.lower().replace(",", ".").replace("d", "e")
    if word == no_data or _NO_VALUE.fullmatch(word):
        return "nan"
    raise InputError(
        f"{place} has {shown(word)}, which is not a number. Give numbers with spaces between them, and the "
        "NODATA_value or nan for a cell with no data."
    )


def _check_size(path: Path, header: dict[str, str], count: int) -> None:
    for keys in _NEEDED:
        if all(header.get(key, "nan") == "nan" for key in keys):
            raise InputError(f"{path} has no {' or '.join(keys)} in its header. Add that line.")
    columns = float(header["ncols"])
    rows = float(header["nrows"])
    if count != columns * rows:
        raise InputError(
            f"{path} has {count:,} values, but its header says {rows:g} rows of {columns:g}. "
            "Correct ncols and nrows, or save it again if it is cut short."
        )
