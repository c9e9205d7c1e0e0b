"""Exact, fast and resumable Monte Carlo ensembles of Gaussian random fields."""

from importlib import import_module
from typing import TYPE_CHECKING

from ensemble._version import __version__ as __version__

if TYPE_CHECKING:  # for editors and type checkers, to which `as` marks a name as public
    from ensemble import methods as methods
    from ensemble import plot as plot
    from ensemble.api.ensemble import Ensemble as Ensemble
    from ensemble.api.external import refine as refine
    from ensemble.api.external import statistics as statistics
    from ensemble.api.field import RandomField as RandomField
    from ensemble.api.field_of_fields import CellAverage as CellAverage
    from ensemble.api.field_of_fields import Derived as Derived
    from ensemble.api.field_of_fields import Facies as Facies
    from ensemble.api.field_of_fields import Mixture as Mixture
    from ensemble.api.field_of_fields import Zoned as Zoned
    from ensemble.api.fit import fit as fit
    from ensemble.api.run import Run as Run
    from ensemble.api.run import open_run as open_run
    from ensemble.api.sample_covariance_sources import sample_covariance as sample_covariance
    from ensemble.api.sweep import Sweep as Sweep
    from ensemble.api.sweep import sweep as sweep
    from ensemble.api.sweep_run import SweepRun as SweepRun
    from ensemble.api.sweep_run import open_sweep as open_sweep
    from ensemble.core.errors import InputError as InputError
    from ensemble.core.errors import RunError as RunError
    from ensemble.covariances.brownian import BrownianBridge as BrownianBridge
    from ensemble.covariances.brownian import BrownianMotion as BrownianMotion
    from ensemble.covariances.covariance import Covariance as Covariance
    from ensemble.covariances.covariance import Nugget as Nugget
    from ensemble.covariances.custom import Custom as Custom
    from ensemble.covariances.exponent import RationalQuadratic as RationalQuadratic
    from ensemble.covariances.exponent import Stable as Stable
    from ensemble.covariances.finite_range import Circular as Circular
    from ensemble.covariances.finite_range import Cubic as Cubic
    from ensemble.covariances.finite_range import Wendland as Wendland
    from ensemble.covariances.hole_effects import Bessel as Bessel
    from ensemble.covariances.hole_effects import HoleEffect as HoleEffect
    from ensemble.covariances.power import Power as Power
    from ensemble.covariances.radial import Exponential as Exponential
    from ensemble.covariances.radial import Gaussian as Gaussian
    from ensemble.covariances.radial import Matern as Matern
    from ensemble.covariances.radial import Spherical as Spherical
    from ensemble.covariances.spectrum import PowerSpectrum as PowerSpectrum
    from ensemble.domains.grid import Grid as Grid
    from ensemble.domains.mesh import Mesh as Mesh
    from ensemble.domains.model_grids.model_grid import ModelGrid as ModelGrid
    from ensemble.domains.points import Points as Points
    from ensemble.fields.observations import Observations as Observations
    from ensemble.models.simulators.simulator import Simulator as Simulator
    from ensemble.reductions.custom import Statistic as Statistic
    from ensemble.transforms.definitions import Categories as Categories
    from ensemble.transforms.definitions import FunctionTransform as FunctionTransform
    from ensemble.transforms.definitions import Lognormal as Lognormal
    from ensemble.transforms.definitions import NormalScore as NormalScore
    from ensemble.transforms.trend import Trend as Trend

# Each is imported when it is first used, so that the command line starts quickly.
_MODULES = {
    "core.errors": ("InputError", "RunError"),
    "api.ensemble": ("Ensemble",),
    "api.field": ("RandomField",),
    "api.field_of_fields": ("CellAverage", "Derived", "Facies", "Mixture", "Zoned"),
    "api.fit": ("fit",),
    "api.external": ("refine", "statistics"),
    "fields.observations": ("Observations",),
    "api.sample_covariance_sources": ("sample_covariance",),
    "api.run": ("Run", "open_run"),
    "api.sweep": ("Sweep", "sweep"),
    "api.sweep_run": ("SweepRun", "open_sweep"),
    "covariances.brownian": ("BrownianBridge", "BrownianMotion"),
    "covariances.covariance": ("Covariance", "Nugget"),
    "covariances.custom": ("Custom",),
    "covariances.exponent": ("RationalQuadratic", "Stable"),
    "covariances.finite_range": ("Circular", "Cubic", "Wendland"),
    "covariances.hole_effects": ("Bessel", "HoleEffect"),
    "covariances.power": ("Power",),
    "domains.grid": ("Grid",),
    "domains.mesh": ("Mesh",),
    "domains.model_grids.model_grid": ("ModelGrid",),
    "domains.points": ("Points",),
    "covariances.radial": ("Exponential", "Gaussian", "Matern", "Spherical"),
    "covariances.spectrum": ("PowerSpectrum",),
    "transforms.definitions": ("Categories", "FunctionTransform", "Lognormal", "NormalScore"),
    "transforms.trend": ("Trend",),
    "reductions.custom": ("Statistic",),
    "models.simulators.simulator": ("Simulator",),
}

__all__ = sorted(["__version__", "methods", "plot", *(name for names in _MODULES.values() for name in names)])


def __getattr__(name: str) -> object:
    if name in ("methods", "plot"):
        return import_module(f"ensemble.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"ensemble.{module}"), name)
    raise AttributeError(f"module 'ensemble' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
