"""Checked parameters. Each is defined once, and serves both the Python class and the workflow file.

A check, such as `positive`, takes what the user gave and returns a clean value, or raises `InputError`.
"""

import inspect
import math
import re
from abc import ABCMeta
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.listing import ShortHelp, ShortListing
from ensemble.core.wording import brief, listed

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:  # pydantic does not export it
    ModelMetaclass = type(BaseModel)

AXIS_NAMES = ("x", "y", "z")
# Squares and products of parameters in this range neither overflow nor vanish.
_SMALLEST = 1e-60
_LARGEST = 1e60


class _ParametersType(ShortHelp, ModelMetaclass, ABCMeta):
    """Gives `help()` and tooltips the true signature of a class of parameters."""

    @property
    def __signature__(cls) -> inspect.Signature:
        """The arguments of `__init__`, with the fields in place of its `**values`."""
        fields: dict[str, Any] = {}
        for name, field in cls.model_fields.items():  # type: ignore[attr-defined]
            if field.is_required():
                fields[name] = inspect.Parameter.empty
            else:
                fields[name] = ... if field.default_factory else field.default
        for name in cls.named_last:  # type: ignore[attr-defined]
            fields[name] = fields.pop(name)
        arguments = []
        for argument in list(inspect.signature(cls.__init__).parameters.values())[1:]:  # type: ignore[misc]
            if argument.kind is argument.VAR_KEYWORD:
                arguments += [inspect.Parameter(name, argument.KEYWORD_ONLY, default=fields[name]) for name in fields]
            elif argument.name != "unnamed":
                fields.pop(argument.name, None)
                arguments.append(argument.replace(annotation=argument.empty))
        return inspect.Signature(arguments)

    @__signature__.setter
    def __signature__(cls, _: object) -> None:
        """Ignore the signature that pydantic assigns when the class is first used."""


class Parameters(ShortListing, BaseModel, metaclass=_ParametersType):
    """The base of all classes that hold only named, checked and unchangeable values. Bad ones raise `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    # Names that other packages use, each with our name for the same thing. Error messages suggest ours.
    synonyms: ClassVar[Mapping[str, str]] = {}
    # Parameters of a base class that signatures and descriptions give after those of its subclasses.
    named_last: ClassVar[tuple[str, ...]] = ()
    # See `ShortListing`. They are declared again so that pydantic does not take them for fields in a subclass.
    shown_in_help: ClassVar[tuple[str, ...]] = ()
    shown_attributes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, /, *unnamed: object, **values: Any) -> None:
        known = type(self).model_fields
        if unnamed:
            raise InputError(f"takes its values by name. Its names are: {', '.join(known)}.", type(self).__name__)
        for key in values:
            if key not in known:
                raise InputError(f"is not a known key. {suggest(self.synonyms.get(key, key), known)}", key)
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _translated(error) from None

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *type(self).model_fields})

    def settings(self) -> dict[str, Any]:
        """The values that are not None, with lists for tuples, as in a workflow file."""
        return {key: _plain(value) for key, value in self if value is not None}

    def _sentence(self, subject: str, always: tuple[str, ...] = ()) -> str:
        """Describe the object by the values that differ from their defaults, with its flags in brackets."""
        fields = type(self).model_fields
        values = []
        flags = []
        for key, value in sorted(self, key=lambda parameter: parameter[0] in self.named_last):
            if key not in always and not isinstance(value, np.ndarray) and value == fields[key].default:
                continue
            words = key.replace("_", " ")
            if isinstance(value, bool):
                flags.append(words if value else f"not {words}")
            else:
                values.append(f"{words} {brief(value)}")
        sentence = subject
        if values:
            sentence += f" with {listed(values)}"
        if flags:
            sentence += f" ({', '.join(flags)})"
        return sentence

    def __str__(self) -> str:
        return self._sentence(self._subject)

    @property
    def _subject(self) -> str:
        """The class's name as words."""
        return re.sub("(?<=[a-z])(?=[A-Z])", " ", type(self).__name__).capitalize()

    def __repr__(self) -> str:
        return str(self)


def _plain(value: Any) -> Any:
    if isinstance(value, Parameters):
        return value.settings()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _translated(error: ValidationError) -> InputError:
    """The first of pydantic's complaints, as an error in our own words."""
    first = error.errors()[0]
    path = [str(part) for part in first["loc"]]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return InputError(cause.problem, ".".join([*path, cause.key] if cause.key else path))
    if first["type"] == "missing":
        return InputError("is missing. Give it a value.", ".".join(path))
    if first["type"] in ("model_type", "dict_type"):
        return InputError(f"is {shown(first['input'])}, but must be a table of keys and values.", ".".join(path))
    return InputError(f"is {shown(first['input'])}. {first['msg']}.", ".".join(path))


