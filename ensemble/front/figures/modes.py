"""Figures of a Karhunen-Loève expansion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import series_colour
from ensemble.front.figures.curves import values_of
from ensemble.front.figures.fields import DETAIL, field_panels, model_line, variable_of
from ensemble.front.figures.panel import Line, Panel, Ruler
from ensemble.reductions.reduction import Results


@dataclass(frozen=True)
class BrownianModes:
    """The exact modes of Brownian motion and bridge: sines of frequency (k - shift) π / length."""

    start: float
    length: float
    variance: float
    shift: float

    @classmethod
    def of(cls, covariance: Any, modes: Results) -> Self | None:
        """From a run's record of its covariance, if the grid spans the interval on which they hold."""
        shift = {"brownian-motion": 0.5, "brownian-bridge": 0.0}.get(
            covariance["model"] if isinstance(covariance, dict) else ""
        )
        if shift is None or len((first := variable_of(modes, "eigenfunction", 0)).sides) > 1 or first.scattered:
            return None
        start, stop = first.sides[0].places.min(), first.sides[0].places.max()
        fits = np.allclose(
            [start, stop], [covariance["start"], covariance.get("stop", stop)], atol=1e-9 * (stop - start)
        )
        return cls(start, stop - start, covariance["variance"], shift) if fits and stop > start else None

    def frequency(self, term: Any) -> Any:
        return (term - self.shift) * np.pi / self.length

    def function(self, term: int, x: AnyArray) -> AnyArray:
        return np.asarray(np.sqrt(2 / self.length) * np.sin(self.frequency(term) * (x - self.start)))


def eigenvalues(modes: Results, exact: BrownianModes | None = None) -> Panel:
    terms, values = values_of(modes, "term"), values_of(modes, "eigenvalue")
    line = Line(terms, values, series_colour(0), "computed" if exact else "", width=2.4, marked=len(terms) <= 120)
    panel = Panel("Eigenvalues", Ruler("term", whole=True), Ruler("eigenvalue", log=True), [line])
    if exact:
        panel.marks.append(model_line(terms, exact.variance / exact.frequency(terms) ** 2, "exact"))
    return panel


def mode_panels(
    modes: Results, terms: Sequence[int], exact: BrownianModes | None = None, detail: int = DETAIL
) -> list[Panel]:
    """`terms` count from 1."""
    values = values_of(modes, "eigenvalue")
    fields = [(f"Mode {k}, eigenvalue {values[k - 1]:.3g}", variable_of(modes, "eigenfunction", k - 1)) for k in terms]
    panels = field_panels(fields, "eigenfunction", centre=0.0, detail=detail)
    for term, panel in zip(terms, panels, strict=True):
        if exact and isinstance(line := panel.marks[0], Line):
            sine = exact.function(term, line.x)
            # An eigenfunction's sign is arbitrary.
            panel.marks = [
                replace(line, label="computed", width=2.4),
                model_line(line.x, sine * np.sign(sine @ line.y), "exact"),
            ]
    return panels
