"""Tables in text files: delimited, in aligned columns, or in the format of GSLIB and Geo-EAS.

Cells may be separated by commas, semicolons, tabs, bars or spaces. Excel's first line `sep=`, R's row names and NumPy's
`#` before the header are understood. The text may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or in
a legacy code page.
"""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ensemble.core.errors import InputError
from ensemble.core.wording import byte_size, counted
from ensemble.io.reading.tables.cells import (
    COMMA,
    POINT,
    Cells,
    PlainRows,
    Row,
    folded,
    is_blank,
    is_number,
    label,
    trimmed,
)
from ensemble.io.reading.tables.columns import proven_marks
from ensemble.io.reading.tables.header import (
    ROWS_SEARCHED,
    ColumnRequest,
    drop_other_rows,
    is_comment,
    likeliest_header,
)
from ensemble.io.reading.tables.plain_rows import ENDS, decimal_mark, split_plain_rows

_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # UTF-32's mark starts with UTF-16's
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "iso8859-2", "koi8-r"),
    *("iso8859-15", "mac-roman", "cp850", "cp866", "cp932", "euc-jp", "gb18030", "cp949", "cp950", "utf-8"),
)
_SEPARATORS = ",;\t| "
# The most text that is read cell by cell, which takes about a second for each megabyte.
MOST_IRREGULAR = 32_000_000


