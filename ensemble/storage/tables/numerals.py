"""Numbers as they are written with a decimal point or a decimal comma, and marks that stand for no value."""

import re
import unicodedata
from collections.abc import Iterable

from ensemble.storage.tables.cells import Cell

POINT, COMMA = ".", ","

_NO_VALUE = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "#nv", "nan", "-nan", "null", "none", "nil", "missing", "\\n"}
    | {"-", "--", "---", ".", "..", "...", "?", "*"}
)
_LOOKALIKES = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_INTEGER = re.compile(r"[+-]?[0-9]+")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{thousands}|{lakhs})(?:[{mark}]\d*)?)", re.ASCII)


_GRAMMARS = {POINT: _grammar(POINT, COMMA), COMMA: _grammar(COMMA, POINT)}
_TO_PYTHON = {POINT: str.maketrans("d", "e", ", '"), COMMA: str.maketrans("d,", "e.", ". '")}
# Normalising these would turn 10² into 102.
_RAISED_OR_FRACTION = re.compile("[\u00b2\u00b3\u00b9\u00bc-\u00be\u2070-\u209f\u2150-\u218f\u2460-\u24ff]")


def _plain(text: str) -> str:
    if not text.isascii() and not _RAISED_OR_FRACTION.search(text):
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    if text.startswith('="') and text.endswith('"'):  # both forms keep a spreadsheet from reformatting a cell
        text = text[2:-1]
    return text.strip("'").lower()


def is_blank(cell: Cell) -> bool:
    return _plain(cell) in _NO_VALUE if isinstance(cell, str) else cell != cell


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with: 1,234 has two values, and text has none."""
    if not isinstance(cell, str) or _INTEGER.fullmatch(cell):
        return dict.fromkeys(_GRAMMARS, float(cell))
    text = _plain(cell)
    return {
        mark: float(text.translate(_TO_PYTHON[mark])) for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)
    }


def is_number(cell: Cell) -> bool:
    return bool(readings(cell))


def proven_marks(cells: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    return {mark for cell in cells if len(cell) == 1 for mark in cell}
