"""Round numbers along an axis, and their labels."""

import math

Ticks = list[tuple[float, str]]


def ticks(low: float, high: float, most: int, log: bool = False, whole: bool = False) -> Ticks:
    """About `most` at most, and never none."""
    return _logarithmic(low, high, most) if log and high > 4 * low else _linear(low, high, most, whole)


def _linear(low: float, high: float, most: int, whole: bool) -> Ticks:
    power = math.floor(math.log10((high - low) / most)) - 1
    steps = [factor * 10.0 ** (power + more) for more in range(3) for factor in (1, 2, 5)]
    counts = [range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1) for step in steps]
    place = next((at for at, found in enumerate(counts) if len(found) <= most), len(steps) - 1)
    place -= len(counts[place]) < 2
    step, found = steps[place], counts[place]
    if whole and step < 1:
        step, found = 1.0, range(math.ceil(low), math.floor(high) + 1)
    last, first = math.floor(math.log10(step) + 1e-9), math.floor(math.log10(max(abs(low), abs(high))))
    style = f",.{max(0, -last)}f" if -5 < first < 7 else f".{max(0, first - last)}e"
    return [(count * step, tidy(format(count * step, style)) if count else "0") for count in found]


def _logarithmic(low: float, high: float, most: int) -> Ticks:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices = [[factor * 10.0**power for power in powers for factor in factors] for factors in ((1, 2, 5), (1, 3))]
    choices += [[10.0**power for power in powers if power % every == 0] for every in range(1, len(powers) + 1)]
    inside = [[value for value in choice if low * (1 - 1e-9) <= value <= high * (1 + 1e-9)] for choice in choices]
    place = next(at for at, values in enumerate(inside) if len(values) <= most)
    values = inside[max(0, place - (len(inside[place]) < 2))]
    plain = values[0] > 9e-5 and values[-1] < 2e5
    return [(value, tidy(f"{value:,g}" if plain else f"{value:.0e}")) for value in values]


def tidy(number: str) -> str:
    """With a true minus sign, and a short exponent."""
    digits, _, exponent = number.partition("e")
    return (f"{digits}e{int(exponent)}" if exponent else digits).replace("-", "−")
