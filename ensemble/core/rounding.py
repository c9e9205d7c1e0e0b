"""Numbers as the command line and the report show them."""

_LARGEST_WITHOUT_EXPONENT = 1e6


def figure(value: float | None, digits: int = 3) -> str:
    """Rounded to so many digits. Up to a million it has no exponent: 320, and not 3.2e+02."""
    if value is None:
        return "-"
    text = f"{value:.{digits}g}"
    if "e+" in text and abs(float(text)) < _LARGEST_WITHOUT_EXPONENT:
        return f"{float(text):.0f}"
    return text