def read_text(data: bytes, name: str, request: ColumnRequest) -> Cells:
    text = decoded(data, name, request.columns.values())
    # Pasted text may hold a stray control character, but in binary data one byte in ten is one.
    start = text[: 2**22]
    if len(re.findall("[\x00-\x08\x0e-\x1a\x1c-\x1e]", start)) > 1 + len(start) // 200:
        raise InputError(f"{name} holds binary data, not a table. Save it as CSV or xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    cells = _read_long(text, name, request) if len(text) > 4 * ENDS else None
    if cells:
        return cells
    _check_irregular(len(text), name)
    return _read_lines(text.split("\n"), name, request)


def _check_irregular(size: int, name: str) -> None:
    if size > MOST_IRREGULAR:
        raise InputError(
            f"{name} has more than {byte_size(MOST_IRREGULAR)} of text other than complete rows of plain numbers, "
            "which is the limit. Save it as CSV, with a header, one decimal mark and no thousands separators."
        )


def _read_lines(lines: list[str], name: str, request: ColumnRequest, plain: PlainRows | None = None) -> Cells:
    cells = _read_gslib(lines, name, request) or _read_delimited(lines, name, request, plain)
    cells.plain = plain
    return cells


def _read_head(text: str, name: str, request: ColumnRequest) -> Cells | None:
    """The first rows. A cut may split a record, so an error counts only if it is the same for two cuts."""
    errors = []
    for start in (text[:ENDS], text[: 3 * ENDS]):
        try:
            return _read_lines(start.split("\n")[:-1] or [start], name, request)
        except InputError as error:
            errors.append(error)
    if str(errors[0]) == str(errors[1]):
        raise errors[0]
    return None


def _read_long(text: str, name: str, request: ColumnRequest) -> Cells | None:
    """With the plain rows read in bulk. None where that might not give what the general reader does."""
    head = _read_head(text, name, request)
    if head is None:
        return None
    places = set(request.places(name, head.header).values())
    time_places = set(request.time_places(name, head.header).values())
    if head.format == "aligned" or not places or places & time_places:
        return None
    mark = decimal_mark(text, head.separator)
    lines, plain = split_plain_rows(text, head, sorted(places), mark, sorted(time_places))
    _check_irregular(sum(map(len, lines)), name)
    cells = _read_lines(lines, name, request, plain)
    # Whether 1.234 has decimals or thousands depends on the other cells. Any doubt is left to the general reader.
    columns = (proven_marks(row.cell(place) for row in cells.rows) for place in range(len(cells.header)))
    marks = set().union(*columns) or {COMMA if cells.separator == ";" else POINT}
    is_alike = (cells.format, cells.separator, cells.header) == (head.format, head.separator, head.header)
    is_whole = text.find(mark, ENDS) < 0
    return cells if is_alike and (marks == {mark} or is_whole) else None


def decoded(data: bytes, name: str, expected: Iterable[str] = ()) -> str:
    """The text of a file in any usual encoding. Words that are `expected` in it tell legacy code pages apart."""
    # DOS ends a file with Ctrl-Z, and data loggers pad it with zeros.
    return _decoded(data, name, expected).rstrip("\x00\x1a").replace("\ufeff", "").removeprefix("ï»¿")


def _decoded(data: bytes, name: str, expected: Iterable[str]) -> str:
    head = data.rstrip(b"\0")[: 2**16]
    for encoding in _WIDE_ENCODINGS:  # told by the byte-order mark, or else by giving mostly ASCII, as digits are
        start = head.decode(encoding, "replace")
        if start[:1] == "\ufeff" or 2 * len(re.findall("[\t-~]", start)) > len(start):
            with suppress(UnicodeDecodeError):
                return data.decode(encoding)
            raise InputError(f"{name} starts as {encoding.upper()} text, but is cut short or binary. Save it again.")
    data = data.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    # Digits are the same in every code page, so the right one is that in which the wanted names appear.
    names = [folded(column) for column in expected if not column.isascii()]
    best = max(_CODE_PAGES, key=lambda page: sum(name in folded(head.decode(page, "replace")) for name in names))
    return data.decode(best, "replace")


def _read_delimited(lines: list[str], name: str, request: ColumnRequest, plain: PlainRows | None) -> Cells:
    separator, start = _separator_and_header_line(lines, name, request)
    header, *rows = _split(lines, start, separator, name)
    format = "text"
    if separator == " ":
        if header.cells[0] == "#":  # as NumPy writes it
            header = Row(header.number, header.cells[1:])
        # Splitting at spaces fails where names hold spaces or cells are blank. The columns may still line up.
        is_ragged = any(len(row.cells) != len(header.cells) for row in rows if not is_comment(row))
        if is_ragged or not request.is_met_by(header.cells):
            format = "aligned"
            header, *rows = _aligned(lines, header, rows)
    cells = Cells(name, list(map(label, header.cells)), rows, format, separator, plain=plain)
    request.places(name, cells.header)  # report a wrong name first: it may be why the rows look ragged
    for row in rows:
        swallowed = (line.split(separator) for cell in row.cells for line in str(cell).split("\n")[1:])
        if any(len(parts) >= len(cells.header) and any(map(is_number, map(str.strip, parts))) for parts in swallowed):
            raise InputError(f"{name}, row {row.number}: a quote is left open, and takes in the rows below. Close it.")
    if _has_row_names(drop_other_rows(cells)):
        cells.header.insert(0, "")
        cells.notes.append(f"{name}: each row has one more cell than the header, so its first is taken as a row name.")
    width = len(cells.header)
    for row in cells.rows:
        if any(row.cells[width:]) or (separator == " " and len(row.cells) < width):
            way_out = {
                ",": "Put quotes around text and numbers that hold a comma, or save the file with semicolons",
                " ": "Write NA for a missing value, and put quotes around text that holds a space",
            }.get(separator, "Name every column, and put quotes around text that holds the separator")
            count = counted(len(row.cells), "cell")
            raise InputError(f"{name}, row {row.number} has {count}, but the header has {width}. {way_out}.")
    return cells


def _split(lines: Sequence[str], start: int, separator: str, name: str) -> Iterator[Row]:
    """The rows that are not blank, from the line with index `start`."""
    rest = (line.replace("\t", " ").strip() if separator == " " else line for line in islice(lines, start, None))
    reader = csv.reader((line + "\n" for line in rest), delimiter=separator, skipinitialspace=True)
    number = start + 1
    try:
        for written in reader:
            if written:
                cells = [trimmed(cell) for cell in written]
                if any(cells):
                    yield Row(number, cells)
            number = start + reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, row {number}: a cell does not end. Look there for a quote left open.") from None


def _separator_and_header_line(lines: Sequence[str], name: str, request: ColumnRequest) -> tuple[str, int]:
    """Try each separator, and keep the one that gives the wanted names above rows of numbers."""
    declared = re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0], re.IGNORECASE)  # Excel's first line
    first = 1 if declared else 0
    scores = {}
    for separator in declared[1] if declared else _SEPARATORS:
        rows: list[Row] = []
        with suppress(InputError):  # the full reading reports it, if this is the right separator
            rows.extend(islice(_split(lines, first, separator, name), ROWS_SEARCHED))
        if rows:
            (names, _, width), index = likeliest_header(rows, request)
            numbers = sum(is_number(cell) for row in rows[index + 1 : index + 21] for cell in row.cells)
            is_table = width > 1 and numbers > 0
            # Spaces also separate the words of titles and names, so they are the last resort.
            score = (is_table and separator != " " and names > 0, is_table, names, separator != " ", width, numbers)
            scores[separator, rows[index].number - 1] = score
    if scores:
        return max(scores, key=scores.__getitem__)
    if any(line.strip(_SEPARATORS + '"') for line in lines[first:]):
        raise InputError(f"{name} has no rows that can be read as a table. Save it as CSV or xlsx.")
    raise InputError(f"{name} is empty. It needs a header, and rows of numbers below it.")


