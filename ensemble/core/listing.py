"""Keeping the names that serve only the package out of `help()` and tab completion. They still work."""

from abc import ABCMeta
from typing import ClassVar

# The members of classes from these packages are hidden unless they are listed.
_NOT_THE_USERS = ("ensemble", "pydantic", "builtins", "abc", "typing")


def _offered(kind: type, listing: str) -> set[str]:
    """The names that a class and its parents give under `listing`, and the public ones that a user's subclass adds."""
    names: set[str] = set()
    for parent in kind.__mro__:
        if parent.__module__.partition(".")[0] in _NOT_THE_USERS:
            names.update(vars(parent).get(listing, ()))
        else:
            names.update(name for name in vars(parent) if not name.startswith(("_", "model_")))
    return names


class ShortHelp(ABCMeta):
    """The metaclass of `ShortListing`, since `help()` asks the class and not an instance for its names."""

    def __dir__(cls) -> list[str]:
        return sorted(_offered(cls, "shown_in_help"))


class ShortListing(metaclass=ShortHelp):
    """The base of classes that users meet. Each subclass names what it adds for them, and inherits the rest."""

    __slots__ = ()

    # Methods and properties, which `help()` and tab completion both list. Each needs a docstring.
    shown_in_help: ClassVar[tuple[str, ...]] = ()
    # Values that the class's docstring or the manual describes. Only tab completion lists them.
    shown_attributes: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return sorted(_offered(type(self), "shown_in_help") | _offered(type(self), "shown_attributes"))
