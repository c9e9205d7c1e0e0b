"""Every public object explains its parameters, has examples that run, a true signature and a short `help`."""

import doctest
import inspect
import pickle
import pydoc
import re
from functools import cached_property

import cloudpickle
import matplotlib.pyplot as plt
import pydantic
import pytest
from public import members_of, public_objects

import ensemble as en
from ensemble.core.parameters import Parameters

OBJECTS = public_objects()
DOCUMENTED = dict(OBJECTS)
for owner, kind in OBJECTS.items():
    DOCUMENTED |= {
        f"{owner}.{name}": item for name, item in members_of(kind).items() if item not in DOCUMENTED.values()
    }
PARAMETERS = [name for name, item in OBJECTS.items() if inspect.isclass(item) and issubclass(item, Parameters)]
TWO_SCREENS = 100


def is_property(name):
    owner, _, member = name.rpartition(".")
    return name not in OBJECTS and isinstance(
        inspect.getattr_static(OBJECTS[owner], member), property | cached_property
    )


# A property needs only a sentence.
WITH_EXAMPLES = [name for name, item in DOCUMENTED.items() if not is_property(name) or ">>>" in (item.__doc__ or "")]


def arguments_of(item):
    if item in (en.Run, en.RunError, en.Sweep, en.SweepRun):  # users make none of these
        return set()
    found = inspect.signature(item).parameters.values()
    return {argument.name for argument in found if argument.kind != argument.VAR_KEYWORD} - {"self", "cls"}


def listed_in(docstring):
    """The names in its section Parameters that have a description."""
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring)
    entries = re.findall(r"(?m)^([\w*][\w*, ]*?)(?: :.*)?\n +\S", section[1]) if section else []
    return {name.strip() for entry in entries for name in entry.split(",")}


def help_of(item):
    return pydoc.render_doc(item, renderer=pydoc.plaintext)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    examples = doctest.DocTestParser().get_doctest(
        DOCUMENTED[name].__doc__ or "", {"__name__": "__main__"}, name, None, 0
    )
    report = []
    try:
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        failed, attempted = runner.run(examples, out=report.append)
    finally:
        plt.close("all")
    assert attempted, "It has no example."
    assert not failed, "".join(report)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_parameter_is_documented(name):
    assert DOCUMENTED[name].__doc__, "It has no docstring."
    listed = listed_in(inspect.cleandoc(DOCUMENTED[name].__doc__))
    assert {key.lstrip("*") for key in listed if not key.startswith("**")} == arguments_of(DOCUMENTED[name])


@pytest.mark.parametrize("name", DOCUMENTED)
def test_help_is_short(name):
    """A class's methods that have examples are counted by themselves."""
    item = DOCUMENTED[name]
    methods = [help_of(method) for method in members_of(item).values() if ">>>" in (method.__doc__ or "")]
    assert help_of(item).count("\n") - sum(text.count("\n") for text in methods) <= TWO_SCREENS


@pytest.mark.parametrize("name", PARAMETERS)
def test_the_signature_has_exactly_the_fields(name):
    assert set(inspect.signature(OBJECTS[name]).parameters) == set(OBJECTS[name].model_fields)
    assert "model_dump" not in help_of(OBJECTS[name])


def test_a_users_subclass_has_the_same_help_and_keeps_all_of_pydantic():
    class Damped(en.Exponential):
        damping: float
        tags: tuple[str, ...] = pydantic.Field(default_factory=tuple)

        def half_life(self):
            """Mine."""

    expected = (
        "(*, length=None, practical_range=None, variance=1.0, angle=0.0, separable=False, damping, tags=Ellipsis, "
        "timescale=None)"
    )
    assert str(inspect.signature(Damped)) == expected
    model = Damped(length=2, damping=0.5)
    assert str(inspect.signature(Damped)) == expected  # pydantic builds a class when it is first used
    assert list(inspect.signature(model).parameters) == ["lags"]
    assert "half_life" in help_of(Damped)
    assert len(help_of(Damped).splitlines()) <= TWO_SCREENS
    assert model.model_copy(update={"damping": 2.0}).model_dump()["damping"] == 2.0
    assert {"half_life", "damping", "length"} <= set(dir(model))
    assert cloudpickle.loads(cloudpickle.dumps(model)) == model
    assert pickle.loads(pickle.dumps(en.Matern(nu=1, length=2))) == en.Matern(nu=1, length=2)


def test_a_constructor_keeps_its_positional_arguments():
    assert str(inspect.signature(en.Custom)) == "(function=None, *, stationary=True, timescale=None)"
