"""Dictionaries of observables: modules from ``(..., d)`` to ``(..., N)``."""

from .encoder import EncoderDictionary
from .polynomial import HermiteDictionary, LegendreDictionary, MonomialDictionary, PolynomialDictionary
from .radial import RBFDictionary

__all__ = [
    "EncoderDictionary",
    "HermiteDictionary",
    "LegendreDictionary",
    "MonomialDictionary",
    "PolynomialDictionary",
    "RBFDictionary",
]
