"""Dictionaries of observables: modules from ``(..., d)`` to ``(..., N)``."""

from .convolutional import ConvolutionalDictionary
from .encoder import EncoderDictionary
from .polynomial import HermiteDictionary, LegendreDictionary, MonomialDictionary, PolynomialDictionary
from .radial import RBFDictionary

__all__ = [
    "ConvolutionalDictionary",
    "EncoderDictionary",
    "HermiteDictionary",
    "LegendreDictionary",
    "MonomialDictionary",
    "PolynomialDictionary",
    "RBFDictionary",
]
