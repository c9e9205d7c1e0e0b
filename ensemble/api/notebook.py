"""How fields, ensembles and runs look in a notebook. They show only what is known already, and escape all text."""

import math
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from ensemble.core.wording import byte_size, counted, encodable
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.labels import Labels
from ensemble.runs.summary import sentences

Row = tuple[str, str]

# Notebooks strip style sheets from some outputs, and may be light or dark. So styles are inline, and set no colour.
_BOX = "width:fit-content;padding:8px 12px;border:1px solid #8886;border-radius:6px"
_GRID = "display:grid;grid-template-columns:max-content minmax(0,60em);gap:2px 14px;margin-top:6px;font-size:90%"
# These classes keep MathJax from taking a user's text between dollar signs for a formula.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"
_LONGEST_TEXT = 400
_MOST_ROWS = 40


def _text(text: str) -> str:
    return escape(encodable(text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"))


def card(title: str, rows: Iterable[Row]) -> str:
    kept = [row for row in rows if row[1]]
    if len(kept) > _MOST_ROWS:
        kept[_MOST_ROWS:] = [("", f"and {len(kept) - _MOST_ROWS} more lines")]
    cells = "".join(
        f'<div style="opacity:.65">{_text(key)}</div><div style="overflow-wrap:anywhere">{_text(value)}</div>'
        for key, value in kept
    )
    heading = f'<div style="font-weight:600;overflow-wrap:anywhere">{_text(title)}</div>'
    return f'<div class="{_NO_FORMULAS}" style="{_BOX}">{heading}<div style="{_GRID}">{cells}</div></div>'


def _arrays(labels: Labels) -> list[Row]:
    rows = []
    for number, name in enumerate(labels.names):
        attributes = labels.of(number)
        units = f" ({attributes.pop('units')})" if "units" in attributes else ""
        others = "; ".join(f"{key}: {value}" for key, value in attributes.items())
        rows.append(("" if number else "Values", f"{name}{units}{'; ' if others else ''}{others}"))
    return rows


def _field_rows(field: FieldDefinition, generator: Generator, level: int) -> list[Row]:
    details = [(name if field.names else "", ", ".join(variable.details())) for name, variable in field.by_name.items()]
    return [
        ("Time", str(field.timeline or "")),
        ("Covariance", str(field.covariance)),
        *(("", f"{name} {phrases}".strip()) for name, phrases in details if phrases),
        ("Method", f"{generator.sampler.name}, with a covariance error of {generator.error(level):.1e}"),
        *(("Warning", warning) for warning in field.warnings),
    ]


def field_html(field: FieldDefinition) -> str:
    rows = [*_arrays(field.labels), ("Nodes", str(field.grid))]
    return card("Random field", [*rows, *_field_rows(field, field.generator, 0)])


def ensemble_html(definition: EnsembleDefinition, generator: Generator, count: int) -> str:
    level = definition.levels
    domain = definition.grid(level)
    dtype = np.dtype(definition.value_type(generator))
    sizes = zip(("realization", *domain.dims), (count, *domain.shape), strict=True)
    dimensions = ", ".join(f"{dim}: {size:,}" for dim, size in sizes)
    size = byte_size(count * math.prod(generator.shape(level)) * dtype.itemsize)
    design = f", in a Sobol' design of {definition.scramblings} scramblings" if definition.scramblings else ""
    rows = [
        *_arrays(definition.labels),
        ("Dimensions", f"{dimensions}; {size} of {dtype}, made on demand"),
        ("Nodes", f"{domain.space}{f', at level {level}' if level else ''}"),
        *_field_rows(definition.field, generator, level),
        ("Seed", f"{definition.seed}{design}"),
    ]
    return card(f"Ensemble of {counted(count, 'realization')}", rows)


def run_html(record: dict[str, Any], status: dict[str, Any]) -> str:
    """The lines of `ensemble status`, with the word before each colon as its key."""
    title, *lines = sentences(status)
    rows = _arrays(Labels(tuple(record["workflow"].get("variables", ()))).in_run(record))
    for line in lines:
        key, colon, rest = line.partition(": ")
        has_key = colon and len(key.split()) <= 2 and not line.startswith(" ")
        rows.append((key, rest) if has_key else ("", line.strip()))
    return card(f"Run {title}", [(key, text.replace("+/-", "±")) for key, text in rows])
