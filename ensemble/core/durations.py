"""Reading a length of time, as users write it."""

import re
from datetime import timedelta

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import positive

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(value: object) -> float:
    """A duration in seconds, from a number or from text such as "90s", "15m", "1h30m" or "01:30:00"."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if not isinstance(value, str):
        return positive(value)
    text = value.lower().replace(" ", "")
    amount = r"(\d+\.?\d*|\.\d+)"
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text)
    if clock:
        return positive(sum(int(part or 0) * _UNITS[unit] for part, unit in zip(clock.groups(), "dhms", strict=True)))
    if re.fullmatch(amount, text):
        return positive(float(text))
    if not re.fullmatch(f"({amount}(s|sec|m|min|h|d))+", text):
        raise InputError(f"is {shown(value)}. Give seconds, or a time such as 90s, 15m, 1h30m or 01:30:00.")
    return positive(sum(float(count) * _UNITS[unit] for count, unit in re.findall(f"{amount}([smhd])", text)))
