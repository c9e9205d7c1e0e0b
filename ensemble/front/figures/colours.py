"""Colours that stay distinct under the common kinds of colour blindness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.base.arrays import AnyArray

INK, GREY = "#1c2430", "#7b8491"
# Okabe and Ito's palette, without its yellow.
_SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# Points of viridis (CC0), and a ramp from blue to orange through white.
_RISING = "440154 482878 3e4989 31688e 26828e 1f9e89 35b779 6ece58 b5de2b fde725"
_DIVERGING = "1a4a87 5590c6 b5d1e8 f7f7f7 f6cda4 dc813c 933b06"
_SHADES, _MOST_CATEGORIES = 127, 12


def series_colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def span(values: AnyArray, log: bool = False) -> tuple[float, float]:
    """The least and the greatest of those that can be drawn, moved apart if only rounding divides them."""
    usable = values[np.isfinite(values) & (values > 0 if log else True)]
    low, high = (float(usable.min()), float(usable.max())) if usable.size else (float(log),) * 2
    if high - low > 1e-12 * max(abs(low), abs(high)):
        return low, high
    return (low / 2, high * 2) if log else (low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1))


@dataclass(frozen=True)
class ColourScale:
    label: str
    low: float
    high: float
    log: bool = False
    diverging: bool = False
    categories: tuple[float, ...] = ()

    @classmethod
    def of(cls, arrays: Sequence[AnyArray], label: str, centre: float | None = None) -> Self:
        """Diverging about a `centre`. Otherwise the values decide: a few categories, logarithmic or plain."""
        values = np.concatenate([np.ravel(array) for array in arrays], dtype=float)
        values = values[np.isfinite(values)]
        low, high = span(values)
        if centre is not None:
            reach = max(high - centre, centre - low)
            return cls(label, centre - reach, centre + reach, diverging=True)
        sample = values[:: len(values) // 4096 + 1]
        if 1 < len(np.unique(sample)) <= min(_MOST_CATEGORIES, len(sample) / 8):
            found = np.unique(values)
            if len(found) <= _MOST_CATEGORIES:
                return cls(label, low, high, categories=tuple(found.tolist()))
        middle = float(np.median(sample)) if sample.size else 0.0
        # Logarithmic where that puts the median far nearer the middle of the bar.
        log = low > 0 and high > 10 * low and middle < low + (high - low) / 4
        return cls(label, low, high, log and math.log(middle / low) < 0.8 * math.log(high / low))

    @property
    def colours(self) -> AnyArray:
        """Rows of red, green and blue, from 0 to 255."""
        points = np.frombuffer(bytes.fromhex(_DIVERGING if self.diverging else _RISING), np.uint8).reshape(-1, 3)
        places = np.linspace(0, len(points) - 1, len(self.categories) or _SHADES)
        channels = [np.interp(places, np.arange(len(points)), channel) for channel in points.T]
        return np.rint(channels).T.astype(np.uint8)

    @property
    def boundaries(self) -> AnyArray:
        """Between the categories, and beyond the outer two."""
        values = np.array(self.categories)
        middles = (values[1:] + values[:-1]) / 2
        return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])

    def shades(self, values: AnyArray) -> AnyArray:
        """Rows of `colours`. A missing value gets the one after the last."""
        count = len(self.categories) or _SHADES
        if self.categories:
            places: AnyArray = np.searchsorted(self.boundaries, values) - 1
        elif self.log:
            places = np.log(np.maximum(values, self.low) / self.low) / math.log(self.high / self.low) * count
        else:
            places = (np.asarray(values, float) - self.low) / (self.high - self.low) * count
        return np.where(np.isnan(values), count, np.clip(places, 0, count - 1)).astype(np.uint8)