def number(value: object) -> float:
    if isinstance(value, np.ndarray | np.float32 | np.float16) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = ", without quotes" if isinstance(value, str) else ""
        raise InputError(f"is {shown(value)}, which is not a number. Give a number{hint}.")
    if value != value or abs(value) == math.inf:
        raise InputError(f"is {value}. Give a finite number.")
    if not -_LARGEST <= cast(float, value) <= _LARGEST:
        raise InputError(f"is {shown(value)}, which is beyond {_LARGEST:g}. Use other units.")
    return float(value)


def positive(value: object) -> float:
    checked = number(value)
    if checked <= 0:
        raise InputError(f"is {checked:g}. Give a number above zero.")
    if checked < _SMALLEST:
        raise InputError(f"is {checked:g}, which is below {_SMALLEST:g}. Use other units.")
    return checked


def not_negative(value: object) -> float:
    checked = number(value)
    if checked < 0:
        raise InputError(f"is {checked:g}. Give zero or more.")
    return checked and positive(checked)


def whole(least: int, most: int = 2**62) -> Callable[[object], int]:
    """A check for a whole number from `least` to `most`."""

    def check(value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            real = number(value)
            if not real.is_integer():
                raise InputError(f"is {real!r}. Give a whole number.")
            value = int(real)
        if not least <= int(value) <= most:
            bound = f"at least {least:,}" if int(value) < least else f"at most {most:,}"
            raise InputError(f"is {shown(int(value))}. Give a whole number of {bound}.")
        return int(value)

    return check


def flag(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"is {shown(value)}. Give true or false, without quotes.")
    return bool(value)


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"is {shown(value)}. Give some text, in quotes.")
    return value


def one_of(choices: Iterable[str]) -> Callable[[object], str]:
    """A check for one of these names, in any letter case, with hyphens, underscores or spaces between its words."""

    def check(value: object) -> str:
        name = "-".join(str(value).lower().replace("_", " ").replace("é", "e").replace("è", "e").split())
        if not isinstance(value, str) or name not in choices:
            raise InputError(f"is {shown(value)}, which is not known. {suggest(name, choices)}")
        return name

    return check


Item = TypeVar("Item")


def several(check: Callable[[object], Item]) -> Callable[[object], tuple[Item, ...]]:
    """A check for one value or a list of values. It returns a tuple."""

    def check_each(value: object) -> tuple[Item, ...]:
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(items, list | tuple | range):
            return (check(items),)
        if not items:
            raise InputError("is empty. Give at least one value.")
        return tuple(check(item) for item in items)

    return check_each


def per_axis(check: Callable[[object], Item]) -> Callable[[object], Item | tuple[Item, ...]]:
    """A check for one value that serves all axes, or for a list with one value for each axis."""

    def check_axes(value: object) -> Item | tuple[Item, ...]:
        items = several(check)(value)
        if len(items) > 3:
            raise InputError(f"has {len(items)} values, but there are at most 3 axes. Give one, or one for each axis.")
        return items if len(items) > 1 else items[0]

    return check_axes


def for_each_axis(value: Item | tuple[Item, ...], names: tuple[str, ...], key: str) -> tuple[Item, ...]:
    """Expand a `per_axis` value to a tuple with one entry for each of the axes called `names`."""
    if not isinstance(value, tuple):
        return (value,) * len(names)
    if len(value) != len(names):
        axes = f"{len(names)} {'axis' if len(names) == 1 else 'axes'} ({', '.join(names)})"
        raise InputError(
            f"has {len(value)} values, but the grid has {axes}. Give one value, or one for each axis.", key
        )
    return value


def checked(key: str, check: Callable[[object], Item], value: object) -> Item:
    """Apply a check to the argument called `key`."""
    try:
        return check(value)
    except InputError as error:
        raise InputError(error.problem, f"{key}.{error.key}" if error.key else key) from None


Number = Annotated[float, PlainValidator(number)]
Positive = Annotated[float, PlainValidator(positive)]
NotNegative = Annotated[float, PlainValidator(not_negative)]
Count = Annotated[int, PlainValidator(whole(1))]
Flag = Annotated[bool, PlainValidator(flag)]
Text = Annotated[str, PlainValidator(text)]
