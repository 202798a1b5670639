"""Koopman analysis and forecasting of noisy time series by weak-form EDMD."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plots as plots
    from . import systems as systems
    from . import training as training
    from .data.checks import FitWarning
    from .dictionaries import (
        ConvolutionalDictionary,
        EncoderDictionary,
        HermiteDictionary,
        LegendreDictionary,
        MonomialDictionary,
        RBFDictionary,
    )
    from .estimation.generator import solve_generator, weak_residual_loss
    from .fitting.fit import fit
    from .fitting.streaming import StreamingFit
    from .model.model import KoopmanModel, load
    from .spectra.spectrum import spectral_distance
    from .weak import WeakKoopmanLayer

__all__ = [
    "ConvolutionalDictionary",
    "EncoderDictionary",
    "FitWarning",
    "HermiteDictionary",
    "KoopmanModel",
    "LegendreDictionary",
    "MonomialDictionary",
    "RBFDictionary",
    "StreamingFit",
    "WeakKoopmanLayer",
    "fit",
    "load",
    "solve_generator",
    "spectral_distance",
    "weak_residual_loss",
]

# Importing torch takes seconds, which `wedmd --help` should not wait for: names are loaded on first use.
_HOMES = (
    "data.checks",
    "dictionaries",
    "weak",
    "estimation.generator",
    "spectra.spectrum",
    "model.model",
    "fitting.fit",
    "fitting.streaming",
)
_PACKAGES = ("plots", "systems", "training")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for home in _HOMES:
            if (value := getattr(import_module(f".{home}", __name__), name, None)) is not None:
                globals()[name] = value
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
