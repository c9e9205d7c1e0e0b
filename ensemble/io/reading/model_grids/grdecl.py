"""Checking a GRDECL file before xtgeo reads it.

xtgeo names no line in its errors, skips INCLUDE, lacks DIMENS, and turns feet into metres unless MAPUNITS says
otherwise. So it gets a copy that has only the keywords of the grid, from all included files.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ensemble.core.errors import InputError, shown
from ensemble.core.machine import require_memory
from ensemble.io.reading.inputs import local_file

_ARRAYS = ("COORD", "ZCORN", "ACTNUM")
_OTHERS = ("MAPUNITS", "MAPAXES", "GRIDUNIT", "GDORIENT", "SPECGRID", "DIMENS", "INCLUDE")
_KEYWORD = re.compile(rf"\n[ \t]*({'|'.join((*_ARRAYS, *_OTHERS))})(?=\s)".encode())
_COMMENT = re.compile(rb"--[^\n]*")
_NEXT_KEYWORD = re.compile(rb"\n[ \t]*[A-Z][A-Z0-9_]{2,7}[ \t\r]*\n")
_FILE_NAME = re.compile(rb"""\s*(?:'([^'\n]*)'|"([^"\n]*)"|(\S+))""")
_REPEAT = re.compile(rb"(\d+)\*")
_NUMBER = re.compile(rb"(\d+\*)?[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Records such as  ACTNUM 0 1 5 1 5 1 1 /  under EQUALS change a part of an array.
_EDIT = re.compile(rb"\n[ \t]*(?:EQUALS|MULTIPLY|ADD)\s*\n(?:[^\n/]+/[^\n]*\n\s*)*?\s*'?(ACTNUM|ZCORN)\b")
_DEEPEST_INCLUDE = 10
# xtgeo holds each number as a string of its own at first.
_BYTES_OF_A_CELL = 900
_BYTES_COUNTED_AT_ONCE = 2**22


@dataclass(frozen=True)
class _Entry:
    keyword: str
    path: Path
    line: int
    body: bytes

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {self.keyword} {problem}")

    def count(self) -> int:
        """Of its values, with repeats such as 4*1.5 written out."""
        count = sum(int(repeats) - 1 for repeats in _REPEAT.findall(self.body)) if b"*" in self.body else 0
        start = 0
        while start < len(self.body):
            stop = self.body.find(b"\n", start + _BYTES_COUNTED_AT_ONCE)
            stop = len(self.body) if stop < 0 else stop
            count += len(self.body[start:stop].split())
            start = stop
        return count


class Deck:
    def __init__(self, path: Path) -> None:
        self.entries: dict[str, _Entry] = {}
        for entry in _entries(path, path.parent, 0):
            if entry.keyword in self.entries and entry.keyword in _ARRAYS:
                raise entry.refusal("is given a second time. Keep one, for the whole grid.")
            self.entries[entry.keyword] = entry
        sizes = self.entries.get("SPECGRID") or self.entries.get("DIMENS")
        for keyword in ("SPECGRID", "COORD", "ZCORN"):
            if sizes is None or (keyword != "SPECGRID" and keyword not in self.entries):
                raise InputError(
                    f"{path} has no {keyword}, so it is not a corner-point grid. Give a GRDECL file with SPECGRID, "
                    "COORD and ZCORN, the .EGRID file that the simulator writes, or MODFLOW's .grb file."
                )
        assert sizes
        self.sizes = _sizes(sizes)
        columns, rows, layers = self.sizes
        cells = columns * rows * layers
        for keyword, needed in {"COORD": 6 * (columns + 1) * (rows + 1), "ZCORN": 8 * cells, "ACTNUM": cells}.items():
            count = self.entries[keyword].count() if keyword in self.entries else needed
            if count != needed:
                self.check_numbers()
                raise self.entries[keyword].refusal(
                    f"has {count:,} values, but {columns} x {rows} x {layers} cells need {needed:,}. Check it against "
                    f"{sizes.keyword}."
                )
        require_memory(_BYTES_OF_A_CELL * cells, f"reading {cells:,} cells", "Give an EGRID file", str(path))

    @property
    def has_units(self) -> bool:
        return bool(self.entries.keys() & {"GRIDUNIT", "MAPUNITS"})

    def write(self, path: Path) -> None:
        bodies = {keyword: entry.body for keyword, entry in self.entries.items() if keyword != "DIMENS"}
        bodies.setdefault("SPECGRID", b"%d %d %d 1 F" % self.sizes)
        if bodies.get("GRIDUNIT", b"").split():
            bodies.setdefault("MAPUNITS", bodies["GRIDUNIT"].split()[0])
        elif "MAPUNITS" in bodies:
            bodies["GRIDUNIT"] = bodies["MAPUNITS"]
        with path.open("wb") as file:
            for keyword in (keyword for keyword in (*_OTHERS, *_ARRAYS) if keyword in bodies):
                file.writelines([keyword.encode(), b"\n", bodies[keyword], b"\n/\n"])

    def check_numbers(self) -> None:
        """This is slow, so it only explains a failure."""
        for entry in (self.entries[keyword] for keyword in _ARRAYS if keyword in self.entries):
            for number, line in enumerate(entry.body.split(b"\n"), start=entry.line):
                for word in (word for word in line.split() if not _NUMBER.fullmatch(word)):
                    raise InputError(
                        f"{entry.path}, line {number}: {entry.keyword} has {shown(word.decode(errors='replace'))}, "
                        "which is no number. Correct it."
                    )


def _entries(path: Path, folder: Path, depth: int) -> Iterator[_Entry]:
    """Included files are named from the `folder` of the first."""
    text = b"\n" + _COMMENT.sub(b"", path.read_bytes().removeprefix(b"\xef\xbb\xbf")) + b"\n"
    edit = _EDIT.search(text)
    if edit:
        entry = _Entry(edit[1].decode(), path, text.count(b"\n", 0, edit.end()), b"")
        raise entry.refusal("is edited here, which is not built. Give the .EGRID file that the simulator writes.")
    for match in _KEYWORD.finditer(text):
        keyword = match[1].decode()
        entry = _Entry(keyword, path, text.count(b"\n", 0, match.end()), b"")
        if keyword == "INCLUDE":
            yield from _included(entry, _FILE_NAME.match(text, match.end()), folder, depth)
            continue
        end = text.find(b"/", match.end())
        if end < 0 or (keyword in _ARRAYS and _NEXT_KEYWORD.search(text, match.end(), end)):
            raise entry.refusal("has no closing slash. The file may be cut short.")
        yield _Entry(keyword, path, entry.line, text[match.end() : end])


def _included(entry: _Entry, name: re.Match[bytes] | None, folder: Path, depth: int) -> Iterator[_Entry]:
    if name is None or depth == _DEEPEST_INCLUDE:
        raise entry.refusal("names no file, or one that includes itself. Correct it.")
    try:
        path, _ = local_file(folder.absolute() / name[name.lastindex or 0].decode(errors="replace"), "included part")
    except InputError as error:
        raise entry.refusal(f"fails: {error}") from None
    yield from _entries(path, folder, depth + 1)


def _sizes(entry: _Entry) -> tuple[int, int, int]:
    words = []
    for word in entry.body.split()[:3]:
        repeats, _, size = word.rpartition(b"*")
        words += [size] * (min(3, int(repeats)) if repeats.isdigit() else 1)
    if len(words) < 3 or not all(word.isdigit() and int(word) for word in words[:3]):
        raise entry.refusal("does not start with three counts of cells, such as 20 30 5. Correct it.")
    return int(words[0]), int(words[1]), int(words[2])
