"""Tab completion shows what users are offered, and nothing that serves only the package."""

import pickle
import re

import numpy as np
import pytest
from public import public_objects

import ensemble as en
from ensemble.core.listing import ShortListing
from ensemble.core.parameters import Parameters

GRID = en.Grid(x=np.arange(4.0), y=np.arange(3.0))
MODEL = en.Exponential(length=2.0)
DOMAIN = {"crs", "dims", "names", "ndim", "shape", "size", "units"}
COVARIANCE = {"matrix", "semivariance", "timescale"}


def completions(item):
    """As IPython and notebooks find them."""
    return {name for name in (*dir(item), *dir(type(item))) if not name.startswith("_")}


@pytest.mark.parametrize(
    ("item", "offered", "hidden"),
    [
        (
            GRID,
            DOMAIN | {"x", "y", "z", "lon", "lat", "mask", "origin", "rotation", "like", "refined"},
            "broadcast_positions",
        ),
        (en.Points(x=[0.0, 1]), DOMAIN | {"columns", "read"}, "nodes_at"),
        (
            en.Mesh([[0, 0], [1, 0], [0, 1]], {"triangle": [[0, 1, 2]]}),
            DOMAIN | {"columns", "read", "vertices", "cells", "at"},
            "arguments",
        ),
        (MODEL, COVARIANCE | {"length", "practical_range", "variance", "angle", "separable"}, "model_dump"),
        (MODEL + en.Nugget(), COVARIANCE | {"parts"}, "split_nugget"),
        (en.Trend(degree=1), {"degree", "covariates"}, "settings"),
        (
            en.Simulator(["true"], write=print, read=len),
            {"command", "template", "write", "read", "timeout"},
            "fingerprint_parts",
        ),
        (
            en.RandomField(MODEL, GRID).sampler,
            {"name", "shape", "covariance_error", "noise_size", "choices", "apply"},
            "fill",
        ),
    ],
)
def test_only_what_is_offered_is_completed(item, offered, hidden):
    assert completions(item) == offered
    assert hasattr(item, hidden)


def test_a_fit_lists_what_its_docstring_describes():
    fit = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
    entries = re.findall(r"(?m)^ {0,4}([a-z_, ]+)(?: :.*)?$", type(fit).__doc__)
    described = {name.strip() for entry in entries for name in entry.split(",")} - {""}
    methods = {"cross_validate", "draws", "intervals", "plot", "practical_range", "standard_errors", "to_toml"}
    assert completions(fit) == described | methods
    assert pickle.loads(pickle.dumps(fit)).covariance == fit.covariance


@pytest.mark.parametrize("name", public_objects())
def test_every_public_class_hides_its_internal_names(name):
    kind = public_objects()[name]
    if not isinstance(kind, type) or issubclass(kind, Exception):
        return
    if not issubclass(kind, ShortListing):  # it then has no internal names without an underscore
        assert all(getattr(kind, member).__doc__ for member in dir(kind) if not member.startswith("_"))
    elif issubclass(kind, Parameters):
        listed = set(dir(kind.model_construct()))
        assert listed >= set(kind.model_fields)
        assert not listed & {"model_dump", "settings", "synonyms", "shown_in_help"}


def test_a_users_subclass_shows_what_it_adds():
    class Damped(en.Exponential):
        damping: float = 0.5

        def half_life(self):
            return 1.0

    assert completions(Damped(length=2.0)) == completions(MODEL) | {"damping", "half_life"}