def _aligned(lines: Sequence[str], header: Row, rows: Sequence[Row]) -> list[Row]:
    """The header and rows, cut where every line has a space. They stay as they are if the columns do not line up."""
    head = lines[header.number - 1].expandtabs()
    body = {row.number: lines[row.number - 1].expandtabs() for row in rows if not is_comment(row)}
    used = bytearray(max(map(len, [head, *body.values()])))
    for start, stop in {word.span() for line in [head, *body.values()] for word in re.finditer(r"\S+", line)}:
        used[start:stop] = b"x" * (stop - start)
    spans: list[slice] = []
    for span in (slice(*word.span()) for word in re.finditer(b"x+", used)):
        # Text with no name above it, or the second word of a name with no text below it, joins the column before.
        is_empty = not any(line[span].strip() for line in body.values())
        if spans and (not head[span].strip() or (is_empty and span.start == spans[-1].stop + 1)):
            span = slice(spans.pop().start, span.stop)
        spans.append(span)
    cut = {number: [lines[number - 1].expandtabs()[span].strip().strip('"') for span in spans] for number in body}
    if len(spans) < 2 or any(sum(map(is_number, cell.split())) > 1 for row in cut.values() for cell in row):
        return [header, *rows]
    cut[header.number] = [head[span].strip().strip('"') for span in spans]
    return [Row(row.number, cut.get(row.number, row.cells)) for row in [header, *rows]]


def _has_row_names(cells: Cells) -> bool:
    """R's write.table starts each row with its number, for which the header has no cell."""
    names = [str(row.cells[0]) for row in cells.rows if len(row.cells) == len(cells.header) + 1]
    numbers = [int(name) for name in names if name.isdecimal() and len(name) < 10]
    if len(numbers) < len(cells.rows) or all(row.cells[-1] == "" for row in cells.rows):
        return False
    # Rows that were filtered out leave gaps. Among commas allow none: a decimal comma is the likelier extra cell.
    count = len(numbers) + (len(cells.plain.numbers) if cells.plain else 0)
    return numbers == sorted(set(numbers)) and numbers[-1] <= count * (1 if cells.separator == "," else 10)


def _read_gslib(lines: Sequence[str], name: str, request: ColumnRequest) -> Cells | None:
    """A title, the number of variables, a line to name each, and then the values. None for any other format."""
    filled = [(number, line) for number, line in enumerate(lines, start=1) if line.strip()]
    wanted = set(map(folded, request.columns.values()))
    for place in (1, 0):  # the title may be blank, and a grid's size or a remark may follow the count
        count = re.fullmatch(r"\s*([1-9][0-9]{0,3})(\s.*)?", filled[place][1]) if place < len(filled) else None
        if not count:
            continue
        width = int(count[1])
        names = [label(line) for _, line in filled[place + 1 :][:width]]
        body = filled[place + 1 + width :]
        if len(names) < width or not all(map(_is_gslib_name, names)):
            continue
        if body and not any(is_number(value) or is_blank(value) for value in _gslib_values(body[0][1])):
            continue
        # Units or a description may follow a name, so its first word may be what was asked for.
        words = {full: full.split()[0].rstrip(",:") for full in names if folded(full) not in wanted}
        header = [words[full] if full in words and folded(words[full]) in wanted else full for full in names]
        # A CSV file can start in this way too, if a line of its title is a number.
        if request.is_met_by(header) or not request.is_met_by(re.split(r"[,;|\s]", names[-1])):
            request.places(name, header)
            return Cells(name, header, list(_gslib_records(body, width, name)), "gslib")
    return None


def _is_gslib_name(line: str) -> bool:
    first_word = line.replace(",", " ").strip().partition(" ")[0]
    return bool(line) and not is_number(first_word)


def _gslib_values(line: str) -> list[str]:
    """Fortran separates values by spaces or commas. Where spaces do it, a comma within a value is a decimal comma."""
    words = [word.strip(",") for word in line.split() if word != ","]
    return [part.strip() for part in line.strip().rstrip(",").split(",")] if len(words) == 1 else words


def _gslib_records(body: Sequence[tuple[int, str]], width: int, name: str) -> Iterator[Row]:
    """A long record may run over several lines, if every record is broken in the same places."""
    lines = [_gslib_values(line) for _, line in body]
    layout: list[int] = []  # the number of values on each line of a record
    while sum(layout) < width and len(layout) < len(lines):
        layout.append(len(lines[len(layout)]))
    layout = layout if sum(layout) == width else [width]
    for start in range(0, len(lines), len(layout)):
        parts = lines[start : start + len(layout)]
        values = [value for part in parts for value in part]
        if list(map(len, parts)) != layout:
            raise InputError(
                f"{name}, row {body[start][0]} has {counted(len(values), 'value')}, but the header names {width}. "
                "Give one for each variable, with -999 where it is missing."
            )
        yield Row(body[start][0], values)
