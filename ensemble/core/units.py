"""Units as text. Values are never converted: this only writes the units of results, in the notation of UDUNITS."""

import re
from collections.abc import Iterable

# The brackets of a column's header also hold words such as "measured" or "2019". Only these count as units there.
_SYMBOL = (
    r"(?:[kMGcdmµμun]?(?:m|g|s|Pa|N|J|W|S|l|L|mol|D|bar|Bq|Sv|Hz)|hPa|ppm|ppb|ppt|%|‰|K|°C|°F|°|deg|degC|degrees?|ft|feet"
    r"|t|h|d|day|a|yr|year|psi|ksf|tsf|metres?|meters?)(?:\^?-?\d|[²³])?"
)
_IN_HEADER = re.compile(rf"(?:\s\(|\[|,)\s*({_SYMBOL}(?:\s?[/· ]\s?{_SYMBOL})*)\s*[)\]]?$")
_PURE_NUMBER = ("1", "-")


def units_in_header(header: str) -> str | None:
    """Those at the end of a column's header, as in "Zn (mg/kg)", "head [m]" or "Depth, m"."""
    match = _IN_HEADER.search(header.strip())
    is_logarithm = re.match(r"\s*(log|ln|lg)(?![a-z]{2})", header, re.IGNORECASE)  # they are its argument's
    return match[1] if match and not is_logarithm else None


def are_alike(units: Iterable[str]) -> bool:
    """Whether all are the same but for the way in which powers and products are written."""
    spelled = (re.sub(r"/([^\W\d]+)(\d?)", _as_power, re.sub(r"\*\*|\^", "", unit)) for unit in units)
    return len({re.sub(r"[\s.·*]+", " ", unit).strip() for unit in spelled}) <= 1


def _as_power(divisor: re.Match[str]) -> str:
    return f" {divisor[1]}-{divisor[2] or 1}"


def of_differences(units: str) -> str:
    """A difference of two dates, in "days since 2000-01-01", is in days."""
    return units.partition(" since ")[0]


def squared(units: str) -> str:
    """Those of a variance."""
    units = of_differences(units)
    return units if units in _PURE_NUMBER else f"{_as_factor(units)}^2"


def product(first: str, second: str) -> str:
    """Those of a covariance between two quantities."""
    if first == second:
        return squared(first)
    factors = [of_differences(units) for units in (first, second) if units not in _PURE_NUMBER]
    return " ".join(map(_as_factor, factors)) if len(factors) == 2 else "".join(factors) or "1"


def _as_factor(units: str) -> str:
    return units if re.fullmatch(r"[A-Za-z_µμ°%]+", units) else f"({units})"
