"""The axes of a sweep and its cases: what each value is called in a Dataset, and which folder holds its run."""

import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.wording import encodable
from ensemble.storage.run_directory import digest

Label = bool | int | float | str

# Each case is a folder that `ensemble status` reads, and a row of the report.
MOST_CASES = 10_000
# File systems allow 255 bytes, and Windows little more for a whole path.
_LONGEST_NAME = 96
_LONGEST_LABEL = 120
_DIGEST_LENGTH = 8
# So that 0.1 + 0.2 is the case 0.3.
_DIGITS = 15
# In lower case, because some file systems do not tell the cases of letters apart.
_PLAIN = re.compile(r"[a-z0-9_.+-]*[a-z0-9]")


@dataclass(frozen=True)
class Axis:
    """One swept key. A value's token tells it from all others, whichever are swept with it."""

    name: str
    labels: tuple[Label, ...]
    tokens: tuple[str, ...]
    values: tuple[Any, ...] = ()  # a sweep that is read from its directory has none

    @classmethod
    def of(cls, name: str, given: object) -> Self:
        """From a list of values, or from a dict of them by label."""
        named = _listed(name, given)
        values = tuple(given.values()) if isinstance(given, Mapping) else named
        tokens = tuple(_text(value, is_exact=True) for value in named)
        seen: set[str] = set()
        for token, value in zip(tokens, named, strict=True):
            if token == "nan":
                raise InputError("has nan, which cannot label a case. Leave it out.", name)
            if token in seen:
                raise InputError(
                    f"has {shown(value)} twice, or two values that cannot be told apart. Leave one out, or give each "
                    'a label, as in {"smooth": first, "rough": second}.',
                    name,
                )
            seen.add(token)
        return cls(name, _labels(named, tokens), tokens, values)

    @property
    def is_numeric(self) -> bool:
        return all(map(_is_number, self.labels))

    def record(self) -> dict[str, Any]:
        return {"name": self.name, "labels": list(self.labels), "tokens": list(self.tokens)}

    @classmethod
    def recorded(cls, record: dict[str, Any]) -> Self:
        return cls(record["name"], tuple(record["labels"]), tuple(record["tokens"]))

    def position(self, value: object) -> int:
        """That of a value, or of a label."""
        token = _text(value, is_exact=True)
        if token in self.tokens:
            return self.tokens.index(token)
        if isinstance(value, str) and value in self.labels:
            return self.labels.index(value)
        raise InputError(f"is {shown(value)}, which is not swept. {suggest(token, map(_text, self.labels))}", self.name)


@dataclass(frozen=True)
class Case:
    """One value of each axis. `index` has their positions."""

    axes: tuple[Axis, ...]
    index: tuple[int, ...]

    def __iter__(self) -> Iterator[tuple[Axis, int]]:
        return zip(self.axes, self.index, strict=True)

    @property
    def values(self) -> dict[str, Any]:
        return {axis.name: axis.values[position] for axis, position in self}

    @property
    def labels(self) -> dict[str, Label]:
        return {axis.name: axis.labels[position] for axis, position in self}

    @property
    def json_labels(self) -> dict[str, Label]:
        """JSON has no infinite numbers."""
        return {name: str(label) if label in (math.inf, -math.inf) else label for name, label in self.labels.items()}

    @cached_property
    def name(self) -> str:
        """That of its folder. It depends neither on the order of the axes nor on their other values."""
        pairs = sorted((axis.name, axis.tokens[position]) for axis, position in self)
        name = ",".join(f"{_slug(key)}={_slug(token)}" for key, token in pairs)
        if len(name) <= _LONGEST_NAME and all(_PLAIN.fullmatch(part) for pair in pairs for part in pair):
            return name
        return f"{name[:_LONGEST_NAME]}~{digest(pairs)[:_DIGEST_LENGTH]}"

    def __str__(self) -> str:
        return described(self.labels)


def described(labels: Mapping[str, Label]) -> str:
    return ", ".join(f"{name} = {label_text(label)}" for name, label in labels.items())


def label_text(label: Label) -> str:
    return _text(label)


def cases_of(axes: Sequence[Axis]) -> list[Case]:
    """Every combination. The last axis changes fastest."""
    count = math.prod(len(axis.tokens) for axis in axes)
    if count > MOST_CASES:
        raise InputError(f"has {count:,} cases, and the limit is {MOST_CASES:,}. Give fewer values.", "sweep")
    return [Case(tuple(axes), index) for index in itertools.product(*(range(len(axis.tokens)) for axis in axes))]


