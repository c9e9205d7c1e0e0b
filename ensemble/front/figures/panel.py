"""What a figure is made of, whatever draws it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import INK, ColourScale

Point = tuple[float, float]


@dataclass(frozen=True)
class Ruler:
    """One axis of a panel. Without `limits` it spans the marks."""

    label: str = ""
    log: bool = False
    whole: bool = False  # ticks fall on whole numbers
    limits: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Line:
    x: AnyArray
    y: AnyArray
    colour: str = INK
    label: str = ""
    width: float = 1.8
    dashed: bool = False
    marked: bool = False


@dataclass(frozen=True, eq=False)
class Band:
    x: AnyArray
    low: AnyArray
    high: AnyArray
    colour: str
    label: str = ""
    opacity: float = 0.2


@dataclass(frozen=True, eq=False)
class Dots:
    """With `values`, they take their colours from the panel's scale."""

    x: AnyArray
    y: AnyArray
    values: AnyArray | None = None
    label: str = ""
    size: float = 6.0
    outlined: bool = True


@dataclass(frozen=True, eq=False)
class Image:
    """Equal cells that fill a parallelogram. From `origin`, a row runs `across` and a column `up`."""

    values: AnyArray
    origin: Point
    across: Point
    up: Point

    @property
    def is_upright(self) -> bool:
        return self.across[1] == 0 == self.up[0]


@dataclass(frozen=True)
class Note:
    """Text that ends at a point, is centred on it or starts at it, as `side` is -1, 0 or 1."""

    at: Point
    text: str
    side: int = 0


Mark = Line | Band | Dots | Image | Note


@dataclass
class Panel:
    title: str
    x: Ruler
    y: Ruler
    marks: list[Mark] = field(default_factory=list)
    scale: ColourScale | None = None
    aspect: float | None = None  # height over width, where that matters
    framed: bool = True

    @property
    def coloured(self) -> list[AnyArray]:
        """The values that are shown as colours."""
        return [mark.values for mark in self.marks if isinstance(mark, Image | Dots) and mark.values is not None]

    @property
    def legend(self) -> list[Line | Band | Dots]:
        """The first mark of each label, with lines ahead of bands."""
        found: dict[str, Line | Band | Dots] = {}
        for mark in self.marks:
            if isinstance(mark, Line | Band | Dots) and mark.label:
                found.setdefault(mark.label, mark)
        return sorted(found.values(), key=lambda mark: isinstance(mark, Band))


def _envelope(x: AnyArray, low: AnyArray, high: AnyArray, most: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The extremes in at most that many stretches. Picking every n-th value would make a rough line look calm."""
    if len(x) <= most:
        return x, low, high
    starts = np.linspace(0, len(x) - 1, most).astype(int)
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def thinned(mark: Mark, most: int) -> Mark:
    """A long line or band in that many stretches, and any other mark as it is."""
    if isinstance(mark, Band):
        x, low, high = _envelope(mark.x, mark.low, mark.high, most)
        return replace(mark, x=x, low=low, high=high)
    if isinstance(mark, Line) and len(mark.x) > 2 * most:
        x, low, high = _envelope(mark.x, mark.y, mark.y, most)
        return replace(mark, x=np.repeat(x, 2), y=np.column_stack([low, high]).ravel())
    return mark
