"""Koopman analysis and forecasting of noisy time series by weak-form EDMD."""

from .data.checks import FitWarning
from .dictionaries import HermiteDictionary, LegendreDictionary, MonomialDictionary, RBFDictionary
from .estimation.generator import solve_generator, weak_residual_loss
from .weak import WeakKoopmanLayer

__all__ = [
    "FitWarning",
    "HermiteDictionary",
    "LegendreDictionary",
    "MonomialDictionary",
    "RBFDictionary",
    "WeakKoopmanLayer",
    "solve_generator",
    "weak_residual_loss",
]
