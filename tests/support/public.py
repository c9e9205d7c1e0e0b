"""Everything that users are offered, for the tests of docstrings and for the site's reference."""

import inspect
from functools import cached_property

import ensemble as en


def public_objects():
    """From each name after `ensemble.` to its class or function."""
    found = {name: getattr(en, name) for name in en.__all__ if name != "__version__"}
    for prefix in [name for name, item in found.items() if inspect.ismodule(item)]:
        module = found.pop(prefix)
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found


def members_of(kind):
    """The methods and properties that `help` shows and this package defines. Operators count if documented."""
    found = {}
    for name in dir(kind) if inspect.isclass(kind) else ():
        member = inspect.getattr_static(kind, name)
        function = member.func if isinstance(member, cached_property) else getattr(member, "fget", None)
        function = function or getattr(member, "__func__", member)
        is_ours = inspect.isfunction(function) and function.__module__.startswith("ensemble.")
        if is_ours and (not name.startswith("_") or (name.endswith("__") and function.__doc__)):
            found[name] = function
    return found
