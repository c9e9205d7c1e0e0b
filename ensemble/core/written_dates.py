"""Dates as people write them.

pandas and dateutil choose in silence where a day and a month could be swapped. Here a text gives every date that it may
mean, and the dates of one column settle together which it is.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from ensemble.core.errors import InputError, shown

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# As POSIX has it, 68 is 2068 and 69 is 1969.
_FIRST_SHORT_YEAR = 1969
_LONGEST_TEXT = 100

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
# Hours east of Greenwich. CST, IST, BST and the like are left out, since each names several zones.
_OFFSETS = {"wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10}
_OFFSETS |= {"aedt": 11, "nzst": 12, "nzdt": 13, "edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_FLAGS = re.IGNORECASE | re.VERBOSE
_OFFSET = re.compile(r"(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?", _FLAGS)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,?\s*", _FLAGS)
_CLOCK = re.compile(
    r"""(?:[\s,_T]+|\s+at\s+|\s-\s|(?<=[a-z]{3}\d{4}):|(?<=/\d{4}):)
    (?P<hour>\d\d?)
    (?: [:h](?P<minute>\d\d) (?::(?P<second>\d\d(?:[.,]\d+)?))?
      | (?:\.(?P<dotted>\d\d))? (?=\s*(?:[ap]\.?m\b|z$|h$|utc$|uhr$)) )
    \s*(?:(?P<half>[ap])\.?\s?m\b\.?|uhr\b|h\b)?
    \s*(?P<zone>[+-]\d[\d:]*(?:\s*(?:\[.*\]|\(.*\)|[a-z]+))? | [a-z][\w/+:-]*)?
    (?P<year>\s+\d{4})?$""",
    _FLAGS,
)
_NUMBERED = re.compile(r"(\d{1,4})\s*[-/.\s年년]\s*(\d\d?)\s*[-/.\s月월]\s*(\d{1,4})[.日일]?")
_YEAR_AND_MONTH = re.compile(r"(?P<year>\d{4})[-/](?P<month>\d\d?)|(?P<first>\d\d?)[-/](?P<last>\d{4})")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[ _]?(\d\d)?(\d\d)?(\d\d)?")


class DateError(InputError):
    """A fault in one of several dates."""

    index = 0


class _Readings(NamedTuple):
    dates: dict[str, datetime]  # by the order of day, month and year
    family: str  # "plain" if it leaves no doubt of the order, else "long" or "short" by the digits of its year
    abbreviation: str = ""  # of a zone that it does not tell alone


def as_date_format(value: object) -> str:
    """A check for an order such as "dmy", a pattern for strptime, or one such as DD/MM/YYYY, which gives its order."""
    if isinstance(value, str):
        if "%" in value:
            return value
        named = {words: order for order, words in ORDERS.items()} | {"dayfirst": "dmy", "monthfirst": "mdy"}
        order = named.get(value.lower()) or order_in(value) or value.lower()
        if order in ORDERS:
            return order
    raise InputError(f'is {shown(value)}. Give "dmy", "mdy" or "ymd", or a pattern such as "%d/%m/%Y %H:%M".')


def order_in(text: str) -> str | None:
    """The order that a text such as "Date (DD/MM/YYYY)" spells out."""
    match = re.search(r"(?<![a-z])(d+|m+|y+)[-/. _]?(d+|m+|y+)[-/. _]?(d+|m+|y+)(?![a-z])", text.lower())
    order = "".join(part[0] for part in match.groups()) if match else None
    return order if order in ORDERS else None


@lru_cache(maxsize=64)
def time_zone(name: str) -> tzinfo:
    """From a name such as "Europe/Paris", or an offset such as "+01:00"."""
    from zoneinfo import ZoneInfo

    if name.lower() in ("z", "utc", "gmt", "ut"):
        return UTC
    offset = _OFFSET.fullmatch(name)
    with suppress(ValueError, LookupError, OSError):
        if not offset:
            return ZoneInfo(name)
        length = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return timezone(-length if offset["sign"] == "-" else length)
    raise InputError(f'is {shown(name)}, which is no known time zone. Give one such as "Europe/Paris" or "+01:00".')


def in_zone(moment: datetime, zone: tzinfo, abbreviation: str = "") -> datetime:
    """A time on the clocks of a zone, which is refused if they skipped it or showed it twice."""
    first = moment.replace(tzinfo=zone, fold=0)
    second = moment.replace(tzinfo=zone, fold=1)
    if abbreviation:
        for candidate in (first, second):
            if str(candidate.tzname()).lower() == abbreviation.lower():
                return candidate.replace(tzinfo=timezone(candidate.utcoffset() or timedelta()))
        raise InputError(f"is in {abbreviation}, which {zone} was not then. Write its offset, as in +01:00.")
    if first.utcoffset() == second.utcoffset():
        return first
    offsets = f"Write its offset, {first:%z} or {second:%z}"
    if first.astimezone(UTC) > second.astimezone(UTC):
        raise InputError(f"never came in {zone}, where the clocks went forward. {offsets}.")
    raise InputError(f"came twice in {zone}, where the clocks went back. {offsets}.")


def read_dates(
    texts: Sequence[str],
    format: str | None = None,
    zone: tzinfo | None = None,
    where: Callable[[int], str] | None = None,
) -> list[datetime]:
    """Dates that are all written one way. Those without a zone are put in `zone`, if there is one.

    `where` names the place of a text, for a table. A DateError says which text is at fault.
    """
    all_readings = []
    for index, text in enumerate(texts):
        try:
            all_readings.append(_by_pattern(text, format) if format and "%" in format else _readings(text, format))
        except InputError as error:
            raise _fault(index, error.problem) from None

    def named(index: int) -> str:
        return shown(texts[index]) + (f" in {where(index)}" if where else "")

    order = _common_order(all_readings, format, named, is_table=where is not None)
    dates = [readings.dates.get(order) or readings.dates["plain"] for readings in all_readings]
    has_zone = [bool(date.tzinfo or readings.abbreviation) for date, readings in zip(dates, all_readings, strict=True)]
    if len(set(has_zone)) > 1:
        lack = "has no time zone, but {} has one" if has_zone[0] else "has a time zone, but {} has none"
        raise _fault(has_zone.index(not has_zone[0]), f"{lack.format(named(0))}. Give all dates one, or none.")
    for index, readings in enumerate(all_readings):
        if readings.abbreviation and not zone:
            way_out = "Give time_zone, or write its offset" if where else "Write its offset"
            raise _fault(index, f"is in {readings.abbreviation}, which names no one zone. {way_out}, as in +01:00.")
        if zone and not dates[index].tzinfo:
            try:
                dates[index] = in_zone(dates[index], zone, readings.abbreviation)
            except InputError as error:
                fixed = ' If the clock ignored summer time, give time_zone = "+01:00" or the like.' if where else ""
                raise _fault(index, error.problem + fixed) from None
    return dates


def _fault(index: int, problem: str) -> DateError:
    error = DateError(problem)
    error.index = index
    return error


def _common_order(
    all_readings: Sequence[_Readings], format: str | None, named: Callable[[int], str], is_table: bool
) -> str:
    doubtful = [index for index, readings in enumerate(all_readings) if readings.family != "plain"]
    if not doubtful:
        return "plain"
    first = doubtful[0]
    if len(doubtful) < len(all_readings):
        # A spreadsheet converts the dates that fit its own order, and so may have swapped just those.
        plain = next(index for index, readings in enumerate(all_readings) if readings.family == "plain")
        odd, usual = (first, plain) if 2 * len(doubtful) <= len(all_readings) else (plain, first)
        raise _fault(odd, f"is not written as {named(usual)} is. Write all dates one way, and check for swapped days.")
    orders = [format] if format in ORDERS else list(ORDERS)
    unfit = {order: [index for index in doubtful if order not in all_readings[index].dates] for order in orders}
    possible = {order: [readings.dates[order] for readings in all_readings] for order in orders if not unfit[order]}
    if not possible:
        likeliest = min(orders, key=lambda order: len(unfit[order]))
        proofs = [index for index in doubtful if list(all_readings[index].dates) == [likeliest]]
        reason = f"as in {named(proofs[0])}" if proofs and not format else "as the format says" if format else "as most"
        raise _fault(
            unfit[likeliest][0], f"is no date with the {ORDERS[likeliest]}, {reason}. Write all dates one way."
        )
    if "ymd" in possible and len(possible) > 1:
        # Hardly anyone starts with a short year. It stays in question if it makes the closer series of the dates.
        spans = {order: _span(dates) for order, dates in possible.items()}
        if spans.pop("ymd") >= min(spans.values()):
            del possible["ymd"]
    for index in doubtful:
        meanings = {dates[index].date(): order for order, dates in possible.items()}
        if len(meanings) > 1:
            raise _fault(index, _ambiguity({order: possible[order][index] for order in meanings.values()}, is_table))
    return next(iter(possible))


def _span(dates: Sequence[datetime]) -> int:
    days = [date.toordinal() for date in dates]
    return max(days) - min(days)


def _ambiguity(meanings: dict[str, datetime], is_table: bool) -> str:
    dates = " or ".join(f"{date.day} {date:%B %Y}" for date in meanings.values())
    if not is_table:
        return f"may mean {dates}. Write it as " + " or ".join(f"{date:%Y-%m-%d}" for date in meanings.values()) + "."
    formats = " or ".join(f'"{order}" for the {ORDERS[order]}' for order in meanings)
    return f"may mean {dates}, and no other row settles it. Give date_format (--date-format for a fit): {formats}."


def _by_pattern(text: str, pattern: str) -> _Readings:
    try:
        return _Readings({"plain": datetime.strptime(text, pattern)}, "plain")
    except (ValueError, re.error):
        raise InputError(f"is no date of the format {shown(pattern)}. Correct it, or the format.") from None


def _readings(text: str, order: str | None) -> _Readings:
    if len(text) > _LONGEST_TEXT:
        raise _no_date()
    if order and text.isdigit() and len(text) in ((6,) if order == "ymd" else (6, 8)):
        text = f"{text[:2]}/{text[2:4]}/{text[4:]}"
    # fromisoformat takes any character between the day and the hour, even a digit or a decimal point.
    if re.match(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d(?!\.))|\d{8}T|\d{4}-W", text):
        with suppress(ValueError):
            written, _, name = text.partition("[")  # as in 2026-01-31T06:00+01:00[Europe/Paris]
            date = datetime.fromisoformat(written)
            if name and date.tzinfo:
                date = date.astimezone(time_zone(name.removesuffix("]")))
            if date.tzinfo or not name:
                return _Readings({"plain": date}, "plain")
    text = _WEEKDAY.sub("", " ".join(text.split()))
    compact = _COMPACT.fullmatch(text)
    if compact:
        year, month, day, *clock = (part or "0" for part in compact.groups())
        text = f"{year}-{month}-{day} {clock[0]}:{clock[1]:0>2}:{clock[2]:0>2}"
    clock_match = _CLOCK.search(text)
    if not clock_match:
        return _days(text, order)
    days = _days(text[: clock_match.start()] + (clock_match["year"] or ""), order)
    since_midnight = _clock(clock_match)
    zone = _written_zone(clock_match["zone"] or "")
    try:
        dates = {key: day + since_midnight for key, day in days.dates.items()}
    except OverflowError:
        raise _no_date() from None
    if zone:
        return _Readings({key: in_zone(date, zone) for key, date in dates.items()}, days.family)
    return _Readings(dates, days.family, clock_match["zone"] or "")


def _no_date() -> InputError:
    return InputError('is not a date. Write one such as "2026-01-31" or "2026-01-31 06:00".')


def _clock(match: re.Match[str]) -> timedelta:
    hour = int(match["hour"])
    minute = int(match["minute"] or match["dotted"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    is_possible = minute < 60 and second < 60 and (hour < 24 or (hour, minute, second) == (24, 0, 0))
    if match["half"]:
        is_possible = is_possible and hour <= 12
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    if not is_possible:
        raise InputError("has a time of day that does not exist. Correct it.")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _written_zone(text: str) -> tzinfo | None:
    """None if there is none, or only an abbreviation that several zones share."""
    if text.lower() in _OFFSETS:
        return timezone(timedelta(hours=_OFFSETS[text.lower()]))
    if not text or (text.isalpha() and text.lower() not in ("z", "ut", "utc", "gmt")):
        return None
    offset = _OFFSET.match(text)
    try:
        return time_zone(offset[0] if offset else text)
    except InputError:
        raise InputError("is in no known time zone. Write its offset, as in +01:00.") from None


@lru_cache(maxsize=1024)  # hourly readings repeat their day
def _days(text: str, order: str | None) -> _Readings:
    numbered = _NUMBERED.fullmatch(text)
    monthly = _YEAR_AND_MONTH.fullmatch(text)
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    family = "plain"
    if compact or (numbered and len(numbered[1]) == 4):
        parts = {"plain": (compact or numbered).groups()}  # type: ignore[union-attr]
    elif numbered:
        first, second, third = numbered.groups()
        parts = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
        family = "long" if len(third) == 4 else "short"
    elif monthly:
        parts = {"plain": (monthly["year"] or monthly["last"], monthly["month"] or monthly["first"], "1")}
    else:
        parts = {"plain": _with_named_month(text, order)}
    dates = {}
    for key, (year, month, day) in parts.items():
        if len(year) in (2, 4) and len(day) <= 2:
            full_year = int(year) if len(year) == 4 else _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
            with suppress(ValueError):
                dates[key] = datetime(full_year, int(month), int(day))
    if not dates:
        raise InputError("is a date that does not exist. Correct it.")
    return _Readings(dates, family)


def _with_named_month(text: str, order: str | None) -> tuple[str, str, str]:
    """The year, month and day."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b", " ", text.lower())
    words = re.findall(r"[^\W\d_]+", text)
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or ":" in text:
        raise _no_date()
    months = [
        str(month)
        for month, names in enumerate(_MONTH_NAMES, start=1)
        if any(name.startswith(words[0]) for name in names.split())
    ]
    if len(months) != 1:
        raise _no_date()
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return numbers[0], months[0], "1"
    if len(numbers) == 1:
        raise InputError("lacks its year or its day. Write both, as in 2026-01-31.")
    if len(numbers) != 2:
        raise _no_date()
    day, year = reversed(numbers) if len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4) else numbers
    return year, months[0], day
