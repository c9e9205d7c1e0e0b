"""Exact, fast and resumable Monte Carlo ensembles of Gaussian random fields."""

from importlib import import_module
from typing import TYPE_CHECKING

from ensemble._version import __version__

if TYPE_CHECKING:
    from ensemble import methods, plot
    from ensemble.base.errors import InputError, RunError
    from ensemble.front.ensemble import Ensemble
    from ensemble.front.field import RandomField
    from ensemble.front.fitting import fit
    from ensemble.front.foreign import refine, statistics
    from ensemble.front.observations import Observations
    from ensemble.front.run import Run, open_run
    from ensemble.model.brownian import BrownianBridge, BrownianMotion
    from ensemble.model.covariance import Covariance, Nugget
    from ensemble.model.custom import Custom
    from ensemble.model.grid import Grid
    from ensemble.model.points import Points
    from ensemble.model.radial import Exponential, Gaussian, Matern, Spherical
    from ensemble.model.spectrum import PowerSpectrum
    from ensemble.model.transforms import Categories, FunctionTransform, Lognormal, NormalScore
    from ensemble.reductions.custom import Statistic

# Each is imported when it is first used, so that the command line starts quickly.
_MODULES = {
    "base.errors": ("InputError", "RunError"),
    "front.ensemble": ("Ensemble",),
    "front.field": ("RandomField",),
    "front.fitting": ("fit",),
    "front.foreign": ("refine", "statistics"),
    "front.observations": ("Observations",),
    "front.run": ("Run", "open_run"),
    "model.brownian": ("BrownianBridge", "BrownianMotion"),
    "model.covariance": ("Covariance", "Nugget"),
    "model.custom": ("Custom",),
    "model.grid": ("Grid",),
    "model.points": ("Points",),
    "model.radial": ("Exponential", "Gaussian", "Matern", "Spherical"),
    "model.spectrum": ("PowerSpectrum",),
    "model.transforms": ("Categories", "FunctionTransform", "Lognormal", "NormalScore"),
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
