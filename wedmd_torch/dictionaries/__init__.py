"""Dictionaries of observables: modules from ``(..., d)`` to ``(..., N)``."""

from .polynomial import HermiteDictionary, LegendreDictionary, MonomialDictionary, PolynomialDictionary
from .radial import RBFDictionary

__all__ = [
    "HermiteDictionary",
    "LegendreDictionary",
    "MonomialDictionary",
    "PolynomialDictionary",
    "RBFDictionary",
]
