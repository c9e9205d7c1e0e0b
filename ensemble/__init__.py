"""Exact, fast and resumable Monte Carlo ensembles of Gaussian random fields."""

from importlib import import_module
from typing import TYPE_CHECKING

from ensemble._version import __version__

if TYPE_CHECKING:
    from ensemble import methods, plot
    from ensemble.api.ensemble import Ensemble
    from ensemble.api.external import refine, statistics
    from ensemble.api.field import RandomField
    from ensemble.api.fit import fit
    from ensemble.api.run import Run, open_run
    from ensemble.core.errors import InputError, RunError
    from ensemble.covariances.brownian import BrownianBridge, BrownianMotion
    from ensemble.covariances.covariance import Covariance, Nugget
    from ensemble.covariances.custom import Custom
    from ensemble.covariances.radial import Exponential, Gaussian, Matern, Spherical
    from ensemble.covariances.spectrum import PowerSpectrum
    from ensemble.domains.grid import Grid
    from ensemble.domains.mesh import Mesh
    from ensemble.domains.points import Points
    from ensemble.reductions.custom import Statistic
    from ensemble.runs.definition.observations import Observations
    from ensemble.transforms.definitions import Categories, FunctionTransform, Lognormal, NormalScore

# Each is imported when it is first used, so that the command line starts quickly.
_MODULES = {
    "core.errors": ("InputError", "RunError"),
    "api.ensemble": ("Ensemble",),
    "api.field": ("RandomField",),
    "api.fit": ("fit",),
    "api.external": ("refine", "statistics"),
    "runs.definition.observations": ("Observations",),
    "api.run": ("Run", "open_run"),
    "covariances.brownian": ("BrownianBridge", "BrownianMotion"),
    "covariances.covariance": ("Covariance", "Nugget"),
    "covariances.custom": ("Custom",),
    "domains.grid": ("Grid",),
    "domains.mesh": ("Mesh",),
    "domains.points": ("Points",),
    "covariances.radial": ("Exponential", "Gaussian", "Matern", "Spherical"),
    "covariances.spectrum": ("PowerSpectrum",),
    "transforms.definitions": ("Categories", "FunctionTransform", "Lognormal", "NormalScore"),
    "reductions.custom": ("Statistic",),
}

__all__ = [
    "BrownianBridge",
    "BrownianMotion",
    "Categories",
    "Covariance",
    "Custom",
    "Ensemble",
    "Exponential",
    "FunctionTransform",
    "Gaussian",
    "Grid",
    "InputError",
    "Lognormal",
    "Matern",
    "Mesh",
    "NormalScore",
    "Nugget",
    "Observations",
    "Points",
    "PowerSpectrum",
    "RandomField",
    "Run",
    "RunError",
    "Spherical",
    "Statistic",
    "__version__",
    "fit",
    "methods",
    "open_run",
    "plot",
    "refine",
    "statistics",
]


def __getattr__(name: str) -> object:
    if name in ("methods", "plot"):
        return import_module(f"ensemble.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"ensemble.{module}"), name)
    raise AttributeError(f"module 'ensemble' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
