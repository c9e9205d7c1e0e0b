"""Formatting numbers, sizes and lists for messages."""

from collections.abc import Iterable


def byte_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.1f} h"


def roughly(count: float) -> str:
    """A large count to two digits, such as 14,000 or 5.1 billion."""
    count = float(f"{count:.2g}")
    for size, name in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if count >= size:
            return f"{count / size:,g} {name}"
    return f"{count:,.0f}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def by(sizes: Iterable[int]) -> str:
    """Sizes as in "64 x 32"."""
    return " x ".join(map(str, sizes))


def brief(value: object) -> str:
    """A value for use in a sentence. Numbers are rounded to four digits, and a long list gives only its length."""
    if isinstance(value, tuple | list):
        return f"({', '.join(map(brief, value))})" if len(value) <= 6 else f"({len(value):,} values)"
    if isinstance(value, float):
        return f"{float(f'{value:.4g}'):g}"
    return " ".join(str(getattr(value, "__qualname__", value)).split())


def encodable(text: str) -> str:
    """With escapes for what UTF-8 cannot hold, such as the stray bytes that Python keeps in a file's name."""
    return text.encode(errors="backslashreplace").decode()


def listed(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def along_direction(name: str) -> str:
    """A direction of the statistics as words, such as "along x"."""
    if name == "diagonal":
        return "along the diagonal"
    if name == "all":
        return "in all directions"
    if name in ("major", "minor"):
        return f"along the {name} axis"
    return f"along {name}"
