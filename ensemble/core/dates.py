"""Single dates and lengths of time on an axis of time. Both are counted in whole microseconds."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Literal

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.written_dates import DateError, read_dates

Kind = Literal["dates", "durations", "numbers"]

SECOND = 10**6
_DAY = 86_400 * SECOND
_YEAR = 36_525 * _DAY // 100
# The units of the short form in which a length of time is shown and recorded.
_SHORT_UNITS = {"d": _DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
_UNITS = {
    **_SHORT_UNITS,
    **dict.fromkeys(("sec", "secs", "second", "seconds"), SECOND),
    **dict.fromkeys(("m", "mins", "minute", "minutes"), 60 * SECOND),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), 3600 * SECOND),
    **dict.fromkeys(("day", "days"), _DAY),
    **dict.fromkeys(("w", "week", "weeks"), 7 * _DAY),
    **dict.fromkeys(("y", "yr", "year", "years"), _YEAR),
}
_AMOUNT_AND_UNIT = r"(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)\s*"
# pandas writes months so, and in lower case they would pass for minutes or milliseconds.
_MONTHS = ("M", "MS", "ME")
# Sums of such lengths still fit 64 bits.
_LONGEST = 100_000 * _YEAR
_NOW = re.compile(r"\s*now\s*(?:(?P<sign>[+-])\s*(?P<length>.+))?", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_duration(value: object) -> bool:
    return isinstance(value, str | timedelta | np.timedelta64)


def is_written_duration(text: str) -> bool:
    """Whether it is meant as one, like "6h" or "2 fortnights", and not as a date, like "31 Jan 2026 6 PM"."""
    is_amounts = len(text) < 100 and re.fullmatch(rf"\s*-?({_AMOUNT_AND_UNIT})+", text)
    return bool(is_amounts) and not re.search(r"(?i)(\d\s*[ap]m|z|utc)\s*$", text)


def microseconds(value: object) -> int:
    """Of a timedelta, or of text such as "6h", "1h30min" or "2 days". A year has 365.25 days."""
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in ("M", "Y", "generic"):
        value = value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta):
        length = value // timedelta(microseconds=1)
    elif isinstance(value, str):
        length = _written_microseconds(value)
    else:
        raise InputError(f'is {shown(value)}. Give a length of time with its unit, such as "6h" or "3d".')
    if not 0 <= length <= _LONGEST:
        raise InputError(f"is {shown(value)}. Give a length of time from zero to 100,000 years.")
    return length


def _written_microseconds(text: str) -> int:
    parts = re.findall(_AMOUNT_AND_UNIT, text) if len(text) < 100 else []
    if any(unit in _MONTHS or unit.lower().startswith("mo") for _, unit in parts):
        raise InputError(f'is {shown(text)}, but months differ in length. Give days, such as "30d", or "min".')
    is_whole = parts and re.fullmatch(rf"\s*({_AMOUNT_AND_UNIT})+", text)
    if not is_whole or any(unit.lower() not in _UNITS for _, unit in parts):
        raise InputError(
            f'is {shown(text)}. Give a length of time with its unit, such as "15min", "6h" or "3d", or else a number '
            "without quotes."
        )
    return sum(round(float(amount) * _UNITS[unit.lower()]) for amount, unit in parts)


def written_duration(length: int) -> str:
    """In the largest unit that divides it, as "36h", or as "2.35d" if that spares digits."""
    unit = next(unit for unit, size in _SHORT_UNITS.items() if length % size == 0)
    if length // _SHORT_UNITS[unit] >= 100 and length == rounded_duration(length):
        larger, size = unit_for(length)
        return f"{length / size:.12g}{larger}"
    return f"{length // _SHORT_UNITS[unit]}{unit}"


def unit_for(length: float) -> tuple[str, int]:
    """The largest unit that fits into this length, and its size."""
    return next(((unit, size) for unit, size in _SHORT_UNITS.items() if size <= length), ("us", 1))


def rounded_duration(length: float) -> int:
    """To three digits of its unit."""
    size = unit_for(length)[1]
    return max(1, round(float(f"{length / size:.3g}") * size))


def is_now(value: object) -> bool:
    """Whether it depends on the clock, as "now" and "now+10d" do."""
    return isinstance(value, str) and _NOW.fullmatch(value) is not None


def _from_now(text: str) -> datetime:
    parts = _NOW.fullmatch(text)
    assert parts
    try:
        length = microseconds(parts["length"]) if parts["sign"] else 0
        return datetime.now(UTC) + timedelta(microseconds=-length if parts["sign"] == "-" else length)
    except (InputError, OverflowError):
        raise InputError(f'is {shown(text)}. Give hours or days from now, as in "now+10d" or "now-6h".') from None


def as_datetime(value: object) -> datetime:
    """A date, with its time zone if it has one. "now" is the present moment, and "now+10d" ten days later."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        value = _from_now(value) if is_now(value) else _written_dates([value.strip()])[0]
    if isinstance(value, datetime) and value == value:  # pandas' missing date is a datetime too
        return value
    if isinstance(value, date) and value == value:
        return datetime(value.year, value.month, value.day)
    raise InputError(f'is {shown(value)}. Give a date, such as "2026-01-31" or "2026-01-31 06:00".')


def as_datetimes(values: Sequence[object]) -> list[datetime]:
    """Texts settle together whether the day or the month comes first."""
    texts = [value.strip() for value in values if isinstance(value, str)]
    if len(texts) == len(values) > 1:
        return _written_dates(texts)
    return list(map(as_datetime, values))


def _written_dates(texts: Sequence[str]) -> list[datetime]:
    try:
        return read_dates(texts)
    except DateError as error:
        raise InputError(
            f"{'has' if len(texts) > 1 else 'is'} {shown(texts[error.index])}, which {error.problem}"
        ) from None


def zone_name(moment: datetime) -> str | None:
    """A name such as "Europe/Paris", or else the offset, as in "+01:00"."""
    if moment.tzinfo is None:
        return None
    name = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    offset = moment.strftime("%z")
    return name or ("UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}")


def since_epoch(moment: datetime) -> int:
    """The microseconds since 1970 began. A date without a time zone is taken as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1)


def written_date(moment: int) -> str:
    """In UTC, and no longer than it needs to be."""
    return str(np.datetime_as_string(np.datetime64(moment, "us"), unit="auto")).replace("T", " ")
