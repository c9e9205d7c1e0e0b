"""Text whose columns line up, as a terminal or a spreadsheet's .prn file shows them."""

import re
from collections.abc import Sequence

from ensemble.storage.tables.cells import Row
from ensemble.storage.tables.margins import is_comment
from ensemble.storage.tables.numerals import is_number

_WORD = re.compile(r"\S+")


def aligned_rows(lines: Sequence[str], header: Row, rows: Sequence[Row]) -> list[Row] | None:
    """The header and rows, cut where every line has a space. None if the columns do not line up."""
    head = lines[header.number - 1].expandtabs()
    body = {row.number: lines[row.number - 1].expandtabs() for row in rows if not is_comment(row)}
    spans: list[slice] = []
    for span in _occupied([head, *body.values()]):
        # A word with nothing above it, or a space after a name with nothing below it, belongs to the column before.
        continues_name = (
            spans and span.start == spans[-1].stop + 1 and not any(row[span].strip() for row in body.values())
        )
        if spans and (continues_name or not head[span].strip()):
            spans[-1] = slice(spans[-1].start, span.stop)
        else:
            spans.append(span)

    def cut(line: str) -> list[str]:
        return [line[span].strip().strip('"') for span in spans]

    cut_rows = {number: cut(line) for number, line in body.items()}
    if len(spans) < 2 or any(sum(map(is_number, cell.split())) > 1 for row in cut_rows.values() for cell in row):
        return None
    return [Row(header.number, cut(head)), *(Row(row.number, cut_rows.get(row.number, row.cells)) for row in rows)]


def _occupied(lines: Sequence[str]) -> list[slice]:
    ink = bytearray(b" " * max(map(len, lines)))
    for start, stop in {word.span() for line in lines for word in _WORD.finditer(line)}:
        ink[start:stop] = b"x" * (stop - start)
    return [slice(*word.span()) for word in _WORD.finditer(ink.decode())]
