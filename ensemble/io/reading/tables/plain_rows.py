"""Reading a long text table quickly.

The general reader looks at every cell in Python, which takes too much time and memory for a million rows. But nearly
all rows of a long table are plain: they have the header's number of cells, with simple numbers in the wanted ones.
One regular expression reads those. The general reader gets all the others, the first and last rows, and a sample in
between, so it still makes every decision and reports every fault.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ensemble.io.reading.tables.cells import COMMA, POINT, Cells, PlainRows

# The general reader gets this many characters at each end of the table, and one row in `_SAMPLED` between them.
ENDS = 2**16
_SAMPLED = 499
_PIECE = 2**21  # characters that are matched at once


def decimal_mark(text: str, separator: str) -> str:
    """The mark that most numbers in a sample of the text have."""
    sample = " ".join(text[start : start + 1000] for start in range(0, len(text), max(1000, len(text) // 100)))
    commas, points = (len(re.findall(rf"\d[{mark}]\d", sample)) for mark in (COMMA, POINT))
    return COMMA if separator != COMMA and commas > points else POINT


def split_plain_rows(
    text: str, head: Cells, places: Sequence[int], mark: str, text_places: Sequence[int] = ()
) -> tuple[list[str], PlainRows]:
    """The text's lines with blanks in place of plain rows, and the numbers that those have in the columns `places`.

    The columns `text_places` are kept as they are written.
    """
    pattern = _row_pattern(head, places, text_places, mark, '"' in text)
    places = sorted(places)
    texts: dict[int, list[str]] = {place: [] for place in text_places}
    first = text.find("\n", ENDS) + 1
    last = text.rfind("\n", 0, len(text.rstrip()) - ENDS) + 1
    lines = text[:first].split("\n")[:-1]
    numbers = [np.empty(0, np.int64)]
    values = [np.empty((len(places), 0))]
    for piece in _pieces(text, first, max(first, last)):
        *groups, others = zip(*pattern.findall(piece), strict=True)
        by_place = dict(zip(sorted([*places, *text_places]), groups, strict=True))
        columns = [by_place[place] for place in places]
        kept = list(others)
        is_plain = np.fromiter(map(bool, columns[0]), bool)
        kept[::_SAMPLED] = piece.split("\n")[::_SAMPLED]
        is_plain[::_SAMPLED] = False
        convert = float if mark == POINT else _float_with_comma
        values.append(np.array([list(map(convert, compress(column, is_plain.tolist()))) for column in columns]))
        for place, cells in texts.items():
            cells.extend(cell.strip('" ') for cell in compress(by_place[place], is_plain.tolist()))
        numbers.append(len(lines) + 1 + np.flatnonzero(is_plain))
        lines += kept
    lines += text[max(first, last) :].split("\n")
    joined = dict(zip(places, np.concatenate(values, axis=1), strict=True))
    return lines, PlainRows(np.concatenate(numbers), joined, texts)


def _float_with_comma(cell: str) -> float:
    return float(cell.replace(COMMA, POINT))


def _pieces(text: str, start: int, stop: int) -> Iterator[str]:
    """Runs of whole lines, without the last line's end."""
    while start < stop:
        end = text.find("\n", min(start + _PIECE, stop - 1))
        yield text[start:end]
        start = end + 1


def _row_pattern(
    head: Cells, places: Sequence[int], text_places: Sequence[int], mark: str, has_quotes: bool
) -> re.Pattern[str]:
    """It matches any line. Its groups are the wanted cells of a plain row, or else the last group is the whole line."""
    number = rf"([+-]?+(?:[0-9]{{1,99}}+(?:[{mark}][0-9]*+)?+|[{mark}][0-9]++)(?:[eE][+-]?+0?[0-9][0-9]?+)?+)"
    if head.format == "gslib" or head.separator == " ":
        before = after = r"[ \t]*+"
        separator = r"[ \t]++"
        wanted = number
        other = r"[^\s,]++" if head.format == "gslib" else r'(?:"[^"\n]*+"|[^\s"]++)'
    else:
        separator = re.escape(head.separator)
        before = ""
        after = f"{separator}*+"
        bare = rf'[^"\n{separator}]*+'
        # A number has quotes on both sides or on neither.
        wanted = rf' *+(?:"(?={bare}")|(?!{bare}")){number}"?+ *+' if has_quotes else f" *+{number} *+"
        other = rf'(?:"[^"\n]*+"|{bare})'
    cells = dict.fromkeys(text_places, f"({other})") | dict.fromkeys(places, wanted)
    row = separator.join(cells.get(place, other) for place in range(len(head.header)))
    return re.compile(rf'^(?:(?![ \t"]*#){before}{row}{after}|(.*))$', re.MULTILINE)