def case_with(axes: Sequence[Axis], values: object, named: Mapping[str, Any]) -> Case:
    """The case with these values or labels. An axis of one value may be left out."""
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"is {shown(values)}. Give each value with its name, as in length=0.1.", "the case")
    chosen = {**(values or {}), **named}
    names = [axis.name for axis in axes]
    for name in chosen:
        if name not in names:
            raise InputError(f"is not swept. {suggest(str(name), names)}", str(name))
    for axis in axes:
        if axis.name not in chosen and len(axis.tokens) > 1:
            raise InputError(f"is missing. {suggest('', map(_text, axis.labels))}", axis.name)
    return Case(tuple(axes), tuple(axis.position(chosen[axis.name]) if axis.name in chosen else 0 for axis in axes))


def _listed(name: str, given: object) -> tuple[Any, ...]:
    if getattr(given, "ndim", None) == 1 and hasattr(given, "dtype"):
        array = np.asarray(given)[: MOST_CASES + 1]
        given = array.tolist() if array.dtype.kind in "biuUf" else array
    # A model's parameters can be iterated, and so can a table's columns, but each is one value.
    is_one = isinstance(given, str | bytes) or hasattr(given, "settings") or hasattr(given, "columns")
    if is_one or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise InputError(f"is {shown(given)}. Give a list of the values to sweep, as in [0.1, 0.3].", name)
    values = tuple(itertools.islice(given, MOST_CASES + 1))
    if not values:
        raise InputError("is empty. Give at least one value.", name)
    if len(values) > MOST_CASES:
        raise InputError(f"has over {MOST_CASES:,} values, the limit for a sweep's cases. Give fewer.", name)
    return values


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _labels(values: tuple[Any, ...], tokens: tuple[str, ...]) -> tuple[Label, ...]:
    """Numbers and flags stand for themselves. Anything else, and any mixture, becomes text that is all different."""
    plain = tuple(value.item() if isinstance(value, np.integer | np.floating | np.bool_) else value for value in values)
    if all(isinstance(value, bool) for value in plain):
        return plain
    if all(map(_is_number, plain)) and not any(isinstance(value, int) and abs(value) >= 2**63 for value in plain):
        return plain
    texts = [_text(value) if isinstance(value, str) else _text(value)[:_LONGEST_LABEL] for value in plain]
    counts = Counter(texts)
    return tuple(
        text if counts[text] == 1 else f"{text} #{digest(token)[:_DIGEST_LENGTH]}"
        for text, token in zip(texts, tokens, strict=True)
    )


def _text(value: Any, is_exact: bool = False) -> str:
    """A value as people read it. If `is_exact`, in a form that rounds nothing and is the same in every process."""

    def joined(items: Iterable[Any]) -> str:
        return ", ".join(_text(item, is_exact) for item in items)

    if isinstance(value, np.integer | np.floating | np.bool_):
        value = value.item()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value + 0.0:.{_DIGITS}g}"
    if isinstance(value, str | int | os.PathLike):
        return encodable(str(value))
    if isinstance(value, Mapping):
        entries = [f"{key}={_text(entry, is_exact)}" for key, entry in value.items()]
        return f"{{{', '.join(sorted(entries) if is_exact else entries)}}}"
    if isinstance(value, list | tuple):
        return f"({joined(value)})"
    if hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    if is_exact and hasattr(value, "model_fields_set"):
        return type(value).__name__ + _text({key: getattr(value, key) for key in value.model_fields_set}, is_exact)
    if is_exact and hasattr(value, "settings"):
        return f"{type(value).__name__} {sha256(_text(value.settings(), is_exact).encode()).hexdigest()[:16]}"
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return _array_text(np.asarray(value), is_exact)
    return encodable(" ".join(re.sub(" at 0x[0-9a-fA-F]+", "", str(value)).split()))


def _array_text(array: Any, is_exact: bool) -> str:
    if array.dtype.kind in "mM":
        array = array.astype(str)
    if array.size <= _LONGEST_LABEL // _DIGITS:
        return _text(array.tolist(), is_exact)
    content = _text(array.tolist(), is_exact=True).encode() if array.dtype.hasobject else array.tobytes()
    return f"array {_text(array.shape)} #{sha256(content).hexdigest()[: 16 if is_exact else _DIGEST_LENGTH]}"


def _slug(text: str) -> str:
    return re.sub("[^a-z0-9_.+-]+", "-", text.lower()).strip("-") if not _PLAIN.fullmatch(text) else text
