"""From bytes to lines of text."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from ensemble.base.errors import InputError
from ensemble.storage.tables.header import folded

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "iso8859-2", "koi8-r"),
    *("iso8859-15", "mac-roman", "cp850", "cp866", "cp932", "euc-jp", "gb18030", "cp949", "cp950", "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1e]")
_HEAD = 2**16


def decoded_lines(data: bytes, name: str, column_names: Iterable[str]) -> list[str]:
    # DOS ends a file with Ctrl-Z, and data loggers pad with zeros.
    text = _decoded(data, name, column_names).rstrip("\x00\x1a").replace("\ufeff", "").removeprefix("ï»¿")
    # Text pasted from elsewhere may bring a stray control character. One byte in ten of binary data is one.
    if len(_CONTROL.findall(text)) > 1 + len(text) // 200:
        raise InputError(f"{name} holds binary data, not a table. Save it as CSV or xlsx.")
    return re.split("\r\n|[\r\n]", text)


def _decoded(data: bytes, name: str, column_names: Iterable[str]) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(
                f"{name} starts as {encoding.upper()} text, but is cut short or binary. Save it again as CSV or xlsx."
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    # Digits are the same in every code page, so the right one is that in which the wanted names appear.
    names = [folded(column) for column in column_names if not column.isascii()]

    def names_found(code_page: str) -> int:
        head = folded(data[:_HEAD].decode(code_page, "replace"))
        return sum(column in head for column in names)

    return data.decode(max(_CODE_PAGES, key=names_found), "replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of digits and separators show the width and the byte order.
    head = data.rstrip(b"\0")[:_HEAD]
    zeros = tuple(2 * head[start::4].count(0) > len(head[start::4]) for start in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(zeros)
