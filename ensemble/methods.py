"""The methods that a `RandomField` takes, with their options."""

from ensemble.sampling.arma.method import Arma
from ensemble.sampling.choice import Auto
from ensemble.sampling.common_noise import CommonNoise
from ensemble.sampling.dense.stepwise import Stepwise
from ensemble.sampling.dense.whole import Cholesky, Eigen
from ensemble.sampling.expansion.karhunen_loeve import KarhunenLoeve
from ensemble.sampling.fourier.circulant import Circulant
from ensemble.sampling.fourier.circulant_pair import CirculantPair
from ensemble.sampling.fourier.random_phase import RandomPhase
from ensemble.sampling.fourier.spectral import Spectral
from ensemble.sampling.fourier.sublattice import Sublattice
from ensemble.sampling.layered.method import Layered
from ensemble.sampling.multiscale.method import Multiscale
from ensemble.sampling.parts.method import Parts
from ensemble.sampling.parts.waves import Waves
from ensemble.sampling.scattered.method import Scattered
from ensemble.sampling.tiled.method import Tiled

__all__ = [
    "Arma",
    "Auto",
    "Cholesky",
    "Circulant",
    "CirculantPair",
    "CommonNoise",
    "Eigen",
    "KarhunenLoeve",
    "Layered",
    "Multiscale",
    "Parts",
    "RandomPhase",
    "Scattered",
    "Spectral",
    "Stepwise",
    "Sublattice",
    "Tiled",
    "Waves",
]
