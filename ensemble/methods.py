"""The methods that a `RandomField` takes, with their options."""

from ensemble.samplers.arma import Arma
from ensemble.samplers.choice import Auto
from ensemble.samplers.circulant import Circulant
from ensemble.samplers.circulant_pair import CirculantPair
from ensemble.samplers.dense import Cholesky, Eigen
from ensemble.samplers.karhunen_loeve import KarhunenLoeve
from ensemble.samplers.random_phase import RandomPhase
from ensemble.samplers.spectral import Spectral
from ensemble.samplers.stepwise import Stepwise

__all__ = [
    "Arma",
    "Auto",
    "Cholesky",
    "Circulant",
    "CirculantPair",
    "Eigen",
    "KarhunenLoeve",
    "RandomPhase",
    "Spectral",
    "Stepwise",
]
