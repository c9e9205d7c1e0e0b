"""The public names and arguments of whichever release is imported."""

import inspect

import numpy as np

import ensemble as en


def _plain(default):
    return "required" if default is inspect.Parameter.empty else repr(default)


def arguments_of(item):
    """For each argument: its position if it can be given by position, and its default."""
    found = {}
    if inspect.isclass(item) and issubclass(item, BaseException):
        return found
    signature = inspect.signature(item.__init__ if inspect.isclass(item) else item)
    named = [argument for name, argument in signature.parameters.items() if name != "self"]
    for position, argument in enumerate(named):
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            found[argument.name] = [
                None if argument.kind == argument.KEYWORD_ONLY else position,
                _plain(argument.default),
            ]
    for name, declared in getattr(item, "model_fields", {}).items():
        found.setdefault(name, [None, "required" if declared.is_required() else repr(declared.default)])
    return found


def _members(kind):
    """Those that this package defines, and not pydantic or Python."""
    own = [parent for parent in kind.__mro__ if parent.__module__.startswith("ensemble")]
    names = {name for parent in own for name in vars(parent)}
    operators = {"__getitem__", "__len__", "__iter__", "__add__", "__call__"}
    return sorted(name for name in names if name in operators or not name.startswith(("_", "model_")))


def _instances():
    grid, covariance = en.Grid(x=np.arange(5.0)), en.Exponential(length=1.0)
    field = en.RandomField(covariance, grid, method="cholesky")
    places = np.arange(90.0)
    fit = en.fit({"x": places, "k": np.sin(places / 3)}, "k", model="spherical")
    return {"Grid": grid, "Points": en.Points(x=[0.0]), "RandomField": field, "Ensemble": en.Ensemble(field, 1)} | {
        "RandomField.sampler": field.sampler,
        "fit()": fit,
    }


def public_interface():
    """From each dotted name to its arguments, or to None if it is not called."""
    found, instances = {}, _instances()
    items = {name: getattr(en, name) for name in en.__all__ if name not in ("methods", "plot", "__version__")}
    for module in ("methods", "plot"):
        items |= {f"{module}.{name}": getattr(getattr(en, module), name) for name in getattr(en, module).__all__}
    for name, item in items.items():
        found[name] = None if item is en.Run else arguments_of(item)  # only `open_run` and `run` make a Run
    for name, kind in (items | {name: type(item) for name, item in instances.items()}).items():
        for member in _members(kind) if inspect.isclass(kind) else ():
            value = inspect.getattr_static(kind, member)
            is_called = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
            found[f"{name}.{member}"] = arguments_of(getattr(kind, member)) if is_called else None
    for name, instance in instances.items():
        found |= {f"{name}.{key}": None for key in vars(instance) if not key.startswith("_")}
    return found


def flags_of(app):
    """From each command to its flags, and to its positional arguments by number."""
    import typer.main

    group = typer.main.get_command(app)
    found = {}
    for name, command in {"": group, **group.commands}.items():
        options = [item for item in command.params if item.param_type_name == "option"]
        found[name] = sorted(flag for item in options for flag in (*item.opts, *item.secondary_opts))
        found[name] += [f"argument {place + 1}" for place in range(len(command.params) - len(options))]
    return found
